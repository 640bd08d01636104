"""Confirming a result against the user's own model.

The model runs once, at the result moved a little in a seeded direction, which tests F's value and its slope together.
A Taylor test, which needs no more runs, then ties the gradient to that value.
"""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Nest
from dcocp.control.regulariser import Regulariser
from dcocp.errors import SolveFailure
from dcocp.space.nests import mapped
from dcocp.subproblem.smooth import Sample, Smooth
from dcocp.tape.functional import Functional
from dcocp.tape.originals import Run

MOVE = 1e-2  # of the control's size
VISIBLE = 1e-5  # the move must change F by this much of its size, or a wrong slope would not show
AGREEMENT, LOOSEST_AGREEMENT = 1e-8, 1e-4  # of two values of F; the user's solvers may call for the looser
SLOPE = 1e-4  # the relative error allowed in the Taylor test


class Verdict(NamedTuple):
    """True, False or None, and unless it is True, why. `state` replaces a state that the tape got wrong."""

    verified: bool | None
    message: str = ""
    state: Nest[fd.Function] | None = None


NOT_ASKED = Verdict(None, "verify is False")


def verify(F: Functional, rest: Regulariser, at: Sample) -> Verdict:
    """Judge F and its gradient at a feasible control."""
    if F.original.unable:
        return Verdict(None, F.original.unable)
    try:
        near = _nearby(F, rest, at)
        try:
            theirs = _run(F, near.u)
        except fd.ConvergenceError:
            near = _sample(F, at.u + (near.u - at.u) / 100)
            theirs = _run(F, near.u)
        verdict = _judge_value(F, at, near, theirs)
        return (verdict.verified and _judge_slope(F, at, near)) or verdict
    except Exception as error:  # whatever the model does now, the result must not be lost
        return Verdict(None, f"the model fails near the result: {' '.join(repr(error).split())}")


def _sample(F: Functional, u: Array) -> Sample:
    return Sample(u, F.value(u), F.gradient(u))


def _run(F: Functional, u: Array, traced: bool = False) -> Run:
    return F.original.run(F.layout.extend(u), traced)


def _nearby(F: Functional, rest: Regulariser, at: Sample) -> Sample:
    """Return a feasible point at which every node has moved, by an amount that varies on all scales."""
    layout, random = F.layout, np.random.default_rng(F.layout.comm.rank)
    knots = np.linspace(0, len(at.u), 12)
    shape = random.uniform(0.1, 0.6, len(at.u)) + np.interp(np.arange(len(at.u)), knots, random.uniform(0, 1, 12))
    sizes = [control.norm(part) / math.sqrt(control.volume) for control, part in layout.split(at.u)]
    if not all(sizes):
        natural = layout.norm(at.gradient) / Smooth(F, layout).curvature(at) / math.sqrt(layout.volume) or 1.0
        sizes = [size or natural for size in sizes]
    move, found = MOVE * rest.joined(sizes) * shape, None
    for _ in range(6):
        upwards = rest.upper - at.u >= np.minimum(move, at.u - rest.lower)
        try:
            found = _sample(F, rest.clip(at.u + np.where(upwards, move, -move)))
        except SolveFailure:
            if found:
                break
            move /= 30
            continue
        if _change(F, at, found) >= VISIBLE * abs(found.value):
            break
        move *= 10
    if found is None:
        raise SolveFailure("Even tiny moves from it fail.")
    return found


def _change(F: Functional, old: Sample, new: Sample) -> float:
    """Return the size of F's change between two points, without the cancellation among the nodes."""
    return F.layout.integral((abs(old.gradient) + abs(new.gradient)) * abs(new.u - old.u)) / 2


def _judge_value(F: Functional, at: Sample, near: Sample, theirs: Run) -> Verdict:
    size = abs(near.value) + F.layout.integral(abs(near.gradient * near.u))
    allowed = size * min(max(AGREEMENT, 10 * F.tolerance, 100 * F.error), LOOSEST_AGREEMENT)

    def agree(value: float, cost: float) -> bool:
        return not F.layout.any(not abs(value - cost) <= allowed)

    if not agree(near.value, theirs.cost):
        # The user's solvers may be the cause. Then F agrees once it goes on from their solutions.
        traced = _run(F, near.u, traced=True)
        value, step = F.compare(near.u, traced)
        if not agree(value, theirs.cost):
            if (fresh := _afresh(F)) is not None:
                value, step = fresh.compare(near.u, traced)
                if agree(value, theirs.cost):
                    return Verdict(None, "the model's data has changed since the problem was built")
            return Verdict(
                False,
                f"Near this control the model gives F = {theirs.cost:.10g}, but dcocp's reading of its tape gives "
                f"{near.value:.10g}. {f'The first step that differs is {step}.' if step else NO_STEP} "
                "Rewrite that as the manual's page on models shows, or tighten the model's solver.",
            )
    if theirs.state is None or F.has_state(near.u, theirs.state):
        return Verdict(True)
    fresh = _afresh(F)
    if fresh is not None and fresh.has_state(near.u, theirs.state):
        return Verdict(True)  # only data has changed, on which the cost does not depend
    return Verdict(True, state=mapped(_copy, _run(F, at.u).state))


NO_STEP = "No step of the tape differs, so the model gives other costs at other times, or when it is taped."


def _afresh(F: Functional) -> Functional | None:
    try:
        return F.afresh()
    except ValueError:
        return None


def _copy(y: fd.Function) -> fd.Function:
    return fd.Function(y.function_space(), name=y.name()).assign(y)


def _judge_slope(F: Functional, at: Sample, near: Sample) -> Verdict | None:
    """Compare F's change with the trapezoidal rule on its gradient. Shorter steps shed curvature and kinks."""
    other = at
    for shorter in (30, 1000, None):
        step = near.u - other.u
        change, predicted = near.value - other.value, F.layout.inner(other.gradient + near.gradient, step) / 2
        noise = max(1e-12, 10 * F.error) * (abs(near.value) + F.layout.integral(abs(near.gradient * near.u)))
        if abs(change - predicted) <= SLOPE * _change(F, other, near) + noise:
            return None
        if shorter:
            other = _sample(F, near.u + (at.u - near.u) / shorter)
    return Verdict(
        False,
        f"Near this control the model's cost changes by {change:.6g} along a short step, but the gradient predicts "
        f"{predicted:.6g}. So a step of the tape has a wrong derivative, or none; check() tells more.",
    )
