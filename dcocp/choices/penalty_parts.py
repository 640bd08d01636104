"""A regulariser's terms as the parts of a dense problem, in the user's units. All of this is collective."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dcocp.aliases import Array, Indices, Nodal
from dcocp.checker.dense_problem import Indicators, NormSum
from dcocp.choices.actuators import Actuators, nonconvex_terms
from dcocp.choices.unknowns import Unknowns
from dcocp.penalties.profile import Elementwise, Minorants
from dcocp.penalties.regulariser import Regulariser
from dcocp.penalties.terms import Term


class PenaltyParts(NamedTuple):
    """The fields are those of `DenseProblem`. `sizes` and `ps` have an item for each concave term.

    `actuators` has each indicator's number among the `Actuators`.
    """

    l1: Array
    l2: Array
    norms: NormSum
    indicators: Indicators
    actuators: Indices
    levels: Array
    sizes: list[NormSum]
    ps: list[Elementwise]


def is_discrete(family: Minorants) -> bool:
    return family.is_discontinuous or family.levels is not None


def penalty_parts(regulariser: Regulariser, unknowns: Unknowns) -> PenaltyParts:
    n = unknowns.size
    weights = unknowns.whole(regulariser.layout.weights)
    nonconvex = nonconvex_terms(regulariser)
    l2 = {term: _at_entries(unknowns, term, family.l2) for term, family in nonconvex if family.l2 is not None}
    convex = regulariser.with_terms([term for term in regulariser.terms if term.penalty.is_convex or term in l2])
    norms = [_sizes(unknowns, term, term.penalty.weight) for term in convex.terms if term.over]
    norms += [_edges(convex, unknowns)] if convex.variation else []

    actuators = Actuators(regulariser)
    members, firsts = unknowns.labelled(actuators.labels)
    order = unknowns.whole(actuators.labels)[firsts]
    concave = [(term, family.profile(0.0)) for term, family in nonconvex if not (is_discrete(family) or term in l2)]
    return PenaltyParts(
        l1=weights * unknowns.whole(convex.weight),
        l2=np.sqrt(weights) * np.reshape(list(l2.values()), (-1, n)),
        norms=joined(norms, n),
        indicators=Indicators(members, actuators.prices[order], actuators.shares[:, order]),
        actuators=order,
        levels=_levels(regulariser, unknowns),
        sizes=[_sizes(unknowns, term, profile.beta) for term, profile in concave],
        ps=[profile.p for _, profile in concave],
    )


def joined(parts: list[NormSum], n: int) -> NormSum:
    firsts = np.cumsum([0, *(len(part.weights) for part in parts)])
    labels = [first + part.labels for first, part in zip(firsts, parts, strict=False)]
    return NormSum(
        np.vstack([np.empty((0, n)), *(part.rows for part in parts)]),
        np.concatenate([np.empty(0, dtype=np.intp), *labels]),
        np.concatenate([np.empty(0), *(part.weights for part in parts)]),
    )


def _at_entries(unknowns: Unknowns, term: Term, of_groups: Nodal) -> Array:
    return unknowns.within(term.entries, term.groups.spread(of_groups + np.zeros_like(term.groups.weights)))


def _sizes(unknowns: Unknowns, term: Term, beta: Nodal) -> NormSum:
    """Return the sizes of a term's groups, each with the weight beta times its measure."""
    members, firsts = unknowns.groups(term.entries, term.groups)
    weights = _at_entries(unknowns, term, beta * term.groups.weights)[firsts]
    measures = _at_entries(unknowns, term, term.groups.weights)
    labels, entries = np.nonzero(members[weights > 0])
    shares = unknowns.whole(unknowns.layout.weights)[entries] / measures[entries]
    return NormSum(np.sqrt(shares)[:, None] * np.eye(unknowns.size)[entries], labels, weights[weights > 0])


def _edges(regulariser: Regulariser, unknowns: Unknowns) -> NormSum:
    assert regulariser.variation
    comm = regulariser.layout.comm
    differences = regulariser.variation.differences
    rows = sparse.vstack(comm.allgather(differences.rows)).toarray()[:, unknowns.order]
    weights = np.concatenate(comm.allgather(regulariser.variation.weights))
    edges = np.arange(len(rows)) // differences.width
    kept = rows.any(axis=1) & (weights[edges] > 0)
    distinct, labels = np.unique(edges[kept], return_inverse=True)
    return NormSum(rows[kept], labels, weights[distinct])


def _levels(regulariser: Regulariser, unknowns: Unknowns) -> Array:
    lower = unknowns.whole(regulariser.lower)
    upper = unknowns.whole(regulariser.upper)
    found = [(term, family.levels) for term, family in nonconvex_terms(regulariser)]
    table = np.full((unknowns.size, max((len(own) for _, own in found if own is not None), default=1)), np.nan)
    for term, levels in found:
        if levels is not None:
            entries = unknowns.within(term.entries, 1.0) > 0
            places = np.searchsorted(levels, lower[entries])[:, None] + np.arange(table.shape[1])
            table[entries] = np.minimum(levels[np.minimum(places, len(levels) - 1)], upper[entries, None])
    return table
