"""The paper's KKT residual."""

from dataclasses import dataclass

from dcocp.control.regulariser import Regulariser
from dcocp.space import Array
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


def kkt_residual(model: Functional, rest: Regulariser, u: Array) -> KKTResidual:
    if not model.compiled:
        raise ValueError(
            f"The KKT residual needs the compiled path, and this tape is replayed, because {model.reason}."
        )
    model.reset()
    smooth, layout = Smooth(model, model.layout), model.layout
    at = smooth.sample(u)
    state, adjoint = model.engine.residuals()
    rho = 0.0 if min(rest.alphas) else smooth.curvature(at)
    psi = rest.pointwise(rest.subgradient(u) + rho * u, rho)
    # mu is the multiplier that the projection formula gives, so each residual vanishes at a critical point.
    t = psi.minimiser(at.gradient)
    mu = psi.c - at.gradient - psi.a * t
    projected = psi.minimiser(psi.c - psi.a * u - mu)
    return KKTResidual(state, adjoint, layout.norm(psi.a * (u - t)), layout.norm(u - projected))
