"""Outer stages: I-ADCA runs on one f until a rule changes f, and then starts again from where it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress

from dcocp.constraints.incumbent import Incumbent
from dcocp.dc import loop
from dcocp.dc.iterates import SAME_F, Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import UNBOUNDED, Ending
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.stages.damping import DampedProgram

SETTLED = 1e-2  # of the control's norm: after a shorter step, the support is unlikely to change much more


class StageRule(ABC):
    """Sets a program's parameters for each stage, such as weights or multipliers."""

    @abstractmethod
    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool | Ending:
        """Set up the next stage if one is due, and say so. Make `iterates.u` forget what no longer holds.

        This is asked after each iteration. If I-ADCA has an `ending` and no rule advances, the solve is over.
        A rule may also propose to end it, by returning why.
        """


def iterations(
    rules: Sequence[StageRule], program: DampedProgram, method: Method, iterates: Iterates, incumbent: Incumbent
) -> loop.Iterations:
    """Run I-ADCA stage after stage. The next stage is set up before a checkpoint sees the last iteration of one."""
    while True:
        for ending in program.iterations(method, iterates):
            incumbent.offer(iterates.u)
            answers = [] if ending is UNBOUNDED else [rule.advance(program, iterates, ending) for rule in rules]
            proposals = [answer for answer in answers if isinstance(answer, Ending)]
            if any(answers) and not proposals:
                break
            yield proposals[0] if proposals else ending
        _go_back_if_better(program, iterates, incumbent)
        iterates.restart(method.accuracy.first(program.sigma * iterates.largest**2))
        yield None


def _go_back_if_better(program: DampedProgram, iterates: Iterates, incumbent: Incumbent) -> None:
    """Start the new stage from the best feasible control, if the new objective is lower there."""
    f = program.f(iterates.u)
    outer = program.smooth.F.outer
    if incumbent.u is None or incumbent.u is iterates.u:
        return
    if incumbent.f + (outer.value(incumbent.q) if outer else 0.0) < f - SAME_F * abs(f):
        whole = program.regulariser.within(incumbent.regulariser.lower, incumbent.regulariser.upper)
        program.regulariser = whole.held_at(incumbent.u.values)
        iterates.u = program.smooth.evaluate(incumbent.u.copy())


def set_first_betas(program: DampedProgram, start: Control, keep: bool) -> None:
    """Give the budgets their first betas. `keep` says that the evaluated start is nearly the answer."""
    regulariser = program.regulariser
    if regulariser.needs_first_betas(keep):
        at = start
        with suppress(SolveFailure):
            at = start if keep else program.smooth.evaluate(start.like(regulariser.sparsest()), near=start)
        program.regulariser = regulariser.with_betas(regulariser.first_betas(at.gradient, keep))


class RisingBetas(StageRule):
    """Lets each penalty that adapts its beta, as a budget does, raise it whenever the iterates settle."""

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool:
        regulariser = program.regulariser
        u = iterates.u
        if not regulariser.has_budget:
            return False
        if not ending and iterates.records[-1].step > SETTLED * program.norm(u):
            return False
        betas = regulariser.next_betas(u.values, program.sigma)
        if all(beta is None for beta in betas):
            return False
        program.regulariser = regulariser.with_betas(betas)
        u.objective = u.subgradient = None
        return True


class Holding(StageRule):
    """Holds each node on its side of a penalty's jump, as off for L0, so that f is a DC function within the bounds."""

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool:
        old = program.regulariser
        program.regulariser = new = old.held_at(iterates.u.values)
        return new is not old and program.space.any((new.lower != old.lower) | (new.upper != old.upper))
