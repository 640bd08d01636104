"""All that acts at one node, and the least value that it takes beside a linear term."""

from dataclasses import dataclass

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.penalties.profile import Profile

FAR = 1e100  # a size at which p has its last slope
SURE = 1e-6  # on an endless ray, the pull has to be below that slope by this share, for fear of its error
ACCURACY = 1e-8  # of a least value, relative to its terms
MOST_BISECTIONS = 24  # the value is a lower bound whenever they stop


@dataclass(frozen=True)
class Nodes:
    """phi(t) = a/2 t^2 - c t + beta p(|t|) + l1 |t| on [lower, upper], at each node of one field.

    p comes from the profile. If that has levels, then t takes only those, and the bounds are among them.
    """

    profile: Profile
    a: Array
    c: Array
    beta: Array
    l1: Array
    lower: Array
    upper: Array

    def penalty(self, t: Array) -> Array:
        return self.beta * self.profile.p(abs(t)) + self.l1 * abs(t)

    def slope(self, t: Array) -> Array:
        """Return the penalty's slope to the right of |t|."""
        return self.beta * self.profile.slope(abs(t)) + self.l1

    @property
    def radial(self) -> "Nodes":
        """phi as a function of a group's size. Here each node is its own group, and the size has a sign."""
        return self

    def sizes(self, t: Array) -> Array:
        return t

    def value(self, t: Array) -> Array:
        return (self.a / 2 * t - self.c) * t + self.penalty(t)

    @property
    def endless(self) -> Mask:
        """Where only the penalty keeps t from running off to an infinite bound."""
        return (self.a <= 0) & np.isinf(self.upper - self.lower)

    def minimum(self, q: Array) -> tuple[Array, Array]:
        """Return a lower bound on q t + phi(t) that is exact but for ACCURACY, and the best t that was met."""
        pull = self.c - q
        if (levels := self.profile.levels) is not None:
            # phi is convex between the levels, so the best is next to its minimiser.
            pull = pull - np.clip(pull, -self.l1, self.l1)
            free = np.divide(pull, self.a, out=np.where(pull == 0, 0, np.copysign(np.inf, pull)), where=self.a > 0)
            free = np.clip(free, self.lower, self.upper)
            above, below = levels[np.searchsorted(levels, free)], levels[np.searchsorted(levels, free, "right") - 1]
            high, low = (self.value(t) + q * t for t in (above, below))
            return np.minimum(high, low), np.where(high < low, above, below)
        # The penalty is even, so the best t lies on the side of the pull, unless the parabola opens downwards.
        least, t = self._on_one_side(pull, pull)
        if np.any(self.a < 0):
            other, s = self._on_one_side(pull, -pull)
            least, t = np.minimum(least, other), np.where(other < least, s, t)
        return least, t

    def _on_one_side(self, pull: Array, side: Array) -> tuple[Array, Array]:
        """Minimise over the sizes |t| on this side of zero, or on the other if the bounds allow only that."""
        up = (self.upper > 0) & ((self.lower >= 0) | ~np.signbit(side))
        sign, pull = np.where(up, 1.0, -1.0), np.where(up, pull, -pull)
        low = np.maximum(np.where(up, self.lower, -self.upper), 0)
        high = np.where(up, self.upper, -self.lower)
        # p rises, so nothing beyond the parabola's vertex is better. Without a vertex, an end is best.
        convex = self.a > 0
        vertex = np.divide(pull - self.l1, self.a, out=np.full_like(pull, np.inf), where=convex)
        endless = np.isinf(high := np.clip(vertex, low, high))
        high = np.where(endless, low, high)
        at_low, at_high = ((self.a / 2 * s - pull) * s + self.penalty(s) for s in (low, high))
        best, size = np.minimum(at_low, at_high), np.where(at_high < at_low, high, low)
        least = self._bisect(pull - self.l1, low, high, np.flatnonzero(convex & (high > low)), best, size)
        if endless.any():
            steep = pull > (1 - SURE) * (self.beta * last_slope(self.profile) + self.l1)
            least[endless & (steep | (self.a < 0))] = -np.inf
        return least, sign * size

    def _bisect(self, pull: Array, low: Array, high: Array, i: np.ndarray, best: Array, size: Array) -> Array:
        """Branch and bound on the intervals of the nodes i. Improve `best` and `size`, and return a lower bound."""
        p, slope, least, low, high = self.profile.p, self.profile.slope, best.copy(), low[i], high[i]
        for left in reversed(range(MOST_BISECTIONS)):
            a, b, beta = self.a[i], pull[i], self.beta[i]
            # The slope falls, so the ends' slopes enclose every stationary point.
            low, high = [np.clip((b - beta * slope(end)) / a, low, high) for end in (low, high)]
            # A concave p lies above its chord.
            first = p(low)
            chord = (p(high) - first) / np.where(high > low, high - low, 1)
            s = np.clip((b - beta * chord) / a, low, high)
            parabola = (a / 2 * s - b) * s
            below, value = parabola + beta * (first + chord * (s - low)), parabola + beta * p(s)
            np.minimum.at(best, i, value)
            size[i[value == best[i]]] = s[value == best[i]]
            split = (below < best[i] - ACCURACY * b * s) & (left > 0)
            np.minimum.at(least, i[~split], below[~split])
            if not split.any():
                break
            i, low, high = i[split], low[split], high[split]
            middle = (low + high) / 2
            i, low, high = np.r_[i, i], np.r_[low, middle], np.r_[middle, high]
        return np.minimum(least, best)


def last_slope(profile: Profile) -> float:
    """Return the slope that p tends to."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.min(profile.slope(np.array([FAR])))))
