"""All that acts at one node, and a lower bound on its least value beside a linear term:

    min of q t + phi(t),   phi(t) = a/2 t^2 - c t + beta p(|t|) + l1 |t|,   lower <= t <= upper.

On one side of zero, with the size s = |t| and b = sign(t) (c - q) - l1, this is a/2 s^2 - b s + beta p(s). p is
concave, so on any interval it lies above its chord, and with the chord in its place the minimum is that of a parabola.
Branch and bound halves the intervals until those bounds meet the best value found.

References
----------
J. E. Falk and R. M. Soland, "An algorithm for separable nonconvex programming problems".
"""

from dataclasses import dataclass

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.penalties.profile import Profile

LAST_SIZE = 1e100  # a size at which p has its last slope
SLOPE_MARGIN = 1e-6  # the share by which c - q has to be below that slope, for fear of its error, if phi is `unbounded`
PHI_ACCURACY = 1e-8  # of a least value, relative to its terms: finer takes more bisections, and is below any gap
MOST_BISECTIONS = 24  # fewer would loosen the bound, but it is true whenever they stop


@dataclass(frozen=True)
class ScalarPhi:
    """phi at each node of one field.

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

    def value(self, t: Array) -> Array:
        return (self.a / 2 * t - self.c) * t + self.penalty(t)

    @property
    def radial(self) -> "ScalarPhi":
        """phi as a function of a group's size. Here each node is its own group, and the size has a sign."""
        return self

    def sizes(self, t: Array) -> Array:
        return t

    @property
    def unbounded(self) -> Mask:
        """Where only the penalty keeps t from running off to an infinite bound."""
        return (self.a <= 0) & np.isinf(self.upper - self.lower)

    def at(self, nodes: Mask | Indices) -> "ScalarPhi":
        """Return phi at these nodes only."""
        arrays = self.a, self.c, self.beta, self.l1, self.lower, self.upper
        return ScalarPhi(self.profile, *(array[nodes] for array in arrays))

    def minimum(self, q: Array) -> tuple[Array, Array]:
        """Return a lower bound on q t + phi(t) that is exact but for PHI_ACCURACY, and the best t that was met."""
        if self.profile.levels is not None:
            return self._minimum_on_levels(q, self.profile.levels)
        # The penalty is even, so the best t has the sign of c - q, unless the parabola opens downwards.
        descent = self.c - q
        least, t = self._minimum_on_one_side(descent, side=descent)
        if np.any(self.a < 0):
            other_least, other_t = self._minimum_on_one_side(descent, side=-descent)
            t = np.where(other_least < least, other_t, t)
            least = np.minimum(least, other_least)
        return least, t

    def _minimum_on_levels(self, q: Array, levels: Array) -> tuple[Array, Array]:
        """But for the levels phi is convex, so the best of them is next to its minimiser."""
        descent = self.c - q
        shrunk = descent - np.clip(descent, -self.l1, self.l1)
        if_linear = np.where(shrunk == 0, 0, np.copysign(np.inf, shrunk))
        minimiser = np.divide(shrunk, self.a, out=if_linear, where=self.a > 0)
        minimiser = np.clip(minimiser, self.lower, self.upper)
        above = levels[np.searchsorted(levels, minimiser)]
        below = levels[np.searchsorted(levels, minimiser, "right") - 1]
        at_above = self.value(above) + q * above
        at_below = self.value(below) + q * below
        return np.minimum(at_above, at_below), np.where(at_above < at_below, above, below)

    def _minimum_on_one_side(self, descent: Array, side: Array) -> tuple[Array, Array]:
        """Minimise over the t with the sign of `side`, or with the other sign if the bounds allow only that."""
        positive = (self.upper > 0) & ((self.lower >= 0) | ~np.signbit(side))
        sign = np.where(positive, 1.0, -1.0)
        outwards = sign * descent
        b = outwards - self.l1
        low = np.maximum(np.where(positive, self.lower, -self.upper), 0)
        high = np.where(positive, self.upper, -self.lower)

        # p rises, so nothing beyond the parabola's vertex is better. Without a vertex, an end is best.
        has_vertex = self.a > 0
        vertex = np.divide(b, self.a, out=np.full_like(b, np.inf), where=has_vertex)
        high = np.clip(vertex, low, high)
        infinite = np.isinf(high)
        high = np.where(infinite, low, high)
        at_low = (self.a / 2 * low - outwards) * low + self.penalty(low)
        at_high = (self.a / 2 * high - outwards) * high + self.penalty(high)
        best_value = np.minimum(at_low, at_high)
        best_size = np.where(at_high < at_low, high, low)

        nodes = np.flatnonzero(has_vertex & (high > low))
        least = self._branch_and_bound(b, nodes, low[nodes], high[nodes], best_value, best_size)
        if infinite.any():
            falls_for_ever = outwards > (1 - SLOPE_MARGIN) * (self.beta * last_slope(self.profile) + self.l1)
            least[infinite & (falls_for_ever | (self.a < 0))] = -np.inf
        return least, sign * best_size

    def _branch_and_bound(
        self, all_b: Array, nodes: Indices, low: Array, high: Array, best_value: Array, best_size: Array
    ) -> Array:
        """Return a lower bound at every node, and improve `best_value` and `best_size` in place.

        Interval k is [low[k], high[k]], and belongs to nodes[k]. A node may come to have several.
        """
        p = self.profile.p
        slope = self.profile.slope
        least = best_value.copy()
        for bisections_left in reversed(range(MOST_BISECTIONS)):
            a = self.a[nodes]
            b = all_b[nodes]
            beta = self.beta[nodes]
            # A stationary point has s = (b - beta p'(s)) / a. p' falls, so its values at the ends enclose them all.
            first = np.clip((b - beta * slope(low)) / a, low, high)
            high = np.clip((b - beta * slope(high)) / a, low, high)
            low = first

            at_low = p(low)
            chord_slope = (p(high) - at_low) / np.where(high > low, high - low, 1)
            s = np.clip((b - beta * chord_slope) / a, low, high)
            parabola = (a / 2 * s - b) * s
            bound = parabola + beta * (at_low + chord_slope * (s - low))
            value = parabola + beta * p(s)

            np.minimum.at(best_value, nodes, value)
            is_best = value == best_value[nodes]
            best_size[nodes[is_best]] = s[is_best]
            split = (bound < best_value[nodes] - PHI_ACCURACY * b * s) & (bisections_left > 0)
            np.minimum.at(least, nodes[~split], bound[~split])
            if not split.any():
                break
            middle = (low[split] + high[split]) / 2
            nodes = np.tile(nodes[split], 2)
            low = np.concatenate([low[split], middle])
            high = np.concatenate([middle, high[split]])
        return np.minimum(least, best_value)


def last_slope(profile: Profile) -> float:
    """Return the slope that p tends to."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.min(profile.slope(np.array([LAST_SIZE])))))
