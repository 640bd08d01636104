"""Which method solves which subproblem, as `result.solvers` tells it. Each answer is checked by its lower bound."""

import re

import pytest
from firedrake import *
from helpers import Plate, example, hot_spot, state, total

from dcocp import L1, TV, ActiveSet, Constraint, Group, L1MinusL2, Tao

TAO, ACTIVE_SET, INTERIOR = "tao", "active set", "interior point"


def poisson(n=8, **settings):
    return Plate(n).problem(**{"alpha": 1e-4, "penalty": L1(1e-3), "bounds": (-30, 30)} | settings)


def with_h1_term():
    plate = Plate(32)

    def model(u):
        return plate.model(u)[0] + assemble(5e-7 * inner(grad(u), grad(u)) * dx)

    return plate.problem(model, plate.V, alpha=1e-6, penalty=L1(1e-3), bounds=(-30, 30))


PROBLEMS = {
    "pointwise": poisson,
    "tiny alpha": lambda: poisson(16, alpha=1e-9, penalty=L1(1e-5), bounds=None),
    "H1 term": with_h1_term,
    "group": lambda: hot_spot().replace(penalty=Group(L1(2e-3), "time")),
    "TV": lambda: poisson(penalty=TV(1e-4)),
    "group and TV": lambda: hot_spot().replace(penalty=Group(L1(2e-3), "time") + TV(1e-3, "time")),
    "limit on a number": lambda: poisson(constraints=[Constraint(total, lower=2)]),
    "limit on a field": lambda: poisson(16, constraints=[Constraint(state, upper=0.05)]),
}


@pytest.mark.parametrize(
    "name, inner, solvers",
    [
        ("pointwise", Tao(), [TAO]),
        ("pointwise", ActiveSet(), [ACTIVE_SET]),
        ("tiny alpha", Tao(), [TAO, ACTIVE_SET]),
        ("H1 term", Tao(), [TAO]),
        ("group", Tao(), [ACTIVE_SET]),
        ("group", ActiveSet(), [ACTIVE_SET]),
        ("TV", Tao(), [INTERIOR]),
        ("TV", ActiveSet(), [INTERIOR]),
        ("group and TV", Tao(), [INTERIOR]),
        ("limit on a number", Tao(), [TAO]),
        ("limit on a field", Tao(), [TAO, INTERIOR]),
        ("limit on a field", ActiveSet(), [ACTIVE_SET]),
    ],
    ids=lambda value: value if isinstance(value, str) else "" if isinstance(value, list) else type(value).__name__,
)
def test_the_methods_and_their_order(name, inner, solvers, caplog):
    result = PROBLEMS[name]().solve(inner=inner)
    assert result.solvers == solvers
    assert result.converged
    assert result.objective == pytest.approx(result.lower_bound, rel=1e-6)
    assert not caplog.messages


def test_a_start_at_the_solution_needs_no_method():
    result = example(1, 8, 1e-3, 1.1).solve()
    assert (result.converged, result.solvers) == (True, [])


def test_a_method_that_gave_up_is_not_tried_again(caplog):
    with caplog.at_level("DEBUG", "dcocp"):
        result = poisson(16, alpha=1e-9, penalty=L1MinusL2(1e-5), bounds=None).solve()
    assert result.solvers == [TAO, ACTIVE_SET]
    assert result.converged
    assert 1 <= sum("gave up" in message for message in caplog.messages) <= 2 < result.iterations


@pytest.mark.parametrize("name, method", [("group", ACTIVE_SET), ("TV", INTERIOR)])
@pytest.mark.parametrize(
    "inner, named",
    [(Tao("tron"), "type='tron'"), (Tao(options={"tao_ls_type": "armijo"}), "tao_ls_type")],
    ids=["type", "option"],
)
def test_taos_settings_get_a_warning_if_tao_never_ran(name, method, inner, named, caplog):
    assert PROBLEMS[name]().solve(inner=inner).solvers == [method]
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert f"{named} had no effect, because the {method} method" in record.message


def test_a_preconditioner_that_needs_a_matrix_gets_a_warning(caplog):
    result = poisson().solve(inner=Tao(options={"tao_bnk_pc_type": "jacobi"}))
    assert (result.converged, result.solvers) == (True, [TAO])
    (message,) = caplog.messages
    assert "the preconditioner jacobi needs a matrix" in message


@pytest.mark.parametrize(
    "own, used", [(None, {"none", "gamg"}), ("none", {"none"}), ("lmvm", {"lmvm"})], ids=["default", "none", "lmvm"]
)
def test_multigrid_does_not_override_the_users_preconditioner(own, used, tmp_path):
    """PETSc itself reports on each of TAO's linear solves."""
    report = tmp_path / "ksp.txt"
    options = {"tao_bnk_ksp_view": f"ascii:{report}::append"} | ({"tao_bnk_pc_type": own} if own else {})
    result = with_h1_term().solve(inner=Tao(options=options))
    assert (result.converged, result.solvers) == (True, [TAO])
    assert set(re.findall(r"PC Object: \(\w+_tao_bnk_\).*\n\s*type: (\w+)", report.read_text())) == used
