"""The best of the controls that a rounding offers."""

import math

from dcocp.aliases import Array
from dcocp.constraints.lagrangians import Augmented
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.local_search import objective
from dcocp.space import Control
from dcocp.subproblem.protocols import FunctionalLike


class BestRounding:
    """That control `u`, its `violation` and its `f`.

    Given the constraints' term, the least violation comes first, as it must where I-ADCA can move no node. Otherwise
    all controls count as feasible, and F should hold that term.
    """

    def __init__(self, F: FunctionalLike, regulariser: Regulariser, at: Control, term: Augmented | None = None) -> None:
        """`at` is the control that is rounded. What is known there is not computed again."""
        self.F = F
        self.regulariser = regulariser
        self.u = at.like(regulariser.admitted(at.values))
        self.violation = math.inf
        self.f = math.inf
        self._at = at
        self._term = term

    def offer(self, values: Array) -> bool:
        """Keep a control if it is the best. Say whether the model can be solved at it, and it is feasible."""
        layout = self._at.layout
        if math.isfinite(self.f) and not layout.any(values != self.u.values):
            return self.violation == 0
        u = self._at.like(values) if layout.any(values != self._at.values) else self._at
        f = objective(self.F, self.regulariser, u)
        if math.isinf(f):
            return False
        violation = self._violation(u)
        if (violation, f) < (self.violation, self.f):
            self.u = u
            self.violation = violation
            self.f = f
        return violation == 0

    def _violation(self, u: Control) -> float:
        if self._term is None:
            return 0.0
        feasibility = self._term.feasibility
        constraints = feasibility.constraints
        errors = feasibility.beyond(u, constraints.excess(feasibility.F.quantities(u)))
        return float(self._term.dual.gammas @ constraints.items.norms(errors) ** 2)
