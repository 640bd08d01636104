"""Newton's equation by CG, as large problems have it. Small ones are sent that way, for other methods to check."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, launch
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import nnls

import dcocp
from dcocp.compiler.recycled_cg import RecycledCg

INTERIOR = "interior point"
STEPS, ALPHA, CAP = 4, 1e-4, 0.3
MULTIGRID = {"ksp_type": "cg", "ksp_rtol": 1e-12, "pc_type": "gamg"}


@contextmanager
def as_if_large():
    sizes = dict.fromkeys(range(1, 5), 0)
    with (
        patch("dcocp.tape.dense_model.LARGEST_DENSE_MODEL", 0),
        patch("dcocp.compiler.system.MOST_STATE_UNKNOWNS", sizes),
    ):
        yield


class Heated(Plate):
    """Implicit Euler under a cap. Each keyword switches on a term."""

    def __init__(self, wind=0, cubic=False, seen_to=1, on_edge=False, **options):
        super().__init__(8)
        self.wind, self.cubic, self.options = Constant(wind), cubic, options
        self.seen = Function(self.U).interpolate(conditional(self.x[0] < Constant(seen_to), 1, 0))
        self.target.interpolate(sin(pi * self.x[0]) * self.x[1])
        self.bc = DirichletBC(self.V, 0, [1, 2])
        self.controls, self.where = (self.V, ds(4, domain=self.mesh)) if on_edge else (self.U, dx(self.mesh))

    def step(self, y):
        return (STEPS * y + self.wind * y.dx(0)) * self.v * dx + dot(grad(y), grad(self.v)) / 10 * dx

    def model(self, controls):
        cost, states = 0.0, [Function(self.V)]
        for u in controls:
            y = Function(self.V)
            equation = self.step(y) - STEPS * states[-1] * self.v * dx - u * self.v * self.where
            solve((equation + y**3 * self.v * dx if self.cubic else equation) == 0, y, self.bc, **self.options)
            cost += assemble(self.seen * (y - self.target) ** 2 / 2 * dx)
            states.append(y)
        return cost, states[1:]

    def problem(self, **settings):
        cap = dcocp.Constraint(lambda u, y: y, upper=CAP)
        settings = {"alpha": ALPHA, "penalty": dcocp.L1(1e-4), "constraints": cap} | settings
        return dcocp.ControlProblem(self.model, [self.controls] * STEPS, measure=self.where, **settings)

    def least_f(self):
        """Without a penalty, by dense matrices. The dual problem is one of nonnegative least squares."""
        M = assemble(TrialFunction(self.V) * self.v * dx).M.values
        K = assemble(self.step(TrialFunction(self.V)), bcs=self.bc).M.values
        B = assemble(TrialFunction(self.U) * self.v * dx).M.values
        free = np.ones((len(M), 1))
        free[self.bc.nodes] = 0
        each, before = np.eye(STEPS), np.eye(STEPS, k=-1)
        S = np.linalg.solve(np.kron(each, K) - np.kron(before, STEPS * free * M), np.kron(each, free * B))
        M, d = np.kron(each, M), np.tile(self.target.dat.data_ro, STEPS)
        H = S.T @ M @ S + ALPHA * np.diag(np.tile(B.sum(axis=0), STEPS))
        rows = S[np.tile(free[:, 0] > 0, STEPS)]
        unlimited = np.linalg.solve(H, S.T @ M @ d)
        root = np.linalg.cholesky(rows @ np.linalg.solve(H, rows.T))
        multipliers = nnls(root.T, np.linalg.solve(root, rows @ unlimited - CAP))[0]
        u = unlimited - np.linalg.solve(H, rows.T @ multipliers)
        return u @ H @ u / 2 - u @ S.T @ M @ d + d @ M @ d / 2


def all_at_once(problem, **options):
    with as_if_large():
        problem = problem()
        assert problem._functional.is_solved_all_at_once
        result = problem.solve(**options)
    assert result.converged and result.verified and INTERIOR in result.solvers
    return result


def test_a_cap_in_a_time_loop_has_the_minimum_of_the_dense_program():
    heated = Heated()
    result = all_at_once(lambda: heated.problem(penalty=None))
    assert result.objective == pytest.approx(heated.least_f(), rel=1e-7)
    assert max(y.dat.data_ro.max() for y in heated.model(result.control)[1]) == pytest.approx(CAP, rel=1e-6)


def energy(controls, states):
    return assemble(sum(controls) * dx)


KINDS = {
    "groups": ({}, {"penalty": dcocp.Group(dcocp.L1(1e-3), "time")}),
    "TV in time": ({}, {"penalty": dcocp.TV(1e-4, over="time")}),
    "bounds": ({}, {"bounds": (0, 2)}),
    "concave": ({}, {"penalty": dcocp.CappedL1(1e-4, theta=30)}),
    "a number too": (
        {},
        {"constraints": [dcocp.Constraint(lambda u, y: y, upper=CAP), dcocp.Constraint(energy, 2, 2)]},
    ),
    "wind": ({"wind": 2}, {}),
    "seen in part": ({"seen_to": 0.5}, {}),
    "multigrid": ({"solver_parameters": MULTIGRID}, {}),
    "cubic": ({"cubic": True}, {}),
}


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("kind", KINDS)
def test_it_finds_what_a_factorisation_finds(kind, caplog):
    terms, settings = KINDS[kind]
    heated = Heated(**terms)
    with caplog.at_level("DEBUG", "dcocp"):
        result = all_at_once(lambda: heated.problem(**settings))
    assert "CG has" not in caplog.text
    assert result.objective == pytest.approx(heated.problem(**settings).solve().objective, rel=1e-7)


@pytest.mark.slow
def test_a_control_on_an_edge_ends_at_the_same_minimum():
    heated = Heated(on_edge=True)
    assert all_at_once(heated.problem).objective == pytest.approx(heated.problem().solve().objective, rel=1e-7)


def test_a_tiny_alpha_needs_no_constraint_to_go_this_way():
    heated = Heated()
    settings = {"alpha": 1e-8, "constraints": [], "bounds": (0, 5)}
    result = all_at_once(lambda: heated.problem(**settings))
    assert result.objective == pytest.approx(heated.problem(**settings).solve().objective, rel=1e-7)
    assert 0 < np.mean([u.dat.data_ro == 0 for u in result.control]) < 1


@pytest.mark.slow
def test_a_slow_preconditioner_leaves_the_problem_to_the_multipliers(monkeypatch, caplog):
    monkeypatch.setattr("dcocp.compiler.recycled_cg.MOST_CG_SWEEPS", 1)
    heated = Heated()
    with caplog.at_level("DEBUG", "dcocp"):
        result = all_at_once(lambda: heated.problem(penalty=None))
    assert caplog.text.count("CG has not solved") == 1
    assert result.objective == pytest.approx(heated.least_f(), rel=1e-7)


@pytest.mark.parametrize("most_sweeps", [200, 1])
def test_it_goes_before_a_dear_factorisation_which_stays_in_reserve(most_sweeps, monkeypatch):
    monkeypatch.setattr("dcocp.compiler.recycled_cg.MOST_CG_SWEEPS", most_sweeps)
    monkeypatch.setattr("dcocp.compiler.system.FEW_SOLVES", 1)
    monkeypatch.setattr("dcocp.tape.newton_routes.ALL_AT_ONCE_SWEEPS", 1)
    heated = Heated()
    problem = heated.problem(penalty=None)
    assert problem._functional.starts_all_at_once and problem._functional.factorisable
    result = problem.solve()
    assert result.solvers[-1] == INTERIOR and result.objective == pytest.approx(heated.least_f(), rel=1e-7)


def test_it_is_not_taken_if_its_matrices_would_not_fit(monkeypatch):
    monkeypatch.setenv("DCOCP_MEMORY_GB", "3e-4")
    with as_if_large():
        F = Heated().problem()._functional
        assert len(F.engine.storage.segments) == 1 and not F.is_solved_all_at_once


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_any_number_of_ranks_finds_the_same_minimum(ranks, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from test_all_at_once import *\n"
        "result = all_at_once(lambda: Heated().problem(penalty=None), tol=1e-4)\n"
        "PETSc.Sys.Print(result.objective, result.history.inner_iterations.sum())\n"
    )
    f, steps = map(float, launch(script, ranks=ranks).split())
    assert f == pytest.approx(Heated().least_f(), rel=1e-7) and steps < 50


@given(seed=st.integers(0, 10**6))
def test_recycled_cg_solves_each_system_and_repeats_no_work(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(12, 12))
    S = root @ root.T + np.eye(12)
    residuals = []
    cg = RecycledCg(lambda p: S @ p, lambda r: residuals.append(r) or r / S.diagonal(), 12, MPI.COMM_SELF)
    for b in random.normal(size=(3, 12)):
        assert S @ cg.solve(b, 1e-20) == pytest.approx(b, abs=1e-8)
    assert len(residuals) < 2 * 12
