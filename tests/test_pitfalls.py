"""Faults that users of pyadjoint, TAO and cashocs have reported. The tests under MPI are in test_mpi.py."""

import gc
import itertools
import tracemalloc

import numpy as np
import pyadjoint
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import *
from helpers import Plate, at, distance, example, launch, petsc_calls, replayed, users_tape, values
from pyadjoint import Control, ReducedFunctional
from run_demos import heat

import dcocp

PATHS = pytest.mark.parametrize("path", [lambda problem: problem, replayed], ids=["compiled", "replay"])


def semilinear(plate):
    def model(u):
        y = Function(plate.V)
        solve(action(plate.a, y) + (200 * y**3 - u) * plate.v * dx == 0, y, plate.bc)
        return plate.cost(y)

    return model


def test_import_leaves_the_tape_alone(tmp_path):
    (tmp_path / "script.py").write_text(
        "import pyadjoint as p\n"
        "p.set_working_tape(tape := p.Tape()); p.continue_annotation()\n"
        "import dcocp, sys\n"
        "print(p.get_working_tape() is tape, p.annotate_tape(), len(tape.get_blocks()))\n"
    )
    assert launch(tmp_path / "script.py").split() == ["True", "True", "0"]


@PATHS
def test_the_callers_tape_and_flag_survive_everything(path, tmp_path):
    plate = Plate(4)

    def broken(*_):
        assemble(plate.target * dx)
        raise KeyError

    with users_tape() as tape:
        problem = plate.problem()
        with pyadjoint.stop_annotating():
            problem = path(problem)
        result = problem.solve(tol=1e-4)
        problem.check(), problem.objective(1), problem.critical_beta(), problem.certify(result), result.plot()
        result.save(tmp_path / "result.h5"), dcocp.load(tmp_path / "result.h5"), result.export(tmp_path / "result.pvd")
        for action_that_fails in (lambda: plate.problem(broken), lambda: problem.solve(callback=broken)):
            with pytest.raises(KeyError):
                action_that_fails()
        assert pyadjoint.annotate_tape() and pyadjoint.get_working_tape() is tape and not tape.get_blocks()


@PATHS
@pytest.mark.quick_cases(1)
def test_the_result_is_a_fresh_solve_and_check_changes_nothing(path):
    plate = Plate(4)
    problem = path(plate.problem(semilinear(plate)))
    result = problem.solve(max_iterations=2)
    cost, y = semilinear(plate)(result.control)
    assert result.misfit == pytest.approx(cost, rel=1e-9) and distance(result.state, y) < 1e-8
    assert result.objective == problem.objective(result.control)
    assert problem.check()
    assert np.array_equal(values(problem.solve(max_iterations=2).control), values(result.control))


@PATHS
@pytest.mark.parametrize(
    "build", [lambda: heat.build(6), lambda: (p := Plate(4)).problem(semilinear(p))], ids=["heat", "semilinear"]
)
@pytest.mark.quick_cases(1)
def test_any_order_of_calls(build, path):
    model = path(build())._functional
    u, other, direction = np.random.default_rng(0).normal(size=(3, model.layout.size)) * 5
    u, other, step = at(model, u), at(model, other), at(model, 1e-4 * direction)
    calls = {
        "value": lambda: model.value(u),
        "gradient": lambda: model.gradient(u),
        "hessian": lambda: model.hessian(u, direction),
    }
    expected = {name: call() for name, call in calls.items()}
    difference = (model.gradient(u + step) - model.gradient(u - step)) / 2e-4
    assert expected["hessian"] == pytest.approx(difference, abs=1e-6 * abs(difference).max())
    for order in itertools.permutations(calls):
        model.value(other)
        for name in order:
            assert calls[name]() == pytest.approx(expected[name], abs=1e-11 * np.max(abs(expected[name])))


@PATHS
def test_the_gradient_is_the_l2_one_on_a_graded_mesh(path):
    mesh = UnitSquareMesh(6, 6)
    mesh.coordinates.dat.data[:] **= 4
    plate = Plate(mesh=mesh)
    _, b, _, w = plate.matrices()
    model = path(plate.problem())._functional
    assert model.gradient(at(model, 0 * w)) == pytest.approx(b / w, abs=1e-12)


@pytest.mark.parametrize("alpha", [1e-3, 2e-4])
def test_counts_stay_level_under_refinement(alpha):
    results = [
        example(1, n).replace(alpha=alpha, penalty=dcocp.L1MinusL2(1e-3), bounds=(-8, 8)).solve(tol=1e-6)
        for n in (32, 64, 128)
    ]
    counts = [result.pde_solves for result in results]
    assert all(values(result.control).max() == 8 for result in results)
    assert max(counts) <= 1.3 * min(counts)


@PATHS
@pytest.mark.slow
def test_data_is_frozen_when_the_problem_is_built(path):
    plate = Plate(4)
    gain, wall, upper, beta = Constant(1), Constant(0), Function(plate.U).assign(20), Constant(1e-3)

    def build():
        def model(u):
            y = Function(plate.V)
            solve(plate.a == gain * u * plate.v * dx, y, DirichletBC(plate.V, wall, "on_boundary"))
            return plate.cost(y)

        return path(plate.problem(model, bounds=(-20, upper), penalty=dcocp.L1(beta)))

    old = build()
    first = old.solve(tol=1e-5)
    kept = values(first.control).copy(), values(first.state).copy()
    for change in (
        lambda: plate.target.assign(2 * plate.target),
        lambda: gain.assign(2),
        lambda: wall.assign(0.1),
        lambda: upper.assign(1),
        lambda: beta.assign(0),
    ):
        before = build().solve(tol=1e-5).objective
        change()
        assert old.replace(alpha=1e-3).solve(tol=1e-5).objective == first.objective
        assert abs(build().solve(tol=1e-5).objective - before) > 1e-5
    assert np.array_equal(kept[0], values(first.control)) and np.array_equal(kept[1], values(first.state))


def taped_time_loop(plate, t, annotate=True):
    u, cost = Function(plate.U), 0
    for k in range(1, 3):
        t.assign(float(k), annotate=annotate)
        cost += plate.model(t * u + t)[0]
    return ReducedFunctional(cost, Control(u))


@pytest.mark.parametrize("annotate", [True, False])
def test_a_constant_that_changes_on_a_users_tape_is_refused(annotate):
    plate = Plate(4)
    with users_tape():
        rf = taped_time_loop(plate, Constant(0), annotate)
    with pytest.raises(ValueError, match=r"Constant.*FunctionSpace\(mesh, 'R', 0\)"):
        dcocp.ControlProblem.from_reduced_functional(rf, alpha=1)


def test_and_the_cure_works():
    plate = Plate(4)
    t = Function(FunctionSpace(plate.mesh, "R", 0))
    with users_tape():
        rf = taped_time_loop(plate, t)
    problem = dcocp.ControlProblem.from_reduced_functional(rf, alpha=0)
    assert problem.objective(3) == pytest.approx(sum(plate.model(Constant(4 * k))[0] for k in (1, 2)), rel=1e-12)


@PATHS
def test_a_reduced_functional_is_left_as_it_was(path):
    plate = Plate()
    u = Function(plate.U).assign(2)
    with users_tape() as tape:
        cost, y = plate.model(u)
        rf = ReducedFunctional(cost, Control(u), scale=3.0)
    length, gradient = len(tape.get_blocks()), values(rf.derivative()).copy()
    problem = dcocp.ControlProblem.from_reduced_functional(
        rf, state=y, alpha=3e-3, penalty=dcocp.L1MinusL2(3e-3), bounds=(-20, 20)
    )
    result, expected = path(problem).solve(tol=1e-7), plate.problem().solve()
    assert (
        result.objective == pytest.approx(3 * expected.objective, rel=1e-10)
        and distance(result.state, expected.state) < 1e-6
    )
    assert (
        len(tape.get_blocks()) == length
        and (values(u) == 2).all()
        and values(rf.derivative()) == pytest.approx(gradient)
    )


def test_a_reduced_functional_with_named_controls():
    plate = Plate(4)
    hot, cold = Function(plate.U, name="hot"), Function(plate.U, name="cold")
    with users_tape():
        rf = ReducedFunctional(plate.model(hot + cold)[0], [Control(hot), Control(cold)])
    result = dcocp.ControlProblem.from_reduced_functional(
        rf, alpha=1e-3, bounds={"hot": (0, None), "cold": (None, 0)}
    ).solve()
    assert (
        distance(
            result.control["hot"] + result.control["cold"], plate.problem(penalty=None, bounds=None).solve().control
        )
        < 1e-7
    )


def test_absent_infinite_and_inactive_bounds_agree():
    problem = example(1, 16)
    free = problem.replace(bounds=None).solve().control
    for bounds in [(None, None), (-np.inf, np.inf), (-1e3, None), (-1e300, 1e300), (Constant(-np.inf), 99)]:
        assert distance(problem.replace(bounds=bounds).solve().control, free) < 1e-8


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_small_step_off_the_tape_is_not_taken_for_round_off(unit):
    plate = Plate(4)

    def model(u):
        y = plate.state(u / Constant(unit) + 1)
        y.dat.data[:] *= 1.01
        return plate.cost(y)

    with pytest.raises(ValueError, match="does not reproduce its cost|has missed a step"):
        plate.problem(model)


def test_a_control_that_slips_past_the_tape_is_an_error():
    plate = Plate(4)

    def copied(u):
        w = Function(plate.U)
        w.dat.data[:] = u.dat.data_ro
        return plate.model(w)

    def component(u):
        outside.assign(u)
        return plate.model(u + vector[0])

    def constant(u):
        return plate.model(u + Constant(assemble(u * dx)))

    outside = (vector := Function(VectorFunctionSpace(plate.mesh, "DG", 0))).sub(0)
    cures = {copied: "does not depend on the control", component: r"y\[0\]", constant: "'R', 0"}
    for model, cure in cures.items():
        with pytest.raises(ValueError, match=cure):
            plate.problem(model)


@pytest.mark.parametrize("used", [False, True], ids=["fresh", "evaluated"])
@pytest.mark.parametrize("schedule", [SingleMemoryStorageSchedule, lambda: Revolve(6, 2)], ids=["memory", "revolve"])
@pytest.mark.slow
def test_a_checkpoint_schedule_is_accepted(schedule, used):
    plate = Plate(4)

    def model(u, steps=range(6)):
        y, old, load, cost = Function(plate.V), Function(plate.V).assign(plate.target), Function(plate.V), 0
        for k in steps:
            load.assign((k + 1.0) * plate.target)
            solve(action(plate.a, y) + (9 * (y - old) - u - load) * plate.v * dx == 0, y, plate.bc)
            old.assign(y)
            cost += plate.cost(y)[0]
        return cost, y

    with users_tape() as tape:
        tape.enable_checkpointing(schedule())
        u = Function(plate.U).assign(1.0)
        cost, y = model(u, tape.timestepper(iter(range(6))))
        rf = ReducedFunctional(cost, Control(u))
    if used:
        rf(Function(plate.U).assign(2.0)), rf.derivative()
    result = dcocp.ControlProblem.from_reduced_functional(rf, state=y, alpha=1e-3).solve()
    expected = dcocp.ControlProblem(model, plate.U, alpha=1e-3).solve()
    assert result.verified and result.objective == pytest.approx(expected.objective, rel=1e-12)
    assert distance(result.state, expected.state) < 1e-8 and rf(result.control) == pytest.approx(result.misfit)


@pytest.mark.slow
def test_nothing_piles_up_over_100_solves():
    problem = example(1, 32)
    blocks = len(problem._functional.recording.entries)
    tracemalloc.start()
    try:
        held = []
        for solves in (5, 100):
            for _ in range(solves):
                problem.solve(tol=1e-3)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] - held[0] < 100 * 2048 * 8 / 8  # an eighth of one control for each solve
    assert len(problem._functional.recording.entries) == blocks


def test_one_factorisation_for_each_distinct_operator():
    for problem in (Plate().problem(verify=False), heat.build(8).replace(verify=False)):
        with petsc_calls() as calls:
            compiled = problem.replace(solver_parameters={"ksp_type": "preonly"})  # afresh, from the same tape
            compiled.solve(), compiled.replace(alpha=1e-2).path([1e-3, 1e-4])
        assert calls["MatLUFactorNum"] + calls["MatCholFctrNum"] == 1


def test_gradient_and_hessian_share_a_nonlinear_factorisation():
    plate = Plate()
    model = plate.problem(semilinear(plate))._functional
    u = at(model, np.ones(model.layout.size))
    model.value(u)
    with petsc_calls() as calls:
        model.gradient(u), model.hessian(u, u.values), model.hessian(u, 2 * u.values)
    assert calls["MatLUFactorNum"] + calls["MatCholFctrNum"] == 1


def test_the_iteration_limit_is_not_success():
    problem = example(1, 16)
    result = problem.solve(max_iterations=2)
    assert (result.status, result.converged, result.iterations) == ("max_iterations", False, 2)
    assert result.objective == pytest.approx(result.history.f.min(), rel=1e-13)
    assert problem.solve(result).objective == pytest.approx(0.0337968093151, rel=1e-9)
    assert problem.solve(max_iterations=0).status == "max_iterations"


@pytest.mark.parametrize("length, is_said", [(1200, True), (0.004, True), (3, False)])
def test_a_number_that_weighs_the_whole_mesh_is_named(length, is_said, caplog):
    mesh = IntervalMesh(2, length)
    R = FunctionSpace(mesh, "R", 0)

    def price(**settings):
        problem = dcocp.ControlProblem(lambda u: assemble(u * dx), R, alpha=0, bounds=(0, 1), **settings)
        return problem.objective(1) - length

    for priceless in None, dcocp.Levels([0, 1]), dcocp.SupportBudget(count=1):
        assert price(penalty=priceless) == pytest.approx(0, abs=1e-9)
    assert price(penalty=dcocp.L0(5), measure=dx(mesh)) == pytest.approx(5 * length)
    assert price(penalty=dcocp.L0(5), measure=1 / length * dx(mesh)) == pytest.approx(5)
    assert not caplog.messages
    assert price(penalty=dcocp.L0(5)) == pytest.approx(5 * length)
    assert [f"measure to 1 / {length} * dx(mesh)" in message for message in caplog.messages] == [True] * is_said
