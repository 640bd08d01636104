"""Find the sources of pollution in a winding river from 45 point sensors.

    minimise  1/2 (the sum over the sensors of (y - reading)^2) + alpha/2 ||u||^2 + beta ||u||_1
    where     -0.05 Laplace y + current . grad y = u,  y = 0 at the inlet,  u >= 0

Sources can lie only in a tagged region. For a mesh of your own, with its own tags, use Mesh("river.msh").
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=24, help="cells across the river")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

INLET, FACTORIES = 1, 5
SOURCES = [(0.7, 0.4), (1.2, -0.1)]

# Bend a rectangle into a river, and tag the cells in 0.3 < x < 1.5.
channel = RectangleMesh(3 * options.n, options.n, 3, 1)
x, z = SpatialCoordinate(channel)
tagged = Function(FunctionSpace(channel, "DG", 0)).interpolate(conditional(abs(x - 0.9) < 0.6, 1, 0))
channel = RelabeledMesh(channel, [tagged], [FACTORIES])
x, z = SpatialCoordinate(channel)
mesh = Mesh(Function(channel.coordinates).interpolate(as_vector([x, z - 0.5 + 0.2 * sin(2 * x)])))

V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
current = as_vector([1, 0.4 * cos(2 * x)])
grid = [(a, b + 0.2 * np.sin(2 * a)) for a in np.linspace(0.4, 2.8, 9) for b in np.linspace(-0.4, 0.4, 5)]
sensors = FunctionSpace(VertexOnlyMesh(mesh, grid), "DG", 0)


def concentration(u):
    y, v = Function(V), TestFunction(V)
    transport = (0.05 * inner(grad(y), grad(v)) + dot(current, grad(y)) * v) * dx
    solve(transport - u * v * dx(FACTORIES) == 0, y, DirichletBC(V, 0, INLET))
    return y


truth = Function(U).interpolate(sum(20 * exp(-((x - a) ** 2 + (z - b) ** 2) / 0.005) for a, b in SOURCES))
readings = Function(sensors).interpolate(concentration(truth))


def model(u):
    y = concentration(u)
    seen = Function(sensors).interpolate(y)
    return assemble(0.5 * (seen - readings) ** 2 * dx), {"concentration": y, "sensors": seen}


problem = dcocp.ControlProblem(model, U, alpha=3e-3, penalty=dcocp.L1(0.3), bounds=(0, None), measure=dx(FACTORIES))
result = problem.solve()

figure = result.plot(fields={"true sources": truth})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "pollution.png")
    print(result, f"Saved {picture}", sep="\n\n")
