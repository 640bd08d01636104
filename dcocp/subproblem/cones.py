"""The nonsmooth terms as an interior point method sees them; and the simplest two, bounds and equations.

A term acts on a vector v, which is the control x or the quantities q. It has slacks s and multipliers z, and adds
K^T z to the gradient by v. On the central path, the product of each pair is mu times the pair's share of the measure.
Eliminating ds from Newton's equations for these leaves

    K^T dz = e + S dv,

with an `offset` e and a positive semidefinite `hessian` S. `newton_equations.py` assembles the system from those. The
path's points minimise the term's barrier function, which for a slack s >= 0 is -mu share log s.

References
----------
Friedlander and Orban, "A primal-dual regularized interior-point method for convex quadratic programs".
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask, Nodal


class Cone(ABC):
    """One term's slacks and multipliers.

    Attributes
    ----------
    shares : ndarray
        Of each pair. They add up to about 1 on each field or constraint, whatever its units.
    """

    shares: Array

    @abstractmethod
    def complementarity(self, step: Any = None, length: float = 0.0) -> float:
        """Return this rank's part of the duality gap, the sum of the products, after some length of a step."""

    @abstractmethod
    def infeasibility(self) -> float:
        """Return this rank's sum of share (residual / size)^2, for the equations that define the slacks."""

    @abstractmethod
    def multipliers(self) -> Array:
        """Return the multipliers, as the guess from which such a cone can be made again."""

    @abstractmethod
    def gradient(self) -> Array:
        """Return K^T z."""

    @abstractmethod
    def diagonal(self) -> Nodal:
        """Return the part of S that is diagonal."""

    def hessian(self, dv: Array) -> Array:
        """Return S dv."""
        return self.diagonal() * dv

    @abstractmethod
    def target(self, mu: float, predictor: Any = None) -> Any:
        """Return the right-hand side for the point mu of the path, with Mehrotra's correction for a predictor step."""

    @abstractmethod
    def offset(self, target: Any) -> Array:
        """Return e."""

    @abstractmethod
    def step(self, target: Any, dv: Array) -> Any:
        """Return ds and dz by back substitution, and `inverse_lengths`: 1 over those at which each leaves the cone."""

    @abstractmethod
    def barrier_change(self, mu: float, step: Any, length: float) -> float:
        """Return this rank's part of the change in the barrier function, after some length of a step."""

    @abstractmethod
    def advance(self, step: Any, length: float, dual_length: float) -> None:
        """Take some length of ds, and another of dz."""

    @abstractmethod
    def close(self, may_shrink: bool) -> None:
        """Remove the residual by changing the slacks, where they stay in the cone."""


class Scales(NamedTuple):
    """For each entry of v: its weight in the inner product, its share of the measure and its typical size.

    `typical_f` is the typical size of the objective, so a typical multiplier is typical_f share / (weight size).
    """

    weights: Array
    shares: Array
    sizes: Array
    typical_f: float

    def at(self, mask: Mask) -> "Scales":
        return Scales(self.weights[mask], self.shares[mask], self.sizes[mask], self.typical_f)

    @property
    def multipliers(self) -> Array:
        return self.typical_f * self.shares / (self.weights * self.sizes)


class LinearStep(NamedTuple):
    ds: Array
    dz: Array
    inverse_lengths: tuple[float, float]


class OnEntries(Cone):
    """A cone with a pair for some entries of v.

    With a dual regularisation delta, its Newton equation gains the term delta dz. That is one step of the method of
    multipliers with gamma = 1 / delta. It bounds S by that, also if the equations depend on each other.
    """

    def __init__(self, at: Mask, sign: float, scales: Scales, regularisation: float) -> None:
        self._size = len(at)
        self._at = slice(None) if at.all() else at  # which copies nothing
        self._sign = sign
        self._scales = scales.at(at)
        self._delta = regularisation * self._scales.sizes / self._scales.multipliers
        self._residual = np.zeros_like(self._delta)
        self._deferred: Nodal = 0.0  # a further part of the residual, at which the steps do not aim
        self._z = np.zeros_like(self._delta)

    def _spread(self, values: Array) -> Array:
        if len(values) == self._size:
            return values
        whole = np.zeros(self._size)
        whole[self._at] = values
        return whole

    @abstractmethod
    def diagonal(self) -> Array: ...

    def shift(self, change: Array) -> None:
        """Take in that v has changed by this much more than the steps predicted."""
        self._residual = self._residual + self._sign * change[self._at]

    def catch_up(self) -> None:
        """Aim at the whole residual again."""
        self._residual = self._residual + self._deferred
        self._deferred = 0.0

    def tighten(self, share: float) -> None:
        """See `CentralPath.tightened`."""

    def infeasibility(self) -> float:
        return float(self._scales.shares @ (self._residual / self._scales.sizes) ** 2)

    def gradient(self) -> Array:
        return self._spread(-self._sign * self._z)

    def multipliers(self) -> Array:
        return self.gradient()


class BoundCones(OnEntries):
    """s = sign (v - bound) >= 0, with the residual r = sign (v - bound) - s. Newton's equations are

    ds = sign dv + r + delta dz,    z ds + s dz = c,    c = mu share / weight - s z.
    """

    def __init__(
        self, at: Mask, sign: float, room: Array, guess: Array, mu: float, scales: Scales, regularisation: float = 0.0
    ) -> None:
        """Make the pair on the central path whose s - z, in units, is that of the room to the bound and the guess."""
        super().__init__(at, sign, scales, regularisation)
        own = self._scales
        self.shares = own.shares
        self._rate = own.shares / own.weights
        lead = room[at] / own.sizes - np.maximum(-sign * guess[at], 0) / own.multipliers
        product = mu / own.typical_f
        larger = (abs(lead) + np.sqrt(lead**2 + 4 * product)) / 2
        self._s = own.sizes * np.where(lead > 0, larger, product / larger)
        self._z = mu * self._rate / self._s
        self._residual = room[at] - self._s

    def complementarity(self, step: LinearStep | None = None, length: float = 0.0) -> float:
        if step is None:
            return float(self._scales.weights @ (self._s * self._z))
        return float(self._scales.weights @ ((self._s + length * step.ds) * (self._z + length * step.dz)))

    def diagonal(self) -> Array:
        return self._spread(self._z / (self._s + self._delta * self._z))

    def target(self, mu: float, predictor: LinearStep | None = None) -> Array:
        c = mu * self._rate - self._s * self._z
        return c if predictor is None else c - predictor.ds * predictor.dz

    def _dz(self, c: Array, dv: Nodal) -> Array:
        return (c - self._z * (self._sign * dv + self._residual)) / (self._s + self._delta * self._z)

    def offset(self, target: Array) -> Array:
        return self._spread(-self._sign * self._dz(target, 0.0))

    def step(self, target: Array, dv: Array) -> LinearStep:
        dz = self._dz(target, dv[self._at])
        ds = (target - self._s * dz) / self._z  # this equation keeps the digits of a tiny s
        return LinearStep(ds, dz, (-np.min(ds / self._s, initial=0), -np.min(dz / self._z, initial=0)))

    def barrier_change(self, mu: float, step: LinearStep, length: float) -> float:
        return -mu * float(self.shares @ np.log1p(length * step.ds / self._s))

    def advance(self, step: LinearStep, length: float, dual_length: float) -> None:
        """Where delta outweighs the barrier, the residual that it leaves is deferred.

        Multipliers that are nearly free would else go on moving by their own size, and block the steps.
        """
        left = -length * self._delta * step.dz
        deferred = left * (self._s < self._delta * self._z)
        self._s = self._s + length * step.ds
        self._z = self._z + dual_length * step.dz
        self._residual = (1 - length) * self._residual + (left - deferred)
        self._deferred = self._deferred + deferred

    def close(self, may_shrink: bool) -> None:
        room = self._s + self._residual
        is_closed = room > (0 if may_shrink else self._s)
        self._s = np.where(is_closed, room, self._s)
        self._residual = np.where(is_closed, 0.0, self._residual)

    def tighten(self, share: float) -> None:
        room = self._s + self._residual
        self._s = np.where(room < 0, self._s, np.minimum(self._s, np.maximum(room, share * self._scales.sizes)))
        self._residual = room - self._s


class EquationCones(OnEntries):
    """v = bound, with the residual r = bound - v and no slack. Newton's equation is 0 = -dv + r + delta dz."""

    def __init__(self, at: Mask, residual: Array, guess: Array, scales: Scales, regularisation: float) -> None:
        super().__init__(at, -1, scales, regularisation)
        self.shares = np.empty(0)
        self._z = guess[at]
        self._residual = residual[at]

    def complementarity(self, step: LinearStep | None = None, length: float = 0.0) -> float:
        return 0.0

    def diagonal(self) -> Array:
        return self._spread(1 / self._delta)

    def target(self, mu: float, predictor: LinearStep | None = None) -> None:
        return None

    def offset(self, target: None) -> Array:
        return self._spread(-self._residual / self._delta)

    def step(self, target: None, dv: Array) -> LinearStep:
        return LinearStep(np.empty(0), (dv[self._at] - self._residual) / self._delta, (0.0, 0.0))

    def barrier_change(self, mu: float, step: LinearStep, length: float) -> float:
        return 0.0

    def advance(self, step: LinearStep, length: float, dual_length: float) -> None:
        """With no cone to stay in, z keeps pace with v."""
        self._z = self._z + length * step.dz
        self._residual = (1 - length) * self._residual - length * self._delta * step.dz

    def close(self, may_shrink: bool) -> None:
        """There is no slack."""
