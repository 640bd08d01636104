"""Mehrotra's steps along the central path, for a convex quadratic G and an affine q. x need not be feasible on the way.

A step first aims at mu = 0, with the factorisation alone. If that predictor would take mu to mu_0, the step itself aims
at mu (mu_0 / mu)^3, with the predictor's second-order term. A short step is corrected again by its own second-order
term, while that makes it longer.

References
----------
Mehrotra, "On the implementation of a primal-dual interior point method".
"""

import numpy as np

from dcocp.subproblem.central_path import CentralPath, NewtonStep
from dcocp.subproblem.conic_form import Guess
from dcocp.subproblem.newton_equations import NewtonEquations, Targets, targets_for

SHORT_LENGTH = 0.2  # after a shorter step, mu may have been too small for the residuals
MOST_CORRECTORS = 5  # each costs a solve with the factors, and may save a part of a factorisation
LONG_LENGTH = 0.9  # a step that needs no further one
GAIN = 1.02  # in the step's length, for which one is kept
LIFT = 10  # mu then rises by this factor
AHEAD = 1e-3  # of the dual gap: smaller products would only make an iterating solver work harder
FRACTIONS = 0.9, 0.995  # of the way to the cones' edge, after a short predictor and a full one; more is bolder


def prediction(path: CentralPath, equations: NewtonEquations) -> tuple[NewtonStep, float]:
    """Return the predictor, and the mu to aim at."""
    predictor = equations.estimate(path, targets_for(path, 0.0))
    reached = path.mu_after(predictor, min(predictor.longest, 1))
    return predictor, path.mu * min(reached / path.mu, 1) ** 3 if path.mu else 0.0


def lengthened(
    path: CentralPath, equations: NewtonEquations, mu: float, targets: Targets, estimate: NewtonStep
) -> tuple[Targets, NewtonStep]:
    """Correct a step by its own second-order term, while that makes it longer."""
    for _ in range(MOST_CORRECTORS):
        if estimate.longest >= LONG_LENGTH:
            break
        corrected = targets_for(path, mu, estimate)
        better = equations.estimate(path, corrected)
        if better.longest < GAIN * estimate.longest:
            break
        targets = corrected
        estimate = better
    return targets, estimate


def predicted_and_corrected(path: CentralPath, eps: float) -> CentralPath:
    """Take one step."""
    equations = NewtonEquations(path, path.G)
    predictor, aim = prediction(path, equations)
    if path.G.preconditioners.is_iterative:
        aim = max(aim, min(path.mu, AHEAD * path.dual_gap / path.total))
    predicted = min(predictor.longest, 1)
    targets = targets_for(path, aim, predictor)
    estimate = equations.estimate(path, targets)
    if estimate.longest < max(SHORT_LENGTH, predicted / 2):  # the second-order term has misled
        aim = max(aim, path.mu / 4)
        targets = targets_for(path, aim)
        estimate = equations.estimate(path, targets)
    targets, estimate = lengthened(path, equations, aim, targets, estimate)
    step = equations.refined(path, targets, estimate, max(path.dual_gap, aim * path.total, eps))

    length = min(float(np.interp(predicted, (0, 1), FRACTIONS)) * step.longest, 1)
    path = path.moved(step, length, length)
    if length < SHORT_LENGTH and path.gap > 2 * path.mu * path.total:
        reach = path.typical_f * path.metric.largest(step.change.x) / path.size
        if path.mu < reach:
            return recentred(path, path.guess._replace(mu=LIFT * path.mu))
    return path


def with_room(path: CentralPath, guess: Guess, before: CentralPath | None = None) -> CentralPath:
    """Raise mu, if need be, until the pairs are about as far from their kinks as the residuals will move them.

    Residuals that the path had `before` it was aimed anew have not blocked it, so only larger ones count.
    """
    needed = _room(path)
    is_cramped = needed > LIFT * max(guess.mu, _room(before) if before else 0.0)
    return recentred(path, guess._replace(mu=needed)) if is_cramped else path


def _room(path: CentralPath) -> float:
    dual = path.metric.dual_norm(path.residual) * path.size
    return min((dual**2 / path.typical_f + path.infeasibility) / path.total, path.typical_f)


def recentred(path: CentralPath, guess: Guess) -> CentralPath:
    return refreshed(CentralPath.centred(path.G, path.psi, path.point, guess))


def refreshed(path: CentralPath) -> CentralPath:
    """Evaluate the Lagrangian anew, for new multipliers, or to remove the round-off that stiff constraints leave."""
    u = path.G.u
    if path.G.constraints is None:
        return path
    return path.linearised(u if u.values is path.point.x else u.like(path.point.x))
