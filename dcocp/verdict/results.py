"""The Result of a state: judged once the solve has ended, and as far as it is known before that."""

import logging
import math
from dataclasses import replace

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.stationary import Stationarity
from dcocp.checks.verify import NOT_ASKED
from dcocp.constraints.nodal import NodalConstraint
from dcocp.dc.history import History, Record
from dcocp.dc.stopping import Ending
from dcocp.result import Result
from dcocp.space import Control
from dcocp.stages.damping import STANDARD_RHO
from dcocp.state import State, Task
from dcocp.verdict.evidence import Examination
from dcocp.verdict.judge import Judgement, judge, may_be_poor, unclaimed

logger = logging.getLogger("dcocp")
RUNNING = Ending("running", "Saved in the middle of a solve. Solve again with this checkpoint to go on.")
RESCUED = (
    " The model's own solver fails at this control, so dcocp has found the state in shorter steps. "
    "Give that solver a line search, or a better guess."
)
LEGIBLE_SHARE = 1e-3  # nearer to none or to all, a percentage would round to those


def settings(task: Task) -> dict[str, str]:
    """Return the problem's and the method's, in words."""
    options = vars(task.method) | {"inner": task.inner}
    words = task.regulariser.describe() | {name: repr(value) for name, value in options.items()}
    return words | ({"constraints": task.constraints.describe()} if task.constraints else {})


def judged(task: Task, state: State) -> Result:
    """Return the result of a solve that has ended."""
    examination = Examination(task, state)
    evidence = examination.evidence()
    candidate = examination.candidate
    u = candidate.u
    result = _result(task, state, examination.proposal, u, evidence.f)
    if candidate.failure:
        result = replace(result, objective=evidence.f, misfit=candidate.cost)
    else:
        result = _evaluated(result, task, state, u, candidate.cost, candidate.q, examination.multipliers)
        result = replace(result, stationarity=examination.relative_step(u))

    verdict = examination.verdict()
    decrease = examination.decrease() if may_be_poor(evidence) else 0.0
    judgement = judge(evidence._replace(verdict=verdict, decrease=decrease))
    if judgement.warning and task.F.layout.comm.rank == 0:
        logger.warning("%s", judgement.warning)
    result = with_judgement(result, judgement)
    result = replace(result, state=candidate.state if verdict.state is None else verdict.state)
    if candidate.is_rescued:
        result = replace(result, message=result.message + RESCUED)
    if verdict.verified is not None:
        return replace(result, verified=verdict.verified)
    note = "" if verdict is NOT_ASKED else f" The result could not be verified, because {verdict.message}."
    return replace(result, message=result.message + note, _unverified=verdict.message)


def with_judgement(result: Result, judgement: Judgement) -> Result:
    status, message, optimality, lower_bound, _ = judgement
    return replace(result, status=status, message=message, optimality=optimality, lower_bound=lower_bound)


def running(task: Task, state: State) -> Result:
    """Return the result that a checkpoint shows in the middle of a solve."""
    progress = state.progress
    u = state.u
    if state.steps or not (progress and u.evaluated):
        return replace(unevaluated(task, state, RUNNING), _unverified="the solve had not ended")
    F = task.cost(state)
    term = task.term(state)
    q = F.quantities(u) if term else np.empty(0)
    cost = F.value(u) if term else u.misfit
    result = _result(task, state, RUNNING, u, math.nan)
    result = _evaluated(result, task, state, u, cost, q, term.next_multipliers(q) if term else q)
    stationarity = Stationarity(F, task.regulariser, task.stage(state))
    rho = STANDARD_RHO * progress.curvature
    return replace(result, stationarity=stationarity.relative_step(u, u, rho, progress.iterates.least_size))


def unevaluated(task: Task, state: State, ending: Ending) -> Result:
    """Return what is known with no further PDE solve."""
    r = task.regulariser
    if state.steps or not state.progress:
        return _result(task, state, ending, state.u.like(r.admitted(state.u.values)), math.nan)
    u, f = state.progress.iterates.lowest()
    f = math.nan if task.constraints else f  # which holds the multipliers' terms
    return replace(_result(task, state, ending, u, f), objective=f, misfit=f - task.stage(state).value(u.values))


def _result(task: Task, state: State, ending: Ending, u: Control, first_f: float) -> Result:
    """Return a result with NaN for all that needs the model. `first_f` is for a history that has not begun."""
    work = task.work(state)
    records = [Record.at_start(first_f, work.pde_solves)._replace(time=work.seconds)]
    records = records if state.steps or not state.progress else state.progress.iterates.records
    status, message, optimality, _, _ = unclaimed(ending)
    return Result(
        control=u.functions,
        state=None,
        objective=math.nan,
        misfit=math.nan,
        status=status,
        message=message,
        optimality=optimality,
        stationarity=math.nan,
        support=task.regulariser.support(u.values),
        iterations=len(records) - 1,
        pde_solves=work.pde_solves,
        solvers=list(state.solvers),
        history=History.of(records),
        replay_reason=task.F.reason,
        settings=settings(task),
        _region=u.layout.region(),
        _seconds=work.seconds,
    )


def _evaluated(
    result: Result, task: Task, state: State, u: Control, cost: float, q: Array, multipliers: Array
) -> Result:
    """Return the result with f, and with what it says of the constraints."""
    constraints = task.constraints
    violation = constraints.largest(abs(constraints.excess(q))).tolist()
    parts = [multipliers[each.part] for each in constraints.each]
    regulariser = task.regulariser if state.steps else task.stage(state)
    return replace(
        result,
        objective=cost + regulariser.value(u.values),
        misfit=cost,
        violation=violation,
        multipliers=[each.space.nest(part, "multiplier") for each, part in zip(constraints.each, parts, strict=True)],
        _activity=list(map(_activity, constraints.each, parts, violation)),
    )


def _activity(constraint: NodalConstraint, multipliers: Array, violation: float) -> str:
    space = constraint.space
    excess = f", violated by {violation:.1e}" if violation else ""
    if not space.any(multipliers):
        return f"{constraint.name} is not active{excess}"
    if space.size == 1:
        return f"{constraint.name} is active, with multiplier {space.integral(multipliers):.6g}{excess}"
    share = space.integral(multipliers != 0) / space.volume
    mass = space.integral(abs(multipliers))
    count = int(space.sum(np.count_nonzero(multipliers)))
    is_legible = space.is_field and (LEGIBLE_SHARE <= share <= 1 - LEGIBLE_SHARE or count == space.size)
    where = f"{share:.1%}" if is_legible else f"{count:,} of {space.size:,} values"
    return f"{constraint.name} is active on {where}, with a multiplier of mass {mass:.6g}{excess}"
