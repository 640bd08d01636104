"""The smooth part F, as one run sees it."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from dcocp import pulse
from dcocp.aliases import Array, Mask, Nodal
from dcocp.space import Control, Layout
from dcocp.subproblem.memory import HessianMemory

NOISE = 1e-11  # the round-off in a value of F, relative to the size of its terms


class Factorisable(Protocol):
    """F's Gauss-Newton Hessian as one sparse system."""

    def factorise(self, diagonal: Nodal, free: Mask) -> Callable[[Array], Array]: ...


class FunctionalLike(Protocol):
    """What the subproblem and the relaxation need of `tape.functional.Functional`, which says what each means."""

    layout: Layout
    quadratic: bool
    convex: bool

    @property
    def kinked(self) -> bool: ...

    @property
    def compiled(self) -> bool: ...

    @property
    def cheap_gradient(self) -> bool: ...

    @property
    def solves(self) -> int: ...

    @property
    def error(self) -> float: ...

    @property
    def loose(self) -> bool: ...

    def reset(self) -> None: ...

    def value(self, u: Control) -> float: ...

    def evaluate(self, u: Control) -> Control: ...

    def hessian(self, u: Control, direction: Array, gauss_newton: bool = False) -> Array: ...

    def newton_system(self, u: Control) -> Factorisable | None: ...

    def sparse_hessian(self, u: Control) -> PETSc.Mat | None: ...


class Smooth:
    """Evaluates F at controls. `poll` is called before each piece of work, and may raise to end the run.

    Attributes
    ----------
    sweeps : int
        How many gradients and Hessian actions have been computed.
    gauss_newton : bool
        Whether `hessian` leaves out the PDE's curvature, which is dear, and misleads far from a solution.
    learning : bool
        Whether `memory` takes in the actions. If the Hessian varies, it is only fit to be a preconditioner.
    """

    def __init__(self, F: FunctionalLike, poll: Callable[[], None] = lambda: None) -> None:
        self.F, self.space, self._poll = F, F.layout, poll
        self.incremental = F.quadratic and F.compiled
        self.learning = self.incremental and F.convex
        self.memory = HessianMemory(self.space)
        self.sweeps, self.gauss_newton = 0, False
        self.reached: Control | None = None

    def change_to(self, F: FunctionalLike, same_hessian: bool = False) -> None:
        """Go on with another F, as a new stage does."""
        if not same_hessian:
            self.memory.clear()
        self.F, self.incremental = F, F.quadratic and F.compiled
        self.learning = self.incremental and F.convex

    def evaluate(self, u: Control, near: Control | None = None) -> Control:
        """Return u, knowing F and its gradient.

        A quadratic F is updated from an evaluated control nearby. That costs the same two solves, and their error
        is then relative to the distance, so it does not drown short steps.
        """
        if u.evaluated:
            return u
        if near is not None and self.incremental:
            return self.moved(near, u, self.hessian(near, u.values - near.values))
        self._sweep()
        return self.F.evaluate(u)

    def moved(self, near: Control, u: Control, action: Array) -> Control:
        """Evaluate a quadratic F at u, given the Hessian's action on the step."""
        gradient = near.gradient + action
        return u.knowing(near.misfit + self.space.inner(near.gradient + gradient, u.values - near.values) / 2, gradient)

    def hessian(self, at: Control, direction: Array, exact: bool = False) -> Array:
        self._sweep()
        action = self.F.hessian(at, direction, self.gauss_newton and not exact)
        if self.learning:
            self.memory.learn(direction, action)
        return action

    def _sweep(self) -> None:
        self._poll()
        self.sweeps += 1
        pulse.beat("sweep")

    @property
    def trusts_memory(self) -> bool:
        return self.incremental and self.memory.trusted

    def steering(self, at: Control, direction: Array) -> Array:
        """Return an action that is good enough to steer Newton's method: the learnt one, while that predicts well."""
        return self.memory.action(direction) if self.trusts_memory else self.hessian(at, direction)

    def reach(self, u: Control) -> Control:
        """Note a solver's best point so far, which is kept if the run is interrupted. Return it."""
        self.reached = u
        return u

    def curvature(self, at: Control) -> float:
        """Return a positive estimate of the size of F's Hessian, from its action on the gradient."""
        slope, size = self.space.norm(at.gradient), self.space.norm(at.values)
        direction = at.gradient if slope else np.ones_like(at.values)
        # A cost that is linear in the state, as compliance is, has none but the PDE's.
        action = self.space.norm(self.hessian(at, direction, exact=True)) / self.space.norm(direction)
        # Where F is linear there is no such scale, and any will do: rho adapts.
        return action or slope / (size or self.space.volume**0.5) or 1.0

    def change(self, old: Control, new: Control) -> float:
        """Return F(new) - F(old), also where that is below the round-off in F."""
        trapezoid = self.space.inner(old.gradient + new.gradient, new.values - old.values) / 2
        if self.F.quadratic:
            return trapezoid
        size = abs(old.misfit) + self.space.integral(abs(old.gradient * old.values))
        return refined(new.misfit - old.misfit, trapezoid, NOISE * size)


class Learnt(Smooth):
    """A quadratic F as a run has learnt it. Its gradients are estimates, which cost no PDE solve."""

    def __init__(self, smooth: Smooth) -> None:
        super().__init__(smooth.F, smooth._poll)
        self.memory = smooth.memory

    def hessian(self, at: Control, direction: Array, exact: bool = False) -> Array:
        self._poll()
        return self.memory.action(direction)


def refined(difference: float, trapezoid: float, noise: float) -> float:
    """Prefer the trapezoidal rule on the gradients to a difference of values, if the values cannot tell them apart."""
    return trapezoid if abs(difference - trapezoid) <= noise else difference
