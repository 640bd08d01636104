"""Small choices on a rod, and their minima by enumeration. All data are Constants or Functions, so forms are shared."""

import functools
import itertools

import numpy as np
from firedrake import *
from scipy.optimize import lsq_linear

import dcocp

CELLS = 12


class Rod:
    """y_t - y_xx / 20 + y = heat, for some steps. `shapes` has a column for each heater, and the cost is a power."""

    def __init__(self, heaters, steps=0, seed=0, unit=1.0, cost_unit=1.0, power=2):
        self.mesh = mesh = UnitIntervalMesh(CELLS)
        self.V = FunctionSpace(mesh, "CG", 1)
        self.R = VectorFunctionSpace(mesh, "R", 0, dim=heaters)
        self.space = [self.R] * steps if steps else self.R
        self.shape = (max(steps, 1), heaters)
        random = np.random.default_rng(seed)
        x = Function(self.V).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro
        self.shapes = Function(VectorFunctionSpace(mesh, "CG", 1, dim=heaters))
        self.shapes.dat.data_wo[:] = np.exp(-60 * (x[:, None] - random.random(heaters)) ** 2) / unit
        self.targets = [Function(self.V) for _ in range(self.shape[0])]
        for target in self.targets:
            target.dat.data_wo[:] = 0.3 + 0.2 * np.sin(random.uniform(3, 9) * x + random.uniform(0, 6))
        self.inertia = Constant(0.4 * steps)
        self.weight = Constant(cost_unit / 2)
        self.power = power

    def model(self, control):
        old, v, cost, states = Function(self.V), TestFunction(self.V), 0, []
        for u, target in zip(control if isinstance(control, list) else [control], self.targets, strict=True):
            y, w = Function(self.V), TrialFunction(self.V)
            a = ((self.inertia + 1) * w * v + w.dx(0) * v.dx(0) / 20) * dx
            solve(a == (self.inertia * old + dot(u, self.shapes)) * v * dx, y)
            cost += assemble(self.weight * (y - target) ** self.power * dx)
            states.append(old := y)
        return cost, states

    def problem(self, **settings):
        return dcocp.ControlProblem(self.model, self.space, **settings)

    def control(self, u):
        parts = [Function(self.R, val=np.array(part, dtype=float)) for part in np.reshape(u, self.shape)]
        return parts if isinstance(self.space, list) else parts[0]

    @functools.cached_property
    def responses(self):
        """By plain Firedrake: the states' nodal values, for each step, node and unknown."""
        runs = [self.model(self.control(u))[1] for u in np.eye(np.prod(self.shape))]
        return np.transpose([[y.dat.data_ro for y in states] for states in runs], (1, 2, 0))

    @functools.cached_property
    def mass(self):
        return assemble(TrialFunction(self.V) * TestFunction(self.V) * dx).M.values

    def least_squares(self, alpha):
        """Return A and b, for which the quadratic cost and the alpha term are |A u - b|^2 / 2."""
        root = np.linalg.cholesky(self.mass).T
        size = np.prod(self.shape)
        A = np.vstack([*(root @ self.responses), np.sqrt(alpha) * np.eye(size)])
        return A, np.concatenate([*(root @ target.dat.data_ro for target in self.targets), np.zeros(size)])

    def best_support(self, alpha, bounds, groups, most, price=0.0):
        """Return the least f, and the entries that it uses, of all choices of at most so many rows of `groups`."""
        A, b = self.least_squares(alpha)
        found = [(b @ b / 2, [])]
        for count in range(1, most + 1):
            for chosen in itertools.combinations(groups, count):
                entries = np.sort(np.ravel(chosen))
                fit = lsq_linear(A[:, entries], b, bounds, method="bvls", tol=1e-14)
                found.append((fit.cost + price * count, entries[fit.x != 0].tolist()))
        return min(found)


def means(u, states):
    return [assemble(y * dx) for y in states]


def numbers(result):
    parts = result.control if isinstance(result.control, list) else [result.control]
    return np.concatenate([u.dat.data_ro.ravel() for u in parts])


def assert_is_proved(result, least):
    assert result.converged
    assert result.verified
    assert result.optimality == "global minimum"
    assert "branch and bound" in result.solvers
    assert abs(result.objective - least) <= 1e-7 * abs(least)
    assert least - 1e-5 * abs(least) <= result.lower_bound <= least
