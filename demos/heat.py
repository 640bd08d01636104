"""A control in space and time: make a plate's temperature follow a moving hot spot.

The space is a list, with one entry for each time step, and the measure carries the step: dt * dx.
All steps share one factorisation.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)
    steps = max(n // 2, 3)
    dt, t = 1 / steps, Constant(0)
    target = exp(-((x - 0.25 - t / 2) ** 2 + (z - 0.5) ** 2) / 0.02)

    def model(u: list[Function]) -> tuple[float, list[Function]]:
        y, previous, v = Function(V), Function(V), TestFunction(V)
        cold_edge, cost, states = DirichletBC(V, 0, "on_boundary"), 0.0, []
        for k in range(steps):
            t.assign((k + 1) * dt)
            solve(((y - previous) / dt - u[k]) * v * dx + 0.1 * inner(grad(y), grad(v)) * dx == 0, y, cold_edge)
            cost += dt * assemble(0.5 * (y - target) ** 2 * dx(degree=4))
            previous.assign(y)
            states.append(y.copy(deepcopy=True))
        return cost, states

    return dcocp.ControlProblem(model, [U] * steps, alpha=2e-3, penalty=dcocp.L1(5e-3), measure=dt * dx(mesh))


if __name__ == "__main__":
    options = arguments(__doc__, n=32)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "heat.png")
