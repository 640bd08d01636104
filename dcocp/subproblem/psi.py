"""psi for a regulariser: its convex part, plus rho/2 ||.||^2, less the linear term <v, .>."""

from dcocp.aliases import Nodal
from dcocp.penalties.regulariser import Regulariser
from dcocp.subproblem.coupled import Psi, with_variation
from dcocp.subproblem.grouped import with_groups
from dcocp.subproblem.pointwise import Pointwise


def pointwise(regulariser: Regulariser, v: Nodal = 0.0, rho: Nodal = 0.0) -> Pointwise:
    """Return the part that acts node by node, or group by group."""
    r = regulariser
    psi = Pointwise(r.alpha + rho, r.alpha * r.reference + v, r.weight, r.kink, r.lower, r.upper)
    return psi if r.group_weight is None else with_groups(psi, r.groups, r.group_weight)


def nonsmooth_part(regulariser: Regulariser, v: Nodal = 0.0, rho: Nodal = 0.0) -> Psi:
    """Return `pointwise`, plus the total variation."""
    return with_variation(pointwise(regulariser, v, rho), regulariser.variation)
