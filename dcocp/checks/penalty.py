"""Whether a penalty's members belong together. I-ADCA and the judge take all three for granted:

    h(z) >= h(u) + <v, z - u>,    h((u + z) / 2) <= (h(u) + h(z)) / 2,    P(u) = integral of weight |u| - h(u),

where v is the subgradient at u. They are tested on seeded segments from u to z, of many sizes and within the bounds.
The first takes a short step along each, so that h's curvature cannot hide a wrong slope. A field's terms are tested as
their sum, on the control's own entries, since only that has to be convex.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.regulariser import Regulariser
from dcocp.penalties.terms import Term
from dcocp.tolerances import ROUND_OFF

MOST_ERROR = 1e-4  # of the penalty's change along a segment; a formula such as sqrt(1 + u^2) - 1 loses many digits
SHORT_STEP = 1e-5  # of a segment; a longer one has more curvature, and a shorter one more round-off
SCALES = np.geomspace(1e-4, 1e4, 17)  # of the control's typical size, which need not be near the penalty's thresholds
SPREAD = 0.7  # the sizes of a point's entries differ by this share, and so fill the gap to the next scale


class PenaltyErrors(NamedTuple):
    """The largest violation of each of the three, as a share of the terms in it. A NaN counts as 1."""

    subgradient: float = 0.0
    convexity: float = 0.0
    value: float = 0.0


def penalty_errors(regulariser: Regulariser, typical: Array) -> PenaltyErrors | None:
    """Test each field's penalty, near and far from a typical control. Return None if every h is known to be zero."""
    if regulariser.has_budget:  # whose beta may be 0 until a solve sets it
        first = regulariser.layout.max(regulariser.steepest()) or 1.0
        regulariser = regulariser.with_betas([beta or first for beta in regulariser.budget_betas()])
    found: list[PenaltyErrors] = []
    with np.errstate(all="ignore"):
        for terms in regulariser.field_terms:
            if not all(term.penalty.is_convex for term in terms):
                found += _FieldPenalty(regulariser, terms).errors(typical)
    return PenaltyErrors(*np.max(found, axis=0).tolist()) if found else None


class _FieldPenalty:
    """The sum of one field's terms. Arrays hold the whole control, and change only on that field."""

    def __init__(self, regulariser: Regulariser, terms: list[Term]) -> None:
        self.regulariser = regulariser
        self.terms = terms
        self.space = regulariser.layout
        self.random = np.random.default_rng(self.space.comm.rank)
        self.own = np.zeros_like(self.space.weights)
        self.own[terms[0].entries] = 1
        self.weight = np.zeros_like(self.own)
        for term in terms:
            self.weight[term.entries] += term.groups.spread(term.penalty.weight + np.zeros_like(term.groups.weights))

    def errors(self, typical: Array) -> Iterator[PenaltyErrors]:
        sparsest = self.regulariser.sparsest()
        size = self.space.max(self.own * abs(typical - sparsest)) or 1.0
        points = [(1.0, sparsest)]
        for scale in SCALES:
            signs = self.random.choice([-1, 1], len(sparsest))
            dense = scale * size * self.own * signs * self.random.uniform(1 - SPREAD, 1, len(sparsest))
            sparse = dense * self.random.choice([0, 1], len(sparsest))
            points += [(scale, sparsest + dense), (scale, sparsest + sparse)]
        yield PenaltyErrors()
        for scale, values in points:
            u = self.regulariser.clip(values)
            u = self.regulariser.admitted(u) if self.regulariser.jumps else u
            errors = np.max(list(self._at(u, u - sparsest, scale * size)), axis=0)
            # A right formula may overflow at sizes that no solve meets.
            yield PenaltyErrors(*np.nan_to_num(errors, nan=float(scale <= 1)))

    def _at(self, u: Array, radial: Array, size: float) -> Iterator[PenaltyErrors]:
        """Yield the errors at u, and on each segment from it."""
        h = self._h(u)
        subgradients = self._subgradients(u)
        yield PenaltyErrors(value=self._value_error(u))
        if self.space.any(~np.isfinite(subgradients)):
            yield PenaltyErrors(subgradient=math.nan)
            return
        held = self.regulariser.held_at(u)  # a penalty that jumps has to be convex only within these bounds
        shares = self.random.uniform(0, 1, len(u))
        noisy = size * self.own * self.random.normal(size=len(u))
        for d in (2 * shares * radial, -shares * radial, -2 * radial, size * self.own, -size * self.own, noisy, -noisy):
            yield self._along(u, held.clip(u + d), h, subgradients)

    def _along(self, u: Array, z: Array, h: float, subgradients: Array) -> PenaltyErrors:
        space = self.space
        d = z - u
        h_at_z = self._h(z)
        of_h = abs(h_at_z - h) + space.integral(abs(subgradients * d).max(axis=0))
        size = of_h + space.integral(self.weight * abs(d))
        if of_h <= MOST_ERROR * size:  # h is then negligible here, and its digits may all be round-off
            return PenaltyErrors()
        noise = ROUND_OFF * (abs(h) + abs(h_at_z) + space.integral(self.weight * abs(u)))
        near = u + SHORT_STEP * d
        tangent = h + max(space.inner(v, near - u) for v in subgradients)
        below_tangent = tangent - self._h(near) - noise
        above_chord = 0.0 if self.regulariser.jumps else self._h(u + d / 2) - (h + h_at_z) / 2 - noise
        return PenaltyErrors(below_tangent / (SHORT_STEP * size), above_chord / size)

    def _h(self, u: Array) -> float:
        """All ranks must take the same branches, even if the user's h has left out a reduction."""
        return self.space.max(sum(term.h(u) for term in self.terms))

    def _subgradients(self, u: Array) -> Array:
        """Return the plain one, and the one that breaks ties, as two rows."""
        descent = self.random.normal(size=len(u))
        v = np.zeros((2, len(u)))
        for term in self.terms:
            v[0, term.entries] += term.subgradient(u)
            v[1, term.entries] += term.tie_breaking_subgradient(u, descent)
        return v

    def _value_error(self, u: Array) -> float:
        parts = []
        for term in self.terms:
            variation = term.penalty.total_variation()
            convex = term.groups.integral(term.penalty.weight * abs(term.sizes(u)))
            parts += [convex, 0.0 if variation is None else variation.value(term.sizes(u)), -term.h(u), -term.value(u)]
        return self.space.max(abs(sum(parts)) / (sum(map(abs, parts)) or 1))
