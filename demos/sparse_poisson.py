"""Heat and cool a plate towards a target temperature, using only part of the plate. This is the paper's Example 1.

minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta (||u||_1 - ||u||_2)
where     -Laplace y = u,  y = 0 on the boundary,  -20 <= u <= 20
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=64, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * z) * exp(2 * x) / 6)


def model(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return assemble(0.5 * (y - target) ** 2 * dx), y


problem = dcocp.ControlProblem(model, U, alpha=1e-3, penalty=dcocp.L1MinusL2(1e-3), bounds=(-20, 20))
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "sparse_poisson.png")
    print(result.history, result, f"Saved {picture}", sep="\n\n")
