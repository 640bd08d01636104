"""The proof that no control meets the constraints.

For any multipliers y, a feasible control has phi(u) = <y, q(u) - bound> <= 0. If phi is convex, then with g = J^T y

    phi(t) >= phi(u) + <g, t - u>    for all t.

So if the right side is positive for all t within the bounds, nothing is feasible: y is a dual ray. That is `duality`'s
inequality with no cost. If phi is not convex, it holds only near u.
"""

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.checker.duality import falls, reach
from dcocp.constraints.lagrangians import Lagrangian
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF, relative_error


def fall(regulariser: Regulariser, u: Control, g: Array, error: Nodal, distance: Nodal) -> float:
    """Return the most by which <g, t - u> is negative, for the t within the bounds and within this distance of u."""
    below = np.minimum(u.values - regulariser.lower, distance)
    above = np.minimum(regulariser.upper - u.values, distance)
    return u.layout.integral(falls(g, error, below, above))


def excluded_size(F: Functional, regulariser: Regulariser, u: Control, phi: Lagrangian) -> float:
    """Return the size up to which phi rules out all controls. It is infinite for a whole proof, and 0 for none."""
    q = F.quantities(u)
    seeds = phi.slope(q)
    share = relative_error(F.error)
    # The bounds are exact, and a constant in q is no more than rounded.
    margin = phi.value(q) - max(ROUND_OFF, share * bool(F.error)) * phi.terms(q)

    g = F.pull_back(u, seeds)
    terms = abs(g) + abs(F.pull_back(u, phi.constraints.generic() * seeds))  # which cancel in g, but not here
    # A PDE solve spreads its error over a field, but leaves an exact zero where the control has no influence.
    spread = regulariser.joined([0.0 if field.is_real else field.max(own) for field, own in u.layout.split(terms)])
    error = share * np.maximum(terms, spread) * (terms > 0)
    margin -= u.layout.integral(error * abs(u.values))
    return reach(margin, lambda size: fall(regulariser, u, g, error, size + abs(u.values)))
