"""Waveform inversion: find a fast inclusion from the echoes and delays of one shot, recorded all around it.

The control is the change in wave speed, in an explicit time loop. F is not convex, so the solve begins with
Gauss-Newton steps. The L1 term keeps the change at exactly zero wherever the data do not ask for one.
"""

from collections.abc import Iterator

import numpy as np
from common import arguments, save, show
from firedrake import *

import dcocp

FREQUENCY, DURATION = 3, 1.3


def build(n: int) -> dcocp.ControlProblem:
    mesh, steps = UnitSquareMesh(n, n), 6 * n
    V, (x, z), dt = FunctionSpace(mesh, "KMV", 1), SpatialCoordinate(mesh), Constant(DURATION / steps)
    lumped = dx(scheme="KMV", degree=1)
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    receivers = FunctionSpace(VertexOnlyMesh(mesh, 0.5 + 0.41 * np.c_[np.cos(angles), np.sin(angles)]), "DG", 0)
    shot = Function(V).interpolate(2000 * exp(-200 * ((x - 0.15) ** 2 + (z - 0.15) ** 2)))

    def traces(change: Function) -> Iterator[Function]:
        y, v, (new, now, old, source) = TrialFunction(V), TestFunction(V), (Function(V) for _ in range(4))
        c = 1.5 + change
        form = ((y - 2 * now + old) / (c * dt) ** 2 * v + dot(grad(now), grad(v)) - source * v) * lumped
        form += (now - old) / (c * dt) * v * ds  # waves leave through the boundary
        solver = LinearVariationalSolver(
            LinearVariationalProblem(lhs(form), rhs(form), new, constant_jacobian=True),
            solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"},  # exact, as the mass is lumped
        )
        for k in range(steps):
            phase = (np.pi * (FREQUENCY * k * float(dt) - 1)) ** 2
            source.assign((1 - 2 * phase) * np.exp(-phase) * shot)  # Ricker's wavelet
            solver.solve()
            old.assign(now)
            now.assign(new)
            yield Function(receivers).interpolate(new)

    truth = Function(V).interpolate(conditional((x - 0.55) ** 2 + (z - 0.45) ** 2 < 0.13**2, 0.3, 0))
    data = list(traces(truth))

    def model(u: Function) -> float:
        return sum(float(dt) * assemble(0.5 * (y - d) ** 2 * dx) for y, d in zip(traces(u), data, strict=True))

    problem = dcocp.ControlProblem(model, V, alpha=1e-1, bounds=(0, 0.3))
    return problem.replace(penalty=dcocp.L1(0.01 * problem.critical_beta()))


if __name__ == "__main__":
    options = arguments(__doc__, n=32)
    result = build(options.n).solve()
    show(result)
    save(result.plot(), options.output / "waveform.png")
