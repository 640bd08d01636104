"""The base of all penalties."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import firedrake as fd
import ufl

from dcocp.errors import number
from dcocp.space import Array, Space
from dcocp.space.layout import Control


class Penalty(ABC):
    """A penalty P(u) = integral of weight |u|, minus h(u), with h convex.

    A subclass defines `h` and `subgradient`. Both get the control as a flat NumPy array `u` of this rank's
    nodal values, and a `space` whose ``integral(u)``, ``inner(u, v)`` and ``norm(u)`` are collective.
    Inside them, ``self.beta`` is a number or an array like `u`.

    Parameters
    ----------
    beta : float, UFL expression or Function
        The strength, at least 0. It may vary in space.
    """

    def __init__(self, beta: Any) -> None:
        varies = isinstance(beta, list | tuple | ufl.core.expr.Expr) and not isinstance(beta, fd.Constant)
        self.beta: Any = beta if varies else number("beta", beta, at_least=0)

    @property
    def weight(self) -> Any:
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

    def _steered_subgradient(self, u: Array, pull: Array, space: Space) -> Array:
        """Return a subgradient. Given a choice, it may follow `pull`, the way in which f's other terms fall."""
        return self.subgradient(u, space)

    def _with_beta(self, beta: Any) -> Self:
        other = copy.copy(self)
        other.beta = beta
        return other

    def _on(self, control: Control) -> Self:
        """Return a copy that belongs to one problem, with a varying beta as nodal values."""
        if isinstance(self.beta, float):
            return copy.copy(self)
        beta = control.values("beta", self.beta)
        if control.any(beta < 0):
            raise ValueError("beta is negative at some nodes. Pass a weight that is at least 0 everywhere.")
        return self._with_beta(beta)

    def __repr__(self) -> str:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        shown = {name: f"{value:.6g}" if isinstance(value, int | float) else "..." for name, value in public.items()}
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in shown.items())})"
