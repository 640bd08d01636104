"""Find the river's sources of pollution from noisy sensors, with beta chosen from the level of the noise.

    minimise  1/2 (the sum over the sensors of (y - reading)^2) + alpha/2 ||u||^2 + beta ||u||_1
    where     -0.05 Laplace y + current . grad y = u,  y = 0 at the inlet,  u >= 0

Noise of size sigma gives even the true sources a misfit of about sensors sigma^2 / 2, and a closer fit would only fit
the noise. So take the largest beta that reaches this misfit: the discrepancy principle. The readings are a
parameter, so problem.replace(parameters={"readings": ...}) inverts another day's with no new run of the model.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot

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
clean = Function(sensors).interpolate(concentration(truth))

# The noise is drawn in the order of the grid, so that it is the same on any number of ranks.
sigma = 0.01
noise = Function(FunctionSpace(sensors.mesh().input_ordering, "DG", 0))
noise.dat.data_wo[:] = np.random.default_rng(0).normal(0, sigma, len(noise.dat.data_ro))
noisy = Function(sensors).assign(clean + Function(sensors).interpolate(noise))


def model(u, readings):
    seen = Function(sensors).interpolate(concentration(u))
    return assemble(0.5 * (seen - readings) ** 2 * dx)


settings = {"alpha": 1e-4, "penalty": dcocp.L1(0), "bounds": (0, None), "measure": dx(FACTORIES)}
problem = dcocp.ControlProblem(model, U, parameters={"readings": noisy}, **settings)
path = problem.path(misfit=len(grid) * sigma**2 / 2)
result = path[-1]

figure, axes = pyplot.subplot_mosaic("as;bs", figsize=(10.8, 4.2), width_ratios=[3, 2], layout="constrained")
result.plot([axes["a"], axes["b"]], fields={"true sources": truth})
path.plot(axes["s"])
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "noise.png")
    print(path, f"Saved {picture}", sep="\n\n")
