"""The terms that constraints add to the cost. Neither is positive at a feasible q, so both keep lower bounds true."""

import copy
import math
from typing import Self

import numpy as np

from dcocp.aliases import Array
from dcocp.solving.feasibility import Feasibility
from dcocp.solving.limits import Limits
from dcocp.space import Control
from dcocp.subproblem.protocols import Constraints


class Lagrangian:
    """<y, q - bound>, with the upper bound where the multiplier y is positive, and the lower where it is negative."""

    degree: float = 1

    def __init__(self, limits: Limits, multipliers: Array, bounds: Array | None = None) -> None:
        self.limits = limits
        self.multipliers = multipliers
        own = np.where(multipliers > 0, limits.upper, np.where(multipliers < 0, limits.lower, 0.0))
        self._bounds = own if bounds is None else bounds
        self.rising = list(limits.largest(multipliers) > 0)
        self.falling = list(limits.largest(-multipliers) > 0)

    def value(self, q: Array) -> float:
        return self.limits.inner(self.multipliers, q - self._bounds)

    def slope(self, q: Array) -> Array:
        return self.limits.weights * self.multipliers

    def curvature(self, q: Array) -> None:
        return None


class Augmented:
    """The augmented Lagrangian's term, the integral of (y+^2 - y^2) / (2 gamma), for the multipliers y and

        y+ = gamma (z - clip(z, lower, upper)),    z = q + y / gamma.

    Its derivative by q is y+, the next multiplier. Each item has its own gamma.

    Attributes
    ----------
    stiffening : float
        The largest factor by which a gamma has grown.
    is_exact : bool
        Whether the multipliers are those of a subproblem that had the constraints in it.
    """

    def __init__(self, feasibility: Feasibility, multipliers: Array, gammas: Array, first_gammas: Array) -> None:
        limits = feasibility.limits
        items = limits.items
        self.feasibility = feasibility
        self.limits = limits
        self.multipliers = multipliers
        self.gammas = gammas
        self.stiffening = float(np.max(gammas / first_gammas))
        self.is_exact = False
        self._gamma = items.spread(gammas)
        self.degree = math.inf if limits.any(limits.lower < limits.upper) else 2
        self.rising = list(limits.largest(1.0 * np.isfinite(limits.upper)) > 0)
        self.falling = list(limits.largest(1.0 * np.isfinite(limits.lower)) > 0)
        # An item that has not responded to the control has only its gamma for a scale.
        gains = feasibility.responses(1.0)
        gains = np.where(gains > 0, gains, np.sqrt(feasibility.curvature / first_gammas / items.volumes))
        shares = limits.weights / items.spread(items.volumes * limits.siblings)
        self.constraints = Constraints(
            limits, limits.lower, limits.upper, items.spread(gains), shares, feasibility.curvature
        )

    def with_multipliers(self, multipliers: Array) -> Self:
        other = copy.copy(self)
        other.multipliers = multipliers
        other.is_exact = True
        return other

    def lagrangian(self, multipliers: Array) -> Lagrangian:
        return Lagrangian(self.limits, multipliers)

    def residual(self, q: Array) -> Array:
        """Return (y+ - y) / gamma, which vanishes exactly where q is feasible and complementary."""
        return q - np.clip(q + self.multipliers / self._gamma, self.limits.lower, self.limits.upper)

    def next_multipliers(self, q: Array) -> Array:
        # Written so that it is exactly 0 between the bounds, and a large q does not swamp a small multiplier.
        above = self.multipliers + self._gamma * (q - self.limits.upper)
        below = self.multipliers + self._gamma * (q - self.limits.lower)
        return np.maximum(above, 0) + np.minimum(below, 0)

    def gain(self, q: Array) -> float:
        """Return what the next multipliers add to the dual function, at least, if q is a minimiser's."""
        residual = self.residual(q)
        return self.limits.inner(self._gamma * residual, residual) / 2

    def gap(self, u: Control) -> float:
        """Return the constraints' part in the duality gap, |y+| |residual|, from the entries beyond their tolerance."""
        q = self.feasibility.F.quantities(u)
        errors = self.feasibility.beyond(u, self.residual(q))
        return self.limits.inner(errors, abs(self.next_multipliers(q)) + self._gamma * errors)

    def value(self, q: Array) -> float:
        return self.limits.inner(self.residual(q), self.multipliers + self.next_multipliers(q)) / 2

    def slope(self, q: Array) -> Array:
        return self.limits.weights * self.next_multipliers(q)

    def curvature(self, q: Array) -> Array:
        active = (self.next_multipliers(q) != 0) | (self.limits.lower == self.limits.upper)
        return self.limits.weights * self._gamma * active
