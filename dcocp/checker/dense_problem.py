"""A small problem as dense matrices, without units, expanded about a centre. With d = x - centre:

    minimise    g.d + 1/2 d.Hd + l1.|x| + sum_e w_e ||B_e x|| + the prices of the indicators that are on
                + sum_j beta_j p(||S_j x||) - sum_k ||l2_k x||
    subject to  lower <= x <= upper,   low <= A d <= high,   1/2 ||L_k d||^2 + a_k.d <= b_k,
                the indicators that are on fit their budgets,   and some entries of x take only their levels.

An indicator's entries are all zero unless it is on. The norms are those of groups and of a total variation. The cost at
the centre is left out, so a constant plays no part. The matrices come from PDE solves, and their errors grow with |d|.

A node of the tree narrows the bounds, decides some indicators, and confines each size ||S_j x|| to an interval.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask

OFF = -1
OPEN = 0
ON = 1
SLACK = 1e-12  # of a budget, so that indicators that fill it exactly fit in spite of round-off
TIE = 1e-3  # that share in `terms`: with less, round-off would keep a tie between two choices open


class NormSum(NamedTuple):
    """The lengths ||B_e x|| and their weights. `labels` rises, and gives the e of each row of B."""

    rows: Array
    labels: Indices
    weights: Array

    def lengths(self, x: Array) -> Array:
        return self.lengths_of(self.rows @ x)

    def lengths_of(self, v: Array) -> Array:
        """Return those of a vector with an entry for each row."""
        return np.sqrt(np.bincount(self.labels, v**2, len(self.weights)))

    def shortened(self, v: Array, longest: Array) -> Array:
        """Project each part of such a vector on its ball."""
        lengths = self.lengths_of(v)
        return v * np.divide(longest, lengths, out=np.ones(len(lengths)), where=lengths > longest)[self.labels]

    def depend_on(self, entries: Mask) -> Mask:
        return np.bincount(self.labels, self.rows[:, entries].any(axis=1), len(self.weights)) > 0


class ConcaveSum(NamedTuple):
    """sum_j beta_j p_j(||S_j x||). The sizes' weights are the betas. p maps an array of all sizes, and never falls."""

    sizes: NormSum
    p: Callable[[Array], Array]

    def costs(self, sizes: Array) -> Array:
        return self.sizes.weights * self.p(sizes)


class Rows(NamedTuple):
    """low <= matrix d <= high. No entry is above 1 in size. `errors` are those of the rows' values at the centre."""

    matrix: Array
    low: Array
    high: Array
    errors: Array

    def excess(self, d: Array) -> Array:
        values = self.matrix @ d
        return np.maximum(self.low - values, values - self.high)

    def only(self, chosen: Mask | Indices) -> "Rows":
        return Rows(*(part[chosen] for part in self))

    def pressed(self, y: Array) -> tuple[Array, Array]:
        """Return y without the multipliers whose limits are infinite, and the limit that each belongs to."""
        limits = np.where(y > 0, self.high, self.low)
        has_limit = np.isfinite(limits)
        return np.where(has_limit, y, 0), np.where(has_limit, limits, 0)

    def weighted(self, y: Array, d: Array, noise: float) -> tuple[float, Array, Array]:
        """Return y.(matrix d - limits) less its error, its slope, and the errors of that."""
        used = np.flatnonzero(y)
        rows = self.only(used)
        y, limits = rows.pressed(y[used])
        errors = noise * (abs(y) @ (rows.matrix != 0))
        error = abs(y) @ (rows.errors + noise * abs(limits)) + errors @ abs(d)
        return y @ (rows.matrix @ d - limits) - error, y @ rows.matrix, errors

    def can_bind(self, lower: Array, upper: Array) -> Mask:
        """Say which rows some d between these bounds violates."""
        least, most = row_ranges(self.matrix, lower, upper)
        return (least < self.low) | (most > self.high)


class Quadratic(NamedTuple):
    """1/2 ||root d||^2 + slope.d <= limit. Its derivatives are at most 1, and `error` is that at the centre."""

    root: Array
    slope: Array
    limit: float
    error: float

    def excess(self, d: Array) -> float:
        return float(np.sum((self.root @ d) ** 2) / 2 + self.slope @ d - self.limit)


class Indicators(NamedTuple):
    """`members` has a row for each, which marks its entries. `shares` has a row for each budget, which is 1."""

    members: Mask
    prices: Array
    shares: Array

    def fit(self, on: Mask) -> bool:
        return bool((self.shares @ on <= 1 + SLACK).all())

    def affordable(self, on: Mask) -> Mask:
        """Say which indicators the budgets have room for, one at a time, beside those that are on."""
        left = 1 + SLACK - self.shares @ on
        return np.asarray((self.shares <= left[:, None]).all(axis=0))

    def settled(self, states: Indices) -> Indices:
        """Turn off the open ones that no longer fit. If all others do, turn on those that have no price."""
        states = np.where((states == OPEN) & ~self.affordable(states == ON), OFF, states)
        if self.fit(states != OFF):
            states[(states == OPEN) & (self.prices == 0)] = ON
        return states


class TreeNode(NamedTuple):
    """A part of the problem, in which no f is below `bound`. Nodes share their arrays, which never change."""

    bound: float
    lower: Array
    upper: Array
    states: Indices  # of the indicators: OFF, OPEN or ON
    least_sizes: Array
    largest_sizes: Array
    fewest: float = -math.inf  # of the indicators with a price that are on
    most: float = math.inf


class LackingCost(NamedTuple):
    """What is known at one point of a cost that the problem lacks. H need only be roughly right."""

    owed: float  # its change if the sparse entries become zero
    slope: Array
    H: Array


@dataclass(frozen=True)
class DenseProblem:
    """The terms of the problem above.

    Attributes
    ----------
    alpha : ndarray
        The part of H's diagonal that is known exactly. The rest of the true H is positive semidefinite.
    l2 : ndarray
        A row of weights for each field that has such a term. Its bounds are finite.
    levels : ndarray
        A rising row for each entry, filled up with copies of the highest; or NaN, if the entry takes any value.
    actuators : ndarray
        A label for each entry, which it shares with the same entry at the other time steps.
    noise : float
        The relative error of whatever has come from a PDE solve.
    lacks_cost : bool
        Whether f has a further convex term, which is known only by its tangents.
    """

    centre: Array
    H: Array
    g: Array
    alpha: Array
    l1: Array
    l2: Array
    norms: NormSum
    lower: Array
    upper: Array
    rows: Rows
    quadratics: list[Quadratic]
    indicators: Indicators
    levels: Array
    concave: ConcaveSum
    actuators: Indices
    noise: float
    lacks_cost: bool = False

    @cached_property
    def has_levels(self) -> Mask:
        return ~np.isnan(self.levels[:, 0])

    @cached_property
    def is_sparse(self) -> Mask:
        """Which entries take any value, and have a penalty that favours zero."""
        has_penalty = self.indicators.members.any(axis=0) | self.concave.sizes.rows.any(axis=0) | (self.l1 > 0)
        return has_penalty & ~self.has_levels

    @property
    def is_discrete(self) -> bool:
        """Whether the problem is convex once its indicators and levels are decided."""
        return not (len(self.concave.sizes.weights) or len(self.l2))

    @property
    def has_quadratic_leaves(self) -> bool:
        """Whether that convex problem is the smooth part, within the bounds and the rows."""
        return self.is_discrete and not (self.l1.any() or len(self.norms.weights) or self.quadratics or self.lacks_cost)

    # Values

    def value(self, x: Array) -> float:
        return self.smooth(x) + self._penalty(x) - float(np.linalg.norm(self.l2 * x, axis=1).sum())

    def smooth(self, x: Array) -> float:
        d = x - self.centre
        return float(d @ (self.H @ d / 2 + self.g))

    def slope(self, x: Array) -> Array:
        return self.g + self.H @ (x - self.centre)

    def _penalty(self, x: Array) -> float:
        """Return the penalty's positive terms."""
        total = self.l1 @ abs(x) + self.norms.weights @ self.norms.lengths(x)
        total += self.indicators.prices @ (self.indicators.members @ (x != 0))
        return float(total + self.concave.costs(self.concave.sizes.lengths(x)).sum())

    def excess(self, x: Array) -> Array:
        """Return that of each row, and then of each quadratic."""
        d = x - self.centre
        return np.append(self.rows.excess(d), [each.excess(d) for each in self.quadratics])

    def terms(self, x: Array, lacking: LackingCost | None = None) -> float:
        """Return the size of the terms of f that change with the control, at x.

        These are the penalty; what the cost owes to the sparse entries; and what it could gain if the entries with
        levels were free to move as far as their next level. None of them knows of a constant or a shift.
        An exact fit, or a control of zero, has none. So a share of the least that one choice is worth is added.
        """
        slope = self.slope(x)
        H = self.H
        sparse = x * self.is_sparse
        owed = abs(slope @ sparse) + abs(sparse @ H @ sparse) / 2
        if lacking:
            owed += abs(lacking.owed)
            slope = slope + lacking.slope
            H = H + lacking.H

        curvatures = H.diagonal()
        steps = _least_positive(abs(self.levels - x[:, None]))
        newton = np.divide(abs(slope), curvatures, out=steps.copy(), where=curvatures > 0)
        move = np.sign(slope) * np.minimum(steps, newton)
        descent = slope @ move
        bend = move @ H @ move
        gain = descent**2 / (2 * bend) if bend > descent else descent - bend / 2

        of_steps = curvatures * _least_positive(np.diff(self.levels)) ** 2 / 2
        is_unused = self.is_sparse & (x == 0) & (curvatures > self.alpha)
        of_unused = slope[is_unused] ** 2 / (2 * curvatures[is_unused])
        least_choice = _least_positive(np.concatenate([of_steps, of_unused, self.indicators.prices]))
        return float(self._penalty(x) + owed + gain + TIE * least_choice)

    # How far these may be from the model's own

    def error(self, x: Array) -> float:
        """Return that of the smooth part."""
        moved = abs(x - self.centre)
        return float(self._errors_of_g @ moved + self.noise * (self._roots @ moved) ** 2 / 2)

    def slope_errors(self, x: Array) -> Array:
        return self._errors_of_g + self.noise * self._roots * (self._roots @ abs(x - self.centre))

    def excess_errors(self, x: Array) -> Array:
        moved = abs(x - self.centre).sum()
        of_quadratics = [each.error + self.quadratic_slope_error(x) * moved for each in self.quadratics]
        return np.append(self.rows.errors + self.noise * moved, of_quadratics)

    def quadratic_slope_error(self, x: Array) -> float:
        return self.noise * float(1 + abs(self.centre).sum() + abs(x - self.centre).sum())

    @cached_property
    def curvature_errors(self) -> Array:
        """A diagonal matrix that is above any error of H."""
        return self.noise * len(self.g) * self._roots**2

    @cached_property
    def _errors_of_g(self) -> Array:
        """The terms of g include H centre, even where they cancel."""
        return self.noise * (abs(self.g) + self._roots * (self._roots @ abs(self.centre)))

    @cached_property
    def _roots(self) -> Array:
        """|H_ij| is at most the product of two of these."""
        return np.sqrt(np.maximum(self.H.diagonal(), 0))

    # Curvature

    @cached_property
    def diagonal(self) -> Array:
        """A part of H's diagonal without which the true H is still positive semidefinite."""
        return self.moduli(self.H, self.alpha, np.ones(len(self.g), dtype=bool))

    def moduli(self, H: Array, known: Array, free: Mask) -> Array:
        """Return such a part of a Hessian, for moves of the free entries alone, given one that is known."""
        rest = H - np.diag(known)
        curved = np.flatnonzero(free & rest[:, free].any(axis=1))
        own = rest.diagonal()[curved]
        if not (len(curved) and (own > 0).all() and np.isfinite(rest).all()):
            return known
        rest = rest[np.ix_(curved, curved)] - np.diag(self.noise * len(curved) * H.diagonal()[curved])
        least = np.linalg.eigvalsh(rest / np.outer(np.sqrt(own), np.sqrt(own)))[0]
        moduli = known.copy()
        moduli[curved] += max(least, 0) * own
        return moduli

    # Nodes

    def root(self) -> TreeNode:
        members = self.indicators.members
        states = np.where(members @ (self.lower < self.upper), OPEN, OFF)
        states[members @ ((self.lower > 0) | (self.upper < 0))] = ON
        sizes = self.concave.sizes
        farthest = np.maximum(-self.lower, self.upper)
        is_infinite = np.isinf(farthest)
        largest = np.where(sizes.depend_on(is_infinite), np.inf, sizes.lengths(np.where(is_infinite, 0, farthest)))
        least = sizes.lengths(np.clip(0.0, self.lower, self.upper))
        return TreeNode(-np.inf, self.lower, self.upper, self.indicators.settled(states), least, largest)

    def bounds(self, node: TreeNode) -> tuple[Array, Array]:
        """Return the node's bounds, with zeros for the indicators that are off."""
        off = (node.states == OFF) @ self.indicators.members
        return np.where(off, 0.0, node.lower), np.where(off, 0.0, node.upper)

    def is_leaf(self, node: TreeNode) -> bool:
        """Say whether all indicators and levels are decided."""
        return bool(node.states.all() and (node.lower == node.upper)[self.has_levels].all())

    def nearest_levels(self, x: Array) -> Array:
        """Return x with each entry that has levels at the nearest of them."""
        nearest = np.argmin(abs(self.levels - x[:, None]), axis=1)
        return np.where(self.has_levels, self.levels[np.arange(len(x)), nearest], x)


def row_ranges(matrix: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the least and the largest value of each row within the bounds."""
    huge = 1e100  # unlike infinity, it can be multiplied by zero
    lower = np.maximum(lower, -huge)
    upper = np.minimum(upper, huge)
    positive = np.maximum(matrix, 0)
    negative = matrix - positive
    return positive @ lower + negative @ upper, positive @ upper + negative @ lower


def _least_positive(values: Array) -> Array:
    """Return that along the last axis, or 0 where there is none."""
    least = np.where(values > 0, values, np.inf).min(axis=-1, initial=np.inf)
    return np.where(np.isfinite(least), least, 0)
