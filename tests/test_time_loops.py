"""Long tapes: what is compiled once, what is shared, and what is computed again to save memory."""

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, petsc_calls

import dcocp
from dcocp.space import Control


def loop(kind, steps):
    """Return the heat equation with a control in its source, with a reaction too, or in its conductivity."""
    plate, t = Plate(4), Constant(0)

    def model(u):
        y, old, cost = Function(plate.V), Function(plate.V).assign(plate.target), 0
        for k in range(steps):
            t.assign(k / steps)
            flux, source = (exp(u) * grad(y), t) if kind == "coefficient" else (grad(y), u[k] + t)
            reaction = 99 * y**3 if kind == "reaction" else y
            solve(((9 * (y - old) + reaction - source) * plate.v + inner(flux, grad(plate.v))) * dx == 0, y, plate.bc)
            old.assign(y)
            cost += assemble((y - t * plate.target) ** 2 * dx)
        return cost, y

    return model, plate.U if kind == "coefficient" else [plate.U] * steps


KINDS = pytest.mark.parametrize("kind", ["source", "reaction", "coefficient"])


@KINDS
def test_a_repeated_step_is_compiled_once(kind):
    def kernels(steps):
        F = dcocp.ControlProblem(*loop(kind, steps), alpha=1e-3)._functional
        F.hessian(Control(F.layout, ones := np.ones(F.layout.size)), ones)
        return len(F.engine.library._kernels)

    assert kernels(4) == kernels(20)


def test_steps_with_one_control_in_their_operator_share_its_factorisation():
    F = dcocp.ControlProblem(*loop("coefficient", 20), alpha=1e-3)._functional
    with petsc_calls() as calls:
        F.hessian(Control(F.layout, ones := np.ones(F.layout.size)), ones)
    assert calls["MatLUFactorNum"] + calls["MatCholFctrNum"] == 1


@KINDS
@pytest.mark.quick_cases(1)
def test_states_are_computed_again_beyond_the_memory_limit(kind, monkeypatch):
    model, space = loop(kind, 16)
    whole = dcocp.ControlProblem(model, space, alpha=1e-3)
    monkeypatch.setenv("DCOCP_MEMORY_GB", "1e-6")
    small = dcocp.ControlProblem(model, space, alpha=1e-3)
    F, expected = small._functional, whole._functional
    assert len(F.engine.storage.segments) == 4 and F.engine.storage.size <= expected.engine.storage.size / 2
    u, d = np.random.default_rng(0).random((2, F.layout.size))
    u = Control(F.layout, u)
    for _ in range(2):
        assert F.hessian(u, d) == pytest.approx(expected.hessian(u, d), rel=1e-9, abs=1e-14)
    assert F.gradient(u) == pytest.approx(expected.gradient(u), rel=1e-9, abs=1e-14)
    result = small.solve()
    assert result.converged and result.verified and result.misfit == pytest.approx(model(result.control)[0], rel=1e-8)
    assert small.kkt_residual(result).eta < 1e-7


def test_a_bad_memory_limit_is_named(monkeypatch):
    monkeypatch.setenv("DCOCP_MEMORY_GB", "2 GB")
    with pytest.raises(ValueError, match="DCOCP_MEMORY_GB is '2 GB'. Set it to a number"):
        Plate(4).problem()


def test_bfgs_steers_a_loop_with_one_factorisation_to_newtons_answer():
    problem = dcocp.ControlProblem(*loop("coefficient", 10), alpha=1e-3, penalty=dcocp.L1(1e-4), bounds=(-1, 1))
    assert problem._functional.cheap_gradient
    quasi, newton = problem.solve(), problem.solve(inner=dcocp.ActiveSet())
    assert quasi.converged and newton.converged and quasi.verified
    assert errornorm(newton.control, quasi.control) < 1e-6 * norm(newton.control)
    assert quasi.pde_solves < newton.pde_solves
