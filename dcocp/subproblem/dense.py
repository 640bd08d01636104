"""The constant Hessian of a control that is a few numbers, as a matrix."""

from dcocp.aliases import Array
from dcocp.space import Space, dense
from dcocp.subproblem.protocols import Operator

LARGEST_DENSE_HESSIAN = 1000  # numbers; the matrix then takes 8 MB


class DenseHessian:
    """Builds the matrix once single products have cost as much as that does, so it at most doubles their cost."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._products = 0
        self._matrix: Array | None = None  # the first rank holds all of it, as it does the numbers

    def apply(self, d: Array, by_sweeps: Operator) -> Array:
        self._products += 1
        if self._products <= self._space.size:
            return by_sweeps(d)
        if self._matrix is None:
            (self._matrix,) = dense.matrices(lambda unit: [by_sweeps(unit)], dense.unit_vectors(self._space))
        return self._matrix[:, : len(d)] @ d
