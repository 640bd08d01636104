"""Each claim rests on the checker: a poor witness proves little, and a tolerance comes from the result alone."""

import math

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, at, state, total, values
from rods import Rod, means
from stopped_solves import at_moment, ctrl_c

import dcocp
from dcocp import Constraint
from dcocp.checker import ray, tangent
from dcocp.checker.duality import Bound
from dcocp.checks.verify import NOT_ASKED
from dcocp.choices import search
from dcocp.constraints.lagrangians import Lagrangian
from dcocp.dc.stopping import CONVERGED, Ending
from dcocp.verdict.judge import Bounds, Evidence, judge

MESH = UnitIntervalMesh(4)
PAIR = VectorFunctionSpace(MESH, "R", 0, dim=2)


def weighted(*weights):
    return lambda u, y=None: assemble(dot(Constant(weights), u) * dx)


def first_near_one(u):
    return assemble((u[0] - 1) ** 2 * dx)


@pytest.mark.parametrize("proposal", [CONVERGED, Ending("infeasible", "Relax that.")])
@pytest.mark.parametrize("source", Bounds._fields)
@pytest.mark.parametrize("value", [6.5, math.inf])
def test_a_bound_above_a_feasible_control_voids_every_claim(proposal, source, value):
    bounds = Bounds(**{source: Bound(value, terms=1.0)})
    known = {"f": 5.0, "is_feasible": True, "share": 1e-6, "bounds": bounds, "is_convex": True, "is_minimum": True}
    found = judge(Evidence(proposal, NOT_ASKED, None, None, "", **known))
    assert (found.status, found.optimality, found.lower_bound) == ("stalled", "not shown", -math.inf)
    assert "fault in dcocp" in found.warning


def test_infeasible_is_not_said_on_a_proposal_alone():
    found = judge(Evidence(Ending("infeasible", "Relax that."), NOT_ASKED, None, None, ""))
    assert found.status == "stalled"


@pytest.mark.parametrize("seed", range(4))
def test_no_witness_gives_a_false_bound_or_a_false_ray(seed):
    problem = Plate(4).problem(penalty=dcocp.SupportBudget(0.5), constraints=[Constraint(state, -0.03, 0.03)])
    feasible = problem.solve("relaxation")
    F, regulariser, constraints = problem._functional, problem._regulariser, problem._constraints
    random = np.random.default_rng(seed)
    for size in (1e-3, 1, 1e15, 1e30):
        u = at(F, regulariser.clip(values(feasible.control) + random.normal(size=32)))
        y = size * random.normal(size=25) * (random.random(25) < 0.3)
        witness = tangent.Witness(u, y, [size * random.normal()])
        assert tangent.bound_from(F, regulariser, constraints, witness).lower_bound <= feasible.objective
        size = ray.excluded_size(F, regulariser, u, Lagrangian(constraints, y))
        assert size < abs(values(feasible.control)).max()


@pytest.mark.parametrize("bound", [None, 1e9, 1e20])
@pytest.mark.parametrize("alpha", [0, 1e-16])
def test_a_number_that_the_cost_ignores_still_has_to_meet_its_constraint(bound, alpha):
    """By hand: u = (1, 2), since both numbers have the same price."""
    enough = Constraint(weighted(1, 1), lower=3)
    settings = {"alpha": alpha, "penalty": dcocp.L1(1e-3), "bounds": (bound and -bound, bound), "constraints": [enough]}
    result = dcocp.ControlProblem(first_near_one, PAIR, **settings).solve()
    assert result.converged
    assert values(result.control) == pytest.approx([1, 2], abs=1e-6)


@pytest.mark.parametrize("start", [1e-12, 1e14])
@pytest.mark.parametrize("cost", [first_near_one, weighted(-1, 0)], ids=["quadratic", "linear"])
def test_the_size_of_the_start_sets_no_tolerance(start, cost):
    bounds = None if cost is first_near_one else (0, 1)
    result = dcocp.ControlProblem(cost, PAIR, alpha=0, bounds=bounds).solve([start, 0])
    assert result.converged
    assert values(result.control)[0] == pytest.approx(1, abs=1e-6)


def test_a_tiny_start_of_a_linear_cost_is_not_taken_for_the_end():
    U = FunctionSpace(MESH, "DG", 0)
    result = dcocp.ControlProblem(lambda u: assemble(-u * dx), U, alpha=0, bounds=(0, 1)).solve(1e-12)
    assert result.converged
    assert result.objective == pytest.approx(-1)


def test_iterates_that_tend_to_zero_end_there():
    plate = Plate(4)
    result = plate.problem(lambda u: assemble(plate.state(u) ** 2 * dx), penalty=None).solve(3)
    assert (result.status, result.optimality) == ("converged", "global minimum")
    assert not values(result.control).any()


@pytest.mark.parametrize("bound", [None, 1e20])
def test_a_ray_that_reaches_only_so_far_says_how_far(bound):
    """The second number has to be 1e7, which the method of multipliers does not reach."""
    limits = [Constraint(weighted(1, 1), 1, 1), Constraint(weighted(1, 1 + 1e-7), 2, 2)]
    problem = dcocp.ControlProblem(
        weighted(0, 0.0), PAIR, alpha=1e-6, bounds=(bound and -bound, bound), constraints=limits
    )
    assert "No control meets the constraints." in problem.replace(bounds=(-1e5, 1e5)).solve().message
    assert problem.solve().control.dat.data_ro[1] == pytest.approx(1e7, rel=1e-3)
    result = problem.solve(inner=dcocp.ActiveSet())
    assert result.status == "infeasible"
    assert "No control with values up to 1e+06 meets the constraints, but a larger one may." in result.message


def test_a_fold_of_the_pde_is_no_critical_point():
    """The cost falls all the way to the fold of Bratu's equation, where its curvature has no limit."""
    mesh = UnitIntervalMesh(10)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)

    def model(u):
        y, v = Function(V), TestFunction(V)
        solve((y.dx(0) * v.dx(0) - (exp(y) + 3 * u) * v) * dx(degree=5) == 0, y, DirichletBC(V, 0, "on_boundary"))
        return assemble((y - 5) ** 2 * dx), y

    for alpha in (0, 1e-2):
        result = dcocp.ControlProblem(model, U, alpha=alpha).solve(max_iterations=60)
        assert not result.converged
        assert result.objective < result.history.f[0]


@pytest.mark.parametrize("moment", [3, 10, 30])
def test_only_a_feasible_control_is_called_the_best_feasible(moment):
    problem = Plate().problem(penalty=None, constraints=[Constraint(state, -0.01, 0.01)])
    with at_moment(moment, ctrl_c):
        result = problem.solve(20, inner=dcocp.ActiveSet())
    assert result.status == "interrupted"
    assert "best feasible" not in result.message or result.violation[0] < 1e-8


def test_a_convex_cost_is_not_blamed_for_a_constraint():
    ring = Constraint(lambda u, y: assemble(dot(u, u) * dx), lower=4)
    problem = dcocp.ControlProblem(first_near_one, PAIR, alpha=1, constraints=[ring])
    result = problem.solve([1, 1])
    assert result.converged
    assert "the constraints are not known to be convex" in result.optimality
    assert problem.certify(result).reason == "the constraints are not known to be convex"


def test_a_search_that_finds_nothing_holds_no_support(monkeypatch):
    """With no work allowed it finds nothing. The budget's own stages must then be free to choose."""
    monkeypatch.setattr(search, "LONG", 0)
    monkeypatch.setattr(search.DenseSearch, "run", lambda self, *_, run=search.DenseSearch.run: run(self, 0))
    warm = Constraint(means, lower=0.3)
    problem = Rod(8).problem(alpha=1e-4, penalty=dcocp.SupportBudget(0.4), bounds=(0, 9), constraints=[warm])
    result = problem.solve("relaxation")
    assert result.converged
    assert result.violation[0] < 1e-7


def test_a_model_that_fails_at_each_rounding_still_gives_a_result():
    """It can be solved midway between the levels, and at no level."""
    U = FunctionSpace(MESH, "DG", 0)
    problem = dcocp.ControlProblem(lambda u: assemble(-ln(u * (1 - u)) * dx), U, alpha=1, penalty=dcocp.Levels([0, 1]))
    result = problem.solve(0.5)
    assert result.status == "failed"
    assert set(values(result.control)) <= {0, 1}


def test_a_constraint_keeps_its_tolerance_when_the_metric_is_renewed():
    """From far away, the quartic's curvature is 1e8 times that at the solution. By hand, a = -b / unit = 1 there."""
    U = FunctionSpace(MESH, "DG", 0)
    unit = Constant(1e6)

    def model(u):
        a, b = u["a"] - 2, u["b"] / unit
        return assemble((a**4 + a**2 + b**4 + b**2) * dx)

    balance = Constraint(lambda u, y: assemble((u["a"] + u["b"] / unit) * dx), 0, 0)
    problem = dcocp.ControlProblem(model, {"a": U, "b": U}, alpha=0, constraints=[balance])
    result = problem.solve({"a": 1e4, "b": 0})
    assert result.converged
    assert result.violation[0] < 1e-7
    assert result.objective == pytest.approx(4, rel=1e-6)


def test_a_total_at_round_off_is_met_where_the_cost_presses_the_control_on_its_bound():
    plate = Plate(4)
    tiny = Constraint(total, 1e-20, 1e-20)
    problem = plate.problem(lambda u: assemble((plate.state(u) + 1) ** 2 * dx), bounds=(0, 1), constraints=[tiny])
    result = problem.replace(penalty=None).solve()
    assert result.converged
    assert result.objective == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("most", [1e-3, 1e-2, 1e-1])
def test_an_infeasible_result_is_the_control_that_its_ray_is_for(most):
    small = Constraint(lambda u, y: assemble(u**2 * dx), upper=most)
    warm = Constraint(lambda u, y: assemble(y * dx), lower=0.1)
    result = Plate(4).problem(penalty=dcocp.L1(1e-3), constraints=[small, warm]).solve()
    assert result.status == "infeasible"
    assert f"constraints[1] by {result.violation[1]:.3g}" in result.message
