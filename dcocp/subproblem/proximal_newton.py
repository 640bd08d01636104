"""The proximal Newton method for min F + psi.

At u, with g = grad F(u) and H from `hessian.py`, a model solver finds

    t ~ argmin <g, t - u> + 1/2 <t - u, H (t - u)> + psi(t),

and a line search on F + psi goes from u towards t. That is repeated until the duality gap is at most eps.

References
----------
Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions".
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from dcocp.aliases import Array
from dcocp.space import Control
from dcocp.subproblem.coupled import Coupled, Psi
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Solution

FORCING = 0.1  # of the model's fall: a more accurate t is wasted if F is not quadratic
MOST_SHORTENED = 6  # steps in one subproblem; beyond them it is cheaper to raise rho, and lower it by stages
MOST_IDLE_MODELS = 4  # full steps in a row that do not halve the gap of an exact model, which shows round-off
MOST_BACKTRACKS = 20
SHORTEST_SHARE = 1e-2  # of a step that was too long: the range of the next try
LONGEST_SHARE = 0.9
BLIND_SHARE = 0.25  # the next try, if the step's end says nothing


class Proposal(NamedTuple):
    """A model solver's t, within psi's bounds; and H (t - u), if that is known."""

    t: Control
    iterations: int
    change: Array | None = None


class ProximalNewton(ABC):
    """The method for one run. A subclass solves the model."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth

    @abstractmethod
    def propose(self, psi: Psi, u: Control, eps: float, limit: int, first: bool) -> Proposal:
        """Minimise the model at u in at most `limit` iterations. `first` says that psi may be new."""

    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        """Minimise F + psi from the evaluated control u, in at most `limit` iterations of the model solver."""
        smooth = self.smooth
        sr1 = smooth.hessian.sr1
        sr1.raise_rank()
        gap = psi.gap(smooth.space, u)
        eps = eps if gap <= eps else max(eps, smooth.least_gap(psi, u))
        iterations = shortened = idle = 0
        while gap > eps and iterations < limit and shortened < MOST_SHORTENED and idle < MOST_IDLE_MODELS:
            if not (smooth.F.quadratic or sr1.room):
                sr1.restart()  # much of it is about points far behind
            proposal = self.propose(psi, u, eps, limit - iterations, first=iterations == 0)
            iterations += proposal.iterations
            better = self._accept(psi, u, proposal, eps)
            if better is None:
                break
            u = smooth.reach(better)
            before = gap
            gap = psi.gap(smooth.space, u)
            shortened += smooth.F.convex and u is not proposal.t
            idle = idle + 1 if smooth.F.quadratic and smooth.F.convex and gap > before / 2 else 0
            eps = max(eps, smooth.least_gap(psi, u))
        return Solution(u, gap, iterations)

    def _accept(self, psi: Psi, u: Control, proposal: Proposal, eps: float) -> Control | None:
        """Return a control that is better than u, or None."""
        smooth = self.smooth
        t = proposal.t
        if proposal.change is not None and smooth.hessian.constant:
            smooth.moved(u, t, proposal.change)
        if psi.gap(smooth.space, smooth.evaluate(t, near=u)) <= eps and smooth.F.convex:
            return t  # near the end, its fall may be below round-off
        better = line_search(smooth, psi, u, t)
        if better is None and not isinstance(psi, Coupled):
            # Where F is concave t may lie uphill, but the proximal gradient step does not.
            better = line_search(smooth, psi, u, u.like(psi.minimiser(u.gradient)))
        return better


def forcing(smooth: Smooth, psi: Psi, u: Control, t: Array, gradient: Array, eps: float) -> float:
    """Return the gap at which the model is solved well enough, given its gradient at the iterate t."""
    fall = -smooth.space.inner(u.gradient + gradient, t - u.values) / 2
    fall -= psi.change(smooth.space, u.values, psi.clip(t))
    return max(eps / 2, FORCING * fall)


def line_search(smooth: Smooth, psi: Psi, u: Control, t: Control) -> Control | None:
    """Backtrack from t towards u, until F + psi falls."""
    space = smooth.space
    for _ in range(MOST_BACKTRACKS):
        step = t.values - u.values
        nonsmooth = psi.change(space, u.values, t.values)
        slope = space.inner(u.gradient, step) + nonsmooth
        if not slope < 0:
            return None
        smooth.evaluate(t, near=u)
        change = smooth.change(u, t) + nonsmooth
        if change < 0:
            return t
        share = _shorter(slope, change - slope, space.inner(t.gradient - u.gradient, step))
        t = t.like(psi.clip(u.values + share * step))
    return None


def _shorter(slope: float, excess: float, bend: float) -> float:
    """Return the share of a step to try next, given how far its end's value and slope exceed those of the tangent.

    Fit slope s + k/2 max(s - s0, 0)^2, a line that turns into a parabola, and return its minimiser. If a stiff term
    sets in at s0, that lies just beyond s0, so the next model sees the term. Halving would stop short of it each time.
    """
    if not bend > excess > 0:
        return BLIND_SHARE
    return min(max(1 - 2 * excess * (bend + slope) / bend**2, SHORTEST_SHARE), LONGEST_SHARE)
