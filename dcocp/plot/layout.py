"""Rows of panels of mixed shapes, with no gaps between them. Lengths are in inches."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcocp.errors import instance
from dcocp.plot.panels import Chart, Panel

Item = Panel | Chart
SIDE = 2.2  # of a square panel; other shapes get the same area
LOWEST_CHART, CHART_WIDTH, WIDEST_CHART = 1.4, 2.4, 5.0  # a panel of no fixed shape fills its row, within these
BESIDE_MAP, BESIDE_CHART, ABOVE_AND_BELOW = 1.25, 0.75, 0.85  # room for labels and the colour bar
WIDEST = 14.0
MAX_GROWTH = 1.5  # of the panels of a short row


def _height(row: Sequence[Item]) -> float:
    aspects = [item.aspect for item in row if item.aspect]
    height = SIDE / math.sqrt(max(max(aspects, default=1.0), 0.5))
    return height if len(aspects) == len(row) else max(height, LOWEST_CHART)


def _width(row: Sequence[Item]) -> float:
    height = _height(row)
    return sum(item.aspect * height + BESIDE_MAP if item.aspect else CHART_WIDTH + BESIDE_CHART for item in row)


def in_rows(items: Sequence[Item]) -> list[list[Item]]:
    """Break the panels into as few rows as fit, of about equal width."""
    widths = np.array([_width([item]) for item in items])
    for count in range(1, len(items) + 1):
        which = (np.cumsum(widths) - widths / 2) * count // widths.sum()
        rows = [[item for item, row in zip(items, which, strict=True) if row == i] for i in np.unique(which)]
        if max(map(_width, rows)) <= WIDEST:
            return rows
    return [[item] for item in items]


def new_axes(rows: list[list[Item]], order: Sequence[Item]) -> list[Axes]:
    """Make a figure with these rows, and return its Axes in `order`."""
    from matplotlib import pyplot

    width, sizes = max(map(_width, rows)), []
    for row in rows:
        height, charts = _height(row), sum(item.aspect is None for item in row)
        if not charts:
            height *= min(1 + (width - _width(row)) / (_width(row) - BESIDE_MAP * len(row)), MAX_GROWTH)
        stretched = min(CHART_WIDTH + (width - _width(row)) / max(charts, 1), WIDEST_CHART)
        sizes.append((height, [item.aspect * height if item.aspect else stretched for item in row]))
    heights = [height + ABOVE_AND_BELOW for height, _ in sizes]
    figure = pyplot.figure(figsize=(width, sum(heights)), layout="constrained")
    grid, places = figure.add_gridspec(len(rows), height_ratios=heights), {}
    for i, (row, (height, widths)) in enumerate(zip(rows, sizes, strict=True)):
        used = sum(own + (BESIDE_MAP if item.aspect else BESIDE_CHART) for item, own in zip(row, widths, strict=True))
        spare = max((width - used) / 2, 1e-3)  # a short row is centred
        columns = grid[i].subgridspec(1, len(row) + 2, width_ratios=[spare, *widths, spare], wspace=0)
        places |= {item: (columns[j + 1], height / widths[j]) for j, item in enumerate(row)}
    return [figure.add_subplot(places[item][0], box_aspect=places[item][1]) for item in order]


def given_axes(given: Axes | Sequence[Axes]) -> list[Axes]:
    flat = list(np.array(given, dtype=object).ravel())
    return [instance("axes", axes, Axes, "Matplotlib Axes") for axes in flat or [given]]


def figure_of(axes: Axes) -> Figure:
    figure = axes.figure.figure  # the axes may sit in a subfigure
    assert isinstance(figure, Figure)
    return figure
