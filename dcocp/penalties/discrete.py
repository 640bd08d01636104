"""Discontinuous penalties. I-ADCA keeps each node on its side of the jump, and the relaxation chooses the sides."""

from collections.abc import Iterable

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.errors import kind_of, number
from dcocp.penalties.base import Penalty
from dcocp.penalties.profile import Minorants, Profile, nearest_level
from dcocp.space import Space


class Discontinuous(Penalty):
    """A penalty that is constant within the bounds that `fixed_support` gives. There, h is minus that constant."""

    is_discontinuous = True

    @property
    def weight(self) -> Nodal:
        """0."""
        return 0.0

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return 0."""
        return np.zeros_like(u)


class L0(Discontinuous):
    """beta times the measure of the support: the integral of beta over the nodes where u is not 0.

    It does not shrink the controls that it keeps. Each component of a vector counts by itself. `solve` starts from
    the relaxation by default, and needs alpha > 0 or finite bounds.

    Parameters
    ----------
    beta : float, array, UFL expression or Function
        The price of a unit of measure, in the units of f.
    """

    def h(self, u: Array, space: Space) -> float:
        """Return minus the integral of beta over the support."""
        return -space.integral(self.beta * (u != 0))

    def minorants(self, space: Space) -> Minorants:
        return Minorants(Profile(self.beta, np.sign, np.zeros_like))

    def fixed_support(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        off = (u == 0) & (self.beta > 0)
        return np.where(off, 0.0, lower), np.where(off, 0.0, upper)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        if alpha == 0 and space.any(np.isinf(upper - lower)):
            raise ValueError(
                "alpha is 0 and a bound is infinite, so L0 would let the control gather in ever higher spikes for "
                "nothing. Pass alpha > 0, or finite bounds."
            )
        return lower, upper


class Levels(Discontinuous):
    """Allow only these values: binary, integer and multi-material controls. It is 0 on them, and infinite elsewhere.

    A result holds exactly these values. `solve` starts from the relaxation by default. The problem needs no bounds;
    if it has some, each node takes the values within its own.

    Parameters
    ----------
    values : sequence of float
        At least two different numbers, in any order.
    """

    is_swept = False
    ungroupable = "Use Levels by itself, on the values."

    def __init__(self, values: Iterable[float]) -> None:
        super().__init__(0.0)
        if not isinstance(values, Iterable) or isinstance(values, str) or getattr(values, "ndim", 1) == 0:
            raise TypeError(f"values is {kind_of(values)}. Pass a list of numbers, such as [0, 1].")
        self.values = np.sort([number("values", value) for value in values]) + 0.0  # -0.0 becomes 0.0
        repeated = self.values[1:][np.diff(self.values) == 0]
        if len(repeated):
            raise ValueError(f"values holds {repeated[0]:g} more than once. Name each level once.")
        if len(self.values) < 2:
            raise ValueError("values holds fewer than two levels, so there is nothing to choose. Pass at least two.")

    def h(self, u: Array, space: Space) -> float:
        """Return 0 if u holds only the levels, and otherwise minus infinity."""
        return -np.inf if space.any(u != nearest_level(self.values, u)) else 0.0

    def minorants(self, space: Space) -> Minorants:
        return Minorants(Profile(levels=self.values))

    def fixed_support(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        return u, u

    def projection(self, u: Array, sparsest: Array, space: Space) -> Array:
        return nearest_level(self.values, u)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        for level in self.values:
            if not space.any((lower <= level) & (level <= upper)):
                raise ValueError(f"penalty has the level {level:g}, which lies outside bounds. Drop it, or widen them.")
        first = np.searchsorted(self.values, lower)
        last = np.searchsorted(self.values, upper, side="right") - 1
        if space.any(first > last):
            raise ValueError("bounds allow none of the penalty's levels at some nodes. Add a level, or widen them.")
        return self.values[first], self.values[last]

    def __repr__(self) -> str:
        return f"{type(self).__name__}([{', '.join(f'{value:.12g}' for value in self.values)}])"
