"""A lower bound on the global minimum, for convex F with L1 or L1 minus L2.

For every R > 0, ratio ||beta u|| <= ratio/2 (||beta u||^2 / R + R). With that in place of h, all of f but F
acts node by node, with curvature c = alpha - ratio beta^2 / R. F lies above each of its tangents. So any
point and any R give a bound, by a minimisation at each node. The best point solves the convex problem
in which each node's function is replaced by its convex envelope.
"""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.interrupts import CtrlC
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Envelope
from dcocp.space import Control
from dcocp.subproblem.smooth import FunctionalLike, Smooth
from dcocp.subproblem.tao import Tao

TOLERANCE = 1e-6  # of the bound, relative to the size of the terms in f that hold the control
ROUND_OFF, CONDITION = 1e-11, 100  # the bound allows for round-off, and for the linear solver's residual times this
FIRST_RHO, LEAST_RHO, RHO_FACTOR = 0.1, 1e-7, 3  # of the proximal steps, relative to F's curvature
GAP_REDUCTION = 30  # in each proximal step
INNER_FIRST = 10  # R moves only once that would gain this much more than a better point
NEAR_FLOOR = 10  # with no lower bracket yet, R falls to this fraction of its height above the floor


class Estimate(NamedTuple):
    """What one point and one R show."""

    lower: float  # on the global minimum
    inner_gap: float  # how far the point is from the best one for this R
    radius: float  # the R that suits the point best
    radius_gap: float  # how much that R would gain at this point
    tolerance: float


class Relaxation:
    """The search for the best bound. `lower_bound` is valid at every moment."""

    def __init__(self, F: FunctionalLike, regulariser: Regulariser) -> None:
        self.F, self.regulariser, self.space = F, regulariser, regulariser.layout
        self.ratio = max(p.l2_ratio or 0.0 for p in regulariser.penalties)
        self.beta2: Array = np.zeros_like(self.space.weights) + regulariser.joined(
            [p.beta**2 if p.l2_ratio else 0.0 for p in regulariser.penalties]
        )
        reach = np.maximum(np.abs(regulariser.lower), np.abs(regulariser.upper))
        free = np.isinf(reach) & (self.beta2 > 0)
        # Below the floor, a node with an infinite bound would be concave, and the bound minus infinity.
        self.floor = self.ratio * self.space.max(self.beta2 * free / np.where(free, regulariser.alpha, 1))
        self.first = 2 * self.floor or math.sqrt(
            self.space.integral(self.beta2 * np.where(self.beta2 > 0, reach, 0) ** 2)
        )
        self.lower_bound = -math.inf
        self.witness: Control | None = None  # the point whose tangent gives that bound

    def envelope(self, radius: float) -> Envelope:
        return Envelope(self.regulariser, self.regulariser.alpha - self.ratio * self.beta2 / (radius or math.inf))

    def estimate(self, at: Control, radius: float, envelope: Envelope) -> Estimate:
        r, space, u, q = self.regulariser, self.space, at.values, at.gradient
        absolute, square = envelope.moments(u)
        least = envelope.minimum(q)
        here = envelope.c / 2 * square + r.weight * absolute + (q - r.alpha * r.reference) * u
        constant = space.integral(r.alpha / 2 * r.reference**2 - q * u) - self.ratio * radius / 2
        size = space.integral(r.alpha * square + r.weight * absolute + abs(q * u)) + self.ratio * radius
        terms = abs(at.misfit) + abs(constant) + size + space.integral(abs(least))
        noise = max(ROUND_OFF, CONDITION * self.F.error) * terms
        lower = at.misfit + constant + space.integral(least) - noise
        if lower > self.lower_bound:
            self.lower_bound, self.witness = lower, at
        best = math.sqrt(space.integral(self.beta2 * square))
        gain = self.ratio / 2 * (best - radius) ** 2 / radius if radius else 0.0
        return Estimate(lower, space.integral(here - least), best, gain, TOLERANCE * size + noise)

    def try_point(self, at: Control) -> Estimate | None:
        """Bound the minimum from one control, with the R that is exact for it."""
        radius = math.sqrt(self.space.inner(self.beta2 * at.values, at.values))
        return self.estimate(at, radius, self.envelope(radius)) if radius > self.floor or not self.first else None

    def solve(self, limit: int = 300, ctrl_c: CtrlC | None = None) -> Array:
        """Improve the bound by at most `limit` proximal steps, or until Ctrl-C. Return values to start I-ADCA from."""
        self.F.reset()
        smooth = Smooth(self.F, ctrl_c.poll) if ctrl_c else Smooth(self.F)
        at = smooth.evaluate(Control(self.space, self.regulariser.sparsest()))
        scale = smooth.curvature(at)
        rho, search = FIRST_RHO * scale, _RadiusSearch(self.floor, self.first)
        envelope = self.envelope(search.radius)
        with Tao().prepared(smooth) as minimise, ctrl_c.heeded() if ctrl_c else nullcontext():
            for _ in range(limit):
                now = self.estimate(at, search.radius, envelope)
                if now.inner_gap > max(now.tolerance, now.radius_gap / INNER_FIRST):
                    psi = envelope.pointwise(rho if self.space.any(envelope.c < rho) else 0.0, at.values)
                    at = minimise(psi, at, self.space.integral(psi.gaps(at.values, at.gradient)[0]) / GAP_REDUCTION).u
                    rho = max(rho / RHO_FACTOR, LEAST_RHO * scale)
                elif min(now.radius_gap, self.ratio * search.width()) > now.tolerance:
                    search.move(now.radius)
                    envelope, rho = self.envelope(search.radius), min(RHO_FACTOR**2 * rho, FIRST_RHO * scale)
                else:
                    break
        # Rounding suits a solution that is nearly all at the atoms. Where much of it lies between, it does harm.
        candidates = at.like(envelope.rounded(at.values)), at
        return min(candidates, key=lambda u: self.F.value(u) + self.regulariser.value(u.values)).values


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
            above_low = self.width() / (NEAR_FLOOR if self.low == self.floor else 2)
            guess = suited if math.isinf(self.high) else self.low + above_low
        self._last, self.radius = (radius, excess), guess
