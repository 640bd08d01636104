"""Result files: a CheckpointFile, plus a group /dcocp with the format version, JSON facts and plain arrays."""

import errno
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, cast

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Json, Nest
from dcocp.errors import kind_of
from dcocp.files import arrays
from dcocp.files import functions as stored
from dcocp.space.matching import find
from dcocp.space.nests import leaves
from dcocp.space.positions import Side

VERSION = 3  # each version only adds to the last, so the defaults of Result and of a checkpoint are the migration
HDF5_SIGNATURE = 8  # bytes; a shorter file is truncated, not foreign
BYTES_FOR_A_FUNCTION = 20_000  # in HDF5's own records, at most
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


def on_every_rank(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task that needs no communication. If it raises on any rank, it does on all."""
    answer = error = None
    try:
        answer = task()
    except Exception as caught:
        error = caught
    if comm.allreduce(error is not None, MPI.LOR):
        others = comm.allgather(error)
        raise error or next(filter(None, others))
    return cast(T, answer)


def write(
    path: Path,
    functions: dict[str, Nest[fd.Function]],
    facts: Json,
    resume: tuple[Json, dict[str, Array]] | None = None,
) -> None:
    """Write nested Functions and facts. `resume` is more facts, and arrays whose rows are spread over the ranks."""
    comm = leaves(functions["control"])[0].comm
    spaces = [u.function_space() for u in leaves(functions) if u is not None]
    stored.require_storable(spaces)
    path = path.resolve()
    partial = path.with_name(f".{path.name}.partial")
    rows = {} if resume is None else {f"resume/{name}": own for name, own in resume[1].items()}
    size = most_bytes(spaces, rows)

    def finish(header: Json) -> None:
        with h5py.File(partial, "r+") as file:
            text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
            file["dcocp"].create_dataset("header", data=text, fletcher32=True)
            file["dcocp"].attrs["version"] = VERSION
        # The new file is on the disk before it takes the old one's name, so one of them is always whole.
        with open(partial, "rb") as file:
            os.fsync(file.fileno())
        os.replace(partial, path)

    try:
        on_first_rank(comm, lambda: _require_room(path, partial, size))
        with fd.CheckpointFile(str(partial), "w", comm=comm) as file:
            entries = stored.Writer(file, rows).write(functions)
            file.h5pyfile.create_group("dcocp")  # no reference may be kept, or the file could not be closed
            for name, own in rows.items():
                arrays.write(file.h5pyfile, f"dcocp/{name}", own, comm)
        comm.barrier()
        header = {"functions": entries, "facts": facts, "resume": resume and resume[0]}
        header["checksums"] = _checksums(partial, None, comm)
        on_first_rank(comm, lambda: finish(header))
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)


def most_bytes(spaces: list[FunctionSpace], rows: dict[str, Array]) -> int:
    """Return a generous estimate of a file's size."""
    own = stored.most_bytes(spaces) + sum(each.nbytes for each in rows.values())
    return int(spaces[0].comm.allreduce(own)) + BYTES_FOR_A_FUNCTION * (len(spaces) + len(rows) + 8)


def _require_room(path: Path, partial: Path, size: int) -> None:
    """Reserve the space for a moment. HDF5 cannot close a file whose disk has filled up, and then crashes at exit."""
    try:
        with open(partial, "wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            cure = f"It needs up to {size / 1e6:.3g} MB beside the old file. Free some space, or name another folder."
            raise OSError(error.errno, f"{str(path)!r} cannot be written: {error.strerror}. {cure}") from None
    partial.unlink()


def _checksums(path: Path, chosen: list[str] | None, comm: MPI.Comm) -> dict[str, int]:
    def own_part() -> tuple[list[str], np.ndarray]:
        with h5py.File(path, "r") as file:
            names = arrays.names(file) if chosen is None else chosen
            return names, arrays.checksums(file, names, comm)

    names, sums = on_every_rank(comm, own_part)
    return dict(zip(names, comm.allreduce(sums).tolist(), strict=True))


def read_header(name: str, path: Path, comm: MPI.Comm, resuming: bool) -> Json:
    """Return the JSON header, once the arrays that will be read have passed their checksums."""
    label = f"{name} {str(path)!r}"
    with _undamaged(label):
        header = on_first_rank(comm, lambda: _header(label, path))
        saved = header.get("checksums", {})  # since version 3
        chosen = [key for key in saved if key.startswith("dcocp/resume/") == resuming]
        for key, found in _checksums(path, chosen, comm).items():
            if found != saved[key]:
                raise OSError(f"The bytes of {key} have changed.")
    return header


@contextmanager
def _undamaged(label: str) -> Iterator[None]:
    try:
        yield
    except (PermissionError, FileNotFoundError):
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{label} is truncated or damaged. Copy it again, or solve again. ({error})") from None


def _header(label: str, path: Path) -> Json:
    if not path.is_file():
        raise FileNotFoundError(f"{label} is not a file. Pass one that Result.save wrote.")
    foreign = ValueError(f"{label} is not a dcocp result. Pass a file that Result.save wrote.")
    if path.stat().st_size >= HDF5_SIGNATURE and not h5py.is_hdf5(path):
        raise foreign
    with h5py.File(path, "r") as file:
        if "dcocp" not in file or "version" not in file["dcocp"].attrs:
            raise foreign
        version = int(file["dcocp"].attrs["version"])
        if version > VERSION:
            raise ValueError(f"{label} has format {version}, and this dcocp reads up to {VERSION}. Upgrade dcocp.")
        return dict(json.loads(file["dcocp/header"][...].tobytes()))


def read(path: Path, comm: MPI.Comm) -> tuple[dict[str, Nest[fd.Function]], Json]:
    """Return the nested Functions and the facts."""
    header = read_header("path", path, comm, resuming=False)
    with fd.CheckpointFile(str(path), "r", comm=comm) as file, h5py.File(path, "r") as plain:
        return stored.Reader(file, plain["dcocp"]).read(header["functions"]), header["facts"]


def read_rows(
    path: Path, key: str, positions: Callable[[Side], Array], comm: MPI.Comm, whole_group: bool
) -> dict[str, Array] | None:
    """Return the rows of this rank's entries, or None unless the file has just these entries.

    The array `key` of the resume group begins with the saved positions. Return it, or all arrays beside it, by name.
    """
    with h5py.File(path, "r") as file:
        saved = file["dcocp/resume"].get(key)
        if saved is None:
            return None
        rows, found = find(lambda: arrays.blocks(saved), positions, comm)
        if comm.allreduce(len(rows)) != len(saved) or comm.allreduce(not found.all(), MPI.LOR):
            return None
        chosen = {name: each for name, each in saved.parent.items() if whole_group and isinstance(each, h5py.Dataset)}
        return {name: arrays.take(each, rows) for name, each in (chosen or {key: saved}).items()}
