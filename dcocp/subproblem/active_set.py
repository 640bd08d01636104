"""The subproblem by the primal-dual active set method, which is semismooth Newton."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from dcocp.aliases import Array
from dcocp.errors import count
from dcocp.space import Control, Space
from dcocp.subproblem.descent import FORCING, MOST_SETBACKS, descend
from dcocp.subproblem.dispatch import by_kind
from dcocp.subproblem.interior import InteriorPoint
from dcocp.subproblem.newton_steps import NewtonSteps
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver, Minimise, Solution

LINE_RTOL, LINE_XTOL = 1e-3, 1e-14  # of the step's length


@dataclass(frozen=True)
class ActiveSet(InnerSolver):
    """The paper's inner solver: Newton's method for u = T(grad F(u)), where T is the projection formula.

    The plain method can cycle when alpha is small. Here each step gets an exact line search on the dual
    function, which is concave, so it converges from any start. A non-quadratic F is replaced by its
    second-order expansion, again and again, with a line search on the subproblem. `TV` gets an interior point method.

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
        own = partial(minimise, NewtonSteps(smooth), self.max_iterations)
        return nullcontext(by_kind(own, own, InteriorPoint(smooth, self.max_iterations)))


def minimise(system: NewtonSteps, limit: int, psi: Pointwise, best: Control, eps: float) -> Solution:
    """Minimise F + psi from the evaluated control `best`, in at most `limit` Newton steps."""
    smooth, space, iterations = system.smooth, system.space, 0
    smooth.memory.modulus = -space.max(-psi.a)
    smooth.memory.deepen()
    eps = max(eps, psi.noise(space, best.values, best.gradient))
    face, setbacks = None, 0
    while (gap := psi.gap(space, best)) > eps:
        if iterations >= limit or setbacks >= MOST_SETBACKS:
            break
        if not (smooth.F.quadratic or smooth.memory.room):
            smooth.memory.clear()  # much of it is about points far behind
        u, action, steps = _newton(system, psi, best, face, eps, limit - iterations)
        iterations += steps
        # If Newton's point is no better, as where F is concave, the pointwise minimiser still lies downhill.
        better = descend(smooth, psi, best, best.like(u), action)
        better = better or descend(smooth, psi, best, best.like(psi.minimiser(best.gradient)))
        if better is None:
            break
        best, setbacks = smooth.reach(better), setbacks + (smooth.F.convex and better.values is not u)
        face = None if smooth.F.quadratic else u
    return Solution(best, gap, iterations)


def _newton(
    system: NewtonSteps, psi: Pointwise, start: Control, face: Array | None, eps: float, limit: int
) -> tuple[Array, Array | None, int]:
    """Minimise psi plus F's expansion. Return a feasible point, H (point - start) if known, and the steps.

    The first step is to the best point on the face of the box that holds `face`, if that is given.
    """
    space, x, q, exact = system.space, start.values, start.gradient, system.smooth.F.quadratic
    t = psi.minimiser(q) if face is None else psi.on_face(q, face)
    steps = 0
    while steps < limit:
        steps += 1
        on = psi.face(t if face is None else face)
        step, action = system.step(start, on, t - x)
        length, face = _line_search(space, psi, x, q, step, action) if face is None else 1.0, None
        if length == 0:
            break
        x, q = np.where(~on.free & (length == 1), t, x + length * step), q + length * action
        t = psi.minimiser(q)
        u = np.clip(x, psi.lower, psi.upper)
        enough = eps
        if not exact:
            fall = -space.inner(start.gradient + q, x - start.values) / 2 - psi.change(space, start.values, u)
            enough = max(eps / 2, FORCING * fall)
        # x may be infeasible, and its clipped twin costs a Hessian action: look only when x itself is good.
        if space.integral(psi.gaps(u, q)[0] + psi.a * (u - x) ** 2) <= enough:
            gradient = q + system.smooth.hessian(start, u - x) if space.any(u != x) else q
            if space.integral(psi.gaps(u, gradient)[0]) <= enough:
                return u, gradient - start.gradient, steps
    return np.clip(x, psi.lower, psi.upper), None, steps


def _line_search(space: Space, psi: Pointwise, x: Array, q: Array, step: Array, action: Array) -> float:
    """Maximise the dual function F(x) - <q, x> + min_t (<q, t> + psi(t)) along the step. It needs no PDE solve."""

    def slope(length: float) -> float:
        return space.inner(action, psi.minimiser(q + length * action) - x - length * step)

    first, last = slope(0.0), slope(1.0)
    if last >= -LINE_RTOL * abs(first):
        return 1.0
    return float(brentq(slope, 0.0, 1.0, xtol=LINE_XTOL, rtol=LINE_RTOL)) if first > 0 else 0.0
