"""TAO on a subproblem whose psi acts node by node.

On one side of each kink, psi is smooth. So TAO minimises over that box (`box.py`), and starts again on a new one when
most of the duality gap is at nodes that need to cross. The gap, and none of TAO's own tests, ends the solve.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array
from dcocp.errors import Indefinite, petsc_options, warn_of_unused
from dcocp.space import Control, Space
from dcocp.subproblem.bfgs import bfgs
from dcocp.subproblem.box import Box
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Solution

logger = logging.getLogger("dcocp")
MATRIX_FREE = None, "none", "lmvm", "python"  # preconditioners
LARGEST_BOUND = 1e30  # larger bounds overflow inside TAO, unless they are its own infinity
LOWEST = -1e100  # an objective that any line search accepts
TOO_LONG = 30  # times the longest step that a convex subproblem could need: a longer one shows that this is not convex
RESCALE = 1e-10  # once the gap has fallen by this factor, the box's scaling is out of date
MOST_TAO_FAILURES = 3  # of TAO, that did not halve the gap
MOST_TAO_CG_STEPS = 100
# CG's relative tolerances. A tighter one costs products, and a looser one Newton steps.
RTOL_RANGE = 1e-2, 0.1
SAFETY = 0.3  # of the reduction that would just reach eps
GAUSS_NEWTON_RTOL = 0.3  # those steps are rough however well they are computed
FREE_RTOL = 5e-3  # where products cost no PDE solve


class TaoOptions:
    """The user's options for TAO, which are in PETSc's database under a prefix."""

    def __init__(self, space: Space, prefix: str, names: list[str]) -> None:
        self.space = space
        self.prefix = prefix
        self.unchecked = names
        self._name = next((name for name in names if name.lower() in ("tao_bnk_pc_type", "pc_type")), None)
        self._asked = self._name and PETSc.Options(prefix).getString(self._name)  # the user's preconditioner
        self._has_warned = False
        self.create(has_matrix=True).destroy()  # so that faulty options are found at once

    def create(self, has_matrix: bool) -> PETSc.TAO:
        """Take the user's preconditioner if it can work. Else take multigrid, or none if there is no matrix."""
        if self._asked not in MATRIX_FREE:
            # Changing its type afterwards would leave PETSc with some of the old one's methods.
            PETSc.Options(self.prefix)[self._name] = self._asked if has_matrix else "none"
            if not has_matrix:
                self._warn_of_the_preconditioner()
        tao = PETSc.TAO().create(self.space.comm)
        tao.setOptionsPrefix(self.prefix)
        with petsc_options("Tao's options"):
            tao.setFromOptions()
        if has_matrix and tao.getKSP() and not self._asked:
            tao.getKSP().pc.setType("gamg")
        return tao

    def _warn_of_the_preconditioner(self) -> None:
        if not self._has_warned and self.space.comm.rank == 0:
            logger.warning(
                "Tao's options: the preconditioner %s needs a matrix. It has no effect while TAO has only the "
                "Hessian's products, which is always unless the cost has a stiff term such as H1.",
                self._asked,
            )
        self._has_warned = True

    def warn_of_unused(self) -> None:
        """Call this after a solve."""
        warn_of_unused("Tao's options", self.unchecked, self.prefix, self.space.comm)
        self.unchecked = []


@dataclass(frozen=True)
class Patience:
    """What TAO may spend on one subproblem, before a fallback is cheaper."""

    newton_steps: float = math.inf
    sweeps: float = math.inf
    sweeps_in_a_step: float = math.inf


class TaoMethod:
    """TAO for one run."""

    def __init__(
        self, smooth: Smooth, options: TaoOptions, patience: Patience, sparse: PETSc.Mat | None = None
    ) -> None:
        """With a `sparse` part of F's Hessian, algebraic multigrid on that plus a preconditions CG."""
        self.smooth = smooth
        self.options = options
        self.patience = patience
        self.sparse = sparse

    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        """Minimise F + psi from the evaluated control u, in at most `limit` iterations."""
        assert isinstance(psi, Pointwise)
        progress = _Gaps(self, psi, u, eps, limit)
        failures = 0
        while not progress.is_over and failures < MOST_TAO_FAILURES and self.smooth.space.any(progress.t != u.values):
            gap = progress.gap
            failed = _BoxSolve(self, progress).run()
            if progress.best is u:
                break
            u = progress.best
            progress.measure()
            failures += failed and progress.gap > gap / 2
        return Solution(progress.best, progress.gap, progress.iterations)


class _Gaps:
    """The best point of one subproblem, and the work so far.

    Attributes
    ----------
    gaps, gap, t
        The duality gap at `measured`, at each node and in all; and the proximal point that gives it.
    """

    def __init__(self, method: TaoMethod, psi: Pointwise, start: Control, eps: float, limit: int) -> None:
        self.smooth = method.smooth
        self.patience = method.patience
        self.psi = psi
        self.limit = limit
        self.best = self.measured = start
        self.gaps, self.t = psi.gaps(start.values, start.gradient)
        self.gap = self.smooth.space.integral(self.gaps)
        self.eps = eps if self.gap <= eps else max(eps, self.smooth.least_gap(psi, start))
        self.iterations = 0
        self.newton_steps = 0  # those of the iterations that BFGS did not steer
        self.latest_sweeps = 0
        self._first_sweep = self.smooth.hessian.sweeps

    def measure(self) -> None:
        if self.measured is not self.best:
            self.measured = self.best
            self.gaps, self.t = self.psi.gaps(self.best.values, self.best.gradient)
            self.gap = self.smooth.space.integral(self.gaps)

    def is_at_round_off(self) -> bool:
        """Say whether the gap is no more than round-off may leave, and if so ask for no less."""
        round_off = self.smooth.round_off(self.psi, self.measured)
        if self.gap <= round_off:
            self.eps = max(self.eps, round_off)
        return self.gap <= round_off

    @property
    def is_over(self) -> bool:
        return (
            self.gap <= self.eps
            or self.iterations >= self.limit
            or self.newton_steps >= self.patience.newton_steps
            or self.smooth.hessian.sweeps - self._first_sweep >= self.patience.sweeps
            or self.latest_sweeps >= self.patience.sweeps_in_a_step
        )


class _BoxSolve:
    """One TAO object, which cannot change its number of unknowns, and its callbacks. PETSc calls `mult` and `shift`."""

    def __init__(self, method: TaoMethod, progress: _Gaps) -> None:
        self.method = method
        self.smooth = method.smooth
        self.hessian = method.smooth.hessian
        self.progress = progress
        self.box = Box(method.smooth, progress.psi, progress.best, progress.t)
        # The exact step is no longer than twice that to t, which in the box's units is sqrt(size).
        self.radius = 2 * math.sqrt(self.smooth.space.size)
        self.error: BaseException | None = None
        self._at_round_off = False
        self._first_gap = progress.gap
        self._lowest = 0.0
        self._latest = self._linearised = progress.best
        self._latest_x = np.zeros_like(self.box.lower)
        self._shift = 0.0
        self._sweeps_before = self.hessian.sweeps
        self._bfgs: Callable[[Array], Array] | None = None  # in place of the Hessian, for this iteration

    def run(self) -> bool:
        """Solve, and say whether TAO reported a failure."""
        comm = self.smooth.space.comm
        x = PETSc.Vec().createMPI((len(self.box.lower), None), comm=comm)
        lower = x.duplicate()
        upper = x.duplicate()
        lower.array_w[:] = np.where(self.box.lower < -LARGEST_BOUND, PETSc.NINFINITY, self.box.lower)
        upper.array_w[:] = np.where(self.box.upper > LARGEST_BOUND, PETSc.INFINITY, self.box.upper)
        hessian = PETSc.Mat().createPython((x.sizes, x.sizes), self, comm=comm)
        hessian.setUp()
        sparse = self.method.sparse
        tao = self.method.options.create(has_matrix=sparse is not None)
        try:
            tao.setSolution(x)
            tao.setObjectiveGradient(self._objective)
            tao.setHessian(self._linearise, hessian, None if sparse is None else self.box.scaled(sparse))
            tao.setVariableBounds(lower, upper)
            tao.setInitialTrustRegionRadius(self.radius)
            tao.setConvergenceTest(self._test)
            tao.solve()
            failed = bool(tao.getConvergedReason() < 0)
        finally:
            # The callbacks tie these objects to this one, in a cycle that Python's collector cannot see.
            for each in (tao, hessian, x, lower, upper):
                each.destroy()
        if self.error is not None:
            raise self.error
        self.method.options.warn_of_unused()
        return failed

    def _evaluated(self, x: PETSc.Vec) -> Control:
        if self.smooth.space.any(x.array_r != self._latest_x):
            if not self.smooth.F.convex and x.norm() > TOO_LONG * self.radius:
                raise Indefinite("The subproblem is far from convex.")
            self._latest = self.smooth.evaluate(self.box.control(x.array_r), near=self.progress.best)
            self._latest_x = x.array_r.copy()
        return self._latest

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
                u = self._evaluated(x)
                value, gradient.array_w[:] = self.box.objective(u)
                if value < self._lowest:
                    self._lowest = value
                    self.progress.best = self.smooth.reach(u)
                elif u is not self.progress.best:  # a line search on round-off would use up all its tries
                    self._at_round_off = self.progress.is_at_round_off()
                if not self._at_round_off:
                    return value
        gradient.zeroEntries()
        return LOWEST

    def _linearise(self, tao: PETSc.TAO, x: PETSc.Vec, hessian: PETSc.Mat, preconditioner: PETSc.Mat) -> None:
        self._shift = 0.0
        if self.error is None:
            with self._caught():
                self._linearised = self.progress.best if self.hessian.constant else self._evaluated(x)
                if self.method.sparse is not None and not self.smooth.F.quadratic:
                    sparse = self.smooth.F.sparse_hessian(self._linearised) or self.method.sparse
                    self.box.scaled(sparse).copy(preconditioner, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def shift(self, matrix: PETSc.Mat, amount: float) -> None:
        """TAO adds a multiple of the identity when Newton's direction leads uphill."""
        self._shift += amount

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self.error is None:
            with self._caught():
                y.array_w[:] = self._bfgs(x.array_r) if self._bfgs else self.box.hessian(self._linearised, x.array_r)
                y.axpy(self._shift, x)
                return
        x.copy(y)

    def _test(self, tao: PETSc.TAO) -> None:
        done = True
        if self.error is None:
            with self._caught():
                done = tao.getIterationNumber() > 0 and (self._finish_iteration() or self._at_round_off)
                if not done:
                    self._begin_iteration(tao.getKSP())
        if done and tao.getConvergedReason() == 0:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    def _begin_iteration(self, ksp: PETSc.KSP) -> None:
        self._sweeps_before = self.hessian.sweeps
        self._bfgs = None
        if self.method.sparse is None and self.hessian.uses_bfgs(self.progress.iterations):
            self._bfgs = bfgs((self.box.secant(*pair) for pair in self.hessian.secants), self.smooth.space.comm)
        if ksp:
            ksp.reset()  # TAO itself can miss that the number of free nodes has changed
            most = min(MOST_TAO_CG_STEPS, self.method.patience.sweeps_in_a_step)
            ksp.setTolerances(rtol=self._forcing(), atol=0.0, max_it=int(most))

    def _finish_iteration(self) -> bool:
        """Count it, and say whether this box is done with."""
        progress = self.progress
        progress.iterations += 1
        progress.newton_steps += self._bfgs is None
        progress.latest_sweeps = self.hessian.sweeps - self._sweeps_before
        if progress.measured is progress.best:
            return True
        self.hessian.observe(progress.measured, progress.best, progress.psi.a, progress.iterations)
        progress.measure()
        if progress.is_over or progress.gap <= RESCALE * self._first_gap:
            return True
        return self.smooth.space.inner(progress.gaps, self.box.blocked(progress.best, progress.t)) > progress.gap / 2

    def _forcing(self) -> float:
        """Return CG's tolerance. The gap goes with the square of the residual, which says how far to go."""
        if self.hessian.uses_sr1 or self._bfgs:
            return FREE_RTOL
        if self.hessian.uses_gauss_newton:
            return GAUSS_NEWTON_RTOL
        return float(np.clip(SAFETY * math.sqrt(self.progress.eps / self.progress.gap), *RTOL_RANGE))
