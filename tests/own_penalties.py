"""Penalties as users write them, rightly and wrongly. As a script, it checks them on any number of ranks."""

import functools

import numpy as np
from firedrake import *
from helpers import Arctan

import dcocp


def written(h, subgradient, base=dcocp.Penalty, **more):
    """Return the subclass with these formulas in beta, u and space."""
    members = {
        "h": lambda self, u, space: h(self.beta, u, space),
        "subgradient": lambda self, u, space: subgradient(self.beta, u, space),
    }
    return type("Own", (base,), members | more)


def separable(h, slope, **more):
    return written(lambda b, u, space: space.integral(b * h(u)), lambda b, u, space: b * slope(u), **more)


def length(beta, u, space):
    return beta * space.norm(u)


def direction(beta, u, space):
    return beta * u / (space.norm(u) or 1)


def trivial(penalty):
    """Return the same penalty as a user's subclass, which loses all claims because it overrides a member."""
    kind = type(penalty)
    penalty.__class__ = type("Own", (kind,), {"h": lambda self, u, space: kind.h(self, u, space)})
    return penalty


class HalfAsConcave(dcocp.Group):
    def h(self, u, space):
        return super().h(u, space) / 2

    def subgradient(self, u, space):
        return super().subgradient(u, space) / 2

    def value(self, u, space):
        return super().value(u, space) + self.h(u, space)


SHIPPED = {
    "L1": lambda: dcocp.L1(1e-2),
    "L1MinusL2": lambda: dcocp.L1MinusL2(1e-2, 0.5),
    "CappedL1": lambda: dcocp.CappedL1(1e-2, 0.5),
    "MCP": lambda: dcocp.MCP(1e-2, 0.5),
    "SCAD": lambda: dcocp.SCAD(1e-2, 0.5),
    "LogSum": lambda: dcocp.LogSum(1e-2, 1e3),
    "Lp": lambda: dcocp.Lp(1e-2, 0.5, 1e-6),
    "Concave": lambda: dcocp.Concave(1e-2, lambda t: np.log(1 + t), lambda t: 1 / (1 + t)),
    "L0": lambda: dcocp.L0(1e-2),
    "Levels": lambda: dcocp.Levels([0, 1, 2]),
    "SupportBudget": lambda: dcocp.SupportBudget(0.5),
    "TV": lambda: dcocp.TV(1e-2, "time"),
    "Group": lambda: dcocp.Group(dcocp.MCP(1e-2, 0.5), "time"),
    "Group of L0": lambda: dcocp.Group(dcocp.L0(1e-2), "space"),
    "Group of a budget": lambda: dcocp.Group(dcocp.SupportBudget(0.5), "time"),
}
RIGHT = SHIPPED | {f"subclass of {name}": lambda make=make: trivial(make()) for name, make in SHIPPED.items()}
RIGHT |= {
    "arctan": lambda: Arctan(1e-2),
    "norm": lambda: written(length, direction)(1e-2),
    "cancels": lambda: separable(lambda u: 1e3 * (np.hypot(1, u / 1e3) - 1), lambda u: u / np.hypot(1e3, u))(1e-2),
    "overflows": lambda: separable(lambda u: np.log(np.cosh(u)), np.tanh)(1e-2),
    "offset": lambda: separable(lambda u: np.hypot(1e3, u), lambda u: u / np.hypot(1e3, u))(1e-2),
    "any choice at a kink": lambda: separable(lambda u: abs(u) / 2, lambda u: np.where(u < 0, -0.5, 0.5))(1e-2),
    "zero": lambda: written(lambda *_: 0, lambda *_: 0)(1e-2),
    "sum": lambda: dcocp.Group(Arctan(1e-2), "space") + Arctan(1e-3) + dcocp.TV(1e-2, "time"),
    "less concave group": lambda: HalfAsConcave(dcocp.MCP(1e-2, 0.5), "time"),
}

Doubled = written(length, lambda *given: 2 * direction(*given))
SLOPE = {"subgradient_error"}
WRONG = {
    "factor": (lambda: Doubled(1e-2), SLOPE),
    "one per cent": (lambda: written(length, lambda *given: 0.99 * direction(*given))(1e-2), SLOPE),
    "sign": (lambda: written(length, lambda *given: -direction(*given))(1e-2), SLOPE),
    "dual": (lambda: written(length, lambda b, u, space: space.weights * direction(b, u, space))(1e-2), SLOPE),
    "left at zero": (lambda: written(length, lambda b, u, space: 0 * u)(1e-2), SLOPE),
    "NaN at zero": (lambda: written(length, lambda b, u, space: b * u / space.norm(u))(1e-2), SLOPE),
    "wrong at zero": (lambda: separable(np.square, lambda u: 2 * u + (u == 0))(1e-2), SLOPE),
    "wrong beyond a threshold": (
        lambda: separable(lambda u: np.maximum(abs(u) - 2, 0), lambda u: np.sign(u) * (abs(u) > 2.5))(1e-2),
        SLOPE,
    ),
    "in a sum": (lambda: dcocp.MCP(1e-2, 0.5) + dcocp.TV(1, "time") + Doubled(1e-4), SLOPE),
    "in a group": (lambda: dcocp.Group(dcocp.L1(1e-2) + Doubled(1e-3), "time"), SLOPE),
    "in a budget": (
        lambda: type("Own", (dcocp.SupportBudget,), {"subgradient": lambda self, u, space: self.beta * np.sign(u)})(
            0.5
        ),
        SLOPE,
    ),
    "concave h": (lambda: separable(lambda u: -(u**2), lambda u: -2 * u)(1e-2), {"convexity_error"}),
    "h that bends back": (lambda: separable(lambda u: -np.cos(u), np.sin)(1e-2), {"convexity_error"}),
    "h that falls in a group": (
        lambda: dcocp.Group(separable(lambda s: (s - 1) ** 2, lambda s: 2 * (s - 1))(1e-2), "time"),
        {"convexity_error"},
    ),
    "value": (lambda: written(length, direction, value=lambda self, u, space: 0.0)(1e-2), {"penalty_value_error"}),
    "inherited value": (lambda: written(length, direction, dcocp.MCP)(1e-2, 0.5), {"penalty_value_error"}),
}
BOUNDS = [None, (-3, 3), (0, 4)]


@functools.cache
def two_steps():
    mesh = IntervalMesh(12, 5)
    U = FunctionSpace(mesh, "DG", 0)
    (x,) = SpatialCoordinate(mesh)
    return dcocp.ControlProblem(lambda u: assemble(((u[0] - x) ** 2 + (u[1] + 1) ** 2) * dx), [U, U], alpha=1e-2)


def failures(penalty, bounds):
    report = two_steps().replace(penalty=penalty, bounds=bounds).check()
    names = ("subgradient_error", "convexity_error", "penalty_value_error")
    failed = {name for name in names if (getattr(report, name) or 0) > 1e-4}
    assert report.passed == (not failed)
    assert str(report).count("FAILED") == len(failed)
    return failed


if __name__ == "__main__":
    for name, make in RIGHT.items():
        assert not failures(make(), (-3, 3)), name
    for name, (make, expected) in WRONG.items():
        assert failures(make(), (-3, 3)) >= expected, name
    unreduced = written(lambda b, u, space: b * space.weights @ u**2, lambda b, u, space: 2 * b * u)
    assert bool(failures(unreduced(1e-2), None)) == (COMM_WORLD.size > 1)
