"""What a run has learnt of the Hessian."""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.aliases import Array
from dcocp.space import Space
from dcocp.subproblem.pointwise import Face

USUAL_RANK = 24  # an action of this rank costs far less than a PDE solve
LARGEST_RANK, LARGEST_SIZE = 128, 2**25  # for ill-conditioned subproblems; the size counts entries on all ranks
TRUSTED, WORTH_LEARNING = 0.5, 1e-3  # errors, relative to the modulus
LEAST_COSINE = 1e-4  # between a direction and the error in its action; below it, SR1's update is unstable


class HessianMemory:
    """A low-rank approximation of a constant, positive semidefinite H, built from its actions by SR1 updates.

    It is exact on the directions that it has learnt, and never above H. A PDE's Hessian is compact, so
    it soon predicts new actions well enough to steer Newton's method, at no PDE solve. A sparse part of H, which
    is not compact, can be given.

    Attributes
    ----------
    factors : ndarray
        The rows z of the approximation sum z <z, .>.
    error : float
        ||H d - approximation d|| / ||d|| for the latest true action, before it was learnt.
    modulus : float
        The subproblem's strong convexity, beside which errors are judged. While it is 0, nothing is learnt.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.error, self.modulus, self._rank = space, math.inf, 0.0, 0
        self._sparse: PETSc.Mat | None = None
        self._rows = np.empty((USUAL_RANK, len(space.weights)))  # rows take no memory until they are written

    @property
    def factors(self) -> Array:
        return self._rows[: self._rank]

    @property
    def trusted(self) -> bool:
        return self.error <= TRUSTED * self.modulus

    @property
    def room(self) -> int:
        """How many more actions can be learnt."""
        return len(self._rows) - self._rank if self._rank else 0

    def deepen(self) -> None:
        """Make room for as many actions as is affordable."""
        self._reserve(min(LARGEST_RANK, LARGEST_SIZE // self.space.size))

    def build_on(self, sparse: PETSc.Mat) -> None:
        """Start again from a part of H that is known, as a dual matrix."""
        self._sparse = sparse
        self.clear()
        self.deepen()

    def clear(self) -> None:
        self._rank, self.error = 0, math.inf

    def _reserve(self, rank: int) -> None:
        if rank > len(self._rows):
            factors, self._rows = self.factors, np.empty((rank, len(self.space.weights)))
            self.factors[:] = factors

    def restore(self, factors: Array, error: float, modulus: float) -> None:
        self._reserve(len(factors))
        self._rank, self.error, self.modulus = len(factors), error, modulus
        self.factors[:] = factors

    def action(self, direction: Array) -> Array:
        action = self.space.comm.allreduce(self.factors @ (self.space.weights * direction)) @ self.factors
        if self._sparse is not None:
            x, y = self._sparse.createVecs()
            x.array_w[:] = direction
            self._sparse.mult(x, y)
            action += y.array_r / self.space.weights
        return action

    def inverse(self, face: Face) -> Callable[[Array], Array]:
        """Return the inverse of the face's curvature plus the approximation, by Woodbury's formula."""
        free, z = face.free, self.factors[:, face.free]
        corrected = woodbury(self.space.comm, z * self.space.weights[free], face.solve(z))

        def solve(r: Array) -> Array:
            d = np.zeros_like(r)
            d[free] = corrected(face.solve(r[free]))
            return d

        return solve

    def learn(self, direction: Array, action: Array) -> None:
        """Take in a true action."""
        if not (self.modulus and (size := self.space.norm(direction))):
            return
        missed = action - self.action(direction)
        miss, curvature = self.space.norm(missed), self.space.inner(missed, direction)
        self.error = miss / size
        if (
            self.error > WORTH_LEARNING * self.modulus
            and curvature > LEAST_COSINE * miss * size
            and self._rank < len(self._rows)
        ):
            self._rows[self._rank] = missed / math.sqrt(curvature)
            self._rank += 1


def woodbury(comm: MPI.Comm, duals: Array, solved: Array) -> Callable[[Array], Array]:
    """Return A^-1 r -> (A + sum z <z, .>)^-1 r, given the rows z times the weights, and the rows A^-1 z."""
    squares, axes = np.linalg.eigh(comm.allreduce(duals @ solved.T))
    return lambda d: d - axes @ (comm.allreduce(duals @ d) @ axes / (1 + np.maximum(squares, 0))) @ solved
