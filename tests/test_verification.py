"""Every result is confirmed by the user's own model, or says that it is not."""

import re
import warnings

import numpy as np
import pyadjoint
import pytest
from firedrake import *
from helpers import ROOT, Plate, distance, fault, faulty_result, users_tape, values
from pyadjoint import Control, ReducedFunctional

import dcocp
from dcocp import privates


def functional(plate, model=None):
    u = Function(plate.U)
    with users_tape():
        return ReducedFunctional((model or plate.model)(u)[0], Control(u))


def test_one_more_run_verifies():
    plate, runs = Plate(4), []
    problem = plate.problem(lambda u: runs.append(pyadjoint.annotate_tape()) or plate.model(u))
    result = problem.solve()
    assert result.verified is True and runs == [True, False] and re.search("verified +yes", repr(result))
    skipped = problem.replace(verify=False).solve()
    assert skipped.verified is None and skipped.converged and len(runs) == 2 and "verify is False" in repr(skipped)
    assert skipped.pde_solves == result.pde_solves and np.array_equal(values(skipped.control), values(result.control))


def test_a_wrong_value_is_a_mismatch(tmp_path):
    result = faulty_result("value")
    assert (result.status, result.converged, result.verified, result.optimality) == (
        "mismatch",
        False,
        False,
        "not shown",
    )
    theirs, ours = map(float, re.findall(r"gives (?:F = )?([\d.]+\d)", result.message))
    assert 1e-6 < abs(theirs / ours - 1) < 1e-2
    assert re.search(r"first step that differs is a solve at line \d+ of helpers.py, by 1.0e-03", result.message)
    assert result.support > 0 and result.state is not None
    result.save(tmp_path / "result.h5")
    assert dcocp.load(tmp_path / "result.h5").verified is False


def test_a_wrong_gradient_is_a_mismatch():
    result = faulty_result("gradient")
    assert (result.status, result.verified) == ("mismatch", False) and "the gradient predicts" in result.message


def test_certificates_paths_and_reduced_functionals_are_protected():
    plate = Plate(4)
    with fault("value"):
        problem = plate.problem(penalty=dcocp.L1(1e-3))
        result = problem.solve("relaxation")
        certificate = problem.certify(result)
        assert "minimum" not in result.optimality and set(problem.path([1e-3, 2e-3]).table.status) == {"mismatch"}
        assert certificate.lower_bound == -np.inf and certificate.verified is False and "mismatch" in repr(certificate)
        other = dcocp.ControlProblem.from_reduced_functional(functional(plate), alpha=1e-3)
        assert other.solve().status == "mismatch" and other.check().rerun_error > 1e-5
    assert problem.certify(problem.solve()).verified is True


def test_a_branch_that_is_not_on_the_tape():
    plate = Plate(4)

    def model(u):
        return plate.model(u)[0] + max(assemble(u * u * dx) - 400, 0.0) ** 2

    problem = plate.problem(model, alpha=1e-6, bounds=None, penalty=None)
    result = problem.solve()
    assert result.status == "mismatch" and "takes at some controls and not at others" in result.message
    assert problem.replace(bounds=(-9, 9)).solve().verified


def test_a_misreading_that_only_shows_in_the_slope():
    """The tape misses a term that vanishes at the result, which is zero, but not beside it."""
    plate = Plate(4)

    def model(u):
        return plate.model(u)[0] + 1e-3 * u.dat.data_ro.mean()

    result = plate.problem(model, penalty=dcocp.L1(1)).solve()
    assert result.support == 0 and result.status == "mismatch"


@pytest.mark.parametrize("taped", [False, True], ids=["function", "rf"])
def test_changed_data_changes_nothing_but_cannot_be_verified(taped):
    plate, gain = Plate(4), Constant(1)
    rf = functional(plate, model := lambda u: plate.model(gain * u))
    build = dcocp.ControlProblem.from_reduced_functional
    problem = build(rf, alpha=1e-3) if taped else dcocp.ControlProblem(model, plate.U, alpha=1e-3)
    before = problem.solve()
    gain.assign(2)
    after = problem.solve()
    assert before.verified and after.verified is None and after.converged and after.objective == before.objective
    assert "could not be verified, because the model's data has changed" in after.message
    assert problem.certify(after).verified is None and problem.certify(after).gap < 1e-10


def test_a_model_that_no_longer_runs_costs_nothing():
    plate, once = Plate(4), iter([1])
    result = plate.problem(lambda u: next(once) * plate.model(u)[0]).solve()
    assert result.converged and result.verified is None and "StopIteration" in result.message


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_a_loose_solver_in_the_model_is_no_mismatch(rtol):
    plate, options = Plate(12), {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": rtol}

    def model(u):
        y = Function(plate.V)
        solve(plate.a == u * plate.v * dx, y, plate.bc, solver_parameters=options)
        return plate.cost(y)

    assert plate.problem(model, solver_parameters={"pc_type": "lu"}).solve().verified


def test_a_state_that_is_changed_off_the_tape_is_the_models():
    plate = Plate(4)

    def model(u):
        cost, y = plate.model(u)
        return cost, Function(plate.V, val=y.dat.data_ro + 273)

    result = plate.problem(model).solve()
    assert result.verified and distance(result.state, model(result.control)[1]) < 1e-12


def test_verifying_leaves_the_users_tape_as_it_was():
    plate = Plate(4)

    def model(u):
        y = Function(plate.V)
        problem = LinearVariationalProblem(
            exp(u / 9) * plate.a.integrals()[0].integrand() * dx, 9 * plate.v * dx, y, plate.bc, constant_jacobian=True
        )
        LinearVariationalSolver(problem).solve()
        return plate.cost(y)

    rf = functional(plate, model)
    variables = [v for block in rf.tape.get_blocks() for v in (*block.get_dependencies(), *block.get_outputs())]
    gradient, checkpoints = values(rf.derivative()).copy(), [v.checkpoint for v in variables]
    assert dcocp.ControlProblem.from_reduced_functional(rf, alpha=1e-3).solve().verified
    assert all(v.checkpoint is checkpoint for v, checkpoint in zip(variables, checkpoints, strict=True))
    assert values(rf.derivative()) == pytest.approx(gradient, rel=1e-12)
    assert rf(Function(plate.U).assign(2)) == pytest.approx(model(Function(plate.U).assign(2))[0], rel=1e-12)


def test_taping_leaves_firedrake_and_the_users_functions_as_they_were():
    plate, before = Plate(4), (dict(vars(Function)), dict(vars(DirichletBC)), dict(vars(NonlinearVariationalSolver)))
    plate.problem()
    assert (dict(vars(Function)), dict(vars(DirichletBC)), dict(vars(NonlinearVariationalSolver))) == before
    plate.target.dat.data[:] = 1
    assert functional(plate)(Function(plate.U)) == pytest.approx(0.5)


def test_a_private_name_that_only_some_objects_have_is_loud_too():
    plate, setter = Plate(2), DirichletBC.function_arg.fset
    assert privates.has_private(DirichletBC(plate.V, plate.x[0], 1), "_function_arg_update", setter)
    assert not privates.has_private(plate.bc, "_function_arg_update", setter)
    with pytest.raises(privates.UnsupportedFiredrake, match="DirichletBC._former_name"):
        privates.has_private(plate.bc, "_former_name", setter)


def test_a_missing_private_name_is_loud(monkeypatch):
    plate = Plate(4)
    monkeypatch.delattr(plate.bc, "_indices")
    with pytest.raises(privates.UnsupportedFiredrake, match="DirichletBC._indices.*Use Firedrake 2026.10"):
        plate.problem()
    for path in (ROOT / "dcocp").rglob("*.py"):
        assert not re.search(
            r"""getattr\([^()]*, ["']_[a-z]\w*["'],|hasattr\([^()]*, ["']_[a-z]""", path.read_text()
        ), path


def test_an_untested_firedrake_gets_a_warning(monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        privates.check_installation()
    monkeypatch.setitem(privates.TESTED, "firedrake", "2025.4")
    with pytest.warns(UserWarning, match="tested with firedrake 2025.4, not 2026.10"):
        privates.check_installation()


def test_the_solve_goes_on_without_pyop2s_loops(monkeypatch):
    expected = Plate(4).problem().solve()
    real = privates.private
    monkeypatch.setattr(privates, "private", lambda owner, name: real(owner, name.replace("_parloops", "_renamed")))
    assert Plate(4).problem().solve().objective == pytest.approx(expected.objective, rel=1e-13)


def test_a_state_that_lives_outside_and_is_filled_behind_the_tape():
    plate = Plate(4)
    kept = Function(plate.V)

    def model(u):
        cost, y = plate.model(u)
        kept.dat.data[:] = y.dat.data_ro
        return cost, kept

    result = plate.problem(model).solve()
    assert result.verified and errornorm(plate.state(result.control), result.state) < 1e-12 < norm(result.state)


def test_a_callback_that_changes_data_is_refused():
    plate = Plate(4)

    def model(u):
        y, lagged = Function(plate.V), Function(plate.V)

        def lag(x):
            lagged.dat.data[:] = x.array_r

        problem = NonlinearVariationalProblem(action(plate.a, y) + (lagged / 9 - u) * plate.v * dx, y, plate.bc)
        NonlinearVariationalSolver(problem, pre_function_callback=lag).solve()
        return plate.cost(y)

    with pytest.raises(ValueError, match="callback that changes data"):
        plate.problem(model)
