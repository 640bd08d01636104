"""A nonlinear PDE as a node, solved by the chord method:

    K dy = R(y, x) - load,    y <- y - dy.

K is the latest factorisation of dR/dy, from the last control or time step, until the rate |dy| / |previous dy| gets
slow. The iteration ends at round-off in each field, since a looser solution leaves noise in the gradient. If it fails,
the user's own solver finds y, and this one only polishes it.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.derivatives import Derivatives
from dcocp.compiler.library import Library, Values
from dcocp.compiler.nodes import Slots
from dcocp.compiler.operators import PdeOperator
from dcocp.compiler.solves import SolveNode, entries
from dcocp.compiler.structure import structure
from dcocp.errors import SolveFailure

LAST_DIGIT = 1e-15  # a relative step after which the solution has no more digits to gain
STAGNATION = 1e-9  # relative steps below this that no longer shrink are noise
SLOW = 0.1  # a rate of convergence at which a new factorisation pays
MOST_NEWTON_STEPS = 40
NOISE_MARGIN = 100  # times a step that is known to be round-off
LEAST_SHARE_OF_START = 1e-4  # a field that falls below this is measured against it, in case its solution is zero


class UsersSolver:
    """Firedrake's solver with the user's options, shared by the steps of one equation."""

    def __init__(self, equation: g.Equation, jacobian: fd.Form, library: Library) -> None:
        self.equation = equation
        self.jacobian = jacobian
        self.library = library
        self.options = equation.options.with_linear_solver(library.solver_parameters)
        self.placeholders = structure(equation.residual, self.options.jacobian, self.options.preconditioner)[1]
        V = equation.unknown.function_space()
        self.boundary = fd.Function(V)
        self.load = fd.Cofunction(V.dual())
        self._solvers: dict[bool, fd.NonlinearVariationalSolver] = {}

    def solve(self, node: SolveNode) -> None:
        y = self.equation.unknown
        loaded = node.load is not None
        counts = self.library.counts
        node.start()
        self.library.load(self.placeholders, [node.values[x] for x in self.placeholders])
        algebra.load(self.boundary, entries(node.boundary, node.work))
        algebra.load(self.load, entries(node.load, node.work))
        # After a failure PETSc's solver holds on to its NaNs, so it is taken out until it has succeeded.
        solver = self._solvers.pop(loaded, None) or self._new(loaded)
        self.library.placeholder(y).forget()
        solver.solve()
        self._solvers[loaded] = solver
        counts.solves += solver.snes.getIterationNumber()
        counts.factorisations += solver.snes.getIterationNumber()
        if solver.snes.getIterationNumber():
            counts.note_options(solver, self.options.newton)
        entries(y, node.output.value)
        node.output.version += 1

    def _new(self, loaded: bool) -> fd.NonlinearVariationalSolver:
        residual = self.equation.residual
        bcs = [c.dirichlet(self.boundary) for c in self.equation.conditions]
        residual = residual - self.load if loaded else residual
        return self.options.nonlinear_solver(residual, self.equation.unknown, bcs, self.jacobian)


class NonlinearSolve(SolveNode):
    """Any R. Each linearisation is factorised once, for the gradient, the Hessian and the next Newton steps."""

    def __init__(
        self,
        step: g.Solve,
        slots: Slots,
        derivatives: Derivatives,
        values: Values,
        library: Library,
        spare: PETSc.Vec,
        solver: UsersSolver,
    ) -> None:
        super().__init__(step, slots, derivatives, values, library, spare)
        self.solver = solver
        self._warm = False

    def reset(self) -> None:
        self._warm = False
        self.jacobian.family.latest = None

    def forward(self) -> None:
        """Try Newton's method from the last solution, then from the user's guess, then the user's own solver."""
        warm = self._warm and not self.output.shared
        self._warm = False
        if self.solver.options.has_callbacks:
            self.solver.solve(self)  # they may change the residual, so nothing else can judge the solution
            return
        if warm:
            y = self.output.value
            y.pointwiseMult(y, self.jacobian.family.nodes.free)
            y.axpy(1, entries(self.boundary, self.work))
            self.output.version += 1
        elif self.jacobian.family.latest:
            self.start()
        if not ((warm or self.jacobian.family.latest) and self._newton(self.jacobian.nearest(warm).recent)):
            self.start()
            if not self._newton(self.jacobian.current):
                self._polish_the_users()
        self._warm = True

    def _polish_the_users(self) -> None:
        start = algebra.field_norms(self.output.space, self.start())
        self.solver.solve(self)
        solution = self.output.value.copy()
        if self._newton(self.jacobian.current, start):
            return
        # A field whose solution is zero holds only noise, and its steps never shrink beside it.
        solution.copy(self.output.value)
        self.output.version += 1
        steps = [self._step(self.jacobian.current()) for _ in range(3)][-1]
        if not (steps <= STAGNATION * algebra.field_norms(self.output.space, self.output.value)).any():
            raise SolveFailure("Newton's method does not converge for the PDE.")
        self.library.counts.attained.noise[self.equation] = np.maximum(self._noise, NOISE_MARGIN * steps)

    @property
    def _noise(self) -> Array | float:
        return self.library.counts.attained.noise.get(self.equation, 0.0)

    def _step(self, K: PdeOperator) -> Array:
        """Take a step of Newton's method. Return its length in each field."""
        dy = self.residual()
        K.solve(dy, dy)
        self.output.value.axpy(-1, dy)
        self.output.version += 1
        return algebra.field_norms(self.output.space, dy)

    def _newton(self, first: Callable[[], PdeOperator], start: Array | float = 0.0) -> bool:
        """Iterate to round-off, and factorise again only when convergence slows. Say whether that worked."""
        V = self.output.space
        y = self.output.value
        least = np.maximum(LEAST_SHARE_OF_START * np.maximum(algebra.field_norms(V, y), start), 1e-300)
        previous = None
        try:
            K = first()
            for _ in range(MOST_NEWTON_STEPS):
                steps = self._step(K)
                steps = np.where(steps <= self._noise, 0, steps)
                with np.errstate(all="ignore"):
                    size = float(np.max(steps / np.maximum(algebra.field_norms(V, y), least)))
                rate = 0.0 if previous is None else size / previous
                if size * (min(rate, 1) or 1) <= LAST_DIGIT or (rate > 0.5 and size <= STAGNATION):
                    return True
                if not (rate < 1 and np.isfinite(size)):
                    return False
                previous = size
                if rate > SLOW:
                    K = self.jacobian.current()
        except (SolveFailure, fd.ConvergenceError):
            pass
        return False
