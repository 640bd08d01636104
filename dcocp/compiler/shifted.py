"""Solves with the linearised PDEs' matrix K plus a diagonal E, and with its transpose.

K is block lower triangular, with a block for each solve of the model. So a solve is one sweep through the blocks,

    (K_ii + E_i) x_i = b_i - sum of K_ij x_j over j < i,

and one with the transpose is a sweep back. A block is factorised if the model's own is. Otherwise it gets one
application of the model's preconditioner, such as a V-cycle.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from dcocp.aliases import Array, Indices, Options
from dcocp.compiler import algebra
from dcocp.compiler.linearised import Numbering
from dcocp.compiler.operators import fastest_solvers
from dcocp.compiler.solves import SolveNode
from dcocp.direct_solver import DirectSolver
from dcocp.errors import Impractical

# Preconditioners that need only the matrix. The others rebuild the form on coarser meshes or patches, without E.
ALGEBRAIC = "gamg", "hypre", "ml", "bjacobi", "asm", "ilu", "icc", "sor", "jacobi", "pbjacobi"
PRECONDITIONERS_OWN = "pc_", "mg_", "sub_"
STAND_IN = {"pc_type": "gamg"}


class ShiftedBlock:
    """K_ii + E_i. Its `inverses` are those of it and of its transpose."""

    inverses: tuple[Callable[[PETSc.Vec, PETSc.Vec], None], ...]

    def __init__(self, matrix: PETSc.Mat, node: SolveNode) -> None:
        V = node.output.space
        options = node.jacobian.family.options
        self._diagonal = matrix.getDiagonal()
        self._shifted = self._diagonal.duplicate()
        self._is_symmetric = algebra.is_symmetric_with_positive_diagonal(matrix)
        if options.direct:
            self._matrices = [matrix]
            self._candidates = fastest_solvers(matrix, V, final=True)
        else:
            matrix.setBlockSize(V.block_size)
            self._matrices = [matrix] if self._is_symmetric else [matrix, matrix.transpose(PETSc.Mat())]
            self._candidates = [_preconditioner(options.asked)]
        self._solvers: list[DirectSolver] = []

    def shift(self, E: Array) -> None:
        self._shifted.array_w[:] = self._diagonal.array_r + E
        for matrix in self._matrices:
            matrix.setDiagonal(self._shifted)
        while not (self._solvers and all(solver.factorise() for solver in self._solvers)):
            if not self._candidates:
                raise Impractical("A shifted PDE is singular.")
            options = self._candidates.pop(0)
            self._solvers = [DirectSolver(matrix, options) for matrix in self._matrices]
        first, last = self._solvers[0].pc, self._solvers[-1].pc
        transposes = len(self._solvers) == 1 and not self._is_symmetric
        self.inverses = first.apply, first.applyTranspose if transposes else last.apply


def _preconditioner(asked: Options) -> Options:
    own = {name: value for name, value in asked.items() if name.startswith(PRECONDITIONERS_OWN)}
    return own if own.get("pc_type") in ALGEBRAIC else STAND_IN


class ShiftedPdes:
    """K + E."""

    def __init__(self, K: PETSc.Mat, solves: list[SolveNode]) -> None:
        """K's diagonal must not be negative."""
        numbering = Numbering([node.output for node in solves], K.comm)
        self._parts = [slice(*pair) for pair in pairwise(numbering.ends)]
        self._x, self._b = K.createVecs()
        self._views = [(_view(self._x, part), _view(self._b, part)) for part in self._parts]
        self._blocks: list[ShiftedBlock] = []
        self._couplings: tuple[list[PETSc.Mat | None], ...] = [], []  # -K_ij, and those of the transpose
        own, transposed = (algebra.own_rows(matrix) for matrix in (K, K.transpose(PETSc.Mat())))
        for part, node in zip(self._parts, solves, strict=True):
            y = node.output
            columns = numbering.joined(y, np.arange(y.value.size))
            block = algebra.from_rows(_columns_of(own[part], columns), y.value.sizes, K.comm)
            self._blocks.append(ShiftedBlock(block + algebra.diagonal(0 * y.value.array_r, K.comm), node))
            for couplings, rows in zip(self._couplings, (own[part], transposed[part]), strict=True):
                rows.data *= np.where(np.isin(rows.indices, columns), 0, -1)
                rows.eliminate_zeros()
                coupling = algebra.from_rows(rows, self._x.sizes, K.comm)
                couplings.append(coupling if coupling.norm() else None)

    def shift(self, E: Array) -> None:
        for block, part in zip(self._blocks, self._parts, strict=True):
            block.shift(E[part])

    def solve(self, b: Array, transpose: bool = False) -> Array:
        self._b.array_w[:] = b
        steps = list(zip(self._blocks, self._couplings[transpose], self._views, strict=True))
        for block, coupling, (x, rhs) in reversed(steps) if transpose else steps:
            if coupling is not None:
                coupling.multAdd(self._x, rhs, rhs)
            block.inverses[transpose](rhs, x)
        return self._x.array_r.copy()


def _view(whole: PETSc.Vec, part: slice) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(whole.array[part], (part.stop - part.start, None), comm=whole.comm)


def _columns_of(rows: sparse.csr_array, columns: Indices) -> sparse.csr_array:
    """Return those that have these rising numbers. SciPy's own way takes a time in proportion to all columns."""
    entries = rows.tocoo()
    kept = np.isin(entries.col, columns)
    places = entries.row[kept], np.searchsorted(columns, entries.col[kept])
    return sparse.csr_array((entries.data[kept], places), shape=(rows.shape[0], len(columns)))
