"""Nested Functions in a CheckpointFile, including those that it cannot hold by itself."""

from functools import partial

import firedrake as fd
import h5py
import numpy as np
from firedrake.embedding import native_elements_for_checkpointing

from dcocp.aliases import Array, FunctionSpace, Json, Mesh, Nest
from dcocp.files import arrays, meshes
from dcocp.space.entries import count, entries_of, is_mixed, is_real, with_values
from dcocp.space.matching import find
from dcocp.space.nests import leaves, mapped
from dcocp.space.positions import positions
from dcocp.space.values import discontinuous, shaped
from dcocp.space.weights import is_nodal

BYTES_FOR_A_POINT = 48  # of a mesh's topology, in each element's numbering; the topology itself takes four times that


def require_storable(spaces: list[FunctionSpace]) -> None:
    """Refuse what a file cannot hold."""
    if any(W.ufl_element().family() == "HDiv Trace" for V in spaces for W in V):
        raise ValueError(
            "The result has a Function in a trace space, which Firedrake cannot save. For a control that has "
            "to be saved, use DG or CG with measure=ds(...)."
        )
    if any(len(meshes.saved_meshes([V])) > 1 for V in spaces):
        raise ValueError(
            "The result has a mixed Function whose fields live on different meshes, which Firedrake cannot save. "
            "Return its fields by themselves, as in {'flow': w.sub(0), 'heat': w.sub(1)}."
        )
    meshes.require_storable(meshes.saved_meshes(spaces))


def most_bytes(spaces: list[FunctionSpace]) -> int:
    """Return a generous estimate of this rank's part of a file that holds a Function in each of these spaces."""
    parts = [W for V in spaces for W in V if not is_real(W)]
    saved = meshes.saved_meshes(spaces)
    elements = len({W.ufl_element() for W in parts})
    points = sum(mesh.topology_dm.getChart()[1] for mesh in saved)
    values = sum(count(W) * (1 if W.ufl_element().family() in native_elements_for_checkpointing else 16) for W in parts)
    values += sum(count(mesh.coordinates.function_space()) for mesh in saved)
    return BYTES_FOR_A_POINT * (elements + 4) * points + 8 * values


class Writer:
    """Saves Functions, and describes each by a string that `Reader` understands."""

    def __init__(self, file: fd.CheckpointFile, rows: dict[str, Array]) -> None:
        """What the file cannot hold is added to `rows`."""
        self.file = file
        self.arrays = rows
        self.entries: list[Json] = []

    def write(self, functions: dict[str, Nest[fd.Function]]) -> Json:
        saved = meshes.saved_meshes(u.function_space() for u in leaves(functions) if u is not None)
        with meshes.named_apart(saved):
            for mesh in saved:
                self.file.save_mesh(mesh)
            nest = mapped(lambda u: None if u is None else self._function(u), functions)
        return {"nest": nest, "entries": self.entries}

    def _function(self, u: fd.Function) -> int:
        u = _unrestricted(u)
        key = f"function_{len(self.entries)}"
        V = u.function_space()
        mesh = V.mesh().unique()
        entry = {"key": key, "name": u.name(), "mesh": meshes.saved_mesh(V).name}
        if meshes.is_cloud(mesh):
            entry |= {"kind": "points", "shape": u.ufl_shape, "tolerance": meshes.saved_mesh(V).tolerance}
            points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
            self.arrays[key] = np.c_[points, u.dat.data_ro.reshape(-1, V.block_size)]
        elif is_real(V):  # CheckpointFile is slow for each number, and has no Real vector
            entry |= {"kind": "numbers", "shape": u.ufl_shape, "values": entries_of(u).tolist()}
        elif is_mixed(V) and (len(V) == 1 or any(map(is_real, V))):  # nor has it a mixed space of one part
            entry |= {"kind": "mixed", "parts": [self._function(part) for part in u.subfunctions]}
        else:
            entry |= {"kind": "field"}
            self.file.save_function(_renamed(u, key))
            for name, part in _parts(u, key):
                if _is_embedded(part.function_space()):
                    self.arrays[name] = np.c_[positions(part.function_space()), entries_of(part)]
        self.entries.append(entry)
        return len(self.entries) - 1


def _unrestricted(u: fd.Function) -> fd.Function:
    """CheckpointFile cannot read a function in a restricted space back."""
    V = u.function_space()
    if not any(W.boundary_set for W in V):
        return u
    whole = fd.Function(fd.FunctionSpace(V.mesh(), V.ufl_element()), name=u.name())
    for mine, theirs in zip(whole.subfunctions, u.subfunctions, strict=True):
        if theirs.function_space().boundary_set:
            mine.interpolate(theirs)
        else:
            mine.assign(theirs)
    return whole


def _parts(u: fd.Function, key: str) -> list[tuple[str, fd.Function]]:
    return [(f"{key}_{i}", part) for i, part in enumerate(u.subfunctions)] if len(u.dat) > 1 else [(key, u)]


def _is_embedded(V: FunctionSpace) -> bool:
    """CheckpointFile turns most nodal elements into others and back, which loses exact zeros and more."""
    return not is_mixed(V) and V.ufl_element().family() not in native_elements_for_checkpointing and is_nodal(V)


def _renamed(u: fd.Function, name: str) -> fd.Function:
    copy = fd.Function(u.function_space() if len(u.dat) > 1 else u.function_space().collapse(), name=name)
    u.dat.copy(copy.dat)
    return copy


class Reader:
    """Undoes `Writer`."""

    def __init__(self, file: fd.CheckpointFile, plain: h5py.Group) -> None:
        """`plain` holds the rows. It must be opened apart: a CheckpointFile cannot close while an array is in use."""
        self.file = file
        self.arrays = plain
        self.functions: dict[int, fd.Function] = {}  # by their entries' numbers

    def read(self, saved: Json) -> dict[str, Nest[fd.Function]]:
        entries = saved["entries"]
        for name in dict.fromkeys(entry["mesh"] for entry in entries):
            mesh = meshes.load(self.file, name)
            for index, entry in enumerate(entries):  # a mixed Function comes after its parts
                if entry["mesh"] == name:
                    self.functions[index] = self._function(entry, mesh)
        return dict(mapped(lambda index: None if index is None else self.functions[index], saved["nest"]))

    def _function(self, entry: Json, mesh: Mesh) -> fd.Function:
        if entry["kind"] == "field":
            u = self.file.load_function(mesh, entry["key"])
            for name, part in _parts(u, entry["key"]):
                if name in self.arrays:
                    exact = self.arrays[name]
                    V = part.function_space()
                    rows, found = find(partial(arrays.blocks, exact), partial(positions, V), mesh.comm)
                    part.dat.data.reshape(-1)[found] = arrays.take(exact, rows[found])[:, -1]
        elif entry["kind"] == "numbers":
            u = with_values(shaped(fd.FunctionSpace(mesh, "R", 0), tuple(entry["shape"])), np.array(entry["values"]))
        elif entry["kind"] == "mixed":
            parts = [self.functions[index] for index in entry["parts"]]
            V = fd.MixedFunctionSpace([part.function_space() for part in parts])
            u = with_values(V, np.concatenate([entries_of(part) for part in parts]))
        else:
            points, values = np.hsplit(self.arrays[entry["key"]][...], [mesh.geometric_dimension])
            cloud = fd.VertexOnlyMesh(mesh, points, tolerance=entry.get("tolerance"))  # since version 4
            shape = tuple(entry["shape"])
            ordered = with_values(
                discontinuous(cloud.input_ordering, shape), values[: None if mesh.comm.rank == 0 else 0]
            )
            u = fd.Function(discontinuous(cloud, shape)).interpolate(ordered)
        u.rename(entry["name"])
        return u
