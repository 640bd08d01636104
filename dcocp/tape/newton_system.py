"""The inverse of the reduced Newton matrix on the control's free entries, for flat arrays in the L2 inner product:

    (H + W diagonal + sparse - R R^T + J^T stiffness J) d = W r + J^T seeds.

H is the Gauss-Newton Hessian, W holds the lumped weights, R is `low_rank`, and J is the quantities' Jacobian. The
compiler's `System` factorises it. The rows of J that are not sparse there are found here, by one adjoint each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse as sp

from dcocp.aliases import Array, Mask, Nodal
from dcocp.compiler.dense_system import DenseSystem
from dcocp.compiler.system import AddedTerms, System, SystemSolver
from dcocp.space import Layout
from dcocp.space.differences import petsc_matrix

# Quantities with no sparse Jacobian, such as integrals, get dense rows. Each costs an adjoint solve, and fill.
MOST_DENSE_ROWS = 200
MOST_DENSE_ENTRIES = 2 * 10**7  # for each rank


class ReducedSystem:
    """Factorises H + diagonal + sparse - R R^T + J^T stiffness J, for the Gauss-Newton Hessian H.

    Attributes
    ----------
    holds_constraints : bool
        Whether all rows of the quantities' Jacobian J can be in it.
    """

    def __init__(self, system: System | DenseSystem, layout: Layout, transposed: Callable[[Array], Array]) -> None:
        """`transposed` gives the L2 gradient of the sum of seeds times quantities."""
        self._system = system
        self._layout = layout
        self._transposed = transposed
        self._dense = np.flatnonzero(~system.has_row)
        self._counts = layout.comm.allgather(len(self._dense))
        rows = sum(self._counts)
        self.holds_constraints = rows <= MOST_DENSE_ROWS and rows * layout.size <= MOST_DENSE_ENTRIES * layout.comm.size

    @cached_property
    def _columns(self) -> PETSc.Mat | None:
        """The dense rows of J, transposed."""
        if not (self.holds_constraints and sum(self._counts)):
            return None
        columns = []
        for rank, count in enumerate(self._counts):
            for k in range(count):
                seeds = np.zeros(len(self._system.has_row))
                seeds[self._dense[k : k + 1]] = rank == self._layout.comm.rank
                columns.append(self._layout.weights * self._transposed(seeds))
        return petsc_matrix(sp.csr_array(np.transpose(columns)), len(self._dense), self._layout)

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


@dataclass
class ReducedInverse:
    """r -> d, which is 0 at the entries that are not free."""

    solve: SystemSolver
    weights: Array

    def __call__(self, r: Array) -> Array:
        return self.solve(self.weights * r, None)[0]

    def with_quantities(self, r: Array, seeds: Array) -> tuple[Array, Array]:
        """Return d for the right-hand side r + J^T seeds, and J d."""
        return self.solve(self.weights * r, seeds)
