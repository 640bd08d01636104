"""Branch and bound among a few actuators, steps and groups, against enumeration; and rounding if F is not convex."""

import functools
import io
import itertools
import signal
import sys

import numpy as np
import pytest
from firedrake import *
from helpers import Plate
from rods import Rod, assert_is_proved, means, numbers
from scipy.optimize import linprog, minimize

import dcocp
from dcocp import L0, TV, Constraint, Group, Levels, SupportBudget
from dcocp.choices import schedules, search

HEATERS = 9
SINGLE = np.arange(HEATERS)[:, None]
FREE = (-np.inf, np.inf)
slow = pytest.mark.slow


@pytest.mark.parametrize("seed, alpha, bounds", [(0, 1e-12, FREE), (1, 0, (0, 1.0)), (2, 1e-2, (-0.5, np.inf))])
def test_a_few_actuators_are_chosen_exactly(seed, alpha, bounds):
    rod = Rod(HEATERS, seed=seed)
    problem = rod.problem(alpha=alpha, bounds=bounds, penalty=SupportBudget(3 / HEATERS))
    least, chosen = rod.best_support(alpha, bounds, SINGLE, 3)
    result = problem.solve("relaxation")
    assert_is_proved(result, least)
    assert np.flatnonzero(numbers(result)).tolist() == chosen
    assert least * (1 - 1e-5) < problem.certify(0).lower_bound <= least
    priced = problem.replace(penalty=L0(3e-4)).solve()
    assert_is_proved(priced, rod.best_support(alpha, bounds, SINGLE, HEATERS, price=3e-4)[0])


def test_a_budget_may_be_a_count():
    rod = Rod(HEATERS)
    problem = rod.problem(alpha=1e-6, bounds=(0, 1), penalty=SupportBudget(count=3))
    assert "SupportBudget(count=3" in repr(problem)
    counts = [1, 3, HEATERS + 1]
    for count, result in zip(counts, problem.path(counts, "relaxation"), strict=True):
        assert result.objective == pytest.approx(rod.best_support(1e-6, (0, 1), SINGLE, count)[0])
    schedules = Rod(3, steps=2)
    result = schedules.problem(alpha=1e-5, penalty=Group(SupportBudget(count=2), "time")).solve("relaxation")
    assert_is_proved(result, schedules.best_support(1e-5, FREE, np.arange(6).reshape(2, 3).T, 2)[0])

    with pytest.raises(ValueError, match="count=2.*differ in measure.*share="):
        dcocp.ControlProblem(lambda u: assemble(u**2 * dx), rod.V, alpha=1, penalty=SupportBudget(count=2))
    with pytest.raises(ValueError, match="counts, has one that is 2.5"):
        problem.path([2.5])
    for arguments in ({}, {"share": 0.5, "count": 2}, {"count": 0}, {"count": 1.5}, {"share": 4}):
        with pytest.raises((TypeError, ValueError), match="count"):
            SupportBudget(**arguments)


@pytest.mark.parametrize("kind", [L0, dcocp.L1, functools.partial(dcocp.MCP, theta=2)], ids=["L0", "L1", "MCP"])
def test_each_number_may_have_a_price_of_its_own(kind):
    prices = np.linspace(0, 4e-4, HEATERS)
    u = np.arange(HEATERS) % 3
    problem = Rod(HEATERS).problem(alpha=1e-6)
    paid = prices @ {L0: u > 0, dcocp.L1: u}.get(kind, u - u**2 / 4)
    for given in (prices, list(prices), Constant(prices)):
        assert problem.replace(penalty=kind(given)).objective(u) - problem.objective(u) == pytest.approx(paid)
    with pytest.raises(TypeError, match="beta has 2 entries"):
        problem.replace(penalty=kind(prices[:2]))


@slow
def test_a_budget_beside_l1_needs_neither_alpha_nor_bounds():
    problem = Rod(HEATERS, seed=4).problem(alpha=0, penalty=SupportBudget(3 / HEATERS) + dcocp.L1(1e-4))
    bounded = problem.replace(bounds=(-9, 9)).solve("relaxation")
    assert_is_proved(problem.solve("relaxation"), bounded.objective)


def test_another_start_says_that_a_far_better_choice_may_exist(tmp_path):
    problem = Plate(8).problem(alpha=1e-6, penalty=SupportBudget(0.05), bounds=(-99, 99))
    local = problem.solve()
    local.save(tmp_path / "local.h5")
    for result in (local, dcocp.load(tmp_path / "local.h5"), problem.replace(alpha=0, bounds=None).solve()):
        assert result.converged
        assert "A FAR BETTER CHOICE MAY EXIST" in repr(result).splitlines()[1]
    assert "FAR BETTER" not in repr(problem.solve("relaxation"))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("constant, cubic", [(0, 0), (-7, 0), (0, 1e-3)])
def test_a_close_fit_of_a_sum_of_squares_gets_no_warning(constant, cubic):
    """The target is the state of a source in four cells, with a little noise. No f is below the constant."""
    plate = Plate(8)
    source = Function(plate.U)
    source.dat.data_wo[[20, 21, 90, 91]] = 20
    target = Function(plate.V).assign(plate.state(source))
    target.dat.data[:] *= 1 + 1e-2 * np.random.default_rng(0).normal(size=plate.V.dim())

    def model(u):
        y = plate.state(u)
        return assemble((y + cubic * y**3 - target if cubic else y - target) ** 2 * dx) + constant

    problem = plate.problem(model, alpha=1e-14, penalty=SupportBudget(4 / 128), bounds=(-1e6, 1e6))
    result = problem.solve(source)
    assert result.converged
    assert "FAR BETTER" not in repr(result)
    assert result.lower_bound == (-np.inf if cubic else constant)
    assert "FAR BETTER" in repr(problem.replace(penalty=SupportBudget(1 / 128)).solve())


@slow
def test_neither_the_choice_nor_the_work_depends_on_units():
    results = []
    for unit, cost_unit in [(1, 1), (1e7, 1e-9), (1e-6, 1e8)]:
        rod = Rod(HEATERS, unit=unit, cost_unit=cost_unit)
        settings = {"alpha": 1e-6 * cost_unit / unit**2, "bounds": (0, 2 * unit), "penalty": SupportBudget(3 / HEATERS)}
        problem = rod.problem(**settings, constraints=[Constraint(means, upper=0.25)])
        result = problem.solve("relaxation", tol=1e-6)  # with less, round-off decides whether I-ADCA takes a step
        assert result.optimality == "global minimum"
        results.append([*numbers(result) / unit, result.lower_bound / cost_unit, result.pde_solves])
    assert np.allclose(results, results[0], rtol=1e-6, atol=0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("over", ["time", "space"])
def test_groups_are_chosen_exactly(over, tmp_path):
    rod = Rod(2, steps=6, seed=3)
    entries = np.arange(12).reshape(6, 2)
    groups, most = (entries.T, 1) if over == "time" else (entries, 2)
    problem = rod.problem(alpha=1e-5, bounds=(0, 3), penalty=Group(SupportBudget(most / len(groups)), over))
    least = rod.best_support(1e-5, (0, 3), groups, most)[0]
    assert_is_proved(problem.solve("relaxation", checkpoint=tmp_path / "run.h5"), least)
    resumed = problem.solve("relaxation", checkpoint=tmp_path / "run.h5", tol=1e-9)
    assert resumed.converged
    assert resumed.lower_bound <= least == pytest.approx(resumed.objective)


@functools.cache
def heating():
    """Two heaters for six steps: the problem, and the cost, switchings and mean temperatures of all schedules."""
    rod = Rod(2, steps=6, seed=5)
    A, b = rod.least_squares(0)
    every = np.array(list(itertools.product([0, 2], repeat=12)))
    switchings = abs(np.diff(every.reshape(-1, 6, 2), axis=1)).sum(axis=(1, 2))
    temperatures = every @ (rod.mass.sum(axis=0) @ rod.responses).T
    problem = rod.problem(alpha=0, penalty=Levels([0, 2]), constraints=[Constraint(means, 0, 1)])
    return problem, np.sum((every @ A.T - b) ** 2, axis=1) / 2, switchings, temperatures


def within(low, high, beta):
    problem, costs, switchings, temperatures = heating()
    feasible = ((low <= temperatures) & (temperatures <= high)).all(axis=1)
    problem = problem.replace(penalty=Levels([0, 2]) + TV(beta, "time"), constraints=[Constraint(means, low, high)])
    return problem, (costs + beta * switchings)[feasible].min(initial=np.inf)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("low, high, beta", [(0, 1, 0), (0.1, 0.3, 2e-3), (0.12, 0.26, 1e-2)])
def test_a_schedule_within_a_band_is_exact(low, high, beta):
    problem, least = within(low, high, beta)
    assert_is_proved(problem.solve(), least)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("penalty", [L0(0.1), Levels([0, 1, 2]) + TV(0.01, "time")], ids=str)
def test_a_linear_cost_is_exact_too_and_prints_nothing(penalty, capfd):
    rod = Rod(2, steps=4, seed=5)
    mean = rod.mass.sum(axis=0) @ rod.responses
    cost = np.arange(1, 5) @ mean

    def model(u):
        states = rod.model(u)[1]
        return sum(k * each for k, each in enumerate(means(u, states), 1)), states

    if isinstance(penalty, L0):
        band = {"A_ub": np.vstack([mean, -mean]), "b_ub": np.repeat([0.3, -0.1], 4)}
        patterns = itertools.product([0, 2], repeat=8)
        fits = [(linprog(cost, **band, bounds=[(0, top) for top in tops]), sum(tops) / 2) for tops in patterns]
        least = min(fit.fun + 0.1 * count for fit, count in fits if fit.success)
    else:
        every = np.array(list(itertools.product([0, 1, 2], repeat=8)))
        f = every @ cost + 0.01 * abs(np.diff(every.reshape(-1, 4, 2), axis=1)).sum(axis=(1, 2))
        least = f[(abs(every @ mean.T - 0.2) <= 0.1).all(axis=1)].min()
    band = Constraint(means, 0.1, 0.3)
    problem = dcocp.ControlProblem(model, rod.space, alpha=0, bounds=(0, 2), penalty=penalty, constraints=[band])
    assert_is_proved(problem.solve(), least)
    assert capfd.readouterr() == ("", "")


def test_infeasible_is_said_of_a_band_only_if_no_schedule_keeps_it():
    problem, least = within(0.17, 0.2, 0)
    assert least == np.inf
    assert problem.replace(penalty=None, bounds=(0, 2)).solve().converged
    result = problem.solve()
    assert result.status == "infeasible"
    assert "every choice" in result.message
    assert "(means)" in result.message
    from_a_start = within(0.12, 0.26, 0)[0].solve(initial=2)
    assert from_a_start.status != "infeasible"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("work", [30, 0, 100, 300])
def test_a_search_that_is_cut_short_has_an_honest_gap(work, monkeypatch):
    monkeypatch.setattr(search, "LONG", work)
    monkeypatch.setattr(schedules, "FIRST_WIDTH", 1)
    rod = Rod(HEATERS)
    actuators = rod.problem(alpha=1e-9, penalty=SupportBudget(3 / HEATERS)), rod.best_support(1e-9, FREE, SINGLE, 3)[0]
    for problem, least in (actuators, within(0.1, 0.3, 2e-3)):
        result = problem.solve("relaxation")
        assert result.converged
        assert result.lower_bound <= least <= result.objective * (1 + 1e-9)
        assert result.optimality != "global minimum" or result.objective == pytest.approx(least)
        assert work or "within" in result.optimality


def test_the_bar_shows_the_search_and_ctrl_c_keeps_its_best_point(monkeypatch):
    class Terminal(io.StringIO):
        def write(self, text):
            if "branch and bound 4" in text and "branch and bound 4" not in self.getvalue():
                signal.raise_signal(signal.SIGINT)
            return super().write(text)

    rod = Rod(HEATERS)
    problem = rod.problem(alpha=1e-9, bounds=(0, 0.4), penalty=SupportBudget(3 / HEATERS))
    monkeypatch.setattr(sys, "stderr", Terminal())
    result = problem.solve("relaxation", progress=True)
    assert result.status == "interrupted"
    assert np.count_nonzero(numbers(result)) == 3
    assert result.lower_bound <= rod.best_support(1e-9, (0, 0.4), SINGLE, 3)[0] <= result.objective * (1 + 1e-9)


@pytest.mark.parametrize("levels", [[0, 0.5, 1], [0, 1, 1e6], [0, 1e-8, 1]], ids=str)
@pytest.mark.quick_cases(2)
def test_neither_a_shift_of_the_levels_nor_a_constant_changes_the_proof(levels):
    rod = Rod(6, seed=2)
    A, b = rod.least_squares(0)
    every = np.array(list(itertools.product(levels, repeat=6)))
    costs = np.sum((every @ A.T - b) ** 2, axis=1) / 2
    zero = Constant(np.zeros(6))
    for shift, constant in [(0, 0), (1024, 0), (0, 1e6), (-65536, -1e3)]:
        zero.assign(np.full(6, shift))

        def model(u, constant=constant):
            return rod.model(u - zero)[0] + constant

        result = dcocp.ControlProblem(model, rod.space, alpha=0, penalty=Levels(np.add(levels, shift))).solve()
        assert result.optimality == "global minimum"
        assert numbers(result) - shift == pytest.approx(every[costs.argmin()], abs=1e-10)
        assert costs.min() - 1e-4 <= result.lower_bound - constant <= costs.min() + 1e-10


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.quick_cases(1)
def test_a_far_bound_is_as_good_as_none(power):
    rod = Rod(6, seed=4, power=power)
    settings = {"alpha": 0, "penalty": SupportBudget(2 / 6) + dcocp.L1(0.3 if power == 1 else 1e-4)}
    problem = rod.problem(**settings, constraints=[Constraint(means, lower=0.35)])
    results = [problem.replace(bounds=(-bound, bound)).solve("relaxation") for bound in (50, 1e9, 1e20, np.inf)]
    for result in results:
        assert result.optimality == "global minimum"
        assert numbers(result) == pytest.approx(numbers(results[0]), rel=1e-4)


@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.quick_cases(1)
def test_more_equalities_than_heaters_do_not_lift_the_bound(alpha):
    """Such multipliers can be of any size."""
    for seed in range(4):
        rod = Rod(HEATERS, seed=seed, power=1)
        random = np.random.default_rng(seed)
        known = rod.control(random.uniform(0.2, 1, HEATERS) * (random.permutation(HEATERS) < 2))
        state = rod.model(known)[1][0]
        measured = Constraint(lambda u, states: states[0], state, state)
        problem = rod.problem(alpha=alpha, bounds=(0, 9), penalty=L0(1), constraints=[measured])
        result = problem.solve()
        assert result.optimality == "global minimum"
        assert result.lower_bound <= problem.objective(known) == pytest.approx(result.objective)


@pytest.mark.parametrize("bound", [1e20, np.inf])
def test_what_is_ruled_out_only_up_to_a_size_is_said_with_that_size(bound):
    rod = Rod(3)
    too_high = Constraint(lambda u, states: assemble(states[0] * dx), lower=1)
    too_low = Constraint(lambda u, states: assemble(Constant(1 / 3) * states[0] * dx), upper=0.3)
    problem = rod.problem(alpha=1e-3, bounds=(-bound, bound), penalty=L0(1e-3), constraints=[too_high, too_low])
    result = problem.solve()
    assert result.status == "infeasible"
    assert "with values up to 1e+" in result.message
    assert "every choice" in problem.replace(bounds=(-99, 99)).solve().message


def test_a_search_keeps_its_start_and_reports_each_better_point():
    rod = Rod(HEATERS)
    problem = rod.problem(alpha=1e-9, bounds=(0, 0.4), penalty=SupportBudget(3 / HEATERS))
    least = rod.best_support(1e-9, (0, 0.4), SINGLE, 3)[0]
    start = 0.3 * (np.arange(HEATERS) < 3)
    deadline = [np.inf]

    def poll():
        deadline[0] -= 1
        if deadline[0] < 0:
            raise KeyboardInterrupt

    dense = search.DenseSearch(problem._functional, problem._regulariser, None, poll)
    deadline[0] = 0
    stopped = dense.run(1e8, start)
    assert np.array_equal(stopped.values, start)
    assert not stopped.is_exhausted
    assert stopped.bound.lower_bound <= least

    deadline[0] = np.inf
    reported = []
    found = dense.run(1e8, observe=reported.append)
    assert found.is_exhausted
    assert found.bound.closes(least, 1e-6)
    assert problem.objective(rod.control(found.values)) == pytest.approx(least)
    assert least * (1 - 1e-9) <= problem.objective(rod.control(reported[-1])) <= problem.objective(rod.control(start))


def gauss_rule(rod):
    """Return the states at the Gauss points for each unknown, the target there, and the weights."""
    x = Function(rod.V).interpolate(SpatialCoordinate(rod.mesh)[0]).dat.data_ro
    order = x.argsort()
    points, weights = np.polynomial.legendre.leggauss(3)
    points = (x[order][:-1, None] + np.diff(x[order])[:, None] * (1 + points) / 2).ravel()
    columns = [*rod.responses[0].T, rod.targets[0].dat.data_ro]
    *states, target = (np.interp(points, x[order], column[order]) for column in columns)
    return np.transpose(states), target, np.outer(np.diff(x[order]) / 2, weights).ravel()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("power, limited", [(4, 2), (2, 2), (2, 4)])
def test_costs_and_constraints_that_are_convex_but_not_linear(power, limited):
    rod = Rod(HEATERS, seed=4, power=power, cost_unit=10**power)
    S, target, weights = gauss_rule(rod)
    limit = 0.27**limited

    def least_with(chosen):
        own = S[:, chosen]
        constraint = {"type": "ineq", "fun": lambda u: 1 - weights @ (own @ u) ** limited / limit}
        f = lambda u: 10**power / 2 * weights @ (own @ u - target) ** power + 1e-4 / 2 * u @ u  # noqa: E731
        return minimize(f, [0.3, 0.3], method="SLSQP", constraints=constraint, tol=1e-13).fun

    constraint = Constraint(lambda u, states: assemble(states[0] ** limited * dx), upper=limit)
    result = rod.problem(alpha=1e-4, penalty=SupportBudget(2 / HEATERS), constraints=[constraint]).solve("relaxation")
    assert result.multipliers[0] > 0
    assert_is_proved(result, min(least_with(list(pair)) for pair in itertools.combinations(range(HEATERS), 2)))


@slow
def test_a_travelling_wave_is_switched_as_dynamic_programming_says():
    """After mintOC. The three times on are [0, 0.2], [0.4, 0.6] and [0.8, 1]."""
    mesh = UnitIntervalMesh(100)
    (t,) = SpatialCoordinate(mesh)

    def model(q):
        return assemble((1 - t) * (q - 0.5 - sin(5 * pi * t) / 2) ** 2 * dx(degree=8))

    problem = dcocp.ControlProblem(model, FunctionSpace(mesh, "DG", 0), alpha=0, penalty=Levels([0, 1]) + TV(0.0075))
    result = problem.solve()
    assert result.converged
    assert result.objective == pytest.approx(3 / 16 - 1 / (2 * np.pi) + 0.03, rel=1e-9)


@slow
def test_a_design_with_a_cubic_law_is_rounded_within_its_volume():
    mesh = UnitSquareMesh(9, 9)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)

    def model(rho):
        y, v = Function(V), TestFunction(V)
        solve((1e-3 + rho**3) * inner(grad(TrialFunction(V)), grad(v)) * dx == v * dx, y, DirichletBC(V, 0, 1))
        return assemble(y * dx), y

    volume = Constraint(lambda rho, y: assemble(rho * dx), upper=0.35)
    problem = dcocp.ControlProblem(model, U, alpha=0, penalty=Levels([0, 1]), constraints=[volume])
    stripes = Function(U).interpolate(conditional(cos(6 * pi * (SpatialCoordinate(mesh)[1] - 1 / 6)) > 0.5, 1, 0))
    assert assemble(stripes * dx) <= 0.35
    grey = problem.replace(penalty=None, bounds=(0, 1)).solve(0.35)
    for start in (None, 0.35):
        result = problem.solve(start)
        assert result.converged
        assert set(result.control.dat.data_ro) == {0, 1}
        assert result.lower_bound == -np.inf
        assert assemble(result.control * dx) <= 0.35
        assert result.objective < 0.5 * model(stripes)[0]
        assert result.objective < 1.6 * grey.objective


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("penalty", [Levels([0, 2]), L0(2e-3)], ids=str)
def test_a_schedule_for_a_cost_that_is_not_convex_keeps_its_band(penalty):
    rod = Rod(2, steps=6, seed=5)

    def model(u):
        cost, states = rod.model(u)
        return cost + assemble(1e-6 * sin(states[-1]) * dx), states

    band = Constraint(means, 0.12, 0.26)
    problem = dcocp.ControlProblem(model, rod.space, alpha=0, bounds=(0, 2), penalty=penalty, constraints=[band])
    result = problem.solve()
    convex = heating()[0].replace(bounds=(0, 2), penalty=penalty, constraints=[band]).solve()
    assert result.converged
    assert result.lower_bound == -np.inf
    assert "global" not in result.optimality
    assert result.objective == pytest.approx(convex.objective, abs=1e-6)


def test_a_control_in_time_is_rounded_no_worse_than_by_summing_up():
    """The cost is on the running integral, and is not convex."""
    mesh = UnitIntervalMesh(60)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    (t,) = SpatialCoordinate(mesh)
    wanted = Function(V).interpolate(0.4 * t + sin(7 * t) / 25)

    def model(u):
        y = Function(V)
        solve((y.dx(0) - u) * TestFunction(V).dx(0) * dx == 0, y, DirichletBC(V, 0, 1))
        return assemble((1 - cos(y - wanted)) * dx)

    problem = dcocp.ControlProblem(model, U, alpha=0, penalty=Levels([0, 1]))
    summed = Function(U).interpolate(wanted.dx(0))
    total = 0
    for i in np.argsort(Function(U).interpolate(t).dat.data_ro):
        total += summed.dat.data[i]
        summed.dat.data[i] = total >= 0.5
        total -= summed.dat.data[i]
    assert problem.solve().objective <= 1.01 * model(summed)


def test_without_clarabel_the_relaxation_still_solves(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    rod = Rod(HEATERS, seed=1)
    result = rod.problem(alpha=0, bounds=(0, 1.0), penalty=SupportBudget(3 / HEATERS)).solve("relaxation")
    assert "branch and bound" not in result.solvers
    assert result.lower_bound <= rod.best_support(0, (0, 1.0), SINGLE, 3)[0] <= result.objective * (1 + 1e-9)
    assert "pip install clarabel" in caplog.text
