"""The matrix L of `all_at_once.py`: W lumped to a positive diagonal, plus the terms D = diagonal + sparse - R R^T.

Lumping takes each row's absolute sum, so it never understates W. A state that the cost does not see gets a small mass.
The columns of R do not overlap, so by Sherman and Morrison's formula

    (diagonal - R R^T)^-1 = diagonal^-1 + V V^T,    V = diagonal^-1 R (I - R^T diagonal^-1 R)^(-1/2).
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Mask
from dcocp.compiler import algebra
from dcocp.compiler.linearised import Linearised
from dcocp.compiler.structure import space_key
from dcocp.direct_solver import CHOLMOD, DIAGONAL_GROWTH, MUMPS_LDL, DirectSolver, has_suitesparse
from dcocp.errors import Impractical

# Of a field's typical mass. With more, the Newton steps are less exact; with less, the preconditioner is.
LEAST_MASS = 1e-3


class StateMasses:
    """W's `lumped` diagonal, and what the states' entries lack."""

    def __init__(self, model: Linearised, response: Callable[[Array], Array]) -> None:
        """`response` gives about the states' change for that of the controls."""
        self.model = model
        self.lumped = algebra.absolute(model.W).getRowSum().array_r.copy()
        self._own = self.lumped[model.own_controls :]
        self._response = response
        self._total = model.comm.tompi4py().allreduce
        self._lacks_some = self._total(int(not self._own.all()))
        self._step: tuple[Array, Array] | None = None  # the first `controls`, and dy^2 for a step of their scale

    def floors(self, controls: Array) -> tuple[Array, Array]:
        """Return what to add to each state's mass, and that mass or a typical one. `controls` is their part of L."""
        own = self._own
        typical = self._typical(controls) if self._lacks_some else own
        return np.where(own > 0, 0, LEAST_MASS * typical), np.where(own > 0, own, typical)

    def _typical(self, controls: Array) -> Array:
        """Return the masses with which each field alone would hold a typical step's energy. They have its units."""
        if self._step is None:
            du = np.random.default_rng(self.model.comm.rank).uniform(0, 2, len(controls)) / np.sqrt(controls)
            self._step = controls, self._response(du) ** 2
        first, dy2 = self._step
        is_free = np.isfinite(first) & np.isfinite(controls)
        # A harmonic mean leaves out the entries that a barrier holds.
        count, softness = self._total(np.array([is_free.sum(), np.sum(first[is_free] / controls[is_free])]))
        energy = (count**2 / softness if count else 1.0) + self._total(self._own @ dy2)
        spaces = [W for node in self.model.solves for W in node.output.space]
        numbers = {key: i for i, key in enumerate(dict.fromkeys(map(space_key, spaces)))}
        fields = np.repeat([numbers[space_key(W)] for W in spaces], [W.dof_dset.layout_vec.local_size for W in spaces])
        squares = self._total(np.bincount(fields, dy2, len(numbers)).astype(float))
        return np.asarray(energy / np.where(squares > 0, squares, squares.max() or 1.0))[fields]


class LumpedInverse:
    """L^-1, which is zero at the unknowns that are not kept. With a sparse term, R is left out.

    Attributes
    ----------
    diagonal : ndarray
        L's, without those two terms, and zero where it is not kept.
    bound : ndarray
        A diagonal that is no less than L^-1.
    """

    def __init__(
        self, diagonal: Array, keep: Mask, controls: int, sparse: PETSc.Mat | None, R: PETSc.Mat | None
    ) -> None:
        """The two matrices act on the first so many unknowns alone."""
        self.diagonal = keep * diagonal
        self.bound = self._plain = keep / np.where(keep, diagonal, 1)
        self._controls = controls
        self._of_controls = None if sparse is None else _sparse_inverse(sparse, diagonal[:controls], keep[:controls])
        self._V = None
        if R is not None and sparse is None:
            squares = algebra.own_rows(algebra.scaled(R, np.sqrt(self._plain)).transpose(PETSc.Mat())).power(2)
            V = algebra.scaled(R, self._plain, np.maximum(1 - squares.sum(axis=1), DIAGONAL_GROWTH) ** -0.5)
            self._V = algebra.multipliers(V)
            times, transposed = algebra.multipliers(algebra.absolute(V))
            self.bound = self._plain + times(transposed(np.ones_like(diagonal)))

    def inverse(self, b: Array) -> Array:
        z = self._plain * b
        if self._V:
            z += self._V[0](self._V[1](b))
        if self._of_controls:
            z[: self._controls] = self._of_controls(b[: self._controls])
        return z


def _sparse_inverse(sparse: PETSc.Mat, diagonal: Array, keep: Mask) -> Callable[[Array], Array]:
    rows = algebra.indices(sparse, np.arange(len(keep)))
    matrix = algebra.scaled(sparse.createSubMatrix(rows, rows), keep, keep)
    growth = DIAGONAL_GROWTH * matrix.getDiagonal().array_r
    matrix.axpy(1, algebra.diagonal(np.where(keep, diagonal + growth, 1), matrix.comm))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = DirectSolver(matrix, CHOLMOD if has_suitesparse(matrix.comm) else MUMPS_LDL)
    if not solver.factorise():
        raise Impractical("The total variation's matrix is singular.")
    return lambda b: solver.solve(keep * b)
