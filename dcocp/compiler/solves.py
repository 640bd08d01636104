"""A PDE as a node: R(y, x) = load on the free nodes, and y = boundary on the others.

With K = dR/dy and B = dR/dx on the free nodes, and the lifting L, which is K's columns for the fixed ones:

    tangent           K dy = d load - B dx - L d boundary
    adjoint           K^T multiplier = -y.dual,    x.dual += B^T multiplier,    load.dual -= multiplier,
                      boundary.dual += y.dual + L^T multiplier
    second_adjoint    the same for `second`, once that has gained <multiplier, R''> (dy, dx)

`jacobian` holds K, and `linearisation` holds B and R''. If R is affine in y, one solve with K gives y itself.
"""

from collections.abc import Container

import firedrake as fd
from firedrake.petsc import PETSc

from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.assembler import Assembler
from dcocp.compiler.curvature import curvature_of
from dcocp.compiler.derivatives import Derivatives, Linearisation
from dcocp.compiler.library import Library, Slot, Values
from dcocp.compiler.nodes import Node, Slots
from dcocp.errors import SolveFailure


def entries(source: Slot | g.Data | None, into: PETSc.Vec) -> PETSc.Vec:
    """Copy a source's value into a vector."""
    if source is None:
        into.zeroEntries()
    elif isinstance(source, Slot):
        source.value.copy(into)
    else:
        with source.dat.vec_ro as own:
            own.copy(into)
    return into


class SolveNode(Node):
    """The derivatives of a solve. A subclass finds y itself."""

    def __init__(
        self, step: g.Solve, slots: Slots, derivatives: Derivatives, values: Values, library: Library, spare: PETSc.Vec
    ) -> None:
        """`spare` is storage for the multiplier."""
        self.output = slots(step.output)
        self.equation = step.equation
        self.library = library
        self.tolerance = step.equation.tolerance
        y = step.equation.unknown
        self.load, self.boundary, self.guess = (
            slots(x) if isinstance(x, g.Variable) else x for x in (step.load, step.boundary, step.guess)
        )
        values = values | {y: self.output}
        self.values = values
        if y not in derivatives.slopes:
            raise SolveFailure("An equation does not hold its unknown.")
        self.linearisation = Linearisation(derivatives, values, library, self.output)
        self.jacobian = library.jacobian(step.equation, derivatives.slopes[y], values)
        if isinstance(self.boundary, Slot):
            self.lifting = library.tensor(derivatives.slopes[y], values)
        self.multiplier = Slot(self.output.space, [spare] * 4)
        self.work = library.work(self.output.space)

    def tangent(self) -> None:
        rhs = self.work
        dy = self.output.direction
        rhs.zeroEntries()
        self.linearisation.add_tangent(rhs)
        if isinstance(self.boundary, Slot):
            self.lifting.add(self.boundary.direction, rhs)
        if isinstance(self.load, Slot):
            rhs.aypx(-1, self.load.direction)
        else:
            rhs.scale(-1)
        self.jacobian.current().solve(rhs, dy)
        if isinstance(self.boundary, Slot):
            dy.axpy(1, self.boundary.direction)

    def adjoint(self) -> None:
        self._solve_transpose("dual", self.multiplier.value)
        self.multiplier.version += 1
        self.linearisation.spread(self.multiplier.value)

    def bind_hessian(self) -> None:
        self.linearisation.bind_curvature(self.multiplier)

    def second_adjoint(self) -> None:
        self.linearisation.add_curvature(self.multiplier)
        self._solve_transpose("second", self.work)
        self.linearisation.spread_second(self.work)

    def _solve_transpose(self, dual: str, multiplier: PETSc.Vec) -> None:
        self.jacobian.current().solve(getattr(self.output, dual), multiplier, transpose=True)
        if isinstance(self.load, Slot):
            getattr(self.load, dual).axpy(1, multiplier)
        multiplier.scale(-1)
        if isinstance(self.boundary, Slot):
            getattr(self.boundary, dual).axpy(1, getattr(self.output, dual))
            self.lifting.add_transposed(multiplier, getattr(self.boundary, dual))

    def slope_matrices(self, among: Container[Slot]) -> list[tuple[float | PETSc.Mat, Slot]]:
        """Return the derivatives of R - load, that by the output too."""
        operator = self.library.kernel(self.linearisation.derivatives.slopes[self.equation.unknown])
        self.library.load(operator.placeholders, [self.values[x] for x in operator.placeholders])
        own = operator.assemble().copy(), self.output
        return [own, *self.linearisation.matrices(among), *([(-1.0, self.load)] if isinstance(self.load, Slot) else [])]

    def curvature_matrices(self, among: Container[Slot]) -> list[tuple[Slot, Slot, float, PETSc.Mat]]:
        return curvature_of(self.linearisation, self.multiplier, among)

    def residual(self) -> PETSc.Vec:
        """Return R - load at the output's present value."""
        kernel = self.library.kernel(self.equation.residual)
        self.library.load(kernel.placeholders, [self.values[x] for x in kernel.placeholders])
        entries(self.load, self.work).aypx(-1, kernel.assemble())
        return self.work

    def residual_norms(self) -> list[float]:
        """Return the L2 norms of the Riesz representatives of the state's and the adjoint's residuals."""
        V = self.output.space
        state = self.residual().copy()
        multiplier = algebra.load(fd.Function(V), self.multiplier.value)
        jacobian = self.linearisation.derivatives.slopes[self.equation.unknown]
        adjoint = Assembler(fd.action(fd.adjoint(jacobian), multiplier))() + self.output.dual
        duals = (algebra.load(fd.Cofunction(V.dual()), r * self.jacobian.family.nodes.free) for r in (state, adjoint))
        return [float(fd.norm(dual.riesz_representation("L2"))) for dual in duals]

    def start(self, guess: PETSc.Vec | None = None) -> PETSc.Vec:
        """Set the output to a guess, by default the user's, with its boundary values."""
        y = entries(self.guess, self.output.value) if guess is None else guess.copy(self.output.value)
        y.pointwiseMult(y, self.jacobian.family.nodes.free)
        y.axpy(1, entries(self.boundary, self.work))
        self.output.version += 1
        return y


class LinearSolve(SolveNode):
    """An R that is affine in y. Its matrices may depend on other variables."""

    def __init__(
        self, step: g.Solve, slots: Slots, derivatives: Derivatives, values: Values, library: Library, spare: PETSc.Vec
    ) -> None:
        super().__init__(step, slots, derivatives, values, library, spare)
        known = self.boundary is not None and not isinstance(self.boundary, Slot)
        self.remainder, self.products = self.linearisation.expansion(
            {step.equation.unknown: self.boundary} if known else {}
        )

    def forward(self) -> None:
        rhs = self.work
        y = self.output.value
        K = self.jacobian.current()
        # Firedrake's solver leaves the guess's part in the null space as it is.
        free = None
        if self.guess is not None and K.options.singular:
            free = K.null_part(self.start())
        if self.remainder is None:
            rhs.zeroEntries()
        else:
            self.remainder().copy(rhs)
        if self.load is not None:
            rhs.axpy(-1, entries(self.load, y))
        for x, slope in self.products:
            slope.add(x.value, rhs)
        if isinstance(self.boundary, Slot):
            self.lifting.add(self.boundary.value, rhs)
        rhs.scale(-1)
        self.jacobian.current().solve(rhs, y)
        if self.boundary is not None:
            y.axpy(1, entries(self.boundary, rhs))
        if free is not None:
            y.axpy(1, free)
