"""Looking for a dual ray, which `checker/ray.py` explains and has to confirm.

Towards an infinite bound the ray's slope g has to vanish, which it does only by cancellation. So the iterations end if
g is tiny there beside its own terms, and could not help even on a very long way. The checker then says how long.
"""

from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.checker.ray import fall
from dcocp.constraints.feasibility import Feasibility, slope
from dcocp.constraints.lagrangians import Augmented, Lagrangian
from dcocp.dc.stopping import Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.stages.scaling import blocks_of
from dcocp.tolerances import ROUND_OFF

MOST_FALL = 0.5  # of phi(u): the most that a move may seem to gain, which leaves room for the checker's allowance
LONG_WAY = 1e3  # typical controls
VANISHED = 1e-6  # of its terms: a g that small counts as zero; with less, it takes more stages
NUDGE = 1e-2  # of a typical control: enough to show, and little enough for the PDE to bear
NO_CHOICE = Ending(
    "stalled",
    "No choice that meets the constraints was found, although one may exist. Start from one that does, relax them, or "
    "use fewer unknowns.",
)


class Infeasibility:
    """The two tests. Each gives None, or an ending that names the culprits and has the ray for its witness."""

    def __init__(self, feasibility: Feasibility, regulariser: Regulariser) -> None:
        self.feasibility = feasibility
        self.F = feasibility.F
        self.constraints = feasibility.constraints
        self.regulariser = regulariser
        self._moves = np.zeros(len(self.constraints.lower), dtype=bool)  # the entries that the control is known to move
        self._first_q: Array | None = None

    def by_a_ray(self, regulariser: Regulariser, u: Control, term: Augmented) -> Ending | None:
        """Try the weighted violation and the multipliers as rays, within this regulariser's bounds."""
        constraints = self.constraints
        q = self.F.quantities(u)
        excess = constraints.excess(q)
        errors = self.feasibility.beyond(u, excess)
        violated = constraints.items.spread(constraints.items.any(errors > 0))
        for y in (constraints.items.spread(term.dual.gammas) * excess, term.next_multipliers(q)):
            phi = Lagrangian(constraints, violated * y)
            is_ray, bounds_matter = self._test(regulariser, u, phi)
            if is_ray:
                break
        else:
            return None
        violations = constraints.largest(errors)
        sizes = constraints.largest(np.maximum(abs(q), abs(q - excess)))
        worst_first = sorted(np.flatnonzero(violations), key=lambda i: -violations[i] / sizes[i])
        names = ", and ".join(f"{constraints.each[i].name} by {violations[i]:.3g}" for i in worst_first)
        cure = "Relax that, or widen the control's bounds." if bounds_matter else "Relax that."
        return Ending("infeasible", f"This one violates them least: {names}. {cure}", phi)

    def _test(self, regulariser: Regulariser, u: Control, phi: Lagrangian) -> tuple[bool, bool]:
        """Say whether phi's multipliers are a ray, and whether that is owed to the bounds."""
        F = self.F
        space = F.layout
        value = phi.value(F.quantities(u))
        if not value > 0:
            return False, False
        seeds = phi.slope(F.quantities(u))
        g = F.pull_back(u, seeds)
        long_way = LONG_WAY * self.feasibility.typical_size(u) * F.metric.unit

        def holds_within(distance: Nodal) -> bool:
            return fall(regulariser, u, g, 0.0, distance) <= MOST_FALL * value

        if not holds_within(long_way):
            return False, False
        bounds_matter = space.integral(abs(g) * long_way) > MOST_FALL * value
        if holds_within(np.inf):
            return True, bounds_matter
        # The terms of g show if the multipliers, or the control, are disturbed.
        try:
            terms = F.pull_back(u if F.affine else self._nudged(u), self.constraints.generic() * seeds)
        except SolveFailure:
            return False, False
        is_far = np.where(g > 0, u.values - regulariser.lower, regulariser.upper - u.values) > long_way
        blocks = blocks_of(regulariser)
        has_vanished = blocks.norms(is_far * g) <= VANISHED * blocks.norms(is_far * terms)
        return holds_within(np.where(blocks.spread(has_vanished), long_way, np.inf)), bounds_matter

    def by_fixed_entries(self, u: Control) -> Ending | None:
        """Look for a violation where the control has no influence, as at a state's Dirichlet nodes. There g is 0."""
        constraints = self.constraints
        excess = constraints.excess(self.F.quantities(u))
        excess *= self._fixed(u, self.feasibility.beyond(u, excess) > 0)
        violations = constraints.largest(abs(excess))
        names = ", and ".join(f"{constraints.each[i].name} by {violations[i]:.3g}" for i in np.flatnonzero(violations))
        if not names:
            return None
        return Ending(
            "infeasible",
            f"This one violates {names}, where the control has no influence, as at Dirichlet nodes or in an initial "
            "state. Relax the limit there, or lift it with a bound of infinity.",
            Lagrangian(constraints, excess),
        )

    def _fixed(self, u: Control, among: Mask) -> Mask:
        """An entry that has been seen to change is cleared at no cost. Only the others are worth a PDE solve."""
        constraints = self.constraints
        if constraints.any(among & self._still(u)):
            with suppress(SolveFailure):
                self._still(self._nudged(u))
        suspects = among & ~self._moves
        if constraints.any(suspects):
            slopes = constraints.items.spread(self.feasibility.sensitivity.slopes)
            if slope(self.F, constraints, u, suspects, np.where(slopes > 0, slopes, ROUND_OFF**2)) > ROUND_OFF:
                self._moves |= suspects
        return among & ~self._moves

    def _still(self, u: Control) -> Mask:
        items = self.constraints.items
        q = self.F.quantities(u)
        self._first_q = q.copy() if self._first_q is None else self._first_q
        self._moves |= abs(q - self._first_q) > ROUND_OFF * items.spread(items.largest(abs(q)))
        return ~self._moves

    def _nudged(self, u: Control) -> Control:
        random = np.random.default_rng(u.layout.comm.rank).uniform(0.5, 1.5, len(u.values))
        nudge = NUDGE * self.feasibility.typical_size(u) * self.F.metric.unit * random
        up = self.regulariser.clip(u.values + nudge)
        down = self.regulariser.clip(u.values - nudge)
        return u.like(np.where(up - u.values >= u.values - down, up, down))
