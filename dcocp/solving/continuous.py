"""A start for Levels or L0 if F is not convex: solve without the penalty's jumps, and round within the constraints.

From zero, the relaxation may stay at a poor critical point, as a design without material is. For L0 it therefore starts
from the continuous solution. The best feasible control of that and of these is kept:

1. For levels, rounding node by node, and dependent rounding. If that breaks a constraint, all nodes are first shifted
   towards their lower or their upper levels, by as little as a bisection finds to be enough.
2. If the problem is small, branch and bound on its convex quadratic model with linearised constraints. The model is
   made again at its own solution, for as long as that helps.

This is also the last resort for a convex F, if the relaxation's levels break a constraint.

References
----------
A. Bürger, C. Zeile, A. Altmann-Dieses, S. Sager and M. Diehl, "A Gauss-Newton-based decomposition algorithm for
nonlinear mixed-integer optimal control problems".
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.choices import search as dense
from dcocp.choices.search import DenseSearch
from dcocp.errors import SolveFailure
from dcocp.interrupts import CtrlC
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation import rounding
from dcocp.relaxation.claims import no_relaxation
from dcocp.relaxation.envelope import Segment
from dcocp.relaxation.relax import Relaxation
from dcocp.result import Result
from dcocp.solving import relaxing
from dcocp.solving.multipliers import Multipliers
from dcocp.space import Control
from dcocp.tape.functional import Functional

# The continuous solution is only rounded, so it need not be accurate. More iterations do sharpen a design.
TOL = 1e-3
MOST_ITERATIONS = 60
BISECTIONS = 14  # of the shift, at a PDE solve each
MOST_MODELS = 4  # each costs a sweep for each unknown, and a short search

Solve = Callable[[Regulariser, Array], Result | None]  # None if the model cannot be solved at that start


def is_needed(F: Functional, regulariser: Regulariser, rule: Multipliers | None, start: Array | None = None) -> bool:
    """A user's own start is kept if the penalty allows it."""
    if not regulariser.jumps or no_relaxation(regulariser) or (F.plus(rule.first_term) if rule else F).convex:
        return False
    return start is None or F.layout.any(regulariser.admitted(start) != start)


def middle(F: Functional, regulariser: Regulariser, origin: Control) -> Array:
    """Return the continuous solve's start: midway between the levels, or between the bounds if F has no slope."""
    r = regulariser
    u = origin.values
    is_flat = not F.layout.any(F.gradient(origin.copy()))
    has_levels = r.joined([float(each is not None and each.levels is not None) for each in r.minorants()])
    moves = np.isfinite(r.upper - r.lower) & (is_flat | np.greater(has_levels, 0))
    return np.where(moves, (np.where(moves, r.lower, 0) + np.where(moves, r.upper, 0)) / 2, u)


class _Rank(NamedTuple):
    violation: float
    f: float


class Rounding:
    """Keeps the best of the controls that it is offered: a feasible one if there is any.

    Attributes
    ----------
    values : ndarray
    solvers : list of str
    """

    def __init__(self, F: Functional, regulariser: Regulariser, rule: Multipliers | None, ctrl_c: CtrlC) -> None:
        self.F = F
        self.regulariser = regulariser
        self.rule = rule
        self.values = regulariser.admitted(regulariser.sparsest())
        self.solvers: list[str] = []
        self._ctrl_c = ctrl_c
        self._only_levels = dense.has_only_levels(regulariser)
        self._rank = _Rank(math.inf, math.inf)

    def run(self, solve: Solve, start: Array) -> Array:
        """Return the best control. After Ctrl-C, each stage that is left is passed over."""
        r = self.regulariser
        ctrl_c = self._ctrl_c
        u = self._continuous(solve, start)
        self._offer(r.admitted(u.values))
        if self._only_levels:
            with ctrl_c.heeded():
                self._round(u.values)
        elif not ctrl_c.pressed:
            relaxation = relaxing.relaxation(self.rule, u, ctrl_c) if self.rule else Relaxation(self.F, r, u.values)
            self._offer(self._repaired(relaxation.solve(ctrl_c=ctrl_c)))
            self.solvers += relaxation.solvers

        choices = dense.count(r) if self.F.compiled else 0
        if choices and (self.F.only_numbers or choices <= dense.FEW_CHOICES or self._rank.violation > 0):
            with ctrl_c.heeded():
                self._round_by_models(u.values)

        if self._only_levels and not ctrl_c.pressed:
            values = Relaxation(self._merit(), r).improve(self.values, ctrl_c)
            self._offer(values if self._rank.violation == 0 else self._repaired(values))
        return self.values

    def _continuous(self, solve: Solve, start: Array) -> Control:
        """Return the continuous solution, and give the rule its multipliers."""
        r = self.regulariser
        rule = self.rule
        result = solve(r.with_terms([term for term in r.terms if not term.penalty.is_discontinuous]), start)
        if result is None:
            return Control(r.layout, r.sparsest())
        self.solvers += result.solvers
        if rule and result.multipliers:
            pairs = zip(rule.limits.each, result.multipliers, strict=True)
            multipliers = np.concatenate([limit.space.values(limit.name, own, 0.0) for limit, own in pairs])
            rule.first_term = rule.term(multipliers, rule.first_term.gammas)
        return Control(r.layout, r.clip(r.layout.values("control", result.control)))

    def _repaired(self, values: Array) -> Array:
        return relaxing.repaired(self.rule, values, self._ctrl_c) if self.rule else values

    def _merit(self) -> Functional:
        return self.F.plus(self.rule.first_term) if self.rule else self.F

    def _offer(self, values: Array) -> bool:
        """Keep a control if it is the best, and say whether it is feasible.

        With levels alone it is final, so its violation comes first. Otherwise I-ADCA can still mend that.
        """
        u = Control(self.F.layout, values)
        violation = 0.0
        try:
            if self.rule and self._only_levels:
                feasibility = self.rule.feasibility
                errors = feasibility.beyond(u, self.rule.limits.excess(self.F.quantities(u)))
                violation = float(self.rule.first_term.gammas @ self.rule.limits.items.norms(errors) ** 2)
            f = (self.F if self._only_levels else self._merit()).value(u) + self.regulariser.value(values)
        except SolveFailure:
            self.F.reset()
            return False
        if (violation, f) < self._rank:
            self._rank = _Rank(violation, f)
            self.values = values
        return violation == 0

    def _round(self, u: Array) -> None:
        r = self.regulariser
        segment = rounding.between_levels(u, r)
        for method in (rounding.nearest, partial(rounding.dependent, layout=r.layout, groups=r.groups)):
            is_feasible = partial(self._offer_shifted, method, u, segment)
            if is_feasible(0.0):
                continue
            for enough in filter(is_feasible, (-1.0, 1.0)):
                too_little = 0.0
                for _ in range(BISECTIONS):
                    shift = (too_little + enough) / 2
                    if is_feasible(shift):
                        enough = shift
                    else:
                        too_little = shift

    def _offer_shifted(
        self, method: Callable[[Array, Segment], Array], u: Array, segment: Segment, shift: float
    ) -> bool:
        """Round u after moving it by this share of its segment."""
        self._ctrl_c.poll()
        shifted = np.clip(u + shift * (segment.high - segment.low), segment.low, segment.high)
        return self._offer(method(shifted, segment))

    def _round_by_models(self, about: Array) -> None:
        limits = self.rule.limits if self.rule else None
        for _ in range(MOST_MODELS):
            before = self._rank
            try:
                found = DenseSearch(self.F, self.regulariser, limits, self._ctrl_c.poll, about).run(dense.SHORT)
            except SolveFailure:
                self.F.reset()
                return
            self.solvers.append(dense.NAME)
            if found.values is None or not self.F.layout.any(found.values != about):
                return
            if self._offer(found.values) and self._rank == before:
                return
            about = found.values
