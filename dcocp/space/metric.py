"""The norm in which a solve measures its steps, so that it sees no units.

    ||u||^2 = integral of m u^2,    and for a gradient r,    ||r||_*^2 = integral of r^2 / m.

The weight m is constant on each field, and on each number of a Real vector. With one field it is 1, and this is L2.
`stages/scaling.py` chooses it.
"""

import math

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.space.geometry import Space, reduced

LEAST_OF_NORM = 1e-6  # of a control's norm; beside a smaller size, the default tol would ask for less than round-off


class Metric:
    """L2 with the weight `m`, which is a number or an array."""

    def __init__(self, space: Space, volumes: Nodal | None = None, m: Nodal = 1.0) -> None:
        """`volumes` holds, at each entry, the measure of its field or number."""
        self.space = space
        self.m = m
        self._volumes = space.volume if volumes is None else volumes

    @property
    def unit(self) -> Nodal:
        """The value at which a field, or a number, has the norm 1."""
        return 1 / np.sqrt(self.m * self._volumes)

    @property
    def shares(self) -> Array:
        """Each entry's share of the measure of its field or number."""
        return self.space.weights / self._volumes

    def inner(self, u: Array, v: Array) -> float:
        return self.inners([(u, v)])[0]

    def inners(self, pairs: list[tuple[Array, Array]]) -> list[float]:
        """Return several inner products, in one reduction."""
        weights = self.space.weights
        if isinstance(self.m, np.ndarray):
            own = [np.einsum("i,i,i", weights, self.m * u, v) for u, v in pairs]
        else:
            own = [self.m * np.einsum("i,i,i", weights, u, v) for u, v in pairs]
        return list(reduced(self.space.comm, own).tolist())

    def norm(self, u: Array) -> float:
        return math.sqrt(self.inner(u, u))

    def size(self, u: Array, origin: Nodal) -> float:
        """Return the size that tol is relative to: ||u||, or ||u - origin|| if that is less."""
        whole, own = map(math.sqrt, self.inners([(u, u), (u - origin, u - origin)]))
        return min(whole, max(own, LEAST_OF_NORM * whole))

    def dual_norm(self, r: Array) -> float:
        return self.norm(r / self.m) if isinstance(self.m, np.ndarray) else self.space.norm(r) / math.sqrt(self.m)

    def largest(self, u: Array) -> float:
        """Return the largest |u|, in units."""
        return self.space.max(abs(u) / self.unit)

    def modulus(self, a: Nodal) -> float:
        """Return the modulus of strong convexity of the integral of a/2 u^2."""
        ratio = a / self.m
        return -self.space.max(-ratio) if np.ndim(ratio) else float(ratio)
