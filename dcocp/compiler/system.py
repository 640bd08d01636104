"""Newton's equation for the control as one sparse system, with the states and the multipliers as further unknowns.

With the matrices of `linearised.py`, the equation (H + D) du = r is

    (W + D) z + A^T multiplier = (r, 0),    A z = 0.

Its factorisation is a preconditioner that no small alpha, fine mesh or stiff term can spoil.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Indices, Mask
from dcocp.compiler import algebra, saddle, schur
from dcocp.compiler.linearised import Linearised
from dcocp.compiler.nodes import Node
from dcocp.compiler.operators import Counts
from dcocp.compiler.solves import SolveNode
from dcocp.errors import SolveFailure

# The most state unknowns for a factorisation of a gigabyte or so, by dimension. A time loop adds one.
MOST_STATE_UNKNOWNS = {1: 2_000_000, 2: 300_000, 3: 30_000, 4: 5_000}
FILL = {1: 1, 2: 1, 3: 4 / 3, 4: 3 / 2}  # the power of the unknowns with which its memory grows
FEW_SOLVES = 4
LEAST_FOR_SCHUR = 5000  # unknowns; a smaller system's exact factorisation is as quick, and saves CG's steps

# From the control's right-hand side r, seeds s or None, and the squared error in the energy norm that is allowed, to
# du for r + J^T s, and J z. A factorisation is as exact as it can be.
SystemSolver = Callable[[Array, Array | None, float], tuple[Array, Array]]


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


def is_assembled(nodes: list[Node]) -> bool:
    """Say whether all steps have sparse matrices, and all PDEs regular ones."""
    solves = [node for node in nodes if isinstance(node, SolveNode)]
    return not any(node.foreign for node in nodes) and not any(node.equation.options.singular for node in solves)


def is_affordable(nodes: list[Node], ranks: int) -> bool:
    """Say whether the factorisation takes about a gigabyte on each rank, or less."""
    dimension, unknowns = extent_of(nodes)
    return unknowns <= MOST_STATE_UNKNOWNS[dimension] * ranks ** (1 / FILL[dimension])


def extent_of(nodes: list[Node]) -> tuple[int, int]:
    """Return the dimension of the system's graph, and the number of the states' unknowns."""
    spaces = [node.output.space for node in nodes if isinstance(node, SolveNode)]
    dimension = max((V.mesh().topological_dimension for V in spaces), default=1) + (len(spaces) > FEW_SOLVES)
    return max(dimension, 1), sum(V.dim() for V in spaces)


class System(ABC):
    """A way to solve it. `entries` are those of this rank's controls that may vary."""

    def __init__(self, model: Linearised, entries: Indices, counts: Counts) -> None:
        self.model = model
        self.counts = counts
        self.comm = model.comm
        self.has_row = model.has_row
        self._entries = entries
        self._size = model.W.local_size[0]

    @abstractmethod
    def factorise(self, terms: AddedTerms, lumped: bool) -> SystemSolver:
        """Return the solver with these terms for D. If `lumped`, it may take a diagonal for W."""

    def _kept(self, terms: AddedTerms) -> Mask:
        """Say which unknowns are free."""
        keep = np.arange(self._size) >= self.model.own_controls
        keep[self._entries] = terms.free
        return keep

    @cached_property
    def _restriction(self) -> PETSc.Mat:
        """From z to the control's entries."""
        return algebra.picking(self._entries, self._size, self.comm)

    def _stiffened(self, stiffness: Array | None) -> PETSc.Mat:
        """Return a copy of W, with a term's second derivatives by the quantities added."""
        matrix = self.model.W.copy()
        if stiffness is not None and self.model.has_quantities:
            matrix.axpy(1, algebra.diagonal(stiffness[self.has_row], self.comm).ptap(self.model.J))
        return matrix

    def on_controls(self, stiffness: Array | None) -> PETSc.Mat | None:
        """Return the block of the control's entries, or None if it is empty."""
        rows = algebra.indices(self.model.W, self._entries)
        block = self._stiffened(stiffness).createSubMatrix(rows, rows)
        return block if block.norm() else None


class FactorisedSystem(System):
    """By `schur.py` where that is possible, and else by `saddle.py`.

    If the model is exact, a factorisation raises unless H + D is definite.
    """

    def __init__(self, model: Linearised, entries: Indices, counts: Counts, iterated: System | None = None) -> None:
        """An `iterated` one serves wherever W may be lumped."""
        super().__init__(model, entries, counts)
        self._iterated = iterated
        self._schur: schur.Schur | None = None

    def factorise(self, terms: AddedTerms, lumped: bool) -> SystemSolver:
        if lumped and self._iterated:
            return self._iterated.factorise(terms, lumped)
        approximate = None
        if lumped and terms.sparse is None and terms.low_rank is None:
            with suppress(SolveFailure):
                approximate = self._lumped_inverse(terms)
        inverse = approximate or self._whole_inverse(terms)
        self.counts.factorisations += 1
        J = self.model.J if self.model.has_quantities else None
        keep = self._kept(terms)

        def solve(r: Array, seeds: Array | None, error: float) -> tuple[Array, Array]:
            b = np.zeros(self._size)
            b[self._entries] = r
            if seeds is not None and J is not None:
                b += algebra.product(J, seeds[self.has_row], transposed=True)
            if seeds is not None and terms.columns is not None:
                b[self._entries] += algebra.product(terms.columns, seeds[~self.has_row])
            self.counts.solves += 2 * len(self.model.solves)
            z = inverse(b * keep)
            dq = np.zeros(len(self.has_row))
            if J is not None:
                dq[self.has_row] = algebra.product(J, z)
            if terms.columns is not None:
                dq[~self.has_row] = algebra.product(terms.columns, z[self._entries], transposed=True)
            return z[self._entries], dq

        return solve

    def _whole_inverse(self, terms: AddedTerms) -> Callable[[Array], Array]:
        """An entry that is not free gets the row and the column of the identity."""
        keep = self.model.W.createVecLeft()
        keep.array_w[:] = self._kept(terms)
        shift = 1 - keep.array_r
        shift[self._entries] += terms.free * terms.diagonal
        hessian = self._stiffened(terms.stiffness)
        if terms.sparse is not None:
            hessian.axpy(1, terms.sparse.ptap(self._restriction))
        hessian.diagonalScale(keep, keep)
        hessian.axpy(1, algebra.diagonal(shift, self.comm))
        A = self.model.A.copy()
        A.diagonalScale(None, keep)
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
        if self.model.is_exact:
            return saddle.definite(hessian, A, borders)
        return saddle.factorised(hessian, A, borders, stiff=terms.stiffness is not None or terms.sparse is not None)

    @cached_property
    def _lumped(self) -> Array | None:
        """W's diagonal after lumping, if the Schur complement pays, each state has a mass, and J only picks nodes."""
        model = self.model
        if sum(model.A.size) < LEAST_FOR_SCHUR or not model.solves:
            return None
        masses = schur.lumped(model.W)
        if masses is None or not schur.stays_sparse(model.W, model.A):
            return None
        suits = (np.diff(model.J.getValuesCSR()[0]) <= 1).all() and (masses[model.own_controls :] > 0).all()
        return None if self.comm.tompi4py().allreduce(int(not suits)) else masses

    def _lumped_inverse(self, terms: AddedTerms) -> Callable[[Array], Array] | None:
        if self._lumped is None:
            return None
        if self._schur is None:
            columns = None if terms.columns is None else self._restriction.transposeMatMult(terms.columns)
            self._schur = schur.Schur(self.model.A, columns)
        diagonal = self._lumped.copy()
        diagonal[self._entries] += terms.diagonal
        if terms.stiffness is not None:
            picked = algebra.product(self.model.J, np.ones(self._size))
            diagonal += algebra.product(self.model.J, picked * terms.stiffness[self.has_row], transposed=True)
        diagonal[~self._kept(terms)] = np.inf
        weights = np.empty(0) if terms.columns is None or terms.stiffness is None else terms.stiffness[~self.has_row]
        return self._schur.factorise(1 / diagonal, weights)
