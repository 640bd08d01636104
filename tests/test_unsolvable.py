"""Models that cannot be solved at every control or parameter, or that have several solutions."""

from contextlib import suppress

import numpy as np
import pytest
from firedrake import *

import dcocp
from dcocp.errors import SolveFailure
from dcocp.space import Control

mesh = UnitIntervalMesh(12)
V = FunctionSpace(mesh, "CG", 1)
U = FunctionSpace(mesh, "DG", 0)
(x,) = SpatialCoordinate(mesh)
v = TestFunction(V)
ends = DirichletBC(V, 0, "on_boundary")


def rod(u, base, gain):
    """The conductivity is base + gain u."""
    y = Function(V)
    solve((base + gain * u) * inner(grad(y), grad(v)) * dx - v * dx == 0, y, ends)
    return assemble((y - x) ** 2 * dx)


def test_replace_finds_a_start_as_a_new_problem_does():
    settings = {"alpha": 1e-2, "bounds": (0, 2)}
    insulating = {"base": 0, "gain": 1}
    built = dcocp.ControlProblem(rod, U, parameters=insulating, **settings).solve()
    other = dcocp.ControlProblem(rod, U, parameters={"base": 1, "gain": 1}, **settings)
    replaced = other.replace(parameters=insulating).solve()
    assert replaced.converged and replaced.objective == pytest.approx(built.objective, rel=1e-9)
    assert replaced.misfit == pytest.approx(rod(replaced.control, Constant(0), Constant(1)), rel=1e-9)
    with pytest.raises(ValueError, match="at initial. Start elsewhere"):
        other.replace(parameters=insulating).solve(0)


def test_a_parameter_that_makes_the_matrix_singular_is_blamed():
    def model(u, conductivity):
        y = Function(V)
        solve(conductivity * inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, ends)
        return assemble((y - x) ** 2 * dx)

    problem = dcocp.ControlProblem(model, U, alpha=1e-2, parameters={"conductivity": 2})
    with pytest.raises(ValueError, match="at any control .* The PDE's matrix .* No control changes it, .* parameters"):
        problem.replace(parameters={"conductivity": 0}).solve()
    result = problem.solve()
    assert result.converged and result.misfit == pytest.approx(model(result.control, Constant(2)), rel=1e-9)


def thickening(u, options=None):
    """The flux is so flat at zero that a full Newton step from there overshoots by far."""
    y = Function(V)
    flux = (0.005 + y.dx(0) ** 2) * y.dx(0)
    solve((flux * v.dx(0) - 20 * u * v) * dx == 0, y, ends, solver_parameters=options)
    return assemble((y - 5 * x * (1 - x)) ** 2 * dx), y


@pytest.mark.parametrize("verify", [True, False])
def test_a_result_keeps_its_state_if_only_the_models_solver_fails(verify):
    result = dcocp.ControlProblem(thickening, U, alpha=1e-2, verify=verify).solve()
    assert result.converged and result.verified is None and "own solver fails at this control" in result.message
    with pytest.raises(ConvergenceError):
        thickening(result.control)
    cost, y = thickening(result.control, {"snes_divergence_tolerance": 1e30, "snes_rtol": 1e-13})
    assert result.misfit == pytest.approx(cost, rel=1e-8) and errornorm(y, result.state) < 1e-9


STEPS = 6
TAU = 0.06


def ignition(sources, first):
    """An implicit step has a cool and a hot solution, or none if the source is too strong."""
    before = Function(V).interpolate(4 * first * x * (1 - x))
    cost = 0
    for u in sources:
        y = Function(V).assign(before)
        solve((y - before) / TAU * v * dx + y.dx(0) * v.dx(0) * dx - (3 * exp(y) + u) * v * dx == 0, y, ends)
        cost += assemble(TAU * (y - 7.5 * x * (1 - x)) ** 2 * dx)
        before = y
    return cost, y


@pytest.fixture(scope="module")
def reactor():
    spaces = [FunctionSpace(mesh, "R", 0)] * STEPS
    settings = {"alpha": 1e-3, "bounds": (-25, 15), "measure": TAU * dx(mesh)}
    return dcocp.ControlProblem(ignition, spaces, parameters={"first": 0.0}, **settings)


@pytest.mark.parametrize("first", [0.0, 1.5, 2.2])
def test_whatever_came_before_the_cost_is_the_models(reactor, first):
    F = reactor.replace(parameters={"first": first})._functional
    solved = 0
    for values in np.random.default_rng(0).uniform(-25, 15, (15, STEPS)):
        u = Control(F.layout, values)
        try:
            cost = ignition(list(map(Constant, values)), Constant(first))[0]
        except ConvergenceError:
            with suppress(SolveFailure):
                F.value(u)
        else:
            assert F.value(u) == pytest.approx(cost, rel=1e-6)
            solved += 1
    assert solved >= 3


def test_trials_that_run_away_do_not_end_a_solve(reactor):
    with pytest.raises(ConvergenceError):
        ignition([Constant(15)] * STEPS, Constant(0))
    result = reactor.solve(-5)
    cost, y = ignition(result.control, Constant(0))
    assert result.converged and result.verified
    assert result.misfit == pytest.approx(cost, rel=1e-6) and errornorm(y, result.state) < 1e-6
