import functools
import os
import subprocess
import sys
import uuid
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyadjoint
import pytest
from common import paper_example
from firedrake import *
from firedrake.petsc import PETSc

import dcocp
from dcocp.compiler.derivatives import Linearisation
from dcocp.compiler.solves import LinearSolve

ROOT = Path(__file__).parent.parent
HANG = 7200  # seconds to wait for another process. One that loops meets the limit on CPU time long before.
example = functools.cache(lambda number, n, alpha=1e-3, share=0.1: paper_example(number, n, alpha, share)[0])


class Plate:
    """Example 1's mesh, spaces and target, to build models from."""

    def __init__(self, n=8, mesh=None):
        self.mesh = mesh or UnitSquareMesh(n, n)
        self.V, self.U = FunctionSpace(self.mesh, "CG", 1), FunctionSpace(self.mesh, "DG", 0)
        self.x = x = SpatialCoordinate(self.mesh)
        self.target = Function(self.V).interpolate(sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6)
        self.v, self.bc = TestFunction(self.V), DirichletBC(self.V, 0, "on_boundary")
        self.a = inner(grad(TrialFunction(self.V)), grad(self.v)) * dx

    def state(self, source, **options):
        y = Function(self.V)
        solve(inner(grad(y), grad(self.v)) * dx - source * self.v * dx == 0, y, self.bc, **options)
        return y

    def cost(self, y):
        return assemble(0.5 * (y - self.target) ** 2 * dx), y

    def model(self, u):
        return self.cost(self.state(u))

    def problem(self, model=None, space=None, **settings):
        settings = {"alpha": 1e-3, "penalty": dcocp.L1MinusL2(1e-3), "bounds": (-20, 20)} | settings
        return dcocp.ControlProblem(model or self.model, space or self.U, **settings)

    def matrices(self):
        """Return H, b and c of F = u.Hu/2 + b.u + c and the cell areas, by dense linear algebra."""
        K = assemble(self.a, bcs=self.bc).M.values
        B = assemble(TrialFunction(self.U) * self.v * dx).M.values
        M = assemble(TrialFunction(self.V) * self.v * dx).M.values
        B[self.bc.nodes] = 0
        S, d = np.linalg.solve(K, B), self.target.dat.data_ro
        return S.T @ M @ S, -S.T @ M @ d, d @ M @ d / 2, assemble(TestFunction(self.U) * dx).dat.data_ro.copy()


def replayed(problem):
    other = problem.replace()
    other._functional = problem._functional.replayed()
    return other


def at(functional, values):
    """Return the control with these nodal values."""
    return dcocp.space.Control(functional.layout, values)


def values(u):
    return u.dat.data_ro.ravel()


def distance(u, w):
    return norm(u - w) / norm(w)


@contextmanager
def users_tape():
    with pyadjoint.set_working_tape() as tape, pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        yield tape


def command(script, *arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *(["-m", "mpi4py"] if ranks > 1 else []), str(script), *map(str, arguments)]


ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_"))} | {
    "PYTHONPATH": os.pathsep.join(str(ROOT / folder) for folder in ("", "paper", "tests")),
    "MPLBACKEND": "Agg",
    "OMP_NUM_THREADS": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    # Shared memory only. "^tcp" alone would undo Debian's own exclusions.
    "OMPI_MCA_btl": "^tcp,ofi,openib,uct",
    # The ranks share the cores with other tests.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def _one_core():
    """Ranks that share a core take quick turns. One that shares with another test waits for it at each reduction."""
    if hasattr(os, "sched_setaffinity") and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})


def launch(script, *arguments, ranks=1):
    """Run a script to its end, and return what it printed. A hang is a failure."""
    line = command(script, *arguments, ranks=ranks)
    done = subprocess.run(line, env=ENVIRONMENT, capture_output=True, text=True, timeout=HANG, preexec_fn=_one_core)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_solves_the_model(model, result, alpha):
    """By plain Firedrake: the result has the model's cost, and F + alpha/2 ||u||^2 has no slope there."""
    U, u = result.control.function_space(), result.control.dat.data_ro
    weights = assemble(inner(Function(U).assign(1), TestFunction(U)) * dx).dat.data_ro

    def f(values):
        control = Function(U)
        control.dat.data_wo[:] = values
        answer = model(control)
        cost = answer[0] if isinstance(answer, tuple) else answer
        return float(cost) + alpha / 2 * U.comm.allreduce((weights * values**2).sum())

    assert abs(f(u) - result.objective) <= 1e-8 * abs(result.objective)
    d = 1e-4 * max(U.comm.allgather(abs(u).max(initial=0))) * np.random.default_rng(0).random(u.shape)
    assert abs(f(u + d) - f(u - d)) <= 1e-4 * abs(f(d) - f(-d))


def crash_at(iteration):
    def callback(record, control):
        if record.iteration == iteration:
            raise KeyError

    return callback


@contextmanager
def fault(kind):
    """Spoil the compiler in a way that does not show at u = 0."""
    forward, spread = LinearSolve.forward, Linearisation.spread

    def wrong_value(self):
        forward(self)
        self.output.value.scale(1.001)

    with pytest.MonkeyPatch.context() as patch:
        if kind == "value":
            patch.setattr(LinearSolve, "forward", wrong_value)
        else:
            patch.setattr(Linearisation, "spread", lambda self, multiplier: spread(self, 1.01 * multiplier))
        yield


def faulty_result(kind):
    with fault(kind):
        return Plate(4).problem(penalty=dcocp.L1(1e-3)).solve()


class Arctan(dcocp.Penalty):
    def h(self, u, space):
        return space.integral(self.beta * (abs(u) - np.arctan(abs(u))))

    def subgradient(self, u, space):
        return self.beta * np.sign(u) * u**2 / (1 + u**2)


@functools.cache
def hot_spot(n=8, steps=4):
    plate, dt = Plate(n), 1 / steps
    x, z = plate.x
    spots = [exp(-((x - Constant(0.25 + k * dt / 2)) ** 2 + (z - 0.45) ** 2) / 0.03) for k in range(steps)]
    spots = [Function(plate.V).interpolate(spot) for spot in spots]

    def model(u):
        states, v = [Function(plate.V)], plate.v
        for control in u:
            y = Function(plate.V)
            solve(((y - states[-1]) / dt - control) * v * dx + 0.1 * inner(grad(y), grad(v)) * dx == 0, y, plate.bc)
            states.append(y)
        return sum(dt * assemble((y - w) ** 2 / 2 * dx) for y, w in zip(states[1:], spots, strict=True)), states[1:]

    return plate.problem(model, [plate.U] * steps, alpha=1e-4, measure=dt * dx(plate.mesh), bounds=(0, 10))


def rows(result):
    return np.array([values(u) for u in result.control])


def control_space(mesh, family, degree):
    if family == "Quadrature":
        return FunctionSpace(mesh, FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme="default"))
    return FunctionSpace(mesh, family, degree)


def state(u, y):
    return y


def total(u, y):
    return assemble(u * dx)


def mass(multiplier):
    V = multiplier.function_space()
    return V.comm.allreduce(values(assemble(TestFunction(V) * dx)) @ values(multiplier))


@contextmanager
def petsc_calls():
    """Yield a dict that afterwards holds how often PETSc's own log saw each of these routines."""
    PETSc.Log.begin()
    stage = PETSc.Log.Stage(f"calls {uuid.uuid4()}")  # an event that has once failed stops counting in its stage
    calls = {}
    with stage:
        yield calls
    for name in ("MatSOR", "MatLUFactorNum", "MatCholFctrNum"):
        calls[name] = PETSc.Log.Event(name).getPerfInfo(stage.id)["count"]
