"""psi for a regulariser: its convex part, plus rho/2 ||.||^2, less the linear term <v, .>.

In a group, h is a convex function of the size |t|. With its slope s at w, and the direction e of w,

    h(t) >= h(w) + s (|t| - |w|) >= h(w) + <s e, t - w>.

The middle term is the closer one, and only lowers the weight on |t|. The tangent would penalise each turn of t, so the
iterations would converge slowly even after the right groups are found.

References
----------
Zou and Li, "One-step sparse estimates in nonconcave penalized likelihood models".
"""

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.penalties.regulariser import Regulariser
from dcocp.subproblem.coupled import Psi, with_variation
from dcocp.subproblem.grouped import with_groups
from dcocp.subproblem.pointwise import Pointwise
from dcocp.tolerances import ROUND_OFF


def pointwise(regulariser: Regulariser, v: Nodal = 0.0, rho: Nodal = 0.0, slopes: Nodal = 0.0) -> Pointwise:
    """Return the part that acts node by node, or group by group. The groups' weights are lower by the `slopes` s."""
    r = regulariser
    psi = Pointwise(r.alpha + rho, r.alpha * r.reference + v, r.weight, r.kink, r.lower, r.upper)
    return psi if r.group_weight is None else with_groups(psi, r.groups, r.group_weight - slopes)


def nonsmooth_part(regulariser: Regulariser, v: Nodal = 0.0, rho: Nodal = 0.0) -> Psi:
    """Return `pointwise`, plus the total variation."""
    return with_variation(pointwise(regulariser, v, rho), regulariser.variation)


def reweighted(regulariser: Regulariser, v: Array, rho: Nodal, of_groups: Array) -> Psi:
    """Return `nonsmooth_part` with the middle term above, given the part s e of v that is the groups'."""
    r = regulariser
    assert r.group_weight is not None
    slopes = abs(r.groups.sizes(of_groups))
    # What exceeds the weight stays linear, so that psi is convex.
    taken = np.where(slopes < (1 - ROUND_OFF) * r.group_weight, slopes, r.group_weight)
    linear = v - r.groups.along(of_groups, taken)
    return with_variation(pointwise(r, linear, rho, taken), r.variation)
