"""Problems with limits, nonlinear equations or few controls, each with a value that another code has reached.

A function poses one at a given size. `ROWS`, at the end, has the sizes, the values and whose they are.
They use only the public names of release e111c70, so that published.py can time that release too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from firedrake import *

import dcocp

States = list[Function]


@dataclass
class Posed:
    """`settings` are ControlProblem's. It is solved from each of the starts that `starts` gives for it."""

    model: Callable[[Any], Any]
    space: Any
    settings: dict[str, Any]
    starts: Callable[[dcocp.ControlProblem], Sequence[Any]] = lambda problem: [None]

    def problem(self) -> dcocp.ControlProblem:
        return dcocp.ControlProblem(self.model, self.space, **self.settings)


def state(u: Any, y: Any) -> Any:
    return y


def numbers(mesh: MeshGeometry, count: int) -> Any:
    return VectorFunctionSpace(mesh, "R", 0, dim=count)


def bells(mesh: MeshGeometry, centres: np.ndarray, width: float) -> Function:
    """Return a Gaussian of height 1 about each centre, as the components of one Function."""
    shapes = Function(VectorFunctionSpace(mesh, "CG", 1, dim=len(centres)))
    offsets = mesh.coordinates.dat.data_ro[:, None] - centres
    shapes.dat.data[:] = np.exp(-(offsets**2).sum(axis=2) / (2 * width**2))
    return shapes


# Published problems


def rod(steps: int = 50) -> Posed:
    """The temperatures at a rod's two ends keep it above a floor that rises and sinks, and otherwise near zero."""
    cells = 20
    mesh = IntervalMesh(cells, pi)
    V = FunctionSpace(mesh, "CG", 1)
    (x,) = SpatialCoordinate(mesh)
    v = TestFunction(V)
    h = pi / cells
    dt = Constant(5 / steps)
    weights = np.full(steps, float(dt))  # the trapezoidal rule, whose first term is zero
    weights[-1] /= 2

    def model(ends: list[Function]) -> tuple[float, States]:
        cost = 0.0
        states = [Function(V)]
        for u, weight in zip(ends, weights, strict=True):
            old = states[-1]
            y = Function(V)
            # A rod's facets are its nodes, so these are the source's central differences.
            storage = h * avg(y - old) / dt
            outflow = jump(grad(y + old) / 2, FacetNormal(mesh))
            solve((storage + outflow) * avg(v) * dS == 0, y, [DirichletBC(V, u[0], 1), DirichletBC(V, u[1], 2)])
            cost += float(weight) * assemble(h * avg(y**2) * dS + (h / 2 + 1e-3) * y**2 * ds)
            states.append(y)
        return cost, states[1:]

    floors = [Constant(np.sin(np.pi * k / steps)) * sin(x) - 0.7 for k in range(1, steps + 1)]
    settings = {"alpha": 0, "measure": dt / pi * dx(mesh), "constraints": [dcocp.Constraint(state, lower=floors)]}
    return Posed(model, [numbers(mesh, 2)] * steps, settings)


def catalyst(cells: int = 100) -> Posed:
    """The share of the first of two catalysts along a tube gives the most product. It has a singular arc."""
    mesh = UnitIntervalMesh(cells)
    V = VectorFunctionSpace(mesh, "DG", 2, dim=2)
    v = TestFunction(V)
    normal = FacetNormal(mesh)[0]
    feed = as_vector([1, 0])

    def model(share: Function) -> tuple[float, Function]:
        y = Function(V)  # the feedstock and the intermediate
        first = share * (y[0] - 10 * y[1])
        second = (1 - share) * y[1]
        reactions = as_vector([-first, first - second])
        upwind = avg((1 + normal) * y)
        transport = -dot(y, v.dx(0)) * dx + dot(upwind, 2 * avg(normal * v)) * dS
        ends = dot(y, v) * ds(2) - dot(feed, v) * ds(1)
        solve(transport + ends - dot(reactions, v) * dx == 0, y)
        return assemble((y[0] + y[1] - 1) * ds(2)), y

    return Posed(model, FunctionSpace(mesh, "DG", 0), {"alpha": 0, "bounds": (0, 1)})


def slab(steps: int = 12) -> Posed:
    """An oven is at +1 and then at -1, for the least time that gives a slab its profile. Each phase has `steps`."""
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 3)
    W = VectorFunctionSpace(mesh, "CG", 3, dim=2)  # the two stages of a Radau IIA step
    (x,) = SpatialCoordinate(mesh)
    v = TestFunction(W)
    radau = as_matrix([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
    both = as_vector([1, 1])
    share = Constant(1 / steps)

    def model(durations: Function) -> tuple[float, Function]:
        y = Function(V)
        for phase, oven in enumerate([Constant(1), Constant(-1)]):
            dt = share * durations[phase]
            for _ in range(steps):
                stages = Function(W)
                conduction = dot(radau * stages.dx(0), v.dx(0)) * dx
                surface = dot(radau * (stages - oven * both), v) * ds(2)
                solve(dot(stages - y * both, v) * dx + dt * (conduction + surface) == 0, stages)
                y = Function(V).interpolate(stages[1])
        return assemble((durations[0] + durations[1]) * dx), y

    def misfit(durations: Function, y: Function) -> float:
        return assemble((y - (1 - x**2) / 2) ** 2 * dx)

    settings = {"alpha": 0, "bounds": (0, None), "constraints": [dcocp.Constraint(misfit, upper=1e-4)]}
    return Posed(model, numbers(mesh, 2), settings, lambda problem: [0.25])


class Grid:
    """The n x n inner nodes of a grid on the unit square. Each is a cell, so that DG0 gives the five-point stencil."""

    def __init__(self, n: int) -> None:
        self.h = Constant(1 / (n + 1))
        mesh = SquareMesh(n, n, n / (n + 1), quadrilateral=True)
        self.V = FunctionSpace(mesh, "DG", 0)
        self.v = TestFunction(self.V)
        self.x, self.z = (coordinate + self.h / 2 for coordinate in SpatialCoordinate(mesh))

    def diffusion(self, y: Function) -> Form:
        return jump(y) * jump(self.v) / self.h * dS


def ignition(n: int = 128, alpha: float = 1e-3) -> Posed:
    """A fuel whose reaction heats it follows a target, below a cap. Without alpha the control is bang-bang."""
    grid = Grid(n)
    target = Function(grid.V).interpolate(sin(2 * pi * grid.x) * sin(2 * pi * grid.z))

    def model(u: Function) -> tuple[float, Function]:
        y = Function(grid.V)
        cooling = y / (1 + grid.h) * grid.v * ds  # Robin's condition, with the boundary's nodes eliminated
        solve(grid.diffusion(y) + cooling - (exp(y) + u) * grid.v * dx == 0, y)
        return assemble((y - target) ** 2 / 2 * dx), y

    cap = dcocp.Constraint(state, upper=0.371)
    return Posed(model, grid.V, {"alpha": alpha, "bounds": (-8, 9), "constraints": [cap]})


def harvest(n: int = 128) -> Posed:
    """The most profitable harvest of a population that grows logistically, and must stay between two densities."""
    grid = Grid(n)
    growth = Function(grid.V).interpolate(7 + 4 * sin(2 * pi * grid.x * grid.z))

    def model(effort: Function) -> tuple[float, Function]:
        y = Function(grid.V).assign(6)  # away from y = 0, which solves the equation too
        emigration = y * grid.v * (ds(1) + ds(3))
        solve(grid.diffusion(y) + emigration - (growth - y - effort) * y * grid.v * dx == 0, y)
        return assemble(-0.8 * effort * y * dx), y

    density = dcocp.Constraint(state, 3, 6.09)
    return Posed(model, grid.V, {"alpha": 2, "bounds": (1.4, 1.6), "constraints": [density]})


CATCH = [[0.2, 0.4, 0.01], [0.1, 0.2, 0.1]]  # of prey and of predators, by each mode of fishing
GAUSS = [[1 / 4, 1 / 4 - 3**0.5 / 6], [1 / 4 + 3**0.5 / 6, 1 / 4]]  # the Runge-Kutta method with two stages


def fishing(steps: int = 60, whole: bool = False) -> Posed:
    """Three modes of fishing bring prey and predators to rest. Their shares add up to 1, and may have to be whole."""
    mesh = UnitIntervalMesh(1)
    V = VectorFunctionSpace(mesh, "DG", 0, dim=2)
    W = TensorFunctionSpace(mesh, "DG", 0, shape=(2, 2))  # a row for each stage
    v = TestFunction(W)
    dt = Constant(12 / steps)

    def rates(y: Any, shares: Function) -> list[Any]:
        prey, predators = y
        caught = as_matrix(CATCH) * shares
        return [prey * (1 - predators - caught[0]), predators * (prey - 1 - caught[1])]

    def model(schedule: list[Function]) -> float:
        cost = 0.0
        y = Function(V).interpolate(as_vector([0.5, 0.7]))
        for shares in schedule:
            old = outer(as_vector([1, 1]), y)
            stages = Function(W).interpolate(old)
            slopes = as_matrix([rates(stages[i, :], shares) for i in range(2)])
            solve(inner(stages - old - dt * as_matrix(GAUSS) * slopes, v) * dx == 0, stages)
            unrest = stages - as_matrix([[1, 1], [1, 1]])
            cost += float(dt) / 2 * assemble(inner(unrest, unrest) * dx)
            y = Function(V).interpolate(y + sqrt(3) * (stages[1, :] - stages[0, :]))
        return cost

    def totals(schedule: list[Function], y: None) -> list[float]:
        return [assemble(sum(shares[i] for i in range(3)) * dx(mesh)) for shares in schedule]

    settings = {
        "alpha": 0,
        "penalty": dcocp.Levels([0, 1]) if whole else None,
        "bounds": (0, 1),
        "measure": dt * dx(mesh),
        "constraints": [dcocp.Constraint(totals, 1, 1)],
    }
    return Posed(model, [numbers(mesh, 3)] * steps, settings)


# Problems of this project


class Tissue:
    """A tumour with 12 heating needles in it, and Pennes' equation in SI units."""

    BODY = 310.15
    GOAL = 317.15
    CAP = 313.15  # for the healthy tissue
    CAPACITY = 3.78e6
    PERFUSION = 7500
    CONDUCTIVITY = 0.52
    STEP = 75
    MOST_POWER = 60  # W / m
    ALPHA = 1e-7

    def __init__(self) -> None:
        self.mesh = RectangleMesh(20, 16, 0.1, 0.08)
        self.V = FunctionSpace(self.mesh, "CG", 1)
        x, z = SpatialCoordinate(self.mesh)
        centre = np.array([0.056, 0.043])
        ellipse = ((x - centre[0]) / 0.02) ** 2 + ((z - centre[1]) / 0.012) ** 2
        self.tumour = Function(self.V).interpolate(conditional(ellipse < 1, 1, 0))
        self.cap = Function(self.V).assign(self.CAP)
        self.cap.dat.data[Function(self.V).interpolate(ellipse).dat.data_ro <= 1.3] = np.inf  # leaves a margin
        planned = centre + [(a, b) for a in (-0.015, -0.005, 0.005, 0.015) for b in (-0.008, 0, 0.008)]
        placed = planned + np.random.default_rng(3).normal(0, 0.0015, planned.shape)
        width = 0.004
        self.needles = bells(self.mesh, placed, width)
        self.needles.dat.data[:] /= 2 * np.pi * width**2


def schedules(steps: int = 48, capped: bool = True) -> Posed:
    """A schedule of power for each needle heats the tumour, while the healthy tissue stays below a cap."""
    t = Tissue()
    v = TestFunction(t.V)

    def model(schedule: list[Function]) -> tuple[float, States]:
        cost = 0.0
        states = [Function(t.V).assign(t.BODY)]
        for powers in schedule:
            T = Function(t.V)
            storage = t.CAPACITY * (T - states[-1]) / t.STEP
            heating = dot(powers, t.needles) - t.PERFUSION * (T - t.BODY)
            balance = (storage - heating) * v * dx + t.CONDUCTIVITY * dot(grad(T), grad(v)) * dx
            solve(balance == 0, T, DirichletBC(t.V, t.BODY, "on_boundary"))
            cost += assemble(t.STEP / 2 * t.tumour * (T - t.GOAL) ** 2 * dx)
            states.append(T)
        return cost, states[1:]

    area = 0.1 * 0.08
    settings = {
        "alpha": t.ALPHA,
        "bounds": (0, t.MOST_POWER),
        "measure": t.STEP / area * dx(t.mesh),
        "constraints": [dcocp.Constraint(state, upper=t.cap)] if capped else [],
    }
    return Posed(model, [numbers(t.mesh, 12)] * steps, settings)


def least_time(steps: int = 20) -> Posed:
    """An oven brings all of a rod near 1 in the least time, and no part of it ever above 1.2. The start is cold."""
    mesh = UnitIntervalMesh(16)
    V = FunctionSpace(mesh, "CG", 1)
    R = FunctionSpace(mesh, "R", 0)
    v = TestFunction(V)
    share = Constant(1 / steps)

    def model(controls: dict[str, Any]) -> tuple[float, States]:
        dt = share * controls["time"]
        states = [Function(V)]
        for oven in controls["oven"]:
            y = Function(V)
            outflow = y.dx(0) * v.dx(0) * dx + (y - oven) * v * ds(1)
            solve((y - states[-1]) * v * dx + dt * outflow == 0, y)
            states.append(y)
        return assemble(controls["time"] * dx(mesh)), states[1:]

    def at_the_end(controls: dict[str, Any], states: States) -> Function:
        return states[-1]

    settings = {
        "alpha": 0,
        "bounds": {"oven": (0, 3), "time": (0.1, 100)},
        "measure": {"oven": share * dx(mesh), "time": dx},
        "constraints": [dcocp.Constraint(at_the_end, 0.95, 1.05), dcocp.Constraint(state, upper=1.2)],
    }
    return Posed(model, {"oven": [R] * steps, "time": R}, settings, lambda problem: [{"oven": 0, "time": 1}])


def pumping(n: int = 16) -> Posed:
    """The cheapest rates of 48 wells keep a building pit dry, in an unconfined aquifer. The units are SI.

    The ground is drawn at random in the order of the cells, so this is for one rank.
    """
    wells = 48
    area = 1200 * 800
    mesh = RectangleMesh(3 * n // 2, n, 1200, 800)
    V = FunctionSpace(mesh, "CG", 1)
    v = TestFunction(V)
    random = np.random.default_rng(0)
    conductivity = Function(FunctionSpace(mesh, "DG", 0))
    conductivity.dat.data[:] = 2e-4 * random.lognormal(size=len(conductivity.dat.data))
    sinks = bells(mesh, random.uniform((430, 240), (870, 560), (wells, 2)), width=30)
    sinks.dat.data[:] /= assemble(v * dx).dat.data_ro @ sinks.dat.data_ro  # each has the integral 1
    rain = 6e-9
    price = 2.52e6

    def model(rates: Function) -> tuple[float, Function]:
        head = Function(V).assign(30)
        rivers = [DirichletBC(V, 32, 1), DirichletBC(V, 29, 2)]
        seepage = conductivity * head * dot(grad(head), grad(v)) * dx
        solve(seepage + (dot(rates, sinks) - rain) * v * dx == 0, head, rivers)
        return assemble(price / area * sum(rates[i] for i in range(wells)) * dx), head

    x, z = SpatialCoordinate(mesh)
    in_pit = And(abs(x - 660) < 130, abs(z - 390) < 70)
    dry = dcocp.Constraint(state, upper=conditional(in_pit, 24, Constant(np.inf)))
    settings = {"alpha": 0, "bounds": (0, 0.012), "measure": 1 / area * dx(mesh), "constraints": [dry]}
    return Posed(model, numbers(mesh, wells), settings)


def mean_state(u: Function, y: Function) -> float:
    return assemble(y * dx)


def net_source(u: Function, y: Function) -> float:
    return assemble(u * dx)


def semilinear(n: int, constraints: list[dcocp.Constraint]) -> Posed:
    """A sparse source on a plate with a cubic loss."""
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    x, z = SpatialCoordinate(mesh)
    v = TestFunction(V)
    target = Function(V).interpolate(exp(x) * sin(2 * pi * x) * sin(pi * z))

    def model(u: Function) -> tuple[float, Function]:
        y = Function(V)
        solve((dot(grad(y), grad(v)) + (y**3 - u) * v) * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        return assemble((y - target) ** 2 / 2 * dx), y

    settings = {"alpha": 1e-4, "penalty": dcocp.L1(3e-3), "bounds": (-20, 20), "constraints": constraints}
    return Posed(model, FunctionSpace(mesh, "DG", 0), settings)


def one_number(n: int = 8, equality: bool = False) -> Posed:
    """The plate's mean has a floor. That is active, so as an equality it gives the same minimum."""
    floor = -1e-3
    return semilinear(n, [dcocp.Constraint(mean_state, floor, floor if equality else None)])


def restart(n: int = 8) -> Posed:
    """The plate's sources and sinks must cancel. The start is the solution, and meets that to round-off."""

    def solution(problem: dcocp.ControlProblem) -> list[Function]:
        u = problem.solve(progress=False).control.copy(deepcopy=True)
        free = Function(u.function_space()).interpolate(conditional(And(abs(u) > 0, abs(u) < 20), 1, 0))
        return [u.assign(u - assemble(u * dx) / assemble(free * dx) * free)]

    posed = semilinear(n, [dcocp.Constraint(net_source, 0, 0), dcocp.Constraint(mean_state, -1e-3, 1e-3)])
    posed.starts = solution
    return posed


SAFE_HEATING = [-5, -10, -20, -30]  # each of these starts cools the reactor enough


def reactor(cells: int = 16, height: float = 0) -> Posed:
    """A reactor goes from a profile of this height to one of 2. If it gets too hot, a time step has no solution."""
    steps = 10
    dt = 0.05
    mesh = UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    (x,) = SpatialCoordinate(mesh)
    v = TestFunction(V)
    first = Function(V).interpolate(Constant(height) * sin(pi * x))

    def model(schedule: list[Function]) -> tuple[float, Function]:
        cost = 0.0
        y = first
        for heating in schedule:
            old = y
            y = old.copy(deepcopy=True)  # Newton's method must find the cooler of two solutions
            balance = ((y - old) / dt - 3 * exp(y) - heating) * v * dx + y.dx(0) * v.dx(0) * dx
            solve(balance == 0, y, DirichletBC(V, 0, "on_boundary"))
            cost += assemble(dt / 2 * (y - 2 * sin(pi * x)) ** 2 * dx)
        return cost, y

    settings = {"alpha": 1e-3, "bounds": (-30, 10), "measure": dt * dx(mesh)}
    return Posed(model, [FunctionSpace(mesh, "R", 0)] * steps, settings, lambda problem: SAFE_HEATING)


def channel(n: int = 8) -> Posed:
    """Eight slots in a channel's walls blow or suck, so that the flow behind a step soon becomes Poiseuille's.

    Past the first third, the speed is capped at each node. The inlet's mean pressure, over the outlet's, has a floor.
    The mesh has n cells across the channel, and n is a multiple of 4.
    """
    length = 3
    viscosity = 1 / 100
    mesh = RectangleMesh(length * n, n, length, 1)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    x, z = SpatialCoordinate(mesh)
    v, q = TestFunctions(W)
    inflow = as_vector([conditional(z > 0.5, 16 * (z - 0.5) * (1 - z), 0), 0])  # the step is the lower half
    poiseuille = as_vector([2 * z * (1 - z), 0])  # with the same flux
    slots = [
        conditional(abs(x - centre) < 0.25, cos(2 * pi * (x - centre)) ** 2, 0) for centre in (0.25, 0.75, 1.25, 1.75)
    ]

    def model(jets: Function) -> tuple[float, Function]:
        from_below = sum(jets[i] * slot for i, slot in enumerate(slots))
        from_above = sum(jets[4 + i] * slot for i, slot in enumerate(slots))
        boundary = [
            DirichletBC(W.sub(0), inflow, 1),
            DirichletBC(W.sub(0), as_vector([0, from_below]), 3),
            DirichletBC(W.sub(0), as_vector([0, -from_above]), 4),
        ]
        flow = Function(W)
        y, p = split(flow)
        momentum = viscosity * inner(grad(y), grad(v)) + dot(grad(y) * y, v) - p * div(v)
        solve((momentum - q * div(y)) * dx == 0, flow, boundary)
        return assemble(dot(y - poiseuille, y - poiseuille) / 2 * dx), flow

    def squared_speed(jets: Function, flow: Function) -> Function:
        return Function(FunctionSpace(mesh, "CG", 1)).interpolate(flow[0] ** 2 + flow[1] ** 2)

    def inlet_pressure(jets: Function, flow: Function) -> float:
        return assemble(conditional(z > 0.5, 2 * flow[2], 0) * ds(1))

    settings = {
        "alpha": 1e-2,
        "bounds": (-0.5, 0.5),
        "measure": 1 / length * dx(mesh),
        "constraints": [
            dcocp.Constraint(squared_speed, upper=conditional(x > 0.99, 0.55**2, Constant(np.inf))),
            dcocp.Constraint(inlet_pressure, lower=-0.03),
        ],
    }
    return Posed(model, numbers(mesh, 8), settings)


@dataclass(frozen=True)
class Row:
    """`pose(size)` is the problem that is timed. `pose(small)` is quick to solve, and has the same kernels."""

    pose: Callable[[int], Posed]
    size: int
    small: int
    recorded: float
    credit: str
    is_continuous: bool = True  # Ipopt takes no other


BETTS = "Betts and Campbell; problem 10.57 in J. T. Betts, Practical Methods for Optimal Control"
COPS = "Dolan, Moré and Munson, COPS 3.0, problem 14"
HOCK = "Hock and Schittkowski, problems 88 to 92"
MAURER = "Maurer and Mittelmann, distributed control example {}; the value is from a public report of Ipopt 3.14.20"
MINTOC = "Sager and Zeile, Lotka Volterra Multimode fishing problem, mintOC; the value is for 400 intervals"
ROUNDED = "The same problem of mintOC; the value is sum-up rounding's, from Ipopt's mixed modes on these 60 intervals"
OWN = "This project; the value is Ipopt's on the same discrete problem"
ROWS = {
    "rod_50": Row(rod, 50, 8, 0.468159793, BETTS),
    "rod_100": Row(rod, 100, 8, 0.468159793, BETTS),
    "rod_200": Row(rod, 200, 8, 0.468159793, BETTS),
    "catalyst": Row(catalyst, 100, 10, -4.80556e-2, COPS),
    "slab": Row(slab, 12, 3, 1.36265681, HOCK),
    "ignition": Row(ignition, 128, 12, 7.8232e-2, MAURER.format(4)),
    "ignition_bang_bang": Row(partial(ignition, alpha=0), 128, 12, 5.2824e-2, MAURER.format(5)),
    "harvest": Row(harvest, 128, 12, -4.2943, MAURER.format(6)),
    "fishing": Row(fishing, 60, 12, 1.82875272, MINTOC),
    "fishing_whole": Row(partial(fishing, whole=True), 60, 12, 1.83447198, ROUNDED, is_continuous=False),
    "schedules_free": Row(partial(schedules, capped=False), 48, 3, 0.72503543, OWN),
    "schedules": Row(schedules, 48, 3, 3.8916123, OWN),
    "least_time": Row(least_time, 20, 5, 0.8518988994, OWN),
    "pumping": Row(pumping, 16, 8, 296745.150, OWN),
    "inequality": Row(one_number, 8, 4, 0.214948067, OWN),
    "equality": Row(partial(one_number, equality=True), 8, 4, 0.214948067, OWN),
    "restart": Row(restart, 8, 4, 0.215041328, OWN),
    "reactor_cold": Row(reactor, 16, 4, 0.0402166777, OWN),
    "reactor_warm": Row(partial(reactor, height=1.5), 16, 4, 0.0013786944, OWN),
    "reactor_hot": Row(partial(reactor, height=2), 16, 4, 7.40949e-5, OWN),
    "channel": Row(channel, 8, 4, 0.05436062, OWN),
}
