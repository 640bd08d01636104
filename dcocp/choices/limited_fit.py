"""A leaf's least squares fit within its bounds and the rows, by a dual method that stops at the cutoff.

With H = L L^T, the free minimiser x0 and x = x0 + L^-T w, some limits G x <= h make it a problem of least distance:

    minimise 1/2 ||w||^2   subject to   G L^-T w <= h - G x0.

Its dual is a nonnegative least squares problem. Each round keeps the limits that hold, and adds the most violated. So
the value rises, and each round's multipliers are a witness. Most leaves are cut off after one or two.

References
----------
C. L. Lawson and R. J. Hanson, "Solving Least Squares Problems", on least distance programming.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dcocp.aliases import Array, Indices
from dcocp.checker.dense_fits import FitBounds, submatrix
from dcocp.checker.dense_problem import TreeNode
from dcocp.choices.conic import LONG_STEP

MOST_FIT_ROUNDS = 40  # the conic solver takes a leaf that needs more
NEW_LIMITS = 20  # in the first round, and so many more in each: few are enough to cut off a poor leaf
HOLDS = 1e-11  # a limit that is violated by less holds
CONTRADICTORY = 1e-9  # with a smaller residual in the dual, the limits all but contradict each other

# The work of a round, in the units of `tree.py`.
ROUND_SETUP_WORK = 2
ROUND_WORK_PER_ENTRY = 1e-5  # of a matrix that is read once
ROUND_WORK_PER_FLOP = 1e-6  # of the factorisation, or of the dual problem


class LimitedFit(NamedTuple):
    """A bound, and its witness. That `is_solved` if it meets all limits."""

    bound: float
    x: Array
    multipliers: Array  # of the rows
    is_solved: bool
    work: float


class LimitedFits:
    """`pause` is called between the rounds of a long fit, and may raise."""

    def __init__(self, bounds: FitBounds, pause: Callable[[], None]) -> None:
        problem = bounds.problem
        self._bounds = bounds
        self._pause = pause
        self._g = problem.slope(0 * problem.g)
        # Many rows, such as those of a temperature far from every heater, cannot reach their limits.
        rows = problem.rows
        self._rows = np.flatnonzero(rows.can_bind(problem.lower - problem.centre, problem.upper - problem.centre))
        matrix, low, high, _ = rows.only(self._rows)
        self._columns = np.ascontiguousarray(matrix.T)
        self._low = low + matrix @ problem.centre
        self._high = high + matrix @ problem.centre

    def work(self, size: int) -> float:
        """Return about that of a first round, for a leaf with so many entries."""
        entries = size * (4 * size + 2 * len(self._rows))
        return ROUND_SETUP_WORK + ROUND_WORK_PER_ENTRY * entries + ROUND_WORK_PER_FLOP * size**3 / 3

    def fit(self, leaf: TreeNode, cutoff: float) -> LimitedFit:
        problem = self._bounds.problem
        lower, upper = problem.bounds(leaf)
        free = np.flatnonzero(lower < upper)
        x = np.where(lower < upper, 0.0, lower)
        fixed = np.flatnonzero(x)
        H = submatrix(problem.H, free) + np.diag(self._bounds.ridge[free])
        L = linalg.cholesky(H, lower=True, check_finite=False)
        x0 = -linalg.cho_solve((L, True), (self._g + x[fixed] @ problem.H[fixed])[free], check_finite=False)

        # The limits are the bounds and then the rows: first on their upper sides, and then on their lower sides.
        columns = self._columns[free]
        at_fixed = x[fixed] @ self._columns[fixed]
        h = np.concatenate([upper[free], self._high - at_fixed, -lower[free], at_fixed - self._low])
        held = np.empty(0, dtype=np.intp)
        multipliers = np.zeros(len(problem.rows.high))
        x[free] = x0
        bound = -math.inf
        work = 0.0
        for k in range(1, MOST_FIT_ROUNDS + 1):
            work += self.work(len(free))
            values = np.append(x[free], x[free] @ columns)
            excess = np.append(values, -values) - h
            excess[held] = 0
            new = worst_of_runs(excess, np.flatnonzero(excess > HOLDS), k * NEW_LIMITS)
            if not len(new):
                bound = max(bound, self._bounds.within_limits(leaf, x, multipliers))
                return LimitedFit(bound, np.clip(x, lower, upper), multipliers, True, work)

            if work > LONG_STEP:
                self._pause()
            held = np.append(held, new)
            sides, places = np.divmod(held, len(values))
            signs = 1 - 2 * sides
            normals = signs * _columns_of(columns, places)
            work += ROUND_WORK_PER_FLOP * len(free) * len(held) * (len(free) + 6 * len(held))
            solution = _least_distance(linalg.solve_triangular(L, normals, lower=True), h[held] - x0 @ normals)
            if solution is None:
                break
            w, y = solution
            x[free] = x0 + linalg.solve_triangular(L, w, lower=True, trans="T")
            multipliers[self._rows] = np.bincount(places, signs * y, len(values))[len(free) :]
            held = held[y > 0]
            bound = max(bound, self._bounds.within_limits(leaf, x, multipliers))
            if bound >= cutoff:
                break
        return LimitedFit(bound, np.clip(x, lower, upper), multipliers, False, work)


def worst_of_runs(excess: Array, violated: Indices, count: int) -> Indices:
    """Neighbouring limits say nearly the same. So cut those that are violated into runs, and take the worst of each."""
    runs = np.arange(len(violated)) * count // max(len(violated), 1)
    order = np.lexsort([-excess[violated], runs])
    return violated[order[np.diff(runs, prepend=-1) > 0]]


def _columns_of(columns: Array, places: Indices) -> Array:
    """Return some columns of the identity followed by this matrix."""
    size = len(columns)
    chosen = 1.0 * (np.arange(size)[:, None] == places)
    chosen[:, places >= size] = columns[:, places[places >= size] - size]
    return chosen


def _least_distance(normals: Array, limits: Array) -> tuple[Array, Array] | None:
    """Return the shortest w with w.normals <= limits, and the multipliers; or None if none is found."""
    from scipy.optimize import nnls  # late, since SciPy's optimisers are slow to import

    lengths = np.linalg.norm(normals, axis=0)
    if not lengths.all():
        return None
    unit = np.max(-limits / lengths)
    if not unit > 0:
        return None
    E = -np.vstack([normals, limits / unit]) / lengths
    try:
        u, _ = nnls(E, np.eye(1, len(E), len(E) - 1)[0])
    except RuntimeError:  # it has run out of steps
        return None
    residual = 1 - E[-1] @ u
    if not residual > CONTRADICTORY:
        return None
    y = unit * u / residual / lengths
    return -normals @ y, y
