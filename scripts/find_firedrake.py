"""Exit with 0 if this Python has a Firedrake that dcocp supports, without importing it."""

import sys
from importlib.util import find_spec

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
