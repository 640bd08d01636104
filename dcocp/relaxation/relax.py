"""The relaxation from start to finish: search, round, improve, and on small problems branch."""

import heapq
import math
from contextlib import nullcontext
from itertools import count

import numpy as np

from dcocp.aliases import Array
from dcocp.interrupts import CtrlC
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation import branching, moves, rounding
from dcocp.relaxation.claims import obstacle
from dcocp.relaxation.search import Search
from dcocp.space import Control
from dcocp.subproblem.smooth import FunctionalLike, Smooth
from dcocp.subproblem.solver import Minimise
from dcocp.subproblem.tao import Tao

MOST_STEPS = 300  # of one search
GOOD = 2  # tolerances: a control this close to the bound is not worth improving
FEW_NODES, MOST_BRANCHINGS, BRANCH_STEPS = 100, 30, 100  # beyond these, branching is not cheap
BRANCH_RHO = 1e-3  # a half starts near its solution, with the Hessian learnt
WORTH_BRANCHING = 50  # tolerances


class Relaxation:
    """Finds a good start and, if there is no `claims.obstacle`, a lower bound that is valid at every moment."""

    def __init__(self, F: FunctionalLike, regulariser: Regulariser, start: Array | None = None) -> None:
        self.F, self.regulariser, self.space = F, regulariser, regulariser.layout
        self._start = regulariser.sparsest() if start is None else start
        self.lower_bound = -math.inf
        self.witness: Control | None = None  # the point whose tangent gives that bound, before any branching
        self._best, self._f = Control(self.space, regulariser.admitted(regulariser.sparsest())), math.inf

    def solve(self, limit: int = MOST_STEPS, ctrl_c: CtrlC | None = None) -> Array:
        """Search for at most `limit` steps, or until Ctrl-C. Return values to start I-ADCA from."""
        search, proves = self._begin(self._start, ctrl_c), not obstacle(self.F, self.regulariser)
        with Tao().prepared(search.smooth) as minimise:
            with ctrl_c.heeded() if ctrl_c else nullcontext():
                search.run(minimise, limit)
            self._round(search)
            self.lower_bound, self.witness = search.lower_bound, search.witness
            with ctrl_c.heeded() if ctrl_c else nullcontext():
                enough = self.lower_bound + GOOD * search.tolerance if proves else -math.inf
                self._best, self._f = moves.improved(search, self._best, self._f, enough)
                if proves and limit and self.space.size <= FEW_NODES and self.regulariser.group_weight is None:
                    self._branch(search, minimise)
        if not proves or obstacle(self.F, self.regulariser):  # the solvers' measured error may have grown
            self.lower_bound = -math.inf
        return self._best.values

    def improve(self, values: Array, ctrl_c: CtrlC) -> Array:
        """Return a user's start, improved by moving nodes."""
        search = self._begin(values, ctrl_c)
        with ctrl_c.heeded():
            f = moves.objective(search, self.regulariser, search.at)
            self._best = moves.improved(search, search.at, f, -math.inf)[0]
        return self._best.values

    def _begin(self, values: Array, ctrl_c: CtrlC | None) -> Search:
        self.F.reset()
        smooth = Smooth(self.F, ctrl_c.poll) if ctrl_c else Smooth(self.F)
        start = smooth.evaluate(Control(self.space, values))
        self._best, self._f = start.like(self.regulariser.admitted(values)), math.inf
        return Search(smooth, self.regulariser, start, smooth.curvature(start))

    def _round(self, search: Search) -> None:
        """Keep the best of the roundings. Where much lies between two values, none at all may be best."""
        u, (direction, sizes, span), groups = search.at.values, search.mixture(), self.regulariser.groups
        seen: list[Array] = []
        for whole in (sizes, rounding.nearest(sizes, span), rounding.spread(sizes, span, self.space, groups)):
            values = np.where(groups.spread(whole == sizes), u, direction * groups.spread(whole) + 0.0)
            values = self.regulariser.admitted(self.regulariser.clip(values))
            if all(self.space.any(values != other) for other in seen):
                seen.append(values)
                rounded = search.at.like(values) if self.space.any(values != u) else search.at
                if (f := moves.objective(search, self.regulariser, rounded)) < self._f:
                    self._best, self._f = rounded, f

    def _branch(self, root: Search, minimise: Minimise) -> None:
        """Cut the bounds of the node that the envelope flatters most, always in the part with the lowest bound."""
        ticket = count()
        parts = [(root.lower_bound, next(ticket), root)]
        for _ in range(MOST_BRANCHINGS):
            lower_bound, _, search = parts[0]
            if self._f - lower_bound <= WORTH_BRANCHING * root.tolerance or not (halves := branching.halves(search)):
                return
            heapq.heappop(parts)
            for half in halves:
                start = search.smooth.evaluate(search.at.like(half.clip(search.at.values)), near=search.at)
                child = Search(search.smooth, half, start, search.curvature)
                child.run(minimise, BRANCH_STEPS, enough=self._f, first_rho=BRANCH_RHO)
                self._round(child)
                heapq.heappush(parts, (max(child.lower_bound, lower_bound), next(ticket), child))
            self.lower_bound = parts[0][0]
