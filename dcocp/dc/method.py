"""The user's choices for the loop."""

from dataclasses import dataclass

from dcocp.dc.accuracy import Accuracy, Adaptive
from dcocp.dc.extrapolation import Extrapolation, Nesterov, check_rule
from dcocp.errors import count, instance, number


@dataclass
class Method:
    """The choices that make the one loop DCA, ADCA, I-DCA or I-ADCA."""

    tol: float
    max_iterations: int
    extrapolation: Extrapolation | None
    accuracy: Accuracy
    stopping: str

    def __post_init__(self) -> None:
        self.tol = number("tol", self.tol, above=0)
        self.max_iterations = count("max_iterations", self.max_iterations)
        instance("accuracy", self.accuracy, Accuracy, "Adaptive() or Fixed(eps)")
        if self.extrapolation is not None:
            check_rule(self.extrapolation)
        if self.stopping not in ("relative", "paper"):
            raise ValueError(f"stopping is {self.stopping!r}. Pass 'relative' or 'paper'.")
        if isinstance(self.extrapolation, Nesterov) and self.extrapolation.lookback:
            if isinstance(self.accuracy, Adaptive):
                raise ValueError("With lookback > 0, f may rise, which Adaptive forbids. Pass accuracy=Fixed(eps).")

    @property
    def memory(self) -> int:
        """How many finished steps are kept."""
        return self.extrapolation.memory if self.extrapolation else 1
