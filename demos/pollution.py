"""Find the sources of pollution in a river from point sensors, on an unstructured Gmsh mesh.

Sources can lie only in the tagged region dx(3). The true ones are at (0.7, 0.4) and (1.2, -0.1).
"""

from pathlib import Path

import numpy as np
import river_mesh
from common import arguments, save, show
from firedrake import *

import dcocp

SOURCES = [(0.7, 0.4), (1.2, -0.1)]


def build(n: int, folder: Path) -> dcocp.ControlProblem:
    if COMM_WORLD.rank == 0:
        river_mesh.write(folder / "river.msh", n)
    COMM_WORLD.barrier()
    mesh = Mesh(str(folder / "river.msh"))
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, factories = SpatialCoordinate(mesh), dx(river_mesh.FACTORIES)
    current = as_vector([1, 0.4 * cos(2 * x[0])])
    grid = [(a, b + 0.2 * np.sin(2 * a)) for a in np.linspace(0.4, 2.8, 9) for b in np.linspace(-0.4, 0.4, 5)]
    sensors = FunctionSpace(VertexOnlyMesh(mesh, grid), "DG", 0)

    def concentration(u: Function) -> Function:
        y, v = Function(V), TestFunction(V)
        transport = (0.05 * inner(grad(y), grad(v)) + dot(current, grad(y)) * v) * dx
        solve(transport - u * v * factories == 0, y, DirichletBC(V, 0, river_mesh.INLET))
        return y

    truth = sum(20 * exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.005) for a, b in SOURCES)
    readings = Function(sensors).interpolate(concentration(Function(U).interpolate(truth)))

    def model(u: Function) -> tuple[float, dict[str, Function]]:
        y = concentration(u)
        seen = Function(sensors).interpolate(y)
        return assemble(0.5 * (seen - readings) ** 2 * dx), {"concentration": y, "sensors": seen}

    return dcocp.ControlProblem(model, U, alpha=3e-3, penalty=dcocp.L1(0.3), bounds=(0, None), measure=factories)


if __name__ == "__main__":
    options = arguments(__doc__, n=24)
    result = build(options.n, options.output).solve()
    show(result)
    save(result.plot(), options.output / "pollution.png")
