"""What holds for every problem, tried on draws from the whole manual; and the faults that once broke it.

1. The answer and the work do not depend on units.
2. A result is never worse than a feasible start, and a problem with a feasible start is not "infeasible".
3. "Converged" and "global minimum" agree with the result's violation and bound. A convex problem converges.
4. Once iterations have begun, a failure gives a result, whose message names the user's line.

`DCOCP_SEEDS=20 ./run -m pytest tests/test_claims.py` tries more draws.
"""

import inspect
import os
from pathlib import Path

import numpy as np
import pytest
from drawn import CONVEX, PENALTIES, Draw, Units
from firedrake import *
from helpers import Plate, state, total, values

import dcocp
from dcocp import Constraint

SEEDS = range(int(os.environ.get("DCOCP_SEEDS", 1)))
draws = pytest.mark.parametrize("penalty, seed", [(penalty, seed) for seed in SEEDS for penalty in PENALTIES])


@draws
@pytest.mark.quick_cases(4)
def test_units_change_neither_the_answer_nor_the_work(penalty, seed):
    standard = Draw(penalty, seed)
    other = Draw(penalty, seed, Units.drawn(np.random.default_rng([seed, len(penalty)])))
    expected = standard.problem.solve()
    found = other.problem.solve()
    assert (found.status, found.optimality) == (expected.status, expected.optimality)
    assert found.objective == pytest.approx(expected.objective, rel=1e-7)
    assert found.pde_solves == pytest.approx(expected.pde_solves, rel=0.25)


@draws
@pytest.mark.quick_cases(4)
def test_a_result_is_no_worse_than_a_feasible_start(penalty, seed):
    draw = Draw(penalty, seed)
    start = draw.start
    for iterations in (1, 3, 500, 500):
        result = draw.problem.solve(start, max_iterations=iterations)
        assert result.status != "infeasible" and draw.violation(result.control) <= 1e-7
        assert result.objective <= draw.problem.objective(start) * (1 + 1e-7)
        start = result.control


@draws
@pytest.mark.quick_cases(4)
def test_claims_agree_with_the_violation_and_the_bound(penalty, seed):
    draw = Draw(penalty, seed)
    result = draw.problem.solve()
    other = draw.problem.solve(draw.start)
    assert result.verified and result.status != "infeasible"
    assert result.lower_bound <= other.objective * (1 + 1e-7)
    if penalty in CONVEX:
        assert result.converged and result.optimality == "global minimum"
    if result.converged:
        assert draw.violation(result.control) <= 1e-7
    if result.optimality == "global minimum":
        assert result.objective <= other.objective * (1 + 1e-7)
        assert result.lower_bound == -np.inf or result.objective <= result.lower_bound * (1 + 1e-5)


def cliff(y):
    """No term at all, but only while the state is above -1/8. The best state is not."""
    return conditional(y > -1 / 8, 0, ln(-1 - y**2))


@pytest.mark.parametrize("penalty", ["none", "L1", "TV", "group", "MCP"])
@pytest.mark.quick_cases(1)
def test_a_failure_midway_gives_a_result_that_names_the_line(penalty):
    draw = Draw(penalty, seed=0, reaction=cliff, level=-1)
    result = draw.problem.solve()
    assert not result.converged and result.objective < result.history.f[0]
    assert result.misfit == pytest.approx(draw.model(result.control)[0])
    source, first = inspect.getsourcelines(Draw.model)
    line = first + next(i for i, text in enumerate(source) if "solve(" in text)
    assert f"A solve at line {line} of drawn.py fails" in result.message


@pytest.mark.parametrize("place", ["cost", "constraint"])
def test_a_kink_is_named_early_and_again_if_the_solve_stalls(place, caplog):
    plate = Plate(4)

    def size(u, y):
        return assemble(abs(u) * dx)

    def model(u):
        cost, y = plate.model(u)
        return cost + 2e-3 * size(u, y) if place == "cost" else cost, y

    constraints = [Constraint(size, upper=0.5)] if place == "constraint" else []
    problem = plate.problem(model, penalty=None, constraints=constraints)
    line = f"{Path(__file__).name}:{size.__code__.co_firstlineno + 1}"
    assert line in caplog.text and "abs" in caplog.text and "L1" in caplog.text
    result = problem.solve(max_iterations=5)
    assert not result.converged and line in result.message


def test_a_path_over_rising_budgets_grows_its_support():
    shares = [1 / 16, 1 / 8, 1 / 4]
    path = Plate().problem(alpha=1e-4, penalty=dcocp.SupportBudget(0.5)).path(shares)
    assert [result.support for result in path] == pytest.approx(shares)
    assert path[0].objective > path[1].objective > path[2].objective


def test_a_restart_from_the_global_minimum_of_a_budget_stays_there():
    problem = Plate(16).problem(alpha=1e-4, penalty=dcocp.SupportBudget(0.15), bounds=(-30, 30))
    best = problem.solve("relaxation")
    assert problem.solve(best).objective <= best.objective * (1 + 1e-12)


@pytest.mark.parametrize("alpha", [1e-12, 1e-18, 1e-30])
def test_a_tiny_alpha_is_as_good_as_none(alpha):
    problem = Plate().problem(alpha=0, penalty=dcocp.L1(1e-3))
    expected = problem.solve()
    found = problem.replace(alpha=alpha).solve()
    assert found.converged and found.objective == pytest.approx(expected.objective, rel=1e-7)


@pytest.mark.parametrize("penalty", [dcocp.L1, dcocp.TV])
def test_a_solve_at_the_critical_beta_converges(penalty):
    problem = Plate().problem(penalty=penalty(1))
    result = problem.replace(penalty=penalty(problem.critical_beta())).solve()
    assert result.converged and np.ptp(values(result.control)) < 1e-6


def test_a_bound_at_round_off_is_as_good_as_zero():
    zero, tiny = (Plate().problem(constraints=[Constraint(total, b, b)]).solve() for b in (0, 1e-13))
    assert tiny.converged and tiny.objective == pytest.approx(zero.objective, rel=1e-10)


def test_a_control_in_other_units_can_still_meet_a_constraint():
    """By hand: a <= 1 and a + b / unit >= 2 give a = b / unit = 1."""
    U = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    gain = Constant(1e-8)
    result = dcocp.ControlProblem(
        lambda u: assemble((u["a"] ** 2 + (gain * u["b"]) ** 2) / 2 * dx),
        {"a": U, "b": U},
        alpha=0,
        bounds={"a": (0, 1), "b": (0, 1e9)},
        constraints=[Constraint(lambda u, y: assemble((u["a"] + gain * u["b"]) * dx), lower=2)],
    ).solve()
    assert result.converged and result.objective == pytest.approx(1)


def test_a_limit_on_a_fine_mesh():
    """NumPy may overwrite an array of 256 kB or more, if only a bound method such as `a.__mul__` refers to it.

    The value is PIQP's, for the same discrete problem.
    """
    settings = {"alpha": 1e-4, "penalty": dcocp.L1(1e-3), "bounds": (-30, 30)}
    result = Plate(128).problem(constraints=[Constraint(state, upper=0.1)], verify=False, **settings).solve()
    assert result.converged and result.solvers[-1] == "interior point" and result.pde_solves < 400
    assert result.objective == pytest.approx(0.0292226285, abs=1e-9)
