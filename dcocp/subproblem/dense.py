"""The constant Hessian of a control that is a few numbers, as a matrix."""

import numpy as np

from dcocp.aliases import Array
from dcocp.subproblem.protocols import Operator

MOST_NUMBERS = 1000  # the matrix then takes 8 MB


class DenseHessian:
    """Builds the matrix once single products have cost as much as that does, so it at most doubles their cost."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._products = 0
        self._matrix: Array | None = None  # the first rank holds all of it, as it does the numbers

    def apply(self, d: Array, by_sweeps: Operator) -> Array:
        self._products += 1
        if self._products <= self._size:
            return by_sweeps(d)
        if self._matrix is None:
            self._matrix = np.transpose([by_sweeps(unit) for unit in np.eye(self._size, len(d))])
        return self._matrix[:, : len(d)] @ d
