"""The subproblem's psi, if a total variation couples its nodes: psi = local + sum of weight |D u| over the edges.

For any dual variable p with |p| <= 1 on each edge, the variation lies above the linear term <D^T (weight p), u>. So

    gap(u) = the gap of `local` for the gradient grad F(u) + D^T (weight p), + sum of weight (|D u| - <p, D u>).
"""

from dataclasses import dataclass

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.space import Control, Space
from dcocp.space.differences import Variation
from dcocp.subproblem.grouped import Grouped
from dcocp.subproblem.pointwise import Pointwise
from dcocp.tolerances import ROUND_OFF

AT_A_KINK = 250  # times round-off: how near an interior point comes to the slopes at the kinks


@dataclass(frozen=True)
class Coupled:
    local: Pointwise
    variation: Variation

    def gap(self, space: Space, u: Control) -> float:
        """What is only round-off does not count, or a solution near zero could never be accurate beside its size."""
        local = space.integral(self.local.gaps(u.values, self.variation.added(u))[0])
        return max(local - self.noise(space, u.values, u.gradient), 0) + self.variation.slack(u)

    def change(self, space: Space, old: Array, new: Array) -> float:
        return self.local.change(space, old, new) + self.variation.change(old, new)

    def noise(self, space: Space, u: Array, q: Array) -> float:
        return self.local.noise(space, u, AT_A_KINK * (abs(q) + self.variation.largest_divergence + self.local.weight))

    def clip(self, u: Array) -> Array:
        return self.local.clip(u)


Psi = Pointwise | Coupled


def have_the_same_kinks(space: Space, one: Psi, other: Psi) -> bool:
    """Say whether two psis differ in a and c alone."""

    def data(psi: Psi) -> list[Nodal]:
        local = psi.local
        groups = local.group_weight if isinstance(local, Grouped) else 0.0
        edges = psi.variation.weights if psi.variation else 0.0
        return [local.weight, local.kink, local.lower, local.upper, groups, edges]

    pairs = zip(data(one), data(other), strict=True)
    return not space.any(not all(np.allclose(x, y, rtol=ROUND_OFF, atol=0) for x, y in pairs))


def with_variation(psi: Pointwise, variation: Variation | None) -> Psi:
    return psi if variation is None else Coupled(psi, variation)
