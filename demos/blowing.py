"""A vector control in Dirichlet data: blow and suck through the walls of a driven cavity to calm its middle.

minimise  1/2 (the integral of |y|^2 near the centre) + alpha/2 ||u||^2 + beta ||u||_1
where     -Laplace y + grad p = 0,  div y = 0,  y = lid on the top,  y = u on the sides,  and the bottom is open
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

mesh = UnitSquareMesh(options.n, options.n)
W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
U = VectorFunctionSpace(mesh, "CG", 1)
x, z = SpatialCoordinate(mesh)
lid = DirichletBC(W.sub(0), as_vector([4 * x * (1 - x), 0]), 4)
middle = exp(-((x - 0.5) ** 2 + (z - 0.5) ** 2) / 0.03)


def model(u):
    w = Function(W)
    (y, p), (v, q) = split(w), TestFunctions(W)
    walls = DirichletBC(W.sub(0), Function(W.sub(0).collapse()).interpolate(u), (1, 2))
    solve((inner(grad(y), grad(v)) - p * div(v) - q * div(y)) * dx == 0, w, [walls, lid])
    return assemble(0.5 * middle * inner(y, y) * dx(degree=6)), {"velocity": w.sub(0)}


problem = dcocp.ControlProblem(model, U, alpha=1e-3, penalty=dcocp.L1(1e-3), measure=ds(1) + ds(2))
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "blowing.png")
    print(result, f"Saved {picture}", sep="\n\n")
