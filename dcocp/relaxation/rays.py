"""A relaxed control as a size for each group, along the group's direction. Along it, a group is like one node."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import cast

import numpy as np

from dcocp.aliases import Array
from dcocp.relaxation.envelope import Envelope, Span
from dcocp.relaxation.group_nodes import GroupNodes
from dcocp.relaxation.nodes import Nodes
from dcocp.space import Control, Layout
from dcocp.space.groups import Groups
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import FunctionalLike, Smooth


@dataclass
class Rays:
    """One field, whose nodes are their own groups. They have the direction 1, and their values as sizes."""

    nodes: Nodes
    envelope: Envelope  # whose own nodes may have a lower penalty
    sizes: Array
    aims: Array  # the sizes at which each is best by itself

    def __post_init__(self) -> None:
        self.direction, self.span = np.ones_like(self.sizes), self.envelope.span(self.sizes)

    def mean(self, f: Callable[[Array], Array]) -> Array:
        """Return the mean of f over the two sizes that each group mixes."""
        return self.span.mean(self.sizes, *map(f, self.span))

    def relaxed(self) -> Array:
        """Return the envelope's value."""
        return self.mean(self.nodes.value)

    def resizing(self, rho: float) -> Pointwise:
        """Return a model of the envelope for the sizes."""
        return self.envelope.model(self.sizes, self.aims, rho)

    def model(self, rho: float) -> tuple[Pointwise, Array]:
        """Return a model of the envelope for the entries, and the weights of the groups' norms in it."""
        return self.resizing(rho), np.zeros_like(self.sizes)


class GroupRays(Rays):
    """A group at zero points to its best values or, if those are zero too, where it is pulled."""

    def __init__(self, envelope: Envelope, nodes: GroupNodes, u: Array, q: Array, best: Array) -> None:
        groups, self.whole, self.u = nodes.groups, nodes, u
        towards = np.where(groups.spread(groups.sizes(best) > 0), best, nodes.pull(q))
        towards = np.where(groups.spread((sizes := groups.sizes(u)) > 0), u, towards)
        direction = towards / groups.spread(np.where((length := groups.sizes(towards)) > 0, length, 1))
        along = nodes.along(direction)
        least, aims = along.minimum(groups.total(q * direction))
        aims[np.isinf(least)] = np.inf
        lowered = replace(along, beta=envelope.nodes.beta, l1=envelope.nodes.l1)
        super().__init__(along, envelope.on(lowered), np.clip(sizes, along.lower, along.upper), aims)
        self.direction = direction

    def model(self, rho: float) -> tuple[Pointwise, Array]:
        """A group keeps its shares of two sizes, and both move with u. The larger has to stay within the bounds."""
        nodes, groups, span, s, u = self.whole, self.whole.groups, self.span, self.sizes, self.u
        radial, mixed = self.envelope.nodes, span.bridged & (s > 0)
        low, high = (np.where(mixed, end / np.where(mixed, s, 1), 1.0) for end in span)
        a = radial.a * span.mean(s, low**2, high**2)
        weight = span.mean(s, low * radial.slope(span.low), high * radial.slope(span.high))
        near, far = groups.spread(1 / np.where(low > 0, low, high)), groups.spread(1 / high)
        off = groups.spread(span.bridged & (s == 0))
        lower = np.minimum(np.maximum(nodes.lower * far, nodes.lower * near), u)
        upper = np.maximum(np.minimum(nodes.upper * far, nodes.upper * near), u)
        lower, upper, a = np.where(off, 0, lower), np.where(off, 0, upper), groups.spread(a)
        curvature = np.maximum(a, rho)
        c = nodes.c + (curvature - a) * u
        return Pointwise(curvature, c, nodes.weight, np.clip(0.0, lower, upper), lower, upper), weight


def rays_of(envelope: Envelope, nodes: Nodes | GroupNodes, u: Array, q: Array, least: Array, best: Array) -> Rays:
    if isinstance(nodes, GroupNodes):
        return GroupRays(envelope, nodes, u, q, best)
    return Rays(nodes, envelope, u, np.where(np.isinf(least), np.copysign(np.inf, -q), best))


def joined_span(spans: list[Span]) -> Span:
    return Span(*map(np.concatenate, zip(*spans, strict=True)))


def joined(models: list[Pointwise]) -> Pointwise:
    return Pointwise(*(np.concatenate([getattr(m, part.name) for m in models]) for part in fields(Pointwise)))


class OnRays:
    """F as a function of the groups' sizes. A total variation is in it as the linear term that its flux gives."""

    def __init__(
        self, smooth: Smooth, groups: Groups, direction: Array, tension: Array, clip: Callable[[Array], Array]
    ) -> None:
        self._clip = clip
        self.whole, self.groups, self.direction, self.tension = smooth, groups, direction, tension
        self.layout, F = cast(Layout, groups), smooth.F
        self.quadratic, self.convex, self.kinked, self.compiled = F.quadratic, F.convex, F.kinked, F.compiled
        self.cheap_gradient = F.cheap_gradient

    def begin(self, u: Control, sizes: Array) -> tuple[Smooth, Control]:
        """Return this F with what has been learnt of it, and u as a point of it."""
        smooth, memory = Smooth(cast(FunctionalLike, self)), self.whole.memory
        smooth.gauss_newton, rows = self.whole.gauss_newton, [self._down(row) for row in memory.factors]
        smooth.memory.restore(np.reshape(rows, (len(rows), len(sizes))), memory.error, memory.modulus)
        self._latest = Control(self.layout, sizes), u
        return smooth, self.evaluate(self._latest[0])

    def _down(self, x: Array) -> Array:
        return self.groups.total(self.direction * x)

    def _up(self, sizes: Array) -> Array:
        return self.direction * self.groups.spread(sizes)

    def control(self, sizes: Control) -> Control:
        """Return the evaluated control of these sizes."""
        if sizes is not self._latest[0]:
            near = self._latest[1]
            self._latest = sizes, self.whole.evaluate(near.like(self._clip(self._up(sizes.values))), near)
        return self._latest[1]

    def evaluate(self, sizes: Control) -> Control:
        u = self.control(sizes)
        return sizes.knowing(u.misfit + u.layout.inner(self.tension, u.values), self._down(u.gradient + self.tension))

    def hessian(self, sizes: Control, direction: Array, gauss_newton: bool = False) -> Array:
        at = self._latest[1] if self.quadratic else self.control(sizes)
        return self._down(self.whole.hessian(at, self._up(direction)))

    def newton_system(self, sizes: Control) -> None:
        return None

    sparse_hessian = newton_system
