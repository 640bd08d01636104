"""The best feasible point that the search has met, and the cutoff that it sets."""

import math

import numpy as np

from dcocp.aliases import Array
from dcocp.choices.problem import DenseProblem
from dcocp.choices.tangents import FEASIBLE, Tangents

# The gap that counts as closed. A narrower one needs more digits than the conic solver has.
RELATIVE_GAP = 1e-7  # of f, or of its unit if that is less
LEAST_GAP = 1e-9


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
        self.cutoff = math.inf
        self.multipliers = np.zeros(len(problem.rows.high) + len(problem.quadratics))
        self._tangents = tangents

    @property
    def accuracy(self) -> float:
        """The tolerance, without the part that is for the problem's own error."""
        return RELATIVE_GAP * min(abs(self.f), 1) + LEAST_GAP

    def offer(self, x: Array, multipliers: Array | None = None) -> bool:
        """Keep x if it is feasible and the best, and say so. It has to suit the levels and the budgets."""
        problem = self.problem
        f = problem.value(x)
        violation = problem.violation(x)
        if self._tangents and violation <= FEASIBLE:
            tangent = self._tangents.at(x)
            f += tangent.cost if tangent else math.inf
            violation = tangent.violation if tangent else math.inf
        if not (violation <= FEASIBLE and f < self.f):
            return False
        self.x = x
        self.f = f
        self.cutoff = min(self.cutoff, f - self.accuracy - LEAST_GAP * abs(f) - 2 * problem.error(x))
        self.multipliers = np.zeros_like(self.multipliers) if multipliers is None else multipliers
        return True
