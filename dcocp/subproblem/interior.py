"""The subproblem with a total variation, which is solved as it is, with no smoothing."""

import math

from dcocp.space import Control
from dcocp.subproblem.central_path import CentralPath
from dcocp.subproblem.coupled import Coupled, Psi
from dcocp.subproblem.descent import FORCING, MOST_SETBACKS, descend
from dcocp.subproblem.edge_system import EdgeSystem
from dcocp.subproblem.smooth import FunctionalLike, Learnt, Smooth
from dcocp.subproblem.solver import Solution

MOST_IDLE = 5  # roundings in a row that do not halve the gap
EXACT, MOST_STEPS = 1e-18, 300  # for a proximal point: its gap, beside the first, and the steps


class InteriorPoint:
    """Solves all such subproblems of one run. F is replaced by its expansion again and again, with a line search."""

    def __init__(self, smooth: Smooth, limit: int) -> None:
        self.smooth, self.limit = smooth, limit
        self._path: CentralPath | None = None

    def minimise(self, psi: Coupled, best: Control, eps: float) -> Solution:
        smooth, space, iterations, setbacks = self.smooth, self.smooth.space, 0, 0
        path = self._path = self._path or CentralPath(smooth, EdgeSystem(psi.variation.differences))
        smooth.memory.modulus, smooth.learning = -space.max(-psi.local.a), True
        smooth.memory.deepen()
        eps = max(eps, psi.noise(space, best.values, best.gradient))
        while (gap := psi.gap(space, best)) > eps and iterations < self.limit and setbacks < MOST_SETBACKS:
            if not (smooth.F.quadratic or smooth.memory.room):
                smooth.memory.clear()
            path.begin(psi, best)
            found, steps = _expansion(path, eps, self.limit - iterations)
            iterations += steps
            trial = found if smooth.incremental else smooth.evaluate(found.like(found.values))
            better = trial if psi.gap(space, trial) <= eps else descend(smooth, psi, best, trial)
            if better is None:
                break
            best, setbacks = smooth.reach(better), setbacks + (smooth.F.convex and better is not trial)
        return Solution(best, gap, iterations)


def _expansion(path: CentralPath, eps: float, limit: int) -> tuple[Control, int]:
    """Follow the path. Return a feasible control that knows the expansion's value and gradient, and the steps."""
    smooth, space, psi, start = path.smooth, path.space, path.psi, path.start
    best, least, idle, enough = start, math.inf, 0, eps
    for steps in range(1, limit + 1):
        path.step(eps)
        if not smooth.F.quadratic:
            fall = -space.inner(start.gradient + path.q, path.x - start.values) / 2
            enough = max(eps / 2, FORCING * (fall - psi.change(space, start.values, psi.clip(path.x))))
        if path.gap > enough and steps < limit:
            continue
        u = path.rounded()
        gap = psi.gap(space, u)
        idle = 0 if gap < least / 2 else idle + 1
        if gap < least:
            best, least = u, gap
        if gap <= enough or idle == MOST_IDLE:
            break
    return best, steps


def proximal_point(F: FunctionalLike, psi: Psi, at: Control) -> Control:
    """Return the minimiser of psi plus F's tangent at an evaluated control, at no PDE solve."""
    if not isinstance(psi, Coupled):
        return at.like(psi.minimiser(at.gradient))
    tangent = Learnt(Smooth(F))  # which has learnt nothing
    tangent.incremental = True
    return InteriorPoint(tangent, MOST_STEPS).minimise(psi, at, EXACT * psi.gap(F.layout, at)).u
