"""Whole figures: a result's overview, and a path's trade-off."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dcocp.aliases import Nest
from dcocp.errors import instance
from dcocp.plot import activity, fields, sampling
from dcocp.space.nests import leaves, series
from dcocp.table import Table

Panel = tuple[str, Callable[[Axes], None]]


def overview(
    control: Nest[fd.Function],
    state: Nest[fd.Function],
    regions: dict[str, Nest[fd.Function]],
    multipliers: list[Nest[fd.Function | float]],
    history: Table,
    axes: Axes | Sequence[Axes] | None,
) -> Figure:
    """Draw a panel for each control and each state, and one for the convergence."""
    controls = dict(series(control, None))
    first = next(iter(controls.values()))
    first_mesh, height = first[0].function_space().mesh(), None
    if first_mesh.topological_dimension == 3:
        height = sampling.peak(max(first, key=lambda u: fields.largest([u])))[2]
    densities = [steps for steps in map(leaves, multipliers) if isinstance(steps[0], fd.Function)]
    panels = [
        panel
        for name, steps in series(control, state)
        for panel in _panels(name, steps, name in controls, regions.get(name), height, densities)
    ]
    panels.append(("convergence", partial(_convergence, history=history)))
    targets = _axes(axes, len(panels))
    for target, (title, draw) in zip(targets, panels, strict=False):
        draw(target)
        target.set_title(title, parse_math=False, usetex=False)  # it holds a name of the user's
    return _figure(targets[0])


def _panels(
    name: str,
    steps: list[fd.Function],
    sparse: bool,
    region: fd.Function | None,
    height: float | None,
    densities: list[list[fd.Function]],
) -> Iterator[Panel]:
    mesh = steps[0].function_space().mesh()
    dimension, note = mesh.topological_dimension, " (grey: zero)" if sparse else ""
    nodal = region is not None or dimension != mesh.geometric_dimension
    if dimension == 1 and not nodal:
        draw = partial(fields.space_time, steps=steps) if len(steps) > 1 else partial(fields.line, u=steps[0])
        yield name + note, _outlined(partial(draw, sparse=sparse), mesh, densities, None)
        return
    limit = fields.largest(steps) if len(steps) > 1 else None
    for i in sorted({0, len(steps) // 2, len(steps) - 1}):
        title, common = (
            f"{name}, step {i + 1}" if len(steps) > 1 else name,
            {"u": steps[i], "sparse": sparse, "limit": limit},
        )
        now = [[each[i]] if len(each) == len(steps) else each for each in densities]
        if nodal:
            yield title + note, partial(fields.dots, region=region, **common)
        elif dimension == 3:
            z = sampling.peak(steps[i])[2] if height is None else height
            yield f"{title} at z = {z:.3g}{note}", _outlined(partial(fields.cut, height=z, **common), mesh, now, z)
        else:
            yield title + note, _outlined(partial(fields.surface, **common), mesh, now, None)


def _outlined(
    draw: Callable[[Axes], None], mesh: fd.MeshGeometry, densities: list[list[fd.Function]], height: float | None
) -> Callable[[Axes], None]:
    """Add where the constraints on this mesh, or at points in it, are active."""

    def both(axes: Axes) -> None:
        draw(axes)
        for steps in densities:
            own = steps[0].function_space().mesh()
            if own is mesh or (own.topological_dimension == 0 and own.geometric_dimension == mesh.geometric_dimension):
                activity.outline(axes, steps, height)

    return both


def _convergence(axes: Axes, history: Table) -> None:
    k = history.iteration
    for label, values in (
        ("step", history.step),
        ("|f - last f|", abs(history.f - history.f[-1])),
        ("eps", history.eps),
    ):
        axes.plot(k[values > 0], values[values > 0], ".-", label=label)
    axes.set(yscale="log", xlabel="iteration", xlim=(-0.5, max(k[-1], 1) + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()


def trade_off(table: Table, axes: Axes | Sequence[Axes] | None) -> Figure:
    """Draw a path's misfit against its support."""
    target = _axes(axes, 1)[0]
    target.plot(table.support, table.misfit, "o-")
    labelled, room = math.inf, np.ptp(table.support) / 9
    for beta, support, misfit, status in zip(table.beta, table.support, table.misfit, table.status, strict=True):
        label = f"{beta:.2g}" if status == "converged" else f"{beta:.2g} ({status})"
        if abs(support - labelled) > room or status != "converged":
            target.annotate(label, (support, misfit), xytext=(4, 4), textcoords="offset points", fontsize="small")
            labelled = support
    target.set(xlabel="support", ylabel="misfit F", title="labelled with beta")
    target.xaxis.set_major_formatter(PercentFormatter(1))
    target.margins(0.12)
    target.grid(alpha=0.3)
    return _figure(target)


def _axes(given: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    if given is not None:
        flat = list(np.array(given, dtype=object).ravel())
        return [instance("axes", axes, Axes, "Matplotlib Axes") for axes in flat or [given]]
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(4.6 * columns, 3.8 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _figure(axes: Axes) -> Figure:
    figure = axes.figure.figure  # the axes may sit in a subfigure
    assert isinstance(figure, Figure)
    return figure
