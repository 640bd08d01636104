"""The paper's KKT residual."""

from dataclasses import dataclass

from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.interior import proximal_point
from dcocp.subproblem.psi import nonsmooth_part, pointwise
from dcocp.subproblem.smooth import Smooth
from dcocp.table import Summary
from dcocp.tape.functional import Functional


@dataclass(frozen=True, repr=False)
class KKTResidual(Summary):
    """The L2 norms of the residuals of the paper's four optimality conditions.

    Attributes
    ----------
    state, adjoint : float
        Of the two PDEs.
    stationarity : float
        Of grad F(u) + alpha (u - reference) - v + mu = 0, where v is h's subgradient at u.
    complementarity : float
        Of the condition that mu is a subgradient, at u, of the L1 term and the bounds.
    """

    state: float
    adjoint: float
    stationarity: float
    complementarity: float

    @property
    def eta(self) -> float:
        """The largest of the four."""
        return max(vars(self).values())

    def _facts(self) -> dict[str, str]:
        return {name: f"{value:.2e}" for name, value in (vars(self) | {"eta": self.eta}).items()}


def kkt_residual(F: Functional, regulariser: Regulariser, at: Control) -> KKTResidual:
    if not F.compiled:
        raise ValueError(f"The KKT residual needs the compiled path, and this tape is replayed, because {F.reason}.")
    F.reset()
    layout = F.layout
    u = F.evaluate(at).values
    regulariser = regulariser.held_at(u)
    state, adjoint = F.engine.residuals()
    rho = 0.0 if min(regulariser.alphas) else Smooth(F).curvature(at)
    v = regulariser.subgradient(u) + rho * u
    at.edge_dual = proximal_point(F, nonsmooth_part(regulariser, v, rho), at).edge_dual
    psi = pointwise(regulariser, v, rho)
    q = regulariser.slope(at)
    # mu is the multiplier that the projection formula gives, so each residual vanishes at a critical point.
    t = psi.minimiser(q)
    mu = psi.c - q - psi.a * t
    projected = psi.minimiser(psi.c - psi.a * u - mu)
    return KKTResidual(state, adjoint, layout.norm(psi.a * (u - t)), layout.norm(u - projected))
