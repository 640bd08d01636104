"""The interior point method's two uses. In both, each path starts where the last one ended, and no term is smoothed.

- With a total variation, it solves the proximal Newton method's models.
- With the constraints of a convex problem, it solves the subproblem subject to them. It returns its multipliers, with
  which the augmented Lagrangian has that same minimiser. This needs a Newton system that can be factorised.
"""

import math
from collections.abc import Callable
from typing import cast

import numpy as np

from dcocp.aliases import Array
from dcocp.space import Control
from dcocp.subproblem.central_path import LIFT, CentralPath
from dcocp.subproblem.conic_form import Guess
from dcocp.subproblem.coupled import Psi, have_the_same_kinks
from dcocp.subproblem.preconditioners import Preconditioners
from dcocp.subproblem.protocols import AugmentedTerm, FunctionalLike, is_factorisable
from dcocp.subproblem.proximal_newton import Proposal, ProximalNewton, forcing
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Solution

FEW_ACTIVE = 10  # each active constraint costs TAO's CG one more step; with more, a factorisation is cheaper
MOST_STIFFENING = 20  # of a gamma; once the method of multipliers has needed more, a factorisation is cheaper
MOST_ROUNDINGS = 5  # in a row that do not halve the gap: round-off has set in
MOST_IDLE_STEPS = 10  # steps in a row that leave the path's own gap above IDLE times its least
IDLE = 0.9
LEAST_TYPICAL_SIZE = 1e-3  # of the first typical size; one that followed a control to zero would never let it arrive
LEAST_MU = 1e-28  # of a typical f
EXACT = 1e-18  # a proximal point's gap, beside the first
MOST_PROXIMAL_STEPS = 300  # for a proximal point


class PathFollower:
    """What one run keeps from path to path."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth
        self.preconditioners = Preconditioners(smooth)
        self._path: CentralPath | None = None
        self._rounding: Array | None = None  # the last x, less its rounded control
        self._least_size = 0.0

    def follow(
        self, psi: Psi, u: Control, term: AugmentedTerm | None, enough: Callable[[CentralPath], float], limit: int
    ) -> tuple[Control, int]:
        """Return a rounded control whose gap is small `enough`, or else the best; and the number of steps."""
        path = self._path
        if term and path and have_the_same_kinks(self.smooth.space, psi, path.psi):
            path.aim_at(psi)
        else:
            path = self._path = self._begin(psi, u, term)
        best: Control | None = None
        least = least_estimate = math.inf
        roundings = idle = 0
        eps = enough(path)
        for steps in range(1, limit + 1):
            mu = path.guess.mu
            path.advance(self.preconditioners, eps)
            if path.guess.mu > LIFT / 2 * mu:  # the path has begun anew
                least_estimate = math.inf
            eps = enough(path)
            idle = 0 if path.gap < IDLE * least_estimate else idle + 1
            least_estimate = min(least_estimate, path.gap)
            if path.gap > eps and steps < limit and idle < MOST_IDLE_STEPS:
                continue
            t = path.rounded()
            gap = _gap(self.smooth, psi, t, term and cast(AugmentedTerm, t.outer))
            roundings = 0 if gap < least / 2 else roundings + 1
            if best is None or gap < least:
                best = t
                least = gap
            if gap <= max(eps, self.smooth.round_off(psi, t)) or roundings == MOST_ROUNDINGS or idle >= MOST_IDLE_STEPS:
                break
            path.refresh()
        assert best is not None
        self._rounding = path.point.x - best.values
        return best, steps

    def _begin(self, psi: Psi, u: Control, term: AugmentedTerm | None) -> CentralPath:
        smooth = self.smooth
        metric = smooth.metric
        local = psi.local
        last = self._path.guess if self._path else None
        gradient = u.gradient if psi.variation is None else psi.variation.added(u)
        size = metric.largest(u.values)
        if last is None:
            stiffness = metric.modulus(local.a) + smooth.curvature(u)
            size = max(size, metric.largest((gradient - local.c) / metric.m) / stiffness) or 1.0
            self._least_size = LEAST_TYPICAL_SIZE * size
        size = max(size, self._least_size)
        # The size of the nonsmooth terms' multipliers, as one proximal step gives them.
        force = metric.dual_norm(gradient - local.c + local.a * local.minimiser(gradient))
        force += metric.modulus(local.a) * size
        if psi.variation is not None:
            force = max(force, metric.dual_norm(psi.variation.largest_divergence))
        if term:  # constraints can force the control off a kink, however steep that is
            force = max(force, metric.dual_norm(local.weight + np.zeros_like(u.values)))
        typical_f = force * size
        multipliers = dict(last.multipliers) if last else {}
        if term:
            multipliers["constraints"] = term.multipliers
        mu = float(np.clip(last.mu, LEAST_MU * typical_f, typical_f)) if last else typical_f
        # The cones are nearly centred about the last x, and not about its rounded control.
        x = u.values if self._rounding is None else u.values + np.less(local.lower, local.upper) * self._rounding
        return CentralPath(smooth, psi, u, x, Guess(multipliers, mu, size, typical_f), term)


class InteriorPointModels(ProximalNewton):
    """For a total variation."""

    def __init__(self, smooth: Smooth) -> None:
        super().__init__(smooth)
        self._follower = PathFollower(smooth)

    def propose(self, psi: Psi, u: Control, eps: float, limit: int, first: bool) -> Proposal:
        def enough(path: CentralPath) -> float:
            return (
                eps if self.smooth.F.quadratic else forcing(self.smooth, psi, u, path.point.x, path.point.gradient, eps)
            )

        t, steps = self._follower.follow(psi, u, None, enough, limit)
        return Proposal(t.like(t.values), steps, t.gradient - u.gradient)


class ConstrainedInteriorPoint:
    """For constraints."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth
        self._has_run = False
        self._follower = PathFollower(smooth)

    def suits(self, psi: Psi, u: Control) -> bool:
        F = self.smooth.F
        if not (self.smooth.wants_multipliers and F.convex and is_factorisable(F)):
            return False
        return self._has_run or self._follower.preconditioners.system(F, u).holds_constraints

    def is_needed(self, psi: Psi, u: Control) -> bool:
        """Say whether it suits, and the method of multipliers alone would be slow."""
        F = self.smooth.F
        if self._has_run or not (self.smooth.wants_multipliers and F.convex and is_factorisable(F)):
            return self._has_run
        active = self.smooth.space.sum(np.count_nonzero(F.outer.next_multipliers(F.quantities(u))))
        return (active > FEW_ACTIVE or F.outer.stiffening > MOST_STIFFENING) and self.suits(psi, u)

    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        smooth = self.smooth
        self._has_run = True
        gap = _gap(smooth, psi, u, smooth.F.outer)
        eps = max(eps, smooth.round_off(psi, u))
        if gap <= eps:
            return Solution(u, gap, 0)
        t, steps = self._follower.follow(psi, u, smooth.F.outer, lambda _: eps, limit)
        term = cast(AugmentedTerm, t.outer)
        return Solution(t, _gap(smooth, psi, t, term), steps, term)


def _gap(smooth: Smooth, psi: Psi, u: Control, term: AugmentedTerm | None) -> float:
    """Return the duality gap at an evaluated control. With a term, it is that of the constrained problem."""
    return psi.gap(smooth.space, u) + (term.gap(u) if term else 0.0)


def proximal_point(F: FunctionalLike, psi: Psi, at: Control) -> Control:
    """Return the minimiser of psi plus F's tangent at an evaluated control, at no PDE solve."""
    if psi.variation is None:
        return at.like(psi.local.minimiser(at.gradient))
    tangent = Smooth(F).surrogate()  # whose Hessian is zero
    start = at.like(at.values).knowing(at.misfit, at.gradient, F.outer)
    return InteriorPointModels(tangent).minimise(psi, start, EXACT * psi.gap(F.layout, at), MOST_PROXIMAL_STEPS).u
