"""What a run has learnt of a constant Hessian."""

import math

import numpy as np

from dcocp.aliases import Array
from dcocp.space import Space

LARGEST_RANK = 24
TRUSTED, WORTH_LEARNING = 0.5, 1e-3  # errors, relative to the modulus
LEAST_COSINE = 1e-4  # between a direction and the error in its action; below it, SR1's update is unstable


class HessianMemory:
    """A low-rank approximation of a constant, positive semidefinite H, built from its actions by SR1 updates.

    It is exact on the directions that it has learnt, and never above H. A PDE's Hessian is compact, so
    it soon predicts new actions well enough to steer Newton's method, at no PDE solve.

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
        self._rows = np.empty((LARGEST_RANK, len(space.weights)))  # rows take no memory until they are written

    @property
    def factors(self) -> Array:
        return self._rows[: self._rank]

    @property
    def trusted(self) -> bool:
        return self.error <= TRUSTED * self.modulus

    def restore(self, factors: Array, error: float, modulus: float) -> None:
        self._rank, self.error, self.modulus = len(factors), error, modulus
        self.factors[:] = factors

    def action(self, direction: Array) -> Array:
        return self.space.comm.allreduce(self.factors @ (self.space.weights * direction)) @ self.factors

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
            and self._rank < LARGEST_RANK
        ):
            self._rows[self._rank] = missed / math.sqrt(curvature)
            self._rank += 1
