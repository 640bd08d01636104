"""Files hold up where batch jobs run: without locks, in deep folders, while they are replaced, and on any meshes."""

import errno
import os
import re
import signal
import subprocess
from contextlib import suppress

import batch_files
import pytest
from helpers import ENVIRONMENT, HANG, ROOT, command, launch

import dcocp
from dcocp.files import storage

TASKS = ["odd_folders", "locked", "replaced_meanwhile", "never_writable", "unstorable"]


@pytest.mark.parametrize("task", TASKS)
def test_on_one_rank(task, tmp_path):
    getattr(batch_files, task)(tmp_path)


@pytest.mark.parametrize("name", batch_files.MESHES)
@pytest.mark.quick_cases(2)
def test_whatever_is_saved_loads(name, tmp_path):
    batch_files.pairs_of_meshes(tmp_path, [name])


@pytest.mark.slow
def test_on_two_ranks(tmp_path):
    launch(ROOT / "tests/batch_files.py", *TASKS, "pairs_of_meshes", tmp_path, ranks=2)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_file_system_without_locks(ranks, tmp_path, monkeypatch):
    """flock fails as it does on NFS without a lock daemon, and HDF5 is told to insist on it."""
    source = "#include <errno.h>\nint flock(int fd, int operation) { errno = ENOLCK; return -1; }"
    library = tmp_path / "lockless.so"
    subprocess.run(["cc", "-x", "c", "-fPIC", "-shared", "-o", library, "-"], input=source.encode(), check=True)
    monkeypatch.setitem(ENVIRONMENT, "LD_PRELOAD", str(library))
    monkeypatch.setitem(ENVIRONMENT, "HDF5_USE_FILE_LOCKING", "TRUE")
    launch(ROOT / "tests/batch_files.py", "save_and_resume", tmp_path, ranks=ranks)


WARNED_JOB = """
import sys, time
from mpi4py import MPI
from batch_files import problem

def dawdle(record, control):
    if record.iteration == 1:
        if MPI.COMM_WORLD.rank == 0:
            print("at work", flush=True)
        while not heard:
            time.sleep(0.1)
        time.sleep(3)  # longer than mpiexec would wait after SIGTERM

heard = []
manuals = signal.signal(signal.SIGUSR1, lambda *given: heard.append(manuals(*given)))
problem().solve(checkpoint=sys.argv[1], callback=dawdle)
"""


@pytest.mark.slow
def test_mpiexec_waits_for_the_last_write_if_warned_as_in_the_manual(tmp_path):
    (recipe,) = re.findall(r"```py\n(import signal.*?)```", (ROOT / "docs/install.md").read_text(), re.DOTALL)
    (tmp_path / "job.py").write_text(recipe + WARNED_JOB)
    line = command(tmp_path / "job.py", tmp_path / "run.h5", ranks=2)
    with subprocess.Popen(line, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        job.send_signal(signal.SIGUSR1)
        job.communicate(timeout=HANG)
    assert job.returncode
    assert dcocp.load(tmp_path / "run.h5").status == "interrupted"


def test_a_file_system_without_hard_links(tmp_path, monkeypatch):
    """The file is then opened by its own name, and again if it has been replaced by the time that Firedrake has it."""
    result = batch_files.problem().solve(checkpoint=tmp_path / "late.h5")
    batch_files.problem().solve(checkpoint=tmp_path / "run.h5", max_iterations=1)
    read_header = storage._version_and_header

    def no_link(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    def read_and_replace(*given):
        with suppress(FileNotFoundError):
            (tmp_path / "late.h5").replace(tmp_path / "run.h5")
        return read_header(*given)

    monkeypatch.setattr(os, "link", no_link)
    monkeypatch.setattr(storage, "_version_and_header", read_and_replace)
    loaded = dcocp.load(tmp_path / "run.h5")
    assert loaded.objective == result.objective
    assert batch_files.problem().objective(loaded) == pytest.approx(result.objective, rel=1e-12)
    assert batch_files.problem().solve(checkpoint=tmp_path / "run.h5").converged
