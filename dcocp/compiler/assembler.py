"""The number, vector or matrix of one form or interpolation, assembled many times with little overhead."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from dcocp.aliases import AS_WRITTEN
from dcocp.compiler.algebra import column, is_real, zeros
from dcocp.privates import direct_calls


class Assembler:
    """Assembles into one tensor, so each result lasts until the next."""

    def __init__(self, form: ufl.Form | fd.Interpolate) -> None:
        self.form = form
        self._tensor = None
        spaces = [v.function_space() for v in form.arguments()]
        self._rank = len(spaces)
        self._real = any(is_real(W) for V in spaces for W in V)
        self._plain = not self._real and all(len(V) == 1 for V in spaces)
        self._again: Callable[[], Any] | None = None
        if isinstance(form, fd.Interpolate):
            real = self._rank == 2 and self._real
            self._assembler = Assembler(_at_one(form)) if real else fd.get_interpolator(form)
        else:
            kind = {"mat_type": "nest" if self._real else "aij", "sub_mat_type": "aij"} if self._rank == 2 else {}
            self._assembler = get_assembler(form, form_compiler_parameters=AS_WRITTEN, **kind)

    def __call__(self) -> PETSc.Vec | PETSc.Mat:
        """Return a matrix or a vector, or a float for an integral."""
        if self._again:
            return self._again()
        if isinstance(self._assembler, Assembler):
            return column(self._assembler(), zeros(self.form.arguments()[1].function_space()))
        if self._rank == 2 and isinstance(self.form, fd.Interpolate):
            return self._assembler.assemble(mat_type="aij").petscmat
        result = self._assembler.assemble(tensor=self._tensor)
        self._tensor = result if self._rank else None
        if isinstance(self.form, ufl.Form) and self._plain and self.form.ufl_domains()[0].comm.size == 1:
            self._again = _launcher(self._assembler, self._tensor)
        if self._rank == 2:
            return _assembled(result.petscmat) if self._real else result.petscmat
        if self._rank == 0:
            return float(result)
        with result.dat.vec_ro as entries:
            return entries


def _launcher(assembler: object, tensor: fd.Cofunction | fd.MatrixBase | None) -> Callable[[], Any] | None:
    """Return a function that calls the compiled loops directly, if it can. That needs one rank, with no halos.

    PyOP2 spends a third of a millisecond around each, which is more than a small time step takes. Without
    this, the benchmarks `reaction` and `waves` take 1.5 and 3 times as long at n = 32 and n = 24.
    """
    loops = direct_calls(assembler, is_number=tensor is None)
    if loops is None:
        return None
    calls = [call for call, _ in loops]
    if tensor is None:

        def number() -> float:
            integral = 0.0
            for call, total in loops:
                total[0] = 0
                call()
                integral += total[0]
            return float(integral)

        return number
    if isinstance(tensor, fd.MatrixBase):

        def matrix() -> PETSc.Mat:
            tensor.petscmat.zeroEntries()
            for call in calls:
                call()
            tensor.petscmat.assemble()
            return tensor.petscmat

        return matrix
    with tensor.dat.vec_ro as entries:

        def vector() -> PETSc.Vec:
            entries.array_w[:] = 0  # the tensor's own memory; zeroEntries would skip it, unaware of the loops
            for call in calls:
                call()
            return entries

        return vector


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
