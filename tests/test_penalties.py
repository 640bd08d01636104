import numpy as np
import pytest
from firedrake import *
from helpers import Plate, distance, example, values
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import linprog

import dcocp
from dcocp.space import Space

BETA = 1e-3


class Arctan(dcocp.Penalty):
    def h(self, u, space):
        return space.integral(self.beta * (abs(u) - np.arctan(abs(u))))

    def subgradient(self, u, space):
        return self.beta * np.sign(u) * u**2 / (1 + u**2)


def largest_part(t, w, share):
    return -linprog(-w * t, A_ub=[w], b_ub=[share * w.sum()], bounds=(0, 1)).fun


def scad(t, w):
    return w @ np.select([t <= 2, t <= 7.4], [t, (14.8 * t - t**2 - 4) / 10.8], 4.7)


# Each penalty, and its textbook formula over beta, in t = |u| and the weights w.
CASES = [
    (dcocp.L1(BETA), lambda t, w: w @ t),
    (dcocp.L1MinusL2(BETA, ratio=0.7), lambda t, w: w @ t - 0.7 * np.sqrt(w @ t**2)),
    (dcocp.CappedL1(BETA, 2), lambda t, w: w @ np.minimum(t, 2)),
    (dcocp.MCP(BETA, 3), lambda t, w: w @ np.where(t < 3, t - t**2 / 6, 1.5)),
    (dcocp.SCAD(BETA, 2), scad),
    (dcocp.LogSum(BETA, 2), lambda t, w: w @ (2 * np.log(1 + t / 2))),
    (dcocp.Lp(BETA, 0.5, 0.1), lambda t, w: w @ (np.sqrt(t + 0.1) - np.sqrt(0.1))),
    (dcocp.SupportBudget(0.3, BETA), lambda t, w: w @ t - largest_part(t, w, 0.3)),
    (dcocp.Concave(BETA, np.tanh, lambda t: 1 - np.tanh(t) ** 2), lambda t, w: w @ np.tanh(t)),
    (Arctan(BETA), lambda t, w: w @ np.arctan(t)),
]
each_penalty = pytest.mark.parametrize("penalty, formula", CASES, ids=[type(case[0]).__name__ for case in CASES])


@each_penalty
@given(seed=st.integers(0, 10**6), ties=st.booleans())
def test_value_convexity_and_subgradient(penalty, formula, seed, ties):
    random = np.random.default_rng(seed)
    space = Space(random.uniform(0.01, 1, 9), MPI.COMM_SELF)
    u, z, pull = random.choice([0.0, 0, 0, 2, -2, 3], (3, 9)) if ties else random.normal(0, 4, (3, 9))
    h = lambda x: penalty.h(x, space)  # noqa: E731
    assert penalty.value(u, space) == pytest.approx(BETA * formula(abs(u), space.weights), abs=1e-14)
    assert space.integral(penalty.weight * abs(u)) - h(u) == pytest.approx(penalty.value(u, space), abs=1e-14)
    assert h(0.3 * u + 0.7 * z) <= 0.3 * h(u) + 0.7 * h(z) + 1e-14
    for v in (penalty.subgradient(u, space), penalty.steered_subgradient(u, pull, space)):
        for other in (z, u + 1e-3 * z, u + 1e-3 * pull, 0 * u, 2 * u):
            assert h(other) >= h(u) + space.inner(v, other - u) - 1e-14


@each_penalty
def test_the_solved_control_is_stationary(penalty, formula):
    plate = Plate()
    H, b, c, w = plate.matrices()
    result = plate.problem(penalty=penalty, alpha=3e-4, bounds=(-12, 15)).solve()
    u = values(result.control)
    assert result.converged and 0 < result.support < 1 and result.stationarity < 1e-7

    def f(u):
        return u @ H @ u / 2 + b @ u + c + 1.5e-4 * w @ u**2 + BETA * formula(abs(u), w)

    assert result.objective == pytest.approx(f(u), rel=1e-11)
    # No feasible move of one node leads downhill. Under a budget, only nodes in use may move.
    for i in np.flatnonzero(u) if isinstance(penalty, dcocp.SupportBudget) else range(len(u)):
        for step in (-1e-4, 1e-4):
            assert f(np.clip(u + step * (np.arange(len(u)) == i), -12, 15)) >= f(u) - 1e-15


@pytest.mark.parametrize("make", [dcocp.L1, dcocp.L1MinusL2, lambda beta: dcocp.MCP(beta, 30)])
def test_a_weight_that_varies_in_space(make):
    plate = Plate()
    uniform = plate.problem(penalty=make(Function(plate.V).assign(BETA))).solve()
    assert distance(uniform.control, plate.problem(penalty=make(BETA)).solve().control) < 1e-7
    result = plate.problem(penalty=make(conditional(plate.x[0] > 0.5, 1, 1e-4))).solve()
    assert result.converged and result.support > 0
    assert assemble(conditional(plate.x[0] > 0.5, abs(result.control), 0) * dx) == 0


@pytest.mark.parametrize("share", [0.02, 0.1, 0.25])
@pytest.mark.parametrize("alpha, bounds", [(1e-5, (-20, 20)), (1e-3, None)])
def test_the_budget_holds_and_is_used_on_unequal_cells(share, alpha, bounds):
    mesh = UnitSquareMesh(16, 16)
    mesh.coordinates.dat.data[:] **= 1.5
    result = Plate(mesh=mesh).problem(alpha=alpha, penalty=dcocp.SupportBudget(share), bounds=bounds).solve()
    used = assemble(conditional(ne(result.control, 0), 1, 0) * dx)
    assert result.converged and result.support == pytest.approx(used) and share - 0.005 < result.support <= share


def test_the_budget_counts_a_vectors_node_once():
    plate = Plate()
    problem = plate.problem(
        lambda u: plate.model(u[0] + u[1]), VectorFunctionSpace(plate.mesh, "DG", 0), penalty=dcocp.SupportBudget(0.125)
    )
    result = problem.solve()
    assert result.converged and result.support == 0.125 and np.count_nonzero(values(result.control)) == 32


@pytest.mark.parametrize("parent", [dcocp.L1, dcocp.L1MinusL2])
def test_a_subclass_inherits_no_claim(parent):
    class Changed(parent):
        h, subgradient = Arctan.h, Arctan.subgradient

    changed, plain = (example(1, 8).replace(penalty=kind(BETA)) for kind in (Changed, Arctan))
    result = changed.solve()
    assert result.converged and result.objective == plain.solve().objective
    assert result.optimality.startswith("critical point; try other starts")
    assert changed.certify(result).lower_bound == -np.inf and not Changed(BETA).is_l1


def test_a_path_is_its_single_solves_with_warm_starts():
    problem, betas = example(1, 16).replace(penalty=dcocp.L1(0)), [1.0, 4e-3, 3.9e-3, 3.8e-3, 0]
    path = problem.path(betas, tol=1e-4)
    singles = [problem.replace(penalty=dcocp.L1(beta)).solve(tol=1e-4) for beta in betas]
    assert path.table.objective == pytest.approx([result.objective for result in singles], rel=1e-7)
    assert (np.diff(path.table.misfit) < 0).all() and path[0].support == 0 < path[-1].support
    assert path[2].history.f[0] == pytest.approx(problem.replace(penalty=dcocp.L1(betas[2])).objective(path[1]))
    assert len(path.plot().axes[0].lines[0].get_xdata()) == len(path) == 5
