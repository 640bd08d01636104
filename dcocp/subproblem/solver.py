"""What Step 3 asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from dcocp.space import Control
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.protocols import AugmentedTerm
from dcocp.subproblem.smooth import Smooth


class Solution(NamedTuple):
    """An evaluated control within psi's bounds, no worse than the start. Its gap is above eps if the solver gave up.

    A solver that has found the constraints' multipliers returns them in `term`, for which u is then evaluated. It is
    for the caller to go on with that term in F.
    """

    u: Control
    gap: float
    iterations: int
    term: AugmentedTerm | None = None


Minimise = Callable[[Psi, Control, float], Solution]


class InnerSolver(ABC):
    """A method for min F + psi."""

    @abstractmethod
    def prepared(self, smooth: Smooth) -> AbstractContextManager[Minimise]:
        """Return a context in which minimise(psi, start, eps) may be called many times."""
