"""A line search on the subproblem, from the best point towards the minimiser of F's expansion."""

from dcocp.aliases import Array
from dcocp.space import Control
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.smooth import Smooth

FORCING = 0.1  # of the fall in value: how far one expansion of a non-quadratic F is worth minimising
MOST_SETBACKS = 6  # shortened steps; the caller does better to raise a and come back to it by stages
MOST_BACKTRACKS = 20
LEAST_SHARE, BLIND_SHARE, MOST_SHARE = 1e-2, 0.25, 0.9  # of a step that was too long


def descend(smooth: Smooth, psi: Psi, best: Control, trial: Control, action: Array | None = None) -> Control | None:
    """Backtrack from the trial towards the best point, until the subproblem's value falls."""
    space = smooth.space
    for _ in range(MOST_BACKTRACKS):
        step, pointwise = trial.values - best.values, psi.change(space, best.values, trial.values)
        if not (predicted := space.inner(best.gradient, step) + pointwise) < 0:
            return None
        if action is not None and smooth.incremental:
            smooth.moved(best, trial, action)
        smooth.evaluate(trial, best)
        if (change := smooth.change(best, trial)) + pointwise < 0:
            return trial
        bend = space.inner(trial.gradient - best.gradient, step)
        share = _shorter(predicted, change + pointwise - predicted, bend)
        trial, action = trial.like(psi.clip(best.values + share * step)), None
    return None


def _shorter(slope: float, excess: float, bend: float) -> float:
    """Return the share of a step to try next, given how far its end's value and slope exceed those of the tangent.

    It is the minimiser of a line that turns into a parabola. If a stiff term sets in along the step, that lies just
    beyond the place, so the next expansion sees the term. Plain backtracking would stop short of it time after time.
    """
    if not bend > excess > 0:
        return BLIND_SHARE
    return min(max(1 - 2 * excess * (bend + slope) / bend**2, LEAST_SHARE), MOST_SHARE)
