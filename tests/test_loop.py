"""What I-ADCA promises of a control problem, at each iteration and at its edges."""

import gc

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, distance, example, values
from scipy.optimize import lsq_linear

import dcocp
from dcocp.subproblem.psi import pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.sr1 import SR1

RULES = [None, dcocp.Nesterov(), dcocp.HeavyBall(), dcocp.Anderson(), dcocp.Boost()]
SOLVERS = [dcocp.Tao(), dcocp.ActiveSet()]


@pytest.mark.parametrize("inner", SOLVERS, ids=str)
@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("alpha, share", [(1e-3, 0.1), (1e-4, 0.1), (1e-4, 0.5), (0, 0.3)])
def test_descent_at_every_iteration(alpha, share, rule, inner):
    problem, controls = example(1, 16, alpha, share), []
    h = problem.solve(extrapolation=rule, inner=inner, callback=lambda _, u: controls.append(u)).history
    f, noise = np.array([problem.objective(u) for u in [0, *controls]]), 1e-15
    assert h.f == pytest.approx(f, abs=noise, rel=0)
    assert (h.f_w[1:] <= f[:-1] + noise).all()
    assert ((h.sigma / 8 * h.step**2)[1:] <= (h.f_w - f)[1:] + noise).all()  # Lemma 3.4
    assert (h.gap[1:] <= h.eps[1:]).all() and (np.diff(h.eps[1:]) <= 0).all()
    assert (h.eps <= h.sigma / 32 * h.step**2)[1:-1].all()  # Step 4


def exact_subproblem(plate, alpha, beta, lower, upper):
    """Return the subproblem's value function and its minimiser, by SciPy's bounded least squares."""
    H, b, _, w = plate.matrices()
    sides = [(1, max(lower, 0), upper)] * (upper > 0) + [(-1, max(-upper, 0), -lower)] * (lower < 0)
    join = np.hstack([sign * np.eye(len(w)) for sign, _, _ in sides])
    box = [np.repeat([side[i] for side in sides], len(w)) for i in (1, 2)]
    R = np.linalg.cholesky(join.T @ H @ join + alpha * np.diag(np.tile(w, len(sides)))).T

    def value(u, v):
        return u @ H @ u / 2 + b @ u + w @ (alpha / 2 * u**2 + beta * abs(u) - v * u)

    def minimiser(v):
        slope = join.T @ (b - w * v) + beta * np.tile(w, len(sides))
        return join @ lsq_linear(R, -np.linalg.solve(R.T, slope), box, method="bvls", tol=1e-15).x

    return value, minimiser, w


@pytest.mark.parametrize("inner", SOLVERS, ids=str)
@pytest.mark.parametrize("bounds", [(-20, 20), (-3, np.inf), (1, 6)])
def test_gap_bounds_the_error_at_every_iteration(bounds, inner):
    plate, alpha, beta, controls = Plate(6), 2e-4, 5e-4, []
    problem = plate.problem(alpha=alpha, penalty=dcocp.L1MinusL2(beta), bounds=bounds)
    result = problem.solve(extrapolation=None, inner=inner, callback=lambda _, u: controls.append(values(u)))
    value, minimiser, w = exact_subproblem(plate, alpha, beta, *bounds)
    errors = []
    for old, new in zip([np.clip(0 * w, *bounds), *controls], controls, strict=False):
        v = beta * old / (np.sqrt(w @ old**2) or 1)
        errors.append(value(new, v) - value(minimiser(v), v))
    assert len(errors) > 2 and min(errors) > -1e-16
    assert (errors <= result.history.gap[1:] + 1e-16).all()


@pytest.mark.parametrize("inner", SOLVERS, ids=str)
def test_gap_resolves_far_below_round_off_in_f(inner):
    problem = example(1, 16)
    regulariser, smooth = problem._regulariser, Smooth(problem._functional)
    with inner.prepared(smooth) as solve:
        start = smooth.evaluate(dcocp.space.Control(regulariser.layout, regulariser.sparsest()))
        assert solve(pointwise(regulariser), start, 1e-30).gap <= 1e-30


def test_zeros_and_bounds_are_exact():
    u = abs(values(example(1, 32, 1e-4).solve().control))
    assert (u == 0).any() and (u == 20).any() and u.max() == 20
    assert not (((0 < u) & (u < 1e-6)) | ((20 - 1e-6 < u) & (u < 20))).any()


def test_strongly_graded_mesh():
    mesh = UnitSquareMesh(8, 8)
    mesh.coordinates.dat.data[:] **= 4
    plate = Plate(mesh=mesh)
    value, minimiser, w = exact_subproblem(plate, 1e-4, 1e-4, -5, 5)
    result = plate.problem(alpha=1e-4, penalty=dcocp.L1(1e-4), bounds=(-5, 5)).solve(tol=1e-11)
    assert w.max() / w.min() > 1e6 and result.converged
    assert values(result.control) == pytest.approx(minimiser(0 * w), abs=1e-6)


@pytest.mark.parametrize("alpha", [1e-3, 0])
@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_units_of_the_cost_do_not_matter(scale, alpha):
    plate = Plate()
    plain = plate.problem(alpha=alpha).solve()
    scaled = plate.problem(
        lambda u: scale * plate.model(u)[0], alpha=scale * alpha, penalty=dcocp.L1MinusL2(scale * 1e-3)
    ).solve()
    assert scaled.converged and distance(scaled.control, plain.control) < 1e-8
    assert scaled.iterations == plain.iterations


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_of_the_control_do_not_matter(unit):
    plate = Plate()
    problem = plate.problem(
        lambda u: plate.model(Constant(unit) * u),
        alpha=1e-3 * unit**2,
        penalty=dcocp.L1MinusL2(1e-3 * unit),
        bounds=(-20 / unit, 20 / unit),
    )
    result = problem.solve()
    assert result.converged and distance(unit * result.control, plate.problem().solve().control) < 1e-8


def test_start_at_a_critical_point():
    first = example(1, 16).solve(tol=1e-11)
    again = example(1, 16).solve(first.control)
    assert again.converged and again.iterations == 1 and again.pde_solves <= 6


def test_critical_beta_is_the_threshold():
    above, below = example(1, 16, 1e-3, 1.001).solve(), example(1, 16, 1e-3, 0.999).solve()
    assert above.converged and above.iterations == 1 and above.support == 0 == above.stationarity
    assert above.optimality.startswith("critical point") and below.support > 0


@pytest.mark.parametrize("bounds", [(0, None), (None, 0), (1, 5), (-4, 9)])
def test_critical_beta_with_a_reference_and_bounds(bounds):
    plate = Plate()
    problem = plate.problem(bounds=bounds, reference=3 * plate.x[0])
    beta = problem.critical_beta()
    above, below = (values(problem.replace(penalty=dcocp.L1(s * beta)).solve().control) for s in (1.0001, 0.999))
    assert np.ptp(above) == 0 < np.ptp(below)


@pytest.mark.parametrize("penalty", [None, dcocp.L1MinusL2(0)], ids=str)
def test_no_penalty_and_no_bounds_is_a_linear_system(penalty):
    plate = Plate()
    H, b, _, w = plate.matrices()
    result = plate.problem(penalty=penalty, bounds=None).solve()
    assert result.converged and result.iterations <= 10 and result.optimality == "global minimum"
    assert values(result.control) == pytest.approx(np.linalg.solve(H + 1e-3 * np.diag(w), -b), abs=1e-7)


def test_a_solution_of_zero_is_reached_from_elsewhere():
    plate = Plate()
    result = plate.problem(lambda u: assemble(plate.state(u) ** 2 * dx), penalty=None).solve(initial=5)
    assert result.converged and norm(result.control) < 1e-12


@pytest.mark.parametrize("penalty", [dcocp.L1(1e-3), dcocp.LogSum(9e-5, 2), dcocp.Lp(1e-3, 0.5, 0.5)], ids=str)
def test_with_alpha_zero_converged_means_stationary(penalty):
    result = Plate(12).problem(alpha=0, penalty=penalty, bounds=(1, 9)).solve()
    assert result.converged and result.stationarity < 1e-7


@pytest.mark.parametrize("inner", SOLVERS, ids=str)
def test_rho_adapts_where_f_is_concave(inner):
    """F cancels 90 % of the alpha term, so a full step falls by less than Lemma 3.4 demands."""
    problem = Plate(2).problem(lambda u: assemble((-0.45 * u**2 - u) * dx), alpha=1, penalty=None, bounds=None)
    h = (result := problem.solve(inner=inner)).history
    assert result.converged and values(result.control) == pytest.approx(10) and h.sigma[1] > 1
    assert ((h.sigma / 8 * h.step**2)[1:] <= (h.f_w - h.f)[1:] + 1e-14).all()


def test_a_loose_fixed_eps_is_not_convergence():
    result = example(1, 16).solve(accuracy=dcocp.Fixed(1e-6))
    assert result.status == "stalled" and "too loose" in result.message and result.stationarity > 1e-5


def test_the_papers_stopping_rule():
    controls = []
    result = example(1, 16).solve(
        tol=1e-5,
        stopping="paper",
        extrapolation=dcocp.Nesterov(),
        accuracy=dcocp.Adaptive(0.5, eps0=1),
        callback=lambda _, u: controls.append(u),
    )
    changes = [norm(new - old) / max(norm(old), 1) for old, new in zip(controls, controls[1:], strict=False)]
    assert result.converged and changes[-1] <= 1e-5 < changes[-2]


def test_an_inner_solver_that_gives_up_ends_the_run():
    result = (
        example(1, 16).replace(alpha=1e-9, penalty=dcocp.L1(1e-5), bounds=None).solve(inner=dcocp.Tao(max_iterations=1))
    )
    assert result.status == "stalled"
    assert result.message.startswith("The inner solver gives up")
    assert result.objective < result.history.f[0]


@pytest.mark.parametrize("kind", ["bnls", "bntr", "tron", "blmvm"])
def test_taos_own_limits_play_no_part(kind, caplog):
    limits = {f"tao_{name}": 1e3 for name in ("gatol", "grtol", "gttol", "catol", "crtol", "steptol", "fmin")}
    limits |= {"tao_max_it": 0, "tao_max_funcs": 1, "tao_bnk_ksp_max_it": 1, "ksp_divtol": 1e-9}
    plain, limited = (example(1, 8).solve(inner=dcocp.Tao(kind, options)) for options in (None, limits))
    assert limited.converged and limited.pde_solves == plain.pde_solves
    assert limited.history.f == pytest.approx(plain.history.f, rel=1e-12)
    (warning,) = caplog.messages
    assert all(name in warning for name in limits)


def test_a_misspelt_tao_option_gets_one_warning(caplog):
    good = {"tao_ls_type": "armijo", "tao_bnk": {"ksp_type": "stcg"}}
    assert example(1, 8).solve(inner=dcocp.Tao(options=good)).converged and not caplog.messages
    assert example(1, 8).solve(inner=dcocp.Tao(options=good | {"tao_moniter": None})).converged
    (record,) = caplog.records
    assert (record.name, record.levelname) == ("dcocp", "WARNING") and ": tao_moniter had no effect" in record.message


def test_a_loose_pde_solver_is_not_convergence():
    problem = example(1, 32).replace(solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-3})
    result = problem.solve(tol=1e-9)
    assert result.status == "stalled" and "PDE solver" in result.message


def test_the_callback_can_stop_the_run():
    result = example(1, 16).solve(callback=lambda record, u: record.iteration == 2)
    assert (result.status, result.iterations) == ("stopped", 2)


def test_solving_again_gives_the_same_bits():
    problem = example(1, 16, 1e-4)
    first = problem.solve()
    problem.replace(alpha=1).solve()
    assert np.array_equal(values(first.control), values(problem.solve().control))


def test_a_solve_leaves_no_arrays_for_the_garbage_collector():
    problem = example(1, 8).replace(verify=False)
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(x, SR1) for x in gc.get_objects())
        problem.solve()
        assert sum(isinstance(x, SR1) for x in gc.get_objects()) == before
    finally:
        gc.enable()
