"""The base of all penalties, and their sum."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import firedrake as fd
import numpy as np
import ufl

from dcocp.aliases import Array, Expression, Nest, Nodal
from dcocp.errors import number
from dcocp.penalties.profile import Minorants
from dcocp.space import FieldSpace, Space
from dcocp.space.differences import Variation
from dcocp.space.groups import Groups

CLAIMS = ("is_convex", "minorants", "is_global")


class Summand(NamedTuple):
    """A scalar penalty, which is neither a sum nor a `Group`, and the `Group` around it if there is one."""

    penalty: "Penalty"
    over: str | None = None
    groups: Groups | None = None  # known once the Group is `at_nodes`


class Penalty(ABC):
    """A penalty P(u) = integral of weight |u|, minus h(u), with h convex. Penalties add: ``L1(a) + TV(b)``.

    A subclass defines `h` and `subgradient`. Both get the control as a flat NumPy array `u` of this rank's
    nodal values, and a `space` whose ``integral(u)``, ``inner(u, v)`` and ``norm(u)`` are collective.
    Inside them, ``self.beta`` is a number or an array like `u`.

    Parameters
    ----------
    beta : float, array, UFL expression or Function
        The strength, at least 0. It may vary in space. An array or a list has one for each time step or, without time
        steps, for each component.
    """

    def __init__(self, beta: Nest[Expression]) -> None:
        given = beta.tolist() if isinstance(beta, np.ndarray) else beta
        is_one_constant = isinstance(given, fd.Constant) and not given.ufl_shape
        varies = isinstance(given, list | tuple | ufl.core.expr.Expr) and not is_one_constant
        self.beta: Any = given if varies else number("beta", given, at_least=0)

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
        return Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: int) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as sum() begins

    def __repr__(self) -> str:
        shown = []
        for name, value in vars(self).items():
            if not name.startswith("_"):
                shown.append(f"{name}={value:.6g}" if isinstance(value, int | float) else f"{name}=...")
        return f"{type(self).__name__}({', '.join(shown)})"

    # How a penalty is put together. Beside the public members, `Sum` and `Group` override only these three.

    def summands(self) -> list[Summand]:
        """Return the scalar penalties that this one is made of."""
        return [Summand(self)]

    def mapped(self, change: Callable[["Penalty"], "Penalty"]) -> "Penalty":
        """Return the same structure, with `change` applied to each scalar penalty."""
        return change(self)

    def at_nodes(self, field: FieldSpace) -> Self:
        """Return a copy that belongs to one problem, with a varying beta as nodal values."""
        if isinstance(self.beta, float):
            return copy.copy(self)
        beta = field.values("beta", self.beta)
        if field.any(beta < 0):
            raise ValueError("beta is negative at some nodes. Pass a weight that is at least 0 everywhere.")
        return self.with_beta(beta)

    # The rest is what a `Term` asks of its scalar penalty. The defaults are right for any, and claim nothing.

    is_convex = False  # a claim: h is zero
    is_discontinuous = False  # I-ADCA cannot cross a jump, so the start decides the result; see `fixed_support`
    adapts_beta = False  # whether a solve sets beta itself, by `first_beta` and `next_beta`
    is_swept = True  # whether it has a number for a path to set, by `swept`
    is_counted = False  # whether that number is a whole one
    ungroupable = ""  # what to do instead, if it cannot act on the sizes of groups

    def __init_subclass__(cls, **keywords: Any) -> None:
        """A user's subclass that overrides anything may have changed the penalty, so it inherits no claim."""
        super().__init_subclass__(**keywords)
        for claim in CLAIMS:
            claimant = next(kind for kind in cls.__mro__ if claim in vars(kind))
            if overrides(cls, claimant):
                setattr(cls, claim, vars(Penalty)[claim])

    def minorants(self, space: Space) -> Minorants | None:
        """A claim: these functions of one node's value lie below the penalty, which so has a relaxation."""
        return None

    def is_global(self, u: Array, alpha: float, space: Space) -> bool:
        """A claim: if F is convex and u is a critical point, this penalty hides no better one."""
        return self.is_convex

    def total_variation(self) -> Variation | None:
        """Return the total variation that the penalty has beside its L1 norm, once it is `at_nodes`."""
        return None

    def tie_breaking_subgradient(self, u: Array, descent: Array, space: Space) -> Array:
        """Return a subgradient of h. Given a choice, it may follow `descent`, the rest of f's negative gradient."""
        return self.subgradient(u, space)

    def domain(self, alpha: float, lower: Array, upper: Array, space: Space) -> tuple[Array, Array]:
        """Return the bounds, drawn in to the values that the penalty allows. Raise ValueError if they rule it out."""
        return lower, upper

    def projection(self, u: Array, sparsest: Array, space: Space) -> Array:
        """Return the nearest control that a result may hold. u is within the bounds that `domain` gives."""
        return u

    def fixed_support(self, u: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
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

    def held(self) -> "Penalty":
        """Return what stands for a penalty that adapts its beta, once its support has been chosen."""
        return self

    def with_beta(self, beta: Nodal) -> Self:
        other = copy.copy(self)
        other.beta = beta
        return other

    def swept(self, value: float) -> Self:
        """Return the penalty for this number of a path."""
        return self.with_beta(value if isinstance(self.beta, float) else value * self.beta)


def overrides(kind: type, parent: type) -> bool:
    """Say whether a class from outside this package overrides a member of `parent`, on the way from it to `kind`."""
    for between in kind.__mro__[: kind.__mro__.index(parent)]:
        if between.__module__.startswith(f"{__package__}."):
            continue
        if any(hasattr(parent, name) for name in vars(between) if not name.startswith(("__", "_abc_"))):
            return True
    return False


class Sum(Penalty):
    """What `+` gives. It only describes its summands, which the regulariser flattens into terms."""

    def __init__(self, *parts: Penalty) -> None:
        self._parts: list[Penalty] = []
        for part in parts:
            self._parts += part._parts if isinstance(part, Sum) else [part]
        summands = self.summands()
        if len({summand.over for summand in summands} - {None}) > 1:
            self._refuse("its groups overlap", "Group over one thing.")
        if sum(summand.penalty.adapts_beta for summand in summands) > 1:
            self._refuse("it has two budgets", "Keep one, and state the other as a Constraint.")
        if any(summand.penalty.is_discontinuous for summand in summands) and not has_one_profile(summands):
            cure = "Beside L0 or Levels use L1 and TV; beside a Group of L0, also a Group of L1."
            self._refuse("a penalty that jumps needs the relaxation, and this sum has none", cure)

    def _refuse(self, cause: str, cure: str) -> None:
        raise ValueError(f"The penalty {self!r} cannot be solved, because {cause}. {cure}")

    @property
    def beta(self) -> Any:
        """That of the budget if there is one, and otherwise that of the first summand."""
        penalties = [summand.penalty for summand in self.summands()]
        budgets = [penalty for penalty in penalties if penalty.adapts_beta]
        return (budgets or penalties)[0].beta

    @property
    def weight(self) -> Nodal:
        return sum(part.weight for part in self._parts)

    def h(self, u: Array, space: Space) -> float:
        return sum(part.h(u, space) for part in self._parts)

    def subgradient(self, u: Array, space: Space) -> Array:
        return sum((part.subgradient(u, space) for part in self._parts), np.zeros_like(u))

    def value(self, u: Array, space: Space) -> float:
        return sum(part.value(u, space) for part in self._parts)

    def summands(self) -> list[Summand]:
        return [summand for part in self._parts for summand in part.summands()]

    def mapped(self, change: Callable[[Penalty], Penalty]) -> Self:
        return type(self)(*(part.mapped(change) for part in self._parts))

    def at_nodes(self, field: FieldSpace) -> Self:
        return type(self)(*(part.at_nodes(field) for part in self._parts))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))


def has_one_profile(summands: list[Summand]) -> bool:
    """Say whether at most one summand is not convex, and that one acts on the groups if there are any.

    Only then is the nonconvex part of the sum a function of one number at each node or group, as the relaxation needs.
    """
    nonconvex = [summand for summand in summands if not summand.penalty.is_convex]
    if len(nonconvex) != 1:
        return not nonconvex
    return nonconvex[0].over is not None or all(summand.over is None for summand in summands)
