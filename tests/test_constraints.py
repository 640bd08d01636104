"""Constraints, against values from an interior point solver, exact solutions, and SciPy."""

import numpy as np
import pytest
from firedrake import *
from helpers import ROOT, Plate, crash_at, distance, fault, mass, state, total, users_tape, values
from pyadjoint import Control, ReducedFunctional
from scipy import optimize

import dcocp
from dcocp import Constraint


def example(n, *constraints, **settings):
    settings = {"alpha": 1e-4, "penalty": dcocp.L1(1e-3), "bounds": (-30, 30)} | settings
    return Plate(n).problem(constraints=constraints, **settings)


@pytest.mark.parametrize(
    "constraint, f",
    [(Constraint(state, upper=0.1), 0.029027870578), (Constraint(total, 2, 2), 0.026570362861)],
    ids=str,
)
def test_the_values_of_an_interior_point_solver(constraint, f):
    result = example(32, constraint).solve()
    assert result.converged and result.verified and result.optimality == "global minimum"
    assert result.objective == pytest.approx(f, abs=1e-10) and result.violation[0] <= 1e-8 * constraint.upper
    assert f - 1e-9 <= result.lower_bound <= f + 1e-12 and "is active" in repr(result)


def masses_of_all_multipliers(result, target):
    """Return the least and the largest mass that the optimality conditions allow, for L1(1) and bounds of ±1."""
    V, U = result.state.function_space(), result.control.function_space()
    v, wall = TestFunction(V), DirichletBC(V, 0, "on_boundary")
    K = assemble(inner(grad(TrialFunction(V)), grad(v)) * dx, bcs=wall).M.values
    B = assemble(TrialFunction(U) * v * dx).M.values / values(assemble(TestFunction(U) * dx))
    B[wall.nodes] = 0
    adjoints, u = np.linalg.solve(K, B).T, values(result.control)
    slope = adjoints @ values(assemble((result.state - target) * v * dx))
    rows = adjoints[:, values(result.state) > 1 - 1e-9]
    lower, upper = np.select([u < 0, u > 0], [1, -np.inf], -1), np.select([u < 0, u > 0], [np.inf, -1], 1)
    stationary = optimize.LinearConstraint(rows, lower - slope, upper - slope)
    return [sign * optimize.milp(np.full(rows.shape[1], sign), constraints=stationary).fun for sign in (1, -1)]


def test_a_state_bound_with_l1_and_no_alpha():
    """The control is at its kinks everywhere, so the discrete multiplier is not unique. Round-off picks one."""

    def spread(n):
        mesh = IntervalMesh(n, -1, 1)
        V, U, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
        s, r = max_value(4 * abs(x) - 3, 0), min_value((4 * x / 3) ** 2, 0.999)
        u = conditional(abs(x) < 2 / 9, 1, conditional(And(4 / 9 < abs(x), abs(x) < 8 / 9), -1, 0))
        multiplier = exp(-1 / (1 - r))
        target = 1 - s**3 + 9 * pi**2 / 2 * cos(3 * pi * x / 2) + multiplier
        model, limit = dcocp.elliptic(V, target, source=96 * s - u), Constraint(state, upper=1)
        result = dcocp.ControlProblem(
            model, U, alpha=0, penalty=dcocp.L1(1), bounds=(-1, 1), constraints=[limit]
        ).solve(tol=1e-7)
        assert result.converged and norm(result.control - u, "L1") < 1e-7, result
        least, most = masses_of_all_multipliers(result, target)
        assert least <= mass(result.multipliers[0]) <= most and least <= assemble(multiplier * dx(degree=9)) <= most
        return most - least

    assert spread(576) < spread(144) / 2


@pytest.mark.slow
def test_a_dirac_multiplier():
    def errors(level):
        mesh = UnitDiskMesh(level)
        V, U, x = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
        p = dot(x, x) / (4 * pi) - ln(dot(x, x)) / (4 * pi)

        def model(u):
            y, v = Function(V), TestFunction(V)
            solve((inner(grad(y), grad(v)) + (y - u) * v) * dx == 0, y)
            return assemble((y - 4 - 1 / pi + p) ** 2 / 2 * dx(degree=6)), y

        limit = Constraint(state, upper=4 + dot(x, x))
        result = dcocp.ControlProblem(model, U, alpha=1, reference=4 + p, constraints=[limit]).solve()
        (multiplier,) = result.multipliers
        assert result.converged and not values(Function(V).interpolate(dot(x, x) * multiplier)).round(12).any()
        return np.array([norm(result.control - 4), abs(mass(multiplier) - 1), abs(result.objective - 29 / (96 * pi))])

    coarse, fine = errors(2), errors(4)
    assert (fine < coarse / 3).all() and (fine < [0.01, 0.01, 2e-3]).all()


def maurer_mittelmann(n):
    """Their first problem, with lumped masses. Sums run over the inner nodes."""
    plate, lumped = Plate(n), dx(scheme="KMV", degree=1)
    x, z = plate.x
    inside = Function(plate.V).assign(1)
    plate.bc.zero(inside)

    def model(u):
        y = Function(plate.V)
        solve(action(plate.a, y) + (y**3 - y - u) * plate.v * lumped == 0, y, plate.bc)
        return assemble(inside * (y - 1 - 2 * (x * (x - 1) + z * (z - 1))) ** 2 / 2 * lumped), y

    bounds, limit = (1.5 * inside, 4.5 * inside), Constraint(state, upper=0.185)
    return dcocp.ControlProblem(model, plate.V, alpha=1e-3, bounds=bounds, constraints=[limit])


@pytest.mark.slow
def test_a_semilinear_problem_from_the_literature():
    result = maurer_mittelmann(32).solve(tol=1e-7)
    assert result.converged and result.verified and result.objective == pytest.approx(0.05312148, abs=1e-8)


@pytest.mark.parametrize("quantity, side, bound", [(state, "upper", 0.1), (state, "lower", -0.1), (total, "lower", 2)])
def test_a_multiplier_is_the_change_in_f_with_its_bound(quantity, side, bound):
    problem, h = example(12, Constraint(quantity, **{side: bound})), 1e-4 * abs(bound)
    (multiplier,) = problem.solve().multipliers
    high, low = (problem.replace(constraints=[Constraint(quantity, **{side: bound + s})]) for s in (h, -h))
    assert high._functional.engine is problem._functional.engine
    slope = (low.solve(tol=1e-10).objective - high.solve(tol=1e-10).objective) / (2 * h)
    assert slope == pytest.approx(multiplier if quantity is total else mass(multiplier), rel=1e-4)
    assert (slope > 0) == (side == "upper")


def sensors(p):
    points = FunctionSpace(VertexOnlyMesh(p.mesh, [(0.7, 0.3), (0.7, 0.7)]), "DG", 0)
    return Constraint(lambda u, y: assemble(interpolate(y, points)), -0.03, 0.02)


def heat_flux(p):
    W = VectorFunctionSpace(p.mesh, "DG", 0)
    return Constraint(lambda u, y: Function(W).interpolate(grad(y)), lower=[-0.3, None], upper=[None, 0.2])


KINDS = {
    "point values": sensors,
    "components of a gradient": heat_flux,
    "a flux": lambda p: Constraint(lambda u, y: assemble(dot(grad(y), FacetNormal(p.mesh)) * ds(2)), 0.1, 0.1),
    "two numbers": lambda p: Constraint(lambda u, y: [total(u, y), assemble(y * dx)], [1, None], [2, 0.01]),
    "a convex integral": lambda p: Constraint(lambda u, y: assemble(y**2 * dx), upper=1e-3),
    "a concave side": lambda p: Constraint(lambda u, y: assemble(y**2 * dx), lower=0.04),
    "a stress": lambda p: Constraint(lambda u, y: Function(p.U).interpolate(dot(grad(y), grad(y))), upper=0.1),
    "CG2": lambda p: Constraint(
        lambda u, y: Function(FunctionSpace(p.mesh, "CG", 2)).interpolate(y), upper=0.05 * p.x[0]
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick_cases(2)
def test_scipy_finds_nothing_better(kind):
    """SLSQP, on dense matrices and plain runs of the quantity."""
    plate = Plate(3)
    constraint, (H, b, c, w) = KINDS[kind](plate), plate.matrices()
    problem = plate.problem(alpha=1e-4, penalty=None, bounds=(-9, 9), constraints=[constraint])
    result = problem.solve(tol=1e-9)
    assert result.converged and result.verified and "is active" in repr(result), result
    states = np.array([values(plate.state(Function(plate.U, val=row))) for row in np.eye(len(w))]).T
    lower, upper = problem._constraints.lower, problem._constraints.upper

    def quantity(u):
        found = constraint.quantity(Function(plate.U, val=u.copy()), Function(plate.V, val=states @ u))
        return values(found).copy() if isinstance(found, Function) else np.array(found, ndmin=1)

    u = values(result.control)
    assert (quantity(u) <= upper + 1e-8).all() and (quantity(u) >= lower - 1e-8).all()
    # Each quantity is at most quadratic, so central differences are exact.
    jacobian = np.array([quantity(u + e) - quantity(u - e) for e in np.eye(len(w))]).T / 2
    linearised = optimize.LinearConstraint(jacobian, *(side - quantity(u) + jacobian @ u for side in (lower, upper)))
    H = H + np.diag(1e-4 * w)
    found = optimize.minimize(
        lambda z: (1e3 * (z @ H @ z / 2 + b @ z + c), 1e3 * (H @ z + b)),
        0.9 * u,
        jac=True,
        method="SLSQP",
        bounds=[(-9, 9)] * len(w),
        constraints=linearised,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert result.objective == pytest.approx(found.fun / 1e3, rel=1e-7)


def test_every_time_step_is_bounded():
    plate, steps = Plate(5), 4

    def model(u):
        states, cost = [Function(plate.V)], 0
        for k in range(steps):
            y = Function(plate.V)
            solve(action(plate.a, y) + (9 * (y - states[-1]) - u[k]) * plate.v * dx == 0, y, plate.bc)
            cost += assemble((y - 1) ** 2 * dx)
            states.append(y)
        return cost, states[1:]

    limits = [0.2, 0.3, 0.4, 0.3]
    result = dcocp.ControlProblem(
        model, [plate.U] * steps, alpha=1e-4, constraints=[Constraint(state, upper=limits)]
    ).solve()
    assert result.converged and [values(y).max() for y in model(result.control)[1]] == pytest.approx(limits, abs=1e-8)
    assert len(result.multipliers[0]) == steps and len(result.plot().axes) == 7


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_make_no_difference(unit):
    plain = example(8, Constraint(state, upper=0.1), Constraint(total, 1, 1)).solve()
    scaled = Constraint(lambda u, y: Function(y.function_space()).assign(unit * y), upper=0.1 * unit)
    result = example(8, scaled, Constraint(lambda u, y: total(u, y) / unit, 1 / unit, 1 / unit)).solve()
    assert result.converged and result.objective == pytest.approx(plain.objective, rel=1e-9)
    assert abs(result.iterations - plain.iterations) <= 1
    assert result.multipliers[1] == pytest.approx(unit * plain.multipliers[1], rel=1e-5)


FAR = {
    "elsewhere": lambda x, far: Constraint(state, upper=conditional(x < 0.4, 0.005, far)),
    "on the other side": lambda x, far: Constraint(state, -far, 0.05),
    "opposite zero": lambda x, far: Constraint(total, -far, 0),
    "in a list": lambda x, far: Constraint(lambda u, y: [total(u, y), assemble(y * dx)], upper=[far, 0.001]),
}


@pytest.mark.parametrize("where", FAR)
def test_a_far_bound_is_as_good_as_none(where):
    plate = Plate(8)
    plate.target.assign(0.3)
    lifted, far = (plate.problem(constraints=[FAR[where](plate.x[0], far)]) for far in (np.inf, 1e9))
    expected, result = lifted.solve(), far.solve()
    assert result.converged and result.violation[0] < 1e-7 and "is active" in repr(result)
    assert result.objective == pytest.approx(expected.objective, rel=1e-12) and result.pde_solves == expected.pde_solves
    assert "violates constraints[0]" in far.certify(plate.problem().solve()).reason


@pytest.mark.parametrize("length, bound", [(2, 0.001), (2, 0), (12, 0.001), (12, 0)])
def test_each_number_in_a_list_has_its_own_size(length, bound):
    def numbers(u, y):
        return [1e9 * total(u, y)] * (length - 1) + [assemble(y * dx)]

    plate = Plate(8)
    plate.target.assign(0.3)
    apart = [Constraint(total, lower=1), Constraint(lambda u, y: assemble(y * dx), upper=bound)]
    together = Constraint(numbers, [1e9] * (length - 1) + [None], [None] * (length - 1) + [bound])
    expected, problem = plate.problem(constraints=apart).solve(), plate.problem(constraints=[together])
    result = problem.solve()
    assert result.converged and result.verified and result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert assemble(result.state * dx) == pytest.approx(bound, abs=1e-8)
    assert "violates constraints[0]" in problem.certify(2).reason


def test_a_few_active_nodes_are_counted():
    plate = Plate(32)
    upper = Function(plate.V).interpolate(conditional(abs(plate.x[0] - 0.75) + abs(plate.x[1] - 0.75) < 0.01, 0, 9))
    result = plate.problem(penalty=None, constraints=[Constraint(state, upper=upper)]).solve()
    assert "is active on 1 of 1,089 values" in repr(result)


def test_an_inactive_constraint_changes_nothing():
    free, result = example(8).solve(), example(8, Constraint(state, -9, 9)).solve()
    assert result.objective == pytest.approx(free.objective, rel=1e-12) and result.violation == [0]
    assert not values(result.multipliers[0]).any() and "is not active" in repr(result)
    assert free.violation == free.multipliers == []


@pytest.mark.parametrize(
    "constraints, bounds, violations, culprit",
    [
        (
            [Constraint(state, upper=9), Constraint(total, lower=40)],
            (-30, 30),
            [0, 10],
            r"constraints[1] (total) by 10",
        ),
        ([Constraint(total, lower=3), Constraint(total, upper=1)], None, [1, 1], "(total) by 1"),
    ],
    ids=["beyond the bounds", "contradictory"],
)
def test_what_cannot_be_met_is_named(constraints, bounds, violations, culprit):
    result = example(6, *constraints, bounds=bounds).solve()
    assert (result.status, result.converged) == ("infeasible", False) and culprit in result.message
    assert result.iterations < 20 and result.violation == pytest.approx(violations, rel=0.02)
    assert ("widen" in result.message) == (bounds is not None)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize("initial", [0, "relaxation"])
def test_a_limit_that_is_broken_at_dirichlet_nodes_ends_the_solve_at_once(linear, initial):
    problem = example(12, penalty=dcocp.CappedL1(1e-3, 5)) if linear else maurer_mittelmann(12)
    result = problem.replace(constraints=[Constraint(state, lower=0.01)]).solve(initial)
    assert result.status == "infeasible" and result.iterations <= 2 and result.violation[0] >= 0.01
    assert "constraints[0] (state) by 0.01, where the control has no influence" in result.message
    assert ("near this one" in result.message) != linear and "widen" not in result.message


def test_a_quantity_that_has_not_moved_yet_is_not_out_of_reach():
    """Beta holds the control at zero through the first stages."""
    result = example(6, Constraint(lambda u, y: u, lower=0.001), penalty=dcocp.L1(1)).solve()
    assert result.converged and values(result.control) == pytest.approx(0.001, rel=1e-7)


@pytest.mark.parametrize(
    "penalty",
    [dcocp.L1MinusL2(1e-3), dcocp.MCP(3e-3, 5), dcocp.SupportBudget(0.2), dcocp.L0(0.01), dcocp.Levels([-20, 0, 20])],
    ids=str,
)
@pytest.mark.quick_cases(1)
def test_the_relaxation_and_the_certificate_with_a_limit(penalty):
    problem = example(16, Constraint(state, upper=0.1), penalty=penalty)
    result = problem.solve("relaxation", tol=1e-7)
    assert (
        result.converged and result.violation[0] < 1e-7 and result.objective == pytest.approx(problem.objective(result))
    )
    free = problem.replace(constraints=[]).solve("relaxation")
    for certificate in (problem.certify(result), problem.certify(result.control)):
        assert free.objective + 1e-3 < certificate.lower_bound <= result.objective + 1e-8
        assert certificate.verified and certificate.gap < 0.03 * (problem.objective(0) - result.objective)


def test_nothing_is_proved_of_a_constraint_that_is_not_convex():
    problem = example(6, Constraint(lambda u, y: assemble(y**2 * dx), lower=0.06))
    result = problem.solve()
    assert result.converged and result.lower_bound == -np.inf and "global" not in result.optimality
    assert problem.certify(result).lower_bound == -np.inf


def test_a_control_that_violates_a_constraint_gets_no_certificate():
    problem = example(4, Constraint(total, lower=1))
    assert problem.certify(0).reason == "the control violates constraints[0] (total) by 1"
    with pytest.raises(ValueError, match="does not take constraints"):
        problem.kkt_residual(0)


def test_a_reduced_functionals_own_quantities():
    plate = Plate(6)
    expected = plate.problem(constraints=[Constraint(state, upper=0.1), Constraint(total, 1, 1)]).solve()
    with users_tape():
        cost, y = plate.model(u := Function(plate.U))
        volume, rf = assemble(u * dx), ReducedFunctional(cost, Control(u))
    settings = {"alpha": 1e-3, "penalty": dcocp.L1MinusL2(1e-3), "bounds": (-20, 20), "state": y}
    for field, number in [(y, volume), (state, total), (state, ReducedFunctional(volume, Control(u), tape=rf.tape))]:
        constraints = [Constraint(field, upper=0.1), Constraint(number, 1, 1)]
        result = dcocp.ControlProblem.from_reduced_functional(rf, constraints=constraints, **settings).solve()
        assert result.verified and result.objective == pytest.approx(expected.objective, rel=1e-9)


def test_a_misread_quantity_is_a_mismatch_even_if_it_is_not_active():
    hidden = Constraint(lambda u, y: total(u, y) + float(values(y).max()), upper=99)
    assert example(4, hidden).solve().status == "mismatch"
    with fault("value"):
        assert example(4, Constraint(state, upper=0.1)).solve().status == "mismatch"


@pytest.mark.parametrize("inner", [dcocp.Tao(), dcocp.ActiveSet()], ids=["interior point", "multipliers"])
def test_a_run_that_is_killed_between_stages_resumes(inner, tmp_path):
    problem, path = example(8, Constraint(state, upper=0.1), Constraint(total, 1, 1)), tmp_path / "run.h5"
    whole = problem.solve()
    for iteration in (2, 5):
        with pytest.raises(KeyError):
            problem.solve(checkpoint=path, inner=inner, callback=crash_at(iteration))
    assert dcocp.load(path).violation[0] > 0 or "interior point" in dcocp.load(path).solvers
    for other in ([], [Constraint(state, upper=0.11), Constraint(total, 1, 1)]):
        with pytest.raises(ValueError, match="different problem: its constraints"):
            problem.replace(constraints=other).solve(checkpoint=path)
    for _ in range(2):
        resumed = problem.solve(checkpoint=path, inner=inner)
        assert resumed.converged and distance(resumed.control, whole.control) < 1e-7
    loaded = dcocp.load(path)
    assert (loaded.violation, loaded.multipliers[1], repr(loaded)) == (
        resumed.violation,
        resumed.multipliers[1],
        repr(resumed),
    )
    assert mass(loaded.multipliers[0]) == pytest.approx(mass(whole.multipliers[0]), rel=1e-6)


def test_a_checkpoint_whose_gamma_came_from_a_far_bound_resumes(tmp_path):
    """The fixture is this problem after one iteration, with one tiny gamma for the whole list."""
    (path := tmp_path / "run.h5").write_bytes((ROOT / "tests/data/version_2_far.h5").read_bytes())
    problem = example(4, Constraint(lambda u, y: [total(u, y), assemble(y * dx)], [1, -1e9], [2, 0.01]))
    resumed, whole = problem.solve(checkpoint=path), problem.solve()
    assert resumed.converged and resumed.objective == pytest.approx(whole.objective, rel=1e-8)
    assert resumed.iterations <= whole.iterations + 6


def test_paths_and_new_quantities():
    plate = Plate(6)
    problem = plate.problem(penalty=dcocp.L1(0)).replace(constraints=[Constraint(state, upper=0.02)])
    assert [values(result.state).max() for result in problem.path([1e-4, 5e-4])] == pytest.approx([0.02] * 2, abs=1e-9)
    plate.target.assign(0)
    with pytest.raises(ValueError, match="its data has changed"):
        problem.replace(constraints=[Constraint(total, 1)])


BAD = {
    r"constraints\[0\] cannot be called as quantity.u, state.: too many": lambda p: Constraint(lambda y: y, 0),
    r"constraints\[0\] cannot be called .* missing .* 't'": lambda p: Constraint(lambda u, y, t: y, 0),
    r"(?s)division by zero.*constraints\[0\] raised this": lambda p: Constraint(lambda u, y: 1 / 0, 0),
    "nothing is constrained": lambda p: Constraint(state),
    "quantity is a str": lambda p: Constraint("y", 1),
    r"constraints\[0\] is a function. Pass Constraint": lambda p: state,
    r"constraints\[0\] \(state\) has bounds that cross": lambda p: Constraint(state, p.x[0], 0.5),
    r"constraints\[0\] returns a Sum. Return assemble": lambda p: Constraint(lambda u, y: y + 1, 0),
    r"constraints\[0\] does not depend on the control": lambda p: Constraint(lambda u, y: p.target, 0),
    "a Function as its quantity.*quantity.u, state": lambda p: Constraint(p.target, 0),
    r"upper of constraints\[0\] \(total\) must be a number": lambda p: Constraint(total, upper=p.x[0]),
    r"upper of constraints\[0\] \(state\) is NaN": lambda p: Constraint(state, upper=float("nan")),
    "lower of .* has 3 entries": lambda p: Constraint(lambda u, y: [y, y], [0, 0, 0]),
    "mixes numbers and Functions": lambda p: Constraint(lambda u, y: [y, total(u, y)], 0),
    "no nodal values": lambda p: Constraint(lambda u, y: project(grad(y), FunctionSpace(p.mesh, "RT", 1)), 0),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_constraint_is_named(message):
    plate = Plate(4)
    with pytest.raises((TypeError, ValueError, ZeroDivisionError), match=message):
        plate.problem(constraints=[BAD[message](plate)])


@pytest.mark.parametrize(
    "quantity", [state, lambda u, y: [y], lambda u, y: y[1], lambda u, y: y.sub(0), lambda u, y: assemble(sin(y) * dx)]
)
def test_a_quantity_that_lacks_the_state_is_named(quantity):
    plate, constraints = Plate(4), [Constraint(total, 0), Constraint(quantity, 0)]
    with pytest.raises(TypeError, match=r"constraints\[1\] .* `return cost, y`"):
        plate.problem(lambda u: plate.model(u)[0], constraints=constraints)
    with users_tape():
        rf = ReducedFunctional(plate.model(u := Function(plate.U))[0], Control(u))
    with pytest.raises(TypeError, match=r"constraints\[1\] .* state=y"):
        dcocp.ControlProblem.from_reduced_functional(rf, alpha=1, constraints=constraints)
