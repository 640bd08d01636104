"""A graph's steps as operations on PETSc vectors."""

import math
from typing import Any

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from dcocp.errors import SolveFailure
from dcocp.models import graph as g
from dcocp.models import linear
from dcocp.models.convexity import is_affine
from dcocp.models.degree import degree
from dcocp.models.linear import Assembly, load, vector
from dcocp.models.matrices import Curvature, Library, Vectors, derivative, field, placement

ALL = slice(None)


class Node:
    """The affine step y = offset + sum B x."""

    def __init__(self, output: Any, couplings: dict[Any, PETSc.Mat], offset: PETSc.Vec) -> None:
        self.output, self.couplings, self.offset = output, couplings, offset

    def reset(self) -> None:
        """Forget warm starts."""

    def forward(self, values: Vectors) -> None:
        self._sum(values, self.offset.copy(values[self.output]))

    def tangent(self, directions: Vectors) -> None:
        directions[self.output].zeroEntries()
        self._sum(directions, directions[self.output])

    def adjoint(self, duals: Vectors) -> None:
        self._spread(duals[self.output], duals)

    def second_adjoint(self, directions: Vectors, duals: Vectors) -> None:
        self._spread(duals[self.output], duals)

    def _sum(self, vectors: Vectors, total: PETSc.Vec) -> None:
        for x, matrix in self.couplings.items():
            matrix.multAdd(vectors[x], total, total)

    def _spread(self, dual: PETSc.Vec, duals: Vectors) -> None:
        for x, matrix in self.couplings.items():
            matrix.multTransposeAdd(dual, duals[x], duals[x])


class SolveNode(Node):
    """The step R(y, x) = 0, to first order: K dy + sum B dx = 0, where K and B are R's derivatives."""

    operator: linear.Operator

    def __init__(self, step: g.Solve) -> None:
        self.step, self.output = step, step.output
        self.jacobian = derivative(step.residual, step.output)
        self.slopes = {x: slope for x in step.inputs if (slope := derivative(step.residual, x)) is not None}
        self.multiplier, self._rhs = vector(step.output), vector(step.output)  # multiplier = -K^-T dJ/dy

    def tangent(self, directions: Vectors) -> None:
        self._rhs.zeroEntries()
        self._solve(directions)

    def adjoint(self, duals: Vectors) -> None:
        self._solve_transpose(duals, self.multiplier)

    def second_adjoint(self, directions: Vectors, duals: Vectors) -> None:
        self._solve_transpose(duals, self._rhs)

    def residuals(self, values: Vectors, duals: Vectors) -> list[float]:
        """Return the L2 norms of the Riesz representatives of R and of K^T multiplier + dJ/dy, from the forms."""
        V = self.output.function_space()
        multiplier, residual = fd.Function(V), fd.Cofunction(V.dual())
        load(multiplier, self.multiplier)
        for u in (self.output, *self.step.inputs):
            load(u, values[u])
        adjoint = Assembly(fd.action(fd.adjoint(self.jacobian), multiplier))() + duals[self.output]
        norms = []
        for entries in (Assembly(self.step.residual)(), adjoint):
            load(residual, entries * self.operator.free)
            norms.append(float(fd.norm(residual.riesz_representation("L2"))))
        return norms

    def _solve(self, vectors: Vectors) -> None:
        self._sum(vectors, self._rhs)
        self._rhs.scale(-1)
        self.operator.solve(self._rhs, vectors[self.output])

    def _solve_transpose(self, duals: Vectors, multiplier: PETSc.Vec) -> None:
        self.operator.solve(duals[self.output], multiplier, transpose=True)
        multiplier.scale(-1)
        self._spread(multiplier, duals)


class LinearSolve(SolveNode):
    """An affine R, whose matrices never change."""

    def __init__(self, step: g.Solve, library: Library) -> None:
        super().__init__(step)
        self.operator = library.operator(self.jacobian, step.bcs, step.options)
        self.couplings = {x: library.matrix(slope) for x, slope in self.slopes.items()}
        for bc in step.bcs:
            bc.apply(step.output)
        self._boundary, self.offset = vector(step.output), Assembly(step.residual)()
        step.output.dat.zero()

    def forward(self, values: Vectors) -> None:
        self.offset.copy(self._rhs)
        self._solve(values)
        values[self.output].axpy(1, self._boundary)


class NonlinearSolve(SolveNode):
    """Any R. Each linearisation is factorised once, for the gradient, the Hessian and the next Newton steps."""

    def __init__(self, step: g.Solve, library: Library) -> None:
        super().__init__(step)
        options = step.options.with_linear_solver(library.solver_parameters)
        self.operator = linear.operator(self.jacobian, step.bcs, options, library.counts)
        self._residual = Assembly(step.residual)
        self._assemblies = {x: Assembly(slope) for x, slope in self.slopes.items()}
        self._multiplier = fd.Function(step.output.function_space())
        self._curvature = Curvature(fd.action(step.residual, self._multiplier), [step.output, *step.inputs], Assembly)
        self._linear_in_state = degree(step.residual, [step.output]) == 1
        self._solver = None if self._linear_in_state else options.solver(step.residual, None, step.output, step.bcs)
        self._warm = self._factorised_here = False
        self._least = 0.0  # stands in for the state's size, should the solution be zero

    def reset(self) -> None:
        self._warm = False

    def forward(self, values: Vectors) -> None:
        y, warm, self._warm = self.output, self._warm, False
        for x in self.step.inputs:
            load(x, values[x])
        self._least = 1e-4 * y.dat.norm
        if not (warm and not self._linear_in_state and self._newton()):
            guess = self.step.guess
            y.dat.zero() if guess is None else load(y, values[guess] if guess in values else vector(guess))
            for bc in self.step.bcs:
                bc.apply(y)
            self._least = 1e-4 * y.dat.norm
            if self._solver is not None:
                self._solver.solve()
                self.operator.counts.solves += self._solver.snes.getIterationNumber()
                self.operator.counts.factorisations += self._solver.snes.getIterationNumber()
            self.operator.update()
            if not warm:
                self.operator.require_regular()
            # The user's tolerance would leave noise in the gradient, so the solution is polished.
            if not (math.isfinite(self._correct()) if self._linear_in_state else self._newton()):
                raise SolveFailure("Newton's method does not converge for the PDE.")
        self._warm, self._factorised_here = True, self._linear_in_state
        vector(y).copy(values[y])

    def _correct(self) -> float:
        """Take a Newton step with the factorisation at hand. Return its length relative to the state's."""
        self.operator.solve(self._residual(), self._rhs)
        with self.output.dat.vec as y:
            y.axpy(-1, self._rhs)
            return float(self._rhs.norm() and self._rhs.norm() / max(y.norm(), self._least, 1e-300))

    def _newton(self) -> bool:
        """Iterate to round-off, and factorise again only when convergence slows. Say whether that worked."""
        try:
            previous = self._correct()
            for _ in range(40):
                if previous == 0:
                    return True
                rate = (size := self._correct()) / previous
                if size * min(rate, 1) <= 1e-15 or (rate > 0.5 and size <= 1e-9):
                    return True
                if not rate < 1:
                    return False
                if rate > 0.1:
                    self.operator.update()
                previous = size
        except (SolveFailure, fd.ConvergenceError):
            pass
        return False

    def adjoint(self, duals: Vectors) -> None:
        if not self._factorised_here:
            self.operator.update()
            self._factorised_here = True
        self.couplings = {x: assembly() for x, assembly in self._assemblies.items()}
        super().adjoint(duals)
        load(self._multiplier, self.multiplier)
        self._curvature.invalidate()

    def second_adjoint(self, directions: Vectors, duals: Vectors) -> None:
        self._curvature.add(directions, duals, 1.0)
        super().second_adjoint(directions, duals)


class Term:
    """One integral of the cost."""

    def __init__(self, integral: g.Integral, library: Library, scale: float) -> None:
        self.inputs, self.factor = integral.inputs, scale * integral.factor
        self._value = Assembly(integral.form)
        quadratic = degree(integral.form, self.inputs) <= 2
        self._curvature = Curvature(integral.form, self.inputs, library.matrix if quadratic else Assembly)
        self._slopes = {x: Assembly(slope) for x, slope in self._curvature.slopes.items()}
        self._slopes_at_zero = {x: slope() for x, slope in self._slopes.items()} if quadratic else None

    def value(self, values: Vectors) -> float:
        for x in self.inputs:
            load(x, values[x])
        return float(self.factor * self._value())

    def adjoint(self, values: Vectors, duals: Vectors) -> None:
        if self._slopes_at_zero is None:
            self._curvature.invalidate()
        else:
            self._curvature.add(values, duals, self.factor)
        for x, slope in (self._slopes_at_zero or {x: slope() for x, slope in self._slopes.items()}).items():
            duals[x].axpy(self.factor, slope)

    def second_adjoint(self, directions: Vectors, duals: Vectors) -> None:
        self._curvature.add(directions, duals, self.factor)


def build(step: g.Step, library: Library) -> Node:
    """Return the node for a step. The graph's functions must be zero, which makes a step's value its offset."""
    y = step.output
    if isinstance(step, g.Solve):
        if step.controlled_bcs:
            raise g.NotCompiled("the control enters Dirichlet data")
        return (LinearSolve if is_affine(step) else NonlinearSolve)(step, library)
    if not is_affine(step):
        raise g.NotCompiled("a nonlinear expression in the control is interpolated or assigned")
    value = fd.Function(y.function_space())
    if isinstance(step, g.Interpolation):
        slopes = {x: _slope(step.expression, x, fd.TrialFunction(x.function_space())) for x in step.inputs}
        couplings = {
            x: fd.assemble(fd.interpolate(s, y.function_space()), mat_type="aij").petscmat for x, s in slopes.items()
        }
        value.interpolate(step.expression)
    elif isinstance(step, g.Assignment):
        ones = fd.Function(y.function_space()).assign(1.0)
        factors = {x: vector(value.assign(_slope(step.expression, x, ones))) for x in step.inputs}
        couplings = {x: placement(y, x, ALL, ALL, factor.array) for x, factor in factors.items()}
        value.assign(step.expression)
    elif isinstance(step, g.Part):
        couplings = {x: placement(y, x, ALL, field(x, step.index)) for x in step.inputs}
    else:
        assert isinstance(step, g.Merge)
        where, others = field(y, step.index), vector(value.assign(1.0))
        others.array[where] = 0
        maps = {step.whole: placement(y, y, ALL, ALL, others.array), step.part: placement(y, step.part, where, ALL)}
        couplings = {x: maps[x] for x in step.inputs}
        value.assign(step.whole).sub(step.index).assign(step.part)
    return Node(y, couplings, vector(value))


def _slope(expression: Any, x: Any, direction: Any) -> Any:
    return expand_derivatives(ufl.derivative(expression, x, direction))
