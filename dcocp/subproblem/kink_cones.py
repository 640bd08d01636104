"""The L1 term, weight |v|, as two bounds: v = plus - minus, with both parts at least zero.

Their multipliers are weight - g and weight + g, where g = K^T z is the term's subgradient. Each is kept by itself, so
that it has all its digits however small it gets. With the residual r = v - plus + minus, Newton's equations are

    z_plus d plus - plus dg = c_plus,    z_minus d minus + minus dg = c_minus,    d plus - d minus = dv + r,

for c = mu share / (2 measure) - part z. The barrier function is

    weight (plus + minus) + g r - mu share / 2 log(plus minus).
"""

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.subproblem.cones import LinearStep, OnEntries, Scales

SIGNS = np.array([[1.0], [-1.0]])  # of the two parts in v. Each array of parts has a row for each


class KinkCones(OnEntries):
    """For the entries that have a weight."""

    def __init__(self, weight: Array, v: Array, slope: Array, mu: float, scales: Scales) -> None:
        """v and g / weight are guesses. The one that is further from its kink decides on a pair on the central path."""
        super().__init__(weight > 0, 1, scales, 0.0)
        weight, v, slope = weight[self._at], v[self._at], slope[self._at]
        sizes = self._scales.sizes
        self.shares = self._scales.shares
        self._weight = weight
        self._rate = self.shares / (2 * self._scales.weights)
        product = 2 * mu * self._rate / weight
        room = np.maximum(1 - abs(slope), np.minimum(np.sqrt(product / sizes), 1))
        keeps_v = abs(v) > sizes * room
        # If v is kept but g has the other sign, that mismatch is a part of the gap.
        mismatch = np.maximum(product, abs(v * slope) - v * slope)
        total = np.where(keeps_v, (mismatch + np.hypot(mismatch, 2 * v)) / 2, product / (room * (2 - room)))
        smaller = total / 2 * np.where(keeps_v, mismatch / (total + abs(v)), room)
        is_rising = np.where(slope, slope, v) >= 0
        self._s = _parts(total - smaller, smaller, np.where(keeps_v, v >= 0, is_rising))
        self._z = 2 * weight / total * _parts(smaller, total - smaller, is_rising)
        self._residual = v - self._s[0] + self._s[1]

    @property
    def _g(self) -> Array:
        return (self._z[1] - self._z[0]) / 2

    def gradient(self) -> Array:
        return self._spread(self._g)

    def multipliers(self) -> Array:
        return self._spread(self._g / self._weight)

    def complementarity(self, step: LinearStep | None = None, length: float = 0.0) -> float:
        s, z = (self._s, self._z) if step is None else (self._s + length * step.ds, self._z + length * step.dz)
        return float(np.sum((s * z) @ self._scales.weights))

    def _stiffness(self) -> Array:
        return 1 / (self._s[0] / self._z[0] + self._s[1] / self._z[1])

    def diagonal(self) -> Array:
        return self._spread(self._stiffness())

    def target(self, mu: float, predictor: LinearStep | None = None) -> Array:
        """Return c / z."""
        c = mu * self._rate if predictor is None else mu * self._rate - predictor.ds * predictor.dz
        return c / self._z - self._s

    def _dg(self, target: Array, dv: Nodal) -> Array:
        return (dv + self._residual - target[0] + target[1]) * self._stiffness()

    def offset(self, target: Array) -> Array:
        return self._spread(self._dg(target, 0.0))

    def step(self, target: Array, dv: Array) -> LinearStep:
        dz = -SIGNS * self._dg(target, dv[self._at])
        growth = dz / self._z
        ds = target - self._s * growth
        return LinearStep(ds, dz, (-np.min(ds / self._s, initial=0), -np.min(growth, initial=0)))

    def barrier_change(self, mu: float, step: LinearStep, length: float) -> float:
        linear = length * (self._weight * step.ds.sum(axis=0) - self._g * self._residual)
        logarithm = np.log1p(length * step.ds / self._s).sum(axis=0)
        return float(self._scales.weights @ linear - mu * self.shares @ logarithm / 2)

    def advance(self, step: LinearStep, length: float, dual_length: float) -> None:
        self._s = self._s + length * step.ds
        self._z = self._z + dual_length * step.dz
        self._residual = (1 - length) * self._residual

    def close(self, may_shrink: bool) -> None:
        """The parts can always make room for v. Their sum does not fall."""
        old = self._s[0] - self._s[1]
        v = old + self._residual
        smaller = self._s.min(axis=0) + np.maximum(abs(old) - abs(v), 0) / 2
        self._s = _parts(smaller + abs(v), smaller, v >= 0)
        self._residual = np.zeros_like(v)


def _parts(one: Array, other: Array, in_order: np.ndarray) -> Array:
    return np.where(in_order, [one, other], [other, one])
