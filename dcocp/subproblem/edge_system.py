"""The sparse part of a Newton system with a total variation, A = diagonal + D^T S D, and its factorisation.

D takes the differences along the edges, and S has a small block for each edge. The pattern never changes.
"""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array
from dcocp.direct_solver import CHOLMOD, DIAGONAL_GROWTH, MUMPS_LDL, DirectSolver, has_suitesparse
from dcocp.errors import SolveFailure
from dcocp.space.differences import Differences
from dcocp.subproblem.protocols import Operator
from dcocp.subproblem.sr1 import SR1, woodbury

# Supernodes pay only in 3D: each factor is used for a few solves, and those are slow on small ones.
FEW_SUPERNODES = CHOLMOD | {"mat_cholmod_supernodal_switch": 200}


class EdgeSystem:
    """The matrices and the symbolic factorisation, for one run."""

    def __init__(self, differences: Differences) -> None:
        self.differences = differences
        self.space = differences.space
        D = differences.matrix
        width = differences.width
        size = D.local_size[0]
        columns = D.owner_range[0] + np.arange(size).reshape(-1, 1, width).repeat(width, axis=1)
        self._pattern = width * np.arange(size + 1, dtype=PETSc.IntType), columns.ravel().astype(PETSc.IntType)
        csr = *self._pattern, np.ones(columns.size)
        self._blocks = PETSc.Mat().createAIJ((D.sizes[0],) * 2, csr=csr, comm=self.space.comm)
        self._product = self._blocks.ptap(D)
        self._x, self._b = self._product.createVecs()

    @cached_property
    def _solver(self) -> DirectSolver:
        matrix = self._product.copy()
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._x.set(1)
        matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return DirectSolver(matrix, FEW_SUPERNODES if has_suitesparse(self.space.comm) else MUMPS_LDL)

    def assemble(self, blocks: Array) -> PETSc.Mat:
        """Return D^T S D, which is dual."""
        self._blocks.setValuesCSR(*self._pattern, blocks.ravel())
        self._blocks.assemble()
        self._blocks.ptap(self.differences.matrix, self._product)
        return self._product

    def factorise(self, diagonal: Array, product: PETSc.Mat, sr1: SR1) -> Operator:
        """Return the inverse of A plus the low-rank part of the Hessian, given what `assemble` returned."""
        matrix = self._solver.matrix
        matrix.zeroEntries()
        matrix.axpy(1, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix.getDiagonal(self._x)
        self._x.array[:] = (1 + DIAGONAL_GROWTH) * self._x.array_r + self.space.weights * diagonal
        matrix.setDiagonal(self._x)
        if not self._solver.factorise():
            raise SolveFailure("The total variation's Newton system is singular.")
        z = sr1.factors
        solved = np.reshape([self._solve(row) for row in z], z.shape)
        corrected = woodbury(self.space.comm, z * self.space.weights, solved)
        return lambda r: corrected(self._solve(r))

    def _solve(self, r: Array) -> Array:
        self._b.array_w[:] = self.space.weights * r
        self._solver.pc.apply(self._b, self._x)
        return self._x.array_r.copy()
