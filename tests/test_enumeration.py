"""Random problems with four cells, whose minimum is found by enumeration in plain NumPy."""

import functools
import itertools

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, values
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dcocp

EDGE = 3e-4
LOOSE_SEED = 0  # for which the relaxation of each nonconvex kind leaves a gap
CELLS, LEVELS = 4, np.array([-5.0, -1.5, 0, 2, 7])


def two_humps(t):
    return np.minimum(np.minimum(t, 0.7 + 0.3 * t), 1.8 + 0.02 * t)


# Each makes a penalty from beta, and gives its textbook value from t = |u|, beta and the weights.
KINDS = {
    "L1": (dcocp.L1, lambda t, b, w: b * t @ w),
    "L1MinusL2": (lambda b: dcocp.L1MinusL2(b, 0.9), lambda t, b, w: b * t @ w - 0.9 * np.sqrt((b * t) ** 2 @ w)),
    "CappedL1": (lambda b: dcocp.CappedL1(b, 2), lambda t, b, w: b * np.minimum(t, 2) @ w),
    "MCP": (lambda b: dcocp.MCP(b, 3), lambda t, b, w: b * np.where(t < 3, t - t**2 / 6, 1.5) @ w),
    "SCAD": (
        lambda b: dcocp.SCAD(b, 1, 3),
        lambda t, b, w: b * np.select([t <= 1, t <= 3], [t, (6 * t - t**2 - 1) / 4], 2) @ w,
    ),
    "LogSum": (lambda b: dcocp.LogSum(b, 1), lambda t, b, w: b * np.log(1 + t) @ w),
    "Lp": (lambda b: dcocp.Lp(b, 0.5, 0.01), lambda t, b, w: b * (np.sqrt(t + 0.01) - 0.1) @ w),
    "Concave": (
        lambda b: dcocp.Concave(b, two_humps, lambda t: np.select([t < 1, t < 1.1 / 0.28], [1, 0.3], 0.02)),
        lambda t, b, w: b * two_humps(t) @ w,
    ),
    "L0": (dcocp.L0, lambda t, b, w: b * (t > 0) @ w),
    "Levels": (lambda b: dcocp.Levels(LEVELS), lambda t, b, w: 0),
    "SupportBudget": (lambda b: dcocp.SupportBudget(0.62), lambda t, b, w: np.where((t > 0) @ w > 0.62, np.inf, 0)),
    "L1+L0": (lambda b: dcocp.L1(2e-3) + dcocp.L0(b), lambda t, b, w: (2e-3 * t + b * (t > 0)) @ w),
    "Levels+L1": (lambda b: dcocp.Levels(LEVELS) + dcocp.L1(b), lambda t, b, w: b * t @ w),
    "L1+TV": (lambda b: dcocp.L1(b) + dcocp.TV(EDGE), lambda t, b, w: b * t @ w),
    "L0+TV": (lambda b: dcocp.L0(b) + dcocp.TV(EDGE), lambda t, b, w: b * (t > 0) @ w),
}


@functools.cache
def tiny():
    mesh = UnitIntervalMesh(CELLS)
    mesh.coordinates.dat.data[:] **= 1.5
    plate = Plate.__new__(Plate)
    plate.V, plate.U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    plate.v, plate.bc = TestFunction(plate.V), DirichletBC(plate.V, 0, 1)
    plate.a = inner(grad(TrialFunction(plate.V)), grad(plate.v)) * dx
    plate.target = Function(plate.V).interpolate(sin(7 * SpatialCoordinate(mesh)[0]))
    return plate, plate.problem(verify=False), plate.matrices()


def random_problem(kind, seed):
    """Return the problem, its f on arrays of controls, its bounds, and a maker of Functions."""
    plate, problem, (H, b, c, w) = tiny()
    random = np.random.default_rng(seed)
    field = lambda array: Function(plate.U, val=np.array(array, dtype=float))  # noqa: E731
    make, formula = KINDS[kind]
    beta = 10 ** random.uniform(-3, -1) * (random.uniform(0, 2, CELLS) if random.random() < 0.5 else np.ones(CELLS))
    reference = random.normal(size=CELLS) * random.choice([0, 3])
    lower, upper = random.uniform(-9, 0, CELLS), random.choice([0, 4, 12, 12], CELLS) + 0.0
    small = w.argmin()
    lower[small], upper[small] = random.choice([lower[small], 1]), 12
    lower[w.argmax()] = -9
    sides = random.choice(["both", "both", "lower", "none"])
    lower, upper = lower - (np.inf if sides == "none" else 0), upper + (0 if sides == "both" else np.inf)
    may_be_zero = sides == "both" or kind in ("L1", "Concave", "Levels")
    alpha = 0 if may_be_zero and random.random() < 0.3 else 10 ** random.uniform(-3.5, -1)
    problem = problem.replace(
        alpha=alpha, penalty=make(field(beta)), reference=field(reference), bounds=(field(lower), field(upper))
    )

    def f(u):
        penalty = formula(abs(u), beta, w) + EDGE * ("TV" in kind) * abs(np.diff(u[..., w.argsort()])).sum(-1)
        return ((u @ H / 2 + b) * u).sum(-1) + c + alpha / 2 * (u - reference) ** 2 @ w + penalty

    return problem, f, lower, upper, field


def enumerated(kind, f, lower, upper):
    """Return the least f on a grid, which then zooms in on the best point of each pattern of signs."""
    if "Levels" in kind:
        grid = np.array(list(itertools.product(LEVELS, repeat=CELLS)))
        return f(grid[((lower <= grid) & (grid <= upper)).all(axis=1)]).min()
    grid = np.clip(
        list(itertools.product([-40, -12, -6, -2.5, -0.7, 0, 0.7, 2.5, 6, 12, 40], repeat=CELLS)), lower, upper
    )
    grid = grid[f(grid).argsort()]
    u = grid[np.unique(np.sign(grid), axis=0, return_index=True)[1]]
    moves = np.array(list(itertools.product([0, -1, 1], repeat=CELLS)))
    for size in np.geomspace(8, 1e-4, 60):
        trials = np.clip(u[:, None] + size * moves, lower, upper)
        u = trials[np.arange(len(u)), f(trials).argmin(axis=1)]
    return f(u).min()


def judge(kind, seed):
    """Check every way to a bound. Return the result."""
    problem, f, lower, upper, field = random_problem(kind, seed)
    result = problem.solve("relaxation")
    assert result.converged
    assert result.objective == pytest.approx(f(values(result.control)), rel=1e-9, abs=1e-12)
    least = min(enumerated(kind, f, lower, upper), f(values(result.control)))
    early = problem.solve("relaxation", time_limit=0)
    elsewhere = problem.solve(field(np.random.default_rng(seed).normal(0, 5, CELLS)), max_iterations=1)
    assert -np.inf < result.lower_bound <= least
    assert early.lower_bound <= least
    assert elsewhere.lower_bound <= least
    return result


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
@example(seed=LOOSE_SEED)
@pytest.mark.quick_cases(3)
def test_no_bound_is_above_the_minimum_and_branching_closes_the_gap(kind, seed):
    result = judge(kind, seed)
    gap = result.objective - result.lower_bound  # F(0) is 0.15
    lower, upper = random_problem(kind, seed)[2:4]
    if "branch and bound" in result.solvers or seed == LOOSE_SEED:
        assert result.optimality == "global minimum"
        assert gap < 1e-8
    elif kind != "L1MinusL2" or np.isfinite(upper - lower).all():  # its chords need finite bounds
        assert gap < 5e-5  # the relaxation has left too little for a search
