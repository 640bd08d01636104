"""A control in space and time: make a plate's temperature follow a moving hot spot.

    minimise  the integral over 0 < t < 1 of  1/2 ||y - target(t)||^2 + alpha/2 ||u||^2 + beta ||u||_1
    where     dy/dt - 0.1 Laplace y = u,  y = 0 on the boundary and at t = 0

The space is a list, with one entry for each time step, and the measure carries the step: dt * dx.
All steps share one factorisation.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=32, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
steps = max(options.n // 2, 3)
dt, t = 1 / steps, Constant(0)


def target(t):
    return exp(-((x - 0.25 - t / 2) ** 2 + (z - 0.5) ** 2) / 0.02)


def model(u):
    y, previous, v = Function(V), Function(V), TestFunction(V)
    cold_edge, cost, states = DirichletBC(V, 0, "on_boundary"), 0.0, []
    for k in range(steps):
        t.assign((k + 1) * dt)
        solve(((y - previous) / dt - u[k]) * v * dx + 0.1 * inner(grad(y), grad(v)) * dx == 0, y, cold_edge)
        cost += dt * assemble(0.5 * (y - target(t)) ** 2 * dx(degree=4))
        previous.assign(y)
        states.append(y.copy(deepcopy=True))
    return cost, states


problem = dcocp.ControlProblem(model, [U] * steps, alpha=2e-3, penalty=dcocp.L1(5e-3), measure=dt * dx(mesh))
result = problem.solve()

times = [(k + 1) * dt for k in range(steps)]
targets = [target(Constant(time)) for time in times]
figure, animation = result.plot(times=times), result.animate(fields={"target": targets}, times=times)
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "heat.png")
    animation.save(picture.with_suffix(".gif"))
    print(result, f"Saved {picture}", sep="\n\n")
