"""Confirming a result against the user's own model.

The model runs once, at the result moved a little in a seeded direction, which tests F's value and its slope together.
A Taylor test, which needs no more runs, then ties the gradient to that value.
"""

from typing import NamedTuple

import firedrake as fd

from dcocp.aliases import Nest
from dcocp.checks import probe
from dcocp.interrupts import quorum
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.tape.functional import Functional
from dcocp.tape.originals import ModelRun
from dcocp.tolerances import LOOSEST_AGREEMENT, agreement

SLOPE = 1e-4  # the relative error allowed in the Taylor test
RETREAT = 100  # how much shorter the move is made, if only the user's solver fails at the probe
SHORTER_STEPS = 30, 1000  # for the Taylor test's further tries


class Verdict(NamedTuple):
    """True, False or None, and unless it is True, why. `state` replaces a state that the tape got wrong."""

    verified: bool | None
    message: str = ""
    state: Nest[fd.Function] | None = None


NOT_ASKED = Verdict(None, "verify is False")


def verify(F: Functional, regulariser: Regulariser, at: Control) -> Verdict:
    """Judge F and its gradient at a feasible control."""
    if F.original.cannot_judge:
        return Verdict(None, F.original.cannot_judge)
    with quorum(F.layout.comm) as is_unanimous:
        try:
            return _judge(F, regulariser, at)
        except Exception as error:  # whatever the model does now, the result must not be lost
            if not is_unanimous():
                raise
            return Verdict(None, f"the model fails near the result: {' '.join(repr(error).split())}")


def _judge(F: Functional, regulariser: Regulariser, at: Control) -> Verdict:
    near = probe.beside_result(F, regulariser, at)
    try:
        theirs = F.run(near)
    except fd.ConvergenceError:
        near = F.evaluate(at.like(at.values + (near.values - at.values) / RETREAT))
        theirs = F.run(near)
    verdict = _judge_value(F, at, near, theirs)
    return (verdict.verified and _judge_slope(F, at, near)) or verdict


def _judge_value(F: Functional, at: Control, near: Control, theirs: ModelRun) -> Verdict:
    allowed = probe.size(F, near) * min(agreement(F.tolerance, F.error), LOOSEST_AGREEMENT)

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
    noise = probe.taylor_noise(F) * probe.size(F, near)
    other = at
    for shorter in (*SHORTER_STEPS, None):
        step = near.values - other.values
        change = near.misfit - other.misfit
        predicted = F.layout.inner(other.gradient + near.gradient, step) / 2
        if abs(change - predicted) <= SLOPE * probe.change(F, other, near) + noise:
            return None
        if shorter:
            other = F.evaluate(at.like(near.values + (at.values - near.values) / shorter))
    return Verdict(
        False,
        f"Near this control the model's cost changes by {change:.6g} along a short step, but the gradient predicts "
        f"{predicted:.6g}. So a step of the tape has a wrong derivative, or none; check() tells more.",
    )
