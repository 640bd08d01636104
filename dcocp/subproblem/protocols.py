"""What this room needs of F. `tape/functional.py` and `constraints/lagrangians.py` provide it, and explain it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeGuard

from firedrake.petsc import PETSc

from dcocp.aliases import Array, Mask, Nodal
from dcocp.space import Control, Layout, Space
from dcocp.space.metric import Metric

Operator = Callable[[Array], Array]


class Inverse(Protocol):
    def __call__(self, r: Array) -> Array: ...

    def with_quantities(self, r: Array, seeds: Array | None, error: float) -> tuple[Array, Array]: ...


class NewtonSystem(Protocol):
    """A Hessian H and the quantities' Jacobian J: as dense matrices, or as one sparse system which holds the PDEs."""

    def product(self, d: Array, seeds: Operator | None) -> tuple[Array, Array]: ...

    def factorise(
        self,
        diagonal: Nodal,
        free: Mask,
        stiffness: Array | None = None,
        sparse: PETSc.Mat | None = None,
        low_rank: PETSc.Mat | None = None,
        lumped: bool = False,
    ) -> Inverse: ...


class Constraints(NamedTuple):
    """lower <= q(u) <= upper, as the interior point method sees them. Each array has a number for each entry of q.

    Attributes
    ----------
    gains : ndarray
        About how much the entry changes for a step of norm 1.
    shares : ndarray
        The entry's share of its constraint's measure.
    curvature : float
        About the norm of the Hessian of the cost and the alpha term.
    """

    space: Space
    lower: Array
    upper: Array
    gains: Array
    shares: Array
    curvature: float


class AugmentedTerm(Protocol):
    """The term that the method of multipliers adds to the cost."""

    constraints: Constraints
    multipliers: Array
    stiffening: float

    def gap(self, u: Control) -> float: ...

    def is_met(self, u: Control) -> bool: ...

    def is_feasible(self, u: Control) -> bool: ...

    def slack(self, u: Control) -> float: ...

    def penalty(self, q: Array, value: float) -> Any: ...

    def next_multipliers(self, q: Array) -> Array: ...

    def with_multipliers(self, multipliers: Array) -> Self: ...

    def lagrangian(self, multipliers: Array) -> Any: ...


class FunctionalLike(Protocol):
    """F, which is the cost plus the `outer` function of the quantities q."""

    layout: Layout
    metric: Metric
    outer: Any
    quadratic: bool
    convex: bool

    @property
    def semismooth(self) -> bool: ...

    @property
    def compiled(self) -> bool: ...

    @property
    def cheap_gradient(self) -> bool: ...

    @property
    def only_numbers(self) -> bool: ...

    @property
    def factorisable(self) -> bool: ...

    @property
    def is_solved_all_at_once(self) -> bool: ...

    @property
    def starts_all_at_once(self) -> bool: ...

    @property
    def solves(self) -> int: ...

    @property
    def error(self) -> float: ...

    @property
    def inexact(self) -> bool: ...

    def reset(self) -> None: ...

    def value(self, u: Control) -> float: ...

    def evaluate(self, u: Control) -> Control: ...

    def hessian(self, u: Control, direction: Array, gauss_newton: bool = False) -> Array: ...

    def sparse_hessian(self, u: Control) -> PETSc.Mat | None: ...


class Factorisable(FunctionalLike, Protocol):
    """An F whose Newton system is affordable. It also gives the parts of that."""

    @property
    def linear_quadratic(self) -> bool: ...

    def plus(self, outer: Any) -> "Factorisable": ...

    def quantities(self, u: Control) -> Array: ...

    def gradient(self, u: Control) -> Array: ...

    def stiffness(self, u: Control) -> Array | None: ...

    @property
    def holds_constraints(self) -> bool: ...

    @property
    def sweeps_in_a_newton_step(self) -> float: ...

    @property
    def takes_the_dense_route(self) -> bool: ...

    def newton_system(self, u: Control, exact: bool = False, poll: Callable[[], None] = ...) -> NewtonSystem: ...


def is_factorisable(F: FunctionalLike) -> TypeGuard[Factorisable]:
    return F.factorisable


def has_newton_system(F: FunctionalLike) -> TypeGuard[Factorisable]:
    return F.factorisable or F.is_solved_all_at_once
