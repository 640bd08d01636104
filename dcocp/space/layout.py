"""Where the nodes of each field of the control sit in one flat array, and how they make up the model's Functions."""

from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, Expression, FunctionSpace, Measure, Nest
from dcocp.space.entries import sharing_values, split_entries, with_values
from dcocp.space.field import FieldSpace
from dcocp.space.geometry import Space
from dcocp.space.nests import leaves, nested
from dcocp.space.parts import fields_of, settings
from dcocp.space.positions import Side, positions

__all__ = ["FieldSpace", "Layout"]


class Layout(Space):
    """All fields, one after the other. Nodes off a field's measure are left out, and are zero.

    A part is one time step of one field, with all its nodes. Each of the model's Functions is made of one part, or of
    several if it is mixed.

    Attributes
    ----------
    spaces, bases : list
        Those of each part.
    members : list of list of int
        The parts of each of the model's Functions.
    """

    def __init__(self, space: Nest[FunctionSpace], measure: Nest[Measure]) -> None:
        self.nesting = space
        found = fields_of(space)
        pairs = zip(found.items(), self.each("measure", measure, fd.dx), strict=True)
        self.fields = [FieldSpace(path, own, dm) for (path, own), dm in pairs]
        self.keys = [field.key for field in self.fields]
        comm = self.fields[0].comm
        self.spaces = [V for field in self.fields for V in field.spaces]
        self.bases = [basis for field in self.fields for basis in field.bases]
        if any(MPI.Comm.Compare(V.mesh().comm, comm) not in (MPI.IDENT, MPI.CONGRUENT) for V in self.spaces):
            raise ValueError("space has meshes on different communicators. Build them all on one.")
        super().__init__(np.concatenate([field.weights for field in self.fields]), comm)
        self._ends = np.cumsum([len(field.weights) for field in self.fields])[:-1]
        self._inside = np.concatenate([field.inside for field in self.fields])
        self._full_ends = np.cumsum([len(w) for field in self.fields for w in field.full_weights])[:-1]
        names = [field.path[0] if isinstance(space, dict) else "control" for field in self.fields]
        steps = [(name, k) for name, field in zip(names, self.fields, strict=True) for k in range(len(field.spaces))]
        members: dict[tuple[Any, int], list[int]] = {}
        for i, step in enumerate(steps):
            members.setdefault(step, []).append(i)
        self.members = list(members.values())
        self._names = [name for name, _ in members]

    def each(self, name: str, setting: Any, *default: Any) -> list[Any]:
        """Return a setting for each field."""
        return settings(name, setting, self.nesting, *default)

    def split(self, u: Array) -> Iterator[tuple[FieldSpace, Array]]:
        """Pair each field with its part of u."""
        return zip(self.fields, np.split(u, self._ends), strict=True)

    def values(self, name: str, data: Nest[Expression], any_mesh: bool = False) -> Array:
        """Return the flat array of the control that interpolates users' data."""
        pairs = zip(self.fields, self.each(name, data, 0), strict=True)
        return np.concatenate([field.control(name, part, any_mesh) for field, part in pairs])

    def extend(self, u: Array) -> list[Array]:
        """Return the parts."""
        if len(u) < len(self._inside):
            full = np.zeros(len(self._inside))
            full[self._inside] = u
            u = full
        return np.split(u, self._full_ends)

    def restrict(self, parts: Sequence[Array]) -> Array:
        """Undo `extend`, for entries or for rows."""
        full = np.concatenate(parts)
        return full if len(full) == len(self.weights) else full[self._inside]

    def nodal(self, parts: Sequence[Array]) -> list[Array]:
        """Return the nodal values of each of the model's Functions."""
        values = [basis.values(x) if basis else x for basis, x in zip(self.bases, parts, strict=True)]
        return [np.concatenate([values[i] for i in own]) if own[1:] else values[own[0]] for own in self.members]

    def parts(self, nodal: Sequence[Array]) -> list[Array]:
        """Undo `nodal`."""
        values: dict[int, Array] = {}
        for V, own, x in zip(leaves(self.nesting), self.members, nodal, strict=True):
            values.update(zip(own, split_entries(V, x), strict=True))
        return [basis.coefficients(values[i]) if basis else values[i] for i, basis in enumerate(self.bases)]

    def functions(self, nodal: Sequence[Array], copy: bool = True) -> Nest[fd.Function]:
        """Return new Functions with these nodal values, nested as the user's spaces are."""
        make = with_values if copy else sharing_values
        return nested(self.nesting, list(map(make, leaves(self.nesting), nodal, self._names)))

    def nest(self, parts: Sequence[Array], copy: bool = True) -> Nest[fd.Function]:
        """Return the Functions that are made of these parts."""
        return self.functions(self.nodal(parts), copy)

    def region(self) -> dict[str, fd.Function]:
        """Return, by name, a function that is 1 on the nodes of each field that acts on facets."""
        facets = [field for field in self.fields if field.on_facets]
        return {field.key or "control": with_values(field.spaces[0], field.full_weights[0] > 0) for field in facets}

    def support(self, u: Array) -> float:
        """Return the share of the measure on which u is not zero; with several fields, the mean share."""
        return float(np.mean([field.support(part) for field, part in self.split(u)]))

    def positions(self, side: Side = None) -> Array:
        """Return a row for each entry that identifies it however the mesh is numbered or partitioned."""
        known = {V: positions(V, side) for V in dict.fromkeys(self.spaces)}
        return self.restrict([np.c_[known[V], np.full(len(known[V]), i)] for i, V in enumerate(self.spaces)])
