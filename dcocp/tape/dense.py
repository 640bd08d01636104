"""The constant Hessian of a control that is a few numbers, as a matrix."""

from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array
from dcocp.space import Layout

MOST_NUMBERS = 1000


class DenseHessian:
    """Builds the matrix once single actions have cost as much as that does, so it at most doubles their cost."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._actions = layout, 0
        self._matrix: Array | None = None  # the first rank holds all of it, as it does the numbers

    @property
    def suits(self) -> bool:
        return all(field.is_real for field in self._layout.fields) and self._layout.size <= MOST_NUMBERS

    def action(self, direction: Array, by_sweeps: Callable[[Array], Array]) -> Array:
        self._actions += 1
        if self._actions <= self._layout.size:
            return by_sweeps(direction)
        if self._matrix is None:
            self._matrix = np.transpose([by_sweeps(unit) for unit in np.eye(self._layout.size, len(direction))])
        return self._matrix[:, : len(direction)] @ direction
