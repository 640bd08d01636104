"""A convex conic program, which Clarabel solves. Its point and multipliers are only witnesses, and claim nothing.

    minimise 1/2 z.Pz + q.z + c   subject to   lower <= z <= upper,   low <= A z <= high,   C z + d in some cones.

References
----------
P. J. Goulart and Y. Chen, "Clarabel: an interior-point solver for conic programs with quadratic objectives".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dcocp.aliases import Array, Indices
from dcocp.checker.dense_problem import row_ranges

ACCURACY = 1e-11  # asked of Clarabel; each further digit costs about one more of its steps
MOST_STEPS = 60  # it needs 10 to 25, unless round-off keeps it from that accuracy
LOOSE = 1e3  # a limit with more room spoils the accuracy, so it is left out unless the solution needs it

# The work of a solve, in the units of `tree.py`. These were fitted to measured times.
SETUP_WORK = 9
WORK_PER_ENTRY = 4e-4  # of the matrices, in each step
WORK_PER_FLOP = 1e-6  # of the dense factorisation, in each step
CONIC_STEPS = 20
LONG_STEP = 10  # the work from which each step is worth a pause


class Cones(NamedTuple):
    """Each run of equal `labels` in v = matrix z + offsets has v[0] >= ||v[1:]||."""

    matrix: Array
    offsets: Array
    labels: Indices


class ConicProgram(NamedTuple):
    """The program above."""

    P: Array
    q: Array
    c: float
    lower: Array
    upper: Array
    A: Array
    low: Array
    high: Array
    cones: Cones

    def value(self, z: Array) -> float:
        return float(z @ (self.P @ z / 2 + self.q) + self.c)


class ConicSolution(NamedTuple):
    """If nothing seems to be feasible, the multipliers are a ray, and z is only within its bounds."""

    z: Array
    is_solved: bool
    is_ray: bool
    multipliers: Array  # of the rows: positive at `high`, and negative at `low`
    cone_multipliers: Array
    work: float


def least_work(size: int) -> float:
    """Return about that of a program with a dense P of this size."""
    return SETUP_WORK + CONIC_STEPS * (WORK_PER_ENTRY + WORK_PER_FLOP * size) * size**2 / 2


def plain_ray(program: ConicProgram) -> ConicSolution | None:
    """Return the sum of the rows that no z within the bounds meets, if there are any."""
    least, most = row_ranges(program.A, program.lower, program.upper)
    ray = 1.0 * (least > program.high) - (most < program.low)
    z = np.clip(0.0, program.lower, program.upper)
    return (
        ConicSolution(z, False, True, ray, np.zeros_like(program.cones.offsets), SETUP_WORK / 2) if ray.any() else None
    )


def solve(program: ConicProgram, pause: Callable[[], None]) -> ConicSolution:
    """Take out the fixed entries, and the rows that the bounds decide. Solve for the rest."""
    free = program.lower < program.upper
    z = np.where(free, 0.0, program.lower)
    cones = program.cones
    if not free.any():
        return ConicSolution(z, True, False, np.zeros_like(program.high), np.zeros_like(cones.offsets), SETUP_WORK / 2)
    lower = program.lower[free]
    upper = program.upper[free]
    A = program.A[:, free]
    at_fixed = program.A @ z
    least, most = row_ranges(A, lower, upper)
    low = np.minimum(program.low - at_fixed, most)  # whatever is out of reach, is so only by round-off
    high = np.maximum(program.high - at_fixed, least)
    rest = ConicProgram(
        P=program.P[np.ix_(free, free)],
        q=(program.q + program.P @ z)[free],
        c=0.0,
        lower=lower,
        upper=upper,
        A=A,
        low=np.where(least >= low, -np.inf, low),
        high=np.where(most <= high, np.inf, high),
        cones=Cones(cones.matrix[:, free], cones.offsets + cones.matrix @ z, cones.labels),
    )
    solution, needs_more = _by_clarabel(rest, LOOSE, pause)
    if needs_more:
        work = solution.work
        solution = _by_clarabel(rest, math.inf, pause)[0]
        solution = solution._replace(work=work + solution.work)
    z[free] = solution.z
    return solution._replace(z=z)


def _by_clarabel(program: ConicProgram, loose: float, pause: Callable[[], None]) -> tuple[ConicSolution, bool]:
    """Leave out the limits with more room than `loose`. Also say whether the solution seems to need one of them."""
    import clarabel  # late, so that dcocp imports without it

    n = len(program.q)
    cones = program.cones
    A = np.vstack([program.A, np.eye(n)])
    low = np.concatenate([program.low, program.lower])
    high = np.concatenate([program.high, program.upper])
    equal = np.flatnonzero(low == high)
    above = np.flatnonzero((low < high) & (high < loose))
    below = np.flatnonzero((low < high) & (low > -loose))
    G = np.vstack([A[equal], A[above], -A[below], -cones.matrix])
    b = np.concatenate([high[equal], high[above], -low[below], cones.offsets])
    kinds = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    kinds += [clarabel.SecondOrderConeT(size) for size in np.bincount(cones.labels).tolist() if size]

    P = _compressed(np.triu(program.P))
    matrix = _compressed(G)
    dense = min(n, math.sqrt(2 * P.nnz + matrix.nnz))
    step = WORK_PER_ENTRY * (P.nnz + matrix.nnz + 20 * len(b)) + WORK_PER_FLOP * dense * (P.nnz + matrix.nnz)
    solver = clarabel.DefaultSolver(P, program.q, matrix, b, kinds, _settings(clarabel.DefaultSettings()))
    answer = _with_pauses(solver, pause) if step > LONG_STEP else solver.solve()
    status = str(answer.status)
    is_ray = "PrimalInfeasible" in status
    z = np.zeros(n) if is_ray else np.nan_to_num(answer.x, posinf=0, neginf=0)
    y = np.nan_to_num(answer.z, posinf=0, neginf=0)

    at_equal, at_above, at_below, at_cones = np.split(y, np.cumsum([len(equal), len(above), len(below)]))
    multipliers = np.zeros(len(A))
    multipliers[equal] = at_equal
    multipliers[above] += at_above
    multipliers[below] -= at_below

    values = A @ z * (1e30 if "DualInfeasible" in status else 1)  # z is then a direction of endless descent
    needs_more = bool((((high >= loose) & (values > high)) | ((low <= -loose) & (values < low))).any())
    z = np.clip(z, program.lower, program.upper)
    work = SETUP_WORK + answer.iterations * step
    return ConicSolution(z, status == "Solved", is_ray, multipliers[:-n], at_cones, work), needs_more


def _with_pauses(solver: Any, pause: Callable[[], None]) -> Any:
    """Clarabel would print an exception from its callback and go on, so that is raised afterwards."""
    raised: list[BaseException] = []

    def stops(_: object) -> bool:
        try:
            pause()
        except BaseException as error:
            raised.append(error)
        return bool(raised)

    solver.set_termination_callback(stops)
    answer = solver.solve()
    if raised:
        raise raised[0]
    return answer


def _compressed(matrix: Array) -> sparse.csc_array:
    """SciPy's own conversion takes as long as a small solve."""
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_array((matrix[rows, columns], rows, starts), shape=matrix.shape)


def _settings(settings: Any) -> Any:
    settings.verbose = False
    settings.max_threads = 1
    settings.max_iter = MOST_STEPS
    settings.tol_feas = ACCURACY
    settings.tol_gap_abs = ACCURACY
    settings.tol_gap_rel = ACCURACY
    settings.tol_infeas_rel = ACCURACY
    return settings
