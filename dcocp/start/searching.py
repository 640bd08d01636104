"""Branch and bound as a step of a plan.

The relaxation is cheap and tight where there are many nodes. Branch and bound is exact where there are few. Among
actuators, time steps and groups it goes first, and seldom leaves anything to do. So it does for a continuous penalty
under constraints, which make the relaxation costly. Elsewhere it follows that for a short while, if a gap is left.
"""

import math
from dataclasses import replace

from dcocp.aliases import Array
from dcocp.checker.premises import obstacle
from dcocp.choices import search as dense
from dcocp.choices.actuators import MOST_CHOICES
from dcocp.choices.first_rank import NAME
from dcocp.choices.search import DenseSearch, Found
from dcocp.dc.stopping import Ending
from dcocp.start.relaxing import relaxed
from dcocp.state import State, Task

WORK_PER_SECOND = 1e4
RESERVE = 0.2  # of the time that is left, for all that follows a search which has the use of it

# The relaxation's gap, in its own tolerances, from which a short search is worth its sweeps.
NARROW_GAP = 50
WIDE_GAP = 5000  # for more choices than MOST_CHOICES, if all are among levels


def count(task: Task) -> int:
    """Return the number of choices, or 0 if branch and bound could prove nothing."""
    F = task.F
    found = 0 if obstacle(task.whole, task.regulariser) else dense.count(F, task.regulariser)
    return 0 if found > MOST_CHOICES and not F.linear_quadratic else found  # each node would need too many tangents


def goes_first(task: Task) -> bool:
    is_discrete = dense.is_discrete(task.regulariser)
    if not (is_discrete or task.constraints):
        return False
    choices = count(task)
    return 0 < choices and (choices <= dense.FEW_CHOICES or (is_discrete and task.F.only_numbers))


def is_worth_a_search(task: Task, gap: float) -> bool:
    """Say so for a gap that the relaxation has left."""
    choices = count(task)
    if choices > MOST_CHOICES:
        return dense.has_only_levels(task.regulariser) and gap > WIDE_GAP
    return choices > 0 and gap > NARROW_GAP


def search_first(task: Task, state: State) -> State:
    """Search. If that leaves too much open, try the relaxation's control too. Then use what is left of a time limit."""
    r = task.regulariser
    is_discrete = dense.is_discrete(r)
    search = _search(task, state)
    if search is None:
        return state
    work = dense.LONG if is_discrete else dense.SHORT
    found = _run(task, state, search, work, state.incumbent.values if state.incumbent else None)

    needs_no_help = is_discrete and (dense.has_only_levels(r) or count(task) <= MOST_CHOICES)
    is_enough = found.is_exhausted or (needs_no_help and found.values is not None)
    if not (is_enough or task.stop.is_requested):
        state = relaxed(task, state).state
        found = _run(task, state, search, 0, state.u.values)

    seconds = task.stop.seconds_left
    if is_discrete and not found.is_exhausted and 0 < seconds < math.inf:
        found = _run(task, state, search, work + WORK_PER_SECOND * seconds, None, RESERVE * seconds)
        return _with(task, state, found, "The time limit")
    return _with(task, state, found)


def search_briefly(task: Task, state: State) -> State:
    """Search from the relaxation's control."""
    search = _search(task, state)
    return _with(task, state, _run(task, state, search, dense.SHORT, state.u.values)) if search else state


def search_for_a_moment(task: Task, state: State) -> State:
    """Search from the control at which the iterations have ended. They stay in the checkpoint."""
    search = _search(task, state)
    unsaved = replace(task, keep=lambda state: None)
    return _with(task, state, _run(unsaved, state, search, dense.A_MOMENT, state.u.values)) if search else state


def search_at_length(task: Task, state: State) -> State:
    """Search for levels that meet the constraints, as the relaxation's do not."""
    search = _search(task, state)
    return _with(task, state, _run(task, state, search, dense.LONG, state.u.values)) if search else state


def _search(task: Task, state: State) -> DenseSearch | None:
    """Return None if the search cannot take the problem, or if the solve is stopped before the matrices are built."""
    if not count(task):
        return None
    with task.stop.interruptible():
        return DenseSearch(task.cost(state), task.regulariser, task.constraints or None, task.stop.poll)
    return None


def _run(task: Task, state: State, search: DenseSearch, work: float, start: Array | None, reserve: float = 0) -> Found:
    def observe(values: Array) -> None:
        u = state.u.like(values)
        task.keep(replace(state, u=u, incumbent=u))

    with task.stop.interruptible(reserve):
        return search.run(work, start, observe)
    raise KeyboardInterrupt  # a second Ctrl-C, since the search itself ends at a first


def _with(task: Task, state: State, found: Found, limit: str = "The limit on work") -> State:
    """Return the state with what the search has found. If that has not ended by itself, this limit has ended it."""
    state = replace(state.after(NAME), bound=found.bound)
    if not (found.is_exhausted or task.stop.is_requested):
        state = state.remarking(f"{limit} has ended branch and bound")
    if found.bound.value == math.inf:
        return replace(state, ending=Ending("infeasible", _cure(task, found)))
    if found.values is None:
        return state
    u = state.u.like(found.values)
    state = replace(state, u=u, incumbent=u, holds_support=True)
    if state.multipliers is None or found.multipliers is None:
        return state
    # With good multipliers, the larger gammas that the relaxation leaves would only add noise.
    dual = state.multipliers
    return replace(state, multipliers=dual._replace(y=found.multipliers, gammas=dual.first_gammas))


def _cure(task: Task, found: Found) -> str:
    constraints = task.constraints
    blamed = sorted(set(constraints.owners[found.blamed])) or range(len(constraints.each))
    return f"Relax {' or '.join(constraints.each[i].name for i in blamed)}, or allow more."
