"""Summaries, the progress bar and the log."""

import logging
import sys

import numpy as np
import pandas
import pytest
from firedrake import *
from helpers import Plate, example, values

import dcocp
from dcocp.dc.history import History, Record
from dcocp.solving import monitor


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


def test_a_long_history_is_printed_without_its_middle():
    history = History.of([Record.at_start(1.0, 0)._replace(iteration=k) for k in range(500)])
    lines = repr(history).splitlines()
    assert [line.split()[0] for line in lines[1:]] == [*map(str, range(30)), "...", *map(str, range(470, 500))]
    assert len(set(map(len, lines))) == 1 and "nan" not in repr(history) and len(pandas.DataFrame(history)) == 500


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
