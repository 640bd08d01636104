"""TAO for a Hessian with a stiff part that needs no PDE solve, such as an H1 term's. Multigrid preconditions CG.

The edge of the support then moves by one cell in each of TAO's iterations. So for a convex quadratic F, TAO minimises
a surrogate, whose Hessian is the sparse part plus SR1's approximation of the rest. Only its answers cost PDE solves,
and each of those improves the surrogate.
"""

import math

from firedrake.petsc import PETSc

from dcocp.space import Control
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Solution
from dcocp.subproblem.tao_method import Patience, TaoMethod, TaoOptions

STIFF = 10  # times a: with no larger diagonal entry, plain CG is quick enough
REDUCTION = 1e-3  # of the gap: how far the surrogate is worth minimising


class SparsePart:
    def __init__(self, smooth: Smooth, options: TaoOptions) -> None:
        self.smooth = smooth
        self.options = options
        self._asked = False
        self._sparse: PETSc.Mat | None = None

    def suits(self, psi: Psi, u: Control) -> bool:
        if type(psi) is not Pointwise:
            return False
        if not self._asked:
            self._asked = True
            space = self.smooth.space
            sparse = self.smooth.F.sparse_hessian(u)
            if sparse is not None and space.any(sparse.getDiagonal().array_r > STIFF * psi.a * space.weights):
                self._sparse = sparse
        return self._sparse is not None

    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        eps = max(eps, self.smooth.least_gap(psi, u))
        spent = 0
        if self.smooth.hessian.constant and self.smooth.F.convex:
            u, _, spent, *_ = self._on_the_surrogate(psi, u, eps, limit)
        found = TaoMethod(self.smooth, self.options, Patience(), self._sparse).minimise(psi, u, eps, limit - spent)
        return found._replace(iterations=spent + found.iterations)

    def _on_the_surrogate(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        smooth = self.smooth
        sr1 = smooth.hessian.sr1
        if sr1.sparse is None:
            sr1.restart(self.smooth.F.sparse_hessian(u))
        tao = TaoMethod(smooth.surrogate(), self.options, Patience(), sr1.sparse)
        gap = psi.gap(smooth.space, u)
        before = math.inf
        rank = -1
        iterations = 0
        while gap > eps and iterations < limit and (len(sr1.factors) > rank or gap <= before / 2):
            before = gap
            rank = len(sr1.factors)
            found = tao.minimise(psi, u, max(eps / 2, REDUCTION * gap), limit)
            iterations += 1
            t = smooth.evaluate(u.like(found.u.values), near=u)
            if smooth.change(u, t) + psi.change(smooth.space, u.values, t.values) < 0:
                u = smooth.reach(t)
                gap = psi.gap(smooth.space, u)
        return Solution(u, gap, iterations)
