"""The smooth part F, as one run sees it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dcocp.space import Array, Space
from dcocp.subproblem.memory import HessianMemory


class Model(Protocol):
    quadratic: bool
    convex: bool

    @property
    def solves(self) -> int: ...

    @property
    def compiled(self) -> bool: ...

    def value(self, u: Array) -> float: ...

    def gradient(self, u: Array) -> Array: ...

    def hessian(self, u: Array, direction: Array) -> Array: ...


class Sample(NamedTuple):
    """F and its L2 gradient at u."""

    u: Array
    value: float
    gradient: Array


class Smooth:
    """Samples of F. `poll` is called before each piece of work, and may raise to end the run."""

    def __init__(self, model: Model, space: Space, poll: Callable[[], None] = lambda: None) -> None:
        self.model, self.space, self._poll = model, space, poll
        self.incremental = model.quadratic and model.compiled
        self.memory = HessianMemory(space)

    def sample(self, u: Array, near: Sample | None = None) -> Sample:
        """Evaluate F at u.

        A quadratic F is updated from a sample nearby. That costs the same two solves, and their error is
        then relative to the distance, so it does not drown short steps.
        """
        if near is not None and self.incremental:
            step = u - near.u
            return self.moved(near, u, self.hessian(near, step))
        self._poll()
        return Sample(u, self.model.value(u), self.model.gradient(u))

    def moved(self, near: Sample, u: Array, action: Array) -> Sample:
        """Return the sample at u of a quadratic F, given the Hessian's action on the step."""
        gradient = near.gradient + action
        return Sample(u, near.value + self.space.inner(near.gradient + gradient, u - near.u) / 2, gradient)

    def hessian(self, at: Sample, direction: Array) -> Array:
        self._poll()
        action = self.model.hessian(at.u, direction)
        if self.incremental and self.model.convex:
            self.memory.learn(direction, action)
        return action

    def curvature(self, at: Sample) -> float:
        """Return a positive estimate of the size of F's Hessian, from its action on the gradient."""
        slope, size = self.space.norm(at.gradient), self.space.norm(at.u)
        direction = at.gradient if slope else np.ones_like(at.u)
        action = self.space.norm(self.hessian(at, direction)) / self.space.norm(direction)
        # Where F is linear there is no such scale, and any will do: rho adapts.
        return action or slope / (size or self.space.volume**0.5) or 1.0

    def change(self, old: Sample, new: Sample) -> float:
        """Return F(new) - F(old), also where that is below the round-off in F."""
        trapezoid = self.space.inner(old.gradient + new.gradient, new.u - old.u) / 2
        if self.model.quadratic:
            return trapezoid
        size = abs(old.value) + self.space.integral(abs(old.gradient * old.u))
        return refined(new.value - old.value, trapezoid, 1e-11 * size)


def refined(difference: float, trapezoid: float, noise: float) -> float:
    """Prefer the trapezoidal rule on the gradients to a difference of values, if the values cannot tell them apart."""
    return trapezoid if abs(difference - trapezoid) <= noise else difference
