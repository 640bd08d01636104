"""Hold an unstable plate at rest against gusts, with four heaters that also cool: model predictive control.

    minimise  the sum over the next 8 steps of dt/2 (||y||^2 + alpha |u|^2) + dt beta |u|_1
    where     y_t - Laplace y - 26 y = u_1 heater_1 + ... + u_4 heater_4,  y = 0 on the boundary,  -20 <= u <= 20

Each step plans from the plate's present state, and applies the plan's first move. That state is a parameter, so the
model is taped and factorised once. The L1 penalty prices the power, so a small offset is not worth removing.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=32, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

dt, horizon = 0.025, 8
gusts = np.random.default_rng(1).uniform([0.2, 0.2, -0.6], [0.8, 0.8, 0.6], (8, 3))  # where, and how warm

mesh = UnitSquareMesh(options.n, options.n)
V, R = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "R", 0, dim=4)
x, z = SpatialCoordinate(mesh)
wall = DirichletBC(V, 0, "on_boundary")


def spot(a, b):
    return Function(V).interpolate(exp(-40 * ((x - Constant(a)) ** 2 + (z - Constant(b)) ** 2)))


heaters = as_vector([spot(a, b) for a in (0.3, 0.7) for b in (0.3, 0.7)])


def advanced(old, u):
    y, v = Function(V), TestFunction(V)
    solve(((y - old) / dt - 26 * y - dot(u, heaters)) * v * dx + inner(grad(y), grad(v)) * dx == 0, y, wall)
    return y


def model(plan, start):
    cost, y = 0, start
    for u in plan:
        y = advanced(y, u)
        cost += assemble(dt / 2 * y**2 * dx)
    return cost


settings = {"alpha": 1e-4 * dt, "penalty": dcocp.L1(1e-3 * dt), "bounds": (-20, 20), "verify": False}
problem = dcocp.ControlProblem(model, [R] * horizon, parameters={"start": Function(V)}, **settings)
results, sizes, guess = [], [], None
plate, uncontrolled = Function(V), Function(V)
for step in range(8 * len(gusts)):
    if step % 8 == 0:
        a, b, warmth = gusts[step // 8]
        plate += warmth * spot(a, b)
        uncontrolled += warmth * spot(a, b)
    sizes.append((norm(plate), norm(uncontrolled)))
    results.append(problem.replace(parameters={"start": plate}).solve(guess))
    plan = results[-1].control
    plate, uncontrolled = advanced(plate, plan[0]), advanced(uncontrolled, Function(R))
    guess = plan[1:] + plan[-1:]

if mesh.comm.rank == 0:
    times = dt * np.arange(len(results))
    drawing, (top, bottom) = pyplot.subplots(2, sharex=True, figsize=(10.8, 4.8), layout="constrained")
    top.semilogy(times, sizes, label=["with feedback", "without"])
    top.set(ylabel="L2 norm of the state")
    top.legend()
    powers = [result.control[0].dat.data_ro for result in results]
    bottom.step(times, powers, where="post", label=[f"heater {i + 1}" for i in range(4)])
    bottom.set(xlabel="time", ylabel="power", xlim=(0, times[-1]))
    bottom.legend(ncols=4)
    options.output.mkdir(parents=True, exist_ok=True)
    drawing.savefig(picture := options.output / "feedback.png")
    print(problem, f"Saved {picture}", sep="\n\n")
