"""A problem's constraints at their nodes: lower <= q <= upper, for the flat array q of all quantities."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Nest
from dcocp.constraint import Constraint, name_of
from dcocp.space import Space
from dcocp.space.partition import Partition
from dcocp.space.quantities import QuantitySpace
from dcocp.tolerances import ROUND_OFF


@dataclass
class NodalConstraint:
    """One constraint, whose entries are `part` of q."""

    name: str
    space: QuantitySpace
    part: slice


class ConstraintSet(Space):
    """The space of q. Multipliers are densities in it.

    Attributes
    ----------
    items : Partition
        The numbers and Functions that the quantities consist of. Each has its own unit, tolerance and gamma.
    owners : ndarray
        The index of each item's constraint.
    has_lower, has_upper : list of bool
        Whether each constraint has a finite bound on that side, anywhere.
    """

    def __init__(self, constraints: list[Constraint], comm: MPI.Comm, spaces: list[Nest[FunctionSpace | None]]) -> None:
        """`spaces` are those of the constraints' quantities."""
        self.each: list[NodalConstraint] = []
        lower = [np.empty(0)]
        upper = [np.empty(0)]
        for i, (constraint, own) in enumerate(zip(constraints, spaces, strict=True)):
            name = f"constraints[{i}]" + (f" ({name_of(constraint)})" if name_of(constraint) else "")
            space = QuantitySpace(name, own, comm)
            low = space.values(f"lower of {name}", constraint.lower, -math.inf)
            high = space.values(f"upper of {name}", constraint.upper, math.inf)
            if space.any((low > high) | (low == math.inf) | (high == -math.inf)):
                raise ValueError(f"{name} has bounds that cross, so nothing fits. Pass lower <= upper.")
            first = sum(map(len, lower))
            self.each.append(NodalConstraint(name, space, slice(first, first + len(low))))
            lower.append(low)
            upper.append(high)
        self.lower = np.concatenate(lower)
        self.upper = np.concatenate(upper)
        super().__init__(np.concatenate([np.empty(0), *(each.space.weights for each in self.each)]), comm)
        self.owners = np.array([i for i, each in enumerate(self.each) for _ in each.space.lengths], dtype=int)
        lengths = np.array([length for each in self.each for length in each.space.lengths], dtype=int)
        self.items = Partition(self, np.repeat(np.arange(len(lengths)), lengths), len(lengths))
        self.has_lower = list(self.largest(1.0 * np.isfinite(self.lower)) > 0)
        self.has_upper = list(self.largest(1.0 * np.isfinite(self.upper)) > 0)

    def __bool__(self) -> bool:
        return bool(self.each)

    @property
    def siblings(self) -> np.ndarray:
        """For each item, how many its constraint has."""
        return np.bincount(self.owners)[self.owners]

    def largest(self, values: Array) -> Array:
        """Return the largest entry of each constraint, or 0 if that is more."""
        return np.array([max(each.space.max(values[each.part]), 0.0) for each in self.each])

    def excess(self, q: Array) -> Array:
        """Return how far q lies above its upper bound, or below its lower one if that is negative."""
        return q - np.clip(q, self.lower, self.upper)

    def changes(self, q: Array, at_origin: Array) -> Array:
        """Return the most that the control adds to each item, or its largest |q| if that is less."""
        return np.minimum(self.items.largest(abs(q - at_origin)), self.items.largest(abs(q)))

    def tolerances(self, q: Array, at_origin: Array, tol: float, residual: float) -> Array:
        """Return tol times each item's change, or the error that linear solves with this residual leave in q."""
        error = min(tol, max(ROUND_OFF, residual))
        return np.maximum(tol * self.changes(q, at_origin), error * self.items.largest(abs(q)))

    def generic(self) -> Array:
        """Return numbers near 1 that are the same at each call, and with which no sum cancels by symmetry."""
        return np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, len(self.weights))

    def sizes(self, q: Array) -> Array:
        """Return a norm for each item: of q, its excess, or its least room to a bound. A far bound plays no part."""
        items = self.items
        room = -items.largest(-np.minimum(abs(q - self.lower), abs(self.upper - q)), -math.inf)
        room = items.spread(np.where(np.isfinite(room), room, 0))
        return items.norms(np.maximum(abs(self.excess(q)), np.maximum(abs(q), room)))

    def entries_of(self, multipliers: list[Any]) -> Array | None:
        """Return those of a result's multipliers, or None if they are for other quantities."""
        try:
            pairs = zip(self.each, multipliers, strict=True)
            y = np.concatenate([np.empty(0), *(each.space.values("initial", own, 0.0) for each, own in pairs)])
        except (TypeError, ValueError):
            return None
        return y * np.isfinite(np.where(y > 0, self.upper, self.lower))

    def describe(self) -> str:
        def extent(space: Space, values: Array) -> str:
            low = -space.max(-values)
            high = space.max(values)
            return f"{low:.12g}" if low == high else f"{low:.12g} to {high:.12g}"

        ends = [[extent(each.space, side[each.part]) for side in (self.lower, self.upper)] for each in self.each]
        return ", ".join(f"[{low}, {high}]" for low, high in ends) or "none"
