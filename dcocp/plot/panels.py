"""The panels that show a field: at a few time steps, or over all of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from matplotlib.axes import Axes

from dcocp.plot import sampling
from dcocp.plot.cells import scalar
from dcocp.plot.colours import ColourScale
from dcocp.plot.curves import MAX_LABELS, Amplitudes, Bars, Line, space_time
from dcocp.plot.fields import EXTRA, PlottedField, Scene
from dcocp.plot.maps import Plane
from dcocp.plot.picture import Picture
from dcocp.space.entries import with_values
from dcocp.space.positions import nearest
from dcocp.space.weights import scalar_space

ALIKE = 4.0  # an extra field shares the colours of a control or state whose size is within this factor of its own


@dataclass(eq=False)
class Chart:
    """A panel that is not a field's."""

    draw: Callable[[Axes], None]
    aspect: float | None = None
    key_width = label_height = 0.0


class Panel:
    """A picture with its title and its scale."""

    def __init__(self, title: str, picture: Picture, scale: ColourScale) -> None:
        self.title = title
        self.picture = picture
        self.scale = scale
        self.aspect = picture.aspect
        self.key_width = picture.key_width
        self.label_height = picture.label_height

    def frame(self, axes: Axes) -> None:
        self.picture.frame(axes, self.scale)
        axes.set_autoscale_on(False)

    def paint(self, axes: Axes) -> None:
        self.picture.paint(axes, self.scale)
        for mark in self.picture.marks:
            mark(axes)
        entitle(axes, self.title + self.picture.note + " (grey: zero)" * (self.picture.grey > 0))

    def draw(self, axes: Axes) -> None:
        self.frame(axes)
        self.paint(axes)


Item = Panel | Chart


def entitle(axes: Axes, title: str) -> None:
    axes.set_title(title, size="medium", parse_math=False, usetex=False)  # it holds a name of the user's
    axes.tick_params(labelsize="small")


def together(titles: list[str], pictures: list[Picture]) -> list[Panel]:
    """Return panels that share one scale."""
    scale = reduce(ColourScale.__or__, (each.scale for each in pictures))
    return [Panel(title, picture, scale) for title, picture in zip(titles, pictures, strict=True)]


def at_steps(scene: Scene, field: PlottedField, steps: list[int]) -> list[Panel]:
    """Return a panel for each of these steps. Numbers show all their steps, with a line at that one."""
    clock = scene.clock(field)
    if field.numbers is not None and len(field) > 1:
        pictures: list[Picture] = [Amplitudes(field.labels, field.numbers, clock, field.sparse, k) for k in steps]
        return together([field.name] * len(steps), pictures)
    if field.numbers is not None:
        return together([field.name], [Bars(field.labels, field.numbers[0])])
    titles = [f"{field.name}, {clock.name(k)}" if len(field) > 1 else field.name for k in steps]
    return together(titles, [scene.picture(field, k) for k in steps])


def still(scene: Scene, field: PlottedField) -> list[Panel]:
    """Return one panel that shows all time steps if there can be one, or else the first, the middle and the last."""
    if field.numbers is not None and len(field) > 1:
        return together([field.name], [Amplitudes(field.labels, field.numbers, scene.clock(field), field.sparse)])
    panels = at_steps(scene, field, sorted({0, len(field) // 2, len(field) - 1}))
    if len(field) > 1 and isinstance(panels[0].picture, Line):
        lines = [line for k in range(len(field)) if isinstance(line := scene.picture(field, k), Line)]
        if len(lines) == len(field) and (image := space_time(lines, scene.clock(field), field.sparse)):
            image.marks = [mark for line in lines for mark in line.marks]
            return together([field.name], [image])
    return panels


def over_time(scene: Scene, field: PlottedField) -> list[Panel]:
    """Return where a control acts at any step, and how strongly each piece of that acts at each."""
    if len({u.function_space() for u in field.steps}) > 1:
        return []
    squares = sum((sampling.rows(u) ** 2).sum(axis=1) for u in field.steps) / len(field)
    size = with_values(scalar_space(field.steps[0].function_space()), np.sqrt(squares))
    footprint = scene.picture(replace(field, steps=[size]), 0)
    panels = together([f"{field.name}, RMS"], [footprint])
    if not (isinstance(footprint, Plane) and footprint.grey and not footprint.cells.zero.all()):
        return panels
    used = footprint.cells[~footprint.cells.zero]
    numbers, pieces = np.unique(used.pieces(), return_inverse=True)
    places, peaks = used.peaks(pieces)
    strongest = np.argsort(-peaks)[:MAX_LABELS]
    strongest = strongest[np.lexsort(places[strongest].round(9).T[::-1])]
    # A node belongs to the piece of the nearest cell in use. The others are zero, and so change no peak.
    nodes, sizes = sampling.at_nodes(size)
    acting = sizes[:, 0] > 0
    piece_of = pieces[nearest(used.centres, nodes[acting])[1]]
    values = np.array([scalar(sampling.gathered(u, sampling.rows(u))[acting]) for u in field.steps])
    curves = [np.pad(values[:, piece_of == piece], [(0, 0), (0, 1)]) for piece in strongest]
    curves = [np.take_along_axis(each, abs(each).argmax(axis=1, keepdims=True), axis=1) for each in curves]
    names = [chr(ord("A") + i) for i in range(len(strongest))]

    def name_pieces(axes: Axes) -> None:
        box = {"boxstyle": "circle,pad=0.12", "facecolor": "white", "linewidth": 0.5, "alpha": 0.85}
        for name, place in zip(names, places[strongest], strict=True):
            axes.annotate(name, place, (0, 12), textcoords="offset points", size="small", ha="center", bbox=box)

    if len(names) > 1:
        footprint.marks.append(name_pieces)
    title = f"{field.name}: peak" + " in each piece" * (len(names) > 1)
    if len(numbers) > len(names):
        title = f"{field.name}: peak in the strongest pieces"
    return panels + together([title], [Amplitudes(names, np.hstack(curves), scene.clock(field), sparse=True)])


def share_scales(fields: list[PlottedField], panels: list[list[Panel]]) -> None:
    """Give each extra field the scale of the control or state that it is most like, as a target is like a state."""

    def kind(field: PlottedField, of: list[Panel]) -> object:
        return type(of[0].picture), field.steps[0].ufl_shape if field.steps else None

    pairs = list(zip(fields, panels, strict=True))
    own = [(kind(field, of), of[0].scale.limit, list(of)) for field, of in pairs if field.role != EXTRA]
    for field, extra in pairs:
        apart = {
            i: abs(np.log(limit / extra[0].scale.limit))
            for i, (like, limit, _) in enumerate(own)
            if like == kind(field, extra)
        }
        if field.role == EXTRA and apart and apart[closest := min(apart, key=apart.__getitem__)] < np.log(ALIKE):
            group = own[closest][2]
            scale = group[0].scale | extra[0].scale
            group += extra
            for panel in group:
                panel.scale = scale
