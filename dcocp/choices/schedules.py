"""Which beams to run, for a problem in which every entry has levels.

Ever wider ones run on the whole problem, until one drops nothing that could be better. That is a proof. Two more kinds
only look for good schedules:

- A beam that follows the cost runs along the limits, and may meet a dead end. Then one follows the middle of the band.
- The prefixes of several heaters multiply, so a beam holds few of each. So one heater's schedule is chosen anew while
  the others stay, and so on in turn, for as long as that helps.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.checker.dense import NodeWitness, bound_at
from dcocp.checker.dense_problem import DenseProblem, NormSum
from dcocp.choices.beam import Beam
from dcocp.choices.best import BestPoint
from dcocp.choices.node_solver import NodeSolution, NodeSolver

FIRST_WIDTH = 30
WIDER = 8  # the factor from one beam to the next; a narrow one is cheap, and its cutoff thins out the next
MOST_BEAM_ENTRIES = 2e7  # of a beam's prefixes and sums, for the sake of memory
MOST_SURVIVORS = 200  # of a beam's controls, that are tried on the quadratic constraints, which it leaves out
MOST_ACTUATORS = 20  # with more, as in a field, one by itself can do little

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

    def __init__(self, problem: DenseProblem, best: BestPoint, pause: Callable[[], None]) -> None:
        self.problem = problem
        self.best = best
        self.bound = -math.inf
        self.work = 0.0
        self._pause = pause

    def run(self, root: NodeSolution, limit: float) -> None:
        best = self.best
        self.bound = max(self.bound, root.bound)
        best.offer(self.problem.nearest_levels(root.x))
        if self.bound >= best.cutoff:
            return
        beam = Beam(self.problem, root.witness)
        width = FIRST_WIDTH
        while True:
            self.bound = max(self.bound, self._search(beam, width, best.cutoff))
            if self.bound >= best.cutoff:
                return
            if best.x is None:
                self._follow_the_middle(root.x, width)
            self._improve_by_actuators(width, limit)
            widest = min((limit - self.work) / beam.work_per_prefix, MOST_BEAM_ENTRIES / beam.entries_per_prefix)
            if widest < 2 * width:
                return
            width = int(min(WIDER * width, widest))

    def _search(self, beam: Beam, width: int, cutoff: float) -> float:
        """Offer what a beam finds. Return its bound."""
        survivors = beam.search(width, cutoff, self._pause)
        self.work += survivors.work
        bounds = survivors.bounds.copy()
        for k, x in enumerate(survivors.controls[:MOST_SURVIVORS]):
            if bounds[k] >= self.best.cutoff:
                break
            self.best.offer(x)
            bounds[k] = max(bounds[k], bound_at(self.problem, x))
        return min(survivors.bound, bounds.min(initial=math.inf), cutoff)

    def _follow_the_middle(self, relaxed: Array, width: int) -> None:
        survivors = _through_the_middle(self.problem, relaxed).search(width, math.inf, self._pause)
        self.work += survivors.work
        for x in survivors.controls[:MOST_SURVIVORS]:
            self.best.offer(x)

    def _improve_by_actuators(self, width: int, limit: float) -> None:
        actuators = self.problem.actuators
        count = actuators.max() + 1
        if not 1 < count <= min(MOST_ACTUATORS, len(actuators) / 2):
            return
        idle = 0
        for own in cycle(range(count)):
            if self.best.x is None or idle == count or self.work >= limit:
                return
            idle = 1 if self._choose_anew(actuators == own, self.best.x.copy(), width) else idle + 1

    def _choose_anew(self, own: Mask, x: Array, width: int) -> bool:
        part = _with_the_others_fixed(self.problem, own, x)
        cutoff = part.value(x[own]) - self.best.accuracy
        relaxed = NodeSolver(part, self._pause).solve(part.root(), cutoff)
        survivors = Beam(part, relaxed.witness).search(width, cutoff, self._pause)
        self.work += relaxed.work + survivors.work
        if not len(survivors.controls):
            return False
        x[own] = survivors.controls[0]
        return self.best.offer(x)


def _with_the_others_fixed(problem: DenseProblem, own: Mask, x: Array) -> DenseProblem:
    """Return the problem in these entries, without the quadratics and the norms that read other entries."""
    d = (x - problem.centre) * ~own
    rows = problem.rows
    at_fixed = rows.matrix @ d
    norms = problem.norms
    kept = ~norms.depend_on(~own)
    labels = np.unique(norms.labels[kept[norms.labels]], return_inverse=True)[1]
    sizes = problem.concave.sizes
    of_entries = ("centre", "alpha", "l1", "lower", "upper", "levels", "actuators")
    return replace(
        problem,
        **{name: getattr(problem, name)[own] for name in of_entries},
        H=problem.H[np.ix_(own, own)],
        g=(problem.g + problem.H @ d)[own],
        l2=problem.l2[:, own],
        norms=NormSum(norms.rows[np.ix_(kept[norms.labels], own)], labels, norms.weights[kept]),
        rows=rows._replace(matrix=rows.matrix[:, own], low=rows.low - at_fixed, high=rows.high - at_fixed),
        quadratics=[],
        indicators=problem.indicators._replace(members=problem.indicators.members[:, own]),
        concave=problem.concave._replace(sizes=sizes._replace(rows=sizes.rows[:, own])),
    )


def _through_the_middle(problem: DenseProblem, x: Array) -> Beam:
    """Return the beam for another cost: the squared distance of the rows from targets within their limits."""
    rows = problem.rows
    relaxed = x - problem.centre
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
    other = replace(problem, H=H, g=g, alpha=np.full(len(g), steadiness / 2), l1=0 * g, norms=norms)
    return Beam(other, NodeWitness.at(other, problem.centre - np.linalg.solve(H, g)))
