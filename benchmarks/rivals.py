"""Example 1 with alpha = beta = 1e-3, as it is solved without dcocp. Each function returns f and its PDE solves."""

from collections.abc import Callable

import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, Tape, continue_annotation, pause_annotation, set_working_tape
from scipy import optimize, sparse

ALPHA, BETA, BOUND, TOL = 1e-3, 1e-3, 20.0, 1e-6
CHOLMOD = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"}


class Example:
    """The mesh, spaces and data, which no timing includes."""

    def __init__(self, n: int) -> None:
        mesh = UnitSquareMesh(n, n)
        self.V, self.U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
        x, z = SpatialCoordinate(mesh)
        self.target = Function(self.V).interpolate(sin(2 * pi * x) * sin(2 * pi * z) * exp(2 * x) / 6)
        self.v, self.bc = TestFunction(self.V), DirichletBC(self.V, 0, "on_boundary")
        self.a = inner(grad(TrialFunction(self.V)), grad(self.v)) * dx
        self.areas = assemble(TestFunction(self.U) * dx).dat.data_ro.copy()

    def size(self, u: np.ndarray) -> float:
        return np.sqrt(self.areas @ u**2)

    def dca(self, subproblem: Callable[[np.ndarray], np.ndarray], misfit: Callable[[np.ndarray], float]) -> float:
        u = np.zeros_like(self.areas)
        for _ in range(100):
            old, u = u, subproblem(BETA * u / (self.size(u) or 1))
            if self.size(u - old) <= TOL * max(1, self.size(old)):
                break
        return misfit(u) + ALPHA / 2 * self.size(u) ** 2 + BETA * (self.areas @ abs(u) - self.size(u))


def pyadjoint_script(e: Example, keep_factor: bool = False) -> tuple[float, int]:
    """DCA by hand around L-BFGS-B, with the good tricks: sign splitting, a constant Jacobian, a scaled objective.

    Firedrake factorises again at each evaluation of the working tape, even with a constant Jacobian.
    `keep_factor` avoids that by making another tape the working one, which few users would know to do.
    """
    y, u, trial = Function(e.V), Function(e.U), Function(e.U)
    set_working_tape(Tape())
    continue_annotation()
    problem = LinearVariationalProblem(e.a, u * e.v * dx, y, bcs=e.bc, constant_jacobian=True)
    LinearVariationalSolver(problem, solver_parameters=CHOLMOD).solve()
    tracking = ReducedFunctional(assemble(0.5 * (y - e.target) ** 2 * dx), Control(u))
    pause_annotation()
    if keep_factor:
        set_working_tape(Tape())
    root, cells = np.sqrt(np.r_[e.areas, e.areas]), len(e.areas)
    scaled, gradients = np.zeros(2 * cells), 0

    def misfit(control: np.ndarray) -> float:
        trial.dat.data[:] = control
        return float(tracking(trial))

    def objective(x: np.ndarray, slope: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal gradients
        gradients += 1
        parts = x / root
        control = parts[:cells] - parts[cells:]
        value = misfit(control) - e.areas @ (slope * control) + root**2 @ (ALPHA / 2 * parts**2 + BETA * parts)
        q = tracking.derivative().dat.data_ro / e.areas - slope
        return value / ALPHA, (np.r_[q, -q] + ALPHA * parts + BETA) * root / ALPHA

    def subproblem(slope: np.ndarray) -> np.ndarray:
        box, options = optimize.Bounds(0, BOUND * root), {"ftol": 1e-15, "gtol": 1e-10}
        scaled[:] = optimize.minimize(objective, scaled, (slope,), "L-BFGS-B", True, bounds=box, options=options).x
        return np.subtract(*np.split(scaled / root, 2))

    return e.dca(subproblem, misfit), 2 * gradients + 2


def cvxpy_script(e: Example) -> tuple[float, None]:
    """DCA by hand around Clarabel, with the state as a variable and the PDE as a constraint."""
    import cvxpy as cp

    def matrix(form: object) -> sparse.csr_array:
        return sparse.csr_array(assemble(form).petscmat.getValuesCSR()[::-1])

    free = np.setdiff1d(np.arange(e.V.dim()), e.bc.nodes)
    M, B = matrix(TrialFunction(e.V) * e.v * dx), matrix(TrialFunction(e.U) * e.v * dx)[free]
    K, d, n = matrix(e.a)[free][:, free], e.target.dat.data_ro, len(e.areas)
    y, u = cp.Variable(len(free)), cp.Variable(n)
    misfit = cp.quad_form(y, M[free][:, free], assume_PSD=True) / 2 - (M @ d)[free] @ y + d @ M @ d / 2

    def subproblem(slope: np.ndarray) -> np.ndarray:
        cost = misfit + e.areas @ (ALPHA / 2 * cp.square(u) + BETA * cp.abs(u) - cp.multiply(slope, u))
        problem = cp.Problem(cp.Minimize(n / ALPHA * cost), [n * K @ y == n * B @ u, -BOUND <= u, u <= BOUND])
        problem.solve(cp.CLARABEL, tol_gap_rel=1e-10, max_threads=1)
        return u.value

    return e.dca(subproblem, lambda _: float(misfit.value)), None
