"""The topology of a heat sink: spread a conductor over 40 % of a heated plate so that the plate stays coolest.

minimise  the integral of 0.01 y + 1e-8 |grad u|^2
where     -div((1e-3 + 0.999 u^5) grad y) = 0.01,  y = 0 on the west and the north,  0 <= u <= 1,
          and the integral of u is at most 0.4

The problem and its numbers are those of dolfin-adjoint's example.
"""

from common import arguments, save, show
from firedrake import *

import dcocp

VOLUME = 0.4


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V = FunctionSpace(mesh, "CG", 1)

    def model(u: Function) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        solve(((1e-3 + 0.999 * u**5) * inner(grad(y), grad(v)) - 0.01 * v) * dx == 0, y, DirichletBC(V, 0, (1, 4)))
        return assemble((0.01 * y + 1e-8 * inner(grad(u), grad(u))) * dx), y

    def volume(u: Function, y: Function) -> float:
        return assemble(u * dx)

    return dcocp.ControlProblem(model, V, alpha=0, bounds=(0, 1), constraints=[dcocp.Constraint(volume, upper=VOLUME)])


if __name__ == "__main__":
    options = arguments(__doc__, n=64)
    result = build(options.n).solve(VOLUME, tol=1e-6)
    show(result)
    save(result.plot(), options.output / "heat_sink.png")
