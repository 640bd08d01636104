"""Bounds on the nodes of a dense problem that has indicators, from least squares fits. Any x is a witness.

Leave out the constraints, and the penalty but for its prices. Less its errors, what remains is above a quadratic q with
a modulus m > 0. Let x be zero outside some entries, and let r be q's slope in those. Then every such point has

    q >= q(x) - ||r||^2 / (2 m).

With multipliers y for the rows, q + y.(A d - limits) takes the place of q, and no move leaves the bounds.
"""

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense_problem import ON, DenseProblem, TreeNode
from dcocp.checker.duality import falls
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
        self.problem = problem
        self.ridge = ridge
        self.H = H + np.diag(ridge)
        self.g = problem.g - H @ centre
        self._c = centre @ (H @ centre / 2 - problem.g) - (errors.sum() + ridge @ farthest**2) / 2
        self._c -= problem.error(0 * centre)  # which covers the round-off of this change of variables
        eigenvalues = np.linalg.eigvalsh(self.H)
        self.modulus = eigenvalues[0] - ROUND_OFF * eigenvalues[-1]

    def of_nodes(self, x: Array, entries: Indices, free: Mask, on: Mask) -> Array:
        """Each node has a row of x, its witness at these entries, and a row that says which of them may be nonzero.

        `on` marks the indicators whose prices count: in one row for all nodes, or in a row for each.
        """
        x = x * free
        g = self.g[entries]
        slopes = (x @ submatrix(self.H, entries) + g) * free
        least = self._c + (x * (slopes + g) - slopes**2 / self.modulus).sum(axis=1) / 2
        return np.fmax(least, -np.inf) + on @ self.problem.indicators.prices  # NaN proves nothing

    @np.errstate(all="ignore")  # a witness that overflows proves nothing
    def within_limits(self, node: TreeNode, x: Array, y: Array) -> float:
        """Return a node's bound from all entries of a point, and the multipliers of all rows."""
        problem = self.problem
        lower, upper = problem.bounds(node)
        x = np.where(lower < upper, x, lower)
        entries = np.flatnonzero((lower < upper) | (x != 0))
        value, slopes, errors = problem.rows.weighted(y, x - problem.centre, problem.noise)
        own = x[entries]
        g = self.g[entries]
        bend = submatrix(self.H, entries) @ own
        value += self._c + own @ (bend / 2 + g) - ROUND_OFF * (abs(own) @ (abs(bend) + abs(g)))
        below = np.maximum(x - lower, 0)[entries]
        above = np.maximum(upper - x, 0)[entries]
        fall = falls(bend + g + slopes[entries], errors[entries], below, above, self.modulus).sum()
        least = value - (1 + ROUND_OFF) * fall + problem.indicators.prices @ (node.states == ON)
        return float(least) if np.isfinite(least) else -np.inf


def submatrix(H: Array, entries: Indices) -> Array:
    """Return these rows and columns, several times as quickly as by `np.ix_`."""
    return H.take(entries, axis=0).take(entries, axis=1)
