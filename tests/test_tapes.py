"""Awkward tapes. On each, both paths must give the model's own cost and its derivatives."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, replayed

import dcocp

MODELS = {}


def case(compiled=True, convex=True, space="U", measure=dx):
    def register(function):
        MODELS[function.__name__] = function, compiled, convex, space, measure
        return function

    return register


@case()
def bilinear_form(p, u):
    y = Function(p.V)
    solve(p.a == u * p.v * dx, y, p.bc)
    return p.cost(y)


@case()
def linear_solver_object(p, u):
    y = Function(p.V)
    LinearVariationalSolver(LinearVariationalProblem(p.a, u * p.v * dx, y, p.bc, constant_jacobian=True)).solve()
    return p.cost(y)


@case()
def nonlinear_solver_object(p, u):
    y = Function(p.V)
    NonlinearVariationalSolver(NonlinearVariationalProblem(action(p.a, y) - u * p.v * dx, y, p.bc)).solve()
    return p.cost(y)


@case()
def energy_form(p, u):
    y = Function(p.V)
    solve(derivative((inner(grad(y), grad(y)) / 2 - u * y) * dx, y) == 0, y, p.bc)
    return p.cost(y)


@case()
def sum_of_scaled_integrals(p, u):
    y = p.state(u)
    return 3 + (2 * p.cost(y)[0] - assemble(-inner(grad(y), grad(y)) * dx) / 40) * np.float64(0.5) - assemble(y * dx), y


@case()
def control_in_the_cost(p, u):
    y = p.state(u)
    return assemble(((y - p.target) ** 2 + p.x[0] ** 2 * (y - u / 50) * (y - u / 50)) * dx), y


@case()
def no_pde(p, u):
    return assemble((u / 30 - p.target) ** 2 * dx), u


@case(compiled=False, space="V", measure=ds(1))
def control_in_boundary_data(p, u):
    y = Function(p.V)
    solve(p.a == p.v * dx, y, [DirichletBC(p.V, u, 1), DirichletBC(p.V, 0, (2, 3))])
    return p.cost(y)


@case(compiled=False, space="V", measure=ds(1))
def boundary_data_through_a_solver_object(p, u):
    y, bcs = Function(p.V), [DirichletBC(p.V, 0, (2, 3)), DirichletBC(p.V, u, 1)]
    LinearVariationalSolver(LinearVariationalProblem(p.a, p.v * dx, y, bcs)).solve()
    return p.cost(y)


@case(convex=False)
def control_in_the_operator(p, u):
    y, a = Function(p.V), exp(u / 10) * inner(grad(TrialFunction(p.V)), grad(p.v)) * dx
    LinearVariationalSolver(LinearVariationalProblem(a, 5 * p.v * dx, y, p.bc, constant_jacobian=True)).solve()
    return p.cost(y)


@case()
def interpolated(p, u):
    return p.model(Function(FunctionSpace(p.mesh, "DG", 1)).interpolate((1 + p.x[0]) * u + 1))


@case(compiled=False, convex=False)
def interpolated_nonlinearly(p, u):
    return p.model(Function(p.U).interpolate(u + u**3 / 100))


@case()
def projected(p, u):
    return p.model(project(u, p.V, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"}))


@case()
def assigned(p, u):
    source = Function(p.U).assign(Constant(2) * u + Function(p.U).assign(1))
    source += u
    return p.model(source)


@case()
def overwritten_after_the_solve(p, u):
    source = Function(p.U).assign(u)
    y = p.state(source)
    source.assign(7)
    cost = p.cost(y)[0]
    y.assign(2 * y + p.target)
    return cost + p.cost(y)[0], y


@case()
def quartic_cost(p, u):
    y = p.state(u)
    return assemble((y - p.target) ** 4 * dx), y


@case()
def cost_that_is_no_polynomial(p, u):
    y = p.state(u)
    return assemble((exp(5 * y) - 5 * y * conditional(p.x[0] > 0.43, 3, 0)) * dx), y


@case(convex=False)
def indefinite_cost(p, u):
    y = p.state(u)
    return assemble((p.x[0] - 0.3) * (y - p.target) ** 2 * dx), y


@case(convex=False)
def transposed_product(p, u):
    y = p.state(u)
    G, (i, j) = as_matrix([[0, y], [-y, 0]]), indices(2)
    return assemble((G[i, j] * G[j, i] / 10 - y * p.target) * dx), y


@case(compiled=False, convex=False)
def nonlinear_function_of_integrals(p, u):
    cost, y = p.model(u)
    return cost**2 + cost * assemble(y * dx), y


@case()
def null_space(p, u):
    y, constants = Function(p.V), VectorSpaceBasis(constant=True, comm=p.mesh.comm)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    solve(p.a == u * p.v * dx, y, nullspace=constants, transpose_nullspace=constants, solver_parameters=options)
    return p.cost(y)


@case()
def two_coupled_solves(p, u):
    first = p.state(u)
    second = p.state(20 * first + u)
    return p.cost(first)[0] + p.cost(second)[0], {"first": first, "second": second}


@case()
def indefinite_operator(p, u):
    y = Function(p.V)
    solve(p.a - 35 * TrialFunction(p.V) * p.v * dx == u * p.v * dx, y, p.bc)
    return p.cost(y)


@case()
def convection_with_boundary_data(p, u):
    y = Function(p.V)
    solve(p.a + 9 * TrialFunction(p.V).dx(0) * p.v * dx == u * p.v * dx, y, DirichletBC(p.V, p.x[1] / 5, (1, 3)))
    return p.cost(y)


@case()
def users_quadrature(p, u):
    y = Function(p.V)
    residual = action(p.a, y) + 30 * y * p.v * dx - u * exp(3 * p.x[0]) * p.v * dx
    solve(residual == 0, y, p.bc, form_compiler_parameters={"quadrature_degree": 1})
    return p.cost(y)


@case()
def rough_coefficient_and_source(p, u):
    y, kappa = Function(p.V), conditional(p.x[0] > 0.43, 3, 1)
    solve(kappa * inner(grad(y), grad(p.v)) * dx - (u + sin(9 * p.x[0])) * p.v * dx == 0, y, p.bc)
    return p.cost(y)


@case()
def mixed_state(p, u):
    W = FunctionSpace(p.mesh, "RT", 1) * p.U
    w = Function(W)
    (s, y), (t, v) = split(w), TestFunctions(W)
    solve((conditional(p.x[0] > 0.43, 3, 1) * inner(s, t) + y * div(t) + (div(s) + u * exp(p.x[1])) * v) * dx == 0, w)
    return p.cost(w.subfunctions[1])


@case()
def assigned_into_a_mixed_function(p, u):
    w = Function(p.V * p.U)
    w.sub(0).assign(p.target)
    w.sub(1).assign(u)
    return p.model(w[0] + w[1])


@case(compiled=False)
def lagrange_multiplier(p, u):
    W = p.V * FunctionSpace(p.mesh, "R", 0)
    w = Function(W)
    (y, c), (v, d) = split(w), TestFunctions(W)
    solve((inner(grad(y), grad(v)) + c * v + y * d - u * v) * dx == 0, w)
    return assemble((y - p.target) ** 2 * dx), w.sub(0)


@case()
def point_sensors(p, u):
    y = p.state(u)
    seen = assemble(interpolate(y, FunctionSpace(VertexOnlyMesh(p.mesh, [(0.3, 0.4), (0.7, 0.2)]), "DG", 0)))
    return assemble((seen - 0.1) ** 2 * dx), y


@case()
def observed_on_another_mesh(p, u):
    y = p.state(u)
    seen = Function(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)).interpolate(y)
    return assemble((seen - 0.1) ** 2 * dx), y


@case(compiled=False, convex=False)
def assembled_right_hand_side(p, u):
    y = Function(p.V)
    solve(p.a == assemble(u * p.v * dx), y, p.bc)
    return p.cost(y)


@case(convex=False)
def semilinear(p, u):
    y = Function(p.V)
    solve(action(p.a, y) + (10 * exp(3 * y) - u) * p.v * dx == 0, y, DirichletBC(p.V, 0.1, "on_boundary"))
    return p.cost(y)


@case(convex=False)
def piecewise_linear_pde(p, u):
    y = Function(p.V)
    solve(action(p.a, y) + (max_value(y, -5) - u) * p.v * dx == 0, y, p.bc)
    return p.cost(y)


@case()
def time_steps_with_changing_data(p, u):
    y, t, wall, load = Function(p.V), Constant(0), Constant(0), Function(p.V)
    trial = TrialFunction(p.V)
    # y is both the unknown and the old value, which pyadjoint's own replay of a solver object gets wrong.
    problem = LinearVariationalProblem(p.a + 9 * trial * p.v * dx, (9 * y + t * u / 3 + load) * p.v * dx, y, p.bc)
    solver, cost = LinearVariationalSolver(problem), 0
    for k in range(1, 4):
        t.assign(k)
        wall.assign(k / 20)
        load.dat.data[:] = k
        solver.solve()
        z = Function(p.V)
        solve(p.a == y * p.v * dx, z, DirichletBC(p.V, wall * p.x[0], "on_boundary"))
        cost += assemble((y + z - t * p.target) ** 2 * dx)
    return cost, y


@case()
def post_processed_state(p, u):
    cost, y = p.model(u)
    return cost, {"size": Function(p.V).interpolate(sqrt(1 + y**2)), "target": p.target}


@case()
def preconditioning_form(p, u):
    y = Function(p.V)
    options = {"ksp_type": "gmres", "pc_type": "lu"}
    solve(
        p.a + TrialFunction(p.V).dx(0) * p.v * dx == u * p.v * dx,
        y,
        p.bc,
        Jp=p.a,
        solver_parameters=options | {"ksp_rtol": 1e-13},
    )
    return p.cost(y)


@pytest.mark.parametrize("name", MODELS)
def test_tape(name):
    function, compiled, convex, space, measure = MODELS[name]
    plate = Plate(4)
    problem = plate.problem(
        lambda u: function(plate, u), getattr(plate, space), measure=measure, penalty=dcocp.L1(2e-4), bounds=(-9, 9)
    )
    assert (problem._model.compiled, problem._model.convex) == (compiled, convex), problem

    report = problem.check()
    assert report.passed, report
    assert (report.replay_error or 0) < 1e-9 and report.rerun_error < 1e-8

    result = problem.solve()
    assert result.converged and result.support > 0, result
    cost, state = function(plate, result.control.copy(deepcopy=True))
    assert result.misfit == pytest.approx(cost, rel=1e-8)
    for key, y in state.items() if isinstance(state, dict) else [(None, state)]:
        assert (result.state[key] if key else result.state).dat.data_ro == pytest.approx(y.dat.data_ro, abs=1e-8)
    if compiled:
        again = replayed(problem).solve(result, tol=1e-6)
        assert again.converged and again.iterations == 1


def test_the_users_solver_is_honoured_and_can_be_replaced():
    plate = Plate()
    problem = plate.problem(
        lambda u: plate.cost(plate.state(u, solver_parameters={"ksp_type": "cg", "pc_type": "sor"}))
    )
    direct = problem.replace(solver_parameters={"pc_type": "lu"})
    assert problem.solve().objective == pytest.approx(direct.solve().objective, rel=1e-11)
    ksp = problem._model.engine.nodes[0].operator._solvers[False].snes.ksp
    assert (ksp.getType(), ksp.pc.getType()) == ("cg", "sor")
    assert direct._model.engine.nodes[0].operator._ksp.pc.getType() == "lu"


@pytest.mark.parametrize(
    "name, kind",
    [("bilinear_form", "cholesky"), ("indefinite_operator", "lu"), ("convection_with_boundary_data", "lu")],
)
def test_cholesky_is_for_definite_operators_only(name, kind):
    plate = Plate()
    problem = plate.problem(lambda u: MODELS[name][0](plate, u))
    assert problem._model.engine.nodes[0].operator._ksp.pc.getType() == kind


def test_geometric_multigrid():
    plate = Plate(mesh=MeshHierarchy(UnitSquareMesh(4, 4), 2)[-1])
    result = plate.problem(solver_parameters={"ksp_type": "cg", "pc_type": "mg"}).solve()
    assert result.converged and result.objective == pytest.approx(plate.problem().solve().objective, rel=1e-10)


def test_check_finds_what_the_tape_misses():
    plate = Plate(4)

    def model(u):
        y = plate.state(u)
        y.dat.data[:] *= 2
        return plate.cost(y)

    report = plate.problem(model).check()
    assert not report and report.rerun_error > 1e-3 and "FAILED" in repr(report)
