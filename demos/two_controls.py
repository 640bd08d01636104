"""Several controls, each with its own penalty, bounds and measure: a heater in the plate, a cooler on its top edge.

The heater's upper bound varies in space.
"""

from common import arguments, save, show
from firedrake import *

import dcocp


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(pi * x) * sin(1.5 * pi * z))

    def model(u: dict[str, Function]) -> tuple[float, Function]:
        y, v = Function(V), TestFunction(V)
        heat = u["heater"] * v * dx + u["cooler"] * v * ds(4)
        solve(inner(grad(y), grad(v)) * dx - heat == 0, y, DirichletBC(V, 0, (1, 2, 3)))
        return assemble(0.5 * (y - target) ** 2 * dx), y

    return dcocp.ControlProblem(
        model,
        {"heater": U, "cooler": V},
        alpha={"heater": 1e-4, "cooler": 1e-3},
        penalty={"heater": dcocp.L1MinusL2(1e-3), "cooler": dcocp.L1(6e-3)},
        bounds={"heater": (0, 10 + 20 * x), "cooler": (None, 0)},
        measure={"cooler": ds(4)},
    )


if __name__ == "__main__":
    options = arguments(__doc__, n=40)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "two_controls.png")
