"""Which Python `./run` takes, and what it says when it can have none."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ENVIRONMENT, HANG, ROOT

APT, CONDA = "dcocp/firedrake-2026.10.0", "dcocp/firedrake-2026.10.0-conda"
TOOLS = "bash cmp cp dirname flock mkdir readlink rm tail uname"
with_pins_for_this_machine = pytest.mark.skipif(os.uname()[::4] != ("Linux", "x86_64"), reason="conda has no pins")


@pytest.fixture
def bare(tmp_path):
    """Return what calls ./run on a machine with no Python and no apt, and with these programs."""

    def run(**programs):
        (tmp_path / "bin").mkdir(exist_ok=True)
        for name, program in ({tool: tool for tool in TOOLS.split()} | programs).items():
            (tmp_path / "bin" / name).unlink(missing_ok=True)
            (tmp_path / "bin" / name).symlink_to(shutil.which(program))
        environment = {"PATH": str(tmp_path / "bin"), "XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.run([ROOT / "run", "PATH"], env=environment, capture_output=True, text=True, timeout=HANG)

    return run


def leave_a_build(home):
    """Its Python is printenv, and so tells which environment was taken."""
    for folder in ("done", "env/bin"):
        (home / folder).mkdir(parents=True)
    for name in ("python", "python3"):
        (home / "env/bin" / name).write_text(f'#!/bin/sh\nexec {shutil.which("printenv")} "$@"\n')
        (home / "env/bin" / name).chmod(0o755)
    shutil.copy(ROOT / "scripts/requirements.txt", home / "done/requirements")
    shutil.copy(ROOT / "scripts/conda.txt", home / "done/libraries")


def test_run_uses_the_active_firedrake_and_its_own_checkout(tmp_path):
    for part in ("scripts", "dcocp"):
        shutil.copytree(ROOT / part, tmp_path / "a clone" / part)
    run = shutil.copy(ROOT / "run", tmp_path / "a clone")
    leave_a_build(tmp_path / "cache" / APT)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = ENVIRONMENT | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path / "cache")}
    script = "from importlib.util import find_spec; print(find_spec('dcocp').origin)"
    printed = subprocess.check_output([run, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert printed.strip() == str(tmp_path / "a clone/dcocp/__init__.py")
    assert not (tmp_path / "cache" / CONDA).exists()


@pytest.mark.parametrize("home", [APT, CONDA])
@pytest.mark.parametrize("programs", [{}, {"micromamba": "false"}], ids=str)
def test_an_earlier_build_comes_before_a_new_one(bare, tmp_path, home, programs):
    leave_a_build(tmp_path / home)
    done = bare(**programs)
    assert done.stdout.startswith(f"{tmp_path / home}/env/bin:") and not done.stderr


@with_pins_for_this_machine
@pytest.mark.parametrize("conda", ["micromamba", "mamba", "conda"])
def test_a_failed_build_with_conda_says_why_and_goes_on_with_apt(bare, conda):
    done = bare(**{conda: "ls"})  # which refuses conda's options
    said = rf"by {conda}\n.*--yes.*Going on with apt.*there is no apt"
    assert done.returncode == 1 and re.search(said, done.stderr, re.DOTALL)


@with_pins_for_this_machine
def test_an_outdated_build_is_kept_if_conda_has_gone(bare, tmp_path):
    leave_a_build(tmp_path / CONDA)
    (tmp_path / CONDA / "done/libraries").write_text("petsc=3.25.0\n")
    assert "no longer on the path" in bare().stderr
    assert (tmp_path / CONDA / "env/bin/python").exists() and (tmp_path / CONDA / "done/requirements").exists()


def test_with_no_way_to_build_it_points_to_conda_and_to_firedrakes_instructions(bare):
    done = bare()
    assert done.returncode == 1 and "micromamba" in done.stderr and "firedrakeproject.org/install" in done.stderr


def test_without_root_or_sudo_it_names_the_missing_packages_and_conda(bare):
    done = bare(**{"apt-get": "false", "dpkg-query": "false", "id": "echo"})  # a user who is not root, with no packages
    assert done.returncode == 1 and re.search("needs root or sudo.*libopenmpi-dev.*\n.*micromamba", done.stderr)


def test_both_routes_pin_the_same_versions():
    """Otherwise pip would replace a package that conda has linked to its own PETSc, MPI or BLAS."""
    conda, pip = (
        dict(re.findall(r"^([\w-]+)==?([^=\n]+)", (ROOT / "scripts" / name).read_text(), re.MULTILINE))
        for name in ("conda.txt", "requirements.txt")
    )
    assert all(conda[name] == pip[name] for name in ("petsc", "petsc4py", "mpi4py", "numpy"))


@pytest.mark.slow
def test_run_starts_ranks():
    script = "from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(1))"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    line = [ROOT / "run", "-n", "2", "-c", script]
    printed = subprocess.check_output(line, env=ENVIRONMENT | {"PATH": path}, stdin=subprocess.DEVNULL, timeout=HANG)
    assert printed.count(b"2") == 2


@pytest.mark.parametrize("scalar", ["complex128", "float32"])
@pytest.mark.quick_cases(1)
def test_a_petsc_with_other_numbers_is_refused(scalar):
    script = f"import firedrake, numpy; firedrake.PETSc.ScalarType = numpy.{scalar}; import dcocp"
    done = subprocess.run([sys.executable, "-c", script], env=ENVIRONMENT, capture_output=True, text=True)
    assert re.search(rf"ImportError: .*{scalar}.*--with-scalar-type=real", done.stderr)
