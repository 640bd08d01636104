"""Heat a tumour with 4 of 12 needles, keep healthy tissue below 41 °C, and plan again for more blood flow. In SI units.

    minimise  the mean over the tumour and over 16 minutes of (T - 45 °C)^2 / 2,  plus a small alpha term
    where     rho c T_t - k Laplace T + w (T - 37 °C) = p_1(t) delta_1 + ... + p_12(t) delta_12   (Pennes' equation),
              T <= 41 °C beyond a margin of 3 mm,  0 <= p <= 40 W/m,  and at most 4 of the p_i are ever on

The needles cross the section at the points of a VertexOnlyMesh. The perfusion w is a parameter, so the second plan
builds nothing anew. The tissue's data are made up for this example.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot
from matplotlib.patches import Ellipse

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=40, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

CAPACITY, CONDUCTIVITY = 3.8e6, 0.5  # J/(m^3 K) and W/(m K)
BODY, GOAL, CAP = 37, 45, 41  # °C
STEPS, DT = 8, 120  # s
PERFUSION = {"at rest": 4e3, "with more blood flow": 3e4}  # W/(m^3 K)
SIDE, AXES, MARGIN = 0.06, (0.014, 0.009), 0.003  # m: the section, the tumour's half axes, and the margin around it

mesh = RectangleMesh(options.n, options.n, SIDE / 2, SIDE / 2, -SIDE / 2, -SIDE / 2)
V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
x, z = SpatialCoordinate(mesh)
tumour = conditional((x / AXES[0]) ** 2 + (z / AXES[1]) ** 2 < 1, 1, 0)
tumour = Function(FunctionSpace(mesh, "DG", 0)).interpolate(tumour)
healthy = (x / (AXES[0] + MARGIN)) ** 2 + (z / (AXES[1] + MARGIN)) ** 2 > 1
supply = Function(V).interpolate(0.2 + 2 * exp(-((x - 0.012) ** 2 + (z - 0.006) ** 2) / 0.012**2))  # near an artery
weight = Constant(1 / (STEPS * assemble(tumour * dx)))

sites = np.array([(a, b) for b in (-0.004, 0, 0.004) for a in (-0.009, -0.003, 0.003, 0.009)])
needles = VertexOnlyMesh(mesh, sites)
P = FunctionSpace(needles, "DG", 0)


def model(schedule, perfusion):
    states, v, cost = [Function(V).assign(BODY)], TestFunction(V), 0
    for p in schedule:
        T = Function(V)
        heating = assemble(interpolate(v, assemble(p * TestFunction(P) * dx)))  # the sum of p_i v(x_i)
        storage = CAPACITY * (T - states[-1]) / DT + perfusion * supply * (T - BODY)
        balance = storage * v * dx + CONDUCTIVITY * dot(grad(T), grad(v)) * dx
        solve(balance - heating == 0, T, DirichletBC(V, BODY, "on_boundary"))
        cost += assemble(weight / 2 * tumour * (T - GOAL) ** 2 * dx)
        states.append(T)
    return cost, states[1:]


problem = dcocp.ControlProblem(
    model,
    [P] * STEPS,
    alpha=1e-6,
    penalty=dcocp.Group(dcocp.SupportBudget(count=4), over="time"),
    bounds=(0, 40),
    constraints=[dcocp.Constraint(lambda schedule, states: states, upper=conditional(healthy, CAP, np.inf))],
    parameters={"perfusion": Function(R).assign(PERFUSION["at rest"])},  # a bare number would live on the needles
)
result = problem.solve(initial="relaxation")
again = problem.replace(parameters={"perfusion": PERFUSION["with more blood flow"]}).solve(initial="relaxation")
results = dict(zip(PERFUSION, (result, again), strict=True))

# The points are numbered anew. `given` has them in the order of `sites`, on the first rank.
given = FunctionSpace(needles.input_ordering, "DG", 0)
across, up = np.meshgrid(*[np.linspace(-SIDE / 2, SIDE / 2, 121)] * 2)
grid = PointEvaluator(mesh, np.c_[across.ravel(), up.ravel()])
is_healthy = Function(V).interpolate(conditional(healthy, 1, 0)).dat.data_ro > 0
plans = {
    name: (
        np.array([Function(given).interpolate(p).dat.data_ro for p in plan.control]),
        grid.evaluate(plan.state[-1]).reshape(across.shape),
        [assemble(STEPS * weight * tumour * T * dx) for T in plan.state],
        [mesh.comm.allreduce(T.dat.data_ro[is_healthy].max(initial=0), max) for T in plan.state],
    )
    for name, plan in results.items()
}

if mesh.comm.rank == 0:
    drawing = pyplot.figure(figsize=(12, 7), layout="constrained")
    minutes, names = DT / 60 * np.arange(STEPS + 1), "ABCDEFGHIJKL"
    for (name, (powers, last, mean, hottest)), row in zip(plans.items(), drawing.subfigures(2), strict=True):
        row.suptitle(f"The plan {name}: {results[name].optimality}", fontweight="bold")
        left, middle, right = row.subplots(1, 3, width_ratios=(1.25, 1, 1), gridspec_kw={"wspace": 0.07})
        colours = left.contourf(1000 * across, 1000 * up, last, range(BODY, 51), cmap="YlOrRd", extend="both")
        row.colorbar(colours, format="%g °C")
        for width, style, label in (0, "-", "tumour"), (MARGIN, "--", "margin"):
            left.add_patch(Ellipse((0, 0), *2000 * np.add(AXES, width), fill=False, linestyle=style, label=label))
        left.legend(ncols=2, loc="lower center", fontsize="small", frameon=False, borderaxespad=0.1)
        left.plot(*1000 * sites.T, ".", color="0.2", markersize=4)
        for k, i in enumerate(np.flatnonzero(powers.any(axis=0))):
            ring = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": f"C{k}", "linewidth": 2}
            left.text(*1000 * sites[i], names[i], ha="center", va="center", size="small", bbox=ring)
            middle.stairs(powers[:, i], minutes, baseline=None, color=f"C{k}", linewidth=1.5, label=names[i])
        left.set(xlim=(-22, 22), ylim=(-17, 17), aspect="equal", xlabel="x (mm)", ylabel="y (mm)")
        left.set_title(f"temperature after {minutes[-1]:g} minutes")
        middle.set(ylabel="power (W/m)", ylim=(0, 48), title="the needles' schedules")
        middle.legend(ncols=4, loc="upper right", columnspacing=1, handlelength=1)
        right.plot(minutes, [BODY, *mean], "o-", color="C3", markersize=4, label="tumour, mean")
        right.plot(minutes, [BODY, *hottest], "o-", color="C0", markersize=4, label="healthy tissue, hottest")
        for level, colour, label in (GOAL, "C3", "goal"), (CAP, "C0", "cap"):
            right.axhline(level, color=colour, linestyle="dotted")
            right.text(minutes[-1], level + 0.15, label, color=colour, ha="right")
        right.set(ylabel="temperature (°C)", ylim=(BODY - 0.5, GOAL + 1), title="temperatures in time")
        right.legend(loc="lower right")
        pyplot.setp([middle, right], xlabel="time (minutes)", xticks=minutes[::2])
        print(f"The plan {name}:", results[name], sep="\n", end="\n\n")
    options.output.mkdir(parents=True, exist_ok=True)
    drawing.savefig(picture := options.output / "treatment.png")
    print(f"Saved {picture}")
