"""Weak duality, on which every lower bound and every proof of infeasibility rests.

A witness is a point u with multipliers y. Let L be the Lagrangian for y, which is convex and is at most f at each
feasible point. With its slope r at u, and a modulus m >= 0 of its convexity, every feasible t has

    f(t) >= L(t) >= L(u) + sum_i (r_i d_i + m_i / 2 d_i^2),    d = t - u.

The sum is minimised entry by entry, within the bounds. With no cost in L, a positive right side shows that nothing is
feasible (Farkas's lemma).

L(u) and r are sums, and each is trusted only up to a share of the sum of the sizes of its terms. So multipliers of 1e30
prove nothing. An infinite bound stays infinite: unless m or the sign of r stops a move towards it, the sum has no least
value, and the witness speaks only of the points within some distance of u.

References
----------
A. Neumaier and O. Shcherbina, "Safe bounds in linear and mixed-integer linear programming".
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Nodal

LAST_DIGITS = 8 * np.finfo(float).eps  # of f: two evaluations at one control may differ by so much
DISTANCES = 10.0 ** np.arange(30, -31, -1)  # a reach is rounded down to one of these


class Bound(NamedTuple):
    """No feasible control has an f below `value - offset_error`. If the value is infinite, none is feasible.

    Attributes
    ----------
    value : float
        It has allowed for the error of every term that changes with the control.
    offset_error : float
        That of the cost's own value, which may hold a large constant. It is the same in f, so no gap has it.
    terms : float
        The size of the terms of f that change with the control, at the best control. A gap is measured against this.
    reach : float
        If it is finite, the bound holds only for the controls whose values are all at most this large.
    gap : float
        The best control's f less the value, if that is known without the constant, which would blur it.
    """

    value: float = -math.inf
    offset_error: float = 0.0
    terms: float = 0.0
    reach: float = math.inf
    gap: float = math.inf

    @property
    def lower_bound(self) -> float:
        """The number that no feasible f is below, whatever the control's size."""
        return self.value - self.offset_error if self.reach == math.inf else -math.inf

    def closes(self, f: float, share: float) -> bool:
        """Say whether f is the minimum within the reach, to this share of the terms.

        A large constant blurs f. Then it is enough that the best control closes the gap, and that f is no higher.
        """
        allowed = share * self.terms
        blur = LAST_DIGITS * abs(f)
        most = allowed + blur if self.gap <= allowed else allowed - blur
        return bool(math.isfinite(self.value) and f - self.value <= most)


def falls(slope: Array, error: Nodal, below: Nodal, above: Nodal, modulus: Nodal = 0.0) -> Array:
    """Return, for each entry, the most by which r d + modulus/2 d^2 is negative for -below <= d <= above.

    r is any number within `error` of the slope.
    """
    return np.maximum(_fall(error - slope, above, modulus), _fall(error + slope, below, modulus))


def _fall(descent: Array, room: Nodal, modulus: Nodal) -> Array:
    """Return the largest descent d - modulus/2 d^2 for 0 <= d <= room."""
    descent = np.maximum(descent, 0)
    vertex = np.divide(descent, modulus, out=np.where(descent > 0, np.inf, 0.0), where=np.greater(modulus, 0))
    d = np.minimum(vertex, room)
    return d * (descent - modulus * np.where(np.isfinite(d), d, 0) / 2)


def reach(margin: float, fall_within: Callable[[float], float]) -> float:
    """Return the largest distance within which L cannot fall by the margin, or 0 if there is none."""
    return next((float(distance) for distance in (math.inf, *DISTANCES) if fall_within(distance) < margin), 0.0)
