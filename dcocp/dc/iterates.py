"""Everything that the loop carries from one iteration to the next."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from dcocp.dc.history import Record
from dcocp.dc.program import Program
from dcocp.dc.vectors import Vector

UNBOUNDED_GROWTH = 1e20  # of the norm, beyond that of the first iterates
LEAST_SIZE = 1e-6  # of the largest iterate
SAME_F = 1e-12  # a relative rise in f up to this is round-off


class Step(NamedTuple):
    """An iteration, which went from w^k to u^{k+1}. Extrapolation reads only those two."""

    w: Vector
    u: Vector
    length: float = math.nan
    eps: float = math.nan
    gap: float = math.nan
    inner_iterations: int = 0


@dataclass
class Iterates:
    """A run in progress. Option objects keep nothing, so this is all that a checkpoint needs of the loop."""

    u: Vector
    eps: float
    largest: float  # the largest norm of an iterate so far
    records: list[Record]
    limit: float = math.inf  # a norm beyond this means that f is unbounded
    trail: list[Step] = field(default_factory=list)  # the latest steps, oldest first
    best: tuple[Vector, float] | None = None  # a point below u, and its f: after look-back, or an interruption
    restarted: int = 0  # how many of the records belong to an earlier f

    def __post_init__(self) -> None:
        self._began = time.perf_counter() - self.records[-1].time

    @property
    def k(self) -> int:
        return len(self.records) - 1

    @property
    def seconds(self) -> float:
        """The time so far, with that of the runs which this one resumes."""
        return time.perf_counter() - self._began

    @property
    def least_size(self) -> float:
        """If the iterates tend to zero, no step is small beside them. Then this stands for their norm."""
        return LEAST_SIZE * self.largest

    def copy(self) -> "Iterates":
        """Return iterates that later steps of these do not change."""
        return replace(self, records=list(self.records))

    def latest(self, count: int) -> list[Vector]:
        """Return up to `count` iterates of this f, newest last."""
        if not self.trail:
            return [self.u]
        # The first w counts only if no step has been dropped yet. Nothing was extrapolated then, so it is u^0.
        return [self.trail[0].w, *(step.u for step in self.trail[:-1]), self.u][-count:]

    def lowest(self) -> tuple[Vector, float]:
        """Return the best iterate and its f."""
        return self.best or (self.u, self.records[-1].f)

    def record(self, program: Program, step: Step) -> Record:
        """Return the row of the history for the next step."""
        f_w = program.f(step.w)
        f = program.f(step.u)
        seconds = self.seconds
        work = step.inner_iterations, program.pde_solves, seconds
        return Record(self.k + 1, f, f_w, step.length, step.eps, step.gap, program.sigma, *work)

    def advance(self, step: Step, record: Record, size: float, memory: int) -> None:
        """Move to the end of a step, whose norm is `size`, and keep the latest `memory` steps."""
        self.largest = max(self.largest, size)
        if self.k == 0 or not self.limit:  # under a constraint, the control may leave zero only in a later stage
            self.limit = UNBOUNDED_GROWTH * self.largest
        if record.f <= self.lowest()[1] + SAME_F * abs(record.f):
            self.best = None
        elif self.best is None and self.trail:
            self.best = self.lowest()
        self.u = step.u
        self.eps = step.eps
        self.trail = [*self.trail, step][-memory:]
        self.records.append(record)

    def restart(self, eps: float) -> None:
        """Go on from the same point after f has changed, which makes the earlier steps useless."""
        self.eps = eps
        self.trail = []
        self.best = None
        self.restarted = len(self.records)
