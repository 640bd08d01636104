"""The terms that constraints add to the cost. Neither is positive at a feasible q, so both keep lower bounds true."""

import copy
import math
from typing import NamedTuple, Self

import numpy as np

from dcocp.aliases import Array
from dcocp.constraints.feasibility import Feasibility
from dcocp.constraints.nodal import ConstraintSet
from dcocp.space import Control
from dcocp.subproblem.protocols import Constraints


class Multipliers(NamedTuple):
    """What goes from stage to stage. y has a number for each entry, and the other arrays one for each item.

    Attributes
    ----------
    residuals : ndarray
        Their norms at the end of the last stage.
    stalls : int
        How many stages in a row have neither converged nor halved those.
    """

    y: Array
    gammas: Array
    first_gammas: Array
    residuals: Array
    stalls: int = 0


class Lagrangian:
    """<y, q - bound>, with the upper bound where the multiplier y is positive, and the lower where it is negative."""

    degree: float = 1

    def __init__(self, constraints: ConstraintSet, multipliers: Array, bounds: Array | None = None) -> None:
        self.constraints = constraints
        self.multipliers = multipliers
        own = np.where(multipliers > 0, constraints.upper, np.where(multipliers < 0, constraints.lower, 0.0))
        self._bounds = own if bounds is None else bounds
        self.rising = list(constraints.largest(multipliers) > 0)
        self.falling = list(constraints.largest(-multipliers) > 0)

    def value(self, q: Array) -> float:
        return self.constraints.inner(self.multipliers, q - self._bounds)

    def terms(self, q: Array) -> float:
        """Return the sum of the sizes of the value's terms."""
        return self.constraints.inner(abs(self.multipliers), abs(q) + abs(self._bounds))

    def slope(self, q: Array) -> Array:
        return self.constraints.weights * self.multipliers

    def curvature(self, q: Array) -> None:
        return None


class Sides(Lagrangian):
    """Zero, but it may rise or fall wherever a constraint has a bound. F plus this is convex if the problem is."""

    def __init__(self, constraints: ConstraintSet) -> None:
        super().__init__(constraints, np.zeros_like(constraints.lower))
        self.rising = constraints.has_upper
        self.falling = constraints.has_lower


class Augmented:
    """The augmented Lagrangian's term, the integral of (y+^2 - y^2) / (2 gamma), for the multipliers y and

        y+ = gamma (z - clip(z, lower, upper)),    z = q + y / gamma.

    Its derivative by q is y+, the next multiplier. Each item has its own gamma.

    Attributes
    ----------
    stiffening : float
        The largest factor by which a gamma has grown.
    """

    def __init__(self, feasibility: Feasibility, dual: Multipliers) -> None:
        constraints = feasibility.constraints
        items = constraints.items
        curvature = feasibility.sensitivity.curvature
        self.feasibility = feasibility
        self.constraint_set = constraints
        self.dual = dual
        self.multipliers = dual.y
        self.stiffening = float(np.max(dual.gammas / dual.first_gammas))
        self._gamma = items.spread(dual.gammas)
        self.degree = math.inf if constraints.any(constraints.lower < constraints.upper) else 2
        self.rising = constraints.has_upper
        self.falling = constraints.has_lower
        # An item that has not responded to the control has only its gamma for a scale.
        gains = feasibility.responses(1.0)
        gains = np.where(gains > 0, gains, np.sqrt(curvature / dual.first_gammas / items.volumes))
        shares = constraints.weights / items.spread(items.volumes * constraints.siblings)
        self.constraints = Constraints(
            constraints, constraints.lower, constraints.upper, items.spread(gains), shares, curvature
        )

    def with_multipliers(self, multipliers: Array) -> Self:
        other = copy.copy(self)
        other.dual = self.dual._replace(y=multipliers)
        other.multipliers = multipliers
        return other

    def lagrangian(self, multipliers: Array) -> Lagrangian:
        return Lagrangian(self.constraint_set, multipliers)

    def residual(self, q: Array) -> Array:
        """Return (y+ - y) / gamma, which vanishes exactly where q is feasible and complementary."""
        return q - np.clip(q + self.multipliers / self._gamma, self.constraint_set.lower, self.constraint_set.upper)

    def next_multipliers(self, q: Array) -> Array:
        # Written so that it is exactly 0 between the bounds, and a large q does not swamp a small multiplier.
        above = self.multipliers + self._gamma * (q - self.constraint_set.upper)
        below = self.multipliers + self._gamma * (q - self.constraint_set.lower)
        return np.maximum(above, 0) + np.minimum(below, 0)

    def gain(self, q: Array) -> float:
        """Return what the next multipliers add to the dual function, at least, if q is a minimiser's."""
        residual = self.residual(q)
        return self.constraint_set.inner(self._gamma * residual, residual) / 2

    def gap(self, u: Control) -> float:
        """Return the constraints' part in the duality gap, |y+| |residual|, from the entries beyond their tolerance."""
        q = self.feasibility.F.quantities(u)
        errors = self.feasibility.beyond(u, self.residual(q))
        return self.constraint_set.inner(errors, abs(self.next_multipliers(q)) + self._gamma * errors)

    def is_met(self, u: Control) -> bool:
        """Say whether u is feasible and complementary to these multipliers, within the tolerance."""
        errors = self.feasibility.beyond(u, self.residual(self.feasibility.F.quantities(u)))
        return not self.constraint_set.any(errors)

    def is_feasible(self, u: Control) -> bool:
        return not self.feasibility.violations(u).any()

    def slack(self, u: Control) -> float:
        """Return what the tolerance may be worth in f."""
        return 2 * float(self.constraint_set.items.integrals(abs(self.multipliers)) @ self.feasibility.allowed(u))

    def penalty(self, q: Array, value: float) -> "Augmented":
        """Return the term without multipliers, which is the squared violation, scaled to have this value at q."""
        plain = self.with_multipliers(np.zeros_like(q))
        return Augmented(self.feasibility, plain.dual._replace(gammas=value / plain.value(q) * plain.dual.gammas))

    def value(self, q: Array) -> float:
        return self.constraint_set.inner(self.residual(q), self.multipliers + self.next_multipliers(q)) / 2

    def slope(self, q: Array) -> Array:
        return self.constraint_set.weights * self.next_multipliers(q)

    def curvature(self, q: Array) -> Array:
        active = (self.next_multipliers(q) != 0) | (self.constraint_set.lower == self.constraint_set.upper)
        return self.constraint_set.weights * self._gamma * active
