"""Evidence that the constraints cannot be met.

For any multipliers y, a feasible control has phi(u) = <y, q(u) - bound> <= 0. If phi is convex, then with g = J^T y

    phi(t) >= phi(u) + <g, t - u>    for all t.

So if the right side is positive for all t within the bounds, nothing is feasible: y is a dual ray (Farkas's lemma). If
phi is not convex, that holds near u. Towards an infinite bound g has to vanish, which it does only by cancellation. So
there it counts as zero if it is tiny beside its own terms, and could not help even on a very long way.
"""

from contextlib import suppress

import numpy as np

from dcocp.aliases import Mask
from dcocp.dc.stopping import Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.feasibility import NOISE, Feasibility
from dcocp.solving.lagrangians import Augmented, Lagrangian
from dcocp.solving.scaling import blocks_of
from dcocp.space import Control

MARGIN = 0.5  # of phi(u): the most that a move may seem to gain, which leaves room for the PDE solver's error
REACH = 1e3  # typical controls: the very long way
CANCELLED = 1e-6  # of its terms: a g that small counts as zero; with less, the proof needs more stages
NUDGE = 1e-2  # of a typical control: enough to show, and little enough for the PDE to bear
NO_CHOICE = Ending(
    "stalled",
    "No choice that meets the constraints was found, although one may exist. Start from one that does, relax them, or "
    "use fewer unknowns.",
)


class Infeasibility:
    """The two tests. Each gives an ending, or None."""

    def __init__(self, feasibility: Feasibility, regulariser: Regulariser) -> None:
        self.feasibility = feasibility
        self.F = feasibility.F
        self.limits = feasibility.limits
        self.regulariser = regulariser
        self._moves = np.zeros(len(feasibility.q), dtype=bool)  # the entries that the control is known to move

    def by_a_ray(self, regulariser: Regulariser, u: Control, term: Augmented) -> Ending | None:
        """Try the weighted violation and the multipliers as rays, within this regulariser's bounds."""
        limits = self.limits
        q = self.F.quantities(u)
        excess = limits.excess(q)
        errors = self.feasibility.beyond(u, excess)
        violated = limits.items.spread(limits.items.any(errors > 0))
        for y in (limits.items.spread(term.gammas) * excess, term.next_multipliers(q)):
            is_ray, bounds_matter = self._test(regulariser, u, Lagrangian(limits, violated * y))
            if is_ray:
                break
        else:
            return None
        violations = limits.largest(errors)
        sizes = limits.largest(np.maximum(abs(q), abs(q - excess)))
        worst_first = sorted(np.flatnonzero(violations), key=lambda i: -violations[i] / sizes[i])
        names = ", and ".join(f"{limits.each[i].name} by {violations[i]:.3g}" for i in worst_first)
        is_proof = self.F.plus(Lagrangian(limits, violated * y)).convex_outer
        where = "" if is_proof else " near this one"
        cure = "Relax that, or widen the control's bounds." if bounds_matter else "Relax that."
        message = f"No control{where} meets the constraints. This one violates them least: {names}. {cure}"
        return Ending("infeasible", message)

    def _test(self, regulariser: Regulariser, u: Control, phi: Lagrangian) -> tuple[bool, bool]:
        """Say whether phi's multipliers are a ray, and whether that is owed to the bounds."""
        F = self.F
        space = F.layout
        value = phi.value(F.quantities(u))
        if not value > 0:
            return False, False
        seeds = phi.slope(F.quantities(u))
        g = F.pull_back(u, seeds)
        room = np.where(g > 0, u.values - regulariser.lower, regulariser.upper - u.values)
        reach = REACH * self._typical(u) * F.metric.unit
        if space.integral(abs(g) * np.minimum(room, reach)) > MARGIN * value:
            return False, False
        bounds_matter = space.integral(abs(g) * reach) > MARGIN * value
        far = (room > reach) & (g != 0)
        if not space.any(far) or space.integral(abs(g) * np.where(g != 0, room, 0)) <= MARGIN * value:
            return True, bounds_matter
        # The terms of g show if the multipliers, or the control, are disturbed.
        random = np.random.default_rng(space.comm.rank).uniform(0.5, 1.5, len(seeds))
        try:
            terms = F.pull_back(u if F.affine else self._nudged(u), random * seeds)
        except SolveFailure:
            return False, False
        blocks = blocks_of(regulariser)
        cancelled = blocks.norms(far * g) <= CANCELLED * blocks.norms(far * terms)
        room = np.where(blocks.spread(cancelled) | (g == 0), np.minimum(room, reach), room)
        return space.integral(abs(g) * room) <= MARGIN * value, bounds_matter

    def by_fixed_entries(self, u: Control) -> Ending | None:
        """Look for a violation where the control has no influence, as at a state's Dirichlet nodes. There g is 0."""
        limits = self.limits
        errors = self.feasibility.beyond(u, limits.excess(self.F.quantities(u)))
        violations = limits.largest(errors * self._fixed(u, errors > 0))
        names = ", and ".join(f"{limits.each[i].name} by {violations[i]:.3g}" for i in np.flatnonzero(violations))
        if not names:
            return None
        return Ending(
            "infeasible",
            f"Every control{'' if self.F.affine else ' near this one'} violates {names}, where the control has no "
            "influence, as at Dirichlet nodes or in an initial state. Relax the limit there, or lift it with a bound "
            "of infinity.",
        )

    def _fixed(self, u: Control, among: Mask) -> Mask:
        """An entry that has changed since the start is cleared at no cost. Only the others are worth a PDE solve."""
        limits = self.limits
        if limits.any(among & self._still(u)):
            with suppress(SolveFailure):
                self._still(self._nudged(u))
        suspects = among & ~self._moves
        if limits.any(suspects):
            slopes = limits.items.spread(self.feasibility.slopes)
            if self.feasibility.slope(u, suspects, np.where(slopes > 0, slopes, NOISE**2)) > NOISE:
                self._moves |= suspects
        return among & ~self._moves

    def _still(self, u: Control) -> Mask:
        items = self.limits.items
        q = self.F.quantities(u)
        self._moves |= abs(q - self.feasibility.q) > NOISE * items.spread(items.largest(abs(q)))
        return ~self._moves

    def _nudged(self, u: Control) -> Control:
        random = np.random.default_rng(u.layout.comm.rank).uniform(0.5, 1.5, len(u.values))
        nudge = NUDGE * self._typical(u) * self.F.metric.unit * random
        up = self.regulariser.clip(u.values + nudge)
        down = self.regulariser.clip(u.values - nudge)
        return u.like(np.where(up - u.values >= u.values - down, up, down))

    def _typical(self, u: Control) -> float:
        """Return the size of a control: that of u, or what the cost or the constraints call for."""
        slopes = self.feasibility.slopes
        excess = self.limits.items.norms(self.limits.excess(self.F.quantities(u)))
        needed = np.max(excess[slopes > 0] / slopes[slopes > 0], initial=0)
        return max(self.F.metric.largest(u.values), needed, self.feasibility.stride) or 1.0
