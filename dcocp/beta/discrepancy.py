"""The discrepancy principle: the largest beta whose misfit is at most a target m.

With x = log beta, that is the root of

    r(x) = log(misfit / m),

which as a rule rises with x. Secant steps bracket it, and Brent's method then narrows the bracket. Neither needs r to
be continuous, so with a nonconvex penalty the search ends at the jump. For a budget, x = -log share. Other terms,
such as one with a reference, can make r least in between. If the steps have passed such a dip, its bottom is sought.
A share that is too small for the constraints has a large r.

References
----------
V. A. Morozov, "On the solution of functional equations by the method of regularization".
R. P. Brent, "Algorithms for Minimization without Derivatives".
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from dcocp.penalties.regulariser import Regulariser
from dcocp.result import GLOBAL, Result

PRECISION = math.log(1.01)  # of x
FIRST_STEP = math.log(10)
STEP_GROWTH = (
    2  # of the longest step allowed, each time; more reaches a far root sooner, and overshoots a near one by more
)
PAST_THE_ROOT = 1.5  # the factor on a secant step, since the misfit levels off towards small betas
DIP = 1e-3  # of the least misfit: if the smallest beta's is no higher than by this, that is the solves' error
BETA_RANGE = 1e12  # the factor from the critical beta beyond which the misfit no longer changes
USABLE = ("converged", "max_iterations", "stalled", "stopped")  # after any other status, the search ends

SolveAt = Callable[[float, Result | None], Result]


class Scale(NamedTuple):
    """The numbers of a path that give the sparsest control, and the least sparse, and the one to try first."""

    sparsest: float
    first: float
    densest: float
    is_counted: bool = False


def scale(regulariser: Regulariser, critical_beta: Callable[[], float], is_constrained: bool) -> Scale:
    budgets = [term.penalty.adapts_beta for term in regulariser.swept_terms()]
    if all(term.penalty.is_counted for term in regulariser.swept_terms()):
        most = max(term.groups.nodes.size for term in regulariser.swept_terms())
        return Scale(1, math.sqrt(most), most, is_counted=True)
    if all(budgets):
        least = 0.5 / regulariser.groups.size
        return Scale(least, math.sqrt(least), 1 - least / 100)
    if any(budgets):
        raise ValueError(
            "misfit cannot be sought here: a path's number is a beta for one control and a share for another, which "
            "move the misfit in opposite ways. Pass betas, or give both the same kind of penalty."
        )
    try:
        critical = critical_beta()
    except (ValueError, RuntimeError):  # there is none, or its solve failed
        critical = 0.0
    first = critical or 1.0
    is_exact = critical and regulariser.is_convex and not is_constrained  # then no larger beta changes the control
    return Scale(first if is_exact else first * BETA_RANGE, first, first / BETA_RANGE)


class _Ended(Exception):
    """A solve has given no misfit to go by."""


class BetaSearch:
    """Calls solve(beta, the nearest result so far).

    Attributes
    ----------
    results : dict
        By x, in the order of the solves.
    """

    def __init__(self, target: float, scale: Scale, solve: SolveAt) -> None:
        self.target = target
        self.solve = solve
        self.results: dict[float, Result] = {}
        self._first = scale.first
        self._is_counted = scale.is_counted
        self._sign = 1 if scale.sparsest > scale.densest else -1
        self._high = self._sign * math.log(scale.sparsest / scale.first)
        self._low = self._sign * math.log(scale.densest / scale.first)
        self._is_finished = False

    def beta(self, x: float) -> float:
        beta = self._first * math.exp(self._sign * x)
        return float(round(beta)) if self._is_counted else beta

    def run(self) -> None:
        from scipy.optimize import brentq

        with suppress(KeyboardInterrupt, _Ended):
            if bracket := self._bracket() or self._bracket_in_a_dip():
                brentq(self._residual, *bracket, xtol=PRECISION, disp=False)
            self._is_finished = True

    def outcome(self) -> tuple[dict[float, Result], str]:
        """Return the results by beta with the chosen one last, and a sentence on that."""
        chosen = self._chosen()
        order = sorted(self.results, key=lambda x: chosen is not None and self.beta(x) == self.beta(chosen))
        return {self.beta(x): self.results[x] for x in order}, self._verdict(chosen)

    @property
    def has_succeeded(self) -> bool:
        chosen = self._chosen()
        if chosen is None or not self._is_finished:
            return False
        return self.results[chosen].converged and self.results[chosen].misfit <= self.target

    def _verdict(self, chosen: float | None) -> str:
        goal = f"the misfit {self.target:.6g}"
        if chosen is None or not self._is_finished:
            return f"The search for {goal} is unfinished, because {self._cause()}"
        result = self.results[chosen]
        beta = f"beta = {self.beta(chosen):.4g}"
        if result.misfit > self.target:
            found = (
                f"No beta that was tried reaches {goal}: the least was {result.misfit:.6g}, at {beta}. Check the noise "
                "level and the model, or lower alpha, or widen the bounds."
            )
        elif chosen == max(self.results):
            found = f"Even {beta} meets {goal} already, so the data may say no more than the noise."
        elif result.optimality != GLOBAL:
            further = "with one fewer" if self._is_counted else "1 % further"
            found = f"{beta} meets {goal}, and a solve {further} did not. Other starts may give other misfits."
        elif self._is_counted:
            found = f"{beta} is the least count that meets {goal}."
        else:
            found = f"{beta} is the {'largest' if self._sign > 0 else 'least share'} that meets {goal}, to 1 %."
        return found + ("" if result.converged else f' Its solve ended as "{result.status}", so that is not certain.')

    def _cause(self) -> str:
        """Say what has ended the search early."""
        for result in reversed(self.results.values()):
            if not self._is_usable(result) and (self._is_finished or not self._is_too_sparse(result)):
                return f'a solve ended as "{result.status}". {result.message}'
        return "of Ctrl-C."

    def _is_too_sparse(self, result: Result) -> bool:
        """Say whether a budget has not been enough for the constraints. No beta has a part in that."""
        return self._sign < 0 and result.status in ("infeasible", "stalled") and any(result.violation)

    def _is_usable(self, result: Result) -> bool:
        return result.status in USABLE and not self._is_too_sparse(result)

    def _chosen(self) -> float | None:
        """Return the largest x that meets the target, or else the one that comes nearest."""
        misfits = {x: result.misfit for x, result in self.results.items() if self._is_usable(result)}
        meeting = [x for x, misfit in misfits.items() if misfit <= self.target]
        return max(meeting) if meeting else min(misfits, key=misfits.__getitem__, default=None)

    def _residual(self, x: float) -> float:
        if x not in self.results:
            nearest = min(self.results, key=lambda known: abs(known - x), default=None)
            same = next((result for known, result in self.results.items() if self.beta(known) == self.beta(x)), None)
            self.results[x] = same or self.solve(self.beta(x), None if nearest is None else self.results[nearest])
        if self._is_too_sparse(self.results[x]):
            return math.log(BETA_RANGE) if self.target > 0 else 1 - self.target
        if self.results[x].status not in USABLE:
            raise _Ended
        misfit = self.results[x].misfit
        if self.target <= 0:  # a cost need not be a sum of squares
            return misfit - self.target
        return math.log(max(misfit / self.target, 1 / BETA_RANGE))

    def _bracket(self) -> tuple[float, float] | None:
        """Walk from the first number until r changes its sign. Return None if it never does."""
        x = 0.0
        r = self._residual(x)
        end = self._low if r > 0 else self._high
        longest = step = FIRST_STEP
        while x != end and (r > 0 or self.results[x].support > 0):
            new = max(x - step, end) if r > 0 else min(x + step, end)
            new_r = self._residual(new)
            if (new_r > 0) != (r > 0):
                return x, new
            slope = (new_r - r) / (new - x)
            longest *= STEP_GROWTH
            step = min(PAST_THE_ROOT * abs(new_r) / slope + PRECISION, longest) if slope > 0 else longest
            x = new
            r = new_r
        return None

    def _bracket_in_a_dip(self) -> tuple[float, float] | None:
        """If the least misfit so far misses the target but is not that of the smallest beta, minimise it nearby."""
        from scipy.optimize import minimize_scalar

        tried = sorted(self.results)
        if (nearest := self._chosen()) is None:
            return None
        i = tried.index(nearest)
        least = self.results[nearest].misfit
        if least <= self.target or self.results[tried[0]].misfit - least <= DIP * abs(least):
            return None
        ends = tried[max(i - 1, 0)], tried[min(i + 1, len(tried) - 1)]
        minimize_scalar(self._residual, bounds=ends, options={"xatol": PRECISION})
        meeting = [x for x in self.results if self._residual(x) <= 0]
        return (max(meeting), min(x for x in self.results if x > max(meeting))) if meeting else None
