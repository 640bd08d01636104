"""Folded concave penalties: the integral of beta p(|u|), where p is concave and rises from p(0) = 0."""

from abc import abstractmethod

import numpy as np

from dcocp.aliases import Array, Expression, Nest, Nodal
from dcocp.errors import number
from dcocp.penalties.base import Penalty
from dcocp.penalties.profile import Minorants, Profile
from dcocp.space import Space


class Folded(Penalty):
    """The weight is beta p'(0), and h is what the tangent at zero has over p."""

    @abstractmethod
    def _p(self, t: Nodal) -> Nodal: ...

    @abstractmethod
    def _slope(self, t: Nodal) -> Nodal: ...

    @property
    def weight(self) -> Nodal:
        """beta p'(0)."""
        return self.beta * self._slope(0.0)

    def value(self, u: Array, space: Space) -> float:
        """Return the integral of beta p(|u|)."""
        return space.integral(self.beta * self._p(abs(u)))

    def h(self, u: Array, space: Space) -> float:
        """Return the integral of beta (p'(0) |u| - p(|u|))."""
        return space.integral(self.weight * abs(u) - self.beta * self._p(abs(u)))

    def subgradient(self, u: Array, space: Space) -> Array:
        """Return beta (p'(0) - p'(|u|)) sign(u)."""
        return (self.weight - self.beta * self._slope(abs(u))) * np.sign(u)

    def minorants(self, space: Space) -> Minorants:
        return Minorants(Profile(self.beta, self._p, self._slope))


class Thresholded(Folded):
    """A folded penalty that departs from L1 at controls of size theta."""

    def __init__(self, beta: Nest[Expression], theta: float) -> None:
        super().__init__(beta)
        self.theta = number("theta", theta, above=0)


class CappedL1(Thresholded):
    """The integral of beta min(|u|, theta).

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    theta : float
        The size of control beyond which more is free.
    """

    def _p(self, t: Nodal) -> Nodal:
        return np.minimum(t, self.theta)

    def _slope(self, t: Nodal) -> Nodal:
        # At the cap itself, the slope beyond it lets a control move on.
        return np.where(t < self.theta, 1.0, 0.0)


class MCP(Thresholded):
    """The minimax concave penalty: the integral of beta (s - s^2 / (2 theta)), with s = min(|u|, theta).

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    theta : float
        The size of control at which the slope has fallen to zero.
    """

    def _p(self, t: Nodal) -> Nodal:
        s = np.minimum(t, self.theta)
        return s - s**2 / (2 * self.theta)

    def _slope(self, t: Nodal) -> Nodal:
        return np.maximum(1 - t / self.theta, 0)


class SCAD(Thresholded):
    """The smoothly clipped absolute deviation.

    Its slope is beta up to |u| = theta, and falls linearly to zero at |u| = a theta.

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    theta : float
        The size of control up to which the penalty is L1.
    a : float
        Above 1.
    """

    def __init__(self, beta: Nest[Expression], theta: float, a: float = 3.7) -> None:
        super().__init__(beta, theta)
        self.a = number("a", a, above=1)

    def _p(self, t: Nodal) -> Nodal:
        s = np.minimum(t, self.a * self.theta)
        return s - np.maximum(s - self.theta, 0) ** 2 / (2 * (self.a - 1) * self.theta)

    def _slope(self, t: Nodal) -> Nodal:
        return np.clip((self.a - t / self.theta) / (self.a - 1), 0, 1)


class LogSum(Thresholded):
    """The integral of beta theta log(1 + |u| / theta).

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    theta : float
        The size of control at which the slope has halved.
    """

    def _p(self, t: Nodal) -> Nodal:
        return self.theta * np.log1p(t / self.theta)

    def _slope(self, t: Nodal) -> Nodal:
        return self.theta / (self.theta + t)


class Lp(Folded):
    """The integral of beta ((|u| + smoothing)^p - smoothing^p).

    Parameters
    ----------
    beta : float, array, UFL expression or Function
    p : float
        In (0, 1).
    smoothing : float
        A size of control, above 0. It gives the finite slope beta p smoothing^(p - 1) at zero.
    """

    def __init__(self, beta: Nest[Expression], p: float, smoothing: float) -> None:
        super().__init__(beta)
        self.p = number("p", p, above=0, below=1)
        self.smoothing = number("smoothing", smoothing, above=0)

    def _p(self, t: Nodal) -> Nodal:
        return self.smoothing**self.p * np.expm1(self.p * np.log1p(t / self.smoothing))

    def _slope(self, t: Nodal) -> Nodal:
        return self.p * (t + self.smoothing) ** (self.p - 1)
