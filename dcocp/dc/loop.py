"""I-ADCA: Algorithm 2 of Khanh, Khoa, Mordukhovich, Tran and Vo."""

import math
from collections.abc import Callable, Iterator

from dcocp.dc import stopping
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates, Step
from dcocp.dc.method import Method
from dcocp.dc.program import Program
from dcocp.dc.stopping import Ending, Stall
from dcocp.dc.vectors import Vector
from dcocp.errors import SolveFailure

Iterations = Iterator[Ending | None]  # each item is one more finished iteration, and says if it is the last


def iterate(program: Program, method: Method, iterates: Iterates) -> Step:
    """Go from u^k to u^{k+1}."""
    accuracy = method.accuracy
    eps = iterates.eps
    inner_iterations = 0

    # Step 1. Choose w with f(w) <= f(u^k).
    u = w = method.extrapolation.choose(program, iterates) if method.extrapolation else iterates.u
    while True:
        # Step 2. Take an eps-subgradient of h at w.
        v = program.subgradient(w, accuracy.request(eps))

        # Step 3. Find an eps-minimiser of g - <v, .>.
        u, gap, spent = program.minimiser(v, accuracy.request(eps), u)
        inner_iterations += spent
        step = Step(w, u, program.distance(u, w), eps, gap, inner_iterations)

        # Step 4. If eps > sigma/32 ||u - w||^2, and Step 3 can do better, shrink eps and go back to Step 2.
        tighter = accuracy.tighten(eps, gap, stopping.allowed_eps(program, method, iterates, step))
        if tighter is None or not gap <= accuracy.request(eps):
            # Step 5. Go on from u, with the same eps.
            return step
        eps = tighter


def start(program: Program, method: Method, u: Vector) -> Iterates:
    """Begin a run at u."""
    f = program.f(u)
    size = program.norm(u)
    if not math.isfinite(f):
        raise ValueError(f"f is {f} at the starting point. Start in the domain of f.")
    eps = method.accuracy.first(max(abs(f), program.sigma * size**2) or 1.0)
    return Iterates(u, eps, size, [Record.at_start(f, program.pde_solves)])


def advance(program: Program, method: Method, iterates: Iterates, step: Step) -> Ending | None:
    """Record a step and move to its end. Say why it is the last, if it is."""
    record = iterates.record(program, step)
    ending = stopping.ending(program, method, iterates, step, record)
    iterates.advance(step, record, program.norm(step.u), method.memory)
    return stopping.UNBOUNDED if iterates.largest > iterates.limit else ending


def iterations(program: Program, method: Method, iterates: Iterates) -> Iterations:
    """Iterate for as long as the caller asks. `iterates` always holds the last finished iteration."""
    while True:
        yield advance(program, method, iterates, iterate(program, method, iterates))


def run(iterations: Iterations, method: Method, iterates: Iterates, observe: Callable[[], bool]) -> Ending:
    """Take iterations until something ends the run. `observe` is called after each, and returns true to stop."""
    try:
        while iterates.k < method.max_iterations:
            ending = next(iterations)
            stop = observe()
            if ending or stop:
                return ending or stopping.STOPPED
    except KeyboardInterrupt:
        return stopping.INTERRUPTED
    except stopping.Stopped:
        return stopping.STOPPED
    except Stall as stall:
        return Ending("stalled", str(stall))
    except stopping.Failure as failure:
        return Ending("failed", str(failure))
    except SolveFailure as failure:
        return Ending("failed", f"Even short steps from this iterate fail. {failure}")
    return stopping.OUT_OF_ITERATIONS
