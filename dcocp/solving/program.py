"""A control problem as the DC program that the loop runs on."""

import numpy as np

from dcocp.aliases import Nodal
from dcocp.dc.program import Answer, Program
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.coupled import Psi, with_variation
from dcocp.subproblem.grouped import with_groups
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth, refined
from dcocp.subproblem.solver import Minimise

H_NOISE = 1e-13  # the relative round-off in a value of h


def pointwise(regulariser: Regulariser, v: Nodal = 0.0, rho: float = 0.0) -> Pointwise:
    """Return the part of g + rho/2 ||.||^2 - <v, .> that acts node by node, or group by group."""
    r = regulariser
    psi = Pointwise(r.alpha + rho, r.alpha * r.reference + v, r.weight, r.kink, r.lower, r.upper)
    return psi if r.group_weight is None else with_groups(psi, r.groups, r.group_weight)


def all_but_f(regulariser: Regulariser, v: Nodal = 0.0, rho: float = 0.0) -> Psi:
    """Return `pointwise`, plus the total variation."""
    return with_variation(pointwise(regulariser, v, rho), regulariser.variation)


class ControlProgram(Program):
    """g = F + alpha/2 ||u - reference||^2 + weight ||u||_1 + bounds, and the penalty's h. Both gain rho/2 ||u||^2."""

    exact_subgradient = True
    rho = 0.0

    def __init__(self, regulariser: Regulariser, smooth: Smooth, minimise: Minimise, solves_before: int) -> None:
        self.regulariser, self.smooth, self.space, self._minimise = regulariser, smooth, smooth.space, minimise
        self.alpha, self.solves_before = min(regulariser.alphas), solves_before

    @property
    def sigma(self) -> float:  # type: ignore[override]
        return self.alpha + 2 * self.rho

    @property
    def pde_solves(self) -> int:
        return self.smooth.F.solves - self.solves_before

    def f(self, u: Control) -> float:
        if u.objective is None:
            u.objective = self.smooth.evaluate(u).misfit + self.regulariser.value(u.values)
        return u.objective

    def inner(self, u: Control, v: Control) -> float:
        return self.space.inner(u.values, v.values)

    def project(self, z: Control, u: Control) -> Control:
        """Keep z on u's face of the box. Leaving zero or a bound costs at first order, and would spoil z."""
        psi = pointwise(self.regulariser)
        crossing = ((z.values > psi.kink) != (u.values > psi.kink)) & np.greater(psi.weight, 0)
        moved = np.where(crossing, psi.kink, self.regulariser.clip(z.values))
        return u.like(np.where(psi.is_pinned(u.values), u.values, moved))

    def subgradient(self, w: Control, eps: float) -> Control:
        if w.subgradient is None:
            w.subgradient = self.regulariser.subgradient(w.values, self.smooth.evaluate(w).gradient)
        return w.like(w.subgradient + self.rho * w.values if self.rho else w.subgradient)

    def minimiser(self, v: Control, eps: float, start: Control) -> Answer:
        return Answer(*self._minimise(all_but_f(self.regulariser, v.values, self.rho), start, eps))

    def gap(self, u: Control) -> float:
        """Return the subproblem's gap at u with h linearised there, which is 0 just at critical points."""
        return all_but_f(self.regulariser, self.subgradient(u, 0.0).values, self.rho).gap(self.space, u)

    def change(self, u: Control, z: Control) -> float:
        """Return f(z) - f(u) term by term. Near the end, a difference of two values of f is only round-off."""
        regulariser, old, new = self.regulariser, u.values, z.values
        h = regulariser.h(old)
        trapezoid = self.space.inner(regulariser.subgradient(old) + regulariser.subgradient(new), new - old) / 2
        concave = refined(regulariser.h(new) - h, trapezoid, H_NOISE * abs(h))
        smooth = self.smooth.change(u, self.smooth.evaluate(z, near=u))
        return smooth + all_but_f(regulariser).change(self.space, old, new) - concave
