"""Whether a control meets the constraints, by the terms that they have at that control.

An entry of q is off by its excess over a bound or, if it has a multiplier, by its distance from that bound. With o for
the control's origin, it may be off by TOL_FACTOR times the largest of

    tol |q(u) - q(o)|,    tol |J| |u - o|,    round-off in q,    and round-off in u times |J|,

each at its largest in the entry's item. |J| |u - o| is what the control adds before any cancellation. It costs PDE
solves, so it is measured only if the first and the third are not enough. No bound, start or scale plays a part.
"""

from contextlib import suppress

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.stationary import SECANT, TOL_FACTOR
from dcocp.constraints.feasibility import CANCELLED
from dcocp.constraints.nodal import ConstraintSet
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF


def errors(constraints: ConstraintSet, q: Array, multipliers: Array) -> Array:
    """Return by how much each entry is off."""
    active = np.where(multipliers > 0, constraints.upper, constraints.lower)
    return np.maximum(abs(constraints.excess(q)), np.where(multipliers != 0, abs(q - active), 0))


def allowed_errors(
    F: Functional,
    regulariser: Regulariser,
    constraints: ConstraintSet,
    u: Control,
    multipliers: Array,
    at_origin: Array,
    tol: float,
) -> Array:
    """Return by how much the entries of each item may be off. q(o) can only lower that, so any value is safe."""
    q = F.quantities(u).copy()
    allowed = TOL_FACTOR * constraints.tolerances(q, at_origin, tol, F.error)
    if not constraints.any(errors(constraints, q, multipliers) > constraints.items.spread(allowed)):
        return allowed

    def response(step: Array) -> Array:
        """Return about |J step| for each item, from a secant within the bounds."""
        with suppress(SolveFailure):
            moved = F.quantities(u.like(regulariser.clip(u.values + SECANT * step)))
            return constraints.items.largest(abs(moved - q)) / SECANT
        return np.zeros_like(allowed)

    # Nodes on either side of the origin move by themselves, and each by a factor of its own, so that little cancels.
    lengths = _lengths(F, regulariser, u, tol) * np.random.default_rng(u.layout.comm.rank).uniform(
        0.5, 1, len(u.values)
    )
    is_above = u.values > regulariser.origin()
    added = response(-lengths * is_above) + response(lengths * ~is_above)
    descent = abs(_descent(F, regulariser, u))
    round_off = ROUND_OFF * np.maximum(response(descent), response(-descent))  # a bound may block either way
    return np.maximum(allowed, TOL_FACTOR * np.maximum(tol * added, round_off))


def _lengths(F: Functional, regulariser: Regulariser, u: Control, tol: float) -> Array:
    """Return |u - o|. A node near o is known no better than to a share of the others, or to its own round-off."""
    own = abs(u.values - regulariser.origin())
    in_its_field = regulariser.joined([field.max(part) for field, part in u.layout.split(own)])
    in_the_metric = F.metric.norm(own) * F.metric.unit
    others = CANCELLED * np.minimum(in_its_field, in_the_metric)
    return np.maximum(np.maximum(own, others), min(ROUND_OFF / tol, 1) * abs(u.values))


def _descent(F: Functional, regulariser: Regulariser, u: Control) -> Array:
    """Return the cost's steepest descent step, whose round-off is in u even if u is zero. It gains at most |cost|."""
    plain = F.evaluate(u.copy())
    slope = F.metric.dual_norm(plain.gradient)
    if not slope:
        return np.zeros_like(u.values)
    curvature = F.metric.modulus(regulariser.alpha) + Smooth(F).curvature(plain)
    return -min(1 / curvature, abs(plain.misfit) / slope**2) * plain.gradient / F.metric.m
