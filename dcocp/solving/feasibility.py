"""When a constraint counts as met, in any units.

An item's slope is about the norm of its Jacobian J, so a control u adds about slope ||u|| to it. An entry may be off by

    tol max(the item's largest |q|, CANCELLED times what u adds to it).

The second term is for a quantity that is small only by cancellation, as a mean of zero is.
"""

from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.limits import Limits
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional

CANCELLED = 1e-3  # with more, a quantity that is small for other reasons would be held too loosely
NOISE = 1e-13  # the relative round-off in a quantity, with a margin
LONG_LIST = 10  # items; up to so many, each is worth an adjoint solve for its slope
PROBES = 3  # tangent solves that compare the items of a longer list


class Feasibility:
    """The constraints' scales, as they are at the start.

    Attributes
    ----------
    curvature : float
        About the norm of the Hessian of the cost and the alpha term.
    stride : float
        The length of the cost's steepest descent step.
    slopes : ndarray
        Of each item.
    """

    def __init__(self, F: Functional, regulariser: Regulariser, limits: Limits, tol: float, start: Control) -> None:
        metric = F.metric
        start = F.evaluate(start.copy())
        self.F = F
        self.limits = limits
        self.tol = tol
        self.cost = start.misfit
        self.q = F.quantities(start).copy()
        self.curvature = metric.modulus(regulariser.alpha) + Smooth(F).curvature(start)
        descent = (regulariser.alpha * (regulariser.reference - start.values) - start.gradient) / metric.m
        self.stride = metric.norm(descent) / self.curvature
        self.slopes = self._slopes(start)
        if not F.affine:  # such a quantity may not respond at the start, as a square does not at zero
            with suppress(SolveFailure):
                ahead = start.like(regulariser.clip(start.values + descent / self.curvature))
                self.slopes = np.maximum(self.slopes, self._slopes(ahead))

    def _slopes(self, u: Control) -> Array:
        limits = self.limits
        items = limits.items
        is_long = limits.siblings > LONG_LIST
        relative = np.where(is_long, self._responses(u), 1.0) if is_long.any() else np.ones(len(items))
        batches = np.where(is_long, -1 - limits.owners, np.arange(len(items)))
        slopes = np.zeros(len(items))
        for batch in np.unique(batches[relative > 0]):
            own = (batches == batch) & (relative > 0)
            units = items.spread(np.where(own, relative, 1))
            slopes[own] = relative[own] * self.slope(u, items.spread(own), units)
        return slopes

    def _responses(self, u: Control) -> Array:
        """Return how much each item responds to white noise in the control."""
        F = self.F
        random = np.random.default_rng(F.layout.comm.rank)
        noise = random.normal(size=(PROBES, len(u.values))) / np.sqrt(F.layout.weights * F.metric.m)
        try:
            return np.linalg.norm([self.limits.items.norms(F.tangent(u, d)) for d in noise], axis=0)
        except NotImplementedError:  # a replayed step may have no tangent
            return np.ones(len(self.limits.items))

    def slope(self, u: Control, entries: Mask, units: Array | float = 1.0) -> float:
        """Return ||J^T y|| / ||y|| for these entries in these units, and a y that is smooth but not special."""
        limits = self.limits
        y = entries * np.random.default_rng(limits.comm.rank).uniform(0.5, 1.5, len(entries))
        return self.F.metric.dual_norm(self.F.pull_back(u, limits.weights * y / units)) / limits.norm(y)

    def responses(self, size: float) -> Array:
        """Return about what a control of this norm adds to each item's entries."""
        return self.slopes * size / np.sqrt(self.limits.items.volumes)

    def allowed(self, u: Control) -> Array:
        """Return the error that each item's entries may have."""
        largest = self.limits.items.largest(abs(self.F.quantities(u)))
        size = self.F.metric.norm(u.values)
        noise = NOISE * self.responses(max(size, CANCELLED * self.stride))
        return np.maximum(self.tol * np.maximum(largest, CANCELLED * self.responses(size)), noise)

    def beyond(self, u: Control, errors: Array, slack: float = 1) -> Array:
        """Return the size of those errors that are over `slack` times what is allowed, and 0 for the others."""
        errors = abs(errors)
        return errors * (errors > slack * self.limits.items.spread(self.allowed(u)))

    def violations(self, u: Control, slack: float = 1) -> Array:
        """Return each constraint's largest excess that is not allowed."""
        return self.limits.largest(self.beyond(u, self.limits.excess(self.F.quantities(u)), slack))
