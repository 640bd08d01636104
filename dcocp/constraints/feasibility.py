"""When the iterations take a constraint to be met, in any units. `checker/feasible.py` has the last word.

An item's slope is about the norm of its Jacobian J. So with o for the control's origin, u adds about slope ||u - o||
to it. An entry may be off by

    tol max(the item's largest change from q(o), CANCELLED times what u adds to it),

or by round-off. The second term is for a quantity that is small only by cancellation, as a mean of zero is.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.constraints.nodal import ConstraintSet
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF

CANCELLED = 1e-3  # with more, a quantity that is small for other reasons would be held too loosely
LONG_LIST = 10  # items; up to so many, each is worth an adjoint solve for its slope
PROBES = 3  # tangent solves that compare the items of a longer list


class Sensitivity(NamedTuple):
    """How the cost and the quantities respond to the control, in the metric.

    Attributes
    ----------
    curvature : float
        About the norm of the Hessian of the cost and the alpha term.
    step_length : float
        That of the cost's steepest descent step.
    slopes : ndarray
        Of each item.
    discounts : ndarray
        For each item, a factor on what its slope adds to its tolerance. It is 1 until the checker has found less.
    at_origin : ndarray
        q(o), or zero if the model cannot be solved there.
    """

    curvature: float
    step_length: float
    slopes: Array
    discounts: Array
    at_origin: Array


def sensitivity(F: Functional, regulariser: Regulariser, constraints: ConstraintSet, at: Control) -> Sensitivity:
    """Measure it at an evaluated control."""
    metric = F.metric
    curvature = metric.modulus(regulariser.alpha) + Smooth(F).curvature(at)
    descent = (regulariser.alpha * (regulariser.reference - at.values) - at.gradient) / metric.m
    slopes = _slopes(F, constraints, at)
    at_origin = np.zeros_like(constraints.lower)
    with suppress(SolveFailure):
        is_elsewhere = F.layout.any(at.values != regulariser.origin())
        at_origin = F.quantities(at.like(0 * at.values + regulariser.origin()) if is_elsewhere else at).copy()
    if not F.affine:  # such a quantity may not respond here, as a square does not at zero
        with suppress(SolveFailure):
            ahead = at.like(regulariser.clip(at.values + descent / curvature))
            slopes = np.maximum(slopes, _slopes(F, constraints, ahead))
    return Sensitivity(curvature, metric.norm(descent) / curvature, slopes, np.ones_like(slopes), at_origin)


def _slopes(F: Functional, constraints: ConstraintSet, u: Control) -> Array:
    items = constraints.items
    is_long = constraints.siblings > LONG_LIST
    relative = np.where(is_long, _noise_gains(F, constraints, u), 1.0) if is_long.any() else np.ones(len(items))
    batches = np.where(is_long, -1 - constraints.owners, np.arange(len(items)))
    slopes = np.zeros(len(items))
    for batch in np.unique(batches[relative > 0]):
        own = (batches == batch) & (relative > 0)
        units = items.spread(np.where(own, relative, 1))
        slopes[own] = relative[own] * slope(F, constraints, u, items.spread(own), units)
    return slopes


def _noise_gains(F: Functional, constraints: ConstraintSet, u: Control) -> Array:
    """Return how much each item responds to white noise in the control."""
    random = np.random.default_rng(F.layout.comm.rank)
    noise = random.normal(size=(PROBES, len(u.values))) / np.sqrt(F.layout.weights * F.metric.m)
    try:
        return np.linalg.norm([constraints.items.norms(F.tangent(u, d)) for d in noise], axis=0)
    except NotImplementedError:  # a replayed step may have no tangent
        return np.ones(len(constraints.items))


def slope(F: Functional, constraints: ConstraintSet, u: Control, entries: Mask, units: Nodal) -> float:
    """Return ||J^T y|| / ||y|| for these entries in these units, and a y that is smooth but not special."""
    y = entries * constraints.generic()
    return F.metric.dual_norm(F.pull_back(u, constraints.weights * y / units)) / constraints.norm(y)


@dataclass(frozen=True)
class Feasibility:
    """The test above."""

    F: Functional
    constraints: ConstraintSet
    origin: Nodal
    tol: float
    sensitivity: Sensitivity

    def responses(self, size: float) -> Array:
        """Return about what a control of this norm adds to each item's entries."""
        return self.sensitivity.slopes * size / np.sqrt(self.constraints.items.volumes)

    def allowed(self, u: Control) -> Array:
        """Return the error that each item's entries may have."""
        q = self.F.quantities(u)
        at_least = self.constraints.tolerances(q, self.sensitivity.at_origin, self.tol, self.F.error)
        return np.maximum(at_least, self.sensitivity.discounts * self.allowed_by_slopes(u))

    def allowed_by_slopes(self, u: Control) -> Array:
        """Return the part of that which rests on the slopes, before any discount."""
        metric = self.F.metric
        cancelled = self.tol * CANCELLED * metric.norm(u.values - self.origin)
        round_off = ROUND_OFF * max(metric.norm(u.values), CANCELLED * self.sensitivity.step_length)
        return self.responses(max(cancelled, round_off))

    def beyond(self, u: Control, errors: Array) -> Array:
        """Return the size of those errors that are not allowed, and 0 for the others."""
        errors = abs(errors)
        return errors * (errors > self.constraints.items.spread(self.allowed(u)))

    def violations(self, u: Control) -> Array:
        """Return each constraint's largest excess that is not allowed."""
        return self.constraints.largest(self.beyond(u, self.constraints.excess(self.F.quantities(u))))

    def typical_size(self, u: Control) -> float:
        """Return that of a control, in the metric: the size of u, or what the cost or the constraints call for."""
        slopes = self.sensitivity.slopes
        excess = self.constraints.items.norms(self.constraints.excess(self.F.quantities(u)))
        needed = np.max(excess[slopes > 0] / slopes[slopes > 0], initial=0)
        return max(self.F.metric.largest(u.values), needed, self.sensitivity.step_length) or 1.0
