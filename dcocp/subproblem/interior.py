"""The interior point method's uses. No term is smoothed in any.

- It solves the subproblem itself, subject to any constraints. It returns their multipliers, with which the augmented
  Lagrangian has that same critical point. This needs a Newton system that can be factorised.
- Otherwise, with a total variation, it solves the proximal Newton method's models.

A convex quadratic problem takes Mehrotra's steps, and each path starts where the last one ended. For all others there
is `nonlinear_interior.py`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import Impractical
from dcocp.space import Control
from dcocp.subproblem.central_path import CentralPath
from dcocp.subproblem.conic_form import LEAST_MU, Guess
from dcocp.subproblem.coupled import Psi, have_the_same_kinks
from dcocp.subproblem.first_point import LEAST_TYPICAL_SIZE, FirstPoints
from dcocp.subproblem.mehrotra import LIFT, predicted_and_corrected, refreshed, with_room
from dcocp.subproblem.nonlinear_interior import NonlinearInteriorPoint
from dcocp.subproblem.preconditioners import Preconditioners
from dcocp.subproblem.protocols import AugmentedTerm, Factorisable, FunctionalLike, has_newton_system
from dcocp.subproblem.proximal_newton import Proposal, ProximalNewton, forcing
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.smooth_parts import PathPoint, QuadraticModel, SmoothPart, TrueCost
from dcocp.subproblem.solver import Solution, whole_gap

FEW_ACTIVE = 10  # each active constraint costs TAO's CG one more step; with more, a factorisation is cheaper
MOST_STIFFENING = 20  # of a gamma; once the method of multipliers has needed more, a factorisation is cheaper
FIRST_EPS = 1e-6  # of the eps that is asked for; the first path is followed to its end in any case
# What steps with an indefinite matrix may cost, and how many there may always be. They are lost if TAO then takes over.
INDEFINITE_SWEEPS = 60
LEAST_INDEFINITE = 2
MOST_ROUNDINGS = 5  # in a row that do not halve the gap: round-off has set in
MOST_IDLE_STEPS = 10  # steps in a row that leave the path's own gap above IDLE times its least
IDLE = 0.9
WARM_MU = 1e-3  # of the typical f: a start that calls for less is near the solution
EXACT = 1e-18  # a proximal point's gap, beside the first
MOST_PROXIMAL_STEPS = 300  # for a proximal point


class PathFollower:
    """What one run keeps from path to path. G is F's quadratic model if `on_models`, and else the cost itself."""

    def __init__(self, smooth: Smooth, on_models: bool) -> None:
        self.smooth = smooth
        self._on_models = on_models
        self.preconditioners = Preconditioners(smooth)
        self._path: CentralPath | None = None
        self._rounding: Array | None = None  # the last x, less its rounded control
        self._least_size = 0.0

    def follow(
        self, psi: Psi, u: Control, term: AugmentedTerm | None, enough: Callable[[CentralPath], float], limit: int
    ) -> tuple[Control, int]:
        """Return a rounded control whose gap is small `enough`, or else the best; and the number of steps."""
        path = self._path
        if path and not self._on_models and have_the_same_kinks(self.smooth.space, psi, path.psi):
            path = with_room(path.aimed_at(psi, replace(cast(TrueCost, path.G), term=term)), path.guess, path)
        else:
            path = self._begin(psi, u, term)
        best: Control | None = None
        least = least_estimate = math.inf
        roundings = idle = 0
        eps = enough(path)
        for steps in range(1, limit + 1):
            mu = path.mu
            path = self._path = self._step(path, eps)
            if path.mu > LIFT / 2 * mu:  # the path has begun anew
                least_estimate = math.inf
            if not self._on_models:
                reached = path.G.u.like(psi.clip(path.point.x))
                self.smooth.passes(reached, term and term.with_multipliers(path.multipliers))
            eps = enough(path)
            idle = 0 if path.gap < IDLE * least_estimate else idle + 1
            least_estimate = min(least_estimate, path.gap)
            if path.gap > eps and steps < limit and idle < MOST_IDLE_STEPS:
                continue
            t = path.rounded()
            gap = whole_gap(self.smooth, psi, t) if term else psi.gap(self.smooth.space, t)
            roundings = 0 if gap < least / 2 else roundings + 1
            if best is None or gap < least:
                best = t
                least = gap
            if gap <= max(eps, self.smooth.round_off(psi, t)) or roundings == MOST_ROUNDINGS or idle >= MOST_IDLE_STEPS:
                break
            path = refreshed(path)
        assert best is not None
        self._rounding = path.point.x - best.values
        return best, steps

    def _step(self, path: CentralPath, eps: float) -> CentralPath:
        try:
            return predicted_and_corrected(path, eps)
        except Impractical:
            if not self.preconditioners.strengthen():
                raise
            return predicted_and_corrected(path, eps)

    def _begin(self, psi: Psi, u: Control, term: AugmentedTerm | None) -> CentralPath:
        smooth = self.smooth
        metric = smooth.metric
        local = psi.local
        last = self._path.guess if self._path else None
        gradient = u.gradient if psi.variation is None else psi.variation.added(u)
        size = smooth.largest(u.values)
        if last is None:
            stiffness = metric.modulus(local.a) + smooth.curvature(u)
            size = max(size, metric.largest((gradient + local.a * u.values - local.c) / metric.m) / stiffness) or 1.0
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
        at = u if x is u.values else u.like(x)
        F = cast(Factorisable, smooth.F)
        if term:
            G: SmoothPart = TrueCost(self.preconditioners, at, F, term)
            point = PathPoint(x, u.gradient, F.quantities(at))
        elif self._on_models:
            G, point = QuadraticModel(self.preconditioners, u).at(at, np.empty(0))
        else:
            G, point = TrueCost(self.preconditioners, u, F, None).at(at, np.empty(0))
        guess = Guess(multipliers, mu, size, typical_f)
        if term and last is None:
            own = FirstPoints(self.preconditioners).guess(F, term, psi, u)
            if own.mu <= WARM_MU * own.typical_f:
                guess = own
            elif own.typical_f > LIFT * typical_f:  # the constraints, and not the cost, move the control
                guess = guess._replace(mu=own.typical_f, size=own.size, typical_f=own.typical_f)
        return with_room(refreshed(CentralPath.centred(G, psi, point, guess)), guess)


class InteriorPointModels(ProximalNewton):
    """For a total variation."""

    def __init__(self, smooth: Smooth) -> None:
        super().__init__(smooth)
        self._follower = PathFollower(smooth, on_models=True)

    def propose(self, psi: Psi, u: Control, eps: float, limit: int, first: bool) -> Proposal:
        def enough(path: CentralPath) -> float:
            return (
                eps if self.smooth.F.quadratic else forcing(self.smooth, psi, u, path.point.x, path.point.gradient, eps)
            )

        t, steps = self._follower.follow(psi, u, None, enough, limit)
        return Proposal(t.like(t.values), steps, t.gradient - u.gradient)


class InteriorPoint:
    """For the subproblem itself, with any constraints in it."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth
        self._has_run = False
        self._has_failed = False  # to converge, or to restore feasibility; it would only fail again
        self._follower = PathFollower(smooth, on_models=False)
        self._nonlinear = NonlinearInteriorPoint(smooth, self._follower.preconditioners)

    def suits(self, psi: Psi, u: Control) -> bool:
        return not self._has_failed and _suits(self.smooth)

    def is_needed(self, psi: Psi, u: Control) -> bool:
        """Say whether it suits, and the other methods would be slow."""
        if self._has_run or goes_first(self.smooth, psi):
            return not self._has_failed
        if not (self.smooth.wants_multipliers and _suits(self.smooth)):
            return False
        F = cast(Factorisable, self.smooth.F)
        active = self.smooth.space.sum(np.count_nonzero(F.outer.next_multipliers(F.quantities(u))))
        return bool(active > FEW_ACTIVE or F.outer.stiffening > MOST_STIFFENING)

    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        smooth = self.smooth
        F = cast(Factorisable, smooth.F)
        is_quadratic = F.convex and F.linear_quadratic
        if not (is_quadratic or self._has_run):
            eps *= FIRST_EPS
        self._has_run = True
        gap = whole_gap(smooth, psi, u)
        eps = max(eps, smooth.round_off(psi, u))
        if gap <= eps and (is_quadratic or F.outer is None or F.outer.is_met(u)):
            return Solution(u, gap, 0, is_settled=True)
        if not is_quadratic:
            found = self._nonlinear.minimise(psi, u, eps, limit, self._most_indefinite(psi))
            self._has_failed = not (found.is_settled and (found.term is None or found.term.is_feasible(found.u)))
            return found
        t, steps = self._follower.follow(psi, u, F.outer, lambda _: eps, limit)
        return Solution(t, whole_gap(smooth, psi, t), steps, cast(AugmentedTerm, t.outer), is_settled=True)

    def _most_indefinite(self, psi: Psi) -> float:
        """On a field that is far from convexity, as a design is, TAO is quicker, and finds better minima."""
        F = cast(Factorisable, self.smooth.F)
        if F.only_numbers or _has_many_limits(F) or psi.variation is not None:
            return math.inf
        return max(INDEFINITE_SWEEPS / F.sweeps_in_a_newton_step, LEAST_INDEFINITE)


def _has_many_limits(F: FunctionalLike) -> bool:
    return F.outer is not None and F.outer.constraints.space.size > FEW_ACTIVE


def _suits(smooth: Smooth) -> bool:
    """All at once, the linear solver does not know the PDEs' curvature. So that must be absent, or the lesser evil."""
    F = smooth.F
    if smooth.has_given_up_newton or not has_newton_system(F):
        return False
    if smooth.wants_multipliers:
        return F.holds_constraints and (F.factorisable or F.convex or _has_many_limits(F))
    if F.factorisable:  # then the active set method is the quicker one for a convex F
        return F.outer is None and not F.convex
    return F.outer is None and F.convex and smooth.has_one_path


def goes_first(smooth: Smooth, psi: Psi) -> bool:
    """Say whether it suits, and the problem is of a kind on which the other methods are slow from the start."""
    F = smooth.F
    is_slow = (F.only_numbers or not F.convex) if smooth.wants_multipliers else psi.variation is not None
    return is_slow and F.factorisable and _suits(smooth)


def proximal_point(F: FunctionalLike, psi: Psi, at: Control) -> Control:
    """Return the minimiser of psi plus F's tangent at an evaluated control, at no PDE solve."""
    if psi.variation is None:
        return at.like(psi.local.minimiser(at.gradient))
    tangent = Smooth(F).surrogate()  # whose Hessian is zero
    start = at.like(at.values).knowing(at.misfit, at.gradient, F.outer)
    return InteriorPointModels(tangent).minimise(psi, start, EXACT * psi.gap(F.layout, at), MOST_PROXIMAL_STEPS).u
