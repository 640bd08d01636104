"""Choosing rho, where g is not strongly convex by itself: if alpha is 0 or negligible, or F is not convex.

Adding rho/2 ||u||^2 to g and h makes Step 3 a proximal point step from w. As in the Levenberg-Marquardt method, rho
rises when a step fails, which shortens it, and falls after one that succeeds with ease. The interior point method
shortens its own steps, so for that rho is tiny from the start.

References
----------
Rockafellar, "Monotone operators and the proximal point algorithm".
"""

import math
from dataclasses import replace

from dcocp.dc import loop, stopping
from dcocp.dc.iterates import Iterates, Step
from dcocp.dc.method import Method
from dcocp.dc.program import Answer
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.stages.program import ControlProgram, Subgradient

# Relative to F's curvature.
NEGLIGIBLE_ALPHA = 1e-6  # with less, the default tol would ask for a gradient below round-off
FIRST_RHO = 0.1  # without alpha; less saves iterations, but makes the first subproblem hard
STANDARD_RHO = 1e-3  # without alpha, steps and stationarity are measured at this
LEAST_DAMPING = 1e-2  # a smaller rho would not help after a failure
MOST_DAMPING = 1e8  # a step that still fails at this is given up

DOUBT = 100  # the factor by which a free guess of the curvature may be too low
FACTOR = 4  # by which rho grows and shrinks; more saves iterations, but starts each subproblem further away
NEGLIGIBLE_RHO = 1e-2  # a rho below this share of alpha, or of the standard rho, is not worth shrinking further
FAST = 0.25  # steps that shrink by this factor need no smaller rho
FAR_STEP = 1e-3  # of the control's norm: a longer step is far from the end
COSTLY_ITERATIONS = 12  # inner iterations; a smaller rho would make a nonconvex subproblem harder still
LEAST_STIFFNESS = 1e-4  # however small rho is, a step that ends the run is at most tol over this
DESCENT_NOISE = 1e-14  # the relative round-off in a change of f


def first_damping(alpha: float, curvature: float) -> tuple[float, float]:
    """Return a program's `curvature` and its first rho, for a cost of this curvature."""
    counted = curvature if alpha < NEGLIGIBLE_ALPHA * curvature else 0.0
    return counted, FIRST_RHO * counted


class DampedProgram(ControlProgram):
    """The program with its rule for rho.

    Attributes
    ----------
    curvature : float
        The cost's, if alpha is negligible beside it; otherwise 0.
    """

    curvature = 0.0
    _w: Control | None = None  # where the present step begins

    def begin(self, start: Control) -> None:
        """Choose the first rho. The curvature costs PDE solves, so it is measured only if alpha may be negligible."""
        cost = abs(self.smooth.evaluate(start).misfit)
        slope = self.metric.dual_norm(start.gradient)
        size = self.norm(start)
        guess = max(slope**2 / cost if cost else math.inf if slope else 0, cost / size**2 if size else 0)
        if self.alpha <= NEGLIGIBLE_ALPHA * DOUBT * guess:
            self.curvature, self.rho = first_damping(self.alpha, self.smooth.curvature(start))

    def drop_damping(self) -> None:
        """Begin with a solver that shortens its own steps."""
        self.is_settled = True
        self.rho = self._least_rho

    @property
    def _least_rho(self) -> float:
        """That of a solver which needs no damping. With less, tol would ask for gaps that it cannot tell apart."""
        is_plain = self.regulariser.is_convex and self.regulariser.variation is None
        return self.standard_rho * (LEAST_STIFFNESS if is_plain else NEGLIGIBLE_RHO)

    @property
    def standard_rho(self) -> float:
        return STANDARD_RHO * self.curvature

    def step_at(self, residual: float) -> float:
        """Allow for rho, so that a damped step is not taken for convergence."""
        # With h = 0 the residual is rho times the step, so a small rho allows a longer one. Another h adds its own.
        least = LEAST_STIFFNESS if self.regulariser.is_convex else 1.0
        return residual / max((self.alpha + self.rho) / (self.alpha + self.standard_rho), least)

    def subgradient(self, w: Control, eps: float) -> Subgradient:
        self._w = w
        return super().subgradient(w, eps)

    def minimiser(self, v: Subgradient, eps: float, start: Control) -> Answer:
        """If a PDE solve fails on the way, try a shorter step from w."""
        while True:
            try:
                return super().minimiser(v, eps, start)
            except SolveFailure:
                if self._w is None or not self._damp(self._w):
                    raise
                start = self._w
                v = self.subgradient(start, eps)

    def iterations(self, method: Method, iterates: Iterates) -> loop.Iterations:
        """Run I-ADCA, adapting rho between its iterations."""
        while True:
            previous = iterates.u
            self.smooth.reached = None
            self.smooth.hessian.locate(self._is_far(iterates))
            ending = loop.advance(self, method, iterates, self._descend(method, iterates))
            self.smooth.reached = None
            self._adapt(iterates)
            # Extrapolation keeps the earlier points, but reads only their values.
            for point in (previous, self._w):
                if point is not None and point is not iterates.u:
                    point.forget()
            yield ending

    def _adapt(self, iterates: Iterates) -> None:
        before, record = iterates.records[-2:]
        far = self._is_far(iterates)
        is_slow = not record.step < FAST * before.step
        if self.is_settled:
            self.rho = min(self.rho / (FACTOR if is_slow and far else 1), self._least_rho)
        elif stopping.missed(record):
            self._damp(iterates.u)
        elif self.smooth.F.convex or not far or record.inner_iterations <= COSTLY_ITERATIONS:
            self._ease(is_slow, far)

    def _is_far(self, iterates: Iterates) -> bool:
        return not iterates.records[-1].step <= FAR_STEP * self.size(iterates.u)

    def _descend(self, method: Method, iterates: Iterates) -> Step:
        """Iterate, and repeat that from the same w until f falls as it would if g were convex."""
        step = loop.iterate(self, method, iterates)
        while not (self.is_settled or self.smooth.F.convex):
            if step.length <= stopping.short_step(self, method, iterates, step) or self._falls_enough(step):
                break
            if not self._damp(step.u):
                raise stopping.Stall("f does not fall as its gradient predicts. Run check() on the problem.")
            again = loop.iterate(self, replace(method, extrapolation=None), replace(iterates, u=step.w, eps=step.eps))
            step = again._replace(inner_iterations=step.inner_iterations + again.inner_iterations)
        return step

    def _falls_enough(self, step: Step) -> bool:
        """Test the decrease of Lemma 3.4, or the part of it that is left when Step 4 was not enforced."""
        w = step.w
        u = step.u
        square = self.sigma * step.length**2
        promised = max(0.0, min(square / 8, square / 4 - 4 * step.gap))
        size = self.space.integral((abs(u.gradient) + self.regulariser.weight) * abs(u.values - w.values))
        return self.change(w, u) <= DESCENT_NOISE * size - promised

    def _damp(self, at: Control) -> bool:
        """Raise rho. Say whether it is still worth trying."""
        if self.is_settled:  # until now; the solver that takes over begins as it would have
            self.is_settled = False
            self.rho = FIRST_RHO * self.curvature
            return True
        curvature = self.smooth.curvature(self.smooth.evaluate(at))
        if not self.curvature and self.smooth.F.outer is None and self.alpha < NEGLIGIBLE_ALPHA * curvature:
            self.curvature = curvature
        self.rho = max(FACTOR * self.rho, self.alpha, LEAST_DAMPING * curvature)
        return self.rho <= MOST_DAMPING * (self.alpha + curvature)

    def _ease(self, slow: bool, far: bool) -> None:
        # Near the end, a tiny rho would ask for gaps below round-off.
        if not self.curvature or (slow and (far or self.rho > NEGLIGIBLE_RHO * self.standard_rho)):
            self.rho = self.rho / FACTOR if self.rho > NEGLIGIBLE_RHO * self.alpha else 0.0
