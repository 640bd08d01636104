"""All of f but F: the alpha term, the penalties and the bounds."""

import copy
import math
from functools import partial
from typing import Any

import numpy as np

from dcocp.errors import instance, number
from dcocp.penalties.base import Penalty
from dcocp.penalties.budget import SupportBudget
from dcocp.penalties.norms import L1
from dcocp.space import Array, Layout
from dcocp.space.layout import Control
from dcocp.space.nests import mapped
from dcocp.subproblem.pointwise import Pointwise


class Regulariser:
    """alpha/2 ||u - reference||^2 + weight ||u||_1 - h(u), on lower <= u <= upper.

    `alpha`, `reference`, `weight`, `lower`, `upper` and `kink` are nodal arrays, or numbers if they are uniform.
    """

    def __init__(self, layout: Layout, **settings: Any) -> None:
        """The settings are `alpha`, `reference`, `bounds` and `penalty`, as the user gave them."""
        self.layout = layout
        self._read(settings)

    def replace(self, **settings: Any) -> "Regulariser":
        other = copy.copy(self)
        other._read(settings)
        return other

    def with_penalties(self, penalties: list[Penalty]) -> "Regulariser":
        """Return a copy with penalties that already hold nodal values."""
        other = copy.copy(self)
        other._set_penalties(penalties)
        return other

    def _read(self, settings: dict[str, Any]) -> None:
        layout = self.layout

        def given(name: str, *default: Any) -> Any:
            return zip(layout.controls, layout.each(name, settings[name], *default), strict=True)

        if "alpha" in settings:
            self.alphas = [number(control.label("alpha"), alpha, at_least=0) for control, alpha in given("alpha")]
            self.alpha = self.joined(self.alphas)
        if "reference" in settings:
            self.reference = self.joined([control.values("reference", data) for control, data in given("reference", 0)])
        if "bounds" in settings:
            lower, upper = zip(*(_bounds(*pair) for pair in given("bounds", None)), strict=True)
            self.lower, self.upper = self.joined(lower), self.joined(upper)
            self.kink = np.clip(0.0, self.lower, self.upper)
        if "penalty" in settings:
            self._set_penalties([_penalty(*pair) for pair in given("penalty", None)])
        for (control, sparsest), penalty in zip(layout.split(self.sparsest()), self.penalties, strict=True):
            if isinstance(penalty, SupportBudget) and control.support(sparsest) > penalty.share:
                raise ValueError("bounds exclude zero on more than the SupportBudget's share. Relax one of them.")

    def _set_penalties(self, penalties: list[Penalty]) -> None:
        self.penalties, self.weight = penalties, self.joined([penalty.weight for penalty in penalties])
        if self.layout.any(~(np.isfinite(self.weight) & np.greater_equal(self.weight, 0))):
            raise ValueError("penalty has a weight that is negative or not finite. Make its weight at least 0.")

    def joined(self, parts: Any) -> Any:
        """Join a number or an array for each control. What is uniform stays a number, which is faster."""
        values = self._concatenated(parts)
        largest = self.layout.max(values)
        return values if self.layout.any(values != largest) else largest

    def _concatenated(self, parts: Any) -> Array:
        pairs = zip(parts, self.layout.controls, strict=True)
        return np.concatenate([np.broadcast_to(part, control.weights.shape) for part, control in pairs], dtype=float)

    def parts(self, u: Array) -> list[tuple[Penalty, Array, Control]]:
        pairs = zip(self.penalties, self.layout.split(u), strict=True)
        return [(penalty, part, control) for penalty, (control, part) in pairs]

    def sparsest(self) -> Array:
        """Return zero, clipped to the bounds."""
        return np.zeros_like(self.layout.weights) + self.kink

    def clip(self, u: Array) -> Array:
        return np.clip(u, self.lower, self.upper)

    def value(self, u: Array) -> float:
        distance = u - self.reference
        penalty = sum(penalty.value(part, control) for penalty, part, control in self.parts(u))
        return self.layout.inner(self.alpha * distance, distance) / 2 + penalty

    def h(self, u: Array) -> float:
        return float(sum(penalty.h(part, control) for penalty, part, control in self.parts(u)))

    def subgradient(self, u: Array, gradient: Array | None = None) -> Array:
        """Return a subgradient of h. F's gradient at u, if it is given, settles any choice."""
        if gradient is None:
            parts = [penalty.subgradient(part, control) for penalty, part, control in self.parts(u)]
        else:
            pull = self.alpha * self.reference - gradient
            pull *= np.where(pull > 0, self.upper > 0, self.lower < 0)
            pairs = zip(self.parts(u), self.layout.split(pull), strict=True)
            parts = [penalty._steered_subgradient(part, own, control) for (penalty, part, control), (_, own) in pairs]
        v = self._concatenated(parts)
        if self.layout.any(~np.isfinite(v)):
            raise ValueError("penalty gave a subgradient that is NaN or infinite. Give it a finite value, also at 0.")
        return v

    def pointwise(self, v: Any, rho: float = 0.0) -> Pointwise:
        """Return the part of g + rho/2 ||.||^2 - <v, .> that is not F."""
        return Pointwise(
            self.alpha + rho, self.alpha * self.reference + v, self.weight, self.kink, self.lower, self.upper
        )

    def thresholds(self, gradient: Array) -> Array:
        """Return the L1 weight that holds each node at its sparsest value, given F's gradient there."""
        pull = self.alpha * (self.reference - self.kink) - gradient
        return abs(pull) * np.where(pull > 0, self.upper > self.kink, self.lower < self.kink)

    def describe(self) -> dict[str, str]:
        """Return the settings in words."""

        def each(texts: list[str]) -> str:
            return ", ".join(
                text if key is None else f"{key}: {text}" for key, text in zip(self.layout.keys, texts, strict=True)
            )

        def extent(data: Any) -> list[str]:
            ends = [
                (-c.max(-part), c.max(part)) for c, part in self.layout.split(np.zeros_like(self.layout.weights) + data)
            ]
            return [f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}" for low, high in ends]

        return {
            "alpha": each([f"{alpha:.6g}" for alpha in self.alphas]),
            "penalty": each(["none" if isinstance(p, NoPenalty) else repr(p) for p in self.penalties]),
            "bounds": each(
                [f"[{low}, {high}]" for low, high in zip(extent(self.lower), extent(self.upper), strict=True)]
            ),
            "reference": each(extent(self.reference)),
        }


class NoPenalty(L1):
    def __init__(self) -> None:
        super().__init__(0)


def _penalty(control: Control, penalty: Any) -> Penalty:
    if penalty is None:
        return NoPenalty()
    return instance(control.label("penalty"), penalty, Penalty, "None, or a Penalty such as L1(1e-3)")._on(control)


def _or(default: float, side: Any) -> Any:
    return default if side is None else side


def _bounds(control: Control, bounds: Any) -> tuple[Array, Array]:
    name = control.label("bounds")
    bounds = (None, None) if bounds is None else bounds
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TypeError(f"{name} is not a pair. Pass (lower, upper), with None for a side that is free.")
    lower, upper = (
        control.values("bounds", mapped(partial(_or, free), side), infinite=True)
        for side, free in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if control.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ValueError(
            f"{name} are crossed at some nodes, so no control fits. Pass (lower, upper) with lower <= upper."
        )
    return lower, upper
