"""A control on part of the boundary: the heat flux through the left side, which is ds(1).

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta (||u||_1 - ||u||_2),  with u's norms on that side
    where     -Laplace y = 0,  dy/dn = u on the left,  y = 0 on the right,  dy/dn = 0 elsewhere,  -8 <= u <= 8

The control lives in CG1 on the whole mesh. `measure` says where it acts, and it is zero elsewhere.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=40, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V = FunctionSpace(mesh, "CG", 1)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(exp(-3 * x) * cos(2 * pi * z))


def model(u):
    y, v = Function(V), TestFunction(V)
    solve(inner(grad(y), grad(v)) * dx - u * v * ds(1) == 0, y, DirichletBC(V, 0, 2))
    return assemble(0.5 * (y - target) ** 2 * dx), y


problem = dcocp.ControlProblem(model, V, alpha=5e-4, penalty=dcocp.L1MinusL2(2e-3), bounds=(-8, 8), measure=ds(1))
result = problem.solve()

figure = result.plot(fields={"target": target})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "boundary_control.png")
    print(result, f"Saved {picture}", sep="\n\n")
