"""Lumped weights of a control space, and the check that the space has usable ones."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from dcocp.aliases import AS_WRITTEN, Array, FunctionSpace, Measure
from dcocp.errors import kind_of
from dcocp.privates import private
from dcocp.space.bernstein import Bernstein
from dcocp.space.entries import count, entries_of, is_mixed, is_real

NO_NODE = "measure covers no node of the control space. Check its tag against the mesh's tags."
LUMPABLE = "Use DG, DQ, CG, Q, KMV, R or a Quadrature space, or a VectorFunctionSpace of one."
ON_FACETS = {"HDiv Trace", "Boundary Quadrature"}  # families that have no values inside a cell
OFF_MEASURE = 1e-24  # of the largest integral of a basis function's square: below it, a node has only round-off
NO_WEIGHT = 1e-8  # of the node's own such integral: a weight below it has cancelled
EXACT_ONE, EXACT_SQUARE = 1e-10, 1e-12  # the round-off allowed in the test for point values


def scalar_space(V: FunctionSpace) -> FunctionSpace:
    """Return the space of one component of V, which has the same nodes."""
    return restricted_as(V, fd.FunctionSpace(V.mesh(), V.ufl_element().sub_elements[0])) if V.value_shape else V


def restricted_as(V: FunctionSpace, W: FunctionSpace) -> FunctionSpace:
    """Return W without the boundary nodes that V leaves out, so that the two number their nodes alike."""
    return fd.RestrictedFunctionSpace(W, V.boundary_set) if V.boundary_set else W


def coordinates(V: FunctionSpace) -> Array:
    """Return the positions of this rank's nodes, one per row."""
    return vectors_at_nodes(V, fd.SpatialCoordinate(V.mesh()))


def vectors_at_nodes(V: FunctionSpace, vector: ufl.core.expr.Expr) -> Array:
    """Return a vector expression at this rank's nodes, one per row."""
    (size,) = vector.ufl_shape
    W = fd.VectorFunctionSpace(V.mesh(), scalar_space(V).ufl_element(), dim=size)
    return entries_of(fd.Function(restricted_as(V, W)).interpolate(vector)).reshape(-1, size)


def lumped_basis(V: FunctionSpace, measure: Measure) -> tuple[Array, Bernstein | None]:
    """Return the integral of each of this rank's basis functions: positive on the measure, and 0 off it.

    The basis is the space's own, for which None stands, unless some of its integrals are not positive.
    """
    form = _density(measure, V)
    comm = V.mesh().comm
    _require_nodal(V, form)
    S = scalar_space(V)
    v = fd.TestFunction(S)
    weights = _integrate(v, form)
    # The integral of v^2 tells a node off the measure from one whose weight cancels, as CG2's vertices do.
    squares = abs(weights) if is_constant(V) else abs(_integrate(v * fd.TrialFunction(S), form, diagonal=True))
    largest = comm.allreduce(squares.max(initial=0), MPI.MAX)
    if comm.allreduce(bool(np.isnan(weights).any()), MPI.LOR):
        raise ValueError("measure has a density that is NaN somewhere. Pass a positive one.")
    if largest == 0:
        raise ValueError(NO_NODE)
    inside = squares > OFF_MEASURE * largest
    cancels = comm.allreduce(bool((weights <= NO_WEIGHT * squares)[inside].any()), MPI.LOR)
    weights = np.where(inside, weights, 0.0).repeat(V.block_size)[: count(V)]
    if not cancels:
        return weights, None
    basis = None if is_constant(V) else Bernstein.of(V)
    if basis:
        noise = NO_WEIGHT * basis.integrals(abs(weights))
        weights = basis.integrals(weights)
        if not comm.allreduce(bool((weights < -noise).any()), MPI.LOR):
            return np.where(weights > noise, weights, 0.0), basis
    if basis or is_constant(V):
        raise ValueError("measure has a density that is negative somewhere. Pass a positive one.")
    raise ValueError(f"space {V.ufl_element()} has lumped weights that are not positive on this measure. {LUMPABLE}")


def positive_weights(name: str, V: FunctionSpace) -> Array:
    """Return a weight for each entry of a constrained function: its lumped one, if those are positive.

    Otherwise, as for CG2, the mass matrix's diagonal is scaled to the volume. Bounds at nodes need no more.
    The numbers of a Real function weigh 1, as other numbers do.
    """
    if is_real(V):
        return np.ones(count(V))
    if is_mixed(V) or not is_nodal(V):
        raise ValueError(
            f"{name} has a quantity in the space {V.ufl_element()}, which has no nodal values to bound. Return one "
            "field, interpolated into a CG or DG space, or an assembled number."
        )
    S = scalar_space(V)
    form = _density(fd.dx, V)
    v = fd.TestFunction(S)
    weights = _integrate(v, form)
    if not is_constant(V):
        squares = _integrate(v * fd.TrialFunction(S), form, diagonal=True)
        if V.comm.allreduce(bool((weights <= NO_WEIGHT * squares).any()), MPI.LOR):
            weights = squares * V.comm.allreduce(weights.sum()) / V.comm.allreduce(squares.sum())
    return weights.repeat(V.block_size)


def integral_types(measure: Measure) -> set[str]:
    """Return the kinds of entity that a measure integrates over, such as "cell"."""
    parts = measure.integrals() if isinstance(measure, ufl.Form) else _summands(measure)
    return {part.integral_type() for part in parts}


def _summands(measure: ufl.Measure | ufl.measure.MeasureSum) -> list[ufl.Measure]:
    return list(private(measure, "_measures")) if isinstance(measure, ufl.measure.MeasureSum) else [measure]


def integrate(integrand: ufl.core.expr.Expr, measure: Measure, V: FunctionSpace) -> Array:
    """Return the integrals of a test function, on a measure that belongs to V's mesh."""
    return _integrate(integrand, _density(measure, V))


def _density(measure: Measure, V: FunctionSpace) -> ufl.Form:
    """Return the measure as the integral of its density over V's mesh."""
    if isinstance(measure, ufl.Form) and not measure.arguments():
        form = measure
    elif isinstance(measure, ufl.Measure | ufl.measure.MeasureSum):
        form = sum(1.0 * part(domain=part.ufl_domain() or V.mesh()) for part in _summands(measure))
    else:
        raise TypeError(f"measure is {kind_of(measure)}. Pass dx, dx(3), ds(1), or dt * dx(mesh) for a density.")
    if form.ufl_domains() != (V.mesh(),):
        raise ValueError("measure lives on another mesh than the control. Use the control's mesh.")
    return form


def _integrate(integrand: ufl.core.expr.Expr, form: ufl.Form, diagonal: bool = False) -> Array:
    integrals = [
        part.reconstruct(part.integrand() * (fd.avg(integrand) if "interior" in part.integral_type() else integrand))
        for part in form.integrals()
    ]
    try:
        return entries_of(fd.assemble(ufl.Form(integrals), diagonal=diagonal, form_compiler_parameters=AS_WRITTEN))
    except LookupError as error:
        raise ValueError(f"{NO_NODE} {error}") from None


def is_constant(V: FunctionSpace) -> bool:
    return is_real(V) or bool(scalar_space(V).finat_element.space_dimension() == 1)


def _require_nodal(V: FunctionSpace, measure: ufl.Form) -> None:
    element = V.ufl_element()
    if element.family() in ON_FACETS and "cell" in integral_types(measure):
        raise ValueError(
            f"measure is over cells, as the default dx is, but a control in {element} lives on facets. "
            "Pass measure=ds(...), with the tags that the model uses."
        )
    if not is_nodal(V):
        raise ValueError(f"space {element} is not nodal, so bounds and sparsity have no meaning in it. {LUMPABLE}")


def is_nodal(V: FunctionSpace) -> bool:
    """Say whether the degrees of freedom of a space that is not mixed are point values."""
    return V.ufl_element().mapping() == "identity" and (is_constant(V) or _has_point_values(V))


def _has_point_values(V: FunctionSpace) -> bool:
    """Point values, and no other degrees of freedom, keep 1 and commute with squaring."""
    x = fd.SpatialCoordinate(V.mesh())
    s = sum(x[i] / (i + np.pi) for i in range(x.ufl_shape[0]))
    try:
        one, value, square = vectors_at_nodes(V, fd.as_vector([1, s, s * s])).T
    except (NotImplementedError, ValueError):
        return False
    nodal = np.allclose(one, 1, rtol=EXACT_ONE) and np.allclose(
        value**2, square, rtol=EXACT_SQUARE, atol=EXACT_SQUARE / 10 * square.max(initial=0)
    )
    return bool(V.mesh().comm.allreduce(nodal, MPI.LAND))
