"""Bounds on the nodes of a dense problem that has indicators, from least squares fits. Any x is a witness.

Leave out the constraints, and the penalty but for its prices. Less its errors, what remains is above a quadratic q with
a modulus m > 0. Let x be zero outside some entries, and let r be q's slope in those. Then every such point has

    q >= q(x) - ||r||^2 / (2 m).
"""

from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense_problem import DenseProblem
from dcocp.tolerances import ROUND_OFF


class FitBounds:
    """q(x) = 1/2 x.Hx + g.x + c, for a problem that lacks no cost and has no l2. The bounds need a positive modulus.

    Within its bounds an entry has x^2 - farthest^2 <= 0. `ridge` holds the multipliers of that, which add curvature.
    """

    def __init__(self, problem: DenseProblem, ridge: Array) -> None:
        centre = problem.centre
        errors = problem.slope_errors(centre)  # times |d|, which is at most (1 + d^2) / 2
        H = problem.H - np.diag(problem.curvature_errors + errors)
        farthest = np.where(ridge > 0, np.maximum(-problem.lower, problem.upper), 0)
        self.H = H + np.diag(ridge)
        self.g = problem.g - H @ centre
        self._c = centre @ (H @ centre / 2 - problem.g) - (errors.sum() + ridge @ farthest**2) / 2
        self._c -= problem.error(0 * centre)  # which covers the round-off of this change of variables
        self._prices = problem.indicators.prices
        eigenvalues = np.linalg.eigvalsh(self.H)
        self.modulus = eigenvalues[0] - ROUND_OFF * eigenvalues[-1]

    def of_nodes(self, x: Array, entries: Indices, free: Mask, on: Mask) -> Array:
        """Each node has a row of x, its witness at these entries, and a row that says which of them may be nonzero."""
        x = x * free
        g = self.g[entries]
        slopes = x @ self.H[entries[:, None], entries] + g
        return self._least(x, g, slopes * free) + self._prices @ on

    def of_leaves(self, witnesses: Callable[[Array, Array], Array], entries: Indices, on: Indices) -> Array:
        """Each leaf has a row of entries and one of indicators. `witnesses` is given their parts of H and g."""
        H = self.H[entries[:, :, None], entries[:, None, :]]
        g = self.g[entries]
        x = witnesses(H, g)
        return self._least(x, g, np.einsum("kij,kj->ki", H, x) + g) + self._prices[on].sum(axis=1)

    def _least(self, x: Array, g: Array, slopes: Array) -> Array:
        least = self._c + (x * (slopes + g) - slopes**2 / self.modulus).sum(axis=1) / 2
        return np.fmax(least, -np.inf)  # NaN proves nothing
