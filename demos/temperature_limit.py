"""Heat a plate with few heaters towards a warm target, without letting a delicate part get hot.

minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta ||u||_1
where     -Laplace y = u,  y = 0 on the boundary,  0 <= u <= 60,  y <= 0.35 on a disc and y <= 0.8 elsewhere
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)
    limit = conditional((x - 0.7) ** 2 + (z - 0.65) ** 2 < 0.01, 0.35, 0.8)

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        solve(inner(grad(y), grad(v)) * dx - u * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
        return assemble(0.5 * (y - 1) ** 2 * dx), y

    def temperature(u: Function, y: Function) -> Function:
        return y

    return dcocp.ControlProblem(
        model,
        U,
        alpha=1e-4,
        penalty=dcocp.L1(4e-3),
        bounds=(0, 60),
        constraints=[dcocp.Constraint(temperature, upper=limit)],
    )


if __name__ == "__main__":
    options = arguments(__doc__, n=48)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "temperature_limit.png")
