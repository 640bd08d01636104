"""A lower bound on the global minimum from any control u, at no PDE solve.

A convex F lies above its tangent at u, and the regulariser lies above constant + the integral of phi. With q for F's
gradient at u, every control therefore has

    f >= F(u) - <q, u> + constant + the integral of min_t (q t + phi(t)).

With constraints, F is the Lagrangian for any multipliers, which is at most the cost at a feasible control.
A total variation lies above the linear term that any of its dual variables gives, and that joins q. A penalty that
couples the nodes has a phi for each value of a parameter: see `Minorants`. This is the Lagrangian dual bound, so at the
best u it is the minimum of the relaxation.

References
----------
J. E. Falk, "Lagrange multipliers and nonconvex programs".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array
from dcocp.checker.duality import Bound
from dcocp.checker.group_phi import GroupPhi
from dcocp.checker.premises import least_parameters, minorants, obstacle
from dcocp.checker.scalar_phi import ScalarPhi
from dcocp.constraints.lagrangians import Lagrangian
from dcocp.constraints.nodal import ConstraintSet
from dcocp.penalties.profile import Minorants, Profile
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.space.groups import Singletons
from dcocp.subproblem.protocols import FunctionalLike
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF, relative_error

ABOVE_LEAST = 2  # a first parameter at or below the least gives way to this multiple of that

Phi = ScalarPhi | GroupPhi


class Witness(NamedTuple):
    """A control, the constraints' multipliers, and each field's parameter. Without those, good ones are guessed."""

    u: Control
    multipliers: Array
    parameters: Sequence[float] | None = None


class TangentBound(NamedTuple):
    """What F's tangent at one control shows."""

    lower: float
    size: float  # of the terms in f that hold the control
    noise: float  # which `lower` has allowed for; the error of F's own value is left to `bound_at`
    least: Array  # of q t + phi(t), at each node or group
    best: Array  # the t that attains it


class Separable:
    """A function below the regulariser: a constant, plus the integral of each field's phi."""

    def __init__(self, regulariser: Regulariser, profiles: Sequence[Profile]) -> None:
        r = self.regulariser = regulariser
        self.space = r.layout
        self.alpha_constant = self.space.sum(np.sum(self.space.weights * r.alpha / 2 * r.reference**2))
        self.penalty_constant = sum(profile.constant for profile in profiles)
        self.phis = [_phi(regulariser, k, profile) for k, profile in enumerate(profiles)]

    def _by_field(self, t: Array) -> list[tuple[Phi, Array]]:
        return list(zip(self.phis, self.regulariser.each(t), strict=True))

    def sizes(self, t: Array) -> Array:
        """Return each group's size, which for a single node is its value."""
        return np.concatenate([phi.sizes(part) for phi, part in self._by_field(t)])

    def values(self, t: Array) -> Array:
        """Return each group's phi."""
        return np.concatenate([phi.value(part) for phi, part in self._by_field(t)])

    def bound(self, F: FunctionalLike, at: Control) -> TangentBound:
        """Return the bound from an evaluated control."""
        r = self.regulariser
        minima = [phi.minimum(q) for phi, q in self._by_field(r.slope(at))]
        least = np.concatenate([least for least, _ in minima])
        best = np.concatenate([best for _, best in minima])

        size = self._size(at)
        size_of_least = r.groups.integral(np.nan_to_num(np.abs(least), posinf=0))
        of_the_slope = self.space.integral(abs(at.gradient) * (abs(at.values) + abs(best - at.values)))
        noise = relative_error(F.error) * of_the_slope + ROUND_OFF * (self.alpha_constant + size + size_of_least)

        lower = at.misfit + self.alpha_constant + self.penalty_constant + r.groups.integral(least)
        lower = lower - self.space.inner(at.gradient, at.values) - noise
        return TangentBound(lower, size, noise, least, best)

    def _size(self, at: Control) -> float:
        """Return the sum of the absolute values of the terms in f that hold the control."""
        terms = []
        for phi, u in self._by_field(at.values):
            s = phi.sizes(u)
            terms.append(abs(phi.radial.a) * s**2 + phi.radial.penalty(s))
        of_phi = self.regulariser.groups.integral(np.concatenate(terms))
        return of_phi + self.space.integral(abs(at.gradient * at.values)) + abs(self.penalty_constant)


def _phi(r: Regulariser, field: int, profile: Profile) -> Phi:
    groups = r.field_groups[field]
    a = r.alphas[field] - profile.concavity
    c = r.each(r.alpha * r.reference)[field]
    lower = r.each(r.lower)[field]
    upper = r.each(r.upper)[field]
    if isinstance(groups, Singletons):
        return ScalarPhi(profile, *np.broadcast_arrays(a, c, profile.beta, profile.l1, lower, upper))
    least_size, largest_size = groups.size_range(lower, upper)
    radial = ScalarPhi(profile, *np.broadcast_arrays(a, 0.0, profile.beta, profile.l1, least_size, largest_size))
    return GroupPhi(radial, groups, c, r.each(r.weight)[field], lower, upper)


def first_parameters(families: Sequence[Minorants], regulariser: Regulariser, at: Control) -> list[float]:
    """Return for each field a parameter that gives a good bound from this evaluated control."""
    least = least_parameters(families, regulariser)
    u = regulariser.each(at.values)
    q = regulariser.each(regulariser.slope(at))
    parameters = [0.0] * len(families)
    for k, family in enumerate(families):
        if family.coupled:
            without_penalty = _phi(regulariser, k, Profile(l1=family.l1))
            minimum, best = without_penalty.minimum(q[k])
            guess = family.first_parameter(without_penalty.sizes(u[k]), without_penalty.sizes(best), abs(minimum))
            parameters[k] = guess if guess > least[k] else ABOVE_LEAST * least[k]
    return parameters


def bound_at(
    F: Functional, regulariser: Regulariser, at: Control, q: Array, parameters: Sequence[float] | None = None
) -> Bound:
    """Return the bound from a control that F has evaluated. There must be no `premises.obstacle`.

    F's outer function, if it has one, is a `Lagrangian`, and q holds the quantities at that control.
    """
    families = minorants(regulariser)
    guessed = first_parameters(families, regulariser, at)
    chosen = [given if given > 0 else guess for given, guess in zip(parameters or guessed, guessed, strict=True)]
    profiles = [family.profile(parameter) for family, parameter in zip(families, chosen, strict=True)]
    found = Separable(regulariser, profiles).bound(F, at)
    share = relative_error(F.error)
    of_multipliers = share * F.outer.terms(q) if isinstance(F.outer, Lagrangian) else 0.0
    value = found.lower - of_multipliers
    return Bound(value, share * abs(at.misfit), found.size) if value < math.inf else Bound()


def bound_from(F: Functional, regulariser: Regulariser, constraints: ConstraintSet, witness: Witness) -> Bound:
    """Return a witness's bound, from new PDE solves."""
    F = F.plus(Lagrangian(constraints, witness.multipliers)) if constraints else F
    if obstacle(F, regulariser):
        return Bound()
    at = F.evaluate(witness.u.copy())
    return bound_at(F, regulariser, at, F.quantities(at), witness.parameters)
