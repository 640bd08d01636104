"""Private copies of a model's data, so that nothing the user changes later reaches the problem."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI


class Snapshots:
    """Copies data as it is now. Data that has not changed keeps its copy, which lets time steps share a matrix."""

    def __init__(self) -> None:
        self._latest: dict[Any, Any] = {}
        self._conditions: dict[Any, Any] = {}
        self.functions: list[tuple[str, Any]] = []

    def take(self, source: Any, value: Any) -> Any:
        """Return a copy of `value`, which is what `source` holds."""
        if isinstance(source, fd.DirichletBC):
            return self._condition(source, value)
        if isinstance(source, fd.Constant):
            if source not in self._latest or not np.array_equal(self._latest[source].values(), value.values()):
                self._latest[source] = fd.Constant(value.values().reshape(value.ufl_shape).copy())
        elif isinstance(source, fd.Function | fd.Cofunction):
            if id(source) not in self._latest or not _same(self._latest[id(source)][1], value):
                self._latest[id(source)] = source, _copy(value)
                self.functions.append((source.name(), self._latest[id(source)][1]))
            return self._latest[id(source)][1]
        else:
            return value
        return self._latest[source]

    def _condition(self, source: Any, value: Any) -> Any:
        g = value.function_arg
        g = self.take(source._function_arg, g) if isinstance(g, fd.Function) else g
        key = source, id(g) if isinstance(g, fd.Function) else ufl.as_ufl(g)
        if key not in self._conditions:
            self._conditions[key] = fd.DirichletBC(source.function_space(), g, source.sub_domain)
        return self._conditions[key]

    def names_with_nan(self) -> list[str]:
        return [name for name, u in self.functions if _anywhere(u, any(np.isnan(d.data_ro).any() for d in u.dat))]


def _copy(u: Any) -> Any:
    result = fd.Function(u.function_space())
    for mine, theirs in zip(result.dat, u.dat, strict=True):
        mine.data_wo[...] = theirs.data_ro
    return result


def _same(u: Any, v: Any) -> bool:
    return not _anywhere(u, not all(np.array_equal(a.data_ro, b.data_ro) for a, b in zip(u.dat, v.dat, strict=True)))


def _anywhere(u: Any, here: bool) -> bool:
    return bool(u.function_space().comm.allreduce(bool(here), MPI.LOR))
