"""A control on part of the boundary: the heat flux through the left side, which is ds(1).

The control lives in CG1 on the whole mesh. `measure` says where it acts, and it is zero elsewhere.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)
    x, z = SpatialCoordinate(mesh)
    target = Function(V).interpolate(exp(-3 * x) * cos(2 * pi * z))

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        solve(inner(grad(y), grad(v)) * dx - u * v * ds(1) == 0, y, DirichletBC(V, 0, 2))
        return assemble(0.5 * (y - target) ** 2 * dx), y

    return dcocp.ControlProblem(model, V, alpha=5e-4, penalty=dcocp.L1MinusL2(2e-3), bounds=(-8, 8), measure=ds(1))


if __name__ == "__main__":
    options = arguments(__doc__, n=40)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "boundary_control.png")
