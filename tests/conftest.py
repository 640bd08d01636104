import faulthandler
import gc
import importlib
import itertools
import math
import os
import resource
import shlex
import signal
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

import matplotlib
import petsctools
import pyadjoint
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

matplotlib.use("Agg")
pytest.register_assert_rewrite("every_feature", "helpers", "idioms", "on_ranks", "random_models", "rods", "run_demos")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
KERNEL_FLAGS = "-fPIC -std=gnu11 -march=native -O3 -ffast-math"  # PyOP2's own; with others, gcc just reads the header
CPU_SECONDS = 1800  # for one test: over ten times what the longest needs


def pytest_configure(config):
    """With an empty cache, most of the suite's time goes into making some thousand kernels. Make that quicker."""
    gc.set_threshold(50_000, 20, 20)  # symbolic work makes many objects, and little garbage
    os.environ.setdefault("LOOPY_NO_CACHE", "1")  # Firedrake caches the same code itself
    faulthandler.register(signal.SIGXCPU, os.dup(sys.__stderr__.fileno()), chain=True)
    if "PYOP2_CFLAGS" not in os.environ:  # xdist's workers inherit it
        precompile_header()
    for name in ("firedrake", "irksome"):  # after those settings, and before any form is compiled
        importlib.import_module(name)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for _, cases in itertools.groupby(items, key=lambda item: item.function):
        cases = list(cases)
        marker = cases[0].get_closest_marker("quick_cases")
        stride = math.ceil(len(cases) / marker.args[0]) if marker else 1
        for index, case in enumerate(cases):
            if index % stride:
                case.add_marker(pytest.mark.slow)


def precompile_header():
    """Let every kernel include PETSc's headers ready compiled.

    The header's path is a part of each kernel's key in the cache, so it must be the same in every run.
    """
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = [petsctools.get_petscvariables()["CC"], *KERNEL_FLAGS.split(), *includes]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    header = cache / "dcocp" / f"header-{zlib.crc32(shlex.join(compiler).encode()):08x}" / "kernel.h"
    try:
        header.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=header.parent) as folder:  # another run may be reading the old files
            draft = Path(folder) / header.name
            draft.write_text("".join(f"#include <{name}.h>\n" for name in ("complex", "math", "petsc")))
            draft.replace(header)
            subprocess.run([*compiler, "-c", "-x", "c-header", header, "-o", draft], check=True)
            draft.replace(f"{header}.gch")
    except (OSError, subprocess.CalledProcessError):
        return  # kernels then take longer to compile
    os.environ["PYOP2_CFLAGS"] = shlex.join([*includes, "-include", str(header)])


@pytest.fixture(autouse=True)
def cpu_limit():
    """End an endless loop, here or in a child process, however busy the machine is.

    A hang that uses no CPU ends at `faulthandler_timeout` in pyproject.toml.
    """
    usual = soft, hard = resource.getrlimit(resource.RLIMIT_CPU)
    if soft == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + CPU_SECONDS, hard))
    yield
    resource.setrlimit(resource.RLIMIT_CPU, usual)


@pytest.fixture(autouse=True)
def ctrl_c_works():
    """A job in the background inherits a SIGINT that is ignored."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)


@pytest.fixture(autouse=True)
def clean_tape():
    """No test, and so no call of dcocp's, may leave annotation on or a block on the caller's tape."""
    with pyadjoint.set_working_tape() as tape:
        yield
        assert not pyadjoint.annotate_tape()
        assert pyadjoint.get_working_tape() is tape
        assert not tape.get_blocks()
    pyplot.close("all")


@pytest.fixture
def too_large_to_factorise(monkeypatch):
    """Lower the limits on size, so that a small problem takes the way of a large one."""
    monkeypatch.setattr("dcocp.tape.dense_model.LARGEST_DENSE_MODEL", 0)
    monkeypatch.setattr("dcocp.compiler.system.MOST_STATE_UNKNOWNS", dict.fromkeys(range(1, 5), 0))
