"""Arrays whose rows are spread over the ranks, in an HDF5 file. No rank ever holds more than its own and one block."""

import zlib
from collections.abc import Iterator

import h5py
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array
from dcocp.space.matching import BLOCK


def write(file: h5py.File, name: str, rows: Array, comm: MPI.Comm) -> None:
    """Write each rank's rows after those of the ranks before it, in a file that is open on all."""
    counts = comm.allgather(len(rows))
    first = sum(counts[: comm.rank])
    dataset = file.create_dataset(name, (sum(counts), *rows.shape[1:]), dtype=float)
    for start in range(0, len(rows) if rows.size else 0, BLOCK):  # one call of MPI's can move 2 GiB at most
        block = rows[start : start + BLOCK]
        dataset[first + start : first + start + len(block)] = block


def blocks(dataset: h5py.Dataset) -> Iterator[Array]:
    for start in range(0, len(dataset), BLOCK):
        yield dataset[start : start + BLOCK]


def take(dataset: h5py.Dataset, rows: np.ndarray) -> Array:
    """Return these rows, reading only the blocks that hold some."""
    taken = np.empty((len(rows), *dataset.shape[1:]))
    order = np.argsort(rows)
    starts = np.arange(0, len(dataset), BLOCK)
    for start, own in zip(starts, np.split(order, np.searchsorted(rows[order], starts[1:])), strict=False):
        if len(own):
            taken[own] = dataset[start : start + BLOCK][rows[own] - start]
    return taken


def names(file: h5py.File) -> list[str]:
    """Return those of all arrays in the file, Firedrake's too."""
    found: list[str] = []
    file.visit(found.append)
    return [name for name in found if isinstance(file[name], h5py.Dataset) and file[name].shape]


def checksums(file: h5py.File, chosen: list[str], comm: MPI.Comm) -> np.ndarray:
    """Return this rank's part of each array's checksum: the sum of its blocks' CRC-32, begun at their first row.

    Saved files hold these sums, so BLOCK is a part of their format.
    """
    sums = np.zeros(len(chosen), dtype=np.int64)
    for k, name in enumerate(chosen):
        dataset = file[name]
        for start in range((k + comm.rank) % comm.size * BLOCK, len(dataset), comm.size * BLOCK):
            sums[k] += zlib.crc32(dataset[start : start + BLOCK].tobytes(), start % 2**32)
    return sums
