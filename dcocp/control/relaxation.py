"""A lower bound on the global minimum, for convex F with L1 or L1 minus L2.

For every R > 0, ratio ||beta u|| <= ratio/2 (||beta u||^2 / R + R). With that in place of h, all of f but F
acts node by node, with curvature c = alpha - ratio beta^2 / R. F lies above each of its tangents. So any
point and any R give a bound, by a minimisation at each node. The best point solves the convex problem
in which each node's function is replaced by its convex envelope.
"""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np

from dcocp.control.monitor import CtrlC
from dcocp.control.regulariser import NoPenalty, Regulariser
from dcocp.penalties.base import Penalty
from dcocp.penalties.norms import L1, L1MinusL2
from dcocp.space import Array
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Sample, Smooth
from dcocp.subproblem.tao import Tao
from dcocp.tape.functional import Functional

TOLERANCE = 1e-6  # of the bound, relative to the size of the terms in f that hold the control


def _is_concave(penalty: Penalty) -> bool:
    return type(penalty) is L1MinusL2 and penalty.ratio > 0


def _is_covered(rest: Regulariser) -> bool:
    return all(type(penalty) in (NoPenalty, L1, L1MinusL2) for penalty in rest.penalties)


def obstacle(model: Functional, rest: Regulariser) -> str | None:
    """Say why no bound can be proved, or return None if one can."""
    if not model.convex:
        return "F is not known to be convex"
    if model.loose:
        return "the PDE solver's ksp_rtol is above 1e-10, or it leaves residuals above 1e-8"
    if not _is_covered(rest):
        return "only L1 and L1MinusL2 have a relaxation"
    if sum(map(_is_concave, rest.penalties)) > 1:
        return "more than one control has an L2 term"
    if rest.layout.any(np.equal(rest.alpha, 0) & np.isinf(rest.upper - rest.lower)):
        return "alpha is 0 and a bound is infinite"
    return None


def optimality(model: Functional, rest: Regulariser, u: Array) -> str:
    """Say what is known, at no cost, of a critical point."""
    if not model.convex:
        return "critical point. F is not known to be convex, so the gap is only a local measure; try other starts"
    if not _is_covered(rest):
        return "critical point; try other starts, such as the L1 solution"
    for alpha, (penalty, part, control) in zip(rest.alphas, rest.parts(u), strict=True):
        if isinstance(penalty, L1MinusL2) and (pull := penalty.ratio * control.max(penalty.beta) ** 2):
            if alpha * control.norm(penalty.beta * part) < pull:
                advice = "other starts" if obstacle(model, rest) else 'solve(initial="relaxation") and certify(result)'
                return f"critical point; try {advice}"
    return "global minimum"


class Envelope:
    """The convex envelope, on the bounds, of c/2 t^2 - alpha reference t + weight |t| at each node."""

    def __init__(self, rest: Regulariser, c: Array) -> None:
        self.rest, self.c, self.concave = rest, c, c <= 0
        # Only bounded nodes are concave. The others get stand-in bounds, to keep infinity out of the sums.
        self.ends = low, high = [np.where(self.concave, end, rest.kink) for end in (rest.lower, rest.upper)]
        # The envelope of a concave node joins its values at the bounds, through the kink if that lies lower.
        up, down = rest.weight + c / 2 * (high + rest.kink), -rest.weight + c / 2 * (low + rest.kink)
        self.chord = (up < down) & (low < rest.kink) & (rest.kink < high)
        chord_slope = (up * high - down * low) / np.where(self.chord, high - low, 1)
        up, down = np.where(high > rest.kink, up, down), np.where(low < rest.kink, down, up)
        self._weight = np.where(self.concave, np.where(self.chord, 0, abs(up - down) / 2), rest.weight)
        self._slope = np.where(self.concave, np.where(self.chord, chord_slope, (up + down) / 2), 0)

    def pointwise(self, rho: float, centre: Array) -> Pointwise:
        """Return the envelope plus rho/2 (t - centre)^2."""
        rest = self.rest
        c = rest.alpha * rest.reference - self._slope + rho * centre
        return Pointwise(np.maximum(self.c, 0) + rho, c, self._weight, rest.kink, rest.lower, rest.upper)

    def _atoms(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the two values that the envelope mixes at each concave node, and the share of the higher one."""
        (low, high), kink = self.ends, self.rest.kink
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
        rest = self.rest
        pull = rest.alpha * rest.reference
        convex = Pointwise(np.where(self.concave, 1, self.c), pull, rest.weight, rest.kink, rest.lower, rest.upper)
        candidates = [convex.minimiser(q), rest.kink, *self.ends]
        return np.min([(self.c / 2 * t + q - pull) * t + rest.weight * abs(t) for t in candidates], axis=0)


class Bounds(NamedTuple):
    """What one point and one R show."""

    lower: float  # on the global minimum
    inner_gap: float  # how far the point is from the best one for this R
    radius: float  # the R that suits the point best
    radius_gap: float  # how much that R would gain at this point
    tolerance: float


class Relaxation:
    """The search for the best bound. `lower_bound` is valid at every moment."""

    def __init__(self, model: Functional, rest: Regulariser) -> None:
        self.model, self.rest, self.space = model, rest, rest.layout
        self.ratio = max((p.ratio for p in rest.penalties if isinstance(p, L1MinusL2)), default=0.0)
        self.beta2: Any = np.zeros_like(self.space.weights) + rest.joined(
            [p.beta**2 if _is_concave(p) else 0.0 for p in rest.penalties]
        )
        reach = np.maximum(abs(rest.lower), abs(rest.upper))
        free = np.isinf(reach) & (self.beta2 > 0)
        # Below the floor, a node with an infinite bound would be concave, and the bound minus infinity.
        self.floor = self.ratio * self.space.max(self.beta2 * free / np.where(free, rest.alpha, 1))
        self.first = 2 * self.floor or math.sqrt(
            self.space.integral(self.beta2 * np.where(self.beta2 > 0, reach, 0) ** 2)
        )
        self.lower_bound = -math.inf
        self.witness: Sample | None = None  # the point whose tangent gives that bound

    def envelope(self, radius: float) -> Envelope:
        return Envelope(self.rest, self.rest.alpha - self.ratio * self.beta2 / (radius or math.inf))

    def bounds(self, at: Sample, radius: float, envelope: Envelope) -> Bounds:
        rest, space, (u, value, q) = self.rest, self.space, at
        absolute, square = envelope.moments(u)
        least = envelope.minimum(q)
        here = envelope.c / 2 * square + rest.weight * absolute + (q - rest.alpha * rest.reference) * u
        constant = space.integral(rest.alpha / 2 * rest.reference**2 - q * u) - self.ratio * radius / 2
        size = space.integral(rest.alpha * square + rest.weight * absolute + abs(q * u)) + self.ratio * radius
        # The allowance for round-off and for the linear solver's error.
        noise = max(1e-11, 100 * self.model.error) * (abs(value) + abs(constant) + size + space.integral(abs(least)))
        lower = value + constant + space.integral(least) - noise
        if lower > self.lower_bound:
            self.lower_bound, self.witness = lower, at
        best = math.sqrt(space.integral(self.beta2 * square))
        gain = self.ratio / 2 * (best - radius) ** 2 / radius if radius else 0.0
        return Bounds(lower, space.integral(here - least), best, gain, TOLERANCE * size + noise)

    def try_point(self, at: Sample) -> Bounds | None:
        """Bound the minimum from one control, with the R that is exact for it."""
        radius = math.sqrt(self.space.inner(self.beta2 * at.u, at.u))
        return self.bounds(at, radius, self.envelope(radius)) if radius > self.floor or not self.first else None

    def solve(self, limit: int = 300, ctrl_c: CtrlC | None = None) -> Array:
        """Improve the bound by at most `limit` proximal steps. Return a control to start I-ADCA from."""
        self.model.reset()
        smooth = Smooth(self.model, self.space, ctrl_c.poll) if ctrl_c else Smooth(self.model, self.space)
        at = smooth.sample(self.rest.sparsest())
        scale = smooth.curvature(at)
        rho, search = 0.1 * scale, _RadiusSearch(self.floor, self.first)
        envelope = self.envelope(search.radius)
        with Tao().prepared(smooth) as step, ctrl_c.heeded() if ctrl_c else nullcontext():
            for _ in range(limit):
                now = self.bounds(at, search.radius, envelope)
                if now.inner_gap > max(now.tolerance, now.radius_gap / 10):
                    psi = envelope.pointwise(rho if self.space.any(envelope.c < rho) else 0.0, at.u)
                    at = step(psi, at, self.space.integral(psi.gaps(at.u, at.gradient)[0]) / 30).sample
                    rho = max(rho / 3, 1e-7 * scale)
                elif min(now.radius_gap, self.ratio * search.width()) > now.tolerance:
                    search.move(now.radius)
                    envelope, rho = self.envelope(search.radius), min(9 * rho, 0.1 * scale)
                else:
                    break
        # Rounding suits a solution that is nearly all at the atoms. Where much of it lies between, it does harm.
        return min(envelope.rounded(at.u), at.u, key=lambda u: self.model.value(u) + self.rest.value(u))


class _RadiusSearch:
    """Finds the R that suits its own solution. That R falls as R rises, so each pair brackets the answer."""

    def __init__(self, floor: float, first: float) -> None:
        self.floor, self.radius = floor, first
        self.low, self.high = floor, math.inf
        self._last: tuple[float, float] | None = None

    def width(self) -> float:
        return self.high - self.low

    def move(self, suited: float) -> None:
        radius, excess = self.radius, suited - self.radius
        self.low, self.high = (radius, self.high) if excess > 0 else (self.low, radius)
        guess = suited
        if self._last and self._last[1] != excess:
            guess = radius - excess * (radius - self._last[0]) / (excess - self._last[1])
        if not self.low < guess < self.high:
            guess = suited if math.isinf(self.high) else self.low + self.width() / (10 if self.low == self.floor else 2)
        self._last, self.radius = (radius, excess), guess
