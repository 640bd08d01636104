"""A sum of weight |y| over the blocks of y = K x, as second-order cones: the groups, or a total variation.

Each block has the slack s = (t, y) with |y| <= t, and the multiplier z = (1, -p) with |p| <= 1. Their product is
t - <y, p>. With J = diag(1, -I) and det s = t^2 - |y|^2, the Nesterov-Todd scaling W, for which W^2 s = z, is

    W^2 = eta (2 w w^T - J),    eta = sqrt(det z / det s),
    w = z / sqrt(det z) + J s / sqrt(det s), scaled to det w = 1.

Newton's equation for the central path is W^2 ds + dz = c, with c = mu J s / det s - z. Let k = 2 w_0^2 - 1 and
l = 2 w_0 w_1 / k. The first row gives dt, and the others then dp:

    dt = c_0 / (eta k) - <l, dy>,    dp = c_0 l - c_1 + G dy,

where G is eta / k along w_1, and eta across it. With the residual r = K x - y and a dual regularisation delta, which
bounds G by 1 / delta, the last equation is dy = K dx + r - delta dp. The barrier function is

    weight (t + <p, r> + |r|^2 / (2 delta)) - mu share / 2 log det s.

A block that turns would leave its cone after a tiny step, since that is curved. So only the part of a step along y, or
along p, limits its length, and where need be t rises, or p shrinks, by a term of second order.

References
----------
Nesterov and Todd, "Self-scaled barriers and interior-point methods for convex programming".
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.subproblem.cones import Cone

LinearMap = Callable[[np.ndarray], np.ndarray]
Pair = tuple[Array, Array]  # a vector of each cone: a number, and a block
KEPT_IN_A_TURN = 0.5  # of the determinant; with all of it, a step would never use the room in the cone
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
    inverse_lengths: tuple[float, float]


class NormCones(Cone):
    """The cones of the blocks that have a weight. The others keep y = p = 0."""

    def __init__(self, blocks: Blocks, y: Array, p: Array, mu: float, delta: Nodal = 0.0) -> None:
        """y and p are guesses. The one that is further from its kink decides on a pair on the central path."""
        live = blocks.weights > 0
        self.blocks = blocks
        self.shares = live * blocks.shares
        self._live = live
        self._delta = delta
        self._spread_delta = blocks.spread(delta) if isinstance(delta, np.ndarray) else delta
        self._rate = np.divide(blocks.shares, blocks.weights, out=np.zeros(len(live)), where=live)
        y = blocks.spread(live) * y
        product = np.where(live, mu * self._rate, blocks.sizes)
        self.t, self.y, self.p = _centred(blocks, y, blocks.spread(live) * p, product)
        self._residual = y - self.y
        self.scaling = NesterovTodd(blocks, self.t, self.y, self.p)

    def complementarity(self, step: NormStep | None = None, length: float = 0.0) -> float:
        t, y, p = (self.t, self.y, self.p) if step is None else self._end(step, length, length)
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

    def _product(self, mu: float) -> Array:
        """Return t - <y, p> on the central path."""
        return np.maximum(mu * self._rate, LEAST_PRODUCT * self.t)

    def target(self, mu: float, predictor: NormStep | None = None) -> Target:
        spread = self.blocks.spread
        W = self.scaling
        factor = self._product(mu) / W.det_s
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
        return Kdx + self._residual - self._spread_delta * target.dp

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
        dy_along = blocks.dot(blocks.unit(self.y), dy)
        dp_along = blocks.dot(blocks.unit(self.p), dp)
        primal = _inverse_length(W.det_s, self.t * dt - blocks.dot(self.y, dy), dt**2 - dy_along**2)
        dual = _inverse_length(W.det_z, -blocks.dot(self.p, dp), -(dp_along**2))
        most = partial(np.max, initial=0, where=self._live)
        return NormStep(dt, dy, dp, (most(primal), most(dual)))

    def barrier_change(self, mu: float, step: NormStep, length: float) -> float:
        dot = self.blocks.dot
        dt = length * step.dt
        dy = length * step.dy
        dt = dt + _lift(self.blocks, self.t + dt, self.y, dy)
        dr = length * (self._spread_delta * step.dp - self._residual)
        growth = ((2 * self.t + dt) * dt - dot(2 * self.y + dy, dy)) / self.scaling.det_s
        logarithm = np.log1p(np.maximum(growth, LEAST_PRODUCT - 1))
        square = dot(2 * self._residual + dr, dr) / np.where(self._delta, self._delta, np.inf)
        return float(self.blocks.weights @ (dt + dot(self.p, dr) + (square - self._product(mu) * logarithm) / 2))

    def _end(self, step: NormStep, length: float, dual_length: float) -> tuple[Array, Array, Array]:
        t = self.t + length * step.dt
        dy = length * step.dy
        dp = dual_length * step.dp
        p = (self.p + dp) / self.blocks.spread(1 + _lift(self.blocks, np.ones_like(t), self.p, dp))
        return t + _lift(self.blocks, t, self.y, dy), self.y + dy, p

    def advance(self, step: NormStep, length: float, dual_length: float) -> None:
        self.t, self.y, self.p = self._end(step, length, dual_length)
        self._residual = (1 - length) * self._residual + length * self._spread_delta * step.dp
        self._rescale()

    def close(self, may_shrink: bool) -> None:
        """t can always make room for y."""
        y = self.y + self._residual
        self.t = self.t + np.maximum(self.blocks.length(y) - self.blocks.length(self.y), 0)
        self.y = y
        self._residual = np.zeros_like(y)
        self._rescale()

    def _rescale(self) -> None:
        # Round-off must not take a pair out of its cone.
        self.t = np.maximum(self.t, (1 + LEAST_PRODUCT / 100) * self.blocks.length(self.y))
        self.p = self.p / self.blocks.spread(np.maximum((1 + LEAST_PRODUCT / 100) * self.blocks.length(self.p), 1))
        self.scaling = NesterovTodd(self.blocks, self.t, self.y, self.p)


class GroupCones(NormCones):
    """Norms of the control's own entries, with K = I."""

    def diagonal(self) -> Array:
        return self.blocks.adjoint(self.blocks.spread(self.eigenvalues()[0]))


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


def _lift(blocks: Blocks, t: Array, v: Array, dv: Array) -> Array:
    """Return what t has to gain, for (t, v + dv) to keep a share of the determinant that it has if v does not turn."""
    axis = blocks.unit(v)
    along = blocks.dot(axis, dv)
    across = dv - axis * blocks.spread(along)
    lacking = np.maximum(
        blocks.dot(across, across) - (1 - KEPT_IN_A_TURN) * (t**2 - (blocks.length(v) + along) ** 2), 0
    )
    return lacking / (np.sqrt(t**2 + lacking) + t)


def _inverse_length(det: Array, cross: Array, square: Array) -> Array:
    """Along a step the determinant is det + 2 cross s + square s^2. Return 1 over its first root."""
    return (np.sqrt(np.maximum(cross**2 - square * det, 0)) - cross) / det
