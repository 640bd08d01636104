"""The steps for Levels or L0 if F is not convex: solve without the penalty's jumps, and round within the constraints.

From zero, the relaxation may stay at a poor critical point, as a design without material is. For L0 it therefore starts
from the continuous solution. Levels are rounded from that directly. Then, if the problem is small, branch and bound
solves its convex quadratic model with linearised constraints. The model is made again at its own solution, for as long
as that helps. The best control of all these is kept.

This is also the last resort for a convex F, if the relaxation's levels break a constraint.

References
----------
A. Bürger, C. Zeile, A. Altmann-Dieses, S. Sager and M. Diehl, "A Gauss-Newton-based decomposition algorithm for
nonlinear mixed-integer optimal control problems".
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.choices import search as dense
from dcocp.choices.first_rank import NAME
from dcocp.choices.local_model import LocalModel, in_all_unknowns
from dcocp.constraints import multipliers
from dcocp.dc.accuracy import Adaptive
from dcocp.dc.extrapolation import Anderson
from dcocp.dc.method import Method
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation import rounding
from dcocp.relaxation.solver import RelaxedPoint
from dcocp.space import Control
from dcocp.stages.iterate import iterate
from dcocp.start import relaxing
from dcocp.start.best import BestRounding
from dcocp.state import State, Task

# The continuous solution is only rounded, so it need not be accurate. More iterations do sharpen a design.
ROUGHLY = Method(tol=1e-3, max_iterations=60, extrapolation=Anderson(), accuracy=Adaptive(), stopping="relative")
MOST_MODELS = 4  # each costs a sweep for each unknown, and a short search


def has_levels(regulariser: Regulariser) -> Mask:
    families = regulariser.minorants()
    return np.greater(regulariser.joined([float(bool(each and each.levels is not None)) for each in families]), 0)


def middle(task: Task, u: Control) -> Control:
    """Return the continuous solve's start: midway between the levels, or between the bounds if F has no slope at u.

    It is u itself if the model cannot be solved there.
    """
    r = task.regulariser
    is_flat = not r.layout.any(task.F.gradient(u))
    moves = np.isfinite(r.upper - r.lower) & (is_flat | has_levels(r))
    values = np.where(moves, (np.where(moves, r.lower, 0) + np.where(moves, r.upper, 0)) / 2, u.values)
    with suppress(SolveFailure):
        return task.F.evaluate(u.like(values)) if r.layout.any(moves) else u
    task.F.reset()
    return u


def without_jumps(task: Task) -> Task:
    r = task.regulariser
    smooth_terms = [term for term in r.terms if not term.penalty.is_discontinuous]
    return replace(task, regulariser=r.with_terms(smooth_terms), method=ROUGHLY, callback=None)


def solve_without_jumps(task: Task, state: State) -> State:
    """Iterate roughly. That keeps the state's progress, so a checkpoint resumes in the middle of it."""
    solved = replace(iterate(without_jumps(task), state), ending=None)
    if task.stop.is_requested:
        return solved
    dual = solved.multipliers and multipliers.anew(solved.multipliers._replace(gammas=solved.multipliers.first_gammas))
    u = Control(task.F.layout, solved.u.values)
    return replace(solved, u=u, relaxed=RelaxedPoint(u.values), multipliers=dual, progress=None, incumbent=None)


def round_it(task: Task, state: State) -> State:
    """Round levels directly, and a support by way of the relaxation."""
    r = task.regulariser
    assert state.relaxed
    values = state.relaxed.values
    if dense.has_only_levels(r):
        best = _best(task, state, state.u.values)

        def offer(rounded: Array) -> bool:
            task.stop.poll()
            return best.offer(rounded)

        with task.stop.interruptible():
            rounding.try_roundings(values, rounding.between_levels(values, r), r, offer)
        return replace(state, u=best.u.copy())

    after = relaxing.relaxed(task, state).state
    if task.stop.is_requested:
        return after
    best = _best(task, after, values)
    best.offer(after.u.values)
    return replace(after, u=best.u.copy(), relaxed=state.relaxed)


def round_by_models(task: Task, state: State) -> State:
    F = task.cost(state)
    r = task.regulariser
    choices = dense.count(F, r)
    if not choices:
        return state
    best = _best(task, state, state.u.values)
    if not (F.only_numbers or choices <= dense.FEW_CHOICES or best.violation > 0):
        return state
    assert state.relaxed
    about = state.relaxed.values
    with task.stop.interruptible(), suppress(SolveFailure):
        for _ in range(MOST_MODELS):
            before = best.u
            approximation = in_all_unknowns(F, r, task.constraints or None, task.stop.poll, about)
            found = LocalModel(approximation, r, task.stop.poll).best(dense.SHORT)
            state = state.after(NAME)
            if found is None or not F.layout.any(found != about):
                break
            if best.offer(found) and best.u is before:
                break
            about = found
            task.keep(replace(state, u=best.u.copy()))
    return replace(state, u=best.u.copy())


def move_levels(task: Task, state: State) -> State:
    """End with the local search, which I-ADCA cannot do for levels."""
    if not dense.has_only_levels(task.regulariser):
        return state
    best = _best(task, state, state.u.values)
    state = replace(state, u=state.u.like(relaxing.moved(task, state, best.u.values)))
    state = relaxing.repaired(task, state) if best.violation > 0 else state
    best.offer(state.u.values)
    return replace(state, u=best.u.copy())


def _best(task: Task, state: State, first: Array) -> BestRounding:
    """Begin with the nearest control that the penalties allow. With levels alone, feasibility comes first."""
    F = task.cost(state)
    r = task.regulariser
    term = task.term(state)
    at = Control(r.layout, first)
    best = BestRounding(F, r, at, term) if dense.has_only_levels(r) else BestRounding(F.plus(term), r, at)
    best.offer(best.u.values)
    return best
