"""The interior point method's smooth part G: F's quadratic model, or the cost itself with the constraints' quantities.

H is the Hessian of the Lagrangian G + <z', q>, and J is q's Jacobian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.space import Control
from dcocp.subproblem.cones import Cone
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.preconditioners import Preconditioners
from dcocp.subproblem.protocols import AugmentedTerm, Constraints, Factorisable, NewtonSystem, Operator
from dcocp.subproblem.smooth import Smooth

# From a right-hand side b, the densities e or None, and the error that an iteration may leave,
# to dx for b + J^T e, and J dx.
Preconditioner = Callable[[Array, Array | None, float], tuple[Array, Array]]


class PathPoint(NamedTuple):
    """x, with grad G + J^T z' and q there."""

    x: Array
    gradient: Array
    q: Array


@dataclass(frozen=True)
class SmoothPart(ABC):
    """G, with its second derivatives at the control u."""

    preconditioners: Preconditioners
    u: Control

    @property
    def smooth(self) -> Smooth:
        return self.preconditioners.smooth

    @property
    def constraints(self) -> Constraints | None:
        return None

    @property
    def is_dense_qp(self) -> bool:
        return False

    @abstractmethod
    def at(self, u: Control, multipliers: Array) -> tuple[Self, PathPoint]:
        """Return G for the next steps from this control, and its point."""

    @abstractmethod
    def product(self, dx: Array, densities: Operator) -> tuple[Array, Array]:
        """Return H dx + J^T densities(J dx), and J dx."""

    @abstractmethod
    def preconditioner(self, psi: Psi, on_x: dict[str, Cone], movable: Mask, stiffness: Array) -> Preconditioner:
        """Return about the inverse of H + a + sum S + J^T stiffness J."""

    @abstractmethod
    def evaluated(self, t: Control, near: PathPoint, multipliers: Array) -> Control:
        """Return t, knowing G and its gradient."""


class QuadraticModel(SmoothPart):
    """F's expansion at the evaluated control u. Any constraints are a part of F."""

    def at(self, u: Control, multipliers: Array) -> tuple[Self, PathPoint]:
        x = u.values
        change = 0.0 if x is self.u.values else self.smooth.hessian.apply_and_update(self.u, x - self.u.values)
        return self, PathPoint(x, self.u.gradient + change, np.empty(0))

    def product(self, dx: Array, densities: Operator) -> tuple[Array, Array]:
        return self.smooth.hessian.apply_and_update(self.u, dx), np.empty(0)

    def preconditioner(self, psi: Psi, on_x: dict[str, Cone], movable: Mask, stiffness: Array) -> Preconditioner:
        inverse = self.preconditioners.for_a_model(self.u, psi, on_x, movable)
        return lambda b, densities, error: (inverse(b), np.empty(0))

    def evaluated(self, t: Control, near: PathPoint, multipliers: Array) -> Control:
        change = near.gradient + self.smooth.hessian.apply_and_update(self.u, t.values - near.x) - self.u.gradient
        return self.smooth.moved(self.u, t, change)


@dataclass(frozen=True)
class TrueCost(SmoothPart):
    """The model's own cost.

    Attributes
    ----------
    F : Factorisable
        With a `term`, the Lagrangian for the latest z'. Without one it is G itself, and may hold a penalty on q.
    term : AugmentedTerm or None
        That of the constraints, which are then cones.
    is_exact : bool
        Whether H has the PDEs' curvature, which Gauss and Newton leave out.
    """

    F: Factorisable
    term: AugmentedTerm | None
    is_exact: bool = True

    @property
    def constraints(self) -> Constraints | None:
        return self.term.constraints if self.term else None

    @property
    def is_dense_qp(self) -> bool:
        return self.F.takes_the_dense_route and self.F.linear_quadratic

    def value(self, u: Control) -> tuple[float, Array]:
        """Return G and q, by a forward sweep alone."""
        self.smooth.hessian.sweep()
        if self.term is None:
            return self.F.value(u), np.empty(0)
        return self.F.plus(None).value(u), self.F.quantities(u)

    def at(self, u: Control, multipliers: Array) -> tuple[Self, PathPoint]:
        self.smooth.hessian.sweep()
        F = self.F.plus(self.term.lagrangian(multipliers)) if self.term else self.F
        point = PathPoint(u.values, F.gradient(u), F.quantities(u) if self.term else np.empty(0))
        return replace(self, u=u, F=F, is_exact=True), point

    @cached_property
    def system(self) -> NewtonSystem:
        return self.preconditioners.system(self.F, self.u, self.is_exact)

    @cached_property
    def _own_stiffness(self) -> Array | None:
        """That of a penalty on q."""
        return None if self.term else self.F.stiffness(self.u)

    def product(self, dx: Array, densities: Operator) -> tuple[Array, Array]:
        self.smooth.hessian.sweep()
        if self.term:
            weights = self.term.constraints.space.weights
            return self.system.product(dx, lambda dq: weights * densities(dq))
        own = self._own_stiffness
        return self.system.product(dx, None if own is None else lambda dq: own * dq)[0], np.empty(0)

    def preconditioner(self, psi: Psi, on_x: dict[str, Cone], movable: Mask, stiffness: Array) -> Preconditioner:
        if not self.term:
            plain = self.preconditioners.whole(self.system, psi, on_x, movable, self._own_stiffness)
            return lambda b, densities, error: (plain.with_quantities(b, None, error)[0], np.empty(0))
        weights = self.term.constraints.space.weights
        inverse = self.preconditioners.whole(self.system, psi, on_x, movable, weights * stiffness)
        return lambda b, e, error: inverse.with_quantities(b, None if e is None else weights * e, error)

    def evaluated(self, t: Control, near: PathPoint, multipliers: Array) -> Control:
        self.smooth.hessian.sweep()
        return (self.F.plus(self.term.with_multipliers(multipliers)) if self.term else self.F).evaluate(t)
