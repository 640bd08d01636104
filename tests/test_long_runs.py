"""What a batch job meets: SIGTERM, a full disk, damaged files, many blocks of rows, and other numbers of ranks."""

import json
import resource
import shutil
import signal
import subprocess

import h5py
import numpy as np
import on_ranks
import pytest
from firedrake import *
from helpers import ENVIRONMENT, HANG, ROOT, Plate, command, distance, example, launch, state, values

import dcocp
from dcocp.files import arrays
from dcocp.relaxation.solver import RelaxedSolver
from dcocp.space import matching

TERMINATED = """
import os, signal, sys
from helpers import example

def terminate(record, control):
    if record.iteration == 2:
        os.kill(os.getpid(), signal.SIGTERM)

example(1, 8).solve(checkpoint=sys.argv[1], callback=terminate)
sys.exit("The process has gone on.")
"""


def test_sigterm_saves_the_best_point_and_ends_the_process(tmp_path):
    (tmp_path / "job.py").write_text(TERMINATED)
    path = tmp_path / "run.h5"
    done = subprocess.run(command(tmp_path / "job.py", path), env=ENVIRONMENT, timeout=HANG)
    assert done.returncode == -signal.SIGTERM
    saved = dcocp.load(path)
    assert (saved.status, saved.iterations) == ("interrupted", 2)
    assert distance(example(1, 8).solve(checkpoint=path).control, example(1, 8).solve().control) < 1e-10


def test_sigterm_ends_a_containers_first_process_too(tmp_path):
    """The kernel drops a signal to that process, unless it has a handler."""
    container = ["unshare", "--user", "--map-current-user", "--pid", "--fork", "--mount-proc"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"], capture_output=True).returncode:
        pytest.skip("this system gives no namespace for processes")
    (tmp_path / "job.py").write_text(TERMINATED)
    done = subprocess.run(
        [*container, *command(tmp_path / "job.py", tmp_path / "run.h5")], env=ENVIRONMENT, timeout=HANG
    )
    assert done.returncode == 128 + signal.SIGTERM
    assert dcocp.load(tmp_path / "run.h5").status == "interrupted"


def test_a_full_disk_leaves_the_old_checkpoint_and_the_solve_goes_on(tmp_path, caplog):
    path = tmp_path / "run.h5"
    whole = example(1, 8).solve()
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_the_disk(record, control):
        if record.iteration == 2:
            resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, usual[1]))

    try:
        result = example(1, 8).solve(checkpoint=path, callback=fill_the_disk)
        with pytest.raises(OSError, match="result.h5.* cannot be written.*Free some space"):
            result.save(tmp_path / "result.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (result.status, result.objective) == ("converged", whole.objective)
    assert ["run.h5" in message for message in caplog.messages] == [True]
    assert [file.name for file in tmp_path.iterdir()] == ["run.h5"]
    assert dcocp.load(path).iterations == 2


def test_what_a_file_cannot_hold_is_refused_before_the_work(tmp_path):
    coarse = Plate(3)
    fine = Plate(6)
    problem = coarse.problem(lambda u: fine.model(Function(fine.V).interpolate(u)), coarse.V)
    seen = []
    with pytest.raises(ValueError, match="two meshes.*a name of its own"):
        problem.solve(checkpoint=tmp_path / "run.h5", callback=lambda record, control: seen.append(record))
    assert not seen


def test_no_array_can_change_unnoticed(tmp_path):
    path = tmp_path / "run.h5"
    example(1, 8).solve(checkpoint=path)
    whole = path.read_bytes()
    with h5py.File(path) as file:
        offsets = {name: file[name].id.get_offset() for name in arrays.names(file) if file[name].size}
        offsets = {name: offset or file[name].id.get_chunk_info(0).byte_offset for name, offset in offsets.items()}
    assert any("function_0" in name for name in offsets)
    for name, offset in offsets.items():
        path.write_bytes(whole[:offset] + bytes([whole[offset] ^ 1]) + whole[offset + 1 :])
        with pytest.raises(ValueError, match="truncated or damaged"):
            example(1, 8).solve(checkpoint=path) if "resume" in name else dcocp.load(path)


def test_rows_are_found_across_many_blocks(tmp_path, monkeypatch):
    for module in (arrays, matching):
        monkeypatch.setattr(module, "BLOCK", 7)
    problem = Plate(4).problem(constraints=[dcocp.Constraint(state, upper=0.01)])
    path = tmp_path / "run.h5"
    first = problem.solve(checkpoint=path)
    for again in (problem.solve(checkpoint=path), problem.solve(dcocp.load(path), max_iterations=0)):
        assert values(again.control) == pytest.approx(values(first.control), abs=1e-7)


def test_an_interrupted_relaxation_goes_on(tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    problem = example(1, 32, 1e-4).replace(penalty=dcocp.Levels([-10, 0, 10]))
    whole = problem.solve()
    step = RelaxedSolver._step

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return step(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(RelaxedSolver, "_step", interrupted)
        early = problem.solve(checkpoint=path)
    assert early.status == "interrupted"
    assert early.objective > 1.01 * whole.objective
    resumed = problem.solve(checkpoint=path)
    assert resumed.converged
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)
    assert problem.solve(checkpoint=path).lower_bound == dcocp.load(path).lower_bound == resumed.lower_bound


@pytest.mark.parametrize("constraints", [[], [dcocp.Constraint(state, upper=0.1)]])
@pytest.mark.quick_cases(1)
def test_a_killed_relaxation_goes_on(constraints, tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    problem = example(1, 32, 1e-4).replace(penalty=dcocp.L0(1e-2), constraints=constraints)
    steps = []
    step = RelaxedSolver._step

    def counted(*arguments):
        if len(steps) == last:
            raise SystemExit
        steps.append(None)
        return step(*arguments)

    monkeypatch.setattr(RelaxedSolver, "_step", counted)
    last = None
    whole = problem.solve()
    needed = len(steps)
    last = 2 * needed - 1
    with pytest.raises(SystemExit):
        problem.solve(checkpoint=path)
    assert dcocp.load(path).status == "running"
    with pytest.raises(ValueError, match="its upper bound differs"):
        problem.replace(bounds=(-20, 19)).solve(checkpoint=path)

    steps.clear()
    resumed = problem.solve(checkpoint=path)
    assert resumed.converged and len(steps) < needed
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-3)
    assert resumed.lower_bound == pytest.approx(whole.lower_bound, rel=1e-4)


@pytest.mark.slow
def test_awkward_meshes_agree_and_resume_on_three_ranks(tmp_path):
    serial = on_ranks.awkward_meshes(tmp_path)
    parallel = json.loads(launch(ROOT / "tests/on_ranks.py", "awkward_meshes", tmp_path, ranks=3).splitlines()[-1])
    assert np.array(parallel) == pytest.approx(np.array(serial), rel=1e-7)


FAILING = """
from helpers import Plate

plate = Plate(4)
armed = []

def model(u):
    if armed and plate.mesh.comm.rank == 0:
        raise OSError("The log's disk is full.")
    return plate.model(u)

problem = plate.problem(model)
armed.append(True)
problem.solve()
"""


@pytest.mark.slow
def test_an_error_on_one_rank_in_verification_ends_the_job(tmp_path):
    (tmp_path / "job.py").write_text(FAILING)
    with pytest.raises(AssertionError, match="OSError: The log's disk is full"):
        launch(tmp_path / "job.py", ranks=2)
