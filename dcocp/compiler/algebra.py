"""Functions and forms as PETSc's vectors and matrices."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from dcocp.aliases import AS_WRITTEN, Array, FunctionSpace


def vector(function: fd.Function | fd.Cofunction) -> PETSc.Vec:
    """Return a copy of a function's entries."""
    with function.dat.vec_ro as entries:
        return entries.copy()


def zeros(V: FunctionSpace) -> PETSc.Vec:
    return V.dof_dset.layout_vec.duplicate()


def load(function: fd.Function | fd.Cofunction, entries: PETSc.Vec) -> fd.Function | fd.Cofunction:
    with function.dat.vec_wo as own:
        entries.copy(own)
    return function


def is_real(V: FunctionSpace) -> bool:
    return bool(V.ufl_element().family() == "Real")


def field_norms(V: FunctionSpace, entries: PETSc.Vec) -> Array:
    """Return the norm of each field of a mixed vector. Fields have units of their own, so they must not be added."""
    if len(V) == 1:
        return np.array([entries.norm()])
    parts = np.split(entries.array_r, np.cumsum([W.dof_dset.layout_vec.local_size for W in V])[:-1])
    return np.sqrt(V.comm.allreduce(np.array([part @ part for part in parts])))


class Assembler:
    """Assembles a form or an interpolation again and again. Each result lasts until the next."""

    def __init__(self, form: ufl.Form | fd.Interpolate) -> None:
        self.form, self._tensor = form, None
        self._assemble: Callable[..., Any]
        spaces = [v.function_space() for v in form.arguments()]
        self._rank, self._bordered = len(spaces), len(spaces) == 2 and any(is_real(W) for V in spaces for W in V)
        if isinstance(form, fd.Interpolate) and self._bordered:
            image = Assembler(_at_one(form))
            self._assemble = lambda: column(image(), zeros(spaces[1]))
        elif isinstance(form, fd.Interpolate):
            self._assemble = fd.get_interpolator(form).assemble
        else:
            kind = {"mat_type": "nest" if self._bordered else "aij", "sub_mat_type": "aij"} if self._rank == 2 else {}
            self._assemble = get_assembler(form, form_compiler_parameters=AS_WRITTEN, **kind).assemble

    def __call__(self) -> PETSc.Vec | PETSc.Mat:
        """Return a matrix or a vector, or a float for an integral."""
        if self._rank == 0:
            return float(self._assemble())
        if self._rank == 2 and isinstance(self.form, fd.Interpolate):
            return self._assemble() if self._bordered else self._assemble(mat_type="aij").petscmat
        self._tensor = tensor = self._assemble(tensor=self._tensor)
        if self._rank == 1:
            with tensor.dat.vec_ro as entries:
                return entries
        return _assembled(tensor.petscmat) if self._bordered else tensor.petscmat


def _at_one(interpolation: fd.Interpolate) -> fd.Interpolate:
    """Return an interpolation with 1 in place of its trial function, which is Real."""
    operand = ufl.replace(interpolation.ufl_operands[0], {interpolation.arguments()[1]: fd.Constant(1.0)})
    return fd.interpolate(operand, interpolation.target_space, **vars(interpolation.options))


def _assembled(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a matrix whose rows or columns for Real spaces, which Firedrake keeps as vectors, are plain entries."""
    if matrix.getType() == "nest":
        rows, columns = map(range, matrix.getNestSize())
        blocks = [[_assembled(matrix.getNestSubMatrix(i, j)) for j in columns] for i in rows]
        return PETSc.Mat().createNest(blocks, comm=matrix.comm).convert("aij")
    if matrix.getType() != "python":
        return matrix
    right, left = matrix.createVecs()
    if right.size == 1:
        right.set(1)
        matrix.mult(right, left)
        return column(left, right)
    left.set(1)
    matrix.multTranspose(left, right)
    return column(right, left).transpose(PETSc.Mat())


def column(entries: PETSc.Vec, number: PETSc.Vec) -> PETSc.Mat:
    """Return the matrix that multiplies a vector by the one entry of another."""
    starts = np.arange(entries.local_size + 1, dtype=PETSc.IntType)
    csr = starts, 0 * starts[1:], entries.array_r
    return PETSc.Mat().createAIJ((entries.sizes, number.sizes), csr=csr, comm=entries.comm)


def selection(
    target: FunctionSpace, source: FunctionSpace, copy: Callable[[fd.Function, fd.Function], object]
) -> tuple[PETSc.Mat, PETSc.Mat | None]:
    """Return the matrix of `copy(into, out_of)`, and the one that keeps the entries which that leaves alone.

    Firedrake's own code is run on entries that hold their numbers, so nothing is assumed of what goes where.
    """
    into, out_of, numbers = fd.Function(target), fd.Function(source), zeros(source)
    numbers.array[:] = 1 + np.arange(*numbers.owner_range)
    copy(into, load(out_of, numbers))
    found = vector(into)
    origins = np.rint(found.array_r)
    if target.comm.allreduce(int(not np.allclose(found.array_r, origins, rtol=0, atol=1e-3))):
        raise NotImplementedError("a transfer between spaces mixes their nodes")

    def matrix(rows: np.ndarray, columns: np.ndarray, like: PETSc.Vec) -> PETSc.Mat:
        csr = np.append(0, rows.cumsum()).astype(PETSc.IntType), columns[rows].astype(PETSc.IntType), rows[rows] * 1.0
        return PETSc.Mat().createAIJ((found.sizes, like.sizes), csr=csr, comm=found.comm)

    whole = not target.comm.allreduce(int((origins == 0).any()))
    kept = None if whole else matrix(origins == 0, np.arange(*found.owner_range), found)
    return matrix(origins > 0, origins - 1, numbers), kept


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Drop stored zeros off the diagonal. Right-angled cells and lumping give many, and they would fill a factor."""
    starts, columns, values = matrix.getValuesCSR()
    keep = (values != 0) | (columns == np.repeat(np.arange(*matrix.owner_range), np.diff(starts)))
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
    """Say whether the matrix is symmetric to round-off, once its rows and columns are scaled to a size near 1."""
    skew = matrix.transpose(PETSc.Mat())
    skew.axpy(-1, matrix)
    if scale is not None:
        skew.diagonalScale(scale, scale)
    size = matrix.norm(PETSc.NormType.INFINITY) if scale is None else 1
    symmetric = skew.norm(PETSc.NormType.INFINITY) <= 1e-13 * size
    skew.destroy()
    return bool(symmetric)
