"""The dense Hessian and Jacobian, against the ordinary sweeps and against differences of plain runs."""

import math
import os

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, at, launch, state, total

import dcocp
from dcocp.space.differences import first_entry
from dcocp.tape.dense_model import dense_cost, dense_model


class Squares:
    """An outer function that gives each quantity a seed of its own."""

    degree = 2

    def __init__(self, F):
        self.comm = F.layout.comm
        self.rising = self.falling = [True] * len(F.recording.quantities)

    def value(self, q):
        return self.comm.allreduce(q @ q / 2)

    def slope(self, q):
        return q

    def curvature(self, q):
        return np.ones_like(q)


def heated(plate, controls, old, source=lambda u, y: u, **options):
    states = []
    for u in controls:
        y = Function(plate.V)
        solve(action(plate.a, y) + (9 * (y - old) - source(u, y)) * plate.v * dx == 0, y, plate.bc, **options)
        states.append(old := y)
    return sum(plate.cost(y)[0] for y in states), states


def linear_loop(plate, **options):
    def model(u):
        return heated(plate, u, plate.target, **options)

    return plate.problem(model, [plate.U] * 4, constraints=[dcocp.Constraint(state, upper=1)])


def iterative_loop(plate):
    return linear_loop(plate, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13})


def nonlinear_loop(plate, steps=8):
    """The model reads the controls in another order than they are stored in, and never reads the first."""

    def model(u):
        return heated(plate, u[:0:-1], plate.target, lambda u, y: u * exp(y))

    R = FunctionSpace(plate.mesh, "R", 0)
    return plate.problem(model, [R] * (steps + 1), constraints=[dcocp.Constraint(state, upper=1)])


def arithmetic(plate):
    def model(u):
        y = plate.state(u)
        cost = plate.cost(y)[0]
        scaled = Function(plate.V).assign(Function(FunctionSpace(plate.mesh, "R", 0)).assign(cost) * y)
        return cost**2 + cost * assemble(action(assemble(exp(y) * plate.v * dx), scaled)), y

    return plate.problem(model, constraints=[dcocp.Constraint(total, upper=1), dcocp.Constraint(state, upper=1)])


def interpolation(plate):
    def model(u):
        y = plate.state(u)
        return assemble(Function(plate.U).interpolate(u * exp(y) + inner(grad(y), grad(y))) ** 2 * dx)

    return plate.problem(model)


def boundary_values(plate):
    """Most nodes are off the measure."""
    V = plate.V

    def model(u):
        y = Function(V)
        solve(inner(grad(y), grad(TestFunction(V))) * dx == 0, y, DirichletBC(V, u, "on_boundary"))
        return plate.cost(y)

    return plate.problem(model, V, measure=ds(1), constraints=[dcocp.Constraint(state, upper=1)])


def null_space(plate):
    """The control's basis is Bernstein's."""

    def model(u):
        y, constants = Function(plate.V), VectorSpaceBasis(constant=True, comm=plate.mesh.comm)
        options = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}  # a pivot may be 0
        null = {"nullspace": constants, "transpose_nullspace": constants}
        solve(plate.a == u * plate.v * dx, y, solver_parameters=options, **null)
        return plate.cost(y)

    return plate.problem(model, FunctionSpace(plate.mesh, "CG", 2))


PROBLEMS = [nonlinear_loop, linear_loop, interpolation, arithmetic, boundary_values, null_space, iterative_loop]


def assert_close(found, expected, tolerance, scale=0.0):
    miss, size = (max(COMM_WORLD.allgather(abs(x).max(initial=0))) for x in (found - expected, expected))
    assert miss <= tolerance * (size + scale)


def assert_is_right(F):
    F = F.plus(Squares(F))
    layout = F.layout
    own = slice(first_entry(layout), first_entry(layout) + len(layout.weights))
    values, d, e = np.random.default_rng(0).uniform(0.5, 2, (3, layout.size))
    u = at(F, values[own])
    F.hessian(u, d[own], gauss_newton=True)
    rows = np.arange(len(F.quantities(u))) % 3 == 1
    some, model, again = (dense_model(F, u, rows=wanted) for wanted in (rows, None, rows))
    H, J = model.hessian, model.jacobian
    assert_close(some.jacobian, J[rows], 1e-10)
    assert_close(again.jacobian, J[rows], 1e-10)
    assert J.flags.c_contiguous and all((H.T == theirs).all() for theirs in layout.comm.allgather(H))
    outer = layout.comm.allreduce(J.T @ J)
    for matrix, gauss_newton in ((model.gauss_newton, True), (H, False)):
        assert_close(((matrix + outer) @ d)[own], layout.weights * F.hessian(u, d[own], gauss_newton), 1e-10)
    assert_close(J @ d, F.tangent(u, d[own]), 1e-10)

    h = 1e-3
    runs = [F.run(at(F, (values + h * (a * d + b * e))[own])) for a in (1, -1) for b in (1, -1)]
    assert np.dot([run.cost for run in runs], [1, -1, -1, 1]) / (4 * h**2) == pytest.approx(d @ (H + outer) @ e, 1e-4)
    assert_close(J @ (d + e), (F.flat(runs[0].quantities) - F.flat(runs[3].quantities)) / (2 * h), 1e-5)
    return model


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.quick_cases(4)
def test_the_matrices_are_the_derivatives(problem):
    F = problem(Plate(4))._functional
    assert (assert_is_right(F).curvature is None) == F.linear_quadratic
    assert F.compiled and 0 < dense_cost(F) < 1


@pytest.mark.slow
def test_on_three_ranks():
    launch(__file__, ranks=3)


@pytest.mark.slow
def test_a_replayed_model_goes_by_columns():
    F = nonlinear_loop(Plate(4), steps=1)._functional
    assert_is_right(F.replayed())
    assert dense_cost(F.replayed()) > 10 * dense_cost(F)


def test_a_model_that_does_not_fit_goes_by_columns(monkeypatch):
    monkeypatch.setenv("DCOCP_MEMORY_GB", "1e-6")
    F = nonlinear_loop(Plate(4))._functional
    assert len(F.engine.storage.segments) > 1 and dense_cost(F) == math.inf
    assert_is_right(F)


def test_poor_factors_are_refined():
    """Without pivoting, the tiny diagonal of this saddle point system loses half of the digits."""
    plate = Plate(4)
    W = plate.U * plate.U

    def model(u):
        w = Function(W)
        (y, z), (v, t) = split(w), TestFunctions(W)
        equations = ((Constant(1e-10) * y + z - u) * v + (y + z - 3 * u) * t) * dx
        factors = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "natural"}
        solve(equations == 0, w, solver_parameters={"ksp_type": "preonly"} | factors)
        return plate.cost(y)[0], w.sub(0)

    F = plate.problem(model, constraints=[dcocp.Constraint(state, upper=1)], verify=False)._functional
    assert_close(dense_model(F, at(F, np.ones(32))).jacobian, 2 * np.eye(32) / (1 - 1e-10), 1e-11)


def test_a_direction_costs_no_solve_before_its_step():
    F = linear_loop(Plate(4))._functional
    u = F.evaluate(at(F, np.ones(F.layout.size)))
    before = F.solves
    dense_model(F, u)
    assert F.solves - before == 30 * (1 + 2 + 3 + 4)  # two of the 32 cells touch no free node


def test_constant_matrices_are_kept_until_they_change():
    plate = Plate(4)

    def model(u, start, gain):
        cost, states = heated(plate, u, start)
        return cost, Function(plate.V).interpolate(gain * states[-1])

    def matrices(problem):
        F = problem._functional
        return dense_model(F, at(F, np.ones(F.layout.size)))

    limits = [dcocp.Constraint(state, upper=1)]
    problem = plate.problem(model, [plate.U] * 2, parameters={"start": plate.target, "gain": 1.0}, constraints=limits)
    first = matrices(problem)
    assert matrices(problem.replace(parameters={"start": Function(plate.V)})) is first
    assert_close(matrices(problem.replace(parameters={"gain": 3.0})).jacobian, 3 * first.jacobian, 1e-12)
    for half in (plate.x[0] < Constant(0.5), plate.x[1] < Constant(0.5)):
        assert_is_right(problem.replace(measure=conditional(half, 1, 0) * dx)._functional)


def test_a_poll_can_end_the_sweep():
    F = linear_loop(Plate(4))._functional
    with pytest.raises(StopIteration):
        dense_model(F, at(F, np.ones(F.layout.size)), poll=iter(range(5)).__next__)
    assert_is_right(F)


if __name__ == "__main__":
    for problem in PROBLEMS:
        assert_is_right(problem(Plate(4))._functional)
    os.environ["DCOCP_MEMORY_GB"] = "1e-6"
    assert_is_right(nonlinear_loop(Plate(4))._functional)
