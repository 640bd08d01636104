"""replace(parameters=...) must equal a rebuild, and the user's own model, wherever the data enters."""

import gc
import weakref
from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, distance, petsc_calls, state, values

import dcocp
from dcocp import Constraint
from dcocp.space.nests import leaves, mapped

plate = Plate(4)
V, v, bc = plate.V, plate.v, plate.bc
x, z = plate.x
R = FunctionSpace(plate.mesh, "R", 0)
MULTIGRID = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}


def diffused(source, k=1, walls=bc, **options):
    y = Function(V)
    solve(k * inner(grad(y), grad(v)) * dx - source * v * dx == 0, y, walls, **options)
    return y


def field(space, level, slope):
    """Return a Function that is positive unless it is zero."""
    u = Function(space)
    for part in u.subfunctions:
        shape = Constant(np.ones(part.ufl_shape))
        part.interpolate((Constant(level) + Constant(slope) * x * z) * shape)
    return u


@cache
def sensors():
    return FunctionSpace(VertexOnlyMesh(plate.mesh, [(0.3, 0.4), (0.8, 0.55), (0.5, 0.7)]), "DG", 0)


def measured(level):
    return Function(sensors()).interpolate(field(V, level, level))


def a_target(u, p):
    y = plate.state(u)
    return assemble((y - p) ** 2 * dx), y


def a_source(u, p):
    return plate.model(u + sin(p))


def a_start(u, p):
    for _ in range(3):  # the model overwrites its parameter
        y = Function(V)
        solve((inner(grad(y), grad(v)) + (30 * (y - p) - u) * v) * dx == 0, y, bc)
        p.assign(y)
    return plate.cost(p)


def boundary_values(u, p):
    return plate.cost(diffused(u, walls=[DirichletBC(V, p, 1), DirichletBC(V, 0, 3)]))


def a_boundary_expression(u, p):
    return plate.cost(diffused(u, walls=DirichletBC(V, p * z, "on_boundary")))


def a_boundary_number(u, p):
    return plate.cost(diffused(u, walls=DirichletBC(V, p, "on_boundary")))


def a_coefficient(u, p):
    return plate.cost(diffused(u, 1 + p))


def a_coefficient_under_multigrid(u, p):
    return plate.cost(diffused(u, 1 + p, solver_parameters=MULTIGRID))


def a_coefficient_of_an_assembled_matrix(u, p):
    A = assemble((1 + p) * inner(grad(TrialFunction(V)), grad(v)) * dx, bcs=bc)
    y = Function(V)
    solve(A, y, assemble(u * v * dx))
    return plate.cost(y)


def a_wind_that_is_zero_at_first(u, p):
    """The matrix is symmetric only at first."""
    y = Function(V)
    solve((inner(grad(y), grad(v)) + (20 * dot(p, grad(y)) - u) * v) * dx == 0, y, bc)
    return plate.cost(y)


def a_nonlinear_term(u, p):
    y = Function(V)
    solve((inner(grad(y), grad(v)) + (1e3 * p * y**3 - u) * v) * dx == 0, y, bc)
    return plate.cost(y)


def a_weight(u, p):
    y = plate.state(u)
    return assemble((1 + p) * (y - plate.target) ** 2 * dx), y


def computed_numbers(u, p):
    size = assemble((1 + p) ** 2 * dx)
    cost, y = plate.model(u)
    return cost / size + (assemble(y * dx) - size / 100) ** 2 + size, y


def a_factor_in_an_assignment(u, p):
    return plate.cost(Function(V).assign((1 + p) * plate.state(u) + p))


def a_solve_of_its_own(u, p):
    background = diffused(p, 1 + p)
    return plate.cost(diffused(u, 1 + 10 * background))[0], {"background": background, "given": p}


def a_list(u, p):
    y = plate.state(u)
    return sum(assemble((y - part) ** 2 * dx) for part in p), y


def mixed_parts(u, p):
    return plate.cost(diffused(u + p.sub(0), 1 + split(p)[1]))


def measurements(u, p):
    seen = Function(sensors()).interpolate(plate.state(u))
    return assemble((seen - p) ** 2 * dx), seen


def point_loads(u, p):
    load = assemble(interpolate(TestFunction(V), assemble(p * TestFunction(sensors()) * dx)))
    y = Function(V)
    solve(plate.a == assemble(u * v * dx) + load, y, bc)
    return plate.cost(y)


def a_replayed_step(u, p):
    both = Function(V * V).interpolate(as_vector([plate.state(u) * (1 + p), p]))
    return plate.cost(both[0] + both[1])[0]


def fields(space=V):
    return lambda level: field(space, level, level)


CASES = [
    (a_target, fields()),
    (a_start, fields()),
    (a_source, fields()),
    (a_source, float),
    (a_coefficient, fields(plate.U)),
    (a_coefficient, float),
    (a_coefficient_under_multigrid, fields()),
    (a_coefficient_of_an_assembled_matrix, fields()),
    (boundary_values, fields()),
    (a_boundary_expression, float),
    (a_boundary_number, float),
    (a_wind_that_is_zero_at_first, fields(FunctionSpace(plate.mesh, "RT", 1))),
    (computed_numbers, fields()),
    (a_wind_that_is_zero_at_first, lambda level: Constant([level, -level])),
    (a_nonlinear_term, float),
    (a_weight, fields()),
    (a_solve_of_its_own, fields()),
    (a_factor_in_an_assignment, float),
    (a_list, lambda level: [field(V, level, 0), 2 * level]),
    (mixed_parts, fields(V * plate.U)),
    (measurements, measured),
    (point_loads, measured),
    (a_replayed_step, fields()),
]


def plain(model, value):
    """Return the model with the value as plain data."""

    def copied(part):
        if isinstance(part, Function):
            return part.copy(deepcopy=True)
        return part if isinstance(part, Constant) else Function(R).assign(part)

    return lambda u: model(u, mapped(copied, value))


@pytest.mark.parametrize("model, value", CASES)
@pytest.mark.quick_cases(6)
def test_replace_equals_a_rebuild(model, value):
    settings = {"penalty": dcocp.L1(1e-4), "alpha": 1e-4}
    first = plate.problem(model, parameters={"p": value(0.0)}, **settings)
    before = first.solve()
    for level in (0.2, 0.05):
        problem = first.replace(parameters={"p": value(level)})
        rebuilt = plate.problem(plain(model, value(level)), **settings)
        assert first.objective(before) == pytest.approx(before.objective, rel=1e-10)  # in between, on one engine
        found = problem.solve()
        expected = rebuilt.solve()
        assert found.converged and found.verified
        assert found.objective == pytest.approx(expected.objective, rel=1e-9)
        assert found.objective != pytest.approx(before.objective, rel=1e-5)
        assert distance(found.control, expected.control) < 1e-6
        assert (found.optimality, found.replay_reason) == (expected.optimality, expected.replay_reason)
        for mine, theirs in zip(leaves(found.state or []), leaves(expected.state or []), strict=True):
            assert values(mine) == pytest.approx(values(theirs), abs=1e-7)
    assert problem.check()
    assert values(first.solve().control).tolist() == pytest.approx(values(before.control).tolist(), abs=1e-12)


def test_values_are_copied_and_the_model_does_not_run_again():
    runs = []
    target = field(V, 0.1, 0.2)
    problem = plate.problem(lambda u, p: runs.append(None) or a_target(u, p), parameters={"p": target}, verify=False)
    target.assign(0.3)
    other = problem.replace(parameters={"p": target})
    target.assign(7)
    runs.clear()
    assert other.solve().converged and not runs
    assert other.objective(0) == pytest.approx(0.3**2)
    assert problem.objective(0) == pytest.approx(assemble(field(V, 0.1, 0.2) ** 2 * dx))


def heated(u, start, k, weight):
    y = start
    for _ in range(3):
        old, y = y, Function(V)
        conductivity = Function(V).interpolate(exp(k))
        solve((conductivity * inner(grad(y), grad(v)) + (30 * (y - old) - u) * v) * dx == 0, y, bc)
    return assemble(weight * (y - plate.target) ** 2 * dx), y


@cache
def heating():
    parameters = {"start": Function(V), "k": Function(V), "weight": 1}
    return plate.problem(heated, parameters=parameters, alpha=1e-5, penalty=dcocp.L1(1e-4), verify=False)


@pytest.mark.parametrize(
    "name, factorisations, words",
    [
        ("start", 0, "keeps the factorisations and the learnt Hessian"),
        ("k", 1, "needs a new factorisation"),
        ("weight", 0, "keeps the factorisations\n"),
    ],
)
def test_a_change_costs_what_the_summary_says(name, factorisations, words):
    problem = heating().replace(parameters={"weight": 1})
    assert f"changing {name:<6}  {words}" in str(problem)
    problem.solve()
    with petsc_calls() as calls:
        changed = problem.replace(parameters={name: 2 if name == "weight" else field(V, 0.1, 0.1)})
        assert changed.solve().converged
    assert calls["MatLUFactorNum"] + calls["MatCholFctrNum"] == factorisations
    assert (changed._functional.kept_hessian is not None) == ("learnt" in words)


def test_a_weight_that_turns_negative_voids_the_proof():
    problem = heating()
    assert problem.solve().optimality == "global minimum"
    concave = problem.replace(parameters={"weight": -1})
    result = concave.solve()
    assert result.optimality != "global minimum"
    assert result.lower_bound == concave.certify(result).lower_bound == -np.inf
    assert concave.replace(parameters={"weight": 2}).solve().optimality == "global minimum"


def test_a_bound_that_was_proved_for_other_parameters_is_dropped():
    problem = plate.problem(a_target, parameters={"p": field(V, 1, 0)}, penalty=dcocp.L0(1e-3))
    far = problem.solve()
    near = problem.replace(parameters={"p": field(V, 0.1, 0)})
    assert near.certify(far).lower_bound <= near.solve().objective < far.lower_bound


def test_constraints_paths_and_other_settings_see_the_new_values():
    def model(u, p):
        cost, y = a_coefficient(u, p)
        return cost, Function(V).assign(y - p / 4)

    value = field(V, 0.02, 0.03)
    limits = [Constraint(state, upper=0)]
    rebuilt = plate.problem(plain(model, value), penalty=dcocp.L1(1e-4), constraints=limits)
    expected = rebuilt.solve()
    assert expected.violation < [1e-8] and abs(values(expected.multipliers[0])).max() > 0
    free = plate.problem(model, parameters={"p": Function(V)}, penalty=dcocp.L1(1e-4))
    problems = [
        free.replace(parameters={"p": value}, constraints=limits),
        free.replace(constraints=limits).replace(parameters={"p": value}).replace(solver_parameters=MULTIGRID),
    ]
    for problem in problems:
        found = problem.solve()
        assert found.verified and found.objective == pytest.approx(expected.objective, rel=1e-7)
        assert problem.certify(found).gap < 1e-8
        assert problem.critical_beta() == pytest.approx(rebuilt.critical_beta())
        assert problem.path([2e-4])[0].objective == pytest.approx(rebuilt.path([2e-4])[0].objective, rel=1e-7)


def test_a_checkpoint_knows_its_parameters(tmp_path):
    """Here only the state depends on the parameter, so F and its gradient cannot tell."""
    problem = plate.problem(lambda u, p: (plate.model(u)[0], p), parameters={"p": field(V, 1, 1)})
    path = tmp_path / "run.h5"
    problem.solve(checkpoint=path, max_iterations=2)
    mirrored = Function(V).interpolate(1 + (1 - x) * (1 - z))
    with pytest.raises(ValueError, match="its parameter 'p' differs"):
        problem.replace(parameters={"p": mirrored}).solve(checkpoint=path)
    resumed = problem.replace(parameters={"p": field(V, 1, 1)}).solve(checkpoint=path)
    assert resumed.history.f == pytest.approx(problem.solve().history.f)


LOST = {
    "float": (lambda u, p: a_coefficient(u, float(p)), 0.5, r"parameters\['p'\] into a float.*test_parameters.py"),
    "Constant": (lambda u, p: a_coefficient(u, Constant(p)), 0.5, r"parameters\['p'\] into a float"),
    "dat": (lambda u, p: a_coefficient(u, Constant(p.dat.data_ro[0])), 0.0, r"reads parameters\['p'\].*dat.data"),
    "integral": (lambda u, p: a_source(u, Constant(float(assemble(p * dx)))), 0.5, r"reads parameters\['p'\]"),
    "state": (lambda u, p: (plate.model(u)[0], field(V, p.dat.data_ro[0], 0)), 1, r"reads parameters\['p'\]"),
}


@pytest.mark.parametrize("model, value, message", LOST.values(), ids=LOST)
def test_a_parameter_that_the_tape_loses_is_refused(model, value, message):
    with pytest.raises(ValueError, match=message):
        plate.problem(lambda u, other, p: model(u + other, p), parameters={"other": 1, "p": value})


@pytest.mark.parametrize(
    "source, parameters",
    [
        (lambda a, b: Constant(a.dat.data_ro[0] - b.dat.data_ro[0]), {"a": 0, "b": 0}),
        (lambda a, b: Constant(a.dat.data_ro[0]) * b, {"a": 1, "b": 0}),
        (lambda a, b: Constant(a.dat.data_ro[0]) + sqrt((1 - b) * (b - 0.98)), {"a": 1, "b": 0.99}),
    ],
    ids=["changes that could cancel", "a factor on zero", "beside one that cannot change"],
)
@pytest.mark.slow
def test_one_parameter_does_not_hide_the_loss_of_another(source, parameters):
    with pytest.raises(ValueError, match=r"reads parameters\['a'\]"):
        plate.problem(lambda u, a, b: plate.model(u + source(a, b)), parameters=parameters)


def test_a_new_quantity_may_not_lose_a_parameter_either():
    problem = plate.problem(lambda u, p: (plate.model(u)[0], p), parameters={"p": 1})
    limit = Constraint(lambda u, p: assemble((u - Constant(p.dat.data_ro[0])) * dx), upper=0)
    with pytest.raises(ValueError, match=r"reads parameters\['p'\]"):
        problem.replace(constraints=[limit])


def test_verification_finds_a_loss_that_shows_only_far_away():
    problem = plate.problem(lambda u, p: a_source(u, Constant(p.dat.data_ro[0] > 5)), parameters={"p": 1})
    result = problem.replace(parameters={"p": 6}).solve()
    assert result.status == "mismatch" and "reads a parameter" in result.message


def test_bad_parameters_get_a_cure():
    build = partial(plate.problem, a_target)
    replace = heating().replace
    vector = Function(VectorFunctionSpace(plate.mesh, "CG", 1))
    cases = [
        (build, [1], TypeError, "parameters is a list. Pass a dict"),
        (build, {"q": 1}, TypeError, r"model\(u, q=...\)"),
        (build, None, TypeError, "missing a required argument: 'p'"),
        (build, {"p": x * z}, TypeError, r"parameters\['p'\] is a Product.*interpolate"),
        (replace, {"stat": 1}, ValueError, "not a parameter.*It has 'start', 'k', 'weight'"),
        (replace, {"start": 1.0}, TypeError, r"parameters\['start'\] is a float. Pass a Function"),
        (replace, {"start": Function(plate.U)}, ValueError, "lives in.*Interpolate"),
        (replace, {"start": Function(Plate(2).V)}, ValueError, "on another mesh.*Interpolate"),
        (replace, {"start": vector}, ValueError, r"has shape \(2,\). Pass shape \(\)"),
        (replace, {"weight": [1, 2]}, TypeError, "is a list. Pass a number"),
        (replace, {"weight": Function(V)}, ValueError, "is a field, but.*build the problem with a Function"),
        (replace, {"weight": np.nan}, ValueError, "holds NaN"),
        (plate.problem(a_list, parameters={"p": [1, 2]}).replace, {"p": [1]}, ValueError, "Pass a list of 2"),
        (plate.problem().replace, {"p": 1}, ValueError, "It has none"),
    ]
    for call, parameters, kind, message in cases:
        with pytest.raises(kind, match=message):
            call(parameters=parameters)
    with pytest.raises(ValueError, match="cost does not depend on the control"):
        plate.problem(lambda u, p: assemble(p**2 * dx), parameters={"p": 1})


def test_parameters_that_the_model_cannot_bear_spoil_no_other_problem():
    problem = plate.problem(lambda u, p: a_source(u, diffused(1, p)), parameters={"p": 0.5})
    before = problem.objective(1)
    with pytest.raises(ValueError, match="cannot be solved with these parameters. A solve at line"):
        problem.replace(parameters={"p": 0})
    assert problem.objective(1) == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize(
    "steps, factor, first_f",
    [
        (10, 0.7438762790, 0.0351680584),
        (5, 0.7962410244, 0.0306042510),
        (2, 0.9704161336, 0.0154241588),
        (1, 1.0601598612, 0.0076026160),
    ],
)
@pytest.mark.quick_cases(1)
def test_a_receding_horizon_follows_riccatis_recursion(steps, factor, first_f):
    mesh, dt = UnitIntervalMesh(32), 0.025
    W = FunctionSpace(mesh, "CG", 1)
    lumped, w = dx(scheme="KMV", degree=1), TestFunction(W)

    def model(plan, start):
        states = [start]
        for u in plan:
            y = Function(W)
            change = ((y - states[-1]) / dt - 15 * y - u) * w * lumped + y.dx(0) * w.dx(0) * dx
            solve(change == 0, y, DirichletBC(W, 0, "on_boundary"))
            states.append(y)
        return sum(assemble(dt / 2 * y**2 * lumped) for y in states[1:]), states[1:]

    y = Function(W).interpolate(sin(pi * SpatialCoordinate(mesh)[0]))
    problem = dcocp.ControlProblem(model, [W] * steps, alpha=0.01 * dt, parameters={"start": Function(W)})
    for step in range(4):
        result = problem.replace(parameters={"start": y}).solve()
        assert result.verified
        assert result.objective == pytest.approx(first_f * factor ** (2 * step), abs=2e-10)
        assert norm(result.state[0]) / norm(y) == pytest.approx(factor, abs=1e-8)
        y = result.state[0]


def test_a_dropped_problem_frees_its_factorisations_at_once():
    build = partial(plate.problem, a_nonlinear_term, parameters={"p": 1}, constraints=[Constraint(state, upper=0.01)])
    build().solve()  # compiling a kernel leaves tracebacks, and so the callers' frames, in cycles
    gc.disable()
    try:
        problem = build()
        result = problem.solve()
        jacobians = problem._functional.engine.library._jacobians
        operators = [weakref.ref(jacobian.operator) for jacobian in jacobians.values()]
        del problem, jacobians
        assert result.converged and operators and not any(operator() for operator in operators)
    finally:
        gc.enable()
