"""Penalties made of norms."""

import numpy as np

from dcocp.aliases import Array, Expression, Nest
from dcocp.errors import number
from dcocp.penalties.base import Penalty
from dcocp.space import Space


class L1(Penalty):
    """The convex penalty beta ||u||_1.

    Parameters
    ----------
    beta : float, UFL expression or Function
    """

    is_l1, l2_ratio = True, 0.0

    def h(self, u: Array, space: Space) -> float:
        """Return 0."""
        return 0.0

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return 0."""
        return np.zeros_like(u)


class L1MinusL2(Penalty):
    """The paper's penalty beta (||u||_1 - ratio ||u||_2).

    Parameters
    ----------
    beta : float, UFL expression or Function
        If it varies, the penalty is ||beta u||_1 - ratio ||beta u||_2.
    ratio : float
        Its unit is the square root of the measure: a length in 2D. The penalty is negative on controls whose
        support has a measure below ratio^2.
    """

    def __init__(self, beta: Nest[Expression], ratio: float = 1.0) -> None:
        super().__init__(beta)
        self.ratio = number("ratio", ratio, at_least=0)

    @property
    def l2_ratio(self) -> float:
        return self.ratio

    def h(self, u: Array, space: Space) -> float:
        """Return ratio ||beta u||."""
        return self.ratio * space.norm(self.beta * u)

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return ratio beta^2 u / ||beta u||, or 0 at zero."""
        size = space.norm(self.beta * u)
        return self.ratio * self.beta**2 / size * u if size else np.zeros_like(u)
