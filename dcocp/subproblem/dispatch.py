"""Which method takes which kind of psi."""

from collections.abc import Callable

from dcocp.space import Control
from dcocp.subproblem.coupled import Coupled, Psi
from dcocp.subproblem.grouped import Grouped
from dcocp.subproblem.interior import InteriorPoint
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.solver import Minimise, Solution

Local = Callable[[Pointwise, Control, float], Solution]


def by_kind(pointwise: Local, grouped: Local, coupled: InteriorPoint) -> Minimise:
    def minimise(psi: Psi, start: Control, eps: float) -> Solution:
        if isinstance(psi, Coupled):
            return coupled.minimise(psi, start, eps)
        return (grouped if isinstance(psi, Grouped) else pointwise)(psi, start, eps)

    return minimise
