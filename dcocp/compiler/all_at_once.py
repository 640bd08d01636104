"""The system of `system.py` without its factorisation, for a field in a time loop or in 3D.

Let L be W + D with W lumped to a diagonal. A row of J that picks one unknown adds its stiffness to L. Any other joins A
as an equation, and has the inverse of its stiffness in the diagonal C. Then z drops out, as in `schur.py`:

    S multiplier = A L^-1 b,    S = A L^-1 A^T + C,    z = L^-1 (b - A^T multiplier).

CG solves that by products alone, and `matched.py` preconditions it. So z meets the PDEs only as far as CG has come.
The caller finds the true change of the states by one sweep, and makes up for the lumping by a CG of its own.

References
----------
Pearson and Gondzio, "Fast interior point solution of quadratic programming problems arising from PDE-constrained
optimization".
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Indices
from dcocp.compiler import algebra
from dcocp.compiler.library import BYTES_PER_NONZERO, coupled_unknowns, factor_entries
from dcocp.compiler.linearised import Linearised
from dcocp.compiler.lumped import LumpedInverse, StateMasses
from dcocp.compiler.matched import Matched
from dcocp.compiler.nodes import Node
from dcocp.compiler.operators import Counts
from dcocp.compiler.recycled_cg import RecycledCg
from dcocp.compiler.solves import SolveNode
from dcocp.compiler.system import AddedTerms, System, SystemSolver

NO_STIFFNESS = np.finfo(float).tiny ** 0.5
MATRIX_ENTRIES = 60  # that are held for each state's unknown, and each unknown of its cell


def memory_for(nodes: list[Node]) -> float:
    """Estimate the bytes of its matrices on one rank. They are infinite if a PDE's solver has no stand-in here."""
    entries = 0.0
    for node in nodes:
        if isinstance(node, SolveNode):
            V = node.output.space
            is_direct = node.jacobian.family.options.direct
            if len(V) > 1 and not is_direct:
                return math.inf
            entries += is_direct * factor_entries(V) + MATRIX_ENTRIES * coupled_unknowns(V) * V.dim() / V.comm.size
    return BYTES_PER_NONZERO * entries if entries else math.inf


class AllAtOnce(System):
    """`poll` is called before each sweep of the preconditioner."""

    def __init__(self, model: Linearised, entries: Indices, counts: Counts, poll: Callable[[], None]) -> None:
        super().__init__(model, entries, counts)
        self._poll = poll
        self._matched = Matched(model)
        self._masses = StateMasses(model, self._matched.response)
        picks = np.diff(model.J.getValuesCSR()[0]) <= 1
        self._picking = algebra.scaled(model.J, rows=picks)
        self._picked = algebra.product(self._picking, np.ones(self._size))
        self._other_rows = algebra.picking(np.flatnonzero(~picks), len(picks), self.comm).matMult(model.J)
        # The entries of the quantities that are equations, in the order of their rows.
        self._joined = np.append(np.flatnonzero(self.has_row)[~picks], np.flatnonzero(~self.has_row))
        self._A: PETSc.Mat | None = None

    def _equations(self, columns: PETSc.Mat | None) -> PETSc.Mat:
        """Return A, with the rows that join it. Dense ones that are not given stay empty."""
        if self._A is None:
            none = algebra.picking(np.zeros(np.count_nonzero(~self.has_row), int), self._size, self.comm) * 0.0
            dense = none if columns is None else columns.transposeMatMult(self._restriction)
            blocks = [[self._matched.A], [self._other_rows], [dense]]
            has_more = self._other_rows.size[0] or dense.size[0]
            self._A = PETSc.Mat().createNest(blocks, comm=self.comm).convert("aij") if has_more else self._matched.A
        return self._A

    def factorise(self, terms: AddedTerms, lumped: bool) -> SystemSolver:
        """Set up the preconditioner. The solver raises `Impractical` if that proves poor."""
        self.counts.factorisations += 1
        A = self._equations(terms.columns)
        pdes = self._matched.A.local_size[0]
        stiffness = np.zeros(len(self.has_row)) if terms.stiffness is None else terms.stiffness
        C = np.append(np.zeros(pdes), 1 / np.maximum(stiffness[self._joined], NO_STIFFNESS))
        L, masses = self._lumped(terms, stiffness)
        preconditioner = self._matched.preconditioner(A, C, L, masses)
        times, transposed = algebra.multipliers(A)

        def precondition(r: Array) -> Array:
            self._poll()
            self.counts.solves += 2 * len(self.model.solves)
            return preconditioner(r)

        cg = RecycledCg(lambda m: times(L.inverse(transposed(m))) + C * m, precondition, len(C), self.comm.tompi4py())

        def solve(r: Array, seeds: Array | None, error: float) -> tuple[Array, Array]:
            seeds = np.zeros_like(stiffness) if seeds is None else seeds
            b = algebra.product(self._picking, seeds[self.has_row], transposed=True)
            b[self._entries] += r
            own = np.append(np.zeros(pdes), seeds[self._joined])
            multiplier = cg.solve(times(L.inverse(b)) - C * own, error)
            z = L.inverse(b - transposed(multiplier))
            dq = np.zeros_like(stiffness)
            dq[self.has_row] = algebra.product(self._picking, z)
            # A stiff row's change has to be the one that goes with its force.
            dq[self._joined] = np.where(stiffness[self._joined] > 0, (C * (multiplier + own))[pdes:], times(z)[pdes:])
            return z[self._entries], dq

        return solve

    def _lumped(self, terms: AddedTerms, stiffness: Array) -> tuple[LumpedInverse, Array]:
        """Return L^-1, and the states' masses without the constraints' stiffness."""
        n = self.model.own_controls
        diagonal = self._masses.lumped.copy()
        diagonal[self._entries] += terms.diagonal
        keep = self._kept(terms)
        keep[n:] = ~self._matched.is_pinned
        floors, masses = self._masses.floors(np.where(keep, diagonal, np.inf)[:n])
        diagonal[n:] += floors
        diagonal += algebra.product(self._picking, self._picked * stiffness[self.has_row], transposed=True)
        sparse = None if terms.sparse is None else terms.sparse.ptap(self._restriction)
        low_rank = None if terms.low_rank is None else self._restriction.transposeMatMult(terms.low_rank)
        return LumpedInverse(diagonal, keep, n, sparse, low_rank), masses
