"""Awkward tapes. On each, both paths must give the model's own cost and its derivatives."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, petsc_calls, replayed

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


@case(space="V", measure=ds(1))
def control_in_boundary_data(p, u):
    y = Function(p.V)
    solve(p.a == p.v * dx, y, [DirichletBC(p.V, u, 1), DirichletBC(p.V, 0, (2, 3))])
    return p.cost(y)


@case(space="V", measure=ds(1))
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


@case(convex=False)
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


@case(convex=False)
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


@case()
def lagrange_multiplier(p, u):
    W = p.V * FunctionSpace(p.mesh, "R", 0)
    w = Function(W)
    (y, c), (v, d) = split(w), TestFunctions(W)
    solve((inner(grad(y), grad(v)) + (y + c) * v + y * d - u * v) * dx == 0, w)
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


@case()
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
def zero_state_from_a_nonzero_guess(p, u):
    y = Function(p.V).assign(p.target)
    solve(action(p.a, y) + (99 * y**3 - u) * p.v * dx == 0, y, p.bc)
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
def solver_object_in_a_time_loop(p, u):
    y, old = Function(p.V), Function(p.V)
    problem = LinearVariationalProblem(p.a + 9 * TrialFunction(p.V) * p.v * dx, (9 * old + u) * p.v * dx, y, p.bc)
    solver = LinearVariationalSolver(problem)
    for _ in range(3):
        solver.solve()
        old.assign(y)
    return p.cost(y)


@case(convex=False)
def nonlinear_time_loop(p, u):
    y, old = Function(p.V), Function(p.V)
    residual = action(p.a, y) + (9 * (y - old) + 99 * y**3 - u) * p.v * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, y, p.bc))
    for _ in range(9):
        solver.solve()
        old.assign(y)
    return p.cost(y)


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


@case()
def condition_applied(p, u):
    y = p.state(u)
    DirichletBC(p.V, 0, 1).apply(z := Function(p.V).interpolate(y + u * p.x[1]))
    return p.cost(z)


@case()
def partly_assigned(p, u):
    return p.cost(
        Function(p.V).assign(p.state(u) + Function(p.V).interpolate(u / 9), subset=DirichletBC(p.V, 0, 1).node_set)
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.quick_cases(5)
def test_tape(name):
    function, compiled, convex, space, measure = MODELS[name]
    plate = Plate(4)
    problem = plate.problem(
        lambda u: function(plate, u), getattr(plate, space), measure=measure, penalty=dcocp.L1(2e-4), bounds=(-9, 9)
    )
    assert ("not known to be convex" not in repr(problem)) == convex, problem

    report = problem.check()
    assert report.passed, report
    assert (report.replay_error or 0) < 1e-9 and report.rerun_error < 1e-8

    result = problem.solve()
    assert result.converged and result.support > 0, result
    assert (result.replay_reason is None) == compiled, result
    cost, state = function(plate, result.control.copy(deepcopy=True))
    assert result.misfit == pytest.approx(cost, rel=1e-8)
    for key, y in state.items() if isinstance(state, dict) else [(None, state)]:
        assert (result.state[key] if key else result.state).dat.data_ro == pytest.approx(y.dat.data_ro, abs=1e-8)
    if compiled:
        again = replayed(problem).solve(result, tol=1e-6)
        assert again.converged and again.iterations == 1


def test_the_users_solver_is_honoured_and_can_be_replaced():
    plate, options = Plate(), {"ksp_type": "cg", "pc_type": "sor"}
    problem = plate.problem(lambda u: plate.cost(plate.state(u, solver_parameters=options)), verify=False)
    with petsc_calls() as calls:
        iterative = problem.solve()
    assert calls["MatSOR"] > iterative.pde_solves
    assert calls["MatLUFactorNum"] == calls["MatCholFctrNum"] == 0
    with petsc_calls() as calls:
        direct = problem.replace(solver_parameters={"pc_type": "lu"}).solve()
    assert (calls["MatSOR"], calls["MatLUFactorNum"], calls["MatCholFctrNum"]) == (0, 1, 0)
    assert iterative.objective == pytest.approx(direct.objective, rel=1e-11)


@pytest.mark.parametrize(
    "name, kind",
    [("bilinear_form", "cholesky"), ("indefinite_operator", "lu"), ("convection_with_boundary_data", "lu")],
)
def test_cholesky_is_for_definite_operators_only(name, kind):
    plate = Plate()
    problem = plate.problem(lambda u: MODELS[name][0](plate, u))
    with petsc_calls() as calls:  # these options leave the choice open, and the model's own solve does not run again
        problem.replace(solver_parameters={"ksp_type": "preonly"})
    assert calls["MatLUFactorNum"] == (kind == "lu")
    assert calls["MatCholFctrNum"] == 1 or kind == "lu"


@pytest.mark.parametrize("name", ["bilinear_form", "convection_with_boundary_data", "two_coupled_solves", "semilinear"])
@pytest.mark.quick_cases(1)
def test_geometric_multigrid(name):
    plate = Plate(mesh=MeshHierarchy(UnitSquareMesh(4, 4), 1)[-1])
    direct = plate.problem(lambda u: MODELS[name][0](plate, u))
    result = direct.replace(solver_parameters={"ksp_type": "gmres", "pc_type": "mg"}).solve()
    assert result.converged and result.objective == pytest.approx(direct.solve().objective, rel=1e-10)


def test_multigrid_in_the_model_replays():
    plate = Plate(mesh=MeshHierarchy(UnitSquareMesh(4, 4), 1)[-1])
    assert plate.problem(
        lambda u: plate.cost(plate.state(u, solver_parameters={"ksp_type": "cg", "pc_type": "mg"}))
    ).check()


@pytest.mark.parametrize("reason", [None, "the mesh moves"], ids=["compiled", "replay"])
def test_a_solver_that_does_not_solve_is_refused(reason):
    def problem(preconditioner):
        plate = Plate()
        start = Function(plate.mesh.coordinates)

        def model(u):
            if reason:
                plate.mesh.coordinates.assign(start + u / 99)
            y = plate.state(1 + u[0], solver_parameters={"ksp_type": "preonly", "pc_type": preconditioner})
            return assemble((y - 0.3) ** 2 * dx)

        return dcocp.ControlProblem(model, start.function_space(), alpha=1, bounds=(-1, 1))

    assert problem("lu").solve(max_iterations=0).replay_reason == reason
    with pytest.raises(ValueError, match="solver_parameters do not solve the PDE.*cg or gmres"):
        problem("ilu")


def test_an_absolute_tolerance_does_not_spoil_the_bound():
    exact = Plate().problem()
    loose = exact.replace(solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e-4})
    assert loose.certify(loose.solve()).lower_bound == pytest.approx(exact.solve().objective, rel=1e-8)


def picard(p, u):
    y, old = Function(p.V), Function(p.V)
    while True:
        solve(p.a == (u - 300 * old**3) * p.v * dx, y, p.bc)
        if errornorm(y, old) < 1e-10:
            return p.cost(y)
        old.assign(y)


def written_to(p, u):
    y = p.state(u)
    y.dat.data[:] *= 2
    return p.cost(y)


def floated(p, u):
    cost, y = p.model(u)
    return cost + float(assemble(y**2 * dx))


def not_reset(p, u):
    p.target.assign(p.target + p.state(u + 9))
    return assemble(p.target**2 * dx)


@pytest.mark.parametrize("model", [picard, written_to, floated, not_reset])
def test_a_step_that_is_invisible_at_zero_is_found_at_once(model):
    plate = Plate(4)
    with pytest.raises(ValueError, match="the tape has missed a step. Known causes"):
        plate.problem(lambda u: model(plate, u))


def test_check_finds_what_nothing_else_can():
    plate = Plate(4)
    report = plate.problem(lambda u: plate.model(u + Function(plate.U, val=u.dat.data_ro.copy()))).check()
    assert not report and report.rerun_error > 1e-3 and "FAILED" in repr(report)


def test_a_forgotten_boundary_measure_gets_a_warning(caplog):
    plate = Plate(4)

    def model(u):
        y = Function(plate.V)
        solve(plate.a == u * plate.v * ds(1), y, DirichletBC(plate.V, 0, 2))
        return plate.cost(y)

    plate.problem(model, plate.V, measure=ds(1)), plate.problem()
    assert "measure=ds" not in caplog.text
    plate.problem(model, plate.V)
    assert "measure=ds" in caplog.text
