"""Ipopt on the discrete problems of published_problems.py, from the same starts and with exact second derivatives.

Where eliminating them would hamper it, the states are unknowns too and the program is written out, with nothing from
dcocp. Any other problem is reduced to its control, and dcocp's tape gives the derivatives. CasADi's wheel holds Ipopt.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from time import process_time
from typing import Any

import casadi as ca
import numpy as np
import published_problems as problems
from firedrake import DirichletBC, TestFunction, TrialFunction, assemble, dot, dx, grad
from scipy import sparse
from scipy.sparse.linalg import spsolve
from table import Found

import dcocp
from dcocp.constraints.lagrangians import Lagrangian
from dcocp.errors import SolveFailure
from dcocp.space import Control
from dcocp.tape.dense_model import dense_model

# By default Ipopt widens each bound by 1e-8 and stops at 1e-8, which would show in the table's last digits.
OPTIONS = {"tol": 1e-9, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
QUADRATIC = {"hessian_constant": "yes", "jac_c_constant": "yes", "jac_d_constant": "yes", "mu_strategy": "adaptive"}
STATUSES = {"Solve_Succeeded": "converged", "Maximum_CpuTime_Exceeded": "cut off"}


@dataclass
class Program:
    """Minimise f(x) with x within `bounds` and g(x) within `limits`.

    `weight` is the measure of one unknown. Ipopt's tolerances are absolute, so f is divided by it.
    """

    x: Any
    f: Any
    g: Any
    starts: list[np.ndarray]
    bounds: tuple[Any, Any]
    limits: tuple[Any, Any] = (0, 0)
    weight: float = 1
    options: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, ca.Function] = field(default_factory=dict)  # derivatives that CasADi cannot take itself

    def solved(self, limit: float) -> list[Found]:
        options = OPTIONS | self.options | {"max_cpu_time": limit / len(self.starts)}
        options["obj_scaling_factor"] = 1 / self.weight
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        program = {"x": self.x, "f": self.f, "g": self.g}
        solver = ca.nlpsol("rival", "ipopt", program, {"ipopt": options} | quiet | self.functions)
        ranges = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*self.bounds, *self.limits), strict=True))
        found = []
        for start in self.starts:
            began = process_time()
            f = float(solver(x0=start, **ranges)["f"])
            seconds = process_time() - began
            status = solver.stats()["return_status"]
            status = STATUSES.get(status, status.replace("_", " ").lower())
            found.append({"f": f, "status": status, "work": solver.stats()["iter_count"], "seconds": seconds})
        return found


# With the states as unknowns


def constant(matrix: Any) -> ca.DM:
    matrix = sparse.csc_matrix(matrix)
    matrix.eliminate_zeros()
    return ca.DM(matrix)


def second_differences(n: int, first: float = 2, last: float = 2) -> sparse.dia_array:
    return sparse.diags_array(
        [-np.ones(n - 1), np.r_[first, np.full(n - 2, 2), last], -np.ones(n - 1)], offsets=[-1, 0, 1]
    )


def rod(steps: int) -> Program:
    """The controls are the first and the last row of y, whose columns are the time steps."""
    nodes = 21
    h = np.pi / (nodes - 1)
    dt = 5 / steps
    y = ca.MX.sym("y", nodes, steps)
    old = ca.horzcat(ca.DM(nodes, 1), y[:, :-1])
    equations = y - old + dt / (2 * h**2) * constant(second_differences(nodes)) @ (y + old)
    in_space = np.r_[h / 2 + 1e-3, np.full(nodes - 2, h), h / 2 + 1e-3]
    in_time = np.r_[np.full(steps - 1, dt), dt / 2]
    f = ca.dot(ca.DM(np.outer(in_space, in_time)), y**2)
    floors = np.outer(np.sin(np.pi * np.arange(1, steps + 1) / steps), np.sin(h * np.arange(nodes))) - 0.7
    starts = [np.zeros(nodes * steps)]
    g = ca.vec(equations[1:-1, :])
    return Program(ca.vec(y), f, g, starts, (floors.ravel(), np.inf), weight=h * dt, options=QUADRATIC)


def on_grid(
    n: int,
    ends: tuple[float, float],
    source: Callable[[Any, Any], Any],
    cost: Callable[[Any, Any], Any],
    bounds: tuple[float, float],
    limits: tuple[float, float],
    guess: float,
) -> Program:
    """The five-point stencil for -Laplace y = source(y, u). `ends` are the diagonal beside the two ends of an axis."""
    h = 1 / (n + 1)
    axis = second_differences(n, *ends)
    y = ca.MX.sym("y", n**2)
    u = ca.MX.sym("u", n**2)
    g = constant(sparse.kronsum(axis, axis)) @ y - h**2 * source(y, u)
    linearised = ca.Function("linearised", [y, u], [ca.jacobian(g, y), g])
    control = np.full(n**2, np.clip(0, *bounds), dtype=float)
    state = np.full(n**2, guess, dtype=float)
    for _ in range(8):  # Newton's method, so that the start solves the PDE as dcocp's does
        jacobian, residual = linearised(state, control)
        state -= spsolve(jacobian.sparse(), residual.full())
    box = tuple(np.repeat(pair, n**2) for pair in zip(limits, bounds, strict=True))
    return Program(ca.vertcat(y, u), h**2 * ca.sum1(cost(y, u)), g, [np.r_[state, control]], box, weight=h**2)


def ignition(n: int, alpha: float = 1e-3) -> Program:
    h = 1 / (n + 1)
    wave = np.sin(2 * np.pi * h * np.arange(1, n + 1))
    target = np.outer(wave, wave).ravel()
    robin = 1 + h / (1 + h)

    def cost(y: ca.MX, u: ca.MX) -> ca.MX:
        return (y - target) ** 2 / 2 + alpha / 2 * u**2

    return on_grid(n, (robin, robin), lambda y, u: ca.exp(y) + u, cost, (-8, 9), (-np.inf, 0.371), guess=0)


def harvest(n: int) -> Program:
    h = 1 / (n + 1)
    x = h * np.arange(1, n + 1)
    growth = ca.DM(7 + 4 * np.sin(2 * np.pi * np.outer(x, x)).ravel())

    def cost(y: ca.MX, u: ca.MX) -> ca.MX:
        return u**2 - 0.8 * u * y

    return on_grid(n, (1 + h, 1), lambda y, u: (growth - y - u) * y, cost, (1.4, 1.6), (3, 6.09), guess=6)


def fishing(steps: int) -> Program:
    """The unknowns of a step are its shares, its two stages and the state at its end."""
    dt = 12 / steps
    old = ca.SX.sym("old", 2)
    shares = ca.SX.sym("shares", 3)
    new = ca.SX.sym("new", 6)
    stages = ca.reshape(new[:4], 2, 2)  # a row for each
    prey, predators = ca.horzsplit(stages)
    caught = ca.DM(problems.CATCH) @ shares
    slopes = ca.horzcat(prey * (1 - predators - caught[0]), predators * (prey - 1 - caught[1]))
    collocation = stages - ca.repmat(old.T, 2) - dt * ca.DM(problems.GAUSS) @ slopes
    equations = ca.vertcat(ca.vec(collocation), new[4:] - old - dt / 2 * ca.sum1(slopes).T)
    step = ca.Function("step", [new, old, shares], [equations])

    advance = ca.rootfinder("advance", "newton", step)
    first = np.array([0.5, 0.7])
    y = first
    start = []
    for _ in range(steps):
        solved = advance(np.r_[np.repeat(y, 2), y], y, 0).full().ravel()
        start += [0, 0, 0, *solved]
        y = solved[4:]

    x = ca.SX.sym("x", 9, steps)
    olds = ca.horzcat(first, x[7:, :-1])
    g = ca.vertcat(step.map(steps)(x[3:, :], olds, x[:3, :]), ca.sum1(x[:3, :]) - 1)
    bounds = np.tile([0] * 3 + [-np.inf] * 6, steps), np.tile([1] * 3 + [np.inf] * 6, steps)
    return Program(ca.vec(x), dt / 2 * ca.sumsqr(x[3:7, :] - 1), ca.vec(g), [np.array(start)], bounds, weight=dt)


def reactor(cells: int, height: float = 0) -> Program:
    """Reduced to its control, Ipopt is caught from some starts at the edge of where the steps can be solved."""
    steps = 10
    dt = 0.05
    x = np.linspace(0, 1, cells + 1)

    def quadrature(count: int) -> tuple[np.ndarray, ca.DM, ca.DM]:
        """Return Gauss's points and weights, and the inner nodes' basis there. Firedrake takes as many points."""
        points, weights = np.polynomial.legendre.leggauss(count)
        points = (x[:-1, None] + (points + 1) / (2 * cells)).ravel()
        basis = np.maximum(1 - cells * abs(points[:, None] - x[1:-1]), 0)
        return points, ca.DM(np.tile(weights / (2 * cells), cells)), constant(basis)

    _, weights, basis = quadrature(3)
    new = ca.SX.sym("new", cells - 1)
    old = ca.SX.sym("old", cells - 1)
    heating = ca.SX.sym("heating")
    balance = basis @ (new - old) / dt - 3 * ca.exp(basis @ new) - heating
    equations = basis.T @ (weights * balance) + cells * constant(second_differences(cells - 1)) @ new
    step = ca.Function("step", [new, old, heating], [equations])

    advance = ca.rootfinder("advance", "newton", step)
    first = height * np.sin(np.pi * x[1:-1])
    starts = []
    for start in problems.SAFE_HEATING:
        states = [first]
        for _ in range(steps):
            states.append(advance(states[-1], states[-1], start).full().ravel())
        starts.append(np.r_[np.ravel(states[1:]), np.full(steps, start)])

    y = ca.SX.sym("y", cells - 1, steps)
    u = ca.SX.sym("u", 1, steps)
    g = step.map(steps)(y, ca.horzcat(first, y[:, :-1]), u)
    points, weights, basis = quadrature(4)
    miss = basis @ y - ca.repmat(ca.DM(2 * np.sin(np.pi * points)), 1, steps)
    f = dt / 2 * (ca.sum2(weights.T @ miss**2) + 1e-3 * ca.sumsqr(u))
    bounds = np.repeat([[-np.inf, -30], [np.inf, 10]], [y.numel(), steps], axis=1)
    return Program(ca.veccat(y, u), f, ca.vec(g), starts, tuple(bounds), weight=dt / cells)


def schedules(steps: int, capped: bool = True) -> Program:
    """The unknowns are the inner nodes' rise above the body's temperature, and the powers."""
    if not capped:  # one dense Hessian is then far cheaper than the factorisations
        return reduced(problems.schedules(steps, capped))
    t = problems.Tissue()
    T = TrialFunction(t.V)
    v = TestFunction(t.V)
    inner = np.setdiff1d(np.arange(t.V.dim()), DirichletBC(t.V, 0, "on_boundary").nodes)
    forms = T * v * dx, dot(grad(T), grad(v)) * dx, t.tumour * T * v * dx
    M, K, seen = (sparse.csr_array(assemble(form).petscmat.getValuesCSR()[::-1]) for form in forms)
    loads = (M @ t.needles.dat.data_ro)[inner]
    loads[loads < 1e-16 * loads.max()] = 0  # the tails would fill the matrix, and change no digit
    M, K, seen = (constant(matrix[inner][:, inner]) for matrix in (M, K, seen))

    rise = ca.MX.sym("rise", len(inner), steps)
    powers = ca.MX.sym("powers", loads.shape[1], steps)
    old = ca.horzcat(ca.DM(len(inner), 1), rise[:, :-1])
    storage = t.CAPACITY / t.STEP * M @ (rise - old)
    g = storage + (t.PERFUSION * M + t.CONDUCTIVITY * K) @ rise - constant(loads) @ powers
    miss = rise - (t.GOAL - t.BODY)
    f = t.STEP / 2 * (ca.dot(miss, seen @ miss) + t.ALPHA * ca.sumsqr(powers))
    cap = t.cap.dat.data_ro[inner] - t.BODY
    lower = np.repeat([-np.inf, 0], [rise.numel(), powers.numel()])
    upper = np.r_[np.tile(cap, steps), np.full(powers.numel(), t.MOST_POWER)]
    weight = t.STEP * assemble(v * dx).dat.data_ro.max()
    x = ca.veccat(rise, powers)
    return Program(x, f, ca.vec(g), [np.zeros(x.numel())], (lower, upper), weight=weight, options=QUADRATIC)


# Reduced to the control


class Evaluated(ca.Callback):
    """A Python function of vectors, as one of CasADi's. It returns a dense array for each of the `patterns`."""

    def __init__(self, function: Callable[..., list[Any]], sizes: list[int], patterns: list[ca.Sparsity]) -> None:
        super().__init__()
        self.function = function
        self.sizes = sizes
        self.patterns = patterns
        self.entries = [np.array(pattern.find(), dtype=int) for pattern in patterns]
        self.construct(function.__name__, {})

    def get_n_in(self) -> int:
        return len(self.sizes)

    def get_n_out(self) -> int:
        return len(self.patterns)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self.sizes[i])

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self.patterns[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[memoryview], outputs: list[memoryview]) -> int:
        try:
            arrays = self.function(*(np.frombuffer(each or b"").copy() for each in arguments))
        except SolveFailure:
            return 1  # Ipopt then shortens its step
        for output, array, entries in zip(outputs, arrays, self.entries, strict=True):
            if output:
                np.frombuffer(output)[:] = np.ravel(array, order="F")[entries]
        return 0


class Reduced:
    """f and the bounded quantities as functions of x. That is u, or with an L1 penalty its two signs' parts.

    The reference must be zero, and the bounds of a control with a penalty must lie on both sides of zero.
    """

    def __init__(self, problem: dcocp.ControlProblem) -> None:
        self.F = problem._functional
        self.regulariser = problem._regulariser
        self.constraints = problem._constraints
        self.layout = self.F.layout
        self.rows = np.flatnonzero(np.isfinite(self.constraints.lower) | np.isfinite(self.constraints.upper))
        self.is_split = bool(np.any(self.regulariser.weight))
        units = np.eye(self.layout.size)
        self.to_control = np.c_[units, -units] if self.is_split else units
        self.prices = (self.layout.weights * self.regulariser.weight) @ abs(self.to_control)
        self.curvatures = self.layout.weights * self.regulariser.alpha
        self._control = lru_cache(1)(lambda x: Control(self.layout, self.to_control @ np.frombuffer(x)))

    def control(self, x: np.ndarray) -> Control:
        """The same x gives the same object, whose states the tape then still holds."""
        return self._control(x.tobytes())

    def unknowns(self, u: Any) -> np.ndarray:
        u = np.broadcast_to(u, self.layout.size)
        return np.maximum(np.r_[u, -u], 0) if self.is_split else u

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower = self.unknowns(self.regulariser.lower)
        upper = self.unknowns(self.regulariser.upper)
        return (0 * lower, lower + upper) if self.is_split else (lower, upper)

    def values(self, x: np.ndarray) -> list[Any]:
        u = self.control(x)
        f = self.F.value(u) + self.curvatures @ u.values**2 / 2 + self.prices @ x
        return [f, self.F.quantities(u)[self.rows]]

    def gradient(self, x: np.ndarray, _: np.ndarray) -> list[Any]:
        u = self.control(x)
        by_control = self.layout.weights * self.F.gradient(u) + self.curvatures * u.values
        return [self.values(x)[0], by_control @ self.to_control + self.prices]

    def jacobian(self, x: np.ndarray, _: np.ndarray) -> list[Any]:
        """Ipopt asks for it before it has the multipliers, so it cannot share the Hessian's sweep."""
        u = self.control(x)
        if len(self.rows) < self.layout.size:
            seeds = np.eye(len(self.constraints.lower))[self.rows]
            J = np.reshape([self.layout.weights * self.F.pull_back(u, row) for row in seeds], (-1, self.layout.size))
        else:
            J = np.transpose([self.F.tangent(u, unit)[self.rows] for unit in np.eye(self.layout.size)])
        return [self.values(x)[1], J @ self.to_control]

    def hessian(self, x: np.ndarray, _: np.ndarray, factor: np.ndarray, multipliers: np.ndarray) -> list[Any]:
        """That of factor f + <multipliers, quantities>. Ipopt's factor is 0 while it restores feasibility."""
        u = self.control(x)
        seeds = np.zeros_like(self.constraints.lower)
        seeds[self.rows] = multipliers
        if factor[0]:
            H = factor[0] * self._hessian(u, seeds / factor[0])
        else:
            H = self._hessian(u, seeds) - self._hessian(u, 0 * seeds)
        return [self.to_control.T @ H @ self.to_control]

    def _hessian(self, u: Control, seeds: np.ndarray) -> np.ndarray:
        term = Lagrangian(self.constraints, seeds / self.constraints.weights, bounds=0 * seeds)
        F = self.F.plus(term if self.constraints else None)
        model = dense_model(F, u)
        H = model.gauss_newton + np.diag(self.curvatures)
        return H if model.curvature is None else H + model.curvature


def reduced(posed: problems.Posed) -> Program:
    problem = posed.problem()
    starts = posed.starts(problem)
    r = Reduced(problem)
    starts = [r.unknowns(r.regulariser.clip(r.layout.values("start", 0 if u is None else u))) for u in starts]
    n = len(starts[0])
    m = len(r.rows)
    dense = ca.Sparsity.dense
    values = Evaluated(r.values, [n], [dense(1), dense(m)])
    functions = {
        "grad_f": Evaluated(r.gradient, [n, 0], [dense(1), dense(n)]),
        "jac_g": Evaluated(r.jacobian, [n, 0], [dense(m), dense(m, n)]),
        "hess_lag": Evaluated(r.hessian, [n, 0, 1, m], [ca.Sparsity.upper(n)]),
    }
    functions["grad_f"].values = values  # CasADi does not keep a callback alive
    x = ca.MX.sym("x", n)
    limits = r.constraints.lower[r.rows], r.constraints.upper[r.rows]
    options = QUADRATIC if r.F.linear_quadratic else {}
    return Program(x, *values(x), starts, r.bounds(), limits, r.layout.weights.mean(), options, functions)


WRITTEN_OUT = {
    problems.rod: rod,
    problems.ignition: ignition,
    problems.harvest: harvest,
    problems.fishing: fishing,
    problems.reactor: reactor,
    problems.schedules: schedules,
}


def by_ipopt(row: problems.Row, limit: float) -> list[Found]:
    """Return what each start gives. Only Ipopt's own run is timed, with the evaluations that it asks for."""
    pose = partial(row.pose)

    def program(size: int) -> Program:
        return WRITTEN_OUT[pose.func](size, **pose.keywords) if pose.func in WRITTEN_OUT else reduced(pose(size))

    program(row.small).solved(limit)  # compiles the kernels
    return program(row.size).solved(limit)
