"""Spatial branching: cutting one node's bounds in two, so that each half has a tighter envelope.

The relaxation errs at the nodes that are convex combinations of two values. Rounding one of measure w changes its
integral by a random amount with the variance

    w^2 (u - low) (high - u),

and F by about that times its curvature. So the node with the largest variance is cut.

References
----------
J. E. Falk and R. M. Soland, "An algorithm for separable nonconvex programming problems".
"""

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.profile import Profile
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Segment
from dcocp.relaxation.search import Search

BESIDE_ZERO = 1e-9  # of a segment's length: the half that holds L0's zero holds next to nothing else


def halves(search: Search) -> list[Regulariser]:
    """Return two regularisers whose bounds together allow all that the search's does, or none if no node errs."""
    r = search.regulariser
    space = search.space
    u = search.at.values
    segment = search.segment(u)
    variance = space.weights**2 * (u - segment.low) * (segment.high - u)
    largest = space.max(variance)
    if not largest > 0:
        return []
    # Exactly one node, even if several tie.
    owner = space.comm.allgather(bool((variance == largest).any())).index(True)
    is_cut = np.zeros(len(u), dtype=bool)
    if space.comm.rank == owner:
        is_cut[variance.argmax()] = True

    fields = zip(search.separable.phis, r.each(u), r.each(segment.low), r.each(segment.high), strict=True)
    cuts = [_cut(phi.radial.profile, part, Segment(low, high)) for phi, part, low, high in fields]
    end_of_lower = np.concatenate([end for end, _ in cuts])
    start_of_upper = np.concatenate([start for _, start in cuts])
    lower_half = r.within(r.lower, np.where(is_cut, end_of_lower, r.upper))
    upper_half = r.within(np.where(is_cut, start_of_upper, r.lower), r.upper)
    return [lower_half, upper_half]


def _cut(profile: Profile, u: Array, segment: Segment) -> tuple[Array, Array]:
    """Return where the lower half would end at each node, and where the upper one would start."""
    if profile.levels is not None:
        return segment.low, segment.high
    if profile.is_discontinuous:
        # phi is furthest above its envelope beside the jump.
        theta = np.where(segment.low == 0, BESIDE_ZERO, 1 - BESIDE_ZERO)
    else:
        # Between u and the middle, so that both halves shrink.
        below = np.sqrt(u - segment.low)
        above = np.sqrt(segment.high - u)
        theta = below / np.where(segment.has_length, below + above, 1)
    cut = segment.low + theta * (segment.high - segment.low)
    return cut, cut
