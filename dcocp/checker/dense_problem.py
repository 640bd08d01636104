"""A small problem as dense matrices, without units:

    minimise    1/2 x.Hx + g.x + c + l1.|x| + sum_e w_e ||B_e x|| + the prices of the switches that are on
                + sum_j beta_j p(||S_j x||) - sum_k ||l2_k x||
    subject to  lower <= x <= upper,   low <= A x <= high,   1/2 ||L_k x||^2 + a_k.x <= b_k,
                the switches that are on fit their budgets,   and some entries of x take only their levels.

A switch is a set of entries that are all zero unless it is on. The norms are those of groups and of a total variation.
A node of the tree narrows the bounds, decides some switches, and confines each size ||S_j x|| to an interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask

OFF = -1
OPEN = 0
ON = 1
TIE = 1e-3  # of the least that a step between levels costs in curvature: the terms of an exact fit
SLACK = 1e-12  # of a budget, so that switches that fill it exactly fit in spite of round-off


class Norms(NamedTuple):
    """The lengths ||B_e x|| and their weights. `labels` rises, and gives the e of each row of B."""

    rows: Array
    labels: Indices
    weights: Array

    def lengths(self, x: Array) -> Array:
        return np.sqrt(np.bincount(self.labels, (self.rows @ x) ** 2, len(self.weights)))

    def reading(self, entries: Mask) -> Mask:
        """Say which norms depend on any of these entries."""
        return np.bincount(self.labels, self.rows[:, entries].any(axis=1), len(self.weights)) > 0


class Rows(NamedTuple):
    """low <= matrix x <= high."""

    matrix: Array
    low: Array
    high: Array

    def excess(self, x: Array) -> Array:
        values = self.matrix @ x
        return np.maximum(self.low - values, values - self.high)

    def only(self, chosen: Mask | Indices) -> "Rows":
        return Rows(self.matrix[chosen], self.low[chosen], self.high[chosen])


class Quadratic(NamedTuple):
    """1/2 ||root x||^2 + slope.x <= limit."""

    root: Array
    slope: Array
    limit: float

    def excess(self, x: Array) -> float:
        return float(np.sum((self.root @ x) ** 2) / 2 + self.slope @ x - self.limit)


class Switches(NamedTuple):
    """`members` has a row for each switch and marks its entries. `shares` has one for each budget, which is 1."""

    members: Mask
    prices: Array
    shares: Array

    def fit(self, on: Mask) -> bool:
        return bool((self.shares @ on <= 1 + SLACK).all())

    def affordable(self, on: Mask) -> Mask:
        """Say which switches the budgets have room for, one at a time, beside those that are on."""
        left = 1 + SLACK - self.shares @ on
        return np.asarray((self.shares <= left[:, None]).all(axis=0))


class Concave(NamedTuple):
    """sum_j beta_j p_j(||S_j x||). The sizes' weights are the betas, and p maps an array of all sizes."""

    sizes: Norms
    p: Callable[[Array], Array]

    def costs(self, sizes: Array) -> Array:
        return self.sizes.weights * self.p(sizes)


class Node(NamedTuple):
    """A part of the problem, in which no f is below `bound`. Nodes share their arrays, which never change."""

    bound: float
    lower: Array
    upper: Array
    switches: Indices  # OFF, OPEN or ON
    least_sizes: Array
    largest_sizes: Array


@dataclass(frozen=True)
class DenseProblem:
    """The terms of the problem above.

    Attributes
    ----------
    diagonal : ndarray
        A part of H's diagonal without which H is still positive semidefinite.
    l2 : ndarray
        A row of weights for each field that has such a term. Its bounds are finite.
    levels : ndarray
        A rising row for each entry, filled up with copies of the highest; or NaN, if the entry takes any value.
    series : ndarray
        A label for each entry, which it shares with the same entry at the other time steps.
    noise : float
        The relative error of H, g and c.
    """

    H: Array
    g: Array
    c: float
    diagonal: Array
    l1: Array
    l2: Array
    norms: Norms
    lower: Array
    upper: Array
    rows: Rows
    quadratics: list[Quadratic]
    switches: Switches
    levels: Array
    concave: Concave
    series: Indices
    noise: float

    @cached_property
    def has_levels(self) -> Mask:
        return ~np.isnan(self.levels[:, 0])

    @property
    def is_discrete(self) -> bool:
        """Whether the problem is convex once its switches and levels are decided."""
        return not (len(self.concave.sizes.weights) or len(self.l2))

    def value(self, x: Array) -> float:
        smooth = x @ (self.H @ x / 2 + self.g) + self.c
        return float(smooth + self._penalty(x) - np.linalg.norm(self.l2 * x, axis=1).sum())

    def _penalty(self, x: Array) -> float:
        """Return the penalty's positive terms."""
        total = self.l1 @ abs(x) + self.norms.weights @ self.norms.lengths(x)
        total += self.switches.prices @ (self.switches.members @ (x != 0))
        return float(total + self.concave.costs(self.concave.sizes.lengths(x)).sum())

    def terms(self, x: Array, slope: Array, H: Array) -> float:
        """Return the size of the terms of f that change with the control, given the cost's derivatives at x.

        These are the penalty; what the cost owes to the entries for which zero is special; and what it could gain if
        the entries with levels were free to move as far as their next level. None has a constant or a shift in it.
        """
        is_sparse = self.switches.members.any(axis=0) | self.concave.sizes.rows.any(axis=0) | (self.l1 > 0)
        to_zero = x * (is_sparse & ~self.has_levels)
        owed = abs(slope @ to_zero) + to_zero @ H @ to_zero / 2

        distances = abs(self.levels - x[:, None])
        steps = np.where(distances > 0, distances, np.inf).min(axis=1)
        steps[np.isinf(steps)] = 0
        curvatures = H.diagonal()
        newton = np.divide(abs(slope), curvatures, out=steps.copy(), where=curvatures > 0)
        move = np.sign(slope) * np.minimum(steps, newton)
        descent = slope @ move
        bend = move @ H @ move
        gain = descent**2 / (2 * bend) if bend > descent else descent - bend / 2

        least_steps = np.where(np.diff(self.levels) > 0, np.diff(self.levels), np.inf).min(axis=1, initial=np.inf)
        is_curved = (curvatures > 0) & np.isfinite(least_steps)
        ties = curvatures[is_curved] * least_steps[is_curved] ** 2 / 2
        return float(self._penalty(x) + abs(owed) + gain + TIE * (ties.min() if len(ties) else 0))

    def error(self, x: Array) -> float:
        """Return how far the value at x may be from the model's own."""
        size = abs(x)
        return self.noise * float(abs(self.c) + abs(self.g) @ size + (self._roots @ size) ** 2 / 2)

    @cached_property
    def _roots(self) -> Array:
        """|H_ij| is at most the product of two of these."""
        return np.sqrt(np.maximum(self.H.diagonal(), 0))

    def violation(self, x: Array) -> float:
        return max([self.rows.excess(x).max(initial=0), *(each.excess(x) for each in self.quadratics)])

    def nearest_levels(self, x: Array) -> Array:
        """Return x with each entry that has levels at the nearest of them."""
        nearest = np.argmin(abs(self.levels - x[:, None]), axis=1)
        return np.where(self.has_levels, self.levels[np.arange(len(x)), nearest], x)

    def with_fixed(self, fixed: Mask, x: Array) -> "DenseProblem":
        """Return the problem in the other entries, while these are as in x. All entries must have levels.

        The quadratics are left out, and the norms that read a fixed entry count as constants.
        """
        free = ~fixed
        whole = x
        x = x * fixed
        at_fixed = self.rows.matrix @ x
        norms = self.norms
        kept = ~norms.reading(fixed)
        labels = np.unique(norms.labels[kept[norms.labels]], return_inverse=True)[1]
        return replace(
            self,
            H=self.H[np.ix_(free, free)],
            g=(self.g + self.H @ x)[free],
            c=self.value(x) + float((norms.weights * ~kept) @ (norms.lengths(whole) - norms.lengths(x))),
            diagonal=self.diagonal[free],
            l1=self.l1[free],
            l2=self.l2[:, free],
            norms=Norms(norms.rows[np.ix_(kept[norms.labels], free)], labels, norms.weights[kept]),
            lower=self.lower[free],
            upper=self.upper[free],
            rows=Rows(self.rows.matrix[:, free], self.rows.low - at_fixed, self.rows.high - at_fixed),
            quadratics=[],
            switches=self.switches._replace(members=self.switches.members[:, free]),
            levels=self.levels[free],
            concave=self.concave._replace(sizes=self.concave.sizes._replace(rows=self.concave.sizes.rows[:, free])),
            series=self.series[free],
        )

    def root(self) -> Node:
        members = self.switches.members
        switches = np.where(members @ (self.lower < self.upper), OPEN, OFF)
        switches[members @ ((self.lower > 0) | (self.upper < 0))] = ON
        sizes = self.concave.sizes
        farthest = np.maximum(-self.lower, self.upper)
        is_infinite = np.isinf(farthest)
        largest = np.where(sizes.reading(is_infinite), np.inf, sizes.lengths(np.where(is_infinite, 0, farthest)))
        least = sizes.lengths(np.clip(0.0, self.lower, self.upper))
        return Node(-np.inf, self.lower, self.upper, self.settled(switches), least, largest)

    def settled(self, switches: Indices) -> Indices:
        """Turn off the open switches that no longer fit. If all others do, turn on those that have no price."""
        affordable = self.switches.affordable(switches == ON)
        switches = np.where((switches == OPEN) & ~affordable, OFF, switches)
        if self.switches.fit(switches != OFF):
            switches[(switches == OPEN) & (self.switches.prices == 0)] = ON
        return switches

    def bounds(self, node: Node) -> tuple[Array, Array]:
        """Return the node's bounds, with zeros for the switches that are off."""
        off = (node.switches == OFF) @ self.switches.members
        return np.where(off, 0.0, node.lower), np.where(off, 0.0, node.upper)

    def is_leaf(self, node: Node) -> bool:
        """Say whether all switches and levels are decided."""
        return bool(node.switches.all() and (node.lower == node.upper)[self.has_levels].all())
