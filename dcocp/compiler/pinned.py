"""A direct solver for a matrix A with a null space. It factorises

    A + the sum of s e e^T,

which holds one entry e by a spring s for each vector of the null space. A factorisation of A itself would pivot on
round-off, which now and then ruins its solutions. A right-hand side in the range leaves the springs at rest, so they
change no solution. That is so for the transpose too, which therefore shares the factorisation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
from firedrake.petsc import PETSc

from dcocp.aliases import Array, FunctionSpace, Options
from dcocp.compiler import algebra
from dcocp.compiler.operators import Factorised, PdeOperator, fastest_solvers, out_of_range
from dcocp.compiler.options import SMOOTHERS, SolveOptions
from dcocp.direct_solver import LU

ONLY_ASSEMBLE = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "none"}


class NullSpaces(NamedTuple):
    """Those of A and of its transpose, as the user gave them. PETSc's empty object stands for none."""

    right: PETSc.NullSpace
    left: PETSc.NullSpace


class Pinned(Factorised):
    """As Firedrake's own solver does, it projects a right-hand side on the range, and a solution off the null space."""

    _singular: PETSc.Mat = None
    _outside: PETSc.NullSpace | None = None  # what a right-hand side must be orthogonal to

    @staticmethod
    def suits(options: SolveOptions, V: FunctionSpace) -> bool:
        factorises = options.direct and options.asked.get("pc_type") not in SMOOTHERS
        return options.singular and factorises and not any(map(algebra.is_real, V))

    @cached_property
    def _given(self) -> NullSpaces:
        """Firedrake attaches them to a matrix when it solves."""
        V = self.nodes.space
        solver = replace(self.options, parameters=ONLY_ASSEMBLE).linear_solver(
            self.form, fd.Cofunction(V.dual()), fd.Function(V), []
        )
        solver.solve()
        matrix = solver.snes.ksp.getOperators()[0]
        return NullSpaces(matrix.getNullSpace(), matrix.getTransposeNullSpace())

    @cached_property
    def _pins(self) -> list[int]:
        return algebra.pivots(self.null_space(), self.nodes.free.duplicate())

    def null_space(self) -> PETSc.NullSpace:
        return self._given.right

    def update(self, assembled: Callable[[], PETSc.Mat], final: bool = False) -> None:
        self._singular = assembled().copy()
        if self.nodes.conditions:
            self._singular.zeroRowsColumns(self.nodes.fixed)
        super().update(self._with_springs, final)
        self._outside = self._given.left or self._null_space_if_two_sided(self._singular)

    def _with_springs(self) -> PETSc.Mat:
        regular = self._singular.copy()
        regular.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for pin in self._pins:
            if pin in range(*regular.owner_range):
                regular.setValue(pin, pin, abs(self._singular.getRow(pin)[1]).max(), addv=True)
        regular.assemble()
        return regular

    def _candidates(self, final: bool) -> list[Options]:
        """PETSc's own LU, which a bare pc_type asks for, cannot pivot."""
        package = {name: value for name, value in self.options.asked.items() if "factor" in name or "mumps" in name}
        return [LU | package] if package else fastest_solvers(self.matrix, self.nodes.space, final)

    def _is_regular(self, parameters: Options) -> bool:
        """Each solve is judged by its residual instead, so the matrix may have a larger null space than was given."""
        return True

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        right, left = self._given
        null = (left or right) if transpose else right
        factors = self._factors(transpose)

        def correct(residual: PETSc.Vec, correction: PETSc.Vec) -> None:
            factors(residual, correction)
            null.remove(correction)

        outside = right if transpose else self._outside
        misses = list(self._restarts(self._singular, correct, outside, b, x, transpose))
        miss = misses[-1] if misses else 0.0
        if not self._accepts(miss):
            raise out_of_range(miss)
        x.pointwiseMult(x, self.nodes.free)

    def solve_rows(self, rows: Array) -> Array:
        """One at a time, since each is judged by its own residual."""
        return PdeOperator.solve_rows(self, rows)
