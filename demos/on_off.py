"""On/off control: each cell of a plate is heated at full power or not at all.

Where the best dimmable heater would run at part power, the cells alternate, so that the temperature stays the same.
Switching on those above half power instead is far worse. More levels, such as [0, 10, 30], are the only edit needed
for several materials.
"""

from common import arguments, save, show
from firedrake import *
from matplotlib import pyplot

import dcocp

POWER = 30


def build(n: int) -> dcocp.ControlProblem:
    mesh = UnitSquareMesh(n, n)
    V, U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    x, z = SpatialCoordinate(mesh)
    target = Function(V).interpolate(sin(pi * x) * sin(pi * z) * exp(x + z / 3) / 2)
    return dcocp.ControlProblem(dcocp.elliptic(V, target), U, alpha=0, penalty=dcocp.Levels([0, POWER]))


if __name__ == "__main__":
    options = arguments(__doc__, n=40)
    problem = build(options.n)
    result = problem.solve()
    dimmed = problem.replace(penalty=None, bounds=(0, POWER), alpha=1e-6).solve(tol=1e-4)
    thresholded = problem.objective(conditional(dimmed.control > POWER / 2, POWER, 0))
    show(result, problem.certify(result), f"Thresholding the dimmable heater gives f = {thresholded:.3g}.")

    figure, axes = pyplot.subplots(1, 3, figsize=(13.5, 3.8), layout="constrained")
    dimmed.plot(axes[0])
    result.plot(axes[1:])
    for panel, title in zip(axes, ("a dimmable heater", "on or off", "the temperature, on or off"), strict=True):
        panel.set_title(title)
    save(figure, options.output / "on_off.png")
