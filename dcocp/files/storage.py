"""Result files: a CheckpointFile, plus a group /dcocp with the format version, JSON facts and plain arrays."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Json, Nest
from dcocp.errors import kind_of
from dcocp.files import arrays, disk
from dcocp.files import functions as stored
from dcocp.files.ranks import on_every_rank, on_first_rank
from dcocp.space.matching import find
from dcocp.space.nests import leaves
from dcocp.space.positions import Side

VERSION = 4  # `migration.py` reads the earlier ones
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
BYTES_FOR_A_FUNCTION = 20_000  # in HDF5's own records, at most


def as_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} is {kind_of(path)}. Pass a string or a Path.")
    return Path(path).expanduser()


def destination(name: str, path: object, like: Nest[fd.Function | FunctionSpace]) -> Path:
    """Return a path that can be written. `like` holds a Function or a space, for its communicator."""
    path = as_path(name, path)

    def check() -> None:
        target = os.path.realpath(path)
        folder = os.path.dirname(target)
        is_other = os.path.lexists(target) and not os.path.isfile(target)  # a folder, a device or a loop of links
        if is_other or not os.path.isdir(folder) or not os.access(folder, os.W_OK | os.X_OK):
            raise ValueError(
                f"{name} {str(path)!r} cannot be written. Name a file in a folder that exists, and that you may write."
            )
        if len(os.fsencode(os.path.basename(target))) > os.pathconf(folder, "PC_NAME_MAX"):
            raise ValueError(f"{name} {str(path)!r} has too long a name for its file system. Shorten it.")

    on_first_rank(leaves(like)[0].comm, check)
    return Path(path)


def require_writable(name: str, path: object, spaces: Iterable[FunctionSpace | None]) -> Path:
    """Return the path, unless a file with a Function in each of these spaces cannot be written there.

    The control's spaces come first. None stands for a number. A file that is there stays as it is.
    """
    present = [V for V in spaces if V is not None]
    path = destination(name, path, present)
    stored.require_storable(present)
    disk.require_replaceable(f"{name} {str(path)!r}", path, most_bytes(present, {}), present[0].comm)
    return path


def write(
    path: Path,
    functions: dict[str, Nest[fd.Function]],
    facts: Json,
    resume: tuple[Json, dict[str, Array]] | None = None,
) -> None:
    """Write nested Functions and facts. `resume` is more facts, and arrays whose rows are spread over the ranks."""
    label = repr(str(path))
    comm = leaves(functions["control"])[0].comm
    spaces = [u.function_space() for u in leaves(functions) if u is not None]
    stored.require_storable(spaces)
    rows = {} if resume is None else {f"resume/{name}": own for name, own in resume[1].items()}
    with disk.replacing(label, path, most_bytes(spaces, rows), comm) as draft:
        with disk.plain_path(label, draft, comm) as plain, fd.CheckpointFile(plain, "w", comm=comm) as file:
            entries = stored.Writer(file, rows).write(functions)
            file.h5pyfile.create_group("dcocp")  # no reference may be kept, or the file could not be closed
            for name, own in rows.items():
                arrays.write(file.h5pyfile, f"dcocp/{name}", own, comm)
        comm.barrier()
        header = {"functions": entries, "facts": facts, "resume": resume and resume[0]}
        header["checksums"] = _all_checksums(draft, comm)
        on_first_rank(comm, lambda: _add_header(draft, header))


def most_bytes(spaces: list[FunctionSpace], rows: dict[str, Array]) -> int:
    """Return a generous estimate of a file's size."""
    own = stored.most_bytes(spaces) + sum(each.nbytes for each in rows.values())
    return int(spaces[0].comm.allreduce(own)) + BYTES_FOR_A_FUNCTION * (len(spaces) + len(rows) + 8)


def _all_checksums(path: Path, comm: MPI.Comm) -> dict[str, int]:
    def own_part() -> tuple[list[str], np.ndarray]:
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            names = arrays.names(file)
            return names, arrays.checksums(file, names, comm)

    names, sums = on_every_rank(comm, own_part)
    return dict(zip(names, comm.allreduce(sums).tolist(), strict=True))


def _add_header(path: Path, header: Json) -> None:
    with open(path, "r+b") as raw, h5py.File(raw, "r+") as file:
        text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
        file["dcocp"].create_dataset("header", data=text, fletcher32=True)
        file["dcocp"].attrs["version"] = VERSION


class SavedFile:
    """One version of a result file, open on all ranks.

    Attributes
    ----------
    version : int
        Of the format.
    header : dict
        "facts" are the Result's. "resume" holds a checkpoint's own, and is None in a saved result.
    """

    def __init__(self, label: str, raw: BinaryIO, comm: MPI.Comm, stack: ExitStack) -> None:
        """The stack closes what is opened here."""
        self._comm = comm
        self._file = on_every_rank(comm, lambda: stack.enter_context(_hdf5(label, raw)))
        self.version, self.header = on_first_rank(comm, lambda: _version_and_header(label, self._file))
        self._firedrakes: fd.CheckpointFile | None = None

    def open_functions(self, plain_path: str, stack: ExitStack) -> None:
        """Open the file for Firedrake too, which can only do that by name."""
        self._firedrakes = stack.enter_context(fd.CheckpointFile(plain_path, "r", comm=self._comm))

    def require_unchanged(self, resuming: bool) -> None:
        """Test the checksums of the resume group's arrays, or else of all others."""
        saved = self.header.get("checksums", {})  # since version 3
        names = [name for name in saved if name.startswith("dcocp/resume/") == resuming]
        own = on_every_rank(self._comm, lambda: arrays.checksums(self._file, names, self._comm))
        for name, found in zip(names, self._comm.allreduce(own), strict=True):
            if found != saved[name]:
                raise OSError(f"The bytes of {name} have changed.")

    def functions(self) -> dict[str, Nest[fd.Function]]:
        """Return the nested Functions, on new meshes. The file must have been opened with `resuming` false."""
        return stored.Reader(self._firedrakes, self._file["dcocp"]).read(self.header["functions"])

    def rows(self, key: str, positions: Callable[[Side], Array], whole_group: bool) -> dict[str, Array] | None:
        """Return the rows of this rank's entries, or None unless the file has just these entries.

        The array `key` of the resume group begins with the saved positions. Return it, or all arrays beside it.
        """
        comm = self._comm
        saved = self._file.get(f"dcocp/resume/{key}")
        if saved is None:
            return None
        rows, found = find(lambda: arrays.blocks(saved), positions, comm)
        if comm.allreduce(len(rows)) != len(saved) or comm.allreduce(not found.all(), MPI.LOR):
            return None
        if not whole_group:
            return {key: arrays.take(saved, rows)}
        return {name: arrays.take(each, rows) for name, each in saved.parent.items() if isinstance(each, h5py.Dataset)}


@contextmanager
def reading(name: str, path: Path, comm: MPI.Comm, resuming: bool = True) -> Iterator[SavedFile]:
    """Yield one whole version of a file, even if a running job replaces it meanwhile.

    If `resuming`, its `rows` can be read, and otherwise its `functions`. Those have passed their checksums.
    """
    label = f"{name} {str(path)!r}"
    for _ in range(disk.MOST_OPENINGS):
        with ExitStack() as stack:
            # Firedrake opens a file by its name. A killed job would leave the second one behind, so resuming has none.
            own = path if resuming else stack.enter_context(disk.held(path, comm))
            raw = on_every_rank(comm, partial(_opened, label, own, stack))
            if not disk.is_current(raw, own, comm):
                continue
            with _undamaged(label, raw, comm):
                saved = SavedFile(label, raw, comm, stack)
                if not resuming:
                    saved.open_functions(stack.enter_context(disk.plain_path(label, own, comm)), stack)
                    if not disk.is_current(raw, own, comm):
                        continue
                saved.require_unchanged(resuming)
            yield saved
            return
    raise OSError(f"{label} is replaced faster than it can be opened. Copy it, and read the copy.")


def read(path: Path, comm: MPI.Comm) -> tuple[dict[str, Nest[fd.Function]], Json]:
    """Return the nested Functions and the facts."""
    with reading("path", path, comm, resuming=False) as saved:
        return saved.functions(), saved.header["facts"]


def _opened(label: str, path: Path, stack: ExitStack) -> BinaryIO:
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{label} is not a file. Pass one that Result.save wrote.")
    return stack.enter_context(open(path, "rb"))


def _hdf5(label: str, raw: BinaryIO) -> h5py.File:
    first = raw.read(len(HDF5_SIGNATURE))
    if len(first) == len(HDF5_SIGNATURE) and first != HDF5_SIGNATURE:  # a shorter file is truncated, not foreign
        raise _foreign(label)
    return h5py.File(raw, "r")


def _version_and_header(label: str, file: h5py.File) -> tuple[int, Json]:
    if "dcocp" not in file or "version" not in file["dcocp"].attrs:
        raise _foreign(label)
    version = int(file["dcocp"].attrs["version"])
    if version > VERSION:
        raise ValueError(f"{label} has format {version}, and this dcocp reads up to {VERSION}. Upgrade dcocp.")
    return version, dict(json.loads(file["dcocp/header"][...].tobytes()))


def _foreign(label: str) -> ValueError:
    return ValueError(f"{label} is not a dcocp result. Pass a file that Result.save wrote.")


@contextmanager
def _undamaged(label: str, raw: BinaryIO, comm: MPI.Comm) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, RuntimeError) as error:
        if on_first_rank(comm, lambda: disk.is_locked(raw)):
            raise OSError(f"{label} is locked by a program that is changing it. Close it there first.") from None
        raise ValueError(f"{label} is truncated or damaged. Copy it again, or solve again. ({error})") from None
