"""A lower bound on the global minimum from any control, at no PDE solve.

A convex F lies above its tangent at u, and each penalty above a function of one node's value. So with phi for all that
acts at a node, f >= F(u) - <grad F(u), u> + the integral of min_t (grad F(u) t + phi(t)).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.profile import Minorants, Profile
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.nodes import Nodes
from dcocp.space import Control
from dcocp.subproblem.smooth import FunctionalLike

ROUND_OFF, CONDITION = 1e-11, 100  # the bound allows for round-off, and for the linear solver's residual times this
ABOVE_FLOOR = 2  # a guess at or below a multiplier's floor gives way to this multiple of the floor


class Bound(NamedTuple):
    """What the tangent at one control shows."""

    lower: float
    size: float  # of the terms in f that hold the control
    noise: float  # which `lower` has allowed for
    least: Array  # of grad F(u) t + phi(t), at each node
    best: Array  # the t that attains it


class Separable:
    """A function below the regulariser that acts node by node: `nodes` for each field, plus a constant."""

    def __init__(self, regulariser: Regulariser, profiles: Sequence[Profile]) -> None:
        r, self.space = regulariser, regulariser.layout
        self.offset = sum(profile.constant for profile in profiles)
        self.constant = self.space.sum(np.sum(self.space.weights * r.alpha / 2 * r.reference**2))
        parts = zip(profiles, r.alphas, *map(r.each, (r.alpha * r.reference, r.lower, r.upper)), strict=True)
        self.nodes = [
            Nodes(profile, *np.broadcast_arrays(alpha - profile.concavity, c, profile.beta, lower, upper))
            for profile, alpha, c, lower, upper in parts
        ]

    def bound(self, F: FunctionalLike, at: Control) -> Bound:
        space, u, q = self.space, at.values, at.gradient
        parts = list(zip(self.nodes, space.split(u), space.split(q), strict=True))
        least, best = map(np.concatenate, zip(*(nodes.minimum(own) for nodes, _, (_, own) in parts), strict=True))
        held = np.concatenate([abs(nodes.a) * own**2 + nodes.penalty(own) for nodes, (_, own), _ in parts])
        size = space.integral(held + abs(q * u)) + abs(self.offset)
        terms = abs(at.misfit) + self.constant + size + space.integral(np.nan_to_num(np.abs(least), posinf=0))
        noise = max(ROUND_OFF, CONDITION * F.error) * terms
        lower = at.misfit + self.constant + self.offset + space.integral(least - q * u) - noise
        return Bound(lower, size, noise, least, best)


def minorants(regulariser: Regulariser) -> list[Minorants]:
    """Return those of the penalties that have some."""
    pairs = zip(regulariser.penalties, regulariser.layout.fields, strict=True)
    return [family for penalty, field in pairs if (family := penalty.minorants(field))]


def floors(regulariser: Regulariser) -> list[float]:
    r = regulariser
    parts = zip(minorants(r), r.alphas, r.each(r.upper - r.lower), strict=True)
    return [family.floor(alpha, np.isinf(width)) for family, alpha, width in parts]


def guesses(families: Sequence[Minorants], regulariser: Regulariser, at: Control) -> list[float]:
    """Return a multiplier for each field's penalty that suits this evaluated control."""
    r, found = regulariser, []
    plain = Separable(r, [Profile()] * len(families)).nodes
    for family, floor, nodes, u, q in zip(
        families, floors(r), plain, *map(r.each, (at.values, at.gradient)), strict=True
    ):
        if not family.coupled:
            found.append(0.0)
            continue
        least, best = nodes.minimum(q)
        guess = family.guess(u, best, abs(least))
        found.append(guess if guess > floor else ABOVE_FLOOR * floor)
    return found


def bound_at(F: FunctionalLike, regulariser: Regulariser, at: Control) -> Bound:
    """Bound the minimum from one evaluated control. There must be no `claims.obstacle`."""
    families = minorants(regulariser)
    pairs = zip(families, guesses(families, regulariser, at), strict=True)
    return Separable(regulariser, [family.profile(multiplier) for family, multiplier in pairs]).bound(F, at)
