"""Minimising F's second-order expansion plus a psi with a total variation, by Mehrotra's interior point method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.subproblem.barriers import Barrier, Bound, Scales
from dcocp.subproblem.cones import LEAST_PRODUCT, Blocks, LocalNorms, Norms
from dcocp.subproblem.coupled import Coupled
from dcocp.subproblem.edge_system import EdgeSystem
from dcocp.subproblem.grouped import Grouped
from dcocp.subproblem.smooth import Smooth

CONDITION = 1e12  # the most that an edge's stiffness may be, beside a, so that the factorisation keeps some digits
FIXED = 1e30  # the stiffness, beside a, of an entry whose bounds are equal
SHORT, LIFT = 0.2, 10  # after a step this short, mu may have been too small for the imbalance, and rises by this factor
FRACTIONS = 0.9, 0.995  # of the way to the cones' edge, after a short prediction and after a full one
CG_REDUCTION, MOST_CG_STEPS = 1e-2, 200  # of the gap
MODEL_REDUCTION = 1e-10  # of the squared load


class CentralPath:
    """The iterate x, which need not be feasible, with the expansion's gradient q there, and the barriers.

    It lasts for a run, so that each subproblem begins with the multipliers and the mu of the one before.
    """

    def __init__(self, smooth: Smooth, system: EdgeSystem) -> None:
        self.smooth, self.system, self.space = smooth, system, smooth.space
        self.mu, self._guesses = math.inf, dict[str, Array]()
        self._rounding: Array | None = None  # x, less the latest rounded control

    def begin(self, psi: Coupled, start: Control) -> None:
        """Expand F at an evaluated control."""
        smooth, space, local = self.smooth, self.space, psi.local
        self.psi, self.start, self.x, self.q, self.a = psi, start, start.values, start.gradient, -space.max(-local.a)
        self._movable = np.broadcast_to(np.less(local.lower, local.upper), self.x.shape)
        if self._rounding is not None:
            self.x, self.q = self.x + (back := self._movable * self._rounding), self.q + smooth.hessian(start, back)
        slope = psi.variation.added(start)
        t = local.minimiser(slope)
        self._tension = space.integral(psi.variation.largest_tension) / space.volume
        self._force = max(self._tension, space.norm(local.c - slope - local.a * t) / math.sqrt(space.volume))
        self._size = space.max(abs(self.x))
        if self._rounding is None:
            self._size = max(self._size, space.max(abs(local.c - slope)) / (self.a + smooth.curvature(start))) or 1.0
        self._centre(min(self.mu, self._size))
        if (mu := min(self._unbalanced / self._total, self._size)) > LIFT * self.mu:
            self._centre(mu)

    def _centre(self, mu: float) -> None:
        """Make the barriers anew, with all products near mu."""
        space, local, variation, x = self.space, self.psi.local, self.psi.variation, self.x
        self._size = max(self._size, mu)
        scales, named = Scales(max(mu, LEAST_PRODUCT * self._size / 100), self._size, self._force), dict[str, Barrier]()

        def guess(name: str, like: Array) -> Array:
            return self._guesses.get(name, np.zeros_like(like))

        differences = variation.differences
        shares = differences.measures * space.volume / space.sum(differences.measures.sum())
        blocks = Blocks(variation.weights, shares, differences.of, variation.tension, _row_sums, lambda x: x[:, None])
        jumps, give = differences.of(x), self._tension / (CONDITION * self.a)
        self.edges = named["edges"] = Norms(blocks, jumps, guess("edges", jumps), scales, give)
        if isinstance(local, Grouped):
            groups, weight = local.groups, local.group_weight
            blocks = Blocks(
                groups.weights * weight,
                groups.weights,
                _same,
                groups.spread(weight).__mul__,
                groups.total,
                groups.spread,
            )
            named["groups"] = LocalNorms(blocks, x, guess("groups", x), scales)
        # Where the bounds allow only one side of its kink, the L1 term is linear.
        own = local.weight * ((local.lower < local.kink) & (local.kink < local.upper) & self._movable)
        self._linear = (local.weight - own) * np.where(local.kink < local.upper, 1, -1)
        if space.any(own > 0):
            blocks = Blocks(space.weights * own, space.weights, _same, own.__mul__, _same, _same)
            named["l1"] = LocalNorms(blocks, x - local.kink, guess("l1", x), scales)
        for name, sign, bound in (("lower", 1, local.lower), ("upper", -1, local.upper)):
            if space.any(at := np.isfinite(bound) & self._movable):
                named[name] = Bound(at, sign, space.weights, sign * (x - bound), guess(name, x), scales)
        self._names, self.barriers = list(named), list(named.values())
        self._total = space.sum(sum(barrier.weights.sum() for barrier in self.barriers))
        self._measure()

    def _mu(self, length: float = 0.0) -> float:
        return self.space.sum(sum(each.weights @ each.products(length) for each in self.barriers)) / self._total

    def _measure(self) -> None:
        local = self.psi.local
        self._pushes = self._linear + sum(barrier.force() for barrier in self.barriers[1:])
        self._residual = self._movable * (self.q + local.a * self.x - local.c + self.edges.force() + self._pushes)
        self.mu, self._unbalanced = self._mu(), self.space.norm(self._residual) ** 2 / (2 * self.a)

    @property
    def gap(self) -> float:
        """About the duality gap of `rounded`."""
        return max(self.mu - LIFT * LEAST_PRODUCT * self._size, 0) * self._total + self._unbalanced

    def step(self, eps: float) -> None:
        """Predict how far mu can fall, with the learnt Hessian alone, and then take a step towards that."""
        precondition = self._factorised()
        predicted = self._length(precondition(self._load(0.0, False)))
        mu = self.mu * min(self._mu(predicted) / self.mu, 1) ** 3
        step = precondition(load := self._load(mu, True))
        if self._length(step) < max(SHORT, predicted / 2):  # the correction has misled
            step = precondition(load := self._load(mu := max(mu, self.mu / 4), False))
        wanted = max(self._unbalanced, mu * self._total * (self.gap > self._unbalanced), eps)
        step, action = self._refined(step, load, precondition, 2 * self.a * CG_REDUCTION * wanted)
        length = self._length(step, float(np.interp(predicted, (0, 1), FRACTIONS)))
        self.x, self.q = self.x + length * step, self.q + length * action
        for barrier in self.barriers:
            barrier.advance(length)
        self._measure()
        self._guesses = {name: barrier.guess() for name, barrier in zip(self._names, self.barriers, strict=True)}
        if length < SHORT and self._unbalanced > self.mu * self._total and self.mu < self.space.max(abs(step)):
            self._centre(LIFT * self.mu)

    def _factorised(self) -> Callable[[Array], Array]:
        diagonal, edges = self.psi.local.a + sum(barrier.linearise() for barrier in self.barriers), self.edges
        along = edges.axis[:, :, None] * edges.axis[:, None, :]
        slopes = (edges.blocks.weights * edges.slopes)[:, :, None, None]
        blocks = slopes[0] * (np.eye(along.shape[1]) - along) + slopes[1] * along
        self.system.factorise(np.where(self._movable, diagonal, FIXED * self.a), blocks)
        solve = self.system.with_memory(self.smooth.memory)

        def inverse(r: Array) -> Array:
            return self._movable * solve(r)

        def with_groups(r: Array) -> Array:
            """The factorisation has only the diagonal of the groups' stiffness. CG adds the rest, at no PDE solve."""
            return self._refined(inverse(r), r, inverse, MODEL_REDUCTION * self.space.inner(r, r), learnt=True)[0]

        return with_groups if "groups" in self._names else inverse

    def _load(self, mu: float, corrected: bool) -> Array:
        return self._movable * (-self._residual - sum(barrier.aim(mu, corrected) for barrier in self.barriers))

    def _length(self, step: Array, fraction: float = 1.0) -> float:
        """Have the barriers follow a step of x. Return how much of it can be taken."""
        return fraction / max(self.space.max([barrier.follow(step) for barrier in self.barriers]), fraction)

    def _apply(self, p: Array, learnt: bool) -> tuple[Array, Array]:
        action = self.smooth.memory.action(p) if learnt else self.smooth.hessian(self.start, p)
        whole = action + self.psi.local.a * p + sum(barrier.stiffness(p) for barrier in self.barriers)
        return action, self._movable * whole

    def _refined(
        self, step: Array, load: Array, precondition: Callable[[Array], Array], enough: float, learnt: bool = False
    ) -> tuple[Array, Array]:
        """Return Newton's step and H times it, by CG from the preconditioner's answer."""
        space, (action, whole) = self.space, self._apply(step, learnt)
        r, p, previous = load - whole, 0 * load, 1.0
        for _ in range(MOST_CG_STEPS):
            if space.inner(r, r) <= enough or not (rz := space.inner(r, z := precondition(r))) > 0:
                break
            p, previous = z + rz / previous * p, rz
            hp, ap = self._apply(p, learnt)
            if (curvature := space.inner(p, ap)) <= 0:
                raise SolveFailure("The subproblem is not convex.")
            step, action, r = step + rz / curvature * p, action + rz / curvature * hp, r - rz / curvature * ap
        return step, action

    def rounded(self) -> Control:
        """Return a feasible control near x that lies exactly on the kinks which x is heading for.

        It knows the expansion's value and gradient.
        """
        local, start, stiffness = self.psi.local, self.start, self._force / self._size
        t = (near := replace(local, a=stiffness, c=0.0)).minimiser(-self._pushes - stiffness * self.x)
        u = self.psi.variation.differences.levelled(t, self.edges.is_flat(self._size), near.is_pinned(t))
        rounded = Control(start.layout, local.clip(u), self.edges.flux)
        self._rounding = self.x - rounded.values
        return self.smooth.moved(start, rounded, self.q - start.gradient - self.smooth.hessian(start, self._rounding))


def _same(x: Array) -> Array:
    return x


def _row_sums(x: Array) -> Array:
    return x[:, 0] if x.shape[1] == 1 else x @ np.ones(x.shape[1])
