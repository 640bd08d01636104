"""A checkpointed solve that gets SIGKILL, for test_recovery.py. Usage: killed_solve.py FILE writing|any SHARE

A moment is a call of a Python function, either while a checkpoint is being written or at any time after the first.
A short rehearsal counts them, and the signal comes after that share of them. So no clock plays a part.
"""

import os
import signal
import sys
import tempfile
from pathlib import Path

from helpers import example


def solve(path, writing, fatal=None, **options):
    """Return the number of moments, unless the fatal one comes."""
    sign, moments = str(path.with_name(f".{path.name}.partial") if writing else path), 0

    def count(frame, event, argument):
        nonlocal moments
        if os.access(sign, os.F_OK):
            if moments == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            moments += 1

    sys.settrace(count)
    problem.solve(checkpoint=path, **options)
    sys.settrace(None)
    return moments


problem, writing = example(1, 16, 1e-4), sys.argv[2] == "writing"
with tempfile.TemporaryDirectory() as folder:
    problem.solve(checkpoint=Path(folder) / "first.h5", max_iterations=0)  # fills caches, with many more calls
    moments = solve(Path(folder) / "second.h5", writing, max_iterations=3)
solve(Path(sys.argv[1]), writing, fatal=int(float(sys.argv[3]) * moments))
