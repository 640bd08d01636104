"""Where a field's time steps lie on an axis, and what they are called."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from dcocp.aliases import Array

LEAST_DIGITS = 4  # of a time in a title


@dataclass(frozen=True)
class Clock:
    """Without the user's times, step k lies around the number k."""

    steps: int
    times: Array | None = None  # the start, and the end of each step

    @property
    def edges(self) -> Array:
        """A control holds its value from each of these to the next."""
        return np.linspace(0.5, self.steps + 0.5, self.steps + 1) if self.times is None else self.times

    @property
    def instants(self) -> Array:
        """A state has its values at these."""
        return np.linspace(1, self.steps, self.steps) if self.times is None else self.times[1:]

    def spans(self, is_held: bool) -> Array:
        """Return the edges of the stretches that show each step: the step itself, or the times nearest its instant."""
        if is_held or self.times is None:
            return self.edges
        t = self.instants
        return np.concatenate([t[:1], (t[:-1] + t[1:]) / 2, t[-1:]])

    @property
    def label(self) -> str:
        return "time step" if self.times is None else "time"

    def mark(self, axis: Axis) -> None:
        axis.set_label_text(self.label)
        axis.set_major_locator(MaxNLocator("auto", integer=self.times is None, steps=[1, 2, 5, 10]))

    def name(self, step: int) -> str:
        """Return a step's name for a title, with as many digits as tell it from the others."""
        if self.times is None:
            return f"step {step + 1}"
        digits = next(n for n in range(LEAST_DIGITS, 18) if len({f"{t:.{n}g}" for t in self.instants}) == self.steps)
        return f"t = {float(f'{self.instants[step]:.{digits}g}'):.{digits + 2}g}"
