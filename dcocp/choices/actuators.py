"""The nodes or groups that have a price or share a budget, and the choices that are one exchange apart.

All ranks number them alike. A choice is a mask of those that are on. All of this is collective.
"""

import numpy as np
from scipy import linalg

from dcocp.aliases import Array, Mask, Nodal
from dcocp.checker.dense_problem import SLACK
from dcocp.penalties.profile import Minorants
from dcocp.penalties.regulariser import Regulariser
from dcocp.penalties.terms import Term
from dcocp.space.differences import first_entry
from dcocp.space.geometry import reduced

MOST_CHOICES = 100  # nodes or groups; with more, a single one's share of the gap is too small


def nonconvex_terms(regulariser: Regulariser) -> list[tuple[Term, Minorants]]:
    """Return those that say what they are. If the regulariser has a relaxation, all do."""
    pairs = [(term, term.penalty.minorants(term.groups)) for term in regulariser.terms if not term.penalty.is_convex]
    return [(term, family) for term, family in pairs if family is not None]


def support_terms(regulariser: Regulariser) -> list[tuple[Term, Minorants]]:
    """Return those that put a price or a budget on the support."""
    return [(term, family) for term, family in nonconvex_terms(regulariser) if family.is_discontinuous]


def are_few(regulariser: Regulariser) -> bool:
    """Say whether there is a choice among a few numbers, points or groups, rather than among the nodes of a field."""
    count = 0
    for term, family in support_terms(regulariser):
        field = regulariser.layout.fields[term.field]
        is_on_points = field.spaces[0].mesh().topological_dimension == 0
        if not (field.is_real or is_on_points or term.over or term.penalty.is_counted):
            return False
        count += term.groups.size // _width(term, family)
    return 0 < count <= MOST_CHOICES


def _width(term: Term, family: Minorants) -> int:
    """A budget counts a vector's node once, whereas a price is for each component."""
    return term.groups.components if np.isfinite(family.budget) else 1


class Actuators:
    """Those of one regulariser.

    Attributes
    ----------
    labels : ndarray
        For each of this rank's entries, the number of its actuator, or -1.
    prices, shares : ndarray
        As in `Indicators`.
    """

    def __init__(self, regulariser: Regulariser) -> None:
        self._regulariser = regulariser
        self._comm = comm = regulariser.layout.comm
        self.labels = np.full(len(regulariser.layout.weights), -1)
        self.prices = np.empty(0)
        self.shares = np.empty((0, 0))
        for term, family in support_terms(regulariser):
            groups = term.groups
            width = _width(term, family)
            numbers = (first_entry(groups) + np.arange(len(groups.weights))) // width
            self.labels[term.entries] = len(self.prices) + groups.spread(numbers)
            measures = np.concatenate(comm.allgather(groups.weights))[::width]
            prices = np.concatenate(comm.allgather(groups.weights * family.profile(0.0).beta))[::width]
            self.prices = np.append(self.prices, prices)
            shares = (measures / family.budget)[None][: int(np.isfinite(family.budget))]
            self.shares = linalg.block_diag(self.shares, shares)

    def totals(self, values: Nodal | Mask) -> Array:
        """Return the sum over each one's entries."""
        own = np.bincount(self.labels + 1, values + np.zeros(len(self.labels)), len(self.prices) + 1)
        return reduced(self._comm, own[1:])

    def used(self, values: Array) -> Mask:
        return self.totals(values != 0) > 0

    def entries_off(self, on: Mask) -> Mask:
        return np.append(~on, False)[self.labels]

    def exchanges(self, on: Mask) -> Mask:
        """Return a row for each choice with one more, one fewer, or one in place of another.

        Those that the bounds or the budgets forbid are left out, as are those that another of them includes.
        """
        r = self._regulariser
        can_come = ~on & (self.totals(np.less(r.lower, r.upper)) > 0)
        can_go = on & (self.totals(np.not_equal(r.kink, 0)) == 0)
        one = np.eye(len(on), dtype=bool)
        has_room = self._fit(on | one)
        gone, come = np.nonzero(can_go[:, None] & can_come & ((self.prices > 0)[:, None] | ~has_room))
        choices = np.vstack([on | one[can_come], on & ~one[can_go & (self.prices > 0)], on & ~one[gone] | one[come]])
        return choices[self._fit(choices)]

    def _fit(self, choices: Mask) -> Mask:
        return np.asarray((choices @ self.shares.T <= 1 + SLACK).all(axis=1))
