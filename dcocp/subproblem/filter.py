"""The filter, which weighs a fall in the objective phi against one in the violation theta, with no penalty parameter.

Where theta is small beside the fall that phi's slope promises, phi has to fall as in Armijo's rule. Otherwise either
may fall, and the point that is left joins the filter. No later point may be as bad as one of those in both.

References
----------
Fletcher and Leyffer, "Nonlinear programming without a penalty function".
Wächter and Biegler, "Line search filter methods for nonlinear programming: motivation and global convergence".
"""

from typing import NamedTuple

THETA_RANGE = 1e-4, 1e2  # times the first theta, or 1. Above the first, theta is never small. None may pass the second.
LEAST_THETA = 1e-9  # a smaller one may be round-off
FILTER_MARGIN = 1e-5  # of theta, by which a point has to be better
ARMIJO = 1e-8
SWITCH_POWERS = 2.3, 1.1  # of phi's slope and of theta, in their comparison


class Merit(NamedTuple):
    """Both are in typical units."""

    theta: float
    phi: float

    def is_better(self, other: "Merit") -> bool:
        if max(self.theta, other.theta) <= LEAST_THETA and self.phi <= other.phi:
            return True
        return self.theta < (1 - FILTER_MARGIN) * other.theta or self.phi <= other.phi - FILTER_MARGIN * other.theta


class Filter:
    def __init__(self, first_theta: float) -> None:
        self._small_theta, self._most_theta = (share * max(first_theta, 1) for share in THETA_RANGE)
        self._points: list[Merit] = []

    def clear(self) -> None:
        """Forget the points, since phi has changed."""
        self._points = []

    def accepts(self, here: Merit, trial: Merit, slope: float, length: float) -> bool:
        """Say whether to go from here to the trial, by this length of a step along which phi has this slope."""
        if not (trial.theta <= self._most_theta and all(map(trial.is_better, self._points))):
            return False
        is_for_phi = slope < 0 and length * (-slope) ** SWITCH_POWERS[0] > here.theta ** SWITCH_POWERS[1]
        if is_for_phi and here.theta <= self._small_theta:
            return trial.phi <= here.phi + ARMIJO * length * slope
        if not trial.is_better(here):
            return False
        self._points.append(here)
        return True
