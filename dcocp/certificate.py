"""How far a control can be from the global minimum."""

import math
from dataclasses import dataclass

from dcocp.control import verification
from dcocp.control.regulariser import Regulariser
from dcocp.control.relaxation import Relaxation, obstacle
from dcocp.space import Array
from dcocp.subproblem.smooth import Smooth
from dcocp.table import Summary
from dcocp.tape.functional import Functional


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


def certify(model: Functional, rest: Regulariser, u: Array, known: float | None, verify: bool) -> Certificate:
    """Certify a feasible control. `known` is the relaxation's bound, if it has been solved already."""
    solves = model.solves
    model.reset()
    objective, lower_bound = model.value(u) + rest.value(u), -math.inf
    if not (reason := obstacle(model, rest)):
        relaxation = Relaxation(model, rest)
        own = relaxation.try_point(at := Smooth(model, rest.layout).sample(u))
        if known is None and not (own and objective - own.lower <= own.tolerance):
            relaxation.solve()
        lower_bound = max(relaxation.lower_bound, -math.inf if known is None else known)
        solves, verified = model.solves - solves, None
        # The bound rests on F's tangent at the witness, and the objective on F at u.
        points = [at] if relaxation.witness is None or relaxation.witness is at else [at, relaxation.witness]
        for point in points if verify else []:
            verified, message, _ = verification.verify(model, rest, point)
            if verified is False:
                return Certificate(objective, -math.inf, f"of a mismatch. {message}", solves, False)
            if verified is None:
                break
        return Certificate(objective, lower_bound, None, solves, verified)
    return Certificate(objective, lower_bound, reason, model.solves - solves)
