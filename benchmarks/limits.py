"""Problems with a constraint. Each can also be posed without it, which is what its time is compared with."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import applications
import numpy as np
from firedrake import *

import dcocp

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}


@dataclass
class Limited:
    """`settings` are ControlProblem's, and `start` is the first argument of its solve."""

    model: Callable[[Any], Any]
    space: Any
    settings: dict[str, Any]
    constraint: dcocp.Constraint
    start: Any = None

    def problem(self, constrained: bool) -> dcocp.ControlProblem:
        constraints = [self.constraint] if constrained else []
        return dcocp.ControlProblem(self.model, self.space, constraints=constraints, **self.settings)


def state(u: Any, y: Any) -> Any:
    return y


def poisson(mesh: MeshGeometry, solver_parameters: dict | None = None) -> tuple[Callable, Any]:
    """Return a model that tracks two hills and two dales, and its control's space."""
    x, z, *height = SpatialCoordinate(mesh)
    hills = sin(2 * pi * x) * sin(2 * pi * z) * exp(x) / 6
    if height:
        hills *= sin(pi * height[0])
    V = FunctionSpace(mesh, "CG", 1)
    model = dcocp.elliptic(V, Function(V).interpolate(hills), solver_parameters=solver_parameters)
    return model, FunctionSpace(mesh, "DG", 0)


def budget(n: int) -> Limited:
    """The README's second example."""
    settings = {"alpha": 1e-4, "penalty": dcocp.SupportBudget(0.15), "bounds": (-30, 30)}
    return Limited(*poisson(UnitSquareMesh(n, n)), settings, dcocp.Constraint(state, upper=0.1), "relaxation")


def cube(n: int, solver_parameters: dict | None = None) -> Limited:
    settings = {"alpha": 1e-5, "penalty": dcocp.L1(2e-4), "bounds": (-60, 60)}
    return Limited(*poisson(UnitCubeMesh(n, n, n), solver_parameters), settings, dcocp.Constraint(state, upper=0.1))


def multigrid(n: int) -> Limited:
    """The cube, for sizes at which nothing can be factorised."""
    return cube(n, MULTIGRID)


def heated(plate: applications.Heat, cap: float = 0.5, start: str | None = None, **settings: Any) -> Limited:
    """The application `heat`, whose temperature must stay below a share of the hot spot's at every step."""

    def model(controls: list[Function]) -> tuple[float, list[Function]]:
        cost = 0.0
        states = []
        for misfit, y in plate.march(controls):
            cost += misfit / plate.steps
            states.append(Function(y.function_space()).assign(y))
        return cost, states

    settings = {"alpha": 1e-3, "penalty": dcocp.L1(1e-3), "measure": plate.measure} | settings
    return Limited(model, plate.spaces, settings, dcocp.Constraint(state, upper=cap), start)


def heat(n: int, steps: int = 50) -> Limited:
    return heated(applications.Heat(n, steps))


def small_alpha(n: int, steps: int = 50) -> Limited:
    return heated(applications.Heat(n, steps), alpha=1e-5)


def fixed_heaters(n: int, steps: int = 50) -> Limited:
    """The heaters cover a twentieth of the plate, and stay where they are."""
    penalty = dcocp.Group(dcocp.SupportBudget(0.05), "time")
    return heated(applications.Heat(n, steps), start="relaxation", alpha=1e-4, penalty=penalty, bounds=(0, 30))


def barely_feasible(n: int) -> Limited:
    """Three steps in awkward units. The limit on the state asks for all but full power in the first."""
    side = 1000
    mesh = SquareMesh(n, n, side)
    V = FunctionSpace(mesh, "CG", 1)
    x, z = SpatialCoordinate(mesh) / side
    v = TestFunction(V)
    targets = [Function(V).interpolate(1e4 * sin(2.9 * x + Constant(1.3 * k / 3)) * cos(2.9 * z)) for k in (1, 2, 3)]

    def model(controls: list[Function]) -> tuple[float, list[Function]]:
        cost = 0.0
        states = [Function(V)]
        for u, target in zip(controls, targets, strict=True):
            y = Function(V)
            solve(((1.9 * y - 0.9 * states[-1] - 1e8 * u) * v + 1e5 * dot(grad(y), grad(v))) * dx == 0, y)
            cost += assemble((y - target) ** 2 / 6e8 * dx)
            states.append(y)
        return cost, states[1:]

    settings = {"alpha": 1e4, "bounds": (-5e-5, 5e-5), "measure": Constant(1 / 3) * dx(mesh)}
    floor = dcocp.Constraint(state, lower=2631.16960847193)  # full power gives 5000 / 1.9
    return Limited(model, [FunctionSpace(mesh, "DG", 0)] * 3, settings, floor)


def energy(n: int) -> Limited:
    """A source whose square has a limited integral, and a flux through one side with a total variation."""
    p = applications.Plate(n)
    target = p.nodal(sin(5.6 * p.x + 1.3) * cos(1.2 * p.z))
    v = TestFunction(p.V)

    def model(u: dict[str, Function]) -> tuple[float, Function]:
        y = Function(p.V)
        equation = ((y - u["source"]) * v + dot(grad(y), grad(v)) / 10) * dx - u["flux"] * v * ds(2)
        solve(equation == 0, y, DirichletBC(p.V, 0, 1))
        return applications.tracking(y, target), y

    settings = {
        "alpha": {"source": 1e-4, "flux": 1e-2},
        "penalty": {"source": None, "flux": dcocp.TV(8.95e-4)},
        "measure": {"source": dx, "flux": ds(2)},
    }
    limit = dcocp.Constraint(lambda u, y: assemble(u["source"] ** 2 * dx), upper=18.3716)
    return Limited(model, {"source": p.U, "flux": p.V}, settings, limit)


class Turbines:
    """Four turbines in a channel take the most power. The control is their eight coordinates, in metres."""

    START = [260, 110, 270, 210, 380, 120, 390, 200]
    BOUNDS = [160, 80] * 4, [480, 240] * 4
    LEAST_DISTANCE = 80
    LENGTH = 640
    WIDTH = 320

    def __init__(self, n: int) -> None:
        self.mesh = RectangleMesh(2 * n, n, self.LENGTH, self.WIDTH)
        self.V = FunctionSpace(self.mesh, "CG", 1)
        self.R = VectorFunctionSpace(self.mesh, "R", 0, dim=len(self.START))

    def bump(self, a: Any, b: Any, radius: float) -> Any:
        x, z = SpatialCoordinate(self.mesh)
        return exp(-((x - a) ** 2 + (z - b) ** 2) / radius**2)

    def model(self, places: Function) -> tuple[float, Function]:
        drag = sum(self.bump(*place, 30) for place in self.pairs(places))
        wake = Function(self.V)
        v = TestFunction(self.V)
        transport = 20 * dot(grad(wake), grad(v)) + (wake.dx(0) + drag * wake / 100) * v
        solve(transport * dx(degree=4) == 0, wake, DirichletBC(self.V, 1, 1))
        speed = (1 + self.bump(330, 150, 120)) * wake
        return assemble(-1e3 * drag * speed**3 * dx(degree=4)), wake

    def pairs(self, places: Any) -> list[tuple[Any, Any]]:
        return [(places[i], places[i + 1]) for i in range(0, len(self.START), 2)]

    def squared_distances(self, places: Any) -> list[Any]:
        return [(a - c) ** 2 + (b - d) ** 2 for (a, b), (c, d) in itertools.combinations(self.pairs(places), 2)]

    def plain_cost(self, coordinates: np.ndarray) -> float:
        places = Function(self.R)
        places.dat.data[:] = coordinates
        return self.model(places)[0]


def turbines(n: int) -> Limited:
    farm = Turbines(n)

    def spacing(places: Function, wake: Function) -> list[float]:
        area = farm.LENGTH * farm.WIDTH
        return [assemble(square / area * dx(farm.mesh)) for square in farm.squared_distances(places)]

    apart = dcocp.Constraint(spacing, lower=farm.LEAST_DISTANCE**2)
    return Limited(farm.model, farm.R, {"alpha": 0, "bounds": farm.BOUNDS}, apart, farm.START)
