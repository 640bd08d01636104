"""The number, vector or matrix of one form or interpolation, assembled many times with little overhead.

Firedrake gets no test or trial function in a Real space:

| A form with | Is assembled |
|---|---|
| a Real test function alone | cell by cell, and summed |
| a Real function and another | as a dense matrix: a vector for each number, or for many numbers one wide vector |
| a Real part in a mixed space | field by field |
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.petsc import PETSc

from dcocp.aliases import AS_WRITTEN, Array, FunctionSpace
from dcocp.compiler import algebra, reals
from dcocp.privates import direct_calls, lend_kernels

FEW_NUMBERS = 8  # up to so many, a pass over the mesh for each is quicker than compiling one more kernel


class Assembler:
    """Assembles into one tensor, so each result lasts until the next."""

    def __init__(self, form: ufl.Form | fd.Interpolate) -> None:
        self._assemble: Callable[[], Any]
        spaces = _spaces(form)
        if not any(map(_has_real, spaces)):
            self._assemble = _ByFiredrake(form)
        elif any(len(V) > 1 for V in spaces):
            self._assemble = _by_fields(form) if isinstance(form, ufl.Form) else _ByFiredrake(form)
        else:
            self._assemble = _summed(form) if len(spaces) == 1 else _dense(form)

    def __call__(self) -> PETSc.Vec | PETSc.Mat:
        """Return a matrix or a vector, or a float for an integral."""
        return self._assemble()


def _spaces(form: ufl.Form | fd.Interpolate) -> list[FunctionSpace]:
    return [v.function_space() for v in form.arguments()]


def _has_real(V: FunctionSpace) -> bool:
    return any(map(algebra.is_real, V))


def _summed(form: ufl.Form) -> Callable[[], PETSc.Vec]:
    (R,) = _spaces(form)
    total = algebra.zeros(R)
    count = total.size
    parts = list(map(Assembler, reals.cell_by_cell(form)))

    def vector() -> PETSc.Vec:
        own = np.sum([shares().array_r.reshape(-1, count).sum(axis=0) for shares in parts], axis=0)
        total.array_w[:] = (own if R.comm.size == 1 else R.comm.allreduce(own))[: total.local_size]
        return total

    return vector


def _dense(form: ufl.Form | fd.Interpolate) -> Callable[[], PETSc.Mat]:
    """The matrix stores its zeros, so its pattern never changes."""
    rows, columns = map(algebra.zeros, _spaces(form))
    lengths = columns.local_size, columns.size - columns.local_size
    matrix = PETSc.Mat().createAIJ((rows.sizes, columns.sizes), nnz=lengths, comm=rows.comm)
    transposed = not _has_real(_spaces(form)[1])
    form = fd.adjoint(form) if transposed else form
    others, numbers = (columns, rows) if transposed else (rows, columns)
    mine = np.arange(*others.owner_range, dtype=PETSc.IntType)
    each = np.arange(numbers.size, dtype=PETSc.IntType)
    entries = _all_columns(form) or _column_by_column(form)

    def assembled() -> PETSc.Mat:
        if transposed:
            matrix.setValues(each, mine, np.ascontiguousarray(entries().T))
        else:
            matrix.setValues(mine, each, np.ascontiguousarray(entries()))
        matrix.assemble()
        return matrix

    return assembled


def _column_by_column(form: ufl.Form | fd.Interpolate) -> Callable[[], Array]:
    """Return a function for this rank's rows of a matrix whose trial function is Real."""
    direction = fd.Function(_spaces(form)[1])
    (dat,) = direction.dat
    unit = dat.data_wo.reshape(-1)
    vector = Assembler(reals.along(form, direction))

    def column(i: int) -> Array:
        unit[:] = 0
        unit[i] = 1
        return np.array(vector().array_r)

    return lambda: np.array(list(map(column, range(len(unit))))).T


def _all_columns(form: ufl.Form | fd.Interpolate) -> Callable[[], Array] | None:
    """Return the same from one pass over the mesh, if it can. Each pass reads all numbers, so n of them cost n^2.

    A cell's matrix for numbers of its own is laid out as a cell's vector with that many more components.
    """
    V, R = _spaces(form)
    count = R.value_size
    if count <= FEW_NUMBERS or isinstance(form, fd.Interpolate) or _has_real(V) or V.boundary_set:
        return None
    parts = []
    for part in reals.cell_by_cell(form):
        wide = _ByFiredrake(reals.rows_at_nodes(part))
        if not lend_kernels(_ByFiredrake(part).assembler, wide.assembler):
            return None
        parts.append((wide, _spaces(wide.form)[0].block_size // (V.block_size * count)))
    return lambda: np.sum([wide().array_r.reshape(-1, sides, count).sum(axis=1) for wide, sides in parts], axis=0)


def _by_fields(form: ufl.Form) -> Callable[[], PETSc.Vec | PETSc.Mat]:
    spaces = _spaces(form)
    blocks = {
        tuple(i or 0 for i in fields): Assembler(block)
        for fields, block in split_form(form)
        if isinstance(block, ufl.Form) and not block.empty()
    }
    if len(spaces) == 1:
        whole = algebra.zeros(spaces[0])
        ends = np.cumsum([0, *(algebra.zeros(W).local_size for W in spaces[0])])

        def vector() -> PETSc.Vec:
            whole.zeroEntries()
            for (i,), block in blocks.items():
                whole.array[ends[i] : ends[i + 1]] = block().array_r
            return whole

        return vector
    empty = [[_zero_block(V, W) for W in spaces[1]] for V in spaces[0]]

    def matrix() -> PETSc.Mat:
        nest = [list(row) for row in empty]
        for (i, j), block in blocks.items():
            nest[i][j] = block()
        return PETSc.Mat().createNest(nest, comm=spaces[0].comm).convert("aij")

    return matrix


def _zero_block(V: FunctionSpace, W: FunctionSpace) -> PETSc.Mat:
    """A square one stores its diagonal, which boundary conditions and factorisations need."""
    rows, columns = map(algebra.zeros, (V, W))
    if V == W:
        return algebra.diagonal(rows.array_r, rows.comm)
    matrix = PETSc.Mat().createAIJ((rows.sizes, columns.sizes), nnz=0, comm=rows.comm)
    matrix.assemble()
    return matrix


class _ByFiredrake:
    def __init__(self, form: ufl.Form | fd.Interpolate) -> None:
        self.form = form
        self._tensor = None
        self._rank = len(form.arguments())
        self._plain = all(len(V) == 1 for V in _spaces(form))
        self._again: Callable[[], Any] | None = None
        if isinstance(form, fd.Interpolate):
            self.assembler = fd.get_interpolator(form)
        else:
            kind = {"mat_type": "aij", "sub_mat_type": "aij"} if self._rank == 2 else {}
            self.assembler = get_assembler(form, form_compiler_parameters=AS_WRITTEN, **kind)

    def __call__(self) -> PETSc.Vec | PETSc.Mat:
        if self._again:
            return self._again()
        if self._rank == 2 and isinstance(self.form, fd.Interpolate):
            return self.assembler.assemble(mat_type="aij").petscmat
        result = self.assembler.assemble(tensor=self._tensor)
        self._tensor = result if self._rank else None
        if isinstance(self.form, ufl.Form) and self._plain and self.form.ufl_domains()[0].comm.size == 1:
            self._again = _launcher(self.assembler, self._tensor)
        if self._rank == 2:
            return result.petscmat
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
