"""The base of all penalties."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import firedrake as fd
import ufl

from dcocp.aliases import Array, Expression, Nest, Nodal
from dcocp.errors import number
from dcocp.penalties.profile import Minorants
from dcocp.space import FieldSpace, Space
from dcocp.space.differences import Variation
from dcocp.space.groups import Groups

CLAIMS = ("is_l1", "minorants", "is_global")


class Grouping(NamedTuple):
    """The integral, over the groups, of weight times size."""

    groups: Groups
    weight: Nodal


class Penalty(ABC):
    """A penalty P(u) = integral of weight |u|, minus h(u), with h convex. Penalties add: ``L1(a) + TV(b)``.

    A subclass defines `h` and `subgradient`. Both get the control as a flat NumPy array `u` of this rank's
    nodal values, and a `space` whose ``integral(u)``, ``inner(u, v)`` and ``norm(u)`` are collective.
    Inside them, ``self.beta`` is a number or an array like `u`.

    Parameters
    ----------
    beta : float, UFL expression or Function
        The strength, at least 0. It may vary in space.
    """

    _sum: ClassVar[Callable[..., "Penalty"]]

    def __init__(self, beta: Nest[Expression]) -> None:
        varies = isinstance(beta, list | tuple | ufl.core.expr.Expr) and not isinstance(beta, fd.Constant)
        self.beta: Any = beta if varies else number("beta", beta, at_least=0)

    @property
    def weight(self) -> Nodal:
        """The weight of the L1 norm, which is the slope of the penalty at zero."""
        return self.beta

    @abstractmethod
    def h(self, u: Array, space: Space) -> float:
        """Return h(u)."""

    @abstractmethod
    def subgradient(self, u: Array, space: Space) -> Array:
        """Return a primal subgradient v of h at u: h(z) >= h(u) + space.inner(v, z - u) for all z."""

    def value(self, u: Array, space: Space) -> float:
        """Return P(u)."""
        return space.integral(self.weight * abs(u)) - self.h(u, space)

    def __add__(self, other: "Penalty") -> "Penalty":
        return Penalty._sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: int) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as sum() begins

    # The rest is what the other rooms ask of a penalty. The defaults are right for any, and claim nothing.

    is_l1 = False  # a claim: h is zero
    adapts_beta = False  # whether a solve sets beta itself, by `first_beta` and `next_beta`
    jumps = False  # whether I-ADCA cannot cross it, so that the start decides the result; see `held`
    ungroupable = ""  # what to do instead, if it cannot act on the sizes of groups
    grouped_over: str | None = None
    # Further convex terms beside the L1 norm, once it is `at_nodes`.
    grouping: Grouping | None = None
    total_variations: tuple[Variation, ...] = ()

    @property
    def summands(self) -> tuple["Penalty", ...]:
        return (self,)

    def minorants(self, space: Space) -> Minorants | None:
        """A claim: these functions of one node's value lie below the penalty, which so has a relaxation."""
        return None

    def is_global(self, u: Array, alpha: float, space: Space) -> bool:
        """A claim: if F is convex and u is a critical point, this penalty hides no better one."""
        return self.is_l1

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A user's subclass that overrides anything may have changed the penalty, so it inherits no claim."""
        super().__init_subclass__(**keywords)
        for claim in CLAIMS:
            claimant = next(kind for kind in cls.__mro__ if claim in vars(kind))
            later = cls.__mro__[: cls.__mro__.index(claimant)]
            names = {name for kind in later if not kind.__module__.startswith(f"{__package__}.") for name in vars(kind)}
            if any(hasattr(claimant, name) for name in names if not name.startswith("__")):
                setattr(cls, claim, vars(Penalty)[claim])

    def steered_subgradient(self, u: Array, pull: Array, space: Space) -> Array:
        """Return a subgradient. Given a choice, it may follow `pull`, the way in which f's other terms fall."""
        return self.subgradient(u, space)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        """Return the bounds, drawn in to the values that the penalty allows. Raise ValueError if they rule it out."""
        return lower, upper

    def admitted(self, u: Array, sparsest: Array, space: Space) -> Array:
        """Return a control near u that a result may hold. u is within the `domain`."""
        return u

    def held(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the bounds for I-ADCA at u: those within which the penalty does not jump up."""
        return lower, upper

    def first_beta(self, thresholds: Array, keep: bool, space: Space) -> float:
        """Return the first stage's beta, given the L1 weight that would hold each node at its sparsest value.

        `keep` says that the start is nearly the answer.
        """
        return self.beta

    def next_beta(self, u: Array, sigma: float, space: Space) -> float | None:
        """Return the beta for a further stage, now that the iterates have settled at u, or None if u will do."""
        return None

    def with_beta(self, beta: Nodal) -> Self:
        other = copy.copy(self)
        other.beta = beta
        return other

    def swept(self, value: float) -> Self | None:
        """Return the penalty for this number of a path, or None if it has none to sweep."""
        return self.with_beta(value if isinstance(self.beta, float) else value * self.beta)

    def as_l1(self, weight: float) -> "Penalty | None":
        """Return the convex penalty of the same structure with this weight, or None if that is plain L1."""
        return None

    def at_nodes(self, field: FieldSpace) -> Self:
        """Return a copy that belongs to one problem, with a varying beta as nodal values."""
        if isinstance(self.beta, float):
            return copy.copy(self)
        beta = field.values("beta", self.beta)
        if field.any(beta < 0):
            raise ValueError("beta is negative at some nodes. Pass a weight that is at least 0 everywhere.")
        return self.with_beta(beta)

    def on_groups(self, groups: Groups) -> Self:
        """Return a copy for the sizes of groups, of one that is `at_nodes`."""
        return self if isinstance(self.beta, float) else self.with_beta(groups.mean(self.beta))

    def __repr__(self) -> str:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        shown = {name: f"{value:.6g}" if isinstance(value, int | float) else "..." for name, value in public.items()}
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in shown.items())})"
