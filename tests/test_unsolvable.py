"""Models that cannot be solved at every control or parameter, or that have several solutions."""

import pytest
from firedrake import *

import dcocp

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
