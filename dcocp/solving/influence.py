"""How the control moves the constrained quantities."""

from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.limits import Limits
from dcocp.space import Control
from dcocp.tape.functional import Functional

NOISE = 1e-13  # the relative error in a quantity, with a margin
NUDGE = 1e-2  # of the control's size: enough to show, and little enough for the PDE to bear


def slope(F: Functional, limits: Limits, u: Control, entries: Array | Mask) -> float:
    """Return how much these entries respond to the control, along a push that is smooth but not special."""
    push = entries * np.random.default_rng(limits.comm.rank).uniform(0.5, 1.5, len(limits.weights))
    return F.layout.norm(F.pull_back(u, limits.weights * push)) / limits.norm(push)


class Influence:
    """Finds entries that the control does not move, such as a state's at Dirichlet nodes.

    An entry that has changed since the start is cleared at no cost. Only the others are worth a PDE solve.
    """

    def __init__(self, F: Functional, limits: Limits, regulariser: Regulariser, start: Control) -> None:
        self.F, self.limits, self.regulariser = F, limits, regulariser
        self._first = F.quantities(start).copy()
        self._moves = np.zeros(len(self._first), dtype=bool)

    def fixed(self, u: Control, among: Mask, size: float, slopes: Array) -> Mask:
        """Return the fixed entries among these, given a typical size of the control and each item's slope."""
        limits, items = self.limits, self.limits.items
        if limits.any(among & self._still(u)):
            nudge = NUDGE * size * np.random.default_rng(limits.comm.rank).uniform(0.5, 1.5, len(u.values))
            up, down = (self.regulariser.clip(u.values + sign * nudge) for sign in (1, -1))
            with suppress(SolveFailure):
                self._still(u.like(np.where(up - u.values >= u.values - down, up, down)))
        suspects = among & ~self._moves
        if limits.any(suspects) and slope(self.F, limits, u, suspects) > NOISE * slopes[items.any(suspects)].min():
            self._moves |= suspects
        return among & ~self._moves

    def _still(self, u: Control) -> Mask:
        q, items = self.F.quantities(u), self.limits.items
        self._moves |= abs(q - self._first) > NOISE * items.spread(items.largest(abs(q)))
        return ~self._moves
