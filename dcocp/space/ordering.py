"""Order statistics and sorting, for arrays that are spread over the ranks and stay so.

References
----------
H. Shi and J. Schaeffer, "Parallel sorting by regular sampling".
"""

from typing import cast

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, Indices
from dcocp.space.geometry import reduced

TRIAL_LEVELS = 256  # levels that one reduction tries; more make fewer messages, and longer ones
SAMPLED_KEYS = 64  # keys from each rank; more share the sorting out more evenly


def level(size: Array, weights: Array, budget: float, comm: MPI.Comm) -> float:
    """Return the least level such that the weights of the sizes above it fit the budget. No size may be negative."""
    order = np.argsort(size)
    weight_from = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    # Nonnegative floats sort as their bits do, so a search among integers finds the level exactly.
    bits = size[order].view(np.int64)
    low = -1
    high = int(np.float64(np.inf).view(np.int64))
    while high - low > 1:
        spacing = (high - low - 1) // TRIAL_LEVELS + 1
        probes = low + spacing * np.arange(1, (high - low - 1) // spacing + 1)
        above = reduced(comm, weight_from[np.searchsorted(bits, probes, side="right")])
        too_low = np.count_nonzero(above > budget)
        if too_low:
            low = int(probes[too_low - 1])
        if too_low < len(probes):
            high = int(probes[too_low])
    return float(np.int64(high).view(np.float64))


def first_number(count: int, comm: MPI.Comm) -> int:
    """Return how many entries the ranks before this one have, given its own count."""
    return int(cast(MPI.Intracomm, comm).exscan(count) or 0)


def places(keys: list[np.ndarray], comm: MPI.Comm) -> Indices:
    """Return each entry's place, if all ranks' entries were sorted by these integers. The first key counts most."""
    rows = np.column_stack(keys).astype(np.int64)
    order = _order(rows)
    ordered = _as_records(rows[order])
    samples = np.concatenate(comm.allgather(rows[order[:: len(rows) // SAMPLED_KEYS + 1]]))
    if not len(samples):
        return order
    splitters = samples[_order(samples)][np.arange(1, comm.size) * len(samples) // comm.size]

    # Each rank sorts the keys between two splitters, and tells their owners the places.
    received = comm.alltoall(np.split(rows[order], np.searchsorted(ordered, _as_records(splitters))))
    mine = np.concatenate(received)
    found = first_number(len(mine), comm) + np.argsort(_order(mine))
    answers = comm.alltoall(np.split(found, np.cumsum([len(part) for part in received])[:-1]))
    return np.concatenate(answers)[np.argsort(order)]


def _order(rows: np.ndarray) -> Indices:
    return np.lexsort(rows.T[::-1])


def _as_records(rows: np.ndarray) -> np.ndarray:
    """Records compare field by field."""
    return np.ascontiguousarray(rows).view([("", np.int64)] * rows.shape[1]).ravel()
