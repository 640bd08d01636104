"""Heaters that must work for 16 random conductivities: the best on average, in the worst case, and by CVaR.

    minimise  risk(J_1, ..., J_16) + alpha/2 |u|^2 + beta |u|_1,   J_i = 1/2 ||y_i - target||^2
    where     -div(k_i grad y_i) = u_1 heater_1 + ... + u_9 heater_9,  y_i = 0 on the boundary,  u >= 0

CVaR is the mean of the worst m costs. With further Real controls t and s_i >= 0, it is the least t + sum(s_i) / m such
that each J_i <= t + s_i (Rockafellar and Uryasev, "Optimization of conditional value-at-risk"). With s = 0, t is the
worst case. All three problems are convex, so their minima are global.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=24, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

scenarios, worst = 16, 4
mesh = UnitSquareMesh(options.n, options.n)  # its area is 1, so the integral of a number is that number
V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(pi * z))
places = [(i / 4, j / 4) for j in range(1, 4) for i in range(1, 4)]
heaters = [Function(V).interpolate(exp(-60 * ((x - Constant(a)) ** 2 + (z - Constant(b)) ** 2))) for a, b in places]
modes = as_vector([1, cos(pi * x), cos(pi * z), cos(pi * x) * cos(pi * z)])
draws = np.random.default_rng(0).normal(0, [0.2, 0.4, 0.4, 0.4], (scenarios, 4))
conductivities = [Function(V).interpolate(exp(dot(Constant(draw), modes))) for draw in draws]


def temperatures(power):
    heat, v = Function(V).interpolate(dot(power, as_vector(heaters))), TestFunction(V)
    states = [Function(V) for _ in conductivities]
    for k, y in zip(conductivities, states, strict=True):
        solve(k * inner(grad(y), grad(v)) * dx - heat * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return states


def costs(states):
    return [assemble(0.5 * (y - target) ** 2 * dx) for y in states]


def mean(u):
    return sum(costs(temperatures(u["power"]))) / scenarios


def tail(u):
    return assemble(u["t"] * dx) + sum(assemble(s * dx) for s in u["s"]) / worst, temperatures(u["power"])


def excesses(u, states):
    return [J - assemble((u["t"] + s) * dx) for J, s in zip(costs(states), u["s"], strict=True)]


space = {"power": VectorFunctionSpace(mesh, "R", 0, dim=len(heaters))}
settings = {"alpha": {"power": 1e-7}, "penalty": {"power": dcocp.L1(1e-4)}, "bounds": {"power": (0, None)}}
average = dcocp.ControlProblem(mean, space, **settings)
settings["alpha"] |= {"t": 0, "s": 0}
settings["bounds"] |= {"s": (0, None)}
limit = dcocp.Constraint(excesses, upper=0)
cvar = dcocp.ControlProblem(tail, space | {"t": R, "s": [R] * scenarios}, constraints=[limit], **settings)
worst_case = cvar.replace(bounds=settings["bounds"] | {"s": (0, 0)})
results = {"mean": average.solve(), f"CVaR: mean of the worst {worst}": cvar.solve(), "worst case": worst_case.solve()}

ranked = {name: np.sort(costs(temperatures(result.control["power"]))) for name, result in results.items()}
if mesh.comm.rank == 0:
    drawing, (left, right) = pyplot.subplots(1, 2, figsize=(10.8, 3.6), layout="constrained")
    for i, (name, result) in enumerate(results.items()):
        left.bar(np.arange(len(heaters)) + 0.75 + i / 4, result.control["power"].dat.data_ro, 1 / 4)
        right.plot(range(1, scenarios + 1), ranked[name], "o-", markersize=4, label=name)
        J = ranked[name]
        print(f"{name:<26} mean {J.mean():.5f}, CVaR {J[-worst:].mean():.5f}, worst {J[-1]:.5f}: {result.optimality}")
    left.set(xlabel="heater, row by row", ylabel="power", xticks=range(1, len(heaters) + 1))
    right.set(xlabel="scenario, from the best to the worst", ylabel="cost J")
    right.legend(title="designed for")
    options.output.mkdir(parents=True, exist_ok=True)
    drawing.savefig(picture := options.output / "robust.png")
    print(f"Saved {picture}")
