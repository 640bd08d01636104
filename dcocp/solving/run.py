"""One solve of a control problem, from its start to its Result."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

import firedrake as fd

from dcocp.aliases import Array, Expression, FileName, Nest
from dcocp.dc import loop, stopping
from dcocp.dc.accuracy import Adaptive
from dcocp.dc.extrapolation import Anderson
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import Ending, Stall
from dcocp.errors import SolveFailure, described
from dcocp.interrupts import CtrlC, quorum
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.claims import no_relaxation
from dcocp.relaxation.relax import Relaxation
from dcocp.result import Result
from dcocp.solving import choosing, continuous, monitor, relaxing, scaling, stages
from dcocp.solving.checkpoint import Checkpoint, Run, Saved
from dcocp.solving.damping import DampedProgram
from dcocp.solving.feasibility import Feasibility
from dcocp.solving.incumbent import Incumbent
from dcocp.solving.judge import NOT_SHOWN
from dcocp.solving.limits import Limits
from dcocp.solving.multipliers import Multipliers
from dcocp.solving.report import Report
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")
Callback = Callable[[Record, Nest[fd.Function]], bool | None]
Start = Nest[Expression] | str | None


class ControlSolve:
    """A problem and the arguments of `ControlProblem.solve`, for one run."""

    def __init__(
        self,
        F: Functional,
        regulariser: Regulariser,
        limits: Limits | None,
        method: Method,
        inner: InnerSolver,
        verify: bool = False,
        callback: Callback | None = None,
        progress: bool | None = False,
    ) -> None:
        self.F = F
        self.regulariser = regulariser
        self.limits = limits
        self.method = method
        self.inner = inner
        self.verify = verify
        self.callback = callback
        self.progress = progress
        self._ctrl_c = CtrlC(F.layout.comm)
        self._report = Report(F, regulariser, limits, method, inner)
        # What a second Ctrl-C would return.
        self._start = Control(F.layout, regulariser.admitted(regulariser.sparsest()))
        self._iterates: Iterates | None = None
        self._ending: Ending | None = None  # if the search for a start has settled that already

    @property
    def relaxed(self) -> bool:
        """Whether the result's bound is the relaxation's."""
        return self._report.proved is not None and math.isfinite(self._report.proved)

    def run(self, initial: Start, checkpoint: FileName | None = None) -> Result:
        """Run I-ADCA from `initial`, or from the checkpoint if that file exists."""
        layout = self.F.layout
        sigterm = nullcontext() if checkpoint is None else self._ctrl_c.holding_back_sigterm()
        with sigterm, self._ctrl_c, monitor.progress(layout, self.progress) as shown:
            try:
                result = self._from_a_solvable_start(initial, checkpoint, shown)
            except KeyboardInterrupt:
                result = self._report.abandoned(self._start, self._iterates)
            # Also if it came too late to save any work: a path, or the user's own loop, has to hear of it.
            if self._ctrl_c.pressed and result.status not in ("failed", "mismatch", "interrupted"):
                result = replace(result, **stopping.INTERRUPTED._asdict(), optimality=NOT_SHOWN)
        if result.converged and self._report.warning and layout.comm.rank == 0:
            logger.warning(self._report.warning)
        self.F.warn_of_unused_options()
        monitor.log_ending(layout, result)
        return result

    def _from_a_solvable_start(self, initial: Start, checkpoint: FileName | None, shown: monitor.Progress) -> Result:
        """Without a start from the user, try zero and then the control at which the model was taped."""
        regulariser = self.regulariser
        relax = isinstance(initial, str) or (initial is None and regulariser.jumps)
        if relax:
            self._require_a_relaxation("relaxation" if initial is None else initial)
        if initial is None or relax:
            origins = [regulariser.sparsest(), regulariser.clip(self.F.taped_at)]
        else:
            origins = [regulariser.clip(self.F.layout.values("initial", initial, any_mesh=True))]
        file = None if checkpoint is None else Checkpoint(checkpoint, self.F, self._report.settings)
        saved = file.read() if file else None
        if saved and not saved.has_iterates:
            origins = [saved.relaxed_start(regulariser).values]
            relax = True
            saved = None
        for origin in origins:
            try:
                return self._run(Control(self.F.layout, origin), relax, file, saved, shown)
            except _BadStart as failure:
                cause = failure
        raise ValueError(f"The model cannot be solved at initial. Start elsewhere. {cause}")

    def _run(
        self, origin: Control, relax: bool, file: Checkpoint | None, saved: Saved | None, shown: monitor.Progress
    ) -> Result:
        regulariser = self.regulariser
        report = self._report
        began = time.perf_counter()
        origin = saved.u if saved else origin
        self._start = self._start if relax and not saved else origin
        with _at_the_start():
            self.F.reset()
            F = scaling.scaled(self.F, regulariser, self.limits, origin)
            feasibility = Feasibility(F, regulariser, self.limits, self.method.tol, origin) if self.limits else None
            incumbent = Incumbent(F, regulariser, feasibility)
            multipliers = Multipliers(feasibility, regulariser, incumbent) if feasibility else None
            if not saved:
                self._start = self._improved(origin, F, multipliers, incumbent, relax, file)
                report.is_still_relaxing = relax and self._ctrl_c.pressed
        rules = [stages.RisingBetas(keep=relax), stages.Holding(), stages.Rescaling(F, regulariser)]
        rules += [multipliers] if multipliers else []

        F.reset()
        smooth = Smooth(F, self._ctrl_c.poll, moves_multipliers=bool(multipliers))
        smooth.solvers = report.solvers
        if F.kept_hessian and not multipliers:
            smooth.hessian.sr1.inherit(F.kept_hessian)
        with self.inner.prepared(smooth) as minimise:
            solvers = saved.result.get("solvers", []) if saved else report.solvers
            program = DampedProgram(choosing.held(regulariser, solvers), smooth, minimise, report.solves_before)
            start = self._start
            with _at_the_start():
                program.begin(start)
                incumbent.offer(start)
                for rule in rules:
                    rule.begin(program, start)
                smooth.evaluate(start)
            if saved:
                iterates = saved.restore(program, self.method, rules, incumbent, report)
                if report.is_still_relaxing:
                    return self._run(saved.u, True, file, None, shown)
            else:
                iterates = loop.start(program, self.method, start)
                if relax:  # the relaxation's time counts, as its solves do
                    first = iterates.records[0]._replace(time=time.perf_counter() - began)
                    iterates = replace(iterates, records=[first])
            self._iterates = iterates
            run = Run(program, iterates, rules, incumbent, report)
            if saved and saved.finished and not regulariser.variation:  # whose dual variable is not saved
                proposal = stopping.CONVERGED
            else:
                proposal = self._ending or self._iterate(run, file, shown)
            result = report.final(program, iterates, incumbent, proposal, self.verify)
            if file:
                file.write(result, run)
        if F.parameters and smooth.hessian.constant and F.convex and not multipliers:
            F.keep_hessian(smooth.hessian.sr1.truncated())
        return result

    def _require_a_relaxation(self, initial: Start) -> None:
        if initial != "relaxation":
            raise ValueError(f'initial is {initial!r}. Pass a Function, an expression, a number or "relaxation".')
        reason = no_relaxation(self.regulariser)
        if reason:
            raise ValueError(f'initial="relaxation" is not possible, because {reason}. Pass a control to start from.')
        self._report.proved = -math.inf

    def _improved(
        self,
        origin: Control,
        F: Functional,
        rule: Multipliers | None,
        incumbent: Incumbent,
        relax: bool,
        file: Checkpoint | None,
    ) -> Control:
        """Return I-ADCA's start. It cannot cross a penalty's jumps, so the relaxation or single moves do that first."""
        regulariser = self.regulariser
        values = origin.values
        if relax and not continuous.is_needed(F, regulariser, rule):
            observe = partial(file.write_relaxed, self._report) if file else None
            chosen = choosing.start(F, regulariser, rule, origin, self._ctrl_c, observe)
            earlier = self._report.proved  # by a run that was interrupted
            self._report.proved = chosen.lower_bound if earlier is None else max(chosen.lower_bound, earlier)
            self._report.closed_gap = chosen.closed_gap
            self._report.solvers[:] = dict.fromkeys(self._report.solvers + chosen.solvers)
            self._ending = chosen.ending
            if not chosen.needs_rounding or self._ctrl_c.pressed:
                return origin.like(chosen.values)
        if relax or continuous.is_needed(F, regulariser, rule, values):
            rounding = continuous.Rounding(F, regulariser, rule, self._ctrl_c)
            values = rounding.run(self._auxiliary, continuous.middle(F, regulariser, origin) if relax else values)
            self._report.solvers[:] = dict.fromkeys(self._report.solvers + rounding.solvers)
            return origin.like(values)
        if regulariser.jumps:
            self._start = origin.like(regulariser.admitted(values))
            values = self._start.values
            if no_relaxation(regulariser):
                return self._start
            if rule:  # the moves lower f plus the constraints' term, which need not keep the start feasible
                incumbent.offer(self._start)
            values = Relaxation(F.plus(rule.first_term) if rule else F, regulariser).improve(values, self._ctrl_c)
        return origin.like(relaxing.repaired(rule, values, self._ctrl_c) if rule else values)

    def _auxiliary(self, regulariser: Regulariser, start: Array) -> Result | None:
        """Solve roughly with another regulariser. Return None if the model cannot be solved at this start."""
        method = Method(continuous.TOL, continuous.MOST_ITERATIONS, Anderson(), Adaptive(), "relative")
        solve = ControlSolve(self.F, regulariser, self.limits, method, self.inner)
        solve._ctrl_c = self._ctrl_c
        try:
            return solve._run(Control(self.F.layout, start), False, None, None, monitor.Progress(self.F.layout, None))
        except _BadStart:
            return None

    def _iterate(self, run: Run, file: Checkpoint | None, shown: monitor.Progress) -> Ending:
        """Take the iterations, with the progress bar, the checkpoint, the callback and Ctrl-C after each."""
        layout = self.F.layout
        program, iterates, rules, incumbent, report = run

        def observe() -> bool:
            record = iterates.records[-1]
            shown.iteration(record)
            if file:
                file.write(report.running(program, iterates), run)
            stop = self.callback is not None and layout.any(self.callback(record, iterates.u.copy().functions))
            self._ctrl_c.poll()
            return stop

        proposal = stopping.INTERRUPTED
        with quorum(layout.comm) as is_unanimous, self._ctrl_c.heeded():
            self._ctrl_c.poll()
            iterations = stages.iterations(rules, program, self.method, iterates, incumbent)
            proposal = loop.run(_guarded(iterations, is_unanimous), self.method, iterates, observe)
        return proposal


def _guarded(iterations: loop.Iterations, is_unanimous: Callable[[], bool]) -> loop.Iterations:
    """Turn any error in an iteration into a `Failure`, so that the work so far is not lost."""
    try:
        yield from iterations
    except (SolveFailure, Stall):
        raise
    except Exception as error:
        if not is_unanimous():
            raise
        logger.debug("The iteration failed.", exc_info=True)
        raise stopping.Failure(f"An iteration raised {described(error)}") from error


class _BadStart(Exception):
    """The model cannot be solved at the start."""


@contextmanager
def _at_the_start() -> Iterator[None]:
    try:
        yield
    except SolveFailure as failure:
        raise _BadStart(str(failure)) from None
