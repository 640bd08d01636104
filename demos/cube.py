"""Three dimensions, with algebraic multigrid in place of a factorisation.

The tolerance is tight, so that the duality gap can be trusted. Try: mpiexec -n 2 ./run demos/cube.py -n 56
"""

from common import arguments, save, show
from firedrake import *

import dcocp

MULTIGRID = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-10,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels": {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"},
}


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitCubeMesh(n, n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, y, z = SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * y) * sin(pi * z) * exp(2 * x) / 6)
    return dcocp.ControlProblem(
        dcocp.elliptic(V, target, solver_parameters=MULTIGRID),
        U,
        alpha=1e-3,
        penalty=dcocp.L1MinusL2(1e-3),
        bounds=(-20, 20),
    )


if __name__ == "__main__":
    options = arguments(__doc__, n=20)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "cube.png")
