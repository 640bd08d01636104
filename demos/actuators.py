"""A mixed state and a vector control: place body forces that steer a Stokes flow towards the upper wall.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta ||u||_1
    where     -Laplace y + grad p = u,  div y = 0,  y is a parabola at the inlet and 0 on the walls,  -80 <= u_i <= 80

The penalty acts on each component, so an actuator may push along one axis only.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=20, help="cells across the channel")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = RectangleMesh(2 * options.n, options.n, 2, 1)
W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
U = VectorFunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
inflow = as_vector([4 * z * (1 - z), 0])
target = inflow * (1 + 2 * (2 * z - 1) * exp(-8 * (x - 1) ** 2))
bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]


def model(u):
    w = Function(W)
    (y, p), (v, q) = split(w), TestFunctions(W)
    solve((inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx == 0, w, bcs)
    cost = assemble(0.5 * inner(y - target, y - target) * dx(degree=6))
    return cost, {"velocity": w.sub(0), "pressure": w.sub(1)}


problem = dcocp.ControlProblem(model, U, alpha=2e-5, penalty=dcocp.L1(2e-3), bounds=(-80, 80))
result = problem.solve()

figure = result.plot(fields={"target": target})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "actuators.png")
    print(result, f"Saved {picture}", sep="\n\n")
