"""The factorisation of a `System`. With K for the Hessian on z, and borders R with their signs E, the matrix is

[ K    A^T  R ]
[ A    0    0 ]
[ R^T  0    E ],    in which the borders stand for K - R E R^T without filling it.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Options
from dcocp.compiler import algebra
from dcocp.direct_solver import LU, MUMPS_LDL, UMFPACK, DirectSolver, has_suitesparse
from dcocp.errors import Indefinite, SolveFailure

# The least pivot, beside its column. Searching for better ones than the diagonal doubles the time.
# The diagonal is safe to pivot on, although small beside its rows, unless the system has stiff terms.
ON_THE_DIAGONAL = 1e-12
STABLE = 1e-2
# PETSc gives the inertia only without ScaLAPACK, and with a test for null pivots, which here finds exact zeros alone.
WITH_INERTIA = MUMPS_LDL | {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": -1e-300}
# CG makes up for the digits that a small pivot loses. A better ordering than AMD's takes longer than it saves.
QUICKLY = {"mat_mumps_cntl_1": 1e-6, "mat_mumps_icntl_7": 0}
EQUILIBRATIONS = 8  # each costs two products, and makes the pivots depend less on the units


Borders = list[tuple[PETSc.Mat, float]]


def factorised(K: PETSc.Mat, A: PETSc.Mat, borders: Borders, stiff: bool) -> Callable[[Array], Array]:
    """Return the solver for this rank's entries of z, by LU."""
    states, size = A.local_size
    matrix = _bordered(K, A, borders)
    # Each PDE's rows go where its state is, which puts its operator on the diagonal and spares the pivoting.
    order = np.arange(matrix.local_size[0])
    order[size - states : size + states] = np.roll(order[size - states : size + states], states)
    matrix = algebra.without_zeros(algebra.picking(order, len(order), K.comm).matMult(matrix))
    x, b = matrix.createVecs()
    rows, columns = _equilibrate(matrix) if stiff else (np.ones(len(order)), np.ones(len(order)))
    solver = DirectSolver(matrix, _options(matrix.comm, STABLE if stiff else ON_THE_DIAGONAL))
    if not solver.factorise():
        raise SolveFailure("The optimality system is singular.")

    def solve(r: Array) -> Array:
        b.array_w[:] = rows * np.pad(r, (0, len(order) - size))[order]
        solver.pc.apply(b, x)
        return columns[:size] * x.array_r[:size]

    return solve


def definite(K: PETSc.Mat, A: PETSc.Mat, borders: Borders) -> Callable[[Array], Array]:
    """Do the same by L D L^T. Raise unless the Hessian on the control is positive definite.

    It is, if the matrix has just one negative eigenvalue for each of A's rows, and each column of a negative border.
    """
    size = K.local_size[0]
    negative = A.size[0] + sum(border.size[1] for border, sign in borders if sign < 0)
    matrix = algebra.without_zeros(_bordered(K, A, borders))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    x, b = matrix.createVecs()
    solver = DirectSolver(matrix, WITH_INERTIA | QUICKLY)
    if not (solver.factorise() and solver.pc.getFactorMatrix().getInertia()[:2] == (negative, 0)):
        raise Indefinite("The optimality system is not definite.")

    def solve(r: Array) -> Array:
        b.array[:size] = r
        solver.pc.apply(b, x)
        return x.array_r[:size].copy()

    return solve


def _options(comm: PETSc.Comm, pivot: float) -> Options:
    if has_suitesparse(comm):
        return UMFPACK | {"mat_umfpack_strategy": "symmetric", "mat_umfpack_sym_pivot_tolerance": pivot}
    return LU | {"mat_mumps_cntl_1": pivot, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 400}


def _equilibrate(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """Scale the rows and the columns towards absolute sums of 1, by Sinkhorn and Knopp's method. Return the factors."""
    starts, places, values = matrix.getValuesCSR()
    sizes = PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, places, abs(values)), comm=matrix.comm)
    columns, rows = matrix.createVecs()
    columns.set(1)
    for _ in range(EQUILIBRATIONS):
        sizes.mult(columns, rows)
        rows.reciprocal()
        sizes.multTranspose(rows, columns)
        columns.reciprocal()
    matrix.diagonalScale(rows, columns)
    return rows.array_r.copy(), columns.array_r.copy()


def _bordered(K: PETSc.Mat, A: PETSc.Mat, borders: Borders) -> PETSc.Mat:
    borders = [(A.transpose(PETSc.Mat()), 0.0), *borders]
    blocks = [[K, *(border for border, _ in borders)]]
    for i, (border, sign) in enumerate(borders):
        corner = algebra.diagonal(np.full(border.local_size[1], sign), K.comm)
        blocks.append([border.transpose(PETSc.Mat()), *(corner if j == i else None for j in range(len(borders)))])
    return PETSc.Mat().createNest(blocks, comm=K.comm).convert("aij")
