"""The part of the subproblem that acts node by node, and the duality gap that it gives."""

from dataclasses import dataclass

import numpy as np

from dcocp.aliases import Array, Indices, Mask, Nodal
from dcocp.space import Control, Space


def at(data: Nodal, entries: Mask | Indices) -> Nodal:
    return data[entries] if isinstance(data, np.ndarray) and data.ndim else data


class Face:
    """The entries that are free to move at some point, and psi's curvature on them."""

    is_diagonal = True

    def __init__(self, free: Mask, diagonal: Nodal) -> None:
        self.free, self.diagonal, self._own = free, diagonal, at(diagonal, free)

    def action(self, d: Array) -> Array:
        return self.diagonal * d

    def solve(self, r: Array) -> Array:
        """Undo `action`, for an array or for rows that hold the free entries only."""
        return r / self._own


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

    def minimiser(self, q: Array) -> Array:
        """Return the t that minimises q t + psi(t)."""
        return np.clip(self._unbounded(q)[0], self.lower, self.upper)

    def on_face(self, q: Array, u: Array) -> Array:
        """Return the minimiser if nodes stay pinned where u is, and the others keep u's slope of the L1 term."""
        return np.where(self.is_pinned(u), u, (self.c - q - self.weight * np.sign(u - self.kink)) / self.a)

    def gaps(self, u: Array, q: Array) -> tuple[Array, Array]:
        """Return q (u - t) + psi(u) - psi(t) at each node, and the minimiser t.

        With q the gradient of a convex F at u, their integral bounds u's error in F + psi. Written as a sum
        of nonnegative terms, it suffers no cancellation.
        """
        free, slope = self._unbounded(q)
        t = np.clip(free, self.lower, self.upper)
        # a step (step / 2 + t - free) + weight |excess| - slope excess, in place: a control can have millions of nodes.
        step, excess = u - t, u - self.kink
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

    def is_pinned(self, t: Array) -> Mask:
        """Say where t sits at a bound or at the kink."""
        return (t == self.lower) | (t == self.upper) | ((t == self.kink) & (self.weight > 0))

    def face(self, t: Array) -> Face:
        return Face(~self.is_pinned(t), self.a)

    def _unbounded(self, q: Array) -> tuple[Array, Array]:
        pull = self.c - self.a * self.kink - q
        slope = np.clip(pull, -self.weight, self.weight)
        pull -= slope
        pull /= self.a
        pull += self.kink
        return pull, slope
