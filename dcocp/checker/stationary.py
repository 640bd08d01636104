"""Whether a control is a critical point, by the sizes that it has itself.

With T the projection formula for the subproblem at u, stationarity is ||u - T(u)|| over the size of u. That divides the
gradient's residual r by alpha. Without an alpha, a damping rho stands in, which is at most the cost's curvature L at u.
Where alpha or u is tiny, round-off alone makes that large. So a control is also stationary if

    ||r|| <= GRADIENT_ROUND_OFF (L ||u|| + ||grad cost|| + sqrt(|cost| L) / 100).

The right side is the size of the terms of which r is the sum. L counts only as far as it holds over a step of
SECANT times the size of u: near a fold of the PDE it has no limit, but explains nothing.

A critical point of a convex problem is its minimum. The subproblem's duality gap, for any rho, confirms that:

    f(t) >= f(u) - gap - rho/2 ||t - u||^2    for all t.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from dcocp.aliases import Array, Mask, Nodal
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.psi import nonsmooth_part
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF

TOL_FACTOR = 10  # a fresh solve confirms a residual up to so many times tol
GRADIENT_ROUND_OFF = 1e-10  # the machine's precision times a PDE's condition number
SECANT = 1e-2  # of the control's size: long beside round-off, and short enough for the model to bear
NEIGHBOURHOOD = 1e3  # sizes of the control, within which a convex problem's minimum is confirmed


@dataclass(frozen=True)
class Stationarity:
    """The tests above. Each takes u evaluated with the Lagrangian's gradient, and the w at which h is linearised.

    Attributes
    ----------
    cost : Functional
        F without the constraints' term.
    regulariser : Regulariser
        The user's.
    stage : Regulariser
        The same with the betas that budgets have reached, and with each node held on its side of a jump.
    """

    cost: Functional
    regulariser: Regulariser
    stage: Regulariser

    def size(self, u: Control) -> float:
        return self.cost.metric.size(u.values, self.regulariser.origin())

    @property
    def alpha(self) -> float:
        return self.cost.metric.modulus(self.regulariser.alpha)

    def relative_step(self, u: Control, w: Control, rho: float, least_size: float = 0.0) -> float:
        """Return ||u - T(u)|| over the size of u or of T(u)."""
        distance, t = self._step(u, w, rho)
        return distance and distance / max(self.size(u), self.size(u.like(t)), least_size)

    def is_round_off(self, u: Control, w: Control) -> bool:
        """Say whether the residual is. This costs PDE solves."""
        metric = self.cost.metric
        plain = self.cost.evaluate(u.copy())
        L = self.alpha + max(self._curvatures(plain)) or self._slope_over_size(plain)
        if not 0 < L < math.inf:
            return False
        terms = L * metric.norm(u.values) + metric.dual_norm(plain.gradient) + math.sqrt(abs(plain.misfit) * L) / 100
        return L * self._step(u, w, L)[0] <= GRADIENT_ROUND_OFF * terms

    def damping(self, u: Control, rho: float) -> float:
        """Return rho, or the curvature at u if that is less. For a linear cost, slope over size stands in."""
        if not (rho and self.size(u)):
            return rho
        plain = u if u.evaluated and u.outer is None else self.cost.evaluate(u.copy())
        found = self._slope_over_size(plain)
        curvatures = self._curvatures(plain)
        while found < rho and (curvature := next(curvatures, None)) is not None:
            found = max(found, curvature)
        return min(found, rho) or rho

    def is_minimum(self, u: Control, curvature: float, share: float) -> bool:
        """Say whether no control of a convex problem, within NEIGHBOURHOOD sizes of u, is better but for round-off.

        It may be better by this share of f's terms. `curvature` stands in for an alpha that is negligible.
        """
        metric = self.cost.metric
        size = self.size(u)
        if not size:
            return True
        radius = NEIGHBOURHOOD * size
        stiffness = self.alpha + curvature
        terms = stiffness * size**2 + metric.dual_norm(abs(u.gradient) + self.stage.steepest()) * size
        round_off = GRADIENT_ROUND_OFF * abs(u.misfit) + ROUND_OFF * stiffness * metric.norm(u.values) * radius
        allowed = share * terms + round_off
        return self._psi(u, u, allowed / radius**2).gap(u.layout, u) <= allowed / 2

    def target(self, u: Control, w: Control, rho: float) -> tuple[Array, Mask]:
        """Return T(u), and where that is zero or at a bound."""
        psi = self._psi(u, w, rho).local
        t = psi.minimiser(self.stage.slope(u))
        return t, psi.is_active(t)

    def _psi(self, u: Control, w: Control, rho: float) -> Psi:
        damping = rho * self.cost.metric.m
        return nonsmooth_part(self.stage, self.stage.subgradient(w.values) + damping * u.values, damping)

    def _step(self, u: Control, w: Control, rho: float) -> tuple[float, Array]:
        """Return ||u - T(u)||, and T(u)."""
        t = self.target(u, w, rho)[0]
        if self.stage.variation is None:
            return self.cost.metric.norm(t - u.values), t
        # A total variation has no projection formula, but the gap bounds its step.
        return math.sqrt(2 * self._psi(u, w, rho).gap(u.layout, u) / (self.alpha + rho)), t

    def _slope_over_size(self, plain: Control) -> float:
        slope = self.cost.metric.dual_norm(abs(plain.gradient) + self.regulariser.steepest())
        return slope / self.size(plain) if self.size(plain) else slope

    def _curvatures(self, plain: Control) -> Iterator[float]:
        """Yield estimates of L from below, along a constant, along the control and along the gradient."""
        metric = self.cost.metric
        u = plain.values
        directions: list[Nodal] = [metric.unit, u - self.regulariser.origin(), plain.gradient / metric.m]
        for direction in directions:
            d = direction + 0 * u
            length = metric.norm(d)
            if not length:
                continue
            local = metric.dual_norm(self.cost.hessian(plain, d)) / length
            is_exact = self.cost.quadratic or not self.size(plain)
            yield local if is_exact else min(local, self._secant(plain, SECANT * self.size(plain) / length * d))

    def _secant(self, plain: Control, d: Array) -> float:
        """Return the gradient's change for each unit of the step -d, or else of d; or 0 if neither can be taken."""
        metric = self.cost.metric
        for step in (-d, d):
            t = plain.like(self.regulariser.clip(plain.values + step))
            length = metric.norm(t.values - plain.values)
            with suppress(SolveFailure):
                if length:
                    return metric.dual_norm(self.cost.gradient(t) - plain.gradient) / length
        return 0.0
