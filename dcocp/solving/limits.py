"""A problem's constraints at their nodes, and the terms that they add to F."""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy import sparse

from dcocp.aliases import Array, Mask
from dcocp.constraint import Constraint, name_of
from dcocp.space import Space
from dcocp.space.quantities import QuantitySpace
from dcocp.tape.functional import Functional


@dataclass
class Limit:
    """One constraint, whose entries are `part` of the array of all quantities."""

    name: str
    space: QuantitySpace
    part: slice


class Items:
    """The numbers and Functions that the quantities consist of. Each has its own scale, so its own tolerance and gamma.

    Attributes
    ----------
    owners : ndarray
        The index of each item's constraint.
    """

    def __init__(self, each: list[Limit], whole: Space) -> None:
        self.owners = np.array([i for i, limit in enumerate(each) for _ in limit.space.lengths], dtype=int)
        self._whole, lengths = whole, np.array([n for limit in each for n in limit.space.lengths], dtype=int)
        self._index = np.repeat(np.arange(len(lengths)), lengths)

    def __len__(self) -> int:
        return len(self.owners)

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """Return one number for each item at all of its entries."""
        return numbers[self._index]

    def integrals(self, values: Array | float) -> Array:
        return self._reduced(np.bincount(self._index, self._whole.weights * values, len(self)), MPI.SUM)

    def norms(self, values: Array) -> Array:
        return np.sqrt(self.integrals(values**2))

    def largest(self, values: Array, at_least: float = 0.0) -> Array:
        np.maximum.at(found := np.full(len(self), at_least), self._index, values)
        return self._reduced(found, MPI.MAX)

    def any(self, mask: Mask) -> Mask:
        return self.largest(mask.astype(float)) > 0

    def _reduced(self, local: np.ndarray, operation: MPI.Op) -> Array:
        self._whole.comm.Allreduce(MPI.IN_PLACE, local := local.astype(float), operation)
        return local


class Limits(Space):
    """lower <= q <= upper, for the flat array q of all quantities. Multipliers are densities, as q is."""

    def __init__(self, constraints: list[Constraint], F: Functional) -> None:
        self.constraints, comm, end = constraints, F.layout.comm, 0
        self.each: list[Limit] = []
        lower, upper = [np.empty(0)], [np.empty(0)]
        for i, (constraint, spaces) in enumerate(zip(constraints, F.quantity_spaces, strict=True)):
            name = f"constraints[{i}]" + (f" ({name_of(constraint)})" if name_of(constraint) else "")
            space = QuantitySpace(name, spaces, comm)
            lower.append(low := space.values(f"lower of {name}", constraint.lower, -math.inf))
            upper.append(high := space.values(f"upper of {name}", constraint.upper, math.inf))
            if space.any((low > high) | (low == math.inf) | (high == -math.inf)):
                raise ValueError(f"{name} has bounds that cross, so nothing fits. Pass lower <= upper.")
            self.each.append(Limit(name, space, slice(end, end := end + len(space.weights))))
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)
        super().__init__(np.concatenate([np.empty(0), *(limit.space.weights for limit in self.each)]), comm)
        self.items = Items(self.each, self)

    def __bool__(self) -> bool:
        return bool(self.each)

    def largest(self, values: Array) -> Array:
        """Return the largest entry of each constraint, or 0 if that is more."""
        return np.array([max(limit.space.max(values[limit.part]), 0.0) for limit in self.each])

    def excess(self, q: Array) -> Array:
        """Return how far q lies above its upper bound, or below its lower one if that is negative."""
        return q - np.clip(q, self.lower, self.upper)

    def nearest(self, q: Array) -> Array:
        """Return the bound that is nearest to each entry. The other may be any large number, and says nothing."""
        return np.where(q - self.lower < self.upper - q, self.lower, self.upper)

    def describe(self) -> str:
        def extent(space: Space, values: Array) -> str:
            low, high = -space.max(-values), space.max(values)
            return f"{low:.12g}" if low == high else f"{low:.12g} to {high:.12g}"

        ends = [[extent(limit.space, side[limit.part]) for side in (self.lower, self.upper)] for limit in self.each]
        return ", ".join(f"[{low}, {high}]" for low, high in ends) or "none"


class Lagrangian:
    """<multipliers, q - bound>, with the upper bound where a multiplier is positive. Feasible q make it <= 0."""

    degree: float = 1

    def __init__(self, limits: Limits, multipliers: Array, bounds: Array | None = None) -> None:
        self.limits, self.multipliers = limits, multipliers
        own = np.where(multipliers > 0, limits.upper, np.where(multipliers < 0, limits.lower, 0.0))
        self._bounds = own if bounds is None else bounds
        self.rising, self.falling = (list(limits.largest(sign * multipliers) > 0) for sign in (1, -1))

    def value(self, q: Array) -> float:
        return self.limits.inner(self.multipliers, q - self._bounds)

    def slope(self, q: Array) -> Array:
        return self.limits.weights * self.multipliers

    def curvature(self, q: Array) -> None:
        return None


class Augmented:
    """The augmented Lagrangian's term: the integral of (new^2 - old^2) / (2 gamma). Feasible q make it <= 0.

    Here new = gamma (z - clip(z)) with z = q + old / gamma, and it is the next stage's multiplier.
    """

    def __init__(self, limits: Limits, multipliers: Array, gammas: Array) -> None:
        self.limits, self.multipliers, self.gammas = limits, multipliers, gammas
        self._gamma = limits.items.spread(gammas)
        self.degree = math.inf if limits.any(limits.lower < limits.upper) else 2
        self.rising, self.falling = (list(limits.largest(np.isfinite(x)) > 0) for x in (limits.upper, limits.lower))

    def residual(self, q: Array) -> Array:
        """Return (new - old) / gamma, which vanishes exactly where q is feasible and complementary."""
        return q - np.clip(q + self.multipliers / self._gamma, self.limits.lower, self.limits.upper)

    def next_multipliers(self, q: Array) -> Array:
        # Written so that it is exactly 0 between the bounds, and a large q does not swamp a small multiplier.
        above, below = (self.multipliers + self._gamma * (q - x) for x in (self.limits.upper, self.limits.lower))
        return np.maximum(above, 0) + np.minimum(below, 0)

    def value(self, q: Array) -> float:
        return self.limits.inner(self.residual(q), self.multipliers + self.next_multipliers(q)) / 2

    def slope(self, q: Array) -> Array:
        return self.limits.weights * self.next_multipliers(q)

    def curvature(self, q: Array) -> sparse.sparray:
        active = (self.next_multipliers(q) != 0) | (self.limits.lower == self.limits.upper)
        return sparse.diags_array(self.limits.weights * self._gamma * active)
