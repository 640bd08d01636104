"""One solve of a control problem, from its start to its Result."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import firedrake as fd

from dcocp.aliases import Array, Expression, FileName, Nest
from dcocp.dc import loop, stopping
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import Ending
from dcocp.errors import SolveFailure
from dcocp.interrupts import CtrlC
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.claims import no_relaxation
from dcocp.relaxation.relax import Relaxation
from dcocp.result import Result
from dcocp.solving import monitor, relaxing, stages
from dcocp.solving.checkpoint import Checkpoint
from dcocp.solving.damping import DampedProgram
from dcocp.solving.limits import Limits
from dcocp.solving.multipliers import Multipliers
from dcocp.solving.report import NOT_SHOWN, Report
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")
Callback = Callable[[Record, Nest[fd.Function]], bool | None]


@dataclass
class ControlSolve:
    """A problem and the arguments of `ControlProblem.solve`. `relaxed` says if it has solved the relaxation."""

    F: Functional
    regulariser: Regulariser
    limits: Limits | None
    method: Method
    inner: InnerSolver
    verify: bool = False
    callback: Callback | None = None
    progress: bool | None = False
    relaxed: bool = False

    def run(self, initial: Nest[Expression] | str, checkpoint: FileName | None = None) -> Result:
        """Run I-ADCA from `initial`, or from the checkpoint if that file exists."""
        layout = self.F.layout
        with CtrlC(layout.comm) as self._ctrl_c, monitor.progress(layout, self.progress) as self._shown:
            rule = self._rule = (
                Multipliers(self.F, self.regulariser, self.limits, self.method.tol) if self.limits else None
            )
            self._report = Report(self.F, self.regulariser, self.method, self.inner, rule)
            self._start = Control(layout, self.regulariser.admitted(self.regulariser.sparsest()))
            self._iterates: Iterates | None = None
            try:
                result = self._run(initial, checkpoint)
            except KeyboardInterrupt:
                result = self._report.abandoned(self._start, self._iterates)
            # Also if it came too late to save any work: a path, or the user's own loop, has to hear of it.
            if self._ctrl_c.pressed and result.status not in ("failed", "mismatch"):
                result = replace(result, **stopping.INTERRUPTED._asdict(), optimality=NOT_SHOWN)
        if result.converged and self._report.warning and layout.comm.rank == 0:
            logger.warning(self._report.warning)
        self.F.warn_of_unused_options()
        monitor.log_ending(layout, result)
        return result

    def _run(self, initial: Nest[Expression] | str, checkpoint: FileName | None) -> Result:
        F, method, report = self.F, self.method, self._report
        rules = [stages.RisingBetas(keep=isinstance(initial, str)), stages.Holding(), *filter(None, [self._rule])]
        file = None if checkpoint is None else Checkpoint(checkpoint, F.layout, report.settings, rules)
        begin = self._reader(initial)
        saved = file.read() if file else None
        began = time.perf_counter()
        with _at_the_start():
            start = self._start = saved.u if saved else begin()
        F.reset()
        with self.inner.prepared(smooth := Smooth(F, self._ctrl_c.poll)) as minimise:
            program = DampedProgram(self.regulariser, smooth, minimise, report.solves_before)
            with _at_the_start():
                program.begin(start)
                for rule in rules:
                    rule.begin(program, start)
            iterates = saved.restore(program, method) if saved else loop.start(program, method, start)
            if self.relaxed:  # its time counts, as its solves do
                iterates = replace(iterates, records=[iterates.records[0]._replace(time=time.perf_counter() - began)])
            self._iterates = iterates
            if saved and saved.finished and not self.regulariser.variation:  # whose flux is not saved
                ending = stopping.CONVERGED
            else:
                ending = self._iterate(stages.iterations(rules, program, method, iterates), program, iterates, file)
            result = report.final(program, iterates, ending, self.verify)
            if file:
                file.write(result, program, iterates)
        return result

    def _reader(self, initial: Nest[Expression] | str) -> Callable[[], Control]:
        """Check `initial` now. Return a function for the start, so that a resumed solve need not compute it."""
        if not isinstance(initial, str):
            values = self.F.layout.values("initial", initial, any_mesh=True)
            return lambda: self._given(self.regulariser.clip(values))
        if initial != "relaxation":
            raise ValueError(f'initial is {initial!r}. Pass a Function, an expression, a number or "relaxation".')
        if reason := no_relaxation(self.regulariser):
            raise ValueError(f'initial="relaxation" is not possible, because {reason}. Pass a control to start from.')
        self._report.proved = -math.inf
        return self._relaxed

    def _given(self, values: Array) -> Control:
        """I-ADCA cannot cross a penalty's jumps, so single moves do that first."""
        if self.regulariser.jumps:
            self._start = self._start.like(values := self.regulariser.admitted(values))
            if not no_relaxation(self.regulariser):
                F = self._rule.prepare(self._start) if self._rule else self.F
                values = Relaxation(F, self.regulariser).improve(values, self._ctrl_c)
                values = relaxing.repaired(self._rule, values, self._ctrl_c) if self._rule else values
        return self._start.like(values)

    def _relaxed(self) -> Control:
        rule, ctrl_c = self._rule, self._ctrl_c
        relaxation = relaxing.relaxation(rule, ctrl_c) if rule else Relaxation(self.F, self.regulariser)
        values = relaxation.solve(ctrl_c=ctrl_c)
        self._report.proved, self.relaxed = relaxation.lower_bound, True
        return self._start.like(relaxing.repaired(rule, values, ctrl_c) if rule else values)

    def _iterate(
        self, iterations: loop.Iterations, program: DampedProgram, iterates: Iterates, file: Checkpoint | None
    ) -> Ending:
        """Take the iterations, with the progress bar, the checkpoint, the callback and Ctrl-C after each."""
        layout, callback, ending = self.F.layout, self.callback, stopping.INTERRUPTED
        with self._ctrl_c.heeded():

            def observe() -> bool:
                self._shown.iteration(record := iterates.records[-1])
                if file:
                    file.write(self._report.running(program, iterates), program, iterates)
                stop = callback is not None and layout.any(callback(record, iterates.u.copy().functions))
                self._ctrl_c.poll()
                return stop

            self._ctrl_c.poll()
            ending = loop.run(iterations, self.method, iterates, observe)
        return ending


@contextmanager
def _at_the_start() -> Iterator[None]:
    try:
        yield
    except SolveFailure as failure:
        raise ValueError(f"The model cannot be solved at initial. Start elsewhere. {failure}") from None
