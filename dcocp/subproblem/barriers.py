"""The kinks of psi as an interior point method sees them: bounds, and norms.

Each keeps its own slacks and multipliers, whose products all equal mu on the central path. Newton's equations for these
are eliminated, which leaves a stiffness and a force on the control.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask, Nodal


class Scales(NamedTuple):
    """mu and `size` are in the control's units, and `force` is in the gradient's."""

    mu: float
    size: float
    force: float


class Barrier(ABC):
    """`weights` turns each product of a slack and its multiplier into a part of the duality gap."""

    weights: Array

    @abstractmethod
    def products(self, length: float = 0.0) -> Array:
        """Return the products, after this share of the present step."""

    @abstractmethod
    def guess(self) -> Array:
        """Return the multipliers, in the form from which such a barrier can be made again."""

    @abstractmethod
    def force(self) -> Array:
        """Return the multipliers' part in the gradient."""

    @abstractmethod
    def linearise(self) -> Nodal:
        """Prepare Newton's equations. Return the part of the stiffness that a diagonal can hold."""

    @abstractmethod
    def stiffness(self, step: Array) -> Array: ...

    @abstractmethod
    def aim(self, mu: float, corrected: bool) -> Array:
        """Return how the force changes on the way to mu, if the control stays. It may correct the present step."""

    @abstractmethod
    def follow(self, step: Array) -> float:
        """Find the step that goes with this one of the control. Return 1 over the length at which it hits the edge."""

    @abstractmethod
    def advance(self, length: float) -> None: ...


class Bound(Barrier):
    """sign (x - bound) >= 0 at some entries. The slack may differ from that, until a full step is taken."""

    def __init__(self, at: Mask, sign: float, weights: Array, room: Array, force: Array, scales: Scales) -> None:
        """The room to the bound and the force are guesses, from which a centred pair is made."""
        mu, size, self._unit = scales
        self._at, self._sign, self.weights = at, sign, self._unit * weights[at]
        lead = room[at] + sign * size * force[at] / self._unit
        larger = (abs(lead) + np.sqrt(lead**2 + 4 * mu * size)) / 2
        self._s = np.where(lead > 0, larger, mu * size / larger)
        self._z, self._miss = mu / self._s, room[at] - self._s
        self._ds = self._dz = 0 * self._s

    def _spread(self, values: Array) -> Array:
        whole = np.zeros(len(self._at))
        whole[self._at] = self._unit * values
        return whole

    def products(self, length: float = 0.0) -> Array:
        return (self._s + length * self._ds) * (self._z + length * self._dz)

    def force(self) -> Array:
        return self._spread(-self._sign * self._z)

    guess = force

    def linearise(self) -> Array:
        self._diagonal = self._spread(self._z / self._s)
        return self._diagonal

    def stiffness(self, step: Array) -> Array:
        return self._diagonal * step

    def aim(self, mu: float, corrected: bool) -> Array:
        self._rest = (mu - corrected * self._ds * self._dz) / self._s - self._z
        return self._spread(-self._sign * (self._rest - self._z / self._s * self._miss))

    def follow(self, step: Array) -> float:
        self._ds = self._sign * step[self._at] + self._miss
        self._dz = self._rest - self._z / self._s * self._ds
        return float(np.max(np.maximum(-self._ds / self._s, -self._dz / self._z), initial=0))

    def advance(self, length: float) -> None:
        self._s, self._z = self._s + length * self._ds, self._z + length * self._dz
        self._miss = (1 - length) * self._miss
