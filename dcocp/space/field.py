"""The space of one field of the control."""

from typing import Any

import numpy as np

from dcocp.aliases import Array, Expression, FunctionSpace, Measure, Nest
from dcocp.space.bernstein import Bernstein
from dcocp.space.entries import is_real
from dcocp.space.geometry import Space
from dcocp.space.parts import FieldPath, field_name, subscripted
from dcocp.space.values import nodal_values
from dcocp.space.weights import integral_types, lumped_basis


class FieldSpace(Space):
    """A Function, or a Function for each time step. The steps follow each other, and components are adjacent.

    Each number of a Real space counts as a node of its own, so that a support or a budget tells them apart.

    Attributes
    ----------
    bases : list
        For each step, None if the entries are its nodal values, or the basis whose coefficients they are.
    full_weights : list of ndarray
        For each step, with zeros for the nodes off the measure. `inside` marks the others.
    """

    def __init__(self, path: FieldPath, space: Nest[FunctionSpace], measure: Nest[Measure]) -> None:
        self.path = path
        self.key = field_name(path)
        self.in_time = isinstance(space, list | tuple)
        self.spaces: list[FunctionSpace] = list(space) if self.in_time else [space]
        self.measures: list[Measure] = self.per_step("measure", measure)
        known: dict[tuple[int, int], tuple[Array, Bernstein | None]] = {}
        for V, dm in zip(self.spaces, self.measures, strict=True):
            if (id(V), id(dm)) not in known:
                known[id(V), id(dm)] = lumped_basis(V, dm)
        steps = [known[id(V), id(dm)] for V, dm in zip(self.spaces, self.measures, strict=True)]
        self.full_weights = [weights for weights, _ in steps]
        self.bases = [basis for _, basis in steps]
        first = self.spaces[0]
        self.is_real = is_real(first)
        self.on_facets = not self.is_real and "cell" not in integral_types(self.measures[0])
        weights = np.concatenate(self.full_weights)
        self.inside = weights > 0
        super().__init__(weights[self.inside], first.mesh().comm, 1 if self.is_real else first.block_size)

    def label(self, name: str) -> str:
        return subscripted(name, self.path)

    def per_step(self, name: str, data: Nest[Expression]) -> list[Any]:
        if not (self.in_time and isinstance(data, list | tuple | np.ndarray)):
            return [data] * len(self.spaces)
        if len(data) != len(self.spaces):
            raise ValueError(f"{name} has {len(data)} entries. Pass one, or one for each of {len(self.spaces)} steps.")
        return list(data)

    def values(self, name: str, data: Nest[Expression], *, infinite: bool = False) -> Array:
        """Return users' data at the nodes, as a copy."""
        return self._checked(name, np.concatenate(self._at_nodes(name, data))[self.inside], infinite)

    def control(self, name: str, data: Nest[Expression], any_mesh: bool = False) -> Array:
        """Return the entries of the control that interpolates users' data."""
        return self._checked(name, self._coefficients(self._at_nodes(name, data, any_mesh)))

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return bounds on the entries, which keep the control between the interpolants of these nodal values.

        Beside a jump an interpolant overshoots. Where that leaves no room, or none for zero, the nodal values stay.
        """
        if not any(self.bases):
            return lower, upper
        sides = np.full((2, len(self.inside)), np.nan)
        sides[:, self.inside] = lower, upper
        ends = np.cumsum([len(weights) for weights in self.full_weights])[:-1]
        low, high = (self._coefficients(np.split(side, ends)) for side in sides)
        low = np.where(~np.isfinite(low) | ((low > 0) & (lower <= 0)), lower, low)
        high = np.where(~np.isfinite(high) | ((high < 0) & (upper >= 0)), upper, high)
        return np.where(low > high, lower, low), np.where(low > high, upper, high)

    def _at_nodes(self, name: str, data: Nest[Expression], any_mesh: bool = False) -> list[Array]:
        steps = zip(self.per_step(self.label(name), data), self.spaces, strict=True)
        return [nodal_values(self.label(name), part, V, any_mesh) for part, V in steps]

    def _coefficients(self, steps: list[Array]) -> Array:
        pairs = zip(self.bases, steps, strict=True)
        return np.concatenate([basis.coefficients(x) if basis else x for basis, x in pairs])[self.inside]

    def _checked(self, name: str, values: Array, infinite: bool = False) -> Array:
        if self.any(np.isnan(values) if infinite else ~np.isfinite(values)):
            fault = "NaN" if infinite else "NaN or infinite"
            raise ValueError(f"{self.label(name)} is {fault} at some nodes. Pass finite values.")
        return values
