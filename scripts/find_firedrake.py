"""Exit with 0 if this Python has a Firedrake that dcocp supports, without importing it."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

SUPPORTED = "2026.10"

if find_spec("firedrake") is None:
    sys.exit(1)

from importlib.metadata import PackageNotFoundError, version  # noqa: E402  (slow, so only when needed)

try:
    found = version("firedrake")
except PackageNotFoundError:  # a folder that happens to be called firedrake
    sys.exit(1)
if found.split(".")[:2] != SUPPORTED.split("."):
    sys.exit(f"dcocp: the active Python has Firedrake {found}, not {SUPPORTED}; using a separate environment.")

import petsc4py  # noqa: E402  (this does not start PETSc)

config = petsc4py.get_config()
header = Path(config["PETSC_DIR"], config["PETSC_ARCH"], "include/petscconf.h")
if header.exists() and re.search(r"#define PETSC_USE_(COMPLEX|REAL_SINGLE) 1", header.read_text()):
    sys.exit("dcocp: the active Firedrake has a complex or single-precision PETSc; using a separate environment.")
