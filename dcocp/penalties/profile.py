"""How a penalty describes itself to the relaxation: as a function of one node's value."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcocp.aliases import Array, Mask, Nodal

Elementwise = Callable[[Array], Nodal]
# A relaxed control is at each node a convex combination of two values. This gives that of any function of them.
Mean = Callable[[Callable[[Array], Array]], Array]


@dataclass(frozen=True)
class Profile:
    """The integral of beta p(|t|) + l1 |t| - concavity/2 t^2 over the nodes' values t, plus a constant.

    p is concave and rises from p(0) = 0, or it is `np.sign`. `slope` is its derivative to the right of a size.
    If there are `levels`, which are sorted, then t takes only those values, and beta and the concavity are 0.
    With groups, t is a group's size.
    """

    beta: Nodal = 0.0
    p: Elementwise = np.positive
    slope: Elementwise = np.ones_like
    concavity: Nodal = 0.0
    constant: float = 0.0
    levels: Array | None = None
    l1: Nodal = 0.0

    @property
    def is_linear(self) -> bool:
        return self.p is np.positive

    @property
    def is_discontinuous(self) -> bool:
        return self.p is np.sign


class Minorants:
    """Profiles that lie below a penalty: one for each value of a parameter lambda above `least_parameter`.

    A penalty that acts node by node is its own profile, and needs only this class. One that couples the nodes
    overrides the methods. Whichever lambda they choose, the lower bound is true.

    Attributes
    ----------
    l1 : float or ndarray
        The weight of the L1 terms that a sum adds to each profile.
    budget : float
        The most measure that the support may have.
    l2 : float, ndarray or None
        If the penalty is its L1 norm less ||l2 u||, that weight.
    """

    coupled = False
    budget = math.inf
    l2: Nodal | None = None

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self.l1: Nodal = 0.0

    @property
    def levels(self) -> Array | None:
        return self._profile.levels

    @property
    def is_discontinuous(self) -> bool:
        """Whether the penalty, or its budget, is on the support."""
        return self._profile.is_discontinuous

    def profile(self, parameter: float) -> Profile:
        return replace(self._without_l1(parameter), l1=self.l1)

    def _without_l1(self, parameter: float) -> Profile:
        return self._profile

    def least_parameter(self, alpha: float, infinite_bound: Mask) -> float:
        """Return the lambda below which some node with an infinite bound has no least value."""
        return 0.0

    def first_parameter(self, u: Array, best: Array, gains: Array) -> float:
        """Return a lambda for the control u. With no penalty, each node would go to `best`, and gain so much.

        This is asked before any profile is, and may choose among the profiles in other ways too.
        """
        return 0.0

    def dual_update(self, parameter: float, mean: Mean) -> tuple[float, float]:
        """Return the next lambda for a relaxed control, and the bound's derivative by lambda."""
        return parameter, 0.0


def nearest_level(levels: Array, t: Array) -> Array:
    return levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, t)]
