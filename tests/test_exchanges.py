"""Exchanges of actuators, a start that is kept, and the choice that comes nearest; against SciPy on each choice."""

import functools
import itertools

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, replayed, total
from rods import Rod, assert_is_proved, numbers
from scipy.optimize import least_squares, linprog
from stopped_solves import at_moment, ctrl_c, run_out_of_time

import dcocp
from dcocp import L0, Constraint, Group, Levels, SupportBudget
from dcocp.choices import search
from dcocp.start import exchanges

CELLS = 12
HEATERS = 6
ALPHA = 1e-4
TWO = SupportBudget(count=2)


class Saturating:
    """Each cell's response to the heaters levels off, so the misfit is not convex."""

    def __init__(self, seed):
        mesh = UnitIntervalMesh(CELLS)
        random = np.random.default_rng(seed)
        self.A = np.exp(-20 * (np.linspace(0, 1, CELLS)[:, None] - random.random(HEATERS)) ** 2)
        self.b = random.uniform(0.3, 0.9, CELLS)
        self.cells = FunctionSpace(mesh, "DG", 0)
        self.shapes = Function(VectorFunctionSpace(mesh, "DG", 0, dim=HEATERS), val=self.A)
        self.target = Function(self.cells, val=self.b)
        self.R = VectorFunctionSpace(mesh, "R", 0, dim=HEATERS)

    def model(self, u):
        heat = Function(self.cells).interpolate(dot(u, self.shapes))
        y, v = Function(self.cells), TestFunction(self.cells)
        solve(TrialFunction(self.cells) * v * dx == tanh(heat) * v * dx, y)
        return assemble((y - self.target) ** 2 / 2 * dx), y

    def problem(self, penalty, **settings):
        return dcocp.ControlProblem(self.model, self.R, alpha=ALPHA, bounds=(0, 3), penalty=penalty, **settings)

    def least(self, chosen):
        def residuals(u):
            return np.append((np.tanh(self.A[:, list(chosen)] @ u) - self.b) / CELLS**0.5, ALPHA**0.5 * u)

        return least_squares(residuals, np.ones(len(chosen)), bounds=(0, 3), gtol=1e-13).cost


saturating = functools.cache(Saturating)


def used(result):
    return set(np.flatnonzero(numbers(result)).tolist())


def neighbours(chosen):
    others = set(range(HEATERS)) - chosen
    swapped = [chosen - {i} | {j} for i in chosen for j in others]
    return swapped + [chosen | {j} for j in others] + [chosen - {i} for i in chosen]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("initial", [[1, 1, 0, 0, 0, 0], "relaxation", 0, 1], ids=str)
@pytest.mark.parametrize("seed, price", [(0, 0), (1, 4e-3)])
def test_no_exchange_improves_a_choice_with_a_cost_that_is_not_convex(seed, price, initial):
    heaters = saturating(seed)
    result = heaters.problem(L0(price) if price else TWO).solve(initial)
    chosen = used(result)
    assert result.converged
    assert "No exchange of one actuator improves it" in repr(result)
    assert "FAR BETTER" not in repr(result)
    assert result.lower_bound == -np.inf
    assert result.objective == pytest.approx(heaters.least(chosen) + price * len(chosen))
    for other in neighbours(chosen):
        assert (len(other) > 2 and not price) or result.objective < heaters.least(other) + price * len(other) + 1e-9


def test_exchanges_need_no_dense_model():
    rod = Rod(4, seed=2)
    result = replayed(rod.problem(alpha=1e-6, penalty=SupportBudget(count=1), verify=False)).solve([1, 0, 0, 0])
    least, chosen = rod.best_support(1e-6, (-np.inf, np.inf), np.arange(4)[:, None], 1)
    assert used(result) == set(chosen) != {0}
    assert result.objective == pytest.approx(least)
    assert "left out, because steps of the tape are replayed. No exchange" in result.optimality


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("penalty, most, price", [(TWO, 2, 0), (L0(2e-3), 5, 4 * 2e-3)], ids=str)
def test_a_few_directions_rank_the_exchanges_of_more_unknowns_than_fit(penalty, most, price, monkeypatch):
    """Only two trials may fail in a row, so it takes a good ranking to get from the worst heater to the best ones."""
    monkeypatch.setattr(search, "why_not", lambda F, regulariser: "there are too many unknowns")
    monkeypatch.setattr(exchanges, "TRIAL_SECONDS", 0)
    monkeypatch.setattr(exchanges, "FEWEST_TRIALS", 2)
    rod = Rod(5, steps=4, seed=1)
    groups = np.arange(20).reshape(4, 5).T
    worst = max(groups, key=lambda group: rod.best_support(1e-5, (0, 3), [group], 1)[0])
    problem = rod.problem(alpha=1e-5, bounds=(0, 3), penalty=Group(penalty, "time"))
    result = problem.solve(rod.control(np.isin(np.arange(20), worst)))
    assert result.objective == pytest.approx(rod.best_support(1e-5, (0, 3), groups, most, price)[0])
    assert result.optimality != "global minimum"


@pytest.mark.slow
@pytest.mark.parametrize("least", [0.12, 9], ids=["feasible", "infeasible"])
def test_a_few_directions_choose_as_all_do_under_a_limit(least, monkeypatch):
    rod = Rod(5, steps=3, seed=1)
    warm = Constraint(lambda u, states: states[-1], lower=least)
    problem = rod.problem(alpha=1e-5, bounds=(0, 3), penalty=Group(TWO, "time"), constraints=[warm])
    dense = problem.solve("relaxation")
    monkeypatch.setattr(search, "why_not", lambda F, regulariser: "there are too many unknowns")
    few = problem.solve(rod.control([1, 0, 0, 0, 0] * 3))
    assert few.converged == dense.converged == (least < 1)
    assert few.violation == pytest.approx(dense.violation, rel=1e-2, abs=1e-7)
    assert few.objective == pytest.approx(dense.objective) or not few.converged


def test_each_step_may_have_a_budget_of_its_own():
    rod = Rod(3, steps=3, seed=1)
    space = dict.fromkeys("abc", rod.R)
    settings = {"alpha": 1e-5, "bounds": (0, 3), "penalty": SupportBudget(count=1)}
    result = dcocp.ControlProblem(lambda u: rod.model(list(u.values())), space, **settings).solve("relaxation")
    orders = np.array(list(itertools.product(*np.arange(9).reshape(3, 3))))
    assert_is_proved(result, rod.best_support(1e-5, (0, 3), orders, 1)[0])


def test_any_start_among_a_few_actuators_ends_at_a_proof_if_that_is_quick():
    rod = Rod(4, steps=3, seed=1)
    problem = rod.problem(alpha=1e-5, bounds=(0, 3), penalty=Group(TWO, "time"))
    least = rod.best_support(1e-5, (0, 3), np.arange(12).reshape(3, 4).T, 2)[0]
    for start in (None, rod.control([1, 0, 0, 0] * 3)):
        assert_is_proved(problem.solve(start), least)


def test_the_summary_names_the_limit_that_came_first(monkeypatch):
    problem = saturating(0).problem(TWO)
    best = problem.solve()
    with at_moment(None, None) as moments:
        problem.solve(best)
    with at_moment(len(moments) - 5, run_out_of_time):
        assert "The time limit has ended the exchanges" in repr(problem.solve(best, time_limit=1e6))
    with at_moment(len(moments) - 5, ctrl_c):
        stopped = problem.solve(best)
    assert stopped.status == "interrupted"
    assert stopped.objective == pytest.approx(best.objective)

    monkeypatch.setattr(exchanges, "TRIAL_SECONDS", 0)
    assert "The limit on work has ended the exchanges" in repr(problem.solve(best))
    assert "No exchange" in repr(problem.solve(best, time_limit=1e6))
    monkeypatch.setattr(search, "LONG", 1)
    convex = Rod(14).problem(alpha=1e-9, penalty=SupportBudget(count=6))
    assert "The limit on work has ended branch and bound" in repr(convex.solve("relaxation"))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("start", [[0.999] * 6, [1, 1, 0, 0, 0, 0], [0] * 6], ids=str)
@pytest.mark.parametrize("penalty", [L0(1.0), SupportBudget(count=3)], ids=str)
def test_a_start_that_misses_a_limit_ends_at_the_best_choice(penalty, start):
    """The heaters have a linear cost, and have to keep each cell warm. The start scales the best control."""
    heaters = saturating(3)
    A = heaters.A
    price = float(isinstance(penalty, L0))
    fits = [
        linprog(np.ones(HEATERS), -A, np.full(CELLS, -np.arctanh(0.2)), bounds=[(0, top) for top in tops])
        for tops in itertools.product([0, 3], repeat=HEATERS)
        if price or sum(tops) <= 9
    ]
    least, best = min((fit.fun + price * np.count_nonzero(fit.x), list(fit.x)) for fit in fits if fit.success)

    def model(u):
        return assemble(dot(u, Constant(np.ones(HEATERS))) * dx), heaters.model(u)[1]

    warm = Constraint(lambda u, y: y, lower=0.2)
    problem = dcocp.ControlProblem(model, heaters.R, alpha=0, bounds=(0, 3), penalty=penalty, constraints=[warm])
    result = problem.solve(np.multiply(start, best))
    assert result.converged
    assert result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("penalty", [L0(2e-3), SupportBudget(0.1)], ids=str)
def test_a_field_keeps_a_support_that_just_misses_a_limit(penalty):
    plate = Plate(8)
    problem = plate.problem(alpha=1e-4, penalty=penalty, constraints=[Constraint(total, lower=1)])
    best = problem.solve("relaxation")
    again = problem.solve(0.999 * best.control)
    assert again.converged
    assert again.objective <= best.objective * (1 + 1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", [1, 4, 6])
def test_levels_are_kept_where_another_control_just_misses_a_limit(seed):
    """Each heater is off or on, and a dearer booster makes up for what they lack."""
    rod = Rod(HEATERS, seed=seed)

    def model(u):
        states = rod.model(u["on"] + u["boost"])[1]
        return assemble(dot(u["on"] + 1.3 * u["boost"], Constant(np.ones(HEATERS))) * dx), states

    problem = dcocp.ControlProblem(
        model,
        {"on": rod.R, "boost": rod.R},
        alpha=0,
        penalty={"on": Levels([0, 1])},
        bounds={"boost": (0, 9)},
        constraints=[Constraint(lambda u, states: states[0], lower=0.2)],
    )
    best = problem.solve()
    assert best.optimality == "global minimum"
    again = problem.solve({"on": best.control["on"], "boost": 0.999 * best.control["boost"]})
    assert again.converged
    assert again.objective == pytest.approx(best.objective)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("initial", ["relaxation", 0])
@pytest.mark.parametrize("penalty", [TWO, Levels([0, 1]), L0(1e-3)], ids=str)
def test_an_infeasible_result_is_the_choice_that_comes_nearest(penalty, initial):
    rod = Rod(HEATERS, seed=1)
    S = rod.responses[0]
    band = Constraint(lambda u, states: states[0], 0.39, 0.41)
    result = rod.problem(alpha=1e-6, bounds=(0, 1), penalty=penalty, constraints=[band]).solve(initial)
    every = np.array(list(itertools.product([0, 1], repeat=HEATERS)))
    rows = np.c_[np.vstack([S, -S]), -np.ones(2 * len(S))], np.repeat([0.41, -0.39], len(S))
    nearest = min(
        linprog(
            np.eye(HEATERS + 1)[-1], *rows, bounds=[*zip(on * isinstance(penalty, Levels), on, strict=True), (0, 9)]
        ).fun
        for on in every
        if penalty is not TWO or on.sum() == 2
    )
    assert result.status == "infeasible"
    assert "comes nearest" in result.message
    assert result.violation[0] == pytest.approx(nearest, rel=1e-2)
