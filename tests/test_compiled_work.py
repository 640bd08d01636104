"""Work that the compiled path puts off, or does once: Hessians' forms, steps' matrices, singular factorisations."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, assert_solves_the_model, at, replayed

import dcocp

STEPS = 12  # enough for a form to count as repeated


def shallow_water():
    """Return implicit steps of the nonlinear equations in a canal, whose friction is the control, and its space."""
    mesh = UnitIntervalMesh(8)
    (x,) = SpatialCoordinate(mesh)
    W = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    start = Function(W)
    start.sub(1).interpolate(cos(pi * x) / 5)

    def model(friction):
        w = Function(W).assign(start)
        before = Function(W).assign(start)
        u, eta = split(w)
        v, q = TestFunctions(W)
        change = 20 * dot(w - before, as_vector([v, q]))
        flow = (u * u.dx(0) + eta.dx(0) + friction * u / (1 + eta)) * v - (1 + eta) * u * q.dx(0)
        problem = NonlinearVariationalProblem((change + flow) * dx(degree=4), w, DirichletBC(W.sub(0), 0, (1, 2)))
        stepper = NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-13})
        cost = 0
        for _ in range(STEPS):
            stepper.solve()
            before.assign(w)
            cost += assemble(eta**2 * dx) + assemble((1 + eta) * u**2 * dx)
        return cost

    return model, FunctionSpace(mesh, "DG", 0)


def leapfrog():
    """Return explicit steps of the wave equation, whose speed is the control, and its space."""
    plate = Plate(4)

    def model(u):
        after, y, before = (Function(plate.V).assign(plate.target) for _ in range(3))
        a = 400 * exp(-u) * TrialFunction(plate.V) * plate.v * dx
        L = (400 * exp(-u) * (2 * y - before) * plate.v - dot(grad(y), grad(plate.v))) * dx
        stepper = LinearVariationalSolver(LinearVariationalProblem(a, L, after))
        for _ in range(2 * STEPS):
            stepper.solve()
            before.assign(y)
            y.assign(after)
        return assemble(y**2 * dx)

    return model, plate.U


def plain_cost(model, U, values):
    u = Function(U)
    u.dat.data[:] = values
    return model(u)


def assert_has_the_models_curvature(F, model, U, u, d):
    h = 1e-4
    costs = [plain_cost(model, U, u.values + k * h * d) for k in (-1, 0, 1)]
    assert F.layout.inner(d, F.hessian(u, d)) == pytest.approx(np.diff(costs, 2)[0] / h**2, rel=1e-4)


def derived(F):
    """Return whether each form's Hessian has been derived, as the sets of answers for the PDEs and the integrals."""
    forms = F.engine._builder._derivatives.values()
    return [{"curvature" in vars(each) for each in forms if len(each.form.arguments()) == rank} for rank in (1, 0)]


def kernels(F, kind):
    return [kernel for kernel in F.engine.library._kernels.values() if kernel.rank == 2 and kind in vars(kernel)]


def test_a_hessian_is_derived_only_when_it_is_used():
    model, U = shallow_water()
    F = dcocp.ControlProblem(model, U, alpha=1e-3)._functional
    u = at(F, np.ones(F.layout.size))
    d = np.random.default_rng(0).random(F.layout.size)
    F.evaluate(u)
    assert derived(F) == [{False}, {False}]
    F.hessian(u, d, gauss_newton=True)
    assert derived(F) == [{False}, {True}]
    assert_has_the_models_curvature(F, model, U, u, d)
    assert derived(F) == [{True}, {True}]


def test_a_hessian_is_compiled_only_as_a_matrix_where_newtons_method_steers():
    model, U = shallow_water()
    problem = dcocp.ControlProblem(model, U, alpha=1e-3)
    F = problem._functional
    for_the_gradient = kernels(F, "transposed_action")
    assert_solves_the_model(model, problem.solve(), 1e-3)
    assert kernels(F, "transposed_action") == for_the_gradient
    assert not kernels(F, "action")


def test_one_hessian_action_assembles_no_matrix_for_each_step_where_gradients_steer():
    model, U = leapfrog()
    F = dcocp.ControlProblem(model, U, alpha=1e-3)._functional
    u = at(F, np.ones(F.layout.size))
    d = np.random.default_rng(0).random(F.layout.size)

    def matrices():
        return sum(each.kernel.rank == 2 and each._kept is not None for each in F.engine.library._tensors.values())

    assert_has_the_models_curvature(F, model, U, u, d)
    first = F.hessian(u, d)
    assert matrices() < 2 * STEPS
    for _ in range(4):
        assert F.hessian(u, d) == pytest.approx(first, rel=1e-10)
    assert matrices() > 4 * STEPS


@pytest.mark.parametrize("wind", [0, 3])
def test_a_singular_matrix_is_factorised_once_for_the_state_and_its_adjoint(wind):
    """With wind, the null space of the transpose is not the constants."""
    plate = Plate(4)
    y, v = TrialFunction(plate.V), plate.v
    right = VectorSpaceBasis(constant=True, comm=plate.mesh.comm)
    a = (dot(grad(y), grad(v)) + Constant(wind) * y.dx(0) * v) * dx
    left = Function(plate.V)
    left.dat.data[:] = np.linalg.svd(assemble(a).M.values)[0][:, -1]
    spaces = {"nullspace": right, "transpose_nullspace": VectorSpaceBasis([left])}

    def model(u):
        state = Function(plate.V)
        solve(a == u * v * dx, state, solver_parameters={"ksp_rtol": 1e-13, "pc_type": "sor"}, **spaces)
        return assemble((state - plate.target) ** 2 * dx)

    problem = dcocp.ControlProblem(model, plate.U, alpha=1e-3, solver_parameters={"pc_type": "lu"})
    assert_solves_the_model(model, problem.solve(), 1e-3)
    assert problem._functional.engine.counts.factorisations == 1


def test_stokes_flow_with_a_varying_drag_takes_one_factorisation_at_each_point():
    mesh = UnitSquareMesh(3, 3)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    null = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    walls = DirichletBC(W.sub(0), Constant([1, 0]), "on_boundary")

    def model(drag):
        w = Function(W)
        y, p = split(w)
        v, q = TestFunctions(W)
        stokes = (exp(drag) * dot(y, v) + inner(grad(y), grad(v)) / 50 - p * div(v) - q * div(y)) * dx
        careful = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
        solve(stokes == 0, w, walls, nullspace=null, transpose_nullspace=null, solver_parameters=careful)
        return assemble((y[1] - SpatialCoordinate(mesh)[0]) ** 2 * dx)

    U = FunctionSpace(mesh, "DG", 0)
    F = dcocp.ControlProblem(model, U, alpha=1e-3, solver_parameters={"pc_type": "lu"})._functional
    values, d = np.random.default_rng(0).random((2, F.layout.size))
    before = F.engine.counts.factorisations
    assert_has_the_models_curvature(F, model, U, at(F, values), d)
    assert F.engine.counts.factorisations == before + 1


def test_one_sweep_that_is_exact_may_be_replayed():
    plate = Plate(4)
    lumped = dx(scheme="KMV", degree=1)

    def model(u):
        y = Function(plate.V)
        diagonal = {"ksp_type": "preonly", "pc_type": "jacobi"}
        solve(TrialFunction(plate.V) * plate.v * lumped == u * plate.v * dx, y, plate.bc, solver_parameters=diagonal)
        return plate.cost(y)

    assert_solves_the_model(model, replayed(dcocp.ControlProblem(model, plate.U, alpha=1)).solve(), 1)
