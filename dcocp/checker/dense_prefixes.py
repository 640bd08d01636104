"""Bounds on all completions of a prefix, for a dense problem in which every entry has levels.

Take any point z, multipliers y of the rows, and v of the norms. With H - D = L^T L for a lower triangular L, a feasible
x has

    f(x) >= a constant + sum_i cost_i(x_i) + 1/2 ||L (x - z)||^2
            + sum_r |y_r| slack_r(x) + sum_e (w_e ||B_e x|| - v_e.B_e x).

No term is negative, and in a schedule each is known as soon as the steps up to its own are. So the terms that a prefix
makes known bound all its completions. It has none if some row is out of its reach.

References
----------
Z. Guo and P. Nilsson, "Algorithm and implementation of the K-best sphere decoding for MIMO detection".
"""

from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices
from dcocp.checker.dense import NodeWitness
from dcocp.checker.dense_problem import DenseProblem, Rows
from dcocp.tolerances import ROUND_OFF


class Prefixes(NamedTuple):
    """A row for each: its entries of x, what they add to the rows that are not yet known, and its bound."""

    x: Array
    sums: Array
    bounds: Array


class PrefixBounds:
    """The terms above. The quadratic constraints are left out.

    Attributes
    ----------
    empty : Prefixes
        The one of no entries.
    open_rows : ndarray
        How many rows are not yet known, before each entry.
    """

    @np.errstate(all="ignore")  # a witness that overflows proves nothing
    def __init__(self, problem: DenseProblem, witness: NodeWitness) -> None:
        self.problem = problem
        self._z = witness.x
        self._moves = moves = problem.levels - problem.centre[:, None]
        n = len(moves)
        longest = abs(moves).max(axis=1)

        # The rows that can be violated, in the order in which they become known.
        rows = problem.rows
        errors = rows.errors + problem.noise * longest.sum()
        least, most = _ranges(rows.matrix, moves)
        last = _last_entries(rows.matrix)
        order = np.flatnonzero((least < rows.low) | (most > rows.high))
        order = order[np.argsort(last[order], kind="stable")]
        self._rows = rows = rows.only(order)._replace(errors=errors[order])
        self._y, self._limits = rows.pressed(witness.rows[order])
        self._known = np.searchsorted(last[order], np.arange(n + 1))
        self.open_rows = len(order) - self._known[:-1]

        norms = problem.norms
        self._v = norms.shortened(witness.norms, norms.weights)
        self._last_of_norms = np.zeros(len(norms.weights), dtype=np.intp)
        np.maximum.at(self._last_of_norms, norms.labels, _last_entries(norms.rows))

        # Twice H's error makes L exist. Taking the error off each cost also covers the round-off in L.
        diagonal = problem.diagonal - 2 * problem.curvature_errors - np.finfo(float).tiny
        H = problem.H - np.diag(diagonal)
        self._L = np.linalg.cholesky(H[::-1, ::-1]).T[::-1, ::-1]
        d = witness.x - problem.centre
        slopes = H @ d + problem.g + self._y @ rows.matrix + self._v @ norms.rows
        costs = ((diagonal - problem.curvature_errors) / 2 * moves.T + slopes) * moves.T
        costs += problem.l1 * abs(problem.levels.T) - problem.slope_errors(witness.x) * abs(moves.T)
        self._costs = (costs - costs.min(axis=0)).T
        self._costs[:, 1:][np.diff(problem.levels) == 0] = np.inf

        constant = costs.min(axis=0).sum() - d @ H @ d / 2 + self._v @ norms.rows @ problem.centre
        constant -= self._y @ self._limits + abs(self._y) @ rows.errors
        farthest = abs(problem.levels).max(axis=1)
        sizes = abs(self._y) @ (abs(self._limits) + longest.sum()) + problem.l1 @ farthest
        sizes += norms.weights[norms.labels] @ abs(norms.rows) @ farthest
        constant -= problem.error(witness.x) + ROUND_OFF * sizes
        self.empty = Prefixes(np.empty((1, 0)), np.zeros((1, len(order))), np.array([constant]))

    @np.errstate(all="ignore")
    def of_extensions(self, prefixes: Prefixes) -> Array:
        """Return the bound of each prefix with each level of the next entry."""
        x, sums, bounds = prefixes
        k = x.shape[1]
        bounds = np.fmax(bounds[:, None] + self._terms(k, x, sums), -np.inf)  # NaN proves nothing

        rows = Rows(*(part[self._known[k] :] for part in self._rows))
        least, most = _ranges(rows.matrix[:, k + 1 :], self._moves[k + 1 :])
        for j, move in enumerate(self._moves[k]):
            low = rows.low - rows.errors - most - move * rows.matrix[:, k]
            high = rows.high + rows.errors - least - move * rows.matrix[:, k]
            bounds[((sums < low) | (sums > high)).any(axis=1), j] = np.inf
        return bounds

    def extended(self, prefixes: Prefixes, parents: Indices, choices: Indices, bounds: Array) -> Prefixes:
        """Return some of those extensions, given their bounds."""
        k = prefixes.x.shape[1]
        x = np.column_stack([prefixes.x[parents], self.problem.levels[k, choices]])
        sums = prefixes.sums[parents, self._known[k + 1] - self._known[k] :]
        sums += np.outer(self._moves[k, choices], self._rows.matrix[self._known[k + 1] :, k])
        return Prefixes(x, sums, bounds)

    def _terms(self, k: int, x: Array, sums: Array) -> Array:
        """Return the terms that entry k makes known, for each prefix and each level."""
        levels = self.problem.levels[k]
        L = self._L[k]
        before = (x - self._z[:k]) @ L[:k]
        terms = self._costs[k] + (before[:, None] + L[k] * (levels - self._z[k])) ** 2 / 2

        done = slice(self._known[k], self._known[k + 1])
        y = self._y[done]
        slack = y @ self._limits[done] + abs(y) @ self._rows.errors[done] - sums[:, : len(y)] @ y
        terms += slack[:, None] - y @ self._rows.matrix[done, k] * self._moves[k]

        norms = self.problem.norms
        for e in np.flatnonzero(self._last_of_norms == k):
            own = norms.labels == e
            B = norms.rows[own]
            vectors = (x @ B[:, :k].T)[:, None, :] + np.outer(levels, B[:, k])
            terms += norms.weights[e] * np.linalg.norm(vectors, axis=2) - vectors @ self._v[own]
        return terms


def _ranges(matrix: Array, moves: Array) -> tuple[Array, Array]:
    """Return the least and the largest value of each row."""
    middle = matrix @ (moves[:, 0] + moves[:, -1]) / 2
    radius = abs(matrix) @ (moves[:, -1] - moves[:, 0]) / 2
    return middle - radius, middle + radius


def _last_entries(matrix: Array) -> Indices:
    """Return the last entry that each row reads, or 0 if it reads none."""
    reads = matrix != 0
    return reads.any(axis=1) * (matrix.shape[1] - 1 - reads[:, ::-1].argmax(axis=1))
