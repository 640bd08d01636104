"""The third phase of a solve: I-ADCA, stage after stage, from a state to the state at its end."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from dcocp.constraints.incumbent import Incumbent
from dcocp.constraints.lagrangians import Augmented
from dcocp.dc import loop, stopping
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates
from dcocp.dc.stopping import ENDS_BY_ITSELF, Ending, Stall
from dcocp.errors import SolveFailure, described
from dcocp.interrupts import quorum
from dcocp.space import Control
from dcocp.stages import rules
from dcocp.stages.damping import DampedProgram
from dcocp.stages.multiplier_rule import MultiplierRule
from dcocp.stages.rescaling import rescaled
from dcocp.state import Progress, State, Task
from dcocp.subproblem.psi import nonsmooth_part
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Minimise

logger = logging.getLogger("dcocp")
REPORT_EVERY = 5  # of Newton's steps in one iteration; a report costs a forward sweep, and may write a checkpoint


def iterate(task: Task, state: State) -> State:
    """Iterate until there is an ending that new scales would not change."""
    while state.ending is None:
        before = state.iterations
        state = _to_an_ending(task, state)
        if state.ending and state.ending.status in ENDS_BY_ITSELF and state.iterations > before:
            state = rescaled(task, state)
    return state


def _to_an_ending(task: Task, state: State) -> State:
    F = task.cost(state)
    r = task.regulariser
    has_alpha = F.metric.modulus(r.alpha) > 0  # without it, the damping changes the curvature
    smooth = Smooth(F, task.stop.poll, bool(task.constraints), r.origin(), state.has_given_up_newton, has_alpha)
    keeps_hessian = F.parameters and not task.constraints
    if keeps_hessian and F.kept_hessian:
        smooth.hessian.sr1.inherit(F.kept_hessian)
    with task.inner.prepared(smooth) as minimise:
        try:
            run = _Run(task, state, smooth, minimise)
        except SolveFailure as failure:
            return replace(state, ending=Ending("failed", f"The iterations cannot begin at this control. {failure}"))
        state = run.state(run.iterate())
    if keeps_hessian and smooth.hessian.constant and F.convex:
        F.keep_hessian(smooth.hessian.sr1.truncated())
    return state


class _ReportFailed(BaseException):
    """Carries an error of the user's callback out of an iteration, past all that handle the iteration's own errors."""


class _Run:
    """The objects that I-ADCA works on. They are made from a state, and give one back."""

    def __init__(self, task: Task, state: State, smooth: Smooth, minimise: Minimise) -> None:
        F = task.cost(state)
        self._newton_steps = 0  # in the present iteration
        self.task = task
        self._first = replace(state, progress=None, hessian=None, incumbent=None)
        solves_before = F.solves - task.work(state).pde_solves
        self.program = DampedProgram(task.stage(state), task.regulariser.origin(), smooth, minimise, solves_before)

        feasibility = task.feasibility(state)
        self.incumbent = Incumbent(F, task.regulariser, feasibility)
        if state.incumbent is not None and state.incumbent is not state.u:
            self.incumbent.try_out(state.incumbent)
        self.rules = [rules.RisingBetas(), rules.Holding()]
        self.rules += [MultiplierRule(feasibility, self.incumbent)] if feasibility else []

        u = state.u
        variation = task.regulariser.variation
        if variation and self.program.regulariser.jumps and u.edge_dual is None:
            u.edge_dual = variation.directions(u.values)  # if all nodes are held, this leaves nothing to solve
        self.iterates = self._resumed(state, state.progress) if state.progress else self._begun(state)

    def _begun(self, state: State) -> Iterates:
        program = self.program
        program.begin(state.u)
        self.incumbent.offer(state.u)
        rules.set_first_betas(program, state.u, keep=state.is_from_relaxation and not state.steps)
        self._add_the_constraints(state)
        iterates = loop.start(program, self.task.method, state.u)
        if not self._needs_damping():
            program.drop_damping()
        first = iterates.records[0]._replace(time=self.task.work(state).seconds)
        return replace(iterates, records=[first])

    def _resumed(self, state: State, progress: Progress) -> Iterates:
        program = self.program
        program.rho = progress.rho
        program.curvature = progress.curvature
        program.head_start = progress.reached
        self._add_the_constraints(state)
        program.is_settled = not self._needs_damping()
        if state.hessian:
            program.smooth.hessian.sr1.restore(*state.hessian)
        self.incumbent.offer(program.smooth.evaluate(state.u))
        return replace(progress.iterates.copy(), u=state.u)

    def _needs_damping(self) -> bool:
        return self.task.inner.needs_damping(self.program.smooth, nonsmooth_part(self.program.regulariser))

    def _add_the_constraints(self, state: State) -> None:
        if self.task.constraints:
            self.program.change_to(self.task.cost(state).plus(self.task.term(state)), same_hessian=False)

    def iterate(self) -> Ending:
        """Take the iterations, with the progress bar, the checkpoint and the callback after each."""
        task = self.task
        iterates = self.iterates

        def observe() -> bool:
            self._newton_steps = 0
            return self._report(iterates.records[-1], iterates.u)

        ending = stopping.INTERRUPTED
        watched = self.program.smooth.watched_by(self._watch)
        with quorum(task.F.layout.comm) as is_unanimous, task.stop.interruptible(), watched:
            stages = rules.iterations(self.rules, self.program, task.method, iterates, self.incumbent)
            try:
                ending = loop.run(_guarded(stages, task.stop.poll, is_unanimous), task.method, iterates, observe)
            except _ReportFailed as carrier:
                raise carrier.args[0] from None
        return (task.requested_ending() or ending) if ending is stopping.INTERRUPTED else ending

    def _watch(self) -> None:
        """Report from within a long subproblem, as if the iteration ended at Newton's latest point."""
        self._newton_steps += 1
        if self._newton_steps % REPORT_EVERY:
            return
        program = self.program
        iterates = self.iterates
        u = program.smooth.reached
        assert u
        f = self.incumbent.F.value(u) + program.regulariser.value(u.values)
        work = self._newton_steps, program.pde_solves, iterates.seconds
        step = program.distance(u, iterates.u)
        record = Record(iterates.k + 1, f, math.nan, step, iterates.eps, math.nan, program.sigma, *work)
        try:
            stops = self._report(record, u)
        except Exception as error:
            raise _ReportFailed(error) from None
        if stops:
            raise stopping.Stopped

    def _report(self, record: Record, u: Control) -> bool:
        """Say whether the callback asks to stop."""
        task = self.task
        task.show(record)
        task.keep(self.state(None))
        stops = task.callback is not None and task.F.layout.any(task.callback(record, u.copy().functions))
        if task.stop.pressed:  # but a time limit does not take the last iteration's ending away
            raise KeyboardInterrupt
        return stops

    def state(self, ending: Ending | None) -> State:
        """Return the present state."""
        program = self.program
        smooth = program.smooth
        iterates = self.iterates.copy()
        betas = program.regulariser.budget_betas()
        term = cast(Augmented | None, (smooth.reached and smooth.reached_term) or smooth.F.outer)
        return replace(
            self._first.after(*smooth.solvers),
            u=iterates.u,
            multipliers=term.dual if term else None,
            progress=Progress(iterates, program.rho, program.curvature, betas, smooth.reached or program.head_start),
            hessian=smooth.hessian.sr1.low_rank(),
            incumbent=self.incumbent.u,
            incumbent_f=self.incumbent.f if self.incumbent.u else math.nan,
            ending=ending,
        )


def _guarded(
    iterations: loop.Iterations, poll: Callable[[], None], is_unanimous: Callable[[], bool]
) -> loop.Iterations:
    """Turn any error in an iteration into a `Failure`, so that the work so far is not lost."""
    try:
        poll()
        for ending in iterations:
            yield ending
            poll()
    except (SolveFailure, Stall, stopping.Stopped):
        raise
    except Exception as error:
        if not is_unanimous():
            raise
        logger.debug("The iteration failed.", exc_info=True)
        raise stopping.Failure(f"An iteration raised {described(error)}") from error
