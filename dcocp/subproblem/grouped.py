"""The part of the subproblem that acts group by group."""

from dataclasses import dataclass, fields

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.space import Space
from dcocp.space.groups import Groups
from dcocp.subproblem.pointwise import Face, Pointwise, at

NEARLY, MOST_STEPS = 1e-10, 100  # from this relative residual, one more of Newton's steps reaches round-off


@dataclass(frozen=True)
class Grouped(Pointwise):
    """`Pointwise`, plus the integral over the groups of group_weight times size.

    Where a group has a weight, `a` is the same at all of its entries, and the kink is the value nearest to zero.
    """

    groups: Groups
    group_weight: Array

    def minimiser(self, q: Array) -> Array:
        """With bounds, this is neither shrinking and then clipping, nor the reverse."""
        groups, weight, pull = self.groups, self.group_weight, self._pull(q)
        a, size = np.broadcast_to(groups.mean(self.a), weight.shape), groups.sizes(pull)
        free = pull * groups.spread(np.maximum(size - weight, 0) / np.where(size > 0, a * size, 1))
        t = np.clip(free + 0.0, self.lower, self.upper)  # -0.0 becomes 0.0
        if groups.any(clipped := (groups.total(t != free) > 0) & (weight > 0)):
            own = groups.spread(clipped)
            t[own] = _clipped(groups.only(own), clipped, a, weight, pull[own], at(self.lower, own), at(self.upper, own))
        return np.where(groups.spread(weight > 0), t, super().minimiser(q)) if groups.any(weight == 0) else t

    def _pull(self, q: Array) -> Array:
        return pull_on_groups(self.c - q, self.weight, self.lower, self.upper)

    def gaps(self, u: Array, q: Array) -> tuple[Array, Array]:
        """With the groups' subgradient at t, the gaps are those of `Pointwise` plus that subgradient's at u."""
        groups, weight, t = self.groups, self.group_weight, self.minimiser(q)
        (towards, aimed), (along, size) = self._directions(t), self._directions(u)
        moves = (aimed > 0) | (weight == 0)
        slope = np.where(groups.spread(moves), groups.spread(weight) * towards, self._pull(q))
        own = np.where(
            moves, weight * size * groups.total((along - towards) ** 2) / 2, weight * size - groups.total(slope * u)
        )
        gaps = super().gaps(u, q + slope)[0] + groups.spread(own / groups.total(1.0))
        return gaps * groups.spread(groups.total(u != t) > 0), t  # with no round-off where u is t

    def _directions(self, u: Array) -> tuple[Array, Array]:
        sizes = self.groups.sizes(u)
        return u / self.groups.spread(np.where(sizes > 0, sizes, 1)), sizes

    def change(self, space: Space, old: Array, new: Array) -> float:
        groups, both = self.groups, self.groups.sizes(old) + self.groups.sizes(new)
        growth = groups.total((new + old) * (new - old)) / np.where(both > 0, both, 1)
        return super().change(space, old, new) + groups.inner(self.group_weight, growth)

    def is_pinned(self, t: Array) -> Mask:
        return super().is_pinned(t) | self.groups.spread((self.group_weight > 0) & (self.groups.total(t != 0) == 0))

    def face(self, t: Array) -> "GroupFace":
        along, sizes = self._directions(t)
        bend = self.group_weight / np.where(sizes > 0, sizes, np.inf)
        return GroupFace(~self.is_pinned(t), self.a, self.groups, bend, along)

    def on_face(self, q: Array, u: Array) -> Array:
        """The norms are replaced by their second-order expansions at u."""
        face, slope = self.face(u), self.groups.spread(self.group_weight) * self._directions(u)[0]
        t = u.copy()
        t[face.free] += face.solve((self.a * (super().on_face(q + slope, u) - u))[face.free])
        return t


class GroupFace(Face):
    """In each group, the curvature is a + bend, less bend along the group's own direction."""

    is_diagonal = False

    def __init__(self, free: Mask, a: Nodal, groups: Groups, bend: Array, along: Array) -> None:
        super().__init__(free, a + groups.spread(bend))
        self._groups, self._bend, self._along = groups.only(free), bend, along[free]
        # 1 - bend / (a + bend) |along|^2, by Sherman and Morrison, without its cancellation.
        rest = groups.total(along**2 * np.where(free, a / self.diagonal, 1))
        self._gain = bend / np.where(rest > 0, rest, 1)

    def _projected(self, x: Array, factors: Array) -> Array:
        return self._along * self._groups.spread(factors * self._groups.total(self._along * x))

    def action(self, d: Array) -> Array:
        action = self.diagonal * d
        action[self.free] -= self._projected(d[self.free], self._bend)
        return action

    def solve(self, r: Array) -> Array:
        if r.ndim > 1:
            return np.reshape([self.solve(row) for row in r], r.shape)
        d = super().solve(r)
        return d + super().solve(self._projected(d, self._gain))


def with_groups(psi: Pointwise, groups: Groups, weight: Array) -> Pointwise:
    """Return psi plus the groups' norms."""
    if not groups.any(weight > 0):
        return psi
    return Grouped(**{part.name: getattr(psi, part.name) for part in fields(psi)}, groups=groups, group_weight=weight)


def pull_on_groups(pull: Array, weight: Nodal, lower: Nodal, upper: Nodal) -> Array:
    """Return what is left of a pull after the L1 term, and after bounds at zero, have held what they can."""
    least = np.where(np.greater(lower, 0), weight, np.where(np.equal(lower, 0), -np.inf, -weight))
    most = np.where(np.less(upper, 0), -weight, np.where(np.equal(upper, 0), np.inf, weight))
    return pull - np.clip(pull, least, most)


def _clipped(groups: Groups, live: Mask, a: Array, weight: Array, pull: Array, lower: Nodal, upper: Nodal) -> Array:
    """Return t = clip(pull s / (a s + weight)) for the s > 0 that is t's own size, by Newton's method in a bracket."""
    weight, done = np.where(live, weight, 1), False
    low, high = np.zeros_like(weight), groups.sizes(np.clip(pull / groups.spread(a), lower, upper))
    s = high
    for _ in range(MOST_STEPS):
        free = pull * groups.spread(s / (a * s + weight))
        t = np.clip(free, lower, upper)
        if done:
            break
        size = groups.sizes(t)
        excess = s - size
        low, high = np.where(excess < 0, s, low), np.where(excess > 0, s, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            newton = s - excess / (1 - groups.total(t * t * (t == free)) / (size * s) * weight / (a * s + weight))
        good, near = (low <= newton) & (newton <= high) & (newton > 0), abs(excess) <= NEARLY * s
        s, done = np.where(good, newton, np.where(near, s, (low + high) / 2)), not groups.any(~near)
    return t
