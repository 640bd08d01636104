"""One field in one Axes."""

from typing import Any

import firedrake as fd
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
from matplotlib.tri import Triangulation

from dcocp.aliases import Array
from dcocp.plot import sampling

ZERO = "0.72"  # a grey that the colour map does not hold
DIVERGING = colormaps["RdBu_r"]
POSITIVE = ListedColormap(DIVERGING(np.linspace(0.5, 1, 128)))


def _scalar(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def _colours(values: Array, limit: float | None) -> dict[str, Any]:
    limit = limit or float(np.nanmax(abs(_scalar(values)), initial=0)) or 1.0
    if values.shape[-1] == 1:
        return {"cmap": DIVERGING, "norm": CenteredNorm(halfrange=limit)}
    return {"cmap": POSITIVE, "norm": Normalize(0, limit)}


def _finish(axes: Axes, image: ScalarMappable, aspect: str = "equal", labels: str = "xy") -> None:
    """Add the labels and the colour bar. True shapes are kept, unless they are too thin to see."""
    width, height = np.ptp(axes.dataLim.get_points(), axis=0)
    axes.set(aspect=aspect if height / 5 < width < 5 * height else "auto", xlabel=labels[0], ylabel=labels[1])
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))


def largest(steps: list[fd.Function]) -> float:
    """Return the largest nodal magnitude in some time steps, so that they can share a colour scale."""
    local = max(abs(_scalar(u.dat.data_ro.reshape(-1, u.function_space().block_size))).max(initial=0) for u in steps)
    return float(max(steps[0].comm.allgather(local)))


def line(axes: Axes, u: fd.Function, sparse: bool) -> None:
    """Draw a function on an interval."""
    x, values = _along_interval(u)
    axes.plot(x.ravel(), values.reshape(-1, values.shape[-1]))
    if sparse:
        zero = ~values.any(axis=(1, 2)).repeat(2)
        axes.fill_between(x.ravel(), 0, 1, where=zero, color=ZERO, linewidth=0, transform=axes.get_xaxis_transform())
    axes.set(xlabel="x", xlim=(x.min(), x.max()))


def _along_interval(u: fd.Function) -> tuple[Array, Array]:
    points, values = sampling.at_corners(u)
    x = points[..., 0]
    flipped, order = (x[:, 0] > x[:, 1])[:, None], np.argsort(x.sum(axis=1))
    return np.sort(x)[order], np.where(flipped[..., None], values[:, ::-1], values)[order]


def space_time(axes: Axes, steps: list[fd.Function], sparse: bool) -> None:
    """Draw the time steps of a function on an interval."""
    x = _along_interval(steps[0])[0]
    values = np.array([_along_interval(u)[1].mean(axis=1) for u in steps])
    _image(
        axes,
        np.append(x[:, 0], x[-1, 1]),
        np.linspace(0.5, len(steps) + 0.5, len(steps) + 1),
        values,
        sparse,
        None,
        "auto",
    )
    axes.set_ylabel("time step")


def _image(axes: Axes, x: Array, y: Array, values: Array, sparse: bool, limit: float | None, aspect: str) -> None:
    shown = _scalar(values)
    image = axes.pcolormesh(x, y, shown, **_colours(values, limit))
    if sparse:
        axes.pcolormesh(x, y, np.where(shown == 0, 0.0, np.nan), cmap=ListedColormap([ZERO]))
    _finish(axes, image, aspect)


def cut(axes: Axes, u: fd.Function, height: float, sparse: bool, limit: float | None) -> None:
    """Draw a function in 3D on the plane z = height."""
    x, y, values = sampling.on_slice(u, height)
    _image(axes, x, y, values, sparse, limit, "equal")


def surface(axes: Axes, u: fd.Function, sparse: bool, limit: float | None) -> None:
    """Draw a function on a 2D mesh. A vector is its length, with arrows."""
    points, values = sampling.at_corners(u)
    cells, corners = points.shape[:2]
    pattern = np.array([[0, 1, 2]] if corners == 3 else [[0, 1, 2], [1, 3, 2]])
    triangles = (corners * np.arange(cells)[:, None, None] + pattern).reshape(-1, 3)
    zero = ~values.any(axis=(1, 2)).repeat(len(pattern)) & sparse
    x, y = points[..., 0].ravel(), points[..., 1].ravel()
    mesh = Triangulation(x, y, triangles)
    image = axes.tripcolor(mesh, _scalar(values).ravel(), shading="gouraud", rasterized=True, **_colours(values, limit))
    if zero.any():
        axes.tripcolor(
            x, y, triangles[zero], facecolors=np.zeros(zero.sum()), cmap=ListedColormap([ZERO]), rasterized=True
        )
    if u.ufl_shape == (2,):
        _arrows(axes, points.mean(axis=1), values.mean(axis=1))
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    _finish(axes, image)


def _arrows(axes: Axes, points: Array, vectors: Array) -> None:
    """Draw one arrow for each box of a coarse grid in which the vector is not zero."""
    size = np.linalg.norm(vectors, axis=1)
    spacing = np.ptp(points, axis=0).max() / 20 or 1.0
    order = np.argsort(-size)[: np.count_nonzero(size)]
    if len(order):
        chosen = order[np.unique(points[order] // spacing, axis=0, return_index=True)[1]]
        axes.quiver(
            *points[chosen].T,
            *vectors[chosen].T,
            pivot="mid",
            scale_units="xy",
            angles="xy",
            scale=size.max() / spacing,
        )


def dots(axes: Axes, u: fd.Function, region: fd.Function | None, sparse: bool, limit: float | None) -> None:
    """Draw nodal values: those of a control on facets, of a function on a point cloud, or on a curved surface."""
    points, values = sampling.at_nodes(u, region)
    points = np.pad(points, [(0, 0), (0, max(0, 2 - points.shape[1]))])
    # In 3D, look along the direction in which the nodes are spread least.
    shown = np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[:2])
    x, y = points[:, shown].T
    zero = ~values.any(axis=1) & sparse
    image = axes.scatter(
        x[~zero],
        y[~zero],
        c=_scalar(values)[~zero],
        edgecolors="0.3",
        linewidths=0.3,
        zorder=2,
        **_colours(values, limit),
    )
    axes.scatter(x[zero], y[zero], color=ZERO, s=12)
    if region is not None:
        mesh = u.function_space().mesh()
        if mesh.geometric_dimension > 1:
            axes.update_datalim(sampling.at_nodes(mesh.coordinates)[0][:, shown])
            axes.autoscale_view()
    _finish(axes, image, labels="".join("xyz"[i] for i in shown))
