"""The convex envelope of the nodes' functions: phi itself, but for the straight bridges over its humps.

The bridges are found on a grid. They only steer the search, so their error cannot make a bound untrue.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from dcocp.aliases import Array, Mask
from dcocp.relaxation.nodes import Nodes
from dcocp.space import Space
from dcocp.subproblem.pointwise import Pointwise

FINE, COARSE = 4096, 96  # intervals on each side of zero, if all nodes share one function and if they do not
GRADING = 3  # the grid is finest near zero, where p bends most
CHUNK = 1024  # functions whose hulls are found at once
HUMP = 1e-12  # of phi's terms: a lower hump is round-off


class Span(NamedTuple):
    """At each node, the ends of a bridge, or twice the node's own value."""

    low: Array
    high: Array

    @property
    def bridged(self) -> Mask:
        return self.high > self.low

    def share(self, u: Array) -> Array:
        """Return how much of the high end the mixture u holds."""
        return (u - self.low) / np.where(self.bridged, self.high - self.low, 1)

    def mean(self, u: Array, at_low: Array, at_high: Array) -> Array:
        return at_low + self.share(u) * (at_high - at_low)


class Envelope:
    """The envelope of one field's nodes, for values up to `reach` from their sparsest."""

    def __init__(self, nodes: Nodes, reach: float, space: Space) -> None:
        self.nodes, self.kink = nodes, np.clip(0.0, nodes.lower, nodes.upper)
        if (levels := nodes.profile.levels) is not None:
            self._kind, bridges = np.zeros(len(self.kink)), [(np.zeros(len(levels) - 1), levels[:-1], levels[1:])]
        else:
            # The linear term moves no bridge, so nodes that agree in the rest share theirs.
            ends = np.maximum(nodes.lower, self.kink - reach), np.minimum(nodes.upper, self.kink + reach)
            columns = [nodes.a, nodes.beta, nodes.l1, *ends]
            uniform = all(space.max(column) == -space.max(-column) for column in columns)
            kinds, self._kind = _distinct(columns, uniform)
            intervals = 1 if nodes.profile.linear else FINE if uniform else COARSE
            bridges = [_bridges(nodes, kinds, first, intervals) for first in range(0, len(kinds), CHUNK)]
        # A last bridge that is nobody's spares the look-up a special case.
        self._owner, self._low, self._high = map(np.concatenate, zip(*bridges, ([np.inf], [0], [0]), strict=True))
        self._keys = self._owner[:-1] + 1j * self._high[:-1]  # complex numbers sort by one part, then the other

    @property
    def has_bridges(self) -> bool:
        return len(self._keys) > 0

    def on(self, nodes: Nodes) -> "Envelope":
        """Return the envelope for another linear term and narrower bounds, at which the bridges are cut off."""
        other = copy.copy(self)
        other.nodes, other.kink = nodes, np.clip(0.0, nodes.lower, nodes.upper)
        return other

    def span(self, u: Array, side: str = "right") -> Span:
        """Return the bridge that u lies on; at the end of one, that to its "left" or "right"."""
        k = np.searchsorted(self._keys, self._kind + 1j * u, side=side)  # type: ignore[call-overload]
        low, high = self._low[k], self._high[k]
        on = (self._owner[k] == self._kind) & (low <= u if side == "right" else low < u)
        low, high = np.maximum(low, self.nodes.lower), np.minimum(high, self.nodes.upper)
        on &= high > low
        return Span(np.where(on, low, u), np.where(on, high, u))

    def model(self, u: Array, best: Array, rho: float) -> Pointwise:
        """Return a function above the envelope that touches it at u, and is close to it on the way to `best`.

        On a bridge, or at its end, it is the envelope itself, as far as the bridges reach. Elsewhere it is phi with p
        replaced by its tangent. A proximal term gives it a curvature of at least rho.
        """
        nodes, left, right = self.nodes, self.span(u, "left"), self.span(u, "right")
        straight = np.select([best > u, best < u], [right.bridged, left.bridged], left.bridged | right.bridged)
        if nodes.profile.levels is not None:
            # Levels lie on one parabola, which leads past many of them in one step.
            straight &= (left.low <= best) & (best <= right.high)
        down, up = (
            (nodes.value(span.high) - nodes.value(span.low)) / np.where(span.bridged, span.high - span.low, 1)
            for span in (left, right)
        )
        down, up = np.where(left.bridged, down, up), np.where(right.bridged, up, down)
        curvature = np.where(straight, 0, np.maximum(nodes.a, 0))
        proximal = np.maximum(rho - curvature, 0)
        tangent = nodes.c + (curvature - nodes.a) * u
        return Pointwise(
            a=curvature + proximal,
            c=np.where(straight, -(up + down) / 2, tangent) + proximal * u,
            weight=np.where(straight, np.maximum(up - down, 0) / 2, nodes.slope(u)),
            kink=np.where(straight, u, self.kink),
            lower=np.where(straight, left.low, nodes.lower),
            upper=np.where(straight, right.high, nodes.upper),
        )


def _distinct(columns: list[Array], uniform: bool) -> tuple[Array, Array]:
    """Return the different rows, and which of them each row is."""
    rows = np.column_stack(columns)
    if uniform:
        return rows[:1], np.zeros(len(rows))
    order = np.lexsort(rows.T)
    new = np.any(np.diff(rows[order], axis=0, prepend=np.nan) != 0, axis=1)
    kind = np.empty(len(rows))
    kind[order] = np.cumsum(new) - 1
    return rows[order[new]], kind


def _bridges(nodes: Nodes, kinds: Array, first: int, intervals: int) -> tuple[Array, Array, Array]:
    """Return the owner and the two ends of each bridge, in order, for a chunk of the kinds of node."""
    a, beta, l1, lower, upper = kinds[first : first + CHUNK].T[:, :, None]
    kink, grid = np.clip(0.0, lower, upper), np.linspace(0, 1, intervals + 1) ** GRADING
    t = np.hstack([lower, kink + (lower - kink) * grid[-2:0:-1], kink + (upper - kink) * grid[:-1], upper])

    def phi(row: np.ndarray, t: Array) -> Array:
        return a[row, 0] / 2 * t**2 + beta[row, 0] * nodes.profile.p(abs(t)) + l1[row, 0] * abs(t)

    values, widths = phi(np.arange(len(t))[:, None], t), np.diff(t)
    row, column = np.nonzero(widths > 0)
    if not len(row):
        return np.empty(0), np.empty(0), np.empty(0)
    slopes = np.diff(values) / np.where(widths > 0, widths, 1)
    slopes /= np.maximum(abs(slopes).max(axis=1, keepdims=True), np.finfo(float).tiny)
    # The hull's slopes are the nearest ones that never fall. A rise of 3 between rows keeps the rows apart.
    blocks = isotonic_regression(slopes[row, column] + 3 * row, weights=widths[row, column]).blocks
    row, low, high = row[blocks[:-1]], column[blocks[:-1]], column[blocks[1:] - 1] + 1
    at_ends, low, high = values[row, low] + values[row, high], t[row, low], t[row, high]
    hump = phi(row, (low + high) / 2) - at_ends / 2 > HUMP * (abs(at_ends) + abs(a[row, 0]) * (low**2 + high**2))
    return first + row[hump], low[hump], high[hump]
