"""Heat a plate with few heaters towards a warm target, without letting a delicate part get hot.

    minimise  1/2 ||y - 1||^2 + alpha/2 ||u||^2 + beta ||u||_1
    where     -Laplace y = u,  y = 0 on the boundary,  0 <= u <= 60,  y <= 0.35 on a disc and y <= 0.8 elsewhere

The picture outlines in green where the temperature is at its limit.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=48, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
limit = conditional((x - 0.7) ** 2 + (z - 0.65) ** 2 < 0.01, 0.35, 0.8)


def model(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return assemble(0.5 * (y - 1) ** 2 * dx), y


def temperature(u, y):
    return y


constraints = [dcocp.Constraint(temperature, upper=limit)]
problem = dcocp.ControlProblem(model, U, alpha=1e-4, penalty=dcocp.L1(4e-3), bounds=(0, 60), constraints=constraints)
result = problem.solve()

figure = result.plot(fields={"limit": limit})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "temperature_limit.png")
    print(result, f"Saved {picture}", sep="\n\n")
