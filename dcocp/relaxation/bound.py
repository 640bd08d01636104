"""A lower bound on the global minimum from any control, at no PDE solve.

A convex F lies above its tangent at u, and each penalty above a function of one node's value. So with phi for all that
acts at a node or a group, f >= F(u) - <grad F(u), u> + the integral of min_t (grad F(u) t + phi(t)). A total
variation lies above the linear term that any flux gives, which joins the gradient.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.penalties.profile import Minorants, Profile
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.group_nodes import GroupNodes
from dcocp.relaxation.nodes import Nodes
from dcocp.space import Control
from dcocp.space.groups import Groups, Singletons
from dcocp.subproblem.smooth import FunctionalLike

ROUND_OFF, CONDITION = 1e-11, 100  # the bound allows for round-off, and for the linear solver's residual times this
ABOVE_FLOOR = 2  # a guess at or below a multiplier's floor gives way to this multiple of the floor


class Bound(NamedTuple):
    """What the tangent at one control shows."""

    lower: float
    size: float  # of the terms in f that hold the control
    noise: float  # which `lower` has allowed for
    least: Array  # of grad F(u) t + phi(t), at each node or group
    best: Array  # the t that attains it


class Separable:
    """A function below the regulariser that acts node by node: `nodes` for each field, plus a constant."""

    def __init__(self, regulariser: Regulariser, profiles: Sequence[Profile]) -> None:
        r, self.regulariser, self.space = regulariser, regulariser, regulariser.layout
        self.offset = sum(profile.constant for profile in profiles)
        self.constant = self.space.sum(np.sum(self.space.weights * r.alpha / 2 * r.reference**2))
        data = map(r.each, (r.alpha * r.reference, r.weight, r.lower, r.upper))
        self.nodes = list(map(_nodes, profiles, r.alphas, r.field_groups, *data))

    def sizes(self, t: Array) -> Array:
        """Return each group's size, which for a single node is its value."""
        return np.concatenate([n.sizes(part) for n, part in zip(self.nodes, self.regulariser.each(t), strict=True)])

    def values(self, t: Array) -> Array:
        """Return each group's phi."""
        return np.concatenate([n.value(part) for n, part in zip(self.nodes, self.regulariser.each(t), strict=True)])

    def bound(self, F: FunctionalLike, at: Control) -> Bound:
        r, space, u, q = self.regulariser, self.space, at.values, at.gradient
        pairs = zip(self.nodes, r.each(r.slope(at)), strict=True)
        least, best = map(np.concatenate, zip(*(nodes.minimum(own) for nodes, own in pairs), strict=True))
        sizes = zip((nodes.radial for nodes in self.nodes), r.each_group(self.sizes(u)), strict=True)
        held = np.concatenate([abs(nodes.a) * own**2 + nodes.penalty(own) for nodes, own in sizes])
        size = r.groups.integral(held) + space.integral(abs(q * u)) + abs(self.offset)
        terms = abs(at.misfit) + self.constant + size + r.groups.integral(np.nan_to_num(np.abs(least), posinf=0))
        noise = max(ROUND_OFF, CONDITION * F.error) * terms
        lower = at.misfit + self.constant + self.offset + r.groups.integral(least) - space.inner(q, u) - noise
        return Bound(lower, size, noise, least, best)


def _nodes(
    profile: Profile, alpha: float, groups: Groups, c: Array, weight: Array, lower: Array, upper: Array
) -> Nodes | GroupNodes:
    single, ends = isinstance(groups, Singletons), groups.size_range(lower, upper)
    data = np.broadcast_arrays(alpha - profile.concavity, c if single else 0.0, profile.beta, profile.l1, *ends)
    return Nodes(profile, *data) if single else GroupNodes(Nodes(profile, *data), groups, c, weight, lower, upper)


def minorants(regulariser: Regulariser) -> list[Minorants]:
    """Return those of the penalties that have some."""
    return [family for family in regulariser.minorants() if family]


def floors(regulariser: Regulariser) -> list[float]:
    r = regulariser
    return [family.floor(alpha, own) for family, alpha, own in zip(minorants(r), r.alphas, unbounded(r), strict=True)]


def unbounded(regulariser: Regulariser) -> list[Mask]:
    """Say which nodes or groups of each field have an infinite bound."""
    pairs = zip(regulariser.field_groups, regulariser.each(regulariser.upper - regulariser.lower), strict=True)
    return [groups.total(np.isinf(width)) > 0 for groups, width in pairs]


def guesses(families: Sequence[Minorants], regulariser: Regulariser, at: Control) -> list[float]:
    """Return a multiplier for each field's penalty that suits this evaluated control."""
    r, found = regulariser, []
    plain = Separable(r, [Profile(l1=family.l1) for family in families]).nodes
    for family, floor, nodes, u, q in zip(
        families, floors(r), plain, *map(r.each, (at.values, r.slope(at))), strict=True
    ):
        if not family.coupled:
            found.append(0.0)
            continue
        least, best = nodes.minimum(q)
        guess = family.guess(nodes.sizes(u), nodes.sizes(best), abs(least))
        found.append(guess if guess > floor else ABOVE_FLOOR * floor)
    return found


def bound_at(F: FunctionalLike, regulariser: Regulariser, at: Control) -> Bound:
    """Bound the minimum from one evaluated control. There must be no `claims.obstacle`."""
    families = minorants(regulariser)
    pairs = zip(families, guesses(families, regulariser, at), strict=True)
    return Separable(regulariser, [family.whole(multiplier) for family, multiplier in pairs]).bound(F, at)
