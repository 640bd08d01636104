"""The linear systems of the active set method, by CG with as strong a preconditioner as they turn out to need."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.subproblem.pointwise import Face
from dcocp.subproblem.smooth import Factorisable, Smooth

Operator = Callable[[Array], Array]

# Of the squared residual. The line search needs an uphill direction, and only a fairly accurate step is sure to be one.
CG_REDUCTION = 1e-7
GROUP_REDUCTION = 1e-3  # with groups a step is not exact even on the right face, so accuracy gains less
MOST_CG_STEPS = 500
WORTH_FACTORISING = 30  # CG steps; about as costly as a factorisation
STALE_STEPS = 10  # CG steps that an old factorisation is given
STALE_NODES = 6  # each node that has been freed or pinned since a factorisation costs CG about one more step


class NewtonSteps:
    """Solves (H + A) d = r on the free nodes, where A is psi's curvature, for all the Newton steps of one run.

    CG is first preconditioned by what the run has learnt of H. Once that has been too slow, it is by a sparse
    factorisation of the optimality system, if F has one. A factorisation is kept for as long as it works.
    """

    def __init__(self, smooth: Smooth) -> None:
        self.smooth, self.space = smooth, smooth.space
        self._factorised: tuple[Operator, Face] | None = None
        self._system: Factorisable | None = None

    def step(self, at: Control, face: Face, residual: Array) -> tuple[Array, Array]:
        """Solve (A + H) d = A residual on the free nodes, with d = residual on the others. Return d and H d."""
        space, self.smooth.learning = self.space, self._factorised is None
        step = residual * ~face.free
        action = self.smooth.hessian(at, step) if space.any(step) else np.zeros_like(step)
        cg = _CG(self.smooth, at, face, step, action, face.action(residual))
        if not cg.run(*self._at_hand(face)):
            cg.run(self._factorise(at, face) or self.smooth.memory.inverse(face), MOST_CG_STEPS)
        return cg.step, cg.action

    def _factorise(self, at: Control, face: Face) -> Operator | None:
        F, self._factorised = self.smooth.F, None
        if not (face.is_diagonal or F.kinked):
            return None  # it would hold only the diagonal, which pays only against a constraint's stiffness
        if self._system is None or not F.quadratic:
            self._system = F.newton_system(at)
        if self._system is not None:
            with suppress(SolveFailure):  # a singular system leaves CG to decide
                self._factorised = self._system.factorise(face.diagonal, face.free), face
        return self._factorised[0] if self._factorised else None

    def _at_hand(self, face: Face) -> tuple[Operator, int]:
        """Return a preconditioner that needs no new factorisation, and how many steps it is worth."""
        if self._factorised is None:
            # Steps that teach a constant Hessian are not lost.
            memory = self.smooth.memory
            return memory.inverse(face), WORTH_FACTORISING + (memory.room if self.smooth.F.quadratic else 0)
        solve, free, was_free, a = self._factorised[0], face.free, self._factorised[1].free, face.diagonal
        freed, kept = free & ~was_free, free & was_free
        changes = self.space.sum(np.count_nonzero(free != was_free))
        return lambda r: kept * solve(kept * r) + freed * r / a, STALE_STEPS if changes <= STALE_NODES else 0


class _CG:
    """Conjugate gradients. PETSc's would not hand back H d on all nodes, which saves a Hessian action."""

    def __init__(self, smooth: Smooth, at: Control, face: Face, step: Array, action: Array, load: Array) -> None:
        self.smooth, self.at, self.face, self.step, self.action = smooth, at, face, step, action
        self.residual = face.free * (load - action)
        reduction = CG_REDUCTION if face.is_diagonal or smooth.F.kinked else GROUP_REDUCTION
        self.enough = reduction * min(smooth.space.norm(self.residual), smooth.space.norm(load)) ** 2

    def run(self, precondition: Operator, limit: int) -> bool:
        """Go on for at most `limit` steps. Say whether the residual is then small enough."""
        space, r, p, previous = self.smooth.space, self.residual, 0.0 * self.residual, 1.0
        for _ in range(limit):
            if space.inner(r, r) <= self.enough:
                break
            z = precondition(r)
            if not (rz := space.inner(r, z)) > 0:
                break
            p, previous = z + rz / previous * p, rz
            hp = self.smooth.hessian(self.at, p)
            ap = self.face.free * hp + self.face.action(p)
            if (curvature := space.inner(p, ap)) <= 0:
                raise SolveFailure("The subproblem is not convex.")
            length = rz / curvature
            self.step += length * p
            self.action += length * hp
            r -= length * ap
        return space.inner(r, r) <= self.enough
