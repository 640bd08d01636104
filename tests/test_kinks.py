"""What is read from a model's forms: its kinks."""

import inspect
import logging

import numpy as np
import pytest
from firedrake import *
from helpers import Plate

from dcocp import Constraint


@pytest.fixture(scope="module")
def plate():
    return Plate(2)


def huber(r, d):
    return conditional(abs(r) < d, r**2 / 2, d * (abs(r) - d / 2))


def slip(y):
    return grad(y) - as_vector([1, 1])


def length(g):
    return sqrt(dot(g, g))


INTEGRANDS = {
    "abs": (lambda u, y: abs(y - 1), ["abs"]),
    "a clip": (lambda u, y: min_value(max_value(u, -1), 1) ** 2, ["max_value", "min_value"]),
    "a squared maximum that does not vanish": (lambda u, y: max_value(y, 1) ** 2, ["max_value"]),
    "sign": (lambda u, y: sign(u) * y, ["sign"]),
    "a step": (lambda u, y: conditional(And(y > 1, u < 2), 1, y), ["conditional"]),
    "branches whose slopes differ": (lambda u, y: conditional(abs(u) < 2, u**2, 2 * abs(u)), ["conditional"]),
    "a length": (lambda u, y: length(slip(y)), ["sqrt"]),
    "abs times something else": (lambda u, y: abs(u) * y, ["abs"]),
    "a squared excess": (lambda u, y: max_value(y - 1, 0) ** 2 + (min_value(u, 2) - 2) ** 2, []),
    "powers of abs": (lambda u, y: abs(u) ** 3 + abs(u) * u + abs(y) ** Constant(2.5) + sign(u) * u**2, []),
    "smoothed roots": (lambda u, y: sqrt(u**2 + 1e-6) + sqrt(dot(grad(y), grad(y)) + Constant(0.1)), []),
    "branches that join smoothly": (lambda u, y: huber(y - 1, Constant(0.3)) + conditional(u > 0, u**2, 0), []),
    "a cubed length": (lambda u, y: length(slip(y)) ** 3, []),
    "drag": (lambda u, y: length(slip(y)) * dot(slip(y), grad(y)), []),
    "switches on data": (lambda u, y: abs(SpatialCoordinate(u.function_space().mesh())[0] - 0.5) * y, []),
}


def names(problem):
    return sorted(kink.partition(" in ")[0] for kink in problem._functional.kinks)


@pytest.mark.parametrize("name", INTEGRANDS)
@pytest.mark.quick_cases(3)
def test_a_kink_in_the_cost_is_named_and_a_smooth_cost_is_not(plate, name, caplog):
    integrand, expected = INTEGRANDS[name]
    problem = plate.problem(lambda u: assemble(integrand(u, plate.state(u)) * dx(degree=2)))
    assert names(problem) == expected
    assert len(caplog.records) == bool(expected)


NUMBERS = {
    "abs": (lambda J, y: abs(J - 1), ["abs"]),
    "maximum": (lambda J, y: np.maximum(J, 1), ["max_value"]),
    "minimum": (lambda J, y: np.minimum(J, 2 * J - 1), ["min_value"]),
    "hypot": (lambda J, y: np.hypot(J - 1, 2 * J - 2), ["sqrt"]),
    "norm": (lambda J, y: norm(y - 1), ["sqrt"]),
    "a squared excess": (lambda J, y: (3 * np.maximum(J - 1, 0)) ** 2, []),
    "a squared norm": (lambda J, y: norm(y - 1) ** 2, []),
    "a smoothed norm": (lambda J, y: np.sqrt(assemble(y**2 * dx) + 1e-6), []),
    "abs of a square": (lambda J, y: abs(assemble(y**2 * dx)), []),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_kinks_in_arithmetic_on_numbers(plate, name):
    formula, expected = NUMBERS[name]

    def model(u):
        y = plate.state(u)
        return formula(assemble(y * dx), y)

    assert names(plate.problem(model)) == expected


def test_a_kink_is_placed_and_warned_of_once(plate, caplog):
    def model(u):
        y = plate.state(u)
        for _ in range(3):
            y = Function(plate.V).assign(y)
            solve(plate.a == max_value(u, 0) * plate.v * dx, y, plate.bc)
        return plate.cost(y)

    def budget(u, y):
        return assemble(abs(u) * dx)

    in_pde = f"max_value in a PDE, at test_kinks.py:{inspect.getsourcelines(model)[1] + 4}"
    in_budget = f"abs in constraints[1], at test_kinks.py:{inspect.getsourcelines(budget)[1] + 1}"
    problem = plate.problem(model)
    assert problem._functional.kinks == [in_pde]
    problem.replace(alpha=1).replace(solver_parameters={"pc_type": "lu"})
    assert len(caplog.records) == 1

    limited = problem.replace(
        constraints=[Constraint(lambda u, y: [y, y.copy(deepcopy=True)], upper=1), Constraint(budget, upper=1)]
    )
    assert limited._functional.kinks == [in_pde, in_budget]
    (_, warning) = caplog.records
    assert (warning.name, warning.levelno) == ("dcocp", logging.WARNING)
    assert warning.message == limited._functional.kink_advice
    assert all(word in warning.message for word in ("kink", in_budget, "L1", "two nonnegative controls"))


def test_a_kink_beyond_the_bounds_is_none(plate):
    problem = plate.problem(lambda u: plate.model(sqrt(u) + abs(u - 3)), bounds=(1, 2))
    assert problem._functional.kink_advice is None
    assert names(problem.replace(bounds=(1, 4))) == ["abs"]
    assert names(problem.replace(bounds=(0, 2))) == ["sqrt"]


@pytest.mark.slow
def test_a_kink_is_followed_through_an_interpolation(plate):
    def excess(space, power):
        return lambda u: assemble(Function(space).interpolate(max_value(plate.state(u), 0)) ** power * dx)

    assert names(plate.problem(excess(plate.U, 1))) == ["max_value"]
    assert names(plate.problem(excess(plate.U, 2))) == []
    # Between the nodes, each excess is multiplied by its neighbours'.
    assert names(plate.problem(excess(plate.V, 2))) == ["max_value"]


def test_a_replayed_step_shows_its_kink(plate):
    def model(u):
        w = Function(plate.V * plate.U).interpolate(as_vector([plate.state(u), abs(u)]))
        return assemble((w[0] + w[1]) * dx)

    problem = plate.problem(model)
    assert "by replay of the tape" in repr(problem)
    assert names(problem) == ["abs"]
