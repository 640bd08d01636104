"""The relaxation from start to finish.

1. Solve the relaxed problem, for a lower bound and a relaxed control (`search`).
2. Round that, in three ways, and keep the best (`rounding`).
3. Improve it by moving nodes (`local_search`).
"""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from dcocp.aliases import Array
from dcocp.interrupts import CtrlC
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation import local_search, rounding
from dcocp.relaxation.claims import obstacle
from dcocp.relaxation.search import Observer, Search
from dcocp.space import Control
from dcocp.subproblem.options import Tao
from dcocp.subproblem.protocols import FunctionalLike
from dcocp.subproblem.smooth import Smooth

MOST_STEPS = 300  # of one search, whose bound is true whenever it stops
GOOD_ENOUGH = 2  # tolerances of the search: a control this close to the bound is not worth a local search's solves


class Relaxation:
    """Finds a good start and, if there is no `claims.obstacle`, a lower bound that is valid at every moment.

    Attributes
    ----------
    lower_bound : float
    witness : Control or None
        The point whose tangent gives that bound.
    tolerance : float
        To which the bound was sought.
    solvers : list of str
        The methods that have solved its subproblems.
    """

    def __init__(
        self, F: FunctionalLike, regulariser: Regulariser, start: Array | None = None, search: Search | None = None
    ) -> None:
        """A `search` that has reached the start is taken up."""
        self.F = F
        self.regulariser = regulariser
        self.space = regulariser.layout
        self.lower_bound = -math.inf
        self.witness: Control | None = None
        self.solvers: list[str] = search.smooth.solvers if search else []
        self._search = search
        self.tolerance = 0.0
        self._start = regulariser.sparsest() if start is None else start
        self._best = Control(self.space, regulariser.admitted(regulariser.sparsest()))
        self._best_f = math.inf

    @property
    def gap(self) -> float:
        """The best control's f, less the bound."""
        return self._best_f - self.lower_bound

    def solve(self, limit: int = MOST_STEPS, ctrl_c: CtrlC | None = None, observe: Observer | None = None) -> Array:
        """Search for at most `limit` steps, or until Ctrl-C. Return values to start I-ADCA from."""
        search = self._search or self._begin(self._start, ctrl_c)
        proves = not obstacle(self.F, self.regulariser)
        with Tao().prepared(search.smooth) as minimise:
            with _interruptible(ctrl_c):
                search.run(minimise, limit, observe)
            self._round(search)
            self.lower_bound = search.lower_bound
            self.witness = search.witness
            self.tolerance = search.tolerance
            with _interruptible(ctrl_c):
                enough = self.lower_bound + GOOD_ENOUGH * search.tolerance if proves else -math.inf
                self._best, self._best_f = local_search.improved(search, self._best, self._best_f, enough)
        if not proves or obstacle(self.F, self.regulariser):  # the solvers' measured error may have grown
            self.lower_bound = -math.inf
        return self._best.values

    def improve(self, values: Array, ctrl_c: CtrlC) -> Array:
        """Return a user's start, improved by the local search."""
        search = self._begin(values, ctrl_c)
        with ctrl_c.heeded():
            f = local_search.objective(search, self.regulariser, search.at)
            self._best, self._best_f = local_search.improved(search, search.at, f, -math.inf)
        return self._best.values

    def _begin(self, values: Array, ctrl_c: CtrlC | None) -> Search:
        self.F.reset()
        smooth = Smooth(self.F, ctrl_c.poll) if ctrl_c else Smooth(self.F)
        smooth.solvers = self.solvers
        start = smooth.evaluate(Control(self.space, values))
        self._best = start.like(self.regulariser.admitted(values))
        self._best_f = math.inf
        return Search(smooth, self.regulariser, start, smooth.curvature(start))

    def _round(self, search: Search) -> None:
        """Keep the best of the roundings. Where much lies between two values, none at all may be best."""
        r = self.regulariser
        u = search.at.values
        direction, sizes, segment = search.relaxed_control()
        roundings = [sizes, rounding.nearest(sizes, segment), rounding.dependent(sizes, segment, self.space, r.groups)]
        tried: list[Array] = []
        for rounded_sizes in roundings:
            values = direction * r.groups.spread(rounded_sizes) + 0.0  # -0.0 becomes 0.0
            values = np.where(r.groups.spread(rounded_sizes == sizes), u, values)
            values = r.admitted(r.clip(values))
            if not all(self.space.any(values != other) for other in tried):
                continue
            tried.append(values)
            rounded = search.at.like(values) if self.space.any(values != u) else search.at
            f = local_search.objective(search, r, rounded)
            if f < self._best_f:
                self._best = rounded
                self._best_f = f


def _interruptible(ctrl_c: CtrlC | None) -> AbstractContextManager[None]:
    return ctrl_c.heeded() if ctrl_c else nullcontext()
