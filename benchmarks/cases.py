"""Runs one case in this process, and prints what it measured as JSON. Usage: cases.py NAME N [JSON]

A case first runs on a tiny mesh, so that no timing includes the compilation of kernels.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import applications
import lbfgsb
import numpy as np
import rivals
from firedrake import *
from firedrake.petsc import PETSc

import dcocp
from dcocp.compiler.assembler import Assembler
from dcocp.compiler.operators import Counts, Factorised, Restriction
from dcocp.compiler.options import SolveOptions
from dcocp.tape.snapshots import Snapshots

sys.path[:0] = [str(Path(__file__).parent.parent / folder) for folder in ("paper", "tests")]
Timed = Callable[[], dict[str, Any]]  # each case prepares its mesh and data, and returns the part to time
TINY = 6
KERNELS = ["MatSolve", "MatCholFctrSym", "MatCholFctrNum", "ParLoopExecute", "CreateSparsity", "MatZeroInitial"]


def solved(problem: dcocp.ControlProblem, replay: bool = False, method: str = "{}") -> dict[str, Any]:
    """`method` is the source of a dict of options for solve, in dcocp's names."""
    if replay:
        problem._functional = problem._functional.replayed()
    result = problem.solve(**{"tol": rivals.TOL, "progress": False} | eval(method, vars(dcocp)))
    assert result.converged, result
    return {"f": result.objective, "solves": result.pde_solves, "iterations": result.iterations}


def example_problem(e: rivals.Example, alpha: float, **settings: Any) -> dcocp.ControlProblem:
    def model(u: Function) -> tuple[float, Function]:
        y = Function(e.V)
        solve(action(e.a, y) - u * e.v * dx == 0, y, e.bc)
        return assemble(0.5 * (y - e.target) ** 2 * dx), y

    settings = {"penalty": dcocp.L1MinusL2(rivals.BETA), "bounds": (-20, 20)} | settings
    return dcocp.ControlProblem(model, e.U, alpha=alpha, **settings)


def example(n: int, alpha: float = rivals.ALPHA, verify: bool = True, **options: Any) -> Timed:
    e = rivals.Example(n)
    return lambda: solved(example_problem(e, alpha, verify=verify), **options)


def plain_l1(
    n: int, alpha: float, bound: float, constraint: str = "", enough: float = -np.inf, tol: float = 1e-8
) -> Timed:
    e = rivals.Example(n)
    constraints = {
        "": [],
        "state": [dcocp.Constraint(lambda u, y: y, upper=0.1)],
        "integral": [dcocp.Constraint(lambda u, y: assemble(u * dx), 2, 2)],
    }
    settings = {"penalty": dcocp.L1(rivals.BETA), "bounds": (-bound, bound), "constraints": constraints[constraint]}
    return lambda: until(example_problem(e, alpha, **settings), enough, tol=tol)


def until(problem: dcocp.ControlProblem, enough: float, **options: Any) -> dict[str, Any]:
    result = problem.solve(callback=lambda record, _: record.f <= enough, progress=False, **options)
    assert result.verified and (result.converged or result.objective <= enough or "max_iterations" in options), result
    return {"f": result.objective, "first": result.history.f[0], "solves": result.pde_solves}


def application(n: int, name: str, size: dict[str, Any], **options: Any) -> Timed:
    """With the seconds of its building, of one plain run of the model, and of its linear algebra."""
    case = getattr(applications, name)(n, **size)
    controls, began = [Function(U).assign(0.1) for U in case.spaces()], time.perf_counter()
    case.run(controls)
    plain = time.perf_counter() - began

    def timed() -> dict[str, Any]:
        began, problem = time.perf_counter(), case.problem()
        built = time.perf_counter() - began
        found = until(problem, case.enough if n > TINY else np.inf, **options)
        return found | {
            "plain": plain,
            "building": built,
            "factorisations": problem._functional.engine.counts.factorisations,
        }

    return timed


def application_floor(n: int, name: str, solves: int, factorisations: int) -> Timed:
    """So many assemblies and factorisations, and so many solves, each between three sparse products."""
    e = rivals.Example(n)
    form = TrialFunction(e.V) * e.v * dx(scheme="KMV", degree=1) if name == "waves" else e.a
    matrix, mass = assemble(form, bcs=e.bc), assemble(TrialFunction(e.V) * e.v * dx).petscmat
    pc, (x, b) = PETSc.PC().create(), mass.createVecs()
    pc.setOperators(matrix.petscmat)
    pc.setType("jacobi" if name == "waves" else "cholesky")
    pc.setFactorSolverType("cholmod")
    x.set(1)

    def timed() -> dict[str, Any]:
        for _ in range(factorisations if n > TINY else 1):
            assemble(form, bcs=e.bc, tensor=matrix)
            pc.setUp()
        out = b.duplicate()
        for _ in range(solves if n > TINY else 1):
            mass.mult(x, b), mass.mult(x, b), pc.apply(b, out), mass.mult(out, b)
        return {"solves": solves}

    return timed


def pyadjoint_alone(n: int, name: str, size: dict[str, Any], enough: float, seconds: float) -> Timed:
    case = getattr(applications, name)(n, **size)
    return lambda: {"f": lbfgsb.minimise(case, enough if n > TINY else -np.inf, seconds if n > TINY else 3)}


def solver_object(n: int) -> Timed:
    """The model as the pyadjoint script writes it. Taping it costs a factorisation of its own."""
    e = rivals.Example(n)

    def model(u: Function) -> float:
        y = Function(e.V)
        problem = LinearVariationalProblem(e.a, u * e.v * dx, y, bcs=e.bc, constant_jacobian=True)
        LinearVariationalSolver(problem, solver_parameters=rivals.CHOLMOD).solve()
        return assemble(0.5 * (y - e.target) ** 2 * dx)

    return lambda: solved(dcocp.ControlProblem(model, e.U, alpha=1e-3, penalty=dcocp.L1MinusL2(1e-3), bounds=(-20, 20)))


def coarse_start(n: int) -> Timed:
    coarse, fine = rivals.Example(max(n // 4, 2)), rivals.Example(n)

    def timed() -> dict[str, Any]:
        start = example_problem(coarse, rivals.ALPHA).solve(tol=1e-3)
        result = example_problem(fine, rivals.ALPHA).solve(start, tol=rivals.TOL)
        return {"f": result.objective, "solves": result.pde_solves}

    return timed


def rival(n: int, script: str, **options: Any) -> Timed:
    e = rivals.Example(n)
    return lambda: dict(zip(("f", "solves"), getattr(rivals, script)(e, **options), strict=True))


def floor(n: int, solves: int) -> Timed:
    e = rivals.Example(n)

    def timed() -> dict[str, Any]:
        nodes = Restriction(e.a, [Snapshots().condition(e.bc)])
        operator, x = Factorised(e.a, nodes, SolveOptions(), Counts()), nodes.free.duplicate()
        operator.update(Assembler(e.a), final=True)
        for _ in range(solves):
            operator.solve(nodes.free, x)
        return {"solves": solves}

    return timed


def demo(n: int, name: str, **options: Any) -> Timed:
    """A demo builds its own mesh, so that is timed too."""
    from run_demos import Demo

    return lambda: solved(Demo(name).build(n), **options)


def paper(n: int, number: int, **options: Any) -> Timed:
    """The solve alone, which is all that the choice of method affects."""
    from common import paper_example

    problem = paper_example(number, n, 1e-3 if number == 1 else 1e-4, 0.1)[0]
    return lambda: solved(problem, **options)


def in_kernels() -> float:
    return sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in KERNELS)


def measure(name: str, n: int, /, repeats: int = 1, **options: Any) -> dict[str, Any]:
    case = globals()[name]
    case(TINY, **options)()
    PETSc.Log.begin()
    runs = []
    for _ in range(repeats):
        timed = case(n, **options)
        COMM_WORLD.barrier()
        kernels, began = in_kernels(), time.perf_counter()
        found = timed()
        seconds = time.perf_counter() - began
        peak = COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
        runs.append(found | {"seconds": seconds, "kernels": (in_kernels() - kernels) / seconds, "GB": peak})
    return min(runs, key=lambda run: run["seconds"]) | {"GB": runs[0]["GB"]}


if __name__ == "__main__":
    answer = measure(sys.argv[1], int(sys.argv[2]), **json.loads(sys.argv[3] if sys.argv[3:] else "{}"))
    if COMM_WORLD.rank == 0:
        print(json.dumps(answer))
