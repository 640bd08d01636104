"""Penalties made of norms."""

import math
from dataclasses import replace

import numpy as np

from dcocp.aliases import Array, Expression, Mask, Nest, Nodal
from dcocp.errors import number
from dcocp.penalties.base import Penalty
from dcocp.penalties.profile import Mean, Minorants, Profile
from dcocp.space import Space


class L1(Penalty):
    """The convex penalty beta ||u||_1.

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    """

    is_convex = True

    def h(self, u: Array, space: Space) -> float:
        """Return 0."""
        return 0.0

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return 0."""
        return np.zeros_like(u)

    def minorants(self, space: Space) -> Minorants:
        return Minorants(Profile(self.beta))


class L1MinusL2(Penalty):
    """The paper's penalty beta (||u||_1 - ratio ||u||_2).

    Parameters
    ----------
    beta : float, array, UFL expression or Function
        If it varies, the penalty is ||beta u||_1 - ratio ||beta u||_2.
    ratio : float
        Its unit is the square root of the measure: a length in 2D. The penalty is negative on controls whose
        support has a measure below ratio^2.
    """

    def __init__(self, beta: Nest[Expression], ratio: float = 1.0) -> None:
        super().__init__(beta)
        self.ratio = number("ratio", ratio, at_least=0)

    def h(self, u: Array, space: Space) -> float:
        """Return ratio ||beta u||."""
        return self.ratio * space.norm(self.beta * u)

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return ratio beta^2 u / ||beta u||, or 0 at zero."""
        size = space.norm(self.beta * u)
        return self.ratio * self.beta**2 / size * u if size else np.zeros_like(u)

    def minorants(self, space: Space) -> Minorants:
        coupled = self.ratio > 0 and space.max(self.beta) > 0
        return _Parabolas(self.beta, self.ratio, space) if coupled else Minorants(Profile(self.beta))

    def is_global(self, u: Array, alpha: float, space: Space) -> bool:
        """The alpha term has to outweigh the L2 term's curvature."""
        return alpha * space.norm(self.beta * u) >= self.ratio * space.max(self.beta) ** 2


class _Parabolas(Minorants):
    """For all lambda > 0, ||beta u|| <= (||beta u||^2 / lambda + lambda) / 2, with equality at lambda = ||beta u||."""

    coupled = True

    def __init__(self, beta: Nodal, ratio: float, space: Space) -> None:
        super().__init__(Profile(beta))
        self.beta = beta
        self.ratio = ratio
        self.l2 = ratio * beta
        self.space = space

    def _without_l1(self, parameter: float) -> Profile:
        concavity = self.ratio * self.beta**2 / parameter
        return replace(self._profile, concavity=concavity, constant=-self.ratio * parameter / 2)

    def least_parameter(self, alpha: float, infinite_bound: Mask) -> float:
        """The concavity must not exceed alpha there."""
        largest = self.ratio * self.space.max(self.beta**2 * infinite_bound)
        if not largest:
            return 0.0
        return largest / alpha if alpha else math.inf

    def first_parameter(self, u: Array, best: Array, gains: Array) -> float:
        norm = self.space.norm
        return norm(self.beta * u) or norm(self.beta * best) or self.space.max(self.beta)

    def dual_update(self, parameter: float, mean: Mean) -> tuple[float, float]:
        norm = math.sqrt(self.space.integral(self.beta**2 * mean(np.square)))
        return norm, self.ratio / 2 * ((norm / parameter) ** 2 - 1)
