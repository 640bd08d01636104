"""Choose a few of sixteen candidate heaters, and their powers. The control is a vector of numbers.

    minimise  1/2 ||y - target||^2 + alpha/2 |u|^2 + beta (the number of heaters that are on)
    where     -Laplace y = u_1 heater_1 + ... + u_16 heater_16,  y = 0 on the boundary,  0 <= u <= 100

L0 charges a price for each heater, and leaves the powers of the others alone. Branch and bound proves that none of
the 65,536 choices is better. SupportBudget(count=4) would ask for four heaters instead.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=48, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V = FunctionSpace(mesh, "CG", 1)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(pi * z) * (0.2 + (x - z) ** 2 + x / 2))

places = [(i / 5, j / 5) for j in range(1, 5) for i in range(1, 5)]
heaters = [Function(V).interpolate(exp(-200 * ((x - Constant(a)) ** 2 + (z - Constant(b)) ** 2))) for a, b in places]
R = VectorFunctionSpace(mesh, "R", 0, dim=len(heaters))


def model(u):
    y, v = Function(V), TestFunction(V)
    heat = Function(V).interpolate(dot(u, as_vector(heaters)))
    solve(inner(grad(y), grad(v)) * dx - heat * v * dx == 0, y, DirichletBC(V, 0, "on_boundary"))
    return assemble(0.5 * (y - target) ** 2 * dx), {"heat": heat, "temperature": y}


problem = dcocp.ControlProblem(model, R, alpha=3e-7, penalty=dcocp.L0(5e-4), bounds=(0, 100))
result = problem.solve()
certificate = problem.certify(result)

figure = result.plot(fields={"target": target})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "heaters.png")
    powers = zip(places, result.control.dat.data_ro, strict=True)
    chosen = "\n".join(f"The heater at {place} runs at {power:.1f}" for place, power in powers if power)
    print(result, certificate, chosen, f"Saved {picture}", sep="\n\n")
