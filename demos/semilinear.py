"""A nonlinear PDE. Only the model changes.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta (||u||_1 - ||u||_2)
    where     -Laplace y + y^3 = u,  y = 0 on the boundary,  -250 <= u <= 250

F is no longer convex, so the result is a critical point, and says so.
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
target = Function(V).interpolate(2 * sin(2 * pi * x) * sin(pi * z) * exp(x))


def model(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx + (y**3 - u) * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return assemble(0.5 * (y - target) ** 2 * dx), y


problem = dcocp.ControlProblem(model, U, alpha=1e-4, penalty=dcocp.L1MinusL2(6e-3), bounds=(-250, 250))
result = problem.solve()

figure = result.plot(fields={"target": target})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "semilinear.png")
    print(result, f"Saved {picture}", sep="\n\n")
