"""Outer stages: I-ADCA runs on one f until a rule changes f, and then starts again from where it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Json
from dcocp.dc import loop
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import UNBOUNDED, Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving import scaling
from dcocp.solving.damping import DampedProgram
from dcocp.solving.incumbent import Incumbent
from dcocp.space import Control
from dcocp.space.positions import Side
from dcocp.tape.functional import Functional

SETTLED = 1e-2  # of the control's norm: after a shorter step, the support is unlikely to change much more
SAME_F = 1e-12  # a relative difference in f up to this is round-off
OUTDATED = 1e3  # a scale that is this much too large could pass a long way to go for convergence

Rows = dict[str, tuple[Callable[[Side], Array], Array]]


class StageRule(ABC):
    """Sets a program's parameters for each stage, such as weights or multipliers."""

    def begin(self, program: DampedProgram, start: Control) -> None:
        """Set up the first stage."""
        return None

    @abstractmethod
    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool | Ending:
        """Set up the next stage if one is due, and say so. Make `iterates.u` forget what no longer holds.

        This is asked after each iteration. If I-ADCA has an `ending` and no rule advances, the solve is over.
        A rule may also propose to end it, by returning why.
        """

    def facts(self, program: DampedProgram) -> Json:
        """Return what a checkpoint needs to know of the current stage."""
        return {}

    def rows(self, program: DampedProgram) -> Rows:
        """Return further facts that are spread over the ranks: the positions of their entries, and their values."""
        return {}

    def restore(self, program: DampedProgram, facts: Json) -> None:
        """Set up the stage that `facts` describes."""
        return None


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


class RisingBetas(StageRule):
    """Lets each penalty that adapts its beta, as a budget does, raise it whenever the iterates settle."""

    def __init__(self, keep: bool) -> None:
        self.keep = keep  # whether the start is nearly the answer

    def begin(self, program: DampedProgram, start: Control) -> None:
        regulariser = program.regulariser
        if regulariser.needs_first_betas(self.keep):
            at = start
            with suppress(SolveFailure):
                at = start if self.keep else program.smooth.evaluate(start.like(regulariser.sparsest()), near=start)
            program.regulariser = regulariser.with_betas(regulariser.first_betas(at.gradient, self.keep))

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

    def facts(self, program: DampedProgram) -> Json:
        return {"budgets": program.regulariser.budget_betas()}

    def restore(self, program: DampedProgram, facts: Json) -> None:
        program.regulariser = program.regulariser.with_betas(facts["budgets"])


class Holding(StageRule):
    """Holds each node on its side of a penalty's jump, as off for L0, so that f is a DC function within the bounds."""

    def begin(self, program: DampedProgram, start: Control) -> None:
        r = program.regulariser
        program.regulariser = r.held_at(start.values)
        if r.jumps and r.variation:  # if all nodes are held, this leaves nothing to solve
            start.edge_dual = r.variation.directions(start.values)

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool:
        old = program.regulariser
        program.regulariser = new = old.held_at(iterates.u.values)
        return new is not old and program.space.any((new.lower != old.lower) | (new.upper != old.upper))


class Rescaling(StageRule):
    """If the cost's curvature varies, measures the scales again before a solve ends, and goes on if they are old."""

    def __init__(self, F: Functional, regulariser: Regulariser) -> None:
        self.F = F
        self.regulariser = regulariser

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool:
        F = self.F
        metric = program.metric
        if not ending or F.quadratic or not (program.curvature or isinstance(metric.m, np.ndarray)):
            return False
        blocks = scaling.blocks_of(self.regulariser)
        u = F.evaluate(iterates.u.copy())
        # Near a solution the gradient may be mere noise, which has little curvature.
        curvatures = np.maximum(*(scaling.curvatures(F, blocks, u, d) for d in (u.values, 0 * u.values)))
        old = blocks.largest(metric.m + 0 * u.values) * (program.alpha + program.curvature)
        new = scaling.stiffnesses(F, self.regulariser, None, blocks, u, curvatures)
        outdated = (curvatures > 0) & (old > OUTDATED * new)
        if not outdated.any():
            return False
        new = np.where(outdated, new, old)
        size = program.norm(u)
        metric.m = blocks.spread(new / new[0]) if len(blocks) > 1 else 1.0
        iterates.largest *= program.norm(u) / size if size else 1
        program.adopt(new[0])
        return True
