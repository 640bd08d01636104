"""Example 1 and its relatives, as they are solved without dcocp. A script returns f and its PDE solves."""

from collections.abc import Callable

import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, Tape, continue_annotation, pause_annotation, set_working_tape
from limits import Turbines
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


class LimitedState:
    """Plain L1 with y <= limit, as a sparse quadratic program in x = (y, the positive part of u, the negative part):

        minimise x P x / 2 + c x,  subject to  A x = 0,  lower <= x <= upper.

    Each solver's method does its preparation, which is not timed. It returns a function that gives x and the number
    of Newton steps, at the solver's default tolerances.
    """

    def __init__(self, e: Example, alpha: float, bound: float, limit: float) -> None:
        K, B, M, b, self.constant = e.matrices()
        areas = np.tile(e.areas, 2)
        self.scale = len(e.areas) / 2  # makes the entries independent of the mesh, as absolute tolerances need
        self.P = sparse.csc_matrix(self.scale * sparse.block_diag([M, sparse.diags_array(alpha * areas)]))
        self.c = self.scale * np.concatenate([-b, BETA * areas])
        self.A = sparse.csc_matrix(sparse.hstack([K, -B, B]))
        self.A.eliminate_zeros()
        self.lower = np.repeat([-np.inf, 0.0], [len(b), len(areas)])
        self.upper = np.repeat([limit, float(bound)], [len(b), len(areas)])

    def f(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x / 2 + self.c) / self.scale + self.constant)

    def piqp(self) -> Callable[[], tuple[np.ndarray, int]]:
        import piqp

        def minimise() -> tuple[np.ndarray, int]:
            solver = piqp.SparseSolver()
            solver.setup(self.P, self.c, self.A, np.zeros(self.A.shape[0]), x_l=self.lower, x_u=self.upper)
            solver.solve()
            return solver.result.x.copy(), solver.result.info.iter

        return minimise

    def ipopt(self) -> Callable[[], tuple[np.ndarray, int]]:
        """CasADi's wheel holds Ipopt. It is told that the problem is a quadratic program."""
        import casadi

        x = casadi.MX.sym("x", len(self.c))
        program = {"x": x, "f": casadi.dot(x, casadi.DM(self.P) @ x / 2 + self.c), "g": casadi.DM(self.A) @ x}
        quadratic = {"mu_strategy": "adaptive", "hessian_constant": "yes", "jac_c_constant": "yes"}
        quiet = {"print_level": 0, "sb": "yes"}
        solver = casadi.nlpsol("limited", "ipopt", program, {"ipopt": quadratic | quiet, "print_time": False})

        def minimise() -> tuple[np.ndarray, int]:
            found = solver(lbx=self.lower, ubx=self.upper, lbg=0, ubg=0)
            return found["x"].full().ravel(), solver.stats()["iter_count"]

        return minimise


def slsqp(farm: Turbines) -> tuple[float, int]:
    """SLSQP with finite differences of the plain model, in units that make the coordinates and the cost near 1."""
    length = 100
    power = 1e7

    def cost(x: np.ndarray) -> float:
        return farm.plain_cost(length * x) / power

    def slack(x: np.ndarray) -> np.ndarray:
        return np.array(farm.squared_distances(x)) - (farm.LEAST_DISTANCE / length) ** 2

    found = optimize.minimize(
        cost,
        np.divide(farm.START, length),
        method="SLSQP",
        bounds=np.transpose(farm.BOUNDS) / length,
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-10},
    )
    return power * found.fun, found.nfev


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
