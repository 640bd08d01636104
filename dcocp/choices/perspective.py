"""A node's convex relaxation, as a conic program in d = x - centre and some further variables.

    an open indicator   has a share z in [0, 1] of its price and of the budget, with z lower <= x <= z upper, and
                        1/2 x.Dx / z in place of its part of 1/2 x.Hx. That is the perspective of the parabola.
    levels              D/2 d^2 + l1 |x| gives way to its chords from each level to the next.
    a concave p         gives way to its chord on the node's interval, at a size s >= ||S x||.
    -||l2 x||           gives way to -r, where r^2 is at most the sum of the chords of (l2 x)^2 between the bounds.
    a norm              gives way to a variable t >= ||B x||.
    a cost              that is not quadratic gives way to a variable above its tangents.

D is the problem's `diagonal`, and the first two are the convex envelopes. The program's multipliers are a witness for
the checker, which needs none of the further variables.

References
----------
O. Günlük and J. Linderoth, "Perspective reformulations of mixed integer nonlinear programs with indicator variables".
"""

import math
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense import NodeWitness
from dcocp.checker.dense_problem import ON, OPEN, SLACK, DenseProblem, NormSum, Rows, TreeNode
from dcocp.choices.conic import LOOSE, Cones, ConicProgram, ConicSolution

LEAST_DIAGONAL = 1e-4  # a smaller one adds little to a bound, and a cone to each solve
NEGLIGIBLE = 1e-10  # an entry or a multiplier below this is the interior point method's zero
MOST_CHORDS = 16  # of one entry; more levels than that lie close to their parabola


class Posed(NamedTuple):
    """A node's program. It has the problem's `working` rows, the cuts, the budgets, the tally, and rows of its own."""

    program: ConicProgram
    node: TreeNode
    working: Mask
    cuts: Rows | None
    is_free: Mask  # of the variables, and then a True for the rows and cones that belong to none


class Proximal(NamedTuple):
    """1/2 (x - centre).B(x - centre), and a tilt as in `Perspective.eased`."""

    B: Array
    centre: Array
    tilt: Array


class Perspective:
    """Builds all rows and cones once. Each belongs to a further variable, and drops out where that is fixed."""

    def __init__(self, problem: DenseProblem) -> None:
        self.problem = problem
        n = len(problem.g)
        members = problem.indicators.members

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

        kinks = NormSum(np.eye(n)[self._has_kink], np.arange(len(self._kinks)), problem.l1[self._has_kink])
        epigraphs = [(problem.norms, self._t), (kinks, self._kinks), (problem.concave.sizes, self._s)]
        blocks = [self._absolute_values(*pair) for pair in epigraphs] + [self._indicated_bounds(), self._chord_rows()]
        self._rows = np.vstack([matrix for matrix, _, _ in blocks])
        self._limits = np.concatenate([limits for _, limits, _ in blocks]) - self._rows[:, :n] @ problem.centre
        self._row_owners = np.concatenate([owners for _, _, owners in blocks])

        cones = self._perspective_cones() + [cone for pair in epigraphs for cone in self._norm_cones(*pair)]
        cones = [(matrix, offsets + matrix[:, :n] @ problem.centre, owner) for matrix, offsets, owner in cones]
        cones = self._quadratic_cones() + cones
        lengths = [len(offsets) for _, offsets, _ in cones]
        self._cones = Cones(
            np.vstack([np.empty((0, self._width)), *(matrix for matrix, _, _ in cones)]),
            np.concatenate([np.empty(0), *(offsets for _, offsets, _ in cones)]),
            np.repeat(np.arange(len(cones)), lengths),
        )
        self._cone_owners = np.repeat(np.array([owner for _, _, owner in cones], dtype=int), lengths)
        self._is_first = np.diff(self._cones.labels, prepend=-1) > 0

    def posed(self, node: TreeNode, working: Mask, cuts: Rows | None) -> Posed:
        problem = self.problem
        centre = problem.centre
        n = len(centre)
        lower, upper = self._bounds(node)
        is_free = np.append(lower < upper, True)

        in_perspective = problem.diagonal * (is_free[self._v] @ problem.indicators.members)
        P = np.zeros((self._width, self._width))
        P[:n, :n] = problem.H - np.diag(in_perspective + problem.diagonal * self._has_chords)
        slopes, constant = self._concave_chords(node)
        constant += (self._slopes - in_perspective * centre / 2) @ centre
        q = np.ones(self._width)
        q[self._x] = problem.g + self._slopes - in_perspective * centre
        q[self._z] = problem.indicators.prices
        q[self._kinks] = problem.l1[self._has_kink]
        q[self._t] = problem.norms.weights
        q[self._s] = slopes
        q[self._r] = -1

        given = [problem.rows.only(working), *([cuts] if cuts else [])]
        budgets = len(problem.indicators.shares)
        counts = np.zeros((budgets + 1, self._width))
        counts[:, self._z] = np.vstack([problem.indicators.shares, problem.indicators.prices > 0])
        kept = is_free[self._row_owners]
        A = np.vstack([*(self._widened(each.matrix) for each in given), counts, self._rows[kept]])
        low = [
            *(each.low for each in given),
            np.full(budgets, -np.inf),
            np.full(1, node.fewest),
            np.full(kept.sum(), -np.inf),
        ]
        high = [*(each.high for each in given), np.full(budgets, 1 + SLACK), np.full(1, node.most), self._limits[kept]]

        in_cones = is_free[self._cone_owners]
        cones = Cones(self._cones.matrix[in_cones], self._cones.offsets[in_cones], self._cones.labels[in_cones])
        for l2, column in zip(problem.l2, self._r, strict=True):
            cones = _with_one_more(cones, *self._l2_cone(l2, column, node))
        shift = self._widened(centre)
        program = ConicProgram(P, q, constant, lower - shift, upper - shift, A, np.hstack(low), np.hstack(high), cones)
        return Posed(program, node, working.copy(), cuts, is_free)

    def near(self, posed: Posed, proximal: Proximal) -> ConicProgram:
        """Add a proximal term."""
        program = self.eased(posed, proximal.tilt, 0.0)
        P = program.P.copy()
        P[np.ix_(self._x, self._x)] += proximal.B
        return program._replace(P=P, q=program.q - self._widened(proximal.B @ (proximal.centre - self.problem.centre)))

    def eased(self, posed: Posed, tilt: Array, widening: float) -> ConicProgram:
        """Make each entry cheaper by its tilt wherever it has much room, and widen the problem's rows."""
        program = posed.program
        q = program.q.copy()
        way = 1.0 * (program.upper[self._x] >= LOOSE) - (program.lower[self._x] <= -LOOSE)
        q[self._x] -= tilt * way * ~self._has_kink
        q[self._kinks] = np.maximum(q[self._kinks] - tilt[self._has_kink], q[self._kinks] / 2)
        margins = widening * (np.arange(len(program.high)) < posed.working.sum())
        return program._replace(q=q, low=program.low - margins, high=program.high + margins)

    def witness(self, posed: Posed, solution: ConicSolution) -> tuple[NodeWitness, Array]:
        """Also return the indicators' shares."""
        problem = self.problem
        lower, upper = problem.bounds(posed.node)
        x = np.clip(problem.centre + solution.z[self._x], lower, upper)
        x = np.where(abs(x) < NEGLIGIBLE, np.clip(0.0, lower, upper), x)
        plain = NodeWitness.at(problem, x)

        multipliers = solution.multipliers * (abs(solution.multipliers) >= NEGLIGIBLE)
        counts = [posed.working.sum(), len(posed.cuts.high) if posed.cuts else 0, len(plain.budgets), 1]
        at_working, at_cuts, at_budgets, at_tally, at_own = np.split(multipliers, np.cumsum(counts))
        rows = np.zeros(len(posed.working))
        rows[posed.working] = at_working
        of_rows = np.zeros(len(self._row_owners))
        of_rows[posed.is_free[self._row_owners]] = at_own
        in_cones = posed.is_free[self._cone_owners]
        of_cones = np.zeros(len(in_cones))
        of_cones[in_cones], of_l2 = np.split(solution.cone_multipliers, [in_cones.sum()])

        def of_norms(norms: NormSum, columns: Indices, if_fixed: Array) -> Array:
            """The first row of a cone is that of its further variable."""
            v = if_fixed.copy()
            if len(v):
                is_single = _is_single(norms)
                above, below = of_rows[np.isin(self._row_owners, columns)].reshape(2, -1)
                v[is_single] = above - below
                v[~is_single] = -of_cones[np.isin(self._cone_owners, columns) & ~self._is_first]
            return np.where(posed.is_free[columns][norms.labels], v, if_fixed)

        quadratics = plain.quadratics.copy()
        touching = plain.touching.copy()
        for k, (root, *_) in enumerate(problem.quadratics):
            y = of_cones[self._cones.labels == k]
            quadratics[k] = y[0] + y[1]
            if quadratics[k] > 0:  # the rows of the root are orthogonal
                touching[k] -= (y[2:] / quadratics[k] + root @ (x - problem.centre)) / np.sum(root**2, axis=1) @ root

        largest = np.array([_largest_chords(l2, lower, upper) for l2 in problem.l2])
        witness = NodeWitness(
            x=x,
            rows=rows,
            quadratics=quadratics,
            touching=touching,
            cuts=at_cuts,
            budgets=at_budgets,
            tally=at_tally[0],
            norms=of_norms(problem.norms, self._t, plain.norms),
            sizes=of_norms(problem.concave.sizes, self._s, plain.sizes),
            l2=(of_l2[::3] + of_l2[1::3]) / largest,
        )
        return witness, solution.z[self._z]

    def _bounds(self, node: TreeNode) -> tuple[Array, Array]:
        """Return those of x and the further variables. One of these is fixed if all that it depends on is."""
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
        lower[self._z] = node.states == ON
        upper[self._z] = node.states >= OPEN
        lower[self._s] = node.least_sizes
        upper[self._s] = node.largest_sizes
        fix(self._cost, np.array([not problem.lacks_cost]), np.zeros(1))
        fix(self._v, ~self._has_perspective | (node.states != OPEN), np.zeros(len(self._v)))
        fix(self._chords, ~is_free[self._has_chords], self._on_levels(x[:, None])[self._has_chords, 0])
        fix(self._kinks, ~is_free[self._has_kink], abs(x[self._has_kink]))
        fix(self._t, ~problem.norms.depend_on(is_free), problem.norms.lengths(x))
        fix(self._s, np.isinf(node.largest_sizes), node.least_sizes)
        return lower, upper

    def _concave_chords(self, node: TreeNode) -> tuple[Array, float]:
        """Return their slopes, and the sum of their values at zero."""
        slopes = chord_slopes(self.problem, node)
        return slopes, float(np.sum(self.problem.concave.costs(node.least_sizes) - slopes * node.least_sizes))

    def _on_levels(self, x: Array) -> Array:
        problem = self.problem
        return problem.diagonal[:, None] / 2 * (x - problem.centre[:, None]) ** 2 + problem.l1[:, None] * abs(x)

    def _widened(self, leading: Array) -> Array:
        """Add zeros for the remaining variables."""
        whole = np.zeros((*leading.shape[:-1], self._width))
        whole[..., : leading.shape[-1]] = leading
        return whole

    # Rows in x, as a matrix, its upper limits and each row's owner

    def _absolute_values(self, norms: NormSum, columns: Indices) -> tuple[Array, Array, Indices]:
        """B x <= t and -B x <= t, for the norms that have one row."""
        is_single = _is_single(norms)
        owners = np.tile(columns[norms.labels[is_single]], 2)
        matrix = self._widened(np.vstack([norms.rows[is_single], -norms.rows[is_single]]))
        matrix[np.arange(len(owners)), owners] = -1
        return matrix, np.zeros(len(owners)), owners

    def _indicated_bounds(self) -> tuple[Array, Array, Indices]:
        """x <= z upper and -x <= -z lower."""
        problem = self.problem
        indicator, entry = np.tile(np.nonzero(problem.indicators.members), 2)
        sign = np.repeat([1.0, -1.0], len(entry) // 2)
        bound = np.where(sign > 0, problem.upper[entry], -problem.lower[entry])
        kept = (bound > 0) & (bound < LOOSE)  # z times more says next to nothing
        rows = np.arange(kept.sum())
        owners = self._z[indicator[kept]]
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
        """With r = limit - slope.d, the constraint says that r + 1/2 >= ||(r - 1/2, root d)||."""
        cones = []
        for root, slope, limit, _ in self.problem.quadratics:
            offsets = np.concatenate([[limit + 0.5, limit - 0.5], np.zeros(len(root))])
            cones.append((self._widened(np.vstack([-slope, -slope, root])), offsets, -1))
        return cones

    def _perspective_cones(self) -> list[tuple[Array, Array, int]]:
        """v >= 1/2 x.Dx / z says that v + z >= ||(v - z, sqrt(2 D) x)||."""
        cones = []
        for j in np.flatnonzero(self._has_perspective):
            entries = np.flatnonzero(self.problem.indicators.members[j])
            matrix = np.zeros((2 + len(entries), self._width))
            matrix[:2, self._v[j]] = 1
            matrix[:2, self._z[j]] = [1, -1]
            matrix[2 + np.arange(len(entries)), entries] = np.sqrt(2 * self.problem.diagonal[entries])
            cones.append((matrix, np.zeros(len(matrix)), self._v[j]))
        return cones

    def _l2_cone(self, l2: Array, column: int, node: TreeNode) -> tuple[Array, Array]:
        """For the chords' sum c, whose largest value is m, r^2 <= c says that c + m >= ||(c - m, 2 sqrt(m) r)||."""
        lower, upper = np.where(l2 > 0, self.problem.bounds(node), 0)
        m = _largest_chords(l2, lower, upper)
        slopes = self._widened(l2**2 * (lower + upper))
        constant = l2**2 @ ((lower + upper) * self.problem.centre - lower * upper)
        matrix = np.vstack([slopes, slopes, 2 * math.sqrt(m) * np.eye(1, self._width, column)])
        return matrix / m, np.array([constant + m, constant - m, 0]) / m

    def _norm_cones(self, norms: NormSum, columns: Indices) -> list[tuple[Array, Array, int]]:
        """t >= ||B x||, for the norms that have several rows."""
        cones = []
        for e in np.unique(norms.labels[~_is_single(norms)]):
            matrix = np.vstack([np.eye(1, self._width, columns[e]), self._widened(norms.rows[norms.labels == e])])
            cones.append((matrix, np.zeros(len(matrix)), columns[e]))
        return cones


def chord_slopes(problem: DenseProblem, node: TreeNode) -> Array:
    """Return those of the concave terms on the node's intervals. Towards infinity, p is only known not to fall."""
    least = node.least_sizes
    largest = np.where(np.isinf(node.largest_sizes), least, node.largest_sizes)
    rise = problem.concave.costs(largest) - problem.concave.costs(least)
    return rise / np.where(largest > least, largest - least, 1)


def _largest_chords(l2: Array, lower: Array, upper: Array) -> float:
    return float(l2**2 @ np.where(l2 > 0, np.maximum(-lower, upper), 0) ** 2) or 1.0


def _with_one_more(cones: Cones, matrix: Array, offsets: Array) -> Cones:
    labels = np.append(cones.labels, np.full(len(offsets), cones.labels.max(initial=-1) + 1))
    return Cones(np.vstack([cones.matrix, matrix]), np.append(cones.offsets, offsets), labels)


def _is_single(norms: NormSum) -> Mask:
    """Say which rows are a norm by themselves."""
    return np.bincount(norms.labels)[norms.labels] == 1
