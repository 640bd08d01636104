import gc
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

import matplotlib
import petsctools
import pyadjoint
import pytest
from hypothesis import settings
from matplotlib import pyplot

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")
KERNEL_FLAGS = "-fPIC -std=gnu11 -march=native -O3 -ffast-math"  # PyOP2's own; with others, gcc just reads the header


def pytest_configure(config):
    """With an empty cache, most of the suite's time goes into making some thousand kernels. Make that quicker."""
    gc.set_threshold(50_000, 20, 20)  # symbolic work makes many objects, and little garbage
    os.environ.setdefault("LOOPY_NO_CACHE", "1")  # Firedrake caches the same code itself
    if "PYOP2_CFLAGS" in os.environ:  # as it is in xdist's workers
        return
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    header, includes = Path(folder.name) / "kernel.h", petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    header.write_text("".join(f"#include <{name}.h>\n" for name in ("complex", "math", "petsc")))
    compiler = [petsctools.get_petscvariables()["CC"], *KERNEL_FLAGS.split(), *includes]
    if subprocess.run([*compiler, "-c", "-x", "c-header", header, "-o", f"{header}.gch"]).returncode == 0:
        os.environ["PYOP2_CFLAGS"] = shlex.join([*includes, "-include", str(header)])


@pytest.fixture(autouse=True)
def clean_tape():
    """No test, and so no call of dcocp's, may leave annotation on or a block on the caller's tape."""
    with pyadjoint.set_working_tape() as tape:
        yield
        assert not pyadjoint.annotate_tape()
        assert pyadjoint.get_working_tape() is tape
        assert not tape.get_blocks()
    pyplot.close("all")
