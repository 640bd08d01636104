"""Functions as plain arrays of points and values, gathered on every rank."""

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Mesh
from dcocp.space.values import discontinuous, evaluable
from dcocp.space.weights import coordinates

TIE = 1e-9  # values this close to the largest, relatively, count as largest too
OUTLINE = 1e-8  # of a cell; the default tolerance of half a cell would smear the mesh's outline


def _gathered(mesh: Mesh, rows: Array) -> Array:
    return np.concatenate(mesh.comm.allgather(np.asarray(rows)))


def _rows(u: fd.Function) -> Array:
    return u.dat.data_ro.reshape(-1, u.function_space().block_size)


def at_nodes(u: fd.Function, region: fd.Function | None = None) -> tuple[Array, Array]:
    """Return the nodes, or those where `region` is not zero, and a row of values for each."""
    V = u.function_space()
    keep = slice(None) if region is None else _rows(region)[:, 0] > 0
    return _gathered(V.mesh(), coordinates(V)[keep]), _gathered(V.mesh(), _rows(u)[keep])


def at_corners(u: fd.Function) -> tuple[Array, Array]:
    """Return points and values with the shape (cells, corners, components)."""
    W = discontinuous(u.function_space().mesh(), u.ufl_shape, degree=1)
    corners = W.finat_element.space_dimension()
    points, values = at_nodes(fd.Function(W).interpolate(evaluable(u)))
    return points.reshape(-1, corners, points.shape[1]), values.reshape(-1, corners, values.shape[1])


def peak(u: fd.Function) -> Array:
    """Return the centre of the cell in which u is largest."""
    P = discontinuous(u.function_space().mesh(), u.ufl_shape)
    points, values = at_nodes(fd.Function(P).interpolate(evaluable(u)))
    size = np.linalg.norm(values, axis=1)
    # A control at its bound is largest on a whole region. Take the middle height of that.
    tied = points[size >= (1 - TIE) * size.max()]
    return tied[np.argsort(tied[:, -1])[len(tied) // 2]]


def on_slice(u: fd.Function, height: float, resolution: int = 160) -> tuple[Array, Array, Array]:
    """Return x, y, and values with the shape (y, x, components) on a plane z = height; NaN outside the mesh."""
    mesh = u.function_space().mesh()
    vertices = _gathered(mesh, mesh.coordinates.dat.data_ro)
    edges = [np.linspace(vertices[:, i].min(), vertices[:, i].max(), resolution + 1) for i in range(2)]
    x, y = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges))
    points = np.c_[x.ravel(), y.ravel(), np.full(x.size, height)]
    tolerance = mesh.tolerance
    try:
        evaluator = fd.PointEvaluator(mesh, points, tolerance=OUTLINE, missing_points_behaviour="ignore")
        values = evaluator.evaluate(evaluable(u))
    finally:
        mesh.tolerance = tolerance
    return edges[0], edges[1], np.reshape(values, (resolution, resolution, -1))
