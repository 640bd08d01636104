"""A constraint, as the user states it."""

from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd

from dcocp.aliases import Expression, Nest
from dcocp.errors import instance, kind_of


class Constraint:
    """lower <= quantity(u, state) <= upper, for a number, or at each node of a function.

    Parameters
    ----------
    quantity : callable
        ``quantity(u, state)`` is plain Firedrake, and gets the control and what the model returns beside its cost.
        It returns a taped number, a ``Function`` in a nodal space, or a list of either. With
        `ControlProblem.from_reduced_functional`, it may also be such a thing from the tape itself.
    lower, upper : float, UFL expression or Function, optional
        As the control's bounds: a list has one for each entry of a list or, without one, for each component.
        Equal bounds make an equality.
    """

    def __init__(
        self,
        quantity: Callable[[Any, Any], Any] | Nest[fd.Function | float],
        lower: Nest[Expression | None] = None,
        upper: Nest[Expression | None] = None,
    ) -> None:
        if not (callable(quantity) or isinstance(quantity, float | list | tuple)):
            raise TypeError(f"quantity is {kind_of(quantity)}. Pass a function quantity(u, state).")
        if lower is None and upper is None:
            raise ValueError("lower and upper are both None, so nothing is constrained. Pass at least one.")
        self.quantity = quantity
        self.lower = lower
        self.upper = upper

    def __repr__(self) -> str:
        sides = {"lower": self.lower, "upper": self.upper}
        shown = [f"{side}={x if isinstance(x, int | float) else '...'}" for side, x in sides.items() if x is not None]
        return f"Constraint({name_of(self) or '...'}, {', '.join(shown)})"


def name_of(constraint: Constraint) -> str:
    name = getattr(constraint.quantity, "__name__", "")
    return name if name.isidentifier() else ""


def listed(constraints: Iterable[Constraint] | Constraint | None) -> list[Constraint]:
    if constraints is None or isinstance(constraints, Constraint):
        return [] if constraints is None else [constraints]
    if not isinstance(constraints, Iterable) or isinstance(constraints, dict | str):
        raise TypeError(f"constraints is {kind_of(constraints)}. Pass a list of Constraints.")
    example = "Constraint(quantity, lower, upper)"
    return [instance(f"constraints[{i}]", each, Constraint, example) for i, each in enumerate(constraints)]
