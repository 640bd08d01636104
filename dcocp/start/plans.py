"""The plans for a start, and the loop that takes their steps."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from dcocp.aliases import Array
from dcocp.checker.premises import no_relaxation, obstacle
from dcocp.choices import search as dense
from dcocp.choices.actuators import are_few
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.stages.rescaling import measured
from dcocp.start import continuous, far_bounds, held, relaxing, searching
from dcocp.state import State, Task
from dcocp.subproblem.smooth import Smooth

# A checkpoint holds the names of the steps that are left, so they are a part of its format.
PLANS = {
    "given": (),
    "given actuators": (),  # which are held until the exchanges
    "given nodes": ("move nodes",),
    "few choices": ("search first",),
    "field": ("relax",),  # which goes on with one of the next three, if it has to
    "wide gap": ("search briefly",),
    "no feasible levels": ("search at length",),
    "nonconvex": ("solve without jumps", "round", "round by models", "move levels"),
}


def first_state(task: Task, starts: Iterable[Array], is_from_relaxation: bool) -> State:
    """Return the state at the first of these controls at which the model can be solved, with its plan."""
    task.F.reset()
    causes = []
    for values in starts:
        try:
            u = Smooth(task.F).evaluate(Control(task.F.layout, values))
        except SolveFailure as failure:
            task.F.reset()
            causes.append(str(failure))
            continue
        plan = _plan(task, u, is_from_relaxation)
        u = continuous.middle(task, u) if plan == "nonconvex" and is_from_relaxation else u
        return State(u, PLANS[plan], is_from_relaxation, holds_support=plan == "given actuators")
    if len(causes) > 1:
        raise ValueError(f"The model cannot be solved at any control that was tried as initial. {causes[0]}")
    raise ValueError(f"The model cannot be solved at initial. Start elsewhere. {causes[0]}")


def _plan(task: Task, u: Control, is_from_relaxation: bool) -> str:
    r = task.regulariser
    is_nonconvex = r.jumps and not no_relaxation(r) and not task.whole.convex
    if is_from_relaxation:
        return "nonconvex" if is_nonconvex else _plan_that_proves(task)
    if is_nonconvex and r.layout.any(r.admitted(u.values) != u.values):  # a start that the penalty allows is kept
        return "nonconvex"
    has_a_support = held.has_a_support(r, u.values)
    if has_a_support and are_few(r) and not r.layout.any(continuous.has_levels(r)):
        return "given actuators"
    return "given nodes" if r.jumps or has_a_support else "given"


def _plan_that_proves(task: Task) -> str:
    return "few choices" if searching.goes_first(task) else "field"


def find_start(task: Task, state: State) -> State:
    """Measure the scales, and take the steps that are left. A state that has not reached the start has an ending."""
    with task.stop.interruptible():
        state = measured(task, state)
    while state.steps and not (state.ending or task.stop.is_requested):
        state = _take_a_step(task, state)
        if not (state.ending or task.stop.is_requested):
            task.keep(state)
    return replace(state, ending=state.ending or task.requested_ending())


def _take_a_step(task: Task, state: State) -> State:
    """A step in which the model fails changes nothing. One that has ended the solve, or was stopped, is not done."""
    try:
        after = STEPS[state.steps[0]](far_bounds.left_out(task, state), state)
    except SolveFailure:
        after = state
    task.F.reset()
    after = far_bounds.put_back(task, after)
    if after.ending or task.stop.is_requested:
        return replace(after, steps=state.steps)
    left = after.steps[1:]
    u = after.u if left else after.u.like(task.regulariser.admitted(after.u.values))
    return replace(after, u=u, steps=left, hessian=None)


def proved(task: Task, state: State) -> State:
    """Return the state with the witness and the bound that the relaxation's plan finds from its control."""
    if obstacle(task.whole, task.regulariser):
        return replace(state, has_lost_proof=False)
    unsaved = replace(task, keep=lambda state: None)
    steps = PLANS[_plan_that_proves(task)]
    found = replace(
        state, u=state.u.copy(), steps=steps, is_from_relaxation=True, progress=None, hessian=None, ending=None
    )
    while found.steps and found.steps != PLANS["nonconvex"] and not (found.ending or task.stop.is_requested):
        found = _take_a_step(unsaved, found)
    stopped = task.requested_ending()
    state = replace(state, witness=found.witness, bound=found.bound, relaxed=found.relaxed, remarks=found.remarks)
    return replace(state, has_lost_proof=bool(stopped), ending=found.ending or stopped or state.ending)


def _move_nodes(task: Task, state: State) -> State:
    """A start's own choice comes first, so that it is judged at its best, and not where it just misses a limit."""
    r = task.regulariser
    is_level = continuous.has_levels(r)
    if held.has_a_support(r, state.u.values) or (r.layout.any(is_level) and r.layout.any(~is_level)):
        state = held.solve_the_start(task, state)
    return relaxing.move_nodes(task, state) if r.jumps else state


def _search_first(task: Task, state: State) -> State:
    """Without its far bounds, a penalty may have no chords to search by. Then the relaxation goes first after all."""
    if searching.goes_first(task):
        return searching.search_first(task, state)
    return replace(state, steps=state.steps + PLANS["field"])


def _relax(task: Task, state: State) -> State:
    """Solve the relaxation, and choose the plan that follows it."""
    state, gap = relaxing.relaxed(task, state)
    if task.stop.is_requested:
        return state
    plan = "wide gap" if searching.is_worth_a_search(task, gap) else "given"
    feasibility = task.feasibility(state)
    if feasibility and dense.has_only_levels(task.regulariser) and feasibility.violations(state.u).any():
        plan = "no feasible levels" if searching.count(task) else "nonconvex"
    if plan == "nonconvex":
        state = replace(state, u=continuous.middle(task, state.u))
    return replace(state, steps=state.steps + PLANS[plan], holds_support=are_few(task.regulariser))


STEPS: dict[str, Callable[[Task, State], State]] = {
    "move nodes": _move_nodes,
    "search first": _search_first,
    "relax": _relax,
    "search briefly": searching.search_briefly,
    "search at length": searching.search_at_length,
    "solve without jumps": continuous.solve_without_jumps,
    "round": continuous.round_it,
    "round by models": continuous.round_by_models,
    "move levels": continuous.move_levels,
}
