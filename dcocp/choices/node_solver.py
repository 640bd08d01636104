"""The bound on a node: Clarabel solves its relaxation, and the checker turns the multipliers into a bound.

A long list of constraints is held back, and a row joins once it is violated.

The checker's bound may fall short of the relaxation's value, in two ways that a second solve mends. Towards an infinite
bound it needs a slope that points back by more than its error, so the cost is tilted the other way. And equalities that
repeat each other have multipliers of any size, so the limits are widened a little, which makes large ones dear.

References
----------
C. Jansson, "Rigorous lower and upper bounds in linear programming".
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense import NodeLagrangian, NodeWitness, bound_at
from dcocp.checker.dense_problem import ON, DenseProblem, Rows, TreeNode
from dcocp.choices import conic
from dcocp.choices.best import tolerances
from dcocp.choices.conic import ConicSolution
from dcocp.choices.limited_fit import worst_of_runs
from dcocp.choices.perspective import Perspective, Posed, Proximal

FEW_ROWS = 50  # beside about one for each unknown: so many are worth having from the start, and are added at once
MOST_NODE_WORK = 1.5e4  # in the units of `tree.py`; a node's bound is true without the rows that are still missing
SHORTFALL = 1e-8  # of the relaxation's value, or of f's unit: a bound that falls short by more is worth a second solve
TILT = 100  # times a slope's error; the bound loses so much, and with less Clarabel's own error would undo it
WIDENING = 1e-10  # of a row's unit
RAY_WEIGHTS = (1e-2, 1e-5, 1e-8)  # of f beside a ray: its curvature or L1 term may then stop a move towards infinity
CONVINCING = 1e6  # a ray that rules out all x up to this size ends its node, since splitting that would gain little


class NodeSolution(NamedTuple):
    """The solution of a node's relaxation. Its `value` is the relaxation's objective there.

    Attributes
    ----------
    lagrangians : list of NodeLagrangian
        Each gives a bound.
    is_ruled_out : bool
        Whether the node has no feasible point, at least of any moderate size.
    """

    bound: float
    value: float
    x: Array
    shares: Array  # of the indicators
    witness: NodeWitness
    lagrangians: list[NodeLagrangian]
    is_ruled_out: bool
    work: float

    @property
    def multipliers(self) -> Array:
        return np.concatenate([self.witness.rows, self.witness.quadratics])

    def bound_within(self, reach: float) -> float:
        return max([self.bound, *(each.bound(reach) for each in self.lagrangians)])


class NodeSolver:
    """`pause` is called now and then, and may raise."""

    def __init__(self, problem: DenseProblem, pause: Callable[[], None]) -> None:
        self.problem = problem
        self._pause = pause
        is_near = np.minimum(abs(problem.rows.low), abs(problem.rows.high)) < conic.LOOSE
        self._working = is_near & (is_near.sum() <= len(problem.g) + FEW_ROWS)

    @cached_property
    def _perspective(self) -> Perspective:
        return Perspective(self.problem)

    def solve(
        self, node: TreeNode, cutoff: float, cuts: Rows | None = None, proximal: Proximal | None = None
    ) -> NodeSolution:
        """Add violated rows until there are none, or the bound is above the cutoff. A proximal term gives no bound."""
        problem = self.problem
        work = 0.0
        while True:
            self._pause()
            relaxed = self._solve_once(node, cutoff, cuts, proximal)
            work += relaxed.work
            excess = (problem.excess(relaxed.x) - tolerances(problem, relaxed.x))[: len(self._working)]
            violated = np.flatnonzero((excess > 0) & ~self._working)
            if relaxed.bound >= cutoff or relaxed.is_ruled_out or not len(violated) or work > MOST_NODE_WORK:
                return relaxed._replace(work=work)
            self._working[worst_of_runs(excess, violated, FEW_ROWS + len(relaxed.x) // 4)] = True

    def _solve_once(self, node: TreeNode, cutoff: float, cuts: Rows | None, proximal: Proximal | None) -> NodeSolution:
        problem = self.problem
        lower, upper = problem.bounds(node)
        if (lower == upper).all() and (known := self._at_a_point(lower, node, cuts)):
            return known
        posed = self._perspective.posed(node, self._working, cuts)
        if (ray := conic.plain_ray(posed.program)) and (plain := self._checked(posed, ray)).is_ruled_out:
            return plain
        if proximal:
            return self._unchecked(posed, conic.solve(self._perspective.near(posed, proximal), self._pause))

        first = self._checked(posed, conic.solve(posed.program, self._pause))
        is_tight = first.value - first.bound <= SHORTFALL * max(abs(first.value), 1)
        is_early = cuts is not None and first.value < cutoff and first.value - first.bound < 1  # more cuts will follow
        if first.is_ruled_out or first.bound >= cutoff or is_tight or is_early:
            return first
        tilt = TILT * np.nan_to_num(first.lagrangians[0].slope_errors, posinf=0).clip(max=SHORTFALL * TILT)
        second = self._checked(posed, conic.solve(self._perspective.eased(posed, tilt, WIDENING), self._pause))
        better = second if second.bound > first.bound or second.is_ruled_out else first
        return better._replace(lagrangians=first.lagrangians + second.lagrangians, work=first.work + second.work)

    def _at_a_point(self, x: Array, node: TreeNode, cuts: Rows | None) -> NodeSolution | None:
        """A node that is a single point needs no program, unless there are tangents."""
        bound = bound_at(self.problem, x)
        if cuts and bound < math.inf:
            return None
        excess = self.problem.excess(x)
        rows, quadratics = np.split(1.0 * (excess > self.problem.excess_errors(x)), [len(self._working)])
        witness = NodeWitness.at(self.problem, x)._replace(rows=rows, quadratics=quadratics)
        shares = (node.states == ON).astype(float)
        return NodeSolution(bound, bound, x, shares, witness, [], bound == math.inf, conic.SETUP_WORK / 4)

    def _unchecked(self, posed: Posed, solution: ConicSolution) -> NodeSolution:
        witness, shares = self._perspective.witness(posed, solution)
        value = math.inf if solution.is_ray else posed.program.value(solution.z)
        return NodeSolution(-math.inf, value, witness.x, shares, witness, [], False, solution.work)

    def _checked(self, posed: Posed, solution: ConicSolution) -> NodeSolution:
        """Unless the program is solved, its multipliers may be a ray."""
        relaxed = self._unchecked(posed, solution)

        def lagrangian(weight: float) -> NodeLagrangian:
            return NodeLagrangian(self.problem, posed.node, relaxed.witness, posed.cuts, weight)

        if solution.is_solved:
            lagrangians = [lagrangian(1.0)]
        elif (ray := lagrangian(0.0)).bound() == math.inf:
            lagrangians = [ray]
        else:
            size = abs(np.append(solution.multipliers, solution.cone_multipliers)).max()
            lagrangians = [lagrangian(1.0), *(lagrangian(size * weight) for weight in RAY_WEIGHTS), ray]
        bound = max(each.bound() for each in lagrangians)
        is_ruled_out = bound == math.inf or (not solution.is_solved and ray.bound(CONVINCING) == math.inf)
        return relaxed._replace(bound=bound, lagrangians=lagrangians, is_ruled_out=is_ruled_out)
