"""Models that are hard to read or to solve, and what is said when they fail."""

import inspect
import warnings

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, assert_solves_the_model, at, users_tape, values
from pyadjoint import AdjFloat, Block, Control, ReducedFunctional, annotate_tape, get_working_tape

import dcocp
from dcocp import Constraint
from dcocp.errors import SolveFailure


@pytest.fixture(scope="module")
def plate():
    return Plate(3)


def line(function, offset):
    return f"line {inspect.getsourcelines(function)[1] + offset} of test_reading.py"


def test_a_failed_solve_is_named_by_its_line(plate):
    def combustion(u):
        y = plate.state(u)
        solve(action(plate.a, y) - u * exp(y) * plate.v * dx == 0, y, plate.bc)
        return plate.cost(y)

    with pytest.raises(SolveFailure, match=f"A solve at {line(combustion, 2)} fails. .*converge"):
        plate.problem(combustion).objective(20)


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}], ids=["direct", "iterative"])
def test_a_nan_is_traced_to_the_step_that_made_it(plate, options):
    def model(u):
        k = Function(plate.U).interpolate(ln(3 + u))
        y, trial = Function(plate.V), TrialFunction(plate.V)
        solve(k * inner(grad(trial), grad(plate.v)) * dx == sqrt(1 - u) * plate.v * dx, y, plate.bc)
        return plate.cost(y)[0] + np.log(assemble((0.5 - u) * dx))

    problem = plate.problem(model, solver_parameters=options)
    for u, step in [
        (-4, f"interpolation at {line(model, 1)}"),
        (2, f"solve at {line(model, 3)}"),
        (0.7, f"numbers at {line(model, 4)}"),
    ]:
        with pytest.raises(SolveFailure, match=f"{step} gives NaN"):
            problem.objective(u)
    assert problem.objective(0) == pytest.approx(model(Function(plate.U)), rel=1e-9)


def test_an_infinite_derivative_is_traced_to_its_step(plate):
    def model(u):
        y = plate.state(u)
        return plate.cost(y)[0] + norm(y)

    with pytest.raises(SolveFailure, match=f"derivative of an operation on numbers at {line(model, 2)}.*square root"):
        plate.problem(model).gradient(0)


def test_a_solver_that_stops_solving_fails_in_the_sweep_that_it_spoils(plate):
    def model(u):
        y, trial = Function(plate.V), TrialFunction(plate.V)
        a = trial * plate.v * dx(scheme="KMV", degree=1) + u * inner(grad(trial), grad(plate.v)) * dx
        solve(
            a == (u - 1) * plate.v * dx,
            y,
            solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi", "pc_jacobi_abs": None},
        )
        return plate.cost(y)

    # The matrix is diagonal only at zero. At 1 the load vanishes, so that only derivatives need the solver.
    problem, said = plate.problem(model), f"solve at {line(model, 3)} fails. solver_parameters do not solve"
    with pytest.raises(SolveFailure, match=f"^A {said}"):
        problem.objective(2)
    with pytest.raises(SolveFailure, match=f"^The adjoint of a {said}"):
        problem.gradient(1)


def cavity(n):
    mesh = UnitSquareMesh(n, n)
    x = SpatialCoordinate(mesh)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    walls = [DirichletBC(W.sub(0), 0, (1, 2, 3)), DirichletBC(W.sub(0), as_vector([4 * x[0] * (1 - x[0]), 0]), 4)]
    null = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])

    def model(force, **options):
        w, (v, q) = Function(W), TestFunctions(W)
        y, p = split(w)
        residual = inner(grad(y), grad(v)) / 20 + dot(grad(y) * y - force, v) - p * div(v) - q * div(y)
        solve((residual + Constant(0) * p * q) * dx == 0, w, walls, nullspace=null, transpose_nullspace=null, **options)
        return assemble(dot(y, y) * dx)

    return model, VectorFunctionSpace(mesh, "DG", 0)


@pytest.mark.slow
def test_a_null_space_with_the_default_solver():
    model, U = cavity(4)
    result = dcocp.ControlProblem(model, U, alpha=1e-2).solve()
    assert result.converged
    careful = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1, "snes_rtol": 1e-12}
    assert_solves_the_model(lambda u: model(u, solver_parameters=careful), result, 1e-2)


def test_a_factorisation_with_a_null_space_never_pivots_on_zero():
    """On these cells the last pivot is exactly zero. So the model itself iterates, and only dcocp factorises."""
    mesh = IntervalMesh(4, 4)
    V = VectorFunctionSpace(mesh, "CG", 1, dim=2)
    shifts = VectorSpaceBasis([Function(V).assign(Constant(e)) for e in ([1, 1], [1, 0])])
    shifts.orthonormalize()

    def model(u):
        y, v = Function(V), TestFunction(V)
        options = {
            "nullspace": shifts,
            "transpose_nullspace": shifts,
            "solver_parameters": {"ksp_type": "cg", "pc_type": "none"},
        }
        solve(inner(grad(TrialFunction(V)), grad(v)) * dx == dot(u, v) * dx, y, **options)
        return assemble((y[0] + 2 * y[1] - SpatialCoordinate(mesh)[0]) ** 2 * dx)

    result = dcocp.ControlProblem(model, V, alpha=1e-2, solver_parameters={"pc_type": "lu"}).solve()
    assert result.converged
    assert_solves_the_model(model, result, 1e-2)


def conduction(plate, coefficient):
    def model(u):
        y, trial = Function(plate.V), TrialFunction(plate.V)
        solve(coefficient(u) * inner(grad(trial), grad(plate.v)) * dx == plate.v * dx, y, plate.bc)
        return assemble((y - 0.05) ** 2 * dx), y

    return model


def kept_solver(plate):
    k, y = Function(plate.U), Function(plate.V)
    residual = (k * inner(grad(y), grad(plate.v)) - plate.v) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(residual, y, plate.bc))

    def model(u):
        k.assign(u)
        y.assign(0)
        solver.solve()
        return assemble((y - 0.05) ** 2 * dx), y

    return model


def barrier(plate, room):
    return lambda u: (plate.model(u)[0] - 1e-3 * assemble(ln(room(u)) * dx), plate.state(u))


def spread(plate):
    def model(u):
        mean = assemble(u * dx)
        variance = assemble(u**2 * dx) - mean**2
        return plate.model(u)[0] - 1e-3 * np.log(variance - 1e-6), plate.state(u)

    return model


NOT_AT_ZERO = {
    "a singular matrix": (lambda p: conduction(p, lambda u: u), {"bounds": (0, 4)}),
    "a solver that has failed": (kept_solver, {"bounds": (0, 4)}),
    "only below zero": (lambda p: barrier(p, lambda u: -u), {"bounds": None}),
    "only at the reference": (lambda p: barrier(p, lambda u: 1 - (u - 7) ** 2), {"reference": 7}),
    "a division by zero": (lambda p: lambda u: (1 / assemble(u * dx), p.state(u)), {"bounds": (0, None)}),
    "no even control": (spread, {"bounds": (0, 1)}),
}


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("name", NOT_AT_ZERO)
@pytest.mark.quick_cases(1)
def test_a_model_that_fails_at_zero_is_taped_elsewhere(plate, name):
    make, settings = NOT_AT_ZERO[name]
    model = make(plate)
    problem = plate.problem(model, penalty=None, **settings)
    F = problem._functional
    start = Function(plate.U, val=F.taped_at)
    assert F.value(at(F, F.taped_at)) == pytest.approx(model(start)[0], rel=1e-9)
    assert problem.check().rerun_error < 1e-9
    limited = problem.replace(constraints=[Constraint(lambda u, y: y, upper=1e3)])
    assert limited.objective(start) == pytest.approx(problem.objective(start), rel=1e-12)
    result = problem.solve(start)
    assert result.converged and result.verified
    assert result.objective < problem.objective(start)


def test_a_model_that_fails_everywhere_is_refused_with_its_line(plate):
    def model(u):
        y = Function(plate.V)
        solve((1 + y**2 + u**2) * plate.v * dx == 0, y)
        return plate.cost(y)

    with pytest.raises(ValueError, match=f"solve at {line(model, 2)} fails.*DIVERGED.*other controls.*reference"):
        plate.problem(model)


def mixed_part(p, y, u):
    w = Function(p.V * p.V).assign(1.0)
    w.sub(0).interpolate(w[0] / 2 + u)
    y.assign(w.sub(0))


def load_in_place(p, y, u):
    load = assemble(p.v / 2 * dx)
    assemble(load + u * p.v * dx, tensor=load)
    solve(TrialFunction(p.V) * p.v * dx == load, y)


IN_PLACE = {
    "project": lambda p, y, u: project(y / 2 + u, y),
    "assemble": lambda p, y, u: assemble(interpolate(y / 2 + u, p.V), tensor=y),
    "an interpolator": lambda p, y, u: get_interpolator(interpolate(y / 2 + u, p.V)).assemble(tensor=y),
    "a field of a mixed function": mixed_part,
    "a load": load_in_place,
}


@pytest.mark.parametrize("name", IN_PLACE)
def test_a_step_that_overwrites_its_own_data(plate, name):
    def model(u):
        y = Function(plate.V).assign(1.0)
        IN_PLACE[name](plate, y, u)
        return assemble(y**2 * dx)

    assert dcocp.ControlProblem(model, plate.V, alpha=0).objective(2) == pytest.approx(2.5**2, rel=1e-7)


def test_controls_outside_derivative_components_are_data(plate):
    with users_tape():
        shift, u = Function(plate.U).assign(3.0), Function(plate.U)
        cost = assemble((u - shift) ** 2 / 2 * dx)
        rf = ReducedFunctional(cost, [Control(shift), Control(u)], derivative_components=(1,))
    result = dcocp.ControlProblem.from_reduced_functional(rf, alpha=0.5).solve()
    (control,) = result.control
    assert values(control) == pytest.approx(2, rel=1e-7)
    assert result.verified


def test_an_ensemble_is_refused_with_advice_that_keeps_its_members():
    ensemble = Ensemble(COMM_WORLD, 1)
    u = Function(FunctionSpace(UnitIntervalMesh(2, comm=ensemble.comm), "DG", 0))
    with users_tape():
        from firedrake.adjoint import EnsembleReducedFunctional  # this import replaces the working tape

        rf = EnsembleReducedFunctional(assemble(u**2 * dx), Control(u), ensemble)
    with pytest.raises(TypeError, match="sum all members' costs"):
        dcocp.ControlProblem.from_reduced_functional(rf, alpha=1)


@pytest.mark.parametrize("layers", [1, 3])
@pytest.mark.slow
def test_cg2_on_a_periodic_extrusion(layers):
    mesh = ExtrudedMesh(UnitSquareMesh(1, 1), layers, periodic=True)
    U, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    target = Function(U).interpolate(x[0] ** 2 + cos(2 * pi * x[2]))
    result = dcocp.ControlProblem(lambda u: assemble((u - target) ** 2 * dx), U, alpha=0).solve()
    assert values(result.control) == pytest.approx(values(target), abs=1e-6)
    # The L1 norm of a positive control is its integral only if each coefficient has its own weight.
    positive = Function(U).assign(target + 9)
    norm_alone = dcocp.ControlProblem(lambda u: 0 * assemble(u * dx), U, alpha=0, penalty=dcocp.L1(1))
    assert norm_alone.objective(positive) == pytest.approx(assemble(positive * dx), rel=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.slow
def test_a_restricted_control_is_one_that_is_bound_to_zero_there(plate, degree, tmp_path):
    penalty = dcocp.L1(1e-3)
    whole = FunctionSpace(plate.mesh, "CG", degree)
    model, restricted = dcocp.elliptic(plate.V, plate.x[0]), RestrictedFunctionSpace(whole, boundary_set=[1, 3])
    bound = Function(whole).assign(30.0)
    DirichletBC(whole, 0, [1, 3]).apply(bound)
    expected = plate.problem(model, whole, penalty=penalty, bounds=(-bound, bound)).solve()

    result = plate.problem(model, restricted, penalty=penalty, bounds=(-30, 30)).solve(plate.x[0])
    assert result.converged and result.verified
    assert result.control.function_space() == restricted
    assert result.objective == pytest.approx(expected.objective, rel=1e-10)
    assert norm(result.control - expected.control) < 1e-6
    result.save(tmp_path / "result.h5")
    assert norm(dcocp.load(tmp_path / "result.h5").control) == pytest.approx(norm(result.control), rel=1e-12)
    with pytest.raises(ValueError, match="TV.*restricted space.*whole space"):
        plate.problem(model, restricted, penalty=dcocp.TV(1e-4))


def test_a_restricted_state_needs_zero_boundary_values(plate):
    V = RestrictedFunctionSpace(plate.V, boundary_set=["on_boundary"])

    def model(u, wall=0):
        y, v = Function(V), TestFunction(V)
        solve(inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, DirichletBC(V, wall, "on_boundary"))
        return plate.cost(y)

    assert plate.problem(model).objective(5) == pytest.approx(plate.problem().objective(5), rel=1e-12)
    with pytest.raises(ValueError, match="RestrictedFunctionSpace, with boundary values.*restrict=True"):
        plate.problem(lambda u: model(u, wall=1))


@pytest.mark.parametrize(
    "quadrilateral, family, degree, variant",
    [
        (False, "CG", 1, None),
        (False, "CG", 2, None),
        (False, "CG", 3, None),
        (False, "DG", 0, None),
        (False, "DG", 1, None),
        (False, "DG", 1, "equispaced"),
        (False, "DG", 2, None),
        (True, "Q", 1, None),
        (True, "Q", 2, None),
    ],
)
@pytest.mark.quick_cases(1)
def test_bounds_hold_between_the_nodes_or_there_is_a_warning(quadrilateral, family, degree, variant):
    mesh = UnitSquareMesh(2, 2, quadrilateral=quadrilateral)
    U, x = FunctionSpace(mesh, family, degree, variant=variant), SpatialCoordinate(mesh)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        free = dcocp.ControlProblem(lambda u: assemble((u - 20 * (x[0] - 0.4)) ** 2 * dx), U, alpha=0)
        assert not seen
        problem = free.replace(bounds=(0, 1)).replace(bounds=(0, 1), alpha=1e-6)
    fine = FunctionSpace(mesh, "DQ" if quadrilateral else "DG", 4, variant="equispaced")
    between = values(Function(fine).interpolate(problem.solve().control))
    assert len(seen) == (abs(between - 0.5).max() > 0.5 + 1e-9)
    for warning in seen:
        assert warning.filename == __file__
        assert "bounds hold only at the nodes" in str(warning.message) and "equispaced" in str(warning.message)


def test_a_list_that_holds_one_function_many_times_is_warned_of(plate, caplog):
    def loop(keep):
        def model(u):
            y, states = Function(plate.U, name="heat"), []
            for _ in range(3):
                states.append(keep(y.assign(y / 2 + u)))
            return assemble(y**2 * dx), states

        return model

    nodal, means = (Constraint(q, upper=1) for q in (lambda u, ys: ys, lambda u, ys: [assemble(y * dx) for y in ys]))
    plate.problem(loop(lambda y: y.copy(deepcopy=True)), constraints=[means, nodal])
    careless = plate.problem(loop(lambda y: y))
    assert not caplog.messages
    plate.problem(loop(lambda y: y), constraints=[means, nodal])
    careless.replace(constraints=[means])
    in_constraint, in_state = caplog.messages
    assert in_constraint.startswith("The list of constraints[1] holds the same Function, 'heat', 3 times")
    assert "list of states" in in_state and "copy(deepcopy=True)" in in_state


class Doubling(Block):
    """A user's block with a gradient, and no second derivative."""

    def __init__(self, x):
        super().__init__()
        self.add_dependency(x)

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return 2 * inputs[0]

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        return 2 * adj_inputs[0]


def test_differences_in_place_of_a_hessian_are_warned_of_once(plate, caplog):
    def model(u):
        cost = plate.model(u)[0]
        doubled = AdjFloat(2 * float(cost))
        if annotate_tape():
            block = Doubling(cost)
            get_working_tape().add_block(block)
            block.add_output(doubled.create_block_variable())
        return doubled

    problem = plate.problem(model, penalty=None)
    result = problem.solve()
    problem.replace(alpha=1).solve()
    assert result.objective == pytest.approx(2 * plate.problem(penalty=None, alpha=5e-4).solve().objective, rel=1e-9)
    (warning,) = caplog.messages
    assert f"a Doubling at {line(model, 5)} whose second derivative" in warning
