"""The interior point method on a subproblem with the cost itself in it, which need not be convex.

It goes from `first_point.py` by the steps of `filter_search.py`, until the rounded control meets the constraints and
its duality gap is at most eps. Without convexity, that gap measures stationarity and no more.

If the steps are blocked at an infeasible x, the same method restores feasibility. It minimises the squared violation

    1/2 |q(x) - clip(q(x), lower, upper)|^2,    within x's bounds,

until that has fallen well below what it was, and the path begins anew. If it has a minimum first, that is returned, for
the caller to look for a dual ray there.
"""

import logging
import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import numpy as np

from dcocp.errors import Indefinite, SolveFailure
from dcocp.space import Control
from dcocp.subproblem.central_path import CentralPath
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.filter import LEAST_THETA
from dcocp.subproblem.filter_search import FilterSearch
from dcocp.subproblem.first_point import FirstPoints
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.preconditioners import Preconditioners
from dcocp.subproblem.protocols import AugmentedTerm, Factorisable
from dcocp.subproblem.smooth import VALUE_NOISE, Smooth
from dcocp.subproblem.solver import Solution, whole_gap

logger = logging.getLogger("dcocp")

MOST_STARTS = 8  # of the path, in one subproblem
TIMID = 1e-4  # the factor on the first mu, if the path has led above a feasible start
OUTGROWN = 1e3  # typical sizes: a path that has come so far begins anew, with other scales
JAMMED_STEPS = 10  # a path is blocked if in so many phi has hardly fallen,
JAMMED_SHARE = 0.7  # and this much of theta is left

LAST_ROUNDINGS = 3  # in a row that do not halve the gap, at the end of the path

RESTORED = 0.1  # of the violation
NEGLIGIBLE_COST = 1e-10  # beside the squared violation, while that is minimised
RESTORING_RHO = 1e-8  # of that problem's curvature; it picks the nearest among many feasible controls
STATIONARY_MU = 1e-20  # of its typical value: the mu at which the violation has its minimum


class NonlinearInteriorPoint:
    """The method for one run."""

    def __init__(self, smooth: Smooth, preconditioners: Preconditioners) -> None:
        self.smooth = smooth
        self._first_points = FirstPoints(preconditioners)
        self._steps_left = 0
        self._most_indefinite = math.inf

    @property
    def F(self) -> Factorisable:
        return cast(Factorisable, self.smooth.F)

    def minimise(self, psi: Psi, u: Control, eps: float, limit: int, most_indefinite: float) -> Solution:
        """If F holds the constraints' term, they are met. The result is no worse than a u that meets them.

        It is u itself if the method gives up, as it does after `most_indefinite` steps that need a shift.
        """
        self._most_indefinite = most_indefinite
        self._steps_left = limit
        with suppress(SolveFailure):
            for boldness in (1.0, TIMID):
                found = self._solved(psi, u, eps, boldness)
                if not self._is_worse(psi, found.u, u):
                    return found._replace(iterations=limit - self._steps_left)
        return Solution(u, whole_gap(self.smooth, psi, u), limit - self._steps_left)

    def _solved(self, psi: Psi, u: Control, eps: float, boldness: float) -> Solution:
        term: AugmentedTerm | None = self.F.outer
        for _ in range(MOST_STARTS):
            search = FilterSearch(*self._first_points.inside(self.F, term, psi, u, boldness))
            found = self._followed(search, eps)
            if found:
                return found
            u = search.G.u
            if not self._steps_left:
                term = term and term.with_multipliers(search.path.multipliers)
                break
            term = term and term.with_multipliers(np.zeros_like(term.multipliers))  # those of a blocked path are wild
            if term and not term.is_feasible(u):
                u, is_restored = self._restored(psi, u, term, search.path.typical_f)
                if not is_restored:
                    return self._solution(psi, self.F.evaluate(u.like(u.values)), is_settled=bool(self._steps_left))
        return self._solution(psi, self.F.plus(term).evaluate(u.like(u.values)), is_settled=False)

    def _solution(self, psi: Psi, t: Control, is_settled: bool) -> Solution:
        return Solution(t, whole_gap(self.smooth, psi, t), 0, cast(AugmentedTerm | None, t.outer), is_settled)

    def _points(self, search: FilterSearch, eps: float) -> Iterator[CentralPath]:
        """Yield the path after each step, until it is blocked, has outgrown its scales, or has no steps left."""
        merits = deque([search.merit], maxlen=JAMMED_STEPS)
        indefinite = 0
        while self._steps_left and search.advance(eps):
            self._steps_left -= 1
            if search.indefinite_steps >= self._most_indefinite:
                raise Indefinite("The subproblem is far from convex.")
            path = search.path
            yield path
            term = search.G.term
            if search.indefinite_steps == indefinite or math.isinf(self._most_indefinite):  # else it may be discarded
                self.smooth.passes(search.G.u, term and term.with_multipliers(path.multipliers))
            indefinite = search.indefinite_steps
            old, new = merits[0], search.merit
            has_gained = new.theta <= max(JAMMED_SHARE * old.theta, LEAST_THETA) or new.phi < old.phi - new.theta
            is_jammed = len(merits) == JAMMED_STEPS and not has_gained
            if is_jammed or self.smooth.largest(path.point.x) > OUTGROWN * path.size:
                return
            merits.append(new)

    def _followed(self, search: FilterSearch, eps: float) -> Solution | None:
        """Return the first rounded control that is good enough, or the best if only round-off is left."""
        psi = search.path.psi
        best: Solution | None = None
        least = math.inf
        idle = 0
        for path in self._points(search, eps):
            found = self._rounded(path) if search.is_at_the_end else None
            if found and found.gap <= max(eps, self.smooth.round_off(psi, found.u)):
                return found
            if found and (best is None or found.gap < best.gap):
                best = found
            idle = idle + 1 if search.is_at_the_end and path.gap >= least / 2 else 0
            least = min(least, path.gap)
            if idle >= LAST_ROUNDINGS and best:
                break
        return best

    def _rounded(self, path: CentralPath) -> Solution | None:
        with suppress(SolveFailure):
            t = path.rounded()
            if t.outer is None or cast(AugmentedTerm, t.outer).is_met(t):
                return self._solution(path.psi, t, is_settled=True)
        return None

    def _restored(self, psi: Psi, u: Control, term: AugmentedTerm, typical_f: float) -> tuple[Control, bool]:
        """Return a control whose violation is far below u's, or else one at which that is least; and say which."""
        logger.debug("The interior point method restores feasibility.")
        violation = typical_f / NEGLIGIBLE_COST
        penalty = term.penalty(self.F.quantities(u), violation)
        F = self.F.plus(penalty)
        u = F.evaluate(Control(u.layout, u.values))
        curvature = Smooth(F).curvature(u)
        a = RESTORING_RHO * curvature * F.metric.m
        box = Pointwise(a, a * u.values, 0.0, psi.local.kink, psi.local.lower, psi.local.upper)
        first_points = FirstPoints(self._first_points.preconditioners, curvature)
        search = FilterSearch(*first_points.inside(F, None, box, u, TIMID))
        for path in self._points(search, STATIONARY_MU * violation):
            if penalty.value(F.quantities(search.G.u)) <= RESTORED**2 * violation:
                return search.G.u, True
            if search.mu <= STATIONARY_MU * path.typical_f:
                break
        return search.path.rounded(), False

    def _is_worse(self, psi: Psi, t: Control, start: Control) -> bool:
        """Say whether t is infeasible or higher, beside a start that meets the constraints."""
        term = cast(AugmentedTerm | None, t.outer)
        if term and not term.is_feasible(start):
            return False
        cost = self.F.plus(None)
        before = cost.value(start) if term else start.misfit
        if term and not term.is_feasible(t):
            return True
        rise = (cost.value(t) if term else t.misfit) - before + psi.change(start.layout, start.values, t.values)
        noise = VALUE_NOISE * (abs(before) + start.layout.integral(np.abs(start.gradient * start.values)))
        return rise > noise + (term.slack(t) if term else 0.0)
