"""A problem's constraints at their nodes: lower <= q <= upper, for the flat array q of all quantities."""

import math
from dataclasses import dataclass

import numpy as np

from dcocp.aliases import Array
from dcocp.constraint import Constraint, name_of
from dcocp.space import Space
from dcocp.space.partition import Partition
from dcocp.space.quantities import QuantitySpace
from dcocp.tape.functional import Functional


@dataclass
class Limit:
    """One constraint, whose entries are `part` of q."""

    name: str
    space: QuantitySpace
    part: slice


class Limits(Space):
    """The space of q. Multipliers are densities in it.

    Attributes
    ----------
    items : Partition
        The numbers and Functions that the quantities consist of. Each has its own unit, tolerance and gamma.
    owners : ndarray
        The index of each item's constraint.
    """

    def __init__(self, constraints: list[Constraint], F: Functional) -> None:
        comm = F.layout.comm
        self.constraints = constraints
        self.each: list[Limit] = []
        lower = [np.empty(0)]
        upper = [np.empty(0)]
        for i, (constraint, spaces) in enumerate(zip(constraints, F.quantity_spaces, strict=True)):
            name = f"constraints[{i}]" + (f" ({name_of(constraint)})" if name_of(constraint) else "")
            space = QuantitySpace(name, spaces, comm)
            low = space.values(f"lower of {name}", constraint.lower, -math.inf)
            high = space.values(f"upper of {name}", constraint.upper, math.inf)
            if space.any((low > high) | (low == math.inf) | (high == -math.inf)):
                raise ValueError(f"{name} has bounds that cross, so nothing fits. Pass lower <= upper.")
            first = sum(map(len, lower))
            self.each.append(Limit(name, space, slice(first, first + len(low))))
            lower.append(low)
            upper.append(high)
        self.lower = np.concatenate(lower)
        self.upper = np.concatenate(upper)
        super().__init__(np.concatenate([np.empty(0), *(limit.space.weights for limit in self.each)]), comm)
        self.owners = np.array([i for i, limit in enumerate(self.each) for _ in limit.space.lengths], dtype=int)
        lengths = np.array([length for limit in self.each for length in limit.space.lengths], dtype=int)
        self.items = Partition(self, np.repeat(np.arange(len(lengths)), lengths), len(lengths))

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def siblings(self) -> np.ndarray:
        """For each item, how many its constraint has."""
        return np.bincount(self.owners)[self.owners]

    def largest(self, values: Array) -> Array:
        """Return the largest entry of each constraint, or 0 if that is more."""
        return np.array([max(limit.space.max(values[limit.part]), 0.0) for limit in self.each])

    def excess(self, q: Array) -> Array:
        """Return how far q lies above its upper bound, or below its lower one if that is negative."""
        return q - np.clip(q, self.lower, self.upper)

    def sizes(self, q: Array) -> Array:
        """Return a norm for each item: of q, its excess, or its least room to a bound. A far bound plays no part."""
        items = self.items
        room = -items.largest(-np.minimum(abs(q - self.lower), abs(self.upper - q)), -math.inf)
        room = items.spread(np.where(np.isfinite(room), room, 0))
        return items.norms(np.maximum(abs(self.excess(q)), np.maximum(abs(q), room)))

    def describe(self) -> str:
        def extent(space: Space, values: Array) -> str:
            low = -space.max(-values)
            high = space.max(values)
            return f"{low:.12g}" if low == high else f"{low:.12g} to {high:.12g}"

        ends = [[extent(limit.space, side[limit.part]) for side in (self.lower, self.upper)] for limit in self.each]
        return ", ".join(f"[{low}, {high}]" for low, high in ends) or "none"
