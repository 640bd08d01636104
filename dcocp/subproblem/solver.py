"""What Step 3 asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Sample, Smooth


class Solution(NamedTuple):
    """A feasible point no worse than the start, and its gap. The gap is above eps if the solver gave up."""

    sample: Sample
    gap: float
    iterations: int


Solve = Callable[[Pointwise, Sample, float], Solution]


class InnerSolver(ABC):
    """A method for min F + psi."""

    @abstractmethod
    def prepared(self, smooth: Smooth) -> AbstractContextManager[Solve]:
        """Return a context in which solve(psi, start, eps) may be called many times."""
