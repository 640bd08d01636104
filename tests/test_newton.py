"""The interior point method on nonconvex problems, against SciPy on plain runs; and its linear algebra."""

import functools

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, launch, replayed, state, values
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import minimize

import dcocp
from dcocp import Constraint
from dcocp.compiler.dense_system import DenseSystem
from dcocp.compiler.system import AddedTerms
from dcocp.errors import Indefinite
from dcocp.subproblem.filter import Filter, Merit
from dcocp.subproblem.filter_search import FilterSearch

INTERIOR = "interior point"
ALPHA = 1e-3


@functools.cache
def rod():
    mesh = UnitIntervalMesh(8)
    return mesh, FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)


def cubic(u, height=1.0):
    mesh, V, _ = rod()
    (x,) = SpatialCoordinate(mesh)
    y, v = Function(V), TestFunction(V)
    solve((y.dx(0) * v.dx(0) + (30 * y**3 - 10 * u) * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return assemble((y - Constant(height) * (sin(pi * x) - sin(3 * pi * x))) ** 2 / 2 * dx(degree=4)), y


def mean(u, y):
    return assemble(y * dx)


def energy(u, y):
    return assemble(y**2 * dx)


LIMITS = [Constraint(state, upper=0.3), Constraint(mean, 0.02, 0.02)]


@functools.cache
def limited():
    return dcocp.ControlProblem(cubic, rod()[2], alpha=ALPHA, bounds=(-8, 8), constraints=LIMITS)


@pytest.fixture
def steps(monkeypatch):
    """The list of Newton's steps."""
    taken, advance = [], FilterSearch.advance
    monkeypatch.setattr(FilterSearch, "advance", lambda self, eps: taken.append(eps) or advance(self, eps))
    return taken


@pytest.fixture(params=["dense", "sparse"])
def route(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr("dcocp.tape.dense_model.LARGEST_DENSE_MODEL", 0)
    return request.param


@functools.cache
def by_slsqp():
    """Return the minimum of `limited`, from plain runs alone."""

    @functools.cache
    def run(x):
        u = Function(rod()[2])
        u.dat.data_wo[:] = x
        cost, y = cubic(u)
        return cost + ALPHA / 2 * np.mean(np.square(x)), 0.3 - values(y), mean(u, y) - 0.02

    limits = [{"type": kind, "fun": lambda x, i=i: run(tuple(x))[i]} for i, kind in ((1, "ineq"), (2, "eq"))]
    near = 1.01 * values(limited().solve().control)
    return minimize(lambda x: run(tuple(x))[0], near, bounds=[(-8, 8)] * 8, constraints=limits, tol=1e-11).fun


def test_a_nonlinear_pde_with_two_limits_has_slsqps_minimum(route, steps):
    problem = dcocp.ControlProblem(cubic, rod()[2], alpha=ALPHA, bounds=(-8, 8), constraints=LIMITS)
    result = problem.solve()
    assert problem._functional.takes_the_dense_route == (route == "dense")
    assert result.converged and result.verified and result.solvers == [INTERIOR] and len(steps) < 30
    assert result.objective == pytest.approx(by_slsqp(), rel=1e-7)
    assert values(result.state).max() == pytest.approx(0.3, abs=1e-9)


def test_the_multiplier_is_the_slope_of_the_minimum():
    shifted = [limited().replace(constraints=[LIMITS[0], Constraint(mean, m, m)]).solve() for m in (0.0199, 0.0201)]
    slope = (shifted[1].objective - shifted[0].objective) / 2e-4
    assert limited().solve().multipliers[1] == pytest.approx(-slope, rel=1e-4)


@pytest.mark.parametrize("start", ["result", "control", "near"])
def test_a_start_at_or_near_a_solution_ends_in_a_few_steps(start, steps):
    cold = limited().solve()
    problem = limited().replace(alpha=1.02 * ALPHA) if start == "near" else limited()
    cold_steps = len(steps)
    warm = problem.solve(cold.control if start == "control" else cold)
    assert warm.converged and len(steps) - cold_steps <= 4 < cold_steps
    assert warm.objective == pytest.approx(problem.solve().objective, rel=1e-9)


def test_a_start_that_meets_an_equality_of_zero_has_a_sane_multiplier():
    problem = limited().replace(constraints=[Constraint(lambda u, y: assemble(u * dx), 0, 0)])
    balanced = Function(rod()[2])
    balanced.dat.data_wo[:] = [0.1, 0.2, -0.3, 0.7, -0.7, 0.3, -0.2, -0.1]
    cold, warm = problem.solve(), problem.solve(balanced)
    assert warm.converged and warm.multipliers[0] == pytest.approx(cold.multipliers[0], rel=1e-6)


@pytest.mark.parametrize("penalty", [dcocp.L1(3e-2), dcocp.TV(1e-2)], ids=str)
def test_zeros_and_flat_regions_are_exact(penalty, route):
    result = dcocp.ControlProblem(cubic, rod()[2], alpha=ALPHA, penalty=penalty, constraints=LIMITS).solve()
    u = values(result.control)
    assert result.converged and result.verified and result.solvers == [INTERIOR]
    special = abs(u) if isinstance(penalty, dcocp.L1) else abs(np.diff(u))
    assert (special == 0).any() and special[special > 0].min() > 1e-3


def test_a_limit_that_cannot_be_met_ends_at_the_least_violation():
    """The energy is largest with all of the heat on."""
    problem = limited().replace(bounds=(0, 1), constraints=[Constraint(energy, lower=1)])
    result = problem.solve(0.3)
    assert result.status == "infeasible" and result.message.startswith("No control near this one")
    assert result.solvers == [INTERIOR] and values(result.control) == pytest.approx(1)


def test_a_cost_that_is_concave_at_the_start_is_minimised_with_a_total_variation():
    problem = dcocp.ControlProblem(
        lambda u: assemble(-((u - 0.1) ** 2) * dx), rod()[2], alpha=ALPHA, penalty=dcocp.TV(1e-3), bounds=(-3, 3)
    )
    result = problem.solve()
    assert result.converged and list(values(result.control)) == [-3] * 8


def test_a_long_subproblem_reports_and_can_be_stopped_and_resumed(tmp_path, steps):
    seen = []
    whole = limited().solve(callback=lambda record, u: seen.append((record.iteration, record.inner_iterations)))
    assert seen[0] == (1, 5) and [k for k, _ in seen[1:]] == list(whole.history.iteration[1:])
    all_steps = len(steps)

    stopped = limited().solve(callback=lambda record, u: True, checkpoint=tmp_path / "run.h5")
    assert (stopped.status, stopped.iterations) == ("stopped", 0)
    assert stopped.objective == pytest.approx(whole.objective, rel=1e-2)
    steps.clear()
    resumed = limited().solve(checkpoint=tmp_path / "run.h5")
    assert resumed.converged and resumed.objective == pytest.approx(whole.objective, rel=1e-9)
    assert len(steps) < all_steps


@pytest.mark.parametrize("start", [-5, -30])
@pytest.mark.quick_cases(1)
def test_a_reactor_that_can_run_away_reaches_its_set_point(start):
    """The value is Ipopt's, with the states as unknowns."""
    mesh = UnitIntervalMesh(16)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    target = 2 * sin(pi * SpatialCoordinate(mesh)[0])

    def model(heating):
        old, v, cost = Function(V).interpolate(target), TestFunction(V), 0
        for u in heating:
            y = old.copy(deepcopy=True)
            residual = ((y - old) / 0.05 - 3 * exp(y) - u) * v * dx + y.dx(0) * v.dx(0) * dx
            solve(residual == 0, y, DirichletBC(V, 0, "on_boundary"))
            cost, old = cost + assemble(0.05 * (y - target) ** 2 / 2 * dx), y
        return cost, y

    result = dcocp.ControlProblem(model, [R] * 10, alpha=1e-3, bounds=(-30, 10), measure=0.05 * dx(mesh)).solve(start)
    assert result.converged and result.verified and result.objective == pytest.approx(7.40948648e-5, rel=1e-7)


def test_a_soft_limit_with_a_huge_weight_is_the_hard_one():
    plate = Plate(4)
    hard = plate.problem(penalty=None, bounds=None, constraints=[Constraint(state, upper=0.02)])
    soft = dcocp.ControlProblem(
        lambda c: plate.model(c["heat"]),
        {"heat": plate.U, "slack": FunctionSpace(plate.mesh, "R", 0)},
        alpha={"heat": 1e-3, "slack": 0},
        penalty={"slack": dcocp.L1(1e8)},
        bounds={"slack": (0, None)},
        constraints=[Constraint(lambda c, y: Function(plate.V).interpolate(y - c["slack"]), upper=0.02)],
    )
    result = soft.solve()
    assert result.converged and result.objective == pytest.approx(hard.solve().objective, rel=1e-8)


@pytest.mark.slow
def test_a_replayed_model_takes_newtons_steps_too():
    result = replayed(limited()).solve()
    assert result.converged and result.solvers == [INTERIOR] and result.objective == pytest.approx(by_slsqp(), rel=1e-7)


def test_a_problem_too_large_to_factorise_takes_the_method_of_multipliers(too_large_to_factorise):
    result = dcocp.ControlProblem(cubic, rod()[2], alpha=ALPHA, bounds=(-8, 8), constraints=LIMITS).solve()
    assert result.converged and result.solvers == ["tao"] and result.objective == pytest.approx(by_slsqp(), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("largest", [4000, 0], ids=["dense", "sparse"])
def test_two_ranks_find_the_same_minimum(largest, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from test_newton import *\n"
        f"dcocp.tape.dense_model.LARGEST_DENSE_MODEL = {largest}\n"
        "result = limited().replace(penalty=dcocp.TV(1e-3) + dcocp.L1(1e-3)).solve()\n"
        "assert result.converged and result.solvers == [INTERIOR]\n"
        "print(f'{result.objective} ', end='')\n"  # in one write, since the ranks' outputs mingle
    )
    expected = limited().replace(penalty=dcocp.TV(1e-3) + dcocp.L1(1e-3)).solve().objective
    assert list(map(float, launch(script, ranks=2).split())) == pytest.approx([expected] * 2, rel=1e-9)


@given(seed=st.integers(0, 10**6), stiff=st.integers(0, 9))
def test_the_dense_system_knows_if_it_is_definite_and_keeps_its_digits(seed, stiff):
    """Rows of the stiffness 1e18 act as equations, so only the Hessian on their null space counts."""
    random = np.random.default_rng(seed)
    H, J, r = random.normal(size=(6, 6)), random.normal(size=(12, 6)), random.normal(size=6)
    H = H + H.T + 2 * np.eye(6)
    stiffness = np.where(np.arange(12) < stiff, 1e18, random.uniform(0, 0.2, 12))
    Z = np.linalg.svd(J[:stiff])[2][stiff:].T if stiff else np.eye(6)
    reduced = Z.T @ (H + 0.1 * np.eye(6) + J[stiff:].T * stiffness[stiff:] @ J[stiff:]) @ Z
    terms = AddedTerms(np.full(6, 0.1), np.ones(6, dtype=bool), stiffness, None, None, None)
    factorise = functools.partial(DenseSystem(H, J, 6, MPI.COMM_SELF).factorise, terms, lumped=False)
    if (np.linalg.eigvalsh(reduced) > 0).all():
        assert factorise()(r, None, 0.0)[0] == pytest.approx(Z @ np.linalg.solve(reduced, Z.T @ r), rel=1e-5, abs=1e-8)
    else:
        pytest.raises(Indefinite, factorise)


def test_the_filter_lets_either_fall_but_never_goes_back():
    first, second = Merit(theta=1.0, phi=0.0), Merit(theta=0.5, phi=1.0)
    sieve = Filter(first.theta)
    assert not sieve.accepts(first, Merit(1.1, 0.1), slope=-1, length=1)
    assert sieve.accepts(first, second, slope=1, length=1)
    assert not sieve.accepts(second, Merit(1.1, 0.5), slope=-1, length=1)
    assert sieve.accepts(second, Merit(1.1, -0.5), slope=-1, length=1)
    assert not sieve.accepts(Merit(1e-6, -1), Merit(0.0, -0.9), slope=-1, length=1)  # here phi has to fall
