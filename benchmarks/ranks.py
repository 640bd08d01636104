"""What a solve holds and sends on several ranks, for table.py.

Usage: ranks.py CASE N FOLDER, or ranks.py iterations N COUNT
"""

import json
import sys
import tracemalloc
from pathlib import Path

import cases
import limits
import rivals
from firedrake import *
from mpi4py import MPI

import dcocp

PENALTIES = {"TV": dcocp.TV(1e-4), "relaxed": dcocp.Levels([-10, 0, 10])}


def largest_arrays(case: str, n: int, folder: Path) -> dict[str, float]:
    """Return the most megabytes that Python and NumPy take on any rank during the solve. PETSc's do not count."""
    problem = cases.example_problem(rivals.Example(n), solver_parameters=limits.MULTIGRID, verify=False)
    problem = problem.replace(penalty=PENALTIES[case]) if case in PENALTIES else problem
    options = {} if case in PENALTIES else {"checkpoint": folder / f"{case}_{n}_{COMM_WORLD.size}.h5"}
    if case == "resumed":
        problem.solve(max_iterations=2, **options)
    tracemalloc.start()
    result = problem.solve(progress=False, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    return {"MB": COMM_WORLD.allreduce(peak, MPI.MAX) / 1e6}


def iterations(n: int, count: int) -> dict[str, float]:
    """Take so many iterations of the cube with multigrid."""
    problem = dcocp.ControlProblem(*cases.cube_model(n), **cases.EXAMPLE, verify=False)
    PETSc.Log.begin()
    with PETSc.Log.Event("iterations") as event:
        result = problem.solve(max_iterations=count, progress=False)
    log = event.getPerfInfo()
    halos = {"messages": log["numMessages"], "kB": log["messageLength"] / 1e3}  # sent and received
    return {"iterations": result.iterations, "solves": result.pde_solves} | halos


if __name__ == "__main__":
    case, n = sys.argv[1], int(sys.argv[2])
    if case == "iterations":
        answer = iterations(n, int(sys.argv[3]))
    else:
        largest_arrays(case, 24, Path(sys.argv[3]))  # so that imports and kernels do not count
        answer = largest_arrays(case, n, Path(sys.argv[3]))
    if COMM_WORLD.rank == 0:
        print(json.dumps(answer))
