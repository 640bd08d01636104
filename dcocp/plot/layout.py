"""Rows of panels of mixed shapes, with no gaps between them. Lengths are in inches."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcocp.errors import instance
from dcocp.plot.panels import Item

SIDE = 2.2  # of a square panel; other shapes get the same area
LOWEST_CHART, CHART_WIDTH, WIDEST_CHART = 1.4, 2.3, 5.0  # a panel of no fixed shape fills its row, within these
LEFT, RIGHT, ABOVE, BELOW = 0.66, 0.15, 0.35, 0.55  # room for the labels, at a font size of 10
WIDEST_FIGURE = 14.5
MAX_GROWTH = 1.5  # of the panels of a short row


def _room(inches: float) -> float:
    return float(inches * rcParams["font.size"] / 10)


def _beside(item: Item) -> float:
    return _room(LEFT + max(item.key_width, RIGHT))


def _height(row: Sequence[Item]) -> float:
    aspects = [item.aspect for item in row if item.aspect]
    height = SIDE / math.sqrt(max(max(aspects, default=1.0), 0.5))
    return height if len(aspects) == len(row) else max(height, LOWEST_CHART)


def _width(row: Sequence[Item]) -> float:
    height = _height(row)
    return sum((item.aspect * height if item.aspect else CHART_WIDTH) + _beside(item) for item in row)


def in_rows(items: Sequence[Item]) -> list[list[Item]]:
    """Break the panels into as few rows as fit, of about equal width."""
    widths = np.array([_width([item]) for item in items])
    for count in range(1, len(items) + 1):
        which = (np.cumsum(widths) - widths / 2) * count // widths.sum()
        rows = [[item for item, row in zip(items, which, strict=True) if row == i] for i in np.unique(which)]
        if max(map(_width, rows)) <= WIDEST_FIGURE:
            return rows
    return [[item] for item in items]


def new_axes(rows: list[list[Item]], order: Sequence[Item]) -> list[Axes]:
    """Make a figure with these rows, and return its Axes in `order`."""
    from matplotlib import pyplot

    width = max(map(_width, rows))
    top = 0.0
    places: dict[Item, tuple[float, float, float, float]] = {}  # left, bottom, width and height
    for row in reversed(rows):
        height = _height(row)
        charts = sum(item.aspect is None for item in row)
        spare = width - _width(row)
        if not charts:
            height *= min(1 + spare / (_width(row) - sum(map(_beside, row))), MAX_GROWTH)
        stretched = min(CHART_WIDTH + spare / max(charts, 1), WIDEST_CHART)
        widths = [item.aspect * height if item.aspect else stretched for item in row]
        left = (width - sum(widths) - sum(map(_beside, row))) / 2  # a row that is still short is centred
        bottom = top + _room(BELOW + max(item.label_height for item in row))
        for item, own in zip(row, widths, strict=True):
            places[item] = left + _room(LEFT), bottom, own, height
            left += own + _beside(item)
        top = bottom + height + _room(ABOVE)
    figure = pyplot.figure(figsize=(width, top), layout="none")
    return [figure.add_axes(tuple(np.divide(places[item], [width, top] * 2))) for item in order]


def given_axes(given: Axes | Sequence[Axes]) -> list[Axes]:
    flat = list(np.array(given, dtype=object).ravel())
    return [instance("axes", axes, Axes, "Matplotlib Axes") for axes in flat or [given]]


def figure_of(axes: Axes) -> Figure:
    figure = axes.figure.figure  # the axes may sit in a subfigure
    assert isinstance(figure, Figure)
    return figure
