"""A control in a coefficient: find two absorbers u in -Laplace y + u y = 10 from the temperature they leave.

The control multiplies the state, so F is not convex. rho adapts by itself when a step fails to descend.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)

    def temperature(u: Function) -> Function:
        y, v = Function(V), TestFunction(V)
        solve(inner(grad(y), grad(v)) * dx + (u * y - 10) * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        return y

    discs = Or((x - 0.3) ** 2 + (z - 0.3) ** 2 < 0.015, (x - 0.7) ** 2 + (z - 0.6) ** 2 < 0.01)
    measured = temperature(Function(U).interpolate(conditional(discs, 100, 0)))

    def model(u: Function) -> tuple[float, Function]:
        y = temperature(u)
        return assemble(0.5 * (y - measured) ** 2 * dx), y

    return dcocp.ControlProblem(model, U, alpha=1e-8, penalty=dcocp.L1(5e-6), bounds=(0, 100))


if __name__ == "__main__":
    options = arguments(__doc__, n=48)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "coefficient.png")
