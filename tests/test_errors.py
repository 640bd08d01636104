"""Bad input gets an early error that names the argument and the cure. Natural input is accepted."""

import subprocess
import sys

import numpy as np
import pytest
from bad_data import DATA, NAN, neumann, never
from firedrake import *
from helpers import ROOT, Plate, distance, example, values

import dcocp


def restricted(p, u):
    y = Function(p.V)
    LinearVariationalSolver(LinearVariationalProblem(p.a, u * p.v * dx, y, [p.bc], restrict=True)).solve()
    return p.cost(y)[0] + assemble(u**2 * dx)


VALUES = {
    "negative alpha": (lambda p: p.problem(never, alpha=-1), "alpha is -1.*Pass a finite number >= 0"),
    "NaN alpha": (lambda p: p.problem(never, alpha=NAN), "alpha is nan.*Pass a finite number"),
    "negative beta": (lambda p: dcocp.L1MinusL2(Constant(-1)), "beta is -1.*>= 0"),
    "NaN ratio": (lambda p: dcocp.L1MinusL2(1, ratio=NAN), "ratio is nan"),
    "theta": (lambda p: dcocp.MCP(1, 0), "theta is 0.*> 0"),
    "p": (lambda p: dcocp.Lp(1, 1, 1), "p is 1.*> 0 and < 1"),
    "share": (lambda p: dcocp.SupportBudget(5), "share is 5.*< 1"),
    "gamma": (lambda p: dcocp.Adaptive(1), "gamma is 1.*< 1"),
    "eps": (lambda p: dcocp.Fixed(-1), "eps is -1"),
    "lookback": (lambda p: dcocp.Nesterov(0.5), "lookback is 0.5. Pass a whole number"),
    "lookback with Adaptive": (
        lambda p: p.problem().solve(extrapolation=dcocp.Nesterov(2)),
        r"lookback.*accuracy=Fixed",
    ),
    "tol": (lambda p: p.problem().solve(tol=0), "tol is 0.*> 0"),
    "stopping": (lambda p: p.problem().solve(stopping="x"), "stopping is 'x'. Pass 'relative' or 'paper'"),
    "initial": (lambda p: p.problem().solve("zero"), "initial is 'zero'.*relaxation"),
    "TAO type": (lambda p: dcocp.Tao("lmvm"), "TAO type 'lmvm'.*Use one of bnls"),
    "TAO type option": (lambda p: dcocp.Tao(options={"tao_type": "x"}), "TAO type 'x'"),
    "shape": (lambda p: p.problem(never, reference=p.x), r"reference has shape \(2,\). Pass a scalar"),
    "part": (lambda p: p.problem(never, p.U * p.V, penalty={2: None}), r"penalty .* 2. The controls are \[0, 1\]"),
    "parts": (lambda p: p.problem(never, p.U * p.V, alpha=[1, 2, 3]), "alpha has 3 entries.*2 parts"),
    "a part's setting": (lambda p: p.problem(never, {"w": p.U * p.V}, alpha=[1, -1]), r"alpha\['w'\]\[1\] is -1"),
    "a number's bound": (
        lambda p: p.problem(never, FunctionSpace(p.mesh, "R", 0), bounds=(0, p.x[0])),
        "bounds varies in space.*Pass a number",
    ),
    "negative density": (lambda p: p.problem(never, p.V, measure=(p.x[0] - 0.5) * dx), "measure .* negative"),
    "no ds": (
        lambda p: p.problem(never, FunctionSpace(p.mesh, "HDiv Trace", 0)),
        r"^measure is over cells.*Pass measure=ds\(",
    ),
    "key": (lambda p: p.problem(never, {"a": p.U}, penalty={"b": None}), r"penalty .* 'b'. The controls are \['a'\]"),
    "steps": (lambda p: p.problem(never, [p.U] * 3, reference=[0, 1]), "reference has 2 entries.*3 steps"),
    "sigma": (lambda p: dcocp.DCProblem(abs, max, max), "sigma_g . sigma_h is 0.*Add rho"),
    "path": (lambda p: p.problem(penalty=None).path([1]), "path needs a penalty"),
    "export": (lambda p: p.problem().solve().export("result.vtk"), r"path .* ends in \.pvd"),
    "restrict": (lambda p: p.problem(lambda u: restricted(p, u)), "Remove restrict=True"),
    "incompatible": (
        lambda p: p.problem(
            lambda u: neumann(
                p,
                u,
                nullspace=VectorSpaceBasis(constant=True, comm=p.mesh.comm),
                solver_parameters={"ksp_type": "cg", "pc_type": "sor"},
            )
        ),
        "Pass transpose_nullspace as well",
    ),
    "square root": (lambda p: p.problem(lambda u: norm(p.state(u))).solve(), r"square root.*assemble\(inner"),
    "untapable": (lambda p: p.problem(lambda u: p.model(u.copy())), "Firedrake runs the model, but cannot tape it"),
    "assembly keyword": (
        lambda p: p.problem(lambda u: assemble(action(assemble(u * p.v * dx, weight=2.0), p.target))),
        "assembles with weight=.*Leave it out",
    ),
    "package": (lambda p: p.problem(solver_parameters={"pc_factor_mat_solver_type": "x"}), "solver_parameters"),
    "solver": (lambda p: p.problem(solver_parameters={"pc_type": "gmag"}), "solver_parameters.*gmag"),
    "TAO option": (lambda p: p.problem().solve(inner=dcocp.Tao(options={"tao_ls_type": "x"})), "options"),
}
TYPES = {
    "text": (lambda p: p.problem(never, alpha="1"), "alpha must be a number, not str. Pass a float"),
    "float cost": (
        lambda p: p.problem(lambda u: float(p.model(u)[0])),
        "cost is a float, not a taped scalar. Return assemble",
    ),
    "form cost": (lambda p: p.problem(lambda u: u * dx), "cost is a Form, not a taped scalar"),
    "no cost": (lambda p: p.problem(lambda u: None), "cost is a NoneType"),
    "state": (lambda p: p.problem(lambda u: (p.model(u)[0], 2 * u)), "state is a Product. Pass a Function"),
    "verify": (lambda p: p.problem(never, verify="no"), "verify is a str. Pass True or False"),
    "model": (lambda p: p.problem(3), "model is an int. Pass a function"),
    "space": (lambda p: p.problem(never, p.mesh), "space is a MeshGeometry. Pass a FunctionSpace"),
    "penalty": (lambda p: p.problem(never, penalty=1e-3), "penalty is a float. Pass None, or a Penalty"),
    "class": (lambda p: p.problem().solve(extrapolation=dcocp.Boost), "extrapolation is the class Boost itself"),
    "bounds": (lambda p: p.problem(never, bounds=5), r"bounds is not a pair. Pass \(lower, upper\)"),
    "measure": (lambda p: p.problem(never, measure=1), "measure is an int. Pass dx"),
    "replace": (lambda p: p.problem().replace(beta=1), "replace cannot change 'beta'. It takes alpha, penalty"),
    "rf": (
        lambda p: dcocp.ControlProblem.from_reduced_functional(1.0, alpha=1),
        "rf is a float. Pass ReducedFunctional",
    ),
    "file": (lambda p: dcocp.load(3), "path is an int. Pass a string"),
}


@pytest.mark.parametrize("name", DATA | VALUES | TYPES)
def test_error(name):
    make, message = (DATA | VALUES | TYPES)[name]
    with pytest.raises(TypeError if name in TYPES else ValueError, match=message):
        make(Plate(4))


def test_what_people_naturally_pass():
    plate = Plate()
    expected = plate.problem(alpha=2.0**-10, bounds=(-3.0, 4.0), reference=1.0).solve().control
    one = Function(FunctionSpace(plate.mesh, "R", 0)).assign(1)
    for alpha, bounds, reference in [
        (np.float32(2**-10), [-3, np.int64(4)], 1),
        (Constant(2**-10), np.array([-3, 4]), Constant(1)),
        (np.array(2**-10), (Constant(-3), 4 * one), one),
    ]:
        problem = plate.problem(
            alpha=alpha, bounds=bounds, reference=reference, penalty=dcocp.L1MinusL2(Constant(1e-3), 1)
        )
        assert distance(problem.solve(max_iterations=1e2, tol=np.float64(1e-8)).control, expected) < 1e-10


def test_an_infeasible_start_is_clipped():
    result = example(1, 8).solve(100, max_iterations=0)
    assert (values(result.control) == 20).all() and example(1, 8).objective(100) == np.inf


def test_a_missing_firedrake_says_what_to_do():
    done = subprocess.run(
        [sys.executable, "-S", "-c", "import dcocp"], cwd=ROOT, env={}, capture_output=True, text=True
    )
    assert "ImportError: dcocp needs Firedrake" in done.stderr and "./run" in done.stderr


def on_the_boundary(p, u, how):
    y, walls = Function(p.V), []
    residual = action(p.a, y) + y * p.v * dx
    if how == "flux":
        residual -= u * p.v * ds(1)
    elif how == "part":
        residual -= u[0] * p.v * dx + u[1] * p.v * ds(1)
    else:
        walls = [DirichletBC(p.V, Function(p.V).interpolate(2 * u) if how == "copied values" else u, 1)]
    solve(residual == 0, y, walls)
    return p.cost(y)


@pytest.mark.parametrize(
    "element, how, name",
    [
        (("CG", 2), "flux", "the control"),
        (("DG", 0), "flux", "the control"),
        (("CG", 1), "values", "the control"),
        (("DG", 0), "copied values", "the control"),
        (("CG", 1), "part", "control 1"),
        (("R", 0), "flux", None),
    ],
)
@pytest.mark.quick_cases(1)
def test_a_forgotten_measure_is_named(element, how, name, caplog):
    plate = Plate(2)
    U = FunctionSpace(plate.mesh, *element)
    U, measure = (plate.U * U, {1: ds(1)}) if how == "part" else (U, ds(1))
    plate.problem(lambda u: on_the_boundary(plate, u, how), U, measure=measure)
    assert not caplog.messages
    plate.problem(lambda u: on_the_boundary(plate, u, how), U)
    expected = f"The model uses {name} only on facets, but its measure is dx. Pass measure=ds(...)."
    assert caplog.messages == [expected] * (name is not None)


def test_an_error_inside_petsc_is_placed_in_the_users_file():
    with pytest.raises(PETSc.Error) as caught:
        PETSc.KSP().create().setType("no such type")
    assert "at test_errors.py:" in dcocp.errors.described(caught.value)
