"""Derivatives by a vector of Real numbers, wherever it enters a model, against plain runs away from zero."""

from functools import cache, partial

import numpy as np
import pytest
from firedrake import *
from helpers import Plate, at, launch
from random_models import derivative_at_zero

import dcocp

FEW, MANY = 3, 12  # the matrices of many numbers are assembled in another way


class Lamps(Plate):
    def __init__(self, count):
        super().__init__(3)
        self.R = VectorFunctionSpace(self.mesh, "R", 0, dim=count)
        self.shapes = Function(VectorFunctionSpace(self.mesh, "CG", 1, dim=count))
        self.shapes.dat.data[:] = np.sin(np.outer(self.mesh.coordinates.dat.data_ro @ (1, 2), 1 + np.arange(count)))


lamps = cache(Lamps)


def in_the_operator_and_the_cost(p, u):
    y = Function(p.V)
    solve((exp(dot(u, p.shapes) / 4) * inner(grad(y), grad(p.v)) - p.v) * dx(degree=2) == 0, y, p.bc)
    return assemble((y - u[0] * u[1]) ** 2 * dx)


def on_facets(p, u):
    y, light = Function(p.V), dot(u, p.shapes)
    walls = light * p.v * ds(1) + (u[0] * avg(p.v) + jump(u[1] * p.x[0] * grad(p.v), FacetNormal(p.mesh))) * dS
    solve(p.a + TrialFunction(p.V) * p.v * dx == walls, y)
    return assemble((u[2] * avg(y) + (u[1] * y)("-") ** 2) * dS + dot(u, u) * y * ds(2))


def interpolated(p, u):
    points = FunctionSpace(VertexOnlyMesh(p.mesh, [(0.3, 0.4), (0.7, 0.2)]), "DG", 0)
    source = Function(p.V).interpolate(sin(dot(u, p.shapes)))
    seen = Function(points).interpolate(u[1] * p.state(source))
    return assemble((seen - 1) ** 2 * dx)


def in_a_system(p, u):
    W = FunctionSpace(p.mesh, "RT", 1) * VectorFunctionSpace(p.mesh, "CG", 1) * FunctionSpace(p.mesh, "R", 0)
    w, light = Function(W), dot(u, p.shapes)
    (q, y, c), (r, v, d) = split(w), TestFunctions(W)
    F = dot(q, r) + light * div(r) + inner(grad(y), grad(v)) + dot(y - light * q, v) + c * v[0] + (y[0] - u[0]) * d
    solve(F * dx == 0, w)
    return assemble((dot(y, y) + c**2) * dx)


def one_at_each_step(p, u):
    y = Function(p.V)
    for k in range(FEW):
        y = p.state(y + u[k] * (1 + u[FEW - 1] * p.target))
    return p.cost(y)[0]


def computed(p, u):
    squares = Function(p.R).assign(u * Function(FunctionSpace(p.mesh, "R", 0)).assign(assemble(dot(u, u) * dx)))
    return p.model(dot(squares, p.shapes))[0]


CASES = [
    (in_the_operator_and_the_cost, MANY),
    (one_at_each_step, FEW),
    (on_facets, MANY),
    (on_facets, FEW),
    (interpolated, FEW),
    (in_a_system, MANY),
    (computed, FEW),
]


def compare(model, count):
    p = lamps(count)
    problem = dcocp.ControlProblem(partial(model, p), p.R, alpha=0)
    F = problem._functional
    u, d = np.random.default_rng(0).uniform(0.2, 1, (2, count))
    mine = slice(len(F.layout.weights))

    def plain(t):
        numbers = Function(p.R)
        numbers.dat.data[:] = u + t * d
        return model(p, numbers)

    point = F.evaluate(at(F, u[mine]))
    assert F.compiled and point.misfit == pytest.approx(plain(0), rel=1e-10)
    assert F.layout.inner(point.gradient, d[mine]) == pytest.approx(derivative_at_zero(plain), rel=1e-7)
    action = F.hessian(point, d[mine])
    bend = derivative_at_zero(lambda t: F.gradient(at(F, (u + t * d)[mine])))
    assert F.layout.norm(action - bend) <= 1e-7 * F.layout.norm(bend)


@pytest.mark.parametrize("model, count", CASES)
@pytest.mark.quick_cases(2)
def test_derivatives(model, count):
    compare(model, count)


@pytest.mark.slow
def test_derivatives_on_two_ranks():
    launch(__file__, ranks=2)


def test_more_numbers_make_no_more_steps():
    def steps(p):
        problem = dcocp.ControlProblem(lambda u: p.model(dot(u, p.shapes)), p.R, alpha=1)
        assert "not known to be convex" not in repr(problem)
        return len(problem._functional.engine.nodes)

    assert steps(lamps(FEW)) == steps(lamps(MANY))


if __name__ == "__main__":
    for case in CASES:
        compare(*case)
