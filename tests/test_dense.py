"""Branch and bound on matrices alone: its checker, conic solver, relaxation, fits, beams and tree."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear

from dcocp.checker.dense import REACHES, NodeLagrangian, NodeWitness, bound_at, conclusion
from dcocp.checker.dense_fits import FitBounds
from dcocp.checker.dense_prefixes import PrefixBounds
from dcocp.checker.dense_problem import OFF, ON, ConcaveSum, DenseProblem, Indicators, NormSum, Quadratic, Rows
from dcocp.checker.duality import Bound
from dcocp.choices import beam, conic, schedules, tree
from dcocp.choices.conic import Cones, ConicProgram
from dcocp.choices.limited_fit import LimitedFits
from dcocp.choices.node_solver import NodeSolver
from dcocp.choices.tree import Tree

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
N = 6
SEEDS = range(12)
SPOILERS = [1e-9, 1e-5, 1e-2, 1, 1e8, 1e30, 1e200, math.nan]


def no_pause():
    pass


def norms(rows, width, weight):
    return NormSum(np.reshape(rows, (-1, N)), np.arange(len(rows)) // width, np.full(len(rows) // width, weight))


def rows(matrix, low, high):
    matrix = np.reshape(matrix, (-1, N))
    return Rows(matrix, low + np.zeros(len(matrix)), high + np.zeros(len(matrix)), np.zeros(len(matrix)))


def indicators(price=0.0, most=None, width=1):
    members = np.repeat(np.eye(N // width, dtype=bool), width, axis=1)
    shares = np.full((1, len(members)), 1 / most) if most else np.empty((0, len(members)))
    return Indicators(members, np.full(len(members), price), shares)


def dense(A=None, b=None, alpha=0.0, bound=2.0, **terms):
    """Return the problem whose cost is ||A x - b||^2 / 2, but for a constant, with these further terms."""
    A, b = (np.zeros((1, N)), np.zeros(1)) if A is None else (A, b)
    plain = DenseProblem(
        centre=np.zeros(N),
        H=A.T @ A + alpha * np.eye(N),
        g=-A.T @ b,
        alpha=np.full(N, alpha),
        l1=np.zeros(N),
        l2=np.empty((0, N)),
        norms=norms([], 1, 0.0),
        lower=np.full(N, -bound),
        upper=np.full(N, bound),
        rows=rows([], 0, 0),
        quadratics=[],
        indicators=Indicators(np.empty((0, N), dtype=bool), np.empty(0), np.empty((0, 0))),
        levels=np.full((N, 1), np.nan),
        concave=ConcaveSum(norms([], 1, 0.0), np.sqrt),
        actuators=np.arange(N) % 2,
        noise=1e-11,
    )
    return replace(plain, **terms)


def draw(kind, seed):
    """Return a problem with a centre, a band and a ball that the origin is within, and the terms of this kind."""
    random = np.random.default_rng(seed)
    centre = random.uniform(-0.2, 0.2, N)
    matrix = random.uniform(-1, 1, (2, N))
    root = np.linalg.qr(random.normal(size=(N, 3)))[0].T * [[1], [0.7], [0.4]]
    differences = np.diff(np.eye(N), axis=0)
    terms = {
        "prices": {"indicators": indicators(0.2), "l1": np.full(N, 0.05)},
        "budget": {"indicators": indicators(most=2), "norms": norms(differences, 1, 0.1)},
        "groups": {"indicators": indicators(0.3, width=2), "norms": norms(np.eye(N), 3, 0.2)},
        "levels": {
            "levels": np.tile([-2.0, 0, 0.5, 2], (N, 1)),
            "norms": norms(differences, 1, 0.1),
            "l1": np.full(N, 0.1),
        },
        "concave": {"concave": ConcaveSum(norms(np.eye(N), 1 + seed % 2, 0.3), np.sqrt)},
        "l2": {"l1": np.full(N, 0.3), "l2": np.full((1, N), 0.25)},
    }[kind]
    return dense(
        random.normal(size=(4 + seed % 5, N)) / 2,
        random.normal(size=4 + seed % 5),
        alpha=0.1 * (seed % 3),
        centre=centre,
        rows=rows(matrix, -0.6 - matrix @ centre, 0.4 - matrix @ centre),
        quadratics=[Quadratic(root, random.uniform(-0.1, 0.1, N), 0.4, 0.0)],
        **terms,
    )


KINDS = ["prices", "budget", "groups", "levels", "concave", "l2"]


def is_feasible(problem, x):
    return (problem.excess(x) <= 1e-10).all() and problem.indicators.fit(problem.indicators.members @ (x != 0))


def every_control(problem):
    return np.array(list(itertools.product(*problem.levels)))


def least_of(problem, controls):
    return min((problem.value(x) for x in controls if is_feasible(problem, x)), default=math.inf)


def searched(problem, work=5e4, pause=no_pause):
    search = Tree(problem, None, pause)
    search.run(work)
    return search


def concluded(search):
    best = search.best
    return conclusion(search.problem, search.lower_bounds, best.x, best.f, best.terms, np.ones(N))


def spoilt(witness, size, random):
    return NodeWitness(*(part + size * random.normal(size=np.shape(part)) * random.integers(2) for part in witness))


# The checker


@pytest.mark.parametrize("kind", KINDS)
def test_no_witness_bounds_a_node_above_a_feasible_point(kind):
    """The node is narrowed about its best point, so that the good witness leaves next to no room for a fault."""
    for seed in range(4):
        random = np.random.default_rng(seed)
        problem = draw(kind, seed)
        x = searched(problem, 600).best.x
        sizes = problem.concave.sizes.lengths(x)
        on = problem.indicators.members @ (x != 0)
        count = on @ (problem.indicators.prices > 0)
        root = problem.root()
        narrow = root._replace(
            lower=np.where(problem.has_levels, x, np.maximum(x - 0.01, root.lower)),
            upper=np.where(problem.has_levels, x, np.minimum(x + 0.01, root.upper)),
            states=np.where(on, ON, OFF),
            least_sizes=np.maximum(sizes - 1e-3, 0),
            largest_sizes=sizes + 1e-3,
        )
        for node in (root, root._replace(fewest=count, most=count), narrow):
            good = NodeSolver(problem, no_pause).solve(node, math.inf).witness
            for size, weight in itertools.product([0, *SPOILERS], [1, 1e-3, 0]):
                lagrangian = NodeLagrangian(problem, node, spoilt(good, size, random), weight=weight)
                if_off, if_on = lagrangian.bounds_if_decided()
                assert lagrangian.bound() <= problem.value(x) + 1e-8
                assert (np.where(on, if_on, if_off) <= problem.value(x) + 1e-8).all()
        assert NodeLagrangian(problem, narrow, good).bound() > problem.value(x) - 0.02


def test_multipliers_that_cancel_prove_nothing():
    row = np.random.default_rng(0).uniform(0.1, 1, N)
    problem = dense(g=np.ones(N), rows=rows([row, row / 3], [0.7, 0.7 / 3], [0.7, 0.7 / 3]))
    least = linprog(np.ones(N), A_eq=[row], b_eq=[0.7], bounds=(-2, 2)).fun
    for size in 10.0 ** np.arange(0, 40, 3):
        for sign in (1, -1):
            witness = NodeWitness.at(problem, np.zeros(N))._replace(rows=sign * size * np.array([1, -3]))
            assert NodeLagrangian(problem, problem.root(), witness).bound() <= least
            assert NodeLagrangian(problem, problem.root(), witness, weight=0).bound() == -math.inf


def test_a_faint_slope_towards_infinity_leaves_only_a_reach():
    problem = dense(bound=math.inf, g=np.full(N, 1e-15))
    lagrangian = NodeLagrangian(problem, problem.root(), NodeWitness.at(problem, np.zeros(N)))
    assert lagrangian.bound() == -math.inf
    assert lagrangian.bound(1e6) == pytest.approx(-N * 1e-9)


def test_a_cost_that_the_problem_lacks_needs_a_tangent():
    problem = dense(lacks_cost=True)
    witness = NodeWitness.at(problem, np.zeros(N))
    cut = Rows(np.append(np.full(N, 0.5), -1)[None], np.array([-np.inf]), np.array([-1.0]), np.zeros(1))
    assert NodeLagrangian(problem, problem.root(), witness).bound() == -math.inf
    assert NodeLagrangian(problem, problem.root(), witness._replace(cuts=np.zeros(1)), cut).bound() == -math.inf
    for multiplier in (1e-9, 1.0, 1e30):
        lagrangian = NodeLagrangian(problem, problem.root(), witness._replace(cuts=np.array([multiplier])), cut)
        assert lagrangian.bound() == pytest.approx(1 - N)


@pytest.mark.parametrize("seed", range(4))
def test_no_witness_bounds_a_fit_above_its_minimum(seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(9, N))
    problem = dense(A, random.normal(size=9), centre=random.normal(size=N), indicators=indicators(0.1))
    bounds = FitBounds(problem, np.zeros(N))
    pairs = np.array(list(itertools.combinations(range(N), 2)))
    exact = np.zeros((len(pairs), N))
    for x, pair in zip(exact, pairs, strict=True):
        x[pair] = np.linalg.solve(problem.H[np.ix_(pair, pair)], -problem.slope(0 * x)[pair])
    least = np.array([problem.value(x) for x in exact])
    for size in [0, *SPOILERS[:6]]:
        x = exact + size * random.normal(size=exact.shape)
        found = bounds.of_nodes(x, np.arange(N), exact != 0, exact != 0)
        assert (found <= least).all()
        assert size > 1e-9 or (found > least - 1e-7).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_within_the_limits_is_the_conic_solution_and_no_witness_is_above_that(seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(9, N))
    matrix = random.uniform(-1, 1, (40, N))
    centre = random.uniform(-0.2, 0.2, N)
    band = rows(matrix, -0.9 - matrix @ centre, 0.7 - matrix @ centre)
    problem = dense(A, 9 * random.normal(size=9), bound=0.3, centre=centre, rows=band, indicators=indicators(0.1))
    leaf = problem.root()._replace(states=np.where(np.arange(N) == seed % N, OFF, ON))
    least = NodeSolver(problem, no_pause).solve(leaf, math.inf)
    bounds = FitBounds(problem, np.zeros(N))
    fit = LimitedFits(bounds, no_pause).fit(leaf, math.inf)
    assert fit.is_solved
    assert fit.x == pytest.approx(least.x, abs=1e-6)
    assert fit.bound == pytest.approx(least.value, abs=1e-7)
    for size in SPOILERS:
        x, y = (each + size * random.normal(size=len(each)) for each in (fit.x, fit.multipliers))
        for witness in [(x, y), (fit.x, y), (x, fit.multipliers)]:
            assert bounds.within_limits(leaf, *witness) <= least.value + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_no_witness_bounds_a_prefix_above_its_completions(seed):
    random = np.random.default_rng(seed)
    problem = replace(draw("levels", seed), quadratics=[])
    f = np.array([problem.value(x) if is_feasible(problem, x) else np.inf for x in every_control(problem)])
    good = NodeSolver(problem, no_pause).solve(problem.root(), math.inf).witness
    for size in [0, *SPOILERS]:
        bounds = PrefixBounds(problem, spoilt(good, size, random))
        prefixes = bounds.empty
        for _ in range(N):
            extensions = bounds.of_extensions(prefixes)
            assert (extensions.ravel() <= f.reshape(extensions.size, -1).min(axis=1)).all()
            parents, choices = np.indices(extensions.shape).reshape(2, -1)
            with np.errstate(all="ignore"):
                prefixes = bounds.extended(prefixes, parents, choices, extensions.ravel())
        assert not size <= 1 or np.allclose(prefixes.bounds, f, rtol=0, atol=1e-7)


def test_the_terms_know_of_no_shift_and_no_far_level():
    random = np.random.default_rng(0)
    A = random.normal(size=(8, N))
    misfit = random.normal(size=8) / 100
    x = np.array([0, 1, 1e6, 0, 1e6, 1])
    levels = np.tile([0, 1, 1e6], (N, 1))
    terms = [dense(A, misfit, centre=x + shift, levels=levels + shift).terms(x + shift) for shift in (0, -1e6, 1e4)]
    assert terms[0] == terms[1] == terms[2]
    assert 0 < terms[0] < misfit @ misfit / 2 + 0.01


def test_a_constant_neither_closes_a_gap_nor_opens_one():
    for constant in (0, 1e9, 1e20):
        closed = Bound(constant + 1 - 1e-8, terms=1, gap=1e-8)
        assert closed.closes(constant + 1, 1e-6)
        assert not closed.closes(1.001 * (constant + 1), 1e-6)
        assert not Bound(constant + 0.9, terms=1, gap=0.1).closes(constant + 1, 1e-6)
    assert not Bound(math.inf, terms=1).closes(0, 1e-6)
    assert not Bound().closes(0, 1e-6)


# The conic solver and the relaxation


def program(q, bound, A=(), low=(), high=(), radius=None):
    n = len(q)
    cones = Cones(np.empty((0, n)), np.empty(0), np.empty(0, dtype=int))
    if radius:
        cones = Cones(np.eye(n + 1, n, -1), radius * np.eye(n + 1)[0], np.zeros(n + 1, dtype=int))
    box = np.full(n, float(bound))
    limits = [np.array(side, dtype=float) for side in (low, high)]
    return ConicProgram(
        np.zeros((n, n)), np.array(q, dtype=float), 0, -box, box, np.reshape(A, (-1, n)), *limits, cones
    )


@pytest.mark.parametrize("bound", [9, 1e9, math.inf])
def test_a_conic_program_has_its_solution_and_multipliers(bound):
    solution = conic.solve(program([-1, -1], bound, [1, 0], [-np.inf], [3], radius=5), no_pause)
    assert solution.is_solved
    assert solution.z == pytest.approx([3, 4], abs=1e-8)
    assert solution.multipliers == pytest.approx([0.25], abs=1e-5)
    assert solution.cone_multipliers == pytest.approx([1.25, -0.75, -1], abs=1e-5)


def test_a_loose_limit_returns_if_it_is_needed():
    assert conic.solve(program([-1, 1], 1e5), no_pause).z == pytest.approx([1e5, -1e5])


def test_a_program_with_no_solution_has_a_ray():
    crossed = program([0, 0], 9, [[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])
    solution = conic.solve(crossed, no_pause)
    assert conic.plain_ray(crossed) is None
    assert solution.is_ray
    assert solution.multipliers / solution.multipliers[1] == pytest.approx([-1, 1], abs=1e-3)
    assert conic.plain_ray(program([0, 0], 1, [1, 1], [3], [4])).multipliers == [-1]


def test_ctrl_c_ends_a_long_conic_solve(capfd):
    def pause():
        raise KeyboardInterrupt

    A = np.random.default_rng(0).normal(size=(300, 100))
    with pytest.raises(KeyboardInterrupt):
        conic.solve(program(np.ones(100), 9, A, -np.ones(300), np.ones(300)), pause)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", KINDS)
def test_the_checker_confirms_the_value_of_each_relaxation(kind):
    for seed in SEEDS:
        problem = draw(kind, seed)
        relaxed = NodeSolver(problem, no_pause).solve(problem.root(), math.inf)
        assert relaxed.bound == pytest.approx(relaxed.value, abs=1e-6)


def test_the_relaxation_of_a_separable_problem_is_exact():
    targets = np.linspace(-1.5, 1.8, N)
    priced = dense(np.eye(N), targets, indicators=indicators(0.3))
    on_levels = dense(np.eye(N), targets, levels=np.tile([-2.0, 0, 2], (N, 1)))
    least = np.minimum(0.3 - targets**2 / 2, 0).sum(), np.minimum(2 - 2 * abs(targets), 0).sum()
    for problem, f in zip((priced, on_levels), least, strict=True):
        assert NodeSolver(problem, no_pause).solve(problem.root(), math.inf).bound == pytest.approx(f, abs=1e-7)


# The beams and the tree


@pytest.mark.parametrize("batch", [beam.BATCH, 40])
def test_a_beam_bounds_what_it_drops(batch, monkeypatch):
    monkeypatch.setattr(beam, "BATCH", batch)
    for seed in range(4):
        problem = replace(draw("levels", seed), quadratics=[])
        least = least_of(problem, every_control(problem))
        search = beam.Beam(problem, NodeSolver(problem, no_pause).solve(problem.root(), math.inf).witness)
        for width in (1, 3, 30, 4**N):
            survivors = search.search(width, least + 1, no_pause)
            assert len(survivors.controls) <= width
            assert min([survivors.bound, *survivors.bounds]) <= least
        assert survivors.bound == math.inf
        assert problem.value(survivors.controls[0]) == least
        assert bound_at(problem, survivors.controls[0]) == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("beams", [True, False])
def test_the_tree_proves_the_best_levels(beams, monkeypatch):
    if not beams:
        monkeypatch.setattr(schedules, "FIRST_WIDTH", 1)
        monkeypatch.setattr(schedules, "MOST_BEAM_ENTRIES", 1)
    for seed in range(6):
        problem = draw("levels", seed)
        least = least_of(problem, every_control(problem))
        search = searched(problem)
        assert problem.value(search.best.x) == least
        assert least - 1e-7 < search.lower_bounds[0] <= least


def supports(most=N):
    return [list(each) for count in range(1, most + 1) for each in itertools.combinations(range(N), count)]


@pytest.mark.parametrize("stored", [tree.MOST_STORED, 0], ids=["best first", "depth first"])
@pytest.mark.parametrize("bound", [1.0, 1e20, math.inf])
def test_the_tree_proves_the_best_fit(bound, stored, monkeypatch):
    monkeypatch.setattr(tree, "MOST_STORED", stored)
    for seed in range(6):
        random = np.random.default_rng(seed)
        A = random.normal(size=(4 + seed, N))  # so the first two have no fit of all entries
        b = 2 * random.normal(size=len(A))
        least = min(lsq_linear(A[:, each], b, (-bound, bound), "bvls").cost for each in supports(2)) - b @ b / 2
        found = concluded(searched(dense(A, b, bound=bound, indicators=indicators(most=2))))
        assert found.reach == math.inf
        assert found.closes(least, 1e-7)
        assert found.value <= least


@pytest.mark.parametrize("top", [3.0, 1e9, math.inf])
@pytest.mark.parametrize("equal", [False, True], ids=["at least", "equal"])
def test_the_tree_proves_a_linear_cost_with_prices(equal, top):
    for seed in range(5):
        random = np.random.default_rng(seed)
        A = random.uniform(0.05, 1, (3, N))
        needed = A @ (random.uniform(1, 3, N) * (random.permutation(N) < 2 + seed % 3))
        g = random.uniform(0.5, 1, N)
        limits = {"A_eq": A, "b_eq": needed} if equal else {"A_ub": -A, "b_ub": -needed}
        fits = [(linprog(g, **limits, bounds=[(0, top if i in on else 0) for i in range(N)]), on) for on in supports()]
        least = min(fit.fun + 2 * len(on) for fit, on in fits if fit.success)
        constraint = rows(A, needed, needed if equal else np.inf)
        problem = dense(g=g, lower=np.zeros(N), upper=np.full(N, top), rows=constraint, indicators=indicators(2.0))
        found = concluded(searched(problem))
        assert found.reach == math.inf
        assert found.closes(least, 1e-7)
        assert found.value <= least


@pytest.mark.parametrize("bound", [1e20, math.inf])
def test_equal_columns_without_curvature_leave_a_minimum_within_a_reach(bound):
    """Columns that differ by round-off could fit anything, with a control that is large enough."""
    A = np.random.default_rng(0).normal(size=(8, N))
    A[:, 1] = A[:, 0]
    search = searched(dense(A, A[:, 2] + A[:, 3], bound=bound, indicators=indicators(most=2)))
    found = concluded(search)
    assert 10 <= found.reach < 1e20
    assert found.closes(search.best.f, 1e-6)
    assert found.lower_bound == -math.inf


def test_rows_that_meet_far_away_are_not_called_infeasible():
    matrix = np.eye(2, N) + np.eye(2, N, -1)
    matrix[:, 1] = [1, 1 - 1e-13]
    problem = dense(alpha=1.0, bound=math.inf, rows=rows(matrix, [-np.inf, 1], [0, np.inf]), indicators=indicators(1.0))
    search = searched(problem)
    assert (search.lower_bounds[REACHES > 1e13] < math.inf).all()
    assert concluded(search).value == math.inf
    assert 1e3 <= concluded(search).reach < 1e13
    assert concluded(searched(replace(problem, lower=np.full(N, -9.0), upper=np.full(N, 9.0)))).lower_bound == math.inf


@pytest.mark.parametrize("kind", ["prices", "levels", "concave"])
def test_a_tree_is_true_and_goes_on_after_ctrl_c_at_any_pause(kind):
    problem = draw(kind, 1)
    least = searched(problem).best.f
    pauses = itertools.count()

    def pause():
        if math.isqrt(k := next(pauses)) ** 2 == k:
            raise KeyboardInterrupt

    search = Tree(problem, None, pause)
    while not search.has_ended:
        try:
            search.run(1e8)
        except KeyboardInterrupt:
            assert search.lower_bounds[0] <= least
    assert search.best.f == pytest.approx(least, abs=1e-7)
    assert concluded(search).closes(least, 1e-6)
