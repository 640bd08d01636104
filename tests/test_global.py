"""The relaxation with every penalty, the bound that comes with each result, and the penalties that jump."""

import logging

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, example, values

import dcocp
from dcocp.relaxation import rounding
from dcocp.relaxation.envelope import Segment
from dcocp.space import Layout
from dcocp.space.groups import Singletons
from dcocp.space.nests import leaves

# From the convex envelope on a grid of values, by an independent NumPy solver, to about 1e-8.
BRACKETS = [
    (1e-4, dcocp.CappedL1(3e-3, 5), 0.02329438, 0.02329448),
    (1e-4, dcocp.CappedL1(1.1e-2, 1), 0.02203803, 0.02203805),
    (1e-4, dcocp.MCP(8e-3, 2), 0.02097297, 0.02097303),
    (1e-4, dcocp.LogSum(3e-3, 5), 0.02631996, 0.02631997),
    (1e-4, dcocp.Lp(3e-3, 0.5, 0.1), 0.02264097, 0.02264098),
    (1e-4, dcocp.L0(0.02), 0.02464542, 0.02464547),
    (1e-6, dcocp.MCP(3e-3, 10), 0.01012613, 0.01012729),
    (1e-6, dcocp.LogSum(3e-3, 5), 0.01537170, 0.01537194),
    (1e-6, dcocp.Lp(3e-3, 0.5, 1e-3), 0.01066762, 0.01066786),
    (1e-6, dcocp.L0(0.02), 0.01210195, 0.01210279),
    (1e-5, dcocp.Levels([-20, 0, 10, 30]), 0.00730692, 0.00730714),
    (1e-5, dcocp.SupportBudget(0.125), 0.0191699, 0.01924648),
    (1e-4, dcocp.Concave(3e-3, lambda t: 5 * np.log(1 + t / 5), lambda t: 5 / (5 + t)), 0.02631996, 0.02631997),
]


def plate(n=32, **settings):
    return example(1, n).replace(**{"alpha": 1e-4, "bounds": (-30, 30)} | settings)


def share_open(problem, result):
    """Return the certified gap as a share of the possible decrease."""
    certificate = problem.certify(result)
    assert result.converged and result.verified and certificate.lower_bound == result.lower_bound
    return certificate.gap / (problem.replace(penalty=None).objective(0) - certificate.lower_bound)


@pytest.mark.parametrize("alpha, penalty, lower, attained", BRACKETS, ids=str)
def test_the_minimum_is_found_and_proved(alpha, penalty, lower, attained):
    problem = plate(alpha=alpha, penalty=penalty)
    result = problem.solve("relaxation")
    assert 0 < share_open(problem, result) < 3e-5 and "within" in result.optimality
    assert result.lower_bound <= attained + 1e-8 and lower - 1e-7 <= result.objective


def test_the_gap_shrinks_under_refinement_for_no_more_solves():
    coarse, fine = (plate(n, alpha=1e-6, penalty=dcocp.L0(0.02)).solve() for n in (16, 64))
    assert fine.objective - fine.lower_bound < (coarse.objective - coarse.lower_bound) / 10
    assert fine.pde_solves < min(
        1.5 * coarse.pde_solves, 5 * plate(64, alpha=1e-6, penalty=dcocp.L1(1e-3)).solve().pde_solves
    )


def test_several_controls_and_time_steps_each_with_its_own_penalty():
    p = Plate(12)
    space = {"a": [p.U] * 2, "b": VectorFunctionSpace(p.mesh, "DG", 0), "c": p.V, "d": p.U, "e": p.U}
    x, z = p.x

    def model(u):
        source = x * u["a"][0] + z * u["a"][1] + u["b"][0] / 2 - x * u["b"][1] + u["c"] + z * u["d"] + x * u["e"]
        return p.model(source)

    penalty = {
        "a": dcocp.L0(0.01 * (1 + z)),
        "b": dcocp.SCAD(2e-3, 1),
        "c": dcocp.Levels([-2, 0, 1]),
        "d": dcocp.SupportBudget(0.25),
        "e": dcocp.L1MinusL2(2e-3, 0.5),
    }
    bounds = {"a": (-10 - 5 * x, None), "b": (-8, [6, 9]), "d": (-10, 10), "e": (-10, 10)}
    problem = p.problem(model, space, alpha=1e-4, penalty=penalty, bounds=bounds)
    result = problem.solve()
    assert share_open(problem, result) < 1e-3 and all(values(u).any() for u in leaves(result.control))
    assert set(values(result.control["c"])) <= {-2, 0, 1} and np.count_nonzero(values(result.control["d"])) == 72


@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": dcocp.MCP(8e-3, 2), "bounds": None},
        {"penalty": dcocp.L0(0.02), "bounds": (0, None)},
        {"penalty": dcocp.SupportBudget(0.125), "bounds": None},
        {"penalty": dcocp.CappedL1(3e-3, 5), "alpha": 0},
        {"penalty": dcocp.L0(0.05), "alpha": 0},
        {"penalty": dcocp.Levels(range(-30, 31)), "bounds": None, "reference": 2},
        {"penalty": dcocp.L1(5e-3), "alpha": 0, "bounds": None},
    ],
    ids=str,
)
def test_infinite_bounds_and_no_alpha(settings):
    problem = plate(16, **settings)
    assert 0 <= share_open(problem, problem.solve("relaxation")) < 1e-3


def test_a_budget_on_a_vector_is_that_on_the_scalar_that_it_adds_up_to():
    p, settings = Plate(16), {"penalty": dcocp.SupportBudget(0.125), "bounds": None}
    # The least u with u[0] + u[1] / 2 = s has |u|^2 = s^2 / 1.25.
    scalar = p.problem(alpha=1e-4 / 1.25, **settings).solve("relaxation")
    vector = p.problem(lambda u: p.model(u[0] + u[1] / 2), VectorFunctionSpace(p.mesh, "DG", 0), alpha=1e-4, **settings)
    result = vector.solve("relaxation")
    assert result.lower_bound < scalar.objective and scalar.lower_bound < result.objective
    assert share_open(vector, result) < 1e-3


def test_a_poor_point_gets_a_bound_and_a_warning_for_no_solve(caplog):
    problem = plate(penalty=dcocp.MCP(8e-3, 2))
    poor = problem.solve()
    (record,) = caplog.records
    assert poor.objective == pytest.approx(0.03205203, abs=1e-8) and -np.inf < poor.lower_bound < 0.02097297
    for text in (record.getMessage(), repr(poor)):
        assert f"up to {poor.objective - poor.lower_bound:.1e}" in text and 'solve(initial="relaxation")' in text
    assert record.levelno == logging.WARNING and poor.pde_solves == poor.history.pde_solves[-1] + 2
    assert problem.certify(poor).lower_bound == pytest.approx(0.02097297, abs=1e-7)
    convex = problem.replace(penalty=dcocp.L1(1e-3)).solve()
    assert (
        0 < convex.objective - convex.lower_bound < 1e-11 and problem.solve("relaxation") and len(caplog.records) == 1
    )


def test_a_nonconvex_f_gets_a_good_start_and_no_proof():
    p = Plate()
    problem = p.problem(lambda u: p.model(u + sin(u) / 4), alpha=1e-4, penalty=dcocp.CappedL1(2e-2, 1))
    result = problem.solve("relaxation")
    assert result.converged and result.objective < 0.9 * problem.solve().objective
    assert result.lower_bound == -np.inf and "proves nothing" in result.optimality
    assert set(values(problem.replace(penalty=dcocp.Levels([-9, 0, 9])).solve().control)) == {-9, 0, 9}


def test_rounding_keeps_the_integral_of_every_neighbourhood():
    mesh = UnitSquareMesh(32, 32)
    mesh.coordinates.dat.data[:] **= 1.2
    p = Plate(mesh=mesh)
    layout, u = Layout(p.U, dx), Function(p.U).interpolate(0.1 + 0.3 * p.x[0])
    segment = Segment(0 * values(u), 1 + 0 * values(u))
    rounded = Function(p.U, val=rounding.dependent(values(u), segment, layout, Singletons(layout)))
    assert set(values(rounded)) == {0, 1} and abs(assemble((rounded - u) * dx)) <= layout.weights.max() / 2
    assert norm(p.state(rounded - u)) < 0.03 * norm(p.state(u))


@pytest.mark.parametrize("penalty", [dcocp.L0(0.02), dcocp.Levels([-20, 1, 30])], ids=str)
def test_jumps_from_a_given_start_and_from_a_checkpoint(penalty, tmp_path):
    problem = plate(12, penalty=penalty, alpha=1e-4)
    best, given = problem.solve(), problem.solve(initial=0.3)
    assert given.converged and best.lower_bound < given.objective < 1.02 * best.objective
    assert problem.kkt_residual(best).eta < 1e-9 and problem.objective(best) == pytest.approx(best.objective)
    problem.solve(checkpoint=tmp_path / "run.h5", max_iterations=1)
    resumed = problem.solve(checkpoint=tmp_path / "run.h5")
    assert resumed.converged and resumed.objective == pytest.approx(best.objective, rel=1e-12)
    assert dcocp.load(tmp_path / "run.h5").lower_bound == resumed.lower_bound > -np.inf


def test_a_control_that_the_penalty_forbids_is_not_certified():
    assert plate(8, penalty=dcocp.Levels([0, 1])).objective(0.5) == np.inf
    for penalty in (dcocp.Levels([0, 1]), dcocp.SupportBudget(0.1)):
        assert "does not allow" in plate(8, penalty=penalty).certify(0.5).reason


def test_paths_sweep_a_price_a_share_or_a_varying_weight():
    p = Plate(12)
    for make, numbers, initial in [
        (dcocp.L0, [0.05, 0.01], None),
        (dcocp.SupportBudget, [0.125, 0.25], "relaxation"),
        (lambda scale: dcocp.MCP(scale * (1 + p.x[0]), 2), [8e-3, 2e-3], "relaxation"),
    ]:
        problem = p.problem(alpha=1e-4, penalty=make(0.5 if make is dcocp.SupportBudget else 1))
        table = problem.path(numbers, initial).table
        assert table.objective[1] == pytest.approx(
            problem.replace(penalty=make(numbers[1])).solve("relaxation").objective
        )
        assert table.support[0] < table.support[1] and table.lower_bound == pytest.approx(table.objective, rel=1e-3)


def test_a_subclass_keeps_its_parents_claims_only_if_it_overrides_nothing():
    class Switch(dcocp.Levels):
        def __init__(self):
            super().__init__([0, 9])

    class Doubled:
        @property
        def weight(self):
            return 2 * self.beta

    class Changed(Doubled, dcocp.MCP):
        pass

    assert plate(8, penalty=Switch()).solve().lower_bound > 0
    assert plate(8, penalty=Changed(1e-3, 2)).solve().lower_bound == -np.inf


BAD = {
    "values holds 1 more than once": lambda: dcocp.Levels([0, 1, 1.0]),
    "values holds fewer than two": lambda: dcocp.Levels([1]),
    "values is an int": lambda: dcocp.Levels(3),
    "values is inf": lambda: dcocp.Levels([0, np.inf]),
    "level 40, which lies outside bounds": lambda: plate(8, penalty=dcocp.Levels([0, 40])),
    "bounds allow none of the penalty's levels": lambda: (p := Plate(4)).problem(
        penalty=dcocp.Levels([0, 1]), bounds=(p.x[0] - 0.3, p.x[0] + 0.3)
    ),
    "alpha is 0 and a bound is infinite, so L0": lambda: plate(8, penalty=dcocp.L0(1), alpha=0, bounds=None),
    "path needs a penalty with a number": lambda: plate(8, penalty=dcocp.Levels([0, 1])).path([1]),
    "betas, which are a SupportBudget's shares": lambda: plate(8, penalty=dcocp.SupportBudget(0.1)).path([0.1, 2]),
    "p is not concave near t = [0-9]": lambda: dcocp.Concave(1, lambda t: t + t**2, lambda t: 1 + 2 * t),
    "p is not concave near t = 3": lambda: dcocp.Concave(1, lambda t: t + np.maximum(t - 3.01, 0), np.ones_like),
    "p falls": lambda: dcocp.Concave(1, lambda t: t - t**2, lambda t: 1 - 2 * t),
    r"p\(0\) is 1": lambda: dcocp.Concave(1, lambda t: 1 + t, lambda t: 1),
    "slope is not the derivative": lambda: dcocp.Concave(1, np.log1p, lambda t: 1 / (1 + 2 * t)),
    "slope is NaN or infinite near t = 0": lambda: dcocp.Concave(1, np.sqrt, lambda t: 0.5 / np.sqrt(t)),
    "p does not map a NumPy array": lambda: dcocp.Concave(1, lambda t: min(t, 1), np.ones_like),
    "slope is an int": lambda: dcocp.Concave(1, np.log1p, 1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_arguments_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD[message]()


@pytest.mark.parametrize("theta", [1e-6, 1, 1e6])
def test_round_off_in_a_concave_p_is_no_error(theta):
    dcocp.Concave(1, lambda t: theta * np.log(1 + t / theta), lambda t: theta / (theta + t))
    dcocp.Concave(1, lambda t: np.sqrt(t + theta) - np.sqrt(theta), lambda t: 0.5 / np.sqrt(t + theta))
    dcocp.Concave(1, lambda t: theta * (1 - np.exp(-t / theta)), lambda t: np.exp(-t / theta))
