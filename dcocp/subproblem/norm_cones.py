"""A sum of weight |y| over the blocks of y = K x, as second-order cones: the L1 term, the groups or a total variation.

Each block has the slack s = (t, y) with |y| <= t, and the multiplier z = (1, -p) with |p| <= 1. Their product is
t - <y, p>. With J = diag(1, -I) and det s = t^2 - |y|^2, the Nesterov-Todd scaling W, for which W^2 s = z, is

    W^2 = eta (2 w w^T - J),    eta = sqrt(det z / det s),
    w = z / sqrt(det z) + J s / sqrt(det s), scaled to det w = 1.

Newton's equation for the central path is W^2 ds + dz = c, with c = mu J s / det s - z. Let k = 2 w_0^2 - 1 and
l = 2 w_0 w_1 / k. The first row gives dt, and the others then dp:

    dt = c_0 / (eta k) - <l, dy>,    dp = c_0 l - c_1 + G dy,

where G is eta / k along w_1, and eta across it. With the residual r = K x - y and a dual regularisation delta, which
bounds G by 1 / delta, the last equation is dy = K dx + r - delta dp.

References
----------
Nesterov and Todd, "Self-scaled barriers and interior-point methods for convex programming".
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.subproblem.cones import Cone

LinearMap = Callable[[np.ndarray], np.ndarray]
Pair = tuple[Array, Array]  # a vector of each cone: a number, and a block
LEAST_PRODUCT = 1e-13  # of t: a smaller t - <y, p> would be mostly round-off


class Blocks(NamedTuple):
    """The terms of the sum, and the arithmetic of their blocks."""

    weights: Array
    shares: Array  # of the measure
    sizes: Array  # a typical |y|
    forward: LinearMap  # K
    adjoint: LinearMap  # from p to the gradient, K^T (weights p)
    total: LinearMap  # from the products of entries to each block's inner product
    spread: LinearMap  # from a number for each block to its entries

    def dot(self, one: Array, other: Array) -> Array:
        return self.total(one * other)

    def length(self, v: Array) -> Array:
        return np.sqrt(self.dot(v, v))

    def unit(self, v: Array) -> Array:
        length = self.length(v)
        return v / self.spread(np.where(length > 0, length, 1))


class NesterovTodd:
    """The Nesterov-Todd scaling at one point, in the symbols above."""

    def __init__(self, blocks: Blocks, t: Array, y: Array, p: Array) -> None:
        self.blocks = blocks
        self.det_s = t**2 - blocks.dot(y, y)
        self.det_z = 1 - blocks.dot(p, p)
        root_s = np.sqrt(self.det_s)
        root_z = np.sqrt(self.det_z)
        root_w = np.sqrt(2 + 2 * (t - blocks.dot(y, p)) / (root_s * root_z))
        self.eta = root_z / root_s
        self.w0 = (1 / root_z + t / root_s) / root_w
        self.w1 = -(p / blocks.spread(root_z * root_w) + y / blocks.spread(root_s * root_w))
        self.k = 2 * self.w0**2 - 1
        self.l = self.w1 * blocks.spread(2 * self.w0 / self.k)
        self.axis = blocks.unit(self.w1)

    def apply(self, v: Pair, power: int = 1) -> Pair:
        """Return W v, or with a power of -1 its inverse."""
        spread = self.blocks.spread
        w1 = power * self.w1
        factor = np.sqrt(self.eta) ** power
        cross = self.blocks.dot(w1, v[1])
        return factor * (self.w0 * v[0] + cross), spread(factor) * (v[1] + spread(v[0] + cross / (1 + self.w0)) * w1)

    def stretch(self, v: Array, across: Array, along: Array) -> Array:
        """Multiply the parts of each block across w_1 and along it by these factors."""
        spread = self.blocks.spread
        parallel = self.axis * spread(self.blocks.dot(self.axis, v))
        return spread(across) * (v - parallel) + spread(along) * parallel


class Target(NamedTuple):
    """dt and dp, if dy were 0."""

    dt: Array
    dp: Array


class NormStep(NamedTuple):
    dt: Array
    dy: Array
    dp: Array
    inverse_length: float


class NormCones(Cone):
    """The cones of the blocks that have a weight. The others keep y = p = 0."""

    def __init__(self, blocks: Blocks, y: Array, p: Array, mu: float, delta: Nodal = 0.0) -> None:
        """y and p are guesses. The one that is further from its kink decides on a pair on the central path."""
        live = blocks.weights > 0
        self.blocks = blocks
        self.shares = live * blocks.shares
        self._live = live
        self._delta = delta
        self._rate = np.divide(blocks.shares, blocks.weights, out=np.zeros(len(live)), where=live)
        y = blocks.spread(live) * y
        product = np.where(live, mu * self._rate, blocks.sizes)
        self.t, self.y, self.p = _centred(blocks, y, blocks.spread(live) * p, product)
        self._residual = y - self.y
        self.scaling = NesterovTodd(blocks, self.t, self.y, self.p)

    def complementarity(self, step: NormStep | None = None, length: float = 0.0) -> float:
        t = self.t if step is None else self.t + length * step.dt
        y = self.y if step is None else self.y + length * step.dy
        p = self.p if step is None else self.p + length * step.dp
        # Products that rest at their floor must not hold up the others.
        return float(self.blocks.weights @ np.maximum(t - self.blocks.dot(y, p) - 2 * LEAST_PRODUCT * t, 0))

    def infeasibility(self) -> float:
        return float(self.shares @ (self.blocks.dot(self._residual, self._residual) / self.blocks.sizes**2))

    def multipliers(self) -> Array:
        return self.p

    def gradient(self) -> Array:
        return self.blocks.adjoint(self.p)

    def is_zero(self) -> Mask:
        """Say which blocks are heading for y = 0."""
        return self._live & (self.blocks.length(self.y) <= self.blocks.sizes * (1 - self.blocks.length(self.p)))

    def eigenvalues(self) -> Pair:
        """Return those of (G^-1 + delta)^-1, the derivative of p by K x: across w_1, and along it."""
        eta = self.scaling.eta
        return eta / (1 + self._delta * eta), eta / (self.scaling.k + self._delta * eta)

    def diagonal(self) -> Nodal:
        return 0.0

    def hessian(self, dv: Array) -> Array:
        return self.blocks.adjoint(self.scaling.stretch(self.blocks.forward(dv), *self.eigenvalues()))

    def target(self, mu: float, predictor: NormStep | None = None) -> Target:
        spread = self.blocks.spread
        W = self.scaling
        factor = np.maximum(mu * self._rate, LEAST_PRODUCT * self.t) / W.det_s
        c0 = factor * self.t - 1
        c1 = self.p - spread(factor) * self.y
        if predictor is not None:
            correction = self._correction(predictor)
            c0 = c0 - correction[0]
            c1 = c1 - correction[1]
        return Target(self._live * c0 / (W.eta * W.k), spread(c0) * W.l - c1)

    def _correction(self, step: NormStep) -> Pair:
        """Return Mehrotra's term W x, where (W s) o x = (W ds) o (W^-1 dz) in the cone's Jordan product o."""
        blocks = self.blocks
        W = self.scaling
        v0, v1 = W.apply((self.t, self.y))
        a0, a1 = W.apply((step.dt, step.dy))
        b0, b1 = W.apply((np.zeros_like(step.dt), -step.dp), -1)
        product0 = a0 * b0 + blocks.dot(a1, b1)
        product1 = blocks.spread(a0) * b1 + blocks.spread(b0) * a1
        x0 = (v0 * product0 - blocks.dot(v1, product1)) / np.sqrt(W.det_s * W.det_z)
        x1 = (product1 - blocks.spread(x0) * v1) / blocks.spread(v0)
        return W.apply((x0, x1))

    def _unregularised(self, target: Target, Kdx: Nodal) -> Array:
        """Return dy + delta G dy."""
        delta = self.blocks.spread(self._delta) if isinstance(self._delta, np.ndarray) else self._delta
        return Kdx + self._residual - delta * target.dp

    def offset(self, target: Target) -> Array:
        dp = target.dp + self.scaling.stretch(self._unregularised(target, 0.0), *self.eigenvalues())
        return self.blocks.adjoint(dp)

    def step(self, target: Target, dv: Array) -> NormStep:
        blocks = self.blocks
        W = self.scaling
        across, along = self.eigenvalues()
        v = self._unregularised(target, blocks.spread(self._live) * blocks.forward(dv))
        dy = W.stretch(v, across / W.eta, along * W.k / W.eta)
        dp = target.dp + W.stretch(v, across, along)
        dt = target.dt - blocks.dot(W.l, dy)
        primal = _inverse_length(W.det_s, self.t * dt - blocks.dot(self.y, dy), dt**2 - blocks.dot(dy, dy))
        dual = _inverse_length(W.det_z, -blocks.dot(self.p, dp), -blocks.dot(dp, dp))
        return NormStep(dt, dy, dp, float(np.max(np.maximum(primal, dual), initial=0, where=self._live)))

    def advance(self, step: NormStep, length: float) -> None:
        delta = self.blocks.spread(self._delta) if isinstance(self._delta, np.ndarray) else self._delta
        self.y = self.y + length * step.dy
        self.p = self.p + length * step.dp
        self.t = self.t + length * step.dt
        self._residual = (1 - length) * self._residual + length * delta * step.dp
        # Round-off must not take a pair out of its cone.
        self.t = np.maximum(self.t, (1 + LEAST_PRODUCT / 100) * self.blocks.length(self.y))
        self.p = self.p / self.blocks.spread(np.maximum((1 + LEAST_PRODUCT / 100) * self.blocks.length(self.p), 1))
        self.scaling = NesterovTodd(self.blocks, self.t, self.y, self.p)


class LocalNormCones(NormCones):
    """Norms of the control's own entries, with K = I: the groups, or the L1 term, whose blocks are single entries."""

    def diagonal(self) -> Array:
        across, along = self.eigenvalues()
        is_scalar = self.blocks.total is identity
        return self.blocks.adjoint(self.blocks.spread(along if is_scalar else across))


def identity(x: Array) -> Array:
    return x


def _centred(blocks: Blocks, y: Array, p: Array, product: Array) -> tuple[Array, Array, Array]:
    """Return t, y and p with y = t p and t - <y, p> = product. They keep the given y, or else the given p."""
    length = blocks.length(y)
    used = blocks.length(p)
    direction = blocks.unit(np.where(blocks.spread(used > 0), p, y))
    # If y is kept but points elsewhere than p, that mismatch is a part of the gap.
    mismatch = np.maximum(np.maximum(product, LEAST_PRODUCT * length), length * used - blocks.dot(y, p))
    used = np.minimum(used, 1 - np.clip(np.sqrt(product / blocks.sizes), LEAST_PRODUCT, 1))
    keeps_y = length > blocks.sizes * (1 - used)
    t = np.where(keeps_y, (mismatch + np.sqrt(mismatch**2 + 4 * length**2)) / 2, product / (1 - used**2))
    p = direction * blocks.spread(np.where(keeps_y, length / t, used))
    return t, np.where(blocks.spread(keeps_y), y, blocks.spread(t) * p), p


def _inverse_length(det: Array, cross: Array, square: Array) -> Array:
    """Along a step the determinant is det + 2 cross s + square s^2. Return 1 over its first root."""
    return (np.sqrt(np.maximum(cross**2 - square * det, 0)) - cross) / det
