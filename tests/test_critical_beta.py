"""Critical betas that can be worked out by hand. F is half the squared distance from a target, on four cells."""

import functools
import signal

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, values

import dcocp
from dcocp import L0, L1, MCP, TV, Group, Levels


@functools.cache
def cells():
    return FunctionSpace(UnitIntervalMesh(4), "DG", 0)


def field(*numbers):
    """Return the function with these values, from left to right."""
    U = cells()
    places = values(Function(U).interpolate(SpatialCoordinate(U.mesh())[0]))
    function = Function(U)
    function.dat.data_wo[:] = np.take(numbers, (4 * places).astype(int))
    return function


def distance(u, target):
    return assemble((u - target) ** 2 / 2 * dx)


@functools.cache
def scalar():
    return dcocp.ControlProblem(lambda u: distance(u, field(1, 1, 2, 6)), cells(), alpha=0)


@functools.cache
def vector():
    space = VectorFunctionSpace(cells().mesh(), "DG", 0, dim=2)
    return dcocp.ControlProblem(lambda u: distance(u[0], Constant(4)) + distance(u[1], Constant(3)), space, alpha=0)


@functools.cache
def pair(unit=1.0):
    """b is in other units."""

    def model(u):
        b = u["b"] / Constant(unit)
        return distance(u["a"] + b, field(1, 1, 2, 6)) + distance(b, field(0, 0, 0, 0))

    return dcocp.ControlProblem(model, {"a": cells(), "b": cells()}, alpha=0)


def sizes(beta):
    return Group(L1(beta), "components")


CASES = {
    "no penalty": (scalar, lambda: None, None, 6),
    "levels alone": (scalar, lambda: Levels([0, 1]), None, 6),
    "a beta that varies": (scalar, lambda: L1(field(1, 0.1, 1, 2)), None, 10),
    "a beta that is zero in part": (scalar, lambda: L1(field(1, 1, 0.5, 0)), None, 4),
    "a nonconvex beta that varies": (scalar, lambda: MCP(field(1, 0.1, 1, 2), 50), None, 10),
    "a sum": (scalar, lambda: L1(0) + MCP(1, 50), None, 5),
    # The last cell gains 6 / 4, and pays 0.25 for its edge.
    "beside edges": (scalar, lambda: L1(0) + TV(0.25), None, 5),
    # At the mean of 2.5, the last cell gains 3.5 / 4 for one edge.
    "edges": (scalar, lambda: TV(0), None, 0.875),
    "edges with a beta that varies": (scalar, lambda: TV(field(1, 0.5, 0.5, 1.5)), None, 1.5),
    # The constant is 5, and the first three cells gain 11 / 4 by falling.
    "edges above a bound": (scalar, lambda: TV(0), lambda: (field(0, -9, 0, 5), None), 2.75),
    # The least variation is that of (0, 0, c, 5), with c = 2. The last cell gains 1 / 4 by rising.
    "edges that the bounds force": (scalar, lambda: TV(0), lambda: (field(-9, -9, -9, 5), field(9, 0, 9, 9)), 0.25),
    "levels before edges": (scalar, lambda: Levels([0, 9]) + TV(0), None, 0.875),
    "a group": (vector, lambda: sizes(0), None, 5),
    # At (1, 1) the first entry gains 3, and the size has the slope 1 / sqrt(2).
    "a group that cannot be zero": (vector, lambda: sizes(0), lambda: (1, 10), 3 * 2**0.5),
    "the same in a sum": (vector, lambda: sizes(0) + L1(1), lambda: (1, 10), 2 * 2**0.5),
    "the same as the second term": (vector, lambda: L1(0) + sizes(1), lambda: (1, 10), 3 - 0.5**0.5),
    "the same with a beta that varies": (vector, lambda: sizes(field(2, 3, 4, 5)), lambda: (1, 10), 1.5 * 2**0.5),
    "a zero entry that L1 holds": (vector, lambda: sizes(0) + L1([0, 3.5]), lambda: ([1, 0], 10), 3),
    "a sum within a group": (vector, lambda: Group(L1(0) + L1(2), "components"), None, 3),
    # With a = 0, b takes half of the target.
    "a control with no penalty": (pair, lambda: {"a": L1(0), "b": None}, None, 3),
}


@pytest.mark.parametrize("name", CASES)
def test_the_value_by_hand(name):
    problem, penalty, bounds, expected = CASES[name]
    problem = problem().replace(penalty=penalty(), bounds=bounds and bounds())
    assert problem.critical_beta() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if name != "no penalty" and "levels" not in name])
def test_a_path_stops_changing_there(name):
    problem, penalty, bounds, beta = CASES[name]
    problem = problem().replace(penalty=penalty(), bounds=bounds and bounds())
    far, above, below = problem.path([2 * beta, 1.001 * beta, 0.99 * beta]).table.misfit
    assert above == pytest.approx(far, rel=1e-7)
    assert below < (1 - 1e-5) * far


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_units_of_another_control_play_no_part(unit):
    weight = field(1, 1, 1, 1) / Constant(unit)
    problem = pair(unit).replace(penalty={"a": L1(0) + TV(0.25), "b": L1(2 * weight) + TV(0.25 / unit)})
    assert problem.critical_beta() == pytest.approx(5, rel=1e-7)
    problem = problem.replace(penalty={"a": L1(0) + TV(0.25), "b": L1(weight / 2) + TV(0.25 / unit)})
    assert problem.critical_beta() == pytest.approx(10, rel=1e-7)


def test_a_constant_target_has_no_edge_at_any_beta():
    problem = dcocp.ControlProblem(lambda u: distance(u, field(3, 3, 3, 3)), cells(), alpha=0, penalty=TV(0))
    assert problem.critical_beta() == pytest.approx(0, abs=1e-7)


def test_a_term_beside_l0_keeps_its_value():
    assert scalar().replace(penalty=L1(0) + L0(1), bounds=(-9, 9)).critical_beta() == pytest.approx(6)


def test_an_entry_that_never_vanishes_is_an_error():
    with pytest.raises(ValueError, match="bounds exclude zero in part of a group"):
        vector().replace(penalty=sizes(0), bounds=([1, 0], 10)).critical_beta()


def test_a_solve_that_does_not_converge_gives_no_number():
    problem = dcocp.ControlProblem(lambda u: assemble(field(1, 1, 2, 6) * u * dx), cells(), alpha=0, penalty=TV(0))
    with pytest.raises(RuntimeError, match="critical_beta needs the best control.*unbounded"):
        problem.critical_beta()


def test_ctrl_c_is_not_swallowed():
    class Impatient(L1):
        """Presses Ctrl-C, the first time that a solve asks for its value."""

        pressed = []

        def value(self, u, space):
            if not self.pressed:
                self.pressed.append(True)
                signal.raise_signal(signal.SIGINT)
            return super().value(u, space)

    problem = scalar().replace(penalty=TV(0) + Impatient(0.1))
    with pytest.raises(KeyboardInterrupt):
        problem.critical_beta()


def test_constraints_play_no_part_in_a_critical_beta_that_needs_a_solve():
    problem = Plate(4).problem(penalty=dcocp.TV(1))
    limited = problem.replace(constraints=[dcocp.Constraint(lambda u, y: y, upper=0.01)])
    assert limited.critical_beta() == pytest.approx(problem.critical_beta(), rel=1e-9)
