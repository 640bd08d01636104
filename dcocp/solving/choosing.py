"""The start that initial="relaxation" stands for, and what is proved on the way.

The relaxation is cheap and tight where there are many nodes. Branch and bound is exact where there are few. Among
actuators, time steps and groups it goes first, and seldom leaves anything to do. So it does for a continuous penalty
under constraints, which make the relaxation costly. Elsewhere it follows that for a short while, if a gap is left.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.choices import search as dense
from dcocp.choices.search import DenseSearch, Found
from dcocp.dc.stopping import Ending
from dcocp.interrupts import CtrlC
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.claims import obstacle
from dcocp.relaxation.relax import Relaxation
from dcocp.relaxation.search import Observer
from dcocp.solving import relaxing
from dcocp.solving.multipliers import Multipliers
from dcocp.space import Control
from dcocp.tape.functional import Functional

MOST_CHOICES = 100  # nodes or groups; with more, a single one's share of the gap is too small

# The relaxation's gap, in its own tolerances, from which a short search is worth its sweeps.
NARROW_GAP = 50
WIDE_GAP = 5000  # for more choices than MOST_CHOICES, if all are among levels


class Start(NamedTuple):
    """A control to start I-ADCA from.

    Attributes
    ----------
    lower_bound : float
    witness : Control or None
        The point whose tangent gives the relaxation's bound.
    closed_gap : float
        If branch and bound has closed the gap, the gap that counts as none. Otherwise minus infinity.
    ending : Ending or None
        That of the solve, if nothing is feasible.
    needs_rounding : bool
        Whether the values are levels that break a constraint, and branch and bound has not looked for others.
    """

    values: Array
    lower_bound: float
    solvers: list[str]
    witness: Control | None = None
    closed_gap: float = -math.inf
    ending: Ending | None = None
    needs_rounding: bool = False


def start(
    F: Functional,
    regulariser: Regulariser,
    rule: Multipliers | None,
    origin: Control,
    ctrl_c: CtrlC | None = None,
    observe: Observer | None = None,
) -> Start:
    """Find the start, and give the rule the multipliers that go with it. Without `ctrl_c`, only the bound is wanted."""
    search = _Search(F, regulariser, rule, ctrl_c)
    choices = dense.count(regulariser) if F.compiled and not search.obstacle() else 0
    only_levels = dense.has_only_levels(regulariser)
    if choices > MOST_CHOICES and not F.linear_quadratic:  # each node would need too many tangents
        choices = 0
    is_discrete = dense.is_discrete(regulariser)
    are_few = choices <= dense.FEW_CHOICES or (is_discrete and F.only_numbers)
    goes_first = choices > 0 and are_few and (is_discrete or rule is not None)

    so_far = Start(regulariser.admitted(origin.values), -math.inf, [])
    if goes_first:
        found = search.run(dense.LONG if is_discrete else dense.SHORT)
        needs_no_help = is_discrete and (only_levels or choices <= MOST_CHOICES)
        is_enough = found is None or found.is_exhausted or (needs_no_help and found.values is not None)
        if is_enough or (ctrl_c and ctrl_c.pressed):
            return search.improved(so_far, found)

    if rule:
        relaxation = relaxing.relaxation(rule, origin, ctrl_c, observe)
    else:
        relaxation = Relaxation(F, regulariser, origin.values)
    values = relaxation.solve(ctrl_c=ctrl_c, observe=observe)
    values = relaxing.repaired(rule, values, ctrl_c) if rule and ctrl_c else values
    so_far = Start(values, relaxation.lower_bound, relaxation.solvers, relaxation.witness)
    if goes_first:
        return search.improved(so_far, search.run(0, values))
    if only_levels and rule and ctrl_c and rule.feasibility.violations(origin.like(values)).any():
        return search.improved(so_far, search.run(dense.LONG)) if choices else so_far._replace(needs_rounding=True)
    if not choices or (choices > MOST_CHOICES and not only_levels):
        return so_far
    if relaxation.gap > (NARROW_GAP if choices <= MOST_CHOICES else WIDE_GAP) * relaxation.tolerance:
        return search.improved(so_far, search.run(dense.SHORT, values))
    return so_far


def held(regulariser: Regulariser, solvers: list[str]) -> Regulariser:
    """Return the regulariser for I-ADCA. Once branch and bound has chosen a budget's support, that is kept."""
    return regulariser.with_budgets_held() if dense.NAME in solvers else regulariser


class _Search:
    """The dense search, whose matrices are built only once they are needed."""

    def __init__(self, F: Functional, regulariser: Regulariser, rule: Multipliers | None, ctrl_c: CtrlC | None) -> None:
        self.F = F
        self.regulariser = regulariser
        self.rule = rule
        self._poll: Callable[[], None] = ctrl_c.poll if ctrl_c else lambda: None
        self._heeded: Callable[[], AbstractContextManager[None]] = ctrl_c.heeded if ctrl_c else nullcontext
        # With good multipliers, the larger gammas that the relaxation leaves would only add noise.
        self._gammas = rule.first_term.gammas if rule else np.empty(0)
        self._search: DenseSearch | None = None

    def obstacle(self) -> str | None:
        return obstacle(self.F.plus(self.rule.first_term) if self.rule else self.F, self.regulariser)

    def run(self, work: float, values: Array | None = None) -> Found | None:
        """Return None if Ctrl-C comes before the matrices are built."""
        with self._heeded():
            limits = self.rule.limits if self.rule else None
            self._search = self._search or DenseSearch(self.F, self.regulariser, limits, self._poll)
            return self._search.run(work, values)
        return None

    def improved(self, so_far: Start, found: Found | None) -> Start:
        if found is None:
            return so_far
        rule = self.rule
        so_far = so_far._replace(solvers=[*so_far.solvers, dense.NAME])
        if found.values is not None:
            so_far = so_far._replace(values=found.values)
        if rule and found.multipliers is not None:
            rule.first_term = rule.term(found.multipliers, self._gammas)
        if self.obstacle():  # the solvers' measured error has grown
            return so_far._replace(lower_bound=-math.inf)
        bound = found.bound
        if rule and bound.lower_bound == math.inf:
            return so_far._replace(ending=_infeasible(rule, found))
        is_closed = bound.reach == math.inf and bound.gap <= 1e-6 * bound.terms
        closed_gap = 1e-6 * bound.terms + 2 * bound.offset_error if is_closed else -math.inf
        return so_far._replace(lower_bound=max(so_far.lower_bound, bound.lower_bound), closed_gap=closed_gap)


def _infeasible(rule: Multipliers, found: Found) -> Ending:
    limits = rule.limits
    blamed = sorted(set(limits.owners[found.blamed])) or range(len(limits.each))
    names = " or ".join(limits.each[i].name for i in blamed)
    return Ending(
        "infeasible",
        "No control meets the constraints: branch and bound has ruled out every choice that the penalty and the bounds "
        f"allow. Relax {names}, or allow more.",
    )
