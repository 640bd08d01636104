"""A sum of penalties, which is what `+` gives."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.penalties.base import Grouping, Penalty
from dcocp.penalties.norms import L1
from dcocp.penalties.profile import Minorants, Profile
from dcocp.space import FieldSpace, Space
from dcocp.space.differences import Variation
from dcocp.space.groups import Groups


class Sum(Penalty):
    """A path sweeps the first term that has a number to sweep. It has a relaxation if all terms but one are convex."""

    def __init__(self, *penalties: Penalty) -> None:
        self._terms = tuple(term for penalty in penalties for term in penalty.summands)
        if len({term.grouped_over for term in self._terms} - {None}) > 1:
            self._refuse("its groups overlap", "Group over one thing.")
        if sum(term.adapts_beta for term in self._terms) > 1:
            self._refuse("it has two budgets", "Keep one, and state the other as a Constraint.")
        if self.jumps and not self._has_one_shape():
            cure = "Beside L0 or Levels use L1 and TV; beside a Group of L0, also a Group of L1."
            self._refuse("a penalty that jumps needs the relaxation, and this sum has none", cure)

    def _refuse(self, cause: str, cure: str) -> None:
        raise ValueError(f"The penalty {self!r} cannot be solved, because {cause}. {cure}")

    def _has_one_shape(self) -> bool:
        """Say whether at most one term is not convex, and that acts on the groups if there are any."""
        bent = [term.grouped_over for term in self._terms if not term.is_l1]
        return bent in ([], [self.grouped_over])

    def _of(self, terms: Iterable[Penalty]) -> Self:
        other = copy.copy(self)
        other._terms = tuple(terms)
        return other

    def _with(self, k: int, change: Callable[[Penalty], Any]) -> Self:
        return self._of(change(term) if i == k else term for i, term in enumerate(self._terms))

    @property
    def summands(self) -> tuple[Penalty, ...]:
        return self._terms

    @property
    def weight(self) -> Nodal:
        return sum(term.weight for term in self._terms)

    @property
    def grouped_over(self) -> str | None:  # type: ignore[override]
        return next((term.grouped_over for term in self._terms if term.grouped_over), None)

    @property
    def grouping(self) -> Grouping | None:  # type: ignore[override]
        found = [term.grouping for term in self._terms if term.grouping]
        return Grouping(found[0].groups, sum(each.weight for each in found)) if found else None

    @property
    def total_variations(self) -> tuple[Variation, ...]:  # type: ignore[override]
        return tuple(variation for term in self._terms for variation in term.total_variations)

    @property
    def is_l1(self) -> bool:  # type: ignore[override]
        return all(term.is_l1 for term in self._terms)

    @property
    def jumps(self) -> bool:  # type: ignore[override]
        return any(term.jumps for term in self._terms)

    @property
    def ungroupable(self) -> str:  # type: ignore[override]
        return max(term.ungroupable for term in self._terms)

    def h(self, u: Array, space: Space) -> float:
        return sum(term.h(u, space) for term in self._terms)

    def value(self, u: Array, space: Space) -> float:
        return sum(term.value(u, space) for term in self._terms)

    def subgradient(self, u: Array, space: Space) -> Array:
        return sum((term.subgradient(u, space) for term in self._terms), np.zeros_like(u))

    def steered_subgradient(self, u: Array, pull: Array, space: Space) -> Array:
        return sum((term.steered_subgradient(u, pull, space) for term in self._terms), np.zeros_like(u))

    def minorants(self, space: Space) -> Minorants | None:
        """The L1 terms join the other one's profile. Beside groups, those at single nodes stay in `weight`."""
        bent = [term for term in self._terms if not term.is_l1]
        family = bent[0].minorants(space) if bent else Minorants(Profile())
        if family is None or not self._has_one_shape():
            return None
        linear = self._of(term for term in self._terms if term.is_l1)
        family.l1 += (linear.grouping.weight if linear.grouping else 0.0) if self.grouped_over else linear.weight
        return family

    def is_global(self, u: Array, alpha: float, space: Space) -> bool:
        bent = [term for term in self._terms if not term.is_l1]
        return len(bent) <= 1 and all(term.is_global(u, alpha, space) for term in bent)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        for term in self._terms:
            lower, upper = term.domain(alpha, lower, upper, space)
        return lower, upper

    def admitted(self, u: Array, sparsest: Array, space: Space) -> Array:
        for term in self._terms:
            u = term.admitted(u, sparsest, space)
        return u

    def held(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        for term in self._terms:
            lower, upper = term.held(u, lower, upper)
        return lower, upper

    # The sum's beta is that of the term which adapts it.

    @property
    def adapts_beta(self) -> bool:  # type: ignore[override]
        return any(term.adapts_beta for term in self._terms)

    @property
    def _lead(self) -> int:
        return int(np.argmax([term.adapts_beta for term in self._terms]))

    @property
    def beta(self) -> Any:
        return self._terms[self._lead].beta

    def with_beta(self, beta: Nodal) -> Self:
        return self._with(self._lead, lambda term: term.with_beta(beta))

    def first_beta(self, thresholds: Array, keep: bool, space: Space) -> float:
        return self._terms[self._lead].first_beta(thresholds, keep, space)

    def next_beta(self, u: Array, sigma: float, space: Space) -> float | None:
        return self._terms[self._lead].next_beta(u, sigma, space)

    def swept(self, value: float) -> Self | None:
        k = next((k for k, term in enumerate(self._terms) if term.swept(value)), None)
        return None if k is None else self._with(k, lambda term: term.swept(value))

    def as_l1(self, weight: float) -> Self:
        return self._with(0, lambda term: term.as_l1(weight) or L1(weight))

    def at_nodes(self, field: FieldSpace) -> Self:
        return self._of(term.at_nodes(field) for term in self._terms)

    def on_groups(self, groups: Groups) -> Self:
        return self._of(term.on_groups(groups) for term in self._terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


Penalty._sum = Sum  # the base class cannot import its own subclass
