"""When a step is short enough, and why a run ends."""

from typing import Any, NamedTuple

from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates, Step
from dcocp.dc.method import Method
from dcocp.dc.program import Program

STEP_4 = 1 / 32  # the paper accepts eps <= STEP_4 sigma ||u^{k+1} - w^k||^2
MOST_MISSES = 3  # in one stage; an inner solver that gives up voids the guarantees, and each further try is as costly


class Ending(NamedTuple):
    """Why a run ended: a word for programs and a sentence for people. A `witness` is for whoever has to check that."""

    status: str
    message: str
    witness: Any = None


class Stall(Exception):
    """No step can be taken. The message says why."""


class Failure(Exception):
    """An error ends the run. The message says which."""


class Stopped(Exception):
    """The callback has asked to stop, within an iteration."""


CONVERGED = Ending("converged", "The step is within tol.")
OUT_OF_ITERATIONS = Ending(
    "max_iterations", "The iteration limit came first. Raise max_iterations, or go on from here."
)
STOPPED = Ending("stopped", "The callback asked to stop.")
INTERRUPTED = Ending("interrupted", "Interrupted. This is the best iterate; pass it as the start to go on.")
OUT_OF_TIME = Ending("time_limit", "The time limit came first. Raise time_limit, or go on from here.")
UNBOUNDED = Ending("unbounded", "f seems to be unbounded below. Bound the control, or raise alpha.")
GAVE_UP = Ending("stalled", "The inner solver gives up on the subproblems.")
ENDS_BY_ITSELF = ("converged", "stalled")  # the statuses after which no further step would help


def short_step(program: Program, method: Method, iterates: Iterates, step: Step) -> float:
    """Return the longest step that ends the run."""
    if method.stopping == "paper":
        return program.step_at(method.tol * max(program.norm(iterates.u), 1.0))
    return program.step_at(method.tol * max(program.size(step.u), iterates.least_size))


def allowed_eps(program: Program, method: Method, iterates: Iterates, step: Step) -> float:
    """Return the largest eps that Step 4 accepts.

    At a critical point the step is 0 and the paper's test never passes, so a step counts as no shorter than the one
    that would end the run.
    """
    return STEP_4 * program.sigma * max(step.length, short_step(program, method, iterates, step)) ** 2


def missed(record: Record) -> bool:
    """Say whether Step 3 fell short of both eps and Step 4's test."""
    return record.gap > max(record.eps, STEP_4 * record.sigma * record.step**2)


def ending(program: Program, method: Method, iterates: Iterates, step: Step, record: Record) -> Ending | None:
    """Say why this step, which `iterates` does not hold yet, is the last. Return None if it is not."""
    length = step.length
    eps = step.eps
    gap = step.gap
    short = short_step(program, method, iterates, step)
    if method.stopping == "paper":
        length = max(length, program.distance(step.u, iterates.u))
    if length > short:
        earlier = iterates.records[iterates.restarted :]
        return GAVE_UP if missed(record) and sum(map(missed, earlier)) >= MOST_MISSES else None
    # An error of e in value leaves u up to sqrt(2 e / sigma) from the exact step.
    error = gap if program.exact_subgradient else eps
    enough = program.sigma / 2 * short**2
    if error <= enough:
        return CONVERGED
    if gap <= eps:
        return Ending(
            "stalled", f"eps = {eps:.1e} is too loose to reach tol. Use Adaptive() or Fixed({enough / 2:.0e})."
        )
    return Ending("stalled", f"The subproblem's gap stays at {gap:.1e}, above the {enough:.1e} that tol needs.")
