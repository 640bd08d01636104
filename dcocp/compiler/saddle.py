"""The factorisation of a `System`, by sparse LU. With a border R and its signs E, the matrix is

[ K    R ]
[ R^T  E ],    which stands for K - R E R^T without filling it.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, get_external_packages

from dcocp.aliases import Array, Options
from dcocp.compiler import algebra
from dcocp.compiler.operators import LU, UMFPACK
from dcocp.errors import SolveFailure

# The diagonal is small beside its rows but safe to pivot on, and searching for better pivots doubles the time.
SERIAL = UMFPACK | {"mat_umfpack_strategy": "symmetric", "mat_umfpack_sym_pivot_tolerance": 1e-12}
PARALLEL = LU | {"mat_mumps_cntl_1": 1e-12, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 200}


def factorised(matrix: PETSc.Mat, borders: list[tuple[PETSc.Mat, float]]) -> Callable[[Array], Array]:
    """Return the solver for this rank's entries of K's unknowns."""
    size = matrix.local_size[0]
    if borders:
        matrix = _bordered(matrix, borders)
    serial = matrix.comm.size == 1 and "umfpack" in get_external_packages()
    ksp = direct_solver(algebra.without_zeros(matrix), SERIAL if serial else PARALLEL)
    x, b = matrix.createVecs()

    def solve(r: Array) -> Array:
        b.array[:size] = r
        ksp.solve(b, x)
        return x.array_r[:size].copy()

    return solve


def direct_solver(matrix: PETSc.Mat, options: Options) -> PETSc.KSP:
    """Return a solver that has factorised the matrix."""
    manager = OptionsManager(options | {"ksp_type": "preonly"}, None)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOperators(matrix)
    manager.set_from_options(ksp)
    with manager.inserted_options():
        ksp.setUp()
    if matrix.comm.tompi4py().allreduce(abs(int(ksp.pc.getFailedReason()))):
        raise SolveFailure("The optimality system is singular.")
    return ksp


def _bordered(matrix: PETSc.Mat, borders: list[tuple[PETSc.Mat, float]]) -> PETSc.Mat:
    blocks = [[matrix, *(border for border, _ in borders)]]
    for i, (border, sign) in enumerate(borders):
        corner = algebra.diagonal(np.full(border.local_size[1], sign), matrix.comm)
        blocks.append([border.transpose(PETSc.Mat()), *(corner if j == i else None for j in range(len(borders)))])
    return PETSc.Mat().createNest(blocks, comm=matrix.comm).convert("aij")
