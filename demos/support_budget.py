"""Heat and cool a plate towards a target, using at most 15 % of it, and prove a gap to the global minimum.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2
    where     -Laplace y = u,  y = 0 on the boundary,  -30 <= u <= 30,  and u = 0 on 85 % of the plate

The budget is not convex. The solve starts from its convex relaxation, which also bounds the minimum from below.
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
target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * z) * exp(x) / 6)


def model(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return assemble(0.5 * (y - target) ** 2 * dx), y


problem = dcocp.ControlProblem(model, U, alpha=1e-4, penalty=dcocp.SupportBudget(0.15), bounds=(-30, 30))
result = problem.solve(initial="relaxation")
certificate = problem.certify(result)

figure = result.plot(fields={"target": target})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "support_budget.png")
    print(result, certificate, f"Saved {picture}", sep="\n\n")
