import numpy as np
import pytest
from firedrake import *
from helpers import Arctan, Plate, example, replayed

import dcocp


@pytest.mark.parametrize(
    "share, n, best, bound",
    [
        (0.2, 32, 0.01020477, 0.01020461),
        (0.5, 32, -0.00405083, -0.00405118),
        (1.2, 32, -0.03805439, -0.03805447),
        (0.5, 64, -0.00431890, -0.00431892),
    ],
)
def test_the_relaxation_finds_and_proves_the_global_minimum(share, n, best, bound):
    problem = example(1, n, 1e-4, share)
    result, from_zero = problem.solve(initial="relaxation"), problem.solve()
    certificate = problem.certify(result)
    assert result.converged and bound - 1e-8 <= result.objective <= best + 1e-6 and "within" in result.optimality
    assert 0 <= certificate.gap < 1e-4 * problem.objective(0) and certificate.lower_bound <= best + 1e-8
    assert 'initial="relaxation"' in from_zero.optimality
    assert problem.certify(from_zero).lower_bound == pytest.approx(certificate.lower_bound, abs=1e-6)


def test_the_cost_in_solves_at_n_128():
    problem = example(1, 128, 1e-4, 0.5)
    result = problem.solve(initial="relaxation")
    certificate = problem.certify(result)
    assert result.pde_solves + certificate.pde_solves < 80
    assert certificate.gap < 1e-4 * problem.objective(0)


@pytest.mark.parametrize("penalty", [None, dcocp.L1(1e-3), dcocp.L1MinusL2(1e-3)], ids=str)
def test_a_global_minimum_is_certified_for_two_solves(penalty):
    problem = example(1, 16).replace(penalty=penalty)
    certificate = problem.certify(problem.solve())
    assert 0 <= certificate.gap < 1e-11 and certificate.pde_solves == 2


@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": (-10, 25)},
        {"reference": 4},
        {"penalty": dcocp.L1MinusL2(4e-3, ratio=2)},
        {"alpha": 0},
        {"bounds": (2, 20)},
        {"bounds": None},
        {"bounds": (0, None)},
    ],
    ids=str,
)
def test_the_bound_is_tight_in_other_settings(settings):
    problem = example(1, 32, 1e-4, 0.4).replace(**settings)
    result = problem.solve(initial="relaxation")
    assert result.converged and 0 <= problem.certify(result).gap < 1e-3 * max(
        problem.objective(2), abs(result.objective)
    )


def test_replay_can_certify_too():
    problem = Plate(4).problem()
    assert replayed(problem).certify(problem.solve()).gap < 1e-11


def test_nothing_is_claimed_without_a_proof():
    plate, loose = Plate(4), {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8}
    cases = {
        "not known to be convex": plate.problem(lambda u: plate.model(u + u**3)),
        "ksp_rtol": plate.problem(penalty=dcocp.MCP(1e-3, 5), solver_parameters=loose),
        "shape dcocp does not know": plate.problem(penalty=Arctan(1e-3)),
        "a bound is infinite": plate.problem(alpha=0, bounds=None),
    }
    for k, (reason, problem) in enumerate(cases.items()):
        certificate = problem.certify(0)
        assert certificate.lower_bound == -np.inf and certificate.gap == np.inf and reason in repr(certificate)
        if k < 2:
            result = problem.solve(initial="relaxation", tol=1e-6)
            assert result.lower_bound == -np.inf and "proves nothing" in result.optimality
        else:
            with pytest.raises(ValueError, match=f"initial.*{reason}"):
                problem.solve(initial="relaxation")
