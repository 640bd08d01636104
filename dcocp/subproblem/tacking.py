"""Taking up stronger means, when the subproblems turn out to be too ill-conditioned for plain TAO."""

import math
from collections.abc import Callable

from dcocp.space import Control
from dcocp.subproblem import active_set
from dcocp.subproblem.driver import MOST_CG_STEPS, Driver
from dcocp.subproblem.newton_steps import NewtonSteps
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Learnt, Smooth
from dcocp.subproblem.solver import Solution

# What plain TAO may spend on one subproblem. Beyond either, the other means are quicker.
PATIENT_ITERATIONS, PATIENT_SWEEPS = 12, 60
LONG_CG = 10  # steps; after so many in one iteration it is worth asking F for a sparse part
STIFF = 10  # times a: a sparse part with a larger diagonal entry is used
MODEL_REDUCTION = 1e-3  # of the gap: how far the learnt model of F is worth minimising
# Not a bound method, which would tie a run's arrays into a cycle and keep them alive.
Means = Callable[["Tacking", Pointwise, Control, float], Solution]


class Tacking:
    """Uses TAO until it is slow, and then, for the rest of the run, what suits the cause.

    A term like the H1 norm makes the Hessian's large part sparse, and that part then preconditions TAO. Otherwise a is
    far below the curvature that passes through the PDE. A projected step is then cut short by the many nodes that it
    takes to zero or to a bound, whereas the active set method moves them all at once.
    """

    def __init__(self, driver: Driver, smooth: Smooth, limit: int, patient: bool) -> None:
        """`limit` is on all iterations for one subproblem. If `patient`, TAO is left only when it gives up."""
        self.driver, self.smooth, self.limit, self.patient = driver, smooth, limit, patient
        self._steps, self._asked, self._spent = NewtonSteps(smooth), patient, 0
        self._means: Means = Tacking._plain

    def minimise(self, psi: Pointwise, u: Control, eps: float) -> Solution:
        self.smooth.memory.modulus, self._spent = -self.smooth.space.max(-psi.a), 0
        while True:
            means = self._means
            u, gap, iterations = means(self, psi, u, eps)
            self._spent += iterations
            if gap <= eps or self._left <= 0 or means == Tacking._active_set:
                break
            if gap <= psi.noise(self.smooth.space, u.values, u.gradient):
                break
            self._means = self._after(means, psi, u)
        return Solution(u, gap, self._spent)

    @property
    def _left(self) -> int:
        return self.limit - self._spent

    def _after(self, means: Means, psi: Pointwise, u: Control) -> Means:
        """Choose what follows a means that has given up."""
        if means == Tacking._modelled:
            return Tacking._preconditioned
        if self._asked:
            # The active set method needs accurate steps. If F is not convex, only a factorisation makes them pay.
            if self.patient or self.smooth.F.convex or self.smooth.F.newton_system(u) is not None:
                return Tacking._active_set
            self.patient = True
            return Tacking._plain
        self._asked, smooth = True, self.smooth
        smooth.memory.deepen()  # long CG runs are worth remembering
        sparse = smooth.F.sparse_hessian(u)
        if sparse is None or not smooth.space.any(sparse.getDiagonal().array_r > STIFF * psi.a * smooth.space.weights):
            return Tacking._plain
        self.driver.cg_limit = MOST_CG_STEPS
        self.driver.precondition(sparse)
        if not (smooth.incremental and smooth.F.convex):
            return Tacking._preconditioned
        smooth.memory.build_on(sparse)
        return Tacking._modelled

    def _plain(self, psi: Pointwise, u: Control, eps: float) -> Solution:
        smooth, driver, last = self.smooth, self.driver, self.smooth.sweeps + PATIENT_SWEEPS

        def is_slow() -> bool:
            # Each jump in the Hessian would cost the active set method several factorisations.
            slow = not smooth.F.kinked and (driver.newton_iterations >= PATIENT_ITERATIONS or smooth.sweeps >= last)
            return not self.patient and (slow or (not self._asked and driver.latest_sweeps >= LONG_CG))

        driver.cg_limit = MOST_CG_STEPS if self._asked else LONG_CG
        return driver.solve(smooth, psi, u, eps, self._left, is_slow)

    def _preconditioned(self, psi: Pointwise, u: Control, eps: float) -> Solution:
        return self.driver.solve(self.smooth, psi, u, eps, self._left)

    def _modelled(self, psi: Pointwise, best: Control, eps: float) -> Solution:
        """Minimise the learnt model, try the result on F, learn from that, and so on.

        The edge of the support moves by one cell in each of TAO's iterations. This way those cost no PDE solve.
        """
        smooth, space, iterations, last_gap = self.smooth, self.smooth.space, 0, math.inf
        eps, rank = max(eps, psi.noise(space, best.values, best.gradient)), -1
        while (gap := psi.gap(space, best)) > eps and iterations < self._left:
            if len(smooth.memory.factors) == rank and gap > last_gap / 2:
                break
            last_gap, rank = gap, len(smooth.memory.factors)
            found = self.driver.solve(Learnt(smooth), psi, best, max(eps / 2, MODEL_REDUCTION * gap), self._left)
            iterations, trial = iterations + 1, smooth.evaluate(best.like(found.u.values), best)
            if smooth.change(best, trial) + psi.change(space, best.values, trial.values) < 0:
                best = smooth.reach(trial)
        return Solution(best, gap, iterations)

    def _active_set(self, psi: Pointwise, u: Control, eps: float) -> Solution:
        return active_set.minimise(self._steps, self._left, psi, u, eps)
