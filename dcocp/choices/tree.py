"""Branch and bound. The node with the lowest bound is split, and its most promising part is followed down to a leaf.

A node is cut off once its bound is within the tolerance of the best f. So at every moment

    min f >= the least of that cutoff, the bounds of the open nodes, and those of the leaves that stayed below it.

Work is counted, not timed, so that a result does not depend on the machine. Its unit is about 0.1 ms.

References
----------
A. H. Land and A. G. Doig, "An automatic method of solving discrete programming problems".
J. E. Falk and R. M. Soland, "An algorithm for separable nonconvex programming problems", for the concave terms.
"""

import heapq
import math
from collections.abc import Callable
from itertools import count

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import ON, DenseProblem, Node
from dcocp.choices import linear, splitting
from dcocp.choices.best import Best
from dcocp.choices.least_squares import LeastSquares
from dcocp.choices.perspective import Perspective, Relaxed
from dcocp.choices.schedules import Schedules
from dcocp.choices.tangents import Tangents

# A conic solve costs as much as some tens of fits. It is worth that where it cuts off far more.
STRONGER = 0.5  # the share of the way from the fit to the cutoff that it has to go, on average
MEMORY = 0.9  # the weight of the past in that average
TRYING = 0.15  # the share of the work that it gets anyway
ROUNDING = 0.15  # the share of the work that may go into leaves that are only guesses

# The shares of the work that go into the whole problem before the tree begins.
BEAMS = 0.6  # or all of it, if the rest is not enough for a node for each unknown
BEAMS_BEFORE_HIGHS = 0.1
HIGHS = 0.5


class Tree:
    """The search. `pause` is called between pieces of work, and may raise to end it.

    Attributes
    ----------
    best : Best
    blamed : ndarray
        How much each row, and then each quadratic, has had to do with the nodes that are infeasible.
    """

    def __init__(self, problem: DenseProblem, tangents: Tangents | None, pause: Callable[[], None]) -> None:
        self.problem = problem
        self.best = Best(problem, tangents)
        self.blamed = np.zeros_like(self.best.multipliers)
        self._pause = pause
        self._tangents = tangents
        self._relaxation = Perspective(problem)
        self._fits = None if tangents and tangents.has_cost else LeastSquares.of(problem)
        self._schedules = Schedules(problem, self.best, pause)
        self._root = problem.root()
        self._tickets = count()  # which break ties in the heap
        self._open: list[tuple[float, int, Node]] = []
        self._next: Node | None = self._root
        self._unresolved = math.inf  # the least bound of a leaf that stayed below the cutoff
        self._whole_bound = -math.inf  # from the beams or HiGHS
        self._solved: dict[bytes, float] = {}  # each leaf's bound
        self._strength = 1.0
        self._conic_work = 0.0
        self._trying_work = 0.0  # of the conic solves that a fit could have spared
        self._guessing_work = 0.0

    @property
    def lower_bound(self) -> float:
        bounds = [self._unresolved, self._open[0][0] if self._open else math.inf]
        bounds += [self._next.bound] if self._next else []
        return min(max(min(bounds), self._schedules.bound, self._whole_bound), self.best.cutoff)

    @property
    def has_ended(self) -> bool:
        return self._next is None or self._whole_bound >= self.best.cutoff

    @property
    def work(self) -> float:
        helpers = [each.work for each in (self._fits, self._schedules, self._tangents) if each]
        return self._conic_work + sum(helpers)

    def run(self, limit: float) -> None:
        """Search until the gap is closed, or the work has reached the limit."""
        if not self._tangents and self.work < limit and not self._run_specialists(limit):
            return
        while self._next and self._whole_bound < self.best.cutoff and self.work < limit:
            self._pause()
            parts = self._parts(self._next) if self._next.bound < self.best.cutoff else []
            for part in parts[:-1]:
                heapq.heappush(self._open, (part.bound, next(self._tickets), part))
            if self._open and self._open[0][0] >= self.best.cutoff:
                self._open = []
            self._next = parts[-1] if parts else heapq.heappop(self._open)[2] if self._open else None

    def _run_specialists(self, limit: float) -> bool:
        """Let the beams and HiGHS try the whole problem, if it suits them. Say whether the tree is worth the rest."""
        problem = self.problem
        best = self.best
        is_linear = linear.suits(problem, self._relaxation.as_mixed_integer(self._root)[0])
        if not (is_linear or problem.has_levels.all()):
            return True
        root = self._relaxed(self._root, is_last=False)
        can_dive = root.work * len(root.x) < (1 - BEAMS) * limit
        self._whole_bound = root.bound
        if problem.has_levels.all():
            self._schedules.run(root, limit * (BEAMS_BEFORE_HIGHS if is_linear else BEAMS if can_dive else 1))
            self._whole_bound = self._schedules.bound
        if is_linear and self._whole_bound < best.cutoff:
            self._pause()
            program, switches = self._relaxation.as_mixed_integer(self._root)
            answer = linear.solve(problem, program, switches, HIGHS * limit)
            self._conic_work += answer.work
            if answer.z is not None:
                self._guess(answer.z[: len(root.x)], answer.z[switches])
            if answer.bound <= best.f + best.accuracy:  # or else a feasible point refutes it
                self._whole_bound = max(self._whole_bound, answer.bound)
        return can_dive

    def start_from(self, x: Array) -> None:
        """Try a control that the penalties allow, and its leaf."""
        self.best.offer(self.problem.nearest_levels(x))
        self._guess(x, 1.0 * (self.problem.switches.members @ (x != 0)))

    def _guess(self, x: Array, shares: Array) -> None:
        """Try the leaf that is nearest to x, whose switches are on by these shares; or a better fit near it."""
        before = self.work
        leaf = splitting.rounded(self.problem, self._root, x, shares)
        if self._fits and self._strength < STRONGER:
            nearby = self._fits.descended(self._root, leaf.switches == ON)
            leaf = leaf._replace(bound=nearby.bound, switches=nearby.switches)
        if leaf.bound < self.best.cutoff:
            self._solve_leaf(leaf)
        self._guessing_work += self.work - before

    def _parts(self, node: Node) -> list[Node]:
        """Return the parts of a node that may hold a better point, with the most promising last."""
        problem = self.problem
        fit = self._fits.fit(node) if self._fits else None
        if fit and fit.bound >= self.best.cutoff:
            return []
        if problem.is_leaf(node) and problem.is_discrete:
            self._close(self._solve_leaf(node))
            return []
        by_fit = None
        if self._fits and fit and not node.switches.all():
            by_fit = self._fits.parts(node, fit, self.best.cutoff)
            if not by_fit or (self._strength < STRONGER and self._trying_work > TRYING * self.work):
                return by_fit
            node = node._replace(bound=max(node.bound, min(part.bound for part in by_fit)))

        before = self.work
        relaxed = self._relaxed(node, is_last=problem.is_leaf(node))
        if by_fit and math.isfinite(self.best.cutoff):
            self._trying_work += self.work - before
            share = np.clip((relaxed.bound - node.bound) / (self.best.cutoff - node.bound), 0, 1)
            self._strength = MEMORY * self._strength + (1 - MEMORY) * share
        node = node._replace(bound=max(node.bound, relaxed.bound))
        if node.bound >= self.best.cutoff:
            return []
        if problem.is_leaf(node):
            self.best.offer(relaxed.x, relaxed.multipliers)
        elif self._guessing_work <= ROUNDING * self.work or splitting.is_decided(problem, node, relaxed):
            self._guess(relaxed.x, relaxed.shares)
        if node.bound >= self.best.cutoff:
            return []
        if by_fit and self._strength < STRONGER:
            return [part._replace(bound=max(part.bound, node.bound)) for part in by_fit]
        parts = splitting.halves(problem, node, relaxed)
        if not parts:
            self._close(node.bound)
        return parts

    def _close(self, bound: float) -> None:
        if bound < self.best.cutoff:
            self._unresolved = min(self._unresolved, bound)

    def _relaxed(self, node: Node, is_last: bool) -> Relaxed:
        if self._tangents:
            accuracy = self.best.accuracy / 2 if is_last else None
            relaxed = self._tangents.solve(self._relaxation, node, self.best.cutoff, accuracy)
        else:
            relaxed = self._relaxation.solve(node, self.best.cutoff)
        self._conic_work += relaxed.work
        if relaxed.bound == math.inf and relaxed.multipliers.any():
            self.blamed += abs(relaxed.multipliers) / abs(relaxed.multipliers).sum()
        return relaxed

    def _solve_leaf(self, leaf: Node) -> float:
        """Return its bound. If it is the best so far, go on to its neighbours for as long as they are better."""
        f = self.best.f
        bound = self._leaf_bound(leaf)
        while self._fits and self.best.f < f:
            f = self.best.f
            for other in self._fits.neighbours(self._root, leaf.switches == ON, self.best.cutoff):
                leaf = leaf._replace(switches=other.switches)
                self._leaf_bound(leaf)
                if self.best.f < f:
                    break
        return bound

    def _leaf_bound(self, leaf: Node) -> float:
        key = leaf.switches.tobytes() + leaf.lower.tobytes()
        if key not in self._solved:
            relaxed = self._relaxed(leaf, is_last=True)
            self._solved[key] = relaxed.bound
            if relaxed.bound < self.best.cutoff:
                self.best.offer(relaxed.x, relaxed.multipliers)
        return self._solved[key]
