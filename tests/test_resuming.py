"""A solve that is stopped anywhere resumes to an equally good result, with the same claims; and only its own.

`DCOCP_SEEDS=20 ./run -m pytest -m "" tests/test_resuming.py` tries more moments.
"""

import functools
import json
import os
import re
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from firedrake import *
from helpers import ENVIRONMENT, HANG, ROOT, Arctan, Plate, command, example, state, total, values
from rods import Rod, means
from stopped_solves import KINDS, at_moment, ctrl_c, kind, run_out_of_time

import dcocp
from dcocp import Constraint

SEEDS = range(int(os.environ.get("DCOCP_SEEDS", 1)))
draws = pytest.mark.parametrize("name, seed", [(name, seed) for seed in SEEDS for name in KINDS])
WAYS = {"interrupted": (ctrl_c, None), "time_limit": (run_out_of_time, 1e6)}


def as_a_new_job(problem):
    """Drop the dense matrices of an earlier solve, since building them has moments too."""
    problem._functional.engine.kept_model = None


@functools.cache
def unbroken(name):
    """Return the result, and the number of moments at which it could have been stopped."""
    problem, options, _ = kind(name)
    as_a_new_job(problem)
    with at_moment(None, None) as moments:
        return problem.solve(**options), len(moments)


def claims(result):
    words = re.sub(r"\d\.\de.\d+", "a gap", result.optimality)
    return result.status, words, result.verified, np.isfinite(result.lower_bound)


def assert_resumes(name, path):
    problem, options, worse = kind(name)
    whole = unbroken(name)[0]
    for _ in range(2):  # the second finds the solve finished
        resumed = problem.solve(checkpoint=path, **options)
        assert claims(resumed) == claims(whole)
        assert resumed.objective <= whole.objective * (1 + worse)
        assert resumed.lower_bound <= whole.objective * (1 + 1e-7)
        assert resumed.lower_bound >= whole.lower_bound - worse * whole.objective


@pytest.mark.parametrize("status", WAYS)
@draws
@pytest.mark.quick_cases(6)
def test_a_solve_that_is_stopped_three_times_resumes(name, seed, status, tmp_path):
    problem, options, _ = kind(name)
    whole, count = unbroken(name)
    act, time_limit = WAYS[status]
    random = np.random.default_rng([seed, len(name), len(status)])
    for job, moment in enumerate(random.integers(count, size=3) // [1, 2, 2]):
        as_a_new_job(problem)
        with at_moment(moment, act) as moments:
            part = problem.solve(checkpoint=tmp_path / "run.h5", time_limit=time_limit, **options)
        assert job > 0 or len(moments) > moment
        assert part.status in (status, whole.status)
        assert part.objective == pytest.approx(problem.objective(part))
        assert part.lower_bound <= whole.objective * (1 + 1e-7) or whole.status == "infeasible"
    assert_resumes(name, tmp_path / "run.h5")


@draws
@pytest.mark.slow
def test_a_solve_that_is_killed_resumes(name, seed, tmp_path):
    moment = int(np.random.default_rng([seed, len(name)]).uniform(0.2, 0.9) * unbroken(name)[1])
    line = command(ROOT / "tests/stopped_solves.py", name, tmp_path / "run.h5", moment)
    assert subprocess.run(line, env=ENVIRONMENT, timeout=HANG).returncode == -signal.SIGKILL
    assert_resumes(name, tmp_path / "run.h5")


@pytest.mark.parametrize("name", ["design", "relaxation", "multipliers"])
@pytest.mark.quick_cases(1)
def test_jobs_with_a_third_of_the_work_each_come_to_an_end(name, tmp_path):
    problem, options, worse = kind(name)
    whole, count = unbroken(name)
    for _ in range(6):
        with at_moment(count // 3, ctrl_c):
            result = problem.solve(checkpoint=tmp_path / "run.h5", **options)
        if result.status != "interrupted":
            break
    assert result.converged
    assert result.objective <= whole.objective * (1 + worse)


def test_no_time_goes_into_saving_an_iteration_that_has_not_moved(tmp_path, monkeypatch):
    monkeypatch.setattr("dcocp.solving.checkpoint.SAVE_AFTER", np.inf)
    path = tmp_path / "run.h5"
    seen = []
    result = kind("design").problem.solve(
        unbroken("design")[0].control,
        checkpoint=path,
        callback=lambda record, u: seen.append((record.step, path.exists())),
    )
    assert set(seen) == {(0.0, False)}
    assert dcocp.load(path).objective == result.objective


def test_an_interrupted_design_from_the_users_start_is_not_taken_for_done(tmp_path):
    problem, _, worse = kind("design")
    with at_moment(5, ctrl_c):
        early = problem.solve(0.35, checkpoint=tmp_path / "run.h5")
    resumed = problem.solve(0.35, checkpoint=tmp_path / "run.h5")
    assert resumed.converged
    assert resumed.objective <= problem.solve(0.35).objective * (1 + worse) < early.objective


def test_a_certificate_does_not_keep_an_interrupted_bound():
    problem, options, _ = kind("relaxation")
    with at_moment(3, ctrl_c):
        early = problem.solve(**options)
    assert problem.certify(early).lower_bound == problem.certify(early.control).lower_bound > early.lower_bound


def test_a_ray_is_checked_again_although_no_iteration_is_left(tmp_path):
    problem = Plate(4).problem(penalty=None, constraints=[Constraint(total, lower=25)])
    first = problem.solve(checkpoint=tmp_path / "run.h5")
    again = problem.solve(checkpoint=tmp_path / "run.h5", max_iterations=first.iterations)
    assert (first.status, again.status, again.message) == ("infeasible", "infeasible", first.message)


def test_what_a_penalty_keeps_to_itself_is_no_part_of_the_problem(tmp_path):
    class Remembering(Arctan):
        def h(self, u, space):
            self._latest = super().h(u, space)
            return self._latest

    Plate(4).problem(penalty=Remembering(1e-3)).solve(checkpoint=tmp_path / "run.h5", max_iterations=2)
    assert Plate(4).problem(penalty=Remembering(1e-3)).solve(checkpoint=tmp_path / "run.h5").converged


# The time limit


def test_the_time_limit_ends_a_solve_with_its_best_point():
    problem = example(1, 8)
    limit = 1.0

    def wait(record, control):
        time.sleep(limit if record.iteration == 2 else 0)

    result = problem.solve(time_limit=limit, callback=wait)
    assert result.status == "time_limit"
    assert result.iterations <= 2
    assert result.objective == pytest.approx(problem.objective(result))
    assert "Raise time_limit" in result.message


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.quick_cases(2)
def test_with_no_time_a_solve_evaluates_its_start(name):
    problem, options, _ = kind(name)
    result = problem.solve(time_limit=0, **options)
    assert (result.status, result.iterations, result.optimality) == ("time_limit", 0, "not shown")
    assert result.objective == pytest.approx(problem.objective(result))
    assert result.pde_solves <= 16


def test_a_time_limit_that_is_not_reached_changes_nothing():
    problem = example(1, 8)
    assert list(problem.solve(time_limit=1e6).history.f) == list(problem.solve().history.f)


def test_a_path_has_one_time_limit_for_all_its_solves():
    problem = example(1, 8)
    assert list(problem.path([2e-3, 1e-3], time_limit=0).table.status) == ["time_limit"]
    assert list(problem.path([2e-3, 1e-3], time_limit=1e6).table.status) == ["converged"] * 2
    searched = problem.path(misfit=0.03, time_limit=0)
    assert [result.status for result in searched] == ["time_limit"]
    assert 'unfinished, because a solve ended as "time_limit"' in repr(searched)


@pytest.mark.parametrize("bad, error", [(-1, ValueError), (float("nan"), ValueError), ("1 h", TypeError)])
def test_a_bad_time_limit_is_named(bad, error):
    for call in (example(1, 8).solve, functools.partial(example(1, 8).path, [1e-3])):
        with pytest.raises(error, match="time_limit"):
            call(time_limit=bad)


# Another problem's checkpoint


def heaters():
    return Rod(6).problem(alpha=1e-6, penalty=dcocp.Levels([0, 1]), constraints=[Constraint(means, upper=0.15)])


def refused(first, other, path, what):
    first.solve(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"different problem: its {re.escape(what)} differs"):
        other.solve(checkpoint=path)
    assert path.read_bytes() == before


def test_a_change_at_one_node_is_named(tmp_path):
    """Each change keeps the least and the largest value, and acts where the saved control cannot show it."""
    plate = Plate(4)

    def swapped(space, low, high):
        pair = [Function(space).assign(high) for _ in range(2)]
        for node, function in zip((6, 7), pair, strict=True):
            function.dat.data[node] = low
        return pair

    changes = {
        "upper bound": [{"bounds": (-20, upper)} for upper in swapped(plate.U, 19, 1e20)],
        "lower bound": [{"bounds": (lower, 20)} for lower in swapped(plate.U, -21, -20)],
        "reference": [{"reference": reference} for reference in swapped(plate.U, 0, 1e-3)],
        "penalty": [{"penalty": dcocp.L0(price)} for price in swapped(plate.U, 1, 2)],
        "measure": [{"measure": density * dx} for density in swapped(plate.U, 1, 2)],
        "constraints[0] (state)'s upper bound": [
            {"constraints": [Constraint(state, upper=upper)]} for upper in swapped(plate.V, 5, 6)
        ],
    }
    problem = plate.problem()
    for k, (what, (first, other)) in enumerate(changes.items()):
        refused(problem.replace(**first), problem.replace(**other), tmp_path / f"{k}.h5", what)


def test_bounds_are_compared_as_they_were_given_although_levels_hold_each_node(tmp_path):
    problem = heaters()
    broken = problem.replace(bounds=(0, list(1 - values(problem.solve().control))))
    refused(problem, broken, tmp_path / "run.h5", "upper bound")


def test_a_quantity_that_is_slack_at_the_saved_control_is_compared(tmp_path):
    plate = Plate(4)
    first, other = (
        plate.problem(constraints=[Constraint(lambda u, y, k=k: k * total(u, y), upper=99)]) for k in (1, 2)
    )
    refused(first, other, tmp_path / "run.h5", "constraints[0]'s quantity")


def test_a_model_that_agrees_at_the_saved_control_is_compared_elsewhere(tmp_path):
    """The solution is zero, where a cubic term has no value and no slope."""
    plate = Plate(4)
    first, other = (
        plate.problem(lambda u, k=k: plate.model(u + Constant(k) * u**3), penalty=dcocp.L1(1)) for k in (1e-3, 2e-3)
    )
    refused(first, other, tmp_path / "run.h5", "model")


def test_what_slips_through_is_only_a_start(tmp_path):
    """The file is made to say nothing of its problem but the words of its settings."""
    path = tmp_path / "run.h5"
    first = heaters()
    other = first.replace(constraints=[Constraint(lambda u, y: [m / 2 for m in means(u, y)], upper=0.15)])
    saved = first.solve(checkpoint=path)
    with h5py.File(path, "r+") as file:
        header = json.loads(file["dcocp/header"][...].tobytes())
        del header["checksums"], file["dcocp/header"], file["dcocp/resume/probe"]
        file["dcocp/header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    best = other.solve()
    assert best.objective < 0.9 * saved.objective
    resumed = other.solve(checkpoint=path)
    assert resumed.lower_bound <= best.objective
    assert resumed.optimality != "global minimum" or resumed.objective == pytest.approx(best.objective)


# Files of released formats


@pytest.mark.parametrize("name", ["relaxation", "search", "infeasible search"])
def test_a_version_3_file_resumes_and_is_proved_again(name, tmp_path):
    """The relaxation's was killed in its middle, and the others had ended."""
    path = tmp_path / "run.h5"
    path.write_bytes((ROOT / f"tests/data/version_3_{name.replace(' ', '_')}.h5").read_bytes())
    assert dcocp.load(path).status == {"relaxation": "running", "search": "converged"}.get(name, "infeasible")
    assert_resumes(name, path)


def test_a_version_4_file_resumes_in_the_middle_of_its_plan(tmp_path):
    path = tmp_path / "run.h5"
    path.write_bytes((ROOT / "tests/data/version_4_relaxation_with_a_limit.h5").read_bytes())
    assert (dcocp.load(path).status, dcocp.load(path).iterations) == ("interrupted", 0)
    assert_resumes("relaxation with a limit", path)
