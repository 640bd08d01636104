"""How far a control can be from the global minimum."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dcocp.checker.tangent import bound_at
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.claims import obstacle
from dcocp.relaxation.search import TOLERANCE
from dcocp.space import Control
from dcocp.subproblem.protocols import FunctionalLike
from dcocp.table import Summary

Verifier = Callable[[Control], tuple[bool | None, str, object]]  # whether the model agrees there, and if not, why


class Proof(NamedTuple):
    """A lower bound, and the point whose tangent gives it, if there is one."""

    lower_bound: float
    witness: Control | None


@dataclass(frozen=True, repr=False)
class Certificate(Summary):
    """A proved bound on the discrete problem's global minimum.

    Attributes
    ----------
    objective : float
        f at the certified control.
    lower_bound : float
        No feasible control has a lower f. It is minus infinity if nothing could be proved.
    reason : str or None
        Why nothing could be proved.
    pde_solves : int
        What the certificate cost.
    verified : bool or None
        As in `Result`. If the model disagrees, nothing is proved.
    """

    objective: float
    lower_bound: float
    reason: str | None
    pde_solves: int
    verified: bool | None = None

    @property
    def gap(self) -> float:
        """The most by which any control could lower f."""
        return self.objective - self.lower_bound

    def _facts(self) -> dict[str, str]:
        if self.reason:
            return {"objective": f"{self.objective:.10g}", "lower bound": f"none is proved, because {self.reason}"}
        return {
            "objective": f"{self.objective:.10g}",
            "lower bound": f"{self.lower_bound:.10g}",
            "gap": f"{self.gap:.2e}",
            "PDE solves": str(self.pde_solves),
            "verified": "yes, by a run of the model itself" if self.verified else "no",
        }


def certify(
    F: FunctionalLike,
    regulariser: Regulariser,
    u: Control,
    known: float | None,
    prove: Callable[[], Proof],
    verify: Verifier | None,
) -> Certificate:
    """Certify a feasible control. `prove` finds the best bound, unless that is `known` already."""
    solves_before = F.solves
    F.reset()
    objective = F.value(u) + regulariser.value(u.values)
    reason = obstacle(F, regulariser)
    if not reason and F.layout.any(regulariser.admitted(u.values) != u.values):
        reason = "the penalty does not allow this control"
    if reason:
        return Certificate(objective, -math.inf, reason, F.solves - solves_before)

    lower_bound, witness = _best_bound(F, regulariser, F.evaluate(u), objective, known, prove)
    solves = F.solves - solves_before
    if lower_bound == -math.inf:
        reason = "alpha is 0 and a bound is infinite, and no control was found whose gradient stays below beta"
        return Certificate(objective, -math.inf, obstacle(F, regulariser) or reason, solves)

    verified = None
    if verify:
        # The objective rests on F at u, and the bound on F's tangent at the witness.
        for point in [u] if witness is u else [u, witness]:
            verified, message = verify(point)[:2]
            if verified is False:
                return Certificate(objective, -math.inf, f"of a mismatch. {message}", solves, False)
            if verified is None:
                break
    return Certificate(objective, lower_bound, None, solves, verified)


def _best_bound(
    F: FunctionalLike,
    regulariser: Regulariser,
    u: Control,
    objective: float,
    known: float | None,
    prove: Callable[[], Proof],
) -> tuple[float, Control]:
    """Return the bound, and the point whose tangent gives it. The relaxation is solved only if that could help."""
    own = bound_at(F, regulariser, u)
    if known is not None:
        return max(own.lower, known), u
    if objective - own.lower > TOLERANCE * own.size + 2 * own.noise:
        proof = prove()
        if proof.lower_bound > own.lower:
            return proof.lower_bound, proof.witness or u
    return own.lower, u
