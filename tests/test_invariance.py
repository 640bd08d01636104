"""Other ways to state one problem change neither its answer nor any claim.

`DCOCP_SEEDS=20 ./run -m pytest -m "" tests/test_invariance.py` tries more draws.
"""

import os
import re
from typing import NamedTuple

import numpy as np
import pytest
from drawn import holding, rod
from firedrake import *
from helpers import values

import dcocp

SEEDS = range(int(os.environ.get("DCOCP_SEEDS", 2)))
# Each takes beta and the shift. Only the first three have no special value at zero.
SHIFTABLE = {
    "none": lambda beta, shift: None,
    "TV": lambda beta, shift: dcocp.TV(beta / 10),
    "Levels": lambda beta, shift: dcocp.Levels(shift + np.array([-1.0, 0, 2])),
}
PENALTIES = SHIFTABLE | {
    "L1": lambda beta, shift: dcocp.L1(beta),
    "MCP": lambda beta, shift: dcocp.MCP(beta, 1),
    "CappedL1": lambda beta, shift: dcocp.CappedL1(beta, 1),
    "L1MinusL2": lambda beta, shift: dcocp.L1MinusL2(beta, 0.5),
    "L0": lambda beta, shift: dcocp.L0(beta),
    "budget": lambda beta, shift: dcocp.SupportBudget(0.5),
}


class Statement(NamedTuple):
    shift: float = 0.0  # of the control, its reference, bounds and levels; and of the state in its limit
    constant: float = 0.0  # in the cost
    far: float | None = None  # each bound that is missing
    repeats: bool = False  # whether the constraints are reversed, and one stands twice


STATEMENTS = {
    "shift": Statement(shift=101325.0),
    "constant": Statement(constant=1e5),
    "far 1e9": Statement(far=1e9),
    "far 1e20": Statement(far=1e20),
    "repeats": Statement(repeats=True),
}


def solved(penalty, seed, statement):
    """Heat a rod towards a target. The limits are met, with no room to spare, by a control that all penalties allow."""
    rng = np.random.default_rng([seed, list(PENALTIES).index(penalty)])
    mesh, V, R = rod()
    U = R if penalty != "TV" and rng.random() < 0.4 else FunctionSpace(mesh, "DG", 0)
    (x,) = SpatialCoordinate(mesh)
    target = holding(V, rng.normal(0.3, 0.5, V.dim()))
    shift = Constant(statement.shift)
    constant = Constant(statement.constant)
    below, above = (None, None) if statement.far is None else (-statement.far, statement.far)

    def source(u):
        return u - shift if U is not R else sum((u[i] - shift) * x**i for i in range(3))

    def model(u):
        y, v = Function(V), TestFunction(V)
        solve((2 * y - source(u)) * v * dx + 0.02 * y.dx(0) * v.dx(0) * dx == 0, y)
        return assemble(((y - target) ** 2 + constant) * dx), y

    def temperature(u, y):
        return Function(V).interpolate(y + shift)

    def power(u, y):
        return assemble((source(u) + shift) * dx)

    known = holding(U, statement.shift + (np.arange(3 if U is R else U.dim()) % 3 == 1) * rng.choice([-1.0, 2]))
    hottest = values(temperature(known, model(known)[1])).max()
    limits = [dcocp.Constraint(temperature, below, hottest), dcocp.Constraint(power, float(power(known, None)), above)]
    limits = [each for each in limits if rng.random() < 0.5]
    lower = statement.shift - 3 if rng.random() < 0.3 else below
    problem = dcocp.ControlProblem(
        model,
        U,
        alpha=rng.choice([0, 1e-9, 1e-3] if penalty in ("none", "TV", "L1", "Levels") else [1e-3, 1e-1]),
        penalty=PENALTIES[penalty](10 ** rng.uniform(-3, -1.5), statement.shift),
        bounds=(lower, above),
        reference=statement.shift,
        constraints=limits[::-1] + limits[:1] if statement.repeats else limits,
    )
    return problem.solve("relaxation" if penalty in ("MCP", "CappedL1", "L1MinusL2", "budget") else None)


def claims(result):
    return result.status, result.verified, re.sub(r"\d\.\de.\d+", "a gap", result.optimality)


CASES = [
    (name, penalty, seed)
    for seed in SEEDS
    for name in STATEMENTS
    for penalty in (SHIFTABLE if name == "shift" else PENALTIES)
]


@pytest.mark.parametrize("name, penalty, seed", CASES)
@pytest.mark.quick_cases(12)
@pytest.mark.filterwarnings("error::RuntimeWarning:dcocp.*")
def test_another_statement_of_a_problem_has_the_same_answer_and_claims(name, penalty, seed):
    statement = STATEMENTS[name]
    expected = solved(penalty, seed, Statement())
    found = solved(penalty, seed, statement)
    assert expected.converged
    assert claims(found) == claims(expected)
    assert found.objective - statement.constant == pytest.approx(expected.objective, rel=1e-6)
    assert values(found.control) - statement.shift == pytest.approx(values(expected.control), rel=1e-4, abs=1e-4)
    assert found.lower_bound - statement.constant <= expected.objective + 1e-8
