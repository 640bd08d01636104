"""From F, the regulariser and the constraints to a dense problem. All of this is collective.

One tangent and one adjoint sweep for each unknown give a column of F's Hessian, and one of the quantities' Jacobian.
A quadratic cost, affine quantities and a few quadratic ones are then known exactly. The rest is left to `tangents`.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dcocp import pulse
from dcocp.aliases import Array, Indices
from dcocp.checker.dense_problem import Concave, DenseProblem, Norms, Quadratic, Rows
from dcocp.choices import terms
from dcocp.choices.tangents import Tangent
from dcocp.choices.units import Moves, Units, units
from dcocp.choices.unknowns import Unknowns
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.space.partition import Partition
from dcocp.tape.functional import Functional
from dcocp.tolerances import relative_error

MOST_ENTRIES = 2e7  # of the Jacobian, which then takes 160 MB; with more, its rows are found only when violated
MOST_QUADRATICS = 12  # each costs an adjoint solve for each unknown, and slows every node
MOST_CUTS = 3  # at one point; each costs an adjoint solve
FAINT = 1e-6  # of the strongest row in its item: a weaker row is not scaled up further, since it may be round-off
RANK = 1e-13  # of a quadratic's largest eigenvalue: a smaller one is round-off

# The work of a PDE solve, in the units of `tree.py`.
WORK_PER_SOLVE = 3


class Limits(Protocol):
    """lower <= q <= upper, for this rank's entries of the quantities q. The items are their numbers and Functions."""

    lower: Array
    upper: Array
    weights: Array
    items: Partition


class Reading:
    """The dense `problem`, and the way back from it. `poll` is called before each sweep, and may raise.

    F and the constraints have to be convex, unless there is a control to expand them `about`. The problem is then only
    a model, with the positive part of F's Hessian and with linearised constraints.

    Attributes
    ----------
    units : Units
    origin : ndarray
        That control, or else the sparsest, in those units.
    curvature : ndarray or None
        The cost's Hessian there, if the cost is not quadratic.
    is_exact : bool
        Whether the problem holds the cost and all constraints.
    items : ndarray
        The item of each of the problem's rows, and then of each quadratic.
    """

    def __init__(
        self,
        F: Functional,
        regulariser: Regulariser,
        limits: Limits | None,
        poll: Callable[[], None],
        about: Array | None,
    ) -> None:
        self.F = F
        self.unknowns = unknowns = Unknowns(F.layout)
        self._poll = poll
        self._limits = limits
        self._low = self._joined(limits.lower) if limits else np.empty(0)
        self._high = self._joined(limits.upper) if limits else np.empty(0)
        self._item_of = self._joined(limits.items.labels) if limits else np.empty(0, dtype=np.intp)
        counts = F.layout.comm.allgather(len(limits.lower) if limits else 0)
        first = sum(counts[: F.layout.comm.rank])
        self._own_entries = slice(first, first + counts[F.layout.comm.rank])
        degrees = np.array(F.degrees) if about is None else np.minimum(F.degrees, [2] + [1] * len(F.degrees[1:]))
        self._affine, self._quadratic, self._others = self._kinds(degrees[1:][self._item_of])
        self._dense = np.concatenate([self._affine, self._quadratic])
        self.items = self._item_of[self._dense]
        self._has_cost = bool(degrees[0] > 2)
        self.is_exact = not (self._has_cost or len(self._others))

        F.reset()
        at = F.evaluate(Control(F.layout, regulariser.sparsest() if about is None else about))
        self._first_cost = at.misfit
        q = self._joined(F.quantities(at))[self._dense]
        H, J = self._derivatives(at)
        found = terms.read(regulariser, unknowns)
        self.units = self._units(regulariser, found, at, H, J, q)
        x = self.units.x
        self.origin = unknowns.whole(at.values) / x
        H = H * np.outer(x, x) / self.units.f
        H = H if F.quadratic and F.convex else _semidefinite(H)
        self.curvature = H if self._has_cost else None
        rows, quadratics, self._row_units = self._constraints(J * x, q)
        self.problem = self._problem(regulariser, found, at, H, rows, quadratics)

    def control(self, x: Array) -> Array:
        """Return this rank's values."""
        return self.unknowns.own(x * self.units.x)

    def multipliers(self, y: Array) -> Array:
        """Return this rank's densities, given the multipliers of the problem's rows and quadratics."""
        assert self._limits
        whole = np.zeros(len(self._low))
        whole[self._dense] = self.units.f * y / self._row_units
        return whole[self._own_entries] / self._limits.weights

    def tangent(self, x: Array) -> Tangent | None:
        """Return what the problem lacks at x, or None if the model cannot be solved there."""
        F = self.F
        u = Control(F.layout, self.control(x))
        solves = F.solves
        try:
            cost = (F.value(u) - self._first_cost) / self.units.f if self._has_cost else 0.0
            gradient = self._dual(F.gradient(u)) * self.units.x / self.units.f if self._has_cost else 0 * x
            entries, excess = self._most_violated(self._joined(F.quantities(u)))
            rows = [np.sign(each) * self._row(u, entry) for entry, each in zip(entries, excess, strict=True)]
        except SolveFailure:
            F.reset()
            return None
        matrix = np.reshape(rows, (len(rows), len(x))) * self.units.x
        sizes = abs(matrix).max(axis=1)
        sizes = np.where(sizes > 0, sizes, abs(excess))
        matrix /= sizes[:, None]
        violations = abs(excess) / sizes
        cuts = Rows(matrix, np.full(len(rows), -np.inf), matrix @ x - violations)
        return Tangent(cost, gradient, violations.max(initial=0), cuts, WORK_PER_SOLVE * (F.solves - solves))

    def _most_violated(self, q: Array) -> tuple[Indices, Array]:
        """Return the worst few of the entries that the problem lacks, and their excess."""
        entries = self._others
        q = q[entries]
        excess = q - np.clip(q, self._low[entries], self._high[entries])
        sizes = _largest_by(self._item_of[entries], np.maximum(abs(q), abs(q - excess)))
        worst = np.argsort(-abs(excess) / np.where(sizes > 0, sizes, 1))[:MOST_CUTS]
        worst = worst[excess[worst] != 0]
        return entries[worst], excess[worst]

    # The model's part, in the user's units

    def _joined(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate(self.F.layout.comm.allgather(own))

    def _dual(self, primal: Array) -> Array:
        return self.unknowns.whole(self.F.layout.weights * primal)

    def _kinds(self, degrees: Array) -> tuple[Indices, Indices, Indices]:
        """Return the entries with a limit that become rows, those that become quadratics, and the others."""
        is_limited = np.isfinite(self._low) | np.isfinite(self._high)
        affine = is_limited & (degrees <= 1)
        affine &= affine.sum() * self.unknowns.size <= MOST_ENTRIES
        quadratic = is_limited & (degrees == 2)
        quadratic &= quadratic.sum() <= MOST_QUADRATICS
        return np.flatnonzero(affine), np.flatnonzero(quadratic), np.flatnonzero(is_limited & ~affine & ~quadratic)

    def _row(self, u: Control, entry: int) -> Array:
        """Return the derivative of one entry of the quantities."""
        self._beat()
        seeds = np.zeros(len(self._low))
        seeds[entry] = 1
        return self._dual(self.F.pull_back(u, seeds[self._own_entries]))

    def _beat(self) -> None:
        pulse.beat("dense sweep")
        self._poll()

    def _derivatives(self, at: Control) -> tuple[Array, Array]:
        """Return the cost's Hessian, and the Jacobian of the dense entries. A linear cost allows fewer sweeps."""
        F = self.F
        n = self.unknowns.size
        H = np.zeros((n, n))
        is_linear = F.degrees[0] <= 1
        if is_linear and len(self._dense) <= n:
            return H, np.reshape([self._row(at, entry) for entry in self._dense], (-1, n))
        J = np.zeros((len(self._dense), n))
        for i, unit_vector in enumerate(np.eye(n)):
            self._beat()
            direction = self.unknowns.own(unit_vector)
            if is_linear:
                change = F.tangent(at, direction)
            else:
                product, change = F.lagrangian_hessian(at, direction, np.zeros_like)
                H[i] = self._dual(product)
            J[:, i] = self._joined(change)[self._dense]
        return (H + H.T) / 2, J

    def _units(self, r: Regulariser, found: terms.Terms, at: Control, H: Array, J: Array, q: Array) -> Units:
        whole = self.unknowns.whole
        u = whole(at.values)
        gradient = self._dual(at.gradient + r.alpha * (at.values - r.reference))
        gaps = np.diff(found.levels, append=np.nan)
        least_gaps = np.fmin.reduce(np.where(gaps > 0, gaps, np.nan), axis=1)
        moves = Moves(
            curvatures=abs(H.diagonal()) + self._dual(r.alpha + 0 * at.values),
            slopes=abs(gradient) + found.l1 + found.norms.weights[found.norms.labels] @ abs(found.norms.rows),
            descents=abs(gradient),
            rooms=np.where(gradient > 0, u - whole(r.lower), whole(r.upper) - u),
            farthest=np.maximum(-whole(r.lower), whole(r.upper)),
            steps=np.where(np.isnan(least_gaps), abs(u), least_gaps),
        )
        excess = np.maximum(self._low[self._dense] - q, q - self._high[self._dense])
        # Only a quadratic's curvature tells how far it falls.
        most_gain = (abs(at.misfit) or math.inf) if self._has_cost else math.inf
        return units(moves, J, excess, most_gain, found.switches.prices.max(initial=0))

    # The dense problem

    def _constraints(self, J: Array, q: Array) -> tuple[Rows, list[Quadratic], Array]:
        """Return the rows, the quadratics, and the unit of each. That of a quadratic with a lower limit is negative."""
        count = len(self._affine)
        A = J[:count]
        sizes = abs(A).max(axis=1)
        sizes = np.maximum(sizes, FAINT * _largest_by(self.items[:count], sizes))
        sizes = np.where(sizes > 0, sizes, np.where(q[:count] != 0, abs(q[:count]), 1))
        at_zero = q[:count] - A @ self.origin
        low = (self._low[self._affine] - at_zero) / sizes
        high = (self._high[self._affine] - at_zero) / sizes

        quadratics = []
        row_units = list(sizes)
        for entry, value, slope, H in zip(
            self._quadratic, q[count:], J[count:], self._hessians(J[count:]), strict=True
        ):
            sign = 1 if np.isfinite(self._high[entry]) else -1
            unit = sign * (max(abs(slope).max(), abs(H).max()) or 1.0)
            limit = self._high[entry] if sign > 0 else self._low[entry]
            at_zero = value - self.origin @ (slope - H @ self.origin / 2)
            eigenvalues, vectors = np.linalg.eigh(H / unit)
            kept = eigenvalues > RANK * eigenvalues[-1]
            root = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T
            quadratics.append(Quadratic(root, (slope - H @ self.origin) / unit, (limit - at_zero) / unit))
            row_units.append(unit)
        return Rows(A / sizes[:, None], low, high), quadratics, np.array(row_units)

    def _hessians(self, slopes: Array) -> Array:
        """Return those of the quadratic entries, from differences of their gradients, which are exact."""
        n = self.unknowns.size
        H = np.zeros((len(slopes), n, n))
        for i, unit_vector in enumerate(np.eye(n) if len(slopes) else []):
            u = Control(self.F.layout, self.control(self.origin + unit_vector))
            H[:, i] = [self._row(u, entry) * self.units.x for entry in self._quadratic] - slopes
        return (H + H.transpose(0, 2, 1)) / 2

    def _problem(
        self, r: Regulariser, found: terms.Terms, at: Control, H: Array, rows: Rows, quadratics: list[Quadratic]
    ) -> DenseProblem:
        f, x = self.units
        whole = self.unknowns.whole
        g = self._dual(at.gradient) * x / f
        if self._has_cost:
            H = np.zeros_like(H)
            g = np.zeros_like(g)
        alpha = self._dual(r.alpha + 0 * at.values) * x**2 / f
        reference = whole(r.reference) / x
        return DenseProblem(
            H=H + np.diag(alpha),
            g=g - H @ self.origin - alpha * reference,
            c=float(at.misfit / f - self.origin @ (g - H @ self.origin / 2) + alpha @ reference**2 / 2),
            diagonal=alpha + _spare_diagonal(H),
            l1=found.l1 * x / f,
            l2=found.l2 * x / f,
            norms=_scaled(found.norms, self.units),
            lower=whole(r.lower) / x,
            upper=whole(r.upper) / x,
            rows=rows,
            quadratics=quadratics,
            switches=found.switches._replace(prices=found.switches.prices / f),
            levels=found.levels / x[:, None],
            concave=_concave(found, self.units),
            series=self.unknowns.series,
            noise=relative_error(self.F.error),
        )


def _largest_by(labels: Indices, values: Array) -> Array:
    """Return, for each value, the largest that has its label."""
    largest = np.zeros(labels.max(initial=0) + 1)
    np.maximum.at(largest, labels, values)
    return largest[labels]


def _semidefinite(H: Array) -> Array:
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(H, posinf=0, neginf=0))
    return vectors * np.maximum(eigenvalues, 0) @ vectors.T


def _spare_diagonal(H: Array) -> Array:
    """Return the largest multiple of H's diagonal without which H is still positive semidefinite."""
    diagonal = np.maximum(H.diagonal(), 0)
    curved = np.flatnonzero(diagonal)
    roots = np.sqrt(diagonal[curved])
    least = np.linalg.eigvalsh(H[np.ix_(curved, curved)] / np.outer(roots, roots)).min(initial=1)
    return max(least - RANK * len(H), 0) * diagonal


def _lengths(norms: Norms, units: Units) -> Array:
    """Return a unit for each norm."""
    lengths = np.zeros(len(norms.weights))
    np.maximum.at(lengths, norms.labels, abs(norms.rows * units.x).max(axis=1))
    return lengths


def _scaled(norms: Norms, units: Units) -> Norms:
    lengths = _lengths(norms, units)
    return Norms(norms.rows * units.x / lengths[norms.labels, None], norms.labels, norms.weights * lengths / units.f)


def _concave(found: terms.Terms, units: Units) -> Concave:
    sizes = terms.joined(found.sizes, len(units.x))
    lengths = _lengths(sizes, units)
    ends = np.cumsum([len(each.weights) for each in found.sizes], dtype=int)

    def p(scaled: Array) -> Array:
        parts = zip(found.ps, np.split(scaled * lengths, ends), strict=False)
        return np.concatenate([np.empty(0), *(own(part) for own, part in parts)]) / lengths

    return Concave(_scaled(sizes, units), p)
