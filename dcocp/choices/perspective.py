"""A node's convex relaxation, as a conic program in x and some further variables. D is the problem's `diagonal`.

    an open switch      has a share z in [0, 1] of its price and of the budget, with z lower <= x <= z upper, and
                        1/2 x.Dx / z in place of its part of 1/2 x.Hx. That is the perspective of the parabola.
    levels              D/2 x^2 + l1 |x| gives way to its chords from each level to the next.
    a concave p         gives way to its chord on the node's interval, at a size s >= ||S x||.
    -||l2 x||           gives way to -r, where r^2 is at most the sum of the chords of (l2 x)^2 between the bounds.
    a norm              gives way to a variable t >= ||B x||.
    a cost              that is not quadratic gives way to a variable above its tangents.

The first two are the convex envelopes. A long list of constraints is held back, and a row joins once it is violated.

References
----------
O. Günlük and J. Linderoth, "Perspective reformulations of mixed integer nonlinear programs with indicator variables".
"""

import math
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense_problem import ON, OPEN, SLACK, DenseProblem, Node, Norms, Rows
from dcocp.choices import conic
from dcocp.choices.conic import Cones, Program

LEAST_DIAGONAL = 1e-4  # a smaller one adds little to a bound, and a cone to each solve
WIDEST = 1e3  # z times a bound beyond this says next to nothing, and costs accuracy
MOST_CHORDS = 16  # of one entry; more levels than that lie close to their parabola
FEW_ROWS = 50  # beside about one for each unknown: so many are worth having from the start, and are added at once
MOST_WORK = 1.5e4  # on one node, in the units of `tree.py`; its bound is true without the rows that are still missing


class Relaxed(NamedTuple):
    """The solution of a node's relaxation. Its `value` is the relaxation's objective there."""

    bound: float
    value: float
    x: Array
    shares: Array  # z
    multipliers: Array  # of the problem's rows, and then of its quadratics
    cut_multipliers: Array
    norm_multipliers: Array  # a subgradient of each norm by its rows, times its weight
    work: float


class Proximal(NamedTuple):
    """1/2 (x - centre).B(x - centre)."""

    B: Array
    centre: Array


class Perspective:
    """Builds all rows and cones once. Each belongs to a further variable, and drops out where that is fixed."""

    def __init__(self, problem: DenseProblem) -> None:
        self.problem = problem
        n = len(problem.g)
        members = problem.switches.members
        is_near = np.minimum(abs(problem.rows.low), abs(problem.rows.high)) < WIDEST
        self._working = is_near & (is_near.sum() <= n + FEW_ROWS)

        is_curved = problem.diagonal > LEAST_DIAGONAL
        has_few_levels = problem.has_levels & (np.count_nonzero(np.diff(problem.levels), axis=1) <= MOST_CHORDS)
        self._has_chords = has_few_levels & ((problem.diagonal > 0) | (problem.l1 > 0))
        self._has_perspective = (members @ is_curved) & ~(members @ ~is_curved)
        is_signed = (problem.lower >= 0) | (problem.upper <= 0)
        self._has_kink = (problem.l1 > 0) & ~self._has_chords & ~is_signed
        self._slopes = problem.l1 * (is_signed & ~self._has_chords) * np.where(problem.lower >= 0, 1, -1)

        counts = [n, 1, len(members), len(members), self._has_chords.sum(), self._has_kink.sum()]
        counts += [len(problem.norms.weights), len(problem.concave.sizes.weights), len(problem.l2)]
        self._width = sum(counts)
        columns = np.split(np.arange(self._width), np.cumsum(counts)[:-1])
        self._x, self._cost, self._z, self._v, self._chords, self._kinks, self._t, self._s, self._r = columns

        kinks = Norms(np.eye(n)[self._has_kink], np.arange(len(self._kinks)), problem.l1[self._has_kink])
        epigraphs = [(problem.norms, self._t), (kinks, self._kinks), (problem.concave.sizes, self._s)]
        blocks = [self._absolute_values(*pair) for pair in epigraphs] + [self._switched_bounds(), self._chord_rows()]
        self._rows = np.vstack([matrix for matrix, _, _ in blocks])
        self._limits = np.concatenate([limits for _, limits, _ in blocks])
        self._row_owners = np.concatenate([owners for _, _, owners in blocks])

        cones = self._quadratic_cones() + self._perspective_cones()
        cones += [cone for pair in epigraphs for cone in self._norm_cones(*pair)]
        lengths = [len(offsets) for _, offsets, _ in cones]
        self._cones = Cones(
            np.vstack([np.empty((0, self._width)), *(matrix for matrix, _, _ in cones)]),
            np.concatenate([np.empty(0), *(offsets for _, offsets, _ in cones)]),
            np.repeat(np.arange(len(cones)), lengths),
        )
        self._cone_owners = np.repeat(np.array([owner for _, _, owner in cones], dtype=int), lengths)

    def solve(self, node: Node, cutoff: float, cuts: Rows | None = None, proximal: Proximal | None = None) -> Relaxed:
        """Add violated rows until there are none, or the bound is above the cutoff. `cuts` are in x and the cost."""
        rows = self.problem.rows
        work = 0.0
        while True:
            relaxed = self._solve_once(node, cuts, proximal)
            work += relaxed.work
            excess = np.where(self._working, 0, rows.excess(relaxed.x))
            if relaxed.bound >= cutoff or excess.max(initial=0) <= conic.MET or work > MOST_WORK:
                return relaxed._replace(work=work)
            # Neighbouring rows say nearly the same, so the new ones are spread over all that are violated.
            violated = np.flatnonzero(excess > conic.MET)
            runs = np.array_split(violated, min(len(violated), FEW_ROWS + len(relaxed.x) // 4))
            self._working[[run[excess[run].argmax()] for run in runs]] = True

    def as_mixed_integer(self, node: Node) -> tuple[Program, Indices]:
        """Return a node's program, whose first variables are x, and the columns of the switches' shares."""
        return self._program(node, None)[0], self._z

    def _solve_once(self, node: Node, cuts: Rows | None, proximal: Proximal | None) -> Relaxed:
        problem = self.problem
        n = len(self._x)
        program, kept = self._program(node, cuts)
        posed = program
        if proximal:
            P = program.P.copy()
            P[:n, :n] += proximal.B
            posed = program._replace(P=P, q=program.q - self._widened(proximal.B @ proximal.centre))
        solution = conic.solve(posed)
        x = solution.z[self._x]

        ends = np.cumsum([self._working.sum(), len(cuts.high) if cuts else 0, len(problem.switches.shares)])
        at_working, at_cuts, _, at_own = np.split(solution.multipliers, ends)
        multipliers = np.zeros(len(self._working))
        multipliers[self._working] = at_working
        firsts = np.searchsorted(self._cones.labels, np.arange(len(problem.quadratics)))
        at_quadratics = solution.cone_multipliers[firsts] + solution.cone_multipliers[firsts + 1]
        return Relaxed(
            bound=solution.bound - problem.error(x) if math.isfinite(solution.bound) else solution.bound,
            value=program.value(solution.z),
            x=x,
            shares=solution.z[self._z],
            multipliers=np.concatenate([multipliers, at_quadratics]),
            cut_multipliers=at_cuts,
            norm_multipliers=self._norm_multipliers(kept, at_own),
            work=solution.work,
        )

    def _norm_multipliers(self, kept: Mask, multipliers: Array) -> Array:
        """Read those of the norms that have one row from the first of all rows, and leave the others zero."""
        norms = self.problem.norms
        is_single = _is_single(norms)
        at_all = np.zeros(len(kept))
        at_all[kept] = multipliers
        above, below = at_all[: 2 * is_single.sum()].reshape(2, -1)
        norm_multipliers = np.zeros(len(norms.labels))
        norm_multipliers[is_single] = above - below
        return np.clip(norm_multipliers, -norms.weights[norms.labels], norms.weights[norms.labels])

    def _program(self, node: Node, cuts: Rows | None) -> tuple[Program, Mask]:
        """Return the node's program, and which of the further variables' rows it has."""
        problem = self.problem
        n = len(self._x)
        lower, upper = self._bounds(node, has_cost=cuts is not None and bool(cuts.matrix[:, n].any()))
        is_free = np.append(lower < upper, True)  # the last one stands for no owner

        moved = problem.diagonal * (self._has_chords | (is_free[self._v] @ problem.switches.members))
        P = np.zeros((self._width, self._width))
        P[:n, :n] = problem.H - np.diag(moved)
        slopes, constant = self._concave_chords(node)
        q = np.ones(self._width)
        q[self._x] = problem.g + self._slopes
        q[self._z] = problem.switches.prices
        q[self._kinks] = problem.l1[self._has_kink]
        q[self._t] = problem.norms.weights
        q[self._s] = slopes
        q[self._r] = -1
        moduli = self._widened(problem.diagonal - moved)

        working = problem.rows.only(self._working)
        cuts = cuts or Rows(np.empty((0, n + 1)), np.empty(0), np.empty(0))
        budgets = np.zeros((len(problem.switches.shares), self._width))
        budgets[:, self._z] = problem.switches.shares
        kept = is_free[self._row_owners]
        matrix = np.vstack([self._widened(working.matrix), self._widened(cuts.matrix), budgets, self._rows[kept]])
        high = np.concatenate([working.high, cuts.high, np.full(len(budgets), 1 + SLACK), self._limits[kept]])
        low = np.concatenate([working.low, np.full(len(high) - len(working.low), -np.inf)])

        in_cones = is_free[self._cone_owners]
        cones = Cones(self._cones.matrix[in_cones], self._cones.offsets[in_cones], self._cones.labels[in_cones])
        for k, column in enumerate(self._r):
            cones = _with_one_more(cones, *self._l2_cone(problem.l2[k], column, lower[:n], upper[:n]))
        return Program(P, q, problem.c + constant, moduli, lower, upper, Rows(matrix, low, high), cones), kept

    def _bounds(self, node: Node, has_cost: bool) -> tuple[Array, Array]:
        """Return those of all variables. A further one is fixed at its value if all that it depends on is."""
        problem = self.problem
        low, high = problem.bounds(node)
        is_free = low < high
        x = np.where(is_free, 0.0, low)
        lower = np.full(self._width, -np.inf)
        upper = np.full(self._width, np.inf)

        def fix(columns: Indices, where: Mask, values: Array) -> None:
            lower[columns[where]] = values[where]
            upper[columns[where]] = values[where]

        lower[self._x] = low
        upper[self._x] = high
        lower[self._z] = node.switches == ON
        upper[self._z] = node.switches >= OPEN
        lower[self._s] = node.least_sizes
        upper[self._s] = node.largest_sizes
        fix(self._cost, np.array([not has_cost]), np.zeros(1))
        fix(self._v, ~self._has_perspective | (node.switches != OPEN), np.zeros(len(self._v)))
        fix(self._chords, ~is_free[self._has_chords], self._on_levels(x[:, None])[self._has_chords, 0])
        fix(self._kinks, ~is_free[self._has_kink], abs(x[self._has_kink]))
        fix(self._t, ~problem.norms.reading(is_free), problem.norms.lengths(x))
        fix(self._s, np.isinf(node.largest_sizes), node.least_sizes)
        return lower, upper

    def _concave_chords(self, node: Node) -> tuple[Array, float]:
        """Return their slopes, and the sum of their values at zero."""
        slopes = chord_slopes(self.problem, node)
        return slopes, float(np.sum(self.problem.concave.costs(node.least_sizes) - slopes * node.least_sizes))

    def _on_levels(self, x: Array) -> Array:
        return self.problem.diagonal[:, None] / 2 * x**2 + self.problem.l1[:, None] * abs(x)

    def _widened(self, leading: Array) -> Array:
        """Add zeros for the remaining variables."""
        whole = np.zeros((*leading.shape[:-1], self._width))
        whole[..., : leading.shape[-1]] = leading
        return whole

    # Rows, as a matrix, its upper limits and each row's owner

    def _absolute_values(self, norms: Norms, columns: Indices) -> tuple[Array, Array, Indices]:
        """B x <= t and -B x <= t, for the norms that have one row."""
        is_single = _is_single(norms)
        owners = np.tile(columns[norms.labels[is_single]], 2)
        matrix = self._widened(np.vstack([norms.rows[is_single], -norms.rows[is_single]]))
        matrix[np.arange(len(owners)), owners] = -1
        return matrix, np.zeros(len(owners)), owners

    def _switched_bounds(self) -> tuple[Array, Array, Indices]:
        """x <= z upper and -x <= -z lower."""
        problem = self.problem
        switch, entry = np.tile(np.nonzero(problem.switches.members), 2)
        sign = np.repeat([1.0, -1.0], len(entry) // 2)
        bound = np.where(sign > 0, problem.upper[entry], -problem.lower[entry])
        kept = (bound > 0) & (bound < WIDEST)
        rows = np.arange(kept.sum())
        owners = self._z[switch[kept]]
        matrix = np.zeros((len(rows), self._width))
        matrix[rows, entry[kept]] = sign[kept]
        matrix[rows, owners] = -bound[kept]
        return matrix, np.zeros(len(rows)), owners

    def _chord_rows(self) -> tuple[Array, Array, Indices]:
        """Each chord is at most the entry's further variable."""
        levels = self.problem.levels[self._has_chords]
        values = self._on_levels(self.problem.levels)[self._has_chords]
        own, k = np.nonzero(np.diff(levels) > 0)
        slopes = (values[own, k + 1] - values[own, k]) / (levels[own, k + 1] - levels[own, k])
        rows = np.arange(len(own))
        matrix = np.zeros((len(rows), self._width))
        matrix[rows, np.flatnonzero(self._has_chords)[own]] = slopes
        matrix[rows, self._chords[own]] = -1
        return matrix, slopes * levels[own, k] - values[own, k], self._chords[own]

    # Cones, each as a matrix, its offsets and its owner

    def _quadratic_cones(self) -> list[tuple[Array, Array, int]]:
        """With r = limit - slope.x, the constraint says that r + 1/2 >= ||(r - 1/2, root x)||."""
        cones = []
        for root, slope, limit in self.problem.quadratics:
            offsets = np.concatenate([[limit + 0.5, limit - 0.5], np.zeros(len(root))])
            cones.append((self._widened(np.vstack([-slope, -slope, root])), offsets, -1))
        return cones

    def _perspective_cones(self) -> list[tuple[Array, Array, int]]:
        """v >= 1/2 x.Dx / z says that v + z >= ||(v - z, sqrt(2 D) x)||."""
        cones = []
        for j in np.flatnonzero(self._has_perspective):
            entries = np.flatnonzero(self.problem.switches.members[j])
            matrix = np.zeros((2 + len(entries), self._width))
            matrix[:2, self._v[j]] = 1
            matrix[:2, self._z[j]] = [1, -1]
            matrix[2 + np.arange(len(entries)), entries] = np.sqrt(2 * self.problem.diagonal[entries])
            cones.append((matrix, np.zeros(len(matrix)), self._v[j]))
        return cones

    def _l2_cone(self, l2: Array, column: int, lower: Array, upper: Array) -> tuple[Array, Array]:
        """For the chords' sum c, whose largest value is m, r^2 <= c says that c + m >= ||(c - m, 2 sqrt(m) r)||."""
        lower = np.where(l2 > 0, lower, 0)
        upper = np.where(l2 > 0, upper, 0)
        m = l2**2 @ np.maximum(lower**2, upper**2) or 1.0
        slopes = self._widened(l2**2 * (lower + upper))
        constant = -(l2**2) @ (lower * upper)
        matrix = np.vstack([slopes, slopes, 2 * math.sqrt(m) * np.eye(1, self._width, column)])
        return matrix / m, np.array([constant + m, constant - m, 0]) / m

    def _norm_cones(self, norms: Norms, columns: Indices) -> list[tuple[Array, Array, int]]:
        """t >= ||B x||, for the norms that have several rows."""
        cones = []
        for e in np.unique(norms.labels[~_is_single(norms)]):
            matrix = np.vstack([np.eye(1, self._width, columns[e]), self._widened(norms.rows[norms.labels == e])])
            cones.append((matrix, np.zeros(len(matrix)), columns[e]))
        return cones


def chord_slopes(problem: DenseProblem, node: Node) -> Array:
    """Return those of the concave terms on the node's intervals. Towards infinity, p is only known not to fall."""
    least = node.least_sizes
    largest = np.where(np.isinf(node.largest_sizes), least, node.largest_sizes)
    rise = problem.concave.costs(largest) - problem.concave.costs(least)
    return rise / np.where(largest > least, largest - least, 1)


def _with_one_more(cones: Cones, matrix: Array, offsets: Array) -> Cones:
    labels = np.append(cones.labels, np.full(len(offsets), cones.labels.max(initial=-1) + 1))
    return Cones(np.vstack([cones.matrix, matrix]), np.append(cones.offsets, offsets), labels)


def _is_single(norms: Norms) -> Mask:
    """Say which rows are a norm by themselves."""
    return np.bincount(norms.labels)[norms.labels] == 1
