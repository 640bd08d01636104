"""Whole figures: a result's overview, and a path's trade-off."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dcocp.plot import layout
from dcocp.plot.colours import PLAIN_POWERS
from dcocp.plot.fields import Scene
from dcocp.plot.panels import Chart, Item, Panel, entitle, over_time, share_scales, still, together
from dcocp.table import Table

SPARSE = 0.25  # a control that is zero on this share at some step gets panels for where it acts at all
MAX_DOTS = 60  # a longer history is drawn as plain lines


def overview(scene: Scene, history: Table, axes: Axes | Sequence[Axes] | None) -> Figure:
    """Draw the panels of each field, the convergence, and where the controls act over all time steps."""
    panels = [still(scene, field) for field in scene.fields]
    share_scales(scene.fields, panels)
    summaries: list[Item] = []
    for field, own in zip(scene.fields, panels, strict=True):
        if field.sparse and len(own) > 1 and any(panel.picture.grey > SPARSE for panel in own):
            summaries += over_time(scene, field)
    convergence = Chart(partial(_convergence, history=history))
    # The steps of a field have a row to themselves. The other panels go above them if they hold a control.
    steps: list[list[Item]] = [list(own) for own in panels if len(own) > 1]
    others = layout.in_rows([*summaries, *(own[0] for own in panels if len(own) == 1), convergence])
    rows = others + steps if summaries or len(panels[0]) == 1 else steps + others
    return _drawn(rows, [*(panel for own in panels for panel in own), convergence, *summaries], axes)


def _drawn(rows: list[list[Item]], order: Sequence[Item], axes: Axes | Sequence[Axes] | None) -> Figure:
    targets = layout.new_axes(rows, order) if axes is None else layout.given_axes(axes)
    for target, item in zip(targets, order, strict=False):
        item.draw(target)
    return layout.figure_of(targets[0])


def _convergence(axes: Axes, history: Table) -> None:
    entitle(axes, "convergence")
    if not (history.step > 0).any():  # as after branch and bound
        axes.text(0.5, 0.5, "no iteration moved\nthe start", ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    k = history.iteration
    for label, values in (
        ("step", history.step),
        ("|f - last f|", abs(history.f - history.f[-1])),
        ("eps", history.eps),
    ):
        axes.plot(k[values > 0], values[values > 0], ".-" if len(k) <= MAX_DOTS else "-", label=label)
    axes.set(yscale="log", xlabel="iteration", xlim=(-0.5, max(k[-1], 1) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    axes.grid(alpha=0.3)
    axes.legend(fontsize="x-small", handlelength=1.2)


def trade_off(
    table: Table, target: float | None, scenes: dict[int, Scene], axes: Axes | Sequence[Axes] | None
) -> Figure:
    """Draw a path's misfit against its support, or beside its target, and the controls of some of its results."""
    controls: dict[str, list[Panel]] = {}
    for i, scene in scenes.items():
        for field in scene.fields:
            own = still(scene, field)
            panel = own[0] if len(own) == 1 else (over_time(scene, field) or own)[0]
            panel.title = f"beta = {table.beta[i]:.2g}" + f": {panel.title}" * (panel.title != "control")
            controls.setdefault(field.name, []).append(panel)
    groups = [together([each.title for each in own], [each.picture for each in own]) for own in controls.values()]
    draw = _trade_off if target is None else partial(_search, target=target)
    chart = Chart(partial(draw, table=table, ringed=list(scenes)), None if scenes else 1.2)
    rows = layout.in_rows([chart, *(groups[0] if len(groups) == 1 else [])])
    rows += [row for own in groups if len(groups) > 1 for row in layout.in_rows(own)]
    return _drawn(rows, [item for row in rows for item in row], axes)


def _trade_off(axes: Axes, table: Table, ringed: list[int]) -> None:
    axes.plot(table.support, table.misfit, "o-", markersize=4)
    axes.scatter(table.support[ringed], table.misfit[ringed], s=90, facecolors="none", edgecolors="black")
    labelled = math.inf
    room = np.ptp(table.support) / 6 if len(table.support) else 0
    for i, (beta, support, misfit, status) in enumerate(
        zip(table.beta, table.support, table.misfit, table.status, strict=True)
    ):
        label = f"{beta:.2g}" if status == "converged" else f"{beta:.2g} ({status})"
        if (i in ringed if ringed else abs(support - labelled) > room) or status != "converged":
            axes.annotate(label, (support, misfit), xytext=(5, 5), textcoords="offset points", fontsize="small")
            labelled = support
    axes.set(xlabel="support", ylabel="misfit F")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.ticklabel_format(axis="y", scilimits=PLAIN_POWERS)
    axes.yaxis.labelpad = 1
    axes.margins(0.22, 0.12)
    axes.grid(alpha=0.3)
    entitle(axes, "labelled with beta")


def _search(axes: Axes, table: Table, ringed: list[int], target: float) -> None:
    order = np.argsort(table.beta)
    axes.plot(table.beta[order], table.misfit[order], "o-", markersize=4)
    axes.axhline(target, color="black", linestyle="--", linewidth=1, label=f"target {target:.3g}")
    for beta, misfit in zip(table.beta[-1:], table.misfit[-1:], strict=True):
        label = f"beta = {beta:.3g}" + ", which misses it" * bool(misfit > target)
        axes.plot(beta, misfit, "*", color="C3", markersize=12, label=label)
    axes.scatter(table.beta[ringed], table.misfit[ringed], s=90, facecolors="none", edgecolors="black")
    is_positive = target > 0 and (table.misfit > 0).all()
    axes.set(xlabel="beta", ylabel="misfit F", xscale="log", yscale="log" if is_positive else "linear")
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small", loc="upper left")
    entitle(axes, "the search for beta")
