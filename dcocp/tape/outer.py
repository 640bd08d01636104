"""A function of a model's quantities that is added to its cost: how constraints reach F."""

from typing import Protocol

from dcocp.aliases import Array


class Outer(Protocol):
    """phi(q), where q is the flat array of this rank's entries of all quantities. It is convex, and never changes.

    Attributes
    ----------
    degree : float
        As a polynomial. It is infinite if the curvature has jumps.
    rising, falling : list of bool
        For each quantity, whether phi may rise, and whether it may fall, as that grows.
    """

    degree: float
    rising: list[bool]
    falling: list[bool]

    def value(self, q: Array) -> float:
        """Return phi, summed over the ranks."""

    def slope(self, q: Array) -> Array:
        """Return phi's partial derivatives."""

    def curvature(self, q: Array) -> Array | None:
        """Return its second partial derivatives, or None if it is linear. The mixed ones are zero."""
