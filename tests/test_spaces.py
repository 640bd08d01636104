"""Exact solutions under refinement, in every kind of control space."""

import numpy as np
import paper_error
import pyadjoint
import pytest
from firedrake import *
from helpers import Plate, control_space, distance, users_tape, values
from run_demos import bang_off_bang

import dcocp
from dcocp.space.values import discontinuous


def orders(errors):
    return -np.diff(np.log2(errors))


def smooth_error(U, alpha=1e-3):
    """The error against u = s / (1 + alpha lambda^2), for an eigenfunction s of the Laplacian."""
    mesh = U.mesh()
    x = SpatialCoordinate(mesh)
    s, eigenvalue = np.prod([sin(pi * x[i]) for i in range(len(x))]), len(x) * pi**2
    V = FunctionSpace(mesh, "CG", 2)
    result = dcocp.ControlProblem(dcocp.elliptic(V, Function(V).interpolate(s / eigenvalue)), U, alpha=alpha).solve()
    assert result.converged and result.replay_reason is None
    return sqrt(assemble((result.control - s / (1 + alpha * eigenvalue**2)) ** 2 * dx(degree=4)))


MESHES = {
    "interval": UnitIntervalMesh,
    "triangle": lambda n: UnitSquareMesh(n, n),
    "quadrilateral": lambda n: UnitSquareMesh(n, n, quadrilateral=True),
    "extruded interval": lambda n: ExtrudedMesh(UnitIntervalMesh(n), n),
    "tetrahedron": lambda n: UnitCubeMesh(n, n, n),
    "prism": lambda n: ExtrudedMesh(UnitSquareMesh(n, n), n),
}


@pytest.mark.parametrize(
    "cell, family, degree, order",
    [
        ("interval", "DG", 4, 2),
        ("triangle", "DG", 0, 1),
        ("quadrilateral", "Q", 3, 2),
        ("extruded interval", "DG", 1, 2),
        ("tetrahedron", "CG", 1, 1.5),
        ("prism", "DG", 0, 1),
    ],
)
@pytest.mark.quick_cases(1)
def test_smooth_solution(cell, family, degree, order):
    errors = [smooth_error(FunctionSpace(MESHES[cell](n), family, degree)) for n in (4, 8)]
    assert orders(errors) > 0.9 * order


@pytest.mark.parametrize(
    "cell, family, degree",
    [
        *(
            ("triangle", *element)
            for element in [("DG", 0), ("DG", 1), ("DG", 2), ("DG", 3), ("CG", 1), ("KMV", 2), ("Quadrature", 2)]
        ),
        *(("quadrilateral", *element) for element in [("DQ", 0), ("DQ", 2), ("Q", 2)]),
    ],
)
@pytest.mark.quick_cases(1)
def test_one_sparse_problem_in_many_spaces(cell, family, degree, tmp_path):
    errors = []
    for n in (8, 32):
        result, exact = paper_error.solved(control_space(MESHES[cell](n), family, degree))
        assert result.converged and result.optimality == "global minimum"
        errors.append(sqrt(assemble((result.control - exact) ** 2 * dx(degree=2 if family == "Quadrature" else 6))))
    assert orders(errors) / 2 > 0.9 and errors[1] < 0.25

    result.save(tmp_path / "result.h5")
    loaded = dcocp.load(tmp_path / "result.h5").control
    assert loaded.ufl_element() == result.control.ufl_element()
    assert np.array_equal(np.sort(values(loaded)), np.sort(values(result.control)))
    assert len(result.plot().axes) == 3


def test_the_error_theorem_in_both_norms():
    assert (np.log2(np.divide(paper_error.errors(32), paper_error.errors(128))) / 2 >= 0.9).all()


def test_bang_off_bang():
    errors = []
    for n in (24, 48):
        result = bang_off_bang.build(n).solve()
        (x,) = SpatialCoordinate(result.control.function_space().mesh())
        exact = conditional(abs(x - 0.25) < 1 / 6, -30, conditional(abs(x - 0.75) < 1 / 6, 30, 0))
        assert result.converged and np.array_equal(
            values(result.control), values(Function(result.control).interpolate(exact))
        )
        errors.append(abs(result.objective - 10 - 4 * pi**4))
    assert orders(errors) > 1.9


@pytest.mark.slow
def test_neumann_problem_with_a_boundary_cost():
    """OPTPDE's ccdist1, after Troeltzsch."""

    def error(n):
        p = Plate(n)
        r2 = (p.x[0] - 0.5) ** 2 + (p.x[1] - 0.5) ** 2
        exact = max_value(0, min_value(1, 12 * r2 - 1 / 3))

        def model(u):
            y = Function(p.V)
            solve(action(p.a, y) + (y - u - 1 + exact) * p.v * dx == 0, y)
            return assemble(0.5 * (y - 12 * r2 + 142 / 3) ** 2 * dx - 12 * y * ds), y

        result = dcocp.ControlProblem(model, p.U, alpha=1, bounds=(0, 1)).solve()
        assert result.optimality == "global minimum" and norm(result.state - 1) < 1 / n**2
        return norm(result.control - exact)

    assert orders([error(16), error(32)]) > 0.9


def test_an_l1_solution_solves_an_l1_minus_l2_problem():
    problem = Plate().problem(penalty=dcocp.L1(1e-3))
    convex = problem.solve()
    size = norm(convex.control)
    result = problem.replace(alpha=1e-3 + 1e-3 / size, penalty=dcocp.L1MinusL2(1e-3)).solve()
    assert distance(result.control, convex.control) < 1e-7
    assert result.objective == pytest.approx(convex.objective - 1e-3 * size / 2, rel=1e-12)


@pytest.mark.parametrize("cell", ["interval", "triangle", "tetrahedron"])
@pytest.mark.quick_cases(1)
def test_the_general_operator(cell):
    def error(n):
        mesh = MESHES[cell](n)
        x = SpatialCoordinate(mesh)
        d, V = len(x), FunctionSpace(mesh, "CG", 1)
        a = [[2 + x[0] if i == j else x[0] / 2 for j in range(d)] for i in range(d)]
        y = np.prod([4 * x[i] * (1 - x[i]) for i in range(d)])
        Ay = -div(as_matrix(a) * grad(y)) + x[0] * y
        # With the adjoint -y, the control is y / alpha.
        model = dcocp.elliptic(V, y + Ay, a=a, a0=x[0], source=Ay - y / 2)
        return norm(dcocp.ControlProblem(model, FunctionSpace(mesh, "DG", 1), alpha=2).solve().control - y / 2)

    assert orders([error(6), error(12)]) > 1.7


@pytest.mark.parametrize("family, degree", [("RT", 1), ("Bernstein", 2), ("Hermite", 3)])
def test_unusable_spaces_name_the_usable_ones(family, degree):
    plate = Plate(2)
    with pytest.raises(ValueError, match="space .* Use DG, DQ, CG, Q, KMV, R or a Quadrature space"):
        plate.problem(space=FunctionSpace(plate.mesh, family, degree))


def test_bounds_that_vary_meet_and_exclude_zero():
    plate = Plate()
    H, b, _, w = plate.matrices()
    lower = Function(plate.U).interpolate(12 * plate.x[0] - 8)
    upper = Function(plate.U).interpolate(conditional(plate.x[1] > 0.8, lower, lower + 5))
    result = plate.problem(penalty=dcocp.L1(1e-3), bounds=(lower, upper), reference=plate.x[1]).solve()
    u, reference = values(result.control), values(Function(plate.U).interpolate(plate.x[1]))
    pull = 1e-3 * reference - (H @ u + b) / w
    formula = np.clip((pull - np.clip(pull, -1e-3, 1e-3)) / 1e-3, values(lower), values(upper))
    assert result.converged and u == pytest.approx(formula, abs=1e-7)
    assert (u >= values(lower)).all() and (u <= values(upper)).all()
    assert plate.problem(bounds=(3, 3)).solve().converged


@pytest.mark.parametrize("family, degree", [("CG", 1), ("DG", 1), ("Quadrature", 2)])
def test_initial_from_another_mesh_or_space(family, degree):
    coarse = Plate(8)
    start = coarse.problem(space=control_space(coarse.mesh, family, degree)).solve().control
    for plate in (coarse, Plate(12)):
        problem = plate.problem()
        cold, warm = problem.solve(), problem.solve(start)
        assert warm.history.f[0] - cold.objective < (cold.history.f[0] - cold.objective) / 5
        assert distance(warm.control, cold.control) < 1e-7


def test_measures_weigh_the_norms():
    plate = Plate(4)
    problem = plate.problem(lambda u: 0 * assemble(u * dx), plate.V, alpha=2, penalty=dcocp.L1(1))
    for measure, size in [
        (dx, 1),
        (ds(1), 1),
        (ds(1) + ds(3), 2),
        (ds, 4),
        (0.1 * dx(plate.mesh), 0.1),
        (plate.x[0] * dx, 0.5),
    ]:
        assert problem.replace(measure=measure).objective(3) == pytest.approx(12 * size)


def test_bounds_for_each_component():
    plate = Plate(4)
    U = VectorFunctionSpace(plate.mesh, "DG", 0)
    problem = plate.problem(lambda u: plate.model(u[0] + u[1]), U, penalty=None, bounds=((-1, None), (0.5, 2)))
    u = problem.solve().control.dat.data_ro
    assert list(u.max(axis=0)) == [0.5, 2] and u[:, 0].min() == -1 > u[:, 1].min()


def test_a_control_is_its_functions():
    plate = Plate(2)
    layout = dcocp.space.Layout({"heat": [plate.U] * 2, "force": VectorFunctionSpace(plate.mesh, "CG", 1)}, dx)
    u = dcocp.space.Control(layout, np.arange(34.0))
    functions = [*u.functions["heat"], u.functions["force"]]
    assert all(np.shares_memory(part.dat.data_ro, u.values) for part in functions)
    assert np.array_equal(np.concatenate([values(part) for part in functions]), u.values)
    assert assemble(functions[1] * dx) == pytest.approx(11.5)

    edge = dcocp.space.Control(dcocp.space.Layout(plate.V, ds(1)), np.ones(3))
    assert assemble(edge.functions * ds(1)) == pytest.approx(1) == values(edge.functions).sum() / 3


def test_a_callback_may_change_its_control():
    problem = Plate(4).problem()
    result = problem.solve(callback=lambda record, u: u.dat.zero())
    assert result.converged and result.objective == problem.solve().objective


def lumping_orders(family, degree, power, exact_norm=False):
    """Return the orders of the L2 error, and of the largest at inner nodes, where a chequerboard would show.

    The solution is (sin sin)^power, the adjoint is -alpha times that, and the state is zero.
    """

    def errors(n, alpha=1e-2):
        mesh = UnitSquareMesh(n, n)
        x, z = SpatialCoordinate(mesh)
        U, fine, exact = FunctionSpace(mesh, family, degree), FunctionSpace(mesh, "CG", 4), sin(pi * x) * sin(pi * z)
        target, exact = (Function(fine).interpolate(e) for e in (-alpha * div(grad(exact**power)), exact**power))
        poisson = dcocp.elliptic(FunctionSpace(mesh, "CG", 2), target, source=-exact)
        model = (lambda u: poisson(u)[0] + alpha / 2 * assemble(u * u * dx)) if exact_norm else poisson
        result = dcocp.ControlProblem(model, U, alpha=0 if exact_norm else alpha).solve()
        assert result.optimality == "global minimum" and result.verified and result.control.function_space() == U
        inside = conditional(max_value(abs(x - 0.5), abs(z - 0.5)) < 0.3, result.control - exact, 0)
        return norm(result.control - exact), abs(values(Function(U).interpolate(inside))).max()

    return np.log2(np.divide(errors(16), errors(32)))


@pytest.mark.slow
def test_cg2_converges_at_second_order_with_no_chequerboard():
    assert (lumping_orders("CG", 2, power=2) > 1.9).all()
    # Where the solution slopes at the boundary, lumping costs half an order there, as it does with CG1.
    assert (lumping_orders("CG", 2, power=1) > [1.45, 1.9]).all()
    assert (lumping_orders("CG", 2, power=1, exact_norm=True) > 2.9).all()


@pytest.mark.parametrize(
    "cell, family, degree, measure",
    [
        ("triangle", "CG", 4, dx),
        ("triangle", "DG", 1, ds(1)),
        ("tetrahedron", "CG", 2, ds(1)),
        ("prism", "CG", 2, dx),
        ("quadrilateral", "Q", 3, "radius"),
    ],
)
@pytest.mark.quick_cases(1)
def test_bernstein_coefficients_weigh_and_bound_a_function(cell, family, degree, measure):
    mesh = MESHES[cell](2)
    U, x = VectorFunctionSpace(mesh, family, degree, dim=2), SpatialCoordinate(mesh)
    layout = dcocp.space.Layout(U, x[0] * dx if measure == "radius" else measure)
    random = np.random.default_rng(0).random(len(layout.weights))
    coefficients = np.where(random < 0.5, 0, random)
    u = dcocp.space.Control(layout, coefficients).functions
    integral = assemble(x[0] * (u[0] + u[1]) * dx if measure == "radius" else (u[0] + u[1]) * measure)
    assert layout.bases[0] and layout.integral(coefficients) == pytest.approx(integral, rel=1e-12)
    everywhere = values(Function(discontinuous(mesh, (2,), 5)).interpolate(u))
    assert -1e-14 < everywhere.min() and everywhere.max() < 1
    assert layout.values("u", u) == pytest.approx(coefficients, rel=1e-12, abs=0)


def test_a_sparse_cg2_control_keeps_its_bounds_and_zeros(tmp_path):
    plate = Plate()
    U, (x, z) = FunctionSpace(plate.mesh, "CG", 2), plate.x
    lower, upper = conditional(z > 0.55, 0, Constant(-np.inf)), 1 + 4 * (x - 0.6) ** 2
    problem = plate.problem(space=U, penalty=dcocp.L1(1e-3 * (1 + z)), bounds=(lower, upper), reference=x * z / 4)
    problem.solve(checkpoint=tmp_path / "run.h5", max_iterations=1)
    result = problem.solve(checkpoint=tmp_path / "run.h5")
    assert result.optimality == "global minimum" and result.verified and problem.check()
    room = values(Function(FunctionSpace(plate.mesh, "DG", 5)).interpolate(upper - result.control))
    assert abs(room.min()) < 1e-13 and 0.2 < np.mean(values(result.control) == 0) < 1 - result.support
    assert values(result.control)[values(Function(U).interpolate(z)) > 0.6].min() == 0 > values(result.control).min()

    again = problem.solve(dcocp.load(tmp_path / "run.h5"), max_iterations=0)
    assert again.support == result.support and again.objective == pytest.approx(result.objective, rel=1e-13)
    assert distance(problem.solve(inner=dcocp.ActiveSet()).control, result.control) < 1e-6
    # By plain Firedrake: a control that is the reference has no alpha term, and this one's L1 norm is its integral.
    u = Function(U).interpolate(x * z / 4)
    assert problem.replace(penalty=dcocp.L1(1)).objective(x * z / 4) == pytest.approx(plate.model(u)[0] + 1 / 16)


@pytest.mark.parametrize("penalty", [dcocp.L0(1e-3), dcocp.Levels([-1 / 3, 0, 0.7]), dcocp.SupportBudget(0.2)])
def test_a_cg2_result_gives_its_coefficients_back(penalty):
    plate = Plate(4)
    problem = plate.problem(space=FunctionSpace(plate.mesh, "CG", 2), penalty=penalty)
    result = problem.solve("relaxation")
    assert result.converged and 0 < result.support < 1
    assert problem.objective(result) == pytest.approx(result.objective, rel=1e-12)
    assert problem.certify(result).gap < 1e-2 * result.objective


def test_another_measure_may_need_another_basis():
    plate = Plate(4)
    U = FunctionSpace(plate.mesh, "CG", 2)
    inside, edge = (plate.problem(space=U, measure=measure) for measure in (dx, ds(1)))
    for problem, other, measure in [(inside, edge, ds(1)), (edge, inside, dx)]:
        result = problem.replace(measure=measure).solve()
        assert result.verified and result.objective == pytest.approx(other.solve().objective, rel=1e-12)


def three_controls(plate):
    """Return a problem with a dict of controls, and the same with a mixed space."""
    spaces = {
        "heat": FunctionSpace(plate.mesh, "CG", 2, name="heat"),
        "force": VectorFunctionSpace(plate.mesh, "DG", 0, name="force"),
        "gain": FunctionSpace(plate.mesh, "R", 0, name="gain"),
    }
    W = MixedFunctionSpace(list(spaces.values()))

    def model(heat, force, gain):
        return plate.model(heat + dot(force, plate.x) + gain * plate.target)

    settings = {
        "alpha": {"heat": 1e-3, "force": 2e-3, "gain": 1e-5},
        "penalty": {"heat": dcocp.L1(1e-3), "force": dcocp.MCP(1e-3, 5)},
        "bounds": {"force": ((-1, 0), None), "gain": (0, 30)},
        "reference": {"gain": 1},
    }
    return (
        plate.problem(lambda u: model(**u), spaces, **settings),
        plate.problem(lambda w: model(*split(w)), W, **settings),
    )


def test_a_mixed_space_is_several_controls(tmp_path):
    by_name, mixed = three_controls(Plate(4))
    expected, result = by_name.solve(), mixed.solve(checkpoint=tmp_path / "run.h5")
    assert result.converged and result.verified and result.replay_reason is None and mixed.check()
    for part, other in zip(result.control.subfunctions, expected.control.values(), strict=True):
        assert values(part) == pytest.approx(values(other), rel=1e-6, abs=0)
    w, by_place = result.control, dict(enumerate(expected.control.values()))
    for data in (result, dcocp.load(tmp_path / "run.h5"), as_vector(list(w)), by_place, list(by_place.values())):
        assert mixed.objective(data) == pytest.approx(expected.objective, rel=1e-10)
    assert mixed.replace(bounds=(w, w), alpha=[0, 0, 0], penalty=None).solve().objective == pytest.approx(result.misfit)


def test_a_mixed_space_in_time_on_a_users_tape():
    plate = Plate(4)
    W = plate.U * plate.V

    def model(w):
        return plate.model(w[0].sub(0) + plate.x[0] * w[1].sub(0) + plate.x[1] * w[1].sub(1))

    settings = {"alpha": {0: 1e-3, 1: 1e-4}, "penalty": {1: dcocp.L1(1e-4)}, "bounds": (-3, [1, 0.5])}
    result = dcocp.ControlProblem(model, [W] * 2, **settings).solve()
    assert [values(w.sub(0)).max() for w in result.control] == [1, 0.5] and not values(result.control[0].sub(1)).any()
    with users_tape():
        w = [Function(W).assign(1.0) for _ in range(2)]
        rf = pyadjoint.ReducedFunctional(model(w)[0], list(map(pyadjoint.Control, w)))
    other = dcocp.ControlProblem.from_reduced_functional(rf, **settings).solve()
    assert result.verified and other.verified and other.objective == pytest.approx(result.objective, rel=1e-10)
