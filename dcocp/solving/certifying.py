"""A certificate for a control that the user brings, with or without constraints."""

import math
from dataclasses import replace

import numpy as np

from dcocp.checker import feasible, tangent
from dcocp.checker.duality import Bound
from dcocp.checker.premises import obstacle
from dcocp.relaxation.solver import TOLERANCE, RelaxedPoint
from dcocp.space import Control
from dcocp.stages.rescaling import measured
from dcocp.start.plans import proved
from dcocp.state import State, Task
from dcocp.verdict.certificate import Certificate
from dcocp.verdict.evidence import GLOBAL_GAP, verified
from dcocp.verdict.judge import Bounds, refutation

CERTIFIED_TOL = 1e-6  # the tol to which a control has to meet the constraints, for a certificate
NO_FINITE_BOUND = "alpha is 0 and a bound is infinite, and no control was found whose gradient stays below beta"


def certificate(task: Task, u: Control, known: float | None) -> Certificate:
    """Certify a control within its bounds. `known` is the best bound, if a solve has found it already."""
    r = task.regulariser
    task.F.reset()
    objective = task.F.value(u) + r.value(u.values)
    state = State(u)

    def nothing(reason: str, is_verified: bool | None = None) -> Certificate:
        return Certificate(objective, -math.inf, reason, task.work(state).pde_solves, is_verified)

    if reason := obstacle(task.whole, r):
        return nothing(reason)
    state = measured(task, State(task.F.evaluate(u)))
    if reason := _not_feasible(task, state):
        return nothing(reason)

    F = task.cost(state)
    own = tangent.bound_at(F, r, u, np.empty(0))  # of the problem without its constraints, whose minimum is no higher
    bounds = Bounds(own, Bound() if known is None else Bound(known))
    if known is None and objective - own.value > TOLERANCE * own.terms + own.offset_error:
        state = proved(task, replace(state, relaxed=RelaxedPoint(r.sparsest())))
        if task.stop.pressed:
            raise KeyboardInterrupt
        relaxed = tangent.bound_from(F, r, task.constraints, state.witness) if state.witness else Bound()
        bounds = Bounds(own, relaxed, state.bound or Bound())
    if reason := obstacle(task.whole, r):  # the solvers' measured error may have grown
        return nothing(reason)
    if bounds.lower_bound == -math.inf:
        return nothing(NO_FINITE_BOUND)
    # A control that only nearly meets the constraints may be a little below a true bound.
    excess = task.constraints.excess(F.quantities(u))
    if not task.constraints.any(excess) and bounds.are_refuted(objective, 0, GLOBAL_GAP):
        return nothing(f"of a contradiction. {refutation(objective, bounds.lower_bound)}")

    solves = task.work(state).pde_solves
    is_verified = None
    # The objective rests on F at u, and the bound on F's tangent at the witness.
    for point in ([u, state.witness.u] if state.witness else [u]) if task.verify else []:
        is_verified, message, _ = verified(F, r, task.feasibility(state), point)
        if is_verified is False:
            return nothing(f"of a mismatch. {message}", False)
        if is_verified is None:
            break
    return Certificate(objective, min(bounds.lower_bound, objective), None, solves, is_verified)


def _not_feasible(task: Task, state: State) -> str | None:
    r = task.regulariser
    constraints = task.constraints
    u = state.u
    if state.sensitivity:
        F = task.cost(state)
        excess = abs(constraints.excess(F.quantities(u)))
        allowed = feasible.allowed_errors(F, r, constraints, u, 0 * excess, state.sensitivity.at_origin, CERTIFIED_TOL)
        violations = constraints.largest(excess * (excess > constraints.items.spread(allowed)))
        for i in np.flatnonzero(violations):
            return f"the control violates {constraints.each[i].name} by {violations[i]:.3g}"
    return "the penalty does not allow this control" if r.layout.any(r.admitted(u.values) != u.values) else None
