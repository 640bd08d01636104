"""Linear algebra between Functions, NumPy's arrays and PETSc's vectors and matrices."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from dcocp.aliases import Array, FunctionSpace, Indices, Mask
from dcocp.privates import is_plain
from dcocp.tolerances import ROUND_OFF

WHOLE = 1e-3  # how far a copied entry's number may lie from a whole one


def vector(function: fd.Function | fd.Cofunction) -> PETSc.Vec:
    """Return a copy of a function's entries."""
    with function.dat.vec_ro as entries:
        return entries.copy()


def zeros(V: FunctionSpace) -> PETSc.Vec:
    return V.dof_dset.layout_vec.duplicate()


def load(function: fd.Function | fd.Cofunction, entries: PETSc.Vec) -> fd.Function | fd.Cofunction:
    if is_plain(function.dat):  # ten times quicker than by its Vec
        function.dat.data_wo.reshape(-1)[: entries.local_size] = entries.array_r  # a restricted space has more
    elif is_real(V := function.function_space()):  # every rank needs the first's numbers
        function.dat.data_wo.reshape(-1)[:] = entries.array_r if V.comm.size == 1 else V.comm.bcast(entries.array_r)
    else:
        with function.dat.vec_wo as own:
            entries.copy(own)
    return function


def standalone(V: FunctionSpace) -> FunctionSpace:
    """Return the space for a new function. One in the space of a vector's component is taken for a view."""
    return V if V.component is None else V.collapse()


def copied(function: fd.Function | fd.Cofunction, V: FunctionSpace, name: str) -> fd.Function | fd.Cofunction:
    """Return a new function with the same entries, in a space that numbers them alike. No tape sees this."""
    copy = fd.Function(V, name=name)
    for mine, theirs in zip(copy.dat, function.dat, strict=True):
        mine.data_wo[...] = theirs.data_ro
    return copy


def writer(function: fd.Function | fd.Cofunction | fd.Constant) -> Callable[[PETSc.Vec], object]:
    """Return `load` for one function. It writes to the function's own memory, which is five times quicker."""
    dat = function.dat
    if not is_plain(dat) or function.function_space().boundary_set:
        return partial(load, function)
    with dat.vec_ro as own:

        def write(entries: PETSc.Vec) -> None:
            entries.copy(own)
            dat.halo_valid = False

        return write


def is_real(V: FunctionSpace) -> bool:
    return bool(V.ufl_element().family() == "Real")


def field_norms(V: FunctionSpace, entries: PETSc.Vec) -> Array:
    """Return the norm of each field of a mixed vector. Fields have units of their own, so they must not be added."""
    if len(V) == 1:
        return np.array([entries.norm()])
    parts = np.split(entries.array_r, np.cumsum([W.dof_dset.layout_vec.local_size for W in V])[:-1])
    return np.sqrt(V.comm.allreduce(np.array([part @ part for part in parts])))


def diagonal(entries: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """Return the sparse diagonal matrix of which this rank has these entries."""
    vector = PETSc.Vec().createMPI((len(entries), None), comm=comm)
    starts = np.arange(len(entries) + 1, dtype=PETSc.IntType)
    csr = starts, starts[:-1] + vector.owner_range[0], entries
    return PETSc.Mat().createAIJ((vector.sizes, vector.sizes), csr=csr, comm=comm)


def own_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return a copy of this rank's rows."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))


def from_rows(rows: sparse.csr_array, columns: tuple[int, int], comm: PETSc.Comm) -> PETSc.Mat:
    """Return the matrix of which this rank has these rows. `columns` are this rank's number of those, and all."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), columns), csr=csr, comm=comm)


def scaled(matrix: PETSc.Mat, rows: Array | Mask | None = None, columns: Array | Mask | None = None) -> PETSc.Mat:
    """Return a copy, with factors on its rows and its columns."""
    other = matrix.copy()
    right, left = other.createVecs()
    left.array_w[:] = 1 if rows is None else rows
    right.array_w[:] = 1 if columns is None else columns
    other.diagonalScale(left, right)
    return other


def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    return from_rows(abs(own_rows(matrix)), matrix.sizes[1], matrix.comm)


def squared(matrix: PETSc.Mat) -> PETSc.Mat:
    """Square each entry."""
    return from_rows(own_rows(matrix).power(2), matrix.sizes[1], matrix.comm)


def multipliers(matrix: PETSc.Mat) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Return `product` for the matrix and for its transpose. They copy nothing, which pays for long vectors."""
    right, left = matrix.createVecs()

    def apply(multiply: Callable[[PETSc.Vec, PETSc.Vec], None], given: PETSc.Vec, found: PETSc.Vec, x: Array) -> Array:
        image = np.empty(found.local_size)
        given.placeArray(np.require(x, float, ["C", "W"]))
        found.placeArray(image)
        multiply(given, found)
        given.resetArray()
        found.resetArray()
        return image

    return partial(apply, matrix.mult, right, left), partial(apply, matrix.multTranspose, left, right)


def picking(places: Indices, size: int, comm: PETSc.Comm) -> PETSc.Mat:
    """Return the matrix that picks these of this rank's `size` entries."""
    vector = PETSc.Vec().createMPI((size, None), comm=comm)
    starts = np.arange(len(places) + 1, dtype=PETSc.IntType)
    csr = starts, (places + vector.owner_range[0]).astype(PETSc.IntType), np.ones(len(places))
    return PETSc.Mat().createAIJ(((len(places), None), vector.sizes), csr=csr, comm=comm)


def indices(matrix: PETSc.Mat, rows: Indices) -> PETSc.IS:
    """Return the set of some of this rank's rows."""
    return PETSc.IS().createGeneral((matrix.owner_range[0] + rows).astype(PETSc.IntType), comm=matrix.comm)


def product(matrix: PETSc.Mat, x: Array, transposed: bool = False) -> Array:
    """Return this rank's entries of the matrix, or of its transpose, times a vector."""
    right, left = matrix.createVecs()
    given, found = (left, right) if transposed else (right, left)
    given.array_w[:] = x
    (matrix.multTranspose if transposed else matrix.mult)(given, found)
    return found.array_r.copy()


def selection(
    target: FunctionSpace, source: FunctionSpace, copy: Callable[[fd.Function, fd.Function], object]
) -> tuple[PETSc.Mat, PETSc.Mat | None]:
    """Return the matrix of `copy(into, out_of)`, and the one that keeps the entries which that leaves alone.

    Firedrake's own code is run on entries that hold their numbers, so nothing is assumed of what goes where.
    """
    into = fd.Function(target)
    out_of = fd.Function(source)
    numbers = zeros(source)
    numbers.array[:] = 1 + np.arange(*numbers.owner_range)
    copy(into, load(out_of, numbers))
    found = vector(into)
    origins = np.rint(found.array_r)
    if target.comm.allreduce(int(not np.allclose(found.array_r, origins, rtol=0, atol=WHOLE))):
        raise NotImplementedError("a transfer between spaces mixes their nodes")

    def matrix(rows: np.ndarray, columns: np.ndarray, like: PETSc.Vec) -> PETSc.Mat:
        csr = np.append(0, rows.cumsum()).astype(PETSc.IntType), columns[rows].astype(PETSc.IntType), rows[rows] * 1.0
        return PETSc.Mat().createAIJ((found.sizes, like.sizes), csr=csr, comm=found.comm)

    whole = not target.comm.allreduce(int((origins == 0).any()))
    kept = None if whole else matrix(origins == 0, np.arange(*found.owner_range), found)
    return matrix(origins > 0, origins - 1, numbers), kept


def pivots(null: PETSc.NullSpace, like: PETSc.Vec) -> list[int]:
    """Return an entry for each vector of a null space, such that none of its vectors vanishes at them all."""
    vectors = [vector.copy() for vector in null.getVecs()]
    if null.hasConstant():
        vectors.append(like.duplicate())
        vectors[-1].set(1)
    found = []
    while vectors:  # Gaussian elimination
        first = vectors.pop()
        found.append(int(abs(first).max()[0]))
        like.zeroEntries()
        like.array[np.arange(*like.owner_range) == found[-1]] = 1
        for other in vectors:
            other.axpy(-other.dot(like) / first.dot(like), first)
    return found


def without_zeros(matrix: PETSc.Mat, keep_diagonal: bool = True) -> PETSc.Mat:
    """Drop stored zeros. Right-angled cells and lumping give many, and they would fill a factor."""
    starts, columns, values = matrix.getValuesCSR()
    keep = (values != 0) | keep_diagonal & (columns == np.repeat(np.arange(*matrix.owner_range), np.diff(starts)))
    kept_before = np.append(0, np.cumsum(keep)).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(kept_before[starts], columns[keep], values[keep]), comm=matrix.comm)


def is_symmetric_with_positive_diagonal(matrix: PETSc.Mat) -> bool:
    scale = matrix.getDiagonal()
    if not scale.min()[1] > 0:
        return False
    scale.sqrtabs()
    scale.reciprocal()
    return is_symmetric(matrix, scale)


def is_symmetric(matrix: PETSc.Mat, scale: PETSc.Vec | None = None) -> bool:
    """Say whether the matrix acts as its transpose does, once `scale` has brought its rows and columns near 1."""
    x, image = matrix.createVecs()
    skew = image.duplicate()
    x.array[:] = np.random.default_rng(matrix.comm.rank).uniform(-1, 1, x.local_size)
    if scale is not None:
        x.pointwiseMult(x, scale)
    matrix.mult(x, image)
    matrix.multTranspose(x, skew)
    skew.axpy(-1, image)
    if scale is not None:
        skew.pointwiseMult(skew, scale)
    size = matrix.norm(PETSc.NormType.INFINITY) if scale is None else 1
    return bool(skew.norm(PETSc.NormType.INFINITY) <= ROUND_OFF * size)
