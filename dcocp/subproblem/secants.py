"""What the latest steps say of a nonconvex F's curvature, far from a solution."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.space import Control
from dcocp.subproblem.box import Box
from dcocp.subproblem.smooth import Smooth

REMEMBERED = 10  # steps
LEAST_COSINE = 1e-6  # between a step and the gradient's change; a pair with less would spoil definiteness
MISLEADING = 2  # the factor between Gauss and Newton's curvature and the true one, at which it is given up


def misleads(smooth: Smooth, a: Nodal, old: Control, new: Control) -> bool:
    """Say whether the Gauss-Newton Hessian misses much of the subproblem's curvature along a step.

    It does if the residual is large, or if the cost is linear in the state, as in topology optimisation.
    """
    step = new.values - old.values
    changes = new.gradient - old.gradient, smooth.hessian(new, step)
    true, modelled = (smooth.space.inner(step, change + a * step) for change in changes)
    return not modelled / MISLEADING < true < modelled * MISLEADING


class Secants:
    """Steps, and the changes of F's gradient along them. They outlast a subproblem, unlike TAO's own."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED)

    def add(self, old: Control, new: Control) -> None:
        self._pairs.append((new.values - old.values, new.gradient - old.gradient))

    def bfgs(self, box: Box) -> Callable[[Array], Array] | None:
        """Return the action of the limited-memory BFGS Hessian by the box's x, or None if no step will do."""
        comm = box.smooth.space.comm

        def dot(x: Array, z: Array) -> float:
            return float(comm.allreduce(x @ z))

        pairs = (box.secant(*pair) for pair in self._pairs)
        good = [(s, y) for s, y in pairs if dot(s, y) > LEAST_COSINE * math.sqrt(dot(s, s) * dot(y, y))]
        if not good:
            return None
        s, y = good[-1]
        scale, rows, signs = dot(y, y) / dot(s, y), np.zeros((2 * len(good), len(s))), np.tile([1, -1], len(good))

        def action(x: Array) -> Array:
            return scale * x + (signs * comm.allreduce(rows @ x)) @ rows

        for i, (s, y) in enumerate(good):
            before = action(s)
            if (curvature := dot(s, before)) > 0:  # as it is, but for round-off
                rows[2 * i], rows[2 * i + 1] = y / math.sqrt(dot(s, y)), before / math.sqrt(curvature)
        return action
