"""A cheap bound for switches: the least of 1/2 x.Hx + g.x + c, with all switches on that a node has not turned off.

With M for the inverse of H on those entries, and x for the minimiser, turning switch j off as well raises the fit by

    loss_j = 1/2 x_j . (M_jj)^-1 x_j.

Order the open switches by falling loss. In the m-th part of the node, the first m are on and the next is off, so its
bound is the fit, plus those m prices, plus that loss. The budget or the prices end the list after a few parts.

References
----------
G. M. Furnival and R. W. Wilson, "Regressions by leaps and bounds".
"""

from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.choices.problem import OFF, ON, OPEN, SLACK, DenseProblem, Node

LEAST_EIGENVALUE = 1e-9  # of H, whose diagonal is about 1; with less, round-off could spoil its inverse
DISCOUNT = 1 - 1e-5  # on a loss, for the round-off that is left

# The work of a fit, in the units of `tree.py`.
SETUP_WORK = 1.0
WORK_PER_FLOP = 3e-6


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
        if fit.bound >= cutoff:
            return []
        prices = self.problem.switches.prices[fit.order]
        shares = self.problem.switches.shares
        on = node.switches == ON
        left = 1 + SLACK - shares @ on
        shares = shares[:, fit.order]
        if fit.bound + 2 * prices.min() >= cutoff or (2 * shares.min(axis=1) > left).any():
            supports = np.tile(on, (len(fit.order), 1))
            supports[np.arange(len(supports)), fit.order] = True
            return self.leaves(node, supports, cutoff) + self.leaves(node, on[None], cutoff)

        bounds = fit.bound + np.append(0, prices.cumsum()) + np.append(fit.losses, 0)
        fits = np.append(True, (shares.cumsum(axis=1) <= left[:, None]).all(axis=0))
        parts = []
        for m in np.flatnonzero(fits & (bounds < cutoff)):
            switches = node.switches.copy()
            switches[fit.order[:m]] = ON
            switches[fit.order[m : m + 1]] = OFF
            parts.append(node._replace(bound=max(node.bound, bounds[m]), switches=self.problem.settled(switches)))
        return parts

    def leaves(self, node: Node, supports: Mask, cutoff: float) -> list[Node]:
        """Return the node with each row of switches on, if its fit is below the cutoff. The rows have one count."""
        count = len(supports)
        chosen = self._members[np.nonzero(supports)[1]].reshape(count, -1)
        entries = np.hstack([chosen, np.broadcast_to(self._always, (count, len(self._always)))])
        g = self.problem.g[entries]
        x = np.linalg.solve(self._H[entries[:, :, None], entries[:, None, :]], -g[:, :, None])[:, :, 0]
        bounds = self._c + np.sum(g * x, axis=1) / 2 + supports @ self.problem.switches.prices
        self.work += SETUP_WORK / 2 + WORK_PER_FLOP * count * (entries.shape[1] + 10) ** 3 / 3
        good = np.flatnonzero(bounds < cutoff)
        return [node._replace(bound=max(node.bound, bounds[k]), switches=np.where(supports[k], ON, OFF)) for k in good]

    def neighbours(self, root: Node, on: Mask, cutoff: float) -> list[Node]:
        """Return the leaves that differ from `on` by one switch more, one fewer, or one exchanged; the best first."""
        switches = self.problem.switches
        single = np.eye(len(on), dtype=bool)
        more = single[~on & (root.switches == OPEN)]
        fewer = on & ~single[on & (root.switches == OPEN)]
        leaves = []
        for supports in [on | more, fewer, *(less | more for less in fewer)]:
            supports = supports[(supports @ switches.shares.T <= 1 + SLACK).all(axis=1)]
            if len(supports):
                leaves += self.leaves(root, supports, cutoff)
        return sorted(leaves, key=lambda leaf: leaf.bound)
