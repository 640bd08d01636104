"""Red is positive, blue is negative, and grey is a control that is exactly zero."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize

from dcocp.aliases import Array
from dcocp.plot.cells import scalar

ZERO_GREY, ACTIVE = "0.76", "#00a040"  # a grey and a green that the colour map does not hold
GREY = ListedColormap([ZERO_GREY])
DIVERGING = colormaps["RdBu_r"]
REDS, BLUES = (ListedColormap(DIVERGING(np.linspace(start, start + 0.5, 128))) for start in (0.5, 0))
OFFSET = 0.2  # a field that stays above this share of its largest size gets colours for its own range
PALE = 0.6  # the share of the colours that the length of a vector uses
UNIFORM = 1e-9  # a relative range that is round-off
BAR_GAP, BAR_WIDTH = 0.08, 0.11  # inches
PLAIN_POWERS = (-3, 5)  # numbers beyond these powers of ten share an exponent


@dataclass(frozen=True)
class ColourScale:
    """The range of values that some pictures share."""

    low: float
    high: float
    pale: bool = False  # so that arrows can be seen on it

    @classmethod
    def of(cls, values: Array) -> "ColourScale":
        """Components are along the last axis."""
        shown = scalar(values)
        finite = shown[np.isfinite(shown)]
        return cls(float(finite.min()), float(finite.max()), values.shape[-1] > 1) if finite.size else cls(0, 0)

    def __or__(self, other: "ColourScale") -> "ColourScale":
        return ColourScale(min(self.low, other.low), max(self.high, other.high), self.pale or other.pale)

    @property
    def limit(self) -> float:
        return max(-self.low, self.high) or 1.0

    @property
    def _far_from_zero(self) -> bool:
        return max(self.low, -self.high) > OFFSET * self.limit and self.high - self.low > UNIFORM * self.limit

    @property
    def shown(self) -> tuple[float, float]:
        """The ends of the colour bar, or of a curve's axis."""
        if self._far_from_zero:
            return self.low, self.high
        return (min(self.low, 0), max(self.high, 0)) if self.low or self.high else (-1, 1)

    def colours(self) -> dict[str, Any]:
        share = PALE if self.pale else 1
        if self._far_from_zero:
            norm = Normalize(self.low, self.low + (self.high - self.low) / share)
            return {"cmap": REDS if self.low > 0 else BLUES, "norm": norm}
        return {"cmap": DIVERGING, "norm": CenteredNorm(halfrange=self.limit / share)}

    def rgba(self, values: Array) -> Array:
        return np.asarray(ScalarMappable(**self.colours()).to_rgba(values))

    def bar(self, axes: Axes) -> None:
        """Add a colour bar that holds only the values that occur."""
        inches = axes.get_window_extent().width / axes.figure.dpi
        place = axes.inset_axes((1 + BAR_GAP / inches, 0, BAR_WIDTH / inches, 1))
        colours = ScalarMappable(**self.colours())
        bar = axes.figure.colorbar(colours, cax=place)
        place.set_ylim(self.shown)
        bar.formatter.set_powerlimits(PLAIN_POWERS)  # type: ignore[attr-defined]
        place.tick_params(labelsize="small")
        place.yaxis.OFFSETTEXTPAD = 6  # clear of the highest tick
        place.yaxis.get_offset_text().set(size="small", horizontalalignment="left")
