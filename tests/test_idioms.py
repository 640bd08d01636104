"""The models of idioms.py, and what happens when a solver fails or a step must be replayed."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, assert_solves_the_model
from idioms import IDIOMS, assert_is_compiled_and_solved, assert_the_system_inverts_the_hessian

import dcocp
from dcocp.space import Control


@pytest.mark.parametrize("name", IDIOMS)
@pytest.mark.quick_cases(3)
def test_idiom(name):
    assert_is_compiled_and_solved(name)


def test_a_solver_works_again_after_it_has_failed():
    plate = Plate(4)

    def model(u):
        y = Function(plate.V)
        solve(action(plate.a, y) + (sqrt(1 + y) - u) * plate.v * dx == 0, y, plate.bc)
        return plate.cost(y)

    problem = plate.problem(model, bounds=None)
    with pytest.raises(dcocp.errors.SolveFailure):
        problem.objective(-1e3)
    # Newton's method overshoots here, so that the user's solver is needed.
    node = problem._functional.engine.nodes[0]
    problem.objective(5)
    node.solver.solve(node)
    assert node.output.value.array == pytest.approx(model(Function(plate.U).assign(5))[1].dat.data_ro, abs=1e-9)


@pytest.mark.slow
def test_a_moving_mesh_is_replayed():
    plate = Plate(3)
    start = Function(plate.mesh.coordinates)

    def model(u):
        plate.mesh.coordinates.assign(start + u)
        return assemble((plate.state(Constant(9)) - 0.3) ** 2 * dx)

    problem = dcocp.ControlProblem(model, start.function_space(), alpha=9, bounds=(-0.05, 0.05))
    result = problem.solve(tol=1e-5)
    assert result.converged and result.verified and result.replay_reason == "the mesh moves"
    assert result.misfit == pytest.approx(model(result.control), rel=1e-9) and result.objective < problem.objective(0)


def test_one_unknown_step_is_replayed_alone():
    plate = Plate(4)

    def model(u):
        w = Function(plate.V * plate.U).interpolate(as_vector([plate.state(u), plate.target]))
        return plate.model(9 * w[0] + w[1] + u)

    problem = dcocp.ControlProblem(model, plate.U, alpha=1e-3)
    result = problem.solve()
    assert result.converged and result.verified and "mixed" in result.replay_reason
    assert sum(node.foreign for node in problem._functional.engine.nodes) == 1
    assert_solves_the_model(model, result, 1e-3)


def test_a_lower_bound_rests_on_measured_residuals():
    """GMRES over a loose inner solve reports convergence long before it has any."""
    exact = Plate(16).problem(penalty=dcocp.L1(1e-3))
    inner = {"pc_type": "ksp", "ksp_ksp_type": "cg", "ksp_ksp_rtol": 0.1, "ksp_pc_type": "jacobi"}
    loose = exact.replace(solver_parameters={"ksp_type": "gmres", "ksp_rtol": 1e-12} | inner)
    least = exact.solve().objective
    assert least * (1 - 1e-6) <= loose.certify(loose.solve()).lower_bound <= least


def test_a_misspelt_option_gets_one_warning(caplog):
    plate = Plate(4)
    options = {"ksp_type": "cg", "pc_type": "sor", "pc_sor_omega": 1.2, "ksp_rtoll": 1e-3}
    plate.problem(lambda u: plate.cost(plate.state(u, solver_parameters=options))).solve()
    assert [record.getMessage().split(" had")[0] for record in caplog.records] == ["solver_parameters: ksp_rtoll"]


@pytest.mark.parametrize(
    "name", ["stepping_in_place", "boundary_data_in_the_control", "point_loads", "si_units", "cofunction_in_a_residual"]
)
def test_the_factorised_system_inverts_the_gauss_newton_hessian(name):
    assert_the_system_inverts_the_hessian(name)


def test_the_sparse_hessian_holds_the_terms_in_the_control_alone():
    plate = Plate(4)
    F = plate.problem(lambda u: plate.model(u)[0] + 3 * assemble(inner(grad(u), grad(u)) * dx), plate.V)._functional
    matrix = F.sparse_hessian(Control(F.layout, np.zeros(25)))
    assert matrix[:, :] == pytest.approx(6 * assemble(plate.a).M.values)
    assert (F := plate.problem()._functional).sparse_hessian(Control(F.layout, np.zeros(32))) is None
