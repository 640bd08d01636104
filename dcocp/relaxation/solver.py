"""The relaxed problem's solver. Its minimiser is the control whose tangent gives the best bound.

    max over lambda of   min over u of   F(u) + constant(lambda) + the integral of conv phi(u; lambda).

The inner problem is solved by majorisation and minimisation: each step minimises F plus a majorant of conv phi that
touches it at u, and whose curvature is at least rho. Nonconvex groups take a second step, in their sizes alone. Those
two steps zigzag, so they gain Nesterov's momentum, which starts anew whenever it does not lower the objective.
With q for F's gradient, the inner problem's error at u is at most

    gap = the integral of (q u + conv phi(u) - min_t (q t + phi(t))).

lambda is the parameter of the `Minorants`, if a penalty couples the nodes. Whenever the gap is small beside what a
better lambda would gain, lambda takes a step of dual ascent.

References
----------
D. R. Hunter and K. Lange, "A tutorial on MM algorithms".
B. O'Donoghue and E. Candès, "Adaptive restart for accelerated gradient schemes".
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.group_phi import GroupPhi
from dcocp.checker.premises import least_parameters, minorants
from dcocp.checker.scalar_phi import ScalarPhi
from dcocp.checker.tangent import Separable, TangentBound, first_parameters
from dcocp.constraints.lagrangians import Augmented
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.envelope import Envelope, Segment, joined_segments
from dcocp.relaxation.rays import OnRays, RadialForm, joined, radial_form
from dcocp.relaxation.rounding import RelaxedControl
from dcocp.space import Control, Space
from dcocp.subproblem.coupled import with_variation
from dcocp.subproblem.grouped import with_groups
from dcocp.subproblem.options import Tao
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.solver import Minimise

# Of the bound, relative to F's fall, or to the terms in f that hold the control if they are larger. A smaller one costs
# PDE solves, and gains little beside the error of rounding.
TOLERANCE = 2e-6

# rho, relative to F's curvature. A large one makes a step cheap, and short.
FIRST_RELAXED_RHO = 0.3
LEAST_RHO = 1e-7
MOST_RHO = 1e6  # if the model fails even for steps this short, the solver ends
RHO_AFTER_DUAL_STEP = 2  # its rise then, since the minimiser has moved
RHO_AFTER_FAILURE = 10  # its rise when the model cannot be solved
# Many loose steps cost fewer solves than a few exact ones, because the quasi-Newton Hessian keeps up with them.
RHO_FACTOR = 1.4  # by which rho falls after each step
COSTLY_SWEEPS = 40  # sweeps in one step; a smaller rho would add more to the next than it saves in steps
NEWTON_RHO = 1e-3  # once the interior point method takes the steps, for which a long one is no dearer
GAP_REDUCTION = 5  # by which a step's own gap has to fall

# When to leave the inner problem.
INNER_FIRST = 10  # once a dual step would gain this many gaps: fewer would take it from a point that misleads
IDLE_GAIN = 1e-3  # of the tolerance: a step that could gain less is idle
MOST_IDLE = 3  # idle steps in a row: more cost solves, and fewer may stop while rho is still too large
# The envelope of a group within bounds is only approached, so its gap need not close.
GROUP_LOOSENESS = 10  # the factor on the tolerance
GROUP_PATIENCE = 6  # steps, after which the inner problem is left unless the gap has fallen
GROUP_PROGRESS = 0.8  # to this share

# Dual steps.
NEAR_LEAST = 10  # lambda's height above the least falls by at most this factor, since the bound collapses there
BRACKET_GROWTH = 4  # with no upper bracket yet, the steps grow by this factor: more brackets sooner, and more widely

# Envelopes.
ENVELOPE_RANGE = 4  # times as far as the first gradient would move any node; further makes their grid coarser
DISCOUNT = 1e-4  # the share by which an `unbounded` phi's penalty is lowered, and so about the gap that is left


class RelaxedPoint(NamedTuple):
    """Where the solver is, which is enough to go on from there: u, rho, and each field's lambda."""

    values: Array
    rho: float | None = None
    lambdas: list[float] | None = None


class RelaxedSolver:
    """Solves the relaxed problem from an evaluated start. `curvature` is about the size of F's Hessian.

    Attributes
    ----------
    at : Control
        The relaxed control so far.
    lower_bound : float
        The best so far, which only steers. The checker proves one from the `witness`.
    witness, witness_term, witness_lambdas
        The point whose tangent gives that bound, the constraints' term that F held then, and the lambdas.
    tolerance : float
        To which the bound is sought, in the units of f.
    separable : Separable
        phi for the present lambdas.
    """

    def __init__(
        self,
        smooth: Smooth,
        regulariser: Regulariser,
        start: Control,
        curvature: float,
        saved: RelaxedPoint | None = None,
    ) -> None:
        """A `saved` point gives rho and the lambdas, if it has them."""
        self.smooth = smooth
        self.regulariser = regulariser
        self.space = regulariser.layout
        self.curvature = curvature
        self.at = start
        self.lower_bound = -math.inf
        self.witness = start
        self.witness_term = smooth.F.outer
        self.tolerance = 0.0
        self._rho = (saved and saved.rho) or FIRST_RELAXED_RHO * curvature
        self._first_misfit = start.misfit
        self._latest_bound: TangentBound | None = None
        self._previous = start.values  # where the last step ended, before its momentum
        self._accelerated = 0  # steps in a row that momentum has helped

        descents = regulariser.each(abs(regulariser.alpha * regulariser.reference - start.gradient))
        pairs = zip(regulariser.field_groups, descents, strict=True)
        self._steepest_descents = [groups.max(groups.sizes(descent)) for groups, descent in pairs]

        self._families = minorants(regulariser)
        least = least_parameters(self._families, regulariser)
        first = first_parameters(self._families, regulariser, start)
        self._lambdas = [_Lambda(*pair) for pair in zip(least, (saved and saved.lambdas) or first, strict=True)]
        self.witness_lambdas = self.point.lambdas
        self._set_envelopes()

    @property
    def point(self) -> RelaxedPoint:
        return RelaxedPoint(self.at.values, self._rho, [own.value for own in self._lambdas])

    def _set_envelopes(self) -> None:
        """Make phi and its envelope for the present lambdas."""
        profiles = [family.profile(own.value) for family, own in zip(self._families, self._lambdas, strict=True)]
        self.separable = Separable(self.regulariser, profiles)
        self._envelopes = []
        nonconvex_groups = False
        metrics = self.space.split(self.smooth.metric.m + np.zeros_like(self.at.values))
        for phi, descent, (field, m) in zip(self.separable.phis, self._steepest_descents, metrics, strict=True):
            envelope = _envelope(phi.radial, descent, -LEAST_RHO * self.curvature * field.max(-m), field)
            self._envelopes.append(envelope)
            nonconvex_groups |= isinstance(phi, GroupPhi) and envelope.has_segments
        self._has_nonconvex_groups = self.space.any(nonconvex_groups)

    def segment(self, sizes: Array) -> Segment:
        """Return the segments of the envelope that these sizes lie on."""
        pairs = zip(self._envelopes, self.regulariser.each_group(sizes), strict=True)
        return joined_segments([envelope.segment(own) for envelope, own in pairs])

    def relaxed_control(self) -> RelaxedControl:
        """Return the point `at` in radial form."""
        return _joined_forms(self._radial_forms())

    def _radial_forms(self) -> list[RadialForm]:
        """Return each field's. The latest bound's minimisers only choose among majorants, so they may be a step old."""
        r = self.regulariser
        bound = self._latest_bound or self.separable.bound(self.smooth.F, self.at)
        u = r.each(self.at.values)
        q = r.each(r.slope(self.at))
        least = r.each_group(bound.least)
        best = r.each(bound.best)
        return list(map(radial_form, self.separable.phis, self._envelopes, u, q, least, best))

    def run(self, minimise: Minimise, limit: int, observe: Callable[[], None] = lambda: None) -> None:
        """Take at most `limit` steps, until the bound is as good as it gets. F may have changed since the last run.

        `observe` is called after each step.
        """
        self._lambdas = [_Lambda(own.least, own.value) for own in self._lambdas]
        self.smooth.evaluate(self.at)
        idle = 0
        gaps: list[float] = []  # since the last dual step
        for steps_left in reversed(range(limit + 1)):
            bound = self._update_bound()
            forms = self._radial_forms()
            self.tolerance = self._tolerance(bound, forms)
            if not steps_left:
                break
            gaps.append(self._gap(bound, forms))
            dual = self._best_dual_step(forms)
            tolerance = max(self.tolerance, self._looseness * self._outer_gain() / INNER_FIRST)
            if self._has_nonconvex_groups and _stagnates(gaps):
                idle = MOST_IDLE

            if gaps[-1] > max(tolerance, dual.gain / INNER_FIRST) and idle < MOST_IDLE:
                sweeps = self.smooth.hessian.sweeps
                try:
                    gain, is_newton = self._step(forms, minimise, self._rho)
                except SolveFailure:
                    self._rho *= RHO_AFTER_FAILURE
                    if self._rho > MOST_RHO * self.curvature:
                        break
                    continue
                self._adapt_rho(self.smooth.hessian.sweeps - sweeps, is_newton)
                observe()
                idle = idle + 1 if gain < IDLE_GAIN * self.tolerance else 0
            elif dual.gain > tolerance:
                self._take(dual)
                self._rho = min(RHO_AFTER_DUAL_STEP * self._rho, FIRST_RELAXED_RHO * self.curvature)
                idle = 0
                gaps = []
            else:
                break

    def _outer_gain(self) -> float:
        """Return what better multipliers in F would add to the bound, beside which the rest need not be exact."""
        term: Augmented | None = self.smooth.F.outer
        return term.gain(term.feasibility.F.quantities(self.at)) if term else 0.0

    def _adapt_rho(self, sweeps: int, is_newton: bool) -> None:
        """Lower it after a step, unless that has been costly."""
        if is_newton:
            self._rho = min(self._rho / RHO_FACTOR, NEWTON_RHO * self.curvature)
        elif sweeps <= COSTLY_SWEEPS:
            self._rho /= RHO_FACTOR
        self._rho = max(self._rho, LEAST_RHO * self.curvature)

    def _update_bound(self) -> TangentBound:
        bound = self.separable.bound(self.smooth.F, self.at)
        self._latest_bound = bound
        if bound.lower > self.lower_bound:
            self.lower_bound = bound.lower
            self.witness = self.at
            self.witness_term = self.smooth.F.outer
            self.witness_lambdas = self.point.lambdas
        return bound

    @property
    def _looseness(self) -> float:
        return GROUP_LOOSENESS if self._has_nonconvex_groups else 1

    def _tolerance(self, bound: TangentBound, forms: list[RadialForm]) -> float:
        size = self._looseness * max(bound.size, self._first_misfit - self.at.misfit)
        lowered = []
        for phi, form in zip(self.separable.phis, forms, strict=True):
            lowered.append(phi.radial.unbounded * phi.radial.penalty(form.sizes))
        margin = DISCOUNT * self.regulariser.groups.integral(np.concatenate(lowered))
        return TOLERANCE * size + bound.noise + 2 * margin

    def _gap(self, bound: TangentBound, forms: list[RadialForm]) -> float:
        r = self.regulariser
        envelope = np.concatenate([form.envelope_value() for form in forms])
        linear = r.groups.total(r.slope(self.at) * self.at.values)
        gap = r.groups.integral(envelope + linear - bound.least)
        return gap + r.variation.slack(self.at) if r.variation else gap

    def _step(self, forms: list[RadialForm], minimise: Minimise, rho: float) -> tuple[float, bool]:
        """Minimise F plus the majorant, loosely. Return the most that this could gain, and if it found multipliers."""
        r = self.regulariser
        majorants = [form.majorant(rho * m) for form, m in zip(forms, r.each(self.smooth.metric.m), strict=True)]
        pointwise = joined([pointwise for pointwise, _ in majorants])
        size_weights = np.concatenate([weights for _, weights in majorants])
        psi = with_variation(with_groups(pointwise, r.groups, size_weights), r.variation)
        gap = psi.gap(self.space, self.at)
        self.at, _, _, term, _ = minimise(psi, self.at, gap / GAP_REDUCTION)
        if term:
            self.smooth.adopt(term)
        if self._has_nonconvex_groups:
            gap += self._step_in_sizes(rho)
            self._extrapolate()
        return gap, term is not None

    def _step_in_sizes(self, rho: float) -> float:
        """Do the same with the groups' directions fixed."""
        forms = self._radial_forms()
        direction, sizes, _ = _joined_forms(forms)
        on_rays = OnRays(self.smooth, self.regulariser, self.at, direction, sizes)
        smooth, start = on_rays.begin()
        rhos = self.regulariser.each_group(rho * on_rays.metric.m + np.zeros_like(sizes))
        psi = joined([form.majorant_in_sizes(own) for form, own in zip(forms, rhos, strict=True)])
        gap = psi.gap(self.regulariser.groups, start)
        with Tao().prepared(smooth) as minimise:
            self.at = on_rays.control(minimise(psi, start, gap / GAP_REDUCTION).u)
        return gap

    def _extrapolate(self) -> None:
        """Go on along the last step, if that lowers the relaxed objective. Zeros stay zero."""
        at = self.at
        before = self._objective()
        momentum = (self._accelerated + 1) / (self._accelerated + 3)
        values = self.regulariser.clip(at.values + momentum * (at.values - self._previous))
        self._previous = at.values
        self.at = self.smooth.evaluate(at.like(np.where(at.values == 0, 0.0, values)), near=at)
        self._accelerated += 1
        if not self._objective() < before:
            self.at = at
            self._accelerated = 0

    def _objective(self) -> float:
        r = self.regulariser
        envelope = np.concatenate([form.envelope_value() for form in self._radial_forms()])
        variation = r.variation.value(self.at.values) if r.variation else 0.0
        return self.at.misfit + r.groups.integral(envelope) + variation

    def _best_dual_step(self, forms: list[RadialForm]) -> "_DualStep":
        """Return the step in one field's lambda that would gain most."""
        steps = []
        for field, (family, old, form) in enumerate(zip(self._families, self._lambdas, forms, strict=True)):
            update, derivative = family.dual_update(old.value, form.mean)
            new = old.towards(update) if derivative else old
            gain = abs(derivative * (new.value - old.value)) / 2  # that of a parabola, up to its vertex
            steps.append(_DualStep(field, new, gain))
        return max(steps, key=lambda step: step.gain)

    def _take(self, step: "_DualStep") -> None:
        # The other fields' brackets were for the old value of this one.
        self._lambdas = [_Lambda(own.least, own.value) for own in self._lambdas]
        self._lambdas[step.field] = step.new
        self._set_envelopes()


def _envelope(phi: ScalarPhi, descent: float, least_curvature: float, field: Space) -> Envelope:
    """Return the envelope for all values that a gradient of the size `descent` could lead to."""
    # An unbounded phi gives a finite bound only if the gradient is below the penalty's slope. So aim a little lower.
    share = 1 - DISCOUNT * phi.unbounded
    phi = replace(phi, beta=share * phi.beta, l1=share * phi.l1)
    a = -field.max(-phi.a)
    reach = ENVELOPE_RANGE * descent / (a if a > 0 else least_curvature)
    # Where the parabola is not convex, a segment can span all of the bounds.
    widths = np.nan_to_num(phi.upper - phi.lower, posinf=0)
    widest = field.max(np.where(phi.a > 0, 0, widths))
    return Envelope(phi, max(reach, widest), field)


def _joined_forms(forms: list[RadialForm]) -> RelaxedControl:
    direction = np.concatenate([form.direction for form in forms])
    sizes = np.concatenate([form.sizes for form in forms])
    return RelaxedControl(direction, sizes, joined_segments([form.segment for form in forms]))


def _stagnates(gaps: list[float]) -> bool:
    earlier = min(gaps[:-GROUP_PATIENCE], default=math.inf)
    return min(gaps) > GROUP_PROGRESS * earlier


class _Lambda(NamedTuple):
    """One field's lambda, on its way to the root of the residual dual_update(lambda) - lambda.

    The residual falls as lambda rises, so its sign narrows the bracket [low, high]. SciPy's root finders do not fit,
    because the residual is inexact, and the steps of the inner problem and of other fields come in between.
    """

    least: float
    value: float
    low: float = 0.0
    high: float = math.inf
    last: tuple[float, float] | None = None  # the value before, and its residual

    def towards(self, update: float) -> "_Lambda":
        """Take a secant step, within the bracket."""
        value = self.value
        residual = update - value
        low = value if residual > 0 else self.low
        high = self.high if residual > 0 else value
        new = update
        widened = 0.0
        last_value, last_residual = self.last or (value, residual)
        if last_residual != residual:
            new = value - residual * (value - last_value) / (residual - last_residual)
            widened = BRACKET_GROWTH * (value - last_value)
        if not low < new < high:
            new = max(update, value + widened) if math.isinf(high) else (low + high) / 2
        new = max(new, self.least + (value - self.least) / NEAR_LEAST)
        return _Lambda(self.least, new, low, high, (value, residual))


class _DualStep(NamedTuple):
    field: int
    new: _Lambda
    gain: float  # about how much the bound would rise
