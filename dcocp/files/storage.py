"""Result files: a CheckpointFile, plus a group /dcocp with the format version, JSON facts and plain arrays."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Json, Nest
from dcocp.errors import kind_of
from dcocp.files import functions as stored
from dcocp.space.nests import leaves

VERSION = 3  # each version only adds to the last, so the defaults of Result and of a checkpoint are the migration
HDF5_SIGNATURE = 8  # bytes; a shorter file is truncated, not foreign
T = TypeVar("T")


def as_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {kind_of(path)}. Pass a string or a Path.")
    return Path(path).expanduser()


def destination(name: str, path: object, like: Nest[fd.Function | FunctionSpace]) -> Path:
    """Return a path that can be written. `like` holds a Function or a space, for its communicator."""
    path = as_path(name, path)

    def check() -> None:
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"{name} {str(path)!r} cannot be written. Name a file in a folder that exists.")

    on_first_rank(leaves(like)[0].comm, check)
    return Path(path)


def on_first_rank(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on one rank. Every rank gets its answer, or its exception."""
    answer, error = None, None
    if comm.rank == 0:
        try:
            answer = task()
        except Exception as caught:
            error = caught
    shared, shared_error = comm.bcast((answer, error))
    if shared_error is not None:
        raise error or shared_error
    return shared


def write(
    path: Path,
    functions: dict[str, Nest[fd.Function]],
    facts: Json,
    resume: tuple[Json, dict[str, Array]] | None = None,
) -> None:
    """Write nested Functions and facts. `resume` is more facts, and arrays whose rows are spread over the ranks."""
    comm = leaves(functions["control"])[0].comm
    path = path.resolve()
    partial = path.with_name(f".{path.name}.partial")
    arrays = {} if resume is None else {f"resume/{name}": rows for name, rows in resume[1].items()}

    def finish() -> None:
        header = {"functions": entries, "facts": facts, "resume": resume and resume[0]}
        with h5py.File(partial, "r+") as file:
            group = file.create_group("dcocp")
            group.attrs["version"] = VERSION
            group.create_dataset(
                "header", data=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8), fletcher32=True
            )
            for name, parts in gathered.items():
                group[name] = np.concatenate(parts)
        # The new file is on the disk before it takes the old one's name, so one of them is always whole.
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)

    try:
        on_first_rank(comm, lambda: partial.unlink(missing_ok=True))
        with fd.CheckpointFile(str(partial), "w", comm=comm) as file:
            entries = stored.Writer(file, arrays).write(functions)
        gathered = {name: comm.gather(rows) for name, rows in arrays.items()}
        on_first_rank(comm, finish)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def read_header(name: str, path: Path, comm: MPI.Comm) -> tuple[Json, dict[str, Array]]:
    """Return the JSON header and the plain arrays, whole, on every rank."""
    return on_first_rank(comm, lambda: _header(f"{name} {str(path)!r}", path))


def _header(label: str, path: Path) -> tuple[Json, dict[str, Array]]:
    if not path.is_file():
        raise FileNotFoundError(f"{label} is not a file. Pass one that Result.save wrote.")
    foreign = ValueError(f"{label} is not a dcocp result. Pass a file that Result.save wrote.")
    if path.stat().st_size >= HDF5_SIGNATURE and not h5py.is_hdf5(path):
        raise foreign
    try:
        with h5py.File(path, "r") as file:
            if "dcocp" not in file or "version" not in (group := file["dcocp"]).attrs:
                raise foreign
            if (version := int(group.attrs["version"])) > VERSION:
                raise ValueError(f"{label} has format {version}, and this dcocp reads up to {VERSION}. Upgrade dcocp.")
            names: list[str] = []
            group.visit(names.append)
            arrays = {name: group[name][...] for name in names if isinstance(group[name], h5py.Dataset)}
        return json.loads(arrays.pop("header").tobytes()), arrays
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{label} is truncated or damaged. Copy it again, or solve again. ({error})") from None


def read(path: Path, comm: MPI.Comm) -> tuple[dict[str, Nest[fd.Function]], Json]:
    """Return the nested Functions and the facts."""
    header, arrays = read_header("path", path, comm)
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        return stored.Reader(file, arrays).read(header["functions"]), header["facts"]
