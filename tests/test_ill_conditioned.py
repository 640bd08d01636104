"""Subproblems that a vanishing alpha, an H1 term or a stiff term makes hard."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, values

import dcocp
from dcocp.subproblem.hessian import Hessian


def l1_gap(plate, u, beta):
    """Return the duality gap of F + beta ||u||_1, relative to the value, from the scaled residual."""
    H, b, c, w = plate.matrices()
    gradient = H @ u + b
    share = min(1, beta / abs(gradient / w).max())
    misfit = u @ H @ u / 2 + b @ u + c
    return ((1 - share) ** 2 * misfit + share * gradient @ u + beta * w @ abs(u)) / misfit


@pytest.mark.parametrize("beta", [1e-3, 1e-5])
def test_without_alpha_or_bounds_the_defaults_converge(beta):
    plate = Plate(16)
    result = plate.problem(alpha=0, penalty=dcocp.L1(beta), bounds=None).solve()
    assert result.converged and result.pde_solves < 1500
    assert l1_gap(plate, values(result.control), beta) < 1e-6


def test_a_few_sensors_find_point_sources_in_few_solves():
    plate = Plate(24)
    places = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))
    sensors, source = FunctionSpace(VertexOnlyMesh(plate.U.mesh(), places), "DG", 0), Function(plate.U)
    source.dat.data[[300, 800]] = 1e3
    data = Function(sensors).interpolate(plate.state(source))

    def model(u):
        return assemble((Function(sensors).interpolate(plate.state(u)) - data) ** 2 * dx)

    problem = plate.problem(model, alpha=0, penalty=dcocp.L1(1e-4), bounds=(0, None))
    result = problem.solve()
    assert result.converged and result.pde_solves < 800 and result.objective <= problem.objective(source)
    assert np.count_nonzero(values(result.control)) <= 30 and result.stationarity < 1e-8


def test_a_stiff_limit_on_the_state():
    plate = Plate(12)

    def solved(gamma):
        def model(u):
            cost, y = plate.model(u)
            return cost + assemble(Constant(gamma / 2) * max_value(y - 0.1, 0) ** 2 * dx(scheme="KMV", degree=1)), y

        result = plate.problem(model, alpha=1e-4, penalty=dcocp.L1(1e-3)).solve()
        assert result.converged and result.pde_solves < 4000
        return values(result.state).max() - 0.1

    # Once the same nodes are at the limit, the excess is their multiplier over gamma.
    assert solved(1e6) == pytest.approx(100 * solved(1e8), rel=1e-2)


def with_h1_term(plate, state, **settings):
    def model(u):
        return plate.cost(state(u))[0] + assemble(5e-7 * inner(grad(u), grad(u)) * dx)

    return plate.problem(model, plate.V, alpha=1e-6, penalty=dcocp.L1(1e-3), bounds=(-30, 30), **settings)


def test_an_h1_term_costs_as_many_solves_on_any_mesh():
    coarse, fine = (with_h1_term(plate, plate.state).solve() for plate in (Plate(32), Plate(64)))
    assert coarse.converged and fine.converged and fine.pde_solves < 1.3 * coarse.pde_solves < 150


@pytest.mark.parametrize("cubic", [0, 100])
def test_an_h1_term_gives_the_answer_of_unpreconditioned_newton(cubic):
    plate = Plate(24)

    def state(u):
        y = Function(plate.V)
        load = u - cubic * y**3 if cubic else u
        solve(action(plate.a, y) - load * plate.v * dx == 0, y, plate.bc)
        return y

    problem = with_h1_term(plate, state)
    result, plain = problem.solve(), problem.solve(inner=dcocp.Tao("bntl"))
    assert result.converged and plain.converged and result.pde_solves < plain.pde_solves
    assert values(result.control) == pytest.approx(values(plain.control), abs=1e-5)


def test_compliance_is_not_left_to_gauss_and_newton(monkeypatch, too_large_to_factorise):
    """A cost that is linear in the state has no curvature but the PDE's, which their Hessian leaves out."""
    plate = Plate(16)

    def model(u):
        y = Function(plate.V)
        solve(((1e-2 + u**2) * inner(grad(y), grad(plate.v)) - plate.v) * dx == 0, y, plate.bc)
        return assemble(y * dx)

    volume = dcocp.Constraint(lambda u, y: assemble(u * dx), upper=0.4)
    problem = dcocp.ControlProblem(model, plate.V, alpha=0, bounds=(0, 1), constraints=[volume])
    counts = problem._functional.engine.counts
    result = problem.solve(0.4)
    factorisations = counts.factorisations
    assert result.converged and result.verified and result.violation[0] < 1e-8
    monkeypatch.setattr(Hessian, "_misleads", lambda *_: False)
    problem.solve(0.4, callback=lambda *_: counts.factorisations > 3 * factorisations)
    assert counts.factorisations > 3 * factorisations
