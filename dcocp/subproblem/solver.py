"""What Step 3 asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, cast

from dcocp.space import Control
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.protocols import AugmentedTerm
from dcocp.subproblem.smooth import Smooth


class Solution(NamedTuple):
    """An evaluated control within psi's bounds, no worse than the start. Its gap is above eps if the solver gave up.

    Attributes
    ----------
    term : AugmentedTerm or None
        With the constraints' multipliers, if the solver has found them. u is then evaluated for that term, and it is
        for the caller to go on with it in F.
    is_settled : bool
        Whether the solver has shortened its own steps and gone as far as it can, so that no damping would help.
    """

    u: Control
    gap: float
    iterations: int
    term: AugmentedTerm | None = None
    is_settled: bool = False


def whole_gap(smooth: Smooth, psi: Psi, u: Control) -> float:
    """Return the duality gap at an evaluated control, with the part of the constraints for which it is evaluated."""
    return psi.gap(smooth.space, u) + (cast(AugmentedTerm, u.outer).gap(u) if u.outer else 0.0)


Minimise = Callable[[Psi, Control, float], Solution]


class InnerSolver(ABC):
    """A method for min F + psi."""

    @abstractmethod
    def prepared(self, smooth: Smooth) -> AbstractContextManager[Minimise]:
        """Return a context in which minimise(psi, start, eps) may be called many times."""

    def needs_damping(self, smooth: Smooth, psi: Psi) -> bool:
        """Say whether the first subproblem has to be easy. It need not, for a method that shortens its own steps."""
        return True
