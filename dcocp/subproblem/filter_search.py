"""Wächter and Biegler's steps along the central path, for any smooth cost and constraints. x stays within its bounds.

For a fixed mu, the path's point minimises the barrier function phi = G + psi + the cones' barriers, subject to
theta = 0, where theta is the norm of the constraints' residuals. Each step is Newton's for that problem:

1. H is shifted until the Newton matrix is definite, so that the step leads downhill where theta is small, and until
   the step is within a trust radius. A shifted H drops the PDEs' curvature, as Gauss and Newton do: near a fold that
   would call for a shift which stops all progress. It comes back once such a step proves too long, until a PDE fails.
2. If the barrier problem is solved, mu falls, as far as Mehrotra's predictor says.
3. The step is shortened until `filter.py` accepts its end, or the model can be solved there. If the constraints'
   curvature spoils the full step, it is first corrected to second order.

If no step is acceptable, it is for the caller to restore feasibility.

References
----------
Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm for large-scale nonlinear
programming".
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

from dcocp.errors import Indefinite, SolveFailure
from dcocp.space import Control
from dcocp.subproblem.central_path import CentralPath, NewtonStep
from dcocp.subproblem.conic_form import LEAST_MU, linear_part
from dcocp.subproblem.filter import LEAST_THETA, Filter, Merit
from dcocp.subproblem.mehrotra import LONG_LENGTH, lengthened, prediction
from dcocp.subproblem.newton_equations import NewtonEquations, targets_for
from dcocp.subproblem.smooth import VALUE_NOISE
from dcocp.subproblem.smooth_parts import TrueCost

logger = logging.getLogger("dcocp")

# Shifts, in units of the typical curvature.
FIRST_SHIFT = 1e-4
SHIFT_RANGE = 1e-12, 1e12
SHIFT_FALL = 3  # from one step to the next
SHIFT_RISE = 8  # from one factorisation to the next
LARGEST_RADIUS = 3.0  # of a step, in typical controls; a longer one calls for a shift too
RADIUS_GROWTH = 4  # over the last radius, or over a step that had to be shortened

SOLVED = 10  # times mu: the error at which a barrier problem is solved
MU_FACTOR = 0.2  # by which mu then falls at least; at most it is squared, in units of the typical f

TO_THE_EDGE = 0.1  # a pair that blocks a step keeps this share of the others' product; with less it jams the next
LEAST_FALL = 1e-7  # of a product in one step; with less, round-off may take a pair out of its cone
MOST_CORRECTIONS = 4
SHORTEST_SHARE_OF_STEP = 1e-6
AFTER_FAILURE = 4  # the factor by which a step shrinks if the model cannot be solved; such a trial is dear
TINY_LENGTH = 1e-10  # at which the barriers' change is their slope


class Trial(NamedTuple):
    """The end of a step: the path there, before it is linearised, and x as a control, with G and its merit."""

    path: CentralPath
    u: Control
    value: float
    merit: Merit
    is_shortened: bool = False


class FilterSearch:
    """The method from one start.

    Attributes
    ----------
    path : CentralPath
        Linearised at its own x.
    mu : float
        That of the present barrier problem.
    value, merit : float and Merit
        G at x; and theta, with phi in units of the typical f. Only differences of phi count.
    indefinite_steps : int
        How many had a Newton matrix that was not definite without a shift.
    """

    def __init__(self, path: CentralPath, mu: float) -> None:
        self.path = path
        self.mu = mu
        self.value = self.G.value(self.G.u)[0]
        self.merit = Merit(_theta(path), 0.0)
        self._filter = Filter(self.merit.theta)
        self.indefinite_steps = 0
        self._latest_slope = math.inf
        self._radius = LARGEST_RADIUS
        self._is_exact = False  # whether a shifted H keeps the PDEs' curvature
        self._shift = 0.0  # the last that was not zero

    @property
    def G(self) -> TrueCost:
        return cast(TrueCost, self.path.G)

    @property
    def is_at_the_end(self) -> bool:
        """Whether neither mu nor a further step would change f by more than its noise."""
        return max(self.path.mu / self.path.typical_f, self._latest_slope**2) <= VALUE_NOISE

    def advance(self, eps: float) -> bool:
        """Take one step, or say that there is none."""
        path = self.path
        size = max(path.size, self.G.smooth.largest(path.point.x))
        before = math.inf
        for equations in self._equations():
            with suppress(Indefinite):
                step = equations.estimate(path, targets_for(path, self.mu))
                reach = path.metric.largest(step.change.x) / size
                if not equations.shift:  # Newton's own step may rely on the cones to stop it
                    reach *= min(step.longest_primal, 1)
                is_forced = equations.shift * size**2 > path.typical_f and reach > before / 2  # by the constraints
                if reach <= self._radius or is_forced:
                    return any(self._goes_to(trial, size) for trial in self._acceptable(equations, step, eps))
                before = reach
        return False

    def _goes_to(self, trial: Trial, size: float) -> bool:
        moved = self.path.metric.largest(trial.path.point.x - self.path.point.x) / size
        try:
            self.path = trial.path.closed().linearised(trial.u)
        except SolveFailure:  # of the adjoint
            return False
        self.value = trial.value
        self.merit = trial.merit
        self._radius = min(RADIUS_GROWTH * (moved if trial.is_shortened else self._radius), LARGEST_RADIUS)
        logger.debug("Newton step to G = %.10g; theta = %.1e, mu = %.1e", self.value, self.merit.theta, self.mu)
        return True

    def _equations(self) -> Iterator[NewtonEquations]:
        """Yield those that are definite, with no shift and then with larger and larger ones."""
        path = self.path
        least, most = SHIFT_RANGE
        strictness = min(self.mu / path.typical_f, 1)  # theta itself, and not only its square, must fall with mu
        try:
            yield NewtonEquations(path, self.G, 0.0, strictness)
        except Indefinite:
            self.indefinite_steps += 1
        G = self.G if self._is_exact else replace(self.G, is_exact=False)
        shift = max(self._shift / SHIFT_FALL, least) if self._shift else FIRST_SHIFT
        while shift <= most:
            self._shift = shift
            with suppress(Indefinite):
                yield NewtonEquations(path, G, shift * path.typical_f / path.size**2, strictness)
            shift *= SHIFT_RISE

    def _acceptable(self, equations: NewtonEquations, step: NewtonStep, eps: float) -> Iterator[Trial]:
        """Yield the trials that the filter accepts: Mehrotra's corrected step if that is longer, and then Newton's."""
        path = self.path
        if self._is_solved(step, equations.shift):
            self._lower_mu(prediction(path, equations)[1])
            step = equations.estimate(path, targets_for(path, self.mu))

        self._latest_slope = self._slope(step)
        gap = max(self.mu * path.total, eps)
        targets = targets_for(path, self.mu)
        corrected, longer = lengthened(path, equations, self.mu, targets, step)
        if longer is not step:
            yield from self._whole(equations.refined(path, corrected, longer, gap))
        yield from self._shortened(equations.refined(path, targets, step, gap), equations, gap)

    # mu

    def _is_solved(self, step: NewtonStep, shift: float) -> bool:
        """The error is the residual's over a typical control, or Newton's decrement, which a shift would understate."""
        path = self.path
        allowed = SOLVED * self.mu
        error = path.metric.dual_norm(path.residual) * path.size / path.total
        if not shift:
            error = min(error, SOLVED * abs(self._slope(step)) * path.typical_f / path.total)
        is_feasible = self.merit.theta <= max(allowed / path.typical_f, LEAST_THETA)
        return is_feasible and step.longest >= LONG_LENGTH and max(error, path.mu) <= allowed

    def _lower_mu(self, predicted: float) -> None:
        typical_f = self.path.typical_f
        self.mu = max(min(MU_FACTOR * self.mu, max(predicted, self.mu**2 / typical_f)), LEAST_MU * typical_f)
        self._filter.clear()

    # The line search

    def _whole(self, step: NewtonStep) -> Iterator[Trial]:
        length = self._length(step.longest_primal)
        with suppress(SolveFailure):
            trial = self._trial(self.path, step, length)
            if self._accepts(trial, self._slope(step), length):
                yield trial

    def _shortened(self, step: NewtonStep, equations: NewtonEquations, gap: float) -> Iterator[Trial]:
        slope = self._slope(step)
        length = longest = self._length(step.longest_primal)
        while length >= SHORTEST_SHARE_OF_STEP * longest:
            try:
                trial = self._trial(self.path, step, length)
            except SolveFailure:
                length /= AFTER_FAILURE
                self._is_exact = False
                continue
            if self._accepts(trial, slope, length):
                yield trial._replace(is_shortened=length < longest)
            elif length == longest and trial.merit.theta > self.merit.theta:
                with suppress(SolveFailure):
                    corrected = self._corrections(step, length, trial, equations, gap)
                    yield from (each for each in corrected if self._accepts(each, slope, longest))
            self._is_exact |= bool(equations.shift)
            length /= 2

    def _corrections(
        self, step: NewtonStep, length: float, trial: Trial, equations: NewtonEquations, gap: float
    ) -> Iterator[Trial]:
        """Yield the steps that also remove what the last trial's q had beyond its linearisation, while theta halves."""
        for _ in range(MOST_CORRECTIONS):
            path = self.path.with_quantities(trial.path.point.q - length * step.change.q)
            targets = targets_for(path, self.mu)
            step = equations.refined(path, targets, equations.estimate(path, targets), gap)
            length = self._length(step.longest_primal)
            before = trial.merit.theta
            trial = self._trial(path, step, length)
            yield trial
            if trial.merit.theta > before / 2:
                return

    def _length(self, longest: float) -> float:
        """Return 1, or a little less than the length at which a cone is left."""
        fall = max(self.mu / self.path.mu if self.path.mu else 1.0, 1 - longest, LEAST_FALL)
        return min((1 - TO_THE_EDGE * min(fall, 1)) * longest, 1.0)

    def _trial(self, path: CentralPath, step: NewtonStep, length: float) -> Trial:
        moved = path.moved(step, length, self._length(step.longest_dual))
        u = self.G.u.like(path.psi.clip(moved.point.x))
        value, q = self.G.value(u)
        moved = moved.with_quantities(q)
        change = value - self.value + self._other_change(path, step, length)
        return Trial(moved, u, value, Merit(_theta(moved.closed()), self.merit.phi + change / path.typical_f))

    def _accepts(self, trial: Trial, slope: float, length: float) -> bool:
        path = self.path
        terms = abs(self.value) + path.space.integral(abs(path.point.gradient * path.point.x))
        noise = VALUE_NOISE * max(terms / path.typical_f, 1)
        return self._filter.accepts(self.merit, Merit(trial.merit.theta, trial.merit.phi - noise), slope, length)

    def _slope(self, step: NewtonStep) -> float:
        """Return phi's."""
        path = self.path
        of_the_cost = path.space.inner(path.point.gradient, step.change.x)
        if self.G.constraints:
            of_the_cost -= self.G.constraints.space.inner(path.multipliers, step.change.q)
        tiny = TINY_LENGTH * min(step.longest_primal, 1)
        return (of_the_cost + self._other_change(path, step, tiny) / tiny) / path.typical_f

    def _other_change(self, path: CentralPath, step: NewtonStep, length: float) -> float:
        """Return that of all terms in phi but G."""
        local = path.psi.local
        dx = length * step.change.x
        barriers = sum(cone.barrier_change(self.mu, step.cones[name], length) for name, cone in path.cones.items())
        slope = local.a * (path.point.x + dx / 2) - local.c + linear_part(local)
        return path.space.inner(slope, dx) + path.space.sum(barriers)


def _theta(path: CentralPath) -> float:
    return math.sqrt(path.space.sum(sum(cone.infeasibility() for cone in path.on_q.values())))
