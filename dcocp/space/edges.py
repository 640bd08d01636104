"""The edges of a field, in space and in time, from Firedrake's own assembly."""

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from dcocp.aliases import AS_WRITTEN, Array, FunctionSpace, Measure
from dcocp.space import ghosts
from dcocp.space.differences import Differences, first_entry
from dcocp.space.field import FieldSpace
from dcocp.space.groups import require_steps
from dcocp.space.values import discontinuous
from dcocp.space.weights import integrate, is_constant, scalar_space

NO_DIFFERENCE = 1e-10  # of the largest entry of an edge's rows: a smaller one is round-off
Edges = tuple[sparse.csr_array, Array]  # of one scalar function: the rows, and each edge's measure


def in_time(field: FieldSpace) -> Differences:
    """Return the changes between steps. Their weights are those of the measure without its density, dt."""
    require_steps(field, 'is a TV over "time"', alike=True)
    steps = len(field.spaces)
    measure = field.measures[0]
    if isinstance(measure, ufl.Form):
        measure = ufl.Form([part.reconstruct(ufl.as_ufl(1.0)) for part in measure.integrals()])
    weights = FieldSpace(field.path, field.spaces[0], measure).full_weights[0][field.full_weights[0] > 0]
    before = first_entry(field) + np.arange(len(weights) * (steps - 1))
    return Differences(field, _jumps(before, before + len(weights), field.size), np.tile(weights, steps - 1), 1)


def in_space(field: FieldSpace) -> Differences:
    """Return the jumps of a DG0 field, or the gradients of a CG1 field, for each step and component."""
    if field.is_real or field.spaces[0].mesh().topological_dimension == 0:
        cause = "the control has no neighbours in space"
        raise ValueError(f'{field.label("penalty")} is a TV, but {cause}. For time steps, pass over="time".')
    known: dict[tuple[int, int], Edges] = {}
    numbers = np.where(field.inside, first_entry(field) + np.cumsum(field.inside) - 1, -1)
    steps = np.split(numbers, np.cumsum([len(weights) for weights in field.full_weights])[:-1])
    blocks = []
    measures = []
    for V, measure, own in zip(field.spaces, field.measures, steps, strict=True):
        if (id(V), id(measure)) not in known:
            known[id(V), id(measure)] = _edges(field, scalar_space(V), measure)
        rows, weights = known[id(V), id(measure)]
        for component in own.reshape(-1, field.components).T:
            csr = rows.data, ghosts.read(component, rows.indices, field.comm), rows.indptr
            blocks.append(sparse.csr_array(csr, shape=(rows.shape[0], field.size)))
            measures.append(weights)
    widths = {1 if is_constant(V) else V.mesh().geometric_dimension for V in field.spaces}
    if len(widths) > 1:
        raise ValueError(f"{field.label('penalty')} is a TV, but the steps mix DG0 and CG1. Use one of them.")
    return Differences(field, sparse.vstack(blocks, format="csr"), np.concatenate(measures), widths.pop())


def _edges(field: FieldSpace, V: FunctionSpace, measure: Measure) -> Edges:
    mesh = V.mesh()
    element = V.ufl_element()
    simplex = mesh.ufl_cell().is_simplex
    name = field.label("penalty")
    if V.boundary_set:
        raise ValueError(
            f"{name} is a TV, which needs the nodes that a restricted space leaves out. Use the whole space, with "
            "bounds that are zero on that boundary."
        )
    if is_constant(V) and not field.on_facets and element.family() not in ("Quadrature", "HDiv Trace"):
        if not _has_ghosts(V) and _has_ghosts(fd.FunctionSpace(mesh, "CG", 1)):
            raise ValueError(
                f"{name} is a TV, which needs the jumps between the ranks, but the mesh has no overlap. Leave "
                "overlap_type out of its distribution_parameters, or use a CG1 control."
            )
        return _across_facets(V, measure)
    if element in ufl.H1 and V.finat_element.space_dimension() == mesh.ufl_cell().num_vertices:
        if not field.on_facets:
            return _in_cells(V, measure)
        if not mesh.extruded and mesh.topological_dimension in ((2, 3) if simplex else (2,)):
            return _in_facets(V, measure)
    where = "on these facets" if field.on_facets else "in this space"
    raise ValueError(
        f"{name} is a TV, which is not defined {where}: {element}. Use DG0 or CG1 in cells, or CG1 on facets that "
        "are lines or triangles."
    )


def _has_ghosts(V: FunctionSpace) -> bool:
    """Say whether any rank sees nodes that another owns."""
    u = fd.Function(V)
    return bool(V.comm.allreduce(u.dat.data_ro_with_halos.size - u.dat.data_ro.size))


def _matrix(form: ufl.form.BaseForm) -> sparse.csr_array:
    matrix = fd.assemble(form, mat_type="aij", form_compiler_parameters=AS_WRITTEN).petscmat
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))


def _jumps(before: np.ndarray, after: np.ndarray, columns: int) -> sparse.csr_array:
    csr = np.tile([-1.0, 1.0], len(before)), np.c_[before, after].ravel(), 2 * np.arange(len(before) + 1)
    return sparse.csr_array(csr, shape=(len(before), columns))


def _density(V: FunctionSpace, measure: Measure) -> Array:
    """Return the mean density of the measure in each of this rank's cells. V is DG0."""
    v = fd.TestFunction(V)
    return integrate(v, measure, V) / integrate(v, fd.dx, V)


def _across_facets(V: FunctionSpace, measure: Measure) -> Edges:
    """Only facets between two cells of the measure count. They have the mean of those cells' densities."""
    facets = fd.dS_h + fd.dS_v if V.mesh().extruded else fd.dS
    areas = _matrix(-fd.jump(fd.TrialFunction(V)) * fd.jump(fd.TestFunction(V)) * facets).tocoo()
    density = _density(V, measure)
    one = areas.row + (V.comm.exscan(len(density)) or 0)
    other = areas.col
    first = density[areas.row]
    second = ghosts.read(density, other, V.comm)
    kept = (one < other) & (first > 0) & (second > 0)
    return _jumps(one[kept], other[kept], V.dim()), (areas.data * (first + second) / 2)[kept]


def _in_cells(V: FunctionSpace, measure: Measure) -> Edges:
    """On other cells than simplices the gradient varies, and is taken at the vertices."""
    mesh = V.mesh()
    W = discontinuous(mesh, (mesh.geometric_dimension,), 0 if mesh.ufl_cell().is_simplex else 1)
    rows = _matrix(fd.interpolate(fd.grad(fd.TrialFunction(V)), W))
    return _scaled(rows, integrate(fd.TestFunction(scalar_space(W)), measure, V), mesh.geometric_dimension)


def _in_facets(V: FunctionSpace, measure: Measure) -> Edges:
    mesh = V.mesh()
    slope = fd.grad(fd.TrialFunction(V))
    W = fd.VectorFunctionSpace(mesh, "HDiv Trace", 0)
    n = fd.FacetNormal(mesh)
    along = fd.inner(slope - fd.dot(slope, n) * n, fd.TestFunction(W))
    inner = fd.avg(along) * fd.dS
    outer = along * fd.ds
    v = fd.TestFunction(scalar_space(W))
    areas = integrate(v, fd.ds + fd.dS, V).repeat(W.block_size)
    rows = sparse.diags_array(1 / areas) @ _matrix(inner + outer)
    return _scaled(rows, integrate(v, measure, V), W.block_size)


def _scaled(rows: sparse.csr_array, measures: Array, width: int) -> Edges:
    """Keep the edges on the measure, and scale their rows to a largest entry of 1."""
    inside = measures > NO_DIFFERENCE**2 * measures.max(initial=0)
    rows = rows[np.flatnonzero(inside.repeat(width))]
    edge = np.arange(rows.shape[0]).repeat(np.diff(rows.indptr)) // width
    largest = np.zeros(np.count_nonzero(inside))
    np.maximum.at(largest, edge, abs(rows.data))
    rows.data /= largest[edge]
    rows.data[abs(rows.data) < NO_DIFFERENCE] = 0
    rows.eliminate_zeros()
    return rows, measures[inside] * largest
