"""The convex envelope of a scalar phi, and a majorant of it for a step to minimise.

conv phi is phi itself, except on segments [low, high] that span the nonconvex regions of phi. There it is affine:

    conv phi(u) = (1 - theta) phi(low) + theta phi(high),   u = (1 - theta) low + theta high.

The segments are found on a grid: the slopes of conv phi are the isotonic regression of those of phi, and each block
that the regression pools is a segment. They only guide the solver, so their error cannot make a bound untrue.

References
----------
R. E. Barlow, D. J. Bartholomew, J. M. Bremner and H. D. Brunk, "Statistical Inference under Order Restrictions".
"""

import copy
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from dcocp.aliases import Array, Indices, Mask, Nodal
from dcocp.checker.scalar_phi import ScalarPhi
from dcocp.space import Space
from dcocp.subproblem.pointwise import Pointwise

# The grid's intervals on each side of zero. More give truer segments, for time and memory in each distinct phi.
FINE = 4096  # if all nodes share one phi
COARSE = 96  # if they do not
GRADING = 3  # the power that makes the grid finest near zero, where p bends most
CHUNK = 1024  # distinct phis in one regression: more need more memory, and fewer more calls
LEAST_HEIGHT = 1e-12  # of phi's terms: if phi rises less above a segment, it is convex there


class Segment(NamedTuple):
    """At each node, the ends of an affine piece of the envelope. Where there is none, both are the node's value."""

    low: Array
    high: Array

    @property
    def has_length(self) -> Mask:
        return self.high > self.low

    def theta(self, u: Array) -> Array:
        """Return the weight of the high end in u, as a convex combination of the two."""
        return (u - self.low) / np.where(self.has_length, self.high - self.low, 1)

    def mean(self, u: Array, at_low: Array, at_high: Array) -> Array:
        """Return the same convex combination of two values."""
        return at_low + self.theta(u) * (at_high - at_low)

    def slope(self, phi: ScalarPhi) -> Array:
        return (phi.value(self.high) - phi.value(self.low)) / np.where(self.has_length, self.high - self.low, 1)


def joined_segments(segments: list[Segment]) -> Segment:
    """Return those of all fields as one."""
    low = np.concatenate([segment.low for segment in segments])
    high = np.concatenate([segment.high for segment in segments])
    return Segment(low, high)


class Envelope:
    """The envelope of one field's phi, for values up to `reach` from the sparsest.

    Nodes whose phis differ only in the linear term are of one kind, and share their segments.
    """

    def __init__(self, phi: ScalarPhi, reach: float, space: Space) -> None:
        self.phi = phi
        self._kind, tables = _kinds_and_segments(phi, reach, space)
        # A last row that belongs to no kind spares the look-up a special case.
        table = np.vstack([*tables, [np.inf, 0, 0]])
        self._owner, self._low, self._high = table.T
        # Complex numbers sort by one part and then the other, so one search finds a node's kind and then its segment.
        self._keys = self._owner[:-1] + 1j * self._high[:-1]

    @property
    def has_segments(self) -> bool:
        return len(self._keys) > 0

    def on(self, phi: ScalarPhi) -> "Envelope":
        """Return the envelope for another linear term and narrower bounds, at which the segments are cut off."""
        other = copy.copy(self)
        other.phi = phi
        return other

    def segment(self, u: Array, side: Literal["left", "right"] = "right") -> Segment:
        """Return the segment that u lies on; at the end of one, that on this side of u."""
        k = np.searchsorted(self._keys, self._kind + 1j * u, side=side)
        begins_before = self._low[k] <= u if side == "right" else self._low[k] < u
        low = np.maximum(self._low[k], self.phi.lower)
        high = np.minimum(self._high[k], self.phi.upper)
        found = (self._owner[k] == self._kind) & begins_before & (high > low)
        return Segment(np.where(found, low, u), np.where(found, high, u))

    def majorant(self, u: Array, best: Array, rho: Nodal) -> Pointwise:
        """Return a function of t above the envelope that touches it at u, and is close to it on the way to `best`.

        If that way begins on a segment, it is the envelope itself, on the segments to the left and right of u:

            (left slope + right slope) / 2 t + (right slope - left slope) / 2 |t - u|.

        Otherwise it is phi, with its concave parts replaced by their tangents at u: p, and a/2 t^2 if a < 0.
        A proximal term about u brings the curvature up to rho.
        """
        phi = self.phi
        left = self.segment(u, "left")
        right = self.segment(u, "right")
        affine = np.select(
            [best > u, best < u], [right.has_length, left.has_length], left.has_length | right.has_length
        )
        if phi.profile.levels is not None:
            # Levels lie on one parabola, which leads past many of them in one step.
            affine &= (left.low <= best) & (best <= right.high)

        # With a segment on one side only, there is no kink.
        right_slope = right.slope(phi)
        left_slope = np.where(left.has_length, left.slope(phi), right_slope)
        right_slope = np.where(right.has_length, right_slope, left_slope)

        curvature = np.where(affine, 0, np.maximum(phi.a, 0))
        proximal = np.maximum(rho - curvature, 0)
        c = np.where(affine, -(right_slope + left_slope) / 2, phi.c + (curvature - phi.a) * u)
        return Pointwise(
            a=curvature + proximal,
            c=c + proximal * u,
            weight=np.where(affine, np.maximum(right_slope - left_slope, 0) / 2, phi.slope(u)),
            kink=np.where(affine, u, np.clip(0.0, phi.lower, phi.upper)),
            lower=np.where(affine, left.low, phi.lower),
            upper=np.where(affine, right.high, phi.upper),
        )


def _kinds_and_segments(phi: ScalarPhi, reach: float, space: Space) -> tuple[Indices, list[Array]]:
    """Return each node's kind, and tables with a row (kind, low, high) for each segment, in rising order."""
    one_kind = np.zeros(len(phi.a), dtype=np.intp)
    levels = phi.profile.levels
    if levels is not None:
        return one_kind, [np.column_stack([np.zeros(len(levels) - 1), levels[:-1], levels[1:]])]

    sparsest = np.clip(0.0, phi.lower, phi.upper)
    phi = replace(phi, lower=np.maximum(phi.lower, sparsest - reach), upper=np.minimum(phi.upper, sparsest + reach))
    columns = [phi.a, phi.beta, phi.l1, phi.lower, phi.upper]
    if all(space.max(column) == -space.max(-column) for column in columns):
        kind = one_kind
        examples = one_kind[:1]
        intervals = FINE
    else:
        kind, examples = _distinct(np.column_stack(columns))
        intervals = COARSE
    if phi.profile.is_linear:
        intervals = 1

    tables = []
    for first in range(0, len(examples), CHUNK):
        node, low, high = _segments(phi.at(examples[first : first + CHUNK]), intervals)
        tables.append(np.column_stack([first + node, low, high]))
    return kind, tables


def _distinct(rows: Array) -> tuple[Indices, Indices]:
    """Number the distinct rows. Return each row's number, and a row for each number. np.unique is slower."""
    order = np.lexsort(rows.T)
    is_new = np.any(np.diff(rows[order], axis=0, prepend=np.nan) != 0, axis=1)
    kind = np.empty(len(rows), dtype=np.intp)
    kind[order] = np.cumsum(is_new) - 1
    return kind, order[is_new]


def _segments(phi: ScalarPhi, intervals: int) -> tuple[Indices, Array, Array]:
    """Return the node and the two ends of each segment, in order. The bounds have to be finite."""

    def nonlinear_part(nodes: Indices, t: Array) -> Array:
        return phi.a[nodes] / 2 * t**2 + phi.beta[nodes] * phi.profile.p(abs(t)) + phi.l1[nodes] * abs(t)

    # t has a row for each node, from the lower bound through the sparsest value to the upper bound.
    lower = phi.lower[:, None]
    upper = phi.upper[:, None]
    sparsest = np.clip(0.0, lower, upper)
    grid = np.linspace(0, 1, intervals + 1) ** GRADING
    below = sparsest + (lower - sparsest) * grid[-2:0:-1]
    above = sparsest + (upper - sparsest) * grid[:-1]
    t = np.hstack([lower, below, above, upper])
    values = nonlinear_part(np.arange(len(t))[:, None], t)
    widths = np.diff(t)
    node, interval = np.nonzero(widths > 0)
    if not len(node):
        return node, np.empty(0), np.empty(0)

    # One regression does all nodes: their slopes are scaled into [-1, 1], and a rise of 3 keeps the nodes apart.
    slopes = np.diff(values) / np.where(widths > 0, widths, 1)
    slopes /= np.maximum(abs(slopes).max(axis=1, keepdims=True), np.finfo(float).tiny)
    blocks = isotonic_regression(slopes[node, interval] + 3 * node, weights=widths[node, interval]).blocks
    node = node[blocks[:-1]]
    first = interval[blocks[:-1]]
    last = interval[blocks[1:] - 1] + 1
    low = t[node, first]
    high = t[node, last]

    # A block is a segment only if phi lies above it in the middle.
    at_ends = values[node, first] + values[node, last]
    height = nonlinear_part(node, (low + high) / 2) - at_ends / 2
    is_segment = height > LEAST_HEIGHT * (abs(at_ends) + abs(phi.a[node]) * (low**2 + high**2))
    return node[is_segment], low[is_segment], high[is_segment]
