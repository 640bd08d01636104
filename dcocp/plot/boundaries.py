"""Functions on curves in the plane, and on surfaces in 3D."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba

from dcocp.aliases import Array
from dcocp.plot.cells import Cells, extent, scalar, vertices
from dcocp.plot.colours import ZERO_GREY, ColourScale
from dcocp.plot.picture import Map, quiver

HEIGHT = 0.22  # of the largest value beside a curve, relative to the curve's extent
ARROWS_ON_A_CURVE = 14  # along the curve's extent
PLANAR = 1e-6  # a thickness, relative to the width
AZIMUTH = np.radians(-62)
ELEVATION = np.radians(24)
AMBIENT = 0.62  # the brightness of a surface that gets no light


class Band(Map):
    """A function on a curve. A scalar's size stands out from it as a band, and a vector is arrows that start on it."""

    def __init__(self, segments: Cells, inner: Array, outline: Array, sparse: bool) -> None:
        """`inner` has a point on the inner side of each segment, and `outline` the segments of the domain's border."""
        self.segments = segments
        self.outline = outline
        self.size = extent(segments.points).max()
        along = segments.points[:, 1] - segments.points[:, 0]
        normals = np.c_[along[:, 1], -along[:, 0]] / np.linalg.norm(along, axis=1, keepdims=True)
        normals *= np.where(((segments.centres - inner) * normals).sum(axis=1) < 0, -1, 1)[:, None]
        # Segments that meet share their mean normal there, so that the band has no cracks.
        numbers = vertices(segments.points)
        sums = np.zeros((2 * len(segments), 2))
        np.add.at(sums, numbers, normals[:, None])
        smooth = np.where(
            (sums[numbers] * normals[:, None]).sum(axis=2, keepdims=True) > 0.5, sums[numbers], normals[:, None]
        )
        self.normals = smooth / np.linalg.norm(smooth, axis=2, keepdims=True)
        # Show as much of the domain as lies within the curve's own size of it, and room for the largest value.
        own = segments.points.reshape(-1, 2)
        room = 1.1 * HEIGHT * self.size
        around = np.clip(outline.reshape(-1, 2), own.min(axis=0) - self.size, own.max(axis=0) + self.size)
        super().__init__(segments.values, np.vstack([own, around, own + room * self.normals.reshape(-1, 2)]), 0.05)
        self.branches = bool(np.bincount(numbers.ravel()).max() > 2)  # as inner facets do, so a band has no room
        self.zero = segments.zero & sparse
        self.grey = float(self.zero.mean())

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        super().frame(axes, scale)
        axes.add_collection(LineCollection(list(self.outline), colors="0.3", linewidths=0.6, zorder=3), autolim=False)

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        segments = self.segments
        unit = HEIGHT * self.size / scale.limit
        points = segments.points
        values = scalar(segments.values)
        colours = np.where(self.zero[:, None], to_rgba(ZERO_GREY), scale.rgba(values.mean(axis=1)))
        if segments.values.shape[2] == 2:
            order = np.argsort(-values.mean(axis=1), kind="stable")
            boxes = segments.centres[order] // (self.size / ARROWS_ON_A_CURVE)
            chosen = order[np.unique(boxes, axis=0, return_index=True)[1]]
            quiver(axes, segments.centres[chosen], unit * segments.values[chosen].mean(axis=1), "tail")
        if segments.values.shape[2] == 2 or self.branches:
            width = 2 if self.branches else 4
            axes.add_collection(LineCollection(list(points), colors=colours, linewidths=width), autolim=False)
            return
        tops = points + unit * abs(values)[..., None] * self.normals
        band = np.concatenate([points, tops[:, ::-1]], axis=1)[~self.zero]
        axes.add_collection(PolyCollection(list(band), color=colours[~self.zero], linewidths=0.5), autolim=False)
        axes.add_collection(LineCollection(list(tops[~self.zero]), colors="0.15", linewidths=0.8), autolim=False)
        axes.add_collection(LineCollection(list(points[self.zero]), colors=ZERO_GREY, linewidths=4), autolim=False)


def _camera(azimuth: float, elevation: float) -> Array:
    """Return the columns right, up, and towards the eye."""
    eye = np.array([np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation), np.sin(elevation)])
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    return np.c_[right, np.cross(eye, right), eye]


class Surface(Map):
    """A function on triangles in 3D, seen from above and, unless they are flat, from the opposite side too.

    It is projected here, so that it fits any Axes.
    """

    def __init__(self, triangles: Cells, around: Array | None, sparse: bool) -> None:
        """A box is drawn around the points `around`, to show where on a solid the triangles lie."""
        self.triangles = triangles
        self.zero = triangles.zero & sparse
        self.grey = float(self.zero.mean())
        points = triangles.points.reshape(-1, 3)
        self.edges = np.zeros((0, 2, 3))
        spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        self.cameras = [_camera(AZIMUTH, ELEVATION), _camera(AZIMUTH + np.pi, -ELEVATION)]
        self.cameras = self.cameras[: 1 if spread[-1] < PLANAR * spread[0] else 2]
        if around is not None:
            points = np.array(list(itertools.product(*((x.min(), x.max()) for x in around.reshape(-1, 3).T))))
            self.edges = points[[(i, i | bit) for i in range(8) for bit in (1, 2, 4) if not i & bit]]
        across = points @ self.cameras[0]
        self.centre = self.cameras[0] @ (across.min(axis=0) + across.max(axis=0)) / 2
        self.shift = 1.15 * np.ptp(across[:, 0])
        seen = np.array([self._seen(points, view)[:, :2] for view in range(len(self.cameras))])
        super().__init__(triangles.values, seen, 0.06 / len(self.cameras))

    def _seen(self, points: Array, view: int) -> Array:
        return (points - self.centre) @ self.cameras[view] + [view * self.shift, 0, 0]

    def frame(self, axes: Axes, scale: ColourScale) -> None:
        super().frame(axes, scale)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="", frame_on=False)
        for view, camera in enumerate(self.cameras):
            edges = list(self._seen(self.edges, view)[..., :2])
            axes.add_collection(LineCollection(edges, colors="0.6", linewidths=0.5, zorder=0), autolim=False)
            # The directions of the axes, below the view's left corner.
            origin = self.box[0] + [view * self.shift, 0]
            length = 0.11 * self.sides[1]
            for name, direction in zip("xyz", length * camera[:, :2], strict=True):
                axes.plot(*np.c_[origin, origin + direction], color="0.3", linewidth=0.7, clip_on=False)
                x, y = origin + direction * (1 + 0.4 * length / np.linalg.norm(direction))
                axes.text(x, y, name, size="x-small", ha="center", va="center")

    def paint(self, axes: Axes, scale: ColourScale) -> None:
        triangles = self.triangles
        colours = np.where(self.zero[:, None], to_rgba(ZERO_GREY), scale.rgba(scalar(triangles.values).mean(axis=1)))
        for view, camera in enumerate(self.cameras):
            seen = self._seen(triangles.points, view)
            normals = np.cross(seen[:, 1] - seen[:, 0], seen[:, 2] - seen[:, 0])
            facing = abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
            light = AMBIENT + (1 - AMBIENT) * facing / facing.max()
            order = np.argsort(seen[..., 2].mean(axis=1))  # the far ones first
            shaded = (colours[:, :3] * light[:, None])[order]
            polygons = PolyCollection(seen[order, :, :2], color=shaded, linewidths=0.3, rasterized=True)  # type: ignore[arg-type]
            axes.add_collection(polygons, autolim=False)
            if triangles.values.shape[2] == 3:
                centres = seen.mean(axis=1)
                vectors = triangles.values.mean(axis=1) @ camera
                self.arrows(axes, centres[:, :2], vectors[:, :2], scale, rank=centres[:, 2])
