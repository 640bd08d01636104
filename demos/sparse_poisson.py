"""The paper's Example 1: heat and cool a plate towards a target temperature, using only part of the plate.

minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta (||u||_1 - ||u||_2)
where     -Laplace y = u,  y = 0 on the boundary,  -20 <= u <= 20
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x = SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(2 * pi * x[0]) * sin(2 * pi * x[1]) * exp(2 * x[0]) / 6)

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        solve(inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        return assemble(0.5 * (y - target) ** 2 * dx), y

    return dcocp.ControlProblem(model, U, alpha=1e-3, penalty=dcocp.L1MinusL2(1e-3), bounds=(-20, 20))


if __name__ == "__main__":
    options = arguments(__doc__, n=64)
    result = build(options.n).solve()
    show(result.history, result)
    save(result.plot(), options.output / "sparse_poisson.png")
