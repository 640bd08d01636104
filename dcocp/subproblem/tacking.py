"""Changing from TAO to the active set method, when the subproblems turn out to be ill-conditioned."""

from dcocp.space import Control
from dcocp.subproblem import active_set
from dcocp.subproblem.newton_steps import NewtonSteps
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Minimise, Solution


class Tacking:
    """Uses one solver until it gives up on a subproblem, and the active set method from there on.

    A projected step is cut short by every node that it takes to zero or to a bound. Where a is far below F's
    curvature those are many, and TAO crawls. The active set method moves them all at once.
    """

    def __init__(self, first: Minimise, smooth: Smooth, limit: int) -> None:
        """`limit` is on the iterations of both together, for one subproblem."""
        self._first: Minimise | None = first
        self._system, self._limit = NewtonSteps(smooth), limit

    def minimise(self, psi: Pointwise, start: Control, eps: float) -> Solution:
        spent = 0
        if self._first:
            start, gap, spent = found = self._first(psi, start, eps)
            if gap <= eps or spent >= self._limit or gap <= psi.noise(start.layout, start.values, start.gradient):
                return found
            self._first = None
        u, gap, iterations = active_set.minimise(self._system, self._limit - spent, psi, start, eps)
        return Solution(u, gap, spent + iterations)
