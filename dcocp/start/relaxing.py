"""The relaxation as a step of a plan.

1. Solve the relaxed problem. With constraints, do that for each stage of the method of multipliers.
2. Round its minimiser, and keep the best rounding.
3. Improve that by moving nodes. If I-ADCA could not meet the constraints from there, go on with a stiffer term.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.premises import no_relaxation, obstacle
from dcocp.checker.tangent import Witness
from dcocp.constraints import multipliers
from dcocp.constraints.lagrangians import Augmented
from dcocp.relaxation import local_search, rounding
from dcocp.relaxation.solver import RelaxedPoint, RelaxedSolver
from dcocp.space import Control
from dcocp.stages.infeasibility import Infeasibility
from dcocp.start.best import BestRounding
from dcocp.state import State, Task
from dcocp.subproblem.options import Tao
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Minimise

MOST_RELAXED_STEPS = 300  # for one F; the witness gives a true bound whenever they stop
MOST_STAGES = 12  # more would narrow the bound of a hard problem, at the price of a relaxed problem each
MOST_REPAIRS = 40
STIFFER = 2  # gamma's growth in each repair

# In tolerances of the relaxed problem's solver.
NEGLIGIBLE_STAGE = 10  # a stage that would change f by less is not worth its solves
GOOD_ENOUGH = 2  # a control this close to the bound is not worth a local search's solves


class Rounded(NamedTuple):
    """The state with the rounded control, and that control's gap in tolerances of the solver."""

    state: State
    gap: float


def relaxed(task: Task, state: State) -> Rounded:
    """Take the three steps above, from the state's relaxed point or else from its control."""
    r = task.regulariser
    point = state.relaxed or RelaxedPoint(state.u.values)
    solver = _solver(task, state, point)
    smooth = solver.smooth
    if state.hessian:
        smooth.hessian.sr1.restore(*state.hessian)

    def so_far() -> State:
        dual = smooth.F.outer and multipliers.anew(smooth.F.outer.dual)
        known = replace(state.after(*smooth.solvers), hessian=smooth.hessian.sr1.low_rank())
        return replace(known, u=solver.at, relaxed=solver.point, multipliers=dual)

    def observe() -> None:
        task.keep(so_far())

    with Tao().prepared(smooth) as minimise, task.stop.interruptible():
        if task.constraints:
            _find_multipliers(task, solver, minimise, observe)
        solver.run(minimise, MOST_RELAXED_STEPS, observe)
    proves = not obstacle(task.whole, r)
    witness = _witness(task, solver) if proves else None

    best = BestRounding(smooth.F, r, solver.at)
    rounding.try_roundings(solver.at.values, solver.relaxed_control(), r, best.offer)
    u = best.u
    f = best.f
    with task.stop.interruptible():
        enough = solver.lower_bound + GOOD_ENOUGH * solver.tolerance if proves else -math.inf
        u, f = local_search.improved(solver, u, f, enough)
    gap = (f - solver.lower_bound) / solver.tolerance if solver.tolerance else math.inf
    return Rounded(repaired(task, replace(so_far(), u=Control(r.layout, u.values), witness=witness)), gap)


def _solver(task: Task, state: State, point: RelaxedPoint) -> RelaxedSolver:
    F = task.cost(state)
    F.reset()
    start = F.evaluate(Control(F.layout, point.values))
    curvature = Smooth(F).curvature(start)
    # Groups take dozens of rough steps. A path for each costs far more than the method of multipliers.
    is_rough = F.starts_all_at_once and task.regulariser.group_weight is not None
    smooth = Smooth(F.plus(task.term(state)), task.stop.poll, wants_multipliers=bool(task.constraints) and not is_rough)
    return RelaxedSolver(smooth, task.regulariser, smooth.evaluate(start), curvature, point)


def _find_multipliers(task: Task, solver: RelaxedSolver, minimise: Minimise, observe: Callable[[], None]) -> None:
    """Take stages until the next would change f too little, or the constraints seem to be out of reach."""
    smooth = solver.smooth
    feasibility = smooth.F.outer.feasibility
    F = feasibility.F
    items = task.constraints.items
    infeasibility = Infeasibility(feasibility, task.regulariser)
    for _ in range(MOST_STAGES):
        solver.run(minimise, MOST_RELAXED_STEPS, observe)
        u = solver.at
        term: Augmented = smooth.F.outer
        q = F.quantities(u)
        residual = term.residual(q)
        by_multipliers = items.integrals(abs(term.next_multipliers(q) * residual))
        by_gammas = term.dual.gammas * items.norms(residual) ** 2
        met = np.maximum(by_multipliers, by_gammas) <= NEGLIGIBLE_STAGE * solver.tolerance
        new = multipliers.updated(term, q, met)
        if met.all() or infeasibility.by_fixed_entries(u) or infeasibility.by_a_ray(task.regulariser, u, term):
            return
        smooth.change_to(F.plus(Augmented(feasibility, new)))


def _witness(task: Task, solver: RelaxedSolver) -> Witness:
    """With the next multipliers, the Lagrangian has the augmented one's gradient, and no lower a value."""
    u = solver.witness
    y = solver.witness_term.next_multipliers(task.F.quantities(u)) if task.constraints else np.empty(0)
    return Witness(u.like(u.values), y, solver.witness_lambdas)


def moved(task: Task, state: State, values: Array) -> Array:
    """Return a control that the penalties allow, improved by the local search on f plus the constraints' term."""
    solver = _solver(task, state, RelaxedPoint(values))
    with task.stop.interruptible():
        f = local_search.objective(solver.smooth.F, task.regulariser, solver.at)
        values = local_search.improved(solver, solver.at, f, -math.inf)[0].values
    return values


def repaired(task: Task, state: State) -> State:
    """Move nodes across a penalty's jumps until I-ADCA, which cannot, is able to meet the constraints."""
    r = task.regulariser
    feasibility = task.feasibility(state)
    if feasibility is None or not r.jumps:
        return state
    by_a_ray = Infeasibility(feasibility, r).by_a_ray
    for _ in range(MOST_REPAIRS):
        u = state.u
        term = task.term(state)
        assert term
        if task.stop.is_requested or not by_a_ray(r.held_at(u.values), u, term) or by_a_ray(r, u, term):
            break
        y = term.next_multipliers(task.F.quantities(u))
        state = replace(state, multipliers=term.dual._replace(y=y, gammas=STIFFER * term.dual.gammas))
        state = replace(state, u=u.like(moved(task, state, u.values)))
    return state


def move_nodes(task: Task, state: State) -> State:
    """The step for a user's start. The moves need not keep it feasible, so it stays on as the incumbent."""
    r = task.regulariser
    start = state.u.like(r.admitted(state.u.values))
    state = replace(state, u=start, incumbent=state.incumbent or start)
    if no_relaxation(r):
        return state
    return repaired(task, replace(state, u=start.like(moved(task, state, start.values))))
