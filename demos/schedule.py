"""When should each of five heaters be on? Keep five rooms in a row within a band of temperatures, at the least cost.

    minimise  the integral over time of price(t) (u_1 + ... + u_5) + 0.1 (the number of switchings)
    where     y_t - 0.05 y_xx + loss(x) (y - outside(t)) = 4 u_i in room i,  each u_i is 0 or 1,
              and each room's mean temperature stays between 19 and 22

The heaters store warmth before the price rises. There are 2^500 schedules, so the search ends at its limit, and the gap
says how much any of them could save.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=100, help="time steps, of a quarter of an hour each")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

rooms, dt, band = 5, 0.25, (19, 22)
hours = dt * np.arange(1, options.n + 1)
outside = 6 - 4 * np.cos(2 * np.pi * (hours - 3) / 24)
price = 1 + np.exp(-(((hours - 8) / 1.5) ** 2)) + 1.5 * np.exp(-(((hours - 18) / 2) ** 2))

mesh = IntervalMesh(8 * rooms, rooms)
V, R = FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "R", 0, dim=rooms)
(x,) = SpatialCoordinate(mesh)
loss = Function(V).interpolate(0.08 + 0.015 * (x - 2) ** 2)
DG0 = FunctionSpace(mesh, "DG", 0)
inside = [Function(DG0).interpolate(conditional(abs(x - Constant(i + 0.5)) < 0.5, 1, 0)) for i in range(rooms)]


def model(schedule):
    old, v = Function(V).assign(20), TestFunction(V)
    cost, states = 0, []
    for u, cold, tariff in zip(schedule, map(Constant, outside), price, strict=True):
        y, heat = Function(V), 4 * dot(u, as_vector(inside))
        solve(((y - old) / dt + loss * (y - cold) - heat) * v * dx + 0.05 * y.dx(0) * v.dx(0) * dx == 0, y)
        cost += float(dt * tariff) * assemble(dot(u, as_vector(inside)) * dx)
        states.append(old := y)
    return cost, states


def means(schedule, states):
    return [assemble(room * y * dx) for y in states for room in inside]


penalty = dcocp.Levels([0, 1]) + dcocp.TV(0.1 / rooms, over="time")  # TV integrates over the rooms' length
comfort = dcocp.Constraint(means, *band)
problem = dcocp.ControlProblem(model, [R] * options.n, alpha=0, penalty=penalty, constraints=[comfort])
result = problem.solve()

on = np.array([u.dat.data_ro for u in result.control])
temperatures = np.reshape(means(result.control, result.state), on.shape)
if mesh.comm.rank == 0:
    drawing, (top, middle, bottom) = pyplot.subplots(3, sharex=True, figsize=(10.8, 5.4), layout="constrained")
    top.plot(hours, price, color="black")
    top.set(ylabel="price")
    middle.axhspan(*band, color="0.92")
    middle.plot(hours, temperatures)
    middle.set(ylabel="mean temperature")
    for i in range(rooms):
        bottom.broken_barh([(t - dt, dt) for t in hours[on[:, i] > 0]], (i + 0.6, 0.8), color=f"C{i}", linewidth=0)
    bottom.set(xlabel="hour", ylabel="heater that is on", xlim=(0, hours[-1]), yticks=range(1, rooms + 1))
    options.output.mkdir(parents=True, exist_ok=True)
    drawing.savefig(picture := options.output / "schedule.png")
    print(result, f"Saved {picture}", sep="\n\n")
