"""What can be said of the global minimum without a PDE solve."""

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.regulariser import Regulariser
from dcocp.subproblem.smooth import FunctionalLike

GLOBAL = "global minimum"


def _is_covered(regulariser: Regulariser) -> bool:
    return all(penalty.l2_ratio is not None for penalty in regulariser.penalties)


def obstacle(F: FunctionalLike, regulariser: Regulariser) -> str | None:
    """Say why no lower bound can be proved, or return None if one can."""
    if not F.convex:
        return "F is not known to be convex"
    if F.loose:
        return "the PDE solver's ksp_rtol is above 1e-10, or it leaves residuals above 1e-8"
    if not _is_covered(regulariser):
        return "only L1 and L1MinusL2 have a relaxation"
    if sum(bool(penalty.l2_ratio) for penalty in regulariser.penalties) > 1:
        return "more than one control has an L2 term"
    if F.layout.any(np.equal(regulariser.alpha, 0) & np.isinf(regulariser.upper - regulariser.lower)):
        return "alpha is 0 and a bound is infinite"
    return None


def optimality(F: FunctionalLike, regulariser: Regulariser, u: Array) -> str:
    """Say what is known of a critical point."""
    if not F.convex:
        return "critical point. F is not known to be convex, so the gap is only a local measure; try other starts"
    if not _is_covered(regulariser):
        return "critical point; try other starts, such as the L1 solution"
    for alpha, (penalty, part, field) in zip(regulariser.alphas, regulariser.parts(u), strict=True):
        # Here the alpha term has to outweigh the L2 term's curvature.
        if (
            penalty.l2_ratio
            and alpha * field.norm(penalty.beta * part) < penalty.l2_ratio * field.max(penalty.beta) ** 2
        ):
            advice = "other starts" if obstacle(F, regulariser) else 'solve(initial="relaxation") and certify(result)'
            return f"critical point; try {advice}"
    return GLOBAL
