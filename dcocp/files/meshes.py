"""Meshes in a CheckpointFile, which knows a mesh, its topology and its coordinates only by their names."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import firedrake as fd
from mpi4py import MPI

from dcocp.aliases import FunctionSpace, Mesh
from dcocp.privates import private


def is_cloud(mesh: Mesh) -> bool:
    return bool(mesh.topological_dimension == 0)


def saved_mesh(V: FunctionSpace) -> Mesh:
    """Return the mesh of a space that is not mixed. Points are saved with the mesh in which they lie."""
    mesh = V.mesh().unique()
    return private(mesh, "_parent_mesh") if is_cloud(mesh) else mesh


def saved_meshes(spaces: Iterable[FunctionSpace]) -> list[Mesh]:
    return list(dict.fromkeys(saved_mesh(W) for V in spaces for W in V))


def require_storable(meshes: list[Mesh]) -> None:
    """Refuse meshes that could not be read back. The first is the control's."""
    names = [mesh.name for mesh in meshes]
    for mesh in meshes:
        if names.count(mesh.name) > 1:
            raise ValueError(
                f"The result lives on two meshes that are both called {mesh.name!r}, and a file cannot tell them "
                "apart. Create each with a name of its own, as in UnitSquareMesh(8, 8, name='coarse')."
            )
        if is_cloud(mesh):
            raise ValueError(
                "The result has a Function on the input_ordering of a VertexOnlyMesh, which cannot be saved. "
                "Return the Function on the VertexOnlyMesh itself."
            )
        if MPI.Comm.Compare(mesh.comm, meshes[0].comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError(
                f"The mesh {mesh.name!r} is on other ranks than the control's, so one file cannot hold both. "
                "Create both with the same comm."
            )
    for mesh in _with_bases(meshes):
        if mesh.name.startswith("/") or not mesh.name.strip("./"):
            raise ValueError(
                f"The mesh {mesh.name!r} has a name that HDF5 takes for a path. Create it with one such as name='pipe'."
            )
        # It is made from the distribution's parameters, and HDF5 would hang on groups whose names differ.
        partition = private(mesh.topology, "_distribution_name")
        if mesh.comm.allreduce(partition != mesh.comm.bcast(partition), MPI.LOR):
            raise ValueError(
                f"The mesh {mesh.name!r} has a partition whose name differs between the ranks, which Firedrake cannot "
                "save. Create the mesh with distribution_name='own'."
            )


def _with_bases(meshes: list[Mesh]) -> list[Mesh]:
    """Return these meshes, and then those from which they were extruded, which Firedrake saves too."""
    bases = [private(mesh, "_base_mesh") for mesh in meshes if mesh.extruded]
    return list(dict.fromkeys([*meshes, *filter(None, bases)]))


@contextmanager
def named_apart(meshes: list[Mesh]) -> Iterator[None]:
    """For the time of a write, rename all that shares a name, as the bases of two extruded meshes often do."""
    meshes = _with_bases(meshes)
    topologies = [mesh.topology for mesh in meshes]
    topologies += [private(mesh.topology, "_base_mesh") for mesh in meshes if mesh.extruded]
    coordinates = [mesh.coordinates.topological for mesh in meshes]
    with ExitStack() as stack:
        _rename_repeats(stack, meshes, lambda mesh: mesh.name, _rename_mesh)
        _rename_repeats(stack, topologies, lambda topology: topology.name, _rename_topology)
        _rename_repeats(stack, coordinates, lambda x: x.name(), lambda x, name: x.rename(name))
        yield


def _rename_repeats(
    stack: ExitStack, things: list[Any], name_of: Callable[[Any], str], rename: Callable[[Any, str], None]
) -> None:
    """The first of a name keeps it. The stack gives the others theirs back."""
    taken: set[str] = set()
    for thing in {id(thing): thing for thing in things}.values():
        name = name_of(thing)
        if name in taken:
            stack.callback(partial(rename, thing, name))
            while name in taken:
                name += "_other"
            rename(thing, name)
        taken.add(name)


def _rename_mesh(mesh: Mesh, name: str) -> None:
    mesh.name = name


def _rename_topology(topology: Any, name: str) -> None:
    topology.name = name
    if not isinstance(topology, fd.mesh.ExtrudedMeshTopology):  # whose DMPlex is its base's
        topology.topology_dm.setName(name)


def load(file: fd.CheckpointFile, name: str) -> Mesh:
    """Return a new mesh, whose Functions must be loaded before the next mesh is.

    Each load makes a new topology. The file would go on with the numbering that it has kept for another of that name.
    """
    private(file, "_function_load_utils").clear()
    return file.load_mesh(name)
