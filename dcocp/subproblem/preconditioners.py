"""The interior point method's preconditioners, for H + a + sum S + J^T S' J. See `central_path.py` for the symbols.

Each serves until CG is slow with it:

1. Without constraints: the SR1 approximation for H, and a factorisation of the edges' matrix alone. It needs no PDE.
   With constraints: a factorisation with the PDEs in it, lumped if that is possible (`compiler/schur.py`); or the
   iteration of `compiler/all_at_once.py`.
2. A factorisation of the whole system, if that is affordable.
"""

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Mask
from dcocp.space import Control
from dcocp.subproblem.active_set import WORTH_FACTORISING
from dcocp.subproblem.cg import ConjugateGradients
from dcocp.subproblem.cones import Cone
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.edge_system import EdgeSystem
from dcocp.subproblem.grouped import Grouped, group_columns
from dcocp.subproblem.norm_cones import NormCones
from dcocp.subproblem.protocols import Factorisable, Inverse, NewtonSystem, Operator, is_factorisable
from dcocp.subproblem.smooth import Smooth

FIXED = 1e30  # times a: the diagonal entry that holds an unknown whose bounds are equal
GROUP_RTOL = 1e-5  # of the residual, in the CG for the groups; it must be nearly linear to be a preconditioner
MOST_GROUP_STEPS = 200


class Preconditioners:
    """What is kept of them through one run."""

    def __init__(self, smooth: Smooth) -> None:
        self.smooth = smooth
        self.is_whole = False  # whether the second is in use
        self._edges: EdgeSystem | None = None
        self._system: NewtonSystem | None = None
        self._made_for: tuple[Factorisable, Control, bool] | None = None

    @property
    def is_iterative(self) -> bool:
        """Whether the one with the PDEs in it is itself an iteration."""
        return self.smooth.F.starts_all_at_once and not self.is_whole

    def patience(self, constrained: bool) -> int:
        """Return the CG steps after which the second preconditioner is cheaper. Those that update SR1 are not lost."""
        return WORTH_FACTORISING + (0 if constrained else self.smooth.hessian.sr1.room)

    def strengthen(self) -> bool:
        """Go over to the second, and say whether that has changed anything."""
        changes = self.smooth.F.factorisable and not self.is_whole
        self.is_whole |= changes
        return changes

    def system(self, F: Factorisable, u: Control, exact: bool) -> NewtonSystem:
        if self._system is None or not (F.linear_quadratic or self._made_for == (F, u, exact)):
            self._system = F.newton_system(u, exact, self.smooth.hessian.poll)
            self._made_for = F, u, exact
        return self._system

    def whole(
        self, system: NewtonSystem, psi: Psi, on_x: dict[str, Cone], movable: Mask, stiffness: Array | None
    ) -> Inverse:
        """Return the inverse from a factorisation with the PDEs in it. `stiffness` is S', and is dual."""
        diagonal = _diagonal(psi, on_x, movable)
        edges = self._edge_matrix(psi, on_x)
        groups = _group_part(psi, on_x)
        return system.factorise(diagonal, movable, stiffness, edges, groups, lumped=not self.is_whole)

    def for_a_model(self, u: Control, psi: Psi, on_x: dict[str, Cone], movable: Mask) -> Operator:
        """Return the approximate inverse without constraints. It is zero at the entries that cannot move."""
        F = self.smooth.F
        if self.is_whole and is_factorisable(F):
            return self.whole(self.system(F, u, False), psi, on_x, movable, F.stiffness(u))
        diagonal = _diagonal(psi, on_x, movable)
        edges = self._edge_matrix(psi, on_x)
        assert self._edges is not None
        sr1 = self.smooth.hessian.sr1
        solve = self._edges.factorise(np.where(movable, diagonal, FIXED * psi.local.a), edges, sr1)

        def inverse(r: Array) -> Array:
            return movable * solve(r)

        def products(p: Array) -> tuple[Array, Array]:
            Bp = sr1.apply(p)
            return Bp, movable * (Bp + psi.local.a * p + sum(cone.hessian(p) for cone in on_x.values()))

        def with_groups(r: Array) -> Array:
            """The factorisation has only the diagonal of the groups' S. CG adds the rest, at no PDE solve."""
            d = inverse(r)
            cg = ConjugateGradients(self.smooth.metric, products, d, d, r - products(d)[1])
            cg.run(inverse, MOST_GROUP_STEPS, GROUP_RTOL * self.smooth.metric.dual_norm(r))
            return cg.d

        return with_groups if "groups" in on_x else inverse

    def _edge_matrix(self, psi: Psi, on_x: dict[str, Cone]) -> PETSc.Mat | None:
        """Return D^T S D."""
        edges = on_x.get("edges")
        if psi.variation is None or not isinstance(edges, NormCones):
            return None
        self._edges = self._edges or EdgeSystem(psi.variation.differences)
        axis = edges.scaling.axis
        parallel = axis[:, :, None] * axis[:, None, :]
        across, along = ((edges.blocks.weights * value)[:, None, None] for value in edges.eigenvalues())
        return self._edges.assemble(across * (np.eye(axis.shape[1]) - parallel) + along * parallel)


def _diagonal(psi: Psi, on_x: dict[str, Cone], movable: Mask) -> Array:
    return np.zeros(len(movable)) + psi.local.a + sum(cone.diagonal() for cone in on_x.values())


def _group_part(psi: Psi, on_x: dict[str, Cone]) -> PETSc.Mat | None:
    """Return the R for which the groups' S is its diagonal less R R^T."""
    cone = on_x.get("groups")
    if not (isinstance(psi.local, Grouped) and isinstance(cone, NormCones)):
        return None
    across, along = cone.eigenvalues()
    return group_columns(psi.local.groups, cone.scaling.axis, psi.local.group_weight * (across - along))
