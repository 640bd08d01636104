"""What files meet in batch jobs, on any number of ranks. As a script, it takes some tasks and then a folder."""

import dataclasses
import fcntl
import functools
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from firedrake import *
from helpers import Plate

import dcocp
from dcocp.files import storage
from dcocp.files.ranks import on_first_rank


@functools.cache
def problem():
    return Plate(mesh=UnitSquareMesh(4, 4, name="plate")).problem(verify=False)


def once(task, *arguments):
    on_first_rank(COMM_WORLD, lambda: task(*arguments))


def save_and_resume(folder):
    path = folder / "run.h5"
    early = problem().solve(checkpoint=path, max_iterations=2)
    assert dcocp.load(path).objective == early.objective
    result = problem().solve(checkpoint=path)
    assert result.converged
    assert result.history.time[2] == on_first_rank(COMM_WORLD, lambda: early.history.time[2])  # so it has resumed
    result.save(folder / "result.h5")
    assert dcocp.load(folder / "result.h5").objective == result.objective
    assert on_first_rank(COMM_WORLD, lambda: sorted(os.listdir(folder))) == ["result.h5", "run.h5"]


def odd_folders(folder):
    """Open MPI has a buffer of 256 bytes for a path, and MPI reads what precedes a colon as a kind of file system."""
    deep = folder / ("a" * 200) / ("é" * 100)
    for own in (deep / "absolute", folder / "at 08:30 ${HOME}", deep / "relative"):
        once(os.makedirs, own)
    save_and_resume(deep / "absolute")
    save_and_resume(folder / "at 08:30 ${HOME}")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(deep / "relative")
        save_and_resume(Path("."))
    for name in ("n" * 250 + ".h5", "at 08:30 ${HOME}.h5"):
        problem().solve(checkpoint=deep / name, max_iterations=1)
        result = problem().solve(checkpoint=deep / name)
        assert dcocp.load(deep / name).objective == result.objective


def locked(folder):
    path = folder / "run.h5"
    result = problem().solve(checkpoint=path)
    with open(path) as file:
        once(fcntl.flock, file, fcntl.LOCK_EX)  # as HDF5 does for a program that may write
        assert dcocp.load(path).objective == result.objective
        once(os.truncate, path, 5000)
        with pytest.raises(OSError, match="is locked by a program that is changing it"):
            dcocp.load(path)
    COMM_WORLD.barrier()
    with pytest.raises(ValueError, match="truncated or damaged"):
        dcocp.load(path)

    result.save(path)
    with h5py.File(path, "r"):
        assert dcocp.load(path).objective == result.objective
        result.save(path)


# It ends with its input. A copy each time gives the new version an inode of its own, as a solve's write does.
REPLACER = """
import itertools, os, select, shutil, sys
for count, source in enumerate(itertools.cycle(["early.h5", "late.h5"])):
    shutil.copy(source, "next.h5")
    os.replace("next.h5", "run.h5")
    # Ranks that share a core need a pause now and then, to open one version together.
    if select.select([sys.stdin], [], [], 1e-4 if count % 15 else 0.1)[0]:
        break
"""


def replaced_meanwhile(folder, times=20):
    path = folder / "run.h5"
    layout = problem()._functional.layout
    other = Plate(mesh=UnitSquareMesh(7, 7, name="plate")).problem(verify=False)
    early = problem().solve(checkpoint=folder / "early.h5", max_iterations=1)
    late = other.solve(checkpoint=folder / "late.h5")
    sizes = {result.objective: norm(result.control) for result in (early, late)}
    once(shutil.copy, folder / "early.h5", path)
    with storage.reading("checkpoint", path, COMM_WORLD) as saved:
        once(shutil.copy, folder / "late.h5", folder / "next.h5")
        once(os.replace, folder / "next.h5", path)
        assert saved.header["facts"]["objective"] == early.objective
        assert saved.rows("positions", layout.positions, whole_group=True)

    code = REPLACER if COMM_WORLD.rank == 0 else ""
    with subprocess.Popen([sys.executable, "-c", code], cwd=folder, stdin=subprocess.PIPE):
        for _ in range(times):
            loaded = dcocp.load(path)
            assert norm(loaded.control) == pytest.approx(sizes[loaded.objective], rel=1e-12)
            with storage.reading("checkpoint", path, COMM_WORLD) as saved:
                rows = saved.rows("positions", layout.positions, whole_group=True)
                assert (rows is not None) == (saved.header["facts"]["objective"] == early.objective)
    assert not on_first_rank(COMM_WORLD, lambda: list(folder.glob(".*")))


def never_writable(folder):
    def refused(path, kind, message):
        seen = []
        with pytest.raises(kind, match=f"checkpoint .* {message}"):
            problem().solve(checkpoint=path, callback=lambda record, control: seen.append(record))
        assert not seen

    once(os.symlink, folder / "absent/run.h5", folder / "link.h5")
    once(os.symlink, folder / "loop.h5", folder / "loop.h5")
    once(os.mkfifo, folder / "pipe.h5")
    once((folder / "file").touch)
    once(os.mkdir, folder / ".blocked.h5.partial")
    before = on_first_rank(COMM_WORLD, lambda: sorted(os.listdir(folder)))
    for name in ("absent/run.h5", "link.h5", "loop.h5", "pipe.h5", "file/run.h5", "."):
        refused(folder / name, ValueError, "cannot be written. Name a file in a folder that exists")
    refused(folder / "blocked.h5", OSError, "cannot be written.*another folder")
    refused(folder / ("n" * 300), ValueError, "too long a name.*Shorten")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, usual[1]))
    try:
        refused(folder / "run.h5", OSError, "cannot be written.*Free some space")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert on_first_rank(COMM_WORLD, lambda: sorted(os.listdir(folder))) == before
    if COMM_WORLD.size > 1:  # as on a disk of each node's own
        own = folder / f"node_{COMM_WORLD.rank}"
        own.mkdir()
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(own)
            refused("run.h5", ValueError, "that all nodes share")


def moved(mesh):
    coordinates = mesh.coordinates.copy(deepcopy=True)
    coordinates.dat.data[:] *= 2
    return [mesh, Mesh(coordinates, name="moved")]


def numbered(meshes):
    for i, mesh in enumerate(meshes):
        mesh.name = f"mesh {i}"
    return list(meshes)


def with_extrusions(base):
    return [base, *(ExtrudedMesh(base, layers, name=f"{layers} layers") for layers in (2, 3))]


def with_side(mesh):
    return [Submesh(mesh, 1, 1), mesh]


MESHES = {
    "two extruded": lambda: numbered([ExtrudedMesh(UnitIntervalMesh(n), 3) for n in (3, 6)]),
    "bases that differ only in length": lambda: numbered([ExtrudedMesh(IntervalMesh(3, n), 3) for n in (1, 2)]),
    "a base and its extrusions": lambda: with_extrusions(UnitIntervalMesh(3)),
    "a base's name on another mesh": lambda: [ExtrudedMesh(UnitIntervalMesh(3), 3), UnitIntervalMesh(5)],
    "moved": lambda: moved(UnitSquareMesh(3, 3)),
    "extruded and moved": lambda: moved(ExtrudedMesh(UnitIntervalMesh(3), 3)),
    "extruded hierarchy": lambda: numbered(ExtrudedMeshHierarchy(MeshHierarchy(UnitIntervalMesh(3), 1), 1, 2)),
    "rings": lambda: numbered([ExtrudedMesh(CircleManifoldMesh(n), 2, extrusion_type="radial") for n in (4, 5)]),
    "submesh": lambda: with_side(UnitSquareMesh(4, 4)),
    "points off the mesh": lambda: [VertexOnlyMesh(UnitSquareMesh(3, 3), [[1.3, 0.2], [0.7, 0.7]], tolerance=2)],
}


def ramp(mesh):
    x = SpatialCoordinate(mesh)
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + x[0] + 3 * x[len(x) - 1] ** 2)


def moments(functions):
    return np.array([assemble(u * (1 + SpatialCoordinate(u.function_space().mesh())[0]) * dx) for u in functions])


def pairs_of_meshes(folder, names=MESHES):
    for name in names:
        meshes = MESHES[name]()
        own_names = [(mesh.name, mesh.topology.name, mesh.coordinates.name()) for mesh in meshes]
        states = list(map(ramp, meshes))
        result = dataclasses.replace(problem().solve(max_iterations=0), state=states)
        for _ in range(2):  # loaded meshes are related in other ways than the user's were
            result.save(folder / "result.h5")
            result = dcocp.load(folder / "result.h5")
            assert moments(result.state) == pytest.approx(moments(states), rel=1e-12), name
            assert [y.function_space().mesh().name for y in result.state] == [mesh.name for mesh in meshes]
        assert [(mesh.name, mesh.topology.name, mesh.coordinates.name()) for mesh in meshes] == own_names


def unstorable(folder):
    side, square = with_side(UnitSquareMesh(4, 4))
    cases = {
        "different meshes.*by themselves": Function(FunctionSpace(square, "DG", 0) * FunctionSpace(side, "DG", 0)),
        "takes for a path.*name=": ramp(UnitIntervalMesh(3, name="/meshes/rod")),
        "input_ordering": Function(FunctionSpace(VertexOnlyMesh(square, [[0.3, 0.2]]).input_ordering, "DG", 0)),
    }
    if COMM_WORLD.size > 1:
        cases["the same comm"] = ramp(UnitIntervalMesh(3, comm=COMM_SELF))
    result = problem().solve(max_iterations=0)
    for message, state in cases.items():
        with pytest.raises(ValueError, match=message):
            dataclasses.replace(result, state=state).save(folder / "result.h5")
    assert not os.listdir(folder)


if __name__ == "__main__":
    for task in sys.argv[1:-1]:
        place = Path(sys.argv[-1]) / task
        once(os.mkdir, place)
        globals()[task](place)
