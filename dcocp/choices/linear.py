"""A problem whose relaxation is a linear program goes to HiGHS, as a mixed-integer one.

That is a schedule with a price for each step and a band, for instance. Its relaxation runs along a limit, which no
schedule can, and only cutting planes lift that bound. This one is HiGHS's own, and is true to within its tolerances.

References
----------
Q. Huangfu and J. A. J. Hall, "Parallelizing the dual revised simplex method".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dcocp.aliases import Array, Indices
from dcocp.checker.dense_problem import DenseProblem
from dcocp.choices.conic import Program

MOST_UNKNOWNS = 64  # with more it seldom ends in a proof, and Ctrl-C has to wait for it
FLAT = 1e-9  # a curvature below this is what round-off has left of a diagonal that went into the chords
EVEN = 1e-9  # of a gap between levels: gaps that differ by less are equal
COST_SCALE = 1e3  # HiGHS ends at a gap of 1e-6, which SciPy does not let one change
INFEASIBLE = 2  # SciPy's status

# The work of one of its nodes, in the units of `tree.py`.
NODE_WORK = 3.0
WORK_PER_ENTRY = 2e-3


class Answer(NamedTuple):
    z: Array | None
    bound: float
    work: float


def suits(problem: DenseProblem, program: Program) -> bool:
    """Say whether the root's program is linear, and the levels are whole multiples of a gap."""
    gaps = np.nan_to_num(np.diff(problem.levels))
    is_even = ((gaps == 0) | (abs(gaps - gaps[:, :1]) <= EVEN * gaps)).all()
    is_linear = abs(program.P).max() <= FLAT and not len(program.cones.offsets)
    return bool(is_linear and is_even and problem.is_discrete and len(problem.g) <= MOST_UNKNOWNS)


def solve(problem: DenseProblem, program: Program, switches: Indices, work: float) -> Answer:
    """Solve for z = offset + gap k, with a whole k at the entries that have levels, and in the switches' columns."""
    entries = np.flatnonzero(problem.has_levels & (problem.lower < problem.upper))
    offset = np.zeros_like(program.q)
    offset[entries] = problem.lower[entries]
    gap = np.ones_like(offset)
    gap[entries] = np.diff(problem.levels[entries]).max(axis=1, initial=0)
    is_whole = np.zeros(len(offset), dtype=bool)
    is_whole[entries] = True
    is_whole[switches] = True

    matrix, low, high = program.rows
    upper = (program.upper - offset) / gap
    node_work = NODE_WORK + WORK_PER_ENTRY * np.count_nonzero(matrix)
    found = optimize.milp(
        COST_SCALE * program.q * gap,
        integrality=is_whole,
        bounds=optimize.Bounds((program.lower - offset) / gap, np.where(is_whole, np.rint(upper), upper)),
        constraints=optimize.LinearConstraint(matrix * gap, low - matrix @ offset, high - matrix @ offset),
        options={"node_limit": math.ceil(work / node_work), "mip_rel_gap": 0},
    )
    if found.status == INFEASIBLE:
        return Answer(None, math.inf, node_work)
    if found.x is None or found.mip_dual_bound is None:
        return Answer(None, -math.inf, work)
    z = offset + gap * found.x
    bound = found.mip_dual_bound / COST_SCALE + program.q @ offset + program.c - problem.error(z[: len(problem.g)])
    return Answer(z, bound, node_work * found.mip_node_count)
