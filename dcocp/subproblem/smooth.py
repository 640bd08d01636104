"""The smooth part F, as one run sees it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.space import Control
from dcocp.space.metric import LEAST_OF_NORM
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.hessian import Hessian, LowRankHessian
from dcocp.subproblem.protocols import AugmentedTerm, FunctionalLike, has_newton_system

VALUE_NOISE = 1e-11  # the round-off in a value of F, relative to the size of its terms
GRADIENT_NOISE = 2e-15  # that in its gradient, relative to ||H|| ||u||; with more, solves end less accurate


class Smooth:
    """Evaluates F at controls.

    Attributes
    ----------
    hessian : Hessian
    wants_multipliers : bool
        Whether F is an augmented Lagrangian for which Step 3 may return better multipliers.
    has_given_up_newton : bool
        Whether an earlier run of this solve has left the interior point method for TAO.
    has_one_path : bool
        Whether the subproblems keep their curvature and kinks, so that each can go on along the last one's path.
    solvers : list of str
        The methods that have worked on subproblems, in the order of first use.
    reached : Control or None
        The best point of the present subproblem, which is kept if the run is interrupted.
    reached_term : AugmentedTerm or None
        With the multipliers at that point, if they are not F's.
    """

    def __init__(
        self,
        F: FunctionalLike,
        poll: Callable[[], None] = lambda: None,
        wants_multipliers: bool = False,
        origin: Nodal = 0.0,
        has_given_up_newton: bool = False,
        has_one_path: bool = False,
    ) -> None:
        """`poll` is called before each piece of work, and may raise to end the run. Sizes count from the `origin`."""
        self._origin = origin
        self.space = F.layout
        self.metric = F.metric
        self.hessian = Hessian(F, poll)
        self.wants_multipliers = wants_multipliers
        self.has_given_up_newton = has_given_up_newton
        self.has_one_path = has_one_path
        self.solvers: list[str] = []
        self.reached: Control | None = None
        self.reached_term: AugmentedTerm | None = None
        self._watch: Callable[[], None] | None = None

    @property
    def F(self) -> FunctionalLike:
        return self.hessian.F

    def change_to(self, F: FunctionalLike, same_hessian: bool = False) -> None:
        """Go on with other multipliers or penalty parameters. Controls are evaluated again when they are next used."""
        self.hessian.change_to(F, same_hessian)

    def adopt(self, term: AugmentedTerm) -> None:
        """Go on with the multipliers that Step 3 has returned."""
        assert has_newton_system(self.F)
        self.change_to(self.F.plus(term), same_hessian=True)

    def surrogate(self) -> "Smooth":
        """Return the quadratic that has the SR1 approximation for its Hessian. Its gradients cost no PDE solve."""
        other = copy.copy(self)
        other.hessian = LowRankHessian(self.hessian)
        other.wants_multipliers = False
        return other

    def evaluate(self, u: Control, near: Control | None = None) -> Control:
        """Return u, knowing F and its gradient.

        A quadratic F is updated from a control nearby. That costs the same two solves, and their error is then
        relative to the distance, so it does not drown short steps.
        """
        if self._knows(u):
            return u
        if near is not None and self.hessian.constant and self._knows(near):
            return self.moved(near, u, self.hessian.apply(near, u.values - near.values))
        self.hessian.sweep()
        return self.F.evaluate(u)

    def _knows(self, u: Control) -> bool:
        return u.evaluated and u.outer is self.F.outer

    def moved(self, near: Control, u: Control, change: Array) -> Control:
        """Evaluate a quadratic F at u, given the change in its gradient from a control nearby."""
        gradient = near.gradient + change
        misfit = near.misfit + self.space.inner(near.gradient + gradient, u.values - near.values) / 2
        return u.knowing(misfit, gradient, self.F.outer)

    def reach(self, u: Control) -> Control:
        """Note a solver's best point so far, and return it."""
        self.reached = u
        self.reached_term = None
        return u

    def passes(self, u: Control, term: AugmentedTerm | None) -> None:
        """Note a Newton iterate, which need not be evaluated, with its multipliers. A path can begin there again."""
        self.reached = u
        self.reached_term = term
        if self._watch:
            self._watch()

    @contextmanager
    def watched_by(self, watch: Callable[[], None]) -> Iterator[None]:
        """Have this called after each of Newton's steps. It may raise."""
        self._watch = watch
        try:
            yield
        finally:
            self._watch = None

    def largest(self, x: Array) -> float:
        """Return the largest entry of a control in the metric's units, or its distance from the origin if less."""
        whole = self.metric.largest(x)
        return min(whole, max(self.metric.largest(x - self._origin), LEAST_OF_NORM * whole))

    def curvature(self, at: Control, d: Array | None = None) -> float:
        """Return a positive estimate of ||H||, from its product with d, which by default is the gradient."""
        metric = self.metric
        slope = metric.dual_norm(at.gradient)
        if d is None:
            d = at.gradient / metric.m if slope else metric.unit + np.zeros_like(at.values)
        # A cost that is linear in the state, as compliance is, has no curvature but the PDE's.
        curvature = metric.dual_norm(self.hessian.apply(at, d, exact=True)) / metric.norm(d)
        # Where F is linear there is no such scale, and any will do: rho adapts.
        return curvature or slope / (metric.norm(at.values) or self.space.volume**0.5) or 1.0

    def change(self, old: Control, new: Control) -> float:
        """Return F(new) - F(old), also where that is below the round-off in F."""
        trapezoid = self.space.inner(old.gradient + new.gradient, new.values - old.values) / 2
        if self.F.quadratic:
            return trapezoid
        size = abs(old.misfit) + self.space.integral(abs(old.gradient * old.values))
        return refined(new.misfit - old.misfit, trapezoid, VALUE_NOISE * size)

    def round_off(self, psi: Psi, u: Control) -> float:
        """Return the gap that round-off alone may leave at u: ||r||^2 / (2 a) for a residual r of its size."""
        residual = GRADIENT_NOISE * self.hessian.norm * self.metric.norm(u.values)
        return psi.noise(self.space, u.values, u.gradient) + residual**2 / (2 * self.metric.modulus(psi.local.a))

    def least_gap(self, psi: Psi, u: Control) -> float:
        """Return the least gap that is worth asking for. Gradients that are updated, not computed anew, allow less."""
        return psi.noise(self.space, u.values, u.gradient) if self.hessian.constant else self.round_off(psi, u)


def refined(difference: float, trapezoid: float, noise: float) -> float:
    """Prefer the trapezoidal rule on the gradients to a difference of values, if the values cannot tell them apart."""
    return trapezoid if abs(difference - trapezoid) <= noise else difference
