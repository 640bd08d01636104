"""Three dimensions, with algebraic multigrid in place of a factorisation.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta (||u||_1 - ||u||_2)
    where     -Laplace y = u in the unit cube,  y = 0 on the boundary,  -20 <= u <= 20

The solver's tolerance is tight, so that the duality gap can be trusted.
For a million controls, try -n 56 under mpiexec.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=20, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitCubeMesh(options.n, options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, y, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * y) * sin(pi * z) * exp(2 * x) / 6)
multigrid = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}
model = dcocp.elliptic(V, target, solver_parameters=multigrid)

problem = dcocp.ControlProblem(model, U, alpha=1e-3, penalty=dcocp.L1MinusL2(1e-3), bounds=(-20, 20))
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "cube.png")
    print(result, f"Saved {picture}", sep="\n\n")
