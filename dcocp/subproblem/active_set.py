"""The subproblem by the primal-dual active set method, which is semismooth Newton."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from dcocp.aliases import Array, Mask, Nodal
from dcocp.errors import SolveFailure, count
from dcocp.space import Control, Space
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver, Minimise, Solution

FORCING = 1e-3  # of the gap: how far one expansion of a non-quadratic F is worth minimising
# Of the squared residual. The line search needs an uphill direction, and only a fairly accurate step is sure to be one.
CG_REDUCTION = 1e-6
LINE_RTOL, LINE_XTOL = 1e-3, 1e-14  # of the step's length
MOST_CG_STEPS, MOST_BACKTRACKS = 500, 12


@dataclass(frozen=True)
class ActiveSet(InnerSolver):
    """The paper's inner solver: Newton's method for u = T(grad F(u)), where T is the projection formula.

    The plain method can cycle when alpha is small. Here each step gets an exact line search on the dual
    function, which is concave, so it converges from any start. A non-quadratic F is replaced by its
    second-order expansion, again and again, with a line search on the subproblem.

    Parameters
    ----------
    max_iterations : int
        The limit on Newton steps for one subproblem.
    """

    max_iterations: int = 100

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_iterations", count("max_iterations", self.max_iterations, at_least=1))

    def prepared(self, smooth: Smooth) -> AbstractContextManager[Minimise]:
        """Return the solver for one run."""
        return nullcontext(partial(_solve, smooth, self.max_iterations))


def _solve(smooth: Smooth, limit: int, psi: Pointwise, best: Control, eps: float) -> Solution:
    space, iterations = smooth.space, 0
    eps = max(eps, psi.noise(space, best.values, best.gradient))
    while (gap := space.integral(psi.gaps(best.values, best.gradient)[0])) > eps and iterations < limit:
        target = eps if smooth.F.quadratic else max(eps / 2, FORCING * gap)
        u, action, steps = _newton(space, psi, best, partial(smooth.hessian, best), target, limit - iterations)
        iterations += steps
        # If Newton's point is no better, as where F is concave, the pointwise minimiser still lies downhill.
        better = _descend(smooth, psi, best, u, action) or _descend(smooth, psi, best, psi.minimiser(best.gradient))
        if better is None:
            break
        best = better
    return Solution(best, gap, iterations)


def _newton(
    space: Space, psi: Pointwise, start: Control, hessian: Callable[[Array], Array], eps: float, limit: int
) -> tuple[Array, Array | None, int]:
    """Minimise psi plus F's expansion. Return a feasible point, H (point - start) if known, and the steps."""
    x, q, steps = start.values, start.gradient, 0
    t = psi.minimiser(q)
    while steps < limit:
        steps += 1
        pinned = psi.is_pinned(t)
        step, action = _newton_step(space, psi.a, hessian, t - x, pinned)
        length = _line_search(space, psi, x, q, step, action)
        if length == 0:
            break
        x, q = np.where(pinned & (length == 1), t, x + length * step), q + length * action
        t = psi.minimiser(q)
        # x may be infeasible, and its clipped twin costs a Hessian action: look only when x itself is good.
        u = np.clip(x, psi.lower, psi.upper)
        if space.integral(psi.gaps(u, q)[0] + psi.a * (u - x) ** 2) <= eps:
            gradient = q + hessian(u - x) if space.any(u != x) else q
            if space.integral(psi.gaps(u, gradient)[0]) <= eps:
                return u, gradient - start.gradient, steps
    return np.clip(x, psi.lower, psi.upper), None, steps


def _newton_step(
    space: Space, a: Nodal, hessian: Callable[[Array], Array], residual: Array, pinned: Mask
) -> tuple[Array, Array]:
    """Minimise (I + H / a) d = residual on the free nodes, with d = residual on the pinned ones. Return d and H d.

    This is plain CG. PETSc's would not hand back H d on all nodes, which saves a Hessian action.
    """
    step = residual * pinned
    action = hessian(step) if space.any(step) else np.zeros_like(step)
    r = ~pinned * (a * residual - action)
    p, rr = r, space.inner(r, r)
    enough = CG_REDUCTION * min(rr, space.norm(a * residual) ** 2)
    for _ in range(MOST_CG_STEPS):
        if rr <= enough:
            break
        hp = hessian(p)
        ap = ~pinned * hp + a * p
        if (curvature := space.inner(p, ap)) <= 0:
            raise SolveFailure("The subproblem is not convex.")
        length = rr / curvature
        step, action, r = step + length * p, action + length * hp, r - length * ap
        previous, rr = rr, space.inner(r, r)
        p = r + rr / previous * p
    return step, action


def _line_search(space: Space, psi: Pointwise, x: Array, q: Array, step: Array, action: Array) -> float:
    """Maximise the dual function F(x) - <q, x> + min_t (<q, t> + psi(t)) along the step. It needs no PDE solve."""

    def slope(length: float) -> float:
        return space.inner(action, psi.minimiser(q + length * action) - x - length * step)

    first, last = slope(0.0), slope(1.0)
    if last >= -LINE_RTOL * abs(first):
        return 1.0
    return float(brentq(slope, 0.0, 1.0, xtol=LINE_XTOL, rtol=LINE_RTOL)) if first > 0 else 0.0


def _descend(smooth: Smooth, psi: Pointwise, best: Control, u: Array, action: Array | None = None) -> Control | None:
    """Backtrack from u towards the best point, until the subproblem's value falls."""
    space = smooth.space
    for _ in range(MOST_BACKTRACKS):
        predicted = space.inner(best.gradient, u - best.values) + (pointwise := psi.change(space, best.values, u))
        if not predicted < 0:
            return None
        trial = best.like(u)
        if action is not None and smooth.incremental:
            smooth.moved(best, trial, action)
        smooth.evaluate(trial, best)
        if smooth.change(best, trial) + pointwise < 0:
            return trial
        u, action = np.clip(best.values + (u - best.values) / 4, psi.lower, psi.upper), None
    return None
