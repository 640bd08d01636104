"""The paper's examples, against values from an independent NumPy and SciPy solver."""

import math

import pytest
from helpers import distance, example, replayed

from dcocp import L1, ActiveSet, Anderson, Boost, Fixed, HeavyBall, Nesterov, Tao

# example, alpha, beta / beta_c, n, beta_c, f, the paper's E_2, support
ROWS = [
    (1, 1e-3, 0.1, 16, 0.009315083391, 0.0337968093151, 0.245, 0.678),
    (1, 1e-3, 0.1, 32, 0.009849434842, 0.034816556002, 0.248, 0.660),
    (1, 1e-3, 0.1, 64, 0.009984787007, 0.0350760205499, 0.249, 0.664),
    (1, 1e-3, 0.1, 128, 0.01002245562, 0.0351404253718, 0.249, 0.661),
    (1, 1e-2, 0.1, 32, 0.009849434842, 0.0408731449632, None, 0.676),
    (1, 1e-4, 0.1, 32, 0.009849434842, 0.0147803752518, None, 0.480),
    (2, 1e-4, 0.1, 16, 0.004845911703, 0.995881959476, 1.41, 0.645),
    (2, 1e-4, 0.1, 32, 0.007740489213, 1.41385040203, 1.69, 0.549),
    (2, 1e-4, 0.1, 64, 0.008713924065, 1.55253157249, 1.77, 0.532),
    (2, 1e-4, 0.1, 128, 0.008957837493, 1.58971629695, 1.79, 0.533),
    (2, 1e-4, 0.01, 32, 0.007740489213, 1.41810437567, None, 0.928),
]
SMALL = [row for row in ROWS if row[3] <= 32]


def problem_of(row):
    return example(row[0], row[3], row[1], row[2])


@pytest.mark.parametrize("row", ROWS, ids=str)
@pytest.mark.quick_cases(3)
def test_row(row):
    problem = problem_of(row)
    result = problem.solve()
    assert problem.critical_beta() == pytest.approx(row[4], rel=1e-9)
    assert (result.status, result.optimality, result.replay_reason) == ("converged", "global minimum", None)
    assert result.solvers == ["tao"]
    assert result.objective == pytest.approx(row[5], rel=1e-9)
    assert result.support == pytest.approx(row[7], abs=5.1e-4)
    assert row[6] is None or math.sqrt(2 * result.misfit) == pytest.approx(row[6], rel=0.01)
    assert problem.kkt_residual(result).eta < 1e-8


@pytest.mark.parametrize("row", SMALL, ids=str)
@pytest.mark.quick_cases(1)
def test_replay_agrees(row):
    result = replayed(problem_of(row)).solve(tol=1e-7)
    assert result.converged and result.replay_reason
    assert result.objective == pytest.approx(row[5], rel=1e-9)
    assert distance(result.control, problem_of(row).solve().control) < 1e-6


@pytest.mark.parametrize("inner", [Tao(), ActiveSet()], ids=["Tao", "ActiveSet"])
@pytest.mark.parametrize(
    "method",
    [
        *({"extrapolation": rule} for rule in (None, Nesterov(), HeavyBall(), Anderson(), Boost())),
        *({"extrapolation": rule, "accuracy": Fixed(1e-21)} for rule in (None, Nesterov(lookback=3))),
    ],
    ids=str,
)
@pytest.mark.quick_cases(2)
def test_every_method_reaches_the_minimum(method, inner):
    for row in SMALL:
        result = problem_of(row).solve(inner=inner, **method)
        assert result.converged
        assert result.solvers == ["tao" if isinstance(inner, Tao) else "active set"]
        assert result.objective == pytest.approx(row[5], rel=1e-9)


@pytest.mark.parametrize("kind", ["bnls", "bntr", "bntl", "tron", "bncg", "blmvm", "bqnls"])
def test_every_tao_type_alone_solves_the_examples(kind):
    for row in SMALL:
        result = problem_of(row).solve(inner=Tao(kind))
        assert (result.status, result.solvers) == ("converged", ["tao"]), row
        assert result.objective == pytest.approx(row[5], rel=1e-9), row


@pytest.mark.parametrize("n", [32, 64])
@pytest.mark.parametrize("alpha", [1e-5, 1e-6, 1e-7])
def test_small_alpha(alpha, n):
    problem = example(1, n).replace(alpha=alpha, penalty=L1(1e-3))
    tao, active_set = problem.solve(), problem.solve(inner=ActiveSet())
    assert tao.converged and active_set.converged
    assert (tao.solvers, active_set.solvers) == (["tao"], ["active set"])
    assert tao.objective == pytest.approx(active_set.objective, rel=1e-11)
    assert distance(tao.control, active_set.control) < 1e-7


def test_kkt_residual_sees_a_wrong_control():
    problem = problem_of(ROWS[0])
    residual = problem.kkt_residual(1.0)
    assert max(residual.state, residual.adjoint) < 1e-12
    assert residual.stationarity > 1e-3 and residual.complementarity > 0.1
    assert residual.eta == residual.complementarity
