"""From a relaxed control, which mixes two values at some nodes, to one that holds one of them."""

import numpy as np

from dcocp.aliases import Array
from dcocp.relaxation.envelope import Span
from dcocp.space import Layout
from dcocp.space.groups import Groups

BITS = 20  # of each coordinate, in a node's place along the curve


def nearest(u: Array, span: Span) -> Array:
    return np.where(span.share(u) > 0.5, span.high, span.low)


def spread(u: Array, span: Span, layout: Layout, groups: Groups) -> Array:
    """Round so that each neighbourhood keeps its integral, and so the PDE its state. The ranks make no difference."""
    mixed = (span.low < u) & (u < span.high)
    if not layout.any(mixed):
        return u
    room, places = groups.weights * (span.high - span.low), map(groups.largest, layout.positions().T)
    own = np.column_stack([*places, span.low, span.high, room, room * span.share(u)])[mixed]
    parts = layout.comm.allgather(own)
    rows = np.concatenate(parts)
    points, (component, function, low, high, room, mass) = rows[:, :3], rows[:, 3:].T
    order = np.lexsort([_along_a_curve(points), low + high > 0, component, function])
    full = np.empty(len(rows), dtype=bool)
    full[order] = _pair_off(mass[order], room[order])
    first, rounded = sum(map(len, parts[: layout.comm.rank])), u.copy()
    rounded[mixed] = np.where(full, high, low)[first : first + len(own)]
    return rounded


def _along_a_curve(points: Array) -> np.ndarray:
    """Return each point's place on Morton's curve, on which near places are mostly near points."""
    extent = np.ptp(points, axis=0).max() or 1.0
    cells = np.rint((points - points.min(axis=0)) / extent * (2**BITS - 1)).astype(np.int64)
    return np.sum([(cells[:, axis] >> bit & 1) << (3 * bit + axis) for bit in range(BITS) for axis in range(3)], axis=0)


def _pair_off(mass: Array, room: Array) -> np.ndarray:
    """Say which nodes end up full. Neighbours pour into each other until one is full or empty; the other goes on."""
    full, left = np.zeros(len(mass), dtype=bool), np.arange(len(mass))
    while len(left) > 1:
        pairs = len(left) // 2
        i, j, odd = left[: 2 * pairs : 2], left[1 : 2 * pairs : 2], left[2 * pairs :]
        fuller = mass[i] / room[i] >= mass[j] / room[j]
        taker, giver = np.where(fuller, i, j), np.where(fuller, j, i)
        total = mass[i] + mass[j]
        full[taker] = filled = total >= room[taker]
        going_on = np.where(filled, giver, taker)
        mass[going_on] = total - filled * room[taker]
        left = np.r_[going_on, odd]
    full[left] = mass[left] > room[left] / 2
    return full
