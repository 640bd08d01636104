"""The paper's error theorem: a piecewise constant control is within O(h) of the exact one, in L2 and in the maximum.

The solution is manufactured. Choose y and the adjoint p, and let u = clip(-shrink(p, beta) / alpha_0), which solves
the L1 problem. With alpha = alpha_0 + beta / ||u|| it is the global minimiser for L1 minus L2.
"""

import numpy as np
from common import arguments, save, show, table
from firedrake import *
from matplotlib import pyplot
from mpi4py import MPI
from ufl.core.expr import Expr

import dcocp

ALPHA_0, BETA, BOUND = 0.1, 0.3, 5.0


def manufactured(mesh: MeshGeometry) -> tuple[Expr, Expr, Expr]:
    """Return the exact control, the source and the target."""
    x, z = SpatialCoordinate(mesh)
    y, p = sin(pi * x) * sin(pi * z), sin(2 * pi * x) * sin(pi * z)
    u = max_value(-BOUND, min_value(BOUND, -sign(p) * max_value(abs(p) - BETA, 0) / ALPHA_0))
    return u, -div(grad(y)) - u, y + div(grad(p))


def exact_alpha() -> float:
    x = (np.arange(2000) + 0.5) / 2000
    size = np.clip((abs(np.outer(np.sin(2 * pi * x), np.sin(pi * x))) - BETA) / ALPHA_0, 0, BOUND)
    return ALPHA_0 + BETA / np.sqrt(np.mean(size**2))


def solved(U: FunctionSpace) -> tuple[dcocp.Result, Expr]:
    """Return the discrete solution in the space U, and the exact control."""
    u, source, target = manufactured(U.mesh())
    V, fine = FunctionSpace(U.mesh(), "CG", 1), FunctionSpace(U.mesh(), "CG", 2)
    model = dcocp.elliptic(V, Function(fine).interpolate(target), source=Function(fine).interpolate(source))
    problem = dcocp.ControlProblem(model, U, alpha=exact_alpha(), penalty=dcocp.L1MinusL2(BETA), bounds=(-BOUND, BOUND))
    return problem.solve(), u


def errors(n: int) -> tuple[float, float]:
    mesh = UnitSquareMesh(n, n)
    result, u = solved(FunctionSpace(mesh, "DG", 0))
    samples = Function(FunctionSpace(mesh, "DG", 4, variant="equispaced")).interpolate(result.control - u)
    largest = mesh.comm.allreduce(abs(samples.dat.data_ro).max(initial=0), MPI.MAX)
    return sqrt(assemble((result.control - u) ** 2 * dx(degree=8))), largest


if __name__ == "__main__":
    options = arguments(__doc__, n=128)
    sizes = np.array([max(options.n, 16) // 2**i for i in (3, 2, 1, 0)])
    errors_by_size = np.array([errors(int(n)) for n in sizes])
    orders = np.diff(np.log(errors_by_size), axis=0) / np.diff(-np.log(sizes))[:, None]
    rows = [
        {
            "h": f"1/{n}",
            "L2 error": f"{e[0]:.3e}",
            "L2 order": f"{o[0]:.2f}",
            "max error": f"{e[1]:.3e}",
            "max order": f"{o[1]:.2f}",
        }
        for n, e, o in zip(sizes[1:], errors_by_size[1:], orders, strict=True)
    ]
    show(table(rows))

    figure, axes = pyplot.subplots(layout="constrained")
    axes.loglog(1 / sizes, errors_by_size, "o-", label=["L2 norm", "maximum norm"])
    axes.loglog(1 / sizes, 20 / sizes, "k:", label="O(h)")
    axes.set(xlabel="h", ylabel="error of the control")
    axes.legend()
    save(figure, options.output / "paper_error.png")
