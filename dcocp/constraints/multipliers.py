"""The method of multipliers, which is the augmented Lagrangian method.

f plus the term of `lagrangians.Augmented` is minimised for fixed multipliers y and penalty parameters gamma. Then
y <- y+, and an item's gamma grows unless its residual has fallen enough. The first gamma is

    gamma = stiffness * curvature of f / slope^2,

which gives the item so many times f's curvature. I-ADCA's stages and the relaxation's share this update. Where Step 3's
interior point method runs, it returns the exact multipliers of its subproblem instead.

References
----------
Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex programming".
Birgin and Martínez, "Practical Augmented Lagrangian Methods for Constrained Optimization", Algorithm 4.1.
"""

import math
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.constraints.feasibility import Feasibility
from dcocp.constraints.lagrangians import Augmented, Multipliers, Sides


class Schedule(NamedTuple):
    """A larger gamma needs fewer stages, but makes each harder."""

    stiffness: float
    growth: float  # of gamma, after a slow stage
    rate: float  # a stage is slow if it leaves more than this share of the residual


FEW = 10  # values; each active one costs CG a step, so with few a large gamma is nearly free
FOR_MANY = Schedule(stiffness=10, growth=4, rate=0.3)
FOR_FEW = Schedule(stiffness=100, growth=10, rate=0.03)
FOR_FEW_NONCONVEX = Schedule(stiffness=0.1, growth=4, rate=0.3)  # more narrows a valley along which u has far to go

STIFFEST = 1e3  # a violation as large as the quantity costs at most so many times f's size, in the first stage


def _schedules(feasibility: Feasibility) -> Array:
    """Return the stiffness, the growth and the rate, each with a number for each item."""
    constraints = feasibility.constraints
    few = FOR_FEW if feasibility.F.convex else FOR_FEW_NONCONVEX
    schedules = [FOR_MANY if each.space.size > FEW else few for each in constraints.each]
    return np.array(schedules)[constraints.owners].T


def first(feasibility: Feasibility, cost: float, q: Array) -> Multipliers:
    """Return y = 0 and the first gammas, given the cost and the quantities at the start."""
    constraints = feasibility.constraints
    scales = feasibility.sensitivity
    stiffness = _schedules(feasibility)[0]
    sizes = constraints.sizes(q)
    nearest = np.where(abs(q - constraints.lower) < abs(q - constraints.upper), constraints.lower, constraints.upper)
    has_size = (sizes > 0) & constraints.items.any(nearest != 0)  # a limit of zero is small wherever it is nearly met
    gain = scales.curvature * scales.step_length**2  # about how far the cost can fall
    with np.errstate(divide="ignore", invalid="ignore"):
        gammas = stiffness * scales.curvature / scales.slopes**2
        if not feasibility.F.plus(Sides(constraints)).convex_outer:
            # Such a slope may be huge far away. Breaking the limit by its own size must still cost all that gain.
            gammas = np.fmax(gammas, np.where(has_size, gain / sizes**2, 0))
        gammas = np.fmin(gammas, stiffness * STIFFEST * (abs(cost) + gain or np.nan) / sizes**2)
    gammas = np.where(np.isfinite(gammas), gammas, 1.0)
    return Multipliers(np.zeros_like(q), gammas, gammas, np.full_like(gammas, math.inf))


def updated(term: Augmented, q: Array, met: Mask) -> Multipliers:
    """Return the next multipliers, given the quantities at this term's minimiser, and the items that are met there."""
    old = term.dual
    _, growth, rate = _schedules(term.feasibility)
    residuals = term.constraint_set.items.norms(term.residual(q))
    is_slow = ~met & (residuals > rate * old.residuals)
    gammas = np.maximum(old.gammas * np.where(is_slow, growth, 1), old.first_gammas)
    return old._replace(y=term.next_multipliers(q), gammas=gammas, residuals=residuals)


def anew(multipliers: Multipliers) -> Multipliers:
    """Return the same multipliers and gammas for another objective, of whose residuals nothing is known."""
    return multipliers._replace(residuals=np.full_like(multipliers.gammas, math.inf), stalls=0)
