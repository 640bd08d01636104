"""From a relaxed control, which at some nodes is a convex combination of two values, to one that holds one of them.

A node of measure w on the segment [low, high] has

    capacity = w (high - low),   mass = w (u - low),

and rounding leaves it full or empty. Dependent rounding keeps the sum of the masses, to within half a capacity: of two
neighbours, one takes mass from the other until it is full or the other empty, and the one that is then neither is
paired again. This is the pivotal method, with the fuller node as the taker in place of a random one. Neighbours are
those along Morton's curve, so each neighbourhood keeps its integral, and the PDE nearly its state.

References
----------
J.-C. Deville and Y. Tillé, "Unequal probability sampling without replacement through a splitting method".
"""

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Segment, joined_segments
from dcocp.space import Layout
from dcocp.space.groups import Groups

BITS = 20  # of each coordinate, in a node's place along the curve: three times as many have to fit an int64


def between_levels(u: Array, regulariser: Regulariser) -> Segment:
    """Return the neighbouring levels around each value, for a control whose fields all have levels."""
    segments = []
    for family, own in zip(regulariser.minorants(), regulariser.each(u), strict=True):
        assert family and family.levels is not None
        above = np.clip(np.searchsorted(family.levels, own), 1, len(family.levels) - 1)
        segments.append(Segment(family.levels[above - 1], family.levels[above]))
    low, high = joined_segments(segments)
    return Segment(regulariser.clip(low), regulariser.clip(high))


def nearest(u: Array, segment: Segment) -> Array:
    """Round each node by itself."""
    return np.where(segment.theta(u) > 0.5, segment.high, segment.low)


def dependent(u: Array, segment: Segment, layout: Layout, groups: Groups) -> Array:
    """Round by the pivotal method. Each rank rounds all nodes, so the partition makes no difference."""
    fractional = (segment.low < u) & (u < segment.high)
    if not layout.any(fractional):
        return u
    capacity = groups.weights * (segment.high - segment.low)
    mass = capacity * segment.theta(u)
    positions = [groups.largest(column) for column in layout.positions().T]
    own = np.column_stack([*positions, segment.low, segment.high, capacity, mass])[fractional]
    of_each_rank = layout.comm.allgather(own)

    rows = np.concatenate(of_each_rank)
    points = rows[:, :3]
    component, function, low, high, capacity, mass = rows[:, 3:].T
    # Nodes are neighbours only within one function and component, and on one side of zero.
    order = np.lexsort([_morton_places(points), low + high > 0, component, function])
    full = np.empty(len(rows), dtype=bool)
    full[order] = _pivotal(mass[order], capacity[order])

    first = sum(len(part) for part in of_each_rank[: layout.comm.rank])
    rounded = u.copy()
    rounded[fractional] = np.where(full, high, low)[first : first + len(own)]
    return rounded


def _morton_places(points: Array) -> np.ndarray:
    """Return each point's place on Morton's curve, which interleaves the bits of its coordinates."""
    extent = np.ptp(points, axis=0).max() or 1.0
    cells = np.rint((points - points.min(axis=0)) / extent * (2**BITS - 1)).astype(np.int64)
    places = np.zeros(len(points), dtype=np.int64)
    for bit in range(BITS):
        for axis in range(3):
            places |= (cells[:, axis] >> bit & 1) << (3 * bit + axis)
    return places


def _pivotal(mass: Array, capacity: Array) -> Mask:
    """Say which nodes end up full. Each round pairs the undecided nodes in order, and decides one of each pair."""
    full = np.zeros(len(mass), dtype=bool)
    undecided = np.arange(len(mass))
    while len(undecided) > 1:
        paired = len(undecided) // 2 * 2
        i = undecided[0:paired:2]
        j = undecided[1:paired:2]
        i_is_fuller = mass[i] / capacity[i] >= mass[j] / capacity[j]
        taker = np.where(i_is_fuller, i, j)
        giver = np.where(i_is_fuller, j, i)
        total = mass[i] + mass[j]
        full[taker] = total >= capacity[taker]
        remaining = np.where(full[taker], giver, taker)
        mass[remaining] = total - full[taker] * capacity[taker]
        undecided = np.concatenate([remaining, undecided[paired:]])
    full[undecided] = mass[undecided] > capacity[undecided] / 2
    return full
