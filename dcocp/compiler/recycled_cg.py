"""Preconditioned conjugate gradients for several right-hand sides in turn, with one matrix S.

It keeps its first directions P, with P S P^T = I. A solve starts from x = P^T P b, and makes each new direction
conjugate to them. So no solve repeats the work of another. PETSc has that only with the optional package HPDDM.

References
----------
Erhel and Guyomarc'h, "An augmented conjugate gradient method for solving consecutive symmetric positive definite
linear systems".
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array
from dcocp.errors import Impractical

MOST_KEPT = 30  # directions; each takes two vectors
LEAST_ENERGY = 1e-18  # of the largest that was met: below it the directions are no longer conjugate
MOST_CG_SWEEPS = 200  # for all the solves; a good preconditioner takes 5 to 30


class RecycledCg:
    """`size` is the number of this rank's unknowns."""

    def __init__(
        self, S: Callable[[Array], Array], precondition: Callable[[Array], Array], size: int, comm: MPI.Comm
    ) -> None:
        self._S = S
        self._precondition = precondition
        self._comm = comm
        self._P = np.empty((MOST_KEPT + 1, size))  # the last is for the latest direction
        self._SP = np.empty_like(self._P)
        self._kept = 0
        self._steps = 0
        self._least_energy = 0.0

    def solve(self, b: Array, error: float) -> Array:
        """Return x, once <r, precondition(r)> was at most `error` before the last step."""
        total = self._comm.allreduce
        P, SP = self._P, self._SP
        k = self._kept
        parts = total(P[:k] @ b)
        x = parts @ P[:k]
        r = b - parts @ SP[:k]
        while True:
            if self._steps == MOST_CG_SWEEPS:
                raise Impractical(f"CG has not solved Newton's equation in {MOST_CG_SWEEPS} steps.")
            self._steps += 1
            p = self._precondition(r)
            energy = abs(total(r @ p))
            self._least_energy = max(self._least_energy, LEAST_ENERGY * energy)
            p -= total(SP[:k] @ p) @ P[:k]
            Sp = self._S(p)
            square, along = total(np.array([p @ Sp, p @ r]))
            if not np.isfinite(square):
                raise Impractical("CG has broken down on Newton's equation.")
            if square <= 0:  # nothing is left but round-off
                return np.asarray(x)
            x += along / square * p
            r -= along / square * Sp
            k = min(k, MOST_KEPT)
            P[k] = p / square**0.5
            SP[k] = Sp / square**0.5
            k += 1
            self._kept = min(k, MOST_KEPT)
            if energy <= max(error, self._least_energy):
                return np.asarray(x)
