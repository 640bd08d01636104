"""The sparse matrix of a Newton step with a total variation, and its factorisation."""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, get_external_packages

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.space.differences import Differences
from dcocp.subproblem.memory import HessianMemory, woodbury

# Supernodes pay only in 3D: each factor is used for a few solves, and those are slow on small ones.
CHOLMOD = {"pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": 0, "mat_cholmod_supernodal_switch": 200}
MUMPS = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
SAFE = 1e-14  # the diagonal grows by this share, so that round-off leaves the matrix definite


class EdgeSystem:
    """A = diagonal + D^T S D, where S has a small block for each edge. Its pattern never changes."""

    def __init__(self, differences: Differences) -> None:
        self.differences, self.space = differences, differences.space
        D, width, comm = differences.matrix, differences.width, differences.space.comm
        size, first = D.local_size[0], D.owner_range[0]
        columns = first + np.arange(size).reshape(-1, 1, width).repeat(width, axis=1)
        self._pattern = width * np.arange(size + 1, dtype=PETSc.IntType), columns.ravel().astype(PETSc.IntType)
        self._blocks = PETSc.Mat().createAIJ((D.sizes[0],) * 2, csr=(*self._pattern, np.ones(columns.size)), comm=comm)
        self._product = self._blocks.ptap(D)
        self._x, self._b = self._product.createVecs()
        self._x.set(1)
        self._matrix = self._product.copy()
        self._matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._matrix.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        serial = comm.size == 1 and "cholmod" in get_external_packages()
        self._options = OptionsManager(
            {"ksp_type": "preonly", "pc_type": "cholesky"} | (CHOLMOD if serial else MUMPS), None
        )
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOperators(self._matrix)
        self._options.set_from_options(self._ksp)

    def factorise(self, diagonal: Array, blocks: Array) -> None:
        self._blocks.setValuesCSR(*self._pattern, blocks.ravel())
        self._blocks.assemble()
        self._blocks.ptap(self.differences.matrix, self._product)
        self._matrix.zeroEntries()
        self._matrix.axpy(1, self._product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._matrix.getDiagonal(self._x)
        self._x.array[:] = (1 + SAFE) * self._x.array_r + self.space.weights * diagonal
        self._matrix.setDiagonal(self._x)
        with self._options.inserted_options():
            self._ksp.setUp()
        if self.space.any(self._ksp.pc.getFailedReason() != 0):
            raise SolveFailure("The total variation's Newton system is singular.")

    def solve(self, r: Array) -> Array:
        self._b.array_w[:] = self.space.weights * r
        self._ksp.pc.apply(self._b, self._x)
        return self._x.array_r.copy()

    def with_memory(self, memory: HessianMemory) -> Callable[[Array], Array]:
        """Return the inverse of A plus the learnt Hessian, by Woodbury's formula."""
        z = memory.factors
        solved = np.reshape([self.solve(row) for row in z], z.shape)
        corrected = woodbury(self.space.comm, z * self.space.weights, solved)
        return lambda r: corrected(self.solve(r))
