"""Reading and combining some entries of an array that is spread over the ranks, without gathering it."""

from typing import Self

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.aliases import Array


class Ghosts:
    """The entries with these numbers, among all ranks' entries. Use it in a `with` block, on all ranks."""

    def __init__(self, numbers: np.ndarray, own_size: int, comm: MPI.Comm) -> None:
        self._whole = PETSc.Vec().createMPI((own_size, None), comm=comm)
        self._ghosts = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        chosen = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, chosen, self._ghosts, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:  # destroying is collective, and this rank may have had the error alone
            self._scatter.destroy()
            self._whole.destroy()

    def read(self, own: Array) -> Array:
        """Return the entries, given this rank's part of the array."""
        self._whole.array_w[:] = own
        self._scatter.scatter(self._whole, self._ghosts)
        return self._ghosts.array_r.copy()

    def write(self, values: np.ndarray) -> Array:
        """Return this rank's part of the array that has these entries, and otherwise zeros."""
        self._send(values, PETSc.InsertMode.ADD_VALUES, 0.0)
        return self._whole.array_r.copy()

    def sums(self, values: np.ndarray) -> Array:
        """Return for each entry the sum of the values that all ranks have for its number."""
        return self._combined(values, PETSc.InsertMode.ADD_VALUES, 0.0)

    def largest(self, values: Array) -> Array:
        """Return the largest of them."""
        return self._combined(values, PETSc.InsertMode.MAX_VALUES, -np.inf)

    def _combined(self, values: Array, mode: int, neutral: float) -> Array:
        self._send(values, mode, neutral)
        self._scatter.scatter(self._whole, self._ghosts)
        return self._ghosts.array_r.copy()

    def _send(self, values: Array, mode: int, neutral: float) -> None:
        self._whole.array_w[:] = neutral
        self._ghosts.array_w[:] = values
        self._scatter.scatter(self._ghosts, self._whole, mode, PETSc.ScatterMode.REVERSE)


def read(own: np.ndarray, numbers: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """Return the entries with these numbers, given this rank's part of the array."""
    with Ghosts(numbers, len(own), comm) as ghosts:
        return ghosts.read(own).astype(own.dtype)
