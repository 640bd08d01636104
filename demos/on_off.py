"""On/off control: each cell of a plate is heated at full power or not at all.

    minimise  1/2 ||y - target||^2
    where     -Laplace y = u,  y = 0 on the boundary,  u is 0 or 30

Where the best dimmable heater would run at part power, the cells alternate, so that the temperature stays the same.
Switching on those above half power instead is far worse. More levels, such as [0, 10, 30], are the only edit needed
for several materials.
"""

from argparse import ArgumentParser
from pathlib import Path

from firedrake import *
from matplotlib import pyplot

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=40, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
x, z = SpatialCoordinate(mesh)
target = Function(V).interpolate(sin(pi * x) * sin(pi * z) * exp(x + z / 3) / 2)
power = 30

problem = dcocp.ControlProblem(dcocp.elliptic(V, target), U, alpha=0, penalty=dcocp.Levels([0, power]))
result = problem.solve()
certificate = problem.certify(result)

dimmed = problem.replace(penalty=None, bounds=(0, power), alpha=1e-6).solve(tol=1e-4)
thresholded = problem.objective(conditional(dimmed.control > power / 2, power, 0))

figure, axes = pyplot.subplots(1, 3, figsize=(10.8, 3.1), layout="constrained")
result.plot(axes, fields={"a dimmable heater": dimmed.control})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "on_off.png")
    print(result, certificate, f"Thresholding the dimmer gives f = {thresholded:.3g}", f"Saved {picture}", sep="\n\n")
