"""One solve of a control problem: resume, start, iterate, exchange and judge."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain

from dcocp.aliases import Array, Expression, FileName, Nest
from dcocp.checker.premises import no_relaxation
from dcocp.checks.probe import other_starts
from dcocp.dc.stopping import ENDS_BY_ITSELF, INTERRUPTED
from dcocp.errors import SolveFailure
from dcocp.result import Result
from dcocp.solving import monitor
from dcocp.solving.checkpoint import Checkpoint
from dcocp.space import Control
from dcocp.stages.iterate import iterate
from dcocp.start.exchanges import exchanged
from dcocp.start.plans import find_start, first_state, proved
from dcocp.state import State, Task
from dcocp.verdict import results
from dcocp.verdict.judge import after_ctrl_c

Start = Nest[Expression] | str | None


def phases(task: Task, starts: Iterable[Array], is_from_relaxation: bool, file: Checkpoint | None) -> Result:
    state = file and file.resume(is_from_relaxation)
    state = state or first_state(task, starts, is_from_relaxation)
    state = find_start(task, state)
    state = iterate(task, state)
    if state.has_lost_proof and _has_come_to_rest(state):
        state = proved(task, state)
    state = exchanged(task, state)
    result = results.judged(task, state)
    return file.finish(result, state) if file else result


def _has_come_to_rest(state: State) -> bool:
    return state.ending is not None and state.ending.status in (*ENDS_BY_ITSELF, "max_iterations")


def solve(task: Task, initial: Start, checkpoint: FileName | None = None, progress: bool | None = False) -> Result:
    """Take the phases, with the signals held back, the progress bar shown, and each state kept."""
    layout = task.F.layout
    stop = task.stop
    sigterm = nullcontext() if checkpoint is None else stop.holding_back_sigterm()
    with sigterm, stop, monitor.progress(layout, progress) as shown:
        latest = State(Control(layout, task.regulariser.sparsest()))  # what a second Ctrl-C would return

        def keep(state: State) -> None:
            nonlocal latest
            latest = state
            if file:
                file.keep(state)

        try:
            first, others, is_from_relaxation = _starts(task, initial)
            starts = chain([first], others)
            latest = State(Control(layout, first))
            file = None if checkpoint is None else Checkpoint(checkpoint, task)
            result = phases(replace(task, keep=keep, show=shown.iteration), starts, is_from_relaxation, file)
        except KeyboardInterrupt:
            result = replace(results.unevaluated(task, latest, INTERRUPTED), _unverified="the solve was interrupted")
        if stop.pressed and (judgement := after_ctrl_c(result.status, result.lower_bound)):
            result = results.with_judgement(result, judgement)
    task.F.warn_of_unused_options()
    monitor.log_ending(layout, result)
    return result


def _starts(task: Task, initial: Start) -> tuple[Array, Iterable[Array], bool]:
    """Return the start, those to try if the model fails there, and whether the relaxation is to follow."""
    r = task.regulariser
    if initial is not None and not isinstance(initial, str):
        return r.clip(r.layout.values("initial", initial, any_mesh=True)), [], False
    if initial not in (None, "relaxation"):
        raise ValueError(f'initial is {initial!r}. Pass a Function, an expression, a number or "relaxation".')
    is_from_relaxation = initial is not None or r.jumps
    if is_from_relaxation and (reason := no_relaxation(r)):
        raise ValueError(f'initial="relaxation" is not possible, because {reason}. Pass a control to start from.')
    return r.sparsest(), _further_starts(task), is_from_relaxation


def _further_starts(task: Task) -> Iterator[Array]:
    """Yield those that a new problem would be taped at. If only the gradient fails, the user has to hear of that."""
    taped = task.regulariser.clip(task.F.taped_at)
    yield taped
    try:
        task.F.value(Control(task.F.layout, taped))
    except SolveFailure:
        yield from other_starts(task.regulariser)
