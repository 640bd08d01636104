"""The part of the subproblem that acts node by node, its proximal map, and the duality gap that this gives.

For psi(t) = a/2 t^2 - c t + weight |t - kink| on [lower, upper], and a gradient q, the proximal map is

    T(q) = argmin q t + psi(t) = clip(kink + soft_threshold(c - a kink - q, weight) / a).

A convex F lies above its tangent. So with q = grad F(u) and t = T(q), the error of u in F + psi is at most

    gap(u) = the integral of q (u - t) + psi(u) - psi(t),

which is the duality gap at the dual point q. It is zero just where u = T(grad F(u)), the paper's projection formula.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Indices, Mask, Nodal
from dcocp.space import Control, Space


def at(data: Nodal, entries: Mask | Indices) -> Nodal:
    return data[entries] if isinstance(data, np.ndarray) and data.ndim else data


class Face:
    """The entries that are free to move at some point, and psi's curvature on them."""

    is_diagonal = True

    def __init__(self, free: Mask, diagonal: Nodal) -> None:
        self.free = free
        self.diagonal = diagonal
        self._own = at(diagonal, free)

    def action(self, d: Array) -> Array:
        return self.diagonal * d

    def solve(self, r: Array) -> Array:
        """Undo `action`, for an array or for rows that hold the free entries only."""
        return r / self._own

    def low_rank(self) -> PETSc.Mat | None:
        """Return the R for which the curvature is its diagonal less R R^T, as dual matrices."""
        return None


@dataclass(frozen=True)
class Pointwise:
    """psi(t) = a/2 t^2 - c t + weight |t - kink| for lower <= t <= upper, with a > 0.

    The kink is the feasible value nearest to zero, so this covers bounds that exclude zero.
    """

    a: Nodal
    c: Nodal
    weight: Nodal
    kink: Nodal
    lower: Nodal
    upper: Nodal

    @property
    def local(self) -> Self:
        """All of psi but a total variation."""
        return self

    @property
    def variation(self) -> None:
        return None

    def minimiser(self, q: Array) -> Array:
        """Return T(q)."""
        return np.clip(self._unbounded(q)[0], self.lower, self.upper)

    def on_face(self, q: Array, u: Array) -> Array:
        """Return the minimiser if nodes stay active where u is, and the others keep u's slope of the L1 term."""
        return np.where(self.is_active(u), u, (self.c - q - self.weight * np.sign(u - self.kink)) / self.a)

    def gaps(self, u: Array, q: Array) -> tuple[Array, Array]:
        """Return the gap at each node, and t. Written as a sum of nonnegative terms, it suffers no cancellation."""
        free, slope = self._unbounded(q)
        t = np.clip(free, self.lower, self.upper)
        # a step (step / 2 + t - free) + weight |excess| - slope excess, in place: a control can have millions of nodes.
        step = u - t
        excess = u - self.kink
        gaps = np.subtract(t, free, out=free)
        gaps += step / 2
        gaps *= step
        gaps *= self.a
        slope *= excess
        excess = np.abs(excess, out=excess)
        excess *= self.weight
        excess -= slope
        gaps += excess
        return gaps, t

    def gap(self, space: Space, u: Control) -> float:
        """Return the integral of the gaps at an evaluated control."""
        return space.integral(self.gaps(u.values, u.gradient)[0])

    def change(self, space: Space, old: Array, new: Array) -> float:
        """Return the integral of psi(new) - psi(old)."""
        smooth = (self.a / 2 * (old + new) - self.c) * (new - old)
        return space.integral(smooth + self.weight * (abs(new - self.kink) - abs(old - self.kink)))

    def noise(self, space: Space, u: Array, q: Array) -> float:
        """Return the gap that round-off in q and u alone would leave."""
        return space.integral((2 * np.finfo(float).eps * (abs(q) + np.abs(self.c) + self.a * abs(u))) ** 2 / self.a)

    def clip(self, u: Array) -> Array:
        return np.clip(u, self.lower, self.upper)

    def is_active(self, t: Array) -> Mask:
        """Say where t sits at a bound or at the kink."""
        return (t == self.lower) | (t == self.upper) | ((t == self.kink) & (self.weight > 0))

    def face(self, t: Array) -> Face:
        return Face(~self.is_active(t), self.a)

    def _unbounded(self, q: Array) -> tuple[Array, Array]:
        """Return T(q) before it is clipped, and the L1 term's subgradient there."""
        t = self.c - self.a * self.kink - q
        slope = np.clip(t, -self.weight, self.weight)
        t -= slope
        t /= self.a
        t += self.kink
        return t, slope
