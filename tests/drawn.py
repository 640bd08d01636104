"""Small problems drawn from the whole manual, each of which can be stated in any units.

A rod is heated for two time steps by a field, and by three lamps whose powers are one Real vector. Data are `Constant`s
and Functions, so that all draws share a few kernels.
"""

import functools
from typing import NamedTuple

import numpy as np
from firedrake import *

import dcocp

STEPS = 2
LAMPS = 3
BOUND = 4.0
# Each takes beta for the control's standard unit, and the size of that unit.
CONVEX = {
    "none": lambda beta, one: None,
    "L1": lambda beta, one: dcocp.L1(beta / one),
    "TV": lambda beta, one: dcocp.TV(beta / one / 10),
    "TV in time": lambda beta, one: dcocp.TV(beta / one, over="time"),
    "group": lambda beta, one: dcocp.Group(dcocp.L1(beta / one), "time"),
    "sum": lambda beta, one: dcocp.L1(beta / one) + dcocp.TV(beta / one / 10),
}
PENALTIES = CONVEX | {
    "L1MinusL2": lambda beta, one: dcocp.L1MinusL2(beta / one, 0.5),
    "CappedL1": lambda beta, one: dcocp.CappedL1(beta / one, one),
    "MCP": lambda beta, one: dcocp.MCP(beta / one, one),
    "SCAD": lambda beta, one: dcocp.SCAD(beta / one, one / 2),
    "LogSum": lambda beta, one: dcocp.LogSum(beta / one, one),
    "Lp": lambda beta, one: dcocp.Lp(beta / one**0.5, 0.5, one / 4),
    "L0": lambda beta, one: dcocp.L0(beta),
    "Levels": lambda beta, one: dcocp.Levels([-one, 0, one, 2 * one]),
    "SupportBudget": lambda beta, one: dcocp.SupportBudget(0.5),
}
# Each quantity, and the sides on which it is bounded.
LIMITS = {
    "states": (lambda u, y, unit: [Function(each.function_space()).interpolate(unit * each) for each in y], "upper"),
    "mean": (lambda u, y, unit: assemble(unit * y[-1] * dx), "lower upper"),
    "means": (lambda u, y, unit: [assemble(unit * each * dx) for each in y], "lower"),
    "energy": (lambda u, y, unit: assemble(unit * y[-1] ** 2 * dx), "upper"),
}


class Units(NamedTuple):
    """What the standard unit of each thing is called."""

    field: float = 1.0
    lamps: tuple = (1.0,) * LAMPS
    limits: tuple = (1.0,) * len(LIMITS)

    @classmethod
    def drawn(cls, rng):
        """Powers of 4, from 1e-9 to 1e9, which change no digit of a product or a root."""
        powers = 4.0 ** rng.integers(-15, 16, 1 + LAMPS + len(LIMITS))
        return cls(powers[0], tuple(powers[1 : 1 + LAMPS]), tuple(powers[1 + LAMPS :]))


STANDARD = Units()


@functools.cache
def rod():
    mesh = UnitIntervalMesh(8)
    return mesh, FunctionSpace(mesh, "CG", 1), VectorFunctionSpace(mesh, "R", 0, dim=LAMPS)


def holding(space, values):
    u = Function(space)
    u.dat.data_wo[:] = values
    return u


class Draw:
    """One problem, with a start that is feasible for it. The same penalty and seed give the same problem in any units.

    `reaction` maps the state to a term of the PDE; the problem then has no limits. The targets lie about `level`.
    """

    def __init__(self, penalty, seed, units=STANDARD, reaction=None, level=0.3):
        rng = np.random.default_rng([seed, list(PENALTIES).index(penalty)])
        mesh, V, R = rod()
        U = V if rng.random() < 0.5 else FunctionSpace(mesh, "DG", 0)
        self.units = units
        self.reaction = reaction
        self.targets = [holding(V, rng.normal(level, 0.5, V.dim())) for _ in range(STEPS)]
        self.gains = Constant(1 / units.field), Constant(1 / np.array(units.lamps))

        # At most a third of the start's nodes are on, at one of the levels.
        on = (np.arange(U.dim()) % 3 == 1) * rng.choice([-1, 1, 2], (STEPS, U.dim()))
        lamps = np.array(units.lamps)
        self.start = {
            "field": [holding(U, units.field * row) for row in on],
            "lamps": holding(R, lamps * rng.random(LAMPS)),
        }
        # The start meets each limit with no room to spare.
        self.limits = [name for name in LIMITS if rng.random() < 0.3 and not reaction]
        self.constraints = [self._through_the_start(name) for name in self.limits]
        alpha = rng.choice([0, 1e-9, 1e-3, 1e-1] if penalty in CONVEX else [1e-3, 1e-1])
        lower = -BOUND * units.field if penalty != "none" or rng.random() < 0.5 else None
        self.problem = dcocp.ControlProblem(
            self.model,
            {"field": [U] * STEPS, "lamps": R},
            alpha={"field": alpha / units.field**2, "lamps": 0},
            penalty={"field": PENALTIES[penalty](10 ** rng.uniform(-3, -1.5), units.field), "lamps": None},
            bounds={"field": (lower, BOUND * units.field), "lamps": (0, holding(R, BOUND * lamps))},
            constraints=self.constraints,
        )

    def model(self, u):
        _, V, _ = rod()
        (x,) = SpatialCoordinate(V.mesh())
        lamps = sum(self.gains[1][i] * u["lamps"][i] * x**i for i in range(LAMPS))
        states = [Function(V)]
        for field in u["field"]:
            y = Function(V)
            v = TestFunction(V)
            heating = self.gains[0] * field + lamps - (self.reaction(y) if self.reaction else 0)
            solve((2 * (y - states[-1]) - heating) * v * dx + 0.05 * y.dx(0) * v.dx(0) * dx == 0, y)
            states.append(y)
        misfits = (assemble((y - target) ** 2 * dx) for y, target in zip(states[1:], self.targets, strict=True))
        return sum(misfits) + assemble(1e-2 * lamps**2 * dx), states[1:]

    def _quantity(self, name):
        unit = Constant(self.units.limits[list(LIMITS).index(name)])
        return lambda u, y: LIMITS[name][0](u, y, unit)

    def quantities(self, name, control):
        """Return a limit's values, by plain Firedrake."""
        found = self._quantity(name)(control, self.model(control)[1])
        items = found if isinstance(found, list) else [found]
        return np.hstack([item.dat.data_ro if isinstance(item, Function) else item for item in items])

    def _through_the_start(self, name):
        values = self.quantities(name, self.start)
        bounds = {"lower": values.min(), "upper": values.max()}
        return dcocp.Constraint(self._quantity(name), **{side: bounds[side] for side in LIMITS[name][1].split()})

    def violation(self, control):
        """Return the largest excess over a limit, in standard units, by plain Firedrake."""
        worst = 0.0
        for name, constraint in zip(self.limits, self.constraints, strict=True):
            values = self.quantities(name, control)
            above = -np.inf if constraint.upper is None else values.max() - constraint.upper
            below = -np.inf if constraint.lower is None else constraint.lower - values.min()
            worst = max(worst, max(above, below) / self.units.limits[list(LIMITS).index(name)])
        return worst
