"""A limit on the measure of the support, as the exact penalty

    beta (||u||_1 - the largest integral of |u| over a set of that measure).

References
----------
J. Gotoh, A. Takeda and K. Tono, "DC formulations and algorithms for sparse optimization problems".
"""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from dcocp import errors
from dcocp.aliases import Array, Mask, Nodal
from dcocp.errors import number
from dcocp.penalties.base import Penalty
from dcocp.penalties.discrete import Discontinuous
from dcocp.penalties.profile import Mean, Minorants, Profile
from dcocp.space import Space, ordering
from dcocp.space.geometry import SUPPORT_DIGITS

FIRST_BETA = 1e-2  # of the critical weight; small, so that the support shrinks to fit from above
KEEPING_BETA = 2  # of the weight that holds every node, for a start that fits already
LEAST_PRICE = 1e-2  # of the largest gain; a first price near 0 would never get going
ROUNDED_SHARE = 1e-12  # `Space.support` rounds by less
BETA_GROWTH = 1.5  # of beta, from one stage to the next: more saves stages, but fixes the support sooner
BUDGET_SLACK = 1e-13  # of the budget, so that cells that fill it exactly fit in spite of round-off
UNEQUAL = 1e-9  # measures that differ by more than this share are not alike, so their number says nothing


class SupportBudget(Penalty):
    """Use at most a share of the measure, or at most a number of actuators.

    The penalty is beta times the L1 norm of u outside the set of that measure on which |u| is largest,
    so it is zero exactly when the budget holds. `ControlProblem.solve` raises beta until it does;
    `ControlProblem.objective` uses the beta that is given here. A lower bound is on the controls within the budget.

    Parameters
    ----------
    share : float
        In (0, 1): 0.05 is 5 % of the measure.
    beta : float
        The first weight. With 0, `solve` chooses one from ``critical_beta()``.
    count : int
        In place of `share`: at most so many numbers, points or groups. They must all have the same measure.
    """

    adapts_beta = True
    share: float | None = None
    count: int | None = None

    def __init__(self, share: float | None = None, beta: float = 0.0, *, count: int | None = None) -> None:
        if (share is None) == (count is None):
            raise TypeError("SupportBudget needs one of share and count. Pass share=0.05 for 5 %, or count=4 for four.")
        if count is not None:
            self.count = errors.count("count", count, at_least=1)
        elif isinstance(share, int) and share >= 1:
            raise ValueError(f"share is {share}. Pass a number > 0 and < 1; or count={share}, for so many actuators.")
        else:
            self.share = number("share", share, above=0, below=1)
        super().__init__(number("beta", beta, at_least=0))

    @property
    def is_counted(self) -> bool:  # type: ignore[override]
        return self.count is not None

    def _share(self, space: Space) -> float:
        return self.share or min((self.count or 0) * space.max(space.weights) / space.volume, 1.0)

    def value(self, u: Array, space: Space) -> float:
        """Return beta times the L1 norm outside the largest part."""
        return self.beta * space.integral((1 - self._largest_part(u, space)) * abs(u))

    def h(self, u: Array, space: Space) -> float:
        """Return beta times the L1 norm of the largest part."""
        return self.beta * space.integral(self._largest_part(u, space) * abs(u))

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return beta sign(u) on the largest part."""
        return self.beta * self._largest_part(u, space) * np.sign(u)

    def tie_breaking_subgradient(self, u: Array, descent: Array, space: Space) -> Array:
        """Break ties in favour of the nodes along which f falls fastest.

        Controls tie on whole regions: at their bounds, and at zero. Sharing there leaves much of the budget unused.
        """
        size = space.magnitude(u)
        budget = self._share(space) * space.volume * (1 + BUDGET_SLACK)
        level = _level(size, space.nodes, budget)
        above = size > level
        tied = size == level
        rank = np.where(above, np.finfo(float).max, tied * space.magnitude(descent))
        chosen = above | (rank > _level(rank, space.nodes, budget))
        # Unless the budget holds, h counts all of it, so a subgradient has to hand out the rest.
        part = _filled(chosen, tied & ~chosen & (level > 0), space.nodes, budget)
        return self.beta * part.repeat(space.components) * np.sign(np.where(u == 0, descent, u))

    def minorants(self, space: Space) -> Minorants:
        return _Prices(_usable(self._share(space) * space.volume, space.nodes), space)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        if self.count and space.max(space.weights) > (1 + UNEQUAL) * -space.max(-space.weights):
            raise ValueError(
                f"penalty has count={self.count}, but the nodes or groups differ in measure, so their number does not "
                "say how much they cover. Pass SupportBudget(share=...), a share of the measure."
            )
        if not self._fits(np.clip(0.0, lower, upper), space):
            limit = "count" if self.count else "share"
            raise ValueError(f"bounds exclude zero on more than the SupportBudget's {limit}. Relax one of them.")
        return lower, upper

    def projection(self, u: Array, sparsest: Array, space: Space) -> Array:
        """Keep the largest part that fits, and with it the nodes whose bounds exclude zero."""
        if self._fits(u, space):
            return u
        size = np.where(space.magnitude(sparsest) > 0, np.finfo(float).max, space.magnitude(u))
        kept = size > _level(size, space.nodes, self._share(space) * space.volume * (1 + BUDGET_SLACK))
        return np.where(kept.repeat(space.components), u, sparsest)

    def swept(self, value: float) -> Self:
        other = copy.copy(self)
        if self.count:
            other.count = errors.count("betas, which are a SupportBudget's counts, has one that", value, at_least=1)
        else:
            other.share = number("betas, which are a SupportBudget's shares, has one that", value, above=0, below=1)
        return other

    def first_beta(self, thresholds: Array, keep: bool, space: Space) -> float:
        largest = space.max(thresholds)
        if keep:
            return max(self.beta, KEEPING_BETA * largest)
        return self.beta or FIRST_BETA * largest

    def next_beta(self, u: Array, sigma: float, space: Space) -> float | None:
        if self._fits(u, space):
            return None
        return BETA_GROWTH * self.beta or FIRST_BETA * sigma * space.max(abs(u))

    def held(self) -> Penalty:
        return _Chosen(0.0)

    def _fits(self, u: Array, space: Space) -> bool:
        """The share is rounded as the support is, so that 5 of 36 equal cells are not above 5 / 36."""
        return space.support(u) <= round(self._share(space), SUPPORT_DIGITS)

    def _largest_part(self, u: Array, space: Space) -> Array:
        """Return how much of each node lies in the largest part."""
        if self._fits(u, space):
            return np.ones_like(u)
        size = space.magnitude(u)
        budget = self._share(space) * space.volume
        level = _level(size, space.nodes, budget)
        return _filled(size > level, size == level, space.nodes, budget).repeat(space.components)


class _Chosen(Discontinuous):
    """A budget whose support has been chosen. I-ADCA keeps the other nodes at zero, so it stays within that."""

    def h(self, u: Array, space: Space) -> float:
        return 0.0

    def fixed_support(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.where(u == 0, 0.0, lower), np.where(u == 0, 0.0, upper)


class _Prices(Minorants):
    """Within the budget, 0 >= lambda (support - budget) for any price lambda >= 0. That is L0, less a constant.

    A vector's components split their node's price. Any split is true, and that in proportion to their gains is tight.
    """

    coupled = True

    def __init__(self, budget: float, space: Space) -> None:
        super().__init__(Profile(p=np.sign, slope=np.zeros_like))
        self.budget = budget
        self.space = space
        self.split: Nodal = 1 / space.components

    def _without_l1(self, parameter: float) -> Profile:
        return replace(self._profile, beta=parameter * self.split, constant=-parameter * self.budget)

    def first_parameter(self, u: Array, best: Array, gains: Array) -> float:
        """Return the price at which the nodes that gain more just fill the budget."""
        space = self.space
        gains = np.nan_to_num(gains, posinf=0)  # without alpha, a node with an infinite bound may gain without end
        node_gains = space.magnitude(gains)
        if space.components > 1:
            totals = node_gains.repeat(space.components)
            self.split = np.divide(gains, totals, out=np.full_like(gains, 1 / space.components), where=totals > 0)
        return max(_level(node_gains, space.nodes, self.budget), LEAST_PRICE * space.max(node_gains))

    def dual_update(self, parameter: float, mean: Mean) -> tuple[float, float]:
        used = self.space.integral(self.split * mean(lambda t: np.sign(abs(t))))
        return parameter * used / self.budget, used - self.budget


def _usable(budget: float, space: Space) -> float:
    """Return a measure that no support within the budget exceeds. Equal cells cannot use a part of a cell."""
    smallest = -space.max(-space.weights)
    largest = space.max(space.weights)
    budget += ROUNDED_SHARE * space.volume
    return min(budget, budget // smallest * largest) or budget


def _filled(whole: Mask, tied: Mask, space: Space, budget: float) -> Array:
    """Return 1 on the whole nodes, and on the tied ones an equal share of what is left of the budget."""
    left = budget - space.integral(whole)
    measure = space.integral(tied)
    return whole + (np.clip(left / measure, 0, 1) if measure else 0.0) * tied


def _level(size: Array, space: Space, budget: float) -> float:
    """Return the least level such that the nodes above it fit the budget."""
    return ordering.level(size, space.weights, budget, space.comm)
