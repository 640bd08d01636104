"""A problem's penalties as a flat list of terms. A term is a scalar penalty P of the sizes of one field's groups:

    term(u) = P(s),   s = the size of u in each group.

Without a `Group`, each entry is its own group, and its size is its value. So no scalar penalty knows about groups.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.penalties.base import Penalty, Summand, has_one_profile
from dcocp.penalties.norms import L1
from dcocp.penalties.profile import Minorants, Profile
from dcocp.space import Layout
from dcocp.space.groups import Groups, Singletons


@dataclass(frozen=True, eq=False)
class Term:
    """One scalar penalty in its place. The methods are those of `Penalty`, for arrays of the whole control.

    Attributes
    ----------
    field : int
        Its field's place in the layout.
    entries : slice
        Where that field lies in a control's values. An array that a method returns has these entries only.
    groups : Groups
    penalty : Penalty
    over : str or None
        What its `Group` is over, if it has one.
    """

    field: int
    entries: slice
    groups: Groups
    penalty: Penalty
    over: str | None = None

    def sizes(self, u: Array) -> Array:
        return self.groups.sizes(u[self.entries])

    def value(self, u: Array) -> float:
        return self.penalty.value(self.sizes(u), self.groups)

    def h(self, u: Array) -> float:
        return self.penalty.h(self.sizes(u), self.groups)

    def subgradient(self, u: Array) -> Array:
        """By the chain rule, it has u's direction in each group."""
        slopes = self.penalty.subgradient(self.sizes(u), self.groups)
        return self.groups.along(u[self.entries], slopes)

    def tie_breaking_subgradient(self, u: Array, descent: Array) -> Array:
        """A group at zero has no direction, and takes that of `descent`."""
        sizes = self.sizes(u)
        slopes = self.penalty.tie_breaking_subgradient(sizes, self.sizes(descent), self.groups)
        if not self.over:
            return slopes
        direction = np.where(self.groups.spread(sizes == 0), descent[self.entries], u[self.entries])
        return self.groups.along(direction, slopes)

    def projection(self, u: Array, sparsest: Array) -> Array:
        """A group is kept as it is, or dropped whole."""
        sizes = self.sizes(u)
        projected = self.penalty.projection(sizes, self.sizes(sparsest), self.groups)
        if not self.over:
            return projected
        return np.where(self.groups.spread(projected == sizes), u[self.entries], sparsest[self.entries])

    def domain(self, alpha: float, lower: Array, upper: Array) -> tuple[Array, Array]:
        least, largest = self.groups.size_range(lower[self.entries], upper[self.entries])
        least, largest = self.penalty.domain(alpha, least, largest, self.groups)
        return self._bounds_on_entries(least, largest, lower, upper)

    def fixed_support(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        least, largest = self.groups.size_range(lower[self.entries], upper[self.entries])
        least, largest = self.penalty.fixed_support(self.sizes(u), least, largest)
        return self._bounds_on_entries(least, largest, lower, upper)

    def _bounds_on_entries(self, least: Array, largest: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Narrow the bounds to this range of sizes. Of a group's size, a box can say only that it is zero."""
        if not self.over:
            return least, largest
        off = self.groups.spread(largest == 0)
        return np.where(off, 0.0, lower[self.entries]), np.where(off, 0.0, upper[self.entries])

    def swept(self, value: float) -> "Term":
        return replace(self, penalty=self.penalty.swept(value))

    def convexified(self) -> "Term":
        """Return the convex term of the same structure: beta times the groups' sizes, or times the total variation."""
        return self if self.penalty.total_variation() else replace(self, penalty=_l1(self.penalty.beta))

    def tangent(self, sparsest: Array) -> list["Term"]:
        """Return terms whose sum has this `convexified` term's directional derivatives at the sparsest control.

        Where a group's size s is not zero, it is smooth. Its tangent is an L1 norm with the weight |sparsest| / s.
        """
        if not self.over:
            return [self]
        sizes = self.sizes(sparsest)
        beta = self.penalty.beta
        beta_per_size = np.divide(beta, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        weight = self.groups.spread(beta_per_size) * abs(sparsest[self.entries])
        smooth = Term(self.field, self.entries, Singletons(self.groups.members), _l1(weight))
        return [replace(self, penalty=_l1(beta * (sizes == 0))), smooth]


def _l1(beta: Nodal) -> L1:
    return L1(0).with_beta(beta)


def flattened(penalties: list[Penalty], layout: Layout) -> list[Term]:
    """Return the terms of each field's penalty, which is `at_nodes`."""
    terms = []
    first = 0
    for k, (penalty, field) in enumerate(zip(penalties, layout.fields, strict=True)):
        entries = slice(first, first + len(field.weights))
        singletons = Singletons(field)
        for summand in penalty.summands():
            terms.append(Term(k, entries, summand.groups or singletons, summand.penalty, summand.over))
        first = entries.stop
    return terms


def minorants(terms: list[Term]) -> Minorants | None:
    """Return the minorants of the sum of one field's terms, or None if none are known."""
    if len(terms) == 1:
        return terms[0].penalty.minorants(terms[0].groups)
    if not has_one_profile([Summand(term.penalty, term.over) for term in terms]):
        return None
    nonconvex = [term for term in terms if not term.penalty.is_convex]
    family = minorants(nonconvex) if nonconvex else Minorants(Profile())
    if family is None:
        return None
    # The L1 terms on the same sizes join the profile. Beside groups, those on single entries stay in `weight`.
    same_sizes = [term for term in terms if term.over] or terms
    family.l1 = sum(term.penalty.weight for term in same_sizes if term.penalty.is_convex)
    return family
