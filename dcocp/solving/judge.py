"""The one place that sets a result's status and optimality.

The loop, the damping and the stages only propose how a run ends. The judge reads the evidence: the residuals at the
control from a fresh PDE solve, whether it is the best feasible one seen, the lower bound, and the user's own model.
"""

import math
from typing import NamedTuple

from dcocp.checks.verify import Verdict
from dcocp.dc.stopping import CONVERGED, Ending
from dcocp.relaxation.claims import GLOBAL, Claim
from dcocp.result import CAUTION

NOT_SHOWN = "not shown"
ENDS_BY_ITSELF = ("converged", "stalled")  # the proposals that the residuals decide between


class Evidence(NamedTuple):
    """What is known of the control that a solve returns.

    Attributes
    ----------
    fault : str or None
        Why it is not a solution to within tol or round-off, or None if it is one.
    failure : str or None
        Why the model cannot be solved at it.
    feasible_is_known : bool
        Whether the solve has seen any feasible control.
    claim : Claim or None
        The lower bound, and what follows if the control is a critical point.
    gap, allowed_gap : float
        f less that bound, and the most that tol and round-off explain.
    closed_gap : float
        The gap that counts as none, if branch and bound has ruled out all other choices; otherwise minus infinity.
    advice : str
        The likely cause, and the cure, if the solve has not converged.
    """

    proposal: Ending
    fault: str | None
    failure: str | None
    feasible_is_known: bool
    claim: Claim | None
    gap: float
    allowed_gap: float
    closed_gap: float
    verdict: Verdict
    advice: str


class Judgement(NamedTuple):
    status: str
    message: str
    optimality: str = NOT_SHOWN
    lower_bound: float = -math.inf


def judge(e: Evidence) -> Judgement:
    if e.verdict.verified is False:
        return Judgement("mismatch", e.verdict.message)
    if e.proposal.status == "unbounded":
        return Judgement(*e.proposal)
    if e.failure or e.claim is None:
        return Judgement("failed", f"{e.proposal.message} But the model fails at this control. {e.failure}")

    status, message = e.proposal
    if status == "infeasible" and e.feasible_is_known:
        status = "stalled"
        message = "The iterates could not get back within the constraints."
    elif status in ENDS_BY_ITSELF and e.fault is None:
        status, message = e.proposal if status == "converged" else ("converged", "The residuals are within tol.")
    elif status == "converged":
        status = "stalled"
        message = str(e.fault)
    if status != CONVERGED.status:
        return Judgement(status, f"{message} {e.advice}".strip(), NOT_SHOWN, e.claim.lower_bound)

    optimality = e.claim.optimality
    if optimality == GLOBAL and e.allowed_gap < e.gap < math.inf:
        optimality = f"critical point of a convex problem, but its bound proves only a gap of {e.gap:.1e}"
    if e.gap <= e.closed_gap:
        optimality = GLOBAL
    elif e.claim.warning:
        message = f"{message} {CAUTION}"
    return Judgement(status, message, optimality, e.claim.lower_bound)
