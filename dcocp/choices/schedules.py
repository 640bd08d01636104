"""Which beams to run, for a problem in which every entry has levels.

Ever wider ones run on the whole problem, until one drops nothing that could be better. That is a proof. Two more kinds
only look for good schedules:

- A beam that follows the cost runs along the limits, and may meet a dead end. Then one follows the middle of the band.
- The beginnings of several heaters multiply, so a beam holds few of each. So one heater's schedule is chosen anew while
  the others stay, and so on in turn, for as long as that helps.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.checker.dense_problem import DenseProblem
from dcocp.choices.beam import Beam
from dcocp.choices.best import Best
from dcocp.choices.perspective import Perspective, Relaxed

FIRST_WIDTH = 30
WIDER = 8  # the factor from one beam to the next; a narrow one is cheap, and its cutoff thins out the next
MOST_ENTRIES = 2e7  # of a beam's beginnings and sums, for the sake of memory
MOST_FINISHERS = 200  # of a beam's controls, that are tried on the quadratic constraints, which it leaves out
MOST_SERIES = 20  # with more, as in a field, one by itself can do little

# The middle of a band. A row's unit is the most that a single entry adds to it.
MARGIN = 1.0  # from a limit, if the band is wide enough
NEAR = 3.0  # a row that is further from its limits is left to itself
STEADINESS = 0.1  # the weight of the distance from the relaxed solution: with less, later steps are trusted too much


class Schedules:
    """The beams of one search.

    Attributes
    ----------
    bound : float
        On the whole problem.
    work : float
    """

    def __init__(self, problem: DenseProblem, best: Best, pause: Callable[[], None]) -> None:
        self.problem = problem
        self.best = best
        self.bound = -math.inf
        self.work = 0.0
        self._pause = pause

    def run(self, root: Relaxed, limit: float) -> None:
        best = self.best
        self.bound = root.bound
        best.offer(self.problem.nearest_levels(root.x))
        if self.bound >= best.cutoff:
            return
        beam = Beam(self.problem, root.x, root.multipliers, root.norm_multipliers)
        width = FIRST_WIDTH
        while True:
            self.bound = max(self.bound, self._search(beam, width, best.cutoff))
            if self.bound >= best.cutoff:
                return
            if best.x is None:
                self._search(_through_the_middle(self.problem, root.x), width, math.inf)
            self._improve_by_series(width, limit)
            widest = min((limit - self.work) / beam.work_per_beginning, MOST_ENTRIES / beam.entries_per_beginning)
            if widest < 2 * width:
                return
            width = int(min(WIDER * width, widest))

    def _search(self, beam: Beam, width: int, cutoff: float) -> float:
        """Offer what a beam finds. Return its bound on all else."""
        ending = beam.search(width, cutoff, self._pause)
        self.work += ending.work
        for x in ending.controls[:MOST_FINISHERS]:
            self.best.offer(x)
        return min(ending.bound, ending.bounds[MOST_FINISHERS:].min(initial=math.inf), self.best.cutoff)

    def _improve_by_series(self, width: int, limit: float) -> None:
        series = self.problem.series
        count = series.max() + 1
        if not 1 < count <= min(MOST_SERIES, len(series) / 2):
            return
        idle = 0
        for own in cycle(range(count)):
            if self.best.x is None or idle == count or self.work >= limit:
                return
            idle = 1 if self._choose_anew(series == own, self.best.x.copy(), width) else idle + 1

    def _choose_anew(self, own: Mask, x: Array, width: int) -> bool:
        part = self.problem.with_fixed(~own, x)
        relaxed = Perspective(part).solve(part.root(), self.best.cutoff)
        beam = Beam(part, relaxed.x, relaxed.multipliers, relaxed.norm_multipliers)
        ending = beam.search(width, self.best.cutoff, self._pause)
        self.work += relaxed.work + ending.work
        if not len(ending.controls):
            return False
        x[own] = ending.controls[0]
        return self.best.offer(x)


def _through_the_middle(problem: DenseProblem, relaxed: Array) -> Beam:
    """Return the beam for another cost: the squared distance of the rows from targets within their limits."""
    rows = problem.rows
    values = rows.matrix @ relaxed
    margins = np.minimum(MARGIN, (rows.high - rows.low) / 2)
    targets = np.clip(values, rows.low + margins, rows.high - margins)
    is_near = rows.excess(relaxed) > -NEAR
    A = rows.matrix[is_near]
    H = A.T @ A
    steadiness = STEADINESS * max(1, len(A) / len(H))
    H += steadiness * np.eye(len(H))
    g = -A.T @ targets[is_near] - steadiness * relaxed
    norms = problem.norms._replace(weights=0 * problem.norms.weights)
    other = replace(problem, H=H, g=g, diagonal=np.full(len(g), steadiness / 2), l1=0 * g, norms=norms)
    return Beam(other, np.linalg.solve(H, -g).astype(float), np.zeros(len(values)), np.zeros(len(norms.labels)))
