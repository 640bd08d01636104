"""A control problem as the DC program that the loop runs on."""

import numpy as np

from dcocp.control.regulariser import NoPenalty, Regulariser
from dcocp.dc.program import Answer, Program
from dcocp.penalties.budget import SupportBudget
from dcocp.penalties.norms import L1
from dcocp.space import Array
from dcocp.subproblem.smooth import Sample, Smooth, refined
from dcocp.subproblem.solver import Solve


class ControlProgram(Program):
    """g = F + alpha/2 ||u - reference||^2 + weight ||u||_1 + bounds + rho/2 ||u||^2, and h gains the rho term too.

    rho is 0 unless alpha is, or a step failed to descend.
    """

    exact_subgradient = True

    def __init__(self, regulariser: Regulariser, smooth: Smooth, solve: Solve, start: Array) -> None:
        self.regulariser, self.smooth, self.space, self._solve = regulariser, smooth, smooth.space, solve
        self._samples = [smooth.sample(start)]  # the latest few, found again by identity
        self._value: tuple[Array, float] | None = None
        self._subgradient: tuple[Array, Array] | None = None
        self.alpha = min(regulariser.alphas)
        self.curvature = 0.0 if self.alpha else smooth.curvature(self._samples[0])
        self.rho = 0.1 * self.curvature
        self.solves_before = 0

    @property
    def sigma(self) -> float:  # type: ignore[override]
        return self.alpha + 2 * self.rho

    @property
    def pde_solves(self) -> int:
        return self.smooth.model.solves - self.solves_before

    @property
    def standard_rho(self) -> float:
        """The rho at which steps and stationarity are measured."""
        return 0.0 if self.alpha else 1e-3 * self.curvature

    def at(self, u: Array, near: Sample | None = None) -> Sample:
        known = next((sample for sample in self._samples if sample.u is u), None)
        return self._keep(known or self.smooth.sample(u, near or self._samples[-1]))

    def _keep(self, sample: Sample) -> Sample:
        self._samples = [other for other in self._samples if other is not sample][-2:] + [sample]
        return sample

    def f(self, u: Array) -> float:
        if self._value is None or self._value[0] is not u:
            self._value = u, self.at(u).value + self.regulariser.value(u)
        return self._value[1]

    def inner(self, u: Array, v: Array) -> float:
        return self.space.inner(u, v)

    def project(self, z: Array, u: Array) -> Array:
        """Keep z on u's face of the box. Leaving zero or a bound costs at first order, and would spoil z."""
        rest = self.regulariser
        crossing = ((z > rest.kink) != (u > rest.kink)) & np.greater(rest.weight, 0)
        return np.where(rest.pointwise(0.0).is_pinned(u), u, np.where(crossing, rest.kink, rest.clip(z)))

    def subgradient(self, w: Array, eps: float) -> Array:
        if self._subgradient is None or self._subgradient[0] is not w:
            self._subgradient = w, self.regulariser.subgradient(w, self.at(w).gradient)
        return self._subgradient[1] + self.rho * w if self.rho else self._subgradient[1]

    def minimiser(self, v: Array, eps: float, start: Array) -> Answer:
        sample, gap, iterations = self._solve(self.regulariser.pointwise(v, self.rho), self.at(start), eps)
        return Answer(self._keep(sample).u, gap, iterations)

    def change(self, u: Array, z: Array) -> float:
        """Return f(z) - f(u) term by term. Near the end, a difference of two values of f is only round-off."""
        rest, old = self.regulariser, self.at(u)
        h = rest.h(u)
        trapezoid = self.inner(rest.subgradient(u) + rest.subgradient(z), z - u) / 2
        concave = refined(rest.h(z) - h, trapezoid, 1e-13 * abs(h))
        return self.smooth.change(old, self.at(z, old)) + rest.pointwise(0.0).change(self.space, u, z) - concave

    def descends(self, w: Array, u: Array, decrease: float) -> bool:
        if self.smooth.model.convex:
            return True
        noise = 1e-14 * self.space.integral((abs(self.at(u).gradient) + self.regulariser.weight) * abs(u - w))
        return self.change(w, u) <= noise - decrease

    def damp(self) -> bool:
        curvature = self.smooth.curvature(self._samples[-1])
        self.rho = max(4 * self.rho, self.alpha, 0.01 * curvature)
        return self.rho <= 1e8 * (self.alpha + curvature)

    def relax(self, slow: bool, far: bool) -> None:
        # Near the end, a tiny rho would ask for gaps below round-off.
        if self.alpha or (slow and (far or self.rho > 1e-2 * self.standard_rho)):
            self.rho = self.rho / 4 if self.rho > 0.01 * self.alpha else 0.0

    def stiffness(self) -> float:
        # With h = 0 the residual is rho times the step, so a small rho allows a longer one. Another h adds its own.
        least = 1e-4 if all(type(p) in (L1, NoPenalty) for p in self.regulariser.penalties) else 1.0
        return max((self.alpha + self.rho) / (self.alpha + self.standard_rho), least)

    def tighten_penalty(self, u: Array) -> bool:
        """Raise the weight of each SupportBudget that u exceeds."""
        penalties = [
            p._with_beta(1.5 * p.beta or 0.01 * self.sigma * control.max(abs(part)))
            if isinstance(p, SupportBudget) and control.support(part) > p.share
            else p
            for p, part, control in self.regulariser.parts(u)
        ]
        if all(new is old for new, old in zip(penalties, self.regulariser.penalties, strict=True)):
            return False
        self.regulariser, self._value, self._subgradient = self.regulariser.with_penalties(penalties), None, None
        return True

    def start_budgets(self) -> None:
        """Give each SupportBudget without a weight a small one, so that the support shrinks to fit from above."""
        rest = self.regulariser
        if any(isinstance(p, SupportBudget) and not p.beta for p in rest.penalties):
            thresholds = rest.thresholds(self.at(rest.sparsest()).gradient)
            self.regulariser = rest.with_penalties([
                p._with_beta(p.beta or 0.01 * control.max(part)) if isinstance(p, SupportBudget) else p
                for p, part, control in rest.parts(thresholds)
            ])  # fmt: skip
