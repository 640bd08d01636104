"""Cutting one node's bounds in two, so that each half has a tighter envelope."""

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.profile import Profile
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Span
from dcocp.relaxation.search import Search

BESIDE_ZERO = 1e-9  # of a bridge's length


def halves(search: Search) -> list[Regulariser]:
    """Return two regularisers whose bounds together allow all that the search's does, or none if nothing is mixed."""
    r, space, u = search.regulariser, search.space, search.at.values
    span = search.span(u)
    variance = space.weights**2 * (u - span.low) * (span.high - u)
    if not (largest := space.max(variance)) > 0:
        return []
    # Exactly one node, even if several tie.
    holder = space.comm.allgather(bool((variance == largest).any())).index(True)
    node = np.arange(len(u)) == (variance.argmax() if space.comm.rank == holder else -1)
    parts = zip((nodes.radial for nodes in search.separable.nodes), *map(r.each, (u, *span)), strict=True)
    cuts = [_cut(nodes.profile, part, Span(low, high)) for nodes, part, low, high in parts]
    below, above = map(np.concatenate, zip(*cuts, strict=True))
    return [r.within(r.lower, np.where(node, below, r.upper)), r.within(np.where(node, above, r.lower), r.upper)]


def _cut(profile: Profile, u: Array, span: Span) -> tuple[Array, Array]:
    """Return where the lower half ends, and where the upper one begins."""
    if profile.levels is not None:
        return span
    # A hump is highest at a jump. Otherwise cut between u and the middle, so that both halves shrink.
    odds = np.sqrt(u - span.low), np.sqrt(span.high - u)
    share = odds[0] / np.where(span.bridged, sum(odds), 1)
    if profile.jumps:
        share = np.where(span.low == 0, BESIDE_ZERO, 1 - BESIDE_ZERO)
    cut = span.low + share * (span.high - span.low)
    return cut, cut
