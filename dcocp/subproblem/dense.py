"""The constant Hessian of a control that is a few numbers, as a matrix."""

from collections.abc import Callable
from typing import Protocol, TypeGuard

from dcocp.aliases import Array
from dcocp.space import Control
from dcocp.subproblem.protocols import FunctionalLike

LARGEST_DENSE_HESSIAN = 1000  # numbers; the matrix then takes 8 MB


class OfFewNumbers(FunctionalLike, Protocol):
    def hessian_matrix(self, u: Control, poll: Callable[[], None]) -> Array | None: ...


def has_few_numbers(F: FunctionalLike) -> TypeGuard[OfFewNumbers]:
    return F.only_numbers and F.layout.size <= LARGEST_DENSE_HESSIAN


class DenseHessian:
    """Builds the matrix after as many products as it has columns, so it at most doubles their PDE solves."""

    def __init__(self, poll: Callable[[], None]) -> None:
        self._poll = poll
        self._products = 0
        self._matrix: Array | None = None  # the first rank holds all of it, as it does the numbers

    def apply(self, F: OfFewNumbers, at: Control, d: Array) -> Array:
        if self._products == F.layout.size:
            self._matrix = F.hessian_matrix(at, self._poll)
        self._products += 1
        return F.hessian(at, d) if self._matrix is None else self._matrix[:, : len(d)] @ d
