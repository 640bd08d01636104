"""Running TAO on one subproblem, box after box, until the duality gap is small enough."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array
from dcocp.errors import SolveFailure, petsc_options, warn_of_unused
from dcocp.space import Control, Space
from dcocp.subproblem.box import Box
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.secants import Secants, misleads
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Solution

HUGE = 1e30  # larger bounds overflow inside TAO, unless they are its own infinity
LOWEST = -1e100  # an objective that any line search accepts
FAR = 30  # times the longest step that a convex subproblem could need
RESCALE = 1e-10  # once the gap has fallen by this factor, the scaling is out of date
MOST_SETBACKS = 3  # failures of TAO that did not halve the gap
MOST_CG_STEPS = 100
LEAST_RTOL, MOST_RTOL, SAFETY = 1e-2, 0.1, 0.3  # for CG; see _forcing
FAR_RTOL = 0.3  # for Gauss-Newton steps, which are rough however well they are computed
FREE_RTOL = 5e-3  # for CG on a learnt Hessian, whose iterations cost no PDE solve
DOUBTFUL_STEPS = 12  # after so many Gauss-Newton steps, their curvature is compared with the true one
MOST_BFGS_STEPS = 100  # in one subproblem; a harder one goes on with Newton's


class Driver:
    """TAO's objects and callbacks.

    Attributes
    ----------
    iterations, latest_sweeps : int
        TAO's iterations on this subproblem so far, and the gradients and Hessian actions of the latest one.
    newton_iterations : int
        Those of the iterations that were not steered by BFGS.
    """

    def __init__(self, space: Space, prefix: str, options: list[str]) -> None:
        self.space, self.prefix, self.unchecked_options, self.cg_limit = space, prefix, options, MOST_CG_STEPS
        # The exact step is no longer than twice the distance to the pointwise minimiser, which is sqrt(size).
        self.radius = 2 * math.sqrt(space.size)
        self.error: BaseException | None = None
        self._shift, self._misled, self._secants = 0.0, False, Secants()
        self._bfgs: Callable[[Array], Array] | None = None  # in place of the Hessian, for this iteration
        self._sparse: PETSc.Mat | None = None
        self._objects: list[PETSc.Object] = []
        self._create(np.zeros(1), np.ones(1), None)  # so that faulty options are found at once

    def precondition(self, sparse: PETSc.Mat) -> None:
        """From now on, precondition CG by a plus this part of F's Hessian."""
        self._sparse = sparse

    def _create(self, lower: Array, upper: Array, preconditioner: PETSc.Mat | None) -> None:
        """Make a new TAO, as one cannot change its number of unknowns."""
        self.release()
        x = PETSc.Vec().createMPI((len(lower), None), comm=self.space.comm)
        bounds = x.duplicate(), x.duplicate()
        bounds[0].array_w[:] = np.where(lower < -HUGE, PETSc.NINFINITY, lower)
        bounds[1].array_w[:] = np.where(upper > HUGE, PETSc.INFINITY, upper)
        hessian = PETSc.Mat().createPython((x.sizes, x.sizes), self, comm=self.space.comm)
        hessian.setUp()
        self.tao = tao = PETSc.TAO().create(self.space.comm)
        self._objects = [tao, hessian, x, *bounds]
        tao.setSolution(x)
        tao.setObjectiveGradient(self._objective)
        tao.setHessian(self._linearise, hessian, preconditioner)
        tao.setVariableBounds(*bounds)
        tao.setOptionsPrefix(self.prefix)
        with petsc_options("Tao's options"):
            tao.setFromOptions()
        if preconditioner is not None:
            tao.getKSP().getPC().setType("gamg")
        tao.setInitialTrustRegionRadius(self.radius)
        tao.setConvergenceTest(self._test)

    def release(self) -> None:
        # The callbacks tie these objects to this one, in a cycle that Python's collector cannot see.
        while self._objects:
            self._objects.pop(0).destroy()

    def solve(
        self, smooth: Smooth, psi: Pointwise, start: Control, eps: float, limit: int, is_slow: Callable[[], bool] = bool
    ) -> Solution:
        """Minimise F + psi. Give up after `limit` iterations, or when `is_slow` says so."""
        self.smooth, self.psi, self.best, self.iterations, self.latest_sweeps = smooth, psi, start, 0, 0
        self._limit, self._is_slow, self.newton_iterations = limit, is_slow, 0
        smooth.gauss_newton &= not self._misled
        self._measure()
        self.eps = eps if self.gap <= eps else max(eps, psi.noise(self.smooth.space, start.values, start.gradient))
        setbacks = 0
        while self.gap > self.eps and not self._is_spent() and setbacks < MOST_SETBACKS:
            before, gap = self.best, self.gap
            self._run()
            if self.best is before:
                break
            setbacks += self.tao.getConvergedReason() < 0 and self.gap > gap / 2
        self._is_slow = bool  # which may refer to this object
        return Solution(self.best, self.gap, self.iterations)

    def _is_spent(self) -> bool:
        return self.iterations >= self._limit or self._is_slow()

    def _measure(self) -> None:
        self.gaps, self.t = self.psi.gaps(self.best.values, self.best.gradient)
        self.gap, self.measured = self.smooth.space.integral(self.gaps), self.best

    def _run(self) -> None:
        if not self.smooth.space.any(self.t != self.best.values):
            return
        self.box = box = Box(self.smooth, self.psi, self.best, self.t)
        self.first_gap, self.lowest = self.gap, 0.0
        self.latest, self.latest_x = self.best, np.zeros_like(box.lower)
        self._create(box.lower, box.upper, None if self._sparse is None else box.scaled(self._sparse))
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
                    self.best, self.lowest = self.smooth.reach(u), value
                return value
        gradient.zeroEntries()
        return LOWEST

    def _linearise(self, tao: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self._shift = 0.0
        if self.error is None:
            with self._caught():
                self.linearised = self.best if self.smooth.incremental else self._evaluated(x)
                if self._sparse is not None and not self.smooth.F.quadratic:
                    self._sparse = self.smooth.F.sparse_hessian(self.linearised) or self._sparse
                    self.box.scaled(self._sparse).copy(preconditioner, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        """TAO adds a multiple of the identity when Newton's direction leads uphill."""
        self._shift += amount

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.error is None:
            with self._caught():
                y.array_w[:] = self._bfgs(x.array_r) if self._bfgs else self.box.hessian(self.linearised, x.array_r)
                y.axpy(self._shift, x)
                return
        x.copy(y)

    def _test(self, tao: PETSc.TAO) -> None:
        done = True
        if self.error is None:
            with self._caught():
                done = tao.getIterationNumber() > 0 and self._is_done()
                self._sweeps_before = self.smooth.sweeps
                self._bfgs = self._secants.bfgs(self.box) if not done and self._is_quasi_newton() else None
                if ksp := tao.getKSP():
                    ksp.reset()  # TAO itself can miss that the number of free nodes has changed
                    ksp.setTolerances(rtol=self._forcing(), atol=0.0, max_it=self.cg_limit)
        if done and tao.getConvergedReason() == 0:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def _is_done(self) -> bool:
        self.iterations, self.latest_sweeps = self.iterations + 1, self.smooth.sweeps - self._sweeps_before
        self.newton_iterations += self._bfgs is None
        if self.measured is self.best:
            return True
        self._learn(self.measured, self.best)
        self._measure()
        # Start again once the scaling is out of date, or most of the gap is at nodes that the box holds back.
        if self.gap <= max(self.eps, RESCALE * self.first_gap) or self._is_spent():
            return True
        return self.smooth.space.inner(self.gaps, self.box.blocked(self.best, self.t)) > self.gap / 2

    def _is_quasi_newton(self) -> bool:
        """A gradient that costs no more than a Hessian action teaches as much, and makes progress too."""
        suits = self.smooth.gauss_newton and self.smooth.F.cheap_gradient and self._sparse is None
        return suits and self.iterations < MOST_BFGS_STEPS

    def _learn(self, old: Control, new: Control) -> None:
        if self._is_quasi_newton():
            self._secants.add(old, new)
        elif self.smooth.gauss_newton and self.iterations % DOUBTFUL_STEPS == 0:
            self._misled = misleads(self.smooth, self.psi.a, old, new)
            self.smooth.gauss_newton = not self._misled

    def _forcing(self) -> float:
        """Return CG's tolerance. The gap goes with the square of the residual, which says how far to go."""
        if self.smooth.trusts_memory or self._bfgs:
            return FREE_RTOL
        if self.smooth.gauss_newton:
            return FAR_RTOL
        return min(max(SAFETY * math.sqrt(self.eps / self.gap), LEAST_RTOL), MOST_RTOL) if self.gap else MOST_RTOL
