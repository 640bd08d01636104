"""Each feature once, on a small mesh. Usage: every_feature.py FOLDER

On four ranks the first has no cell, and the last no node in the control's region.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from helpers import HANG, Plate, mass, state, total

import dcocp
from dcocp import L0, L1, TV, Constraint, Group, Levels, SupportBudget
from dcocp.space import ordering

N = 6


def strips(name="strips"):
    """The ranks that have cells get a strip each."""
    cells = 2 * N**2
    sizes = {1: [cells], 2: [cells // 2] * 2, 4: [0, *[cells // 3] * 3]}[COMM_WORLD.size]
    first = COMM_WORLD.rank == 0
    partition = (np.array(sizes, "i") * first, np.arange(cells * first, dtype="i"))
    mesh = UnitSquareMesh(N, N, distribution_parameters={"partition": partition}, distribution_name=name)
    assert COMM_WORLD.allgather(mesh.cell_set.size) == sizes
    return mesh


class Features:
    """Each public method returns numbers that the partition must not change."""

    def __init__(self, folder):
        self.folder = folder
        self.plate = plate = Plate(mesh=strips())
        self.x, self.z = plate.x
        self.region = conditional(self.z < 0.6, 1, 0) * dx
        self.problem = plate.problem(self._skewed, alpha=1e-4, penalty=L1(1e-3), measure=self.region)
        assert COMM_WORLD.size < 4 or COMM_WORLD.allgather(len(self.problem._regulariser.layout.weights))[3] == 0
        self.heat = plate.problem(self._heat, [plate.U] * 3, alpha=1e-4, measure=self.region, verify=False)

    def _skewed(self, u):
        return self.plate.model(u * (1 + self.z / 7))

    def _heat(self, u):
        plate = self.plate
        states = [Function(plate.V)]
        for control in u:
            y = Function(plate.V)
            change = (9 * (y - states[-1]) - control * (1 + self.z / 7)) * plate.v * dx
            solve(change + inner(grad(y), grad(plate.v)) * dx == 0, y, plate.bc)
            states.append(y)
        return sum(plate.cost(y)[0] for y in states[1:]), states[1:]

    def _solved(self, problem=None, initial=None, **changes):
        result = (problem or self.problem).replace(**{"verify": False} | changes).solve(initial)
        assert result.converged and result.verified is not False, result
        return [result.objective, result.support]

    def inner_solvers(self):
        results = [self.problem.solve(inner=inner) for inner in (dcocp.Tao(), dcocp.ActiveSet())]
        assert all(result.converged and result.verified for result in results)
        return [result.objective for result in results]

    def diagnostics(self):
        result = self.problem.solve()
        if COMM_WORLD.rank == 0:  # printing needs no other rank
            assert "L1" in str(self.problem) and "converged" in str(result)
        assert self.problem.check() and self.problem.kkt_residual(result).eta < 1e-6
        return [self.problem.certify(result).lower_bound, norm(self.problem.gradient(1))]

    def nonconvex_penalties(self):
        penalties = dcocp.L1MinusL2(1e-3), dcocp.MCP(2e-3, 2), SupportBudget(0.25)
        return [x for penalty in penalties for x in self._solved(penalty=penalty)]

    def relaxation_and_choices(self):
        penalties = L0(4e-3), Levels([-20, 0, 10]), dcocp.LogSum(3e-3, 5)
        return [x for penalty in penalties for x in self._solved(initial="relaxation", penalty=penalty)]

    def total_variation(self):
        continuous = self.plate.problem(self._skewed, self.plate.V, alpha=1e-4, penalty=TV(1e-4), measure=self.region)
        return self._solved(penalty=L1(1e-3) + TV(1e-4)) + self._solved(continuous)[:1]

    def groups_in_time(self):
        penalties = Group(L1(2e-3), "time") + TV(1e-4, "time"), Group(L1(2e-3), "space"), Group(L0(4e-3), "time")
        return [x for penalty in penalties for x in self._solved(self.heat, penalty=penalty)]

    def constraints(self):
        limited = self.problem.replace(constraints=[Constraint(state, upper=0.04), Constraint(total, 0.2, 0.2)])
        result = limited.solve()
        assert result.converged and result.verified
        assert self.problem.replace(constraints=[Constraint(total, 99)]).solve().status == "infeasible"
        return [result.objective, mass(result.multipliers[0]), result.multipliers[1]]

    def numbers_and_a_boundary(self):
        plate = self.plate

        def model(u):
            y = Function(plate.V)
            sources = (u["power"][0] * self.x + u["power"][1] * self.z) * plate.v * dx + u["flux"] * plate.v * ds(1)
            solve((inner(grad(y), grad(plate.v)) + (y + y**3) * plate.v) * dx - sources == 0, y)
            return plate.cost(y)

        spaces = {"power": VectorFunctionSpace(plate.mesh, "R", 0, dim=2), "flux": plate.V}
        problem = plate.problem(model, spaces, penalty=L1(1e-4), measure={"power": dx, "flux": ds(1)})
        return self._solved(problem, verify=True)

    def paths(self):
        critical = self.problem.critical_beta()
        return [critical, *self.problem.replace(verify=False).path([critical / 2, critical / 4]).table.misfit]

    def parameters(self):
        """The checkpoint is that of the run before, if there was one."""

        def model(u, source, k):
            return self.plate.cost(self.plate.state((u + source) / k))

        problem = self.plate.problem(model, parameters={"source": Function(self.plate.V), "k": 1}, measure=self.region)
        problem = problem.replace(parameters={"source": Function(self.plate.V).interpolate(self.z), "k": 2})
        result = problem.solve(checkpoint=self.folder / "parameters.h5")
        assert result.converged and result.verified
        convex = problem.replace(penalty=L1(0), verify=False)
        chosen = convex.path(misfit=(convex.objective(0) + convex.solve().misfit) / 2)
        return [result.objective, chosen.betas[-1]]

    def few_numbers(self):
        """A few numbers under a limit, for which the interior point method has a dense system."""
        R = VectorFunctionSpace(self.plate.mesh, "R", 0, dim=2)
        limit = Constraint(state, -0.004, 0.002)
        problem = self.plate.problem(lambda u: self._skewed(u[0] * self.x + u[1]), R, alpha=1e-7, constraints=[limit])
        result = problem.replace(penalty=None).solve(5)
        assert result.converged and "interior point" in result.solvers
        return [result.objective]

    def files_and_pictures(self):
        """The checkpoint is that of the run before, if there was one."""
        path = self.folder / "run.h5"
        problem = self.problem.replace(penalty=dcocp.L1MinusL2(1e-3))
        result = problem.solve(checkpoint=path)
        result.save(self.folder / "result.h5")
        loaded = dcocp.load(self.folder / "result.h5")
        if COMM_WORLD.rank == 0:
            path.unlink()
        COMM_WORLD.barrier()
        problem.solve(checkpoint=path, max_iterations=2)
        return [result.objective, problem.objective(loaded), len(result.plot().axes)]

    def a_partition_with_no_name(self):
        if COMM_WORLD.size > 1:
            with pytest.raises(ValueError, match="name differs between the ranks.*distribution_name"):
                Plate(mesh=strips(None)).problem().solve(checkpoint=self.folder / "never.h5")
        return []

    def sorting(self):
        keys = np.random.default_rng(0).permutation(1000)
        own = np.array_split(keys, COMM_WORLD.size)[COMM_WORLD.rank]
        assert (ordering.places([own // 30, own % 30], COMM_WORLD) == own).all()
        assert ordering.level(own / 7, np.ones(len(own)), 10, COMM_WORLD) == 989 / 7
        return []


def numbers(folder):
    features = Features(Path(folder))
    return {name: getattr(features, name)() for name in vars(Features) if not name.startswith("_")}


if __name__ == "__main__":
    dcocp.interrupts.PATIENCE = HANG
    found = numbers(sys.argv[1])
    if COMM_WORLD.rank == 0:
        print("\n" + json.dumps(found))
