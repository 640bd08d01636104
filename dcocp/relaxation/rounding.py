"""From a relaxed control, which at some nodes is a convex combination of two values, to one that holds one of them.

A node of measure w on the segment [low, high] has

    capacity = w (high - low),   mass = w (u - low),

and rounding leaves it full or empty. Dependent rounding keeps the sum of the masses, to within half a capacity: of two
neighbours, one takes mass from the other until it is full or the other empty, and the one that is then neither is
paired again. This is the pivotal method, with the fuller node as the taker in place of a random one. Neighbours are
those along Morton's curve, so each neighbourhood keeps its integral, and the PDE nearly its state.

In time, what counts is the integral up to each moment. Sum-up rounding fills a node whenever the running sum of
mass / capacity passes a whole number and a half. So that integral, and with it the state, is right to the order of a
step. Time is the order of a control's steps, or the coordinate of an interval.

If a rounding will not do, all nodes are first shifted towards the low or the high ends of their segments, by as little
as a bisection finds to be enough.

References
----------
J.-C. Deville and Y. Tillé, "Unequal probability sampling without replacement through a splitting method".
S. Sager, H. G. Bock and M. Diehl, "The integer approximation error in mixed-integer optimal control".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Segment, joined_segments
from dcocp.space import Layout, ordering
from dcocp.space.geometry import reduced
from dcocp.space.ghosts import Ghosts
from dcocp.space.groups import Groups

BITS = 20  # of each coordinate, in a node's place along the curve: three times as many have to fit an int64
BISECTIONS = 14  # of the shift, at a PDE solve each


class RelaxedControl(NamedTuple):
    """u = direction times size in each group, and the two sizes of which each is a convex combination."""

    direction: Array
    sizes: Array
    segment: Segment


def try_roundings(u: Array, relaxed: RelaxedControl, regulariser: Regulariser, offer: Callable[[Array], bool]) -> None:
    """Offer u itself, and its roundings by each method. `offer` says whether one will do."""
    r = regulariser
    direction, sizes, segment = relaxed

    def will_do(method: Callable[[Array, Segment], Array], shift: float) -> bool:
        shifted = np.clip(sizes + shift * (segment.high - segment.low), segment.low, segment.high)
        rounded = method(shifted, segment)
        values = np.where(r.groups.spread(rounded == sizes), u, direction * r.groups.spread(rounded))
        return offer(r.admitted(r.clip(values)) + 0.0)  # -0.0 becomes 0.0

    offer(r.admitted(u))
    methods: list[Callable[[Array, Segment], Array]] = [nearest, partial(dependent, layout=r.layout, groups=r.groups)]
    methods += [partial(sum_up, layout=r.layout, groups=r.groups)] if _has_time(r.layout) else []
    for method in methods:
        if will_do(method, 0.0):
            continue
        for enough in filter(partial(will_do, method), (-1.0, 1.0)):
            too_little = 0.0
            for _ in range(BISECTIONS):
                shift = (too_little + enough) / 2
                if will_do(method, shift):
                    enough = shift
                else:
                    too_little = shift


def between_levels(u: Array, regulariser: Regulariser) -> RelaxedControl:
    """Return a control whose fields all have levels, with the neighbouring levels around each value."""
    segments = []
    for family, own in zip(regulariser.minorants(), regulariser.each(u), strict=True):
        assert family and family.levels is not None
        above = np.clip(np.searchsorted(family.levels, own), 1, len(family.levels) - 1)
        segments.append(Segment(family.levels[above - 1], family.levels[above]))
    low, high = joined_segments(segments)
    return RelaxedControl(np.ones_like(u), u, Segment(regulariser.clip(low), regulariser.clip(high)))


def nearest(u: Array, segment: Segment) -> Array:
    """Round each node by itself."""
    return np.where(segment.theta(u) > 0.5, segment.high, segment.low)


def dependent(u: Array, segment: Segment, layout: Layout, groups: Groups) -> Array:
    """Round by the pivotal method. The pairs are those of all ranks' nodes, so the partition makes no difference."""
    fractional = (segment.low < u) & (u < segment.high)
    if not layout.any(fractional):
        return u
    comm = layout.comm
    capacity = groups.weights * (segment.high - segment.low)
    mass = capacity * segment.theta(u)
    *point, component, function = (groups.largest(column)[fractional] for column in layout.positions().T)
    low = segment.low[fractional]
    high = segment.high[fractional]

    # Nodes are neighbours only within one function and component, and on one side of zero.
    places = ordering.places([function, component, low + high > 0, _morton_places(np.transpose(point), comm)], comm)
    with Ghosts(places, len(places), comm) as nodes:
        full = nodes.read(_pivotal(nodes.write(mass[fractional]), nodes.write(capacity[fractional]), comm))
    rounded = u.copy()
    rounded[fractional] = np.where(full, high, low)
    return rounded


def _has_time(layout: Layout) -> bool:
    on_intervals = [not field.is_real and field.spaces[0].mesh().topological_dimension == 1 for field in layout.fields]
    return any(on_intervals) or len(layout.spaces) > len(layout.fields)


def sum_up(u: Array, segment: Segment, layout: Layout, groups: Groups) -> Array:
    """Round by running sums, which begin again at each node's first step. The partition makes no difference."""
    comm = cast(MPI.Intracomm, layout.comm)
    fractional = (segment.low < u) & (u < segment.high)
    *point, component, function = (groups.largest(column) for column in layout.positions().T)
    steps = np.array([len(field.spaces) for field in layout.fields])
    field = np.searchsorted(steps.cumsum(), function, side="right")
    is_first = (steps[field] > 1) & (function == (steps.cumsum() - steps)[field])

    places = ordering.places([field, component, _morton_places(np.transpose(point), comm), function], comm)
    with Ghosts(places, len(places), comm) as nodes:
        thetas = nodes.write(np.rint(fractional * segment.theta(u) * 2**BITS) / 2**BITS)  # whose sums are exact
        before = (comm.exscan(thetas.sum()) or 0.0) + thetas.cumsum() - thetas
        origins = np.maximum.accumulate(before * nodes.write(1.0 * is_first))
        before -= np.maximum(origins, comm.exscan(origins.max(initial=0), MPI.MAX) or 0.0)
        full = nodes.read(np.floor(before + thetas + 0.5) - np.floor(before + 0.5))
    return np.where(fractional, np.where(full, segment.high, segment.low), u)


def _morton_places(points: Array, comm: MPI.Comm) -> np.ndarray:
    """Return each point's place on Morton's curve, which interleaves the bits of its coordinates."""
    corner = reduced(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    extent = reduced(comm, (points - corner).max(initial=0), MPI.MAX) or 1.0
    cells = np.rint((points - corner) / extent * (2**BITS - 1)).astype(np.int64)
    places = np.zeros(len(points), dtype=np.int64)
    for bit in range(BITS):
        for axis in range(3):
            places |= (cells[:, axis] >> bit & 1) << (3 * bit + axis)
    return places


def _pivotal(mass: Array, capacity: Array, comm: MPI.Comm) -> np.ndarray:
    """Say which nodes end up full. Pair them in order, decide one of each pair, and go on with the others."""
    total = int(reduced(comm, len(mass)))
    if total == 1:
        return mass > capacity / 2
    first = ordering.first_number(len(mass), comm)
    # The rank that holds node 2k decides the pair (2k, 2k + 1). An odd last node stands for both of its pair.
    numbers = np.arange(first + first % 2, first + len(mass), 2)
    is_paired = numbers + 1 < total
    with Ghosts(np.r_[numbers, numbers + is_paired], len(mass), comm) as pairs:
        mass = pairs.read(mass)
        capacity = pairs.read(capacity)
        i, j = np.split(np.arange(len(mass)), 2)
        i_is_fuller = mass[i] / capacity[i] >= mass[j] / capacity[j]
        taker = np.where(i_is_fuller, i, j)
        giver = np.where(i_is_fuller, j, i)
        together = mass[i] + is_paired * mass[j]
        fills = is_paired & (together >= capacity[taker])
        remaining = np.where(fills, giver, taker)

        full = np.zeros(len(mass))
        full[taker] = fills
        full[remaining] = _pivotal(together - fills * capacity[taker], capacity[remaining], comm)
        return pairs.write(full)
