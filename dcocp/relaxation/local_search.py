"""Local search: moving nodes or groups across a nonconvex region of phi, which I-ADCA cannot do.

With q for F's gradient, a node of measure w would go from u to t = argmin (q t + phi(t)). That changes f by

    -w gain + H/2 (w (t - u))^2,   gain = phi(u) - phi(t) - q (t - u),

where H is F's curvature for a point source there. H is not known. So the moves are ranked by the curvature that they
could bear, their score gain / (w (t - u)^2), and tried on f itself: many at once while that works, and then singly.

References
----------
A. Beck and Y. C. Eldar, "Sparsity constrained nonlinear optimization: optimality conditions and algorithms", on why
a minimum in each coordinate is more than a critical point.
"""

import math

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.solver import RelaxedSolver
from dcocp.space import Control, Space, ordering
from dcocp.subproblem.protocols import FunctionalLike

# Each trial costs a PDE solve.
FEWER = 4  # the factor by which fewer nodes move after a failure: a smaller one wastes trials on the way down
MORE = 2  # the factor by which more move after a success
MOST_TRIALS = 60
MOST_FAILURES = 3  # of single moves in a row: those with lower scores seldom do better


def objective(F: FunctionalLike, regulariser: Regulariser, u: Control) -> float:
    """Return f, for at most one PDE solve. It is infinite if the model fails at u."""
    try:
        misfit = u.misfit if u.evaluated and u.outer is F.outer else F.value(u)
    except SolveFailure:
        F.reset()
        return math.inf
    return misfit + regulariser.value(u.values)


def improved(solver: RelaxedSolver, u: Control, f: float, enough: float) -> tuple[Control, float]:
    """Try the moves with the best scores, until f is low `enough` or they keep failing. Return the best u and f."""
    regulariser = solver.regulariser
    groups = regulariser.groups
    failed = np.zeros(len(groups.weights), dtype=bool)  # the moves that are not tried again
    count = groups.size
    failures = 0
    scores = None
    for _ in range(MOST_TRIALS):
        if f <= enough or failures == MOST_FAILURES or math.isinf(f):
            break
        if scores is None:
            t, scores = _moves(solver, solver.smooth.evaluate(u))
        moving = _largest(np.where(failed, 0, scores), count, groups)
        count = int(groups.sum(moving.sum()))
        if not count:
            break
        trial = u.like(regulariser.admitted(np.where(groups.spread(moving), t, u.values)))
        trial_f = objective(solver.smooth.F, regulariser, trial)
        if trial_f < f:
            u = trial
            f = trial_f
            scores = None
            count *= MORE
            failures = 0
        elif count < FEWER:
            failed |= moving
            count = 1
            failures += 1
        else:
            count //= FEWER
    return u, f


def _moves(solver: RelaxedSolver, at: Control) -> tuple[Array, Array]:
    """Return t, and each group's score. That is 0 for a move that I-ADCA could make, as it crosses no segment."""
    r = solver.regulariser
    separable = solver.separable
    u = at.values
    t = separable.bound(solver.smooth.F, at).best
    gain = separable.values(u) - separable.values(t) - r.groups.total(r.slope(at) * (t - u))
    halfway = (separable.sizes(u) + separable.sizes(t)) / 2
    worth_trying = solver.segment(halfway).has_length & (gain > 0)
    cost = r.groups.weights * r.groups.total((t - u) ** 2)
    return t, np.divide(gain, cost, out=np.zeros_like(gain), where=worth_trying)


def _largest(scores: Array, count: int, space: Space) -> Mask:
    """Say which are the `count` largest of the positive scores on all ranks."""
    scores = np.where(scores > 0, scores, 0.0)
    least = ordering.level(scores, np.ones_like(scores), count - 1, space.comm)
    return (scores >= least) & (scores > 0)
