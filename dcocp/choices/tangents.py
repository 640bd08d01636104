"""Outer approximation, for a convex cost that is not quadratic, and for constraints that are not in the dense problem.

Each lies above its tangents, so a relaxation that has tangents in its place gives a true bound. A tangent costs PDE
solves. To need few of them, they are taken at the steps of a proximal bundle method,

    minimise  the relaxation + 1/2 (x - centre).B(x - centre),

where B is the BFGS approximation of the cost's Hessian, and the centre is the best point so far. For a smooth cost
those are quasi-Newton steps, and the one tangent at their limit makes the bound exact.

References
----------
R. Fletcher and S. Leyffer, "Solving mixed integer nonlinear programs by outer approximation".
C. Lemaréchal and C. Sagastizábal, "Variable metric bundle methods: from conceptual to implementable forms".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import DenseProblem, LackingCost, Rows, TreeNode
from dcocp.choices.node_solver import NodeSolution, NodeSolver
from dcocp.choices.perspective import Proximal

MOST_ROUNDS = 60  # at one node; its bound is true whenever they stop
CUTS_PER_UNKNOWN = 4  # that are kept, beside a few more: each slows every solve, and one that is missed costs a round
SPARE_CUTS = 20
MET = 1e-8  # a point that violates no constraint by more is feasible; I-ADCA mends the rest
NEARLY_MET = 1e-3  # enough to see that a node cannot be cut off
LEAST_CURVATURE = 1e-8  # of B, whose diagonal is about 1
RETREATS = 8  # halvings of a step at which the model cannot be solved
OVERSHOOT = 1e-5  # a slope that is far above the errors, and far below those that matter
SEEN = 1e-8  # a multiplier below this is the interior point method's zero


class Tangent(NamedTuple):
    """What the model gives at one point. `cuts` has a row in d for each of the most violated constraints."""

    cost: float
    error: float  # of the cost
    gradient: Array
    violation: float
    cuts: Rows
    work: float

    @property
    def is_feasible(self) -> bool:
        return self.violation <= MET


class Tangents:
    """The cuts so far. `evaluate` returns None where the model cannot be solved, and B is None for a quadratic cost.

    Attributes
    ----------
    work : float
        That of all evaluations and solves so far.
    """

    def __init__(self, evaluate: Callable[[Array], Tangent | None], problem: DenseProblem, B: Array | None) -> None:
        n = len(problem.g)
        self.problem = problem
        self.work = 0.0
        self._evaluate = evaluate
        self._B = None if B is None else B + LEAST_CURVATURE * np.eye(n)
        self._cuts = Rows(np.empty((0, n + 1)), np.empty(0), np.empty(0), np.empty(0))
        self._ages = np.empty(0)  # solves since each was last active
        self._x = problem.centre
        self._latest: Tangent | None = None
        self._zeroed = (problem.centre, self.at(problem.centre))

    def lacking(self, x: Array, tangent: Tangent) -> LackingCost | None:
        """Return what the terms at x need to know of the cost, given its tangent there."""
        if self._B is None:
            return None
        zeroed = x * ~self.problem.is_sparse
        if not np.array_equal(zeroed, self._zeroed[0]):
            self._zeroed = (zeroed, tangent if np.array_equal(zeroed, x) else self._evaluate(zeroed))
        other = self._zeroed[1] or tangent
        return LackingCost(other.cost - tangent.cost, tangent.gradient, self._B)

    def at(self, x: Array) -> Tangent | None:
        """Evaluate the model, and keep its cuts."""
        if self._latest and np.array_equal(x, self._x):
            return self._latest
        tangent = self._evaluate(x)
        if tangent is None:
            return None
        self.work += tangent.work
        cuts = tangent.cuts._replace(matrix=np.pad(tangent.cuts.matrix, [(0, 0), (0, 1)]))
        if self._B is not None:
            cuts = _stacked(cuts, self._below_the_cost(tangent, x - self.problem.centre))
            if self._latest:
                self._B = _bfgs(self._B, x - self._x, tangent.gradient - self._latest.gradient)
        ages = np.pad(self._ages, (len(cuts.high), 0))
        kept = np.argsort(ages, kind="stable")[: CUTS_PER_UNKNOWN * len(x) + SPARE_CUTS]
        self._cuts = _stacked(cuts, self._cuts).only(kept)
        self._ages = ages[kept]
        self._x = x
        self._latest = tangent
        return tangent

    def _below_the_cost(self, tangent: Tangent, d: Array) -> Rows:
        row = np.append(tangent.gradient, -1)
        size = abs(row).max()
        high = (tangent.gradient @ d - tangent.cost) / size
        error = tangent.error / size + self.problem.noise * abs(d).sum()
        return Rows(row[None] / size, np.array([-np.inf]), np.array([high]), np.array([error]))

    def solve(self, solver: NodeSolver, node: TreeNode, cutoff: float, accuracy: float | None) -> NodeSolution:
        """Add cuts until the bound is above the cutoff, or within `accuracy` of a point's value.

        Without an accuracy, it is enough to find a point below the cutoff.
        """
        best = None
        bound = -math.inf
        lagrangians = []
        centre = self._x
        for k in range(MOST_ROUNDS):
            relaxed = self._relaxed(solver, node, cutoff, None)
            is_bounded = relaxed.value - relaxed.bound < 1
            if relaxed.bound >= bound or relaxed.is_ruled_out:
                bound = max(bound, relaxed.bound)
                lagrangians = relaxed.lagrangians
            if relaxed.is_ruled_out:
                best = None
                break
            if bound >= cutoff or (best and accuracy and is_bounded and best.value - relaxed.value <= accuracy):
                break
            if self._B is not None:
                # Tangents from one side of the minimum leave no bound towards infinity. A tilt goes past it.
                tilt = np.maximum(self.problem.l1 / 2, OVERSHOOT) * (k % 2 and not is_bounded)
                relaxed = self._relaxed(solver, node, math.inf, Proximal(self._B, centre, tilt))
            below = self._model(relaxed.x)
            tangent = self.at(relaxed.x)
            if tangent is None:
                if self._retreat(centre, relaxed.x):
                    continue
                break
            relaxed = relaxed._replace(value=relaxed.value + tangent.cost - below)
            is_feasible = tangent.violation <= (MET if accuracy else NEARLY_MET)
            if best is None or relaxed.value < best.value:
                centre = relaxed.x
                best = relaxed if is_feasible else best
            if best and not accuracy and best.value < cutoff:
                break
        return (best or relaxed)._replace(bound=bound, lagrangians=lagrangians, work=0.0)

    def _relaxed(self, solver: NodeSolver, node: TreeNode, cutoff: float, proximal: Proximal | None) -> NodeSolution:
        relaxed = solver.solve(node, cutoff, self._cuts, proximal)
        self.work += relaxed.work
        if len(relaxed.witness.cuts):
            self._ages = np.where(relaxed.witness.cuts > SEEN, 0, self._ages + 1)
        return relaxed

    def _model(self, x: Array) -> float:
        """Return the highest of the cost's tangents at x."""
        if self._B is None:
            return 0.0
        cuts = self._cuts.only(self._cuts.matrix[:, -1] < 0)
        d = x - self.problem.centre
        return float(np.max((cuts.high - cuts.matrix[:, :-1] @ d) / cuts.matrix[:, -1], initial=-np.inf))

    def _retreat(self, centre: Array, x: Array) -> bool:
        """Take a tangent on the way to x. Say whether there is one."""
        return any(self.at(centre + (x - centre) / 4**k) for k in range(1, RETREATS))


def _stacked(first: Rows, second: Rows) -> Rows:
    return Rows(*map(np.concatenate, zip(first, second, strict=True)))


def _bfgs(B: Array, step: Array, change: Array) -> Array:
    """Return B updated with Powell's damping, which keeps it positive definite."""
    predicted = B @ step
    curvature = step @ predicted
    if not curvature > 0:
        return B
    if step @ change < 0.2 * curvature:
        theta = 0.8 * curvature / (curvature - step @ change)
        change = theta * change + (1 - theta) * predicted
    return B - np.outer(predicted, predicted) / curvature + np.outer(change, change) / (step @ change)
