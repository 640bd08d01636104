"""Preconditioned conjugate gradients for (H + A) d = b, where only the products with H cost PDE solves.

PETSc's KSPCG would not hand back H d, which the callers need, and would so cost one more product in each Newton step.

References
----------
Nocedal and Wright, "Numerical Optimization", 2nd edition, Algorithm 5.3.
"""

from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import Indefinite
from dcocp.space.metric import Metric
from dcocp.subproblem.protocols import Operator

Products = Callable[[Array], tuple[Array, Array]]  # from p to H p and (H + A) p


class ConjugateGradients:
    """The iterate d, the product H d and the residual r. `run` can go on with another preconditioner.

    d and the preconditioner's images may have further entries than r, which are carried along.
    """

    def __init__(self, metric: Metric, products: Products, d: Array, Hd: Array, r: Array) -> None:
        self.metric = metric
        self.products = products
        self.d = d
        self.Hd = Hd
        self.r = r

    def run(self, precondition: Operator, limit: int, residual: float, energy: float = 0.0) -> bool:
        """Take at most `limit` steps. Say whether ||r|| fell to `residual`, or <r, precondition(r)> to `energy`."""
        space = self.metric.space
        n = len(self.r)
        p = np.zeros_like(self.d)
        previous = 1.0
        for _ in range(limit):
            if self.metric.dual_norm(self.r) <= residual:
                return True
            z = precondition(self.r)
            rz = space.inner(self.r, z[:n])
            if not rz > energy:
                return energy > 0 and rz >= -energy
            p = z + rz / previous * p
            previous = rz
            Hp, whole = self.products(p)
            curvature = space.inner(p[:n], whole)
            if not curvature > 0:
                raise Indefinite("The subproblem is not convex.")
            length = rz / curvature
            self.d = self.d + length * p
            self.Hd = self.Hd + length * Hp
            self.r = self.r - length * whole
        return self.metric.dual_norm(self.r) <= residual
