"""The best control for one choice, by iterations that the user does not see; and which of two controls is better."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.checker.duality import LAST_DIGITS
from dcocp.choices.actuators import support_terms
from dcocp.constraints import multipliers
from dcocp.constraints.lagrangians import Multipliers
from dcocp.dc.stopping import ENDS_BY_ITSELF
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.stages.iterate import iterate
from dcocp.start.continuous import ROUGHLY, has_levels
from dcocp.state import State, Task
from dcocp.tolerances import CONDITION

NEARER = 1e-3  # the share by which a violation has to fall, since iterations that cannot meet a limit end early


class Tried(NamedTuple):
    """A control that the penalties allow.

    Attributes
    ----------
    violation : float
        The largest, in the constraints' `scales`. It is 0 within their tolerance.
    error : float
        What that tolerance, and the solvers' errors, may be worth in f.
    is_unfinished : bool
        Whether the iterations for its choice have ended early or could not begin, so that the choice may do better.
    """

    u: Control
    multipliers: Multipliers | None
    violation: float = math.inf
    f: float = math.inf
    error: float = 0.0
    is_unfinished: bool = False

    def beats(self, other: "Tried") -> bool:
        """Feasibility comes first."""
        if self.violation or other.violation:
            return self.violation < (1 - NEARER) * other.violation
        return self.f + self.error < other.f


def scales(task: Task, state: State) -> Array:
    """Return for each constraint the most that a control of norm 1 adds to an entry, so that units play no part."""
    feasibility = task.feasibility(state)
    assert feasibility
    largest = np.zeros(len(task.constraints.each))
    np.maximum.at(largest, task.constraints.owners, feasibility.responses(1.0))
    return np.where(largest > 0, largest, largest.max() or 1.0)


def examined(task: Task, state: State, u: Control) -> Tried:
    """Return what a forward sweep shows of the nearest control that the penalties allow."""
    F = task.cost(state)
    r = task.regulariser
    u = u.like(r.admitted(r.clip(u.values)))
    term = task.term(state)
    try:
        cost = F.value(u)
        violation = float(np.max(term.feasibility.violations(u) / scales(task, state))) if term else 0.0
        error = (LAST_DIGITS + CONDITION * F.error) * abs(cost) + (term.slack(u) if term else 0.0)
    except SolveFailure:
        F.reset()
        return Tried(u, state.multipliers)
    return Tried(u, state.multipliers, violation, cost + r.value(u.values), error)


def solved(task: Task, state: State, start: Array, off: Mask, tol: float) -> Tried:
    """Iterate to this tol, with these entries at zero and the levels as in the start. Return that if it is better."""
    r = task.regulariser
    start = np.where(off, 0.0, r.clip(start))
    is_held = off | has_levels(r)
    chosen = [term for term, _ in support_terms(r)]
    terms = [term for term in r.terms if not (term in chosen or term.penalty.is_discontinuous)]
    held = r.with_terms(terms).within(np.where(is_held, start, r.lower), np.where(is_held, start, r.upper))
    method = replace(ROUGHLY, tol=tol, max_iterations=min(ROUGHLY.max_iterations, task.method.max_iterations))
    unseen = replace(task, method=method, callback=None, keep=lambda state: None, show=lambda record: None)

    u = Control(r.layout, start)
    dual = state.multipliers and multipliers.anew(state.multipliers._replace(gammas=state.multipliers.first_gammas))
    first = State(u, metric=state.metric, sensitivity=state.sensitivity, multipliers=dual)
    task.F.reset()
    at_the_start = examined(unseen, first, u)
    if math.isinf(at_the_start.f):
        return at_the_start._replace(is_unfinished=True)
    last = iterate(replace(unseen, regulariser=held), first)
    task.F.reset()
    at_the_end = examined(unseen, last, last.u)
    assert last.ending
    better = at_the_start if at_the_start.beats(at_the_end) else at_the_end
    return better._replace(is_unfinished=last.ending.status not in (*ENDS_BY_ITSELF, "infeasible"))


def has_a_support(regulariser: Regulariser, values: Array) -> bool:
    """Say whether the penalties allow this control, and it uses something that has a price or a budget."""
    r = regulariser
    is_used = any(r.layout.any(values[term.entries]) for term, _ in support_terms(r))
    return is_used and not r.layout.any(r.admitted(values) != values)


def solve_the_start(task: Task, state: State) -> State:
    """Go to the best control with the start's support and levels, and make it the incumbent, if it is feasible."""
    r = task.regulariser
    values = r.admitted(state.u.values)
    off = np.zeros(len(values), dtype=bool)
    for term, _ in support_terms(r):
        nodes = term.groups.magnitude(term.sizes(values)) == 0
        off[term.entries] = term.groups.spread(nodes.repeat(term.groups.components))
    best = solved(task, state, values, off, task.method.tol)
    if best.violation:
        return state
    u = Control(r.layout, best.u.values)
    return replace(state, u=u, incumbent=u, multipliers=best.multipliers)
