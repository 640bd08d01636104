"""The best feasible point that the search has met, and the cutoff that it sets. Every tolerance is measured there."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import DenseProblem

if TYPE_CHECKING:
    from dcocp.choices.tangents import Tangents

RELATIVE_GAP = 1e-8  # of the terms: a narrower gap needs more digits than the conic solver has
FEASIBLE = 1e-9  # of what the entries that take any value add to a constraint; I-ADCA mends the rest
SNAP = 1e-7  # an interior point that is this near to a bound or to zero lies on it


def tolerances(problem: DenseProblem, x: Array) -> Array:
    """Return the excess that each row, and then each quadratic, may have at a feasible x."""
    sizes = np.where(problem.is_sparse, np.minimum(abs(x), 1), ~problem.has_levels)
    return FEASIBLE * sizes.max() + 2 * problem.excess_errors(x)


class Best:
    """That point `x`, or None.

    Attributes
    ----------
    f : float
        The most that f can be there, for all the problem's errors.
    terms : float
        As in a `Bound`.
    improvements : int
        How many points have been better than the last by more than the tolerance.
    cutoff : float
        A node whose bound is no lower than this could not improve f by more than the tolerance and those errors.
    multipliers : ndarray or None
        At x, of the problem's rows and then of its quadratics.
    """

    def __init__(self, problem: DenseProblem, tangents: "Tangents | None") -> None:
        self.problem = problem
        self.x: Array | None = None
        self.f = math.inf
        self.terms = 0.0
        self.improvements = 0
        self.cutoff = math.inf
        self.multipliers: Array | None = None
        self._tangents = tangents

    @property
    def accuracy(self) -> float:
        """The tolerance, without the part that is for the problem's errors."""
        return RELATIVE_GAP * (self.terms or 1.0)

    def offer(self, x: Array, multipliers: Array | None = None) -> bool:
        """Keep x if it is feasible and the best, and say so. It has to suit the bounds and the levels."""
        problem = self.problem
        point = next(filter(self._is_feasible, (self._snapped(x), x)), None)
        if point is None:
            return False
        value = problem.value(point)
        error = problem.error(point)
        slope = problem.slope(point)
        H = problem.H
        if self._tangents:
            tangent = self._tangents.at(point)
            if tangent is None or not tangent.is_feasible:
                return False
            value += tangent.cost
            error += tangent.error
            slope = slope + tangent.gradient
            H = H + self._tangents.curvature

        if not value + error < self.f:
            if self.multipliers is None and value - error <= self.f + self.accuracy:  # the same point, solved for
                self.multipliers = multipliers
            return False
        self.improvements += value + error < self.cutoff
        self.x = point
        self.f = value + error
        self.terms = problem.terms(point, slope, H)
        self.cutoff = min(self.cutoff, value - 2 * error - RELATIVE_GAP * self.terms)
        self.multipliers = multipliers
        return True

    def _is_feasible(self, x: Array) -> bool:
        problem = self.problem
        fits = problem.indicators.fit(problem.indicators.members @ (x != 0))
        return fits and bool((problem.excess(x) <= tolerances(problem, x)).all())

    def _snapped(self, x: Array) -> Array:
        problem = self.problem
        snapped = x
        for pinned in (problem.lower, problem.upper, np.clip(0.0, problem.lower, problem.upper)):
            snapped = np.where((abs(x - pinned) <= SNAP) & ~problem.has_levels, pinned, snapped)
        return snapped
