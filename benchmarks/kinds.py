"""Limits on a field, in other kinds of problem than a control and a cost that both fill the volume."""

from typing import Any

from applications import Heat
from firedrake import *
from limits import MULTIGRID, Limited, heated, state

import dcocp


class Windy(Heat):
    def equation(self, y: Function, before: Function, source: Any) -> Any:
        return super().equation(y, before, source - 3 * y.dx(0))


class HalfSeen(Heat):
    def misfit(self, y: Function) -> float:
        return assemble(conditional(self.plate.x < 0.5, 1, 0) * (y - self.spot) ** 2 / 2 * dx(degree=4))


class HeatedAtAnEdge(Heat):
    def __init__(self, n: int, steps: int) -> None:
        super().__init__(n, steps)
        self.bc = DirichletBC(self.plate.V, 0, [1, 2])
        self.spaces = [self.plate.V] * steps
        self.measure = self.tau * ds(3, domain=self.plate.mesh)

    def equation(self, y: Function, before: Function, source: Any) -> Any:
        return super().equation(y, before, 0) - source * TestFunction(self.plate.V) * ds(3)


def convection(n: int, steps: int) -> Limited:
    return heated(Windy(n, steps))


def half_seen(n: int, steps: int) -> Limited:
    return heated(HalfSeen(n, steps))


def edge_flux(n: int, steps: int) -> Limited:
    return heated(HeatedAtAnEdge(n, steps), cap=0.1)


def cubic(n: int, steps: int) -> Limited:
    return heated(Heat(n, steps, reaction=True))


def groups(n: int, steps: int) -> Limited:
    return heated(Heat(n, steps), penalty=dcocp.Group(dcocp.L1(1e-3), "time"))


def tv_in_time(n: int, steps: int) -> Limited:
    return heated(Heat(n, steps), penalty=dcocp.TV(1e-4, over="time"))


def face_flux(n: int) -> Limited:
    """The cube is heated through its top, and held at its bottom."""
    mesh = UnitCubeMesh(n, n, n)
    V = FunctionSpace(mesh, "CG", 1)
    x, _, height = SpatialCoordinate(mesh)
    wanted = Function(V).interpolate(sin(2 * pi * x) * height**2)

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        equation = dot(grad(y), grad(v)) * dx - u * v * ds(6)
        solve(equation == 0, y, DirichletBC(V, 0, 5), solver_parameters=MULTIGRID)
        return assemble((y - wanted) ** 2 / 2 * dx), y

    settings = {"alpha": 1e-4, "penalty": dcocp.L1(1e-4), "measure": ds(6, domain=mesh)}
    return Limited(model, V, settings, dcocp.Constraint(state, upper=0.5))


def elasticity(n: int) -> Limited:
    """A body force bends a beam that is clamped at both ends."""
    mesh = BoxMesh(2 * n, n, n, 2, 1, 1)
    V = VectorFunctionSpace(mesh, "CG", 1)
    wanted = Function(V).interpolate(as_vector([0, 0, sin(pi * SpatialCoordinate(mesh)[0]) / 10]))

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        equation = (2 * inner(sym(grad(y)), sym(grad(v))) + div(y) * div(v) - dot(u, v)) * dx
        solve(equation == 0, y, DirichletBC(V, 0, [1, 2]), solver_parameters=MULTIGRID)
        return assemble((y - wanted) ** 2 / 2 * dx), y

    settings = {"alpha": 1e-4, "penalty": dcocp.L1(1e-4)}
    return Limited(model, VectorFunctionSpace(mesh, "DG", 0), settings, dcocp.Constraint(state, upper=0.06))
