"""The one place that makes a claim. The phases before it only propose how a solve ends.

| Claim | Needs |
|---|---|
| "converged" | The iterations have ended by themselves, and the checker finds the control feasible and stationary. |
| a lower bound | The checker has it from a witness or from signs, and it holds for controls of every size. |
| "global minimum" | Converged, with a gap that tol explains: a convex problem's own, or that of branch and bound. |
| "infeasible" | The control is not feasible, and a ray or branch and bound rules out all, or all up to a size. |

No claim is made if the user's own model disagrees, or if a feasible control refutes a bound.
"""

import math
from typing import NamedTuple

from dcocp.checker.duality import Bound
from dcocp.checks.verify import Verdict
from dcocp.dc.stopping import ENDS_BY_ITSELF, INTERRUPTED, Ending
from dcocp.result import CAUTION, GLOBAL

NOT_SHOWN = "not shown"
POOR = 1e-2  # of the terms in f that hold the control: a critical point whose tangent leaves more gets a warning
FITTED = 1e-3  # of the decrease from the sparsest control: if no more is left to gain, it gets none
RELAX = 'solve(initial="relaxation")'


class Bounds(NamedTuple):
    """The checker's bounds: from the result's own tangent, from the relaxation's witness, and from branch and bound."""

    own: Bound = Bound()
    relaxed: Bound = Bound()
    searched: Bound = Bound()

    @property
    def lower_bound(self) -> float:
        return max(bound.lower_bound for bound in self)

    def are_refuted(self, f: float, slack: float, share: float) -> bool:
        """Say whether a feasible control's f is below one, by more than the constraints' tolerance is worth."""
        return any(bound.lower_bound > f + slack + share * bound.terms for bound in self)


class Evidence(NamedTuple):
    """What is known of the control that a solve returns.

    Attributes
    ----------
    failure : str or None
        Why the model cannot be solved at it. The fields after `f` then mean nothing.
    fault : str or None
        Why it is not a solution to within tol or round-off, or None if it is one.
    advice : str
        The likely cause, and the cure, if the solve has not converged.
    slack : float
        What the constraints' tolerance is worth in f.
    share : float
        Of a bound's terms: the gap that tol explains.
    is_convex, is_minimum : bool
        Whether each critical point here is a global minimum, and whether a duality gap confirms that of this one.
    obstacle : str or None
        Why tangents give no bound.
    excluded_size : float
        A ray rules out the controls up to this size; or only those near this one, if the ray `is_local`.
    hint : str or None
        The starts to try for a better critical point, if the solve has not started from the relaxation.
    is_a_choice : bool
        Whether the penalty has jumps or a budget, so that the start decides the result.
    remarks : tuple of str
        How the searches for a better choice have ended.
    is_exchanged : bool
        Whether exchanges have made the choice, so that the start has not.
    floor : float
        No f is below this, by the signs of its terms.
    decrease : float
        Of f from the sparsest control. It is measured only if the control `may_be_poor` without it.
    """

    proposal: Ending
    verdict: Verdict
    failure: str | None
    fault: str | None
    advice: str
    f: float = math.nan
    is_feasible: bool = False
    slack: float = 0.0
    share: float = 0.0
    bounds: Bounds = Bounds()
    is_convex: bool = False
    is_minimum: bool = False
    obstacle: str | None = None
    excluded_size: float = 0.0
    is_local: bool = False
    hint: str | None = None
    is_a_choice: bool = False
    remarks: tuple[str, ...] = ()
    is_exchanged: bool = False
    floor: float = -math.inf
    decrease: float = 0.0


class Judgement(NamedTuple):
    """The fields of a `Result`, and a sentence that the user should see even without reading that."""

    status: str
    message: str
    optimality: str = NOT_SHOWN
    lower_bound: float = -math.inf
    warning: str | None = None


def judge(e: Evidence) -> Judgement:
    found = _claims(e)
    if not e.remarks or found.optimality == GLOBAL or found.status not in (*ENDS_BY_ITSELF, "infeasible"):
        return found
    if found.status == "converged":
        return found._replace(optimality=". ".join([found.optimality, *e.remarks]))
    return found._replace(message=f"{found.message} {'. '.join(e.remarks)}.")


def _claims(e: Evidence) -> Judgement:
    if e.verdict.verified is False:
        return Judgement("mismatch", e.verdict.message)
    if e.proposal.status == "unbounded":
        return unclaimed(e.proposal)
    if e.failure:
        return Judgement("failed", f"{e.proposal.message} But the model fails at this control. {e.failure}")
    if e.is_feasible and e.bounds.are_refuted(e.f, e.slack, e.share):
        message = refutation(e.f, e.bounds.lower_bound)
        return Judgement("stalled", message, warning=message)
    if e.proposal.status == "infeasible":
        return _infeasible(e)

    lower_bound = max(e.bounds.lower_bound, -math.inf if e.obstacle else e.floor)
    lower_bound = min(lower_bound, e.f) if e.is_feasible else lower_bound
    if e.proposal.status not in ENDS_BY_ITSELF:
        return Judgement(e.proposal.status, f"{e.proposal.message} {e.advice}".strip(), NOT_SHOWN, lower_bound)
    if e.fault:
        cause = e.fault if e.proposal.status == "converged" else e.proposal.message
        return Judgement("stalled", f"{cause} {e.advice}".strip(), NOT_SHOWN, lower_bound)
    message = e.proposal.message if e.proposal.status == "converged" else "The residuals are within tol."
    return _converged(e, message, lower_bound)


def may_be_poor(e: Evidence) -> bool:
    """Say whether the user's start has decided which critical point this is, and a far better one may exist."""
    own, _, searched = e.bounds
    if e.fault or e.is_convex or e.is_exchanged or not e.hint or (e.obstacle and not e.is_a_choice):
        return False
    is_narrow = e.f - e.bounds.lower_bound <= POOR * own.terms + 2 * own.offset_error
    is_fitted = e.f - max(e.bounds.lower_bound, e.floor) <= FITTED * e.decrease
    return not (is_narrow or is_fitted or searched.closes(e.f, e.share))


def unclaimed(ending: Ending) -> Judgement:
    """Return the judgement of a control that has not been examined."""
    return Judgement(ending.status, ending.message)


def after_ctrl_c(status: str, lower_bound: float) -> Judgement | None:
    """Return what a result becomes after a Ctrl-C that came too late to save work. A user's loop has to hear of it."""
    if status in ("failed", "mismatch", "interrupted"):
        return None
    return unclaimed(INTERRUPTED)._replace(lower_bound=lower_bound)


def refutation(f: float, lower_bound: float) -> str:
    return (
        f"A feasible control has f = {f:.10g}, below the bound of {lower_bound:.10g} that dcocp had derived. That is a "
        "fault in dcocp, so nothing is claimed of this control. Please report the problem."
    )


def _infeasible(e: Evidence) -> Judgement:
    searched = e.bounds.searched
    by_search = searched.reach if searched.value == math.inf else 0.0
    if e.is_feasible or not (by_search or e.excluded_size):
        return Judgement("stalled", f"The iterates could not get back within the constraints. {e.advice}".strip())
    size = by_search or e.excluded_size
    if e.is_local and not by_search:
        claim = "No control near this one meets the constraints."
    elif size < math.inf:
        claim = f"No control with values up to {size:.0e} meets the constraints, but a larger one may."
    elif by_search:
        claim = "No control meets the constraints: branch and bound has ruled out every choice that the penalty allows."
    else:
        claim = "No control meets the constraints."
    return Judgement("infeasible", f"{claim} {e.proposal.message}")


def _converged(e: Evidence, message: str, lower_bound: float) -> Judgement:
    searched = e.bounds.searched
    gap = e.f - lower_bound
    is_poor = may_be_poor(e)

    def optimal(words: str) -> Judgement:
        if is_poor:
            return Judgement("converged", f"{message} {CAUTION}", words, lower_bound, f"This is a {words}.")
        return Judgement("converged", message, words, lower_bound)

    if e.is_convex and e.is_minimum:
        return optimal(GLOBAL)
    if searched.closes(e.f, e.share):
        among = f"critical point, and the minimum among the controls with values up to {searched.reach:.0e}"
        return optimal(GLOBAL if searched.reach == math.inf else among)

    within = f"within {gap:.1e} of the global minimum"
    if e.is_convex:
        return optimal(
            f"critical point of a convex problem, {within if gap < math.inf else 'but no gap confirms that'}"
        )
    if e.obstacle and not e.hint:
        return optimal(f"critical point. The relaxation gave the start, but proves nothing, because {e.obstacle}")
    if e.obstacle:
        return optimal(f"critical point; try {e.hint}. No bound is proved, because {e.obstacle}")
    if not e.hint:
        return optimal(f"critical point, {within}" if gap < math.inf else "critical point; no finite bound was found")
    if gap < math.inf and not is_poor:
        return optimal(f"critical point, {within}; {RELAX} may narrow that")
    above = f"up to {gap:.1e} above" if gap < math.inf else "far above"
    return optimal(f"critical point, but f may be {above} the global minimum; try {RELAX}")
