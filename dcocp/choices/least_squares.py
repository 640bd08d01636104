"""A cheap bound for indicators: the least of 1/2 x.Hx + g.x + c, with all indicators on that a node has not turned off.

With M for the inverse of H on those entries, and x for the minimiser, turning indicator j off as well raises the fit by

    loss_j = 1/2 x_j . (M_jj)^-1 x_j.

Order the open indicators by falling loss. In the m-th part of the node, the first m are on and the next is off, so its
bound is the fit, plus those m prices, plus that loss. The budget or the prices end the list after a few parts.
Near the leaves it is quicker to fit them all. What they share is then eliminated once, so that a leaf costs by the
indicators in which it differs. Each minimiser is a witness, and the checker makes the bound of it.

References
----------
G. M. Furnival and R. W. Wilson, "Regressions by leaps and bounds".
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense_fits import FitBounds, submatrix
from dcocp.checker.dense_problem import OFF, ON, OPEN, SLACK, DenseProblem, TreeNode
from dcocp.choices.limited_fit import LimitedFit, LimitedFits

LEAST_EIGENVALUE = 1e-9  # of H, whose diagonal is about 1; with less, round-off could spoil its inverse
NARROW = 1e3  # the farthest bound that may lend H some curvature; the fit pays for that with its square
FALL = 1e-9  # a fit that falls by less is the same

# The work of a fit, in the units of `tree.py`.
FIT_SETUP_WORK = 1.5
FIT_WORK_PER_FLOP = 3e-7
FIT_WORK_PER_ENTRY = 2e-4  # of its matrix

ENUMERATION = 25  # the work up to which all leaves of a node are fitted at once, which saves the nodes in between
FITTED_AT_ONCE = 2e6  # entries of the leaves' matrices and witnesses, for the sake of memory


class Fit(NamedTuple):
    """A node's bound, its open indicators in the order of falling loss, and the bound with each of those off."""

    bound: float
    order: Indices
    without: Array


class LeastSquares:
    """The fits of a problem whose indicators all have the same number of entries. `pause` may raise.

    Attributes
    ----------
    work : float
        That of all fits so far.
    """

    def __init__(self, bounds: FitBounds, pause: Callable[[], None]) -> None:
        self.problem = bounds.problem
        members = self.problem.indicators.members
        self.work = 0.0
        self._bounds = bounds
        self._pause = pause
        self._limited = LimitedFits(bounds, pause)
        self._members = np.nonzero(members)[1].reshape(len(members), -1)
        self._always = np.flatnonzero(~members.any(axis=0))

    @classmethod
    def of(cls, problem: DenseProblem, pause: Callable[[], None]) -> "LeastSquares | None":
        """Return None if the problem has no such indicators, or no such fit."""
        has_nothing_to_fit = np.array_equal(problem.H, np.diag(problem.alpha))  # the cost is linear, or is lacking
        if len(set(problem.indicators.members.sum(axis=1))) != 1 or len(problem.l2) or has_nothing_to_fit:
            return None
        is_narrow = np.maximum(-problem.lower, problem.upper) < NARROW
        for ridge in (0 * problem.g, 4 * (LEAST_EIGENVALUE + problem.curvature_errors) * is_narrow):
            bounds = FitBounds(problem, ridge)
            if bounds.modulus >= LEAST_EIGENVALUE:
                return cls(bounds, pause)
        return None

    def within_limits(self, leaf: TreeNode, cutoff: float) -> LimitedFit:
        fit = self._limited.fit(leaf, cutoff)
        self.work += fit.work
        return fit

    def work_of_a_leaf(self, root: TreeNode) -> float:
        """Return about that of cutting off one of the largest by its limits."""
        return self._limited.work(self._size(root.states == ON, self._most(root, -math.inf, 0)))

    def parts(self, node: TreeNode, cutoff: float) -> list[TreeNode]:
        """Split a node that has open indicators. Leave out the parts whose bounds are above the cutoff."""
        work = _work(self._size(node.states != OFF))
        if (leaves := self._all_leaves(node, -math.inf, cutoff, work)) is not None:
            return leaves
        fit = self._fit(node)
        self.work += work
        if fit.bound >= cutoff:
            return []
        if (leaves := self._all_leaves(node, fit.bound, cutoff, max(ENUMERATION, work))) is not None:
            return leaves

        prices = self.problem.indicators.prices[fit.order]
        can_be_on = self._can_be_on(node, prices, self.problem.indicators.shares[:, fit.order], fit.bound, cutoff)
        bounds = np.append(0, prices.cumsum()) + np.append(fit.without, fit.bound)
        parts = []
        for m in np.flatnonzero(np.append(True, can_be_on) & (bounds < cutoff)):
            states = node.states.copy()
            states[fit.order[:m]] = ON
            states[fit.order[m : m + 1]] = OFF
            states = self.problem.indicators.settled(states)
            parts.append(node._replace(bound=max(node.bound, bounds[m]), states=states))
        return parts

    def neighbours(self, root: TreeNode, on: Mask, cutoff: float) -> list[TreeNode]:
        """Return the leaves below the cutoff with one indicator more than `on`, one fewer, or one exchanged.

        The best comes first.
        """
        is_open = root.states == OPEN
        others = np.flatnonzero(is_open & ~on)
        leaves = self._leaves(root, on, others, [1], cutoff)
        for j in np.flatnonzero(is_open & on):
            leaves += self._leaves(root, on & (np.arange(len(on)) != j), others, [0, 1], cutoff)
        return sorted(leaves, key=lambda leaf: leaf.bound)

    def descended(self, root: TreeNode, on: Mask) -> TreeNode:
        """Go from neighbour to best neighbour for as long as the fit falls. Return the last leaf."""
        better = self._leaves(root, on, np.empty(0, dtype=np.intp), [0], math.inf)
        while better:
            leaf = better[0]
            better = self.neighbours(root, leaf.states == ON, leaf.bound - FALL * (1 + abs(leaf.bound)))
        return leaf

    def _size(self, on: Mask, more: int = 0) -> int:
        """Return the number of entries that may be nonzero with these indicators, and so many more."""
        return len(self._always) + (int(on.sum()) + more) * self._members.shape[1]

    def _can_be_on(self, node: TreeNode, prices: Array, shares: Array, bound: float, cutoff: float) -> Mask:
        """Say whether the first of these open indicators can, the first two, and so on."""
        left = 1 + SLACK - self.problem.indicators.shares @ (node.states == ON)
        return (bound + prices.cumsum() < cutoff) & (shares.cumsum(axis=1) <= left[:, None]).all(axis=0)

    def _most(self, node: TreeNode, bound: float, cutoff: float) -> int:
        """Return how many open indicators can be on at most, given the node's fit."""
        _, prices, shares = self.problem.indicators
        is_open = node.states == OPEN
        return int(self._can_be_on(node, np.sort(prices[is_open]), np.sort(shares[:, is_open]), bound, cutoff).sum())

    def _fit(self, node: TreeNode) -> Fit:
        is_open = node.states == OPEN
        on = node.states == ON
        blocks = self._members[is_open]
        count, width = blocks.shape
        entries = np.concatenate([blocks.ravel(), self._members[on].ravel(), self._always])
        M = np.linalg.inv(submatrix(self._bounds.H, entries))
        x = -M @ self._bounds.g[entries]

        # The minimiser with each open indicator off, and then x itself.
        witnesses = np.tile(x, (count + 1, 1))
        own = np.arange(count * width).reshape(count, width)
        if width == 1:  # three times as quick
            witnesses[:count] -= (x[:count] / M.diagonal()[:count])[:, None] * M.T[:count]
        else:
            solved = np.linalg.solve(M[own[:, :, None], own[:, None, :]], x[own][:, :, None])
            witnesses[:count] -= np.sum(solved * M[own], axis=1)
        free = np.ones(witnesses.shape, dtype=bool)
        free[np.arange(count)[:, None], own] = False
        bounds = self._bounds.of_nodes(witnesses, entries, free, on)
        order = np.argsort(-bounds[:-1])
        return Fit(bounds[-1], np.flatnonzero(is_open)[order], bounds[order])

    def _all_leaves(self, node: TreeNode, bound: float, cutoff: float, work: float) -> list[TreeNode] | None:
        """Return those below the cutoff, the best last; or None if that would take more than this work."""
        on = node.states == ON
        candidates = np.flatnonzero(node.states == OPEN)
        counts = list(range(self._most(node, bound, cutoff) + 1))
        if self._work_of_leaves(on, candidates, counts) > work:
            return None
        return sorted(self._leaves(node, on, candidates, counts, cutoff), key=lambda leaf: -leaf.bound)

    def _work_of_leaves(self, on: Mask, candidates: Indices, counts: list[int]) -> float:
        width = self._members.shape[1]
        shared = self._size(on)
        size = shared + len(candidates) * width
        total = FIT_SETUP_WORK + (FIT_WORK_PER_ENTRY / 2 + FIT_WORK_PER_FLOP * shared) * size**2
        for count in counts:
            own = count * width
            of_one = FIT_WORK_PER_ENTRY * (own**2 / 2 + size) + FIT_WORK_PER_FLOP * (own**3 / 3 + size**2)
            total += min(math.comb(len(candidates), count), 10**9) * of_one
        return total

    def _leaves(
        self, node: TreeNode, on: Mask, candidates: Indices, counts: list[int], cutoff: float
    ) -> list[TreeNode]:
        """Return the leaves below the cutoff that have `on`, and so many of the candidates as the budgets allow."""
        indicators = self.problem.indicators
        width = self._members.shape[1]
        k = self._size(on)
        entries = np.concatenate([self._always, self._members[on].ravel(), self._members[candidates].ravel()])
        work = self._work_of_leaves(on, candidates, counts)
        self.work += work

        # Given the candidates' entries z, the shared ones are -E (z, 1). That leaves 1/2 z.Sz + s.z.
        Hg = np.column_stack([submatrix(self._bounds.H, entries), self._bounds.g[entries]])
        E = np.linalg.solve(Hg[:k, :k], Hg[:k, k:])
        Ss = Hg[k:, k:] - Hg[k:, :k] @ E
        S = Ss[:, :-1].reshape(len(candidates), width, len(candidates), width)
        s = Ss[:, -1].reshape(len(candidates), width)

        leaves = []
        for count in counts:
            every = _combinations(len(candidates), count)
            step = math.ceil(FITTED_AT_ONCE / ((count * width) ** 2 + len(entries) + 1))
            for first in range(0, len(every), step):
                if work > ENUMERATION:
                    self._pause()
                chosen = every[first : first + step]
                rows = np.arange(len(chosen))[:, None]
                supports = np.tile(on, (len(chosen), 1))
                supports[rows, candidates[chosen]] = True
                blocks = np.zeros((len(chosen), len(candidates), width))
                blocks[rows, chosen] = _minimisers(S, s, chosen)
                z = blocks.reshape(len(chosen), -1)
                x = np.hstack([-z @ E[:, :-1].T - E[:, -1], z])
                free = np.hstack([np.ones((len(x), k), dtype=bool), supports[:, candidates].repeat(width, axis=1)])
                bounds = self._bounds.of_nodes(x, entries, free, supports)
                for i in np.flatnonzero((bounds < cutoff) & (supports @ indicators.shares.T <= 1 + SLACK).all(axis=1)):
                    states = np.where(supports[i], ON, OFF)
                    leaves.append(node._replace(bound=max(node.bound, bounds[i]), states=states))
        return leaves


def _work(size: int) -> float:
    """Return that of a node's fit with so many entries."""
    return FIT_SETUP_WORK + (FIT_WORK_PER_ENTRY + 2 * FIT_WORK_PER_FLOP * size) * size**2


def _minimisers(S: Array, s: Array, chosen: Indices) -> Array:
    """Return that of 1/2 z.Sz + s.z for each row of blocks. S is indexed by block, entry, block and entry."""
    count, size = len(chosen), chosen.shape[1] * s.shape[1]
    matrices = S[chosen[:, :, None], :, chosen[:, None, :], :].swapaxes(2, 3).reshape(count, size, size)
    z = np.linalg.solve(matrices, -s[chosen].reshape(count, size, 1))
    return np.reshape(z, (*chosen.shape, s.shape[1]))


@functools.cache
def _combinations(size: int, count: int) -> Indices:
    return np.array(list(itertools.combinations(range(size), count)), dtype=np.intp)
