"""Branch and bound. The node with the lowest bound is split, and its most promising part is followed down to a leaf.

Every bound is the checker's. A node is cut off once its bound is no lower than the cutoff. So at every moment

    min f >= the least of the cutoff, the bounds of the open nodes, and those of the nodes that have ended below it.

A node that has ended may have a better bound among the controls up to some size, so there is a bound for each reach.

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

from dcocp.aliases import Array, Mask
from dcocp.checker.dense import REACHES, NodeLagrangian, NodeWitness, within_reaches
from dcocp.checker.dense_problem import OFF, ON, DenseProblem, TreeNode
from dcocp.choices import conic, splitting
from dcocp.choices.best import BestPoint
from dcocp.choices.least_squares import LeastSquares
from dcocp.choices.node_solver import NodeSolution, NodeSolver
from dcocp.choices.schedules import Schedules
from dcocp.choices.tangents import Tangents

# A conic solve costs as much as some tens of fits. It is worth that where it cuts off far more.
STRONGER = 0.5  # the share of the way from the fit to the cutoff that it has to go, on average
MEMORY = 0.9  # the weight of the past in that average
CHEAP = 300  # the work of one that is tried at once
TRYING = 0.15  # the share of the work that it gets anyway
ROUNDING = 0.15  # the share of the work that may go into leaves that are only guesses
MOST_NEIGHBOURS = 5  # of a new best leaf, that are solved in the hope of a better one
USUAL_LEAF = 5  # the work of one; with less, a search among long schedules goes on for longer

BEAMS = 0.6  # the share that the beams get first; or all, if the rest is not enough for a node for each unknown

# With more entries in its open nodes the search goes depth first, and with more in its solved leaves it forgets them.
MOST_STORED = 1e7
NODE_ENTRIES = 50  # what Python's own objects add to each


class Tree:
    """The search. `pause` is called between pieces of work, and may raise to end it.

    Attributes
    ----------
    best : BestPoint
    blamed : ndarray
        How much each row, and then each quadratic, has had to do with the nodes that are infeasible.
    """

    def __init__(self, problem: DenseProblem, tangents: Tangents | None, pause: Callable[[], None]) -> None:
        self.problem = problem
        self.best = BestPoint(problem, tangents)
        self.blamed = np.zeros(len(problem.rows.high) + len(problem.quadratics))
        self._pause = pause
        self._tangents = tangents
        self._solver = NodeSolver(problem, pause)
        self._fits = LeastSquares.of(problem, pause)
        self._schedules = Schedules(problem, self.best, pause)
        root = problem.root()
        # Many splits would bring a far end of a size's interval near, and one does that for an infinite one.
        is_near = root.largest_sizes < conic.LOOSE
        self._root = root._replace(largest_sizes=np.where(is_near, root.largest_sizes, np.inf))
        self._tickets = count()  # which break ties in the heap
        self._heap: list[tuple[float, int, TreeNode]] = []
        self._stack = [self._root]  # the open nodes that come before those of the heap, the next one last
        self._most_nodes = MOST_STORED / (len(problem.g) + NODE_ENTRIES)
        self._ended = np.full(len(REACHES), math.inf)  # the least bound of a node that has ended
        self._solved: dict[bytes, Array | float] = {}  # each leaf's bounds
        # A dear conic solve waits until the fits have had their share of the work.
        self._strength = float(not self._fits or self._relaxing_work(root) <= CHEAP)
        self._conic_work = 0.0
        self._trying_work = 0.0  # of the conic solves that a fit could have spared
        self._guessing_work = 0.0

    @property
    def lower_bounds(self) -> Array:
        """One for each of REACHES."""
        still_open = [node.bound for node in self._stack] + [bound for bound, _, _ in self._heap[:1]]
        of_nodes = np.minimum(self._ended, min(still_open, default=math.inf))
        return np.minimum(np.maximum(of_nodes, self._schedules.bound), self.best.cutoff)

    @property
    def has_ended(self) -> bool:
        return not self._stack or self._schedules.bound >= self.best.cutoff

    @property
    def work(self) -> float:
        helpers = [each.work for each in (self._fits, self._schedules, self._tangents) if each]
        return self._conic_work + sum(helpers)

    @property
    def dearness(self) -> float:
        """The factor on a limit that lets it reach as many leaves as if they had few entries."""
        return max(1.0, self._fits.work_of_a_leaf(self._root) / USUAL_LEAF) if self._fits else 1.0

    def run(self, limit: float) -> None:
        """Search until the tree has ended, or the work has reached the limit."""
        is_schedule = self.problem.has_levels.all() and not self._tangents
        if is_schedule and self.work < limit and not self.has_ended and not self._run_beams(limit):
            return
        if not self._fits and self._relaxing_work(self._root) > limit:
            return
        while not self.has_ended and self.work < limit:
            self._pause()
            node = self._stack[-1]  # which stays open until its parts are, in case of Ctrl-C
            parts = self._parts(node) if node.bound < self.best.cutoff else []
            self._stack[-1:] = parts
            if parts and len(self._heap) < self._most_nodes:
                for part in self._stack[:-1]:
                    heapq.heappush(self._heap, (part.bound, next(self._tickets), part))
                del self._stack[:-1]
            if self._heap and self._heap[0][0] >= self.best.cutoff:
                self._heap = []
            if self._heap and not self._stack:
                self._stack.append(heapq.heappop(self._heap)[2])

    def _run_beams(self, limit: float) -> bool:
        """Let them try the whole problem. Say whether the tree is worth the rest of the work."""
        root = self._relaxed(self._root, self.best.cutoff, is_last=False)
        can_dive = root.work * len(root.x) < (1 - BEAMS) * limit
        self._schedules.run(root, limit * (BEAMS if can_dive else 1))
        return can_dive

    def start_from(self, x: Array) -> None:
        """Try a control that the penalties allow, and its leaf."""
        self.best.offer(self.problem.nearest_levels(x))
        self._pause()
        shares = 1.0 * (self.problem.indicators.members @ (x != 0))
        self._solve_leaf(splitting.rounded(self.problem, self._root, x, shares))

    def solved(self, on: Mask, cutoff: float) -> tuple[float, Array]:
        """Return a bound for these indicators and the centre's levels, and a point that comes near it."""
        problem = self.problem
        leaf = splitting.rounded(problem, self._root, problem.centre, np.zeros(len(on)))
        bounds, x = self._leaf_solution(leaf._replace(states=np.where(on, ON, OFF)), cutoff)
        return float(np.min(bounds)), x

    def _guess(self, x: Array, shares: Array) -> None:
        """Try the leaf that is nearest to x, whose indicators are on by these shares; or a better fit near it."""
        before = self.work
        leaf = splitting.rounded(self.problem, self._root, x, shares)
        if self._fits and self._strength < STRONGER:
            nearby = self._fits.descended(self._root, leaf.states == ON)
            leaf = leaf._replace(bound=nearby.bound, states=nearby.states)
        if leaf.bound < self.best.cutoff:
            self._solve_leaf(leaf)
        self._guessing_work += self.work - before

    def _parts(self, node: TreeNode) -> list[TreeNode]:
        """Return the parts of a node that may hold a better point, with the most promising last."""
        problem = self.problem
        if problem.is_leaf(node) and problem.is_discrete:
            self._end(node, self._solve_leaf(node))
            return []
        by_fit = None
        if self._fits and not node.states.all():
            by_fit = self._fits.parts(node, self.best.cutoff)
            is_due = self._trying_work + self._relaxing_work(node) <= TRYING * self.work
            if not by_fit or (self._strength < STRONGER and not is_due):
                return by_fit
            node = node._replace(bound=max(node.bound, min(part.bound for part in by_fit)))

        before = self.work
        relaxed = self._relaxed(node, self.best.cutoff, is_last=problem.is_leaf(node))
        if relaxed.is_ruled_out and self.best.x is None:  # otherwise its leaves may do better than a reach
            self._end(node, self._within_reaches(relaxed))
            return []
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
        if not self._fits and (by_tally := splitting.by_tally(problem, node, relaxed)):
            return by_tally
        narrower = splitting.narrowed(problem, node, relaxed, self.best.cutoff)
        parts = splitting.halves(problem, narrower, relaxed) or ([narrower] if narrower is not node else [])
        if not parts:
            self._end(node, self._within_reaches(relaxed))
        return parts

    def _relaxing_work(self, node: TreeNode) -> float:
        lower, upper = self.problem.bounds(node)
        return conic.least_work(int(np.sum(lower < upper)))

    def _end(self, node: TreeNode, bounds: Array | float) -> None:
        self._ended = np.minimum(self._ended, np.maximum(node.bound, bounds))

    def _within_reaches(self, relaxed: NodeSolution) -> Array | float:
        is_enough = relaxed.bound >= self.best.cutoff
        return relaxed.bound if is_enough else within_reaches(self.problem, relaxed.bound_within)

    def _relaxed(self, node: TreeNode, cutoff: float, is_last: bool) -> NodeSolution:
        if self._tangents:
            accuracy = self.best.accuracy / 2 if is_last else None
            relaxed = self._tangents.solve(self._solver, node, cutoff, accuracy)
        else:
            relaxed = self._solver.solve(node, cutoff)
        self._conic_work += relaxed.work
        if relaxed.is_ruled_out and relaxed.multipliers.any():
            self.blamed += abs(relaxed.multipliers) / abs(relaxed.multipliers).sum()
        return relaxed

    def _solve_leaf(self, leaf: TreeNode) -> Array | float:
        """Return its bounds. If it is the best so far, go on to its neighbours for as long as they are better."""
        f = self.best.f
        bounds = self._leaf_bounds(leaf)
        while self._fits and self.best.f < f:
            f = self.best.f
            for other in self._fits.neighbours(self._root, leaf.states == ON, self.best.cutoff)[:MOST_NEIGHBOURS]:
                leaf = leaf._replace(states=other.states)
                self._leaf_bounds(leaf)
                if self.best.f < f:
                    break
        return bounds

    def _leaf_bounds(self, leaf: TreeNode) -> Array | float:
        key = leaf.states.tobytes() + leaf.lower.tobytes()
        if key not in self._solved:
            if len(self._solved) > self._most_nodes:
                self._solved.clear()
            self._solved[key], _ = self._leaf_solution(leaf._replace(fewest=-math.inf, most=math.inf), self.best.cutoff)
        return self._solved[key]

    def _leaf_solution(self, leaf: TreeNode, cutoff: float) -> tuple[Array | float, Array]:
        """Return its bounds, and its minimiser, which is offered. Where f is only a quadratic, that is its fit.

        Once a bound is above the cutoff, any point will do.
        """
        problem = self.problem
        if self._fits:
            fit = self._fits.within_limits(leaf, cutoff)
            if fit.bound >= cutoff:
                return fit.bound, fit.x
            if fit.is_solved and problem.has_quadratic_leaves and not self._tangents:
                self.best.offer(fit.x, fit.multipliers)
                witness = NodeWitness.at(problem, fit.x)._replace(rows=fit.multipliers)
                if (bound := NodeLagrangian(problem, leaf, witness).bound()) >= self.best.cutoff:
                    return bound, fit.x
        relaxed = self._relaxed(leaf, cutoff, is_last=True)
        if relaxed.bound < self.best.cutoff and not relaxed.is_ruled_out:
            self.best.offer(relaxed.x, relaxed.multipliers)
        return self._within_reaches(relaxed), relaxed.x
