"""Common applications, each with an L1 penalty: the model, the control's space and ControlProblem's settings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from firedrake import *

import dcocp


@dataclass
class Application:
    model: Callable[[Any], float]
    space: Any
    alpha: float
    beta: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    measure: Measure = field(default_factory=lambda: dx)

    def problem(self, **options: Any) -> dcocp.ControlProblem:
        settings = {"alpha": self.alpha, "penalty": dcocp.L1(self.beta), "bounds": self.bounds, "measure": self.measure}
        return dcocp.ControlProblem(self.model, self.space, **settings, **options)

    def spaces(self) -> list[Any]:
        return self.space if isinstance(self.space, list) else [self.space]

    def run(self, controls: list[Function]) -> float:
        return self.model(controls if isinstance(self.space, list) else controls[0])


class Plate:
    """Poisson's equation on the unit square."""

    def __init__(self, n: int) -> None:
        self.mesh = UnitSquareMesh(n, n)
        self.V, self.U = FunctionSpace(self.mesh, "CG", 1), FunctionSpace(self.mesh, "DG", 0)
        self.x, self.z = x, z = SpatialCoordinate(self.mesh)
        self.hills = sin(2 * pi * x) * sin(2 * pi * z)
        self.slanted = self.nodal(self.hills * exp(2 * x) / 6)

    def nodal(self, expression: Any) -> Function:
        return Function(self.V).interpolate(expression)

    def around(self, a: Any, b: Any) -> Any:
        """Return the squared distance from (a, b)."""
        return (self.x - a) ** 2 + (self.z - b) ** 2

    def state(self, load: Any, edge: Any = 0) -> Function:
        y, v = Function(self.V), TestFunction(self.V)
        solve(dot(grad(y), grad(v)) * dx - load * v * dx == 0, y, DirichletBC(self.V, edge, "on_boundary"))
        return y


def tracking(y: Function, wanted: Function) -> float:
    return assemble((y - wanted) ** 2 / 2 * dx)


def dirichlet(n: int) -> Application:
    p, one = Plate(n), Constant(1)
    wanted = p.nodal(exp(p.z) * sin(2 * pi * p.x))
    return Application(lambda u: tracking(p.state(one, edge=u), wanted), p.V, 1e-3, 2e-2, measure=ds)


def averages(n: int) -> Application:
    p, centres = Plate(n), [(i / 4, j / 4) for i in (1, 2, 3) for j in (1, 2, 3)]
    sensors = [(p.nodal(30 * exp(-100 * p.around(Constant(a), Constant(b)))), a * b / 10) for a, b in centres]

    def model(u: Function) -> float:
        y = p.state(u)
        return sum((assemble(sensor * y * dx) - reading) ** 2 for sensor, reading in sensors) / 2

    return Application(model, p.U, 1e-5, 1e-4)


def two_plates(n: int) -> Application:
    """Each component of a vector heats a plate of its own."""
    p = Plate(n)
    targets = p.slanted, p.nodal(p.x * sin(pi * p.z) / 4)

    def model(u: Function) -> float:
        return sum(tracking(p.state(u[k]), wanted) for k, wanted in enumerate(targets))

    return Application(model, VectorFunctionSpace(p.mesh, "DG", 0), 1e-4, 2e-3, (-30, 30))


class Heat:
    """Implicit Euler, following a hot spot that moves."""

    def __init__(self, n: int, steps: int, reaction: bool = False) -> None:
        self.plate = Plate(n)
        self.steps = steps
        self.reaction = reaction
        self.tau = Constant(1 / steps)
        self.time = Constant(0)
        self.spot = exp(-50 * self.plate.around(0.25 + self.time / 2, 0.5))
        self.bc = DirichletBC(self.plate.V, 0, "on_boundary")
        self.spaces = [self.plate.U] * steps
        self.measure = self.tau * dx(self.plate.mesh)

    def equation(self, y: Function, before: Function, source: Any) -> Any:
        v = TestFunction(self.plate.V)
        equation = ((y - before) / self.tau - source) * v * dx + dot(grad(y), grad(v)) / 10 * dx
        return equation + y**3 * v * dx if self.reaction else equation

    def misfit(self, y: Function) -> float:
        return assemble((y - self.spot) ** 2 / 2 * dx(degree=4))

    def march(self, controls: list[Function]) -> Iterator[tuple[float, Function]]:
        """Yield each step's misfit, and the one Function that holds the state."""
        y = Function(self.plate.V)
        before = Function(self.plate.V)
        u = Function(self.spaces[0])
        stepper = NonlinearVariationalSolver(NonlinearVariationalProblem(self.equation(y, before, u), y, self.bc))
        for k, control in enumerate(controls, 1):
            self.time.assign(k / self.steps)
            u.assign(control)
            stepper.solve()
            before.assign(y)
            yield self.misfit(y), y


def heat(n: int, steps: int = 300, reaction: bool = False) -> Application:
    plate = Heat(n, steps, reaction)

    def model(controls: list[Function]) -> float:
        return sum(misfit for misfit, _ in plate.march(controls)) / steps

    return Application(model, plate.spaces, 2e-3, 5e-3, measure=plate.measure)


def reaction(n: int, steps: int = 100) -> Application:
    return heat(n, steps, reaction=True)


def waves(n: int, steps: int = 250) -> Application:
    """Waveform inversion with leapfrog steps: a fast disc, seen from 20 receivers across from one shot."""
    p, tau, lumped = Plate(n), Constant(1 / steps), dx(scheme="KMV", degree=1)
    V = FunctionSpace(p.mesh, "KMV", 1)
    R = FunctionSpace(VertexOnlyMesh(p.mesh, [(x, 0.9) for x in np.linspace(0.2, 0.8, 20)]), "DG", 0)
    shot, v = Function(V).interpolate(200 * exp(-600 * p.around(0.5, 0.1))), TestFunction(V)
    phases = (7 * np.pi * (np.arange(steps) / steps - 0.17)) ** 2
    diagonal = {"ksp_type": "preonly", "pc_type": "jacobi"}

    def seismogram(u: Function) -> Iterator[Function]:
        after, y, before, load = (Function(V) for _ in range(4))
        reach = (1.5 + u) * tau
        a = TrialFunction(V) * v / reach**2 * lumped
        L = ((2 * y - before) / reach**2 * v + load * v - dot(grad(y), grad(v))) * lumped
        problem = LinearVariationalProblem(a, L - (y - before) / reach * v * ds, after, constant_jacobian=True)
        stepper = LinearVariationalSolver(problem, solver_parameters=diagonal)
        for ricker in (1 - 2 * phases) * np.exp(-phases):
            load.assign(float(ricker) * shot)
            stepper.solve()
            before.assign(y)
            y.assign(after)
            yield Function(R).interpolate(y)

    recorded = list(seismogram(Function(V).interpolate(conditional(p.around(0.5, 0.5) < 0.016, 0.5, 0))))
    return Application(lambda u: sum(map(tracking, seismogram(u), recorded)), V, 0, 1e-2, (0, 0.5))


def smooth(n: int) -> Application:
    """The cost has an H1 term."""
    p = Plate(n)

    def model(u: Function) -> float:
        return tracking(p.state(u), p.slanted) + 1e-6 / 2 * assemble(dot(grad(u), grad(u)) * dx)

    return Application(model, p.V, 1e-6, 1e-3, (-30, 30))


def spikes(n: int) -> Application:
    """With neither alpha nor bounds, the control is a measure."""
    p = Plate(n)
    return Application(lambda u: tracking(p.state(u), p.slanted), p.U, 0, 1e-3)


def singular(n: int) -> Application:
    """No alpha, and a state that meets its target on much of the plate."""
    p = Plate(n)
    wanted = p.nodal(p.hills)
    return Application(lambda u: tracking(p.state(u), wanted), p.V, 0, 5e-5)


def double_pipe(n: int) -> Application:
    """Borrvall and Petersson's channel of least dissipation, with a price on its area. The control is 1 in the fluid.

    The flow is given on the whole boundary, so the pressure has a null space.
    """
    mesh = RectangleMesh(n, n, 1.5, 1)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    z = SpatialCoordinate(mesh)[1]
    jets = sum(max_value(1 - (12 * (z - centre)) ** 2, 0) for centre in (1 / 4, 3 / 4))
    bc = DirichletBC(W.sub(0), Function(W.sub(0).collapse()).interpolate(as_vector([jets, 0])), "on_boundary")
    solid = 2.5e4
    fluid = 2.5e-4
    convexity = 0.01

    def model(rho: Function) -> float:
        w = Function(W)
        u, p = split(w)
        v, q = TestFunctions(W)
        drag = solid + (fluid - solid) * rho * (1 + convexity) / (rho + convexity)
        stokes = (drag * dot(u, v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        solve(stokes == 0, w, bc, nullspace=constants, transpose_nullspace=constants)
        return assemble((drag * dot(u, u) + inner(grad(u), grad(u))) / 2 * dx)

    return Application(model, FunctionSpace(mesh, "DG", 0), 0, 50, (0, 1))
