"""Everything that the loop carries from one iteration to the next."""

from dataclasses import dataclass, field
from typing import NamedTuple

from dcocp.dc.history import Record
from dcocp.dc.vectors import Vector


class Step(NamedTuple):
    """A finished iteration, which went from w^k to u^{k+1}."""

    w: Vector
    u: Vector


@dataclass
class State:
    """A run in progress. Option objects keep nothing, so this is all that a checkpoint needs."""

    u: Vector
    eps: float
    largest: float  # the largest norm of an iterate so far
    limit: float = float("inf")  # a norm beyond this means that f is unbounded
    trail: list[Step] = field(default_factory=list)  # the latest steps, oldest first
    records: list[Record] = field(default_factory=list)
    best: tuple[Vector, float] | None = None  # an earlier iterate and its f, if look-back has let f rise since

    def lowest(self) -> tuple[Vector, float]:
        """Return the best iterate and its f."""
        return self.best or (self.u, self.records[-1].f)

    @property
    def k(self) -> int:
        return len(self.records) - 1
