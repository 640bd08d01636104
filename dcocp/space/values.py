"""Users' numbers, expressions and Functions as values at a space's nodes."""

import numbers
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

from dcocp.aliases import Array, Expression, FunctionSpace, Mesh
from dcocp.errors import kind_of
from dcocp.space import matching
from dcocp.space.entries import count, entries_of, is_real, with_values
from dcocp.space.positions import centres, is_broken, positions
from dcocp.space.weights import coordinates

# The share of the way to its cell's centre that puts a node safely inside. Its square is round-off.
INWARD = 1e-7


def discontinuous(mesh: Mesh, shape: tuple[int, ...], degree: int = 0) -> FunctionSpace:
    """Return the discontinuous space of this shape whose nodes are the cells, or with degree 1 their vertices."""
    cell = mesh.ufl_cell()
    family = "DQ" if cell.num_vertices == 2**cell.topological_dimension > 2 else "DG"
    return shaped(fd.FunctionSpace(mesh, family, degree, variant="equispaced" if degree else None), shape)


def shaped(scalar: FunctionSpace, shape: tuple[int, ...]) -> FunctionSpace:
    """Return the space of this shape whose components are in a scalar one."""
    if len(shape) == 1:
        return fd.VectorFunctionSpace(scalar.mesh(), scalar.ufl_element(), dim=shape[0])
    return fd.TensorFunctionSpace(scalar.mesh(), scalar.ufl_element(), shape=shape) if shape else scalar


def nodal_values(name: str, data: Expression, V: FunctionSpace, any_mesh: bool = False) -> Array:
    """Return `data` at this rank's nodes of V, flat. A scalar stands for every component."""
    size = count(V)
    if isinstance(data, numbers.Real) or (isinstance(data, np.ndarray) and data.ndim == 0):
        return np.full(size, float(data))
    if isinstance(data, list | tuple | np.ndarray) and V.value_shape == (len(data),):
        data = fd.Constant(data) if all(isinstance(x, numbers.Real) for x in data) else fd.as_vector(list(data))
    if isinstance(data, list | tuple | np.ndarray) and len(V.value_shape) == 1:
        raise TypeError(f"{name} has {len(data)} entries. Pass one, or one for each of {V.value_size} components.")
    if not isinstance(data, Expr):
        raise TypeError(f"{name} is {kind_of(data)}. Pass a number, a UFL expression or a Function.")
    if data.ufl_shape not in ((), V.value_shape):
        raise ValueError(f"{name} has shape {data.ufl_shape}. Pass a scalar, or the control's shape {V.value_shape}.")
    if isinstance(data, fd.Constant):
        return np.resize(data.values(), size)
    if isinstance(data, fd.Function) and data.function_space() == V:
        return entries_of(data)
    if is_real(V):
        return np.resize(_numbers(name, data), size)
    if set(extract_domains(data)) - {V.mesh()}:
        if not any_mesh:
            raise ValueError(f"{name} lives on another mesh. Interpolate it onto the control's mesh first.")
        return _from_another_mesh(name, data, V)
    return _interpolate(data, V)


def _numbers(name: str, data: Expr) -> Array:
    """Return the value of an expression in Constants and Real functions, of whatever mesh."""
    known = {}
    for x in traverse_unique_terminals(data):
        if isinstance(x, fd.Constant) or (isinstance(x, fd.Function) and is_real(x.function_space())):
            values = x.dat.data_ro.reshape(x.ufl_shape).tolist()
            known[x] = fd.as_tensor(values) if x.ufl_shape else ufl.as_ufl(values)
        elif extract_domains(x):
            raise ValueError(f"{name} varies in space, but the control is a number there. Pass a number or a Constant.")
    data = ufl.replace(data, known)
    return np.array([data((), component=index) for index in np.ndindex(data.ufl_shape)], dtype=float)


def _interpolate(data: Expr, V: FunctionSpace) -> Array:
    data = evaluable(data)
    if data.ufl_shape != V.value_shape:
        data = data * fd.Constant(np.ones(V.value_shape))
    return entries_of(interpolated(data, V))


def interpolated(data: Expr, V: FunctionSpace) -> fd.Function:
    """Interpolate a user's expression, which may hold the literal inf."""
    with np.errstate(invalid="ignore"):  # TSFC rounds each literal, and would warn of inf - inf
        return fd.Function(V).interpolate(data)


def evaluable(data: Expr) -> Expr:
    """A quadrature function has values at its own points only. Return its cell means instead; leave others alone."""
    if not (isinstance(data, fd.Function) and data.ufl_element().family() == "Quadrature"):
        return data
    P = discontinuous(data.function_space().mesh(), data.ufl_shape)
    integrals, volumes = (
        fd.assemble(fd.inner(u, fd.TestFunction(P)) * fd.dx).dat.data_ro for u in (data, fd.Function(P).assign(1.0))
    )
    return with_values(P, integrals / volumes, data.name())


def _from_another_mesh(name: str, data: Expr, V: FunctionSpace) -> Array:
    sources = extract_domains(data)
    if len(sources) > 1 or sources[0].geometric_dimension != V.mesh().geometric_dimension:
        raise ValueError(f"{name} lives on a mesh of another dimension, or on several. Interpolate it first.")
    if isinstance(data, fd.Function) and (values := _from_an_equal_mesh(data, V)) is not None:
        return values
    points = coordinates(V)
    if not is_broken(V) or V.finat_element.space_dimension() == 1:
        return _at_points(name, data, points, V)
    # The data may jump at a node on a cell's boundary. It takes the limit from inside its own cell.
    near, far = (_at_points(name, data, points + k * INWARD * (centres(V) - points), V) for k in (1, 2))
    return 2 * near - far


def _from_an_equal_mesh(u: fd.Function, V: FunctionSpace) -> Array | None:
    """Return u's own values if it has the same nodes as V, as a loaded control does, or else None."""
    W = u.function_space()
    comm = V.mesh().comm
    if W.ufl_element() != V.ufl_element() or W.dim() != V.dim():
        return None
    theirs = partial(matching.from_all_ranks, np.c_[positions(W), entries_of(u)], W.mesh().comm)
    rows, found = matching.find(theirs, partial(positions, V), comm)
    return matching.last_column(theirs(), rows) if comm.allreduce(bool(found.all()), MPI.LAND) else None


def _at_points(name: str, data: Expr, points: Array, V: FunctionSpace) -> Array:
    # A cloud of this space's nodes works for every element, which interpolation between meshes does not.
    (source,) = extract_domains(data)
    cloud = fd.VertexOnlyMesh(source, points, redundant=False, missing_points_behaviour="ignore")
    found, ordered = (discontinuous(mesh, V.value_shape) for mesh in (cloud, cloud.input_ordering))
    if V.mesh().comm.allreduce(found.node_set.size, MPI.SUM) == 0:
        raise ValueError(f"{name} lives on a mesh that does not overlap the control's. Use the same domain.")
    return _interpolate(with_values(found, _interpolate(data, found)), ordered)
