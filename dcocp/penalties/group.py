"""A penalty on the sizes of groups, so that whole groups are zero."""

import copy
from typing import Any, Self

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.errors import instance
from dcocp.penalties.base import Grouping, Penalty
from dcocp.penalties.norms import L1
from dcocp.penalties.profile import Minorants
from dcocp.space import FieldSpace, Space
from dcocp.space.groups import Groups, groups_over

OVER = ("components", "time", "space")


class Group(Penalty):
    """The penalty of each group's size, times the group's measure. Whole groups are then exactly zero.

    With `L1` over "time", that is beta T times the integral of sqrt(1/T integral of |u|^2 dt) dx.

    Parameters
    ----------
    penalty : Penalty
        Any but `Levels`, `TV` and another `Group`. A beta that varies is averaged over each group.
    over : {"components", "time", "space"}
        The size is a vector's length at one node; the root mean square of that over all steps at one node, so that a
        place is used throughout or never; or its root mean square over one step, so that a time is.
    """

    _groups: Groups

    def __init__(self, penalty: Penalty, over: str) -> None:
        self.penalty = instance("penalty", penalty, Penalty, "a Penalty such as L1(1e-3)")
        if not isinstance(over, str) or over not in OVER:
            raise ValueError(f'over is {over!r}. Pass "components", "time" or "space".')
        if cure := penalty.ungroupable:
            raise ValueError(f"penalty is {penalty!r}, which cannot act on a group's size. {cure}")
        self.over = self.grouped_over = over

    ungroupable = 'Use one Group: those over "time" and "space" hold all components already.'

    @property
    def beta(self) -> Any:
        return self.penalty.beta

    @property
    def weight(self) -> Nodal:
        """0: the slope at zero is the groups'."""
        return 0.0

    @property
    def grouping(self) -> Grouping:  # type: ignore[override]
        return Grouping(self._groups, self.penalty.weight)

    def h(self, u: Array, space: Space) -> float:
        """Return the penalty's h of the sizes. It is convex in u, because h rises with the size."""
        return self.penalty.h(self._groups.sizes(u), self._groups)

    def value(self, u: Array, space: Space) -> float:
        """Return the penalty of the sizes."""
        return self.penalty.value(self._groups.sizes(u), self._groups)

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return the penalty's subgradient at each size, times the group's direction."""
        sizes = self._groups.sizes(u)
        return self._along(u, sizes, self.penalty.subgradient(sizes, self._groups))

    def steered_subgradient(self, u: Array, pull: Array, space: Space) -> Array:
        sizes, pulls = map(self._groups.sizes, (u, pull))
        slopes = self.penalty.steered_subgradient(sizes, pulls, self._groups)
        return self._along(u, sizes, slopes) + self._along(pull, pulls, slopes * (sizes == 0))

    def _along(self, u: Array, sizes: Array, lengths: Array) -> Array:
        return u * self._groups.spread(np.divide(lengths, sizes, out=np.zeros_like(sizes), where=sizes > 0))

    @property
    def is_l1(self) -> bool:  # type: ignore[override]
        return self.penalty.is_l1

    @property
    def adapts_beta(self) -> bool:  # type: ignore[override]
        return self.penalty.adapts_beta

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        return self.penalty.jumps

    def minorants(self, space: Space) -> Minorants | None:
        return self.penalty.minorants(self._groups)

    def is_global(self, u: Array, alpha: float, space: Space) -> bool:
        return self.penalty.is_global(self._groups.sizes(u), alpha, self._groups)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        self.penalty.domain(alpha, *self._groups.size_range(lower, upper), self._groups)
        return lower, upper

    def admitted(self, u: Array, sparsest: Array, space: Space) -> Array:
        sizes = self._groups.sizes(u)
        kept = self.penalty.admitted(sizes, self._groups.sizes(sparsest), self._groups) == sizes
        return np.where(self._groups.spread(kept), u, sparsest)

    def held(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        largest = self.penalty.held(self._groups.sizes(u), *self._groups.size_range(lower, upper))[1]
        off = self._groups.spread(largest == 0)
        return np.where(off, 0.0, lower), np.where(off, 0.0, upper)

    def first_beta(self, thresholds: Array, keep: bool, space: Space) -> float:
        return self.penalty.first_beta(self._groups.sizes(thresholds), keep, self._groups)

    def next_beta(self, u: Array, sigma: float, space: Space) -> float | None:
        return self.penalty.next_beta(self._groups.sizes(u), sigma, self._groups)

    def _around(self, penalty: Penalty) -> Self:
        other = copy.copy(self)
        other.penalty = penalty
        return other

    def with_beta(self, beta: Nodal) -> Self:
        return self._around(self.penalty.with_beta(beta))

    def swept(self, value: float) -> Self | None:
        return None if (penalty := self.penalty.swept(value)) is None else self._around(penalty)

    def as_l1(self, weight: float) -> Self:
        return self._around(L1(weight))

    def at_nodes(self, field: FieldSpace) -> Self:
        groups, penalty = groups_over(field, self.over), self.penalty.at_nodes(field)
        other = self._around(penalty.on_groups(groups))
        other._groups = groups
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.penalty!r}, over={self.over!r})"
