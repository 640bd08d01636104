"""Holding CHOLMOD to the one thread that Firedrake's users ask for.

Its supernodal factorisation starts four OpenMP threads whatever OMP_NUM_THREADS says. On small supernodes they mostly
wait for each other, which doubles the time.
"""

import ctypes
import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager


@functools.cache
def _openmp() -> ctypes.CDLL | None:
    """Return GCC's OpenMP library, if something has loaded it."""
    try:
        return ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD)
    except OSError:
        return None


@contextmanager
def as_many_as_asked() -> Iterator[None]:
    """If one thread is asked for, let no parallel region start more."""
    openmp = _openmp()
    if openmp is None or openmp.omp_get_max_threads() > 1:
        yield
        return
    levels = openmp.omp_get_max_active_levels()
    openmp.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        openmp.omp_set_max_active_levels(levels)
