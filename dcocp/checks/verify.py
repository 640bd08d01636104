"""Confirming a result against the user's own model.

The model runs once, at the result moved a little in a seeded direction, which tests F's value and its slope together.
A Taylor test, which needs no more runs, then ties the gradient to that value.
"""

import math
from typing import NamedTuple

import firedrake as fd
import numpy as np

from dcocp.aliases import Nest
from dcocp.errors import SolveFailure
from dcocp.interrupts import quorum
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional
from dcocp.tape.originals import Run

MOVE = 1e-2  # of the control's size
VISIBLE = 1e-5  # the move must change F by this much of its size, or a wrong slope would not show
AGREEMENT, LOOSEST_AGREEMENT = 1e-8, 1e-4  # of two values of F; the user's solvers may call for the looser
SLOPE = 1e-4  # the relative error allowed in the Taylor test
ROUGH, KNOTS = (0.1, 0.6), 12  # the range of the move's rough part, and the knots of its smooth part
MOST_MOVES, SHORTER, LONGER = 6, 30, 10  # a move is made shorter if F fails there, and longer if it is not visible
RETREAT = 100  # how much shorter, if only the user's solver fails there
SHORTER_STEPS = 30, 1000  # for the Taylor test's further tries
ROUND_OFF, MARGIN, CONDITION = 1e-12, 10, 100  # of F's size; and factors on a solver's tolerance or residual


class Verdict(NamedTuple):
    """True, False or None, and unless it is True, why. `state` replaces a state that the tape got wrong."""

    verified: bool | None
    message: str = ""
    state: Nest[fd.Function] | None = None


NOT_ASKED = Verdict(None, "verify is False")


def verify(F: Functional, regulariser: Regulariser, at: Control) -> Verdict:
    """Judge F and its gradient at a feasible control."""
    if F.original.unable:
        return Verdict(None, F.original.unable)
    with quorum(F.layout.comm) as is_unanimous:
        try:
            return _judge(F, regulariser, at)
        except Exception as error:  # whatever the model does now, the result must not be lost
            if not is_unanimous():
                raise
            return Verdict(None, f"the model fails near the result: {' '.join(repr(error).split())}")


def _judge(F: Functional, regulariser: Regulariser, at: Control) -> Verdict:
    near = _nearby(F, regulariser, at)
    try:
        theirs = F.run(near)
    except fd.ConvergenceError:
        near = F.evaluate(at.like(at.values + (near.values - at.values) / RETREAT))
        theirs = F.run(near)
    verdict = _judge_value(F, at, near, theirs)
    return (verdict.verified and _judge_slope(F, at, near)) or verdict


def _nearby(F: Functional, regulariser: Regulariser, at: Control) -> Control:
    """Return a feasible point at which every node has moved, by an amount that varies on all scales."""
    layout = F.layout
    random = np.random.default_rng(F.layout.comm.rank)
    n = len(at.values)
    shape = random.uniform(*ROUGH, n) + np.interp(np.arange(n), np.linspace(0, n, KNOTS), random.uniform(0, 1, KNOTS))
    sizes = [field.norm(part) / math.sqrt(field.volume) for field, part in layout.split(at.values)]
    if not all(sizes):
        natural = layout.norm(at.gradient) / Smooth(F).curvature(at) / math.sqrt(layout.volume) or 1.0
        sizes = [size or natural for size in sizes]
    move = MOVE * regulariser.joined(sizes) * shape
    found = None
    for _ in range(MOST_MOVES):
        upwards = regulariser.upper - at.values >= np.minimum(move, at.values - regulariser.lower)
        try:
            found = F.evaluate(at.like(regulariser.clip(at.values + np.where(upwards, move, -move))))
        except SolveFailure:
            if found:
                break
            move /= SHORTER
            continue
        if _change(F, at, found) >= VISIBLE * abs(found.misfit):
            break
        move *= LONGER
    if found is None:
        raise SolveFailure("Even tiny moves from it fail.")
    return found


def _change(F: Functional, old: Control, new: Control) -> float:
    """Return the size of F's change between two points, without the cancellation among the nodes."""
    return F.layout.integral((abs(old.gradient) + abs(new.gradient)) * abs(new.values - old.values)) / 2


def _judge_value(F: Functional, at: Control, near: Control, theirs: Run) -> Verdict:
    size = abs(near.misfit) + F.layout.integral(abs(near.gradient * near.values))
    allowed = size * min(max(AGREEMENT, MARGIN * F.tolerance, CONDITION * F.error), LOOSEST_AGREEMENT)

    def agree(value: float, cost: float) -> bool:
        return not F.layout.any(not abs(value - cost) <= allowed)

    if not agree(near.misfit, theirs.cost):
        # The user's solvers may be the cause. Then F agrees once it goes on from their solutions.
        traced = F.plain_run(near.parts(), traced=True)
        value, step = F.compare(near.parts(), traced)
        if not agree(value, theirs.cost):
            fresh = _afresh(F)
            if fresh is not None:
                value, step = fresh.compare(near.parts(), traced)
                if agree(value, theirs.cost):
                    return Verdict(None, "the model's data has changed since the problem was built")
            return Verdict(
                False,
                f"Near this control the model gives F = {theirs.cost:.10g}, but dcocp's reading of its tape gives "
                f"{near.misfit:.10g}. {f'The first step that differs is {step}.' if step else NO_STEP} "
                "Rewrite that as the manual's page on models shows, or tighten the model's solver."
                + (LOST if F.parameters is not F.recording.parameters else ""),
            )
    if theirs.state is None or F.has_state(near, theirs.state):
        return Verdict(True)
    fresh = _afresh(F)
    if fresh is not None and fresh.has_state(near, theirs.state):
        return Verdict(True)  # only data has changed, on which the cost does not depend
    return Verdict(True, state=F.plain_run(at.parts()).state)


LOST = " Or it reads a parameter in a way that no tape can follow, such as by .dat.data or an if."
NO_STEP = (
    "No step of the tape differs, so the model gives other costs at other times, or when it is taped. "
    "It may not reset a Function that lives outside it."
)


def _afresh(F: Functional) -> Functional | None:
    try:
        return F.afresh()
    except ValueError:
        return None


def _judge_slope(F: Functional, at: Control, near: Control) -> Verdict | None:
    """Compare F's change with the trapezoidal rule on its gradient. Shorter steps shed curvature and kinks."""
    other = at
    for shorter in (*SHORTER_STEPS, None):
        step = near.values - other.values
        change = near.misfit - other.misfit
        predicted = F.layout.inner(other.gradient + near.gradient, step) / 2
        noise = max(ROUND_OFF, MARGIN * F.error) * (
            abs(near.misfit) + F.layout.integral(abs(near.gradient * near.values))
        )
        if abs(change - predicted) <= SLOPE * _change(F, other, near) + noise:
            return None
        if shorter:
            other = F.evaluate(at.like(near.values + (at.values - near.values) / shorter))
    return Verdict(
        False,
        f"Near this control the model's cost changes by {change:.6g} along a short step, but the gradient predicts "
        f"{predicted:.6g}. So a step of the tape has a wrong derivative, or none; check() tells more.",
    )
