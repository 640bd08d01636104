"""The limited-memory BFGS approximation B of a Hessian, from steps s and the changes y of the gradient along them.

It starts from B = (y.y / s.y) I for the latest pair, and each pair makes

    B <- B + y y^T / s.y - B s s^T B / s.B s.

TAO's own pairs would be lost with each box, whose unknowns differ. These are restricted to each box anew.

References
----------
Nocedal and Wright, "Numerical Optimization", 2nd edition, section 7.2.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array

LEAST_PAIR_COSINE = 1e-6  # between s and y; a pair with less would spoil definiteness


def bfgs(pairs: Iterable[tuple[Array, Array]], comm: MPI.Comm) -> Callable[[Array], Array] | None:
    """Return x -> B x in the Euclidean inner product, or None if no pair has curvature. The oldest pair is first."""

    def dot(x: Array, z: Array) -> float:
        return float(comm.allreduce(x @ z))

    good = [(s, y) for s, y in pairs if dot(s, y) > LEAST_PAIR_COSINE * math.sqrt(dot(s, s) * dot(y, y))]
    if not good:
        return None
    s, y = good[-1]
    scale = dot(y, y) / dot(s, y)
    rows = np.zeros((2 * len(good), len(s)))
    signs = np.tile([1, -1], len(good))

    def product(x: Array) -> Array:
        return scale * x + (signs * comm.allreduce(rows @ x)) @ rows

    for i, (s, y) in enumerate(good):
        Bs = product(s)
        curvature = dot(s, Bs)
        if curvature > 0:  # as it is, but for round-off
            rows[2 * i] = y / math.sqrt(dot(s, y))
            rows[2 * i + 1] = Bs / math.sqrt(curvature)
    return product
