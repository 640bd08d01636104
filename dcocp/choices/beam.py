"""Beam search, for a problem in which every entry has levels. It decides the entries in the order of time.

Take the root's relaxed solution x0, the multipliers y of its rows and v of its norms. For a feasible x,

    f(x) >= a constant + sum_i cost_i(x_i) + 1/2 ||L (x - x0)||^2
            + sum_r |y_r| slack_r(x) + sum_e (w_e ||B_e x|| - v_e.B_e x),

where H - D = L^T L with a lower triangular L. No term is negative, and in a schedule each is known as soon as the steps
up to its own are. So the terms that are known bound all completions of a beginning. That is dynamic programming, with
the relaxation's estimate of the cost to go. A beginning is dropped if its bound is above the cutoff, or if some row is
out of its reach. Of the others only the best are kept, and the least bound among the rest holds for the problem.

References
----------
Z. Guo and P. Nilsson, "Algorithm and implementation of the K-best sphere decoding for MIMO detection".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices
from dcocp.checker.dense_problem import DenseProblem
from dcocp.choices.conic import MET, ranges

RIDGE = 1e-12  # of H's largest entry, beside its noise: so that a singular H has a Cholesky factor

# The work of deciding one entry, in the units of `tree.py`.
SETUP_WORK = 1.0
WORK_PER_ENTRY = 4e-5  # of a beginning and its sums, for each level
SORTING = 15  # entries, that cost as much as a beginning's place in the order


class Ending(NamedTuple):
    """The complete controls that are left, the best first, and a bound on all but those and the ones cut off."""

    controls: Array
    bounds: Array
    bound: float
    work: float


class Beam:
    """The terms above. Any x0 and y give true bounds, and so does any v that is no longer than the norms' weights."""

    def __init__(self, problem: DenseProblem, x0: Array, y: Array, v: Array) -> None:
        self.problem = problem
        self._x0 = x0
        self._v = v
        n = len(x0)

        # The rows that can be violated, in the order in which they become known.
        least, most = ranges(problem.rows.matrix, problem.lower, problem.upper)
        last = _last_entries(problem.rows.matrix)
        order = np.flatnonzero((least < problem.rows.low) | (most > problem.rows.high))
        order = order[np.argsort(last[order], kind="stable")]
        rows = problem.rows.only(order)
        y = y[order]
        limits = np.where(y > 0, rows.high, np.where(y < 0, rows.low, 0))
        self._rows = rows
        self._y = y
        self._limits = limits
        self._least = least[order]
        self._most = most[order]
        self._known = np.searchsorted(last[order], np.arange(n + 1))  # how many are, before each entry

        ridge = (RIDGE + problem.noise) * n * abs(problem.H).max() + np.finfo(float).tiny
        diagonal = problem.diagonal - ridge
        H = problem.H - np.diag(diagonal)
        self._L = np.linalg.cholesky(H[::-1, ::-1]).T[::-1, ::-1]
        slopes = H @ x0 + problem.g + y @ rows.matrix + v @ problem.norms.rows
        levels = problem.levels
        costs = diagonal[:, None] / 2 * levels**2 + problem.l1[:, None] * abs(levels) + slopes[:, None] * levels
        self._costs = costs - costs.min(axis=1, keepdims=True)
        self._costs[:, 1:][np.diff(levels) == 0] = np.inf
        self._constant = problem.c - x0 @ H @ x0 / 2 - y @ limits + costs.min(axis=1).sum()
        self._constant -= problem.error(x0) + MET * abs(y).sum()

        self._last_of_norms = np.zeros(len(problem.norms.weights), dtype=np.intp)
        np.maximum.at(self._last_of_norms, problem.norms.labels, _last_entries(problem.norms.rows))

    @property
    def entries_per_beginning(self) -> int:
        return len(self._x0) + len(self._y)

    @property
    def work_per_beginning(self) -> float:
        """That of a whole search, for each beginning that it keeps."""
        return sum(map(self._work, range(len(self._x0))))

    def _work(self, k: int) -> float:
        return WORK_PER_ENTRY * self._costs.shape[1] * float(len(self._y) - self._known[k] + k / 2 + SORTING)

    def search(self, width: int, cutoff: float, pause: Callable[[], None]) -> Ending:
        """Keep at most `width` beginnings."""
        levels = self.problem.levels
        bounds = np.array([self._constant])
        x = np.empty((1, 0))
        # Of the rows that are not yet known: what each beginning adds to them, and what it has to, given the rest.
        sums = np.zeros((1, len(self._y)))
        low = self._rows.low - MET - self._most
        high = self._rows.high + MET - self._least
        dropped = math.inf
        work = 0.0
        for k in range(len(levels)):
            pause()
            work += SETUP_WORK + len(x) * self._work(k)
            column = self._rows.matrix[self._known[k] :, k]
            ends = np.outer(levels[k, [0, -1]], column)
            low = low + ends.max(axis=0)
            high = high + ends.min(axis=0)
            candidates = bounds[:, None] + self._terms(k, x, sums)
            for j, level in enumerate(levels[k]):
                is_hopeless = (sums < low - level * column).any(axis=1) | (sums > high - level * column).any(axis=1)
                candidates[is_hopeless, j] = np.inf

            kept = np.flatnonzero(candidates < cutoff)
            if len(kept) > width:
                order = np.argpartition(candidates.flat[kept], width)
                dropped = min(dropped, candidates.flat[kept[order[width]]])
                kept = kept[order[:width]]
            if not len(kept):
                return Ending(np.empty((0, len(levels))), np.empty(0), dropped, work)
            parent, choice = np.divmod(kept, levels.shape[1])
            bounds = candidates[parent, choice]
            x = np.column_stack([x[parent], levels[k, choice]])
            done = self._known[k + 1] - self._known[k]
            sums = sums[parent, done:] + np.outer(x[:, k], column[done:])
            low = low[done:]
            high = high[done:]
        order = np.argsort(bounds)
        return Ending(x[order], bounds[order], dropped, work)

    def _terms(self, k: int, x: Array, sums: Array) -> Array:
        """Return the terms that entry k makes known, for each beginning and each of its levels."""
        levels = self.problem.levels[k]
        L = self._L[k]
        before = x @ L[:k] - L[: k + 1] @ self._x0[: k + 1]
        terms = self._costs[k] + (before[:, None] + L[k] * levels) ** 2 / 2

        done = slice(self._known[k], self._known[k + 1])
        y = self._y[done]
        slack = y @ self._limits[done] - sums[:, : len(y)] @ y
        terms += slack[:, None] - y @ self._rows.matrix[done, k] * levels + MET * abs(y).sum()

        norms = self.problem.norms
        for e in np.flatnonzero(self._last_of_norms == k):
            own = norms.labels == e
            B = norms.rows[own]
            vectors = (x @ B[:, :k].T)[:, None, :] + np.outer(levels, B[:, k])
            terms += norms.weights[e] * np.linalg.norm(vectors, axis=2) - vectors @ self._v[own]
        return terms


def _last_entries(matrix: Array) -> Indices:
    """Return the last entry that each row reads, or 0 if it reads none."""
    reads = matrix != 0
    return reads.any(axis=1) * (matrix.shape[1] - 1 - reads[:, ::-1].argmax(axis=1))
