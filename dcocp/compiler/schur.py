"""An approximate inverse of a `System` whose W is like a mass matrix, by a Cholesky factorisation a quarter its size.

With W + D lumped to a positive diagonal L, and the linearised PDEs A z = 0, the unknowns z drop out:

    A L^-1 A^T multiplier = A L^-1 b,    z = L^-1 (b - A^T multiplier).

This Schur complement is positive definite, and its pattern never changes. Lumping errs by O(h^2) on smooth states, and
the control's own term outweighs the rough ones, so CG needs few steps or none. A term R R^T joins A as further rows.

References
----------
Benzi, Golub and Liesen, "Numerical solution of saddle point problems", section 5.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array
from dcocp.compiler import algebra
from dcocp.direct_solver import DIAGONAL_GROWTH, MUMPS_LDL, SUPERNODAL, DirectSolver, has_suitesparse
from dcocp.errors import SolveFailure

MOST_LUMPING = 4  # a row's sum over its diagonal entry; that of trilinear elements is 27/8
# An unknown that enters k equations fills k^2 entries of the complement, so a Real control would make that dense.
MOST_FILL = 200  # times the system's entries; a mesh's own stencils give some tens


def lumped(W: PETSc.Mat) -> Array | None:
    """Return the row sums, or None unless it is like a mass matrix."""
    sums = W.getRowSum().array_r.copy()
    is_like = (W.getValuesCSR()[2] >= 0).all() and (sums <= MOST_LUMPING * W.getDiagonal().array_r).all()
    return None if W.comm.tompi4py().allreduce(int(not is_like)) else sums


def stays_sparse(W: PETSc.Mat, A: PETSc.Mat) -> bool:
    """Say whether the sum of k^2 over the unknowns, which bounds the complement's entries, is affordable."""
    lengths = np.diff(W.getValuesCSR()[0] + A.transpose(PETSc.Mat()).getValuesCSR()[0]).astype(float)
    return bool(A.comm.tompi4py().allreduce(lengths @ lengths - MOST_FILL * lengths.sum()) <= 0)


class Schur:
    """The complement's matrices, and its symbolic factorisation."""

    def __init__(self, A: PETSc.Mat, columns: PETSc.Mat | None) -> None:
        """`columns` is R for a unit weight, with a row for each unknown."""
        comm = A.comm
        self._transposed = A.transpose(PETSc.Mat())
        self._equations = A.local_size[0]
        if columns is not None:
            self._transposed = PETSc.Mat().createNest([[self._transposed, columns]], comm=comm).convert("aij")
        self._inverse = algebra.diagonal(np.ones(A.local_size[1]), comm)
        self._complement = self._inverse.ptap(self._transposed)
        self._complement.setOption(PETSc.Mat.Option.SPD, True)
        self._solver = DirectSolver(self._complement, SUPERNODAL if has_suitesparse(comm) else MUMPS_LDL)

    def factorise(self, inverse: Array, weights: Array) -> Callable[[Array], Array]:
        """Return b -> z, given L^-1 and the columns' weights."""
        multiplier, z = self._transposed.createVecs()
        image = multiplier.duplicate()
        z.array_w[:] = inverse
        self._inverse.setDiagonal(z)
        self._inverse.ptap(self._transposed, self._complement)
        self._complement.getDiagonal(image)
        image.array[self._equations :] += 1 / np.maximum(weights, np.finfo(float).tiny ** 0.5)
        image.scale(1 + DIAGONAL_GROWTH)
        self._complement.setDiagonal(image)
        if not self._solver.factorise():
            raise SolveFailure("The Schur complement is singular.")

        def solve(b: Array) -> Array:
            z.array_w[:] = inverse * b
            self._transposed.multTranspose(z, image)
            self._solver.pc.apply(image, multiplier)
            self._transposed.mult(multiplier, z)
            return inverse * (b - z.array_r)

        return solve
