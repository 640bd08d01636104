"""Where the entries of a constrained quantity sit in a flat array: the nodes of functions, or some numbers."""

import math
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Nest
from dcocp.errors import number
from dcocp.space.entries import with_values
from dcocp.space.geometry import Space
from dcocp.space.nests import leaves, nested
from dcocp.space.positions import Side, positions
from dcocp.space.values import nodal_values
from dcocp.space.weights import positive_weights


class QuantitySpace(Space):
    """A function, a number, or a list of either. A number has None for its space, and is on the first rank."""

    def __init__(self, name: str, spaces: Nest[FunctionSpace | None], comm: MPI.Comm) -> None:
        self.nesting = spaces
        self.spaces = leaves(spaces)
        self.is_field = self.spaces[0] is not None
        if any((V is not None) != self.is_field for V in self.spaces):
            raise ValueError(f"{name} mixes numbers and Functions. Give each kind a Constraint of its own.")
        distinct = {id(V): V for V in self.spaces}
        weights = {
            key: np.ones(int(comm.rank == 0)) if V is None else positive_weights(name, V) for key, V in distinct.items()
        }
        self.lengths = [len(weights[id(V)]) for V in self.spaces]
        super().__init__(np.concatenate([weights[id(V)] for V in self.spaces]), comm)

    def values(self, name: str, data: Any, missing: float) -> Array:
        """Return users' data at the entries. `missing` stands for None."""
        each = isinstance(self.nesting, list) and isinstance(data, list | tuple | np.ndarray)
        if each and len(data) != len(self.spaces):
            raise ValueError(f"{name} has {len(data)} entries. Pass one, or one for each of {len(self.spaces)}.")
        known: dict[tuple[int, int], Array] = {}
        pairs = list(zip(list(data) if each else [data] * len(self.spaces), self.spaces, strict=True))
        for part, V in pairs:
            if (id(part), id(V)) not in known:
                known[id(part), id(V)] = self._values(name, part, V, missing)
        values = np.concatenate([known[id(part), id(V)] for part, V in pairs])
        if self.any(np.isnan(values)):
            raise ValueError(f"{name} is NaN somewhere. Pass a number, or infinity where there is no bound.")
        return values

    def _values(self, name: str, data: Any, V: FunctionSpace | None, missing: float) -> Array:
        if isinstance(data, list | tuple):
            data = [missing if part is None else part for part in data]
        data = missing if data is None else data
        if V is not None:
            return nodal_values(name, data, V)
        value = data if isinstance(data, float) and math.isinf(data) else number(name, data)
        return np.full(int(self.comm.rank == 0), value)

    def nest(self, values: Array, name: str) -> Nest[fd.Function | float]:
        """Return the entries as new Functions, or as numbers on every rank, in the quantity's shape."""
        if not self.is_field:
            return nested(self.nesting, self.comm.bcast(values.tolist()))
        parts = zip(self.spaces, np.split(values, np.cumsum(self.lengths)[:-1]), strict=True)
        return nested(self.nesting, [with_values(V, part, name) for V, part in parts])

    def positions(self, side: Side = None) -> Array:
        """Return a row for each entry that identifies it however the mesh is numbered or partitioned."""
        number = np.zeros((int(self.comm.rank == 0), 4))
        distinct = {id(V): V for V in self.spaces}
        known = {key: number if V is None else positions(V, side) for key, V in distinct.items()}
        return np.concatenate([np.c_[known[id(V)], np.full(len(known[id(V)]), i)] for i, V in enumerate(self.spaces)])
