"""The best feasible control that a solve has seen, its start included.

Feasible means within the bounds, allowed by the penalties (a budget, or levels), and within the constraints' tolerance.
A stage's objective is at most f at such a control. So a stage that starts from it, whenever it is lower there, cannot
trade feasibility for cost without limit, and cannot end above it.

References
----------
Grapiglia and Yuan, "On the complexity of an augmented Lagrangian method for nonconvex optimization".
"""

import math
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array
from dcocp.constraints.feasibility import Feasibility
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.tape.functional import Functional

# To make the last iterate of an unfinished solve feasible. More steps keep more of its decrease, at a PDE solve each.
MOST_PROJECTIONS = 8
SEGMENT_BISECTIONS = 10


class Incumbent:
    """That control `u`, or None, with its cost, its quantities and its f."""

    def __init__(self, F: Functional, regulariser: Regulariser, feasibility: Feasibility | None) -> None:
        self.F = F
        self.regulariser = regulariser
        self.feasibility = feasibility
        self.u: Control | None = None
        self.cost = math.inf
        self.q: Array = np.empty(0)
        self.f = math.inf

    def is_feasible(self, u: Control) -> bool:
        if self.F.layout.any(self.regulariser.admitted(u.values) != u.values):
            return False
        return self.feasibility is None or not self.feasibility.violations(u).any()

    def offer(self, u: Control) -> bool:
        """Keep a control within the bounds if it is the best. Say whether it is feasible."""
        if not self.is_feasible(u):
            return False
        cost = u.misfit if u.evaluated and u.outer is None else self.F.value(u)
        f = cost + self.regulariser.value(u.values)
        if f <= self.f:
            self.u = u
            self.cost = cost
            self.q = self.q if self.feasibility is None else self.F.quantities(u).copy()
            self.f = f
        return True

    def try_out(self, u: Control) -> bool:
        """Offer a control at which the model may fail."""
        with suppress(SolveFailure):
            return self.offer(u)
        return False

    def try_the_sparsest(self) -> bool:
        """Offer the control that does least, and say whether it is feasible."""
        return self.try_out(Control(self.F.layout, self.regulariser.admitted(self.regulariser.sparsest())))

    def salvage(self, u: Control) -> None:
        """Offer feasible controls near u, which is not one, so that an early end does not lose its progress."""
        with suppress(SolveFailure):
            u = u.like(self.regulariser.admitted(u.values))
            if not self.offer(u) and self.feasibility and not self._project(u, self.feasibility):
                self._bisect(u)

    def _project(self, u: Control, feasibility: Feasibility) -> bool:
        """Take Polyak's steps on the squared violation, which suit a few numbers. Zeros stay zero."""
        F = self.F
        constraints = feasibility.constraints
        r = self.regulariser.held_at(u.values)
        slopes = feasibility.sensitivity.slopes
        weights = constraints.items.spread(1 / np.where(slopes > 0, slopes, math.inf) ** 2)
        for _ in range(MOST_PROJECTIONS):
            excess = constraints.excess(F.quantities(u))
            g = F.pull_back(u, constraints.weights * weights * excess)
            is_sparse = (u.values == 0) & (r.has_budget | np.greater(r.steepest(), 0))
            g = np.where(is_sparse | np.where(g > 0, u.values <= r.lower, u.values >= r.upper), 0, g)
            square = F.metric.dual_norm(g) ** 2
            if not square:
                break
            u = u.like(r.clip(u.values - constraints.inner(weights * excess, excess) / square * g / F.metric.m))
            if self.offer(u):
                return True
        return False

    def _bisect(self, u: Control) -> None:
        """Search the segment from the incumbent, which suits constraints that it meets with room to spare."""
        if self.u is None:
            return
        inside = self.u.values
        outside = u.values
        for _ in range(SEGMENT_BISECTIONS):
            middle = (inside + outside) / 2
            if self.offer(u.like(self.regulariser.admitted(middle))):
                inside = middle
            else:
                outside = middle
