"""Newton's equation for the control as one sparse system, with the states and the multipliers as further unknowns.

With z = (du, dy), the linearised PDEs A z = 0 and the cost's Hessian W, the equation (H + D) du = r is

    (W + D) z + A^T multiplier = (r, 0),    A z = 0.

Its factorisation is a preconditioner that no small alpha, fine mesh or stiff term can spoil.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Indices, Mask
from dcocp.compiler import algebra, saddle, schur
from dcocp.compiler.library import Slot
from dcocp.compiler.nodes import Node
from dcocp.compiler.operators import Counts
from dcocp.compiler.solves import SolveNode
from dcocp.errors import SolveFailure

# The most state unknowns for a factorisation of a gigabyte or so, by dimension. A time loop adds one.
MOST_STATE_UNKNOWNS = {1: 2_000_000, 2: 300_000, 3: 30_000, 4: 5_000}
FILL = {1: 1, 2: 1, 3: 4 / 3, 4: 3 / 2}  # the power of the unknowns with which its memory grows
FEW_SOLVES = 4
LEAST_FOR_SCHUR = 5000  # unknowns; a smaller system's exact factorisation is as quick, and saves CG's steps

# From the control's right-hand side r, and seeds s or None, to du for r + J^T s, and with seeds to J z. J is the
# quantities' derivative.
SystemSolver = Callable[[Array, Array | None], tuple[Array, Array]]


class AddedTerms(NamedTuple):
    """D = diagonal + sparse - low_rank low_rank^T + J^T stiffness J, on the free entries of the control.

    `columns` holds those rows of J that are not sparse, transposed. Without it they are left out.
    """

    diagonal: Array
    free: Mask
    stiffness: Array | None
    columns: PETSc.Mat | None
    sparse: PETSc.Mat | None
    low_rank: PETSc.Mat | None


def is_affordable(nodes: list[Node], ranks: int) -> bool:
    """Say whether the factorisation takes about a gigabyte on each rank, or less."""
    solves = [node for node in nodes if isinstance(node, SolveNode)]
    if any(node.foreign for node in nodes) or any(node.equation.options.singular for node in solves):
        return False
    dimension, unknowns = extent_of(nodes)
    return unknowns <= MOST_STATE_UNKNOWNS[dimension] * ranks ** (1 / FILL[dimension])


def extent_of(nodes: list[Node]) -> tuple[int, int]:
    """Return the dimension of the system's graph, and the number of the states' unknowns."""
    spaces = [node.output.space for node in nodes if isinstance(node, SolveNode)]
    dimension = max((V.mesh().topological_dimension for V in spaces), default=1) + (len(spaces) > FEW_SOLVES)
    return max(dimension, 1), sum(V.dim() for V in spaces)


class System:
    """The system at the nodes' latest values and duals. On each rank, the controls come first.

    Terms that pass through a number, as the square of an integral does, are dense but of low rank, and are left out.

    Attributes
    ----------
    has_row : ndarray
        For each of this rank's entries of the quantities, whether its derivative is a sparse row of the system.
    """

    def __init__(
        self,
        controls: list[Slot],
        entries: Indices,
        nodes: list[Node],
        quantities: list[Slot],
        counts: Counts,
        with_solves: bool = True,
        exact: bool = False,
    ) -> None:
        """`entries` are those of the controls that may vary. Without the solves, W is the part that needs none.

        If it is `exact`, W also holds the PDEs' curvature, and a factorisation raises unless H + D is definite.
        """
        self.counts = counts
        self.comm = controls[0].value.comm
        solves = [node for node in nodes if isinstance(node, SolveNode) and with_solves]
        self._solves = len(solves)
        self._is_exact = exact
        self._entries = entries
        self._end = 0
        self._size = sum(x.value.local_size for x in controls)
        unknowns = self._size + 2 * sum(node.output.value.local_size for node in solves)
        self._vector = PETSc.Vec().createMPI((unknowns, None), comm=self.comm)
        self._maps = {x: self._place(x.value) for x in controls}  # each variable's direction, from the unknowns
        self.matrix = self._place(self._vector, anew=True)
        self.matrix.zeroEntries()
        self.is_zero = True
        self._order = np.arange(unknowns)
        self._is_primal = np.ones(unknowns, dtype=bool)
        self._varies = np.isin(np.arange(self._size), entries)
        self._schur: schur.Schur | None = None
        for node in nodes:
            if not isinstance(node, SolveNode):
                self._add_node(node)
            elif with_solves:
                first = self._end
                self._add_solve(node)
                self._order[first : self._end] = np.roll(self._order[first : self._end], node.output.value.local_size)
                self._is_primal[(first + self._end) // 2 : self._end] = False
        self._restriction = self._selection(PETSc.Vec().createMPI((len(entries), None), comm=self.comm), entries)
        self._rows = [[self._maps[x]] for x in quantities if x in self._maps]
        lengths = [self.comm.rank == 0 if x.space is None else x.value.local_size for x in quantities]
        self.has_row = np.repeat([x in self._maps for x in quantities], np.array(lengths, dtype=int)).astype(bool)

    @cached_property
    def _jacobian(self) -> PETSc.Mat:
        """The sparse rows of the quantities' derivative."""
        return PETSc.Mat().createNest(self._rows, comm=self.comm).convert("aij")

    def _selection(self, like: PETSc.Vec, places: np.ndarray) -> PETSc.Mat:
        starts = np.arange(like.local_size + 1, dtype=PETSc.IntType)
        csr = starts, (places + self._vector.owner_range[0]).astype(PETSc.IntType), np.ones(len(places))
        return PETSc.Mat().createAIJ((like.sizes, self._vector.sizes), csr=csr, comm=self.comm)

    def _place(self, like: PETSc.Vec, anew: bool = False) -> PETSc.Mat:
        """Return the matrix that picks the next block of unknowns."""
        first = 0 if anew else self._end
        self._end += 0 if anew else like.local_size
        return self._selection(like, first + np.arange(like.local_size))

    def _combined(self, terms: list[tuple[float | PETSc.Mat, Slot]]) -> PETSc.Mat | None:
        total = None
        for factor, x in terms:
            if x in self._maps:
                term = self._maps[x] * factor if isinstance(factor, float) else factor.matMult(self._maps[x])
                total = term if total is None else total + term
        return total

    def _add_node(self, node: Node) -> None:
        direction = self._combined(node.slope_matrices(self._maps))
        if direction is not None:
            self._maps[node.output] = direction
        self._add_second_derivatives(node)

    def _add_second_derivatives(self, node: Node) -> None:
        curvature = node.curvature_matrices(self._maps) if self._is_exact else []
        for row, column, weight, block in node.hessian_matrices(self._maps) + curvature:
            self.matrix.axpy(weight, self._maps[row].transposeMatMult(block.matMult(self._maps[column])))
            self.is_zero = False

    def _add_solve(self, node: SolveNode) -> None:
        state = self._place(node.output.value)
        multiplier = self._place(node.output.value)
        free = node.jacobian.family.nodes.free
        self._maps[node.output] = state
        rows = self._combined(node.slope_matrices(self._maps))
        fixed = state.copy()
        assert rows is not None
        if isinstance(node.boundary, Slot) and node.boundary in self._maps:
            fixed.axpy(-1, self._maps[node.boundary])
        rows.diagonalScale(free)
        fixed.diagonalScale(1 - free)
        rows.axpy(1, fixed)
        self.matrix.axpy(1, multiplier.transposeMatMult(rows))
        self.matrix.axpy(1, rows.transposeMatMult(multiplier))
        self._add_second_derivatives(node)

    def _stiffened(self, stiffness: Array | None) -> PETSc.Mat:
        """Return a new matrix, with a term's second derivatives by the quantities added."""
        matrix = self.matrix.copy()
        if stiffness is not None and self._rows:
            matrix.axpy(1, algebra.diagonal(stiffness[self.has_row], self.comm).ptap(self._jacobian))
        return matrix

    def on_controls(self, stiffness: Array | None) -> PETSc.Mat | None:
        """Return the block of the control's entries, or None if nothing has been added to it."""
        if self.is_zero and (stiffness is None or not self._rows):
            return None
        rows = (self._vector.owner_range[0] + self._entries).astype(PETSc.IntType)
        return self._stiffened(stiffness).createSubMatrix(*[PETSc.IS().createGeneral(rows, comm=self.comm)] * 2)

    def factorise(self, terms: AddedTerms, lumped: bool) -> SystemSolver:
        """Return the solver with these terms for D. If `lumped`, it may be that of `schur.py`."""
        inverse = None
        if lumped and terms.sparse is None and terms.low_rank is None:
            with suppress(SolveFailure):
                inverse = self._lumped_inverse(terms)
        exact = inverse or self._inverse(terms)
        self.counts.factorisations += 1

        def solve(r: Array, seeds: Array | None) -> tuple[Array, Array]:
            b = np.zeros(self._vector.local_size)
            b[self._entries] = r
            if seeds is not None and self._rows:
                b += algebra.product(self._jacobian, seeds[self.has_row], transposed=True)
            if seeds is not None and terms.columns is not None:
                b[self._entries] += algebra.product(terms.columns, seeds[~self.has_row])
            b[self._entries] *= terms.free
            b[: self._size] *= self._varies
            self.counts.solves += 2 * self._solves
            z = exact(b)
            dq = np.zeros(len(self.has_row))
            if seeds is not None and self._rows:
                dq[self.has_row] = algebra.product(self._jacobian, z)
            if seeds is not None and terms.columns is not None:
                dq[~self.has_row] = algebra.product(terms.columns, z[self._entries], transposed=True)
            return z[self._entries], dq

        return solve

    def _inverse(self, terms: AddedTerms) -> Callable[[Array], Array]:
        """An entry that is not free gets the row and the column of the identity."""
        shift = self._vector.duplicate()
        keep = self._vector.duplicate()
        keep.array[self._size :] = 1
        keep.array[self._entries] = terms.free
        shift.array[: self._size] = 1
        shift.array[self._entries] = np.where(terms.free, terms.diagonal, 1.0)
        matrix = self._stiffened(terms.stiffness)
        if terms.sparse is not None:
            matrix.axpy(1, terms.sparse.ptap(self._restriction))
        matrix.diagonalScale(keep, keep)
        matrix.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
        borders = []
        if terms.low_rank is not None:
            borders.append((self._restriction.transposeMatMult(terms.low_rank), 1.0))
        if terms.columns is not None and terms.stiffness is not None:
            border = self._restriction.transposeMatMult(terms.columns)
            roots = border.createVecRight()
            roots.array_w[:] = np.sqrt(terms.stiffness[~self.has_row])
            border.diagonalScale(None, roots)
            borders.append((border, -1.0))
        for border, _ in borders:
            border.diagonalScale(keep)
        if self._is_exact:
            return saddle.definite(matrix, borders, int(np.sum(~self._is_primal)))
        # Each PDE's rows go where its state is, which puts its operator on the diagonal and spares the pivoting.
        matrix = self._selection(self._vector, self._order).matMult(matrix)
        inverse = saddle.factorised(matrix, borders, stiff=terms.stiffness is not None or terms.sparse is not None)
        return lambda b: inverse(b[self._order])

    @cached_property
    def _lumped(self) -> Array | None:
        """W's diagonal after lumping, if the Schur complement pays, each state has a mass, and J only picks nodes."""
        if self._vector.size < LEAST_FOR_SCHUR or not self._solves:
            return None
        masses = schur.lumped(self.matrix, self._is_primal)
        if masses is None or not schur.stays_sparse(self.matrix, self._is_primal):
            return None
        picks = not self._rows or (np.diff(algebra.without_zeros(self._jacobian, False).getValuesCSR()[0]) <= 1).all()
        suits = picks and (masses[self._size :] > 0).all()
        return None if self.comm.tompi4py().allreduce(int(not suits)) else masses

    def _lumped_inverse(self, terms: AddedTerms) -> Callable[[Array], Array] | None:
        if self._lumped is None:
            return None
        if self._schur is None:
            columns = None if terms.columns is None else self._restriction.transposeMatMult(terms.columns)
            self._schur = schur.Schur(self.matrix, self._is_primal, columns)
        diagonal = np.zeros(self._vector.local_size)
        diagonal[self._is_primal] = self._lumped
        diagonal[self._entries] += terms.diagonal
        if terms.stiffness is not None and self._rows:
            picked = algebra.product(self._jacobian, np.ones(self._vector.local_size))
            diagonal += algebra.product(self._jacobian, picked * terms.stiffness[self.has_row], transposed=True)
        diagonal[: self._size][~self._varies] = np.inf
        diagonal[self._entries[~terms.free]] = np.inf
        weights = np.empty(0) if terms.columns is None or terms.stiffness is None else terms.stiffness[~self.has_row]
        return self._schur.factorise(1 / diagonal[self._is_primal], weights)
