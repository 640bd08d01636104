"""Choosing rho, where g is not strongly convex by itself: if alpha is 0, or F is not convex."""

from dataclasses import replace

from dcocp.dc import loop, stopping
from dcocp.dc.iterates import Iterates, Step
from dcocp.dc.method import Method
from dcocp.dc.program import Answer
from dcocp.errors import SolveFailure
from dcocp.solving.program import ControlProgram
from dcocp.space import Control

# Values of rho, relative to F's curvature.
FIRST_RHO = 0.1  # if alpha is 0
STANDARD_RHO = 1e-3  # if alpha is 0, steps and stationarity are measured at this
LEAST_DAMPING = 1e-2  # a smaller rho would not help after a failure
MOST_DAMPING = 1e8  # a step that still fails at this is given up

FACTOR = 4  # by which rho grows and shrinks
NEGLIGIBLE = 1e-2  # a rho below this share of alpha, or of the standard rho, is not worth shrinking further
FAST = 0.25  # steps that shrink by this factor need no smaller rho
FAR = 1e-3  # of the control's norm: a longer step is far from the end
COSTLY = 12  # inner iterations; a smaller rho would make a nonconvex subproblem harder still
LEAST_STIFFNESS = 1e-4  # however small rho is, a step that ends the run is at most tol over this
DESCENT_NOISE = 1e-14  # the relative round-off in a change of f


class DampedProgram(ControlProgram):
    """Raises rho, which shortens the step, when one fails; and lowers it again after one that succeeds with ease."""

    curvature = 0.0  # F's, at the start; needed only if alpha is 0

    def begin(self, start: Control) -> None:
        self.smooth.evaluate(start)
        self.smooth.gauss_newton = not (self.smooth.F.convex or self.smooth.F.quadratic)
        if not self.alpha:
            self.curvature = self.smooth.curvature(start)
            self.rho = FIRST_RHO * self.curvature

    @property
    def standard_rho(self) -> float:
        return STANDARD_RHO * self.curvature

    def step_at(self, residual: float) -> float:
        """Allow for rho, so that a damped step is not taken for convergence."""
        # With h = 0 the residual is rho times the step, so a small rho allows a longer one. Another h adds its own.
        least = LEAST_STIFFNESS if self.regulariser.is_convex else 1.0
        return residual / max((self.alpha + self.rho) / (self.alpha + self.standard_rho), least)

    def subgradient(self, w: Control, eps: float) -> Control:
        self._w = w
        return super().subgradient(w, eps)

    def minimiser(self, v: Control, eps: float, start: Control) -> Answer:
        """If a PDE solve fails on the way, try a shorter step from w."""
        while True:
            try:
                return super().minimiser(v, eps, start)
            except SolveFailure:
                if not self._damp(start):
                    raise
                v, start = self.subgradient(self._w, eps), self._w

    def iterations(self, method: Method, iterates: Iterates) -> loop.Iterations:
        """Run I-ADCA, adapting rho between its iterations."""
        previous, self.smooth.reached = iterates.u, None
        self._choose_curvature(iterates)
        try:
            for ending in loop.iterations(self, method, iterates, DampedProgram._descend):
                self._adapt(iterates)
                # Extrapolation keeps the earlier points, but reads only their values.
                for point in {previous, self._w} - {iterates.u}:
                    point.forget()
                previous, self.smooth.reached = iterates.u, None
                yield ending
        except KeyboardInterrupt:
            if (u := self.smooth.reached) and self.f(u) < iterates.lowest()[1]:
                iterates.best = u, self.f(u)
            raise

    def _adapt(self, iterates: Iterates) -> None:
        before, record = iterates.records[-2:]
        far = self._is_far(iterates)
        if stopping.missed(record):
            self._damp(iterates.u)
        elif self.smooth.F.convex or not far or record.inner_iterations <= COSTLY:
            self._ease(slow=not record.step < FAST * before.step, far=far)
        self._choose_curvature(iterates)

    def _is_far(self, iterates: Iterates) -> bool:
        return not iterates.records[-1].step <= FAR * self.norm(iterates.u)

    def _choose_curvature(self, iterates: Iterates) -> None:
        """Far from the end, the PDE's own curvature is not worth its cost. Near it, it makes convergence fast."""
        self.smooth.gauss_newton = not (self.smooth.F.convex or self.smooth.F.quadratic) and self._is_far(iterates)

    def _descend(self, method: Method, iterates: Iterates) -> Step:
        """Iterate, and repeat that from the same w until f falls as it would if g were convex."""
        step = loop.iterate(self, method, iterates)
        while not (self.smooth.F.convex or step.length <= stopping.short_step(self, method, iterates, step)):
            if self._falls_enough(step):
                break
            if not self._damp(step.u):
                raise stopping.Stall("f does not fall as its gradient predicts. Run check() on the problem.")
            again = loop.iterate(self, replace(method, extrapolation=None), replace(iterates, u=step.w, eps=step.eps))
            step = again._replace(inner_iterations=step.inner_iterations + again.inner_iterations)
        return step

    def _falls_enough(self, step: Step) -> bool:
        """Test the decrease of Lemma 3.4, or the part of it that is left when Step 4 was not enforced."""
        w, u, square = step.w, step.u, self.sigma * step.length**2
        promised = max(0.0, min(square / 8, square / 4 - 4 * step.gap))
        size = self.space.integral((abs(u.gradient) + self.regulariser.weight) * abs(u.values - w.values))
        return self.change(w, u) <= DESCENT_NOISE * size - promised

    def _damp(self, at: Control) -> bool:
        """Raise rho. Say whether it is still worth trying."""
        curvature = self.smooth.curvature(at)
        self.rho = max(FACTOR * self.rho, self.alpha, LEAST_DAMPING * curvature)
        return self.rho <= MOST_DAMPING * (self.alpha + curvature)

    def _ease(self, slow: bool, far: bool) -> None:
        # Near the end, a tiny rho would ask for gaps below round-off.
        if self.alpha or (slow and (far or self.rho > NEGLIGIBLE * self.standard_rho)):
            self.rho = self.rho / FACTOR if self.rho > NEGLIGIBLE * self.alpha else 0.0
