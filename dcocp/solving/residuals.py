"""How far a control is from a critical point.

With T the projection formula for the subproblem at u, stationarity is ||u - T(u)|| / ||u||. That divides the gradient's
residual by alpha. Where alpha or u is tiny, round-off alone makes it large. So a control is also stationary if

    ||r|| <= ROUND_OFF (L ||u|| + ||grad cost|| + sqrt(|cost| L) / 100),

for the residual r and the cost's curvature L. The right side is the size of the terms of which r is the sum.
"""

import math

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.solving.damping import DampedProgram
from dcocp.solving.program import nonsmooth_part, pointwise
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional

TOL_FACTOR = 10  # a fresh solve confirms a residual up to so many times tol
ROUND_OFF = 1e-10  # the machine's precision times a PDE's condition number


def stationarity(program: DampedProgram, u: Control, w: Control, least_size: float) -> float:
    """Return ||u - T(u)|| / ||u|| at an evaluated control, with h linearised at w."""
    distance, t = _step(program, u, w, program.standard_rho)
    return distance and distance / max(program.norm(u), program.metric.norm(t), least_size)


def relative_residual(program: DampedProgram, cost: Functional, u: Control, w: Control) -> float:
    """Return ||r|| over the size of its terms. This costs PDE solves."""
    metric = program.metric
    plain = cost.evaluate(u.copy())
    smooth = Smooth(cost)
    L = program.alpha + max(smooth.curvature(plain), smooth.curvature(plain, metric.unit + np.zeros_like(u.values)))
    terms = L * program.norm(u) + metric.dual_norm(plain.gradient) + math.sqrt(abs(plain.misfit) * L) / 100
    distance = _step(program, u, w, L)[0]
    return distance and L * distance / terms


def snapped(program: DampedProgram, u: Control, w: Control, most: float) -> Control:
    """An eps-solution may hold 1e-17 where the exact one holds 0 or a bound. Mend that, if u moves at most so far."""
    t, active = _target(program, u, w, program.standard_rho)
    values = np.where(active, t, u.values)
    return u.like(values) if program.metric.norm(values - u.values) <= most else u.copy()


def _target(program: DampedProgram, u: Control, w: Control, rho: float) -> tuple[Array, Mask]:
    """Return T(u), and where that is zero or at a bound."""
    regulariser = program.regulariser
    damping = rho * program.metric.m
    psi = pointwise(regulariser, regulariser.subgradient(w.values) + damping * u.values, damping)
    t = psi.minimiser(regulariser.slope(u))
    return t, psi.is_active(t)


def _step(program: DampedProgram, u: Control, w: Control, rho: float) -> tuple[float, Array]:
    """Return ||u - T(u)||, and T(u)."""
    regulariser = program.regulariser
    t = _target(program, u, w, rho)[0]
    if regulariser.variation is None:
        return program.metric.norm(t - u.values), t
    # A total variation has no projection formula, but the gap bounds its step.
    damping = rho * program.metric.m
    psi = nonsmooth_part(regulariser, regulariser.subgradient(w.values) + damping * u.values, damping)
    return math.sqrt(2 * psi.gap(program.space, u) / (program.alpha + rho)), t
