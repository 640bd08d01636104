"""Fields as colours: on a plane mesh, on a slice, and at points."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from dcocp.aliases import Array
from dcocp.plot.cells import Cells, extent, scalar
from dcocp.plot.colours import GREY, ZERO_GREY, ColourScale
from dcocp.plot.picture import Map

# Of the domain, by dimension: a piece of the support that is narrower gets a marker. A slice can miss wide ones too.
SPIKE_WIDTH = {1: 0.03, 2: 0.03, 3: 0.25}
SPIKE_HEIGHT = 0.01  # of the largest value: a lower piece gets none
SPIKY = 0.05  # the largest share of the cells that a control made of spikes uses
MAX_SPIKES = 100
FILLED = 0.9999  # a domain that fills this share of its box needs no outline


def spikes(cells: Cells) -> tuple[Array, Array]:
    """Return the places and the peaks of those pieces of a control's support that are too small to see."""
    used = cells[~cells.zero]
    if 0 < len(used) <= SPIKY * len(cells):
        pieces = used.pieces()
        places, peaks = used.peaks(pieces)
        small = used.widths(pieces) < SPIKE_WIDTH[cells.dimension] * extent(cells.points).max()
        small &= abs(peaks) >= SPIKE_HEIGHT * abs(peaks).max()
        if np.count_nonzero(small) <= MAX_SPIKES:
            return places[small], peaks[small]
    return np.zeros((0, cells.points.shape[2])), np.zeros(0)


def _markers(axes: Axes, places: Array, values: Array, scale: ColourScale) -> None:
    if len(values):
        sizes = 16 + 54 * abs(values) / scale.limit
        x, y = places.T[:2]
        axes.scatter(x, y, s=sizes, c=values, edgecolors="black", linewidths=0.7, zorder=3, **scale.colours())


class Plane(Map):
    """A function on a 2D mesh. A vector is its length, with arrows."""

    def __init__(self, cells: Cells, sparse: bool) -> None:
        super().__init__(cells.values, cells.points)
        self.cells = cells
        self.grey = sparse * float(cells.zero.mean())
        self.spikes = spikes(cells) if sparse else None

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        super().frame(axes, scale)
        area = abs(np.linalg.det(self.cells.points[:, 1:] - self.cells.points[:, :1])).sum() / 2
        if area < FILLED * self.sides.prod():
            axes.add_collection(LineCollection(list(self.cells.border()), colors="0.3", linewidths=0.6), autolim=False)

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        cells = self.cells
        x, y = cells.points.reshape(-1, 2).T
        triangles = np.arange(len(x)).reshape(-1, 3)
        values = scalar(cells.values).ravel()
        axes.tripcolor(Triangulation(x, y, triangles), values, shading="gouraud", rasterized=True, **scale.colours())
        if self.grey:
            zero = triangles[cells.zero]
            axes.tripcolor(x, y, zero, facecolors=np.zeros(len(zero)), cmap=GREY, rasterized=True)
        if self.spikes:
            _markers(axes, *self.spikes, scale)
        if cells.values.shape[2] == 2:
            self.arrows(axes, cells.centres, cells.values.mean(axis=1), scale)


class Image(Map):
    """Values with the shape (y, x, components), between the edges x and y."""

    def __init__(self, x: Array, y: Array, values: Array, sparse: bool, labels: tuple[str, str] = ("x", "y")) -> None:
        super().__init__(values, np.array([[x[0], y[0]], [x[-1], y[-1]]]), labels=labels)
        self.x = x
        self.y = y
        self.values = values
        self.grey = sparse * float((scalar(values) == 0).mean())

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        shown = scalar(self.values)
        axes.pcolormesh(self.x, self.y, shown, rasterized=True, **scale.colours())
        if self.grey:
            axes.pcolormesh(self.x, self.y, np.where(shown == 0, 0.0, np.nan), cmap=GREY, rasterized=True)


class Slice(Image):
    """A function in 3D on the plane z = height. Spikes at any height are marked, since a slice would miss them."""

    def __init__(self, x: Array, y: Array, values: Array, sparse: bool, height: float, cells: Cells | None) -> None:
        super().__init__(x, y, values, sparse)
        self.note = f" at z = {height:.3g}"
        self.places, self.peaks = spikes(cells) if cells else (np.zeros((0, 3)), np.zeros(0))
        if len(self.peaks):
            self.scale |= ColourScale.of(self.peaks[:, None])

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        super().paint(axes, scale)
        _markers(axes, self.places, self.peaks, scale)
        for x, y, z in self.places:
            axes.annotate(f"z = {z:.2g}", (x, y), (0, 6), textcoords="offset points", ha="center", size="x-small")
        if self.values.shape[2] == 3:
            centres = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in (self.x, self.y))), axis=-1)
            self.arrows(axes, centres.reshape(-1, 2), np.nan_to_num(self.values[..., :2]).reshape(-1, 2), scale)


class Dots(Map):
    """Values at points. In 3D the view is along the axis in which they are spread least."""

    def __init__(self, points: Array, values: Array, sparse: bool) -> None:
        shown = np.sort(np.argsort(-extent(points), kind="stable")[:2])
        self.points = points[:, shown]
        self.values = values
        super().__init__(values, self.points, 0.06, ("xyz"[shown[0]], "xyz"[shown[1]]))
        self.zero = ~values.any(axis=1) & sparse
        self.grey = float(self.zero.mean())

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        x, y = self.points.T
        zero = self.zero
        values = self.values[~zero]
        points = self.points[~zero]
        axes.scatter(x[zero], y[zero], color=ZERO_GREY, s=12)
        axes.scatter(
            x[~zero], y[~zero], c=scalar(values), edgecolors="0.3", linewidths=0.4, zorder=2, **scale.colours()
        )
        if values.shape[1] == 2 and self.labels == ("x", "y"):
            self.arrows(axes, points, values, scale)
