"""Controls that are numbers: Real spaces, alone, in time, and beside fields."""

import itertools
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import Plate, launch, users_tape

import dcocp
from dcocp.space.nests import leaves

CENTRES = [(0.25, 0.25), (0.75, 0.25), (0.3, 0.7), (0.75, 0.75)]


class Heaters(Plate):
    """Four heaters on a plate of area 2."""

    def __init__(self):
        super().__init__(mesh=RectangleMesh(8, 4, 2, 1))
        self.R, self.R4 = FunctionSpace(self.mesh, "R", 0), VectorFunctionSpace(self.mesh, "R", 0, dim=4)
        place = Constant((0, 0))
        bump = exp(-20 * inner(self.x - place, self.x - place))
        self.shapes = [place.assign((2 * a, b)) and Function(self.V).interpolate(bump) for a, b in CENTRES]
        self.target.assign(self.state(9 * self.shapes[0] - 6 * self.shapes[2] + self.shapes[3]))

    def heated(self, u):
        amplitudes = list(u.values()) if isinstance(u, dict) else u
        return self.model(sum(amplitudes[i] * shape for i, shape in enumerate(self.shapes)))

    def spaces(self):
        return {
            "vector": self.R4,
            "list": [self.R] * 4,
            "dict": dict.fromkeys("abcd", self.R),
            "mixed": self.R * self.R * self.R * self.R,
        }

    def best(self, alpha, beta, most=4):
        """Return the least f with L0, and its control, by trying each choice of heaters on plain runs."""
        y = [self.state(shape) for shape in self.shapes]
        H = np.array([[assemble(a * b * dx) for a in y] for b in y]) + 2 * alpha * np.eye(4)
        b, c = np.array([assemble(a * self.target * dx) for a in y]), assemble(self.target * self.target * dx) / 2
        found = []
        for on in map(np.array, itertools.product([False, True], repeat=4)):
            u = np.zeros(4)
            u[on] = np.linalg.solve(H[on][:, on], b[on])
            found += [(c - b @ u / 2 + 2 * beta * on.sum(), u)] * int(on.sum() <= most)
        return min(found, key=lambda pair: pair[0])


def numbers(control):
    return np.concatenate([np.ravel(part.data_ro) for u in leaves(control) for part in u.dat])


def assert_is_stationary(model, result, alpha, weights):
    """By plain Firedrake: the result has the model's cost, and F + alpha/2 ||u||^2 has no slope there."""
    parts = [part for u in leaves(result.control) for part in u.dat]
    saved = [part.data_ro.copy() for part in parts]

    def f(scale, step):
        random = np.random.default_rng(0)
        for part, u in zip(parts, saved, strict=True):
            part.data[:] = scale * u + step * random.random(u.shape)
        return model(result.control)[0] + alpha / 2 * np.sum(weights * numbers(result.control) ** 2)

    h = 1e-4 * abs(numbers(result.control)).max()
    assert result.converged and result.verified and result.replay_reason is None
    assert abs(f(1, h) - f(1, -h)) <= 1e-5 * abs(f(0, h) - f(0, -h))
    assert f(1, 0) == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parametrize("form", ["vector", "list", "dict", "mixed"])
@pytest.mark.quick_cases(1)
def test_l0_chooses_the_best_heaters(form, tmp_path):
    plate = Heaters()
    problem = dcocp.ControlProblem(plate.heated, plate.spaces()[form], alpha=1e-5, penalty=dcocp.L0(2e-5))
    result, (least, best) = problem.solve(), plate.best(1e-5, 2e-5)
    assert result.converged and result.verified and result.replay_reason is None and problem.check()
    assert numbers(result.control) == pytest.approx(best, rel=1e-6, abs=0) and result.support == 0.5
    assert result.objective == pytest.approx(least, rel=1e-9) == problem.objective(result)
    assert 0.9 * least < problem.certify(result).lower_bound <= least * (1 + 1e-9)

    result.save(tmp_path / "result.h5")
    loaded = dcocp.load(tmp_path / "result.h5")
    assert np.array_equal(numbers(loaded.control), numbers(result.control))
    assert leaves(loaded.control)[0].ufl_element() == leaves(result.control)[0].ufl_element()
    assert problem.objective(loaded) == pytest.approx(least, rel=1e-9)


def test_a_budget_counts_the_numbers_of_a_vector():
    plate = Heaters()
    problem = dcocp.ControlProblem(plate.heated, plate.R4, alpha=1e-5, penalty=dcocp.SupportBudget(1 / 4))
    assert numbers(problem.solve("relaxation").control) == pytest.approx(plate.best(1e-5, 0, 1)[1], rel=1e-6, abs=0)


def test_a_number_weighs_as_much_as_its_measure():
    plate = Heaters()
    problem = dcocp.ControlProblem(lambda u: assemble(6 * u * dx), plate.R, alpha=2, penalty=dcocp.L1(1), reference=1)
    for measure, size in [(dx, 2), (ds(1), 1), (ds, 6), (0.1 * dx(plate.mesh), 0.2)]:
        other = problem.replace(measure=measure)
        assert other.objective(3) == pytest.approx(36 + (4 + 3) * size)
        assert float(other.gradient(3)) == pytest.approx(12 / size)


def test_settings_for_each_number_and_the_path():
    plate = Heaters()
    limit = Function(plate.R).assign(1)
    bounds = [None, 0, -limit, 0], as_vector([3 * limit, 1, 1, 0])
    problem = dcocp.ControlProblem(plate.heated, plate.R4, alpha=1e-5, penalty=dcocp.L1([1, 1, 1, 2]), bounds=bounds)
    beta = problem.critical_beta()
    assert beta == pytest.approx(assemble(plate.state(plate.shapes[0]) * plate.target * dx) / 2)
    off, one, full = problem.path([1.001 * beta, 0.999 * beta, 0])
    assert (off.support, one.support) == (0, 0.25) and list(numbers(full.control)[[0, 2, 3]]) == [3, -1, 0]


@pytest.mark.parametrize("inner", [dcocp.Tao(), dcocp.ActiveSet()])
def test_constraints_and_checkpoints(inner, tmp_path):
    plate = Heaters()
    limits = [
        dcocp.Constraint(lambda u, y: assemble(u[0] * dx) / 2, upper=5),
        dcocp.Constraint(lambda u, y: u, lower=[None, None, -3, None]),
    ]
    problem = dcocp.ControlProblem(plate.heated, plate.R4, alpha=1e-5, constraints=limits)
    problem.solve(checkpoint=tmp_path / "run.h5", max_iterations=2, inner=inner)
    result = problem.solve(checkpoint=tmp_path / "run.h5", inner=inner)
    boxed = problem.replace(constraints=[], bounds=([None, None, -3, None], [5, None, None, None]))
    expected = boxed.solve(inner=inner)
    assert result.converged and result.verified
    assert numbers(result.control) == pytest.approx(numbers(expected.control), rel=1e-5)
    slope = 2 * (numbers(boxed.gradient(expected)) + 1e-5 * numbers(expected.control))
    assert (result.multipliers[0], numbers(result.multipliers[1])[2]) == pytest.approx(-slope[[0, 2]], rel=1e-4)


def test_numbers_beside_a_field_on_a_users_tape():
    plate = Heaters()

    def model(u):
        return plate.model(u["field"] + u["gain"] * plate.shapes[1] + dot(u["four"], as_vector(plate.shapes)))

    spaces = {"field": plate.U, "gain": plate.R, "four": plate.R4}
    result = dcocp.ControlProblem(model, spaces, alpha=1e-4).solve()
    assert_is_stationary(model, result, 1e-4, np.r_[np.full(64, 1 / 32), np.full(5, 2)])
    with users_tape():
        u = {name: Function(V, name=name).assign(1.0) for name, V in spaces.items()}
        rf = pyadjoint.ReducedFunctional(model(u)[0], [pyadjoint.Control(part) for part in u.values()])
    other = dcocp.ControlProblem.from_reduced_functional(rf, alpha=1e-4).solve()
    assert other.verified and list(other.control) == list(spaces)
    assert numbers(other.control) == pytest.approx(numbers(result.control), rel=1e-5)


def in_a_coefficient(p, u):
    y = Function(p.V)
    solve(exp(dot(u, as_vector(p.shapes))) * inner(grad(y), grad(p.v)) * dx - p.shapes[0] * p.v * dx == 0, y, p.bc)
    return p.cost(y)


def in_boundary_values(p, u):
    y, walls = Function(p.V), [DirichletBC(p.V, u["left"], 1), DirichletBC(p.V, u["right"][1] * p.x[1], 2)]
    solve(p.a == p.shapes[0] * p.v * dx, y, walls)
    return p.cost(y)


def assigned_in_a_time_loop(p, u):
    y, old, now, cost = Function(p.V), Function(p.V), Function(p.R4), 0
    load = (old + dot(now, as_vector(p.shapes))) * p.v * dx
    solver = LinearVariationalSolver(LinearVariationalProblem(p.a + TrialFunction(p.V) * p.v * dx, load, y, p.bc))
    for step in u:
        now.assign(step)
        solver.solve()
        cost += p.cost(old.assign(y))[0]
    return cost, y


def computed_from_each_other(p, u):
    gain = Function(p.R).assign(u["left"] * u["left"] + 1)
    return p.heated(Function(p.R4).assign(gain * u["right"]))


@pytest.mark.parametrize(
    "model", [in_a_coefficient, in_boundary_values, assigned_in_a_time_loop, computed_from_each_other]
)
@pytest.mark.quick_cases(1)
def test_numbers_wherever_firedrake_takes_them(model):
    plate = Heaters()
    spaces = {in_a_coefficient: plate.R4, assigned_in_a_time_loop: [plate.R4] * 2}
    space, model = spaces.get(model, {"left": plate.R, "right": plate.R4}), partial(model, plate)
    assert_is_stationary(model, dcocp.ControlProblem(model, space, alpha=1e-4).solve(1), 1e-4, 2)


@pytest.mark.parametrize("number", [float, Constant, lambda u: Constant(0).assign(u)])
def test_a_number_that_leaves_the_tape_is_refused_at_once(number):
    plate = Heaters()
    for source in (lambda u: number(u) * plate.target, lambda u: (number(u) + u) * plate.target):
        with pytest.raises(ValueError, match=r"float or a Constant, at line \d+ of test_amplitudes.*Function itself"):
            dcocp.ControlProblem(lambda u, source=source: plate.model(source(u)), plate.R, alpha=1e-4)
    assert dcocp.ControlProblem(lambda u: number(u) is None or plate.model(u), plate.R, alpha=1e-4).solve().verified


def test_a_choice_among_numbers_needs_few_solves():
    """Branching asks for hundreds of the Hessian's actions."""
    plate = Heaters()
    result = dcocp.ControlProblem(plate.heated, plate.R4, alpha=1e-8, penalty=dcocp.L0(2e-5)).solve()
    assert result.objective == pytest.approx(plate.best(1e-8, 2e-5)[0], rel=1e-9) and result.pde_solves < 60


def test_export_writes_each_number_as_a_field(tmp_path):
    vtk = pytest.importorskip("vtkmodules.vtkIOXML")
    plate = Heaters()
    result = dcocp.ControlProblem(lambda u: plate.heated(u[0] * split(u)[1]), plate.R * plate.R4, alpha=1e-4).solve(1)
    result.export(tmp_path / "result.pvd")
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    names = ["control 0", *(f"control 1 {i}" for i in range(4))]
    found = [reader.GetOutput().GetPointData().GetArray(name).GetRange() for name in names]
    assert np.transpose(found) == pytest.approx(np.tile(numbers(result.control), (2, 1)))


def test_a_vector_of_one_number_is_saved(tmp_path):
    plate = Heaters()
    for space in (VectorFunctionSpace(plate.mesh, "R", 0, dim=1), MixedFunctionSpace([plate.R])):
        result = dcocp.ControlProblem(lambda u: plate.model(u[0] * plate.target), space, alpha=1e-4).solve()
        result.save(tmp_path / "result.h5")
        loaded = dcocp.load(tmp_path / "result.h5").control
        assert loaded.ufl_element() == space.ufl_element() and numbers(loaded) == numbers(result.control) != 0


def in_other_spaces(folder):
    """Solve with Real, CG2 and mixed controls, from the folder's checkpoints if it has some. Leave some there."""
    plate, found = Heaters(), []
    P2, half = FunctionSpace(plate.mesh, "CG", 2), conditional(plate.x[0] < 0.5, 1, 0) * dx
    limit = dcocp.Constraint(lambda u, y: u, upper=3)
    problems = [
        plate.problem(plate.heated, plate.R4, alpha=1e-5, penalty=dcocp.L0(2e-5)),
        plate.problem(plate.heated, [plate.R] * 4, alpha=1e-5, penalty=dcocp.SupportBudget(0.5)),
        plate.problem(plate.heated, plate.R4, alpha=1e-5, penalty=None, constraints=[limit]),
        plate.problem(space=P2, alpha=1e-5, penalty=dcocp.L1(1e-4), bounds=(-1, 1 + plate.x[1] ** 2), measure=half),
        plate.problem(
            lambda u: plate.model(u[0] + dot(split(u)[1], as_vector(plate.shapes))),
            P2 * plate.R4,
            alpha=[1e-3, 1e-5],
            penalty=dcocp.L1(1e-5),
        ),
    ]
    for i, problem in enumerate(problems):
        path = folder / f"{i}.h5"
        if COMM_WORLD.bcast(path.exists()):
            found += [problem.objective(dcocp.load(path)), problem.solve(checkpoint=path).objective]
        else:
            result, other = problem.solve(checkpoint=path), problem.solve(inner=dcocp.ActiveSet())
            assert result.converged and result.verified and problem.check() and problem.certify(result).verified
            found += [result.objective, other.objective]
        found.append(problem.critical_beta())
    return found


@pytest.mark.slow
def test_two_ranks_agree_and_share_files(tmp_path):
    (one := tmp_path / "one").mkdir(), (two := tmp_path / "two").mkdir()
    serial = in_other_spaces(one)
    parallel = json.loads(launch(__file__, one, two, ranks=2).splitlines()[-1])
    for found in (*parallel, in_other_spaces(two)):
        assert found == pytest.approx(serial, rel=1e-6)


if __name__ == "__main__":
    answers = [in_other_spaces(Path(folder)) for folder in sys.argv[1:]]
    if COMM_WORLD.rank == 0:
        print("\n" + json.dumps(answers))
