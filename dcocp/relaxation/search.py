"""The search for the best bound, which is at the minimiser of F plus the nodes' convex envelopes.

Each step minimises F plus a model that lies above the envelopes. Groups take two: one turns them, and one changes their
sizes. Between such steps, the multiplier of a penalty that couples the nodes moves towards the one that suits its own
solution.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.bound import Bound, Separable, floors, guesses, minorants
from dcocp.relaxation.envelope import Envelope, Span
from dcocp.relaxation.rays import OnRays, joined, joined_span, rays_of
from dcocp.space import Control
from dcocp.space.groups import Singletons
from dcocp.subproblem.coupled import with_variation
from dcocp.subproblem.grouped import with_groups
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Minimise
from dcocp.subproblem.tao import Tao

TOLERANCE = 2e-6  # of the bound, relative to F's fall, or to the terms in f that hold the control if they are larger
FIRST_RHO, LEAST_RHO, MOST_RHO = 0.3, 1e-7, 1e6  # of the proximal steps, relative to F's curvature
# Many loose steps cost fewer solves than a few exact ones, because the learnt Hessian keeps up with them.
RHO_FACTOR, GAP_REDUCTION = 1.4, 5  # by which rho falls after each step, and the gap within it
AFTER_A_MOVE, AFTER_A_FAILURE = 2, 10  # rho rises by these factors
INNER_FIRST = 10  # a multiplier moves only once that would gain this much more than a better point
NEAR_FLOOR = 10  # a multiplier falls at most to this fraction of its height above the floor
STRIDE = 4  # with no upper bracket yet, its steps grow by this factor
REACH = 4  # the envelope extends this many times as far as any node is pulled at the start
MARGIN = 1e-4  # where alpha is 0 and a bound infinite, the penalty is lowered by this share; see `_set_envelopes`
MOST_IDLE = 3  # steps in a row that gain next to nothing
# The envelope of a group within bounds is only approached, so its search is looser, and ends when the gap stays.
GROUP_LOOSENESS, GROUP_PATIENCE, GROUP_PROGRESS = 10, 6, 0.8


class Search:
    """`lower_bound` is valid at every moment, if F is convex. `at` is the relaxed control so far."""

    def __init__(self, smooth: Smooth, regulariser: Regulariser, start: Control, curvature: float) -> None:
        self.smooth, self.regulariser, self.space, self.curvature = smooth, regulariser, regulariser.layout, curvature
        self.at, self.families = start, minorants(regulariser)
        self.multipliers = list(map(_Multiplier, floors(regulariser), guesses(self.families, regulariser, start)))
        self.lower_bound, self.tolerance, self._first_misfit = -math.inf, 0.0, start.misfit
        self.witness = start  # the point whose tangent gives the bound
        pulls = regulariser.each(abs(regulariser.alpha * regulariser.reference - start.gradient))
        self._pulls = [own.max(own.sizes(pull)) for own, pull in zip(regulariser.field_groups, pulls, strict=True)]
        self._set_envelopes()

    def _set_envelopes(self) -> None:
        profiles = [family.whole(m.value) for family, m in zip(self.families, self.multipliers, strict=True)]
        self.separable, self.envelopes = Separable(self.regulariser, profiles), []
        for whole, pull, field in zip(self.separable.nodes, self._pulls, self.space.fields, strict=True):
            # On an endless ray the bound is finite only if the pull is below the penalty's slope. So aim lower.
            share = 1 - MARGIN * whole.radial.endless
            nodes = replace(whole.radial, beta=share * whole.radial.beta, l1=share * whole.radial.l1)
            a = -field.max(-nodes.a)
            reach = REACH * pull / (a if a > 0 else LEAST_RHO * self.curvature)
            widest = field.max(np.where(nodes.a > 0, 0, np.nan_to_num(nodes.upper - nodes.lower, posinf=0)))
            self.envelopes.append(Envelope(nodes, max(reach, widest), field))
        pairs = zip(self.regulariser.field_groups, self.envelopes, strict=True)
        self._turns = self.space.any([not isinstance(groups, Singletons) and own.has_bridges for groups, own in pairs])

    def span(self, sizes: Array) -> Span:
        """Return the two sizes that each of these would mix."""
        return joined_span(list(map(Envelope.span, self.envelopes, self.regulariser.each_group(sizes))))

    def mixture(self) -> tuple[Array, Array, Span]:
        """Return the relaxed control as the groups' directions, their sizes, and the two sizes that each mixes."""
        self._aim(self._bound)
        direction, sizes = (
            np.concatenate([getattr(own, name) for own in self._rays]) for name in ("direction", "sizes")
        )
        return direction, sizes, joined_span([own.span for own in self._rays])

    def _aim(self, bound: Bound) -> None:
        r, at = self.regulariser, self.at
        data = r.each(at.values), r.each(r.slope(at)), r.each_group(bound.least), r.each(bound.best)
        self._rays = list(map(rays_of, self.envelopes, self.separable.nodes, *data))

    def run(self, minimise: Minimise, limit: int, enough: float = math.inf, first_rho: float = FIRST_RHO) -> None:
        """Take at most `limit` steps. Stop once the bound is as good as it gets, or is `enough`."""
        rho, idle, gaps = first_rho * self.curvature, 0, list[float]()
        for left in reversed(range(limit + 1)):
            gap = self._measure()
            if self.lower_bound >= enough - self.tolerance or not left:
                break
            proposals, gains = self._proposals()
            gaps.append(gap)
            if self._turns and min(gaps) > GROUP_PROGRESS * min(gaps[:-GROUP_PATIENCE], default=math.inf):
                idle = MOST_IDLE
            if gap > max(self.tolerance, max(gains) / INNER_FIRST) and idle < MOST_IDLE:
                try:
                    gain = self._step(minimise, rho)
                except SolveFailure:
                    if (rho := AFTER_A_FAILURE * rho) > MOST_RHO * self.curvature:
                        break
                    continue
                rho = max(rho / RHO_FACTOR, LEAST_RHO * self.curvature)
                idle = idle + 1 if gain < self.tolerance / INNER_FIRST**3 else 0
            elif max(gains) > self.tolerance:
                self._move(k := int(np.argmax(gains)), proposals[k])
                rho, idle, gaps = min(AFTER_A_MOVE * rho, FIRST_RHO * self.curvature), 0, []
            else:
                break

    def _measure(self) -> float:
        """Note the bound from here. Return how far the point is from the best for its multipliers."""
        r, at = self.regulariser, self.at
        bound = self._bound = self.separable.bound(self.smooth.F, at)
        if bound.lower > self.lower_bound:
            self.lower_bound, self.witness = bound.lower, at
        self._aim(bound)
        pairs = list(zip((nodes.radial for nodes in self.separable.nodes), self._rays, strict=True))
        margin = MARGIN * r.groups.integral(np.concatenate([n.endless * n.penalty(own.sizes) for n, own in pairs]))
        size = max(bound.size, self._first_misfit - at.misfit) * (GROUP_LOOSENESS if self._turns else 1)
        self.tolerance = TOLERANCE * size + bound.noise + 2 * margin
        here = np.concatenate([own.relaxed() for own in self._rays]) + r.groups.total(r.slope(at) * at.values)
        return r.groups.integral(here - bound.least) + (r.variation.slack(at) if r.variation else 0.0)

    def _step(self, minimise: Minimise, rho: float) -> float:
        """Take one proximal step, and return the most that it could gain."""
        r = self.regulariser
        models, weights = zip(*(own.model(rho) for own in self._rays), strict=True)
        psi = with_variation(with_groups(joined(list(models)), r.groups, np.concatenate(weights)), r.variation)
        gap = psi.gap(self.space, self.at)
        self.at = minimise(psi, self.at, gap / GAP_REDUCTION).u
        if self._turns:
            gap += self._resize(rho)
        return gap

    def _resize(self, rho: float) -> float:
        """Take a proximal step in the sizes alone, and return the most that it could gain."""
        r, at = self.regulariser, self.at
        direction, sizes, _ = self.mixture()
        on_rays = OnRays(self.smooth, r.groups, direction, r.slope(at) - at.gradient, r.clip)
        smooth, start = on_rays.begin(at, sizes)
        psi = joined([own.resizing(rho) for own in self._rays])
        gap = psi.gap(r.groups, start)
        with Tao().prepared(smooth) as minimise:
            self.at = on_rays.control(minimise(psi, start, gap / GAP_REDUCTION).u)
        return gap

    def _proposals(self) -> tuple[list["_Multiplier"], list[float]]:
        """Return each field's next multiplier, and about how much the bound would gain by it."""
        proposals, gains = [], []
        for family, multiplier, rays in zip(self.families, self.multipliers, self._rays, strict=True):
            suited, slope = family.suited(multiplier.value, rays.mean)
            proposals.append(proposal := multiplier.towards(suited) if slope else multiplier)
            gains.append(abs(slope * (proposal.value - multiplier.value)) / 2)
        return proposals, gains

    def _move(self, k: int, proposal: "_Multiplier") -> None:
        # The others' brackets were for the old value of this one.
        self.multipliers = [_Multiplier(m.floor, m.value) for m in self.multipliers]
        self.multipliers[k] = proposal
        self._set_envelopes()


class _Multiplier(NamedTuple):
    """Finds the value that suits its own solution. That falls as the value rises, so each pair brackets the answer."""

    floor: float
    value: float
    low: float = 0.0
    high: float = math.inf
    last: tuple[float, float] | None = None  # the value before, and the excess of what suited it

    def towards(self, suited: float) -> "_Multiplier":
        """Take a secant step, within the bracket."""
        value, excess, guess, stride = self.value, suited - self.value, suited, 0.0
        low, high = (value, self.high) if excess > 0 else (self.low, value)
        if self.last and self.last[1] != excess:
            guess = value - excess * (value - self.last[0]) / (excess - self.last[1])
            stride = STRIDE * (value - self.last[0])
        if not low < guess < high:
            guess = max(suited, value + stride) if math.isinf(high) else (low + high) / 2
        guess = max(guess, self.floor + (value - self.floor) / NEAR_FLOOR)
        return _Multiplier(self.floor, guess, low, high, (value, excess))
