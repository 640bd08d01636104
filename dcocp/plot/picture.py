"""What all pictures of a field have in common."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from dcocp.aliases import Array, Options
from dcocp.plot.colours import ColourScale

THINNEST = 5.0  # true shapes are kept up to this ratio of their sides
ARROWS = 12  # along the longer side of a picture


class Picture:
    """One field at one time, as plain arrays. `frame` draws what all its time steps share, and `paint` the rest."""

    aspect: float | None = None  # its width over its height, or None if any will do
    key_width = label_height = 0.0  # inches, for a colour bar or a legend on its right, and for tall labels below
    note = ""  # for the title
    grey = 0.0  # the share of it that shows a control at zero

    def __init__(self, values: Array) -> None:
        self.scale = ColourScale.of(values)
        self.marks: list[Callable[[Axes], object]] = []  # drawn on top

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        raise NotImplementedError

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        raise NotImplementedError


class Map(Picture):
    """A picture in two coordinates, with a colour bar. It shows the box around `points`."""

    aspect: float
    key_width = 0.68

    def __init__(self, values: Array, points: Array, margin: float = 0, labels: tuple[str, str] = ("x", "y")) -> None:
        super().__init__(values)
        points = points.reshape(-1, 2)
        low = points.min(axis=0)
        high = points.max(axis=0)
        room = margin * ((high - low).max() or 1.0)
        self.box = np.array([low - room, high + room])
        self.labels = labels
        self.sides = self.box[1] - self.box[0]
        self.aspect = float(np.clip(self.sides[0] / self.sides[1], 1 / THINNEST, THINNEST))

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        axes.set(xlim=self.box[:, 0], ylim=self.box[:, 1], xlabel=self.labels[0], ylabel=self.labels[1])
        axes.set_box_aspect(1 / self.aspect)
        axes.yaxis.labelpad = 1
        scale.bar(axes)

    def arrows(self, axes: Axes, points: Array, vectors: Array, scale: ColourScale, rank: Array | None = None) -> None:
        """Draw an arrow in each box of a coarse grid: the one nearest its middle, or that of the highest `rank`."""
        spacing = np.sqrt(self.sides.max() * np.sqrt(self.sides.prod())) / ARROWS
        size = np.linalg.norm(vectors, axis=1)
        off_centre = np.linalg.norm((points - self.box[0]) / spacing % 1 - 0.5, axis=1)
        order = np.lexsort([off_centre, size == 0] if rank is None else [-rank])
        chosen = order[np.unique((points[order] - self.box[0]) // spacing, axis=0, return_index=True)[1]]
        quiver(axes, points[chosen], vectors[chosen] * 1.1 * spacing / scale.limit, "mid")


def quiver(axes: Axes, points: Array, vectors: Array, pivot: str) -> None:
    """Draw arrows of these lengths in the data's units."""
    shown = np.linalg.norm(vectors, axis=1) > 0
    if shown.any():
        style: Options = {"units": "inches", "width": 0.013, "headwidth": 4, "minlength": 0, "zorder": 4}
        axes.quiver(*points[shown].T, *vectors[shown].T, pivot=pivot, scale_units="xy", angles="xy", scale=1, **style)
