import functools
import itertools

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, example, replayed, values
from hypothesis import given, settings
from hypothesis import strategies as st

import dcocp
from dcocp.relaxation.search import Relaxation


@pytest.mark.parametrize(
    "share, n, best, bound",
    [
        (0.2, 32, 0.01020477, 0.01020461),
        (0.5, 32, -0.00405083, -0.00405118),
        (1.2, 32, -0.03805439, -0.03805447),
        (0.5, 64, -0.00431890, -0.00431892),
    ],
)
def test_the_relaxation_finds_and_proves_the_global_minimum(share, n, best, bound):
    problem = example(1, n, 1e-4, share)
    result, from_zero = problem.solve(initial="relaxation"), problem.solve()
    certificate = problem.certify(result)
    assert result.converged and bound - 1e-8 <= result.objective <= best + 1e-6 and "within" in result.optimality
    assert 0 <= certificate.gap < 1e-4 * problem.objective(0) and certificate.lower_bound <= best + 1e-8
    assert 'initial="relaxation"' in from_zero.optimality
    assert problem.certify(from_zero).lower_bound == pytest.approx(certificate.lower_bound, abs=1e-6)


def test_the_cost_in_solves_at_n_128():
    problem = example(1, 128, 1e-4, 0.5)
    result = problem.solve(initial="relaxation")
    certificate = problem.certify(result)
    assert result.pde_solves + certificate.pde_solves < 2000 and certificate.gap < 1e-4 * problem.objective(0)


@pytest.mark.parametrize("penalty", [None, dcocp.L1(1e-3), dcocp.L1MinusL2(1e-3)], ids=str)
def test_a_global_minimum_is_certified_for_two_solves(penalty):
    problem = example(1, 16).replace(penalty=penalty)
    certificate = problem.certify(problem.solve())
    assert 0 <= certificate.gap < 1e-11 and certificate.pde_solves == 2


@functools.cache
def tiny():
    mesh = UnitIntervalMesh(5)
    mesh.coordinates.dat.data[:] **= 1.5
    plate = Plate.__new__(Plate)
    plate.V, plate.U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    plate.v, plate.bc = TestFunction(plate.V), DirichletBC(plate.V, 0, 1)
    plate.a = inner(grad(TrialFunction(plate.V)), grad(plate.v)) * dx
    plate.target = Function(plate.V).interpolate(sin(7 * SpatialCoordinate(mesh)[0]))
    return plate, plate.problem(), plate.matrices()


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["box", "free", "one side"]), st.booleans(), st.sampled_from([0, 1, 300]))
def test_no_feasible_control_lies_below_the_bound(seed, kind, varying, limit):
    plate, problem, (H, b, c, w) = tiny()
    random = np.random.default_rng(seed)
    field = lambda array: Function(plate.U, val=np.array(array, dtype=float))  # noqa: E731
    alpha, ratio = 10 ** random.uniform(-3.5, -1), random.choice([0, 0.3, 1, 3])
    beta = 10 ** random.uniform(-3, -1) * (random.uniform(0, 2, 5) if varying else np.ones(5))
    reference = random.normal(size=5) * random.choice([0, 3])
    lower = random.uniform(-9, 2, 5) - (np.inf if kind == "free" else 0)
    upper = np.where(kind == "box", np.nan_to_num(lower, neginf=0) + random.choice([0, 4, 12, 12], 5), np.inf)
    penalty = dcocp.L1MinusL2(field(beta), ratio) if ratio else dcocp.L1(field(beta))
    problem = problem.replace(
        alpha=alpha, penalty=penalty, reference=field(reference), bounds=(field(lower), field(upper))
    )

    def f(u):
        rest = (alpha / 2 * (u - reference) ** 2 + beta * abs(u)) @ w - ratio * np.sqrt((beta * u) ** 2 @ w)
        return np.einsum("...i,ij,...j", u, H / 2, u) + u @ b + c + rest

    relaxation = Relaxation(problem._functional, problem._regulariser)
    start = relaxation.solve(limit + 1)
    grid = np.clip(list(itertools.product([-40, -9, -4, -1, 0, 1, 4, 9, 40], repeat=5)), lower, upper)
    starts = [start, grid[f(grid).argmin()], *random.normal(0, 8, (4, 5))]
    found = [values(problem.solve(field(u), tol=1e-5).control) for u in starts]
    least = min(f(grid).min(), *map(f, found))
    assert -np.inf < relaxation.lower_bound <= least
    if limit == 300 and ratio == 0:
        assert relaxation.lower_bound == pytest.approx(least, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": (-10, 25)},
        {"reference": 4},
        {"penalty": dcocp.L1MinusL2(4e-3, ratio=2)},
        {"alpha": 0},
        {"bounds": (2, 20)},
        {"bounds": None},
        {"bounds": (0, None)},
    ],
    ids=str,
)
def test_the_bound_is_tight_in_other_settings(settings):
    problem = example(1, 32, 1e-4, 0.4).replace(**settings)
    result = problem.solve(initial="relaxation")
    assert result.converged and 0 <= problem.certify(result).gap < 1e-3 * max(
        problem.objective(2), abs(result.objective)
    )


def test_replay_can_certify_too():
    problem = Plate(4).problem()
    assert replayed(problem).certify(problem.solve()).gap < 1e-11


def test_nothing_is_claimed_without_a_proof():
    plate = Plate(4)
    cases = {
        "not known to be convex": plate.problem(lambda u: plate.model(u + u**3)),
        "only L1 and L1MinusL2": plate.problem(penalty=dcocp.MCP(1e-3, 5)),
        "ksp_rtol": plate.problem(solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}),
        "a bound is infinite": plate.problem(alpha=0, bounds=None),
    }
    for reason, problem in cases.items():
        certificate = problem.certify(0)
        assert certificate.lower_bound == -np.inf and certificate.gap == np.inf and reason in repr(certificate)
        with pytest.raises(ValueError, match=f"initial.*{reason}"):
            problem.solve(initial="relaxation")
