"""The primal-dual active set method for the quadratic model, which is semismooth Newton on

    x = T(g + H (x - u)),    T(q) = argmin <q, .> + psi,

where T is psi's proximal map. With q the model's gradient at x, and A the Hessian of psi on the face of t = T(q), it is

    d = t - x on the active entries,    (A + H) d = A (t - x) on the free ones.

The plain method can cycle when A is small. So each step has an exact line search on the concave dual function.

References
----------
Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth Newton method".
Stadler, "Elliptic optimal control problems with L1-control cost and applications for the placement of control devices".
"""

from contextlib import suppress

import numpy as np
from scipy.optimize import brentq

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.space import Control, Space
from dcocp.subproblem.cg import ConjugateGradients
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.pointwise import Face, Pointwise
from dcocp.subproblem.protocols import NewtonSystem, Operator, is_factorisable
from dcocp.subproblem.proximal_newton import Proposal, ProximalNewton, forcing
from dcocp.subproblem.smooth import Smooth

LINE_RTOL = 1e-3  # of the step's length
LINE_XTOL = 1e-14
CG_REDUCTION = 1e-7**0.5  # of the residual; a rougher step need not lead uphill on the dual function
GROUP_REDUCTION = 1e-3**0.5  # with groups a step is not exact even on the right face, so accuracy gains less
MOST_CG_STEPS = 500
WORTH_FACTORISING = 30  # CG steps that cost about as much as a factorisation


class ActiveSetMethod(ProximalNewton):
    """CG is preconditioned by SR1 until that is slow, and from then on by a factorisation for each face."""

    def __init__(self, smooth: Smooth) -> None:
        super().__init__(smooth)
        self._system: NewtonSystem | None = None  # once SR1 has been slow
        self._at: Control | None = None  # where that was made
        self._last: Array | None = None  # the minimiser of the last model

    def propose(self, psi: Psi, u: Control, eps: float, limit: int, first: bool) -> Proposal:
        assert isinstance(psi, Pointwise)
        smooth = self.smooth
        space = smooth.space
        x = u.values
        q = u.gradient
        # The last model's face is a better guess than T gives, once a line search has stopped short of it.
        guess = None if first or smooth.F.quadratic else self._last
        t = psi.minimiser(q) if guess is None else psi.on_face(q, guess)
        change = None
        steps = 0
        while steps < limit and change is None:
            steps += 1
            face = psi.face(t if guess is None else guess)
            d, Hd = self._newton_step(u, face, t - x)
            length = _dual_line_search(space, psi, x, q, d, Hd) if guess is None else 1.0
            guess = None
            if length == 0:
                break
            x = np.where(~face.free & (length == 1), t, x + length * d)
            q = q + length * Hd
            t = psi.minimiser(q)
            enough = eps if smooth.F.quadratic else forcing(smooth, psi, u, x, q, eps)
            change = self._change_if_solved(psi, u, x, q, enough)
        self._last = psi.clip(x)
        return Proposal(u.like(self._last), steps, change)

    def _change_if_solved(self, psi: Pointwise, u: Control, x: Array, q: Array, enough: float) -> Array | None:
        """Return H (clip(x) - u) if the model's gap at clip(x) is small enough."""
        space = self.smooth.space
        clipped = psi.clip(x)
        # The gradient there costs a product, so look only when x itself is good.
        if space.integral(psi.gaps(clipped, q)[0] + psi.a * (clipped - x) ** 2) > enough:
            return None
        if space.any(clipped != x):
            q = q + self._product(u, clipped - x)
        return q - u.gradient if space.integral(psi.gaps(clipped, q)[0]) <= enough else None

    def _product(self, u: Control, d: Array) -> Array:
        hessian = self.smooth.hessian
        return hessian.apply_and_update(u, d) if self._system is None else hessian.apply(u, d)

    def _newton_step(self, u: Control, face: Face, residual: Array) -> tuple[Array, Array]:
        """Return d and H d, given t - x."""
        smooth = self.smooth

        def products(p: Array) -> tuple[Array, Array]:
            Hp = self._product(u, p)
            return Hp, face.free * Hp + face.action(p)

        d = residual * ~face.free
        Hd = self._product(u, d) if smooth.space.any(d) else np.zeros_like(d)
        b = face.action(residual)
        cg = ConjugateGradients(smooth.metric, products, d, Hd, face.free * (b - Hd))
        reduction = CG_REDUCTION if face.is_diagonal or smooth.F.semismooth else GROUP_REDUCTION
        enough = reduction * min(smooth.metric.dual_norm(cg.r), smooth.metric.dual_norm(b))
        sr1 = smooth.hessian.sr1
        if self._system is None:
            # Steps that update the approximation of a constant Hessian are not lost.
            teaching = sr1.room if smooth.F.quadratic and len(sr1.factors) else 0
            cg.run(sr1.inverse(face), WORTH_FACTORISING + teaching, enough)
        if smooth.metric.dual_norm(cg.r) > enough:
            cg.run(self._factorised(u, face) or sr1.inverse(face), MOST_CG_STEPS, enough)
        return cg.d, cg.Hd

    def _factorised(self, u: Control, face: Face) -> Operator | None:
        F = self.smooth.F
        if not is_factorisable(F):
            return None
        if self._system is None or not (F.linear_quadratic or u is self._at):
            self._system = F.newton_system(u)
            self._at = u
        with suppress(SolveFailure):  # a singular system leaves CG to decide
            return self._system.factorise(face.diagonal, face.free, F.stiffness(u), low_rank=face.low_rank())
        return None


def _dual_line_search(space: Space, psi: Pointwise, x: Array, q: Array, d: Array, Hd: Array) -> float:
    """Maximise model(x) - <q, x> + min_t (<q, t> + psi(t)) along d. Its slope is <H d, T(q) - x>."""

    def slope(length: float) -> float:
        return space.inner(Hd, psi.minimiser(q + length * Hd) - x - length * d)

    first = slope(0.0)
    if slope(1.0) >= -LINE_RTOL * abs(first):
        return 1.0
    return float(brentq(slope, 0.0, 1.0, xtol=LINE_XTOL, rtol=LINE_RTOL)) if first > 0 else 0.0
