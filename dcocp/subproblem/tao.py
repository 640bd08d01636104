"""The subproblem by TAO's bound-constrained solvers, in the L2 inner product."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from dcocp.aliases import Options
from dcocp.errors import SolveFailure, count, instance, petsc_options, warn_of_unused
from dcocp.space import Control
from dcocp.subproblem.box import Box
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import InnerSolver, Minimise, Solution
from dcocp.subproblem.tacking import Tacking

NEWTON = {"tao_bnk_init_type": "constant", "tao_bnk_pc_type": "none"}
TYPES: dict[str, Options] = {
    "bnls": NEWTON,
    "bntr": NEWTON,
    "bntl": NEWTON,
    "tron": {"pc_type": "none"},
    "bncg": {},
    "blmvm": {},
    "bqnls": {},
}
# The duality gap decides when TAO and its CG stop. TAO would apply these first, so it never sees them.
LIMITS = re.compile(r"tao_(g[art]tol|c[ar]tol|steptol|fmin|max_it|max_funcs)|(tao_bnk_)?ksp_([ar]tol|divtol|max_it)")

HUGE = 1e30  # larger bounds overflow inside TAO, unless they are its own infinity
LOWEST = -1e100  # an objective that any line search accepts
FAR = 30  # times the longest step that a convex subproblem could need
RESCALE = 1e-10  # once the gap has fallen by this factor, the scaling is out of date
MOST_SETBACKS = 3  # failures of TAO that did not halve the gap
MOST_CG_STEPS = 100
PATIENT_ITERATIONS, PATIENT_SWEEPS = 12, 60  # for one subproblem; beyond either, the active set method is quicker
LEAST_RTOL, MOST_RTOL, SAFETY = 1e-2, 0.1, 0.3  # for CG; see _forcing
FREE_RTOL = 5e-3  # for CG on the learnt Hessian, whose iterations cost no PDE solve


@dataclass(frozen=True)
class Tao(InnerSolver):
    """Solve the subproblem with PETSc's TAO, until its duality gap is at most eps.

    For a convex quadratic F, CG runs on a learnt approximation of the Hessian while that predicts well.
    On each side of zero the L1 term is linear. So TAO gets a smooth problem on a box, with each node held
    to one side, and starts again when nodes need to cross. Unknowns are scaled by the square root of the
    lumped mass, which makes TAO's inner product that of L2. Once a subproblem proves too ill-conditioned for
    that, the rest of the solve takes the steps of `ActiveSet`.

    Parameters
    ----------
    type : str
        "bnls", "bntr", "bntl", "tron", "bncg", "blmvm" or "bqnls". The default is Newton's method, "bnls".
    options : dict, optional
        PETSc options, such as ``{"tao_monitor": None}``. TAO's own tolerances and limits play no part.
        Options that have no effect get a warning.
    max_iterations : int
        The limit for one subproblem.
    """

    type: str = "bnls"
    options: Options | None = None
    max_iterations: int = 300

    def __post_init__(self) -> None:
        options = {} if self.options is None else instance("options", self.options, dict, "a dict of PETSc options")
        options = flatten_parameters(options)
        kind = options.pop("tao_type", self.type)
        if str(kind).lower() not in TYPES:
            raise ValueError(f"The TAO type {kind!r} is unknown, or takes no bounds. Use one of {', '.join(TYPES)}.")
        object.__setattr__(self, "type", kind.lower())
        object.__setattr__(self, "options", options)
        object.__setattr__(self, "max_iterations", count("max_iterations", self.max_iterations, at_least=1))

    @contextmanager
    def prepared(self, smooth: Smooth) -> Iterator[Minimise]:
        """Create TAO's objects, for all the subproblems of one run."""
        given = self.options or {}
        passed = {key: value for key, value in given.items() if not LIMITS.fullmatch(key.lower())}
        manager = OptionsManager({"tao_type": self.type, **TYPES[self.type], **passed}, None)
        with manager.inserted_options():
            driver = _Driver(smooth, manager.options_prefix, list(given), self.max_iterations)
            try:
                yield Tacking(driver.solve, smooth, self.max_iterations).minimise
            finally:
                driver.release()


class _Driver:
    """TAO's objects and callbacks."""

    def __init__(self, smooth: Smooth, prefix: str, options: list[str], limit: int) -> None:
        self.smooth, self.unchecked_options, self.limit = smooth, options, limit
        space = smooth.space
        self.root = np.sqrt(space.weights * space.size / space.volume)
        self.x = PETSc.Vec().createMPI((len(space.weights), space.size), comm=space.comm)
        self.lower, self.upper = self.x.duplicate(), self.x.duplicate()
        self.hessian = PETSc.Mat().createPython((self.x.sizes, self.x.sizes), self, comm=space.comm)
        self.hessian.setUp()
        self.tao = tao = PETSc.TAO().create(space.comm)
        tao.setSolution(self.x)
        tao.setObjectiveGradient(self._objective)
        tao.setHessian(self._linearise, self.hessian)
        tao.setVariableBounds(self.lower, self.upper)
        tao.setOptionsPrefix(prefix)
        with petsc_options("Tao's options"):
            tao.setFromOptions()
        # The exact step is no longer than twice the distance to the pointwise minimiser, which is sqrt(size).
        self.radius = 2 * math.sqrt(space.size)
        tao.setInitialTrustRegionRadius(self.radius)
        tao.setConvergenceTest(self._test)
        self.error: BaseException | None = None
        self._shift = 0.0

    def release(self) -> None:
        # The callbacks tie these objects to this one, in a cycle that Python's collector cannot see.
        for item in (self.tao, self.hessian, self.x, self.lower, self.upper):
            item.destroy()

    def solve(self, psi: Pointwise, start: Control, eps: float) -> Solution:
        self.psi, self.best, self.iterations = psi, start, 0
        self._sweeps_before = self.smooth.sweeps
        self.smooth.memory.modulus = -self.smooth.space.max(-psi.a)
        self._measure()
        self.eps = eps if self.gap <= eps else max(eps, psi.noise(self.smooth.space, start.values, start.gradient))
        setbacks = 0
        while self.gap > self.eps and not self._is_spent() and setbacks < MOST_SETBACKS:
            before, gap = self.best, self.gap
            self._run()
            if self.best is before:
                break
            setbacks += self.tao.getConvergedReason() < 0 and self.gap > gap / 2
        return Solution(self.best, self.gap, self.iterations)

    def _is_spent(self) -> bool:
        """Say whether to give up. A type other than the default was chosen on purpose, and is given its time."""
        slow = self.iterations >= PATIENT_ITERATIONS or self.smooth.sweeps - self._sweeps_before >= PATIENT_SWEEPS
        return self.iterations >= self.limit or (slow and self.tao.getType() == Tao.type)

    def _measure(self) -> None:
        self.gaps, self.t = self.psi.gaps(self.best.values, self.best.gradient)
        self.gap, self.measured = self.smooth.space.integral(self.gaps), self.best

    def _run(self) -> None:
        if not self.smooth.space.any(self.t != self.best.values):
            return
        self.box = box = Box(self.smooth, self.psi, self.best, self.t, self.root)
        self.first_gap, self.lowest = self.gap, 0.0
        self.latest, self.latest_x = self.best, np.zeros_like(self.root)
        self.x.zeroEntries()
        self.lower.array_w[:] = np.where(box.x_lower < -HUGE, PETSc.NINFINITY, box.x_lower)
        self.upper.array_w[:] = np.where(box.x_upper > HUGE, PETSc.INFINITY, box.x_upper)
        self.tao.solve()
        error, self.error = self.error, None
        if error is not None:
            raise error
        if self.unchecked_options:
            warn_of_unused("Tao's options", self.unchecked_options, self.tao.getOptionsPrefix(), self.smooth.space.comm)
            self.unchecked_options = []

    def _evaluated(self, x: PETSc.Vec) -> Control:
        if self.smooth.space.any(x.array_r != self.latest_x):
            if not self.smooth.F.convex and x.norm() > FAR * self.radius:
                raise SolveFailure("The subproblem is far from convex.")
            self.latest = self.smooth.evaluate(self.box.control(x.array_r), self.best)
            self.latest_x = x.array_r.copy()
        return self.latest

    @contextmanager
    def _caught(self) -> Iterator[None]:
        """An exception must not unwind through TAO. It is kept, and TAO is led to a quick end."""
        try:
            yield
        except BaseException as error:
            self.error = error

    def _objective(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        if self.error is None:
            with self._caught():
                value, gradient.array_w[:] = self.box.objective(u := self._evaluated(x))
                if value < self.lowest:
                    self.best, self.lowest = u, value
                return value
        gradient.zeroEntries()
        return LOWEST

    def _linearise(self, tao: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self._shift = 0.0
        if self.error is None and not self.smooth.incremental:
            with self._caught():
                self.linearised = self._evaluated(x)

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        """TAO adds a multiple of the identity when Newton's direction leads uphill."""
        self._shift += amount

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.error is None:
            with self._caught():
                y.array_w[:] = self.box.hessian(self.best if self.smooth.incremental else self.linearised, x.array_r)
                y.axpy(self._shift, x)
                return
        x.copy(y)

    def _test(self, tao: PETSc.TAO) -> None:
        done = True
        if self.error is None:
            with self._caught():
                done = tao.getIterationNumber() > 0 and self._is_done()
                if ksp := tao.getKSP():
                    ksp.reset()  # TAO itself can miss that the number of free nodes has changed
                    ksp.setTolerances(rtol=self._forcing(), atol=0.0, max_it=MOST_CG_STEPS)
        if done and tao.getConvergedReason() == 0:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def _is_done(self) -> bool:
        self.iterations += 1
        if self.measured is self.best:
            return True
        self._measure()
        # Start again once the scaling is out of date, or most of the gap is at nodes that want to cross.
        if self.gap <= max(self.eps, RESCALE * self.first_gap) or self._is_spent():
            return True
        u, box = self.best.values, self.box
        blocked = ((self.t < u) & (u == box.lower)) | ((self.t > u) & (u == box.upper))
        return self.smooth.space.inner(self.gaps, blocked) > self.gap / 2

    def _forcing(self) -> float:
        """Return CG's tolerance. The gap goes with the square of the residual, which says how far to go."""
        if self.smooth.memory.trusted:
            return FREE_RTOL
        return min(max(SAFETY * math.sqrt(self.eps / self.gap), LEAST_RTOL), MOST_RTOL) if self.gap else MOST_RTOL
