"""Total variation: a piecewise constant conductivity u is recovered, with sharp edges, from three noisy temperatures.

    minimise  the sum over the loads g of  1/2 ||y - measured||^2,  plus beta TV(u),  1 <= u <= 5
    where     -div(u grad y) = g,  y = 0 on the boundary

TV is not smoothed, so the regions are exactly flat. F is not convex, and the result is a critical point.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=24, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n, diagonal="crossed")
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
disc, block = (x - 0.35) ** 2 + (z - 0.62) ** 2 < 0.035, And(abs(x - 0.69) < 0.12, abs(z - 0.31) < 0.12)
true = Function(U).interpolate(conditional(disc, 3, conditional(block, 2, 1)))
loads = [Function(V).interpolate(g) for g in (10 + 0 * x, 100 * (x - 0.5), 100 * (z - 0.5))]


def temperature(u, load):
    y, v = Function(V), TestFunction(V)
    solve(u * inner(grad(y), grad(v)) * dx - load * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return y


noise = 0.01 * sin(1e3 * x * z + 777 * x)  # 1 %, and the same on any number of ranks
measured = [Function(V).interpolate((1 + noise) * temperature(true, load)) for load in loads]


def model(u):
    states = [temperature(u, load) for load in loads]
    return sum(assemble(0.5 * (y - data) ** 2 * dx) for y, data in zip(states, measured, strict=True))


problem = dcocp.ControlProblem(model, U, alpha=0, penalty=dcocp.TV(2e-6), bounds=(1, 5))
result = problem.solve(tol=1e-5)

figure = result.plot(fields={"true conductivity": true})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "conductivity.png")
    print(result, f"Saved {picture}", sep="\n\n")
