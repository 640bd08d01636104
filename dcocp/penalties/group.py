"""A penalty on the sizes of groups, so that whole groups are zero."""

import copy
from collections.abc import Callable
from typing import Any, Self

from dcocp.aliases import Array, Nodal
from dcocp.errors import instance
from dcocp.penalties.base import Penalty, Summand, overrides
from dcocp.space import FieldSpace, Space
from dcocp.space.groups import Groups, groups_over

OVER = ("components", "time", "space")
ONE_GROUP = 'Use one Group: those over "time" and "space" hold all components already.'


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

    def __init__(self, penalty: Penalty, over: str) -> None:
        self.penalty = instance("penalty", penalty, Penalty, "a Penalty such as L1(1e-3)")
        if not isinstance(over, str) or over not in OVER:
            raise ValueError(f'over is {over!r}. Pass "components", "time" or "space".')
        for summand in penalty.summands():
            cure = ONE_GROUP if summand.over else summand.penalty.ungroupable
            if cure:
                raise ValueError(f"penalty is {penalty!r}, which cannot act on a group's size. {cure}")
        self.over = over
        self._groups: Groups | None = None

    @property
    def beta(self) -> Any:
        return self.penalty.beta

    @property
    def weight(self) -> Nodal:
        """0: the slope at zero is the groups'."""
        return 0.0

    def h(self, u: Array, space: Space) -> float:
        """Return the penalty's h of the sizes. It is convex in u, because h rises with the size."""
        groups = self._known_groups()
        return self.penalty.h(groups.sizes(u), groups)

    def value(self, u: Array, space: Space) -> float:
        """Return the penalty of the sizes."""
        groups = self._known_groups()
        return self.penalty.value(groups.sizes(u), groups)

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return the penalty's subgradient at each size, times the group's direction."""
        groups = self._known_groups()
        return groups.along(u, self.penalty.subgradient(groups.sizes(u), groups))

    def _known_groups(self) -> Groups:
        if self._groups is None:
            raise ValueError(f"{self!r} has groups only within a problem. Pass it to one, and use problem.objective.")
        return self._groups

    def summands(self) -> list[Summand]:
        summands = [Summand(inner.penalty, self.over, self._groups) for inner in self.penalty.summands()]
        if overrides(type(self), Group):
            summands.append(Summand(_Overrides(self)))
        return summands

    def mapped(self, change: Callable[[Penalty], Penalty]) -> Self:
        other = copy.copy(self)
        other.penalty = self.penalty.mapped(change)
        return other

    def at_nodes(self, field: FieldSpace) -> Self:
        groups = groups_over(field, self.over)

        def on_groups(penalty: Penalty) -> Penalty:
            penalty = penalty.at_nodes(field)
            return penalty if isinstance(penalty.beta, float) else penalty.with_beta(groups.mean(penalty.beta))

        other = self.mapped(on_groups)
        other._groups = groups
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.penalty!r}, over={self.over!r})"


class _Overrides(Penalty):
    """What a user's subclass of `Group` adds to it by overriding members. As a term, it also voids every claim."""

    is_swept = False

    def __init__(self, group: Group) -> None:
        super().__init__(0.0)
        self._group = group

    @property
    def weight(self) -> Nodal:
        return self._group.weight

    def h(self, u: Array, space: Space) -> float:
        return self._group.h(u, space) - Group.h(self._group, u, space)

    def subgradient(self, u: Array, space: Space) -> Array:
        return self._group.subgradient(u, space) - Group.subgradient(self._group, u, space)

    def value(self, u: Array, space: Space) -> float:
        return self._group.value(u, space) - Group.value(self._group, u, space)
