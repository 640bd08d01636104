"""Which method solves a subproblem. The first that suits it does. If TAO gives up, that row is dropped for the run."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from dcocp.space import Control
from dcocp.subproblem.active_set import ActiveSetMethod
from dcocp.subproblem.coupled import Coupled, Psi
from dcocp.subproblem.interior import ConstrainedInteriorPoint, InteriorPointModels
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
LONG_CG = 10  # after so many steps in one iteration, it is worth assembling the Hessian's sparse part


class SubproblemMethod(Protocol):
    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution: ...


class Row(NamedTuple):
    """A method, its name in `Result.solvers`, and the test of whether it suits a subproblem at a point.

    The others converge from any start, so only after a row that `may_give_up` is another one worth trying.
    """

    name: str
    method: SubproblemMethod
    suits: Callable[[Psi, Control], bool]
    may_give_up: bool = False


def ladder(smooth: Smooth, tao: TaoOptions | None, tao_is_default: bool = True) -> list[Row]:
    """Return the methods in the order in which they are tried. Without `tao`, that is the user's `ActiveSet`."""
    constrained = ConstrainedInteriorPoint(smooth)
    active_set = ActiveSetMethod(smooth)

    def is_coupled(psi: Psi, u: Control) -> bool:
        return isinstance(psi, Coupled)

    def is_local(psi: Psi, u: Control) -> bool:
        return not isinstance(psi, Coupled)

    def is_pointwise(psi: Psi, u: Control) -> bool:
        return type(psi) is Pointwise

    def has_fallback(psi: Psi, u: Control) -> bool:
        """The active set method's accurate steps pay only if F is convex, or with a factorisation.

        Each jump in a semismooth F's Hessian costs it several of those. So then only the interior point method does.
        """
        F = smooth.F
        return is_pointwise(psi, u) and (constrained.suits(psi, u) if F.semismooth else F.convex or F.factorisable)

    def has_no_fallback(psi: Psi, u: Control) -> bool:
        return is_pointwise(psi, u) and not has_fallback(psi, u)

    last = [
        Row("interior point", constrained, constrained.suits),
        Row("active set", active_set, is_local),
        Row("interior point", InteriorPointModels(smooth), is_coupled),
    ]
    if tao is None:
        return last[1:]
    patient = TaoMethod(smooth, tao, Patience())
    if not tao_is_default:
        return [Row("tao", patient, is_pointwise, may_give_up=True), *last]
    sparse = SparsePart(smooth, tao)
    return [
        Row("interior point", constrained, constrained.is_needed),
        Row("tao", TaoMethod(smooth, tao, Patience(NEWTON_STEPS, SWEEPS, LONG_CG)), is_pointwise, may_give_up=True),
        Row("tao", sparse, sparse.suits, may_give_up=True),
        Row("tao", TaoMethod(smooth, tao, Patience(NEWTON_STEPS, SWEEPS)), has_fallback, may_give_up=True),
        Row("tao", patient, has_no_fallback, may_give_up=True),
        *last,
    ]


class Fallbacks:
    """The rows that are left in one run."""

    def __init__(self, smooth: Smooth, rows: list[Row], limit: int) -> None:
        """`limit` is on all iterations for one subproblem."""
        self.smooth = smooth
        self.rows = rows
        self.limit = limit

    def minimise(self, psi: Psi, u: Control, eps: float) -> Solution:
        smooth = self.smooth
        smooth.hessian.begin(psi.local.a)
        smooth.evaluate(u)
        solution = Solution(u, math.inf, 0)
        spent = 0
        for row in list(self.rows):
            if not row.suits(psi, solution.u):
                continue
            sweeps = smooth.hessian.sweeps
            solution = row.method.minimise(psi, solution.u, eps, self.limit - spent)
            spent += solution.iterations
            if row.name not in smooth.solvers and smooth.hessian.sweeps > sweeps:
                smooth.solvers.append(row.name)
            if solution.gap <= eps or not row.may_give_up or spent >= self.limit:
                break
            if solution.gap <= smooth.round_off(psi, solution.u):
                break
            logger.debug("%s gave up at a gap of %.1e", row.name, solution.gap)
            self.rows.remove(row)
            smooth.hessian.sr1.raise_rank()  # long CG runs are worth remembering
        return solution._replace(iterations=spent)
