"""Private copies of a model's data, so that nothing the user changes later reaches the problem."""

import hashlib
from collections.abc import Hashable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from dcocp.aliases import FunctionSpace
from dcocp.compiler.algebra import copied
from dcocp.compiler.conditions import Condition
from dcocp.compiler.structure import Symbolic, by_value, space_key, structure
from dcocp.privates import private


class Snapshots:
    """Copies data as it is now. Equal data gets the same copy, which lets time steps share a matrix."""

    def __init__(self) -> None:
        self._copies: dict[Hashable, Any] = {}
        self._scratch: dict[Hashable, fd.Function] = {}
        self._structures: dict[int, tuple[Symbolic, int, list[Any]]] = {}
        self._numbers: dict[Hashable, int] = {}

    def take(self, value: Any) -> Any:
        if isinstance(value, fd.Constant):
            key: Hashable = value.ufl_shape, value.values().tobytes()
            if key not in self._copies:
                self._copies[key] = fd.Constant(value.values().reshape(value.ufl_shape).copy())
        elif isinstance(value, fd.Function | fd.Cofunction):
            V = value.function_space()
            key = (space_key(V), _digest(V, *(part.data_ro for part in value.dat)))
            if key not in self._copies:
                self._copies[key] = copied(value, V, value.name())
        else:
            return float(value) if isinstance(value, float) else value
        return self._copies[key]

    def condition(self, bc: fd.DirichletBC) -> Condition:
        """Return where a condition holds, by asking it: a subclass may choose its nodes in any way."""
        V = bc.function_space()
        indices = private(bc, "_indices")
        nodes = np.asarray(bc.nodes)
        key = "condition", space_key(bc.parent_function_space), indices, by_value(bc.sub_domain), _digest(V, nodes)
        if key not in self._copies:
            self._copies[key] = Condition(V, indices, nodes.copy(), bc.sub_domain)
        return self._copies[key]

    def boundary(self, V: FunctionSpace, bcs: Sequence[fd.DirichletBC]) -> fd.Function | None:
        """Return what the conditions' own code writes into a function that is zero, or None if that is nothing."""
        if all(type(bc) is fd.DirichletBC and isinstance(bc.function_arg, ufl.classes.Zero) for bc in bcs):
            return None
        key = space_key(V)
        if key not in self._scratch:
            self._scratch[key] = fd.Function(V, name="boundary values")
        values = self._scratch[key]
        values.dat.zero()
        for bc in bcs:
            bc.apply(values)
        return self.take(values) if _anywhere(V, any(part.data_ro.any() for part in values.dat)) else None

    def structure(self, form: Symbolic) -> tuple[int, list[Any]]:
        """Return a number that is the same for forms which differ only in their data, and that data."""
        if id(form) not in self._structures:
            key, data = structure(form)
            self._structures[id(form)] = form, self._numbers.setdefault(key, len(self._numbers)), data
        return self._structures[id(form)][1:]


def holds_nan(u: fd.Function | fd.Cofunction) -> bool:
    return _anywhere(u.function_space(), any(np.isnan(part.data_ro).any() for part in u.dat))


def _digest(V: FunctionSpace, *arrays: np.ndarray) -> Hashable:
    """Return a fingerprint of all ranks' arrays, so that all ranks agree on what is equal."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest() if V.comm.size == 1 else tuple(V.comm.allgather(digest.digest()))


def _anywhere(V: FunctionSpace, here: bool) -> bool:
    return bool(V.comm.allreduce(bool(here), MPI.LOR))
