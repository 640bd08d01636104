"""All of f but F: the alpha term, the penalties and the bounds."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dcocp.aliases import Array, Expression, Nodal
from dcocp.errors import instance, number
from dcocp.penalties.base import Penalty
from dcocp.penalties.norms import L1
from dcocp.penalties.profile import Minorants
from dcocp.penalties.terms import Term, flattened, minorants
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
        Nodal arrays, or numbers if they are uniform. The kink is the value within the bounds that is nearest to zero.
    alphas : list of float
        One for each field.
    terms, field_terms : list of Term, and one such list for each field
        The penalties, flattened. The weights, the variation and h are sums over them.
    groups, field_groups : Groups, and list of Groups
        Of the control and of each field. Where a penalty has none, each entry is its own.
    group_weight : ndarray or None
        That of each group's size, if any penalty has groups.
    variation : Variation or None
    """

    def __init__(self, layout: Layout, **settings: Any) -> None:
        """The settings are `alpha`, `reference`, `bounds` and `penalty`, as the user gave them."""
        self.layout = layout
        self._given = settings
        self._read(settings)

    def _read(self, settings: dict[str, Any]) -> None:
        """Set the attributes that follow from these settings."""
        layout = self.layout

        def given(name: str, *default: Any) -> Any:
            return zip(layout.fields, layout.each(name, settings[name], *default), strict=True)

        if "alpha" in settings:
            self.alphas = [number(field.label("alpha"), alpha, at_least=0) for field, alpha in given("alpha")]
            self.alpha = self.joined(self.alphas)
        if "reference" in settings:
            self.reference = self.joined([field.control("reference", data) for field, data in given("reference", 0)])
        if "bounds" in settings:
            pairs = [_bounds(field, bounds) for field, bounds in given("bounds", None)]
            self._given_lower = self.joined([lower for lower, _ in pairs])
            self._given_upper = self.joined([upper for _, upper in pairs])
        if "penalty" in settings:
            self._penalties = [_penalty(field, penalty) for field, penalty in given("penalty", None)]
            self._set_terms(flattened(self._penalties, layout))
        self._set_domain()

    def _set_terms(self, terms: list[Term]) -> None:
        layout = self.layout
        self.terms = terms
        self.field_terms = [[term for term in terms if term.field == k] for k in range(len(layout.fields))]
        self.field_groups: list[groups.Groups] = []
        weights = []
        group_weights = []
        for field, own in zip(layout.fields, self.field_terms, strict=True):
            grouped = [term for term in own if term.over]
            own_groups = grouped[0].groups if grouped else groups.Singletons(field)
            self.field_groups.append(own_groups)
            weights.append(sum(term.penalty.weight for term in own if not term.over))
            group_weight = sum(term.penalty.weight for term in grouped)
            group_weights.append(np.broadcast_to(group_weight, own_groups.weights.shape))
        self.weight = self.joined(weights)
        self.groups = groups.joined(layout, self.field_groups)
        self.group_weight = np.concatenate(group_weights, dtype=float) if any(term.over for term in terms) else None
        for weight in (self.weight, 0 if self.group_weight is None else self.group_weight):
            if layout.any(~(np.isfinite(weight) & np.greater_equal(weight, 0))):
                raise ValueError("penalty has a weight that is negative or not finite. Make its weight at least 0.")
        self.variation = _joined_variation(terms, layout)

    def _set_domain(self) -> None:
        lower = self._filled(self._given_lower)
        upper = self._filled(self._given_upper)
        for term in self.terms:
            lower[term.entries], upper[term.entries] = term.domain(self.alphas[term.field], lower, upper)
        self._set_bounds(self._compact(lower), self._compact(upper))

    def _set_bounds(self, lower: Nodal, upper: Nodal) -> None:
        self.lower = lower
        self.upper = upper
        self.kink = np.clip(0.0, lower, upper)

    # Changed copies

    def replace(self, **settings: Any) -> "Regulariser":
        """Return a copy with other settings. A new `measure` has new nodes, so then all settings are read again."""
        if "measure" in settings:
            return Regulariser(Layout(self.layout.nesting, settings.pop("measure")), **self._given | settings)
        other = copy.copy(self)
        other._given = self._given | settings
        other._read(settings)
        return other

    def within(self, lower: Nodal, upper: Nodal) -> "Regulariser":
        """Return a copy with narrower bounds."""
        other = copy.copy(self)
        other._set_bounds(lower, upper)
        return other

    def held_at(self, u: Array) -> "Regulariser":
        """Return a copy whose bounds keep each node from where its penalty would jump up from u."""
        if not self.jumps:
            return self
        lower = self._filled(self.lower)
        upper = self._filled(self.upper)
        for term in self.terms:
            lower[term.entries], upper[term.entries] = term.fixed_support(u, lower, upper)
        return self.within(self._compact(lower), self._compact(upper))

    def with_terms(self, terms: list[Term]) -> "Regulariser":
        """Return a copy with other terms, for an auxiliary problem. Its bounds and its description stay as they are."""
        other = copy.copy(self)
        other._set_terms(terms)
        return other

    def _with_penalties(self, changes: dict[Term, Penalty]) -> "Regulariser":
        """Return a copy in which these terms have other penalties, in its description too."""
        new = {id(term.penalty): penalty for term, penalty in changes.items()}
        penalties = [penalty.mapped(lambda old: new.get(id(old), old)) for penalty in self._penalties]
        other = self.with_terms(flattened(penalties, self.layout))
        other._penalties = penalties
        return other

    # Paths

    def swept_terms(self) -> list[Term]:
        """Return the terms that a path sweeps: in each field, the first that has a number."""
        swept = []
        for terms in self.field_terms:
            swept += [term for term in terms if term.penalty.is_swept and term.penalty is not NO_PENALTY][:1]
        return swept

    def swept(self, value: float) -> "Regulariser":
        """Return the copy for this number of a path."""
        other = self._with_penalties({term: term.penalty.swept(value) for term in self.swept_terms()})
        other._set_domain()
        return other

    def split_at_swept_terms(self) -> tuple[list[Term], "Regulariser"]:
        """Return the swept terms, convexified and at the number 1, and the regulariser of the others.

        If nothing is swept, they are L1 on every field. The others leave out budgets and discontinuous penalties, whose
        choices no slope describes, but keep their bounds.
        """
        swept = self.swept_terms() or [terms[0] for terms in self.field_terms]
        others = []
        for term in self.terms:
            penalty = term.penalty
            if not (term in swept or penalty is NO_PENALTY or penalty.adapts_beta or penalty.is_discontinuous):
                others.append(term)
        return [term.convexified().swept(1.0) for term in swept], self.with_terms(others)

    # Budgets, whose betas a solve raises in stages. A list of betas has one for each field, or None.

    @property
    def has_budget(self) -> bool:
        return bool(self._budgets())

    def _budgets(self) -> list[Term]:
        return [term for term in self.terms if term.penalty.adapts_beta]

    def _by_field(self, betas: Sequence[float | None]) -> list[float | None]:
        known = {term.field: beta for term, beta in zip(self._budgets(), betas, strict=True)}
        return [known.get(k) for k in range(len(self.layout.fields))]

    def budget_betas(self) -> list[float | None]:
        """Return the present betas."""
        return self._by_field([term.penalty.beta for term in self._budgets()])

    def needs_first_betas(self, keep: bool) -> bool:
        """Say whether `first_betas` could differ from the present ones."""
        return any(keep or not term.penalty.beta for term in self._budgets())

    def first_betas(self, gradient: Array, keep: bool) -> list[float | None]:
        """Return the first stage's betas, given F's gradient. `keep` says that the start is nearly the answer."""
        thresholds = self.thresholds(gradient)
        betas = [term.penalty.first_beta(term.sizes(thresholds), keep, term.groups) for term in self._budgets()]
        return self._by_field(betas)

    def next_betas(self, u: Array, sigma: float) -> list[float | None]:
        """Return the next stage's betas, with None also for each budget that u keeps within."""
        return self._by_field([term.penalty.next_beta(term.sizes(u), sigma, term.groups) for term in self._budgets()])

    def with_budgets_held(self) -> "Regulariser":
        """Return a copy for a start that is within the budgets, in which they keep its zeros and need no beta."""
        if not self.has_budget:
            return self
        return self.with_terms([dataclasses.replace(term, penalty=term.penalty.held()) for term in self.terms])

    def with_betas(self, betas: Sequence[float | None]) -> "Regulariser":
        """Return a copy with these betas. None keeps one as it is."""
        changes = {}
        for term in self._budgets():
            beta = betas[term.field]
            if beta is not None:
                changes[term] = term.penalty.with_beta(beta)
        return self._with_penalties(changes)

    # What the penalties claim

    @property
    def is_convex(self) -> bool:
        """Whether h is known to be zero."""
        return all(term.penalty.is_convex for term in self.terms)

    @property
    def jumps(self) -> bool:
        """Whether a penalty is discontinuous."""
        return any(term.penalty.is_discontinuous for term in self.terms)

    def is_global(self, u: Array) -> bool:
        """Say whether u is known to be the global minimiser, if F is convex and u is a critical point."""
        for alpha, terms in zip(self.alphas, self.field_terms, strict=True):
            nonconvex = [term for term in terms if not term.penalty.is_convex]
            if len(nonconvex) > 1:  # each would count on all of alpha
                return False
            if not all(term.penalty.is_global(term.sizes(u), alpha, term.groups) for term in nonconvex):
                return False
        return True

    def minorants(self) -> list[Minorants | None]:
        """Return those of each field's penalty, or None where none are known."""
        return [minorants(terms) for terms in self.field_terms]

    # Nodal arrays

    def joined(self, parts: Sequence[Nodal]) -> Nodal:
        """Join a number or an array for each field."""
        pairs = zip(parts, self.layout.fields, strict=True)
        arrays = [np.broadcast_to(part, field.weights.shape) for part, field in pairs]
        return self._compact(np.concatenate(arrays, dtype=float))

    def _compact(self, values: Array) -> Nodal:
        largest = self.layout.max(values)
        return values if self.layout.any(values != largest) else largest

    def _filled(self, data: Nodal) -> Array:
        return np.full(self.layout.weights.shape, data, dtype=float)

    def each(self, data: Nodal) -> list[Array]:
        """Undo `joined`, giving arrays that must not be written to."""
        return [part for _, part in self.layout.split(np.broadcast_to(data, self.layout.weights.shape))]

    def each_group(self, data: Array) -> list[Array]:
        """Split an array that has a number for each group."""
        return np.split(data, np.cumsum([len(own.weights) for own in self.field_groups])[:-1])

    # The domain

    def sparsest(self) -> Array:
        """Return zero, clipped to the bounds."""
        return np.zeros_like(self.layout.weights) + self.kink

    def origin(self) -> Nodal:
        """Return the control from which sizes are measured. It moves with a shift of the reference and the bounds."""
        return np.clip(self.reference, self.lower, self.upper)

    def clip(self, u: Array) -> Array:
        return np.clip(u, self.lower, self.upper)

    def admitted(self, u: Array) -> Array:
        """Return the projection of u, which is within the bounds, on the controls that a result may hold."""
        u = u.copy()
        sparsest = np.broadcast_to(self.kink, u.shape)
        for term in self.terms:
            u[term.entries] = term.projection(u, sparsest)
        return u

    def feasible(self, u: Array) -> Array | None:
        """Return u within the bounds, or None if it breaks them by more than round-off."""
        clipped = self.clip(u)
        noise = OUTSIDE * self.layout.max(abs(u))
        if self.layout.max(abs(u - clipped)) > noise:
            return None
        # Bernstein coefficients come back from a Function with round-off, which would miss a penalty's levels.
        admitted = self.admitted(clipped) if any(self.layout.bases) else clipped
        return clipped if self.layout.max(abs(admitted - clipped)) > noise else admitted

    # Values and slopes

    def value(self, u: Array) -> float:
        distance = u - self.reference
        penalty = sum(term.value(u) for term in self.terms)
        return self.layout.inner(self.alpha * distance, distance) / 2 + penalty

    def h(self, u: Array) -> float:
        return float(sum(term.h(u) for term in self.terms))

    def subgradient(self, u: Array, gradient: Array | None = None) -> Array:
        """Return a subgradient of h. F's gradient at u, if it is given, breaks any tie."""
        v = np.zeros_like(u)
        if gradient is None:
            for term in self.terms:
                v[term.entries] += term.subgradient(u)
        else:
            descent = self.alpha * self.reference - gradient
            descent *= np.where(descent > 0, self.upper > 0, self.lower < 0)
            for term in self.terms:
                v[term.entries] += term.tie_breaking_subgradient(u, descent)
        if self.layout.any(~np.isfinite(v)):
            raise ValueError("penalty gave a subgradient that is NaN or infinite. Give it a finite value, also at 0.")
        return v

    def slope(self, u: Control) -> Array:
        """Return F's gradient at an evaluated control, plus the variation's as its dual variable gives that."""
        return u.gradient if self.variation is None else self.variation.added(u)

    def steepest(self) -> Nodal:
        """Return about the largest slope that the convex terms of the penalties can have at each entry."""
        slope = self.weight if self.group_weight is None else self.weight + self.groups.spread(self.group_weight)
        return slope if self.variation is None else slope + self.variation.largest_divergence

    def thresholds(self, gradient: Array) -> Array:
        """Return the L1 weight that holds each node at its sparsest value, given F's gradient there."""
        descent = self.alpha * (self.reference - self.kink) - gradient
        return abs(descent) * np.where(descent > 0, self.upper > self.kink, self.lower < self.kink)

    def support(self, u: Array) -> float:
        """Return the share of the measure on which u, or its group, is not zero."""
        return self.layout.support(self.groups.spread(self.groups.total(abs(u))))

    def describe(self) -> dict[str, str]:
        """Return the settings in words. Saved files hold them, and a checkpoint is known by them."""
        ends = zip(self._extents(self.lower), self._extents(self.upper), strict=True)
        return {
            "alpha": self._named([f"{alpha:.6g}" for alpha in self.alphas]),
            "penalty": self._named(["none" if penalty is NO_PENALTY else repr(penalty) for penalty in self._penalties]),
            "bounds": self._named([f"[{lower}, {upper}]" for lower, upper in ends]),
            "reference": self._named(self._extents(self.reference)),
        }

    def _named(self, texts: list[str]) -> str:
        pairs = zip(self.layout.keys, texts, strict=True)
        return ", ".join(text if key is None else f"{key}: {text}" for key, text in pairs)

    def _extents(self, data: Nodal) -> list[str]:
        texts = []
        for field, part in self.layout.split(np.zeros_like(self.layout.weights) + data):
            low = -field.max(-part)
            high = field.max(part)
            texts.append(f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}")
        return texts


def _penalty(field: FieldSpace, penalty: Penalty | None) -> Penalty:
    if penalty is None:
        return NO_PENALTY
    return instance(field.label("penalty"), penalty, Penalty, "None, or a Penalty such as L1(1e-3)").at_nodes(field)


def _joined_variation(terms: list[Term], layout: Layout) -> Variation | None:
    """Return the terms' total variations as one, on the whole control."""
    differences = []
    weights = []
    for term in terms:
        variation = term.penalty.total_variation()
        if variation is not None and layout.any(variation.weights > 0):
            differences.append((variation.differences, term.entries.start))
            weights.append(variation.weights)
    return Variation(stacked(layout, differences), np.concatenate(weights)) if weights else None


def _or(default: float, side: Expression | None) -> Expression:
    return default if side is None else side


def _bounds(field: FieldSpace, bounds: Any) -> tuple[Array, Array]:
    name = field.label("bounds")
    bounds = (None, None) if bounds is None else bounds
    bounds = bounds.tolist() if isinstance(bounds, np.ndarray) else bounds
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        raise TypeError(f"{name} is not a pair. Pass (lower, upper), with None for a side that is free.")
    lower = field.values("bounds", mapped(partial(_or, -math.inf), bounds[0]), infinite=True)
    upper = field.values("bounds", mapped(partial(_or, math.inf), bounds[1]), infinite=True)
    if field.any((lower > upper) | (lower == math.inf) | (upper == -math.inf)):
        raise ValueError(
            f"{name} are crossed at some nodes, so no control fits. Pass (lower, upper) with lower <= upper."
        )
    return field.bounds(lower, upper)
