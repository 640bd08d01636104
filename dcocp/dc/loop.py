"""I-ADCA: Algorithm 2 of Khanh, Khoa, Mordukhovich, Tran and Vo."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dcocp.dc.accuracy import Accuracy, Adaptive
from dcocp.dc.extrapolation import Extrapolation, Nesterov
from dcocp.dc.history import Record
from dcocp.dc.program import Program
from dcocp.dc.state import State, Step
from dcocp.dc.vectors import Vector, subtract
from dcocp.errors import SolveFailure, count, instance, number


class Ending(NamedTuple):
    """Why a run ended: a word for programs and a sentence for people."""

    status: str
    message: str


CONVERGED = Ending("converged", "The step is within tol.")
UNBOUNDED = Ending("unbounded", "f seems to be unbounded below. Bound the control, or raise alpha.")
GAVE_UP = Ending(
    "stalled", "The subproblems are too ill-conditioned to solve. Raise alpha or tol, or try the other inner solver."
)
INTERRUPTED = Ending("interrupted", "Interrupted. This is the best iterate; pass it as the start to go on.")


@dataclass
class Method:
    """The choices that make the one loop DCA, ADCA, I-DCA or I-ADCA."""

    tol: float
    max_iterations: int
    extrapolation: Extrapolation | None
    accuracy: Accuracy
    stopping: str

    def __post_init__(self) -> None:
        self.tol = number("tol", self.tol, above=0)
        self.max_iterations = count("max_iterations", self.max_iterations)
        instance("accuracy", self.accuracy, Accuracy, "Adaptive() or Fixed(eps)")
        if self.extrapolation is not None:
            instance("extrapolation", self.extrapolation, Extrapolation, "None, Anderson(), Nesterov() or the like")
        if self.stopping not in ("relative", "paper"):
            raise ValueError(f"stopping is {self.stopping!r}. Pass 'relative' or 'paper'.")
        if isinstance(self.extrapolation, Nesterov) and self.extrapolation.lookback:
            if isinstance(self.accuracy, Adaptive):
                raise ValueError("With lookback > 0, f may rise, which Adaptive forbids. Pass accuracy=Fixed(eps).")


def start(program: Program, u: Vector, method: Method) -> State:
    """Return the state of a run that begins at u."""
    f, size = program.f(u), program.norm(u)
    if not math.isfinite(f):
        raise ValueError(f"f is {f} at the starting point. Start in the domain of f.")
    eps = method.accuracy.first(max(abs(f), program.sigma * size**2) or 1.0)
    nan = math.nan
    return State(u, eps, size, records=[Record(0, f, nan, nan, nan, nan, nan, 0, program.pde_solves, 0.0)])


def run(program: Program, state: State, method: Method, observe: Callable[[State], bool]) -> Ending:
    """Iterate until something ends the run. `state` always holds the last finished iteration."""
    began = time.perf_counter() - state.records[-1].time
    try:
        while state.k < method.max_iterations:
            before = state.k
            ending = _iterate(program, state, method, began)
            if state.k > before and observe(state) and not ending:
                return Ending("stopped", "The callback asked to stop.")
            if ending:
                return ending
    except KeyboardInterrupt:
        return INTERRUPTED
    except SolveFailure as failure:
        return Ending("failed", f"Even short steps from this iterate fail. {failure}")
    return Ending("max_iterations", "The iteration limit came first. Raise max_iterations, or go on from here.")


def _iterate(program: Program, state: State, method: Method, began: float) -> Ending | None:
    accuracy, eps, iterations = method.accuracy, state.eps, 0

    w = method.extrapolation.choose(program, state) if method.extrapolation else state.u  # Step 1
    f_w, u = program.f(w), w
    while True:
        asked = accuracy.request(eps)
        v = program.subgradient(w, asked)  # Step 2
        try:
            answer = program.minimiser(v, asked, u)  # Step 3
        except SolveFailure:
            if not program.damp():
                raise
            u = w
            continue
        u, iterations = answer.u, iterations + answer.iterations
        step = program.norm(subtract(u, w))
        if not math.isfinite(step):
            raise SolveFailure("Step 3 gave NaN or infinity.")

        # Step 4. At a critical point the step is 0 and the paper's test never passes, so a step counts
        # as no shorter than the one that would end the run.
        short = _short_step(program, state, method, u)
        wanted = program.sigma / 32 * max(step, short) ** 2
        tighter = accuracy.tighten(eps, answer.gap, wanted)
        if tighter is not None and answer.gap <= asked:
            eps = tighter
        elif step <= short or program.descends(w, u, _promised(program.sigma * step**2, answer.gap)):
            break
        elif program.damp():
            u = w
        else:
            return Ending("stalled", "f does not fall as its gradient predicts. Run check() on the problem.")

    seconds = time.perf_counter() - began
    record = Record(
        state.k + 1, program.f(u), f_w, step, eps, answer.gap, program.sigma, iterations, program.pde_solves, seconds
    )
    ending = _ending(program, state, method, u, record, short)
    _advance(program, state, method, Step(w, u), record)  # Step 5, with eps_{k+1} = eps_k
    if (ending or step <= 1e-2 * program.norm(u)) and program.tighten_penalty(u):
        state.trail, state.best, state.eps = [], None, accuracy.first(program.sigma * state.largest**2)
        return None
    return UNBOUNDED if state.largest > state.limit else ending


def _promised(sigma_step2: float, gap: float) -> float:
    """Return the decrease of Lemma 3.4, or the part of it that is left when Step 4 was not enforced."""
    return max(0.0, min(sigma_step2 / 8, sigma_step2 / 4 - 4 * gap))


def _short_step(program: Program, state: State, method: Method, u: Vector) -> float:
    """Return the longest step that ends the run."""
    if method.stopping == "paper":
        size = max(program.norm(state.u), 1.0)
    else:
        # If the iterates tend to zero, no step is small beside them: then the earlier ones set the scale.
        size = max(program.norm(u), 1e-6 * state.largest)
    return method.tol * size / program.stiffness()


def _missed(record: Record) -> bool:
    """Say whether Step 3 fell short of both eps and Step 4's test."""
    return record.gap > max(record.eps, record.sigma / 32 * record.step**2)


def _ending(program: Program, state: State, method: Method, u: Vector, record: Record, short: float) -> Ending | None:
    step, eps, gap = record.step, record.eps, record.gap
    if method.stopping == "paper":
        step = max(step, program.norm(subtract(u, state.u)))
    if step > short:
        # An inner solver that gives up voids the method's guarantees, and each further try is as costly.
        hopeless = _missed(record) and sum(map(_missed, state.records)) >= 2
        return GAVE_UP if hopeless else None
    # An error of e in value leaves u up to sqrt(2 e / sigma) from the exact step.
    error = gap if program.exact_subgradient else eps
    enough = program.sigma / 2 * short**2
    if error <= enough:
        return CONVERGED
    if gap <= eps:
        return Ending(
            "stalled", f"eps = {eps:.1e} is too loose to reach tol. Use Adaptive() or Fixed({enough / 2:.0e})."
        )
    return Ending("stalled", f"The subproblem's gap stays at {gap:.1e}, above the {enough:.1e} that tol needs. "
                  "Raise tol, or tighten the PDE solver.")  # fmt: skip


def _advance(program: Program, state: State, method: Method, step: Step, record: Record) -> None:
    size = program.norm(step.u)
    if _missed(record):
        program.damp()
    else:
        program.relax(slow=not record.step < state.records[-1].step / 4, far=record.step > 1e-3 * size)
    memory = method.extrapolation.memory if method.extrapolation else 1
    state.largest = max(state.largest, size)
    if state.k == 0:
        state.limit = 1e20 * state.largest
    if record.f <= state.lowest()[1] + 1e-12 * abs(record.f):
        state.best = None
    elif state.best is None and state.trail:
        state.best = state.lowest()
    state.u, state.eps, state.trail = step.u, record.eps, [*state.trail, step][-memory:]
    state.records.append(record)
