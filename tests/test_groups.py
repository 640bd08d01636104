import functools
import itertools

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, hot_spot, rows, values
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import minimize

import dcocp
from dcocp import L0, L1, MCP, Group, SupportBudget
from dcocp.space import Space
from dcocp.space.groups import Groups
from dcocp.subproblem.grouped import Grouped
from dcocp.subproblem.psi import nonsmooth_part, reweighted


@functools.cache
def two_plates(n):
    plate = Plate(n)
    second = Function(plate.V).interpolate(plate.x[0] * sin(pi * plate.x[1]) / 4)

    def model(u):
        return plate.model(u[0])[0] + assemble((plate.state(u[1]) - second) ** 2 / 2 * dx)

    return plate.problem(model, VectorFunctionSpace(plate.mesh, "DG", 0), alpha=1e-4, bounds=(-30, 30))


@pytest.mark.parametrize("beta, bound, f", [(2e-3, 30, 0.032508248663), (3e-3, 6, 0.040319833699)])
def test_the_reference_values_in_at_most_twice_the_solves(beta, bound, f):
    plain = two_plates(32).replace(penalty=L1(beta), bounds=(-bound, bound))
    result = plain.replace(penalty=Group(L1(beta), "components")).solve()
    u = result.control.dat.data_ro
    assert result.converged and result.verified and result.optimality == "global minimum"
    assert result.objective == pytest.approx(f, abs=1e-11) and -1e-7 < result.lower_bound - f < 1e-12
    assert ((u == 0).any(axis=1) == (u == 0).all(axis=1)).all() and result.support == (u != 0).mean() < 0.5
    assert result.pde_solves <= 2 * plain.solve().pde_solves


@pytest.mark.parametrize(
    "penalty", [MCP(2e-3, theta=3), dcocp.L1MinusL2(2e-3), SupportBudget(0.6, beta=2e-3)], ids=repr
)
def test_reweighted_groups_lie_between_the_penalty_and_its_tangent(penalty):
    r = two_plates(4).replace(penalty=Group(penalty, "components") + dcocp.CappedL1(1e-3, theta=1))._regulariser
    random = np.random.default_rng(0)
    for scale in (0.01, 1, 5):
        w = random.normal(0, 2, r.layout.size) * (random.random(r.layout.size // 2) < 0.4).repeat(2)
        t = w + random.normal(0, scale, len(w))
        v = r.subgradient(w)
        closer = reweighted(r, v, 0.0, r.with_terms([term for term in r.terms if term.over]).subgradient(w))
        assert r.value(t) - r.value(w) <= closer.change(r.layout, w, t) + 1e-15
        assert closer.change(r.layout, w, t) < nonsmooth_part(r, v).change(r.layout, w, t)


def test_groups_beyond_a_cap_turn_freely():
    """There the penalty is flat, so one subproblem finds the minimum without it. The tangent of h takes a dozen."""
    problem = two_plates(4).replace(penalty=None, bounds=(1, 30))
    result = problem.replace(penalty=Group(dcocp.CappedL1(2e-3, theta=1), "components")).solve()
    plain = problem.solve()
    assert result.converged and result.iterations <= plain.iterations + 1
    assert values(result.control) == pytest.approx(values(plain.control), abs=1e-6)


def one_group(size, weight, lower, upper, l1=0.0):
    groups = Groups(Space(np.ones(size), MPI.COMM_SELF, size), np.zeros(size, dtype=int), np.array([False]))
    return Grouped(1.0, 0.0, l1, np.clip(0.0, lower, upper), lower, upper, groups, np.array([weight]))


def test_the_proximal_map_is_neither_shrink_then_clip_nor_the_reverse():
    assert one_group(2, 1.0, -1.0, 1.0).minimiser(-np.array([3.0, 1])) == pytest.approx([1, 0.53101006], abs=1e-8)


@given(seed=st.integers(0, 10**6))
def test_the_proximal_map_and_its_gap(seed):
    random = np.random.default_rng(seed)
    lower, upper = random.choice([-np.inf, -1, 0, 0.2], 3), random.choice([0.2, 1, np.inf], 3)
    weight, l1, q = random.uniform(0, 3), random.choice([0, 0.5]), random.normal(0, 2, 3)
    psi = one_group(3, weight, lower, upper, l1)

    def value(t):
        return t @ (t / 2 + q) + l1 * abs(t).sum() + weight * np.linalg.norm(t)

    t = psi.minimiser(q)
    for size in (1, 1e-2, 1e-5):
        u = np.clip(t + size * random.normal(size=3), lower, upper)
        assert value(u) >= value(t) - 1e-14 and psi.gaps(u, q)[0].sum() == pytest.approx(value(u) - value(t), abs=1e-13)


@pytest.mark.slow
def test_directional_sparsity_converges_at_first_order():
    """Poisson's equation in x and z. Four values of z are the steps, with the derivative that is exact for sines."""
    z, alpha, errors = (np.arange(4) + 0.5) / 4, 1e-2, []
    sines, b = np.sin(np.pi * np.outer(z, np.arange(1, 5))), 2**0.5 * np.sin(np.pi * z)
    across = Constant(sines * (np.pi * np.arange(1, 5)) ** 2 @ np.linalg.inv(sines))
    for n in (24, 48, 96):
        mesh = UnitIntervalMesh(n)
        V, U = VectorFunctionSpace(mesh, "CG", 1, dim=4), FunctionSpace(mesh, "DG", 0)
        a = sin(2 * pi * SpatialCoordinate(mesh)[0])
        exact, target = -sign(a) * max_value(abs(a) - 0.5, 0) / alpha * Constant(b), -5 * pi**2 * a * Constant(b)

        def model(u, V=V, exact=exact, target=target):
            y, v = Function(V), TestFunction(V)
            equation = inner(grad(y), grad(v)) + dot(across * y - as_vector(u) + exact, v)
            solve(equation * dx(degree=4) == 0, y, DirichletBC(V, 0, "on_boundary"))
            return assemble((y - target) ** 2 / 8 * dx(degree=4))

        penalty, measure = Group(L1(0.5), "time"), 0.25 * dx(mesh)
        result = dcocp.ControlProblem(model, [U] * 4, alpha=alpha, penalty=penalty, measure=measure).solve()
        assert result.converged and result.support == pytest.approx(2 / 3)
        errors.append(assemble((as_vector(result.control) - exact) ** 2 * dx(degree=4)) ** 0.5)
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([1, 1], abs=0.03)


@pytest.mark.parametrize("penalty, start", [(L1(2e-3), None), (L0(0.02), None), (SupportBudget(0.125), "relaxation")])
def test_copies_of_a_problem_share_its_solution(penalty, start):
    plate, c = Plate(), np.array([1.4, -0.2, 1.0])
    targets = [Function(plate.V).assign(factor * plate.target) for factor in c]

    def model(u):
        return sum(assemble((plate.state(u[k]) - targets[k]) ** 2 / 6 * dx) for k in range(3))

    single = plate.problem(penalty=penalty, alpha=1e-4, bounds=None).solve(start)
    settings = {"penalty": Group(penalty, "time"), "alpha": 1e-4, "bounds": None, "measure": 1 / 3 * dx(plate.mesh)}
    result = plate.problem(model, [plate.U] * 3, **settings).solve(start)
    assert result.converged and result.lower_bound == pytest.approx(single.lower_bound, rel=1e-4)
    assert result.lower_bound <= single.objective and result.objective == pytest.approx(single.objective, rel=1e-3)
    if penalty.is_convex:
        assert rows(result) == pytest.approx(np.outer(c, values(single.control)), abs=1e-5)


@pytest.mark.parametrize("penalty", [SupportBudget(0.1), L0(0.01), L1(1e-3) + L0(0.01)], ids=repr)
def test_fixed_actuators_within_bounds_are_certified(penalty):
    problem = hot_spot().replace(penalty=Group(penalty, "time"))
    result = problem.solve("relaxation")
    u, decrease = rows(result), problem.objective(0) - result.objective
    assert result.converged and result.verified and u.min() == 0 and u.max() == 10
    assert result.support == u.any(axis=0).mean() and 0.05 < result.support <= (0.1 if penalty.adapts_beta else 0.2)
    assert 0 <= problem.certify(result).gap < 3e-3 * decrease


def test_a_limit_on_the_state():
    limit = dcocp.Constraint(lambda u, states: states, upper=0.5)
    result = hot_spot().replace(penalty=Group(L1(2e-3), "time"), constraints=[limit]).solve()
    assert result.converged and max(values(y).max() for y in result.state) == pytest.approx(0.5, abs=1e-7)
    assert abs(result.objective - result.lower_bound) < 1e-8


def test_a_subclass_of_group_keeps_its_overrides():
    class Elastic(Group):
        @property
        def weight(self):
            return self.beta / 2

        def value(self, u, space):
            return super().value(u, space) + space.integral(self.weight * abs(u))

    class Actuators(Group):
        def __init__(self, beta):
            super().__init__(L1(beta), "time")

    (own,) = hot_spot().replace(penalty=Elastic(L1(1), "time")).path([2e-3])
    plain = hot_spot().replace(penalty=Actuators(2e-3) + L1(1e-3)).solve()
    assert own.objective == pytest.approx(plain.objective, rel=1e-9)
    assert own.settings["penalty"] == "Elastic(L1(beta=0.002), over='time')"
    assert own.lower_bound == -np.inf
    assert plain.optimality == "global minimum"


@pytest.mark.parametrize(
    "make",
    [
        lambda beta: Group(L1(beta), "time"),
        lambda beta: Group(L1(beta), "space"),
        lambda beta: Group(L1(beta), "time") + L1(0.01),
        lambda beta: L1(beta) + Group(L1(0.01), "time"),
    ],
)
def test_the_critical_beta_is_where_the_control_vanishes(make):
    problem = hot_spot().replace(penalty=make(0))
    path = problem.path(problem.critical_beta() * np.array([1 + 1e-6, 1 - 1e-3]))
    assert path[0].support == 0 < path[1].support <= 0.25
    assert path[1].objective == pytest.approx(problem.replace(penalty=make(path.betas[1])).objective(path[1]))
    assert problem.replace(penalty=make(path.betas[1])).kkt_residual(path[1]).eta < 1e-8


# Each has its textbook value from beta and a group's size.
KINDS = {
    "L1": (L1, lambda b, s: b * s),
    "MCP": (lambda b: MCP(b, 3), lambda b, s: b * np.where(s < 3, s - s**2 / 6, 1.5)),
    "CappedL1": (lambda b: dcocp.CappedL1(b, 2), lambda b, s: b * np.minimum(s, 2)),
    "L0": (L0, lambda b, s: b * (s > 0)),
}


@functools.cache
def two_cells():
    plate = Plate(1)
    plate.bc = DirichletBC(plate.V, 0, 1)
    plate.target.interpolate(3 * plate.x[0] * (plate.x[1] - 0.3))
    return plate, plate.problem(lambda u: plate.model(u[0])[0] + plate.model(-u[1])[0], [plate.U] * 2, verify=False)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_no_bound_is_above_the_minimum(kind, seed):
    (plate, problem), random, (make, formula) = two_cells(), np.random.default_rng(seed), KINDS[kind]
    H, b, c, w = plate.matrices()
    beta, alpha, l1 = 10 ** random.uniform(-2.5, -0.5), random.choice([0, 1e-3, 3e-2]), random.choice([0, 1e-2])
    lower, upper = random.choice([-9, -2, 0, 0.5], (2, 2)), random.choice([0.5, 2, 12], (2, 2))
    bounds = tuple([Function(plate.U, val=row.copy()) for row in side] for side in (lower, upper))
    problem = problem.replace(alpha=alpha, penalty=Group(make(beta), "time") + L1(l1), bounds=bounds)

    def f(flat):
        u = flat.reshape(2, 2)
        misfit = sum(x @ H @ x / 2 + b @ x + c for x in (u[0], -u[1]))
        return misfit + w @ ((alpha / 2 * u**2 + l1 * abs(u)).sum(0) + 2 * formula(beta, np.hypot(*u) / 2**0.5))

    result, least = problem.solve("relaxation"), np.inf
    for used, start in itertools.product(itertools.product([0, 1], repeat=2), [lower, upper]):
        box = np.where(used, [lower, upper], np.clip(0, lower, upper)).reshape(2, -1).T
        least = min(least, minimize(f, np.clip(start.ravel(), *box.T), bounds=box).fun)
    assert result.converged and result.objective == pytest.approx(f(rows(result)), rel=1e-9)
    assert -np.inf < result.lower_bound <= min(least, result.objective)
    assert problem.solve(1.0, max_iterations=1).lower_bound <= min(least, result.objective)
    if kind == "L1":
        assert result.objective - result.lower_bound < 1e-6


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Group(L1(1), "steps"), "over is 'steps'"),
        (lambda: Group(1e-3, "time"), "penalty is a float"),
        (lambda: Group(dcocp.Levels([0, 1]), "time"), "Levels.*cannot act on a group"),
        (lambda: Group(dcocp.TV(1), "time"), "Add the two"),
        (lambda: Group(Group(L1(1), "components"), "time"), "Use one Group"),
        (lambda: Group(L1(1), "time") + Group(L1(1), "space"), r"Group\(L1.* \+ Group.*groups overlap"),
        (lambda: SupportBudget(0.1) + Group(SupportBudget(0.2), "time"), "two budgets"),
        (lambda: L0(1) + MCP(1, 1), r"L0\(beta=1\) \+ MCP.*cannot be solved"),
        (lambda: L0(1) + Group(L1(1), "time"), "cannot be solved"),
        (lambda: Plate().problem(penalty=Group(L1(1), "time")), "no time steps"),
        (lambda: Plate().problem(penalty=Group(L1(1), "components")), "is a scalar"),
        (lambda: (p := Plate()).problem(space=[p.U, p.V], penalty=Group(L1(1), "time")), "different nodes"),
        (lambda: hot_spot().replace(penalty=MCP(1, 1) + MCP(1, 2)).solve("relaxation"), "two nonconvex terms"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
