"""A nonlinear PDE as a node, solved by the chord method:

    K dy = R(y, x) - load,    y <- y - dy.

K is the latest factorisation of dR/dy, from the last control or time step, until the rate |dy| / |previous dy| gets
slow. The iteration ends at round-off in each field, since a looser solution leaves noise in the gradient.

A PDE may have several solutions. The right one is that which the user's solver finds from the user's guess, and these
ways to it are tried in turn:

| From | By | Counts if |
|---|---|---|
| the last solution | the chord method | it contracts at once, and has drifted little since the guess was last tried |
| the guess | the chord method | it contracts at once, so that Newton's method has only one solution to go to |
| the guess | the user's solver | it converges |
| the last solution, or else the guess | damped Newton steps | it converges: the model has no solution of its own here |

References
----------
Deuflhard, "Newton Methods for Nonlinear Problems", for the contraction and the test of a damped step.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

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
CONTRACTION = 0.25  # the first rate up to which Kantorovich's theorem promises one solution nearby
MOST_DRIFT = 0.5  # with more the guess is tried less often, and a change of its branch is noticed later
MOST_NEWTON_STEPS = 40
STEP_FACTOR = 4  # by which a damped step shrinks and grows
SHORTEST_STEP = 1e-5  # of Newton's; with less, it takes longer to give up where there is no solution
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


class Trust(NamedTuple):
    """How far a solution can stand in for the guess.

    Attributes
    ----------
    drift : float
        The sum of its relative changes since the guess was last tried.
    is_near_guess : bool
        Whether the chord method then contracted from the guess.
    """

    drift: float
    is_near_guess: bool


NO_TRUST = Trust(math.inf, False)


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
        self._last: PETSc.Vec | None = None  # the solution in the last sweep that did not fail
        self._last_trust = NO_TRUST
        self._trust = NO_TRUST  # in the output
        self._contraction = 0.0  # the first rate in the latest run of the chord method

    def reset(self) -> None:
        self.distrust()
        self._last = None

    def distrust(self) -> None:
        """Start from the guess next time. The last solution serves only if that fails."""
        self._last_trust = NO_TRUST
        self.jacobian.family.latest = None

    def keep(self) -> None:
        """Make the output the solution from which later sweeps start."""
        if not self.output.shared:
            self._last = self.output.value.copy(self._last)
            self._last_trust = self._trust

    def forward(self) -> None:
        if self.solver.options.has_callbacks:
            self.solver.solve(self)  # they may change the residual, so nothing else can judge the solution
            return
        if self._from_the_last() or self._from_the_guess():
            return
        self._trust = Trust(0.0, False)
        try:
            self._polish_the_users()
        except (SolveFailure, fd.ConvergenceError) as error:
            if self._in_short_steps():
                # Beside a fold, the user's solver may have succeeded and only the polish have failed.
                self.library.counts.rescues += isinstance(error, fd.ConvergenceError)
                return
            # The factors are those of a wild iterate, and could make any step look like the last.
            self.jacobian.forget()
            self.jacobian.family.latest = None
            raise

    def _from_the_last(self) -> bool:
        drift, is_near_guess = self._last_trust
        if drift > MOST_DRIFT:
            return False
        self.start(self._last)
        if not self._newton(self.jacobian.nearest(warm=True).recent, contraction=CONTRACTION):
            return False
        # The guess stays within reach as long as either the solution or the Jacobian changes little.
        drift += min(self._move(), self._contraction if is_near_guess else math.inf)
        self._trust = Trust(drift, is_near_guess)
        return drift <= MOST_DRIFT

    def _move(self) -> float:
        """Return the output's distance from the last solution, as a share of that from the guess."""
        y = self.output.value
        self.work.waxpy(-1, self._last, y)
        moved = self.work.norm()
        entries(self.guess, self.work).axpy(-1, y)
        return float(moved / max(self.work.norm(), 1e-300))

    def _from_the_guess(self) -> bool:
        """Try the previous step's factors, unless an iteration from the last solution has just replaced them."""
        self._trust = Trust(0.0, True)
        has_factors = self.jacobian.family.latest and self._last_trust.drift > MOST_DRIFT
        borrowed = [self.jacobian.nearest(warm=False).recent] if has_factors else []
        for first in (*borrowed, self.jacobian.current):
            self.start()
            if self._newton(first, contraction=CONTRACTION):
                return True
        return False

    def _in_short_steps(self) -> bool:
        """Take damped steps, until the chord method can take over. Say whether that has led to a solution."""
        y = self.start(self._last)
        share = 1.0
        with suppress(SolveFailure, fd.ConvergenceError):
            for _ in range(MOST_NEWTON_STEPS):
                K = self.jacobian.current()
                dy = self._correction(K).copy()
                length = dy.norm()
                if length <= STAGNATION * y.norm():
                    return self._newton(self.jacobian.current)
                origin = y.copy()
                while True:
                    y.waxpy(-share, dy, origin)
                    self.output.version += 1
                    rate = self._correction(K).norm() / length
                    if rate <= 1 - share / 2:
                        break
                    share /= STEP_FACTOR
                    if share < SHORTEST_STEP:
                        return False
                if share == 1 and rate <= SLOW:
                    return self._newton(self.jacobian.current)
                share = min(STEP_FACTOR * share, 1.0)
        return False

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

    def _correction(self, K: PdeOperator) -> PETSc.Vec:
        dy = self.residual()
        K.solve(dy, dy)
        return dy

    def _step(self, K: PdeOperator) -> Array:
        """Take a step of Newton's method. Return its length in each field."""
        dy = self._correction(K)
        self.output.value.axpy(-1, dy)
        self.output.version += 1
        return algebra.field_norms(self.output.space, dy)

    def _newton(self, first: Callable[[], PdeOperator], start: Array | float = 0.0, contraction: float = 1.0) -> bool:
        """Iterate to round-off, and factorise again only when convergence slows. Say whether that worked.

        It gives up if the first rate is above `contraction`.
        """
        V = self.output.space
        y = self.output.value
        least = np.maximum(LEAST_SHARE_OF_START * np.maximum(algebra.field_norms(V, y), start), 1e-300)
        previous = None
        self._contraction = 0.0
        try:
            K = first()
            for k in range(MOST_NEWTON_STEPS):
                steps = self._step(K)
                steps = np.where(steps <= self._noise, 0, steps)
                with np.errstate(all="ignore"):
                    size = float(np.max(steps / np.maximum(algebra.field_norms(V, y), least)))
                rate = 0.0 if previous is None else size / previous
                if size * (min(rate, 1) or 1) <= LAST_DIGIT or (rate > 0.5 and size <= STAGNATION):
                    return True
                if k in (1, 2) and size > STAGNATION:  # the second rate is about twice the first
                    self._contraction = max(self._contraction, rate / k)
                if not (rate < 1 and np.isfinite(size) and self._contraction <= contraction):
                    return False
                previous = size
                # One good rate may be a leap to another branch. A second with the same factors shows that.
                if rate > SLOW and (k > 1 or contraction == 1):
                    K = self.jacobian.current()
        except (SolveFailure, fd.ConvergenceError):
            pass
        return False
