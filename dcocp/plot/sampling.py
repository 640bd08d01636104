"""Functions as plain arrays of points and values, gathered on every rank. Nothing else in a picture is collective."""

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.domain import extract_domains

from dcocp.aliases import Array, Expression, Mesh
from dcocp.errors import kind_of
from dcocp.plot.cells import Cells, Index, extent, scalar, vertices
from dcocp.space.positions import nearest
from dcocp.space.values import discontinuous, evaluable, interpolated
from dcocp.space.weights import ON_FACETS, coordinates
from dcocp.tolerances import ROUND_OFF

NEARLY_LARGEST = 1e-9  # values this close to the largest, relatively, count as largest too
OUTLINE = 1e-8  # of a cell; the default tolerance of half a cell would smear the mesh's outline
MAX_DEGREE = 4  # of the lattice on which a cell is sampled
RESOLUTION = 160  # of a slice


def mesh_of(u: fd.Function) -> Mesh:
    return u.function_space().mesh()


def lives_on_facets(u: fd.Function) -> bool:
    return u.ufl_element().family() in ON_FACETS


def as_function(name: str, data: Expression) -> fd.Function:
    """Return a user's Function or expression as a Function that can be drawn."""
    if isinstance(data, fd.Function):
        return data
    if not isinstance(data, ufl.core.expr.Expr) or len(meshes := extract_domains(data)) != 1:
        raise TypeError(f"{name} is {kind_of(data)}. Pass a Function, a UFL expression on one mesh, or a list of them.")
    degree = min(meshes[0].topological_dimension, 1)
    return interpolated(data, discontinuous(meshes[0], data.ufl_shape, degree))


def rows(u: fd.Function) -> Array:
    """Return a row for each of this rank's nodes."""
    return u.dat.data_ro.reshape(-1, u.function_space().block_size)


def gathered(u: fd.Function, local: ArrayLike) -> Array:
    return np.concatenate(mesh_of(u).comm.allgather(np.asarray(local)))


def at_nodes(u: fd.Function) -> tuple[Array, Array]:
    """Return the nodes, and a row of values for each."""
    return gathered(u, coordinates(u.function_space())), gathered(u, rows(u))


def _degree(u: fd.Function) -> int:
    if mesh_of(u).topological_dimension == 3 or u.ufl_element().family() == "Quadrature":
        return 1
    degree = int(np.clip(np.max(u.ufl_element().degree()), 1, MAX_DEGREE))
    return MAX_DEGREE if degree > 1 and mesh_of(u).topological_dimension == 1 else degree


def on_cells(u: fd.Function) -> Cells:
    """Return u at the corners of the cells. In 1D and 2D they are cut into simplices, more for a higher degree."""
    dimension = mesh_of(u).topological_dimension
    W = discontinuous(mesh_of(u), u.ufl_shape, _degree(u))
    nodes = W.cell_node_map().arity
    points, values = (a.reshape(-1, nodes, a.shape[1]) for a in at_nodes(fd.Function(W).interpolate(evaluable(u))))
    values[abs(values) < ROUND_OFF * abs(values).max(axis=1, keepdims=True)] = 0  # as it was before interpolation
    pattern = _simplices(W) if dimension < 3 else np.arange(nodes)[None]
    points, values = (a[:, pattern].reshape(-1, pattern.shape[1], a.shape[2]) for a in (points, values))
    return Cells(points, values, dimension)


def _simplices(W: fd.FunctionSpace) -> Index:
    """Return the nodes of the simplices that fill one cell."""
    from scipy.spatial import Delaunay

    element = W.finat_element
    lattice = np.asarray(getattr(element, "base_element", element).dual_basis[1].points)
    if lattice.shape[1] == 1:
        order = np.argsort(lattice[:, 0])
        return np.c_[order[:-1], order[1:]]
    triangles = Delaunay(lattice).simplices
    return triangles[abs(np.linalg.det(lattice[triangles[:, 1:]] - lattice[triangles[:, :1]])) > NEARLY_LARGEST]


def on_facets(cells: Cells, region: fd.Function) -> tuple[Cells, Array] | None:
    """Return the facets on which `region` is 1, and a point on the inner side of each; None if they are not known."""
    marked = on_cells(region)
    inside = marked.values[..., 0] > 1 - NEARLY_LARGEST
    near = inside.sum(axis=1) > 0  # these include both cells of each marked facet
    facets, owners, outer = cells[near].facets()
    whole = (marked[near].facets()[0].values[..., 0] > 1 - NEARLY_LARGEST).all(axis=1)
    chosen = whole & outer
    if region.ufl_element() in ufl.H1:
        # An inner facet can join two marked nodes of the boundary. It counts only if it has a node of its own.
        numbers = vertices(facets.points)
        chosen |= whole & ~np.isin(numbers, numbers[chosen]).all(axis=1)
    else:
        facets, owners, outer = cells.facets()
        chosen = outer & inside[owners].all(axis=1)
        near = np.full(len(cells), True)
        if len(np.unique(owners[chosen])) < np.count_nonzero(inside.any(axis=1)):
            return None
    return (facets[chosen], cells[near].centres[owners[chosen]]) if chosen.any() else None


def at_facet_centres(domain: Cells, points: Array, values: Array) -> tuple[Cells, Array] | None:
    """Return what `on_facets` does, for one value on each facet; None unless these points are the facets' centres."""
    facets, owners, _ = domain.facets()
    distance, found = nearest(facets.centres, points)
    if distance.max() > NEARLY_LARGEST * extent(domain.points).max():
        return None
    corners = facets.points[found]
    centres = domain.centres[owners[found]]
    return Cells(corners, values[:, None].repeat(corners.shape[1], axis=1), facets.dimension), centres


def peak_height(steps: list[fd.Function]) -> float:
    """Return z at the centre of the cell in which a function in 3D is largest, over all its steps."""
    u = max(steps, key=lambda u: max(mesh_of(u).comm.allgather(abs(scalar(rows(u))).max(initial=0))))
    points, values = at_nodes(fd.Function(discontinuous(mesh_of(u), u.ufl_shape)).interpolate(evaluable(u)))
    size = np.linalg.norm(values, axis=1)
    # A control at its bound is largest on a whole region. Take the middle height of that.
    tied = np.sort(points[~(size < (1 - NEARLY_LARGEST) * size.max()), -1])
    return float(tied[len(tied) // 2])


class Slicer:
    """Evaluates functions on the plane z = height, at the centres of the grid with edges `x` and `y`."""

    def __init__(self, mesh: Mesh, height: float) -> None:
        corners = gathered(mesh.coordinates, rows(mesh.coordinates))
        self.x, self.y = (np.linspace(side.min(), side.max(), RESOLUTION + 1) for side in corners.T[:2])
        x, y = np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in (self.x, self.y)))
        self.height = height
        self._mesh = mesh
        self._points = np.c_[x.ravel(), y.ravel(), np.full(x.size, height)]
        self._evaluator: fd.PointEvaluator | None = None

    def __call__(self, u: fd.Function) -> Array:
        """Return values with the shape (y, x, components), which are NaN outside the mesh."""
        tolerance = self._mesh.tolerance
        try:
            self._mesh.tolerance = OUTLINE
            self._evaluator = self._evaluator or fd.PointEvaluator(
                self._mesh, self._points, tolerance=OUTLINE, missing_points_behaviour="ignore"
            )
            return np.reshape(self._evaluator.evaluate(evaluable(u)), (RESOLUTION, RESOLUTION, -1))
        finally:
            self._mesh.tolerance = tolerance
