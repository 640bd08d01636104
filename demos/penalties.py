"""Compare the penalties at equal support: each beta is tuned until the global minimum uses 10 % of the domain.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + penalty(u)
    where     -Laplace y = u,  y = 0 on the boundary,  -100 <= u <= 100, which the controls do not reach

"Cost" is f without the penalty, and "gap" is the most by which any control could lower that penalty's own f.
The budget's lower bound holds for the cost of every row.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot
from scipy.optimize import brentq

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=48, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * z) * exp(2 * x) / 6)
problem = dcocp.ControlProblem(dcocp.elliptic(V, target), U, alpha=1e-4, bounds=(-100, 100), verify=False)
budget = problem.replace(penalty=dcocp.SupportBudget(0.1)).solve(initial="relaxation")


def tuned(family):
    """Search for the beta at which the global minimum has the budget's support, or as nearly as it can from below."""
    found = {}

    def excess_cells(log_beta):
        result = problem.replace(penalty=family(np.exp(log_beta))).solve(initial="relaxation")
        found[excess := round((result.support - budget.support) * U.dim())] = result
        return excess

    brentq(excess_cells, np.log(3e-3), np.log(0.5), xtol=20 / U.dim() ** 1.5)
    return found[max(excess for excess in found if excess <= 0)]


results = {
    "L1": tuned(dcocp.L1),
    "L1MinusL2": tuned(lambda beta: dcocp.L1MinusL2(beta, ratio=0.3)),
    "CappedL1": tuned(lambda beta: dcocp.CappedL1(beta, theta=5)),
    "MCP": tuned(lambda beta: dcocp.MCP(beta, theta=10)),
    "SCAD": tuned(lambda beta: dcocp.SCAD(beta, theta=3)),
    "LogSum": tuned(lambda beta: dcocp.LogSum(beta, theta=5)),
    "Lp": tuned(lambda beta: dcocp.Lp(beta, p=0.5, smoothing=1)),
    "L0": tuned(dcocp.L0),
    "SupportBudget": budget,
}

figure, axes = pyplot.subplots(3, 3, figsize=(10.5, 8.4), layout="constrained")
for panel, (name, result) in zip(axes.flat, results.items(), strict=True):
    PETSc.Sys.Print(
        f"{name:>13}: support {result.support:.2%}, misfit {result.misfit:.6f},",
        f"cost {problem.objective(result):.6f}, gap {result.objective - result.lower_bound:.0e}",
    )
    result.plot(panel)
    panel.set_title(f"{name}: misfit {result.misfit:.5f}", size="medium")
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "penalties.png")
    print(f"No control on 10 % of the domain costs less than {budget.lower_bound:.6f}.", f"Saved {picture}", sep="\n\n")
