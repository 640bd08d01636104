"""From the loop's iterates to a Result: choosing the control, and gathering the evidence for the judge."""

import math
import time
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Nest
from dcocp.checks import verify as verification
from dcocp.dc.history import History, Record
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import INTERRUPTED, UNBOUNDED, Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.claims import claim
from dcocp.result import Result
from dcocp.solving import residuals
from dcocp.solving.damping import DampedProgram
from dcocp.solving.incumbent import Incumbent
from dcocp.solving.infeasibility import NO_CHOICE
from dcocp.solving.judge import ENDS_BY_ITSELF, NOT_SHOWN, Evidence, judge
from dcocp.solving.lagrangians import Lagrangian
from dcocp.solving.limits import Limits
from dcocp.solving.outcome import verify_all, with_constraints
from dcocp.solving.residuals import ROUND_OFF, TOL_FACTOR
from dcocp.space import Control
from dcocp.subproblem.solver import InnerSolver
from dcocp.tape.functional import Functional

RUNNING = Ending("running", "Saved in the middle of a solve. Solve again with this checkpoint to go on.")
CONDITION = 100  # a solver's residual may cause this much more error in f
# "Global minimum" needs a gap to the bound below this share of f and its decrease, or ten times tol if that is more.
GLOBAL_GAP = 1e-6
FELL_BACK = "The last iterate is not feasible, or is worse, so this is the best feasible control that the solve found."


@dataclass
class Candidate:
    """A control that may be returned, from a fresh PDE solve. With constraints, its gradient is the Lagrangian's."""

    u: Control
    state: Nest[fd.Function] | None = None
    failure: str | None = None


class Report:
    """Makes the Results of one solve, which begins now.

    Attributes
    ----------
    proved : float or None
        The relaxation's bound, if the solve starts from that.
    closed_gap : float
        The gap that counts as none, if branch and bound has closed it.
    solvers : list of str
        The methods that have solved subproblems so far.
    warning : str or None
        That the final point may be poor.
    is_still_relaxing : bool
        Whether the relaxation was interrupted, so that a resumed solve has to go on with it.
    """

    def __init__(
        self, F: Functional, regulariser: Regulariser, limits: Limits | None, method: Method, inner: InnerSolver
    ) -> None:
        self.F = F
        self.regulariser = regulariser
        self.limits = limits
        self.method = method
        self.solves_before = F.solves
        self._began = time.perf_counter()
        choices = vars(method) | {"inner": inner}
        self.settings = regulariser.describe() | {name: repr(value) for name, value in choices.items()}
        self.settings |= {"constraints": limits.describe()} if limits else {}
        self.proved: float | None = None
        self.closed_gap = -math.inf
        self.solvers: list[str] = []
        self.warning: str | None = None
        self.is_still_relaxing = False

    def running(self, program: DampedProgram, iterates: Iterates) -> Result:
        u = iterates.u
        result = self._result(iterates, RUNNING, u, program.f(u), u.misfit, program.pde_solves)
        result = replace(result, stationarity=residuals.stationarity(program, u, u, iterates.least_size))
        return self._constrained(result, program, u, self._multipliers(program, u))

    def relaxing(self, u: Control) -> Result:
        """Report the rounding of a relaxed control, whose f is not known."""
        start = u.like(self.regulariser.admitted(u.values))
        return replace(self.abandoned(start, None), **RUNNING._asdict(), _unverified="the solve had not ended")

    def abandoned(self, start: Control, iterates: Iterates | None) -> Result:
        """Report what is known with no further PDE solve, after a Ctrl-C that would not wait."""
        solves = self.F.solves - self.solves_before
        iterates = iterates or Iterates(start, math.nan, math.nan, [Record.at_start(math.nan, solves)])
        u, f = iterates.lowest()
        f = math.nan if self.limits else f  # which holds the multipliers' terms
        result = self._result(iterates, INTERRUPTED, u, f, f - self.regulariser.value(u.values), solves)
        return replace(result, _unverified="the solve was interrupted")

    def final(
        self, program: DampedProgram, iterates: Iterates, incumbent: Incumbent, proposal: Ending, verify: bool
    ) -> Result:
        """Return the last iterate if it is a solution, and otherwise the best feasible control, if there is one."""
        multipliers = self._multipliers(program, iterates.u)
        F = incumbent.F.plus(Lagrangian(self.limits, multipliers)) if self.limits else incumbent.F
        fault: str | None = proposal.message
        best = iterates.lowest()[0]
        if proposal.status in ENDS_BY_ITSELF:
            w = iterates.trail[-1].w if iterates.trail else iterates.u
            most = TOL_FACTOR * self.method.tol * max(program.norm(iterates.u), self._least_size(iterates))
            candidate = _fresh(F, residuals.snapped(program, program.smooth.evaluate(iterates.u), w, most))
            fault = candidate.failure or self._fault(program, iterates, incumbent, candidate.u, w, multipliers)
        if fault and proposal is not UNBOUNDED:
            best = _best_feasible(incumbent, best, program.smooth.reached)
        if fault:
            candidate = _fresh(F, best.copy())
        u = candidate.u
        if candidate.failure:
            f = incumbent.f if best is incumbent.u else iterates.lowest()[1]
            u.knowing(f - program.regulariser.value(u.values), np.full_like(u.values, np.nan))

        rest = program.regulariser.value(u.values)
        result = self._result(iterates, proposal, u, u.misfit + rest, u.misfit, program.pde_solves)
        stationarity = residuals.stationarity(program, u, u, iterates.least_size)
        found = None
        if not (candidate.failure or proposal is UNBOUNDED):
            found = claim(F, self.regulariser, u, self.proved)
            self.warning = found.warning
            result = self._constrained(result, program, u, multipliers)
        verdict = self._verdict(F, incumbent, candidate, proposal) if verify else verification.NOT_ASKED
        fell_back = fault and best is not iterates.lowest()[0] and self.limits
        judgement = judge(
            Evidence(
                proposal=proposal,
                fault=fault,
                failure=candidate.failure,
                feasible_is_known=incumbent.u is not None,
                claim=found,
                gap=result.objective - (found.lower_bound if found else -math.inf),
                allowed_gap=self._allowed_gap(program, iterates, result.objective, u),
                closed_gap=self.closed_gap,
                verdict=verdict,
                advice=" ".join(filter(None, [FELL_BACK if fell_back else None, self._advice(proposal)])),
            )
        )
        state = candidate.state if verdict.state is None else verdict.state
        result = replace(result, **judgement._asdict(), state=state, stationarity=stationarity)
        return _with_verdict(result, verdict)

    def _multipliers(self, program: DampedProgram, u: Control) -> Array:
        """Return those with which the stage's gradient at u is the Lagrangian's."""
        F = program.smooth.F
        if not self.limits:
            return np.empty(0)
        try:
            return F.outer.next_multipliers(self.F.quantities(u))
        except SolveFailure:
            return F.outer.multipliers

    def _least_size(self, iterates: Iterates) -> float:
        return max(1.0 if self.method.stopping == "paper" else 0.0, iterates.least_size)

    def _fault(
        self,
        program: DampedProgram,
        iterates: Iterates,
        incumbent: Incumbent,
        u: Control,
        w: Control,
        multipliers: Array,
    ) -> str | None:
        """Say why u, which is the last iterate from a fresh PDE solve, is not a solution."""
        F = incumbent.F
        allowance = 0.0  # what the constraints' tolerance may be worth in f
        feasibility = incumbent.feasibility
        if feasibility:
            limits = feasibility.limits
            term = program.smooth.F.outer.with_multipliers(multipliers)
            errors = feasibility.beyond(u, term.residual(F.quantities(u)), TOL_FACTOR)
            round_off = ROUND_OFF * limits.items.spread(feasibility.responses(feasibility.stride))
            errors = limits.largest(errors * (errors > round_off))
            for i in np.flatnonzero(errors):
                return f"A fresh PDE solve finds that {limits.each[i].name} is off by {errors[i]:.1e}."
            allowance = 2 * TOL_FACTOR * float(limits.items.integrals(abs(multipliers)) @ feasibility.allowed(u))
        f = F.value(u) + self.regulariser.value(u.values)
        residual = residuals.stationarity(program, u, w, self._least_size(iterates))
        if residual > TOL_FACTOR * self.method.tol + ROUND_OFF:
            if residuals.relative_residual(program, F, u, w) > ROUND_OFF:
                return f"A fresh PDE solve finds a residual of {residual:.1e}."
        if program.space.any(self.regulariser.admitted(u.values) != u.values):
            return "The last iterate is not within the budget."
        noise = max(ROUND_OFF, CONDITION * F.error, self.method.tol**2) * (abs(f) + abs(iterates.records[0].f))
        if f > incumbent.f + allowance + noise:
            return "The iterates ended at a critical point that is higher than an earlier control."
        return None

    def _allowed_gap(self, program: DampedProgram, iterates: Iterates, f: float, u: Control) -> float:
        size = abs(f) + abs(iterates.records[0].f - f) + (program.alpha + program.standard_rho) * program.norm(u) ** 2
        return max(GLOBAL_GAP, TOL_FACTOR * self.method.tol) * size

    def _advice(self, proposal: Ending) -> str | None:
        """Name the likely cause of a run that has not converged, and its cure."""
        if self.F.kink_advice or proposal.status not in ENDS_BY_ITSELF or proposal is NO_CHOICE:
            return self.F.kink_advice
        if self.F.error:
            return "Tighten the PDE solver, or raise tol."
        return None if "Adaptive()" in proposal.message else "The problem is ill-conditioned: raise tol, or alpha."

    def _verdict(
        self, F: Functional, incumbent: Incumbent, candidate: Candidate, proposal: Ending
    ) -> verification.Verdict:
        if proposal is INTERRUPTED or candidate.failure:
            return verification.Verdict(None, f"the solve ended as {'failed' if candidate.failure else 'interrupted'}")
        if incumbent.feasibility:
            return verify_all(incumbent.feasibility, self.regulariser, candidate.u)
        return verification.verify(F, self.regulariser, candidate.u)

    def _constrained(self, result: Result, program: DampedProgram, u: Control, multipliers: Array) -> Result:
        if not self.limits:
            return result
        return with_constraints(result, self.F, self.limits, u, multipliers, program.regulariser.value(u.values))

    def _result(self, iterates: Iterates, ending: Ending, u: Control, f: float, misfit: float, solves: int) -> Result:
        return Result(
            control=u.functions,
            state=None,
            objective=f,
            misfit=misfit,
            status=ending.status,
            message=ending.message,
            optimality=NOT_SHOWN,
            stationarity=math.nan,
            support=self.regulariser.support(u.values),
            iterations=iterates.k,
            pde_solves=solves,
            solvers=list(self.solvers),
            history=History.of(iterates.records),
            replay_reason=self.F.reason,
            settings=self.settings,
            _region=u.layout.region(),
            _seconds=max(iterates.seconds, time.perf_counter() - self._began) if ending is INTERRUPTED else 0.0,
        )


def _fresh(F: Functional, u: Control) -> Candidate:
    """Solve at u with no warm start, so that the result does not rest on what the loop carried along."""
    state = None
    try:
        state = None if F.quadratic else F.state(u.like(u.values))  # in case the solve works only from a warm start
        F.reset()
        return Candidate(u, F.state(F.evaluate(u)))
    except SolveFailure as failure:
        return Candidate(u, state, str(failure))


def _best_feasible(incumbent: Incumbent, lowest: Control, reached: Control | None) -> Control:
    """Return the incumbent, once the latest points have been offered; or the lowest iterate if nothing is feasible."""
    last = reached or lowest
    try:
        if not incumbent.offer(last) and incumbent.u is not None:
            incumbent.salvage(last)
    except SolveFailure:
        last = lowest
    return incumbent.u or last


def _with_verdict(result: Result, verdict: verification.Verdict) -> Result:
    if verdict.verified is not None:
        return replace(result, verified=verdict.verified)
    note = "" if verdict is verification.NOT_ASKED else f" The result could not be verified, because {verdict.message}."
    return replace(result, message=result.message + note, _unverified=verdict.message)
