"""The dense search as a solve sees it: in the user's units, and on all ranks.

A dense problem's errors grow with the distance from its centre, and its units are only a guess until a good point is
known. So if a tree ends without closing the gap, the problem is expanded about its best point, and a new tree begins.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices
from dcocp.checker.dense import CLOSED, conclusion
from dcocp.checker.duality import Bound
from dcocp.choices import penalty_parts
from dcocp.choices.actuators import are_few, nonconvex_terms
from dcocp.choices.best import SAME
from dcocp.choices.expansion import Expansion, LimitedQuantities
from dcocp.choices.first_rank import LedByTheFirstRank
from dcocp.choices.tangents import Tangent, Tangents
from dcocp.choices.tree import Tree
from dcocp.penalties.regulariser import Regulariser
from dcocp.tape.dense_model import dense_cost
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")
MOST_UNKNOWNS = 1000  # but for a choice of actuators; each costs a tangent, and a node's work grows with their cube
FEW_CHOICES = 40  # among so many nodes or groups of a field, the relaxation is still loose
# Limits on the work, in the units of `tree.py`. A longer search closes more gaps, and makes all others wait for it.
LONG = 5e4
SHORT = 1.6e4
A_MOMENT = 4e3
OBSERVING = 5e3  # the least work between two reports of a better point
MOST_TREES = 6  # each new centre gains several digits, so few are ever needed
BLAMED = 0.1  # of the most that any constraint has had to do with infeasible nodes: with less, one is not named


class Found(NamedTuple):
    """What a search has found, in the user's units.

    Attributes
    ----------
    values, multipliers : ndarray or None
        This rank's entries of the best feasible control, and of the constraints' multipliers there.
    blamed : ndarray
        The items of the constraints that have made nodes infeasible.
    is_exhausted : bool
        Whether the search has ended by itself, so that more work would not help. That is no claim.
    """

    values: Array | None
    multipliers: Array | None
    bound: Bound
    blamed: Indices
    is_exhausted: bool = False


class _Outcome(NamedTuple):
    """What the first rank has found. `u` has all entries of the control, and the multipliers are the tree's."""

    u: Array | None
    multipliers: Array | None
    bound: Bound
    blamed: Array
    is_exhausted: bool


def is_discrete(regulariser: Regulariser) -> bool:
    """Say whether there are only indicators and levels to choose."""
    return all(penalty_parts.is_discrete(each) for _, each in nonconvex_terms(regulariser))


def has_only_levels(regulariser: Regulariser) -> bool:
    nonconvex = nonconvex_terms(regulariser)
    return sum(each.levels is not None for _, each in nonconvex) == len(regulariser.alphas)


def has_clarabel() -> bool:
    return find_spec("clarabel") is not None


def why_not(F: Functional, regulariser: Regulariser) -> str | None:
    """Say why the search cannot take the problem, or return None if it can."""
    layout = regulariser.layout
    nonconvex = nonconvex_terms(regulariser)
    is_unbounded = np.isinf(regulariser.upper - regulariser.lower + 0 * layout.weights)
    if any(family.l2 is not None and layout.any(is_unbounded[term.entries]) for term, family in nonconvex):
        return "L1MinusL2 has an infinite bound"
    if not F.compiled:
        return "steps of the tape are replayed"
    if layout.size > MOST_UNKNOWNS and not (are_few(regulariser) and math.isfinite(dense_cost(F))):
        return f"{layout.size:,} unknowns are too many for dense matrices"
    if nonconvex and not has_clarabel():
        if layout.comm.rank == 0:
            logger.warning("Branch and bound is left out, so the gap may stay wide. For it, pip install clarabel.")
        return "clarabel is not installed"
    return None


def count(F: Functional, regulariser: Regulariser) -> int:
    """Return the number of nodes or groups with a nonconvex penalty, or 0 if the search cannot take the problem."""
    return 0 if why_not(F, regulariser) else sum(term.groups.size for term, _ in nonconvex_terms(regulariser))


class DenseSearch(LedByTheFirstRank):
    """The arguments are those of `Expansion`."""

    def __init__(
        self, F: Functional, regulariser: Regulariser, limits: LimitedQuantities | None, poll: Callable[[], None]
    ) -> None:
        super().__init__(F.layout.comm, poll)
        self._regulariser = regulariser
        self._expansion = Expansion(F, regulariser, limits, poll, None)
        self._centred = self._expansion.first
        self._observe: Callable[[Array], None] | None = None
        # Only the first rank has the rest.
        self._tree: Tree | None = None
        self._trees = 0
        self._earlier = _Outcome(None, None, Bound(), np.zeros(len(self._expansion.items)), False)
        self._earlier_work = 0.0
        self._observed: Array | None = None
        self._next_report = 0.0

    def run(self, work: float, start: Array | None = None, observe: Callable[[Array], None] | None = None) -> Found:
        """Try a start, and search until so much work has been done in all. Ctrl-C ends that early.

        Now and then, all ranks call `observe` with their values of a better point.
        """
        r = self._regulariser
        self._observe = observe
        u = None if start is None else self._expansion.unknowns.whole(r.admitted(r.clip(start)))
        self._led(partial(self._lead, work, u))
        outcome = self._comm.bcast(self._outcome())
        blame = np.bincount(self._expansion.items, outcome.blamed)
        blamed = np.flatnonzero(blame > BLAMED * blame.max(initial=0))
        if outcome.u is None:
            return Found(None, None, outcome.bound, blamed, outcome.is_exhausted)
        multipliers = self._expansion.multipliers(self._centred, outcome.multipliers)
        return Found(self._expansion.values(outcome.u), multipliers, outcome.bound, blamed, outcome.is_exhausted)

    # On the first rank

    def _lead(self, work: float, start: Array | None) -> None:
        if self._tree is None and start is not None:
            self._together(self._recentre, start, None)  # so that f has no error there
        tree = self._tree or self._planted(start)
        if start is not None:
            tree.start_from(start / self._centred.units.x)
        tree.run(work * tree.dearness - self._earlier_work)
        while self._needs_another(tree):
            outcome = self._outcome()
            if not self._together(self._recentre, outcome.u, outcome.bound.terms):
                return
            self._earlier = outcome._replace(multipliers=None, is_exhausted=False)
            self._earlier_work += tree.work
            self._tree = None
            tree = self._planted(outcome.u)
            tree.start_from(self._centred.problem.centre)
            tree.run(work * tree.dearness - self._earlier_work)

    def _planted(self, start: Array | None) -> Tree:
        """Return a new tree, which has a feasible start as its best point before Ctrl-C can end the search."""
        centred = self._centred
        tangents = None
        if not self._expansion.is_exact:
            tangents = Tangents(partial(self._together, self._tangent), centred.problem, centred.curvature)
        tree = Tree(centred.problem, tangents, self._pause)
        if start is not None:
            tree.best.offer(start / centred.units.x)
        self._tree = tree
        self._trees += 1
        return tree

    def _needs_another(self, tree: Tree) -> bool:
        best = tree.best
        if self._trees >= MOST_TREES or best.x is None or not tree.has_ended:
            return False
        has_moved = self._trees == 1 or abs(best.x - tree.problem.centre).max() > SAME
        return has_moved and best.f - tree.lower_bounds[0] > CLOSED * best.terms

    def _outcome(self) -> _Outcome:
        tree = self._tree
        earlier = self._earlier
        if tree is None:
            return earlier
        best = tree.best
        centred = self._centred
        f, x = centred.units
        found = conclusion(centred.problem, tree.lower_bounds, best.x, best.f, best.terms, x)
        if best.x is None and earlier.u is not None and found.value < math.inf:
            return earlier
        value = centred.offset + f * found.value
        bound = Bound(value, centred.offset_error, f * found.terms, found.reach, f * found.gap)
        if not tree.has_ended and earlier.bound.lower_bound > bound.lower_bound:
            bound = Bound(earlier.bound.lower_bound, terms=bound.terms)
        return _Outcome(None if best.x is None else best.x * x, best.multipliers, bound, tree.blamed, tree.has_ended)

    def _pause(self) -> None:
        tree = self._tree
        if self._observe and tree and tree.best.x is not None and tree.best.x is not self._observed:
            work = self._earlier_work + tree.work
            if work >= self._next_report:
                self._observed = tree.best.x
                self._next_report = work + OBSERVING
                self._together(self._report, tree.best.x * self._centred.units.x)
        super()._pause()

    # On all ranks

    def _report(self, u: Array) -> None:
        assert self._observe
        self._observe(self._expansion.values(u))

    def _tangent(self, x: Array) -> Tangent | None:
        return self._expansion.tangent(self._centred, x)

    def _recentre(self, u: Array, terms: float | None) -> bool:
        centred = self._expansion.centred(u, terms)
        self._centred = centred or self._centred
        return centred is not None
