"""Several controls, each with its own penalty, bounds and measure: a heater in the plate, a cooler on its top edge.

minimise  1/2 ||y - target||^2 + each control's alpha term and penalty
where     -Laplace y = heater,  dy/dn = cooler on the top,  y = 0 on the other sides,
          0 <= heater <= 10 + 20 x,  cooler <= 0
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=40, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(1.5 * pi * z))


def model(u):
    y, v = Function(V), TestFunction(V)
    heat = u["heater"] * v * dx + u["cooler"] * v * ds(4)
    solve(inner(grad(y), grad(v)) * dx - heat == 0, y, DirichletBC(V, 0, (1, 2, 3)))
    return assemble(0.5 * (y - target) ** 2 * dx), y


problem = dcocp.ControlProblem(
    model,
    {"heater": U, "cooler": V},
    alpha={"heater": 1e-4, "cooler": 1e-3},
    penalty={"heater": dcocp.L1MinusL2(1e-3), "cooler": dcocp.L1(6e-3)},
    bounds={"heater": (0, 10 + 20 * x), "cooler": (None, 0)},
    measure={"cooler": ds(4)},
)
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "two_controls.png")
    print(result, f"Saved {picture}", sep="\n\n")
