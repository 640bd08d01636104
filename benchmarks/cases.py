"""The cases. Each prepares its mesh and data, and returns the part to time, which returns what it found.

As a program, this measures one and prints that as JSON. Usage: cases.py NAME N [JSON]
"""

import gc
import json
import signal
import sys
from collections.abc import Callable
from logging import ERROR, getLogger
from pathlib import Path
from time import process_time
from typing import Any

import applications
import kinds
import lbfgsb
import limits
import numpy as np
import rivals
from firedrake import *
from firedrake.petsc import PETSc
from petsctools import OptionsManager

import dcocp
from dcocp.compiler.assembler import Assembler
from dcocp.compiler.operators import SIMPLICIAL, Counts, Factorised, Restriction
from dcocp.compiler.options import SolveOptions
from dcocp.dc.history import Record
from dcocp.direct_solver import SUPERNODAL
from dcocp.tape.snapshots import Snapshots

getLogger("dcocp").setLevel(ERROR)  # stopping early is no news here
Found = dict[str, Any]
Timed = Callable[[], Found]
TINY, FEW_STEPS = 6, 20  # a case first runs at this size, so that no timing includes the compilation of kernels
CUT_OFF = 300  # CPU seconds, for a case with a limit
EXAMPLE = {"alpha": rivals.ALPHA, "penalty": dcocp.L1MinusL2(rivals.BETA), "bounds": (-rivals.BOUND, rivals.BOUND)}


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
    found["steps"] = int(result.history.inner_iterations.sum())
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


def cube_model(n: int) -> tuple[Callable[[Function], Any], Any]:
    mesh = UnitCubeMesh(n, n, n)
    V, U, (x, y, z) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * y) * sin(pi * z) * exp(2 * x) / 6)
    return dcocp.elliptic(V, target, solver_parameters=limits.MULTIGRID), U


def cube(n: int) -> Timed:
    model, U = cube_model(n)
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


def peer(n: int, solver: str, **settings: float) -> Timed:
    """An interior point code on the example with a limit on the state. It gets its matrices for free."""
    program = rivals.LimitedState(rivals.Example(n), **settings)
    minimise = getattr(program, solver)()

    def timed() -> Found:
        x, steps = minimise()
        return {"f": program.f(x), "steps": steps}

    return timed


def limited(n: int, name: str, steps: int | None = None, constrained: bool = True) -> Timed:
    case = (vars(limits) | vars(kinds))[name](n, *length(n, steps))

    def timed() -> Found:
        problem = case.problem(constrained)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
        signal.setitimer(signal.ITIMER_PROF, CUT_OFF)
        result = problem.solve(case.start, progress=False)
        is_cut_off = signal.setitimer(signal.ITIMER_PROF, 0)[0] == 0
        assert is_cut_off or (result.converged and result.verified), result
        return {"f": result.objective, "solves": result.pde_solves, "cut off": is_cut_off}

    return timed


def slsqp(n: int) -> Timed:
    farm = limits.Turbines(n)
    return lambda: dict(zip(("f", "solves"), rivals.slsqp(farm), strict=True))


def length(n: int, steps: int | None) -> list[int]:
    """Return a case's argument for its number of time steps, if it has one."""
    return [] if steps is None else [steps if n > TINY else FEW_STEPS]


def named(name: str, n: int, steps: int | None) -> applications.Application:
    return getattr(applications, name)(n, *length(n, steps))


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
    options = OptionsManager({"pc_type": "jacobi"} if lumped else SUPERNODAL | SIMPLICIAL, None)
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


def peak_memory() -> float:
    """Return the most gigabytes held so far, on all ranks. `getrusage` would count those of the parent process."""
    kilobytes = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return COMM_WORLD.allreduce(int(kilobytes)) / 1e6


def measure(case: str, n: int, /, repeats: int = 1, **options: Any) -> Found:
    """Return what the quickest run found, with its CPU seconds, and the peak memory before and after the first."""
    globals()[case](min(n, TINY), **options)()
    idle = peak_memory()
    runs = []
    for _ in range(repeats):
        timed = globals()[case](n, **options)
        gc.collect()
        COMM_WORLD.barrier()
        began = process_time()
        found = timed()
        runs.append(found | {"seconds": process_time() - began, "GB": peak_memory()})
    return min(runs, key=lambda run: run["seconds"]) | {"GB": runs[0]["GB"], "idle GB": idle}


if __name__ == "__main__":
    answer = measure(sys.argv[1], int(sys.argv[2]), **json.loads(sys.argv[3] if sys.argv[3:] else "{}"))
    if COMM_WORLD.rank == 0:
        print(json.dumps(answer))
