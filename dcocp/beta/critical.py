"""The critical beta, from which the control no longer changes with beta: it has no support, or no edge.

A path sweeps one term of each field. With R for those terms, made convex, and G for the rest of f,

    f = G + beta R.

As beta grows, the control tends to u, the minimiser of G among the minimisers of R. That is a critical point of f for

    beta >= the largest -G'(u; d) / R'(u; d) among the directions d that the bounds allow.

Given F's gradient at u, the fields are independent, so each has its own largest ratio, in its own units. For a term by
itself that has a formula. Otherwise Dinkelbach's method finds it, at no PDE solve.

References
----------
W. Dinkelbach, "On nonlinear fractional programming".
"""

from collections.abc import Callable

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.regulariser import Regulariser
from dcocp.penalties.terms import Term
from dcocp.space import Control
from dcocp.subproblem.interior import proximal_point
from dcocp.subproblem.psi import nonsmooth_part
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF

LARGER = 10  # the growth of a total variation's beta: more would save solves, and make the last one harder
MOST_SOLVES = 12  # before no beta is taken to be enough
NO_EDGE = 1e-9  # of the most that a total variation could be for a control of this size: any less is no edge
RESIDUAL = 1e-7  # of the gradient's terms: what a solve leaves of G' in the directions that R does not see
LEAST_RISE = 1e-9  # the relative rise of the ratio at which Dinkelbach's method ends
MOST_DINKELBACH_STEPS = 100  # of that method, which takes about ten

Minimiser = Callable[[Regulariser], Array]


def critical_beta(F: Functional, regulariser: Regulariser, solve: Minimiser) -> float:
    """Return the critical beta. `solve` gives the best control for another regulariser, or raises."""
    R, G = regulariser.split_at_swept_terms()
    F.reset()
    u = F.evaluate(Control(F.layout, G.sparsest()))
    # Where L1 or a Group has a weight, R is least only at the sparsest value.
    limit = _fixed(G, [term for term in R if not term.penalty.total_variation()])
    residual = 0.0
    if F.layout.any(limit.lower < limit.upper):
        variations = [term for term in R if term.penalty.total_variation()]
        u = F.evaluate(Control(F.layout, _flattest(F, limit, variations, u, solve)))
        residual = RESIDUAL
    return max(_largest_ratio(F, G, term, u, residual) for term in R)


def _fixed(regulariser: Regulariser, terms: list[Term]) -> Regulariser:
    """Fix the entries on which these terms have a weight at their sparsest values."""
    weighted = np.greater(regulariser.with_terms(terms).steepest(), 0)
    lower = np.where(weighted, regulariser.sparsest(), regulariser.lower)
    upper = np.where(weighted, regulariser.sparsest(), regulariser.upper)
    return regulariser.within(lower, upper)


def _flattest(F: Functional, G: Regulariser, variations: list[Term], start: Control, solve: Minimiser) -> Array:
    """Return the minimiser of G among those of the total variations. Any large enough betas give it exactly."""
    thresholds = G.thresholds(start.gradient)
    betas = {}
    for term in variations:
        # The whole force on the field, over about the size of one cut through its domain.
        force = term.groups.integral(thresholds[term.entries])
        cut = _edges(term) / term.groups.size**0.5
        betas[term] = force / cut if force and cut else 1.0
    for _ in range(MOST_SOLVES):
        u = G.clip(solve(G.with_terms(G.terms + [term.swept(beta) for term, beta in betas.items()])))
        too_small = [term for term in variations if not _is_least(F, G, term, u)]
        if not too_small:
            return u
        for term in too_small:
            betas[term] *= LARGER
    raise ValueError("No beta makes the control constant, so there is no critical one. Check the bounds.")


def _edges(term: Term) -> float:
    """Return the sum of the weights of a total variation's edges."""
    variation = term.penalty.total_variation()
    return term.groups.sum(variation.weights.sum()) if variation else 0.0


def _is_least(F: Functional, G: Regulariser, term: Term, u: Array) -> bool:
    """Say whether u minimises a total variation. If no constant fits the bounds, its proximal map has to tell."""
    variation = term.value(u)
    noise = NO_EDGE * _edges(term) * term.groups.max(abs(u[term.entries]))
    if variation <= noise:
        return True
    u = _only(term, u)
    rho = variation / F.layout.inner(u, u)
    t = _proximal_step(F, _one_field(G, term).with_terms([term]), u, np.zeros_like(u), rho)
    return variation - term.value(t) <= noise


def _largest_ratio(F: Functional, G: Regulariser, term: Term, at: Control, residual: float) -> float:
    """Return the critical beta of one term's field. `at` is u, evaluated, and `residual` says how exact that is."""
    space = F.layout
    own = _one_field(G, term)
    u = _only(term, at.values)
    alpha_term = G.alpha * (at.values - G.reference)
    q = _only(term, at.gradient + alpha_term - G.subgradient(at.values, at.gradient))  # the gradient of G's smooth part
    slopes = space.norm(_only(term, abs(at.gradient) + abs(alpha_term) + own.steepest()))
    if not slopes:
        return 0.0
    # Any rho gives the same ratio. This one makes the steps about as large as the control.
    bounds = np.nan_to_num(np.maximum(-own.lower, own.upper), posinf=0)
    rho = slopes / (space.norm(u) or space.norm(bounds) or 1.0)

    R = term.tangent(G.sparsest())
    if term.over:
        # The size of a group that cannot be zero has no slope along its entries that are zero.
        weighted = np.greater(own.with_terms([term]).steepest(), 0)
        step = _proximal_step(F, _fixed(own, R), u, q, rho) - u
        if rho * space.norm(weighted * step) > RESIDUAL * slopes:
            raise ValueError(
                "No beta keeps the control at its sparsest, so there is no critical one: bounds exclude zero in part "
                "of a group, and its other entries then never vanish. Let the bounds of a group allow zero, or choose "
                "beta by a path."
            )
    if own.terms or term.penalty.total_variation():
        return _dinkelbach(F, own, R, u, q, rho, residual * slopes)
    thresholds = G.thresholds(at.gradient)
    return max(_largest_quotient(part, thresholds) for part in R)


def _largest_quotient(term: Term, thresholds: Array) -> float:
    sizes = term.sizes(thresholds)
    weight = term.penalty.weight
    return term.groups.max(np.divide(sizes, weight, out=np.zeros_like(sizes), where=np.greater(weight, 0)))


def _dinkelbach(F: Functional, G: Regulariser, R: list[Term], u: Array, q: Array, rho: float, noise: float) -> float:
    """Take as d the proximal step of G + beta R, and as the next beta the ratio along d. The betas rise to the largest.

    Here G is the linear term q plus the regulariser. `noise` is the error of q, in the norm.
    """
    space = F.layout
    swept = G.with_terms(R)
    beta = 0.0
    for _ in range(MOST_DINKELBACH_STEPS):
        t = _proximal_step(F, G.with_terms(G.terms + [term.swept(beta) for term in R]), u, q, rho)
        fall = -space.inner(q, t - u) - nonsmooth_part(G).change(space, u, t)
        rise = nonsmooth_part(swept).change(space, u, t)
        if rho * space.norm(t - u) <= noise or rise <= ROUND_OFF * space.integral(swept.steepest() * abs(t)):
            return beta
        if fall <= (1 + LEAST_RISE) * beta * rise:
            return beta
        beta = fall / rise
    raise ValueError(f"The control still changes at beta = {beta:.3g}, so there is no critical one. Check the bounds.")


def _one_field(regulariser: Regulariser, term: Term) -> Regulariser:
    """Return the penalties and the bounds of the term's field, with no alpha term. The other fields are fixed at 0."""
    own = regulariser.with_terms(regulariser.field_terms[term.field]).replace(alpha=0, reference=0)
    zero = np.zeros_like(regulariser.layout.weights)
    return own.within(_only(term, zero + regulariser.lower), _only(term, zero + regulariser.upper))


def _only(term: Term, values: Array) -> Array:
    """Return the values in the term's field, and zero in the others."""
    own = np.zeros_like(values)
    own[term.entries] = values[term.entries]
    return own


def _proximal_step(F: Functional, regulariser: Regulariser, u: Array, q: Array, rho: float) -> Array:
    """Return the minimiser t of <q, t> + rho/2 ||t - u||^2 + the regulariser's convex part."""
    at = Control(F.layout, u).knowing(0.0, q)
    return proximal_point(F, nonsmooth_part(regulariser, rho * u, rho), at).values
