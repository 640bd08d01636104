"""Waveform inversion: find a fast inclusion from the echoes and delays of one shot, recorded all around it.

    minimise  1/2 (the integral over time of the receivers' (y - data)^2) + alpha/2 ||u||^2 + beta ||u||_1
    where     y_tt / c^2 - Laplace y = shot,  c = 1.5 + u,  0 <= u <= 0.3,  and waves leave through the boundary

The time loop is explicit. F is not convex, so the solve begins with Gauss-Newton steps. The L1 term keeps the change
in speed at exactly zero wherever the data do not ask for one.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from firedrake import *

import dcocp

parser = ArgumentParser()
parser.add_argument("-n", type=int, default=32, help="cells along a side")
parser.add_argument("--output", type=Path, default="output", help="folder for pictures")
options = parser.parse_args()
PETSc.Options().setValue("options_left", False)  # PETSc reads the command line too, and would warn of these

mesh = UnitSquareMesh(options.n, options.n)
V, lumped = FunctionSpace(mesh, "KMV", 1), dx(scheme="KMV", degree=1)
x, z = SpatialCoordinate(mesh)
frequency, duration, steps = 3, 1.3, 6 * options.n
dt = Constant(duration / steps)
angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
receivers = FunctionSpace(VertexOnlyMesh(mesh, 0.5 + 0.41 * np.c_[np.cos(angles), np.sin(angles)]), "DG", 0)
shot = Function(V).interpolate(2000 * exp(-200 * ((x - 0.15) ** 2 + (z - 0.15) ** 2)))


def traces(u):
    y, v, (new, now, old, source) = TrialFunction(V), TestFunction(V), (Function(V) for _ in range(4))
    c = 1.5 + u
    form = ((y - 2 * now + old) / (c * dt) ** 2 * v + dot(grad(now), grad(v)) - source * v) * lumped
    form += (now - old) / (c * dt) * v * ds
    solver = LinearVariationalSolver(
        LinearVariationalProblem(lhs(form), rhs(form), new, constant_jacobian=True),
        solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"},  # exact, as the mass is lumped
    )
    for k in range(steps):
        phase = (np.pi * (frequency * k * float(dt) - 1)) ** 2
        source.assign((1 - 2 * phase) * np.exp(-phase) * shot)  # Ricker's wavelet
        solver.solve()
        old.assign(now)
        now.assign(new)
        yield Function(receivers).interpolate(new)


truth = Function(V).interpolate(conditional((x - 0.55) ** 2 + (z - 0.45) ** 2 < 0.13**2, 0.3, 0))
data = list(traces(truth))


def model(u):
    return sum(float(dt) * assemble(0.5 * (y - d) ** 2 * dx) for y, d in zip(traces(u), data, strict=True))


problem = dcocp.ControlProblem(model, V, alpha=1e-1, bounds=(0, 0.3))
problem = problem.replace(penalty=dcocp.L1(0.01 * problem.critical_beta()))
result = problem.solve()

figure = result.plot(fields={"true change in speed": truth, "data at the receivers": data})
if mesh.comm.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := options.output / "waveform.png")
    print(result, f"Saved {picture}", sep="\n\n")
