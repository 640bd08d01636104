"""From F, the regulariser and the constraints to a dense problem. All of this is collective.

`dense_model` gives F's Hessian and the quantities' Jacobian. A quadratic cost, affine quantities and a few quadratic
ones are then known exactly. The rest is left to `tangents`.
Those matrices hold at every control, so one more sweep expands the problem about another centre.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dcocp import pulse
from dcocp.aliases import Array, Indices
from dcocp.checker.dense_problem import ConcaveSum, DenseProblem, NormSum, Quadratic, Rows
from dcocp.checker.duality import LAST_DIGITS
from dcocp.choices.penalty_parts import PenaltyParts, joined, penalty_parts
from dcocp.choices.tangents import Tangent
from dcocp.choices.units import Moves, Units, called_for, largest_by, units
from dcocp.choices.unknowns import Unknowns
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.space.partition import Partition
from dcocp.tape.dense_model import dense_model
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF, relative_error

MOST_JACOBIAN_ENTRIES = 5e7  # which take 400 MB; with more, its rows are found only when violated
MOST_QUADRATICS = 12  # each costs an adjoint solve for each unknown, and slows every node
MOST_CUTS = 3  # at one point; each costs an adjoint solve
FAINT = 1e-6  # of the strongest row in its item: a weaker row is not scaled up further, since it may be round-off

SHORTENINGS = 40  # of a move along which the cost is to fall, each by a factor of 4

# The work of a PDE solve, in the units of `tree.py`.
WORK_PER_SOLVE = 3


class LimitedQuantities(Protocol):
    """lower <= q <= upper, for this rank's entries of the quantities q. The items are their numbers and Functions."""

    lower: Array
    upper: Array
    weights: Array
    items: Partition


class Centred(NamedTuple):
    """The problem about one centre, and the way back from it.

    Attributes
    ----------
    cost, offset : float
        F at the centre; and that with the alpha term, which the problem leaves out.
    offset_error : float
    row_units : ndarray
        Of the rows, and then of the quadratics. That of a quadratic with a lower limit is negative.
    curvature : ndarray or None
        About the Hessian of the cost, if the problem lacks that.
    """

    problem: DenseProblem
    units: Units
    cost: float
    offset: float
    offset_error: float
    row_units: Array
    curvature: Array | None


class Expansion:
    """The derivatives at a first control. `poll` is called before each sweep, and may raise.

    F and the constraints have to be convex, unless there is a control to expand them `about`. The problem is then only
    a model, with the positive part of F's Hessian and with linearised constraints.

    Attributes
    ----------
    first : Centred
        The problem about that control, or else about the sparsest.
    is_exact : bool
        Whether the problem holds the cost and all constraints.
    items : ndarray
        The item of each of the problem's rows, and then of each quadratic.
    actuators : ndarray
        Each indicator's number among the `Actuators`.
    """

    def __init__(
        self,
        F: Functional,
        regulariser: Regulariser,
        limits: LimitedQuantities | None,
        poll: Callable[[], None],
        about: Array | None,
    ) -> None:
        self.F = F
        self.regulariser = regulariser
        self.unknowns = Unknowns(F.layout)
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
        self._lacks_cost = bool(degrees[0] > 2)
        self.is_exact = not (self._lacks_cost or len(self._others))
        self._parts = penalty_parts(regulariser, self.unknowns)
        self.actuators = self._parts.actuators

        F.reset()
        at = F.evaluate(Control(F.layout, regulariser.sparsest() if about is None else about))
        q = self._joined(F.quantities(at))[self._dense]
        self._first_values = self.unknowns.whole(at.values)
        self._H, self._J = self._derivatives(at)
        self._hessians = np.zeros((0, *self._H.shape))
        if len(self._quadratic):
            self._hessians = self._differences(self._units(at, self._J, q, None).x)
        self.first = self._centred(at, self._J, q, None)

    def centred(self, u: Array, terms: float | None) -> Centred | None:
        """Expand about all entries of a control, where f has these terms. Return None if the model fails there."""
        F = self.F
        try:
            at = F.evaluate(Control(F.layout, self.unknowns.own(u)))
            q = self._joined(F.quantities(at))[self._dense]
            slopes = [self._row(at, entry) for entry in self._quadratic]
        except SolveFailure:
            F.reset()
            return None
        return self._centred(at, np.vstack([self._J[: len(self._affine)], *slopes]), q, terms)

    def values(self, u: Array) -> Array:
        """Return this rank's entries of a control, given all of them, exactly as the penalties allow them."""
        r = self.regulariser
        return r.admitted(r.clip(self.unknowns.own(u))) + 0.0  # -0.0 becomes 0.0

    def multipliers(self, centred: Centred, y: Array | None) -> Array | None:
        """Return this rank's densities, given the multipliers of the problem's rows and quadratics."""
        if not self._limits:
            return None
        whole = np.zeros(len(self._low))
        whole[self._dense] = 0 if y is None else centred.units.f * y / centred.row_units
        return whole[self._own_entries] / self._limits.weights

    def tangent(self, centred: Centred, x: Array) -> Tangent | None:
        """Return what the problem lacks at x, or None if the model cannot be solved there."""
        F = self.F
        problem = centred.problem
        f, units = centred.units
        u = Control(F.layout, self.unknowns.own(x * units))
        solves = F.solves
        try:
            cost = (F.value(u) - centred.cost) / f if self._lacks_cost else 0.0
            gradient = self._dual(F.gradient(u)) * units / f if self._lacks_cost else 0 * x
            q = self._joined(F.quantities(u))
            entries, excess = self._most_violated(q)
            rows = [np.sign(each) * self._row(u, entry) for entry, each in zip(entries, excess, strict=True)]
        except SolveFailure:
            F.reset()
            return None
        error = (problem.noise * abs(cost) + LAST_DIGITS * abs(centred.cost) / f) * (x != problem.centre).any()

        matrix = np.reshape(rows, (len(rows), len(x))) * units
        sizes = abs(matrix).max(axis=1)
        sizes = np.where(sizes > 0, sizes, abs(excess))
        matrix /= sizes[:, None]
        violations = abs(excess) / sizes
        d = x - problem.centre
        errors = problem.noise * (abs(q[entries]) / sizes + violations + abs(x).sum() + abs(d).sum())
        cuts = Rows(matrix, np.full(len(rows), -np.inf), matrix @ d - violations, errors)
        work = WORK_PER_SOLVE * (F.solves - solves)
        return Tangent(cost, error * self._lacks_cost, gradient, (violations - 2 * errors).max(initial=0), cuts, work)

    def _most_violated(self, q: Array) -> tuple[Indices, Array]:
        """Return the worst few of the entries that the problem lacks, and their excess."""
        entries = self._others
        q = q[entries]
        excess = q - np.clip(q, self._low[entries], self._high[entries])
        sizes = largest_by(self._item_of[entries], np.maximum(abs(q), abs(q - excess)))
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
        affine &= affine.sum() * self.unknowns.size <= MOST_JACOBIAN_ENTRIES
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
        is_linear = F.degrees[0] <= 1
        if is_linear and len(self._dense) <= n:
            return np.zeros((n, n)), np.reshape([self._row(at, entry) for entry in self._dense], (-1, n))

        wanted = np.zeros(len(self._low), dtype=bool)
        wanted[self._dense] = True
        model = dense_model(F, at, self._poll, wanted[self._own_entries])
        order = self.unknowns.order
        J = self._joined(model.jacobian)[np.ix_(wanted.cumsum()[self._dense] - 1, order)]
        return np.zeros((n, n)) if is_linear else model.hessian[np.ix_(order, order)], J

    def _differences(self, steps: Array) -> Array:
        """Return the Hessians of the quadratic entries, from differences of their gradients, which are exact."""
        slopes = self._J[len(self._affine) :]
        H = np.zeros((len(slopes), len(steps), len(steps)))
        for i, move in enumerate(np.diag(steps)):
            u = Control(self.F.layout, self.unknowns.own(self._first_values + move))
            H[:, i] = ([self._row(u, entry) for entry in self._quadratic] - slopes) / steps[i]
        return (H + H.transpose(0, 2, 1)) / 2

    def _units(self, at: Control, J: Array, q: Array, terms: float | None) -> Units:
        r = self.regulariser
        parts = self._parts
        whole = self.unknowns.whole
        u = whole(at.values)
        gradient = self._dual(at.gradient + r.alpha * (at.values - r.reference))
        kinks = parts.l1 + parts.norms.weights[parts.norms.labels] @ abs(parts.norms.rows)
        excess = np.maximum(self._low[self._dense] - q, q - self._high[self._dense])
        rooms = np.where(gradient > 0, u - whole(r.lower), whole(r.upper) - u)
        gaps = np.diff(parts.levels, append=np.nan)
        moves = Moves(
            curvatures=abs(self._H.diagonal()) + self._dual(r.alpha + 0 * at.values),
            slopes=abs(gradient) + kinks,
            descents=abs(gradient) - parts.l1,
            rooms=np.where(self._H.diagonal() > 0, rooms, np.minimum(rooms, self._within_limits(J, excess))),
            is_idle=(self._H.diagonal() == 0) & (self._dual(at.gradient) == 0) & (kinks == 0),
            widths=whole(r.upper - r.lower),
            steps=np.nan_to_num(np.fmin.reduce(np.where(gaps > 0, gaps, np.nan), axis=1)),
        )

        def gain(wanted: Array) -> float:
            return self._gain(at, -np.sign(gradient) * wanted)

        if not terms:
            is_sparse = parts.indicators.members.any(axis=0)
            terms = called_for(moves, J, excess, gain if self._lacks_cost else None)
            terms = max(terms, moves.changes(abs(u - whole(r.sparsest())) * is_sparse).max())
        return units(moves, J, self.items, excess, terms, parts.indicators.prices.max(initial=0))

    def _within_limits(self, J: Array, excess: Array) -> Array:
        """Return about how far each unknown can go before it has crossed the distance to some item's limits."""
        distances = largest_by(self.items, abs(excess))[:, None]
        responses = abs(J)
        if len(self._hessians):
            bends = abs(self._hessians.diagonal(axis1=1, axis2=2))
            responses[-len(bends) :] += np.sqrt(bends * distances[-len(bends) :] / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.fmin.reduce(np.where(distances > 0, distances / responses, np.inf), axis=0, initial=np.inf)

    def _gain(self, at: Control, move: Array) -> float:
        """Return by how much the cost falls along a move, which is shortened until the slope tells that roughly."""
        F = self.F
        predicted = -self._dual(at.gradient) @ move
        for share in 0.25 ** np.arange(SHORTENINGS if predicted > 0 else 0):
            self._beat()
            try:
                gain = at.misfit - F.value(Control(F.layout, at.values + share * self.unknowns.own(move)))
            except SolveFailure:
                F.reset()
                continue
            if gain > share * predicted / 10:
                return gain
        return math.inf

    # The dense problem

    def _centred(self, at: Control, J: Array, q: Array, terms: float | None) -> Centred:
        F = self.F
        r = self.regulariser
        parts = self._parts
        whole = self.unknowns.whole
        units = self._units(at, J, q, terms)
        f, x = units
        noise = relative_error(F.error) if F.solves else ROUND_OFF
        centre = whole(at.values) / x
        H = self._H * np.outer(x, x) / f
        H = H if F.quadratic and F.convex else semidefinite(H)
        g = self._dual(at.gradient) * x / f
        alpha = self._dual(r.alpha + 0 * at.values) * x**2 / f
        from_reference = whole(at.values - r.reference) / x
        alpha_term = f * float(alpha @ from_reference**2) / 2
        rows, quadratics, row_units = self._constraints(J * x, q, x, noise, abs(centre).sum())
        problem = DenseProblem(
            centre=centre,
            H=H * (not self._lacks_cost) + np.diag(alpha),
            g=g * (not self._lacks_cost) + alpha * from_reference,
            alpha=alpha,
            l1=parts.l1 * x / f,
            l2=parts.l2 * x / f,
            norms=_scaled(parts.norms, units),
            lower=whole(r.lower) / x,
            upper=whole(r.upper) / x,
            rows=rows,
            quadratics=quadratics,
            indicators=parts.indicators._replace(prices=parts.indicators.prices / f),
            levels=parts.levels / x[:, None],
            concave=_concave(parts, units),
            actuators=self.unknowns.actuators,
            noise=noise,
            lacks_cost=self._lacks_cost,
        )
        offset_error = noise * (abs(at.misfit) + alpha_term + f * float(abs(g) @ abs(centre)))
        curvature = H if self._lacks_cost else None
        return Centred(problem, units, at.misfit, at.misfit + alpha_term, offset_error, row_units, curvature)

    def _constraints(
        self, J: Array, q: Array, x: Array, noise: float, size: float
    ) -> tuple[Rows, list[Quadratic], Array]:
        """Return the rows, the quadratics, and the unit of each. The centre, of this size, adds to their terms."""
        count = len(self._affine)
        low = self._low[self._dense] - q
        high = self._high[self._dense] - q
        A = J[:count]
        sizes = abs(A).max(axis=1)
        sizes = np.maximum(sizes, FAINT * largest_by(self.items[:count], sizes))
        sizes = np.where(sizes > 0, sizes, np.where(q[:count] != 0, abs(q[:count]), 1))
        errors = noise * (abs(q[:count]) / sizes + size)
        rows = Rows(A / sizes[:, None], low[:count] / sizes, high[:count] / sizes, errors)

        quadratics = []
        row_units = list(sizes)
        for k, H in enumerate(self._hessians * np.outer(x, x), count):
            sign = 1 if np.isfinite(high[k]) else -1
            unit = sign * (max(abs(J[k]).max(), abs(H).max()) or 1.0)
            eigenvalues, vectors = np.linalg.eigh(H / unit)
            kept = eigenvalues > ROUND_OFF * abs(eigenvalues[-1])
            root = (vectors[:, kept] * np.sqrt(eigenvalues[kept])).T * H.any(axis=0)
            limit = high[k] if sign > 0 else low[k]
            quadratics.append(Quadratic(root, J[k] / unit, limit / unit, noise * (abs(q[k] / unit) + size)))
            row_units.append(unit)
        return rows, quadratics, np.array(row_units)


def semidefinite(H: Array) -> Array:
    eigenvalues, vectors = np.linalg.eigh(np.nan_to_num(H, posinf=0, neginf=0))
    return vectors * np.maximum(eigenvalues, 0) @ vectors.T


def _lengths(norms: NormSum, units: Units) -> Array:
    """Return a unit for each norm."""
    lengths = np.zeros(len(norms.weights))
    np.maximum.at(lengths, norms.labels, abs(norms.rows * units.x).max(axis=1))
    return lengths


def _scaled(norms: NormSum, units: Units) -> NormSum:
    lengths = _lengths(norms, units)
    return NormSum(norms.rows * units.x / lengths[norms.labels, None], norms.labels, norms.weights * lengths / units.f)


def _concave(parts: PenaltyParts, units: Units) -> ConcaveSum:
    sizes = joined(parts.sizes, len(units.x))
    lengths = _lengths(sizes, units)
    ends = np.cumsum([len(each.weights) for each in parts.sizes], dtype=int)

    def p(scaled: Array) -> Array:
        pairs = zip(parts.ps, np.split(scaled * lengths, ends), strict=False)
        return np.concatenate([np.empty(0), *(own(part) for own, part in pairs)]) / lengths

    return ConcaveSum(_scaled(sizes, units), p)
