"""The compiler's Newton system in the control's own terms."""

from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.compiler.system import System
from dcocp.space import Layout


class NewtonSystem:
    """It takes flat arrays, and works in the L2 inner product."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._system, self._layout = system, layout

    def factorise(self, diagonal: Nodal, free: Mask) -> Callable[[Array], Array]:
        """Return r -> d for (H + diagonal) d = r at the free nodes, with d = 0 at the others."""
        weights = self._layout.weights
        solve = self._system.factorise(self._whole(weights * diagonal), self._whole(free) > 0)
        return lambda r: self._layout.restrict([solve(self._whole(weights * r))])

    def _whole(self, values: Array | Mask) -> Array:
        return np.concatenate(self._layout.extend(np.asarray(values, dtype=float)))
