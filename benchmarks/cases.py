"""The cases. Each prepares its mesh and data, and returns the part to time, which returns what it found.

As a program, this measures one and prints that as JSON. Usage: cases.py NAME N [JSON]
"""

import gc
import json
import resource
import sys
from collections.abc import Callable
from logging import ERROR, getLogger
from time import process_time
from typing import Any

import applications
import lbfgsb
import numpy as np
import rivals
from firedrake import *
from firedrake.petsc import PETSc
from petsctools import OptionsManager

import dcocp
from dcocp.compiler.assembler import Assembler
from dcocp.compiler.operators import CHOLMOD, SIMPLICIAL, Counts, Factorised, Restriction
from dcocp.compiler.options import SolveOptions
from dcocp.dc.history import Record
from dcocp.tape.snapshots import Snapshots

getLogger("dcocp").setLevel(ERROR)  # stopping early is no news here
Found = dict[str, Any]
Timed = Callable[[], Found]
TINY, FEW_STEPS = 6, 20  # a case first runs at this size, so that no timing includes the compilation of kernels
EXAMPLE = {"alpha": rivals.ALPHA, "penalty": dcocp.L1MinusL2(rivals.BETA), "bounds": (-rivals.BOUND, rivals.BOUND)}
MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}


def solved(problem: dcocp.ControlProblem, enough: float = -np.inf, **options: Any) -> Found:
    """Solve until f is at most `enough`, or to the end."""
    began, trace = process_time(), []

    def is_enough(record: Record, _: Function) -> bool:
        trace.append((record.f, process_time() - began))
        return record.f <= enough

    result = problem.solve(callback=is_enough, progress=False, **options)
    assert result.converged or result.objective <= enough, result
    assert result.verified is not False, result
    found = {"f": result.objective, "first": result.history.f[0], "solves": result.pde_solves}
    return found | {"trace": trace, "compiled": result.replay_reason is None}


def example_problem(e: rivals.Example, **settings: Any) -> dcocp.ControlProblem:
    def model(u: Function) -> tuple[float, Function]:
        y = Function(e.V)
        solve(action(e.a, y) - u * e.v * dx == 0, y, e.bc)
        return assemble(0.5 * (y - e.target) ** 2 * dx), y

    return dcocp.ControlProblem(model, e.U, **EXAMPLE | settings)


def example(n: int, method: str = "", replay: bool = False, **settings: Any) -> Timed:
    """`method` is the source of arguments for solve, in dcocp's names."""
    e, options = rivals.Example(n), eval(f"dict({method})", dict(vars(dcocp)))

    def timed() -> Found:
        problem = example_problem(e, **settings)
        if replay:
            problem._functional = problem._functional.replayed()
        return solved(problem, tol=rivals.TOL, **options)

    return timed


def example_floor(n: int, solves: int) -> Timed:
    e = rivals.Example(n)

    def timed() -> Found:
        nodes = Restriction(e.a, [Snapshots().condition(e.bc)])
        operator, x = Factorised(e.a, nodes, SolveOptions(), Counts()), nodes.free.duplicate()
        operator.update(Assembler(e.a), final=True)
        for _ in range(solves):
            operator.solve(nodes.free, x)
        return {"solves": solves}

    return timed


def cube(n: int) -> Timed:
    mesh = UnitCubeMesh(n, n, n)
    V, U, (x, y, z) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * y) * sin(pi * z) * exp(2 * x) / 6)
    model = dcocp.elliptic(V, target, solver_parameters=MULTIGRID)
    return lambda: solved(dcocp.ControlProblem(model, U, **EXAMPLE), tol=rivals.TOL)


def plain_l1(n: int, alpha: float, bound: float, constraint: str = "", **options: Any) -> Timed:
    e = rivals.Example(n)
    constraints = {
        "": [],
        "state": [dcocp.Constraint(lambda u, y: y, upper=0.1)],
        "integral": [dcocp.Constraint(lambda u, y: assemble(u * dx), 2, 2)],
    }
    settings = {"penalty": dcocp.L1(rivals.BETA), "bounds": (-bound, bound), "constraints": constraints[constraint]}
    return lambda: solved(example_problem(e, alpha=alpha, **settings), **options)


def variation(n: int) -> Timed:
    e = rivals.Example(n)
    return lambda: solved(example_problem(e, alpha=1e-5, penalty=dcocp.TV(1e-4), bounds=(-30, 30)))


def grouped(n: int, over: str, plain: bool) -> Timed:
    case = applications.two_plates(n) if over == "components" else named("heat", n, 50)
    penalty = dcocp.L1(case.beta) if plain else dcocp.Group(dcocp.L1(case.beta), over)
    return lambda: solved(case.problem().replace(penalty=penalty))


def rival(n: int, script: str, **options: Any) -> Timed:
    e = rivals.Example(n)
    return lambda: dict(zip(("f", "solves"), getattr(rivals, script)(e, **options), strict=True))


def named(name: str, n: int, steps: int | None) -> applications.Application:
    return getattr(applications, name)(n, *([] if steps is None else [steps if n > TINY else FEW_STEPS]))


def application(n: int, name: str, steps: int | None = None, enough: float = -np.inf, verify: bool = True) -> Timed:
    case = named(name, n, steps)

    def timed() -> Found:
        began, problem = process_time(), case.problem(verify=verify)
        building, counts = process_time() - began, problem._functional.engine.counts
        before, found = counts.factorisations, solved(problem, np.inf if n == TINY and enough > -np.inf else enough)
        return found | {"building": building, "factorisations": counts.factorisations - before}

    return timed


def plain_run(n: int, name: str, steps: int | None) -> Timed:
    case = named(name, n, steps)
    return lambda: {"f": case.run([Function(U).assign(0.1) for U in case.spaces()])}


def application_floor(n: int, lumped: bool, solves: int, factorisations: int) -> Timed:
    """So many assemblies and factorisations, and so many solves, each with three sparse products."""
    e = rivals.Example(n)
    product = TrialFunction(e.V) * e.v
    mass = assemble(product * dx).petscmat
    assembled = Assembler(product * dx(scheme="KMV", degree=1) if lumped else e.a + product * dx)
    ksp, (x, b), out = PETSc.KSP().create(), mass.createVecs(), mass.createVecLeft()
    ksp.setOperators(assembled())
    options = OptionsManager({"pc_type": "jacobi"} if lumped else CHOLMOD | SIMPLICIAL, None)
    options.set_from_options(ksp)
    with options.inserted_options():
        (pc := ksp.getPC()).setUp()
    x.set(1)

    def timed() -> Found:
        for _ in range(factorisations if n > TINY else 1):
            assembled(), pc.setUp()
        for _ in range(solves if n > TINY else 1):
            mass.mult(x, b), mass.mult(x, b), pc.apply(b, out), mass.mult(out, b)
        return {}

    return timed


def pyadjoint_alone(n: int, name: str, steps: int | None, enough: float, seconds: float) -> Timed:
    case = named(name, n, steps)
    return lambda: {"f": lbfgsb.minimise(case, *((enough, seconds) if n > TINY else (-np.inf, 0)))}


def measure(case: str, n: int, /, repeats: int = 1, **options: Any) -> Found:
    """Return what the quickest run found, with its CPU seconds and this process's peak memory after the first."""
    globals()[case](TINY, **options)()
    runs = []
    for _ in range(repeats):
        timed = globals()[case](n, **options)
        gc.collect()
        COMM_WORLD.barrier()
        began, found = process_time(), timed()
        seconds = process_time() - began
        peak = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
        runs.append(found | {"seconds": seconds, "GB": peak})
    return min(runs, key=lambda run: run["seconds"]) | {"GB": runs[0]["GB"]}


if __name__ == "__main__":
    answer = measure(sys.argv[1], int(sys.argv[2]), **json.loads(sys.argv[3] if sys.argv[3:] else "{}"))
    if COMM_WORLD.rank == 0:
        print(json.dumps(answer))
