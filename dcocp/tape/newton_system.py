"""Newton's equation on the control's free entries, for flat arrays in the L2 inner product:

    (H + W diagonal + sparse - R R^T + J^T stiffness J) d = W r + J^T seeds.

H is the Lagrangian's Hessian, or Gauss and Newton's. W holds the lumped weights, R is `low_rank`, and J is the
quantities' Jacobian. There are three routes to it, of which `newton_routes.py` picks one:

| Route | H and J | Solved in |
|---|---|---|
| dense | Matrices, from `dense_model.py` | `compiler/dense_system.py` |
| sparse | Products, by sweeps. The rows of J that are not sparse take one adjoint each. | `compiler/system.py` |
| all at once | The same | `compiler/all_at_once.py` |
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse as sp

from dcocp.aliases import Array, Mask, Nodal
from dcocp.compiler.blocks import DenseModel
from dcocp.compiler.dense_system import DenseSystem
from dcocp.compiler.system import AddedTerms, System, SystemSolver
from dcocp.space import Layout
from dcocp.space.differences import petsc_matrix

Seeds = Callable[[Array], Array]  # from J d
BySweeps = Callable[[Array, Seeds | None], tuple[Array, Array]]


class ReducedSystem(ABC):
    """H and J at one control."""

    def __init__(self, system: System | DenseSystem, layout: Layout) -> None:
        self._system = system
        self._layout = layout

    @abstractmethod
    def product(self, d: Array, seeds: Seeds | None) -> tuple[Array, Array]:
        """Return H d + J^T seeds(J d), as a primal vector, and J d."""

    @property
    def _columns(self) -> PETSc.Mat | None:
        """The rows of J that the system lacks, transposed."""
        return None

    def factorise(
        self,
        diagonal: Nodal,
        free: Mask,
        stiffness: Array | None = None,
        sparse: PETSc.Mat | None = None,
        low_rank: PETSc.Mat | None = None,
        lumped: bool = False,
    ) -> "ReducedInverse":
        """Return the inverse on the free entries. All but the diagonal are dual. If `lumped`, it may be approximate."""
        columns = None if stiffness is None else self._columns
        terms = AddedTerms(self._layout.weights * diagonal, free, stiffness, columns, sparse, low_rank)
        return ReducedInverse(self._system.factorise(terms, lumped), self._layout.weights)


class DenseRoute(ReducedSystem):
    _system: DenseSystem

    def __init__(self, model: DenseModel, exact: bool, layout: Layout) -> None:
        H = model.hessian if exact else model.gauss_newton
        super().__init__(DenseSystem(H, model.jacobian, len(layout.weights), layout.comm), layout)

    def product(self, d: Array, seeds: Seeds | None) -> tuple[Array, Array]:
        dual, dq = self._system.product(d, seeds)
        return dual / self._layout.weights, dq


class SparseRoute(ReducedSystem):
    _system: System

    def __init__(self, system: System, layout: Layout, by_sweeps: BySweeps, holds_constraints: bool) -> None:
        super().__init__(system, layout)
        self._by_sweeps = by_sweeps
        self._holds_constraints = holds_constraints

    def product(self, d: Array, seeds: Seeds | None) -> tuple[Array, Array]:
        return self._by_sweeps(d, seeds)

    @cached_property
    def _columns(self) -> PETSc.Mat | None:
        layout = self._layout
        lacking = np.flatnonzero(~self._system.has_row)
        counts = layout.comm.allgather(len(lacking))
        if not (self._holds_constraints and sum(counts)):
            return None

        def column(rank: int, k: int) -> Array:
            seeds = np.zeros(len(self._system.has_row))
            seeds[lacking[k : k + 1]] = rank == layout.comm.rank
            return layout.weights * self.product(np.zeros_like(layout.weights), lambda _: seeds)[0]

        columns = [column(rank, k) for rank, count in enumerate(counts) for k in range(count)]
        return petsc_matrix(sp.csr_array(np.transpose(columns)), len(lacking), layout)


@dataclass
class ReducedInverse:
    """r -> d, which is 0 at the entries that are not free."""

    solve: SystemSolver
    weights: Array

    def __call__(self, r: Array) -> Array:
        return self.solve(self.weights * r, None, 0.0)[0]

    def with_quantities(self, r: Array, seeds: Array | None, error: float) -> tuple[Array, Array]:
        """Return d for the right-hand side r + J^T seeds, and J d. An iteration ends at a squared `error` in energy."""
        return self.solve(self.weights * r, seeds, error)
