"""Where the nodes of each field of the control sit in one flat array."""

from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, Expression, FunctionSpace, Measure, Nest
from dcocp.space.geometry import Space
from dcocp.space.nests import nested
from dcocp.space.positions import positions
from dcocp.space.values import nodal_values, sharing_values, with_values
from dcocp.space.weights import integral_types, lumped_weights


class FieldSpace(Space):
    """The space of one field of the control, which is a Function, or a Function for each time step."""

    def __init__(self, key: str | None, space: Nest[FunctionSpace], measure: Nest[Measure]) -> None:
        self.key, self.in_time = key, isinstance(space, list | tuple)
        self.spaces: list[FunctionSpace] = list(space) if self.in_time else [space]
        if not self.spaces:
            raise ValueError("space is an empty list. Pass one FunctionSpace for each time step.")
        self.measures: list[Measure] = self.per_step("measure", measure)
        known: dict[tuple[int, int], Array] = {}
        for V, dm in zip(self.spaces, self.measures, strict=True):
            if (id(V), id(dm)) not in known:
                known[id(V), id(dm)] = lumped_weights(V, dm).repeat(V.block_size)
        if len({V.value_shape for V in self.spaces}) > 1:
            raise ValueError("space lists spaces of different shapes. For several controls pass a dict.")
        self.on_facets = "cell" not in integral_types(self.measures[0])
        self.full_weights = [known[id(V), id(dm)] for V, dm in zip(self.spaces, self.measures, strict=True)]
        weights = np.concatenate(self.full_weights)
        self.inside = weights > 0
        super().__init__(weights[self.inside], self.spaces[0].mesh().comm, self.spaces[0].block_size)

    def label(self, name: str) -> str:
        return name if self.key is None else f"{name}[{self.key!r}]"

    def per_step(self, name: str, data: Nest[Expression]) -> list[Any]:
        if not (self.in_time and isinstance(data, list | tuple | np.ndarray)):
            return [data] * len(self.spaces)
        if len(data) != len(self.spaces):
            raise ValueError(f"{name} has {len(data)} entries. Pass one, or one for each of {len(self.spaces)} steps.")
        return list(data)

    def values(self, name: str, data: Nest[Expression], *, infinite: bool = False, any_mesh: bool = False) -> Array:
        """Return users' data at the nodes, as a copy."""
        name = self.label(name)
        steps = zip(self.per_step(name, data), self.spaces, strict=True)
        values = np.concatenate([nodal_values(name, part, V, any_mesh) for part, V in steps])[self.inside]
        if self.any(np.isnan(values) if infinite else ~np.isfinite(values)):
            raise ValueError(f"{name} is NaN{'' if infinite else ' or infinite'} at some nodes. Pass finite values.")
        return values


class Layout(Space):
    """All fields, one after the other. Nodes off a field's measure are left out, and are zero."""

    def __init__(self, space: Nest[FunctionSpace], measure: Nest[Measure]) -> None:
        self.nesting = space
        self.keys: list[Any] = list(space) if isinstance(space, dict) else [None]
        if not self.keys or (isinstance(space, dict) and not all(isinstance(key, str) for key in space)):
            raise ValueError("space is a dict that is empty or has keys that are not strings. Name each control.")
        pairs = zip(self.keys, self.each("space", space), self.each("measure", measure, fd.dx), strict=True)
        self.fields = [FieldSpace(*pair) for pair in pairs]
        comm = self.fields[0].comm
        self.spaces = [V for field in self.fields for V in field.spaces]
        if any(MPI.Comm.Compare(V.mesh().comm, comm) not in (MPI.IDENT, MPI.CONGRUENT) for V in self.spaces):
            raise ValueError("space has meshes on different communicators. Build them all on one.")
        super().__init__(np.concatenate([field.weights for field in self.fields]), comm)
        self._ends = np.cumsum([len(field.weights) for field in self.fields])[:-1]
        self._inside = np.concatenate([field.inside for field in self.fields])
        self._full_ends = np.cumsum([len(w) for field in self.fields for w in field.full_weights])[:-1]

    def each(self, name: str, setting: Any, *default: Any) -> list[Any]:
        """Return a setting for each field. A dict sets them by name, and anything else sets them all."""
        if not isinstance(setting, dict):
            return [setting] * len(self.keys)
        if self.keys == [None]:
            raise TypeError(f"{name} is a dict, but there is one control. Pass the value itself.")
        wrong = [key for key in setting if key not in self.keys]
        wrong += [key for key in self.keys if key not in setting and not default]
        if wrong:
            raise ValueError(f"{name} has a missing or unknown key, {wrong[0]!r}. The controls are {self.keys}.")
        return [setting.get(key, *default) for key in self.keys]

    def split(self, u: Array) -> Iterator[tuple[FieldSpace, Array]]:
        """Pair each field with its part of u."""
        return zip(self.fields, np.split(u, self._ends), strict=True)

    def values(self, name: str, data: Nest[Expression], any_mesh: bool = False) -> Array:
        """Return data shaped like the control as a flat array."""
        pairs = zip(self.fields, self.each(name, data, 0), strict=True)
        return np.concatenate([field.values(name, part, any_mesh=any_mesh) for field, part in pairs])

    def extend(self, u: Array) -> list[Array]:
        """Return the values of each function at all its nodes."""
        if len(u) < len(self._inside):
            full = np.zeros(len(self._inside))
            full[self._inside] = u
            u = full
        return np.split(u, self._full_ends)

    def restrict(self, parts: Sequence[Array]) -> Array:
        """Undo `extend`, for entries or for rows."""
        full = np.concatenate(parts)
        return full if len(full) == len(self.weights) else full[self._inside]

    def nest(self, parts: Sequence[Array], copy: bool = True) -> Nest[fd.Function]:
        """Return the values of each function as new Functions, nested as the user's spaces are."""
        names = [field.key or "control" for field in self.fields for _ in field.spaces]
        return nested(self.nesting, list(map(with_values if copy else sharing_values, self.spaces, parts, names)))

    def region(self) -> dict[str, fd.Function]:
        """Return, by name, a function that is 1 on the nodes of each field that acts on facets."""
        facets = [field for field in self.fields if field.on_facets]
        return {field.key or "control": with_values(field.spaces[0], field.full_weights[0] > 0) for field in facets}

    def support(self, u: Array) -> float:
        """Return the share of the measure on which u is not zero; with several fields, the mean share."""
        return float(np.mean([field.support(part) for field, part in self.split(u)]))

    def positions(self) -> Array:
        """Return a row for each entry that identifies it however the mesh is numbered or partitioned."""
        known = {V: positions(V) for V in dict.fromkeys(self.spaces)}
        return self.restrict([np.c_[known[V], np.full(len(known[V]), i)] for i, V in enumerate(self.spaces)])


def spaces_of(controls: list[fd.Function], named: bool) -> Nest[FunctionSpace]:
    """Nest the spaces of a tape's controls: as time steps, unless they are `named` or their shapes differ."""
    if not named and len({u.ufl_shape for u in controls}) == 1:
        return [u.function_space() for u in controls] if len(controls) > 1 else controls[0].function_space()
    spaces = {u.name(): u.function_space() for u in controls}
    if len(spaces) < len(controls):
        raise ValueError("rf has two controls of one name. Give each Function its own, with name=.")
    return spaces
