"""Which method solves a subproblem. The first that suits it does. One that gives up is dropped for the run."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Protocol

from dcocp.errors import Impractical, Indefinite, SolveFailure
from dcocp.space import Control
from dcocp.subproblem.active_set import ActiveSetMethod
from dcocp.subproblem.coupled import Coupled, Psi
from dcocp.subproblem.interior import InteriorPoint, InteriorPointModels
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Solution
from dcocp.subproblem.sparse_part import SparsePart
from dcocp.subproblem.tao_method import Patience, TaoMethod, TaoOptions

logger = logging.getLogger("dcocp")
# A tiny a cuts TAO's projected steps short at the many nodes that reach zero or a bound. The active set method moves
# them all at once, but needs far more accurate steps. These limits are about where it is the cheaper of the two.
NEWTON_STEPS = 12
SWEEPS = 60
NO_HEADWAY = 1e-3  # of the control: a shorter step of a method that gives up must not pass for convergence
WORTH_A_PATH = 200  # sweeps; the interior point method takes about as long, if it solves all at once
LONG_CG = 10  # after so many steps in one iteration, it is worth assembling the Hessian's sparse part

Suits = Callable[[Psi, Control], bool]


class SubproblemMethod(Protocol):
    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution: ...


class Row(NamedTuple):
    """A method, its name in `Result.solvers`, and the test of whether it suits a subproblem at a point.

    The others converge from any start, so only after a row that `may_give_up` is another one worth trying. One that
    `shortens_steps` where the model cannot be solved takes over from those that fail there. Any gives up
    when a subproblem has taken `most_sweeps`.
    """

    name: str
    method: SubproblemMethod
    suits: Suits
    may_give_up: bool = False
    shortens_steps: bool = False
    most_sweeps: float = math.inf


def ladder(smooth: Smooth, tao: TaoOptions | None, tao_is_default: bool = True) -> list[Row]:
    """Return the methods in the order in which they are tried. Without `tao`, that is the user's `ActiveSet`."""
    interior = InteriorPoint(smooth)

    def is_pointwise(psi: Psi, u: Control) -> bool:
        return type(psi) is Pointwise

    def has_fallback(psi: Psi, u: Control) -> bool:
        """The active set method's accurate steps pay only if F is convex, or with a factorisation.

        Each jump in a semismooth F's Hessian costs it several of those. So then only the interior point method does.
        """
        F = smooth.F
        return is_pointwise(psi, u) and (interior.suits(psi, u) if F.semismooth else F.convex or F.factorisable)

    def has_no_fallback(psi: Psi, u: Control) -> bool:
        return is_pointwise(psi, u) and not has_fallback(psi, u)

    def can_go_all_at_once(psi: Psi, u: Control) -> bool:
        return smooth.F.is_solved_all_at_once and not is_pointwise(psi, u) and interior.suits(psi, u)

    def proximal_newton(suits: Suits, most_sweeps: float = math.inf) -> list[Row]:
        def is_local(psi: Psi, u: Control) -> bool:
            return not isinstance(psi, Coupled) and suits(psi, u)

        def is_coupled(psi: Psi, u: Control) -> bool:
            return isinstance(psi, Coupled) and suits(psi, u)

        return [
            Row("active set", ActiveSetMethod(smooth), is_local, most_sweeps=most_sweeps),
            Row("interior point", InteriorPointModels(smooth), is_coupled, most_sweeps=most_sweeps),
        ]

    last = [
        Row("interior point", interior, interior.suits, may_give_up=True, shortens_steps=True),
        *proximal_newton(lambda psi, u: True),
    ]
    if tao is None:
        return last[1:]
    patient = TaoMethod(smooth, tao, Patience())
    if not tao_is_default:
        return [Row("tao", patient, is_pointwise, may_give_up=True), *last]
    sparse = SparsePart(smooth, tao)
    return [
        Row("interior point", interior, interior.is_needed, may_give_up=True, shortens_steps=True),
        Row("tao", TaoMethod(smooth, tao, Patience(NEWTON_STEPS, SWEEPS, LONG_CG)), is_pointwise, may_give_up=True),
        Row("tao", sparse, sparse.suits, may_give_up=True),
        Row("tao", TaoMethod(smooth, tao, Patience(NEWTON_STEPS, SWEEPS)), has_fallback, may_give_up=True),
        Row("tao", patient, has_no_fallback, may_give_up=True),
        *proximal_newton(can_go_all_at_once, WORTH_A_PATH),
        *last,
    ]


class Fallbacks:
    """The rows that are left in one run."""

    def __init__(self, smooth: Smooth, rows: list[Row], limit: int) -> None:
        """`limit` is on the iterations of each method for one subproblem."""
        self.smooth = smooth
        self.rows = rows
        self.limit = limit

    def minimise(self, psi: Psi, u: Control, eps: float) -> Solution:
        smooth = self.smooth
        smooth.hessian.begin(psi.local.a)
        smooth.evaluate(u)
        solution = Solution(u, math.inf, 0)
        spent: Counter[str] = Counter()
        for row in self.rows:
            if row not in self.rows or not row.suits(psi, solution.u):
                continue
            start = solution.u
            try:
                solution = self._tried(row, psi, start, eps, self.limit - spent[row.name])
            except Impractical as error:
                logger.debug("%s gave up. %s", row.name, error)
                self._drop(row)
                smooth.reach(start)
                continue
            except SolveFailure as failure:
                heirs = (each for each in self.rows if each.shortens_steps and each.suits(psi, start))
                if row.shortens_steps or isinstance(failure, Indefinite) or not (heir := next(heirs, None)):
                    raise
                row = heir
                solution = self._tried(row, psi, start, eps, self.limit)
            spent[row.name] += solution.iterations
            is_solved = solution.gap <= eps or solution.gap <= smooth.round_off(psi, solution.u)
            if solution.is_settled or not row.may_give_up:
                break
            if not row.shortens_steps and (is_solved or spent[row.name] >= self.limit):
                break
            logger.debug("%s gave up at a gap of %.1e", row.name, solution.gap)
            self._drop(row)
            if row.shortens_steps:  # the others need the caller to damp the subproblem, and to adopt any multipliers
                if smooth.largest(start.values) * NO_HEADWAY >= smooth.metric.largest(solution.u.values - start.values):
                    raise Indefinite("The subproblem needs damping.")
                break
            smooth.hessian.sr1.raise_rank()  # long CG runs are worth remembering
        return solution._replace(iterations=spent.total())

    def _drop(self, row: Row) -> None:
        self.rows = [other for other in self.rows if other.method is not row.method]

    def _tried(self, row: Row, psi: Psi, u: Control, eps: float, limit: int) -> Solution:
        smooth = self.smooth
        sweeps = smooth.hessian.sweeps
        try:
            with smooth.hessian.limited_to(row.most_sweeps):
                return row.method.minimise(psi, u, eps, limit)
        finally:
            if row.name not in smooth.solvers and smooth.hessian.sweeps > sweeps:
                smooth.solvers.append(row.name)
