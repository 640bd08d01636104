"""The bound on a node of a dense problem, from any witness: a point and multipliers.

Each term that couples the entries lies above an affine function at every feasible point:

    the smooth part     its tangent at the witness's x, and even that plus sum_i m_i / 2 (t_i - x_i)^2
    a constraint        0 >= y (its tangent - its limit), for any y of the right sign. So it is for a budget.
    a norm              w ||B t|| >= v.B t, for any ||v|| <= w
    a concave p         beta p(||S t||) >= v.S t + the least of beta p(s) - ||v|| s, which is at an end of s's interval
    -||l2 t||           >= -k c(t) - 1 / (4 k), for any k > 0, where c is the sum of the chords of (l2 t)^2
    a further cost      any mean of its tangents

What is left is a sum over entries, with their L1 terms, levels and indicators, which `duality` minimises. At the best
witness the result is the value of the perspective relaxation. Nothing here knows how that was posed or solved.

References
----------
A. M. Geoffrion, "Lagrangean relaxation for integer programming".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.dense_problem import OFF, ON, SLACK, DenseProblem, NormSum, Quadratic, Rows, TreeNode
from dcocp.checker.duality import DISTANCES, Bound, falls
from dcocp.tolerances import ROUND_OFF

REACHES = np.append(np.inf, 10.0 ** np.arange(16, -1, -1))  # of |x|, for a witness that says nothing of larger ones
HUGE = 1e100  # with larger terms, a sum might overflow to plus infinity
CLOSED = 1e-7  # of the terms: a gap that no judge would call open
NEARLY = 1e-4  # a bound on all controls that leaves such a gap still says more than a closed one with a reach
BENT = 1e-6  # the share of a quadratic constraint's curvature that is used: enough to stop a move towards infinity


class NodeWitness(NamedTuple):
    """A point, and the multipliers above. Those of rows and of the count are negative at a lower limit."""

    x: Array
    rows: Array
    quadratics: Array
    touching: Array  # for each quadratic, the point of its tangent
    cuts: Array
    budgets: Array
    tally: float  # of the node's limits on the number of indicators
    norms: Array
    sizes: Array
    l2: Array

    @classmethod
    def at(cls, problem: DenseProblem, x: Array) -> "NodeWitness":
        """Return the one with the penalty's own slopes, and no other multipliers."""
        norms = problem.norms
        lengths = norms.lengths(x)
        return cls(
            x=x,
            rows=np.zeros(len(problem.rows.high)),
            quadratics=np.zeros(len(problem.quadratics)),
            touching=np.tile(x, (len(problem.quadratics), 1)),
            cuts=np.empty(0),
            budgets=np.zeros(len(problem.indicators.shares)),
            tally=0.0,
            norms=norms.rows @ x * (norms.weights / np.where(lengths > 0, lengths, 1))[norms.labels],
            sizes=np.zeros(len(problem.concave.sizes.labels)),
            l2=np.ones(len(problem.l2)),
        )


class _Affine(NamedTuple):
    """At least value + slope.(t - x) - errors.|t - x|. The value has allowed for its own error."""

    value: float
    slope: Array
    errors: Array


class NodeLagrangian:
    """`weight` times f, plus the multipliers' terms. With a weight of 0 the witness is a ray.

    `cuts` are rows in d and in the cost that the problem lacks. Each is the tangent of that cost or of a constraint.

    Attributes
    ----------
    slope_errors : ndarray
        A slope has to point away from an infinite bound by more than this, unless there is curvature.
    """

    @np.errstate(all="ignore")  # a witness that overflows proves nothing
    def __init__(
        self, problem: DenseProblem, node: TreeNode, witness: NodeWitness, cuts: Rows | None = None, weight: float = 1.0
    ) -> None:
        self.problem = problem
        self._node = node
        self._weight = weight
        self._lower, self._upper = problem.bounds(node)
        self._x = x = np.clip(witness.x, self._lower, self._upper)

        smooth = problem.smooth(x) - problem.error(x)
        parts = [_Affine(weight * smooth, weight * problem.slope(x), weight * problem.slope_errors(x))]
        parts.append(self._rows(problem.rows, witness.rows))
        H = weight * problem.H
        for quadratic, y, point in zip(problem.quadratics, witness.quadratics, witness.touching, strict=True):
            part, curvature = self._quadratic(quadratic, max(y, 0), point)
            parts.append(part)
            H = H + curvature
        if cuts or problem.lacks_cost:
            parts.append(self._cuts(cuts, witness.cuts))
        if len(witness.norms):
            parts.append(self._along(problem.norms, witness.norms, weight * problem.norms.weights))
        if len(witness.sizes):
            parts.append(self._concave(witness.sizes))
        parts += [self._l2(l2, k) for l2, k in zip(problem.l2, witness.l2, strict=True) if weight]

        self._prices, for_limits = self._indicators(witness)
        self._constant = sum(part.value for part in parts) + for_limits
        self._slope = np.sum([part.slope for part in parts], axis=0)
        self.slope_errors = np.sum([part.errors for part in parts], axis=0)
        if not abs(self._constant) + abs(self._slope).sum() < HUGE:
            self._constant = math.nan
        self._moduli = problem.moduli(H, weight * problem.diagonal, self._lower < self._upper)

    def bound(self, reach: float = math.inf) -> float:
        """Return one on f, for the node's points within the reach, which levels always are. It is infinite for none."""
        return float(self._in_f(self._least(reach)[0]))

    @np.errstate(all="ignore")
    def bounds_if_decided(self) -> tuple[Array, Array]:
        """Return for each indicator the bound if it is off, and the bound if it is on."""
        total, off, on = self._least(math.inf)
        others = total - np.minimum(off, on)
        return self._in_f(others + off - ROUND_OFF * abs(off)), self._in_f(others + on - ROUND_OFF * abs(on))

    def _in_f(self, least: Array | float) -> Array:
        if self._weight:
            return np.where(np.isnan(least), -np.inf, least / self._weight)
        return np.where(np.greater(least, 0), np.inf, -np.inf)

    # The sum over entries

    @np.errstate(all="ignore")
    def _least(self, reach: float) -> tuple[float, Array, Array]:
        """Return its least value, and each indicator's part of that if it is off and if it is on."""
        problem = self.problem
        reaches = np.where(problem.has_levels, np.inf, reach)
        lower = np.maximum(self._lower, -reaches)
        upper = np.minimum(self._upper, reaches)
        least = self._least_between(lower, upper)
        if problem.has_levels.any():
            levels = problem.levels.T
            at_levels = np.where((lower <= levels) & (levels <= upper), self._at(levels), np.inf)
            least = np.where(problem.has_levels, at_levels.min(axis=0), least)

        states = self._node.states
        owners, entries = np.nonzero(problem.indicators.members)
        off = np.where(states == ON, np.inf, np.bincount(owners, self._at(np.zeros_like(lower))[entries], len(states)))
        on = np.where(states == OFF, np.inf, np.bincount(owners, least[entries], len(states)) + self._prices)
        least[entries] = 0
        pieces = np.concatenate([[self._constant], least, np.minimum(off, on)])
        return pieces.sum() - ROUND_OFF * abs(pieces[np.isfinite(pieces)]).sum(), off, on

    def _at(self, t: Array) -> Array:
        move = t - self._x
        linear = self._slope * move - self.slope_errors * abs(move)
        return linear + (1 - ROUND_OFF) * (self._moduli / 2 * move**2 + self._weight * self.problem.l1 * abs(t))

    def _least_between(self, lower: Array, upper: Array) -> Array:
        """On each side of zero, go from x to the nearest point, and allow for the most that it can fall from there."""
        low = np.array([lower, np.maximum(lower, 0)])
        high = np.array([np.minimum(upper, 0), upper])
        nearest = np.minimum(np.maximum(self._x, low), high)
        l1 = self._weight * self.problem.l1
        slopes = self._slope + self._moduli * (nearest - self._x) + np.array([-l1, l1])
        fall = falls(slopes, self.slope_errors + ROUND_OFF * l1, nearest - low, high - nearest, self._moduli)
        return np.where(low <= high, self._at(nearest) - (1 + ROUND_OFF) * fall, np.inf).min(axis=0)

    # The affine functions

    def _rows(self, rows: Rows, y: Array) -> _Affine:
        return _Affine(*rows.weighted(y, self._x - self.problem.centre, self.problem.noise))

    def _cuts(self, cuts: Rows | None, y: Array) -> _Affine:
        """Scale the multipliers of the cost's tangents, so that the cost itself drops out."""
        nothing = _Affine(-math.inf, 0 * self._x, 0 * self._x)
        if cuts is None or len(y) != len(cuts.high):
            return nothing
        y = np.maximum(y, 0)
        of_cost = -cuts.matrix[:, -1]
        total = y @ of_cost
        if self._weight and self.problem.lacks_cost and not 0 < total < math.inf:
            return nothing
        y = np.where(of_cost > 0, y * self._weight / (total or 1), y)
        return self._rows(cuts._replace(matrix=cuts.matrix[:, :-1]), y)

    def _quadratic(self, quadratic: Quadratic, y: float, point: Array) -> tuple[_Affine, Array]:
        """Also return some of its curvature. For that, ||a + b||^2 >= ||a||^2 / 2 - ||b||^2."""
        problem = self.problem
        root = quadratic.root
        d = point - problem.centre
        step = self._x - point
        reads = root.any(axis=0) | (quadratic.slope != 0)
        slope = quadratic.slope + root @ d @ root
        errors = problem.quadratic_slope_error(point) * reads
        error = quadratic.error + problem.noise * abs(quadratic.limit) + errors @ (abs(d) + abs(step))
        blur = problem.noise * len(d) * root.any(axis=0)
        bend = (np.sum((root @ step) ** 2) + blur @ step**2) / 2
        value = quadratic.excess(d) + slope @ step - error - BENT * bend
        return _Affine(y * value, y * slope, y * errors), BENT * y / 2 * (root.T @ root - np.diag(blur))

    def _along(self, norms: NormSum, v: Array, longest: Array) -> _Affine:
        v = norms.shortened(v, longest)
        slope = v @ norms.rows
        errors = ROUND_OFF * (abs(v) @ abs(norms.rows))
        return _Affine(float(slope @ self._x - errors @ abs(self._x)), slope, errors)

    def _concave(self, v: Array) -> _Affine:
        """Towards infinity, p is only known not to fall. So there v is zero."""
        concave = self.problem.concave
        least = self._node.least_sizes
        is_finite = np.isfinite(self._node.largest_sizes)
        largest = np.where(is_finite, self._node.largest_sizes, least)
        lengths = concave.sizes.lengths_of(v) * is_finite
        weight = (1 - ROUND_OFF) * self._weight
        ends = [weight * concave.costs(s) - (1 + ROUND_OFF) * lengths * s for s in (least, largest)]
        part = self._along(concave.sizes, v, lengths)
        return part._replace(value=part.value + np.minimum(*ends).sum())

    def _l2(self, l2: Array, k: float) -> _Affine:
        k = np.maximum(k, np.finfo(float).tiny)
        lower = np.where(l2 > 0, self._lower, 0)
        upper = np.where(l2 > 0, self._upper, 0)
        chords = l2**2 @ (self._x**2 + (self._x - lower) * (upper - self._x))
        slope = -self._weight * k * l2**2 * (lower + upper)
        return _Affine(-(1 + ROUND_OFF) * self._weight * (k * chords + 0.25 / k), slope, ROUND_OFF * abs(slope))

    def _indicators(self, witness: NodeWitness) -> tuple[Array, float]:
        """Return each one's price with its share of the multipliers, and the multipliers' constant."""
        indicators = self.problem.indicators
        y = np.maximum(witness.budgets, 0)
        limit = self._node.most if witness.tally > 0 else self._node.fewest
        tally, limit = (witness.tally, limit) if math.isfinite(limit) else (0.0, 0.0)
        prices = self._weight * indicators.prices + y @ indicators.shares
        sizes = y.sum() + abs(tally) * len(prices)
        constant = -(1 + SLACK) * y.sum() - tally * limit - ROUND_OFF * sizes
        return (1 - ROUND_OFF) * prices + tally * (indicators.prices > 0), constant


def bound_at(problem: DenseProblem, x: Array) -> float:
    """Return one on f at a single point, which is infinite if that breaks a constraint by more than its error."""
    if (problem.excess(x) > problem.excess_errors(x)).any():
        return math.inf
    value = problem.value(x)
    smooth = problem.smooth(x)
    return -math.inf if problem.lacks_cost else value - problem.error(x) - ROUND_OFF * abs(value - smooth)


def within_reaches(problem: DenseProblem, bound: Callable[[float], float]) -> Array:
    """Return a bound for each of REACHES. One that holds for a longer reach holds for a shorter one too."""
    farthest = np.maximum(-problem.lower, problem.upper)[~problem.has_levels].max(initial=0)
    bounds = [bound(reach) if reach < farthest else -math.inf for reach in REACHES[1:]]
    return np.maximum.accumulate([bound(math.inf), *bounds])


def conclusion(problem: DenseProblem, bounds: Array, x: Array | None, f: float, terms: float, units: Array) -> Bound:
    """Return what a bound for each of REACHES says of the best point x, if there is one. The reach is the user's.

    That is the bound on all controls, unless a gap is left which closes within a reach that x is inside.
    """
    farthest = np.maximum(-problem.lower, problem.upper)
    size = 0.0 if x is None else abs(x * units)[~problem.has_levels].max(initial=0)
    for bound, reach in zip(bounds, REACHES, strict=True):
        allowed = (NEARLY if reach == math.inf else CLOSED) * terms
        own = reach * units[~problem.has_levels & (farthest > reach)].min(initial=math.inf)
        own = float(DISTANCES[own >= DISTANCES].max(initial=0)) if own < math.inf else math.inf
        if bound >= f - allowed and own > size:
            return Bound(bound, terms=terms, reach=own, gap=math.inf if x is None else f - bound)
    return Bound(bounds[0], terms=terms, gap=math.inf if x is None else f - bounds[0])
