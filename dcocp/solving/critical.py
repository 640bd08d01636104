"""The weight from which a penalty leaves no support, or with a total variation no edge."""

from collections.abc import Callable

from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.program import all_but_f
from dcocp.space import Control
from dcocp.subproblem.interior import proximal_point
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional

LARGER, MOST_TRIES = 10, 12  # in the search for a weight that leaves no edge
SETTLED, MOST_STEPS = 1e-9, 40  # a relative change, in the weight or the penalty


def critical_beta(F: Functional, regulariser: Regulariser, solve: Callable[[Regulariser], Control]) -> float:
    """`solve` gives the best control for another regulariser."""
    F.reset()
    r, at = regulariser, F.evaluate(Control(F.layout, regulariser.sparsest()))
    if not r.convexified(1.0).variation and len(r.terms) == len(r.layout.fields):
        return r.groups.max(r.groups.sizes(r.thresholds(at.gradient)))
    if any(terms[0].penalty.total_variation() for terms in r.field_terms):
        at = F.evaluate(_flat(r, at, solve))
    return _least_weight(F, r, at)


def _flat(regulariser: Regulariser, at: Control, solve: Callable[[Regulariser], Control]) -> Control:
    """Return the best control for any large enough weight."""
    space, one, none = regulariser.layout, regulariser.convexified(1.0), regulariser.convexified(0.0)
    assert one.variation is not None
    edges = space.sum(one.variation.weights.sum())
    # The whole pull, over about the size of one cut through the domain.
    weight = space.integral(regulariser.thresholds(at.gradient)) * space.size**0.5 / edges or 1.0
    least = one.value(at.values) - none.value(at.values)
    for _ in range(MOST_TRIES):
        u = solve(regulariser.convexified(weight))
        if one.value(u.values) - none.value(u.values) <= least + SETTLED * edges * space.max(abs(u.values)):
            return u
        weight *= LARGER
    raise ValueError("No beta makes the control constant, so there is no critical one. Check the bounds.")


def _least_weight(F: Functional, regulariser: Regulariser, at: Control) -> float:
    """Return the most that a move from `at` gains for each unit of the swept term, by Dinkelbach's method.

    The move is the proximal step at the weight so far. The weights rise to the answer, and cost no PDE solve.
    """
    space, u, rho, weight = F.layout, at.values, Smooth(F).curvature(at), 0.0
    v = regulariser.convexified(0.0).subgradient(u)
    none, one = (all_but_f(regulariser.convexified(beta), v) for beta in (0.0, 1.0))
    for _ in range(MOST_STEPS):
        t = proximal_point(F, all_but_f(regulariser.convexified(weight), v + rho * u, rho), at).values
        rest = none.change(space, u, t)
        gain = space.inner(regulariser.alpha / 2 * (t - u) - at.gradient, t - u) - rest
        used = one.change(space, u, t) - rest
        if not (used > 0 and gain > (1 + SETTLED) * weight * used):
            break
        weight = gain / used
    return weight
