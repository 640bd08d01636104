"""The loop on DC programs that know no PDE."""

import numpy as np
import paper_rates
import pytest
from firedrake import *
from hypothesis import given
from hypothesis import strategies as st

import dcocp

RULES = [None, dcocp.Nesterov(), dcocp.HeavyBall(), dcocp.Anderson(), dcocp.Boost()]


def soft(x, threshold):
    return np.sign(x) * np.maximum(abs(x) - threshold, 0)


class Random:
    """g = a/2 |u|^2 - <b, u> + k |u|_1 and h = |C u|^2 / 2, with oracles that use up all of eps."""

    def __init__(self, seed, size):
        self.random = random = np.random.default_rng(seed)
        self.C = random.normal(size=(size, size)) + 0.1 * np.eye(size)
        self.Q = self.C.T @ self.C
        self.a = np.linalg.norm(self.Q, 2) * random.uniform(1.2, 3)
        self.b, self.k, self.asked = random.normal(size=size), random.uniform(0, 1), []
        self.problem = dcocp.DCProblem(
            self.f, self.subgradient, self.minimiser, sigma_g=self.a, sigma_h=max(np.linalg.eigvalsh(self.Q)[0], 0)
        )

    def g(self, u):
        return self.a / 2 * u @ u - self.b @ u + self.k * abs(u).sum()

    def f(self, u):
        return self.g(u) - u @ self.Q @ u / 2

    def direction(self):
        d = self.random.normal(size=len(self.b))
        return d / np.linalg.norm(d)

    def subgradient(self, w, eps):
        self.asked.append(("h", eps))
        return self.Q @ w + np.sqrt(2 * eps) * self.C.T @ self.direction()

    def minimiser(self, v, eps, start):
        self.asked.append(("g", eps))
        exact, d = soft(self.b + v, self.k) / self.a, self.direction()
        # Along d the value rises by at most a/2 t^2 + slope t. Solve for eps.
        slope = 2 * self.k * abs(d) @ ((exact == 0) | (abs(exact) < np.sqrt(2 * eps / self.a)))
        return exact + 2 * eps / (slope + np.sqrt(slope**2 + 2 * self.a * eps) + 1e-300) * d

    def residual(self, u):
        return np.linalg.norm(u - soft(self.b + self.Q @ u, self.k) / self.a)


@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from(RULES), st.sampled_from([0.1, 0.5]))
def test_worst_case_oracles_still_descend_and_converge(seed, size, rule, gamma):
    program = Random(seed, size)
    result = dcocp.iadca(program.problem, 3 * program.direction(), extrapolation=rule, accuracy=dcocp.Adaptive(gamma))
    h = result.history
    noise = 1e-14 * abs(h.f).max()
    assert result.converged and program.residual(result.u) <= 1e-7 * max(np.linalg.norm(result.u), 1e-5)
    assert (h.f_w[1:] <= h.f[:-1] + noise).all()
    assert ((h.sigma / 8 * h.step**2)[1:-1] <= (h.f_w - h.f)[1:-1] + noise).all()
    assert h.f[-1] <= h.f[-2] + noise


def test_step_4_asks_again_for_both_answers():
    program = Random(0, 3)
    result = dcocp.iadca(program.problem, np.ones(3), accuracy=dcocp.Adaptive(0.5, eps0=1e3), max_iterations=1)
    tries = len(program.asked) // 2
    assert tries > 3 and program.asked == [(oracle, 1e3 / 2**i) for i in range(tries) for oracle in "hg"]
    assert result.history.eps[1] == program.asked[-1][1]


def test_the_rate_theorems_variant_asks_for_a_power_of_eps():
    program = Random(0, 3)
    result = dcocp.iadca(program.problem, np.ones(3), accuracy=dcocp.Adaptive(theta=0.5), max_iterations=5)
    assert program.asked[-1][1] == result.history.eps[-1] ** 2


@pytest.mark.parametrize("rule", RULES, ids=str)
def test_jokis_nonsmooth_problem(rule):
    """Problem 6 of Joki and others. Boost's direction leads uphill at g's kink, and it has to fall back."""

    def minimiser(v, eps, start):
        return np.array([5 * v[0], 5 * max(v[1] - 1, 0) + 5 * min(v[1] + 9, 0)])

    problem = dcocp.DCProblem(
        lambda x: x[1] + 0.1 * x @ x + 10 * max(0, -x[1]) - abs(x).sum(),
        lambda w, eps: np.sign(w),
        minimiser,
        sigma_g=0.2,
    )
    result = dcocp.iadca(problem, [10, 1], extrapolation=rule)
    assert result.converged and result.objective == -2.5 and list(result.u) == [5, 0]


def slow_problem():
    return dcocp.DCProblem(lambda u: 0.01 * u @ u, lambda w, eps: 0.98 * w, lambda v, eps, start: v, sigma_g=1)


def test_adca_is_algorithm_1():
    q, iterates, t = 4, [np.ones(2)] * 2, 1.0
    problem = slow_problem()
    for _ in range(60):
        t_next = (1 + np.sqrt(1 + 4 * t**2)) / 2
        z = iterates[-1] + (t - 1) / t_next * (iterates[-1] - iterates[-2])
        w = z if problem.f(z) <= max(map(problem.f, iterates[-1 - q :])) else iterates[-1]
        iterates.append(0.98 * w)
        t = t_next
    f = [problem.f(u) for u in iterates[1:]]
    result = dcocp.iadca(
        problem, np.ones(2), extrapolation=dcocp.Nesterov(q), accuracy=dcocp.Fixed(0), max_iterations=60
    )
    assert result.history.f == pytest.approx(f, rel=1e-9, abs=0)
    assert (np.diff(f) > 0).any()
    rise = np.argmax(np.diff(f) > 0) + 1
    cut = dcocp.iadca(
        problem, np.ones(2), extrapolation=dcocp.Nesterov(q), accuracy=dcocp.Fixed(0), max_iterations=rise
    )
    assert cut.objective == problem.f(cut.u) == cut.history.f.min() < cut.history.f[-1]


@pytest.mark.parametrize("rule", RULES[1:], ids=str)
def test_extrapolation_pays(rule):
    plain, fast = (dcocp.iadca(slow_problem(), np.ones(2), extrapolation=r, max_iterations=30) for r in (None, rule))
    assert fast.objective < 0.7 * plain.objective


def test_a_critical_start_at_zero_ends():
    result = dcocp.iadca(slow_problem(), np.zeros(2), accuracy=dcocp.Adaptive(0.9))
    assert result.converged and result.iterations == 1


def test_an_unbounded_program_says_so():
    problem = dcocp.DCProblem(lambda u: -u @ u / 2, lambda w, eps: 2 * w, lambda v, eps, start: v, sigma_g=1)
    assert dcocp.iadca(problem, [1.0]).status == "unbounded"


@pytest.mark.parametrize("rule", [dcocp.Anderson(), dcocp.Nesterov()], ids=str)
def test_functions_in_h1(rule):
    """g = ||u||^2 / 2 - <b, u> and h = ||u||, in H1. The minimiser is b stretched by one unit of length."""
    mesh = UnitIntervalMesh(8)
    V = FunctionSpace(mesh, "CG", 1)
    b = Function(V).interpolate(sin(3 * SpatialCoordinate(mesh)[0]))
    problem = dcocp.DCProblem(
        lambda u: norm(u - b, "H1") ** 2 / 2 - norm(u, "H1"),
        lambda w, eps: Function(V).assign(w / norm(w, "H1")),
        lambda v, eps, start: start.assign(b + v),
        sigma_g=1,
        inner="H1",
    )
    start = Function(V).assign(1)
    result = dcocp.iadca(problem, start, extrapolation=rule)
    assert result.converged and norm(result.u - (1 + 1 / norm(b, "H1")) * b, "H1") < 1e-7
    assert result.history.step[1] == pytest.approx(norm(b, "H1")) and (start.dat.data_ro == 1).all()


def test_the_papers_example_in_l2():
    assert paper_rates.in_l2(4, 0.3) == pytest.approx(0.3 ** np.arange(9), rel=1e-12)


def test_the_rate_theorems_regimes():
    assert paper_rates.power(1, 100)[5] == 0
    linear = paper_rates.power(2, 80)
    assert (linear[1:] / linear[:-1]).max() < 0.9
    for p in (4, 6):
        f = paper_rates.power(p, 2000)
        assert np.log2(f[2000] / f[1000]) == pytest.approx(1 / (1 - 2 * (1 - 1 / p)), abs=0.03)
