"""One solve of a control problem, from its start to its Result."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dcocp.control import checkpoint, monitor, verification
from dcocp.control.program import ControlProgram
from dcocp.control.regulariser import Regulariser
from dcocp.control.relaxation import optimality
from dcocp.dc import loop
from dcocp.dc.history import History, Record
from dcocp.dc.loop import Ending, Method
from dcocp.dc.state import State
from dcocp.errors import SolveFailure
from dcocp.result import Result
from dcocp.space import Array, Mask
from dcocp.subproblem.smooth import Sample, Smooth
from dcocp.subproblem.solver import InnerSolver
from dcocp.tape.functional import Functional

RUNNING = Ending("running", "Saved in the middle of a solve. Solve again with this checkpoint to go on.")


def solve(
    model: Functional,
    regulariser: Regulariser,
    initial: Callable[[], Array],
    method: Method,
    inner: InnerSolver,
    callback: Callable[[Record, Any], bool | None] | None,
    progress: bool | None,
    path: Path | None,
    ctrl_c: monitor.CtrlC,
    verify: bool,
) -> Result:
    """Run I-ADCA from initial(), or from the checkpoint at `path` if there is one."""
    layout, solves = model.layout, model.solves
    settings = (
        regulariser.describe() | {name: repr(value) for name, value in vars(method).items()} | {"inner": repr(inner)}
    )
    file = None if path is None else checkpoint.Checkpoint(path, regulariser, settings)
    start, state = regulariser.sparsest(), None
    try:
        saved = file.read() if file else None
        start = saved.u if saved else initial()
        model.reset()
        with inner.prepared(smooth := Smooth(model, layout, ctrl_c.poll)) as step3:
            try:
                program = ControlProgram(regulariser, smooth, step3, start)
                program.solves_before = solves
                program.start_budgets()
            except SolveFailure as failure:
                raise ValueError(f"The model cannot be solved at initial. Start elsewhere. {failure}") from None
            state = saved.restore(program, method) if saved else loop.start(program, start, method)
            ending = loop.INTERRUPTED
            with monitor.reporter(layout, progress) as report, ctrl_c.heeded():

                def observe(state: State) -> bool:
                    report(state.records[-1])
                    if file:
                        file.write(_result(program, state, RUNNING, settings, program.at(state.u)), program, state)
                    stop = callback is not None and layout.any(callback(state.records[-1], layout.functions(state.u)))
                    ctrl_c.poll()
                    return stop

                ctrl_c.poll()
                ending = loop.CONVERGED if saved and saved.finished else loop.run(program, state, method, observe)
            result = _finish(model, program, state, method, ending, settings, verify)
            if file:
                file.write(result, program, state)
    except KeyboardInterrupt:
        result = _abandoned(model, regulariser, start, state, settings, model.solves - solves)
    # Also if it came too late to save any work: a path, or the user's own loop, has to hear of it.
    if ctrl_c.pressed and result.status not in ("failed", "mismatch"):
        result = replace(result, **loop.INTERRUPTED._asdict(), optimality="not shown")
    model.warn_of_unused_options()
    if layout.comm.rank == 0:
        (monitor.logger.info if result.converged else monitor.logger.warning)("%s: %s", result.status, result.message)
    return result


def _abandoned(
    model: Functional, rest: Regulariser, start: Array, state: State | None, settings: dict[str, str], solves: int
) -> Result:
    """Report what is known with no further PDE solve, after a Ctrl-C that would not wait."""
    nan, layout = math.nan, rest.layout
    state = state or State(start, nan, nan, records=[Record(0, nan, nan, nan, nan, nan, nan, 0, solves, 0.0)])
    u, f = state.lowest()
    return Result(
        control=layout.functions(u),
        state=None,
        objective=f,
        misfit=f - rest.value(u),
        **loop.INTERRUPTED._asdict(),
        optimality="not shown",
        stationarity=nan,
        support=layout.support(u),
        iterations=state.k,
        pde_solves=solves,
        history=History.of(state.records),
        replay_reason=model.reason,
        settings=settings,
        _region=layout.region(),
        _unverified="the solve was interrupted",
    )


def _finish(
    model: Functional,
    program: ControlProgram,
    state: State,
    method: Method,
    ending: Ending,
    settings: dict[str, str],
    verify: bool,
) -> Result:
    """Report on the control from a fresh solve, which also checks the loop's verdict."""
    u, y = state.lowest()[0], None
    if ending is loop.CONVERGED:
        # An eps-solution may hold 1e-17 where the exact one holds 0 or a bound.
        t, pinned = _target(program, program.at(state.u), state.trail[-1].w)
        u = np.where(pinned, t, state.u)
    try:
        y = None if model.quadratic else model.state(u)  # in case the solve works only from a warm start
        model.reset()
        sample = Sample(u, model.value(u), model.gradient(u))
        y = model.state(u)
    except SolveFailure as failure:
        sample = Sample(u, state.lowest()[1] - program.regulariser.value(u), np.full_like(u, np.nan))
        if ending.status != "unbounded":
            ending = Ending("failed", f"{ending.message} But the model fails at this control. {failure}")
    if ending is loop.CONVERGED:
        size = max(1.0 if method.stopping == "paper" else 0.0, 1e-6 * state.largest)
        residual = _stationarity(program, sample, state.trail[-1].w, size)
        if residual > 10 * method.tol + 1e-10:
            ending = Ending(
                "stalled",
                f"A fresh PDE solve finds a residual of {residual:.1e}. Tighten the PDE solver, or raise tol.",
            )
    result = _result(program, state, ending, settings, sample, y)
    verdict = verification.Verdict(None, f"the solve ended as {ending.status}") if verify else verification.NOT_ASKED
    if verify and ending is not loop.INTERRUPTED and not program.space.any(np.isnan(sample.gradient)):
        verdict = verification.verify(model, program.regulariser, sample)
    return _with_verdict(result, verdict)


def _with_verdict(result: Result, verdict: verification.Verdict) -> Result:
    result = replace(result, verified=verdict.verified, state=result.state if verdict.state is None else verdict.state)
    if verdict.verified is None:
        note = f" The result could not be verified, because {verdict.message}." * (verdict != verification.NOT_ASKED)
        return replace(result, message=result.message + note, _unverified=verdict.message)
    if verdict.verified:
        return result
    return replace(result, status="mismatch", message=verdict.message, optimality="not shown")


def _target(program: ControlProgram, at: Sample, w: Array) -> tuple[Array, Mask]:
    """Return the projection formula's control, with h linearised at w, and where that is zero or at a bound."""
    rest, rho = program.regulariser, program.standard_rho
    psi = rest.pointwise(rest.subgradient(w) + rho * at.u, rho)
    t = psi.minimiser(at.gradient)
    return t, psi.is_pinned(t)


def _stationarity(program: ControlProgram, at: Sample, w: Array, size: float) -> float:
    t = _target(program, at, w)[0]
    distance = program.norm(t - at.u)
    return distance and distance / max(program.norm(at.u), program.norm(t), size)


def _result(
    program: ControlProgram, state: State, ending: Ending, settings: dict[str, str], at: Sample, y: Any = None
) -> Result:
    rest, model = program.regulariser, program.smooth.model
    assert isinstance(model, Functional)
    layout = rest.layout
    return Result(
        control=layout.functions(at.u),
        state=y,
        objective=at.value + rest.value(at.u),
        misfit=at.value,
        status=ending.status,
        message=ending.message,
        optimality=optimality(model, rest, at.u) if ending is loop.CONVERGED else "not shown",
        stationarity=_stationarity(program, at, at.u, 1e-6 * state.largest),
        support=layout.support(at.u),
        iterations=state.k,
        pde_solves=program.pde_solves,
        history=History.of(state.records),
        replay_reason=model.reason,
        settings=settings,
        _region=layout.region(),
    )
