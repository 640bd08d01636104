"""Finding this rank's entries, by their positions, among rows that pass by in blocks from a file or other ranks."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, Indices, Mask
from dcocp.space.positions import OFF_ZERO, SAME_PLACE, Side

BLOCK = 2**15  # rows; more take more memory on each rank, and fewer more calls
# A node on a periodic seam has a position on each side, and which of them a run has saved depends on its partition.
SIDES: list[Side] = [None, (0, 0, 0), (1, 1, 1), *(s for s in itertools.product((0, 1), repeat=3) if 0 < sum(s) < 3)]

BlockReader = Callable[[], Iterable[Array]]


def find(blocks: BlockReader, positions: Callable[[Side], Array], comm: MPI.Comm) -> tuple[Indices, Mask]:
    """Return the number of each entry's row, and whether it has one. A row begins with a position."""
    first = positions(None)
    scale = np.ones(first.shape[1])
    scale[:3] = comm.allreduce(abs(first[:, :3]).max(initial=0), MPI.MAX) or 1.0  # columns after z are labels
    rows = np.full(len(first), -1)
    for side in SIDES:
        missing = rows < 0
        if not comm.allreduce(missing.any(), MPI.LOR):
            break
        wanted = first if side is None else positions(side)
        if side is None or comm.allreduce((wanted != first)[missing].any(), MPI.LOR):
            rows[missing] = _scan(blocks(), wanted[missing], scale)
    return np.maximum(rows, 0), rows >= 0


def _scan(blocks: Iterable[Array], wanted: Array, scale: Array) -> Indices:
    """Return each wanted position's row, or -1."""
    from scipy.spatial import KDTree

    wanted = wanted / scale + OFF_ZERO
    tree = KDTree(wanted)
    low = wanted.min(axis=0, initial=np.inf) - SAME_PLACE
    high = wanted.max(axis=0, initial=-np.inf) + SAME_PLACE
    rows = np.full(len(wanted) + 1, -1)  # the tree answers with the last index where nothing is near
    first = 0
    for block in blocks:
        points = block[:, : len(scale)] / scale + OFF_ZERO
        near = np.flatnonzero(((low <= points) & (points <= high)).all(axis=1))
        rows[tree.query(points[near], distance_upper_bound=SAME_PLACE)[1]] = first + near
        first += len(block)
    rows = rows[:-1]
    rows[rows < 0] = rows[tree.query(wanted[rows < 0])[1]]  # entries at one position share a row
    return rows


def from_all_ranks(own: Array, comm: MPI.Comm) -> Iterator[Array]:
    """Yield the rows of all ranks, in their order."""
    for rank, count in enumerate(comm.allgather(len(own))):
        for start in range(0, count, BLOCK):
            yield comm.bcast(own[start : start + BLOCK], root=rank)


def last_column(blocks: Iterable[Array], rows: Indices) -> Array:
    """Return the values that end these rows."""
    values = np.zeros(len(rows))
    order = np.argsort(rows)
    ordered = rows[order]
    first = 0
    for block in blocks:
        own = order[slice(*np.searchsorted(ordered, [first, first + len(block)]))]
        values[own] = block[rows[own] - first, -1]
        first += len(block)
    return values
