"""Whole files on any file system: a writer replaces a file in one step, and a reader keeps the version that it opened.

So no locks are needed, and many clusters have none. h5py is handed open files, since it locks those that it opens.
"""

import errno
import fcntl
import os
import stat
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from dcocp.files.ranks import on_every_rank, on_first_rank

LONGEST_PATH = 235  # bytes; Open MPI appends to a file's path in a buffer of 256, and aborts if that overflows
LONGEST_NAME = 100  # bytes; this leaves room for a temporary folder
MOST_OPENINGS = 100  # of a file that is replaced each time, in the moment that it takes to open it
NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


@contextmanager
def replacing(label: str, path: Path, size: int, comm: MPI.Comm) -> Iterator[Path]:
    """Yield a name under which to write up to `size` bytes. After the block, that file takes the place of `path`."""
    target = path.resolve()
    with _partial(label, target, size, comm) as partial:
        yield partial
        on_first_rank(comm, lambda: _replace(partial, target))


def require_replaceable(label: str, path: Path, size: int, comm: MPI.Comm) -> None:
    """Raise if `replacing` would. The file stays as it is."""
    target = path.resolve()
    with _partial(label, target, size, comm) as partial, plain_path(label, partial, comm):
        on_first_rank(comm, lambda: _require_own_name(label, target, partial))


@contextmanager
def _partial(label: str, target: Path, size: int, comm: MPI.Comm) -> Iterator[Path]:
    """Yield an empty file beside the target, which all ranks can write. Its name is fixed, so kills leave only one."""
    stem = target.name if _is_plain(target.name, LONGEST_NAME) else f"dcocp-{zlib.crc32(os.fsencode(target.name)):x}"
    partial = target.with_name(f".{stem}.partial")
    try:
        on_first_rank(comm, lambda: _create(label, partial, size))
        if comm.allreduce(not os.access(partial, os.W_OK), MPI.LOR):
            raise ValueError(f"{label} is not one file for all ranks. Name the same, in a folder that all nodes share.")
        yield partial
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _create(label: str, partial: Path, size: int) -> None:
    """Reserve the space for a moment. HDF5 cannot close a file whose disk has filled up, and then crashes at exit."""
    try:
        partial.unlink(missing_ok=True)
        with open(partial, "wb") as file:
            _reserve(file, size)
            file.truncate(0)
    except OSError as error:
        cure = "Name a file in another folder."
        if error.errno in NO_ROOM:
            cure = f"It needs up to {size / 1e6:.3g} MB beside the old file. Free some space, or name another folder."
        raise OSError(error.errno, f"{label} cannot be written: {error.strerror}. {cure}") from None


def _reserve(file: BinaryIO, size: int) -> None:
    if not hasattr(os, "posix_fallocate"):
        return
    try:
        os.posix_fallocate(file.fileno(), 0, size)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
            raise


def _replace(partial: Path, target: Path) -> None:
    """The new file is on the disk before it takes the old one's name, so one of them is always whole."""
    with open(partial, "rb") as file:
        os.fsync(file.fileno())
    os.replace(partial, target)


def _require_own_name(label: str, target: Path, spare: Path) -> None:
    """Raise if there is a file whose name no other can take. `spare` is a name beside it that may be used."""
    if not target.exists():
        return
    if _is_protected(target):
        raise ValueError(f"{label} is another user's, in a folder where only they can replace it. Name a copy of it.")
    spare.unlink()
    try:
        os.link(target, spare)
    except OSError as error:
        if error.errno == errno.EXDEV:
            raise ValueError(f"{label} is mounted by itself, so it cannot be replaced. Mount its folder.") from None


def _is_protected(target: Path) -> bool:
    """Say whether this is another user's file in a folder such as /tmp, where none of its names can be removed."""
    folder = target.parent.stat()
    return bool(folder.st_mode & stat.S_ISVTX) and os.geteuid() not in (0, folder.st_uid, target.stat().st_uid)


def _is_plain(path: str | Path, most_bytes: int = LONGEST_PATH) -> bool:
    """MPI takes what comes before a colon for a kind of file system, and PETSc expands variables."""
    return len(os.fsencode(path)) <= most_bytes and not {":", "$"} & set(str(path))


@contextmanager
def plain_path(label: str, path: Path, comm: MPI.Comm) -> Iterator[str]:
    """Yield a path to this file that MPI can open. A deep or oddly named folder is reached through a link."""
    path = path.absolute()

    def plain() -> Path:
        if _is_plain(path):
            return path
        link = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "d"
        link.symlink_to(path.parent)
        if not _is_plain(link / path.name):
            culprit = "TMPDIR" if _is_plain(path.name, LONGEST_NAME) else "the file"
            raise ValueError(f"{label} cannot be opened by MPI. Give {culprit} a short name, without ':' or '$'.")
        return link / path.name

    with ExitStack() as stack:
        yield str(on_every_rank(comm, plain))


@contextmanager
def held(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Yield a second name for the file's present version, which no writer replaces. NFS then keeps that version too.

    Where no hard link can be made, as in a folder that is read only, yield the path itself.
    """

    def link() -> Path | None:
        with suppress(OSError, RuntimeError):
            target = path.resolve()
            if _is_protected(target):
                return None
            name = target.with_name(f".dcocp-{uuid.uuid4().hex}.reading")
            # Linux refuses a link to a file that has just been replaced.
            for _ in range(MOST_OPENINGS):
                with suppress(FileNotFoundError):
                    os.link(target, name)
                    return name
        return None

    name = on_first_rank(comm, link)
    try:
        is_shared = name is not None and comm.allreduce(os.path.exists(name), MPI.LAND)
        yield name if name and is_shared else path
    finally:
        if name and comm.rank == 0:
            with suppress(OSError):
                name.unlink()


def is_current(file: BinaryIO, path: Path, comm: MPI.Comm) -> bool:
    """Say whether the path still leads to each rank's open file. If so, all that they have opened is one version."""
    comm.barrier()
    try:
        is_same = os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError:  # NFS forgets a file that another machine has replaced
        is_same = False
    return bool(comm.allreduce(is_same, MPI.LAND))


def is_locked(file: BinaryIO) -> bool:
    """Say whether another program holds the lock that HDF5 takes for writing."""
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
