"""All that acts on one group, and the least value that it takes beside a linear term."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.relaxation.nodes import ACCURACY, Nodes
from dcocp.space.groups import Groups
from dcocp.subproblem.grouped import pull_on_groups

MOST_CUTS = 16  # each quarters the error; the value is a lower bound whenever they stop
MOST_STEPS, CLOSE = 8, 1e-3  # in the search for the point of a given size, which need not be exact
BLIND = 16.0  # the factor on the square of tau, where all entries are at a bound


@dataclass(frozen=True)
class GroupNodes:
    """phi(t) = radial(size of t) + the group's mean of weight |t| - c t, for lower <= t <= upper.

    `radial` has an entry for each group, and the other arrays one for each of their members.
    """

    radial: Nodes
    groups: Groups
    c: Array
    weight: Array
    lower: Array
    upper: Array

    def sizes(self, t: Array) -> Array:
        return self.groups.sizes(t)

    def value(self, t: Array) -> Array:
        return self.radial.value(self.sizes(t)) + self.groups.total(self.weight * abs(t) - self.c * t)

    def along(self, direction: Array) -> Nodes:
        """Return phi on the rays t = s direction, where each direction has size 1 or 0."""
        groups, moves = self.groups, direction != 0
        ends = np.array([self.lower, self.upper]) / np.where(moves, direction, 1)
        lower = np.maximum(groups.largest(np.where(moves, ends.min(axis=0), 0)), 0)
        upper = -groups.largest(np.where(moves, -ends.max(axis=0), -np.inf))
        upper = np.where(groups.total(moves) > 0, np.maximum(upper, lower), 0)
        c = groups.total(self.c * direction - self.weight * abs(direction))
        return replace(self.radial, c=c, lower=lower, upper=upper)

    def pull(self, q: Array) -> Array:
        return pull_on_groups(self.c - q, self.weight, self.lower, self.upper)

    def minimum(self, q: Array) -> tuple[Array, Array]:
        """Return a lower bound on each group's mean of q t, plus phi; and the best t that was met.

        Among the t of size s, the linear terms are least at some t = clip(tau pull). That least value is convex in s,
        so it lies above its tangents, the cuts. On each cut the problem is that of one node.
        """
        groups, pull = self.groups, self.pull(q)
        corner = np.where(pull > 0, self.upper, np.where(pull < 0, self.lower, 0))
        endless, best = np.isinf(corner), np.clip(0.0, self.lower, self.upper)
        strength, reached = groups.sizes(pull), -groups.total(pull * np.where(endless, 0, corner))
        cuts = [(0 * strength, strength, 0 * strength), (np.inf + strength, groups.sizes(pull * endless), reached)]
        value = self.radial.value(groups.sizes(best)) - groups.total(pull * best)
        least, sizes, live = value.copy(), np.zeros_like(value), np.ones(len(value), dtype=bool)
        for _ in range(MOST_CUTS):
            least[live], sizes[live] = _lowest(_only(self.radial, live), *np.swapaxes(cuts, 0, 1)[:, :, live])
            live &= np.isfinite(least) & (least < value - ACCURACY * strength * sizes) & (sizes > 0)
            if not groups.any(live):
                break
            own = groups.spread(live)
            part, r = groups.only(own), pull[own]
            t, tau = _of_size(part, live, sizes, r, self.lower[own], self.upper[own])
            size = part.sizes(t)
            cuts.append((size, np.where(live, size / tau, strength), part.total(t * (t / part.spread(tau) - r))))
            found = self.radial.value(size) - part.total(r * t)
            best[own] = np.where(part.spread(better := live & (found < value)), t, best[own])
            value = np.where(better, found, value)
        return np.minimum(least, value), best


def _only(nodes: Nodes, kept: Mask | np.ndarray) -> Nodes:
    return replace(nodes, **{part.name: getattr(nodes, part.name)[kept] for part in fields(nodes)[1:]})


def _lowest(radial: Nodes, touches: Array, slopes: Array, offsets: Array) -> tuple[Array, Array]:
    """Return a lower bound on radial(s) + max(offset - slope s), and its s. Each row is a cut."""
    order, each = np.lexsort([-slopes, touches], axis=0), np.arange(slopes.shape[1])
    touches, slopes, offsets = touches[order, each], slopes[order, each], offsets[order, each]
    # Each cut is true everywhere, so any partition of the sizes gives a true bound.
    falls = np.diff(slopes, axis=0)
    breaks = np.divide(np.diff(offsets, axis=0), falls, out=touches[:-1].copy(), where=falls < 0)
    breaks = np.clip(breaks, touches[:-1], touches[1:])
    ends = np.vstack([radial.lower, np.clip(breaks, radial.lower, radial.upper), radial.upper])
    pieces = replace(_only(radial, np.tile(each, len(slopes))), lower=ends[:-1].ravel(), upper=ends[1:].ravel())
    least, sizes = (x.reshape(slopes.shape) for x in pieces.minimum(-slopes.ravel()))
    least = np.where(ends[1:] > ends[:-1], least + offsets, np.inf)  # an empty piece's point is its neighbour's too
    return least.min(axis=0), sizes[least.argmin(axis=0), each]


def _of_size(groups: Groups, live: Mask, sizes: Array, pull: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return t = clip(tau pull) of about these sizes, and tau. The size's square is piecewise linear in tau's."""
    strength = groups.sizes(pull)
    tau = np.divide(sizes, strength, out=np.ones_like(sizes), where=live & (strength > 0))
    for left in reversed(range(MOST_STEPS)):
        t = np.clip(free := pull * groups.spread(tau), lower, upper)
        short, growing = sizes**2 - groups.total(t * t), groups.total(t * t * (t == free))
        if not (left and groups.any(moves := live & (abs(short) > CLOSE * sizes**2))):
            break
        factors = np.where(growing > 0, 1 + short / np.where(growing > 0, growing, 1), BLIND ** np.sign(short))
        tau = np.where(moves, tau * np.sqrt(np.maximum(factors, 1 / BLIND)), tau)
    return t, tau
