"""A few parts of a space, with a number for each on every rank."""

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, Indices, Mask, Nodal
from dcocp.space.geometry import Space


class Partition:
    """`labels` says to which of the parts each of this rank's entries belongs."""

    def __init__(self, space: Space, labels: Indices, count: int) -> None:
        self.space = space
        self.labels = labels
        self._count = count
        self.volumes = self.integrals(1.0)

    def __len__(self) -> int:
        return self._count

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """Return each part's number at all of its entries."""
        return numbers[self.labels]

    def integrals(self, values: Nodal) -> Array:
        return self._reduced(np.bincount(self.labels, self.space.weights * values, self._count), MPI.SUM)

    def norms(self, values: Array) -> Array:
        return np.sqrt(self.integrals(values**2))

    def largest(self, values: Array, at_least: float = 0.0) -> Array:
        found = np.full(self._count, at_least)
        np.maximum.at(found, self.labels, values)
        return self._reduced(found, MPI.MAX)

    def any(self, mask: Mask) -> Mask:
        return self.largest(mask.astype(float)) > 0

    def _reduced(self, local: np.ndarray, operation: MPI.Op) -> Array:
        local = local.astype(float)
        self.space.comm.Allreduce(MPI.IN_PLACE, local, operation)
        return local
