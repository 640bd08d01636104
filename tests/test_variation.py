import functools

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, hot_spot, rows, values
from scipy.optimize import minimize

import dcocp
from dcocp import L1, TV
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Layout


@functools.cache
def example(n, family="DG"):
    plate = Plate(n)
    return plate.problem(space=plate.U if family == "DG" else plate.V, alpha=1e-5, penalty=TV(1e-4), bounds=(-30, 30))


def test_the_reference_value_with_regions_that_are_exactly_flat():
    result = example(32).solve()
    assert result.converged and result.verified and result.optimality == "global minimum"
    assert [result.objective, result.lower_bound] == pytest.approx([0.012775313918] * 2, abs=2e-12)
    assert 0 <= example(32).certify(result).gap < 1e-11
    assert np.diff(np.unique(values(result.control))).min() > 1e-9 and len(np.unique(values(result.control))) < 200
    assert result.pde_solves <= 2 * example(8).solve().pde_solves


def test_the_exact_solution_in_one_dimension():
    a, c, errors = 1e-5, 12 - 8 * 2**0.5, []
    jump_at = np.arccos(c / 4) / (2 * np.pi)
    kinks, steps = [0, jump_at, 0.5, 1 - jump_at], [0.5, 1, -2, 1.5]
    for n in (64, 256, 1024):
        mesh = UnitIntervalMesh(n)
        V, U, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
        pairs = list(zip(kinks, steps, strict=True))
        exact = sum(conditional(x > k, step, 0) for k, step in pairs)
        state = sum(step / 2 * (x * (1 - k) ** 2 - max_value(x - k, 0) ** 2) for k, step in pairs)
        target = state + (a / (2 * c) * (1 - cos(4 * pi * x) - c * (1 - cos(2 * pi * x)))).dx(0).dx(0).dx(0)
        model = dcocp.elliptic(V, Function(V).interpolate(target))
        result = dcocp.ControlProblem(model, U, alpha=0, penalty=TV(a)).solve()
        assert result.converged and len(np.unique(values(result.control))) <= 7  # a jump may take two facets
        errors.append([assemble(abs(result.control - exact) * dx(degree=20)), abs(result.objective - 9.76388467591e-5)])
    # The errors fall as h in L1 and as h^2 in f, with factors that depend on where the jumps lie in their cells.
    assert (np.multiply(errors, np.c_[[64, 256, 1024]] ** [1, 2]) < [3, 2e-3]).all(), errors


def test_the_summary_tells_space_from_time():
    assert repr(TV(1) + TV(2, "time")) == "TV(beta=1, over='space') + TV(beta=2, over='time')"


def square(**options):
    mesh = UnitSquareMesh(4, 4, **options)
    mesh.coordinates.dat.data[:] **= 1.3
    return mesh


def left_half():
    mesh = UnitSquareMesh(4, 4)
    marker = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    return RelabeledMesh(mesh, [marker], [7])


def along_facets(u):
    n = FacetNormal(u.function_space().mesh())
    return sqrt((grad(u) - dot(grad(u), n) * n) ** 2)


def inside(u):
    x = Function(u.function_space()).interpolate(SpatialCoordinate(u.function_space().mesh())[0])
    return conditional(max_value(x("+"), x("-")) < 0.5, abs(jump(u)), 0)


def at_vertices(u):
    W = FunctionSpace(u.function_space().mesh(), "DQ", 1, variant="equispaced")
    return Function(W).interpolate(sqrt(grad(u) ** 2))


FORMS = {
    "DG0": (lambda: FunctionSpace(square(), "DG", 0), dx, lambda u: abs(jump(u)) * dS),
    "CG1": (lambda: FunctionSpace(square(), "CG", 1), dx, lambda u: sqrt(grad(u) ** 2) * dx),
    "vector": (lambda: VectorFunctionSpace(square(), "DG", 0), dx, lambda u: sum(abs(jump(x)) for x in u) * dS),
    "Q1": (lambda: FunctionSpace(square(quadrilateral=True), "CG", 1), dx, lambda u: at_vertices(u) * dx),
    "periodic": (lambda: FunctionSpace(PeriodicUnitIntervalMesh(5), "DG", 0), dx, lambda u: abs(jump(u)) * dS),
    "prisms": (lambda: FunctionSpace(ExtrudedMesh(square(), 2), "DG", 0), dx, lambda u: abs(jump(u)) * (dS_h + dS_v)),
    "DG0 in a part": (lambda: FunctionSpace(left_half(), "DG", 0), dx(7), lambda u: inside(u) * dS),
    "CG1 in a part": (lambda: FunctionSpace(left_half(), "CG", 1), dx(7), lambda u: sqrt(grad(u) ** 2) * dx(7)),
    "edges": (lambda: FunctionSpace(square(), "CG", 1), ds((1, 3)), lambda u: along_facets(u) * ds((1, 3))),
    "faces": (lambda: FunctionSpace(UnitCubeMesh(2, 2, 2), "CG", 1), ds, lambda u: along_facets(u) * ds),
}


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.quick_cases(2)
def test_the_value_is_that_of_the_form(name):
    space, measure, form = FORMS[name]
    u = Function(V := space())
    u.dat.data[:] = np.random.default_rng(0).normal(size=u.dat.data.shape)
    regulariser = Regulariser(layout := Layout(V, measure), alpha=0, reference=0, bounds=None, penalty=TV(0.7))
    assert regulariser.value(layout.values("u", u)) == pytest.approx(0.7 * assemble(form(u)), rel=1e-12)


def test_only_the_variation_in_space_has_the_time_step():
    U = FunctionSpace(mesh := square(), "DG", 0)
    u = [Function(U, val=row) for row in np.random.default_rng(0).normal(size=(3, U.dim()))]
    beta, layout = Function(U).interpolate(1 + SpatialCoordinate(mesh)[0]), Layout([U] * 3, 0.1 * dx(mesh))
    regulariser = Regulariser(layout, alpha=0, reference=0, bounds=None, penalty=TV(beta) + TV(beta, "time"))
    in_space = sum(0.1 * assemble(avg(beta) * abs(jump(x)) * dS) for x in u)
    in_time = assemble(beta * (abs(u[1] - u[0]) + abs(u[2] - u[1])) * dx)
    assert regulariser.value(layout.values("u", u)) == pytest.approx(in_space + in_time, rel=1e-12)


def test_with_l1_bounds_and_a_volume_against_a_quadratic_program():
    plate = Plate(4)
    H, b, c, w = plate.matrices()
    areas = np.triu(-assemble(jump(TrialFunction(plate.U)) * jump(TestFunction(plate.U)) * dS).M.values, 1)
    (i, j), n, eye = areas.nonzero(), len(w), np.eye(len(w))
    K, weights = np.r_[eye[i] - eye[j], eye], np.r_[3e-5 * areas[i, j], 2e-4 * w]
    volume = dcocp.Constraint(lambda u, y: assemble(u * dx), 1, 1)
    result = plate.problem(alpha=1e-5, penalty=L1(2e-4) + TV(3e-5), bounds=(-8, 9), constraints=[volume]).solve()
    Q, sides = H + np.diag(1e-5 * w), np.block([[K, np.eye(len(K))], [-K, np.eye(len(K))]])
    found = minimize(
        lambda x: (1e4 * (x[:n] @ (Q @ x[:n] / 2 + b) + c + weights @ x[n:]), 1e4 * np.r_[Q @ x[:n] + b, weights]),
        np.ones(n + len(K)),
        jac=True,
        method="SLSQP",
        bounds=[(-8, 9)] * n + [(None, None)] * len(K),
        constraints=[
            {"type": "ineq", "fun": lambda x: sides @ x, "jac": lambda x: sides},
            {"type": "eq", "fun": lambda x: w @ x[:n] - 1},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert result.converged and result.objective == pytest.approx(found.fun / 1e4, rel=1e-8)
    assert values(result.control) == pytest.approx(found.x[:n], abs=1e-3) and values(result.control).max() == 9


@pytest.mark.parametrize("family", ["DG", "CG"])
@pytest.mark.parametrize(
    "changes",
    [
        {"alpha": 0},
        {"alpha": 1e-8, "penalty": TV(1e-6)},
        {"penalty": TV(1e-9)},
        {"penalty": L1(1e-3) + TV(1e-4), "bounds": (0, 10)},
        {"penalty": dcocp.L1MinusL2(1e-3) + TV(1e-5), "alpha": 1e-3},
        {"constraints": [dcocp.Constraint(lambda u, y: y, upper=0.1)]},
    ],
    ids=["alpha 0", "tiny alpha", "tiny beta", "one side", "L1-L2", "state"],
)
def test_the_duality_gap_closes(family, changes):
    result = example(12, family).replace(**changes).solve()
    assert result.converged and result.verified and abs(result.objective - result.lower_bound) < 1e-9


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_control_play_no_part(scale):
    plate, settings = Plate(12), {"alpha": 1e-5 / scale**2, "bounds": (-30 * scale, 30 * scale)}
    result = plate.problem(lambda u: plate.model(u / Constant(scale)), penalty=TV(1e-4 / scale), **settings).solve()
    assert result.converged and result.objective == pytest.approx(example(12).solve().objective, rel=1e-11)


@pytest.mark.parametrize("alpha", [0, 1e-4])
def test_a_flat_solution_that_is_zero_by_symmetry(alpha):
    plate = Plate(mesh=UnitSquareMesh(6, 6, diagonal="crossed"))
    plate.target.interpolate(sin(2 * pi * plate.x[0]) * sin(pi * plate.x[1]))
    result = plate.problem(alpha=alpha, penalty=TV(0.1)).solve()
    assert result.converged and abs(values(result.control)).max() < 1e-8


def test_switches_in_time_beside_groups():
    penalty = dcocp.Group(L1(2e-3), "time") + TV(1e-3, "time")
    result = hot_spot().replace(penalty=penalty).solve()
    used = rows(result)[:, rows(result).any(axis=0)]
    assert result.converged and result.objective - result.lower_bound < 1e-8
    assert 0 < result.support < 0.3 and 0.3 < (np.diff(used, axis=0) == 0).mean() < 1


def test_levels_with_short_edges():
    problem = example(12).replace(penalty=dcocp.Levels([-20, 0, 20]) + TV(1e-4))
    result, dithered = problem.solve(), problem.replace(penalty=dcocp.Levels([-20, 0, 20])).solve()
    assert result.converged and set(values(result.control)) == {-20, 0, 20}
    assert result.lower_bound <= result.objective < problem.objective(dithered)


def test_a_conductivity_is_recovered():
    plate = Plate(8)
    x, z = plate.x
    true = Function(plate.U).interpolate(conditional(And(abs(x - 0.5) < 0.25, abs(z - 0.5) < 0.25), 3, 1))
    loads = [Function(plate.V).interpolate(load) for load in (10 + 0 * x, 100 * (x - 0.5), 100 * (z - 0.5))]

    def state(u, load):
        y = Function(plate.V)
        solve(u * inner(grad(y), grad(plate.v)) * dx - load * plate.v * dx == 0, y, plate.bc)
        return y

    measured = [state(true, load) for load in loads]

    def model(u):
        return sum(assemble((state(u, load) - y) ** 2 / 2 * dx) for load, y in zip(loads, measured, strict=True))

    problem = plate.problem(model, alpha=0, penalty=TV(1e-7), bounds=(0.5, 5))
    result = problem.solve()
    assert result.converged and result.verified and result.objective <= problem.objective(true)
    assert errornorm(true, result.control) < 0.02 * norm(true)


@pytest.mark.parametrize("family", ["DG", "CG"])
def test_the_critical_beta_is_where_the_edges_vanish(family):
    problem = example(12, family)
    flat, cut = problem.path(problem.critical_beta() * np.array([1 + 1e-4, 1 - 1e-3]))
    assert np.ptp(values(flat.control)) == 0 < flat.support and np.ptp(values(cut.control)) > 1e-4
    problem = problem.replace(penalty=L1(0) + TV(1e-4))
    none, some = problem.path(problem.critical_beta() * np.array([1 + 1e-4, 1 - 1e-3]))
    assert none.support == 0 < some.support


def test_a_checkpoint_resumes_and_knows_its_penalty(tmp_path):
    problem, file = example(12), tmp_path / "edges.h5"
    whole = problem.solve()
    assert problem.solve(checkpoint=file, max_iterations=1).status == "max_iterations"
    for _ in range(2):
        resumed = problem.solve(checkpoint=file)
        assert resumed.converged and resumed.objective == pytest.approx(whole.objective, rel=1e-12)
    assert problem.certify(dcocp.load(file)).gap < 1e-7 and problem.kkt_residual(whole).eta < 1e-7
    with pytest.raises(ValueError, match="penalty differs"):
        problem.replace(penalty=TV(2e-4)).solve(checkpoint=file)


@pytest.mark.parametrize(
    "space, settings, message",
    [
        (("DG", 1), {}, "Use DG0 or CG1"),
        (("CG", 2), {}, "Use DG0 or CG1"),
        (("DG", 0), {"measure": ds}, "on these facets"),
        (("R", 0), {}, "no neighbours"),
        (("DG", 0), {"penalty": TV(1, "time")}, "no time steps"),
    ],
)
def test_a_variation_that_is_not_defined_is_refused(space, settings, message):
    plate = Plate(2)
    with pytest.raises(ValueError, match=message):
        plate.problem(space=FunctionSpace(plate.mesh, *space), **{"penalty": TV(1)} | settings)
