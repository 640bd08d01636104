"""All of f but F: the alpha term, the penalties and the bounds."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dcocp.aliases import Array, Expression, Nodal
from dcocp.errors import instance, number
from dcocp.penalties.base import Grouping, Penalty
from dcocp.penalties.norms import L1
from dcocp.space import Control, FieldSpace, Layout, groups
from dcocp.space.differences import Variation, stacked
from dcocp.space.nests import mapped

NO_PENALTY = L1(0)
OUTSIDE = 1e-12  # of a control's largest value: breaking the bounds by less is round-off


class Regulariser:
    """alpha/2 ||u - reference||^2 + weight ||u||_1 + the groups' norms + a variation - h(u), on lower <= u <= upper.

    Attributes
    ----------
    alpha, reference, weight, lower, upper, kink : ndarray or float
        Nodal arrays, or numbers if they are uniform.
    groups, field_groups : Groups, and list of Groups
        Of the control and of each field. Where a penalty has none, each entry is its own.
    group_weight : ndarray or None
        That of each group's size, if any penalty has groups.
    variation : Variation or None
    """

    def __init__(self, layout: Layout, **settings: Any) -> None:
        """The settings are `alpha`, `reference`, `bounds` and `penalty`, as the user gave them."""
        self.layout, self._given = layout, settings
        self._read(settings)

    def replace(self, **settings: Any) -> "Regulariser":
        """Return a copy with other settings. A new `measure` has new nodes, so then all settings are read again."""
        if "measure" in settings:
            return Regulariser(Layout(self.layout.nesting, settings.pop("measure")), **self._given | settings)
        other = copy.copy(self)
        other._given = self._given | settings
        other._read(settings)
        return other

    def with_betas(self, betas: Sequence[float | None]) -> "Regulariser":
        """Return a copy with a new beta for each field's penalty. None keeps one as it is."""
        other, pairs = copy.copy(self), zip(self.penalties, betas, strict=True)
        other._set_penalties([p if beta is None or p is NO_PENALTY else p.with_beta(beta) for p, beta in pairs])
        return other

    def swept(self, value: float) -> "Regulariser | None":
        """Return the copy for this number of a path, or None if no penalty has a number to sweep."""
        swept = [None if penalty is NO_PENALTY else penalty.swept(value) for penalty in self.penalties]
        if all(penalty is None for penalty in swept):
            return None
        other = copy.copy(self)
        other._set_penalties([new or old for new, old in zip(swept, self.penalties, strict=True)])
        other._set_domain()
        return other

    def as_l1(self, weight: float) -> "Regulariser":
        """Return a copy in which each field's penalty, or the first of a sum, is convex and has this weight."""
        other = copy.copy(self)
        other._set_penalties([penalty.as_l1(weight) or L1(weight) for penalty in self.penalties])
        return other

    def within(self, lower: Nodal, upper: Nodal) -> "Regulariser":
        """Return a copy with narrower bounds."""
        other = copy.copy(self)
        other.lower, other.upper, other.kink = lower, upper, np.clip(0.0, lower, upper)
        return other

    def held_at(self, u: Array) -> "Regulariser":
        """Return a copy whose bounds keep each node from where its penalty would jump up from u."""
        if not self.jumps:
            return self
        parts = zip(self.penalties, *map(self.each, (u, self.lower, self.upper)), strict=True)
        lower, upper = zip(*(penalty.held(*values) for penalty, *values in parts), strict=True)
        return self.within(self.joined(lower), self.joined(upper))

    @property
    def jumps(self) -> bool:
        return any(penalty.jumps for penalty in self.penalties)

    def _read(self, settings: dict[str, Any]) -> None:
        layout = self.layout

        def given(name: str, *default: Any) -> Any:
            return zip(layout.fields, layout.each(name, settings[name], *default), strict=True)

        if "alpha" in settings:
            self.alphas = [number(field.label("alpha"), alpha, at_least=0) for field, alpha in given("alpha")]
            self.alpha = self.joined(self.alphas)
        if "reference" in settings:
            self.reference = self.joined([field.control("reference", data) for field, data in given("reference", 0)])
        if "bounds" in settings:
            lower, upper = zip(*(_bounds(*pair) for pair in given("bounds", None)), strict=True)
            self._bounds = self.joined(lower), self.joined(upper)
        if "penalty" in settings:
            self._set_penalties([_penalty(*pair) for pair in given("penalty", None)])
        self._set_domain()

    def _set_domain(self) -> None:
        parts = zip(self.penalties, self.alphas, *map(self.each, self._bounds), self.layout.fields, strict=True)
        lower, upper = zip(*(penalty.domain(*settings) for penalty, *settings in parts), strict=True)
        self.lower, self.upper = self.joined(lower), self.joined(upper)
        self.kink = np.clip(0.0, self.lower, self.upper)

    def _set_penalties(self, penalties: list[Penalty]) -> None:
        self.penalties, self.weight = penalties, self.joined([penalty.weight for penalty in penalties])
        pairs = zip(penalties, self.layout.fields, strict=True)
        groupings = [penalty.grouping or Grouping(groups.Singletons(field), 0.0) for penalty, field in pairs]
        self.field_groups = [own for own, _ in groupings]
        self.groups, self.group_weight = groups.joined(self.layout, self.field_groups), None
        if any(penalty.grouping for penalty in penalties):
            self.group_weight = np.concatenate([weight + 0 * own.weights for own, weight in groupings])
        for weight in (self.weight, 0 if self.group_weight is None else self.group_weight):
            if self.layout.any(~(np.isfinite(weight) & np.greater_equal(weight, 0))):
                raise ValueError("penalty has a weight that is negative or not finite. Make its weight at least 0.")
        self.variation = self._joined_variation()

    def _joined_variation(self) -> Variation | None:
        places = np.cumsum([0, *(len(field.weights) for field in self.layout.fields)])
        found = [(each, place) for p, place in zip(self.penalties, places, strict=False) for each in p.total_variations]
        if not (found := [(each, place) for each, place in found if self.layout.any(each.weights > 0)]):
            return None
        differences = stacked(self.layout, [(each.differences, place) for each, place in found])
        return Variation(differences, np.concatenate([each.weights for each, _ in found]))

    def joined(self, parts: Sequence[Nodal]) -> Nodal:
        """Join a number or an array for each field."""
        values = self._concatenated(parts)
        largest = self.layout.max(values)
        return values if self.layout.any(values != largest) else largest

    def _concatenated(self, parts: Sequence[Nodal]) -> Array:
        pairs = zip(parts, self.layout.fields, strict=True)
        return np.concatenate([np.broadcast_to(part, field.weights.shape) for part, field in pairs], dtype=float)

    def each(self, data: Nodal) -> list[Array]:
        """Undo `joined`, giving arrays that must not be written to."""
        return [part for _, part in self.layout.split(np.broadcast_to(data, self.layout.weights.shape))]

    def each_group(self, data: Array) -> list[Array]:
        """Split an array that has a number for each group."""
        return np.split(data, np.cumsum([len(own.weights) for own in self.field_groups])[:-1])

    def parts(self, u: Array) -> list[tuple[Penalty, Array, FieldSpace]]:
        pairs = zip(self.penalties, self.layout.split(u), strict=True)
        return [(penalty, part, field) for penalty, (field, part) in pairs]

    def sparsest(self) -> Array:
        """Return zero, clipped to the bounds."""
        return np.zeros_like(self.layout.weights) + self.kink

    def clip(self, u: Array) -> Array:
        return np.clip(u, self.lower, self.upper)

    def admitted(self, u: Array) -> Array:
        """Return a control near u, which is within the bounds, that a result may hold."""
        pairs = zip(self.parts(u), self.each(self.kink), strict=True)
        return np.concatenate([penalty.admitted(part, kink, field) for (penalty, part, field), kink in pairs])

    def feasible(self, u: Array) -> Array | None:
        """Return u within the bounds, or None if it breaks them by more than round-off."""
        clipped, noise = self.clip(u), OUTSIDE * self.layout.max(abs(u))
        if self.layout.max(abs(u - clipped)) > noise:
            return None
        # Bernstein coefficients come back from a Function with round-off, which would miss a penalty's levels.
        admitted = self.admitted(clipped) if any(self.layout.bases) else clipped
        return clipped if self.layout.max(abs(admitted - clipped)) > noise else admitted

    def value(self, u: Array) -> float:
        distance = u - self.reference
        penalty = sum(penalty.value(part, field) for penalty, part, field in self.parts(u))
        return self.layout.inner(self.alpha * distance, distance) / 2 + penalty

    def support(self, u: Array) -> float:
        """Return the share of the measure on which u, or its group, is not zero."""
        return self.layout.support(self.groups.spread(self.groups.total(abs(u))))

    def steepest(self) -> Nodal:
        """Return about the largest slope that the convex terms of the penalties can have at each entry."""
        slope = self.weight if self.group_weight is None else self.weight + self.groups.spread(self.group_weight)
        return slope if self.variation is None else slope + self.variation.largest_tension

    def slope(self, u: Control) -> Array:
        """Return F's gradient at an evaluated control, plus the variation's as its flux gives that."""
        return u.gradient if self.variation is None else self.variation.added(u)

    def h(self, u: Array) -> float:
        return float(sum(penalty.h(part, field) for penalty, part, field in self.parts(u)))

    def subgradient(self, u: Array, gradient: Array | None = None) -> Array:
        """Return a subgradient of h. F's gradient at u, if it is given, settles any choice."""
        if gradient is None:
            parts = [penalty.subgradient(part, field) for penalty, part, field in self.parts(u)]
        else:
            pull = self.alpha * self.reference - gradient
            pull *= np.where(pull > 0, self.upper > 0, self.lower < 0)
            pairs = zip(self.parts(u), self.layout.split(pull), strict=True)
            parts = [penalty.steered_subgradient(part, own, field) for (penalty, part, field), (_, own) in pairs]
        v = self._concatenated(parts)
        if self.layout.any(~np.isfinite(v)):
            raise ValueError("penalty gave a subgradient that is NaN or infinite. Give it a finite value, also at 0.")
        return v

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

        def extent(data: Nodal) -> list[str]:
            ends = [
                (-c.max(-part), c.max(part)) for c, part in self.layout.split(np.zeros_like(self.layout.weights) + data)
            ]
            return [f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}" for low, high in ends]

        return {
            "alpha": each([f"{alpha:.6g}" for alpha in self.alphas]),
            "penalty": each(["none" if p is NO_PENALTY else repr(p) for p in self.penalties]),
            "bounds": each(
                [f"[{low}, {high}]" for low, high in zip(extent(self.lower), extent(self.upper), strict=True)]
            ),
            "reference": each(extent(self.reference)),
        }


def _penalty(field: FieldSpace, penalty: Penalty | None) -> Penalty:
    if penalty is None:
        return NO_PENALTY
    return instance(field.label("penalty"), penalty, Penalty, "None, or a Penalty such as L1(1e-3)").at_nodes(field)


def _or(default: float, side: Expression | None) -> Expression:
    return default if side is None else side


def _bounds(field: FieldSpace, bounds: Any) -> tuple[Array, Array]:
    name = field.label("bounds")
    bounds = (None, None) if bounds is None else bounds
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TypeError(f"{name} is not a pair. Pass (lower, upper), with None for a side that is free.")
    lower, upper = (
        field.values("bounds", mapped(partial(_or, free), side), infinite=True)
        for side, free in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if field.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ValueError(
            f"{name} are crossed at some nodes, so no control fits. Pass (lower, upper) with lower <= upper."
        )
    return field.bounds(lower, upper)
