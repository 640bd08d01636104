"""With alpha = 0 the control takes three values only: the two bounds and zero.

    minimise  1/2 ||y - target||^2 + 1/2 ||u||_1
    where     -y'' = u on (0, 1),  y(0) = y(1) = 0,  -30 <= u <= 30

This is Example 7.1 of Wachsmuth and Wachsmuth (2011), with its sign corrected. The exact control is -30 on
(1/12, 5/12) and 30 on (7/12, 11/12), and f = 10 + 4 pi^4.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=120, help="cells; take a multiple of 12")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitIntervalMesh(options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
(x,) = SpatialCoordinate(mesh)

# The exact state: each jump of the control adds a parabola. The slope makes y(1) = 0.
jumps = [(1 / 12, -30), (5 / 12, 30), (7 / 12, 30), (11 / 12, -30)]
exact = sum(jump / 2 * (x * (1 - at) ** 2 - max_value(x - at, 0) ** 2) for at, jump in jumps)
model = dcocp.elliptic(V, target=exact - 4 * pi**2 * sin(2 * pi * x))

problem = dcocp.ControlProblem(model, U, alpha=0, penalty=dcocp.L1(0.5), bounds=(-30, 30))
result = problem.solve()

figure = result.plot()
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "bang_off_bang.png")
    print(result, f"Saved {picture}", sep="\n\n")
