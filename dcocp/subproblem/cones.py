"""A sum of norms as second-order cones, for the interior point method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.subproblem.barriers import Barrier, Scales

Linear = Callable[[np.ndarray], np.ndarray]
Pair = tuple[Array, Array]  # a number for each cone, and a block that is shorter inside it
LEAST_PRODUCT = 1e-13  # of a norm's value: a smaller slack would be mostly round-off


class Blocks(NamedTuple):
    """The sum of weight |y| over the blocks of y = K x, and the arithmetic of those."""

    weights: Array
    shares: Array  # of the control's measure, for each block
    of: Linear  # K
    back: Linear  # from a flux, which has a block for each norm, to the force that it puts on the control
    total: Linear  # from the products of entries to each block's inner product
    spread: Linear  # from a number for each block to its entries


class Norms(Barrier):
    """The cones |y| <= t and |flux| <= 1, whose product is t - <y, flux>, with Nesterov and Todd's scaling W.

    A weak norm gets a larger product than mu, or it would hold up the steps without steering them.

    Attributes
    ----------
    axis, slopes : ndarray
        The flux's derivative by y is slopes[0] across each block's axis, and slopes[1] along it.
    """

    def __init__(self, blocks: Blocks, y: Array, flux: Array, scales: Scales, give: float = 0.0) -> None:
        """y and the flux are guesses, and the one that is further from its kink decides on a centred pair.

        y may lag behind K x by `give` times the flux's step, which bounds the stiffness.
        """
        self.blocks, self._give, spread, live = blocks, give, blocks.spread, blocks.weights > 0
        self._live, self.weights = spread(live), live * scales.force * blocks.shares
        self._softness = np.divide(self.weights, blocks.weights, out=np.ones(len(live)), where=live)
        y, flux, mu = self._live * y, self._live * flux, self._softness * scales.mu
        length, used = self._length(y), self._length(flux)
        own = np.maximum(np.maximum(mu, LEAST_PRODUCT * length), length * used - self._dot(y, flux))
        direction = self._unit(np.where(spread(used > 0), flux, y))
        used = np.minimum(used, 1 - np.minimum(np.sqrt(mu / scales.size), 1))
        moves = length > scales.size * (1 - used)
        self.t = np.where(moves, (own + np.sqrt(own**2 + 4 * length**2)) / 2, mu / (1 - used**2))
        self.flux = direction * spread(np.where(moves, length / self.t, used))
        self.y = np.where(spread(moves), y, spread(self.t) * self.flux)
        self._miss, self._dt, self._dy, self._dflux = y - self.y, 0 * self.t, 0 * y, 0 * y

    def _dot(self, one: Array, other: Array) -> Array:
        return self.blocks.total(one * other)

    def _length(self, v: Array) -> Array:
        return np.sqrt(self._dot(v, v))

    def _unit(self, v: Array) -> Array:
        return v / self.blocks.spread(np.where((length := self._length(v)) > 0, length, 1))

    def products(self, length: float = 0.0) -> Array:
        y, flux = self.y + length * self._dy, self.flux + length * self._dflux
        return (self.t + length * self._dt - self._dot(y, flux)) / self._softness

    def guess(self) -> Array:
        return self.flux

    def force(self) -> Array:
        return self.blocks.back(self.flux)

    def is_flat(self, size: float) -> np.ndarray:
        """Say which blocks are heading for y = 0."""
        return (self._length(self.y) <= size * (1 - self._length(self.flux))) & (self.weights > 0)

    def linearise(self) -> Nodal:
        spread, t, y, flux = self.blocks.spread, self.t, self.y, self.flux
        self._dets = t**2 - self._dot(y, y), 1 - self._dot(flux, flux)
        primal, dual = map(np.sqrt, self._dets)
        norm = np.sqrt(2 + 2 * (t - self._dot(y, flux)) / (primal * dual))
        self._w = (1 / dual + t / primal) / norm, -(flux / spread(dual * norm) + y / spread(primal * norm))
        self.axis = self._unit(self._w[1])
        self._slopes = np.array([dual / primal, dual / primal / (2 * self._w[0] ** 2 - 1)])
        self.slopes = self._slopes / (1 + self._give * self._slopes)
        return 0.0

    def _times(self, factors: Array, v: Array) -> Array:
        along = self.axis * self.blocks.spread(self._dot(self.axis, v))
        return self.blocks.spread(factors[0]) * (v - along) + self.blocks.spread(factors[1]) * along

    def stiffness(self, step: Array) -> Array:
        return self.blocks.back(self._times(self.slopes, self.blocks.of(step)))

    def _scaled(self, head: Array, tail: Array, power: int = 1) -> Pair:
        """Apply W, or its inverse."""
        w0, w1, spread = self._w[0], power * self._w[1], self.blocks.spread
        factor, cross = np.sqrt(self._slopes[0]) ** power, self._dot(w1, tail)
        return factor * (w0 * head + cross), spread(factor) * (tail + spread(head + cross / (1 + w0)) * w1)

    def _correction(self) -> Pair:
        """Return Mehrotra's second-order term for the present step."""
        spread, (l0, l1) = self.blocks.spread, self._scaled(self.t, self.y)
        (a0, a1), (b0, b1) = self._scaled(self._dt, self._dy), self._scaled(0 * self._dt, -self._dflux, -1)
        v0, v1 = a0 * b0 + self._dot(a1, b1), spread(a0) * b1 + spread(b0) * a1
        head = (l0 * v0 - self._dot(l1, v1)) / np.sqrt(self._dets[0] * self._dets[1])
        return self._scaled(head, (v1 - spread(head) * l1) / spread(l0))

    def aim(self, mu: float, corrected: bool) -> Array:
        spread, (w0, w1) = self.blocks.spread, self._w
        share = np.maximum(self._softness * mu, LEAST_PRODUCT * self.t) / self._dets[0]
        head, tail = share * self.t - 1, self.flux - spread(share) * self.y
        if corrected:
            head, tail = (part - less for part, less in zip((head, tail), self._correction(), strict=True))
        self._lean, self._rise = w1 * spread(2 * w0 / (2 * w0**2 - 1)), head / (self._slopes[0] * (2 * w0**2 - 1))
        self._rest = self._lean * spread(head) - tail
        return self.blocks.back(self._rest + self._times(self.slopes, self._miss - self._give * self._rest))

    def follow(self, step: Array) -> float:
        wanted = self._live * self.blocks.of(step) + self._miss - self._give * self._rest
        self._dy = self._times(1 / (1 + self._give * self._slopes), wanted)
        self._dflux = self._rest + self._times(self.slopes, wanted)
        self._dt = self._rise - self._dot(self._lean, self._dy)
        primal = self._nearness(self.t * self._dt, self._dt**2, self.y, self._dy, self._dets[0])
        return max(primal, self._nearness(0.0, 0.0, self.flux, self._dflux, self._dets[1]))

    def _nearness(self, cross: Nodal, square: Nodal, v: Array, step: Array, det: Array) -> float:
        """The determinant is quadratic along a step. Return 1 over its first root."""
        cross, square = cross - self._dot(v, step), square - self._dot(step, step)
        roots = (np.sqrt(np.maximum(cross**2 - square * det, 0)) - cross) / det
        return float(np.max(roots, initial=0, where=self.weights > 0))

    def advance(self, length: float) -> None:
        self.y, self.flux = self.y + length * self._dy, self.flux + length * self._dflux
        self.t = np.where(self.weights > 0, self.t + length * self._dt, self.t)
        self._miss = self._miss + length * (self._give * self._dflux - self._miss)


class LocalNorms(Norms):
    """Norms of the control's own entries: the L1 term, or the groups."""

    def linearise(self) -> Array:
        super().linearise()
        across, along = map(self.blocks.spread, self.slopes)
        return self.blocks.back(np.where(abs(self.axis) == 1, along, across))
