"""The model of F's Hessian H that all of Step 3's methods share. It alone chooses among:

| Model | When | Why |
|---|---|---|
| SR1 (`sr1.py`) | F is convex and quadratic, and SR1 predicts well | Its products need no PDE solve. |
| BFGS (`bfgs.py`) | As for Gauss-Newton, if a gradient is cheaper than a product | A gradient makes progress too. |
| Gauss-Newton | F is not convex, and the iterates are far from the end | The PDE's curvature is dear, and misleads. |
| Exact | Otherwise. For a few numbers and a quadratic F, it is kept as a matrix (`dense.py`). | |

A model only steers. Every test of accuracy uses the true gradient.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dcocp import pulse
from dcocp.aliases import Array, Nodal
from dcocp.errors import Impractical
from dcocp.space import Control
from dcocp.subproblem.dense import DenseHessian, has_few_numbers
from dcocp.subproblem.protocols import FunctionalLike
from dcocp.subproblem.sr1 import SR1

SECANTS = 10  # more pairs make BFGS better, but they are from points further behind
MOST_BFGS_STEPS = 100  # in one subproblem; a harder one is worth the dearer Gauss-Newton steps
CHECK_EVERY = 12  # Gauss-Newton steps; a check costs one product
MISLEADING = 2  # the factor between the Gauss-Newton curvature and the true one, at which it is given up


class Hessian:
    """Products with H, and what they have shown of it.

    Attributes
    ----------
    sr1 : SR1
        It is updated by each product if H is constant. Otherwise CG updates it, as a preconditioner.
    secants : deque
        The latest steps, and the changes of F's gradient along them.
    norm : float
        The largest ||H d|| / ||d|| so far; if H varies, in this subproblem and the last.
    sweeps : int
        How many gradients and products have been computed.
    """

    def __init__(self, F: FunctionalLike, poll: Callable[[], None]) -> None:
        """`poll` is called before each sweep, and may raise to end the run."""
        self.F = F
        self.poll = poll
        self.sr1 = SR1(F.metric)
        self.secants: deque[tuple[Array, Array]] = deque(maxlen=SECANTS)
        self.norm = 0.0
        self._latest_norm = 0.0  # the same, in the present subproblem
        self.sweeps = 0
        self._last_sweep = math.inf
        self._dense = DenseHessian(self.poll)
        self._far = False
        self._misled = False

    @property
    def constant(self) -> bool:
        """Whether F is quadratic, and its products are exact."""
        return self.F.quadratic and self.F.compiled

    @property
    def uses_sr1(self) -> bool:
        return self.constant and self.sr1.trusted

    @property
    def uses_gauss_newton(self) -> bool:
        return self._far and not (self.F.convex or self.F.quadratic or self._misled)

    def uses_bfgs(self, steps: int) -> bool:
        """Say whether BFGS is to steer, after so many steps on one subproblem."""
        return self.uses_gauss_newton and self.F.cheap_gradient and steps < MOST_BFGS_STEPS

    def locate(self, far: bool) -> None:
        """Note whether the iterates are far from the end."""
        self._far = far

    def change_to(self, F: FunctionalLike, same_hessian: bool) -> None:
        self.F = F
        if not same_hessian:
            self.sr1.restart()
            self.norm = 0.0
            self._dense = DenseHessian(self.poll)

    def begin(self, a: Nodal) -> None:
        """Prepare for a subproblem whose psi has the curvature a."""
        self.sr1.modulus = self.F.metric.modulus(a)
        if self._latest_norm and not self.F.quadratic:
            self.norm = self._latest_norm  # H may have been far larger at the start
        self._latest_norm = 0.0

    @contextmanager
    def limited_to(self, sweeps: float) -> Iterator[None]:
        """Raise `Impractical` in place of any sweep beyond so many more."""
        self._last_sweep = self.sweeps + sweeps
        try:
            yield
        finally:
            self._last_sweep = math.inf

    def sweep(self) -> None:
        """Count one pass through the model."""
        self.poll()
        if self.sweeps >= self._last_sweep:
            raise Impractical("It has taken too many sweeps.")
        self.sweeps += 1
        pulse.beat("sweep")

    def apply(self, at: Control, d: Array, exact: bool = False) -> Array:
        """Return the exact or the Gauss-Newton product."""
        self.sweep()
        if self.constant and has_few_numbers(self.F):
            product = self._dense.apply(self.F, at, d)
        else:
            product = self.F.hessian(at, d, self.uses_gauss_newton and not exact)
        size = self.F.metric.norm(d)
        if size:
            self._latest_norm = max(self._latest_norm, self.F.metric.dual_norm(product) / size)
            self.norm = max(self.norm, self._latest_norm)
        if self.constant and self.F.convex:
            self.sr1.update(d, product)
        return product

    def apply_and_update(self, at: Control, d: Array) -> Array:
        """Return the product, and update SR1 even if H varies."""
        product = self.apply(at, d)
        if not (self.constant and self.F.convex):
            self.sr1.update(d, product)
        return product

    def observe(self, old: Control, new: Control, a: Nodal, steps: int) -> None:
        """Take in the latest of so many steps on one subproblem."""
        if self.uses_bfgs(steps):
            self.secants.append((new.values - old.values, new.gradient - old.gradient))
        elif self.uses_gauss_newton and steps % CHECK_EVERY == 0:
            self._misled = self._misleads(old, new, a)

    def _misleads(self, old: Control, new: Control, a: Nodal) -> bool:
        """Say whether Gauss-Newton misses much of the subproblem's curvature along a step.

        It does if the residual is large, or if the cost is linear in the state, as in topology optimisation.
        """
        space = self.F.layout
        s = new.values - old.values
        true = space.inner(s, new.gradient - old.gradient + a * s)
        modelled = space.inner(s, self.apply(new, s) + a * s)
        return not modelled / MISLEADING < true < modelled * MISLEADING


class LowRankHessian(Hessian):
    """The SR1 approximation of another Hessian, as if it were exact."""

    def __init__(self, true: Hessian) -> None:
        super().__init__(true.F, true.poll)
        self.sr1 = true.sr1

    @property
    def constant(self) -> bool:
        return True

    def apply(self, at: Control, d: Array, exact: bool = False) -> Array:
        self.poll()
        return self.sr1.apply(d)

    apply_and_update = apply
