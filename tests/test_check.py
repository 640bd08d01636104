"""What `check` finds in a penalty, and that problems from one tape keep their measurements apart."""

import numpy as np
import pytest
from firedrake import *
from helpers import ROOT, Arctan, launch
from own_penalties import BOUNDS, RIGHT, SHIPPED, WRONG, Doubled, failures, two_steps

import dcocp


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.quick_cases(8)
def test_a_right_penalty_passes(name):
    for bounds in BOUNDS:
        assert not failures(RIGHT[name](), bounds), bounds


def test_every_shipped_penalty_is_among_those():
    kinds = [getattr(dcocp, name) for name in dcocp.__all__]
    penalties = {kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, dcocp.Penalty)}
    assert penalties - set(SHIPPED) == {"Penalty"}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.quick_cases(6)
def test_a_wrong_penalty_fails_for_its_own_fault(name):
    make, expected = WRONG[name]
    for bounds in BOUNDS:
        failed = failures(make(), bounds)
        # No subgradient exists where h has a concave kink.
        assert failed - {"subgradient_error"} == expected - {"subgradient_error"}, bounds
        assert failed >= expected, bounds


def test_a_penalty_whose_h_is_zero_has_no_rows():
    report = two_steps().replace(penalty=dcocp.L1(1) + dcocp.TV(1, "time")).check()
    assert report.subgradient_error is None
    assert "penalty" not in str(report)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_each_field_is_tested_in_its_own_units(unit):
    mesh = UnitIntervalMesh(4)
    spaces = {"field": FunctionSpace(mesh, "DG", 0), "number": FunctionSpace(mesh, "R", 0)}
    target = Constant(unit)
    problem = dcocp.ControlProblem(
        lambda u: assemble(((u["field"] - target) ** 2 + (u["number"] + target) ** 2) * dx), spaces, alpha=1
    )
    varying = 1 + SpatialCoordinate(mesh)[0]
    assert problem.replace(penalty={"field": Arctan(varying), "number": dcocp.LogSum(unit, unit)}).check()
    assert not problem.replace(penalty={"field": Arctan(varying), "number": Doubled(unit)}).check()


@pytest.mark.slow
def test_penalties_are_judged_alike_on_two_ranks():
    launch(ROOT / "tests/own_penalties.py", ranks=2)


def rod(**settings):
    """Its PDE is the worse conditioned, the larger k is."""
    mesh = UnitIntervalMesh(12)
    V = FunctionSpace(mesh, "CG", 1)
    (x,) = SpatialCoordinate(mesh)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}

    def model(u, k):
        y = Function(V)
        v = TestFunction(V)
        solve(k * inner(grad(y), grad(v)) * dx + (y - u) * v * dx == 0, y, solver_parameters=options)
        return assemble((y - 3 * x**2) ** 2 * dx), y

    return dcocp.ControlProblem(model, FunctionSpace(mesh, "DG", 0), alpha=1e-3, bounds=(-3, 3), **settings)


def claims(problem):
    result = problem.solve("relaxation")
    return result.status, result.optimality, result.verified, result.lower_bound, problem._functional.error


def test_an_ill_conditioned_parameter_spoils_no_other_problems_claims():
    first = rod(penalty=dcocp.MCP(1e-2, 1), parameters={"k": 1})
    family = [first, first.replace(alpha=1e-2), first.replace(parameters={"k": 2})]
    before = list(map(claims, family))
    assert np.isfinite([claim[3] for claim in before]).all()
    stiff = first.replace(parameters={"k": 1e6})
    assert stiff.solve().lower_bound == -np.inf
    for problem, expected in zip([*family, stiff.replace(parameters={"k": 1})], [*before, before[0]], strict=True):
        status, optimality, verified, bound, error = claims(problem)
        assert (status, optimality.split(",")[0], verified) == (expected[0], expected[1].split(",")[0], True)
        assert bound == pytest.approx(expected[3], rel=1e-5)
        assert error < 1e-9


def test_an_ill_conditioned_control_spoils_no_other_problems_accuracy():
    mesh = UnitIntervalMesh(12)
    V = FunctionSpace(mesh, "CG", 1)
    (x,) = SpatialCoordinate(mesh)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}

    def model(k):
        y = Function(V)
        v = TestFunction(V)
        solve(k * inner(grad(y), grad(v)) * dx + (y - x) * v * dx == 0, y, solver_parameters=options)
        return assemble((y - 3 * x**2) ** 2 * dx), y

    soft = dcocp.ControlProblem(model, FunctionSpace(mesh, "DG", 0), alpha=1e-3, bounds=(0.1, 1))
    stiff = soft.replace(bounds=(1e6, 2e6))
    stiff.solve(max_iterations=1)
    assert stiff._functional.inexact
    assert soft.solve().verified
    assert not soft._functional.inexact
