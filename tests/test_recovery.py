"""Checkpoints, Ctrl-C and failing PDE solves: nothing that was computed is lost."""

import itertools
import os
import signal
import subprocess
import threading

import numpy as np
import pytest
from firedrake import *
from helpers import ENVIRONMENT, HANG, ROOT, Plate, command, crash_at, distance, example, launch, replayed, values
from run_demos import heat

import dcocp
from dcocp.files import storage
from dcocp.space import Layout
from dcocp.space.nests import leaves
from dcocp.subproblem.hessian import Hessian
from dcocp.subproblem.smooth import Smooth


@pytest.mark.parametrize(
    "build, options",
    [
        (lambda: example(1, 16, 1e-4), {}),
        (lambda: example(1, 16, 1e-4, 0.2), {"extrapolation": dcocp.Nesterov()}),
        (lambda: example(1, 16, 1e-4).replace(penalty=dcocp.SupportBudget(0.3)), {}),
        (lambda: example(1, 16, 0).replace(penalty=dcocp.L1(2e-3)), {}),
        (lambda: heat.build(6), {}),
    ],
    ids=["Anderson", "Nesterov", "budget", "rho", "time steps"],
)
@pytest.mark.quick_cases(1)
def test_a_resumed_run_takes_the_same_steps(build, options, tmp_path):
    problem, path = build(), tmp_path / "run.h5"
    whole = problem.solve(**options)
    with pytest.raises(KeyError):
        problem.solve(checkpoint=path, callback=crash_at(3), **options)
    assert (dcocp.load(path).status, dcocp.load(path).iterations) == ("running", 3)
    for _ in range(2):  # the second finds the run finished
        resumed = problem.solve(checkpoint=path, **options)
        assert resumed.converged and resumed.history.f == pytest.approx(whole.history.f, rel=1e-10)
        assert distance(leaves(resumed.control)[0], leaves(whole.control)[0]) < 1e-9
    assert dcocp.load(path).converged and dcocp.load(path).state is not None


def test_a_finished_run_goes_on_to_a_tighter_tolerance(tmp_path):
    rough = example(1, 8).solve(tol=1e-3, checkpoint=tmp_path / "run.h5")
    fine = example(1, 8).solve(tol=1e-10, checkpoint=tmp_path / "run.h5")
    assert (
        fine.converged
        and fine.stationarity < 1e-10
        and list(fine.history.f[: rough.iterations + 1]) == list(rough.history.f)
    )


def test_a_checkpoint_of_a_different_problem_is_refused(tmp_path):
    plate, path = Plate(4), tmp_path / "run.h5"
    problem = plate.problem()
    problem.solve(checkpoint=path, max_iterations=2)
    before = path.read_bytes()
    others = [
        ("alpha", problem.replace(alpha=1.00000001e-3)),
        ("penalty", problem.replace(penalty=dcocp.L1(1e-3))),
        ("penalty", problem.replace(penalty=dcocp.L1MinusL2(1e-3, ratio=1 + 1e-7))),
        ("upper bound", problem.replace(bounds=(-20, 19))),
        ("lower bound", problem.replace(bounds=(None, 20))),
        ("reference", problem.replace(reference=plate.x[0])),
        ("mesh", Plate(5).problem()),
        ("mesh", Plate(mesh=UnitSquareMesh(4, 4, diagonal="right")).problem()),
        ("mesh, space", plate.problem(space=plate.V)),
        ("model", plate.problem(lambda u: plate.model(u + 0.01))),
        ("model", plate.problem(lambda u: plate.model(u)[0] + 1)),
    ]
    for what, other in others:
        with pytest.raises(ValueError, match=f"checkpoint .* different problem: its {what}.*Name another file"):
            other.solve(checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("seed", range(int(os.environ.get("DCOCP_KILLS", 3))))
@pytest.mark.slow
def test_sigkill_at_any_moment(seed, tmp_path):
    """Even seeds kill during a write. Set DCOCP_KILLS=20 for the long form."""
    path, writing = tmp_path / "run.h5", seed % 2 == 0
    share = np.random.default_rng(seed).uniform(0, 0.95)
    line = command(ROOT / "tests/killed_solve.py", path, "writing" if writing else "any", share)
    assert subprocess.run(line, env=ENVIRONMENT, timeout=HANG).returncode == -signal.SIGKILL
    assert (tmp_path / ".run.h5.partial" if writing else path).exists()

    problem = example(1, 16, 1e-4)
    resumed, whole = problem.solve(checkpoint=path), problem.solve()
    assert (
        resumed.converged
        and resumed.iterations == whole.iterations
        and distance(resumed.control, whole.control) < 1e-10
    )
    assert os.listdir(tmp_path) == ["run.h5"]


CTRL_C = """
import logging, os, signal
from helpers import example
import dcocp
from dcocp.files import storage

class Press(dcocp.L1MinusL2):
    calls = 0
    def subgradient(self, u, space):
        Press.calls += 1
        if Press.calls == 4:  # just before Step 3, so the request is met inside TAO
            os.kill(os.getpid(), signal.SIGINT)
        return super().subgradient(u, space)

signal.signal(signal.SIGINT, signal.default_int_handler)
problem = example(1, 16).replace(penalty=Press(1e-3))
result = problem.solve(extrapolation=None)
assert result.objective == problem.objective(result) < result.history.f[0] and result.state is not None
assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
print(result.status, result.iterations, problem.solve(result).status)
"""


def test_ctrl_c_returns_the_best_iterate(tmp_path):
    (tmp_path / "script.py").write_text(CTRL_C)
    assert launch(tmp_path / "script.py").split() == ["interrupted", "3", "converged"]


@pytest.fixture
def press(monkeypatch):
    """press(owner, method, call, times) sends real Ctrl-Cs just before that call of the real method."""

    def arrange(owner, method, call=1, times=1):
        real, calls = getattr(owner, method), itertools.count(1)

        def pressing(*arguments, **keywords):
            for _ in range(times if next(calls) == call else 0):
                signal.raise_signal(signal.SIGINT)
            return real(*arguments, **keywords)

        monkeypatch.setattr(owner, method, pressing)

    yield arrange
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("owner, method", [(Layout, "values"), (Smooth, "evaluate"), (Smooth, "curvature")])
def test_ctrl_c_before_the_loop_returns_the_start(owner, method, press):
    problem = example(1, 8, 0)
    press(owner, method)
    result = problem.solve(initial=3)
    assert (result.status, result.iterations) == ("interrupted", 0) and (values(result.control) == 3).all()
    assert result.objective == problem.objective(3) and result.state is not None


@pytest.mark.parametrize("call", [1, 20])
def test_ctrl_c_in_the_relaxation_keeps_its_progress(call, press):
    problem = example(1, 16, 1e-4, 0.5)
    press(Hessian, "apply", call)
    result = problem.solve(initial="relaxation")
    assert (result.status, result.iterations) == ("interrupted", 0) and result.pde_solves <= 2 * call + 10
    assert result.objective == problem.objective(result) and (result.objective < problem.objective(0)) == (call > 1)


def test_ctrl_c_in_a_subproblem_keeps_its_best_point(press, tmp_path):
    problem = example(1, 16, 1e-6)
    options = {"accuracy": dcocp.Fixed(0), "checkpoint": tmp_path / "run.h5"}
    press(Hessian, "apply", 12)
    result = problem.solve(**options)
    assert (result.status, result.iterations) == ("interrupted", 0) and result._seconds > 0
    assert result.objective == pytest.approx(problem.objective(result)) and result.objective < problem.objective(0) / 2
    assert problem.solve(**options).objective == pytest.approx(problem.solve(accuracy=dcocp.Fixed(0)).objective)


def test_ctrl_c_while_resuming_loses_nothing(press, tmp_path):
    problem, path = example(1, 8, 0), tmp_path / "run.h5"
    part = problem.solve(checkpoint=path, max_iterations=3)
    press(storage, "reading")
    result = problem.solve(checkpoint=path)
    assert (result.status, result.iterations, result.objective) == ("interrupted", 3, part.objective)
    assert problem.solve(checkpoint=path).history.f == pytest.approx(problem.solve().history.f, rel=1e-10)


@pytest.mark.parametrize("times", [1, 2])
def test_ctrl_c_in_the_finish_keeps_the_solution(times, press):
    problem = example(1, 8)
    whole = problem.solve()
    press(type(problem._functional), "state", times=times)
    result = problem.solve()
    assert (result.status, result.iterations, result.state is None) == ("interrupted", whole.iterations, times == 2)
    assert result.objective == pytest.approx(whole.objective, rel=1e-12)
    assert distance(result.control, whole.control) < 1e-8


def test_a_second_ctrl_c_before_the_loop_does_not_wait(press):
    problem = example(1, 8, 0)
    press(Smooth, "evaluate", times=2)
    result = problem.solve(initial=3)
    assert (result.status, result.pde_solves) == ("interrupted", 0) and np.isnan(result.objective)
    assert (values(result.control) == 3).all() and "interrupted" in repr(result)


def test_ctrl_c_keeps_the_solved_part_of_a_path():
    seen = []

    def callback(record, control):
        seen.append(record.iteration)
        if seen.count(2) == 2:
            raise KeyboardInterrupt

    path = example(1, 8).path([2e-3, 1e-3, 5e-4], callback=callback)
    assert list(path.table.status) == ["converged", "interrupted"]


def bratu(plate, level):
    """-Laplace y = exp(y) + u has no solution once u is above about 35."""

    def model(u):
        y = Function(plate.V)
        solve(action(plate.a, y) - (exp(y) + u) * plate.v * dx == 0, y, plate.bc)
        return assemble((y - level * sin(pi * plate.x[0]) * sin(pi * plate.x[1])) ** 2 * dx(degree=4)), y

    return plate.problem(model, alpha=1e-4, penalty=dcocp.L1(1e-4), bounds=None)


@pytest.mark.parametrize("inner", [dcocp.Tao(), dcocp.ActiveSet()], ids=str)
@pytest.mark.quick_cases(1)
def test_a_failure_at_a_trial_point_only_shortens_the_step(inner):
    problem = bratu(Plate(6), 3.2)
    result = problem.solve(inner=inner)
    assert result.converged and (np.diff(result.history.f) < 1e-14).all()
    is_damped = result.history.sigma[1] > 1e-4 == result.history.sigma[-1]
    assert is_damped if isinstance(inner, dcocp.ActiveSet) else result.solvers == ["tao", "interior point"]
    assert result.objective == pytest.approx(problem.solve(0.9 * result.control).objective, rel=1e-10)


@pytest.mark.parametrize("path", [lambda problem: problem, replayed], ids=["compiled", "replay"])
@pytest.mark.quick_cases(1)
def test_a_failure_that_blocks_the_way_keeps_the_best_iterate(path):
    plate = Plate(2)
    # The cost falls towards u = 1, and is NaN beyond.
    problem = path(plate.problem(lambda u: assemble((abs(sqrt(1 - u)) ** 4 - u) * dx), penalty=None, bounds=None))
    result = problem.solve()
    assert result.status == "failed" and "nan" in result.message.lower()
    assert 0.999 < values(result.control).min() and result.objective == problem.objective(result)
    assert problem.replace(bounds=(0, 0.5)).solve().converged


def test_a_solve_works_outside_the_main_thread():
    results = []
    thread = threading.Thread(target=lambda: results.append(example(1, 8).solve()))
    thread.start()
    thread.join()
    assert results[0].converged


@pytest.mark.parametrize("alpha, power", [(0, 1), (1e-3, 2), (1e-3, 3)])
@pytest.mark.quick_cases(1)
def test_an_unbounded_problem_says_so(alpha, power):
    plate = Plate(4)
    problem = plate.problem(
        lambda u: assemble(-((plate.state(u) + 1) ** power) * dx), alpha=alpha, penalty=None, bounds=None
    )
    result = problem.solve()
    assert result.status == "unbounded" and "Bound the control" in result.message
