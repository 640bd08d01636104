"""The part of the subproblem that acts group by group: `Pointwise`, plus weight |t| for each group's size |t|.

Let r be what is left of c - q after the L1 term's soft thresholding. A group's proximal point is

    t = clip(r s / (a s + weight)),    for the s that is t's own size,

or 0 if |r| <= weight. Without bounds, s = (|r| - weight) / a, which is block soft thresholding. At t, the norm's
Hessian is weight / |t| (I - e e^T) with the direction e = t / |t|.

References
----------
Herzog, Stadler and Wachsmuth, "Directional sparsity in optimal control of partial differential equations".
"""

from dataclasses import dataclass, fields

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from dcocp.aliases import Array, Mask, Nodal
from dcocp.space import Space
from dcocp.space.differences import first_entry, petsc_matrix
from dcocp.space.groups import Groups
from dcocp.subproblem.pointwise import Face, Pointwise, at

LAST_RESIDUAL = 1e-10  # from this relative residual in s, one more of Newton's steps reaches round-off
MOST_SIZE_STEPS = 100


@dataclass(frozen=True)
class Grouped(Pointwise):
    """Where a group has a weight, `a` is the same at all of its entries, and the kink is the value nearest to zero."""

    groups: Groups
    group_weight: Array

    def minimiser(self, q: Array) -> Array:
        """With bounds, this is neither shrinking and then clipping, nor the reverse."""
        groups = self.groups
        weight = self.group_weight
        r = self._thresholded(q)
        a = np.broadcast_to(groups.mean(self.a), weight.shape)
        size = groups.sizes(r)
        free = r * groups.spread(np.maximum(size - weight, 0) / np.where(size > 0, a * size, 1))
        t = np.clip(free + 0.0, self.lower, self.upper)  # -0.0 becomes 0.0
        clipped = (groups.total(t != free) > 0) & (weight > 0)
        if groups.any(clipped):
            own = groups.spread(clipped)
            t[own] = _clipped(groups.only(own), clipped, a, weight, r[own], at(self.lower, own), at(self.upper, own))
        return np.where(groups.spread(weight > 0), t, super().minimiser(q)) if groups.any(weight == 0) else t

    def _thresholded(self, q: Array) -> Array:
        return soft_thresholded(self.c - q, self.weight, self.lower, self.upper)

    def gaps(self, u: Array, q: Array) -> tuple[Array, Array]:
        """With the norms' subgradient p at t, the gaps are those of `Pointwise` for q + p, plus weight |u| - <p, u>."""
        groups = self.groups
        weight = self.group_weight
        t = self.minimiser(q)
        e_t, size_t = self._directions(t)
        e_u, size_u = self._directions(u)
        is_smooth = (size_t > 0) | (weight == 0)
        p = np.where(groups.spread(is_smooth), groups.spread(weight) * e_t, self._thresholded(q))
        without_cancellation = weight * size_u * groups.total((e_u - e_t) ** 2) / 2
        own = np.where(is_smooth, without_cancellation, weight * size_u - groups.total(p * u))
        gaps = super().gaps(u, q + p)[0] + groups.spread(own / groups.total(1.0))
        return gaps * groups.spread(groups.total(u != t) > 0), t  # with no round-off where u is t

    def _directions(self, u: Array) -> tuple[Array, Array]:
        sizes = self.groups.sizes(u)
        return u / self.groups.spread(np.where(sizes > 0, sizes, 1)), sizes

    def change(self, space: Space, old: Array, new: Array) -> float:
        groups = self.groups
        both = groups.sizes(old) + groups.sizes(new)
        growth = groups.total((new + old) * (new - old)) / np.where(both > 0, both, 1)
        return super().change(space, old, new) + groups.inner(self.group_weight, growth)

    def noise(self, space: Space, u: Array, q: Array) -> float:
        return super().noise(space, u, abs(q) + 4 * self.groups.spread(self.group_weight))

    def is_active(self, t: Array) -> Mask:
        return super().is_active(t) | self.groups.spread((self.group_weight > 0) & (self.groups.total(t != 0) == 0))

    def face(self, t: Array) -> "GroupFace":
        e, sizes = self._directions(t)
        bend = self.group_weight / np.where(sizes > 0, sizes, np.inf)
        return GroupFace(~self.is_active(t), self.a, self.groups, bend, e)

    def on_face(self, q: Array, u: Array) -> Array:
        """The norms are replaced by their second-order expansions at u."""
        face = self.face(u)
        p = self.groups.spread(self.group_weight) * self._directions(u)[0]
        t = u.copy()
        t[face.free] += face.solve((self.a * (super().on_face(q + p, u) - u))[face.free])
        return t


class GroupFace(Face):
    """In each group, the curvature is a + bend (I - e e^T), with bend = weight / |t|."""

    is_diagonal = False

    def __init__(self, free: Mask, a: Nodal, groups: Groups, bend: Array, e: Array) -> None:
        super().__init__(free, a + groups.spread(bend))
        self._whole = groups, e * free
        self._groups = groups.only(free)
        self._bend = bend
        self._e = e[free]
        # Sherman and Morrison's denominator 1 - bend / (a + bend) |e|^2, without its cancellation.
        denominator = groups.total(e**2 * np.where(free, a / self.diagonal, 1))
        self._gain = bend / np.where(denominator > 0, denominator, 1)

    def _projected(self, x: Array, factors: Array) -> Array:
        return self._e * self._groups.spread(factors * self._groups.total(self._e * x))

    def action(self, d: Array) -> Array:
        action = self.diagonal * d
        action[self.free] -= self._projected(d[self.free], self._bend)
        return action

    def solve(self, r: Array) -> Array:
        if r.ndim > 1:
            return np.reshape([self.solve(row) for row in r], r.shape)
        d = super().solve(r)
        return d + super().solve(self._projected(d, self._gain))

    def low_rank(self) -> PETSc.Mat:
        return group_columns(*self._whole, self._bend)


def group_columns(groups: Groups, e: Array, factors: Array) -> PETSc.Mat:
    """Return R, with a column for each group, such that R R^T is the dual matrix of factor e <e, .> in each."""
    entries = groups.members.weights * e * groups.spread(np.sqrt(np.maximum(factors, 0) / groups.weights))
    columns = groups.spread(first_entry(groups) + np.arange(len(groups.weights), dtype=float)).astype(int)
    rows = sparse.csr_array((entries, columns, np.arange(len(e) + 1)), shape=(len(e), groups.size))
    return petsc_matrix(rows, len(groups.weights), groups.members)


def with_groups(psi: Pointwise, groups: Groups, weight: Array) -> Pointwise:
    """Return psi plus the groups' norms."""
    if not groups.any(weight > 0):
        return psi
    return Grouped(**{part.name: getattr(psi, part.name) for part in fields(psi)}, groups=groups, group_weight=weight)


def soft_thresholded(r: Array, weight: Nodal, lower: Nodal, upper: Nodal) -> Array:
    """Return r less its nearest subgradient of the L1 term, and of bounds at zero."""
    least = np.where(np.greater(lower, 0), weight, np.where(np.equal(lower, 0), -np.inf, -weight))
    most = np.where(np.less(upper, 0), -weight, np.where(np.equal(upper, 0), np.inf, weight))
    return r - np.clip(r, least, most)


def _clipped(groups: Groups, live: Mask, a: Array, weight: Array, r: Array, lower: Nodal, upper: Nodal) -> Array:
    """Return t for the s > 0 that is its own size, by Newton's method in a bracket. SciPy's would not be collective."""
    weight = np.where(live, weight, 1)
    low = np.zeros_like(weight)
    s = high = groups.sizes(np.clip(r / groups.spread(a), lower, upper))
    done = False
    for _ in range(MOST_SIZE_STEPS):
        free = r * groups.spread(s / (a * s + weight))
        t = np.clip(free, lower, upper)
        if done:
            break
        size = groups.sizes(t)
        excess = s - size
        low = np.where(excess < 0, s, low)
        high = np.where(excess > 0, s, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = 1 - groups.total(t * t * (t == free)) / (size * s) * weight / (a * s + weight)
            newton = s - excess / slope
        is_inside = (low <= newton) & (newton <= high) & (newton > 0)
        is_near = abs(excess) <= LAST_RESIDUAL * s
        s = np.where(is_inside, newton, np.where(is_near, s, (low + high) / 2))
        done = not groups.any(~is_near)
    return t
