"""Which wells keep a building pit dry at the least cost? Each of 24 sites has a price. The units are SI.

    minimise  (the prices of the wells in use) + (the price of the water that they pump)
    where     -div(K h grad h) = rain - q_1 delta_1 - ... - q_24 delta_24,  h = the rivers' levels at both ends,
              h <= 25 m under the pit,  0 <= q <= 12 litres a second

The control q lives on a VertexOnlyMesh of the sites. There dx is a sum over the points, so L0 charges its price once
for each well. The equation is linear in the potential h^2 / 2, so branch and bound proves that no choice is cheaper.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *
from matplotlib import pyplot

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=40, help="cells from south to north")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

RAIN = 6e-9  # m/s
WEST, EAST, DRY = 32, 29, 25  # m above the bedrock: the two rivers, and the highest level under the pit
MOST = 0.012  # m^3/s from one well
WATER = 0.08 * 365 * 86400  # euros for 1 m^3/s over a year

mesh = RectangleMesh(3 * options.n // 2, options.n, 1200, 800)
V = FunctionSpace(mesh, "CG", 1)
x, z = SpatialCoordinate(mesh)
K = 1e-4 * exp(1.5 * exp(-(((z - 0.6 * x - 120) / 110) ** 2)))  # m/s: sand, crossed by a bed of gravel
in_pit = And(abs(x - 600) < 101, abs(z - 400) < 101)  # 200 m square, with the nodes on its edge

# Sites on two rings around the pit. Drilling costs more towards the north.
angles, radii = np.linspace(0, 2 * np.pi, 24, endpoint=False) + 0.1, np.tile([[175], [260]], (12, 1))
sites = (600, 400) + radii * np.c_[np.cos(angles), np.sin(angles)]
points = VertexOnlyMesh(mesh, sites)
Q = FunctionSpace(points, "DG", 0)
price = 10_000 + 25 * SpatialCoordinate(points)[1]  # euros


def model(q):
    potential, v = Function(V), TestFunction(V)
    pumping = assemble(interpolate(v, assemble(q * TestFunction(Q) * dx)))  # the sum of q_i v(x_i)
    seepage = K * dot(grad(potential), grad(v)) * dx - RAIN * v * dx
    rivers = [DirichletBC(V, WEST**2 / 2, 1), DirichletBC(V, EAST**2 / 2, 2)]
    solve(seepage + pumping == 0, potential, rivers)
    return assemble(WATER * q * dx), potential


dry = dcocp.Constraint(lambda q, potential: potential, upper=conditional(in_pit, DRY**2 / 2, np.inf))
problem = dcocp.ControlProblem(model, Q, alpha=0, penalty=dcocp.L0(price), bounds=(0, MOST), constraints=[dry])
result = problem.solve()

# The points are numbered anew. This puts the rates in the order of `sites`, on the first rank.
rates = Function(FunctionSpace(points.input_ordering, "DG", 0)).interpolate(result.control).dat.data_ro
east, north = np.meshgrid(np.linspace(0, 1200, 121), np.linspace(0, 800, 81))
grid = PointEvaluator(mesh, np.c_[east.ravel(), north.ravel()])
after, before, ground = (
    grid.evaluate(Function(V).interpolate(field)).reshape(east.shape)
    for field in (sqrt(2 * result.state), sqrt(2 * model(Function(Q))[1]), K)
)

if mesh.comm.rank == 0:
    drawing, (plan, section) = pyplot.subplots(1, 2, figsize=(12, 4.3), width_ratios=(3, 2), layout="constrained")
    used = rates > 0
    levels = np.arange(np.floor(after.min()), WEST + 1)
    table = plan.contourf(east, north, after, levels, cmap="Blues", alpha=0.8)
    drawing.colorbar(table, label="water table (m)")
    plan.contour(east, north, ground, [2e-4], colors="0.25", linestyles="dotted", linewidths=1)
    plan.text(235, 260, "gravel", rotation=31, color="0.15", ha="center", va="center")
    plan.add_patch(pyplot.Rectangle((500, 300), 200, 200, fill=False, edgecolor="saddlebrown", linewidth=2))
    plan.text(600, 400, "pit", color="saddlebrown", ha="center", va="center")
    plan.plot(*sites[~used].T, "o", color="white", markeredgecolor="0.3", markersize=5, label="site not used")
    plan.plot(*sites[used].T, "o", color="C3", markeredgecolor="black", markersize=9, label="well, with its rate (L/s)")
    for site, rate in zip(sites[used], rates[used], strict=True):
        outward = 20 * (site - (600, 400)) / np.linalg.norm(site - (600, 400))
        label = plan.annotate(f"{1000 * rate:.1f}", site, outward, textcoords="offset points", ha="center", va="center")
        label.set_bbox({"boxstyle": "round,pad=0.12", "color": "white", "alpha": 0.85})
    title = f"{used.sum()} wells for {result.objective:,.0f} euros: {result.optimality}"
    plan.set(xlabel="east (m)", ylabel="north (m)", aspect="equal", title=title)
    plan.legend(loc="lower right")

    middle = len(north) // 2
    section.plot(east[middle], before[middle], "--", color="0.4", label="without wells")
    section.plot(east[middle], after[middle], label="with them")
    section.fill_between((500, 700), DRY, WEST + 1, color="saddlebrown", alpha=0.25, label="to be kept dry")
    section.set(xlabel="east (m)", ylabel="water table (m)", xlim=(0, 1200), title="section through the pit")
    section.set_ylim(DRY - 1, WEST + 1)
    section.yaxis.set(ticks_position="right", label_position="right")
    section.legend(loc="upper right")

    options.output.mkdir(parents=True, exist_ok=True)
    drawing.savefig(picture := options.output / "wells.png")
    print(result, f"Saved {picture}", sep="\n\n")
