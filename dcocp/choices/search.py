"""The dense search as a solve sees it: in the user's units, and on all ranks.

The first rank searches. Whenever it needs the others, to ask for Ctrl-C or to solve the PDE, it tells them so.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from dcocp import pulse
from dcocp.aliases import Array, Indices
from dcocp.checker.duality import Bound
from dcocp.choices import terms
from dcocp.choices.reading import Limits, Reading
from dcocp.choices.tangents import Tangent, Tangents
from dcocp.choices.tree import Tree
from dcocp.penalties.regulariser import Regulariser
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")
NAME = "branch and bound"  # in `Result.solvers`
MOST_UNKNOWNS = 1000  # each costs a sweep, and a node's work grows with their cube
FEW_CHOICES = 40  # among so many nodes or groups of a field, the relaxation is still loose
# Limits on the work, in the units of `tree.py`. A longer search closes more gaps, and makes all others wait for it.
LONG = 5e4
SHORT = 1e4
OBSERVING = 5e3  # the least work between two reports of a better point
SNAP = 1e-7  # an interior point that is this near to a bound or to zero lies on it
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
    """That of a tree, in its units."""

    x: Array | None
    multipliers: Array
    f: float
    terms: float
    lower_bound: float
    blamed: Array
    is_exhausted: bool

    @classmethod
    def of(cls, tree: Tree) -> "_Outcome":
        best = tree.best
        return cls(best.x, best.multipliers, best.f, best.terms, tree.lower_bound, tree.blamed, tree.has_ended)


def is_discrete(regulariser: Regulariser) -> bool:
    """Say whether there are only switches and levels to choose."""
    return all(terms.is_discrete(each) for _, each in terms.nonconvex_terms(regulariser))


def has_only_levels(regulariser: Regulariser) -> bool:
    return sum(each.levels is not None for _, each in terms.nonconvex_terms(regulariser)) == len(regulariser.alphas)


def count(regulariser: Regulariser) -> int:
    """Return the number of nodes or groups with a nonconvex penalty, or 0 if the search cannot take the problem."""
    layout = regulariser.layout
    nonconvex = terms.nonconvex_terms(regulariser)
    is_unbounded = np.isinf(regulariser.upper - regulariser.lower + 0 * layout.weights)
    lacks_chords = any(family.l2 is not None and layout.any(is_unbounded[term.entries]) for term, family in nonconvex)
    if lacks_chords or layout.size > MOST_UNKNOWNS:
        return 0
    if nonconvex and find_spec("clarabel") is None:
        if layout.comm.rank == 0:
            logger.warning("Branch and bound is left out, so the gap may stay wide. For it, pip install clarabel.")
        return 0
    return sum(term.groups.size for term, _ in nonconvex)


class DenseSearch:
    """The arguments are those of `Reading`."""

    def __init__(
        self,
        F: Functional,
        regulariser: Regulariser,
        limits: Limits | None,
        poll: Callable[[], None],
        about: Array | None = None,
    ) -> None:
        self._regulariser = regulariser
        self._has_limits = bool(limits)
        self._comm = F.layout.comm
        self._poll = poll
        self._reading = Reading(F, regulariser, limits, poll, about)
        self._tree: Tree | None = None
        self._observe: Callable[[Array], None] | None = None
        self._observed = (math.inf, -math.inf)  # the f and the work at the latest report

    def run(self, work: float, start: Array | None = None, observe: Callable[[Array], None] | None = None) -> Found:
        """Try a start, and search until so much work has been done in all. Ctrl-C ends that early.

        Now and then, all ranks call `observe` with their values of a better point.
        """
        self._observe = observe
        reading = self._reading
        x = None if start is None else reading.unknowns.whole(start) / reading.units.x
        if self._comm.rank == 0:
            try:
                with suppress(KeyboardInterrupt):
                    self._lead(work, x)
            finally:
                self._comm.bcast(None)
        else:
            self._follow()
        return self._found(self._comm.bcast(self._tree and _Outcome.of(self._tree)))

    def _lead(self, work: float, x: Array | None) -> None:
        reading = self._reading
        if self._tree is None:
            tangents = None if reading.is_exact else Tangents(self._tangent, reading.origin, reading.curvature)
            self._tree = Tree(reading.problem, tangents, self._pause)
        if x is not None:
            self._tree.start_from(x)
        self._tree.run(work)

    def _pause(self) -> None:
        pulse.beat(NAME)
        tree = self._tree
        f, work = self._observed
        if self._observe and tree and tree.best.x is not None and tree.best.f < f and tree.work > work + OBSERVING:
            self._observed = (tree.best.f, tree.work)
            self._comm.bcast(("observe", tree.best.x))
            self._observe(self._values(tree.best.x))
        self._comm.bcast("poll")
        self._poll()

    def _tangent(self, x: Array) -> Tangent | None:
        self._pause()
        return self._reading.tangent(self._comm.bcast(x))

    def _follow(self) -> None:
        while True:
            request: Any = self._comm.bcast(None)
            if request is None:
                return
            with suppress(KeyboardInterrupt):  # the first rank has it too
                if isinstance(request, tuple) and self._observe:
                    self._observe(self._values(request[1]))
                    continue
                self._poll() if isinstance(request, str) else self._reading.tangent(request)

    def _found(self, outcome: _Outcome | None) -> Found:
        reading = self._reading
        unit = reading.units.f
        if outcome is None:
            return Found(None, None, Bound(), np.empty(0, dtype=np.intp))
        blame = np.bincount(reading.items, outcome.blamed)
        blamed = np.flatnonzero(blame > BLAMED * blame.max(initial=0))
        bound = Bound(unit * outcome.lower_bound, terms=unit * outcome.terms)
        if outcome.x is None:
            return Found(None, None, bound, blamed, outcome.is_exhausted)
        multipliers = reading.multipliers(outcome.multipliers) if self._has_limits else None
        bound = bound._replace(gap=unit * (outcome.f - outcome.lower_bound))
        return Found(self._values(outcome.x), multipliers, bound, blamed, outcome.is_exhausted)

    def _values(self, x: Array) -> Array:
        r = self._regulariser
        values = self._reading.control(x)
        noise = self._reading.control(np.full_like(x, SNAP))
        for pinned in (r.lower, r.upper, r.kink):
            values = np.where(abs(values - pinned) <= noise, pinned, values)
        return r.admitted(r.clip(values)) + 0.0  # -0.0 becomes 0.0
