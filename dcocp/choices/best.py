"""The best feasible point that the search has met, and the cutoff that it sets."""

import math

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import DenseProblem
from dcocp.choices.tangents import FEASIBLE, Tangents

# The gap that counts as closed. A narrower one needs more digits than the conic solver has.
RELATIVE_GAP = 1e-8  # of the terms


class Best:
    """That point `x`, or None, and its `f`.

    Attributes
    ----------
    cutoff : float
        A node whose bound is no lower than this could not improve f by more than the tolerance.
    multipliers : ndarray
        At x, of the problem's rows and then of its quadratics.
    """

    def __init__(self, problem: DenseProblem, tangents: Tangents | None) -> None:
        self.problem = problem
        self.x: Array | None = None
        self.f = math.inf
        self.terms = 0.0
        self.cutoff = math.inf
        self.multipliers = np.zeros(len(problem.rows.high) + len(problem.quadratics))
        self._tangents = tangents

    @property
    def accuracy(self) -> float:
        """The tolerance, without the part that is for the problem's own error."""
        return RELATIVE_GAP * (self.terms or 1.0)

    def offer(self, x: Array, multipliers: Array | None = None) -> bool:
        """Keep x if it is feasible and the best, and say so. It has to suit the levels and the budgets."""
        problem = self.problem
        f = problem.value(x)
        violation = problem.violation(x)
        slope = problem.H @ x + problem.g
        H = problem.H
        if self._tangents and violation <= FEASIBLE:
            tangent = self._tangents.at(x)
            f += tangent.cost if tangent else math.inf
            violation = tangent.violation if tangent else math.inf
            slope = slope + (tangent.gradient if tangent else 0)
            H = H + (0 if self._tangents._B is None else self._tangents._B)
        if not (violation <= FEASIBLE and f < self.f):
            return False
        self.x = x
        self.f = f
        self.terms = problem.terms(x, slope, H)
        self.cutoff = min(self.cutoff, f - RELATIVE_GAP * self.terms - 2 * problem.error(x))
        self.multipliers = np.zeros_like(self.multipliers) if multipliers is None else multipliers
        return True
