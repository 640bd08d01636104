"""An operator that is not symmetric, with nonzero Dirichlet data: cool a warm stream before it reaches the outlet.

The adjoint runs against the flow, on the same factorisation. The control may only cool.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = RectangleMesh(2 * n, n, 2, 1)
    V, U = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)
    wind = as_vector([4 * z * (1 - z), 0])
    inlet = DirichletBC(V, sin(pi * z) ** 4, 1)
    downstream = Function(U).interpolate(conditional(x > 1.5, 1, 0))

    def model(u: Function) -> tuple[float, Function]:
        y, trial, v = Function(V), TrialFunction(V), TestFunction(V)
        solve((0.02 * inner(grad(trial), grad(v)) + dot(wind, grad(trial)) * v) * dx == u * v * dx, y, inlet)
        return assemble(0.5 * downstream * y**2 * dx), y

    return dcocp.ControlProblem(model, U, alpha=1e-2, penalty=dcocp.L1(5e-2), bounds=(None, 0))


if __name__ == "__main__":
    options = arguments(__doc__, n=24)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "convection_diffusion.png")
