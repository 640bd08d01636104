import functools
import itertools

import numpy as np
import pytest
from firedrake import *
from helpers import Arctan, Plate, distance, example, values
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import dcocp
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Layout
from dcocp.space.nests import leaves

BETA = 1e-3


def outside(t, w):
    """Return the L1 norm outside the largest 30 %."""
    return w @ t + linprog(-w * t, A_ub=[w], b_ub=[0.3 * w.sum()], bounds=(0, 1)).fun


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
    (dcocp.SupportBudget(0.3, BETA), outside),
    (dcocp.Concave(BETA, np.tanh, lambda t: 1 - np.tanh(t) ** 2), lambda t, w: w @ np.tanh(t)),
    (Arctan(BETA), lambda t, w: w @ np.arctan(t)),
]
# These get a control with two steps, or two components. Their formulas take its two rows, with the signs.
STRUCTURED = [
    (dcocp.Group(dcocp.L1(BETA), "components"), lambda u, w: w @ np.hypot(*u)),
    (dcocp.Group(dcocp.LogSum(BETA, 2), "time"), lambda u, w: 2 * w @ (2 * np.log(1 + np.hypot(*u) / 8**0.5))),
    (dcocp.Group(dcocp.L1(BETA), "space"), lambda u, w: np.sqrt(w.sum() * u**2 @ w).sum()),
    (dcocp.Group(dcocp.SupportBudget(0.3, BETA), "time"), lambda u, w: 2**0.5 * outside(np.hypot(*u), w)),
    (dcocp.TV(BETA / 50), lambda u, w: across_facets(u) / 50),
    (dcocp.TV(BETA, "time"), lambda u, w: w @ abs(u[1] - u[0])),
    (dcocp.L1(BETA) + dcocp.TV(BETA / 50), lambda u, w: w @ abs(u).sum(0) + across_facets(u) / 50),
    (dcocp.CappedL1(BETA, 2) + dcocp.L1(BETA / 2), lambda u, w: w @ (np.minimum(abs(u), 2) + abs(u) / 2).sum(0)),
    (dcocp.Group(dcocp.L1(BETA), "time") + dcocp.L1(BETA), lambda u, w: w @ (2**0.5 * np.hypot(*u) + abs(u).sum(0))),
]
each_penalty = pytest.mark.parametrize("penalty, formula", CASES + STRUCTURED, ids=lambda x: repr(x).split(" at ")[0])


@functools.cache
def graded(n):
    mesh = UnitSquareMesh(n, n)
    mesh.coordinates.dat.data[:] **= 1.3
    plate = Plate(mesh=mesh)
    u, v = TrialFunction(plate.U), TestFunction(plate.U)
    plate.facets = np.triu(-assemble(jump(u) * jump(v) * dS).M.values, 1)
    return plate, plate.matrices()


def across_facets(u):
    return (graded(round((u.shape[1] / 2) ** 0.5))[0].facets * abs(u[:, :, None] - u[:, None])).sum()


class Setting:
    """A control that suits the penalty. Each of its rows heats a plate of its own."""

    def __init__(self, penalty, formula, n):
        (self.plate, self.matrices), self.formula = graded(n), formula
        self.count, self.vector = 1 + any(penalty is p for p, _ in STRUCTURED), "components" in repr(penalty)
        self.space = VectorFunctionSpace(self.plate.mesh, "DG", 0) if self.vector else [self.plate.U] * self.count

    def model(self, u):
        return sum(self.plate.model(u[k])[0] for k in range(self.count))

    def rows(self, u):
        return u.reshape(-1, 2).T if self.vector else u.reshape(self.count, -1)

    def penalty(self, u):
        return BETA * self.formula(self.rows(u) if self.count > 1 else abs(u), self.matrices[3])


@each_penalty
@given(seed=st.integers(0, 10**6), ties=st.booleans())
def test_value_convexity_and_subgradient(penalty, formula, seed, ties):
    random, setting = np.random.default_rng(seed), Setting(penalty, formula, 2)
    space, penalty, flat = on_a_field(penalty, formula)
    shape = 3, len(space.weights)
    u, z, descent = random.choice([0.0, 0, 0, 2, -2, 3], shape) if ties else random.normal(0, 4, shape)
    h = lambda x: penalty.h(x, space)  # noqa: E731
    assert penalty.value(u, space) == pytest.approx(setting.penalty(u), abs=1e-14)
    assert [flat.value(u), flat.h(u), flat.weight] == pytest.approx([penalty.value(u, space), h(u), penalty.weight])
    convex = space.integral(flat.weight * abs(u))
    if flat.variation:
        convex += flat.variation.value(u)
    if flat.group_weight is not None:
        convex += flat.groups.integral(flat.group_weight * flat.groups.sizes(u))
    assert convex - h(u) == pytest.approx(penalty.value(u, space), abs=1e-14)
    assert h(0.3 * u + 0.7 * z) <= 0.3 * h(u) + 0.7 * h(z) + 1e-14
    for v in (penalty.subgradient(u, space), flat.subgradient(u), flat.subgradient(u, -descent)):
        for other in (z, u + 1e-3 * z, u + 1e-3 * descent, 0 * u, 2 * u):
            assert h(other) >= h(u) + space.inner(v, other - u) - 1e-14


@functools.cache
def on_a_field(penalty, formula):
    """Return the field, the penalty on it, and the regulariser that holds the same as a list of terms."""
    layout = Layout(Setting(penalty, formula, 2).space, dx)
    (field,) = layout.fields
    return field, penalty.at_nodes(field), Regulariser(layout, alpha=0, reference=0, bounds=None, penalty=penalty)


def test_a_sum_is_a_penalty():
    first, second, budget = dcocp.L1(1), dcocp.MCP(2, 3), dcocp.SupportBudget(0.5, 4)
    both = sum([first, second])
    assert isinstance(both, dcocp.Penalty)
    assert repr(both + dcocp.Group(both, "time")) == f"{first} + {second} + Group({first} + {second}, over='time')"
    assert (both.beta, both.weight, (both + budget).beta) == (1, 3, 4)


@each_penalty
def test_the_solved_control_is_stationary(penalty, formula):
    setting = Setting(penalty, formula, 8)
    H, b, c, w = setting.matrices
    references = [0, 4][: setting.count]  # so that the rows differ
    settings = {"penalty": penalty, "alpha": 3e-4, "bounds": (-12, 15), "reference": references}
    result = setting.plate.problem(setting.model, setting.space, **settings).solve()
    u = np.concatenate([values(part) for part in leaves(result.control)])
    assert result.converged and result.verified and result.stationarity < 1e-7
    assert 0 < result.support < 1 or "space" in repr(penalty) or "TV" in repr(penalty)

    def f(u):
        pairs = zip(setting.rows(u), references, strict=True)
        return sum(x @ H @ x / 2 + b @ x + c + 1.5e-4 * w @ (x - r) ** 2 for x, r in pairs) + setting.penalty(u)

    assert result.objective == pytest.approx(f(u), rel=1e-11)
    # No feasible move of one node, or of all with its value, leads downhill. Under a budget only those in use may move.
    for i in np.flatnonzero(u) if "Budget" in repr(penalty) else range(len(u)):
        for moving, step in itertools.product([np.arange(len(u)) == i, u == u[i]], (-1e-4, 1e-4)):
            assert f(np.clip(u + step * moving, -12, 15)) >= f(u) - 1e-15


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
    assert changed.certify(result).lower_bound == -np.inf and not Changed(BETA).is_convex


def test_a_path_is_its_single_solves_with_warm_starts():
    problem, betas = example(1, 16).replace(penalty=dcocp.L1(0)), [1.0, 4e-3, 3.9e-3, 3.8e-3, 0]
    path = problem.path(betas, tol=1e-4)
    singles = [problem.replace(penalty=dcocp.L1(beta)).solve(tol=1e-4) for beta in betas]
    assert path.table.objective == pytest.approx([result.objective for result in singles], rel=1e-7)
    assert (np.diff(path.table.misfit) < 0).all() and path[0].support == 0 < path[-1].support
    assert path[2].history.f[0] == pytest.approx(problem.replace(penalty=dcocp.L1(betas[2])).objective(path[1]))
    assert len(path.plot().axes[0].lines[0].get_xdata()) == len(path) == 5
