"""The best feasible point that the search has met, and the cutoff that it sets. Every tolerance is measured there."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import DenseProblem

if TYPE_CHECKING:
    from dcocp.choices.tangents import Tangents

RELATIVE_GAP = 1e-9  # of the terms: a narrower gap needs more digits than the conic solver has
FEASIBLE = 1e-9  # of what the entries that take any value add to a constraint; I-ADCA mends the rest
SAME = 1e-3  # two points that are this near are one, but for a solver's error
SNAP = 1e-7  # an interior point that is this near to a bound, to zero or to a row's limit lies on it


def tolerances(problem: DenseProblem, x: Array) -> Array:
    """Return the excess that each row, and then each quadratic, may have at a feasible x."""
    sizes = np.where(problem.is_sparse, np.minimum(abs(x), 1), ~problem.has_levels)
    added = np.append(abs(problem.rows.matrix) @ sizes, np.full(len(problem.quadratics), sizes.max()))
    return FEASIBLE * added + 2 * problem.excess_errors(x)


def polished(problem: DenseProblem, x: Array) -> Array:
    """Put an interior point on the bounds and zeros that it is near. Then move the other entries to the near rows."""
    is_free = ~problem.has_levels
    for pinned in (problem.lower, problem.upper, np.clip(0.0, problem.lower, problem.upper)):
        is_near = is_free & (abs(x - pinned) <= SNAP)
        x = np.where(is_near, pinned, x)
        is_free &= ~is_near
    rows = problem.rows
    values = rows.matrix @ (x - problem.centre)
    misses = np.clip(values, rows.low, rows.high) - values
    near = np.flatnonzero(np.maximum(rows.low - values, values - rows.high) > -SNAP)
    if not (is_free.any() and misses.any()) or abs(misses).max() > SNAP:
        return x
    weights = 1 / np.maximum(tolerances(problem, x)[near], np.finfo(float).eps)
    x[is_free] += np.linalg.lstsq(weights[:, None] * rows.matrix[np.ix_(near, is_free)], weights * misses[near])[0]
    return np.clip(x, problem.lower, problem.upper)


class BestPoint:
    """That point `x`, or None.

    Attributes
    ----------
    f : float
        The most that f can be there, for all the problem's errors.
    terms : float
        As in a `Bound`.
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
        if self.multipliers is None and self.x is not None and abs(x - self.x).max() <= SAME:
            self.multipliers = multipliers
        point = next(filter(self._is_feasible, (polished(problem, x), x)), None)
        if point is None:
            return False
        value = problem.value(point)
        error = problem.error(point)
        tangent = None
        if self._tangents:
            tangent = self._tangents.at(point)
            if tangent is None or not tangent.is_feasible:
                return False
            value += tangent.cost
            error += tangent.error

        if not value + error < self.f:
            return False
        lacking = self._tangents.lacking(point, tangent) if self._tangents and tangent else None
        self.x = point
        self.f = value + error
        self.terms = problem.terms(point, lacking)
        self.cutoff = min(self.cutoff, value - 2 * error - RELATIVE_GAP * self.terms)
        self.multipliers = multipliers
        return True

    def _is_feasible(self, x: Array) -> bool:
        problem = self.problem
        fits = problem.indicators.fit(problem.indicators.members @ (x != 0))
        return fits and bool((problem.excess(x) <= tolerances(problem, x)).all())
