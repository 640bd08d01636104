"""A relaxed control in radial form: in each group, u = s d with a size s and a direction d of size 1.

Along its ray a group is like a single node, and has that node's envelope. So a step can change the sizes alone, with
`OnRays` as its F. A step that also changes the directions needs a majorant of the group's whole envelope.

Let s = (1 - theta) s_0 + theta s_1 lie on a segment, and let k_i = s_i / s. Write E for the mean over i with the
weights 1 - theta and theta, so that E[k] = 1. Any t is then the convex combination of k_0 t and k_1 t, and

    conv phi(t) <= E[phi(k t)],   as long as k_0 t and k_1 t lie within the bounds.

The penalty is concave in the size, so it lies below its tangents at s_0 and s_1. With its slopes there,

    conv phi(t) <= a/2 E[k^2] |t|^2 + E[k slope] |t| + <weight, abs(t)> - <c, t> + a constant.

At t = u, that is the envelope along the ray. Off the segments, k_0 = k_1 = 1. The symbols are those of `group_phi`.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import cast

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.checker.group_phi import GroupPhi
from dcocp.checker.scalar_phi import ScalarPhi
from dcocp.checker.tangent import Phi
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Envelope
from dcocp.space import Control, Layout
from dcocp.space.metric import Metric
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth


class RadialForm:
    """One field of a relaxed control. A node that is its own group has the direction 1, and its value as its size.

    Attributes
    ----------
    phi : ScalarPhi
        As a function of the size, along each ray.
    envelope : Envelope
        Of that. Its own phi may have a slightly lower penalty.
    direction : ndarray
        For each entry.
    sizes, best_sizes : ndarray
        For each group: its size, and that which minimises q t + phi(t) on its ray.
    segment : Segment
        The two sizes of which each is a convex combination.
    """

    def __init__(self, phi: ScalarPhi, envelope: Envelope, direction: Array, sizes: Array, best_sizes: Array) -> None:
        self.phi = phi
        self.envelope = envelope
        self.direction = direction
        self.sizes = sizes
        self.best_sizes = best_sizes
        self.segment = envelope.segment(sizes)

    def mean(self, f: Callable[[Array], Array]) -> Array:
        """Return E[f(s)] for each group."""
        return self.segment.mean(self.sizes, f(self.segment.low), f(self.segment.high))

    def envelope_value(self) -> Array:
        return self.mean(self.phi.value)

    def majorant_in_sizes(self, rho: Nodal) -> Pointwise:
        """Return a majorant of the envelope on the rays, with a curvature of at least rho."""
        return self.envelope.majorant(self.sizes, self.best_sizes, rho)

    def majorant(self, rho: Nodal) -> tuple[Pointwise, Array]:
        """Return one of the whole envelope: the part that acts entry by entry, and the weights of the groups' sizes."""
        return self.majorant_in_sizes(rho), np.zeros_like(self.sizes)


class GroupRadialForm(RadialForm):
    """A group at zero takes the direction of its best values or, if those are zero too, that of descent."""

    def __init__(self, phi: GroupPhi, envelope: Envelope, u: Array, q: Array, best: Array) -> None:
        self._group_phi = phi
        self._u = u
        groups = phi.groups
        sizes = groups.sizes(u)
        towards = np.where(groups.spread(groups.sizes(best) > 0), best, phi.descent(q))
        towards = np.where(groups.spread(sizes > 0), u, towards)
        length = groups.sizes(towards)
        direction = towards / groups.spread(np.where(length > 0, length, 1))

        on_rays = phi.along(direction)
        least, best_sizes = on_rays.minimum(groups.total(q * direction))
        best_sizes[np.isinf(least)] = np.inf
        envelope = envelope.on(replace(on_rays, beta=envelope.phi.beta, l1=envelope.phi.l1))
        super().__init__(on_rays, envelope, direction, np.clip(sizes, on_rays.lower, on_rays.upper), best_sizes)

    def majorant(self, rho: Nodal) -> tuple[Pointwise, Array]:
        """Return the majorant at the top of this file. A proximal term about u brings its curvature up to rho."""
        phi = self._group_phi
        spread = phi.groups.spread
        radial = self.envelope.phi
        segment = self.segment
        s = self.sizes
        u = self._u

        combined = segment.has_length & (s > 0)
        k0 = np.where(combined, segment.low / np.where(combined, s, 1), 1.0)
        k1 = np.where(combined, segment.high / np.where(combined, s, 1), 1.0)
        a = spread(radial.a * segment.mean(s, k0**2, k1**2))
        size_weight = segment.mean(s, k0 * radial.slope(segment.low), k1 * radial.slope(segment.high))

        # k0 t and k1 t keep within the bounds, of which k0 = 0 asks nothing. Round-off must not exclude u itself.
        over_k0 = spread(1 / np.where(k0 > 0, k0, k1))
        over_k1 = spread(1 / k1)
        lower = np.minimum(np.maximum(phi.lower * over_k1, phi.lower * over_k0), u)
        upper = np.maximum(np.minimum(phi.upper * over_k1, phi.upper * over_k0), u)
        # At the zero end of a segment k1 is infinite. Such a group stays, until a step in the sizes moves it.
        stays = spread(segment.has_length & (s == 0))
        lower = np.where(stays, 0, lower)
        upper = np.where(stays, 0, upper)

        curvature = np.maximum(a, rho)
        c = phi.c + (curvature - a) * u
        return Pointwise(curvature, c, phi.weight, np.clip(0.0, lower, upper), lower, upper), size_weight


def radial_form(phi: Phi, envelope: Envelope, u: Array, q: Array, least: Array, best: Array) -> RadialForm:
    """Return one field's. `least` and `best` are the minimum and the minimiser of q t + phi(t)."""
    if isinstance(phi, GroupPhi):
        return GroupRadialForm(phi, envelope, u, q, best)
    best = np.where(np.isinf(least), np.copysign(np.inf, -q), best)
    return RadialForm(phi, envelope, np.ones_like(u), u, best)


def joined(majorants: list[Pointwise]) -> Pointwise:
    """Return those of all fields as one."""
    arrays = {}
    for part in fields(Pointwise):
        arrays[part.name] = np.concatenate([getattr(majorant, part.name) for majorant in majorants])
    return Pointwise(**arrays)


class OnRays:
    """F as a function of the groups' sizes s, with their directions d fixed:

        s -> F(s d) + <divergence, s d>.

    The linear term stands for a total variation, with its dual variable fixed. It is a `FunctionalLike`.
    """

    def __init__(self, smooth: Smooth, regulariser: Regulariser, u: Control, direction: Array, sizes: Array) -> None:
        """u is an evaluated control, with this direction and these sizes."""
        self._whole = smooth
        self._regulariser = regulariser
        self._direction = direction
        self._divergence = regulariser.slope(u) - u.gradient
        # The solvers ask of a layout only what any Space has, and never for a control's Functions.
        self.layout = cast(Layout, regulariser.groups)
        self._latest_sizes = Control(self.layout, sizes)
        self._latest = u

        F = smooth.F
        self.quadratic = F.quadratic
        self.convex = F.convex
        self.semismooth = F.semismooth
        self.compiled = F.compiled
        self.cheap_gradient = F.cheap_gradient
        self.error = F.error
        self.inexact = F.inexact
        self.factorisable = self.is_solved_all_at_once = self.starts_all_at_once = self.only_numbers = False
        self.outer = None
        self.metric = Metric(regulariser.groups, m=regulariser.groups.mean(smooth.metric.m))

    def begin(self) -> tuple[Smooth, Control]:
        """Return this F with the whole one's quasi-Newton Hessian, and the evaluated sizes to start from."""
        smooth = Smooth(self)
        sr1 = self._whole.hessian.sr1
        rows = [self._down(row) for row in sr1.factors]
        smooth.hessian.sr1.restore(np.reshape(rows, (len(rows), len(self.layout.weights))), sr1.error, sr1.modulus)
        return smooth, self.evaluate(self._latest_sizes)

    def _up(self, sizes: Array) -> Array:
        """Return s d."""
        return self._direction * self._regulariser.groups.spread(sizes)

    def _down(self, x: Array) -> Array:
        """Apply the adjoint of `_up`."""
        return self._regulariser.groups.total(self._direction * x)

    def control(self, sizes: Control) -> Control:
        """Return the evaluated control of these sizes."""
        if sizes is not self._latest_sizes:
            u = self._latest.like(self._regulariser.clip(self._up(sizes.values)))
            self._latest = self._whole.evaluate(u, near=self._latest)
            self._latest_sizes = sizes
        return self._latest

    def evaluate(self, sizes: Control) -> Control:
        u = self.control(sizes)
        value = u.misfit + u.layout.inner(self._divergence, u.values)
        return sizes.knowing(value, self._down(u.gradient + self._divergence))

    def value(self, sizes: Control) -> float:
        return self.evaluate(sizes).misfit

    def hessian(self, sizes: Control, direction: Array, gauss_newton: bool = False) -> Array:
        at = self._latest if self.quadratic else self.control(sizes)
        return self._down(self._whole.hessian.apply(at, self._up(direction)))

    def sparse_hessian(self, sizes: Control) -> None:
        return None

    @property
    def solves(self) -> int:
        return self._whole.F.solves

    def reset(self) -> None:
        self._whole.F.reset()
