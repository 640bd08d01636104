"""Outlines of where constraints are active, on top of a field's picture."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dcocp.plot import sampling
from dcocp.plot.colours import ACTIVE
from dcocp.space.entries import with_values
from dcocp.space.values import discontinuous


def cells(multipliers: list[fd.Function]) -> fd.Function:
    """Return a function that is 1 on the cells with a node at which any of the multipliers is not zero."""
    V = multipliers[0].function_space()
    P = discontinuous(V.mesh(), ())
    active = with_values(V, np.any([m.dat.data_ro for m in multipliers], axis=0))
    return with_values(P, fd.assemble(fd.inner(active, active) * fd.TestFunction(P) * fd.dx).dat.data_ro > 0)


def outline(multipliers: list[fd.Function], slicer: sampling.Slicer | None) -> Callable[[Axes], object]:
    """Return what draws on the picture of a function on the same mesh, which in 3D is the `slicer`'s plane."""
    active = cells(multipliers)
    dimension = sampling.mesh_of(active).topological_dimension
    if dimension == 0:
        points, values = sampling.at_nodes(active)
        x, y = np.pad(points[values[:, 0] > 0], [(0, 0), (0, 1)]).T[:2]
        return lambda axes: axes.scatter(x, y, s=90, facecolors="none", edgecolors=ACTIVE, linewidths=1.5, zorder=3)
    if slicer:
        image = np.nan_to_num(slicer(active)[..., 0])
        return lambda axes: image.any() and axes.contour(slicer.x[:-1], slicer.y[:-1], image, [0.5], colors=ACTIVE)
    sampled = sampling.on_cells(active)
    sampled = sampled[~sampled.zero]
    if dimension == 1:
        ends = list(np.stack([sampled.points[..., 0], np.full((len(sampled), 2), 0.98)], axis=-1))
        return lambda axes: axes.add_collection(
            LineCollection(ends, colors=ACTIVE, linewidths=5, transform=axes.get_xaxis_transform()), autolim=False
        )
    border = list(sampled.border())
    return lambda axes: axes.add_collection(LineCollection(border, colors=ACTIVE, linewidths=1.5), autolim=False)
