"""The preconditioner for S = K Ly^-1 K^T + B Lu^-1 B^T of `all_at_once.py`, where A = [B K] and L = diag(Lu, Ly).

With G for the row sums of the second term, both terms are matched by

    M = (K + E) Ly^-1 (K + E)^T,    E = sqrt(Ly G),

whose inverse is a sweep each way, by `shifted.py`. It is poor where Ly jumps, as it does at the nodes on which a limit
is active. So S is solved exactly on the rows near those. With Q for that solve, the preconditioner is

    Q + (I - Q S) M^-1 (I - S Q).

The further rows of A have only their diagonal in M, and are among those of Q if they are stiff.

References
----------
Pearson and Wathen, "A new approximation of the Schur complement in preconditioners for PDE-constrained optimization".
Mandel, "Balancing domain decomposition", for the form with Q.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Indices, Mask
from dcocp.compiler import algebra
from dcocp.compiler.linearised import Linearised
from dcocp.compiler.lumped import LumpedInverse
from dcocp.compiler.shifted import ShiftedPdes
from dcocp.direct_solver import DIAGONAL_GROWTH, MUMPS_LDL, SUPERNODAL, DirectSolver, has_suitesparse

# Ly, over the state's own mass.
STIFF_NODE = 10
STIFFEST_NODE = 3e3  # in M. A node with no free control beside it is held from afar, and Q cannot mend that
LAYERS = 2  # of neighbours about the stiff nodes
MOST_NEAR = 100  # times the root of all rows: with more in Q, its factorisation costs more than it saves


class Matched:
    """What does not change with L.

    Attributes
    ----------
    A : PETSc.Mat
        With the signs that make K's diagonal positive, and without the pinned nodes.
    is_pinned : ndarray
        For each state, whether its equation is dy = 0, as on a Dirichlet boundary.
    """

    def __init__(self, model: Linearised) -> None:
        self._controls = n = model.own_controls
        self._comm = model.comm
        A = model.A
        self.is_pinned = np.diff(A.getValuesCSR()[0]) == 1
        is_state = np.arange(A.local_size[1]) >= n
        rows = algebra.indices(A, np.arange(len(self.is_pinned)))
        states = algebra.indices(model.W, np.flatnonzero(is_state))
        signs = np.where(A.createSubMatrix(rows, states).getDiagonal().array_r < 0, -1.0, 1.0)
        self.A = algebra.without_zeros(algebra.scaled(A, signs, np.append(np.ones(n), ~self.is_pinned)), False)
        K = self.A.createSubMatrix(rows, states) + algebra.diagonal(1.0 * self.is_pinned, self._comm)
        self._pdes = ShiftedPdes(K, model.solves)
        self._B = algebra.absolute(algebra.without_zeros(algebra.scaled(self.A, columns=~is_state), False))
        self._reach = algebra.product(self._B, 1.0 * ~self.is_pinned, transposed=True)
        self._K = algebra.absolute(K)

    def response(self, du: Array) -> Array:
        """Return about the states' change for that of the controls."""
        self._pdes.shift(np.zeros(len(self.is_pinned)))
        return self._pdes.solve(-algebra.product(self.A, np.pad(du, (0, len(self.is_pinned)))))

    def preconditioner(self, A: PETSc.Mat, C: Array, L: LumpedInverse, masses: Array) -> Callable[[Array], Array]:
        """Return it for the whole S = A L^-1 A^T + C. It lasts until the next is made."""
        pdes = len(masses)
        Ly = np.minimum(L.diagonal[self._controls :], STIFFEST_NODE * masses)
        self._pdes.shift(np.sqrt(Ly * algebra.product(self._B, L.bound * self._reach)))
        further = algebra.picking(np.arange(pdes, len(C)), len(C), self._comm).matMult(A)
        own = algebra.product(algebra.squared(further), L.bound)

        def matched(r: Array) -> Array:
            there_and_back = self._pdes.solve(Ly * self._pdes.solve(r[:pdes]), transpose=True)
            return np.append(there_and_back, r[pdes:] / (own + C[pdes:]))

        is_stiff = own > C[pdes:]
        touched = (
            algebra.product(algebra.absolute(further), is_stiff.astype(float), transposed=True)[self._controls :] > 0
        )
        near = self._near(touched | (Ly > STIFF_NODE * masses), is_stiff)
        return matched if near is None else _balanced(matched, A, C, L.bound, near)

    def _near(self, stiff_nodes: Mask, stiff_rows: Mask) -> Indices | None:
        """Return Q's rows, with as many layers as are affordable, or None."""
        comm = self._comm.tompi4py()
        found = None
        nodes = stiff_nodes.astype(float)
        for _ in range(LAYERS + 1):
            rows = np.flatnonzero(np.append((nodes > 0) & ~self.is_pinned, stiff_rows))
            if not 0 < comm.allreduce(len(rows)) <= MOST_NEAR * self._K.size[0] ** 0.5:
                break
            found = rows
            nodes = algebra.product(self._K, nodes) + algebra.product(self._K, nodes, transposed=True)
        return found


def _balanced(
    matched: Callable[[Array], Array], A: PETSc.Mat, C: Array, inverse: Array, near: Indices
) -> Callable[[Array], Array]:
    """Add Q, for the S that has this diagonal as its L^-1."""
    pick = algebra.picking(near, len(C), A.comm)
    columns = A.matMult(algebra.scaled(pick.matMult(A), columns=inverse).transpose(PETSc.Mat()))
    columns.axpy(1, algebra.scaled(pick, columns=C).transpose(PETSc.Mat()))
    block = pick.matMult(columns)
    block.setDiagonal((1 + DIAGONAL_GROWTH) * block.getDiagonal())
    block.setOption(PETSc.Mat.Option.SPD, True)
    Q = DirectSolver(block, SUPERNODAL if has_suitesparse(A.comm) else MUMPS_LDL)
    if not Q.factorise():
        return matched
    times, transposed = algebra.multipliers(columns)

    def balanced(r: Array) -> Array:
        x = matched(r - times(Q.solve(r[near])))
        x[near] += Q.solve(r[near] - transposed(x))
        return x

    return balanced
