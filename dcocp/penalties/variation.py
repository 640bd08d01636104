"""The total variation."""

from typing import Self

import numpy as np

from dcocp.aliases import Array, Expression, Nest, Nodal
from dcocp.penalties.base import Penalty
from dcocp.penalties.profile import Minorants, Profile
from dcocp.space import FieldSpace, Space, edges
from dcocp.space.differences import Differences, Variation


class TV(Penalty):
    """beta times the total variation, which favours few edges or few switches. It is convex, and is not smoothed.

    Over "space" it is the sum over the facets of area times |jump| for DG0, and the integral of |grad u| for CG1. Over
    "time" it is the sum of ||u_{k+1} - u_k||_1, without the density of `measure`, so that it does not depend on dt.
    Each component of a vector counts by itself.

    Parameters
    ----------
    beta : float, array, UFL expression or Function
        If it varies, each jump or gradient has the mean beta of its nodes.
    over : {"space", "time"}
    """

    is_convex = True
    ungroupable = "Add the two: Group(L1(a), over) + TV(b)."

    def __init__(self, beta: Nest[Expression], over: str = "space") -> None:
        super().__init__(beta)
        if not isinstance(over, str) or over not in ("space", "time"):
            raise ValueError(f'over is {over!r}. Pass "space" or "time".')
        self.over = over
        self._differences: Differences | None = None

    @property
    def weight(self) -> Nodal:
        """0."""
        return 0.0

    def total_variation(self) -> Variation:
        differences = self._differences
        if differences is None:
            raise ValueError(f"{self!r} has edges only within a problem. Pass it to one, and use problem.objective.")
        beta = self.beta if isinstance(self.beta, float) else differences.on_edges(self.beta)
        return Variation(differences, beta * differences.measures)

    def h(self, u: Array, space: Space) -> float:
        """Return 0."""
        return 0.0

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return 0."""
        return np.zeros_like(u)

    def value(self, u: Array, space: Space) -> float:
        """Return beta times the total variation."""
        return self.total_variation().value(u)

    def minorants(self, space: Space) -> Minorants:
        """The relaxation keeps the total variation as it is, so nothing acts at a single node."""
        return Minorants(Profile())

    def at_nodes(self, field: FieldSpace) -> Self:
        other = super().at_nodes(field)
        other._differences = edges.in_space(field) if self.over == "space" else edges.in_time(field)
        return other

    def __repr__(self) -> str:
        return super().__repr__().replace("over=...", f"over={self.over!r}")
