"""A cheap bound for switches: the least of 1/2 x.Hx + g.x + c, with all switches on that a node has not turned off.

With M for the inverse of H on those entries, and x for the minimiser, turning switch j off as well raises the fit by

    loss_j = 1/2 x_j . (M_jj)^-1 x_j.

Order the open switches by falling loss. In the m-th part of the node, the first m are on and the next is off, so its
bound is the fit, plus those m prices, plus that loss. The budget or the prices end the list after a few parts.
Near the leaves it is quicker to fit them all.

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
from dcocp.checker.dense_problem import OFF, ON, OPEN, SLACK, DenseProblem, Node

LEAST_EIGENVALUE = 1e-9  # of H, whose diagonal is about 1; with less, round-off could spoil its inverse
DISCOUNT = 1 - 1e-5  # on a loss, for the round-off that is left
FALL = 1e-9  # a fit that falls by less is the same

# The work of a fit, in the units of `tree.py`.
SETUP_WORK = 1.5
WORK_PER_FLOP = 3e-6
WORK_PER_ENTRY = 2e-4  # of the matrix of a leaf, when many are fitted at once

ENUMERATION = 25  # the work up to which all leaves of a node are fitted at once, which saves the nodes in between
MOST_LEAVES = 30  # that may pass; if more do, their nodes are worth a conic solve
MOST_NEIGHBOURS = 5  # of a new best leaf, that are solved in the hope of a better one


class Fit(NamedTuple):
    """A node's bound, and its open switches in the order of falling loss."""

    bound: float
    order: Indices
    losses: Array


class LeastSquares:
    """The fits of a problem whose switches all have the same number of entries.

    Attributes
    ----------
    work : float
        That of all fits so far.
    """

    def __init__(self, problem: DenseProblem, H: Array, c: float) -> None:
        members = problem.switches.members
        self.problem = problem
        self.work = 0.0
        self._H = H
        self._c = c
        self._members = np.nonzero(members)[1].reshape(len(members), -1)
        self._always = np.flatnonzero(~members.any(axis=0))

    @classmethod
    def of(cls, problem: DenseProblem) -> "LeastSquares | None":
        """Return None if the problem has no such switches, or no such fit."""
        if len(set(problem.switches.members.sum(axis=1))) != 1 or len(problem.l2):
            return None
        # The least that H can be, for all that is known of it.
        H = problem.H - problem.noise * np.diag(problem.H.diagonal())
        c = problem.c - problem.noise * abs(problem.c)
        if np.linalg.eigvalsh(H)[0] >= LEAST_EIGENVALUE:
            return cls(problem, H, c)
        # Within its bounds, an entry has x^2 - farthest^2 <= 0. Some of that makes H definite.
        farthest = np.maximum(-problem.lower, problem.upper)
        ridge = 4 * LEAST_EIGENVALUE * np.isfinite(farthest)
        H = H + np.diag(ridge)
        c -= ridge @ np.nan_to_num(farthest, posinf=0) ** 2 / 2
        return cls(problem, H, c) if np.linalg.eigvalsh(H)[0] >= LEAST_EIGENVALUE else None

    def fit(self, node: Node) -> Fit:
        is_open = node.switches == OPEN
        on = node.switches == ON
        blocks = self._members[is_open]
        count, width = blocks.shape
        entries = np.concatenate([blocks.ravel(), self._members[on].ravel(), self._always])
        H = self._H[entries[:, None], entries]
        g = self.problem.g[entries]
        M = np.linalg.inv(H)
        x = -M @ g
        bound = self._c + x @ (H @ x / 2 + g) + self.problem.switches.prices @ on

        own = np.arange(count * width).reshape(count, width)
        if width == 1:  # three times as quick
            losses = x[:count] ** 2 / M.diagonal()[:count]
        else:
            solved = np.linalg.solve(M[own[:, :, None], own[:, None, :]], x[own][:, :, None])
            losses = np.sum(x[own] * solved[:, :, 0], axis=1)
        order = np.argsort(-losses)
        self.work += SETUP_WORK + WORK_PER_FLOP * len(entries) ** 3
        return Fit(bound, np.flatnonzero(is_open)[order], DISCOUNT / 2 * losses[order])

    def parts(self, node: Node, fit: Fit, cutoff: float) -> list[Node]:
        """Split a node that has open switches. Leave out the parts whose bounds are above the cutoff."""
        prices = self.problem.switches.prices[fit.order]
        shares = self.problem.switches.shares
        left = 1 + SLACK - shares @ (node.switches == ON)
        shares = shares[:, fit.order]

        def can_be_on(prices: Array, shares: Array) -> Mask:
            """Say whether the first one can, the first two, and so on."""
            return (fit.bound + prices.cumsum() < cutoff) & (shares.cumsum(axis=1) <= left[:, None]).all(axis=0)

        leaves = self._all_leaves(node, fit.order, int(can_be_on(np.sort(prices), np.sort(shares)).sum()), cutoff)
        if leaves is not None:
            return leaves
        bounds = fit.bound + np.append(0, prices.cumsum()) + np.append(fit.losses, 0)
        parts = []
        for m in np.flatnonzero(np.append(True, can_be_on(prices, shares)) & (bounds < cutoff)):
            switches = node.switches.copy()
            switches[fit.order[:m]] = ON
            switches[fit.order[m : m + 1]] = OFF
            parts.append(node._replace(bound=max(node.bound, bounds[m]), switches=self.problem.settled(switches)))
        return parts

    def neighbours(self, root: Node, on: Mask, cutoff: float) -> list[Node]:
        """Return the best few leaves that have one switch more than `on`, one fewer, or one exchanged."""
        is_open = root.switches == OPEN
        more = np.flatnonzero(is_open & ~on)[:, None]
        kept = np.flatnonzero(on)
        supports = [_joined(kept, more)]
        for j in np.flatnonzero(is_open & on):
            supports += [kept[kept != j][None], _joined(kept[kept != j], more)]
        found = [pair for each in supports for pair in self._below(each, cutoff)]
        return self._leaves(root, heapq.nsmallest(MOST_NEIGHBOURS, found, key=lambda pair: pair[0]))[::-1]

    def descended(self, root: Node, on: Mask) -> Node:
        """Go from neighbour to best neighbour for as long as the fit falls. Return the last leaf."""
        better = self._leaves(root, self._below(np.flatnonzero(on)[None], math.inf))
        while better:
            leaf = better[0]
            better = self.neighbours(root, leaf.switches == ON, leaf.bound - FALL * (1 + abs(leaf.bound)))
        return leaf

    def _all_leaves(self, node: Node, candidates: Indices, most: int, cutoff: float) -> list[Node] | None:
        """Return those with up to so many more switches on. Return None if splitting the node is the better way."""
        on = np.flatnonzero(node.switches == ON)
        if self._work(math.comb(len(candidates), min(most, len(candidates) // 2)), len(on) + most) > ENUMERATION:
            return None
        supports = [_joined(on, candidates[_combinations(len(candidates), count)]) for count in range(most + 1)]
        found = [pair for each in supports for pair in self._below(each, cutoff)]
        return self._leaves(node, found) if len(found) <= MOST_LEAVES else None

    def _below(self, supports: Indices, cutoff: float) -> list[tuple[float, Indices]]:
        """Return the fits that are below the cutoff, of those rows of switches that the budgets allow."""
        switches = self.problem.switches
        count, length = supports.shape
        chosen = self._members[supports].reshape(count, length * self._members.shape[1])
        entries = _joined(self._always, chosen)
        g = self.problem.g[entries]
        x = np.linalg.solve(self._H[entries[:, :, None], entries[:, None, :]], -g[:, :, None])[:, :, 0]
        bounds = self._c + np.einsum("ij,ij->i", g, x) / 2 + switches.prices[supports].sum(axis=1)
        self.work += self._work(count, length)
        good = np.flatnonzero(bounds < cutoff)
        good = good[(switches.shares[:, supports[good]].sum(axis=2) <= 1 + SLACK).all(axis=0)]
        return list(zip(bounds[good], supports[good], strict=True))

    def _work(self, count: int, length: int) -> float:
        size = len(self._always) + length * self._members.shape[1]
        return SETUP_WORK / 4 + min(count, 10**9) * (WORK_PER_FLOP * size**3 / 3 + WORK_PER_ENTRY * (size + 2) ** 2)

    def _leaves(self, node: Node, found: list[tuple[float, Indices]]) -> list[Node]:
        """Return the node with each of these supports, the best last."""
        leaves = []
        for bound, support in sorted(found, key=lambda pair: -pair[0]):
            switches = np.full_like(node.switches, OFF)
            switches[support] = ON
            leaves.append(node._replace(bound=max(node.bound, bound), switches=switches))
        return leaves


@functools.cache
def _combinations(size: int, count: int) -> Indices:
    return np.array(list(itertools.combinations(range(size), count)), dtype=np.intp)


def _joined(first: Indices, rows: Indices) -> Indices:
    """Put the same numbers before each row."""
    joined = np.empty((len(rows), len(first) + rows.shape[1]), dtype=np.intp)
    joined[:, : len(first)] = first
    joined[:, len(first) :] = rows
    return joined
