"""Outer stages: I-ADCA runs on one f until a rule changes f, and then starts again from where it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from dcocp.aliases import Array, Json
from dcocp.dc import loop
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import UNBOUNDED, Ending
from dcocp.solving.damping import DampedProgram
from dcocp.space import Control

SETTLED = 1e-2  # of the control's norm: after a shorter step, the support is unlikely to change much more


class StageRule(ABC):
    """Sets a program's parameters for each stage, such as weights or multipliers."""

    @abstractmethod
    def begin(self, program: DampedProgram, start: Control) -> None:
        """Set up the first stage."""

    @abstractmethod
    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool | Ending:
        """Set up the next stage if one is due, and say so. Make `iterates.u` forget what no longer holds.

        This is asked after each iteration. If I-ADCA has an `ending` and no rule advances, the solve is over.
        A rule may also end it, by returning why.
        """

    @abstractmethod
    def facts(self, program: DampedProgram) -> Json:
        """Return what a checkpoint needs to know of the current stage."""

    def rows(self) -> dict[str, tuple[Array, Array]]:
        """Return further facts that are spread over the ranks: the positions of their entries, and their values."""
        return {}

    @abstractmethod
    def restore(self, program: DampedProgram, facts: Json) -> None:
        """Set up the stage that `facts` describes."""


def iterations(
    rules: Sequence[StageRule], program: DampedProgram, method: Method, iterates: Iterates
) -> loop.Iterations:
    """Run I-ADCA stage after stage. The next stage is set up before a checkpoint sees the last iteration of one."""
    while True:
        for ending in program.iterations(method, iterates):
            answers = [] if ending is UNBOUNDED else [rule.advance(program, iterates, ending) for rule in rules]
            if own := next((answer for answer in answers if isinstance(answer, Ending)), None):
                ending = own
            elif any(answers):
                break
            yield ending
        iterates.restart(method.accuracy.first(program.sigma * iterates.largest**2))
        yield None


class RisingBetas(StageRule):
    """Lets each penalty that adapts its beta, as a budget does, raise it whenever the iterates settle."""

    def __init__(self, keep: bool) -> None:
        self.keep = keep  # whether the start is nearly the answer

    def begin(self, program: DampedProgram, start: Control) -> None:
        regulariser = program.regulariser
        if regulariser.needs_first_betas(self.keep):
            at = start if self.keep else program.smooth.evaluate(start.like(regulariser.sparsest()), near=start)
            program.regulariser = regulariser.with_betas(regulariser.first_betas(at.gradient, self.keep))

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool:
        regulariser, u = program.regulariser, iterates.u
        if not regulariser.has_budget:
            return False
        if not ending and iterates.records[-1].step > SETTLED * program.norm(u):
            return False
        betas = regulariser.next_betas(u.values, program.sigma)
        if all(beta is None for beta in betas):
            return False
        program.regulariser, u.objective, u.subgradient = regulariser.with_betas(betas), None, None
        return True

    def facts(self, program: DampedProgram) -> Json:
        return {"budgets": program.regulariser.budget_betas()}

    def restore(self, program: DampedProgram, facts: Json) -> None:
        program.regulariser = program.regulariser.with_betas(facts["budgets"])


class Holding(StageRule):
    """Holds each node on its side of a penalty's jump, as off for L0, so that f is a DC function within the bounds."""

    def begin(self, program: DampedProgram, start: Control) -> None:
        program.regulariser = program.regulariser.held_at(start.values)

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool:
        old = program.regulariser
        program.regulariser = new = old.held_at(iterates.u.values)
        return new is not old and program.space.any((new.lower != old.lower) | (new.upper != old.upper))

    def facts(self, program: DampedProgram) -> Json:
        return {}

    def restore(self, program: DampedProgram, facts: Json) -> None:
        """The bounds follow from the control, at which the program has begun."""
