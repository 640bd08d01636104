"""What is drawn, read back from the figures. Most results here are given controls whose picture is known."""

import dataclasses
import functools
import itertools
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, example, values
from matplotlib import pyplot
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.quiver import Quiver
from PIL import Image

import dcocp

solved = functools.cache(lambda: example(1, 8).solve())


def showing(control, state=None, **regions):
    return dataclasses.replace(solved(), control=control, state=state, _region=regions)


def field(V, expression):
    return Function(V).interpolate(expression)


def on_boundary(V, expression, tags):
    """Return a result whose control acts on these sides."""
    region, u = Function(V), field(V, expression)
    region.dat.data_wo[DirichletBC(V, 0, tags).nodes] = 1
    u.dat.data[:] *= region.dat.data_ro
    return dataclasses.replace(solved(), control=u, state=None, _region={"control": region})


def real(mesh, numbers):
    u = Function(
        VectorFunctionSpace(mesh, "R", 0, dim=len(numbers)) if np.ndim(numbers) else FunctionSpace(mesh, "R", 0)
    )
    u.dat.data_wo[:] = numbers
    return u


def drawn(axes, kind):
    return [each for each in axes.collections if type(each) is kind]


def bar(axes):
    return axes.child_axes[0].get_ylim()


def titles(figure):
    return [axes.get_title().removesuffix(" (grey: zero)") for axes in figure.axes]


def test_white_is_zero_and_the_zero_set_is_grey():
    result = example(1, 8).replace(bounds=(-2, 20)).solve()
    figure, axes = pyplot.subplots()
    assert result.plot(axes) is figure
    colours, grey = axes.collections
    assert -colours.norm.vmin == colours.norm.vmax == pytest.approx(values(result.control).max())
    assert len(grey.get_paths()) == np.count_nonzero(values(result.control) == 0)


@pytest.mark.parametrize("low, high", [(0, 3), (-3, 0), (-1, 3), (300, 303)])
def test_a_colour_bar_holds_only_the_values_that_occur(low, high):
    plate = Plate(4)
    u = Function(plate.V)
    u.dat.data_wo[:] = np.linspace(low, high, plate.V.dim())
    axes = showing(u).plot().axes[0]
    assert bar(axes) == pytest.approx((low, high))
    assert np.ptp(axes.collections[0].norm([low, high])) >= 0.5 - 1e-12


def test_a_zero_control_and_a_run_without_iterations_are_drawn():
    for result in (example(1, 8, 1e-3, 2).solve(), example(1, 8).solve(max_iterations=0)):
        figure = result.plot()
        figure.canvas.draw()
        assert len(figure.axes[0].collections[1].get_paths()) == 128


def test_a_target_shares_the_states_colours():
    plate = Plate(4)
    result = showing(field(plate.V, 100 * plate.x[0]), field(plate.V, plate.x[0]))
    figure = result.plot(fields={"target": 2 * plate.x[1], "tiny": 1e-3 * plate.x[1]})
    assert titles(figure) == ["control", "state", "target", "tiny", "convergence"]
    assert np.allclose([bar(axes) for axes in figure.axes[:4]], [(0, 100), (0, 2), (0, 2), (0, 1e-3)])


@pytest.mark.parametrize("fields, error", [([1], TypeError), ({"a": 1}, TypeError), ({"a": []}, ValueError)])
def test_bad_fields_are_named(fields, error):
    with pytest.raises(error, match="fields.* Pass"):
        solved().plot(fields=fields)


def test_panels_of_mixed_shapes_fill_the_figure_and_do_not_touch():
    meshes = {"long": RectangleMesh(3, 2, 4, 1), "tall": RectangleMesh(2, 3, 1, 2), "square": UnitSquareMesh(2, 2)}
    control = {
        name: field(FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] - 0.3) for name, mesh in meshes.items()
    }
    figure = showing(control | {"numbers": real(meshes["long"], [1, -2])}).plot()
    figure.canvas.draw()
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert sum(box.width * box.height for box in boxes) > 0.7 * figure.bbox.width * figure.bbox.height
    assert [axes.bbox.width / axes.bbox.height for axes in figure.axes[:3]] == pytest.approx([4, 0.5, 1])


def test_a_higher_degree_is_sampled_inside_the_cells():
    mesh = UnitSquareMesh(1, 1)
    x = SpatialCoordinate(mesh)[0]
    axes = showing(field(FunctionSpace(mesh, "CG", 2), 4 * x * (1 - x))).plot().axes[0]  # zero at all vertices
    assert bar(axes) == pytest.approx((0, 1)) and axes.get_title() == "control"


def test_a_straight_boundary_is_a_curve():
    plate = Plate(4)
    axes = on_boundary(plate.V, plate.x[1] - 0.5, 2).plot().axes[0]
    x, y = axes.lines[0].get_data()
    assert (
        axes.get_xlabel() == "y, on x = 1"
        and y == pytest.approx(x - 0.5)
        and (x.min(), x.max()) == pytest.approx((0, 1))
    )


def test_a_bent_boundary_has_a_band_outside_it():
    plate = Plate(4)
    axes = on_boundary(plate.V, 1 + plate.x[0], "on_boundary").plot().axes[0]
    (band,) = drawn(axes, PolyCollection)
    corners = np.array([path.vertices[:4] for path in band.get_paths()])
    beyond = abs(corners - 0.5).max(axis=2) - 0.5
    assert len(corners) == 16  # not the diagonals that cut off two corners, although their ends are on the boundary
    assert beyond[:, :2] == pytest.approx(0) and (beyond[:, 2:] > 0).all()
    heights = np.linalg.norm(corners[:, 3] - corners[:, 0], axis=1) / (1 + corners[:, 0, 0])
    assert heights == pytest.approx(heights[0])


def test_one_value_on_each_facet_is_a_curve_too():
    plate = Plate(4)
    x, y = on_boundary(FunctionSpace(plate.mesh, "HDiv Trace", 0), plate.x[1], 1).plot().axes[0].lines[0].get_data()
    assert x == pytest.approx(np.array([0, 1, 1, 2, 2, 3, 3, 4]) / 4) and y == pytest.approx(
        np.repeat([1, 3, 5, 7], 2) / 8
    )


def test_suction_and_blowing_differ():
    mesh = UnitSquareMesh(4, 4)
    blow_and_suck = as_vector([SpatialCoordinate(mesh)[1] - 0.5, 0])
    (arrows,) = drawn(on_boundary(VectorFunctionSpace(mesh, "CG", 1), blow_and_suck, 1).plot().axes[0], Quiver)
    assert arrows.X == pytest.approx(0) and len(arrows.X) == 4 and (np.sign(arrows.U) == np.sign(arrows.Y - 0.5)).all()


def test_spikes_get_markers_on_a_fine_mesh():
    plate = Plate(60)
    u = Function(plate.U)
    u.dat.data_wo[[100, 5000]] = [7, -3]
    (markers,) = drawn(showing(u).plot().axes[0], PathCollection)
    centres = field(VectorFunctionSpace(plate.mesh, "DG", 0), plate.x).dat.data_ro[[5000, 100]]
    order = np.argsort(markers.get_array())
    assert markers.get_array()[order].tolist() == [-3, 7] and np.allclose(markers.get_offsets()[order], centres)


def test_a_boundary_in_3d_is_a_surface_and_a_solid_is_sliced_at_its_peak():
    mesh = UnitCubeMesh(2, 2, 2)
    V, z = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[2]
    for tags, views, triangles in ((6, 1, 8), ("on_boundary", 2, 48)):
        surfaces = drawn(on_boundary(V, 1 + z, tags).plot().axes[0], PolyCollection)
        assert [len(surface.get_paths()) for surface in surfaces] == [triangles] * views
    axes = showing(field(V, z)).plot().axes[0]
    assert axes.get_title() == "control at z = 0.875" and np.allclose(axes.collections[0].get_array(), 0.875)


def test_numbers_are_bars_and_amplitudes_are_curves():
    plate = Plate(4)
    number = functools.partial(real, plate.mesh)
    control = {
        "a": number(2.0),
        "b": number(-1.0),
        "in time": [number([k, 0, -k]) for k in range(5)],
        "u": plate.target,
    }
    figure = showing(control).plot()
    bars, curves = figure.axes[:2]
    assert titles(figure) == ["controls", "in time", "u", "convergence"]
    assert [label.get_text() for label in bars.get_xticklabels()] == ["a", "b"]
    assert [patch.get_height() for patch in bars.patches] == [2, -1]
    lines = {line.get_label(): line.get_ydata()[:5].tolist() for line in curves.lines[1:]}
    assert lines == {"[0]": [0, 1, 2, 3, 4], "[2]": [0, -1, -2, -3, -4]}


def test_a_solve_that_kept_its_start_says_so_in_place_of_curves():
    moved, kept = (result.plot().axes[2] for result in (solved(), example(1, 8, share=2).solve()))
    assert len(moved.lines) == 3 and not moved.texts
    assert not kept.lines and "no iteration moved" in kept.texts[0].get_text()


def test_the_chosen_among_many_numbers_are_named():
    axes = showing(real(Plate(4).mesh, np.isin(range(30), [7, 21]) * 1.0)).plot().axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["[7]", "[21]"]


@pytest.mark.parametrize(
    "count, used",
    [(48, [3, 20, 21, 22, 40]), (48, range(0, 48, 5)), (48, range(16)), (48, range(48)), (10, range(10)), (3, [0, 1])],
)
def test_the_labels_of_numbers_do_not_touch(count, used):
    numbers = np.isin(range(count), used) * -1.23e-5
    figure = showing(real(Plate(4).mesh, numbers)).plot()
    figure.draw_without_rendering()
    axes, convergence = figure.axes
    texts = [text for text in (*axes.texts, *(axes.get_legend().texts if axes.get_legend() else [])) if text.get_text()]
    assert [text.get_text().endswith("-1.23e-05") for text in texts] == [True] * len(used) * (len(used) <= 16)
    boxes = [text.get_window_extent() for text in texts] + [convergence.get_tightbbox()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    names = axes.get_xticklabels()
    if names[0].get_rotation():  # tilted lines of text are apart by their distance times the sine
        gaps = np.diff([axes.transData.transform(name.get_position())[0] for name in names])
        assert gaps.min() * np.sin(np.pi / 4) >= names[0].get_size() * figure.dpi / 72
    else:
        assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.pairwise(names))


def two_actuators(steps):
    plate = Plate(8)
    left, right = (
        values(field(plate.U, conditional(abs(plate.x[0] - Constant(c)) < 0.12, 1, 0))) for c in (0.125, 0.75)
    )
    return [Function(plate.U, val=k * left - right) for k in range(steps)]


def test_a_fixed_support_shows_each_actuators_amplitude():
    figure = showing(two_actuators(4)).plot()
    assert titles(figure)[3:] == ["convergence", "control, RMS", "control: peak in each piece"]
    assert bar(figure.axes[4]) == pytest.approx((0, np.sqrt(14 / 4)))
    assert [line.get_ydata()[:4].tolist() for line in figure.axes[5].lines] == [[0, 1, 2, 3], [-1] * 4]


def test_steps_on_an_interval_are_one_image():
    U = FunctionSpace(UnitIntervalMesh(9), "DG", 0)
    axes = showing([Function(U).assign(k) for k in range(4)]).plot().axes[0]
    assert axes.get_ylabel() == "time step" and (axes.collections[0].get_array()[:, ::2].T == range(4)).all()


def test_a_film_has_a_frame_for_each_step_and_needs_no_firedrake(tmp_path, monkeypatch):
    controls = two_actuators(3)
    amplitudes = [real(controls[0].function_space().mesh(), float(k)) for k in range(4)]
    film = showing(controls, amplitudes).animate(fields={"first": controls[0]})
    monkeypatch.setattr(dcocp.plot.sampling, "gathered", None)  # so one rank alone can save it
    film.save(tmp_path / "film.gif", dpi=30)
    figure = pyplot.gcf()
    assert Image.open(tmp_path / "film.gif").n_frames == 4 and titles(figure) == ["control, step 3", "state", "first"]
    assert len(figure.axes[0].collections) == 2 and bar(figure.axes[0]) == pytest.approx((-1, 2))
    with pyplot.rc_context({"savefig.dpi": 20}):
        assert film._repr_html_().count("data:image/png") == 4
    monkeypatch.undo()
    with pytest.raises(ValueError, match="needs time steps"):
        solved().animate()


def in_time():
    """Three steps of each kind of control, and states that include their initial value."""
    fields = two_actuators(3)
    mesh, line = fields[0].function_space().mesh(), FunctionSpace(UnitIntervalMesh(9), "DG", 0)
    control = {"n": [real(mesh, k + 1.0) for k in range(3)], "line": [Function(line).assign(k) for k in range(3)]}
    return showing(control | {"u": fields}, {"y": [real(mesh, float(k)) for k in range(4)]})


@pytest.mark.parametrize("times, start", [([120, 180, 86400], 60), ([0, 120, 180, 86400], 0)])
def test_times_are_on_the_axes_in_the_titles_and_in_paraview(times, start, tmp_path):
    result, edges = in_time(), [start, 120, 180, 86400]
    figure = result.plot(times=times)
    axes = dict(zip(titles(figure), figure.axes, strict=True))
    assert {"u, t = 120", "u, t = 180", "u, t = 86400"} < set(axes)
    for name in "n", "y", "u: peak in each piece":
        assert axes[name].get_xlabel() == "time" and axes[name].lines[-1].get_xdata().tolist() == edges
    assert axes["line"].get_ylabel() == "time"
    assert axes["line"].collections[0].get_coordinates()[:, 0, 1].tolist() == edges
    result.animate(times=times)
    assert "u, t = 120" in titles(pyplot.gcf()) and pyplot.gcf().axes[3].lines[-1].get_xdata()[0] == start
    result.export(tmp_path / "r.pvd", times=times)
    for name, expected in ("r.pvd", edges), ("r_1.pvd", edges[1:]):
        steps = ElementTree.parse(tmp_path / name).iter("DataSet")
        assert [float(step.get("timestep")) for step in steps] == expected


def test_close_times_have_different_titles():
    figure = showing(two_actuators(3)).plot(times=1e6 + np.arange(3) / 2)
    assert titles(figure)[:3] == [f"control, t = {t}" for t in ("1000000", "1000000.5", "1000001")]


@pytest.mark.parametrize("times", [[1, 2], range(6), 0.1, [[1, 2, 3]], "abc", [1, 1, 1], [3, 2, 1], [1, 2, np.inf]])
def test_bad_times_are_named(times, tmp_path):
    result = in_time()
    for draw in result.plot, result.animate, functools.partial(result.export, tmp_path / "r.pvd"):
        with pytest.raises((TypeError, ValueError), match="^times .*Pass"):
            draw(times=times)
    assert not list(tmp_path.iterdir())


def test_times_need_steps():
    with pytest.raises(ValueError, match="no control or state is a list"):
        solved().plot(times=[1, 2, 3])


def test_a_path_shows_its_controls():
    path = example(1, 8).replace(penalty=dcocp.L1(0)).path([1, 5e-3, 4e-3, 1e-3, 1e-4])
    figure = path.plot(controls=2)
    assert titles(figure) == ["labelled with beta", "beta = 0.005", "beta = 0.0001"]
    assert bar(figure.axes[1]) == bar(figure.axes[2])
    assert len(figure.axes[1].collections[1].get_paths()) == round(128 * (1 - path[1].support))
    assert len(path.plot().axes) == 1 and len(path.plot(controls=9).axes) == 5
    with pytest.raises(ValueError, match="controls is -1"):
        path.plot(controls=-1)


MESHES = {
    "extruded": lambda: ExtrudedMesh(UnitIntervalMesh(3), 3),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(2, 2), 2),
    "circle": lambda: CircleManifoldMesh(8),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.quick_cases(1)
def test_other_meshes_are_drawn(name):
    mesh = MESHES[name]()
    u = Function(FunctionSpace(mesh, "DG", 0))
    u.dat.data_wo[:4] = 3
    figure = showing([u, u]).plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title().endswith("(grey: zero)") and bar(figure.axes[0]) == pytest.approx((0, 3))
