"""Plots, summaries, the progress bar and the log."""

import logging
import sys

import numpy as np
import pandas
import pytest
from firedrake import *
from helpers import Plate, example, values
from matplotlib import pyplot

import dcocp
from dcocp.solving import monitor


def test_the_control_is_centred_on_zero_and_its_zero_set_is_grey():
    result = example(1, 8).replace(bounds=(-2, 20)).solve()
    figure, axes = pyplot.subplots()
    assert result.plot(axes) is figure
    colours, grey = axes.collections
    assert -colours.norm.vmin == colours.norm.vmax == pytest.approx(values(result.control).max())
    assert len(grey.get_paths()) == np.count_nonzero(values(result.control) == 0)


MESHES = {
    "interval": lambda: UnitIntervalMesh(9),
    "extruded": lambda: ExtrudedMesh(UnitIntervalMesh(3), 3),
    "tetrahedra": lambda: UnitCubeMesh(2, 2, 2),
    "prisms": lambda: ExtrudedMesh(UnitSquareMesh(2, 2), 2),
    "sphere": lambda: UnitIcosahedralSphereMesh(1),
}


@pytest.mark.parametrize(
    "mesh, steps, vector", [*((name, 1, False) for name in MESHES), ("interval", 4, False), ("tetrahedra", 2, True)]
)
def test_every_kind_of_control_is_drawn(mesh, steps, vector):
    mesh = MESHES[mesh]()
    U = (VectorFunctionSpace if vector else FunctionSpace)(mesh, "DG", 0)
    x = SpatialCoordinate(mesh)
    wanted = x if vector else x[0]
    problem = dcocp.ControlProblem(
        lambda u: sum(assemble((part - wanted) ** 2 * dx) for part in u), [U] * steps, alpha=1, penalty=dcocp.L1(0.9)
    )
    figure = problem.solve().plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title().startswith("control") and figure.axes[0].has_data()
    assert figure.axes[-1].get_title() == "convergence"


def test_a_zero_control_and_a_run_without_iterations_are_drawn():
    for result in (example(1, 8, 1e-3, 2).solve(), example(1, 8).solve(max_iterations=0)):
        figure = result.plot()
        figure.canvas.draw()
        assert len(figure.axes[0].collections[1].get_paths()) == 128


def test_summaries_as_text_and_html():
    problem = Plate().problem()
    result = problem.solve()
    things = {
        problem: "L1MinusL2(beta=0.001, ratio=1)",
        result: "global minimum",
        problem.path([1e-3]): "converged",
        problem.certify(result): "lower bound",
    }
    for thing, words in [*things.items(), (result.history, "pde_solves")]:
        assert words in repr(thing) and words in thing._repr_html_() and "<table>" in thing._repr_html_()
    frame = pandas.DataFrame(result.history)
    assert len(frame) == result.iterations + 1 and frame.f.iloc[-1] == pytest.approx(result.objective)


def test_quiet_unless_asked(capfd, caplog):
    with caplog.at_level(logging.INFO, "dcocp"):
        result = example(1, 8).solve()
    assert capfd.readouterr() == ("", "")
    assert sum("iteration" in message for message in caplog.messages) == result.iterations
    example(1, 8).solve(progress=True)
    shown = capfd.readouterr().err
    assert all(word in shown for word in ("f=", "step=", "eps="))


def test_the_bar_moves_while_building_and_inside_a_subproblem(capfd, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(monitor, "BAR_DELAY", 0)
    Plate(4).problem().solve(max_iterations=1)
    shown = capfd.readouterr().err
    assert all(words in shown for words in ("taping step 2", "compiling step 2", "sweep 2"))


def test_the_gradient_is_that_of_dense_matrices():
    plate = Plate(4)
    H, b, _, w = plate.matrices()
    u = Function(plate.U).interpolate(100 * plate.x[0])  # beyond the bounds
    assert values(plate.problem().gradient(u)) == pytest.approx((H @ values(u) + b) / w, abs=1e-13)


def test_the_gradient_has_the_shape_of_the_control():
    plate = Plate(4)

    def model(u):
        return assemble((u["a"][0] + u["a"][1] ** 2) * dx + 3 * u["b"] * ds(1))

    spaces, measures = {"a": [plate.U] * 2, "b": plate.V}, {"a": dx, "b": ds(1)}
    gradient = dcocp.ControlProblem(model, spaces, alpha=1, measure=measures).gradient({"a": [0, 4], "b": 0})
    assert values(gradient["a"][0]) == pytest.approx(1) and values(gradient["a"][1]) == pytest.approx(8)
    assert np.sort(values(gradient["b"])) == pytest.approx([0] * 20 + [3] * 5)
