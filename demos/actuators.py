"""A mixed state and a vector control: place body forces that steer a Stokes flow towards the upper wall.

The penalty acts on each component, so an actuator may push along one axis only.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = RectangleMesh(2 * n, n, 2, 1)
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    U = VectorFunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)
    inflow = as_vector([4 * z * (1 - z), 0])
    target = inflow * (1 + 2 * (2 * z - 1) * exp(-8 * (x - 1) ** 2))
    bcs = [DirichletBC(W.sub(0), inflow, 1), DirichletBC(W.sub(0), 0, (3, 4))]

    def model(u: Function) -> tuple[float, dict[str, Function]]:
        w = Function(W)
        (y, p), (v, q) = split(w), TestFunctions(W)
        solve((inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx == 0, w, bcs)
        return assemble(0.5 * inner(y - target, y - target) * dx(degree=6)), {
            "velocity": w.sub(0),
            "pressure": w.sub(1),
        }

    return dcocp.ControlProblem(model, U, alpha=2e-5, penalty=dcocp.L1(2e-3), bounds=(-80, 80))


if __name__ == "__main__":
    options = arguments(__doc__, n=20)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "actuators.png")
