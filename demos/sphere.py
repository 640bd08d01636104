"""A PDE on a surface: heat and cool a sphere towards a target.

minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta ||u||_1
where     -0.1 Laplace y + y = u on the unit sphere
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument(
    "-n", type=int, default=32, help="cells along a quarter of the equator, rounded down to a power of 2"
)
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitCubedSphereMesh(refinement_level=max(options.n.bit_length() - 1, 0))
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, y, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(3 * x * (x**2 - 3 * y**2) + z)


def model(u):
    state, v = Function(V), TestFunction(V)
    solve((0.1 * inner(grad(state), grad(v)) + (state - u) * v) * dx == 0, state)
    return assemble(0.5 * (state - target) ** 2 * dx), state


problem = dcocp.ControlProblem(model, U, alpha=1e-2, penalty=dcocp.L1(0.3))
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "sphere.png")
    print(result, f"Saved {picture}", sep="\n\n")
