"""A control: the point that the loop works on."""

import math
from functools import cached_property
from typing import Self

import firedrake as fd

from dcocp.aliases import Array, Nest
from dcocp.space.layout import Layout


class Control:
    """The control's Functions, their nodal values as one array, and what is known at that point.

    The Functions are made when they are first asked for, and hold `values` itself, not a copy. PyOP2 cannot do that in
    two cases, in which they hold a copy: where a rank has halo nodes, which it stores behind each Function's own, and
    where nodes lie off the measure, which `values` leaves out. A control's values never change, so both agree.

    Attributes
    ----------
    values : ndarray
        This rank's nodal values of all fields and time steps, in the order of `layout`.
    misfit, gradient : float and ndarray
        F and its L2 gradient here, once `evaluated` is true.
    outer : object
        The constraints' term that F held when they were computed, or None.
    objective, subgradient : float and ndarray, or None
        f and a subgradient of h here, once a solve has needed them.
    edge_dual : ndarray or None
        The dual variable of a total variation. Any gives true bounds, so a control inherits that of its origin.
    """

    def __init__(self, layout: Layout, values: Array, edge_dual: Array | None = None) -> None:
        self.layout = layout
        self.values = values
        self.edge_dual = edge_dual
        self.misfit = math.nan
        self.outer: object = None
        self.objective: float | None = None
        self.subgradient: Array | None = None
        self._gradient: Array | None = None

    @cached_property
    def functions(self) -> Nest[fd.Function]:
        """The Functions, nested as the user's spaces are."""
        return self.layout.nest(self.parts(), copy=False)

    def parts(self) -> list[Array]:
        """Return the values of each Function, at all of this rank's nodes."""
        return self.layout.extend(self.values)

    def like(self, values: Array) -> "Control":
        """Return a control in the same space, of which nothing is known yet."""
        return Control(self.layout, values, self.edge_dual)

    def copy(self) -> "Control":
        return self.like(self.values.copy())

    @property
    def evaluated(self) -> bool:
        return self._gradient is not None

    @property
    def gradient(self) -> Array:
        assert self._gradient is not None, "the control has not been evaluated"
        return self._gradient

    def knowing(self, misfit: float, gradient: Array, outer: object = None) -> Self:
        """Note F and its gradient here."""
        self.misfit = misfit
        self.outer = outer
        self.objective = None
        self._gradient = gradient
        return self

    def forget(self) -> None:
        """Drop what is known here, because f has changed, or to free the memory."""
        self.misfit = math.nan
        self.objective = self.subgradient = self._gradient = None

    def __add__(self, other: "Control") -> "Control":
        return self.like(self.values + other.values)

    def __sub__(self, other: "Control") -> "Control":
        return self.like(self.values - other.values)

    def __rmul__(self, factor: float) -> "Control":
        return self.like(factor * self.values)
