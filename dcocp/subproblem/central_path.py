"""Mehrotra's primal-dual interior point method for

    min G(x) + a/2 |x|^2 - <c, x> + psi's nonsmooth terms,    subject to lower <= q(x) <= upper.

Without constraints, G is F's quadratic model at u. With them it is the cost itself, which then is convex.

Each term, and each constraint, is a cone (`cones.py`). It adds K^T z to the gradient, and Newton's equations change
that by e + S dv. Let J be q's Jacobian, and H the Hessian of the Lagrangian G + <z', q>. With the sums over the cones
on x, and the cones on q marked by a prime, the Newton system is

    (H + a + sum S + J^T S' J) dx = -r - sum e - J^T e',
    r = grad G(x) + J^T z' + a x - c + sum K^T z.

CG solves it. A step first aims at mu = 0, with the preconditioner alone. If that predictor would take mu to mu_0, the
step itself aims at mu (mu_0 / mu)^3, with the predictor's second-order term. A short step is corrected again by its own
second-order term, while that makes it longer. x need not be feasible on the way.
TAO's own interior point method needs an assembled H, and has no cones for norms.

References
----------
Mehrotra, "On the implementation of a primal-dual interior point method".
Nocedal and Wright, "Numerical Optimization", 2nd edition, sections 16.6 and 19.3.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.subproblem.cg import ConjugateGradients
from dcocp.subproblem.cones import Cone, OnEntries
from dcocp.subproblem.conic_form import Guess, constraint_cones, control_cones, linear_part
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.norm_cones import NormCones
from dcocp.subproblem.preconditioners import Preconditioners
from dcocp.subproblem.protocols import AugmentedTerm, Factorisable, Operator
from dcocp.subproblem.smooth import Smooth

SHORT_LENGTH = 0.2  # after a shorter step, mu may have been too small for the residuals
MOST_CORRECTORS = 5  # each costs a solve with the factors, and may save a part of a factorisation
LONG_LENGTH = 0.9  # a step that needs no further one
GAIN = 1.02  # in the step's length, for which one is kept
LIFT = 10  # mu then rises by this factor
FRACTIONS = 0.9, 0.995  # of the way to the cones' edge, after a short predictor and a full one; more is bolder
CG_SHARE_OF_GAP = 1e-2  # of the gap: the part that CG's residual may add to it
CG_FLOOR = 1e-14  # of the step's squared energy norm: below it CG sees only round-off in the stiff directions
MOST_REFINEMENTS = 200
MOST_GROWTH = 10  # of the residuals in one step, by what the linearisation leaves out; beyond it the step is halved
MOST_HALVINGS = 30


class PathPoint(NamedTuple):
    """x, with grad G + J^T z' and q there."""

    x: Array
    gradient: Array
    q: Array


class NewtonStep(NamedTuple):
    """A Newton step: the change of the point, each cone's own step, and the length at which it leaves a cone."""

    change: PathPoint
    cones: dict[str, Any]
    longest: float


class CentralPath:
    """The iterate for one subproblem, or for one model of it.

    Attributes
    ----------
    term : AugmentedTerm or None
        F's, if its constraints are cones. Otherwise it is a part of G.
    F : Factorisable
        With constraints, the Lagrangian for the latest z' at which it was evaluated.
    u : Control
        Where H is taken.
    on_x, on_q : dict of Cone
    guess : Guess
        From which the path can be taken up again. It holds mu.
    """

    def __init__(
        self, smooth: Smooth, psi: Psi, u: Control, x: Array, guess: Guess, term: AugmentedTerm | None
    ) -> None:
        """Start at x, which is near the evaluated control u."""
        self.smooth = smooth
        self.space = smooth.space
        self.psi = psi
        self.term = term
        self.F = cast(Factorisable, smooth.F)  # as it is with constraints; without them it is not used
        self.u = u
        self.guess = guess
        self.movable = np.broadcast_to(np.less(psi.local.lower, psi.local.upper), x.shape)
        self.on_x: dict[str, Cone] = {}
        self.on_q: dict[str, OnEntries] = {}
        self.total = 1.0  # of the cones' shares
        self.residual = np.zeros_like(x)  # r
        self.dual_gap = 0.0  # what r adds to the duality gap
        self.infeasibility = 0.0  # the cones' residuals, as a part of the objective
        self._linear = linear_part(psi.local)
        if term:
            self.u = u if x is u.values else u.like(x)
            self.point = PathPoint(x, u.gradient, self.F.quantities(self.u))
        else:
            change = 0.0 if x is u.values else smooth.hessian.apply_and_update(u, x - u.values)
            self.point = PathPoint(x, u.gradient + change, np.empty(0))
        self._centre(guess.mu)
        self._make_room(guess)

    def aim_at(self, psi: Psi) -> None:
        """Go on, for a psi that differs from the last in a and c alone. This keeps the pairs as they are."""
        self.psi = psi
        self._measure()
        self._make_room(self.guess)

    def refresh(self) -> None:
        """Remove the round-off that steps with stiff constraints have left in the gradient and in q."""
        if self.term:
            self._linearise(self.term)
            self._measure()

    def _make_room(self, guess: Guess) -> None:
        """Raise mu, if need be, until the pairs are about as far from their kinks as the residuals will move them."""
        needed = min(self._residuals / self.total, guess.typical_f)
        if needed > LIFT * guess.mu:
            self.guess = guess
            self._centre(needed)

    @property
    def cones(self) -> dict[str, Cone]:
        return {**self.on_x, **self.on_q}

    @property
    def gap(self) -> float:
        """About the duality gap at `rounded`."""
        return self.guess.mu * self.total + self.dual_gap + self.infeasibility

    @property
    def multipliers(self) -> Array:
        """z'."""
        return sum((cone.gradient() for cone in self.on_q.values()), np.zeros_like(self.point.q))

    @property
    def _residuals(self) -> float:
        """The primal and the dual residuals, each squared beside its typical size, as a part of the objective."""
        dual = self.smooth.metric.dual_norm(self.residual) * self.guess.size
        return dual**2 / self.guess.typical_f + self.infeasibility

    def _centre(self, mu: float) -> None:
        """Make the cones anew, with all pairs on the central path for mu."""
        guess = self.guess._replace(mu=mu)
        self.on_x = control_cones(self.psi, self.smooth.metric, self.point.x, guess)
        if self.term:
            self.on_q = constraint_cones(self.term.constraints, self.point.q, guess)
            self._linearise(self.term)
        self.total = self.space.sum(sum(cone.shares.sum() for cone in self.cones.values())) or 1.0
        self._measure()

    def _linearise(self, term: AugmentedTerm) -> None:
        """Evaluate the Lagrangian at x, in place of what the linearisation predicts."""
        x = self.point.x
        self.smooth.hessian.sweep()
        self.F = self.F.plus(term.lagrangian(self.multipliers))
        self.u = self.u if self.u.values is x else self.u.like(x)
        gradient = self.F.gradient(self.u)
        q = self.F.quantities(self.u)
        for cone in self.on_q.values():
            cone.shift(q - self.point.q)
        self.point = PathPoint(x, gradient, q)

    def _mu(self, step: NewtonStep | None = None, length: float = 0.0) -> float:
        parts = (cone.complementarity(step and step.cones[name], length) for name, cone in self.cones.items())
        return self.space.sum(sum(parts)) / self.total

    def _measure(self) -> None:
        local = self.psi.local
        x, gradient, _ = self.point
        terms = self._linear + sum(cone.gradient() for cone in self.on_x.values())
        self.residual = self.movable * (gradient + local.a * x - local.c + terms)
        self.dual_gap = self.space.inner(self.residual, self.residual / local.a) / 2
        self.infeasibility = self.guess.typical_f * self.space.sum(sum(c.infeasibility() for c in self.cones.values()))
        multipliers = {name: cone.multipliers() for name, cone in self.on_x.items()}
        self.guess = self.guess._replace(mu=self._mu(), multipliers=multipliers | {"constraints": self.multipliers})

    def _sweep(self, dx: Array, seeds: Operator) -> tuple[Array, Array]:
        """Return H dx + J^T seeds(J dx), and J dx."""
        if not self.term:
            return self.smooth.hessian.apply_and_update(self.u, dx), self.point.q
        weights = self.term.constraints.space.weights
        self.smooth.hessian.sweep()
        return self.F.lagrangian_hessian(self.u, dx, lambda dq: weights * seeds(dq))

    def advance(self, preconditioners: Preconditioners, eps: float) -> float:
        """Take one predictor-corrector step, and return its length."""
        mu = self.guess.mu
        precondition = self._preconditioner(preconditioners)
        predictor = self._estimate(self._targets(0.0), precondition)
        predicted = min(predictor.longest, 1)
        aim = mu * min(self._mu(predictor, predicted) / mu, 1) ** 3 if mu else 0.0
        targets = self._targets(aim, predictor)
        estimate = self._estimate(targets, precondition)
        if estimate.longest < max(SHORT_LENGTH, predicted / 2):  # the second-order term has misled
            aim = max(aim, mu / 4)
            targets = self._targets(aim)
            estimate = self._estimate(targets, precondition)
        for _ in range(MOST_CORRECTORS):
            if estimate.longest >= LONG_LENGTH:
                break
            corrected = self._targets(aim, estimate)
            better = self._estimate(corrected, precondition)
            if better.longest < GAIN * estimate.longest:
                break
            targets = corrected
            estimate = better
        wanted = max(self.dual_gap, aim * self.total, eps)
        step = self._refine(targets, estimate.change.x, preconditioners, precondition, CG_SHARE_OF_GAP * wanted)
        length = self._take(step, min(float(np.interp(predicted, (0, 1), FRACTIONS)) * step.longest, 1))
        if length < SHORT_LENGTH and self.gap > 2 * self.guess.mu * self.total:
            reach = self.guess.typical_f * self.smooth.metric.largest(step.change.x) / self.guess.size
            if self.guess.mu < reach:
                self._centre(LIFT * self.guess.mu)
        return length

    def _take(self, step: NewtonStep, length: float) -> float:
        """Go so far along a step, or less if the problem is too nonlinear for that. Return the length."""
        point = self.point
        on_x = self.on_x
        on_q = self.on_q
        allowed = MOST_GROWTH * (self._residuals + self.guess.mu * self.total)
        for _ in range(MOST_HALVINGS):
            self.point = PathPoint(*(old + length * change for old, change in zip(point, step.change, strict=True)))
            self.on_x = {name: copy.copy(cone) for name, cone in on_x.items()}
            self.on_q = {name: copy.copy(cone) for name, cone in on_q.items()}
            for name, cone in self.cones.items():
                cone.advance(step.cones[name], length)
            if not self.term or self.F.linear_quadratic:
                self._measure()
                return length
            try:
                self._linearise(self.term)
                self._measure()
                if self._residuals <= allowed:
                    return length
            except SolveFailure:
                pass
            length /= 2
        raise SolveFailure("Even a tiny step of the interior point method fails.")

    def _preconditioner(self, preconditioners: Preconditioners) -> Any:
        if not self.term:
            return preconditioners.for_a_model(self.u, self.psi, self.on_x, self.movable)
        stiffness = self.term.constraints.space.weights * self._stiffness()
        return preconditioners.whole(self.F, self.u, self.psi, self.on_x, self.movable, stiffness)

    def _stiffness(self) -> Array:
        """Return S'."""
        return sum((cone.diagonal() for cone in self.on_q.values()), np.zeros_like(self.point.q))

    def _targets(self, mu: float, predictor: NewtonStep | None = None) -> dict[str, Any]:
        return {name: cone.target(mu, predictor and predictor.cones[name]) for name, cone in self.cones.items()}

    def _right_hand_side(self, targets: dict[str, Any]) -> tuple[Array, Array]:
        """Return -r - sum e, and e'."""
        b = -self.residual - sum(cone.offset(targets[name]) for name, cone in self.on_x.items())
        offset = sum((cone.offset(targets[name]) for name, cone in self.on_q.items()), np.zeros_like(self.point.q))
        return self.movable * b, offset

    def _estimate(self, targets: dict[str, Any], precondition: Any) -> NewtonStep:
        """Return the step that the preconditioner gives. It lacks the change of the gradient."""
        b, offset = self._right_hand_side(targets)
        if self.term:
            dx, dq = precondition.with_quantities(b, -self.term.constraints.space.weights * offset)
        else:
            dx = precondition(b)
            dq = offset
        return self._substituted(targets, PathPoint(dx, np.empty(0), dq))

    def _substituted(self, targets: dict[str, Any], change: PathPoint) -> NewtonStep:
        steps = {name: cone.step(targets[name], change.x) for name, cone in self.on_x.items()}
        steps |= {name: cone.step(targets[name], change.q) for name, cone in self.on_q.items()}
        inverse_length = self.space.max([0.0, *(step.inverse_length for step in steps.values())])
        return NewtonStep(change, steps, 1 / inverse_length if inverse_length else np.inf)

    def _refine(
        self, targets: dict[str, Any], dx: Array, preconditioners: Preconditioners, precondition: Operator, gap: float
    ) -> NewtonStep:
        """Improve dx by CG, until its residual adds no more than this to the duality gap."""
        metric = self.smooth.metric
        a = self.psi.local.a
        b, offset = self._right_hand_side(targets)
        stiffness = self._stiffness()

        def local(p: Array) -> Array:
            return a * p + sum(cone.hessian(p) for cone in self.on_x.values())

        def products(p: Array) -> tuple[Array, Array]:
            Hp = self._sweep(p, lambda dq: stiffness * dq)[0]
            return Hp, self.movable * (Hp + local(p))

        def point(dx: Array) -> PathPoint:
            """J^T e' and J^T S' J dx nearly cancel, so they are added before the sweep."""
            return PathPoint(dx, *self._sweep(dx, lambda dq: offset + stiffness * dq))

        change = point(dx)
        own = local(dx)
        cg = ConjugateGradients(metric, products, dx, change.gradient, b - self.movable * (change.gradient + own))
        enough = np.sqrt(2 * metric.modulus(a) * gap), CG_FLOOR * self.space.inner(own, dx)
        if not cg.run(precondition, preconditioners.patience(bool(self.term)), *enough):
            if preconditioners.strengthen():
                precondition = self._preconditioner(preconditioners)
            cg.run(precondition, MOST_REFINEMENTS, *enough)
        if cg.d is not dx:
            change = point(cg.d) if self.term else PathPoint(cg.d, cg.Hd, change.q)
        return self._substituted(targets, change)

    def rounded(self) -> Control:
        """Return a control within the bounds that lies exactly on the kinks which x is heading for (the crossover).

        One proximal step does that: with a stiffness k, it is the prox of the terms at x + K^T z / k. The control
        knows the gradient of the model, or with constraints that of the augmented Lagrangian for the multipliers z'.
        """
        x, gradient, _ = self.point
        local = self.psi.local
        edges = self.on_x.get("edges")
        k = self.guess.typical_f / self.guess.size**2 * self.smooth.metric.m
        terms = self._linear + sum(cone.gradient() for cone in self.on_x.values() if cone is not edges)
        near = replace(local, a=k, c=0.0)
        values = near.minimiser(-terms - k * x)
        edge_dual = None
        if isinstance(edges, NormCones) and self.psi.variation is not None:
            values = self.psi.variation.differences.levelled(values, edges.is_zero(), near.is_active(values))
            edge_dual = edges.p
        t = Control(self.u.layout, local.clip(values), edge_dual)
        if self.term:
            self.smooth.hessian.sweep()
            return self.F.plus(self.term.with_multipliers(self.multipliers)).evaluate(t)
        change = gradient + self.smooth.hessian.apply_and_update(self.u, t.values - x) - self.u.gradient
        return self.smooth.moved(self.u, t, change)
