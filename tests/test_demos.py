"""Every file in demos/ is tested. A demo keeps what it finds in `result`, `results` or `path`."""

import ast
import json
import sys

import numpy as np
import pytest
import run_demos
from firedrake import *
from helpers import ENVIRONMENT, ROOT, at, launch, values
from scipy.optimize import LinearConstraint, milp, minimize

from dcocp.space.nests import leaves

SCRIPTS = sorted(run_demos.DEMOS.glob("*.py"))
NAMES = [script.stem for script in SCRIPTS]
APPLICATIONS = [script for script in SCRIPTS if not script.is_symlink()]  # the links lead to paper/
CLOSE = {
    "paper_error": {"rel": 1e-7},
    "temperature_limit": {"rel": 2e-8},  # its constraint is met to tol = 1e-8 only, and f moves with the violation
    "on_off": {"abs": 2e-4},  # countless patterns of cells are about equally good, and round-off picks one
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.quick_cases(1)
def test_a_demo_runs_alone_and_agrees_on_two_ranks(name, tmp_path):
    serial = run_demos.numbers(name, tmp_path / "one")
    parallel = json.loads(launch(ROOT / "tests/run_demos.py", tmp_path / "two", name, ranks=2).splitlines()[-1])
    assert serial
    assert parallel == pytest.approx(serial, **CLOSE.get(name, {"rel": 1e-9}))
    if run_demos.DEMOS / f"{name}.py" in APPLICATIONS:
        assert all((tmp_path / ranks / name / f"pictures/{name}.png").exists() for ranks in ("one", "two"))


def test_demos_import_only_what_comes_with_dcocp():
    """The tests' own path could hide an import that fails for a user."""
    installed = {"dcocp", "firedrake", "matplotlib", "mpi4py", "numpy", "scipy", *sys.stdlib_module_names}
    for script in APPLICATIONS:
        for node in ast.walk(ast.parse(script.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert {module.partition(".")[0] for module in modules} <= installed, script


def test_an_old_command_finds_the_papers_folder(tmp_path, monkeypatch):
    monkeypatch.setitem(ENVIRONMENT, "PYTHONPATH", str(ROOT))
    assert "0.2436" in launch(ROOT / "demos/paper_tables.py", "-n", 16, "--output", tmp_path)


@pytest.mark.parametrize(
    "name", "semilinear coefficient convection_diffusion boundary_control heat actuators two_controls".split()
)
def test_an_independent_optimiser_finds_nothing_better(name):
    """SciPy's L-BFGS-B, on pyadjoint's replay, from a disturbed solution. The tape is checked against the model."""
    problem = run_demos.Demo(name).build(4)
    assert problem.check()
    result, rest, model = problem.solve(), problem._regulariser, problem._functional.replayed()
    u = rest.layout.restrict([part.dat.data_ro.ravel() for part in leaves(result.control)])
    scale, kink = np.sqrt(rest.layout.weights) / rest.layout.norm(u), rest.kink

    def f(parts):
        up, down = np.split(parts, 2)
        z = kink + (up - down) / scale
        smooth = model.gradient(point := at(model, z)) + rest.alpha * (z - rest.reference) - rest.subgradient(z)
        excess = rest.layout.integral(rest.weight * ((up + down) - abs(up - down)) / scale)
        slope = np.r_[smooth + rest.weight, rest.weight - smooth] * np.tile(rest.layout.weights / scale, 2)
        return (model.value(point) + rest.value(z) + excess) / result.objective, slope / result.objective

    limits = np.r_[(rest.upper - kink) * scale, (kink - rest.lower) * scale]
    start = 0.9 * np.maximum(np.r_[u - kink, kink - u] * np.tile(scale, 2), 0)
    found = minimize(
        f, start, jac=True, bounds=[(0, limit) for limit in limits], options={"ftol": 1e-9, "gtol": 0, "maxiter": 150}
    )
    assert 1 - 1e-9 <= found.fun <= 1 + 1e-4


def test_the_pollution_sources_are_found():
    demo = run_demos.pollution.variables(16)
    u, x, z = demo["problem"].solve().control, demo["x"], demo["z"]
    near = [assemble(conditional((x - a) ** 2 + (z - b) ** 2 < 0.2**2, u, 0) * dx) for a, b in demo["SOURCES"]]
    assert near == pytest.approx([20 * pi * 0.005] * 2, rel=0.2)
    assert assemble(u * dx(demo["FACTORIES"])) == pytest.approx(assemble(u * dx), rel=1e-12)


@pytest.mark.slow
def test_each_robust_design_is_the_best_by_its_own_measure(tmp_path):
    """The risks come from plain runs, and sorting."""
    demo = run_demos.run("robust", tmp_path)
    results = list(demo["results"].values())
    powers = np.array([result.control["power"].dat.data_ro for result in results])
    risks = np.array([[J.mean(), J[-4:].mean(), J[-1]] for J in demo["ranked"].values()])
    objectives = risks + (1e-4 * powers + 1e-7 / 2 * powers**2).sum(axis=1, keepdims=True)
    assert objectives.diagonal() == pytest.approx([result.objective for result in results], rel=1e-7)
    assert objectives.argmin(axis=0).tolist() == [0, 1, 2]
    assert max(result.pde_solves for result in results) < 25_000


@pytest.mark.slow
def test_feedback_holds_a_plate_that_would_run_away(tmp_path):
    held, free = np.transpose(run_demos.run("feedback", tmp_path)["sizes"])
    assert held.max() < 0.2 and free[-1] > 100


def test_the_wells_are_the_cheapest_that_keep_the_pit_dry():
    """SciPy solves the mixed-integer program, whose rows come from a plain run for each well."""
    demo = run_demos.Demo("wells").variables(8)
    Q, most = demo["Q"], demo["MOST"]
    in_pit = values(Function(demo["V"]).interpolate(conditional(demo["in_pit"], 1, 0))) > 0
    wells = np.eye(Q.dim())
    still, *pumped = (values(demo["model"](Function(Q, val=q))[1])[in_pit] for q in (0 * wells[0], *most * wells))
    drawdowns = np.transpose(pumped - still)
    dry = LinearConstraint(np.c_[drawdowns, 0 * drawdowns], ub=demo["DRY"] ** 2 / 2 - still)
    costs = np.r_[[demo["WATER"] * most] * len(wells), values(Function(Q).interpolate(demo["price"]))]
    best = milp(
        costs,
        integrality=np.repeat([0, 1], len(wells)),
        bounds=(0, 1),
        constraints=[dry, LinearConstraint(np.c_[wells, -wells], ub=0)],
        options={"mip_rel_gap": 1e-9},
    )
    result = demo["problem"].solve()
    assert result.optimality == "global minimum" and result.objective == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.slow
def test_each_treatment_plan_keeps_its_limits_and_is_the_better_one_for_its_data(tmp_path):
    demo = run_demos.run("treatment", tmp_path)
    costs = []
    for name, plan in demo["results"].items():
        runs = {key: demo["model"](plan.control, Constant(w)) for key, w in demo["PERFUSION"].items()}
        costs.append([cost for cost, _ in runs.values()])
        assert max(values(T)[demo["is_healthy"]].max() for T in runs[name][1]) <= demo["CAP"] + 1e-7
        assert np.any([values(p) for p in plan.control], axis=0).sum() == 4 and plan.optimality == "global minimum"
    assert np.argmin(costs, axis=0).tolist() == [0, 1]
