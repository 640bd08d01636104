"""Beam search, for a problem in which every entry has levels. It decides the entries in the order of time.

The checker bounds all completions of a prefix. With the root's relaxed solution as the witness, that is dynamic
programming with the relaxation's estimate of the cost to go. A prefix is dropped if its bound is above the cutoff. Of
the others only the best are kept, and the least bound among the rest holds for the problem.

References
----------
Z. Guo and P. Nilsson, "Algorithm and implementation of the K-best sphere decoding for MIMO detection".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense import NodeWitness
from dcocp.checker.dense_prefixes import PrefixBounds, Prefixes
from dcocp.checker.dense_problem import DenseProblem

BATCH = 1e6  # the entries of the prefixes that are extended between two pauses

# The work of deciding one entry, in the units of `tree.py`.
BEAM_SETUP_WORK = 1.5
BEAM_WORK_PER_ENTRY = 4e-5  # of a prefix and its sums, for each level
SORTING = 15  # entries, that cost as much as a prefix's place in the order


class Survivors(NamedTuple):
    """The complete controls that are left, the best first, and a bound on all but those and the ones cut off."""

    controls: Array
    bounds: Array
    bound: float
    work: float


class Beam:
    """Any witness gives true bounds.

    Attributes
    ----------
    entries_per_prefix : int
    work_per_prefix : float
        That of a whole search, for each prefix that it keeps.
    """

    def __init__(self, problem: DenseProblem, witness: NodeWitness) -> None:
        n, levels = problem.levels.shape
        self._bounds = PrefixBounds(problem, witness)
        self._works = BEAM_WORK_PER_ENTRY * levels * (self._bounds.open_rows + np.arange(n) / 2 + SORTING)
        self.entries_per_prefix = n + int(self._bounds.open_rows[0])
        self.work_per_prefix = float(self._works.sum())

    def search(self, width: int, cutoff: float, pause: Callable[[], None]) -> Survivors:
        """Keep at most `width` prefixes."""
        batches = [self._bounds.empty]
        dropped = math.inf
        work = 0.0
        for work_per_prefix in self._works:
            candidates = []
            for batch in batches:
                pause()
                candidates.append(self._bounds.of_extensions(batch))
                work += BEAM_SETUP_WORK + len(batch.bounds) * work_per_prefix

            is_kept, least_dropped = _least(np.concatenate(candidates), width, cutoff)
            dropped = min(dropped, least_dropped)
            ends = np.cumsum([len(each) for each in candidates])
            extended = []
            for batch, bounds, own in zip(batches, candidates, np.split(is_kept, ends[:-1]), strict=True):
                pause()
                parents, choices = np.nonzero(own)
                extended.append(self._bounds.extended(batch, parents, choices, bounds[own]))
            batches = self._rebatched(extended)
            if not batches:
                return Survivors(np.empty((0, len(self._works))), np.empty(0), dropped, work)
        x, _, bounds = _joined(batches)
        order = np.argsort(bounds)
        return Survivors(x[order], bounds[order], dropped, work)

    def _rebatched(self, batches: list[Prefixes]) -> list[Prefixes]:
        """Split the batches that have grown too large, and join the smallest ones."""
        most = math.ceil(BATCH / self.entries_per_prefix)
        cut = [
            Prefixes(*(part[first : first + most] for part in batch))
            for batch in batches
            for first in range(0, len(batch.bounds), most)
        ]
        kept: list[Prefixes] = []
        for batch in sorted(cut, key=lambda batch: len(batch.bounds)):
            if kept and len(kept[-1].bounds) + len(batch.bounds) <= most / 2:
                batch = _joined([kept.pop(), batch])
            kept.append(batch)
        return kept


def _least(bounds: Array, width: int, cutoff: float) -> tuple[np.ndarray, float]:
    """Mark at most so many of the least bounds below the cutoff. Return the least of the others below it too."""
    is_kept = bounds < cutoff
    below = np.flatnonzero(is_kept)
    if len(below) <= width:
        return is_kept, math.inf
    others = below[np.argpartition(bounds.flat[below], width)[width:]]
    is_kept.flat[others] = False
    return is_kept, bounds.flat[others[0]]


def _joined(batches: list[Prefixes]) -> Prefixes:
    return Prefixes(*map(np.concatenate, zip(*batches, strict=True)))
