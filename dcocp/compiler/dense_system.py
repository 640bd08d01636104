"""Newton's equation (H + D) du = r of `system.py`, for a control that is a few numbers.

One sweep for each number gives a column of H, and one of the quantities' derivative J. That is far less work than a
factorisation with the PDEs in it, which such a control would fill, since each number acts on many nodes.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array
from dcocp.compiler.algebra import product
from dcocp.compiler.system import AddedTerms, SystemSolver
from dcocp.errors import SolveFailure

LARGEST_DENSE_SYSTEM = 64  # numbers; more cost too many sweeps in each Newton step, if the quantities are not affine


class DenseSystem:
    """The first rank holds the numbers, and each rank its own rows of J."""

    def __init__(self, H: Array, J: Array, units: Array, comm: MPI.Comm) -> None:
        """H is dual. `units` holds this rank's entries of the unit vectors, as rows."""
        self.comm = comm
        self._units = units
        self._hessian = H.T
        self._jacobian = J
        self.has_row = np.ones(len(self._jacobian), dtype=bool)

    def factorise(self, terms: AddedTerms, lumped: bool) -> SystemSolver:
        """Return the solver with these terms for D."""
        comm = self.comm
        J = self._jacobian
        matrix = self._hessian + self._units * terms.diagonal
        if terms.sparse is not None:
            matrix += [product(terms.sparse, e) for e in self._units]
        if terms.low_rank is not None:
            matrix -= [product(terms.low_rank, product(terms.low_rank, e, transposed=True)) for e in self._units]
        matrix, free = comm.bcast((matrix, terms.free))
        if terms.stiffness is not None:
            matrix = matrix + comm.allreduce(J.T * terms.stiffness @ J)
        inverse = _inverse(matrix[free][:, free])

        def solve(r: Array, seeds: Array | None) -> tuple[Array, Array]:
            b = self._units @ r if seeds is None else self._units @ r + seeds @ J
            comm.Allreduce(MPI.IN_PLACE, b)
            du = np.zeros_like(b)
            du[free] = inverse(b[free])
            return du @ self._units, J @ du

        return solve


def _inverse(matrix: Array) -> Callable[[Array], Array]:
    """Scale the diagonal to 1 first, so that the pivots do not depend on the units."""
    from scipy.linalg import lapack, lu_solve

    if not len(matrix):
        return lambda b: b
    with np.errstate(all="ignore"):
        scale = abs(matrix.diagonal()) ** -0.5
        lu, pivots, failure = lapack.dgetrf(scale[:, None] * matrix * scale)
    if failure or not np.isfinite(lu).all():
        raise SolveFailure("The optimality system is singular.")
    return lambda b: scale * lu_solve((lu, pivots), scale * b, check_finite=False)
