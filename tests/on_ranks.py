"""What test_mpi.py runs on one rank and on two. Usage: on_ranks.py TASK FOLDER"""

import json
import os
import resource
import signal
import sys
from pathlib import Path

import bad_data
import idioms
import numpy as np
import pytest
import random_models
from firedrake import *
from helpers import HANG, Plate, control_space, example, faulty_result, hot_spot, mass, replayed, state, total
from mpi4py import MPI
from rods import Rod

import dcocp
from dcocp.choices import search
from dcocp.relaxation import rounding
from dcocp.relaxation.envelope import Segment
from dcocp.space.groups import Singletons


def summary(result):
    """Numbers that do not depend on the partition."""
    u = result.control
    x = SpatialCoordinate(u.function_space().mesh())
    return [result.objective, result.support, float(assemble(u * exp(x[0] + 2 * x[1]) * dx))]


def plate_in(family, degree):
    plate = Plate(6)
    return plate.problem(space=control_space(plate.mesh, family, degree))


SAVED = {"DG1": ("DG", 1), "KMV": ("KMV", 2), "Quadrature": ("Quadrature", 3)}


def at_a_few_points(plate):
    """Only one of two ranks has a halo, and both must still take part in each collective copy."""
    halves = UnitSquareMesh(8, 8, distribution_parameters={"partitioner_type": "simple"})  # alike in every PETSc
    P = FunctionSpace(VertexOnlyMesh(halves, [(0.2, 0.15), (0.8, 0.85), (0.45, 0.47)]), "DG", 0)
    assert COMM_WORLD.size == 1 or set(COMM_WORLD.allgather(P.node_set.total_size > P.node_set.size)) == {True, False}
    return plate.problem(lambda u: assemble((u - 1) ** 2 * dx), P)


def solve_and_save(folder):
    plate, hard = Plate(), example(1, 16, 1e-4, 0.5)
    corner = conditional(plate.x[0] + plate.x[1] < 0.4, 1, 0) * dx
    lonely = plate.problem(measure=corner, penalty=dcocp.L1(1e-5))
    assert COMM_WORLD.size == 1 or 0 in COMM_WORLD.allgather(len(lonely._regulariser.layout.weights))
    problems = {
        "example": example(1, 16),
        "replay": replayed(Plate(4).problem()),
        "budget": Plate(12).problem(skewed, penalty=dcocp.SupportBudget(0.1), alpha=1e-5),
        "a rank without controls": lonely,
        "own communicator": Plate(mesh=UnitSquareMesh(4, 4, comm=MPI.COMM_SELF)).problem(),
    }
    found = {name: summary(problem.solve(tol=1e-11)) for name, problem in problems.items()}
    found["active set"] = summary(lonely.solve(tol=1e-11, inner=dcocp.ActiveSet()))
    found["coarse start"] = summary(example(1, 16).solve(example(1, 8).solve(), tol=1e-11))
    found["a rank without a halo"] = [at_a_few_points(plate).solve(tol=1e-11).objective]
    best = hard.solve("relaxation")
    assert hard.certify(best).gap < 1e-5 and lonely.check() and lonely.certify(lonely.solve()).gap < 1e-10
    if COMM_WORLD.rank == 0:  # on its own communicator, one rank may work alone
        assert problems["own communicator"].solve().converged
    for name, element in SAVED.items():
        result = plate_in(*element).solve(checkpoint=folder / f"{name}.h5", max_iterations=3)
        found[f"saved {name}"] = summary(result)
    return found


def structured(folder):
    """Groups and total variations, whose members and edges cross the ranks. Two resume from files, if those exist."""
    heat, poisson = hot_spot(), Plate(8).problem(skewed, alpha=1e-5, verify=False)
    plate, L1, TV, Group = Plate(8), dcocp.L1, dcocp.TV, dcocp.Group
    corner = conditional(plate.x[0] + plate.x[1] < 0.4, 1, 0) * dx
    problems = {
        "places": heat.replace(penalty=Group(L1(2e-3), "time") + TV(1e-3, "time"), verify=False),
        "times": heat.replace(penalty=Group(L1(2e-2), "space"), verify=False),
        "jumps": poisson.replace(penalty=L1(1e-3) + TV(1e-4)),
        "gradients": plate.problem(skewed, plate.V, alpha=1e-5, penalty=TV(1e-4), verify=False),
        "idle rank": plate.problem(skewed, measure=corner, alpha=1e-5, penalty=TV(1e-6), verify=False),
    }
    found = []
    for name, problem in problems.items():
        checkpoint = folder / f"{name}.h5" if name in ("times", "jumps") else None
        result = problem.solve(checkpoint=checkpoint)
        assert result.converged, name
        found += [result.objective, result.support] + ([problem.critical_beta()] if checkpoint else [])
    best = heat.replace(penalty=Group(dcocp.L0(0.01), "time"), verify=False).solve()
    assert best.converged and best.objective - best.lower_bound < 1e-4
    return found


def bounds(folder):
    """The relaxation's result and bound for each kind of penalty, with branching, and with an idle rank."""
    plate = Plate(12)
    problem = plate.problem(skewed, alpha=1e-5, verify=False)
    corner = conditional(plate.x[0] + plate.x[1] < 0.3, 1, 0) * dx
    cases = [
        {"penalty": dcocp.LogSum(3e-3 * (1 + plate.x[0]), 5)},
        {"penalty": dcocp.Levels([-20, 0, 10])},
        {"penalty": dcocp.SupportBudget(0.125)},
        {"penalty": dcocp.L0(1e-3), "measure": corner},
    ]
    results = [problem.replace(**case).solve("relaxation") for case in cases]
    results.append(problem.replace(penalty=dcocp.MCP(8e-3, 2)).solve())
    return [number for result in results for number in (result.objective, result.lower_bound)]


def choices(folder):
    """Branch and bound among numbers, among cells on both ranks, and with tangents."""
    plate = Plate(3)
    cells = plate.problem(skewed, alpha=1e-5, constraints=[dcocp.Constraint(state, upper=0.05)], verify=False)
    quartic = dcocp.Constraint(lambda u, states: assemble(states[0] ** 4 * dx), upper=0.27**4)
    problems = [
        cells.replace(penalty=dcocp.SupportBudget(3 / 18) + dcocp.TV(1e-5)),
        cells.replace(penalty=dcocp.Levels([-20, 0, 5])),
        Rod(9, seed=4).problem(alpha=1e-4, penalty=dcocp.SupportBudget(2 / 9), constraints=[quartic], verify=False),
    ]
    results = [problem.solve("relaxation") for problem in problems]
    assert all(result.optimality == "global minimum" for result in results)
    too_fine = cells.replace(penalty=dcocp.Levels([0, 5]), constraints=[dcocp.Constraint(total, 0.01, 0.02)])
    assert too_fine.solve().status == "infeasible"
    return [result.objective for result in results]


def exchanges(folder):
    """Among cells on both ranks: with all unknowns in the model, with a few directions, and with too few cells."""
    two = dcocp.SupportBudget(count=2)
    cells = Plate(2).problem(skewed, alpha=1e-5, penalty=two, verify=False)
    cubed = Plate(2).problem(
        lambda u: skewed(Function(u.function_space()).interpolate(u + u**3 / 100)),
        alpha=1e-5,
        penalty=two,
        verify=False,
    )
    results = [cubed.solve()]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "why_not", lambda F, regulariser: "there are too many unknowns")
        results.append(cells.replace(constraints=[dcocp.Constraint(state, upper=0.05)]).solve())
    assert all("exchange" in result.optimality for result in results)
    nearest = cells.replace(constraints=[dcocp.Constraint(total, lower=99)]).solve("relaxation")
    return [result.objective for result in results] + nearest.violation


def summed_up(folder):
    """Return the most by which sum-up rounding moves a cell's sum over its first steps."""
    layout = hot_spot()._regulariser.layout
    x, z, _, _, step = layout.positions().T
    u = 0.5 + 0.49 * np.sin(40 * x + 23 * z + step)
    rounded = rounding.sum_up(u, Segment(0 * u, 0 * u + 1), layout, Singletons(layout))
    errors = (rounded - u).reshape(len(layout.spaces), -1).cumsum(axis=0)
    return layout.max(abs(errors))


def skewed(u):
    """A model with no symmetry, so that round-off cannot pick between equally good supports."""
    plate = Plate(mesh=u.function_space().mesh())
    return plate.model(u * (1 + plate.x[1] / 7))


def load_and_resume(folder):
    found = {}
    for name, element in SAVED.items():
        found[f"saved {name}"] = summary(loaded := dcocp.load(folder / f"{name}.h5"))
        assert plate_in(*element).objective(loaded) == pytest.approx(loaded.objective, rel=1e-12)
        resumed, whole = plate_in(*element).solve(checkpoint=folder / f"{name}.h5"), plate_in(*element).solve()
        assert resumed.converged and resumed.history.f == pytest.approx(whole.history.f, rel=1e-10)
    return found


def memory_growth(folder):
    """Return the growth of the peak over 100 solves, in units of one state vector."""
    peaks, problem = [], example(1, 64).replace(verify=False)  # Firedrake's own solve leaves garbage in cycles
    for solves in (10, 100):
        for _ in range(solves):
            problem.solve(tol=1e-3)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return COMM_WORLD.allreduce(peaks[1] - peaks[0]) * 1024 / (8 * 65**2)


def fail_together(folder):
    for make, message in bad_data.DATA.values():
        with pytest.raises(ValueError, match=message):
            make(Plate(4))
    with pytest.raises(ValueError, match="truncated"):
        dcocp.load(folder / "truncated.h5")

    class WrongOnOneRank(dcocp.Extrapolation):
        def propose(self, k, latest):
            return latest[-1][COMM_WORLD.rank :]

    assert "propose's point" in example(1, 8).solve(extrapolation=WrongOnOneRank()).message

    def ctrl_c_on_one_rank(record, control):
        if COMM_WORLD.rank == 1 and record.iteration == 2:
            os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    return [
        example(1, 8).solve(callback=callback).status
        for callback in (ctrl_c_on_one_rank, lambda *_: COMM_WORLD.rank == 1)
    ]


def judge_together(folder):
    """Faults are found on every rank, and each kind of step agrees with plain runs."""
    for name in (
        "two_pins_on_one_operator",
        "boundary_data_in_the_control",
        "point_loads",
        "a_mean_in_a_real_function",
    ):
        idioms.assert_is_compiled_and_solved(name)
    idioms.assert_the_system_inverts_the_hessian("boundary_data_in_the_control")
    assert {random_models.judge(seed) for seed in range(16)} == {"right"}
    return [faulty_result(kind).status for kind in ("value", "gradient")]


def constrained(folder):
    """Solve with constraints, from the folder's checkpoint if it has one. Leave one there."""
    limits = [dcocp.Constraint(state, upper=0.1), dcocp.Constraint(total, 1, 1)]
    problem = Plate(8).problem(alpha=1e-4, penalty=dcocp.L1(1e-3), bounds=(-30, 30), constraints=limits)
    path = folder / "limits.h5"
    assert problem.replace(constraints=[dcocp.Constraint(total, 99)]).solve().status == "infeasible"
    resumes = COMM_WORLD.bcast(path.exists())
    result = problem.solve(checkpoint=path if resumes else None)
    problem.solve(checkpoint=path, max_iterations=3)
    assert result.converged and result.verified and problem.certify(result).gap < 1e-6
    return [result.objective, mass(result.multipliers[0]), result.multipliers[1]]


def awkward_meshes(folder):
    """A periodic mesh, from the folder's checkpoint if it has one; a rank with no group; a mesh with no overlap."""
    mesh = PeriodicUnitSquareMesh(5, 5)
    V = FunctionSpace(mesh, "CG", 1)
    target = Function(V).interpolate(sin(2 * pi * SpatialCoordinate(mesh)[0]))

    def model(u):
        y = Function(V)
        v = TestFunction(V)
        solve((inner(grad(y), grad(v)) + (y - u) * v) * dx == 0, y)
        return assemble((y - target) ** 2 * dx), y

    limit = dcocp.Constraint(state, upper=0.01)
    periodic = dcocp.ControlProblem(model, V, alpha=1e-2, constraints=[limit], verify=False)
    path = folder / "periodic.h5"
    resumes = COMM_WORLD.bcast(path.exists())
    results = [periodic.solve(checkpoint=path if resumes else None)]
    periodic.solve(checkpoint=path, max_iterations=2)

    heat = hot_spot()
    x, z = SpatialCoordinate(heat._regulariser.layout.spaces[0].mesh())
    corner = conditional(x + z < 0.4, 1, 0) * dx
    for penalty in (dcocp.L1(1e-5), dcocp.SupportBudget(0.5)):
        grouped = heat.replace(penalty=dcocp.Group(penalty, "time"), measure=corner, verify=False)
        assert COMM_WORLD.size == 1 or 0 in COMM_WORLD.allgather(len(grouped._regulariser.layout.weights))
        results.append(grouped.solve("relaxation"))
    assert all(result.converged for result in results)

    if COMM_WORLD.size > 1:
        apart = UnitSquareMesh(4, 4, distribution_parameters={"overlap_type": (DistributedMeshOverlapType.NONE, 0)})
        with pytest.raises(ValueError, match="penalty is a TV.*no overlap"):
            Plate(mesh=apart).problem(penalty=dcocp.TV(1e-3))
    return [result.objective for result in results]


if __name__ == "__main__":
    dcocp.interrupts.PATIENCE = HANG  # on a busy machine, one rank may meet an error long after the other
    answer = globals()[sys.argv[1]](Path(sys.argv[2]))
    if COMM_WORLD.rank == 0:
        print("\n" + json.dumps(answer))
