"""An operator that is not symmetric, with nonzero Dirichlet data: cool a warm stream before it reaches the outlet.

    minimise  1/2 (the integral of y^2 over x > 1.5) + alpha/2 ||u||^2 + beta ||u||_1
    where     -0.02 Laplace y + wind . grad y = u,  y = sin(pi z)^4 at the inlet,  u <= 0

The adjoint runs against the flow, on the same factorisation.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=24, help="cells across the channel")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = RectangleMesh(2 * options.n, options.n, 2, 1)
V, U = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
wind = as_vector([4 * z * (1 - z), 0])
inlet = DirichletBC(V, sin(pi * z) ** 4, 1)
downstream = Function(U).interpolate(conditional(x > 1.5, 1, 0))


def model(u):
    y, trial, v = Function(V), TrialFunction(V), TestFunction(V)
    solve((0.02 * inner(grad(trial), grad(v)) + dot(wind, grad(trial)) * v) * dx == u * v * dx, y, inlet)
    return assemble(0.5 * downstream * y**2 * dx), y


problem = dcocp.ControlProblem(model, U, alpha=1e-2, penalty=dcocp.L1(5e-2), bounds=(None, 0))
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "convection_diffusion.png")
    print(result, f"Saved {picture}", sep="\n\n")
