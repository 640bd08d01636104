"""All that acts on one group, and a lower bound on its least value beside a linear term:

    min of <q, t> + phi(t),   phi(t) = radial(|t|) + <weight, abs(t)> - <c, t>,   lower <= t <= upper.

<., .> is the mean over the group, and |t| is its size. With r for c - q, soft thresholded by the weight, that is

    min over s of radial(s) + m(s),   m(s) = min of -<r, t> over the t within the bounds with |t| <= s.

m is convex. Its minimisers are t = clip(tau r) for tau > 0, and at s = |t| it has the slope -s / tau. So m lies above

    the cut  s' -> offset - slope s',   slope = s / tau,   offset = <t, t / tau - r>.

With the largest of the cuts in place of m, the problem is that of a single node on each cut's interval, which
`ScalarPhi` bounds. Its minimiser gives the next cut.

References
----------
J. E. Kelley, "The cutting-plane method for solving convex programs".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.checker.scalar_phi import PHI_ACCURACY, ScalarPhi
from dcocp.space.groups import Groups
from dcocp.subproblem.grouped import soft_thresholded

MOST_KELLEY_CUTS = 16  # each quarters the error; the value is a lower bound whenever they stop
# Any tau gives a true cut, so these trade only the work for one cut against its depth.
MOST_TAU_STEPS = 8
SIZE_TOLERANCE = 1e-3  # relative, in the square of the size
TAU_FACTOR = 16.0  # on the square of tau, in a step with all entries at a bound; also the most that it falls in any


class Cut(NamedTuple):
    """For each group, the line offset - slope s, which touches m at this size."""

    size: Array
    slope: Array
    offset: Array


@dataclass(frozen=True)
class GroupPhi:
    """phi for each group of one field. `radial` has an entry for each group, and the arrays one for each member."""

    radial: ScalarPhi
    groups: Groups
    c: Array
    weight: Array
    lower: Array
    upper: Array

    def sizes(self, t: Array) -> Array:
        return self.groups.sizes(t)

    def value(self, t: Array) -> Array:
        return self.radial.value(self.sizes(t)) + self.groups.total(self.weight * abs(t) - self.c * t)

    def along(self, direction: Array) -> ScalarPhi:
        """Return phi on the rays t = s direction, where each direction has size 1 or 0."""
        groups = self.groups
        nonzero = direction != 0
        # The sizes at which each entry meets its two bounds.
        ends = np.array([self.lower, self.upper]) / np.where(nonzero, direction, 1)
        lower = np.maximum(groups.largest(np.where(nonzero, ends.min(axis=0), 0)), 0)
        upper = -groups.largest(np.where(nonzero, -ends.max(axis=0), -np.inf))
        upper = np.where(groups.total(nonzero) > 0, np.maximum(upper, lower), 0)
        c = groups.total(self.c * direction - self.weight * abs(direction))
        return replace(self.radial, c=c, lower=lower, upper=upper)

    def descent(self, q: Array) -> Array:
        """Return r."""
        return soft_thresholded(self.c - q, self.weight, self.lower, self.upper)

    def minimum(self, q: Array) -> tuple[Array, Array]:
        """Return a lower bound on each group's <q, t> + phi(t), and the best t that was met."""
        groups = self.groups
        r = self.descent(q)
        r_size = groups.sizes(r)
        cuts = self._outermost_cuts(r, r_size)
        best = np.clip(0.0, self.lower, self.upper)
        best_value = self.radial.value(groups.sizes(best)) - groups.total(r * best)
        least = best_value.copy()
        sizes = np.zeros_like(least)
        is_open = np.ones(len(least), dtype=bool)  # the groups whose bound is still short of their best value
        part = groups
        entries = np.arange(len(r))
        for _ in range(MOST_KELLEY_CUTS):
            least[is_open], sizes[is_open] = _minimum_on_cuts(self.radial, cuts, is_open)
            is_open &= np.isfinite(least) & (least < best_value - PHI_ACCURACY * r_size * sizes) & (sizes > 0)
            if not groups.any(is_open):
                break

            # From here on, the arrays of entries hold only those of the open groups.
            stays = part.spread(is_open)
            entries = entries[stays]
            part = part.only(stays)
            own_r = r[entries]
            t, tau = _point_of_size(part, is_open, sizes, own_r, self.lower[entries], self.upper[entries])
            size = part.sizes(t)
            slope = np.where(is_open, size / tau, r_size)
            offset = part.total(t * (t / part.spread(tau) - own_r))
            cuts.append(Cut(size, slope, offset))

            value = self.radial.value(size) - part.total(own_r * t)
            better = is_open & (value < best_value)
            best[entries] = np.where(part.spread(better), t, best[entries])
            best_value = np.where(better, value, best_value)
        return np.minimum(least, best_value), best

    def _outermost_cuts(self, r: Array, r_size: Array) -> list[Cut]:
        """Return those at size zero, where no bound counts, and at infinity, where all finite bounds are reached."""
        zero = np.zeros_like(r_size)
        corner = np.where(r > 0, self.upper, np.where(r < 0, self.lower, 0))
        infinite = np.isinf(corner)
        last_slope = self.groups.sizes(r * infinite)
        last_offset = -self.groups.total(r * np.where(infinite, 0, corner))
        return [Cut(zero, r_size, zero), Cut(zero + np.inf, last_slope, last_offset)]


def _minimum_on_cuts(radial: ScalarPhi, cuts: list[Cut], chosen: Mask) -> tuple[Array, Array]:
    """Return a lower bound on radial(s) plus the largest cut, and its s, for the chosen groups."""
    radial = radial.at(chosen)
    # Each array has a row for each cut, in the order of their sizes, and a column for each group.
    sizes, slopes, offsets = np.swapaxes(cuts, 0, 1)[:, :, chosen]
    order = np.lexsort([-slopes, sizes], axis=0)
    columns = np.arange(slopes.shape[1])
    sizes = sizes[order, columns]
    slopes = slopes[order, columns]
    offsets = offsets[order, columns]

    # Neighbours meet where they cross. Each cut is true everywhere, so any partition of the sizes gives a true bound.
    slope_changes = np.diff(slopes, axis=0)
    crossings = np.divide(np.diff(offsets, axis=0), slope_changes, out=sizes[:-1].copy(), where=slope_changes < 0)
    crossings = np.clip(crossings, sizes[:-1], sizes[1:])
    ends = np.vstack([radial.lower, np.clip(crossings, radial.lower, radial.upper), radial.upper])

    pieces = radial.at(np.tile(columns, len(cuts)))
    pieces = replace(pieces, lower=ends[:-1].ravel(), upper=ends[1:].ravel())
    least, minimisers = pieces.minimum(-slopes.ravel())
    least = least.reshape(slopes.shape) + offsets
    least = np.where(ends[1:] > ends[:-1], least, np.inf)  # an empty piece's point is its neighbour's too
    minimisers = minimisers.reshape(slopes.shape)
    return least.min(axis=0), minimisers[least.argmin(axis=0), columns]


def _point_of_size(
    groups: Groups, chosen: Mask, sizes: Array, r: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return t = clip(tau r) of about these sizes in the chosen groups, and tau.

    |t|^2 is piecewise linear in tau^2, and Newton's method is applied to that.
    """
    r_size = groups.sizes(r)
    tau = np.divide(sizes, r_size, out=np.ones_like(sizes), where=chosen & (r_size > 0))
    for steps_left in reversed(range(MOST_TAU_STEPS)):
        unclipped = r * groups.spread(tau)
        t = np.clip(unclipped, lower, upper)
        shortfall = sizes**2 - groups.total(t * t)
        is_off = chosen & (abs(shortfall) > SIZE_TOLERANCE * sizes**2)
        if not steps_left or not groups.any(is_off):
            break
        growing = groups.total(t * t * (t == unclipped))  # the part of |t|^2 that is proportional to tau^2
        newton = 1 + shortfall / np.where(growing > 0, growing, 1)
        factor = np.where(growing > 0, newton, TAU_FACTOR ** np.sign(shortfall))
        tau = np.where(is_off, tau * np.sqrt(np.maximum(factor, 1 / TAU_FACTOR)), tau)
    return t, tau
