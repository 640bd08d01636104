"""Fields on a line, numbers, and numbers in time."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from dcocp.aliases import Array, Options
from dcocp.plot.cells import Cells, Index, extent
from dcocp.plot.clock import Clock
from dcocp.plot.colours import DIVERGING, PLAIN_POWERS, ZERO_GREY, ColourScale
from dcocp.plot.maps import Image, spikes
from dcocp.plot.picture import Picture

STRAIGHT = 1e-9  # a width, relative to the length
MAX_LABELS = 10  # of curves; more would repeat their colours
MAX_BARS = 12  # tilted names that fit below a panel
KEY_ROWS, KEY_COLUMNS = 8, 2  # of the list of values beside bars that are too close for labels
LETTER, LETTERS = 0.068, 30  # a letter's width in inches, and how many fit below a panel
BESIDE: Options = {"fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}  # a key
RED = DIVERGING(0.88)
BLUE = DIVERGING(0.12)


def _plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics, or as a label to hide."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _value_axis(axes: Axes, scale: ColourScale, margin: float = 0.06) -> None:
    low, high = scale.shown
    axes.set_ylim(low - margin * (high - low), high + margin * (high - low))
    axes.ticklabel_format(axis="y", scilimits=PLAIN_POWERS)


def axis_of(segments: Cells) -> int | None:
    """Return the coordinate along which these segments lie in one straight line, if they do."""
    sides = extent(segments.points)
    return int(sides.argmax()) if np.count_nonzero(sides > STRAIGHT * sides.max()) == 1 else None


class Line(Picture):
    """A function on an interval, or on a straight boundary, as a curve for each component."""

    def __init__(self, segments: Cells, axis: int, sparse: bool) -> None:
        super().__init__(segments.values.reshape(-1, 1))
        x = segments.points[..., axis]
        at = np.argsort(x.sum(axis=1))[:, None], np.argsort(x, axis=1)[np.argsort(x.sum(axis=1))]
        self.x = x[at]
        self.values = segments.values[at]
        self.zero = segments.zero[at[0][:, 0]] & sparse
        self.grey = float(self.zero.mean())
        others = [f", on {'xyz'[i]} = {place:.3g}" for i, place in enumerate(segments.points[0, 0]) if i != axis]
        self.label = "xyz"[axis] + "".join(others)
        places, self.peaks = spikes(segments) if sparse else (segments.centres[:0], np.zeros(0))
        self.places = places[:, axis]

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        axes.set(xlabel=self.label, xlim=(self.x.min(), self.x.max()))
        _value_axis(axes, scale)

    def _gaps(self) -> Index:
        """Return the segments that begin away from the end of the one before."""
        return 1 + np.flatnonzero(self.x[1:, 0] - self.x[:-1, 1] > STRAIGHT * np.ptp(self.x))

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        breaks = 2 * self._gaps()
        x = np.insert(self.x.ravel(), breaks, np.nan)
        curves = np.insert(self.values.reshape(self.x.size, -1), breaks, np.nan, axis=0).T
        for i, curve in enumerate(curves):
            axes.plot(x, curve, color=f"C{i}", label=f"component {i}")
        if len(curves) > 1:
            axes.legend(fontsize="small", loc="upper right")
        else:
            for sign, colour in ((1, RED), (-1, BLUE)):
                axes.fill_between(
                    x, curves[0], where=sign * curves[0] > 0, interpolate=True, color=colour, alpha=0.3, lw=0
                )
            axes.lines[-1].set_color("0.15")
            axes.plot(self.places, self.peaks, "o", color="0.15")
        if self.grey:
            zero = np.insert(self.zero.repeat(2), breaks, False)
            axes.fill_between(x, 0, 1, where=zero, color=ZERO_GREY, linewidth=0, transform=axes.get_xaxis_transform())


def space_time(steps: list[Line], clock: Clock, sparse: bool) -> Image | None:
    """Return the time steps of a function on a line as one image, if they have the same segments."""
    x = steps[0].x
    if any(step.x.shape != x.shape or not np.allclose(step.x, x) for step in steps):
        return None
    # Each segment is a column, and so is the gap after it.
    values = np.array([step.values.mean(axis=1) for step in steps]).repeat(2, axis=1)[:, :-1]
    values[:, 1::2] = np.nan
    edges = np.maximum.accumulate(x.ravel())
    image = Image(edges, clock.spans(sparse), values, sparse, (steps[0].label, clock.label))
    image.aspect = 1.0
    return image


class Bars(Picture):
    """Some numbers, with their names. Their values stand above them if there is room, or else in a key."""

    def __init__(self, names: list[str], values: Array) -> None:
        super().__init__(np.append(values, 0)[:, None])
        self.names = names
        self.values = values
        self.texts = [f"{value:.3g}" if value else "" for value in values]
        used = np.flatnonzero(values)
        are_apart = len(used) > 0 and self._share(used) >= 1 / MAX_BARS
        evenly = np.arange(0, len(names), math.ceil(len(names) / MAX_BARS))
        self.named = used if len(names) > MAX_BARS and are_apart else evenly
        longest = max(len(names[i]) for i in self.named)
        if longest > LETTERS * self._share(self.named):
            self.label_height = max(0.7 * longest * LETTER - 0.3, 0.01)  # they are tilted
        self.is_labelled = are_apart and max(map(len, self.texts)) + 1 <= LETTERS * self._share(used)
        is_keyed = not self.is_labelled and len(used) <= KEY_ROWS * KEY_COLUMNS
        self.key = [f"{names[i]}: {self.texts[i]}" for i in used if is_keyed]
        self._columns = math.ceil(len(self.key) / KEY_ROWS)
        self.key_width = self._columns * (0.2 + LETTER * max(map(len, self.key), default=0))

    def _share(self, places: Index) -> float:
        """Return the least distance between these bars, as a share of the panel's width."""
        return float(np.diff(places).min(initial=len(self.names)) / max(len(self.names), 3))

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        count = len(self.names)
        named = self.named
        tilted: Options = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(named, [_plain(self.names[i]) for i in named], **(tilted if self.label_height else {}))
        spare = max(3 - count, 0.2) / 2
        axes.set_xlim(-0.5 - spare, count - 0.5 + spare)
        axes.axhline(0, color="0.3", linewidth=0.8)
        _value_axis(axes, scale, 0.12)

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        places = np.arange(len(self.values))
        zero = self.values == 0
        bars = axes.bar(places, self.values, 0.6, color=[RED if value > 0 else BLUE for value in self.values])
        axes.plot(places[zero], self.values[zero], "o", color=ZERO_GREY, markersize=4)
        if self.is_labelled:
            axes.bar_label(bars, self.texts, fontsize="small", padding=2)
        elif self.key:
            plain: Options = {"handlelength": 0, "handletextpad": 0, "columnspacing": 1, "labelspacing": 0.2}
            blanks = [Patch(visible=False)] * len(self.key)
            axes.legend(blanks, map(_plain, self.key), ncols=self._columns, **BESIDE, **plain)


class Amplitudes(Picture):
    """Some numbers at each time step, with the shape (steps, numbers). A control holds its value through a step."""

    def __init__(self, names: list[str], values: Array, clock: Clock, sparse: bool, now: int | None = None) -> None:
        super().__init__(np.append(values, [0] * sparse)[:, None])
        self.names = names
        self.values = values
        self.clock = clock
        self.sparse = sparse
        self.now = now
        self.zero = ~values.any(axis=0) & sparse
        self.grey = float(self.zero.mean())
        self.used = np.flatnonzero(~self.zero)
        if len(names) > 1 and 0 < len(self.used) <= MAX_LABELS:
            self.key_width = 0.4 + LETTER * max(len(names[i]) for i in self.used)

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        used = self.used
        t = self.clock.edges if self.sparse else self.clock.instants
        values = np.vstack([self.values, self.values[-1:]]) if self.sparse else self.values
        style: Options = {
            "drawstyle": "steps-post" if self.sparse else "default",
            "linewidth": 1.5 if len(used) <= MAX_LABELS else 0.7,
        }
        if self.grey:
            axes.axhline(0, color=ZERO_GREY, linewidth=4, zorder=1)
        for i in used:
            axes.plot(
                t,
                values[:, i],
                color=f"C{i}" if len(self.names) <= MAX_LABELS else None,
                label=_plain(self.names[i]),
                **style,
            )
        axes.set_xlim(*self.clock.spans(self.sparse)[[0, -1]])
        self.clock.mark(axes.xaxis)
        _value_axis(axes, scale)
        if self.key_width:
            axes.legend(**BESIDE, handlelength=1)

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        if self.now is not None:
            axes.axvline(self.clock.instants[self.now], color="0.15", linewidth=1)
