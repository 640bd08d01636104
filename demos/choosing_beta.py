"""Sweep beta with warm starts on one factorisation, and see what sparsity costs in misfit.

    minimise  1/2 ||y - target||^2 + alpha/2 ||u||^2 + beta ||u||_1
    where     -Laplace y = u,  y = 0 on the boundary,  -20 <= u <= 20

The sweep starts at the critical beta, where the control vanishes.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *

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

problem = dcocp.ControlProblem(dcocp.elliptic(V, target), U, alpha=1e-4, penalty=dcocp.L1(0), bounds=(-20, 20))
path = problem.path(problem.critical_beta() * np.geomspace(1, 0.01, 9))

figure = path.plot(controls=3)
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "choosing_beta.png")
    print(path, f"Saved {picture}", sep="\n\n")
