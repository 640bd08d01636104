"""Outlines of where constraints are active, on top of a field's panel."""

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dcocp.plot import sampling
from dcocp.space.values import discontinuous, with_values

ACTIVE = "#00a040"  # a green that the colour map does not hold
EDGES = {3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}  # by the number of a cell's corners


def cells(multipliers: list[fd.Function]) -> fd.Function:
    """Return a function that is 1 on the cells with a node at which any of the multipliers is not zero."""
    V = multipliers[0].function_space()
    P, active = discontinuous(V.mesh(), ()), with_values(V, np.any([m.dat.data_ro for m in multipliers], axis=0))
    return with_values(P, fd.assemble(fd.inner(active, active) * fd.TestFunction(P) * fd.dx).dat.data_ro > 0)


def outline(axes: Axes, multipliers: list[fd.Function], height: float | None) -> None:
    """Draw on the panel of a function on the same mesh. In 3D that shows the plane z = height."""
    active = cells(multipliers)
    dimension = active.function_space().mesh().topological_dimension
    if dimension == 0:
        points, values = sampling.at_nodes(active)
        places = np.pad(points[values[:, 0] > 0], [(0, 0), (0, 1)])
        axes.scatter(places[:, 0], places[:, 1], s=90, facecolors="none", edgecolors=ACTIVE, linewidths=1.5, zorder=3)
    elif dimension == 3:
        x, y, values = sampling.on_slice(active, height or 0.0)
        if np.nansum(values):
            axes.contour(x[:-1], y[:-1], np.nan_to_num(values[..., 0]), [0.5], colors=ACTIVE)
    else:
        corners, values = sampling.at_corners(active)
        corners = corners[values[:, 0, 0] > 0.5]
        if dimension == 1:
            ends = np.stack([corners[..., 0], np.full(corners.shape[:2], 0.98)], axis=-1)
            lines = LineCollection(list(ends), colors=ACTIVE, linewidths=5, transform=axes.get_xaxis_transform())
        else:
            lines = LineCollection(list(_border(corners)), colors=ACTIVE, linewidths=1.5)
        axes.add_collection(lines, autolim=False)


def _border(corners: np.ndarray) -> np.ndarray:
    """Return the edges that only one of the cells has."""
    edges = corners[:, EDGES[corners.shape[1]]].reshape(-1, 2, corners.shape[2])
    middles = np.rint(edges.sum(axis=1) / (np.ptp(corners, axis=1).max(initial=0) or 1) * 1e6 + 0.123)
    _, first, counts = np.unique(middles, axis=0, return_index=True, return_counts=True)
    return edges[first[counts == 1]]
