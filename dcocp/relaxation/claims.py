"""What can be said of the global minimum without a PDE solve."""

import math
from typing import NamedTuple

import numpy as np

from dcocp.checker.scalar_phi import last_slope
from dcocp.checker.tangent import bound_at, infinite_bounds, least_parameters, minorants
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.protocols import FunctionalLike

GLOBAL = "global minimum"
POOR = 1e-2  # of the terms in f that hold the control: a point whose nodes promise more than this gets a warning
FLAT = 1e-9  # of p(1): a last slope below this is none


class Claim(NamedTuple):
    """What is known of a point. The words and the warning hold if it is a critical one."""

    lower_bound: float
    optimality: str
    warning: str | None = None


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


def obstacle(F: FunctionalLike, regulariser: Regulariser) -> str | None:
    """Say why no lower bound can be proved, or return None if one can."""
    if not F.convex:
        return "F is not known to be convex"
    if F.inexact:
        return "the PDE solver's ksp_rtol is above 1e-10, or it leaves residuals above 1e-8"
    return no_relaxation(regulariser)


def claim(F: FunctionalLike, regulariser: Regulariser, at: Control, proved: float | None) -> Claim:
    """Judge an evaluated control. `proved` is the relaxation's bound, if the solve started from that."""
    r, reason = regulariser, obstacle(F, regulariser)
    is_global = F.convex and r.is_global(at.values)
    if reason:
        words = GLOBAL if is_global else _unproved(F, regulariser, reason, proved is not None)
        is_unsearched = proved is None and (r.jumps or r.has_budget)
        return Claim(-math.inf, words, f"This is a {words}." if is_unsearched else None)
    own = bound_at(F, r, at)
    lower_bound = own.lower if proved is None else max(own.lower, proved)
    gap = at.misfit + r.value(at.values) - lower_bound
    if is_global:
        return Claim(lower_bound, GLOBAL)
    if proved is not None:
        within = f", within {gap:.1e} of the global minimum" if math.isfinite(gap) else "; no finite bound was found"
        return Claim(lower_bound, f"critical point{within}")
    cure = 'solve(initial="relaxation")'
    if gap <= POOR * own.size + 2 * own.noise:
        return Claim(lower_bound, f"critical point, within {gap:.1e} of the global minimum; {cure} may narrow that")
    left = f"f may be up to {gap:.1e} above" if math.isfinite(gap) else "f may be far above"
    words = f"critical point, but {left} the global minimum; try {cure}"
    return Claim(lower_bound, words, f"This is a {words}.")


def _unproved(F: FunctionalLike, regulariser: Regulariser, reason: str, relaxed: bool) -> str:
    if relaxed:
        return f"critical point. The relaxation gave the start, but proves nothing, because {reason}"
    if not F.convex:
        return "critical point. F is not known to be convex, so the gap is only a local measure; try other starts"
    starts = "the L1 solution" if no_relaxation(regulariser) else 'initial="relaxation"'
    return f"critical point; try other starts, such as {starts}"
