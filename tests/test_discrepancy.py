"""path(misfit=...), against a problem whose misfit is known for every beta."""

import signal

import numpy as np
import pytest
import run_demos
from firedrake import *
from helpers import Plate, total, values
from rods import Rod, numbers

import dcocp

plate = Plate(4)
data = Function(plate.U).interpolate(1 + plate.x[0] + plate.x[1] ** 2 / 3)
d = np.sort(values(data))
ALPHA = 1e-3


def denoising(unit=1, **settings):
    """F = ||u - unit data||^2 / 2."""
    settings = {"alpha": ALPHA, "penalty": dcocp.L1(0), "bounds": None, "verify": False} | settings
    return plate.problem(lambda u: assemble((u - Constant(unit) * data) ** 2 / 2 * dx), **settings)


def soft(beta):
    return np.mean((np.maximum(d - beta, 0) / (1 + ALPHA) - d) ** 2) / 2


def hard(beta):
    return np.mean((np.where(d**2 / (2 + 2 * ALPHA) > beta, d / (1 + ALPHA), 0) - d) ** 2) / 2


@pytest.mark.parametrize("unit, target", [(1, 1e-2), (1e6, 1.2), (1e-6, 2e-6)])
def test_the_largest_beta_is_found_to_one_percent(unit, target, caplog):
    path = denoising(unit).path(misfit=target * unit**2)
    beta = path.betas[-1] / unit
    assert soft(beta) <= target < soft(1.01 * beta)
    assert path[-1].misfit == pytest.approx(soft(beta) * unit**2, rel=1e-5)
    assert len(path) <= 12 and not caplog.messages
    assert "is the largest that meets" in str(path)


def test_a_misfit_that_jumps_is_followed_to_the_jump():
    path = denoising(penalty=dcocp.L0(0)).path(misfit=0.5)
    assert hard(path.betas[-1]) <= 0.5 < hard(1.01 * path.betas[-1])


@pytest.mark.slow
def test_a_budget_gets_the_least_share():
    path = denoising(penalty=dcocp.SupportBudget(0.5)).path(misfit=0.5)
    dropped = np.count_nonzero(np.cumsum(d**2) / 2 / len(d) <= 0.5)
    assert path[-1].support == 1 - dropped / len(d) == pytest.approx(path.betas[-1], rel=0.011)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("budget", [{"count": 1}, {"share": 0.5}], ids=str)
def test_the_search_goes_on_past_a_budget_that_is_too_small_for_a_constraint(budget):
    """Six heaters at full power meet the demand, and five do not. Any misfit will do."""
    demand = dcocp.Constraint(lambda u, states: assemble(dot(u, Constant(np.ones(9))) * dx), lower=5.5)
    problem = Rod(9).problem(alpha=1e-6, bounds=(0, 1), penalty=dcocp.SupportBudget(**budget), constraints=[demand])
    path = problem.path(misfit=1e3, initial="relaxation")
    assert path[0].status == "infeasible"
    assert path[-1].converged and np.count_nonzero(numbers(path[-1])) == 6
    assert path.betas[-1] == (6 if "count" in budget else pytest.approx(6 / 9, rel=0.011))
    assert len(set(path.betas)) == len(path) and "is the least" in str(path)
    assert "infeasible" in str(problem.replace(bounds=(0, 0.5)).path(misfit=1e3, initial="relaxation")).splitlines()[-1]


def test_a_misfit_out_of_reach_is_said_to_be_so(caplog):
    path = denoising().path(misfit=soft(0) / 2)
    assert ["No beta that was tried" in message for message in caplog.messages] == [True]
    assert "No beta that was tried" in str(path) and len(path) <= 10
    assert path[-1].misfit == min(path.table.misfit) == pytest.approx(soft(0), rel=1e-4)


def test_a_dip_in_the_misfit_is_not_passed_over():
    """The reference draws the control beyond the data, and only a beta near 2 takes that back."""
    path = denoising(alpha=1, reference=data + 2).path(misfit=0.01)
    assert (path.betas[-1] / 2 - 1) ** 2 / 2 <= 0.01 < (1.01 * path.betas[-1] / 2 - 1) ** 2 / 2


def test_zero_may_meet_the_misfit_already():
    path = denoising().path(misfit=10)
    assert path.betas == pytest.approx([d[-1]]) and path[-1].support == 0
    assert "already" in str(path)


def test_an_infeasible_problem_ends_the_search(caplog):
    path = denoising(bounds=(0, 1), constraints=[dcocp.Constraint(total, lower=2)]).path(misfit=1)
    assert list(path.table.status) == ["infeasible"]
    assert 'unfinished, because a solve ended as "infeasible"' in caplog.messages[-1]


def test_ctrl_c_keeps_what_was_tried():
    def press(record, control):
        if values(control).any():
            signal.raise_signal(signal.SIGINT)

    path = denoising().path(misfit=1e-2, callback=press)
    assert sorted(path.table.status) == ["converged", "interrupted"]
    assert "unfinished" in str(path)


def test_the_plot_marks_the_target_and_the_choice():
    path = denoising().path(misfit=1e-2)
    curve, target, choice = path.plot().axes[0].lines
    assert list(curve.get_xdata()) == sorted(path.betas)
    assert list(target.get_ydata()) == [1e-2, 1e-2]
    assert choice.get_xydata().tolist() == [[path.betas[-1], path[-1].misfit]]


def test_bad_arguments_get_a_cure():
    problem = denoising()
    for arguments in ({}, {"betas": [1], "misfit": 1}):
        with pytest.raises(TypeError, match="one of betas and misfit"):
            problem.path(**arguments)
    with pytest.raises(ValueError, match="misfit is nan"):
        problem.path(misfit=np.nan)


@pytest.mark.slow
def test_the_rivers_beta_takes_at_most_ten_solves():
    demo = run_demos.Demo("noise").variables(24)
    path, target = demo["path"], len(demo["grid"]) * demo["sigma"] ** 2 / 2
    assert len(path) <= 10
    assert path[-1].misfit <= target < demo["problem"].path([1.01 * path.betas[-1]])[0].misfit
