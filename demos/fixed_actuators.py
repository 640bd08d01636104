"""Groups over time: fixed heaters on 5 % of the plate follow the moving hot spot, beside a control that wanders.

    minimise  the integral over 0 < t < 1 of  1/2 ||y - target(t)||^2 + alpha/2 ||u||^2,  0 <= u <= 30
    where     dy/dt - 0.1 Laplace y = u,  y = 0 on the boundary and at t = 0,
              and u is zero at all times, except on 5 % of the plate

Group(penalty, "time") applies any penalty to each place's root mean square over time, so a place is used throughout or
never. The relaxation chooses the places, and proves how good they are.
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
    cold_edge, cost = DirichletBC(V, 0, "on_boundary"), 0.0
    for k in range(steps):
        t.assign((k + 1) * dt)
        solve(((y - previous) / dt - u[k]) * v * dx + 0.1 * inner(grad(y), grad(v)) * dx == 0, y, cold_edge)
        cost += dt * assemble(0.5 * (y - target(t)) ** 2 * dx(degree=4))
        previous.assign(y)
    return cost


problem = dcocp.ControlProblem(model, [U] * steps, alpha=2e-4, bounds=(0, 30), measure=dt * dx(mesh))
wandering = problem.replace(penalty=dcocp.L1(5e-3)).solve()
result = problem.replace(penalty=dcocp.Group(dcocp.SupportBudget(0.05), over="time")).solve(initial="relaxation")

times = [(k + 1) * dt for k in range(steps)]
figure = result.plot(fields={"L1's wandering control": wandering.control}, times=times)
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "fixed_actuators.png")
    print(result, f"Saved {picture}", sep="\n\n")
