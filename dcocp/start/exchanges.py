"""The fourth phase of a solve: I-ADCA has come to rest on one choice, and another may be better.

1. Go back to the best feasible control so far, such as the start, if that is better.
2. Among a few actuators, give branch and bound a moment, if it could prove something and has not run.
3. Unless that settles it, exchange actuators. The dense model about the control proposes its own best choice, and then
   ranks all that have one actuator more, one fewer, or one in place of another. Each is solved on the true model,
   unless a bound rules it out. From the first that is better, I-ADCA goes on, and the exchanges begin again.

If no choice is feasible, the one with the least violation is the better one.

References
----------
V. V. Fedorov, "Theory of Optimal Experiments", for the exchange algorithm.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.checker.dense import CLOSED
from dcocp.checker.premises import obstacle
from dcocp.choices import search as dense
from dcocp.choices.actuators import Actuators, are_few
from dcocp.choices.local_model import LocalModel, in_all_unknowns
from dcocp.choices.subspace import in_a_subspace
from dcocp.dc.stopping import ENDS_BY_ITSELF
from dcocp.errors import SolveFailure
from dcocp.stages.iterate import iterate
from dcocp.stages.rescaling import restarted
from dcocp.start import held, searching
from dcocp.start.held import Tried
from dcocp.state import State, Task
from dcocp.tape.dense_model import sweep_cost

FIRST_TOL = 1e-4  # of a trial: enough to see whether it is better, and only then is it solved to the user's tol

# The limit on work is one on the trials that fail in a row. The ranking is good, so more of them seldom find anything.
TRIAL_SECONDS = 8  # that they may take by the estimate, which follows from sizes alone
SWEEPS_IN_A_TRIAL = 200
TRIAL_SETUP = 0.15  # seconds
FEWEST_TRIALS = 6  # whatever they cost

WORK_LIMIT = "The limit on work has ended the exchanges of one actuator"
NEAREST = "This is the choice that comes nearest, of those that were found"


class NoBetter(NamedTuple):
    """Why the exchanges have ended: the sentence for the result, and whether all were tried or the time was over."""

    remark: str
    is_complete: bool = False
    is_out_of_time: bool = False


NO_EXCHANGE = NoBetter("No exchange of one actuator improves it", is_complete=True)
TIME_LIMIT = NoBetter("The time limit has ended the exchanges of one actuator", is_out_of_time=True)


def exchanged(task: Task, state: State) -> State:
    """Return the state at the best choice that these steps find."""
    r = task.regulariser
    if not (r.jumps or r.has_budget):
        return state
    if _is_at_rest(task, state) and state.incumbent is not None and state.incumbent is not state.u:
        state = _gone_on(task, state, held.examined(task, state, state.incumbent))
    if not (_is_at_rest(task, state) and (are_few(r) or _can_come_nearer(task, state))):
        return state
    if state.bound is None and not (state.ending and state.ending.witness):
        state = _searched(task, state)
    return state if _is_proved(state) else _Exchanges(task).run(state)


def _can_come_nearer(task: Task, state: State) -> bool:
    """Among levels or the nodes of a field, only the dense model proposes a choice with less violation."""
    if not (task.constraints and dense.count(task.F, task.regulariser)):
        return False
    return held.examined(task, state, state.u).violation > 0


def _is_at_rest(task: Task, state: State) -> bool:
    """A ray holds at another control only if the quantities are affine."""
    ending = state.ending
    assert ending
    is_infeasible = ending.status == "infeasible" and (ending.witness is None or task.F.affine)
    return (is_infeasible or ending.status in ENDS_BY_ITSELF) and not task.stop.is_requested


def _is_proved(state: State) -> bool:
    return state.bound is not None and state.bound.gap <= CLOSED * state.bound.terms and not state.has_lost_proof


def _searched(task: Task, state: State) -> State:
    if not searching.count(task):
        reason = not obstacle(task.whole, task.regulariser) and dense.why_not(task.F, task.regulariser)
        return state.remarking(f"Branch and bound was left out, because {reason}") if reason else state
    with suppress(SolveFailure):
        found = searching.search_for_a_moment(task, state)
        state = replace(state, bound=found.bound, solvers=found.solvers, remarks=found.remarks, ending=found.ending)
        return _gone_on(task, state, held.examined(task, found, found.u))
    task.F.reset()
    return state


def _gone_on(task: Task, state: State, other: Tried) -> State:
    """Return the state once I-ADCA has come to rest from another control, if that is better."""
    assert state.ending
    if not other.beats(held.examined(task, state, state.u)):
        return state
    if other.violation:
        return _infeasible_at(state, other)
    state = replace(state, u=other.u, incumbent=other.u, multipliers=other.multipliers, holds_support=True, steps=())
    return iterate(task, restarted(task, state) if state.progress else replace(state, ending=None))


def _infeasible_at(state: State, other: Tried) -> State:
    """The ending stands, but for what a ray's message says of the last control."""
    ending = state.ending
    assert ending
    if ending.witness:
        ending = ending._replace(message="Relax the constraints, or widen the control's bounds.")
    progress = state.progress
    if progress:
        progress = progress._replace(iterates=replace(progress.iterates, u=other.u, trail=[], best=None), reached=None)
    return replace(state, u=other.u, progress=progress, ending=ending, holds_support=True)


class _Exchanges:
    """Step 3. No choice is tried twice."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.actuators = Actuators(task.regulariser)
        self._tried: set[bytes] = set()
        self._is_in_doubt = False  # whether a trial has been unfinished
        seconds = task.stop.seconds_left
        self._reserve = searching.RESERVE * seconds if seconds < math.inf else 0.0
        of_a_trial = TRIAL_SETUP + SWEEPS_IN_A_TRIAL * sweep_cost(task.F.engine)
        self._most_trials = math.inf if seconds < math.inf else max(FEWEST_TRIALS, TRIAL_SECONDS // of_a_trial)

    def run(self, state: State) -> State:
        task = self.task
        while _is_at_rest(task, state):
            current = held.examined(task, state, state.u)
            if math.isinf(current.f):
                return state
            outcome: Tried | NoBetter = TIME_LIMIT
            with task.stop.interruptible(self._reserve):
                outcome = self._better(state, current)
            task.F.reset()
            if isinstance(outcome, Tried):
                state = _gone_on(task, state, outcome)
            elif current.violation:
                is_allowed = not task.F.layout.any(current.u.values != state.u.values)
                state = state if is_allowed else _infeasible_at(state, current)
                return state.remarking(NEAREST if outcome.is_complete else f"{NEAREST}. {outcome.remark}")
            else:
                return replace(state.remarking(outcome.remark), is_exchanged=not outcome.is_out_of_time)
        return state.remarking(TIME_LIMIT.remark) if task.stop.is_requested else state

    def _better(self, state: State, current: Tried) -> Tried | NoBetter:
        """Return the first control that is better, or say why there is none."""
        task = self.task
        self._tried.add(self._key(self.actuators.used(current.u.values), current.u.values))
        failures = 0
        for on, start in self._candidates(state, current):
            if self._key(on, start) in self._tried:
                continue
            if failures >= self._most_trials:
                return NoBetter(f"{WORK_LIMIT}, after the {failures} likeliest")
            self._tried.add(self._key(on, start))
            off = self.actuators.entries_off(on)
            trial = held.solved(task, state, start, off, max(FIRST_TOL, task.method.tol))
            task.stop.poll()
            if trial._replace(error=0.0).beats(current):
                trial = held.solved(
                    task, replace(state, multipliers=trial.multipliers), trial.u.values, off, task.method.tol
                )
                task.stop.poll()
                if trial.beats(current):
                    return trial
            failures += 1
            self._is_in_doubt |= trial.is_unfinished
        return NoBetter(f"{WORK_LIMIT}, since not all could be solved") if self._is_in_doubt else NO_EXCHANGE

    def _key(self, on: Mask, values: Array) -> bytes:
        """Return what tells a choice from the others, on all ranks alike."""
        r = self.task.regulariser
        levels = values[held.has_levels(r) & np.ones(len(values), dtype=bool)]
        return on.tobytes() + b"".join(r.layout.comm.allgather(levels.tobytes()))

    def _candidates(self, state: State, current: Tried) -> Iterator[tuple[Mask, Array]]:
        """Yield the choices that may be better, each with a start, the likeliest first."""
        task = self.task
        u = current.u
        model = self._model(state, current)
        work = 0 if state.bound and not current.violation else dense.SHORT  # the true problem has had its search
        if model and (best := model.best(work)) is not None:
            task.stop.poll()
            yield self.actuators.used(best), best
        if not are_few(task.regulariser):
            return
        choices = self.actuators.exchanges(self.actuators.used(u.values))
        if model is None:
            yield from ((on, u.values) for on in choices)
            return
        rises, points = model.ranking(choices, dense.LONG)
        task.stop.poll()
        is_true = model.approximation.gives_bounds and task.whole.convex and (task.F.quadratic or current.violation)
        is_level = held.has_levels(task.regulariser)
        for k in np.argsort(rises):
            if not (is_true and rises[k] >= 0):
                yield choices[k], np.where(is_level, u.values, model.values(points[k]))

    def _model(self, state: State, current: Tried) -> LocalModel | None:
        """Return None if the model's derivatives fail at this control, or there is no conic solver."""
        task = self.task
        F = task.cost(state)
        r = task.regulariser
        u = current.u.values
        limits = task.constraints or None
        poll = task.stop.poll
        scales = held.scales(task, state)[task.constraints.owners] if current.violation else None
        with suppress(SolveFailure):
            if dense.count(F, r):
                return LocalModel(in_all_unknowns(F, r, limits, poll, u), r, poll, scales)
            if dense.has_clarabel():
                free = np.less(r.lower, r.upper) & ~held.has_levels(r) & np.ones(len(u), dtype=bool)
                return LocalModel(in_a_subspace(F, r, limits, poll, u, free), r, poll, scales)
        return None
