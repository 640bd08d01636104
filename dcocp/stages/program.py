"""A control problem as the DC program that the loop runs on."""

from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.dc import vectors
from dcocp.dc.program import Answer, Program
from dcocp.penalties.regulariser import Regulariser
from dcocp.penalties.terms import Term
from dcocp.space import Control
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.psi import nonsmooth_part, pointwise, reweighted
from dcocp.subproblem.smooth import Smooth, refined
from dcocp.subproblem.solver import Minimise
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF


class Subgradient(NamedTuple):
    """Step 2's subgradient of h, and the part of it that comes from groups that are not zero, if any does."""

    v: Array
    of_groups: Array | None


class ControlProgram(Program):
    """g = F + alpha/2 ||u - reference||^2 + weight ||u||_1 + bounds, and the penalty's h.

    Both gain rho/2 ||u||^2. That norm, and those of the loop, are the metric's.

    Attributes
    ----------
    has_exact_multipliers : bool
        Whether those in F are the ones that Step 3 has returned.
    is_settled : bool
        Whether the latest subproblem's solver has needed no damping.
    head_start : Control or None
        Where an earlier job left the next subproblem.
    """

    exact_subgradient = True

    def __init__(
        self, regulariser: Regulariser, origin: Nodal, smooth: Smooth, minimise: Minimise, solves_before: int
    ) -> None:
        self.regulariser = regulariser
        self.smooth = smooth
        self.space = smooth.space
        self.metric = smooth.metric
        self.rho = 0.0
        self.has_exact_multipliers = False
        self.is_settled = False
        self.head_start: Control | None = None
        self._origin = origin
        self._minimise = minimise
        self._solves_before = solves_before

    def change_to(self, F: Functional, same_hessian: bool) -> None:
        """Go on with the multipliers of a new stage."""
        self.smooth.change_to(F, same_hessian)
        self.has_exact_multipliers = False

    @property
    def alpha(self) -> float:
        """The alpha term's modulus of strong convexity."""
        return self.metric.modulus(self.regulariser.alpha)

    @property
    def sigma(self) -> float:  # type: ignore[override]
        return self.alpha + 2 * self.rho

    @property
    def pde_solves(self) -> int:
        return self.smooth.F.solves - self._solves_before

    def f(self, u: Control) -> float:
        self.smooth.evaluate(u)
        if u.objective is None:
            u.objective = u.misfit + self.regulariser.value(u.values)
        return u.objective

    def inner(self, u: Control, v: Control) -> float:
        return self.metric.inner(u.values, v.values)

    def inners(self, pairs: list[tuple[Control, Control]]) -> list[float]:
        return self.metric.inners([(u.values, v.values) for u, v in pairs])

    def size(self, u: Control) -> float:
        return self.metric.size(u.values, self._origin)

    def project(self, z: Control, u: Control) -> Control:
        """Keep z on u's face of the box. Leaving zero or a bound costs at first order, and would spoil z."""
        psi = pointwise(self.regulariser)
        crossing = ((z.values > psi.kink) != (u.values > psi.kink)) & np.greater(psi.weight, 0)
        moved = np.where(crossing, psi.kink, self.regulariser.clip(z.values))
        return u.like(np.where(psi.is_active(u.values), u.values, moved))

    def lend(self, u: Control) -> Array:
        return u.values.copy()

    def take(self, name: str, z: object, like: Control) -> Control:
        if self.space.any(not vectors.fits(z, like.values)):
            raise vectors.unlike(name, z)
        return like.like(vectors.copy(z))

    def subgradient(self, w: Control, eps: float) -> Subgradient:
        r = self.regulariser
        gradient = self.smooth.evaluate(w).gradient
        if w.subgradient is None:
            w.subgradient = r.subgradient(w.values, gradient)
        v = w.subgradient + self.rho * self.metric.m * w.values if self.rho else w.subgradient
        grouped = [term for term in r.terms if _is_reweighted(term, w)]
        if not grouped:
            return Subgradient(v, None)
        is_used = r.groups.spread(r.groups.sizes(w.values) > 0)
        return Subgradient(v, is_used * r.with_terms(grouped).subgradient(w.values, gradient))

    def _psi(self, found: Subgradient) -> Psi:
        rho = self.rho * self.metric.m if self.rho else 0.0
        if found.of_groups is None:
            return nonsmooth_part(self.regulariser, found.v, rho)
        return reweighted(self.regulariser, found.v, rho, found.of_groups)

    def minimiser(self, v: Subgradient, eps: float, start: Control) -> Answer:
        """A gap that is only round-off counts as none, so that a solved problem does not stall."""
        psi = self._psi(v)
        if self.head_start:
            start = self.smooth.reach(start.like(self.regulariser.clip(self.head_start.values)))
            self.head_start = None
        u, gap, iterations, term, self.is_settled = self._minimise(psi, start, eps)
        if term:
            self.smooth.adopt(term)
            self.smooth.reach(u)
            self.has_exact_multipliers = True
        if gap > eps and gap <= self.smooth.round_off(psi, u):
            gap = 0.0
        return Answer(u, gap, iterations)

    def gap(self, u: Control) -> float:
        """Return the subproblem's gap at u with h linearised there, which is 0 just at critical points."""
        return self._psi(self.subgradient(u, 0.0)).gap(self.space, u)

    def change(self, u: Control, z: Control) -> float:
        """Return f(z) - f(u) term by term. Near the end, a difference of two values of f is only round-off."""
        regulariser = self.regulariser
        old = u.values
        new = z.values
        h = regulariser.h(old)
        trapezoid = self.space.inner(regulariser.subgradient(old) + regulariser.subgradient(new), new - old) / 2
        concave = refined(regulariser.h(new) - h, trapezoid, ROUND_OFF * abs(h))
        smooth = self.smooth.change(self.smooth.evaluate(u), self.smooth.evaluate(z, near=u))
        return smooth + nonsmooth_part(regulariser).change(self.space, old, new) - concave


def _is_reweighted(term: Term, w: Control) -> bool:
    """A budget that is exceeded has yet to choose, and the tangent's shorter steps choose better."""
    is_nonconvex_group = bool(term.over) and not term.penalty.is_convex
    return is_nonconvex_group and not (term.penalty.adapts_beta and term.value(w.values) > 0)
