"""The fields of a result, and the picture that suits each."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from dcocp.aliases import Array, Expression, Mesh, Nest
from dcocp.errors import instance
from dcocp.plot import activity, sampling
from dcocp.plot.boundaries import Band, Surface
from dcocp.plot.cells import Cells
from dcocp.plot.clock import Clock
from dcocp.plot.curves import Line, axis_of
from dcocp.plot.maps import SPIKY, Dots, Plane, Slice
from dcocp.plot.picture import Picture
from dcocp.space.entries import is_real
from dcocp.space.nests import leaves, named_steps
from dcocp.space.times import step_edges
from dcocp.space.values import discontinuous

CONTROL = "control"
STATE = "state"
EXTRA = "extra"


@dataclass
class PlottedField:
    """A control, a state or one of the user's extra fields: a Function for each time step, or plain numbers."""

    name: str
    role: str
    steps: list[fd.Function] = field(default_factory=list)
    region: fd.Function | None = None  # 1 at the nodes of a control on facets
    labels: list[str] = field(default_factory=list)
    numbers: Array | None = None  # in place of `steps`, with the shape (steps, labels)

    def __len__(self) -> int:
        return len(self.steps if self.numbers is None else self.numbers)

    @property
    def sparse(self) -> bool:
        return self.role == CONTROL


class Scene:
    """All that a figure of a result can show."""

    def __init__(
        self,
        control: Nest[fd.Function],
        state: Nest[fd.Function],
        regions: dict[str, fd.Function],
        multipliers: list[Nest[fd.Function | float]],
        extras: dict[str, Nest[Expression]] | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        controls = dict(named_steps(control, None))
        own = [
            PlottedField(
                name, CONTROL if name in controls else STATE, steps, regions.get(name) if name in controls else None
            )
            for name, steps in named_steps(control, state)
        ]
        self.fields = _merged([_as_numbers(each) or each for each in (*own, *_extras(extras))])
        functions = (steps for steps in map(leaves, multipliers) if isinstance(steps[0], fd.Function))
        self._densities = [steps for steps in functions if not is_real(steps[0].function_space())]
        self._slicers: dict[Mesh, sampling.Slicer] = {}
        self._edges = None if times is None else step_edges(times, [len(each) for each in self.fields])

    def clock(self, of: PlottedField) -> Clock:
        return Clock(len(of), None if self._edges is None else self._edges[-1 - len(of) :])

    @cached_property
    def _height(self) -> float:
        """All slices are taken where the first field in 3D is largest."""
        solid = (each for each in self.fields if each.steps and each.region is None)
        return sampling.peak_height(
            next(f.steps for f in solid if sampling.mesh_of(f.steps[0]).topological_dimension == 3)
        )

    def _slicer(self, mesh: Mesh) -> sampling.Slicer:
        if mesh not in self._slicers:
            self._slicers[mesh] = sampling.Slicer(mesh, self._height)
        return self._slicers[mesh]

    def picture(self, of: PlottedField, step: int) -> Picture:
        """Sample one time step, and mark where constraints on its mesh, or at points in it, are active."""
        picture = self._plain(of, of.steps[step])
        mesh = sampling.mesh_of(of.steps[step])
        whole = of.region is None and not sampling.lives_on_facets(of.steps[step])
        if whole and mesh.topological_dimension == mesh.geometric_dimension and of.role != EXTRA:
            for steps in self._densities:
                own = sampling.mesh_of(steps[0])
                if own is mesh or (own.topological_dimension, own.geometric_dimension) == (0, mesh.geometric_dimension):
                    now = [steps[step]] if len(steps) == len(of) else steps
                    picture.marks.append(activity.outline(now, self._slicers.get(own)))
        return picture

    def _plain(self, of: PlottedField, u: fd.Function) -> Picture:
        mesh = sampling.mesh_of(u)
        sparse = of.sparse
        if mesh.topological_dimension == 0:
            return Dots(*sampling.at_nodes(u), sparse)
        if sampling.lives_on_facets(u) or of.region is not None:
            return _on_facets(u, of.region, sparse)
        if mesh.topological_dimension == 3:
            slicer = self._slicer(mesh)
            spiky = sparse and sampling.gathered(u, sampling.rows(u).any(axis=1)).mean() <= SPIKY
            return Slice(slicer.x, slicer.y, slicer(u), sparse, slicer.height, sampling.on_cells(u) if spiky else None)
        cells = sampling.on_cells(u)
        return _on_cells(cells, cells, cells.centres.mean(axis=0), sparse)


def _on_facets(u: fd.Function, region: fd.Function | None, sparse: bool) -> Picture:
    if sampling.lives_on_facets(u):
        domain = sampling.on_cells(fd.Function(discontinuous(sampling.mesh_of(u), ())))
        found = sampling.at_facet_centres(domain, *_on_region(u, region))
    else:
        domain = sampling.on_cells(u)
        found = sampling.on_facets(domain, region)
    return _on_cells(found[0], domain, found[1], sparse) if found else Dots(*_on_region(u, region), sparse)


def _on_cells(cells: Cells, domain: Cells, inner: Array, sparse: bool) -> Picture:
    """The cells are segments or triangles: those of the `domain`, or facets of it, with `inner` on their inner side."""
    in_plane = cells.points.shape[2] == 2
    if cells.dimension == 2:
        return Plane(cells, sparse) if in_plane else Surface(cells, None if cells is domain else domain.points, sparse)
    axis = axis_of(cells)
    if axis is not None and not (in_plane and cells.values.shape[2] == 2):
        return Line(cells, axis, sparse)
    if in_plane:
        return Band(cells, inner, cells.points if cells is domain else domain.border(), sparse)
    return Dots(cells.centres, cells.values.mean(axis=1), sparse)


def _extras(extras: dict[str, Nest[Expression]] | None) -> Iterator[PlottedField]:
    for name, data in instance("fields", {} if extras is None else extras, dict, "{'target': target}").items():
        steps = [sampling.as_function(f"fields[{name!r}]", part) for part in leaves(data)]
        if not steps:
            raise ValueError(f"fields[{name!r}] is empty. Pass a Function for each time step.")
        yield from (PlottedField(title, EXTRA, parts) for title, parts in named_steps({name: steps}, None))


def _on_region(u: fd.Function, region: fd.Function | None) -> tuple[Array, Array]:
    points, values = sampling.at_nodes(u)
    inside = slice(None) if region is None else sampling.gathered(region, sampling.rows(region))[:, 0] > 0
    return points[inside], values[inside]


def _as_numbers(of: PlottedField) -> PlottedField | None:
    """Return the field as numbers if it has no shape to show: it is Real, or at points in 1D, or at points in time."""
    first = of.steps[0]
    mesh = sampling.mesh_of(of.steps[0])
    at_points = mesh.topological_dimension == (0 if of.region is None else 1)
    if is_real(first.function_space()):
        places = [""]
        values = np.array([u.dat.data_ro.reshape(1, -1) for u in of.steps])
    elif (
        at_points
        and (len(of) > 1 or mesh.geometric_dimension == 1)
        and len({u.function_space() for u in of.steps}) == 1
    ):
        points = _on_region(first, of.region)[0]
        order = np.lexsort(points.T[::-1])  # the same on any number of ranks
        places = ["at " + ", ".join(f"{x:.3g}" for x in point) for point in points[order]]
        if of.region is None:
            values = np.array([sampling.gathered(u, sampling.rows(u))[order] for u in of.steps])
        else:
            values = np.array([_on_region(u, of.region)[1][order] for u in of.steps])
    else:
        return None
    components = [f"[{i}]" for i in range(values.shape[2])] if first.ufl_shape else [""]
    labels = [f"{place} {component}".strip() or of.name for place in places for component in components]
    return PlottedField(of.name, of.role, labels=labels, numbers=values.reshape(len(of), -1))


def _merged(fields: list[PlottedField]) -> list[PlottedField]:
    """Put the single numbers that have the same role and the same steps into one field."""
    found: dict[object, PlottedField] = {}
    for i, each in enumerate(fields):
        key = (each.role, len(each)) if each.labels == [each.name] else i
        first = found.setdefault(key, each)
        if first is not each:
            numbers = np.c_[first.numbers, each.numbers]
            name = {CONTROL: "controls", STATE: "states", EXTRA: "numbers"}[each.role]
            found[key] = PlottedField(name, each.role, labels=first.labels + each.labels, numbers=numbers)
    return list(found.values())
