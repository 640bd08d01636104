"""Choices of actuators and schedules: what is found, what is proved, and the CPU seconds of the whole solve.

./run benchmarks/choosing.py [a part of a row's name]
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from logging import getLogger

import numpy as np
from firedrake import *

import dcocp


def bumps(mesh: MeshGeometry, centres: np.ndarray, width: float) -> Function:
    """Return a Function with a component for each centre, which is a Gaussian whose integral is 1."""
    offsets = mesh.coordinates.dat.data_ro.reshape(-1, 1, mesh.geometric_dimension) - centres
    heights = np.exp(-np.sum(offsets**2, axis=2) / (2 * width**2))
    areas = assemble(TestFunction(FunctionSpace(mesh, "CG", 1)) * dx).dat.data_ro
    return Function(VectorFunctionSpace(mesh, "CG", 1, dim=len(centres)), val=heights / (areas @ heights))


def heaters(count: int, penalty: dcocp.Penalty) -> dcocp.ControlProblem:
    """Heaters at random places are to give a plate a lopsided temperature."""
    mesh = UnitSquareMesh(24, 24)
    x, z = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    plate = dcocp.elliptic(V, Function(V).interpolate(sin(pi * x) * sin(pi * z) * (1 + 2 * x * z)))
    shapes = bumps(mesh, np.random.default_rng(1).uniform(0.1, 0.9, (count, 2)), 0.05)
    R = VectorFunctionSpace(mesh, "R", 0, dim=count)
    return dcocp.ControlProblem(lambda u: plate(dot(u, shapes)), R, alpha=1e-8, bounds=(0, 20), penalty=penalty)


def needles(count: int, steps: int, chosen: int = 4, cap: float = 0, cooling: float = 0) -> dcocp.ControlProblem:
    """Needles with a power schedule each are to warm a tumour by 7 K, by Pennes' equation in SI units.

    `cap` limits the rise in temperature. With `cooling`, the perfusion grows with its square.
    """
    mesh = RectangleMesh(20, 16, 0.10, 0.08)
    V = FunctionSpace(mesh, "CG", 1)
    centre = np.array([0.056, 0.043])
    tumour = Function(
        V, val=1.0 * (np.linalg.norm((mesh.coordinates.dat.data_ro - centre) / (0.02, 0.012), axis=1) < 1)
    )
    grid = np.stack(np.meshgrid(np.linspace(-0.015, 0.015, 4), np.linspace(-0.009, 0.009, count // 4)), axis=-1)
    shapes = bumps(mesh, centre + grid.reshape(-1, 2) + np.random.default_rng(0).normal(0, 0.0015, (count, 2)), 0.004)
    dt = Constant(1280 / steps)

    def model(powers: list[Function]) -> tuple[float, list[Function]]:
        v = TestFunction(V)
        rises = [Function(V)]
        cost = 0
        for power in powers:
            T = Function(V)
            perfusion = 7500 * (T + cooling * T**3 if cooling else T)
            heat = 3.78e6 * (T - rises[-1]) / dt + perfusion - dot(power, shapes)
            solve((heat * v + 0.52 * inner(grad(T), grad(v))) * dx == 0, T, DirichletBC(V, 0, "on_boundary"))
            cost += assemble(dt / 2 * tumour * (T - 7) ** 2 * dx)
            rises.append(T)
        return cost, rises[1:]

    return dcocp.ControlProblem(
        model,
        [VectorFunctionSpace(mesh, "R", 0, dim=count)] * steps,
        alpha=1e-7,
        bounds=(0, 60),
        measure=dt / 0.008 * dx(mesh),
        penalty=dcocp.Group(dcocp.SupportBudget(count=chosen), "time"),
        constraints=[dcocp.Constraint(lambda powers, rises: rises, upper=cap)] if cap else None,
    )


def wells(price: float, seed: int = 0) -> dcocp.ControlProblem:
    """Keep a pit in a confined aquifer dry. Each of 48 wells has a price, and so has the water. Units are SI."""
    count = 48
    mesh = RectangleMesh(24, 16, 1200, 800)
    V = FunctionSpace(mesh, "CG", 1)
    cells = FunctionSpace(mesh, "DG", 0)
    random = np.random.default_rng(seed)
    transmissivity = Function(cells, val=5e-3 * random.lognormal(size=cells.dim()))
    screens = bumps(mesh, random.uniform((430, 240), (870, 560), (count, 2)), 30)
    x, z = mesh.coordinates.dat.data_ro.T
    in_pit = (abs(x - 660) < 130) & (abs(z - 390) < 70)
    highest = Function(V, val=np.where(in_pit, 24, np.inf))
    mean = Constant(1 / (1200 * 800)) * dx(mesh)
    tariffs = Constant(np.full(count, 2.52e6 / (1200 * 800)))

    def model(rates: Function) -> tuple[float, Function]:
        head = Function(V)
        v = TestFunction(V)
        flow = transmissivity * inner(grad(TrialFunction(V)), grad(v)) * dx
        banks = [DirichletBC(V, 32, 1), DirichletBC(V, 29, 2)]
        solve(flow == (6e-9 - dot(rates, screens)) * v * dx, head, banks)
        return assemble(dot(tariffs, rates) * dx), head

    R = VectorFunctionSpace(mesh, "R", 0, dim=count)
    dry = dcocp.Constraint(lambda rates, head: head, upper=highest)
    settings = {"alpha": 0, "bounds": (0, 0.012), "measure": mean, "constraints": [dry]}
    return dcocp.ControlProblem(model, R, penalty=dcocp.L0(price), **settings)


def schedule(count: int, steps: int) -> dcocp.ControlProblem:
    """On/off heaters keep their parts of a rod within a band, while the tariff swings. Each switching has a price."""
    mesh = IntervalMesh(8 * count, count)
    V = FunctionSpace(mesh, "CG", 1)
    cells = FunctionSpace(mesh, "DG", 0)
    middles = Function(cells).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro
    parts = [Function(cells, val=1.0 * (np.floor(middles) == i)) for i in range(count)]

    def model(controls: list[Function]) -> tuple[float, list[Function]]:
        v = TestFunction(V)
        w = TrialFunction(V)
        states = [Function(V).assign(0.5)]
        cost = 0
        for k, u in enumerate(controls):
            heat = dot(u, as_vector(parts))
            y = Function(V)
            solve((11 * w * v + 0.2 * w.dx(0) * v.dx(0)) * dx == (10 * states[-1] + 1.2 * heat) * v * dx, y)
            cost += float(1 + np.sin(k / 3) / 2) * assemble(heat * dx)
            states.append(y)
        return cost, states[1:]

    band = dcocp.Constraint(lambda u, states: [assemble(part * y * dx) for y in states for part in parts], 0.4, 0.7)
    penalty = dcocp.Levels([0, 1]) + dcocp.TV(0.1 / count, over="time")
    space = [VectorFunctionSpace(mesh, "R", 0, dim=count)] * steps
    return dcocp.ControlProblem(model, space, alpha=0, penalty=penalty, constraints=[band])


def one_at_a_time(count: int, steps: int, by_binaries: bool = False) -> dcocp.ControlProblem:
    """One supply feeds a rod's heaters in turn. Either each step has a budget, or each heater has a switch."""
    mesh = UnitIntervalMesh(24)
    V = FunctionSpace(mesh, "CG", 1)
    shapes = bumps(mesh, np.linspace(0.15, 0.85, count)[:, None], 0.08)
    R = VectorFunctionSpace(mesh, "R", 0, dim=count)

    def cost(powers: list[Function]) -> float:
        v = TestFunction(V)
        before = Function(V)
        total = 0
        for power in powers:
            y = Function(V)
            solve((4 * (y - before) + y - dot(power, shapes)) * v * dx + 0.02 * y.dx(0) * v.dx(0) * dx == 0, y)
            total += assemble((y - 1) ** 2 / 2 * dx)
            before = y
        return total

    if not by_binaries:
        space = {f"step {k}": R for k in range(steps)}
        budget = dcocp.SupportBudget(count=1)
        return dcocp.ControlProblem(lambda u: cost(list(u.values())), space, alpha=1e-3, bounds=(0, 3), penalty=budget)

    def unswitched(u: dict[str, list[Function]], state: None) -> list[float]:
        return [
            assemble((p[i] - 3 * z[i]) * dx) for p, z in zip(u["power"], u["on"], strict=True) for i in range(count)
        ]

    one = dcocp.Constraint(lambda u, state: [assemble(sum(z[i] for i in range(count)) * dx) for z in u["on"]], upper=1)
    return dcocp.ControlProblem(
        lambda u: cost(u["power"]),
        {"power": [R] * steps, "on": [R] * steps},
        alpha={"power": 1e-3, "on": 0},
        bounds={"power": (0, 3)},
        penalty={"on": dcocp.Levels([0, 1])},
        constraints=[one, dcocp.Constraint(unswitched, upper=0)],
    )


Build = Callable[[], dcocp.ControlProblem]
ROWS: dict[str, Build] = {
    "5 of 16 heaters": partial(heaters, 16, dcocp.SupportBudget(count=5)),
    "5 of 36 heaters": partial(heaters, 36, dcocp.SupportBudget(count=5)),
    "8 of 30 heaters": partial(heaters, 30, dcocp.SupportBudget(count=8)),
    "16 heaters, each with a price": partial(heaters, 16, dcocp.L0(3e-4)),
    "48 wells at 1,000 each": partial(wells, 1e3),
    "48 wells at 10,000 each": partial(wells, 1e4),
    "48 wells at 100,000 each": partial(wells, 1e5),
    "A schedule of 40 steps": partial(schedule, 1, 40),
    "2 schedules of 16 steps": partial(schedule, 2, 16),
    "3 schedules of 40 steps": partial(schedule, 3, 40),
    "1 of 3 heaters at a time over 8 steps": partial(one_at_a_time, 3, 8),
    "1 of 3 heaters at a time over 8 steps, by binaries": partial(one_at_a_time, 3, 8, by_binaries=True),
    "1 of 3 heaters at a time over 24 steps": partial(one_at_a_time, 3, 24),
    "1 of 3 heaters at a time over 24 steps, by binaries": partial(one_at_a_time, 3, 24, by_binaries=True),
}
# These are also solved with no penalty.
NEEDLES: dict[str, Build] = {
    "4 of 12 needles over 48 steps": partial(needles, 12, 48),
    "4 of 16 needles over 64 steps": partial(needles, 16, 64),
    "4 of 16 needles over 128 steps": partial(needles, 16, 128),
    "4 of 16 needles over 256 steps": partial(needles, 16, 256),
    "4 of 12 needles over 48 steps, under a cap": partial(needles, 12, 48, cap=8),
    "4 of 16 needles over 64 steps, under a cap": partial(needles, 16, 64, cap=8),
    "4 of 12 needles over 40 steps, with a nonlinear PDE": partial(needles, 12, 40, cooling=0.02),
}


def timed(problem: dcocp.ControlProblem, initial: str | None) -> tuple[dcocp.Result, float]:
    began = time.process_time()
    return problem.solve(initial), time.process_time() - began


def proof(result: dcocp.Result) -> str:
    if not result.converged:
        return result.status
    if result.optimality == "global minimum":
        return "proved"
    gap = (result.objective - result.lower_bound) / abs(result.objective)
    return f"a gap of {100 * gap:.2g} %" if np.isfinite(gap) else "no bound"


def row(name: str) -> str:
    """Each solve has a problem of its own, since one from the same tape would inherit the dense matrices."""
    build = (ROWS | NEEDLES)[name]
    build().solve(max_iterations=1, initial=0)  # so that no kernel is compiled in the time that is measured
    result, seconds = timed(build(), "relaxation")
    free = f"{timed(build().replace(penalty=None), None)[1]:.2f}" if name in NEEDLES else ""
    return f"| {name} | {result.objective:.7g} | {proof(result)} | {seconds:.2f} | {free} |"


if __name__ == "__main__":
    getLogger("dcocp").setLevel("ERROR")  # the solves that only compile would warn
    print("| Choice | f | Minimum | Seconds | With no penalty |\n|---|---|---|---|---|")
    for name in ROWS | NEEDLES:
        if "".join(sys.argv[1:]) in name:
            print(row(name), flush=True)
