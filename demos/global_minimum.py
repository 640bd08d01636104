"""A critical point is not a minimum. Start from the relaxation to come near the global one, and prove the gap.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + penalty(u)
    where     -Laplace y = u,  y = 0 on the boundary,  -30 <= u <= 30

For each penalty, "missed" is the share of the possible decrease that a solve from zero leaves, and "gap" the share that
the certificate leaves open. The PDE solves are those of the relaxation, I-ADCA and the certificate together.
"""

from argparse import ArgumentParser
from logging import getLogger
from pathlib import Path

from firedrake import *
from matplotlib import pyplot

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=64, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(2 * pi * x) * sin(2 * pi * z) * exp(2 * x) / 6)
plain = dcocp.ControlProblem(dcocp.elliptic(V, target), U, alpha=1e-4, penalty=dcocp.L1(1e-3), bounds=(-30, 30))

getLogger("dcocp").setLevel("ERROR")  # most solves from zero would warn that they may be poor
results, from_zero = {}, {}
for alpha, penalty in [
    (1e-4, dcocp.MCP(8e-3, 2)),
    (1e-4, dcocp.CappedL1(1.1e-2, 1)),
    (1e-4, dcocp.L1MinusL2(5e-3)),
    (1e-4, dcocp.L0(0.02)),
    (1e-5, dcocp.Levels([-20, 0, 10, 30])),
    (1e-5, dcocp.SupportBudget(0.125)),
    (1e-6, dcocp.LogSum(3e-3, 5)),
    (1e-6, dcocp.Lp(3e-3, 0.5, 1e-3)),
]:
    problem, name = plain.replace(alpha=alpha, penalty=penalty), type(penalty).__name__
    from_zero[name] = poor = problem.solve(initial=0)
    results[name] = best = problem.solve(initial="relaxation")
    certificate = problem.certify(best)
    decrease = problem.objective(0) - certificate.lower_bound
    PETSc.Sys.Print(
        f"{name:>13}: missed {(poor.objective - best.objective) / decrease:6.1%}, f = {best.objective:11.8f},",
        f"gap {certificate.gap / decrease:.0e}, {best.pde_solves + certificate.pde_solves} PDE solves",
        f"(L1 takes {plain.replace(alpha=alpha).solve().pde_solves})",
    )

figure, axes = pyplot.subplots(1, 2, figsize=(7.4, 3.1), layout="constrained")
for panel, result, start in zip(axes, (from_zero["MCP"], results["MCP"]), ("zero", "the relaxation"), strict=True):
    result.plot(panel)
    panel.set_title(f"MCP from {start}: f = {result.objective:.4f}", size="medium")
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "global_minimum.png")
    print("\nMCP from zero:", from_zero["MCP"], "From the relaxation:", results["MCP"], f"Saved {picture}", sep="\n\n")
