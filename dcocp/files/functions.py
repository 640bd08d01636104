"""Nested Functions in a CheckpointFile, including those that it cannot hold by itself."""

from functools import partial

import firedrake as fd
import h5py
import numpy as np
from firedrake.embedding import native_elements_for_checkpointing
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Json, Mesh, Nest
from dcocp.files import arrays
from dcocp.privates import private
from dcocp.space.entries import count, entries_of, is_mixed, is_real, with_values
from dcocp.space.matching import find
from dcocp.space.nests import mapped
from dcocp.space.positions import positions
from dcocp.space.values import discontinuous, shaped
from dcocp.space.weights import is_nodal

BYTES_FOR_A_POINT = 48  # of a mesh's topology, in each element's numbering; the topology itself takes four times that


def is_cloud(mesh: Mesh) -> bool:
    return bool(mesh.topological_dimension == 0)


def _saved_mesh(V: FunctionSpace) -> Mesh:
    mesh = V.mesh().unique()
    return private(mesh, "_parent_mesh") if is_cloud(mesh) else mesh


def require_storable(spaces: list[FunctionSpace]) -> None:
    """Refuse what a file cannot hold."""
    meshes: dict[str, Mesh] = {}
    for V in spaces:
        mesh = _saved_mesh(V)
        if meshes.setdefault(mesh.name, mesh) is not mesh:
            raise ValueError(
                f"The result lives on two meshes that are both called {mesh.name!r}, and a file cannot tell them "
                "apart. Create each with a name of its own, as in UnitSquareMesh(8, 8, name='coarse')."
            )
        if any(W.ufl_element().family() == "HDiv Trace" for W in V):
            raise ValueError(
                "The result has a Function in a trace space, which Firedrake cannot save. For a control that has "
                "to be saved, use DG or CG with measure=ds(...)."
            )
    for mesh in meshes.values():
        # It is made from the distribution's parameters, and HDF5 would hang on groups whose names differ.
        partition = private(mesh.topology, "_distribution_name")
        if mesh.comm.allreduce(partition != mesh.comm.bcast(partition), MPI.LOR):
            raise ValueError(
                f"The mesh {mesh.name!r} has a partition whose name differs between the ranks, which Firedrake cannot "
                "save. Create the mesh with distribution_name='own'."
            )


def most_bytes(spaces: list[FunctionSpace]) -> int:
    """Return a generous estimate of this rank's part of a file that holds a Function in each of these spaces."""
    parts = [W for V in spaces for W in V if not is_real(W)]
    meshes = {id(mesh): mesh for mesh in map(_saved_mesh, spaces)}.values()
    elements = len({W.ufl_element() for W in parts})
    points = sum(mesh.topology_dm.getChart()[1] for mesh in meshes)
    values = sum(count(W) * (1 if W.ufl_element().family() in native_elements_for_checkpointing else 16) for W in parts)
    values += sum(count(mesh.coordinates.function_space()) for mesh in meshes)
    return BYTES_FOR_A_POINT * (elements + 4) * points + 8 * values


class Writer:
    """Saves Functions, and describes each by a string that `Reader` understands."""

    def __init__(self, file: fd.CheckpointFile, rows: dict[str, Array]) -> None:
        """What the file cannot hold is added to `rows`."""
        self.file = file
        self.arrays = rows
        self.meshes: dict[str, Mesh] = {}
        self.entries: list[Json] = []

    def write(self, functions: dict[str, Nest[fd.Function]]) -> Json:
        return {"nest": mapped(lambda u: None if u is None else self._function(u), functions), "entries": self.entries}

    def _mesh(self, mesh: Mesh) -> str:
        if mesh.name not in self.meshes:
            self.meshes[mesh.name] = mesh
            self.file.save_mesh(mesh)
        return str(mesh.name)

    def _function(self, u: fd.Function) -> int:
        u = _unrestricted(u)
        key, V = f"function_{len(self.entries)}", u.function_space()
        mesh = V.mesh().unique()
        entry = {
            "key": key,
            "name": u.name(),
            "mesh": self._mesh(_saved_mesh(V)),
        }
        if is_cloud(mesh):
            entry |= {"kind": "points", "shape": u.ufl_shape}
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
        self.functions: list[fd.Function] = []

    def read(self, saved: Json) -> dict[str, Nest[fd.Function]]:
        entries = saved["entries"]
        meshes = {name: self.file.load_mesh(name) for name in dict.fromkeys(entry["mesh"] for entry in entries)}
        for entry in entries:  # a mixed Function comes after its parts
            self.functions.append(self._function(entry, meshes[entry["mesh"]]))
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
            cloud, shape = fd.VertexOnlyMesh(mesh, points), tuple(entry["shape"])
            ordered = with_values(
                discontinuous(cloud.input_ordering, shape), values[: None if mesh.comm.rank == 0 else 0]
            )
            u = fd.Function(discontinuous(cloud, shape)).interpolate(ordered)
        u.rename(entry["name"])
        return u
