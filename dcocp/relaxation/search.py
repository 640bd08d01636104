"""The search for the best bound, which is at the minimiser of F plus the nodes' convex envelopes.

Each step minimises F plus a model that lies above the envelopes. Between such steps, the multiplier of a penalty that
couples the nodes moves towards the one that suits its own solution.
"""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.bound import Separable, floors, guesses, minorants
from dcocp.relaxation.envelope import Envelope, Span
from dcocp.space import Control
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Minimise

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


class Search:
    """`lower_bound` is valid at every moment, if F is convex. `at` is the relaxed control so far."""

    def __init__(self, smooth: Smooth, regulariser: Regulariser, start: Control, curvature: float) -> None:
        self.smooth, self.regulariser, self.space, self.curvature = smooth, regulariser, regulariser.layout, curvature
        self.at, self.families = start, minorants(regulariser)
        self.multipliers = list(map(_Multiplier, floors(regulariser), guesses(self.families, regulariser, start)))
        self.lower_bound, self.tolerance, self._first_misfit = -math.inf, 0.0, start.misfit
        self.witness = start  # the point whose tangent gives the bound
        pulls = regulariser.parts(abs(regulariser.alpha * regulariser.reference - start.gradient))
        self._pulls = [field.max(pull) for _, pull, field in pulls]
        self._set_envelopes()

    def _set_envelopes(self) -> None:
        profiles = [family.profile(m.value) for family, m in zip(self.families, self.multipliers, strict=True)]
        self.separable, self.envelopes = Separable(self.regulariser, profiles), []
        for nodes, pull, field in zip(self.separable.nodes, self._pulls, self.space.fields, strict=True):
            # On an endless ray the bound is finite only if the pull is below the penalty's slope. So aim lower.
            nodes = replace(nodes, beta=np.where(nodes.endless, (1 - MARGIN) * nodes.beta, nodes.beta))
            a = -field.max(-nodes.a)
            reach = REACH * pull / (a if a > 0 else LEAST_RHO * self.curvature)
            widest = field.max(np.where(nodes.a > 0, 0, np.nan_to_num(nodes.upper - nodes.lower, posinf=0)))
            self.envelopes.append(Envelope(nodes, max(reach, widest), field))

    def span(self, u: Array) -> Span:
        """Return the two values that a relaxed control mixes at each node."""
        spans = map(Envelope.span, self.envelopes, self.regulariser.each(u))
        return Span(*map(np.concatenate, zip(*spans, strict=True)))

    def values(self, t: Array) -> Array:
        """Return each node's phi."""
        pairs = zip(self.separable.nodes, self.regulariser.each(t), strict=True)
        return np.concatenate([nodes.value(part) for nodes, part in pairs])

    def run(self, minimise: Minimise, limit: int, enough: float = math.inf, first_rho: float = FIRST_RHO) -> None:
        """Take at most `limit` steps. Stop once the bound is as good as it gets, or is `enough`."""
        rho, idle = first_rho * self.curvature, 0
        for left in reversed(range(limit + 1)):
            gap, best = self._measure()
            if self.lower_bound >= enough - self.tolerance or not left:
                break
            proposals, gains = self._proposals()
            if gap > max(self.tolerance, max(gains) / INNER_FIRST) and idle < MOST_IDLE:
                try:
                    gain = self._step(minimise, best, rho)
                except SolveFailure:
                    if (rho := AFTER_A_FAILURE * rho) > MOST_RHO * self.curvature:
                        break
                    continue
                rho = max(rho / RHO_FACTOR, LEAST_RHO * self.curvature)
                idle = idle + 1 if gain < self.tolerance / INNER_FIRST**3 else 0
            elif max(gains) > self.tolerance:
                self._move(k := int(np.argmax(gains)), proposals[k])
                rho, idle = min(AFTER_A_MOVE * rho, FIRST_RHO * self.curvature), 0
            else:
                break

    def _measure(self) -> tuple[float, Array]:
        """Note the bound from here. Return how far the point is from the best for its multipliers, and a way there."""
        u, q, span = self.at.values, self.at.gradient, self.span(self.at.values)
        bound = self.separable.bound(self.smooth.F, self.at)
        if bound.lower > self.lower_bound:
            self.lower_bound, self.witness = bound.lower, self.at
        pairs = zip(self.separable.nodes, self.regulariser.each(u), strict=True)
        margin = MARGIN * self.space.integral(np.concatenate([n.endless * n.penalty(part) for n, part in pairs]))
        self.tolerance = TOLERANCE * max(bound.size, self._first_misfit - self.at.misfit) + bound.noise + 2 * margin
        here = span.mean(u, self.values(span.low), self.values(span.high)) + q * u
        best = np.where(np.isinf(bound.least), np.copysign(np.inf, -q), bound.best)
        return self.space.integral(here - bound.least), best

    def _step(self, minimise: Minimise, best: Array, rho: float) -> float:
        """Take one proximal step, and return the most that it could gain."""
        at, each = self.at, self.regulariser.each
        models = list(map(partial(Envelope.model, rho=rho), self.envelopes, each(at.values), each(best)))
        psi = Pointwise(*(np.concatenate([getattr(m, part.name) for m in models]) for part in fields(Pointwise)))
        gap = self.space.integral(psi.gaps(at.values, at.gradient)[0])
        self.at = minimise(psi, at, gap / GAP_REDUCTION).u
        return gap

    def _proposals(self) -> tuple[list["_Multiplier"], list[float]]:
        """Return each field's next multiplier, and about how much the bound would gain by it."""
        proposals, gains = [], []
        parts = zip(self.families, self.multipliers, self.envelopes, self.regulariser.each(self.at.values), strict=True)
        for family, multiplier, envelope, u in parts:
            suited, slope = family.suited(multiplier.value, partial(_mean, envelope, u))
            proposals.append(proposal := multiplier.towards(suited) if slope else multiplier)
            gains.append(abs(slope * (proposal.value - multiplier.value)) / 2)
        return proposals, gains

    def _move(self, k: int, proposal: "_Multiplier") -> None:
        # The others' brackets were for the old value of this one.
        self.multipliers = [_Multiplier(m.floor, m.value) for m in self.multipliers]
        self.multipliers[k] = proposal
        self._set_envelopes()


def _mean(envelope: Envelope, u: Array, f: Callable[[Array], Array]) -> Array:
    span = envelope.span(u)
    return span.mean(u, f(span.low), f(span.high))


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
