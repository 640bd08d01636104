"""Measuring a solve's scales: at its start, and again where the iterations end.

The checker goes by the sizes that the result has itself. A scale from the start may be far larger, and would then pass
a long way to go for convergence. So the iterations go on with a new one. Each of `RENEWALS` looks at one scale.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcocp.checker import feasible
from dcocp.checker.stationary import TOL_FACTOR, Stationarity
from dcocp.constraints import feasibility, multipliers
from dcocp.errors import SolveFailure
from dcocp.stages import scaling
from dcocp.stages.damping import STANDARD_RHO, first_damping
from dcocp.state import Progress, State, Task
from dcocp.subproblem.psi import nonsmooth_part
from dcocp.subproblem.smooth import Smooth

OUTDATED = 1 / STANDARD_RHO  # a curvature that is this much too large makes the standard rho too large for the checker


def measured(task: Task, state: State) -> State:
    """Return the state with those scales that it lacks, as they are at its control."""
    if state.metric is None:
        at = Smooth(task.F).evaluate(state.u)
        state = replace(state, metric=scaling.metric_at(task.F, task.regulariser, task.constraints, at, task.stop.poll))
    if task.constraints and state.sensitivity is None:
        F = task.cost(state)
        at = Smooth(F).evaluate(state.u)
        q = F.quantities(at).copy()
        state = replace(state, sensitivity=feasibility.sensitivity(F, task.regulariser, task.constraints, at))
        scales = task.feasibility(state)
        assert scales
        new = multipliers.first(scales, at.misfit, q)
        old = state.multipliers or new._replace(y=new.y if task.first_multipliers is None else task.first_multipliers)
        state = replace(state, multipliers=new._replace(y=old.y, gammas=np.maximum(old.gammas, new.gammas)))
    return state


def restarted(task: Task, state: State, curvature: float | None = None) -> State:
    """Return the state from which I-ADCA starts again, with the size of its control, and rho for a new curvature."""
    progress = state.progress
    assert progress and state.metric
    alpha = state.metric.modulus(task.regulariser.alpha)
    if curvature is not None:
        counted, rho = first_damping(alpha, curvature)
        progress = progress._replace(curvature=counted, rho=rho)
    u = state.u.copy()
    iterates = replace(progress.iterates.copy(), u=u, largest=state.metric.norm(u.values))
    iterates.restart(task.method.accuracy.first((alpha + 2 * progress.rho) * iterates.largest**2 or 1.0))
    return replace(state, u=u, progress=progress._replace(iterates=iterates, reached=None), hessian=None, ending=None)


def rescaled(task: Task, state: State) -> State:
    """Return a state without an ending if a scale is outdated."""
    assert state.progress
    with task.stop.interruptible():
        for renewal in RENEWALS:
            with suppress(SolveFailure):
                renewed = renewal(task, state, state.progress)
                if renewed is not None:
                    return renewed
        return state
    return replace(state, ending=task.requested_ending())


def _size(task: Task, state: State, progress: Progress) -> State | None:
    """Iterates that tend to zero end beside the largest of them. Either zero is the answer, or something small is."""
    F = task.cost(state).plus(task.term(state))
    r = task.stage(state)
    if not 0 < F.metric.norm(state.u.values) < progress.iterates.least_size:
        return None
    smooth = Smooth(F)
    u = smooth.evaluate(state.u.copy())
    zero = smooth.evaluate(u.like(r.sparsest()))
    rise = smooth.change(u, zero) + nonsmooth_part(r).change(F.layout, u.values, zero.values)
    if rise - r.h(zero.values) + r.h(u.values) > 0:
        return restarted(task, state)
    iterates = replace(progress.iterates.copy(), u=zero, trail=[], best=None)
    return replace(state, u=zero, progress=progress._replace(iterates=iterates))


def _metric(task: Task, state: State, progress: Progress) -> State | None:
    """If the cost is not quadratic, a block's curvature may have fallen."""
    F = task.cost(state)
    r = task.regulariser
    blocks = scaling.blocks_of(r)
    if F.quadratic or len(blocks) == 1:
        return None
    u = F.evaluate(state.u.copy())
    # Near a solution the gradient may be mere noise, which has little curvature.
    along = [scaling.curvatures(F, blocks, u, d, task.stop.poll) for d in (u.values, 0 * u.values)]
    curvatures = np.maximum(*along)
    old = blocks.largest(F.metric.m + 0 * u.values) * (F.metric.modulus(r.alpha) + progress.curvature)
    new = scaling.stiffnesses(F, r, None, blocks, u, curvatures)
    is_outdated = (curvatures > 0) & (old > OUTDATED * new)
    if not is_outdated.any():
        return None
    new = np.where(is_outdated, new, old)
    state = replace(state, u=u, metric=scaling.metric_of(r, blocks.spread(new / new[0])), sensitivity=None)
    return restarted(task, measured(task, state), new[0])


def _damping(task: Task, state: State, progress: Progress) -> State | None:
    """Without an alpha, the curvature sets the rho at which steps are measured."""
    rho = STANDARD_RHO * progress.curvature
    curvature = Stationarity(task.cost(state), task.regulariser, task.stage(state)).damping(state.u, rho)
    return restarted(task, state, curvature) if curvature < rho else None


def _tolerances(task: Task, state: State, progress: Progress) -> State | None:
    """A slope may have made a constraint's tolerance wider than the checker's."""
    term = task.term(state)
    if term is None:
        return None
    F = term.feasibility.F
    constraints = task.constraints
    sensitivity = term.feasibility.sensitivity
    u = state.u
    q = F.quantities(u)
    y = term.next_multipliers(q)
    errors = constraints.items.largest(feasible.errors(constraints, q, y))
    seem_met = errors <= term.feasibility.allowed(u)
    by_slopes = term.feasibility.allowed_by_slopes(u)
    if not seem_met.any():
        return None
    allowed = feasible.allowed_errors(F, task.regulariser, constraints, u, y, sensitivity.at_origin, task.method.tol)
    is_too_wide = seem_met & (errors > allowed)
    if not is_too_wide.any():
        return None
    discounts = np.divide(allowed / TOL_FACTOR, by_slopes, out=sensitivity.discounts.copy(), where=is_too_wide)
    return restarted(task, replace(state, sensitivity=sensitivity._replace(discounts=discounts)))


RENEWALS = (_size, _metric, _damping, _tolerances)
