"""How a penalty describes itself to the relaxation: as a function of one node's value."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dcocp.aliases import Array, Mask, Nodal

Elementwise = Callable[[Array], Nodal]
Mean = Callable[[Callable[[Array], Array]], Array]  # of a function of the value, over what is mixed at each node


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
    def linear(self) -> bool:
        return self.p is np.positive

    @property
    def jumps(self) -> bool:
        return self.p is np.sign


class Minorants:
    """Profiles that lie below a penalty: one for each multiplier above `floor`.

    A penalty that acts node by node is its own profile, and needs only this class. One that couples the nodes
    overrides the methods. Whichever multiplier they choose, the lower bound is true.
    """

    coupled = False
    l1: Nodal = 0.0  # the weight of an L1 term that a sum adds

    def __init__(self, profile: Profile) -> None:
        self._profile = profile

    def profile(self, multiplier: float) -> Profile:
        return self._profile

    def whole(self, multiplier: float) -> Profile:
        return replace(self.profile(multiplier), l1=self.l1)

    def floor(self, alpha: float, unbounded: Mask) -> float:
        """Return the multiplier below which some node with an infinite bound has no least value."""
        return 0.0

    def guess(self, u: Array, best: Array, gains: Array) -> float:
        """Return a multiplier for the control u. With no penalty, each node would go to `best`, and gain so much.

        This is asked before any profile is, and may choose among the profiles in other ways too.
        """
        return 0.0

    def suited(self, multiplier: float, mean: Mean) -> tuple[float, float]:
        """Return the multiplier that suits a relaxed control, and the bound's derivative by the multiplier."""
        return multiplier, 0.0


def nearest_level(levels: Array, t: Array) -> Array:
    return levels[np.searchsorted((levels[:-1] + levels[1:]) / 2, t)]
