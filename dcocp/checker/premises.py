"""What has to hold of a problem for its tangents to give bounds."""

import math
from collections.abc import Sequence

import numpy as np

from dcocp.aliases import Mask
from dcocp.checker.scalar_phi import last_slope
from dcocp.penalties.profile import Minorants
from dcocp.penalties.regulariser import Regulariser
from dcocp.tape.functional import Functional

FLAT = 1e-9  # of p(1): a last slope below this is none


def minorants(regulariser: Regulariser) -> list[Minorants]:
    """Return those of the fields that have some. Without an `obstacle`, all do."""
    return [family for family in regulariser.minorants() if family is not None]


def infinite_bounds(regulariser: Regulariser) -> list[Mask]:
    """Say which nodes or groups of each field have an infinite bound."""
    widths = regulariser.each(regulariser.upper - regulariser.lower)
    return [groups.total(np.isinf(width)) > 0 for groups, width in zip(regulariser.field_groups, widths, strict=True)]


def least_parameters(families: Sequence[Minorants], regulariser: Regulariser) -> list[float]:
    """Return for each field the parameter below which the bound is minus infinity."""
    fields = zip(families, regulariser.alphas, infinite_bounds(regulariser), strict=True)
    return [family.least_parameter(alpha, infinite) for family, alpha, infinite in fields]


def no_relaxation(regulariser: Regulariser) -> str | None:
    """Say why the regulariser has no useful envelope, or return None if it has one."""
    r = regulariser
    families = minorants(r)
    if len(families) < len(r.layout.fields):
        if len(r.terms) > len(r.layout.fields):
            return "the penalty is a sum with two nonconvex terms, with one beside a Group, or with a user's subclass"
        return "the penalty is a subclass whose shape dcocp does not know (Concave takes your own)"
    least = least_parameters(families, r)
    infinite = infinite_bounds(r)
    for k, family in enumerate(families):
        profile = family.profile(1.0)
        levels_off = np.equal(profile.beta, 0) | (last_slope(profile) <= FLAT * profile.p(np.ones(1)))
        sublinear = levels_off & np.equal(profile.l1, 0)
        if math.isinf(least[k]) or (r.alphas[k] == 0 and r.layout.any(infinite[k] & sublinear)):
            return "alpha is 0 and a bound is infinite, where the penalty grows more slowly than |u|"
    return None


def floor(F: Functional, regulariser: Regulariser) -> float:
    """Return a number that no f is below, by the signs of its terms alone. F need not be convex."""
    families = [term.penalty.minorants(term.groups) for term in regulariser.terms if not term.penalty.is_convex]
    is_never_negative = all(family is not None and family.l2 is None for family in families)
    return F.least_cost if is_never_negative else -math.inf


def not_convex(F: Functional) -> str | None:
    """Say which part of the cost plus the constraints' term is not known to be convex, if any."""
    if F.convex:
        return None
    return "the constraints are not known to be convex" if F.plus(None).convex else "F is not known to be convex"


def obstacle(F: Functional, regulariser: Regulariser) -> str | None:
    """Say why no lower bound can be proved, or return None if one can."""
    if F.convex and F.inexact:
        return "the PDE solver's ksp_rtol is above 1e-10, or it leaves residuals above 1e-8"
    return not_convex(F) or no_relaxation(regulariser)
