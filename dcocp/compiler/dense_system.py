"""Newton's equation (H + D) du = r of `system.py`, by dense matrices. Each rank holds H, and its own rows of J.

D has the term J^T S J, whose S spans twenty orders of magnitude. A row that is negligible is left out. The stiff rows
would drown H in round-off, so they stay apart, as the border B = sqrt(S) J of

    [ A   B^T ]
    [ B   -I  ],    for the sum A of all other terms.

This matrix has just one negative eigenvalue for each row of B, if and only if H + D is definite.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse
from scipy.linalg import lapack

from dcocp.aliases import Array
from dcocp.compiler import algebra
from dcocp.compiler.system import AddedTerms, SystemSolver
from dcocp.errors import Indefinite, SolveFailure

# A row's S |J|^2, when the other terms have a unit diagonal.
NEGLIGIBLE_ROW = 1e-12
STIFF_ROW = 1e4
ROWS_AT_ONCE = 512  # so that their copies stay in the cache, and take no memory to speak of


class DenseSystem:
    """The unknowns are numbered rank after rank."""

    def __init__(self, H: Array, J: Array, own: int, comm: MPI.Comm) -> None:
        """H is dual. `own` is the number of this rank's unknowns."""
        first = sum(comm.allgather(own)[: comm.rank])
        self.comm = comm
        self.has_row = np.ones(len(J), dtype=bool)
        self._H = H
        self._J = J
        self._own = slice(first, first + own)

    def product(self, du: Array, seeds: Callable[[Array], Array] | None) -> tuple[Array, Array]:
        """Return H du + J^T seeds(J du), and J du."""
        whole = self._gathered(du)
        dq = self._J @ whole
        product = self._H[self._own] @ whole
        return product if seeds is None else product + self.comm.allreduce(seeds(dq) @ self._J)[self._own], dq

    def factorise(self, terms: AddedTerms, lumped: bool) -> SystemSolver:
        """Return the solver with these terms for D."""
        if not np.isfinite(self._H).all():
            raise SolveFailure("The model has no second derivative at this control.")
        free = self._gathered(terms.free)
        A = self._H + np.diag(self._gathered(terms.diagonal))
        sizes = abs(self._H.diagonal()) + self._gathered(terms.diagonal)
        if terms.sparse is not None:
            edges = self._whole(terms.sparse)
            A += edges
            sizes += edges.diagonal()
        if terms.low_rank is not None:
            R = self._whole(terms.low_rank)
            A -= R @ R.T
        scale = free / np.sqrt(sizes)
        A *= np.outer(scale, scale)
        A[~free, ~free] = 1
        B = np.empty((0, len(A)))
        if terms.stiffness is not None:
            soft, B = self._rows(terms.stiffness, scale)
            A += soft
        inverse = _bordered_inverse(A, B, self.comm)

        def solve(r: Array, seeds: Array | None, error: float) -> tuple[Array, Array]:
            b = self._gathered(r)
            du = scale * inverse(scale * (b if seeds is None else b + self.comm.allreduce(seeds @ self._J)))
            return du[self._own], self._J @ du

        return solve

    def _rows(self, stiffness: Array, scale: Array) -> tuple[Array, Array]:
        """Return J^T S J for the soft rows, and a B with no more rows than columns."""
        soft = np.zeros((len(scale),) * 2)
        stiff = [np.empty((0, len(scale)))]
        for part, width in self._parts:
            at = part.start + np.flatnonzero(stiffness[part])
            rows = self._J[at, :width] * np.outer(np.sqrt(stiffness[at]), scale[:width])
            sizes = np.einsum("ij,ij->i", rows, rows)
            stiff.append(np.pad(rows[sizes > STIFF_ROW], [(0, 0), (0, len(scale) - width)]))
            rows = rows[(sizes > NEGLIGIBLE_ROW) & (sizes <= STIFF_ROW)]
            soft[:width, :width] += rows.T @ rows
        return self.comm.allreduce(soft), _compressed(np.vstack(self.comm.allgather(_compressed(np.vstack(stiff)))))

    @cached_property
    def _parts(self) -> list[tuple[slice, int]]:
        """Some rows of J at a time, and how many columns they use. In a time loop, the later controls have no part."""
        parts = [slice(first, first + ROWS_AT_ONCE) for first in range(0, len(self._J), ROWS_AT_ONCE)]
        return [(part, int(np.max(np.flatnonzero(self._J[part].any(axis=0)) + 1, initial=0))) for part in parts]

    def _gathered(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(own)) if self.comm.size > 1 else own

    def _whole(self, matrix: PETSc.Mat) -> Array:
        own = algebra.own_rows(matrix)
        return np.asarray(sparse.vstack(self.comm.allgather(own)).toarray())


def _compressed(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def _bordered_inverse(A: Array, B: Array, comm: MPI.Comm) -> Callable[[Array], Array]:
    """Factorise by Bunch and Kaufman's method, each of whose 2 by 2 pivots has one negative eigenvalue."""
    matrix = np.block([[A, B.T], [B, -np.eye(len(B))]])
    factors, pivots, failure = lapack.dsytrf(matrix.T, lwork=64 * len(matrix), overwrite_a=True)
    negative = np.count_nonzero(factors.diagonal()[pivots > 0] < 0) + np.count_nonzero(pivots < 0) // 2
    if comm.allreduce(bool(failure or negative != len(B) or not np.isfinite(factors).all()), MPI.LOR):
        raise Indefinite("The optimality system is not definite.")
    return lambda b: lapack.dsytrs(factors, pivots, np.pad(b, (0, len(B))))[0][: len(b)]
