"""A control in a coefficient: find two absorbers from the temperature that they leave.

    minimise  1/2 ||y - measured||^2 + alpha/2 ||u||^2 + beta ||u||_1
    where     -Laplace y + u y = 10,  y = 0 on the boundary,  0 <= u <= 100

The control multiplies the state, so F is not convex. The solver damps its steps by itself.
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


def temperature(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx + (u * y - 10) * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return y


discs = Or((x - 0.3) ** 2 + (z - 0.3) ** 2 < 0.015, (x - 0.7) ** 2 + (z - 0.6) ** 2 < 0.01)
truth = Function(U).interpolate(conditional(discs, 100, 0))
measured = temperature(truth)


def model(u):
    y = temperature(u)
    return assemble(0.5 * (y - measured) ** 2 * dx), y


problem = dcocp.ControlProblem(model, U, alpha=1e-8, penalty=dcocp.L1(5e-6), bounds=(0, 100))
result = problem.solve()

figure = result.plot(fields={"true absorbers": truth})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "coefficient.png")
    print(result, f"Saved {picture}", sep="\n\n")
