"""A low-rank approximation B of a positive semidefinite Hessian H, by symmetric rank-one (SR1) updates.

Given a direction d and the product H d, the update is

    B <- B + z <z, .>,    z = e / sqrt(<e, d>),    e = H d - B d.

If H is constant, B stays below H and exact on all earlier directions. A PDE's Hessian is compact, so B soon predicts
new products. PETSc's MatLMVM hides the factors z, which Woodbury's formula on a face and a checkpoint both need.

References
----------
Nocedal and Wright, "Numerical Optimization", 2nd edition, section 6.2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.aliases import Array, Indices
from dcocp.space.geometry import Space, reduced
from dcocp.space.metric import Metric
from dcocp.subproblem.pointwise import Face

USUAL_RANK = 24  # a higher rank saves PDE solves, but its products cost as much as those
LARGEST_RANK = 128  # the same, where ill-conditioning makes the PDE solves many
LARGEST_SIZE = 2**25  # entries for each rank: 270 MB
TRUSTED = 0.5  # of the modulus: with a larger error, Newton's method on B would not contract
NEGLIGIBLE_ERROR = 1e-3  # of the modulus: a smaller error is not worth a row
COMPACT = 0.5  # of the entries: for more, a copy of their columns costs more memory than it saves time
LEAST_COSINE = 1e-4  # between d and e; below it the update is unstable


class Inheritance(NamedTuple):
    """What one solve hands on to another."""

    space: Space
    factors: Array
    error: float
    modulus: float


class LowRank(NamedTuple):
    """B as a checkpoint holds it: the arguments of `SR1.restore`."""

    factors: Array
    error: float
    modulus: float


class SR1:
    """B = A + sum z <z, .>, where A is zero unless a sparse part of H is given.

    Attributes
    ----------
    error : float
        ||H d - B d|| / ||d|| for the latest product, before its update.
    modulus : float
        The subproblem's strong convexity, beside which errors are judged. While it is 0, there are no updates.
    """

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.space = metric.space
        self.error = math.inf
        self.modulus = 0.0
        self.sparse: PETSc.Mat | None = None
        self._rank = 0
        self._rows = np.empty((USUAL_RANK, len(self.space.weights)))  # rows take no memory until they are written

    @property
    def factors(self) -> Array:
        """The rows z."""
        return self._rows[: self._rank]

    @property
    def trusted(self) -> bool:
        return self.error <= TRUSTED * self.modulus

    @property
    def room(self) -> int:
        """How many more updates fit."""
        return len(self._rows) - self._rank

    def raise_rank(self) -> None:
        """Make room for as many updates as are affordable."""
        self._reserve(min(LARGEST_RANK, LARGEST_SIZE * self.space.comm.size // self.space.size))

    def restart(self, sparse: PETSc.Mat | None = None) -> None:
        """Drop all updates. A sparse part, which is not compact, can be given as a dual matrix."""
        self.sparse = sparse
        self._rank = 0
        self.error = math.inf

    def low_rank(self) -> LowRank | None:
        """Return B, which holds until the next restart. Beside a sparse part, the factors alone mean nothing."""
        return LowRank(self.factors, self.error, self.modulus) if self.sparse is None else None

    def restore(self, factors: Array, error: float, modulus: float) -> None:
        self._reserve(len(factors))
        self._rank = len(factors)
        self.factors[:] = factors
        self.error = error
        self.modulus = modulus

    def truncated(self) -> Inheritance | None:
        """Return B, cut to its largest eigenvalues, for later solves with the same H.

        With the factors as the rows of Z, and the weights W, those are the eigenvalues of Z W Z^T.
        Return None if B predicts poorly, since it would then only slow those solves down.
        """
        if self.sparse is not None or not self.trusted:
            return None
        factors = self.factors
        if len(factors) > USUAL_RANK:
            _, axes = np.linalg.eigh(reduced(self.space.comm, factors * self.space.weights @ factors.T))
            factors = axes[:, -USUAL_RANK:].T @ factors
        return Inheritance(self.space, factors, self.error, self.modulus)

    def inherit(self, earlier: Inheritance) -> None:
        """Start from an earlier solve's B, with as much room as a new one has."""
        if earlier.space is self.space:
            self._reserve(len(earlier.factors) + USUAL_RANK)
            self.restore(earlier.factors, earlier.error, earlier.modulus)

    def _reserve(self, rank: int) -> None:
        if rank > len(self._rows):
            factors = self.factors
            self._rows = np.empty((rank, len(self.space.weights)))
            self.factors[:] = factors

    def apply(self, d: Array) -> Array:
        """Return B d."""
        product = reduced(self.space.comm, self.factors @ (self.space.weights * d)) @ self.factors
        if self.sparse is not None:
            x, y = self.sparse.createVecs()
            x.array_w[:] = d
            self.sparse.mult(x, y)
            product += y.array_r / self.space.weights
        return product

    def on(self, entries: Indices) -> Callable[[Array], Array]:
        """Return the product with B's block for some entries. It follows later updates, but no restart."""
        weights = self.space.weights[entries]
        z = np.empty((0, len(entries)))

        def padded(d: Array) -> Array:
            whole = np.zeros_like(self.space.weights)
            whole[entries] = d
            return self.apply(whole)[entries]

        def compact(d: Array) -> Array:
            nonlocal z
            if len(z) < self._rank:
                z = np.vstack([z, self.factors[len(z) :, entries]])
            return reduced(self.space.comm, z @ (weights * d)) @ z

        return compact if self.sparse is None and len(entries) <= COMPACT * len(self.space.weights) else padded

    def update(self, d: Array, product: Array) -> None:
        """Take in the true product H d."""
        size = self.metric.norm(d)
        if not (self.modulus and size):
            return
        e = product - self.apply(d)
        error = self.metric.dual_norm(e)
        curvature = self.space.inner(e, d)
        self.error = error / size
        if self.room and self.error > NEGLIGIBLE_ERROR * self.modulus and curvature > LEAST_COSINE * error * size:
            self._rows[self._rank] = e / math.sqrt(curvature)
            self._rank += 1

    def inverse(self, face: Face) -> Callable[[Array], Array]:
        """Return the inverse, on a face, of psi's Hessian plus the low-rank part of B."""
        free = face.free
        z = self.factors[:, free]
        corrected = woodbury(self.space.comm, z * self.space.weights[free], face.solve(z))

        def solve(r: Array) -> Array:
            d = np.zeros_like(r)
            d[free] = corrected(face.solve(r[free]))
            return d

        return solve


def woodbury(comm: MPI.Comm, duals: Array, solved: Array) -> Callable[[Array], Array]:
    """Return the map from A^-1 r to (A + Z^T Z W)^-1 r = A^-1 r - A^-1 Z^T (I + Z W A^-1 Z^T)^-1 Z W A^-1 r.

    `duals` is Z W, for the lumped weights W, and the rows of `solved` are A^-1 z.
    """
    eigenvalues, axes = np.linalg.eigh(reduced(comm, duals @ solved.T))
    eigenvalues = np.maximum(eigenvalues, 0)  # as they are, but for round-off

    def corrected(d: Array) -> Array:
        coefficients = reduced(comm, duals @ d) @ axes / (1 + eigenvalues)
        return d - axes @ coefficients @ solved

    return corrected
