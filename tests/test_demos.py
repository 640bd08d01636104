import json

import actuators
import boundary_control
import coefficient
import convection_diffusion
import heat
import numpy as np
import pollution
import pytest
import run_demos
import semilinear
import two_controls
from firedrake import *
from helpers import ROOT, at, launch
from scipy.optimize import minimize

from dcocp.space.nests import leaves

NAMES = sorted(path.stem for path in (ROOT / "demos").glob("*.py") if "__main__" in path.read_text())
CLOSE = {
    "paper_error": {"rel": 1e-7},
    "on_off": {"abs": 2e-4},  # countless patterns of cells are about equally good, and round-off picks one
    "heat_sink": {"rel": 5e-2},  # round-off breaks the symmetry, and picks one of many local minima
}


@pytest.mark.parametrize("names", [NAMES[i::3] for i in range(3)], ids=" ".join)
def test_demos_converge_and_agree_on_two_ranks(names, tmp_path):
    serial = {name: run_demos.numbers(run_demos.run(name, tmp_path)) for name in names}
    parallel = json.loads(launch(ROOT / "tests/run_demos.py", tmp_path, *names, ranks=2).splitlines()[-1])
    for name in names:
        assert serial[name] and parallel[name] == pytest.approx(serial[name], **CLOSE.get(name, {"rel": 1e-9})), name
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    "demo",
    [semilinear, coefficient, convection_diffusion, boundary_control, heat, actuators, two_controls],
    ids=lambda demo: demo.__name__,
)
def test_an_independent_optimiser_finds_nothing_better(demo):
    """SciPy's L-BFGS-B, on pyadjoint's replay, from a disturbed solution. The tape is checked against the model."""
    problem = demo.build(4)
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


def test_the_pollution_sources_are_found(tmp_path):
    u = pollution.build(16, tmp_path).solve().control
    x = SpatialCoordinate(u.function_space().mesh())
    near = [assemble(conditional((x[0] - a) ** 2 + (x[1] - b) ** 2 < 0.2**2, u, 0) * dx) for a, b in pollution.SOURCES]
    assert near == pytest.approx([20 * pi * 0.005] * 2, rel=0.2) and assemble(u * dx(4)) == 0
