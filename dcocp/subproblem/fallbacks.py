"""Which method solves a subproblem. The first that suits it does, and one that gives up is dropped for the run."""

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


class Method(Protocol):
    def minimise(self, psi: Psi, u: Control, eps: float, limit: int) -> Solution: ...


class Choice(NamedTuple):
    """A method, its name in `Result.solvers`, and the test of whether it suits a subproblem at a point."""

    name: str
    method: Method
    suits: Callable[[Psi, Control], bool]


def choices(smooth: Smooth, tao: TaoOptions | None, tao_is_default: bool = True) -> list[Choice]:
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
        Choice("interior point", constrained, constrained.suits),
        Choice("active set", active_set, is_local),
        Choice("interior point", InteriorPointModels(smooth), is_coupled),
    ]
    if tao is None:
        return last[1:]
    patient = TaoMethod(smooth, tao, Patience())
    if not tao_is_default:
        return [Choice("tao", patient, is_pointwise), *last]
    sparse = SparsePart(smooth, tao)
    return [
        Choice("interior point", constrained, constrained.is_needed),
        Choice("tao", TaoMethod(smooth, tao, Patience(NEWTON_STEPS, SWEEPS, LONG_CG)), is_pointwise),
        Choice("tao", sparse, sparse.suits),
        Choice("tao", TaoMethod(smooth, tao, Patience(NEWTON_STEPS, SWEEPS)), has_fallback),
        Choice("tao", patient, has_no_fallback),
        *last,
    ]


class Fallbacks:
    """The choices that are left in one run."""

    def __init__(self, smooth: Smooth, choices: list[Choice], limit: int) -> None:
        """`limit` is on all iterations for one subproblem."""
        self.smooth = smooth
        self.choices = choices
        self.limit = limit

    def minimise(self, psi: Psi, u: Control, eps: float) -> Solution:
        smooth = self.smooth
        smooth.hessian.begin(psi.local.a)
        smooth.evaluate(u)
        gap = math.inf
        spent = 0
        for choice in list(self.choices):
            if not choice.suits(psi, u):
                continue
            sweeps = smooth.hessian.sweeps
            u, gap, iterations = choice.method.minimise(psi, u, eps, self.limit - spent)
            spent += iterations
            if choice.name not in smooth.solvers and smooth.hessian.sweeps > sweeps:
                smooth.solvers.append(choice.name)
            # Nothing does better than round-off, or than a method that converges from any start.
            if gap <= eps or choice.name != "tao" or spent >= self.limit or gap <= smooth.round_off(psi, u):
                break
            logger.debug("%s gave up at a gap of %.1e", choice.name, gap)
            self.choices.remove(choice)
            smooth.hessian.sr1.raise_rank()  # long CG runs are worth remembering
        return Solution(u, gap, spent)
