"""A convex conic program, solved by Clarabel, with a lower bound that does not rest on how well it was solved:

    minimise 1/2 z.Pz + q.z + c   subject to   lower <= z <= upper,   low <= A z <= high,   C z + d in some cones.

Write all constraints as b - G z in K. For any y in the dual cone, and any point z0, a feasible z has

    objective(z) >= objective(z0) + y.(G z0 - b) + r.(z - z0) + 1/2 (z - z0).P(z - z0),    r = P z0 + q + G^T y.

At the solver's z0 and y the residual r is tiny, and the last two terms are bounded entry by entry. In the same way,
with no objective, y shows that nothing is feasible (Farkas's lemma).

References
----------
P. J. Goulart and Y. Chen, "Clarabel: an interior-point solver for conic programs with quadratic objectives".
A. Neumaier and O. Shcherbina, "Safe bounds in linear and mixed-integer linear programming".
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcocp.aliases import Array, Indices
from dcocp.checker.dense_problem import Rows

TOLERANCE = 1e-11  # asked of Clarabel; each further digit costs about one more of its steps
MOST_STEPS = 60  # it needs 10 to 25, unless round-off keeps it from the tolerance
MET = 1e-9  # a row that is violated by less counts as met, so that round-off proves no infeasibility
FAR = 1e7  # a bound beyond this is left out, since it would spoil the solver's accuracy
# Without a bound or a curvature, r is charged for a move of so many times 1 + |z0|. More leaves a wider gap.
REACH = 10
RAY_REACH = 1e5  # the same for a proof of infeasibility, whose r is far smaller than what it proves

# The work of a solve, in the units of `tree.py`. These were fitted to measured times.
SETUP_WORK = 6
WORK_PER_ENTRY = 4e-4  # of the matrices, in each step
WORK_PER_FLOP = 1e-6  # of the dense factorisation, in each step


class Cones(NamedTuple):
    """Each run of equal `labels` in v = matrix z + offsets has v[0] >= ||v[1:]||."""

    matrix: Array
    offsets: Array
    labels: Indices


class Program(NamedTuple):
    """The program above. P less the diagonal matrix of `moduli` is positive semidefinite."""

    P: Array
    q: Array
    c: float
    moduli: Array
    lower: Array
    upper: Array
    rows: Rows
    cones: Cones

    def value(self, z: Array) -> float:
        return float(z @ (self.P @ z / 2 + self.q) + self.c)


class Solution(NamedTuple):
    """`bound` is infinite if nothing is feasible. The multipliers are then a ray."""

    z: Array
    bound: float
    multipliers: Array  # of the rows: positive at `high`, and negative at `low`
    cone_multipliers: Array
    work: float


def solve(program: Program) -> Solution:
    """Take out the fixed entries, and the rows that the bounds decide. Solve for the rest."""
    free = program.lower < program.upper
    z = np.where(free, 0.0, program.lower)
    lower = program.lower[free]
    upper = program.upper[free]
    at_fixed = program.rows.matrix @ z
    rows = Rows(program.rows.matrix[:, free], program.rows.low - at_fixed, program.rows.high - at_fixed)
    cones = Cones(program.cones.matrix[:, free], program.cones.offsets + program.cones.matrix @ z, program.cones.labels)

    least, most = ranges(rows.matrix, lower, upper)
    ray = 1.0 * (least > rows.high + MET) - (most < rows.low - MET)
    if ray.any():
        return Solution(z, math.inf, ray, np.zeros_like(cones.offsets), SETUP_WORK / 2)
    if not free.any():
        ray = _violated(cones)
        bound = math.inf if ray.any() else program.value(z)
        return Solution(z, bound, np.zeros_like(at_fixed), ray, SETUP_WORK / 2)
    low = np.where(least >= rows.low - MET, -np.inf, rows.low)
    high = np.where(most <= rows.high + MET, np.inf, rows.high)

    P = program.P[np.ix_(free, free)]
    q = (program.q + program.P @ z)[free]
    rows = Rows(rows.matrix, low, high)
    solution = _by_clarabel(Program(P, q, program.value(z), program.moduli[free], lower, upper, rows, cones))
    z[free] = solution.z
    return solution._replace(z=z)


def ranges(matrix: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the largest value of each row within the bounds."""
    huge = 1e100  # unlike infinity, it can be multiplied by zero
    lower = np.maximum(lower, -huge)
    upper = np.minimum(upper, huge)
    positive = np.maximum(matrix, 0)
    negative = matrix - positive
    return positive @ lower + negative @ upper, positive @ upper + negative @ lower


def _violated(cones: Cones) -> Array:
    """Return 1 at the first row of each cone that its offsets lie outside."""
    is_first = np.diff(cones.labels, prepend=-1) != 0
    squares = np.bincount(cones.labels, ~is_first * cones.offsets**2)[cones.labels]
    return 1.0 * (is_first & (np.sqrt(squares) > cones.offsets + MET))


def _by_clarabel(program: Program) -> Solution:
    import clarabel  # late, so that dcocp imports without it

    n = len(program.q)
    cones = program.cones
    A = np.vstack([program.rows.matrix, np.eye(n)])
    low = np.concatenate([program.rows.low, program.lower])
    high = np.concatenate([program.rows.high, program.upper])
    equal = np.flatnonzero(low == high)
    above = np.flatnonzero((low < high) & (high < FAR))
    below = np.flatnonzero((low < high) & (low > -FAR))
    G = np.vstack([A[equal], A[above], -A[below], -cones.matrix])
    b = np.concatenate([high[equal], high[above], -low[below], cones.offsets])
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    kinds += [clarabel.SecondOrderConeT(size) for size in np.bincount(cones.labels).tolist() if size]

    P = _compressed(np.triu(program.P))
    matrix = _compressed(G)
    answer = clarabel.DefaultSolver(P, program.q, matrix, b, kinds, _settings(clarabel.DefaultSettings())).solve()
    z = np.nan_to_num(answer.x)
    y = np.nan_to_num(answer.z)  # an interior point method keeps it within the dual cone

    if _is_a_ray(program, G.T @ y, b @ y + MET * abs(y).sum()):
        bound = math.inf
    else:
        residual = program.P @ z + program.q + G.T @ y
        bound = program.value(z) + y @ (G @ z - b) - _most_gain(program, z, residual)

    at_equal, at_above, at_below, at_cones = np.split(y, np.cumsum([len(equal), len(above), len(below)]))
    multipliers = np.zeros(len(A))
    multipliers[equal] = at_equal
    multipliers[above] += at_above
    multipliers[below] -= at_below
    dense = min(n, math.sqrt(2 * P.nnz + matrix.nnz))
    step = WORK_PER_ENTRY * (P.nnz + matrix.nnz + 20 * len(b)) + WORK_PER_FLOP * dense * (P.nnz + matrix.nnz)
    z = np.clip(z, program.lower, program.upper)
    return Solution(z, bound, multipliers[:-n], at_cones, SETUP_WORK + answer.iterations * step)


def _most_gain(program: Program, z: Array, residual: Array) -> float:
    """Return the most by which a move from z within the bounds could lower the Lagrangian."""
    room = np.where(residual > 0, z - program.lower, program.upper - z)
    is_curved = program.moduli > 0
    reach = np.divide(abs(residual), 2 * program.moduli, out=REACH * (1 + abs(z)), where=is_curved)
    return float(abs(residual) @ np.where(is_curved | (room > FAR), np.minimum(room, reach), room))


def _is_a_ray(program: Program, slope: Array, limit: float) -> bool:
    """Say whether slope.z <= limit, which each feasible z has, fails throughout the bounds."""
    lowest = np.where(slope > 0, program.lower, program.upper)
    nearest = np.clip(0.0, program.lower, program.upper)
    lowest = np.where(abs(lowest) < FAR, lowest, nearest - RAY_REACH * np.sign(slope))
    return bool(slope @ lowest > limit)


def _compressed(matrix: Array) -> sparse.csc_array:
    """SciPy's own conversion takes as long as a small solve."""
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((matrix[rows, columns], rows, starts), shape=matrix.shape)


def _settings(settings: Any) -> Any:
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = MOST_STEPS
    settings.tol_feas = TOLERANCE
    settings.tol_gap_abs = TOLERANCE
    settings.tol_gap_rel = TOLERANCE
    return settings
