"""The topology of a heat sink: spread a conductor over 40 % of a heated plate so that the plate stays coolest.

    minimise  the integral of 0.01 y + 1e-8 |grad u|^2
    where     -div((1e-3 + 0.999 u^5) grad y) = 0.01,  y = 0 on the west and the north,  0 <= u <= 1,
              and the integral of u is at most 0.4

The problem and its numbers are those of dolfin-adjoint's example.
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
V = FunctionSpace(mesh, "CG", 1)


def model(u):
    y, v = Function(V), TestFunction(V)
    solve(((1e-3 + 0.999 * u**5) * inner(grad(y), grad(v)) - 0.01 * v) * dx == 0, y, DirichletBC(V, 0, (1, 4)))
    return assemble((0.01 * y + 1e-8 * inner(grad(u), grad(u))) * dx), y


def volume(u, y):
    return assemble(u * dx)


problem = dcocp.ControlProblem(model, V, alpha=0, bounds=(0, 1), constraints=[dcocp.Constraint(volume, upper=0.4)])
result = problem.solve(initial=0.4, tol=1e-6)

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "heat_sink.png")
    print(result, f"Saved {picture}", sep="\n\n")
