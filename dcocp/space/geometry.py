"""Integrals and norms of nodal arrays."""

import math
from functools import cached_property
from typing import SupportsFloat

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from dcocp.aliases import Array, Mask

SUPPORT_DIGITS = 12  # a share is rounded, so that 5 of 100 equal cells are not above 0.05


def reduced(comm: MPI.Comm, own: ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Combine a number or an array from each rank, in one message that needs no pickling."""
    values = np.array(own, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, values, op)
    return values


class Space:
    """L2 with lumped weights. Its methods take the flat array of a function's values at this rank's nodes.

    Every reduction is collective on `comm`.

    Attributes
    ----------
    weights : ndarray
        The measure that belongs to each entry.
    components : int
        How many neighbouring entries belong to one node.
    comm : mpi4py.MPI.Comm
    """

    def __init__(self, weights: Array, comm: MPI.Comm, components: int = 1) -> None:
        self.weights = weights
        self.comm = comm
        self.components = components

    def sum(self, local: SupportsFloat) -> float:
        """Add one number from each rank."""
        return float(reduced(self.comm, float(local)))

    def max(self, u: ArrayLike) -> float:
        """Return the largest entry."""
        own = np.max(np.asarray(u, dtype=float), initial=-np.inf)
        # MPI need not give all ranks the same maximum if one has NaN, so that travels as a flag.
        largest, has_nan = reduced(self.comm, (own, math.isnan(own)), MPI.MAX)
        return math.nan if has_nan else float(largest)

    def any(self, mask: object) -> bool:
        """Say whether any entry is true."""
        return bool(reduced(self.comm, np.asarray(mask).any(), MPI.MAX))

    def integral(self, u: Array | Mask) -> float:
        """Return the integral of u, summed over its components."""
        return self.sum(self.weights @ u)

    def inner(self, u: Array, v: Array | Mask) -> float:
        """Return the L2 inner product."""
        return self.sum(np.einsum("i,i,i", self.weights, u, v))

    def norm(self, u: Array) -> float:
        """Return the L2 norm."""
        return math.sqrt(self.inner(u, u))

    @cached_property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return int(self.sum(len(self.weights)))

    @cached_property
    def nodes(self) -> "Space":
        """The space of scalars on the same nodes."""
        return Space(self.weights[:: self.components], self.comm)

    @cached_property
    def volume(self) -> float:
        """The total measure."""
        return self.sum(self.nodes.weights.sum())

    def magnitude(self, u: Array) -> Array:
        """Return the sum of the components' absolute values at each node."""
        return abs(u).reshape(-1, self.components).sum(axis=1)

    def support(self, u: Array) -> float:
        """Return the share of the measure on which u is not zero."""
        return round(self.nodes.integral(self.magnitude(u) > 0) / self.volume, SUPPORT_DIGITS)
