"""The convex envelope of what acts at one node."""

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.regulariser import Regulariser
from dcocp.subproblem.pointwise import Pointwise


class Envelope:
    """The convex envelope, on the bounds, of c/2 t^2 - alpha reference t + weight |t| at each node."""

    def __init__(self, regulariser: Regulariser, c: Array) -> None:
        r = regulariser
        self.regulariser, self.c, self.concave = regulariser, c, c <= 0
        # Only bounded nodes are concave. The others get stand-in bounds, to keep infinity out of the sums.
        self.ends = low, high = [np.where(self.concave, end, r.kink) for end in (r.lower, r.upper)]
        # The envelope of a concave node joins its values at the bounds, through the kink if that lies lower.
        up, down = r.weight + c / 2 * (high + r.kink), -r.weight + c / 2 * (low + r.kink)
        self.chord = (up < down) & (low < r.kink) & (r.kink < high)
        chord_slope = (up * high - down * low) / np.where(self.chord, high - low, 1)
        up, down = np.where(high > r.kink, up, down), np.where(low < r.kink, down, up)
        self._weight = np.where(self.concave, np.where(self.chord, 0, abs(up - down) / 2), r.weight)
        self._slope = np.where(self.concave, np.where(self.chord, chord_slope, (up + down) / 2), 0)

    def pointwise(self, rho: float, centre: Array) -> Pointwise:
        """Return the envelope plus rho/2 (t - centre)^2."""
        r = self.regulariser
        c = r.alpha * r.reference - self._slope + rho * centre
        return Pointwise(np.maximum(self.c, 0) + rho, c, self._weight, r.kink, r.lower, r.upper)

    def _atoms(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the two values that the envelope mixes at each concave node, and the share of the higher one."""
        (low, high), kink = self.ends, self.regulariser.kink
        low, high = np.where(self.chord | (u < kink), low, kink), np.where(self.chord | (u >= kink), high, kink)
        return low, high, (u - low) / np.where(high > low, high - low, 1)

    def moments(self, u: Array) -> tuple[Array, Array]:
        """Return what stands for |u| and u^2 in the envelope."""
        low, high, share = self._atoms(u)
        first, second = ((1 - share) * abs(low) ** n + share * abs(high) ** n for n in (1, 2))
        return np.where(self.concave, first, abs(u)), np.where(self.concave, second, u**2)

    def rounded(self, u: Array) -> Array:
        low, high, share = self._atoms(u)
        return np.where(self.concave, np.where(share > 0.5, high, low), u)

    def minimum(self, q: Array) -> Array:
        """Return the least value of q t plus the node's own function, which is that of the envelope too."""
        r = self.regulariser
        pull = r.alpha * r.reference
        convex = Pointwise(np.where(self.concave, 1, self.c), pull, r.weight, r.kink, r.lower, r.upper)
        candidates = [convex.minimiser(q), r.kink, *self.ends]
        return np.min([(self.c / 2 * t + q - pull) * t + r.weight * abs(t) for t in candidates], axis=0)
