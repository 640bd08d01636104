"""A cheap bound for indicators: the least of 1/2 x.Hx + g.x + c, with all indicators on that a node has not turned off.

With M for the inverse of H on those entries, and x for the minimiser, turning indicator j off as well raises the fit by

    loss_j = 1/2 x_j . (M_jj)^-1 x_j.

Order the open indicators by falling loss. In the m-th part of the node, the first m are on and the next is off, so its
bound is the fit, plus those m prices, plus that loss. The budget or the prices end the list after a few parts.
Near the leaves it is quicker to fit them all. Each minimiser is a witness, and the checker makes the bound of it.

References
----------
G. M. Furnival and R. W. Wilson, "Regressions by leaps and bounds".
"""

import functools
import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense_fits import FitBounds
from dcocp.checker.dense_problem import OFF, ON, OPEN, SLACK, DenseProblem, TreeNode

LEAST_EIGENVALUE = 1e-9  # of H, whose diagonal is about 1; with less, round-off could spoil its inverse
NARROW = 1e3  # the farthest bound that may lend H some curvature; the fit pays for that with its square
FALL = 1e-9  # a fit that falls by less is the same

# The work of a fit, in the units of `tree.py`.
FIT_SETUP_WORK = 1.5
FIT_WORK_PER_FLOP = 3e-6
FIT_WORK_PER_ENTRY = 2e-4  # of the matrix of a leaf, when many are fitted at once

ENUMERATION = 25  # the work up to which all leaves of a node are fitted at once, which saves the nodes in between
MOST_LEAVES = 30  # that may pass; if more do, their nodes are worth a conic solve
MOST_NEIGHBOURS = 5  # of a new best leaf, that are solved in the hope of a better one


class Fit(NamedTuple):
    """A node's bound, its open indicators in the order of falling loss, and the bound with each of those off."""

    bound: float
    order: Indices
    without: Array


class LeastSquares:
    """The fits of a problem whose indicators all have the same number of entries.

    Attributes
    ----------
    work : float
        That of all fits so far.
    """

    def __init__(self, problem: DenseProblem, bounds: FitBounds) -> None:
        members = problem.indicators.members
        self.problem = problem
        self.work = 0.0
        self._bounds = bounds
        self._members = np.nonzero(members)[1].reshape(len(members), -1)
        self._always = np.flatnonzero(~members.any(axis=0))

    @classmethod
    def of(cls, problem: DenseProblem) -> "LeastSquares | None":
        """Return None if the problem has no such indicators, or no such fit."""
        has_nothing_to_fit = np.array_equal(problem.H, np.diag(problem.alpha))  # the cost is linear, or is lacking
        if len(set(problem.indicators.members.sum(axis=1))) != 1 or len(problem.l2) or has_nothing_to_fit:
            return None
        is_narrow = np.maximum(-problem.lower, problem.upper) < NARROW
        for ridge in (0 * problem.g, 4 * (LEAST_EIGENVALUE + problem.curvature_errors) * is_narrow):
            bounds = FitBounds(problem, ridge)
            if bounds.modulus >= LEAST_EIGENVALUE:
                return cls(problem, bounds)
        return None

    def fit(self, node: TreeNode) -> Fit:
        is_open = node.states == OPEN
        on = node.states == ON
        blocks = self._members[is_open]
        count, width = blocks.shape
        entries = np.concatenate([blocks.ravel(), self._members[on].ravel(), self._always])
        M = np.linalg.inv(self._bounds.H[entries[:, None], entries])
        x = -M @ self._bounds.g[entries]

        # The minimiser with each open indicator off, and then x itself.
        witnesses = np.tile(x, (count + 1, 1))
        own = np.arange(count * width).reshape(count, width)
        if width == 1:  # three times as quick
            witnesses[:count] -= (x[:count] / M.diagonal()[:count])[:, None] * M.T[:count]
        else:
            solved = np.linalg.solve(M[own[:, :, None], own[:, None, :]], x[own][:, :, None])
            witnesses[:count] -= np.sum(solved * M.T[own], axis=1)
        free = np.ones(witnesses.shape, dtype=bool)
        free[np.arange(count)[:, None], own] = False
        bounds = self._bounds.of_nodes(witnesses, entries, free, on)

        order = np.argsort(-bounds[:-1])
        self.work += FIT_SETUP_WORK + FIT_WORK_PER_FLOP * len(entries) ** 3
        return Fit(bounds[-1], np.flatnonzero(is_open)[order], bounds[order])

    def parts(self, node: TreeNode, fit: Fit, cutoff: float) -> list[TreeNode]:
        """Split a node that has open indicators. Leave out the parts whose bounds are above the cutoff."""
        prices = self.problem.indicators.prices[fit.order]
        shares = self.problem.indicators.shares
        left = 1 + SLACK - shares @ (node.states == ON)
        shares = shares[:, fit.order]

        def can_be_on(prices: Array, shares: Array) -> Mask:
            """Say whether the first one can, the first two, and so on."""
            return (fit.bound + prices.cumsum() < cutoff) & (shares.cumsum(axis=1) <= left[:, None]).all(axis=0)

        leaves = self._all_leaves(node, fit.order, int(can_be_on(np.sort(prices), np.sort(shares)).sum()), cutoff)
        if leaves is not None:
            return leaves
        bounds = np.append(0, prices.cumsum()) + np.append(fit.without, fit.bound)
        parts = []
        for m in np.flatnonzero(np.append(True, can_be_on(prices, shares)) & (bounds < cutoff)):
            states = node.states.copy()
            states[fit.order[:m]] = ON
            states[fit.order[m : m + 1]] = OFF
            states = self.problem.indicators.settled(states)
            parts.append(node._replace(bound=max(node.bound, bounds[m]), states=states))
        return parts

    def neighbours(self, root: TreeNode, on: Mask, cutoff: float) -> list[TreeNode]:
        """Return the best few leaves that have one indicator more than `on`, one fewer, or one exchanged."""
        is_open = root.states == OPEN
        more = np.flatnonzero(is_open & ~on)[:, None]
        kept = np.flatnonzero(on)
        supports = [_joined(kept, more)]
        for j in np.flatnonzero(is_open & on):
            supports += [kept[kept != j][None], _joined(kept[kept != j], more)]
        found = [pair for each in supports for pair in self._below(each, cutoff)]
        return self._leaves(root, heapq.nsmallest(MOST_NEIGHBOURS, found, key=lambda pair: pair[0]))[::-1]

    def descended(self, root: TreeNode, on: Mask) -> TreeNode:
        """Go from neighbour to best neighbour for as long as the fit falls. Return the last leaf."""
        better = self._leaves(root, self._below(np.flatnonzero(on)[None], math.inf))
        while better:
            leaf = better[0]
            better = self.neighbours(root, leaf.states == ON, leaf.bound - FALL * (1 + abs(leaf.bound)))
        return leaf

    def _all_leaves(self, node: TreeNode, candidates: Indices, most: int, cutoff: float) -> list[TreeNode] | None:
        """Return those with up to so many more indicators on. Return None if splitting the node is the better way."""
        on = np.flatnonzero(node.states == ON)
        if self._work(math.comb(len(candidates), min(most, len(candidates) // 2)), len(on) + most) > ENUMERATION:
            return None
        supports = [_joined(on, candidates[_combinations(len(candidates), count)]) for count in range(most + 1)]
        found = [pair for each in supports for pair in self._below(each, cutoff)]
        return self._leaves(node, found) if len(found) <= MOST_LEAVES else None

    def _below(self, supports: Indices, cutoff: float) -> list[tuple[float, Indices]]:
        """Return the fits that are below the cutoff, of those rows of indicators that the budgets allow."""
        indicators = self.problem.indicators
        count, length = supports.shape
        chosen = self._members[supports].reshape(count, length * self._members.shape[1])
        entries = _joined(self._always, chosen)
        bounds = self._bounds.of_leaves(_minimisers, entries, supports)
        self.work += self._work(count, length)
        good = np.flatnonzero(bounds < cutoff)
        good = good[(indicators.shares[:, supports[good]].sum(axis=2) <= 1 + SLACK).all(axis=0)]
        return list(zip(bounds[good], supports[good], strict=True))

    def _work(self, count: int, length: int) -> float:
        size = len(self._always) + length * self._members.shape[1]
        return FIT_SETUP_WORK / 4 + min(count, 10**9) * (
            FIT_WORK_PER_FLOP * size**3 / 3 + FIT_WORK_PER_ENTRY * (size + 2) ** 2
        )

    def _leaves(self, node: TreeNode, found: list[tuple[float, Indices]]) -> list[TreeNode]:
        """Return the node with each of these supports, the best last."""
        leaves = []
        for bound, support in sorted(found, key=lambda pair: -pair[0]):
            states = np.full_like(node.states, OFF)
            states[support] = ON
            leaves.append(node._replace(bound=max(node.bound, bound), states=states))
        return leaves


def _minimisers(H: Array, g: Array) -> Array:
    return np.asarray(np.linalg.solve(H, -g[:, :, None])[:, :, 0], dtype=float)


@functools.cache
def _combinations(size: int, count: int) -> Indices:
    return np.array(list(itertools.combinations(range(size), count)), dtype=np.intp)


def _joined(first: Indices, rows: Indices) -> Indices:
    """Put the same numbers before each row."""
    joined = np.empty((len(rows), len(first) + rows.shape[1]), dtype=np.intp)
    joined[:, : len(first)] = first
    joined[:, len(first) :] = rows
    return joined
