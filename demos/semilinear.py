"""A nonlinear PDE: -Laplace y + y^3 = u. Only the model changes.

F is no longer convex, so the result is a critical point, and says so.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x = SpatialCoordinate(mesh)
    target = Function(V).interpolate(2 * sin(2 * pi * x[0]) * sin(pi * x[1]) * exp(x[0]))

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        solve(inner(grad(y), grad(v)) * dx + (y**3 - u) * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        return assemble(0.5 * (y - target) ** 2 * dx), y

    return dcocp.ControlProblem(model, U, alpha=1e-4, penalty=dcocp.L1MinusL2(6e-3), bounds=(-250, 250))


if __name__ == "__main__":
    options = arguments(__doc__, n=64)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "semilinear.png")
