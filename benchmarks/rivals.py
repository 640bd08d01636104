"""Example 1 and its relatives, as they are solved without dcocp. Each function returns f and its PDE solves."""

from collections.abc import Callable

import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, Tape, continue_annotation, pause_annotation, set_working_tape
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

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

    def matrices(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array, np.ndarray, float]:
        """Return K, B, M, b and c: K y = B u at the free nodes, and the misfit is y M y / 2 - b y + c."""
        free, d = np.setdiff1d(np.arange(self.V.dim()), self.bc.nodes), self.target.dat.data_ro
        forms = self.a, TrialFunction(self.U) * self.v * dx, TrialFunction(self.V) * self.v * dx
        K, B, M = (sparse.csr_array(assemble(form).petscmat.getValuesCSR()[::-1]) for form in forms)
        return K[free][:, free], B[free], M[free][:, free], (M @ d)[free], d @ M @ d / 2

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


def limited_state(e: Example, alpha: float, bound: float, limit: float) -> tuple[float, None]:
    """Plain L1 with y <= limit, in one solve by Clarabel at its default tolerances."""
    import cvxpy as cp

    (K, B, M, b, c), n = e.matrices(), len(e.areas)
    y, u = cp.Variable(len(b)), cp.Variable(n)
    f = cp.quad_form(y, M, assume_PSD=True) / 2 - b @ y + c + e.areas @ (alpha / 2 * cp.square(u) + BETA * cp.abs(u))
    problem = cp.Problem(cp.Minimize(n / alpha * f), [n * K @ y == n * B @ u, -bound <= u, u <= bound, y <= limit])
    problem.solve(cp.CLARABEL, max_threads=1)
    return float(f.value), None


def total_variation(e: Example, alpha: float, beta: float, bound: float) -> tuple[float, None]:
    """In one solve by Clarabel at its default tolerances."""
    import cvxpy as cp

    (K, B, M, b, c), n = e.matrices(), len(e.areas)
    facets = assemble(-jump(TrialFunction(e.U)) * jump(TestFunction(e.U)) * dS).petscmat
    facets = sparse.triu(sparse.csr_array(facets.getValuesCSR()[::-1]), 1)
    y, u = cp.Variable(len(b)), cp.Variable(n)
    f = cp.quad_form(y, M, assume_PSD=True) / 2 - b @ y + c + alpha / 2 * e.areas @ cp.square(u)
    f += beta * facets.data @ cp.abs(u[facets.row] - u[facets.col])
    cp.Problem(cp.Minimize(n * f), [n * K @ y == n * B @ u, -bound <= u, u <= bound]).solve(cp.CLARABEL, max_threads=1)
    return float(f.value), None


def rol_script(e: Example, alpha: float, bound: float, enough: float) -> tuple[float, int]:
    """Plain L1 by ROL's proximal trust region on assembled matrices. It counts the solves until f <= enough."""
    import pyrol
    from pyrol.vectors import NumPyVector

    K, B, M, b, c = e.matrices()
    root, factor, solves, best = np.sqrt(e.areas), splu(K.tocsc()), 0, (np.inf, 0)
    B, states = B @ sparse.diags_array(1 / root), {}  # in x = root u, the dot product is that of L2

    def solved(load: np.ndarray) -> np.ndarray:
        nonlocal solves
        solves += 1
        return factor.solve(load)

    def state(x: np.ndarray) -> np.ndarray:
        if (key := hash(x.tobytes())) not in states:
            states[key] = solved(B @ x)
        return states[key]

    class Smooth(pyrol.Objective):
        def value(self, x: NumPyVector, tol: float) -> float:
            nonlocal best
            y = state(x.array)
            value = y @ M @ y / 2 - b @ y + c + alpha / 2 * x.array @ x.array
            if best[0] > enough:
                best = min(best, (value + BETA * root @ abs(x.array), solves))
            return value / alpha

        def gradient(self, g: NumPyVector, x: NumPyVector, tol: float) -> None:
            g.array[:] = x.array + B.T @ solved(M @ state(x.array) - b) / alpha

        def hessVec(self, out: NumPyVector, v: NumPyVector, x: NumPyVector, tol: float) -> None:
            out.array[:] = v.array + B.T @ solved(M @ solved(B @ v.array)) / alpha

    class Sparse(pyrol.Objective):
        def value(self, x: NumPyVector, tol: float) -> float:
            return BETA / alpha * root @ abs(x.array)

        def prox(self, out: NumPyVector, v: NumPyVector, t: float, tol: float) -> None:
            out.array[:] = np.sign(v.array) * np.clip(abs(v.array) - t * BETA / alpha * root, 0, bound * root)

    def listed(options: dict) -> pyrol.ParameterList:
        found = pyrol.ParameterList()
        for name, value in options.items():
            found[name] = listed(value) if isinstance(value, dict) else value
        return found

    smooth, rough, x = Smooth(), Sparse(), NumPyVector(np.zeros_like(root))
    problem = pyrol.Problem(smooth, x)
    problem.addProximableObjective(rough)
    step = {"Type": "Trust Region", "Trust Region": {"TRN": {"Solver": {"Subproblem Solver": "NCG"}}}}
    options = listed({"Step": step, "Status Test": {"Gradient Tolerance": 1e-7, "Iteration Limit": 500}})
    pyrol.Solver(problem, options).solve()
    return best
