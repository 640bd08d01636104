"""Improving a control by moving nodes or groups across a hump, to their own best values. I-ADCA cannot do that."""

import math

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.search import Search
from dcocp.space import Control, Space

FEWER, MORE = 4, 2  # nodes move after a failure, and after a success
MOST_TRIALS, MOST_FAILURES = 60, 3  # the failures are those of single moves, in a row


def objective(search: Search, regulariser: Regulariser, u: Control) -> float:
    """Return f, for at most one PDE solve. It is infinite if the model fails at u."""
    try:
        return (u.misfit if u.evaluated else search.smooth.F.value(u)) + regulariser.value(u.values)
    except SolveFailure:
        return math.inf


def improved(search: Search, u: Control, f: float, enough: float) -> tuple[Control, float]:
    """Try the most promising moves, many at once and then singly, until f is low `enough` or they keep failing."""
    regulariser, space = search.regulariser, search.regulariser.groups
    tried, count, failures, promise = np.zeros(len(space.weights), dtype=bool), space.size, 0, None
    for _ in range(MOST_TRIALS):
        if f <= enough or failures == MOST_FAILURES or math.isinf(f):
            break
        if promise is None:
            best, promise = _proposals(search, search.smooth.evaluate(u))
        moving = _largest(np.where(tried, 0, promise), count, space)
        if not (count := int(space.sum(moving.sum()))):
            break
        trial = u.like(regulariser.admitted(np.where(space.spread(moving), best, u.values)))
        if (value := objective(search, regulariser, trial)) < f:
            u, f, count, failures, promise = trial, value, MORE * count, 0, None
        elif count < FEWER:
            tried, count, failures = tried | moving, 1, failures + 1
        else:
            count //= FEWER
    return u, f


def _proposals(search: Search, at: Control) -> tuple[Array, Array]:
    """Return each node's best value, and the curvature of F that a jump there could bear; 0 if it is no jump."""
    u, separable, r = at.values, search.separable, search.regulariser
    best = separable.bound(search.smooth.F, at).best
    step, halfway = best - u, search.span((separable.sizes(u) + separable.sizes(best)) / 2)
    gain = separable.values(u) - separable.values(best) - r.groups.total(r.slope(at) * step)
    jumps = halfway.bridged & (gain > 0)
    return best, np.divide(gain, r.groups.weights * r.groups.total(step**2), out=np.zeros_like(gain), where=jumps)


def _largest(promise: Array, count: int, space: Space) -> np.ndarray:
    """Say which are the `count` largest of the positive entries on all ranks."""
    own = np.sort(promise[promise > 0])[-count:]
    top = np.sort(np.concatenate(space.comm.allgather(own)))[-count:]
    return promise >= (top[0] if len(top) else math.inf)
