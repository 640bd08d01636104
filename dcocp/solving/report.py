"""From the loop's iterates to a Result."""

import math
import time
from dataclasses import replace

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Mask, Nest
from dcocp.dc.history import History, Record
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import CONVERGED, INTERRUPTED, UNBOUNDED, Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.claims import claim
from dcocp.result import Result
from dcocp.solving import verification
from dcocp.solving.damping import DampedProgram
from dcocp.solving.limits import Lagrangian
from dcocp.solving.multipliers import Multipliers
from dcocp.solving.outcome import verify_all, with_constraints
from dcocp.solving.program import all_but_f, pointwise
from dcocp.space import Control
from dcocp.subproblem.solver import InnerSolver
from dcocp.tape.functional import Functional

RUNNING = Ending("running", "Saved in the middle of a solve. Solve again with this checkpoint to go on.")
NOT_SHOWN = "not shown"
TOL_FACTOR, ROUND_OFF = 10, 1e-10  # a fresh solve confirms a residual up to TOL_FACTOR tol + ROUND_OFF


class Report:
    """Makes the Results of one solve, which begins now."""

    def __init__(
        self, F: Functional, regulariser: Regulariser, method: Method, inner: InnerSolver, rule: Multipliers | None
    ) -> None:
        """`rule` is that of the constraints, if there are any."""
        self.rule = rule
        self.F, self.regulariser, self.method, self.solves_before = F, regulariser, method, F.solves
        self._began = time.perf_counter()
        choices = vars(method) | {"inner": inner}
        self.settings = regulariser.describe() | {name: repr(value) for name, value in choices.items()}
        self.settings |= {"constraints": rule.limits.describe()} if rule else {}
        self.proved: float | None = None  # the relaxation's bound, if the solve starts from that
        self.warning: str | None = None  # that the final point may be poor

    def running(self, program: DampedProgram, iterates: Iterates) -> Result:
        result = self._assessed(program, iterates, RUNNING, u := iterates.u)
        return self._constrained(result, program, u, self.rule.multipliers(u)) if self.rule else result

    def _constrained(self, result: Result, program: DampedProgram, u: Control, multipliers: Array) -> Result:
        assert self.rule is not None
        return with_constraints(result, self.F, self.rule.limits, u, multipliers, program.regulariser.value(u.values))

    def abandoned(self, start: Control, iterates: Iterates | None) -> Result:
        """Report what is known with no further PDE solve, after a Ctrl-C that would not wait."""
        solves = self.F.solves - self.solves_before
        iterates = iterates or Iterates(start, math.nan, math.nan, [Record.at_start(math.nan, solves)])
        u, f = iterates.lowest()
        f = math.nan if self.rule else f  # which holds the multipliers' terms
        result = self._result(iterates, INTERRUPTED, u, f, f - self.regulariser.value(u.values), solves)
        return replace(result, _unverified="the solve was interrupted")

    def final(self, program: DampedProgram, iterates: Iterates, ending: Ending, verify: bool) -> Result:
        """Report on the best control from a fresh solve, which checks the loop's verdict; then ask the model."""
        F, (u, f), state = self.F, iterates.lowest(), None
        if ending is CONVERGED:
            # An eps-solution may hold 1e-17 where the exact one holds 0 or a bound.
            t, pinned = _target(program, iterates.u, iterates.trail[-1].w)
            u = iterates.u.like(np.where(pinned, t, iterates.u.values))
        fresh = u.copy()
        try:
            if self.rule:
                F = F.plus(Lagrangian(self.rule.limits, multipliers := self.rule.multipliers(iterates.u)))
            state = None if F.quadratic else F.state(u)  # in case the solve works only from a warm start
            F.reset()
            state = F.state(F.evaluate(fresh))
        except SolveFailure as failure:
            fresh.knowing(f - program.regulariser.value(u.values), np.full_like(u.values, np.nan))
            if ending is not UNBOUNDED:
                ending = Ending("failed", f"{ending.message} But the model fails at this control. {failure}")
        if ending is CONVERGED:
            ending = self._confirmed(program, iterates, fresh)
        result = self._assessed(program, iterates, ending, fresh, state)
        solved = not F.layout.any(np.isnan(fresh.gradient))
        if solved and ending is not UNBOUNDED:
            lower_bound, optimality, self.warning = claim(F, self.regulariser, fresh, self.proved)
            result = replace(result, lower_bound=lower_bound, optimality=optimality if result.converged else NOT_SHOWN)
        if self.rule and solved:
            result = self._constrained(result, program, fresh, multipliers)
        if not verify:
            verdict = verification.NOT_ASKED
        elif ending is INTERRUPTED or not solved:
            verdict = verification.Verdict(None, f"the solve ended as {ending.status}")
        else:
            verdict = verify_all(self.rule, fresh) if self.rule else verification.verify(F, self.regulariser, fresh)
        return _with_verdict(result, verdict)

    def _confirmed(self, program: DampedProgram, iterates: Iterates, u: Control) -> Ending:
        size = max(1.0 if self.method.stopping == "paper" else 0.0, iterates.least_size)
        residual = _stationarity(program, u, iterates.trail[-1].w, size)
        if residual > TOL_FACTOR * self.method.tol + ROUND_OFF:
            advice = "Tighten the PDE solver, or raise tol."
            return Ending("stalled", f"A fresh PDE solve finds a residual of {residual:.1e}. {advice}")
        if self.rule and (missed := self.rule.missed(u, TOL_FACTOR)):
            return Ending("stalled", f"A fresh PDE solve finds {missed}. Tighten the PDE solver, or raise tol.")
        return CONVERGED

    def _assessed(
        self,
        program: DampedProgram,
        iterates: Iterates,
        ending: Ending,
        u: Control,
        state: Nest[fd.Function] | None = None,
    ) -> Result:
        return replace(
            self._result(iterates, ending, u, program.f(u), u.misfit, program.pde_solves),
            state=state,
            stationarity=_stationarity(program, u, u, iterates.least_size),
        )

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
            history=History.of(iterates.records),
            replay_reason=self.F.reason,
            settings=self.settings,
            _region=u.layout.region(),
            _seconds=max(iterates.seconds, time.perf_counter() - self._began) if ending is INTERRUPTED else 0.0,
        )


def _with_verdict(result: Result, verdict: verification.Verdict) -> Result:
    result = replace(result, verified=verdict.verified, state=result.state if verdict.state is None else verdict.state)
    if verdict.verified is None:
        asked = verdict is not verification.NOT_ASKED
        note = f" The result could not be verified, because {verdict.message}." if asked else ""
        return replace(result, message=result.message + note, _unverified=verdict.message)
    if verdict.verified:
        return result
    return replace(result, status="mismatch", message=verdict.message, optimality=NOT_SHOWN, lower_bound=-math.inf)


def _target(program: DampedProgram, u: Control, w: Control) -> tuple[Array, Mask]:
    """Return the projection formula's values at u, with h linearised at w, and where they are zero or at a bound."""
    regulariser, rho = program.regulariser, program.standard_rho
    psi = pointwise(regulariser, regulariser.subgradient(w.values) + rho * u.values, rho)
    t = psi.minimiser(regulariser.slope(u))
    return t, psi.is_pinned(t)


def _stationarity(program: DampedProgram, u: Control, w: Control, size: float) -> float:
    t, norm = _target(program, u, w)[0], program.space.norm
    distance = norm(t - u.values)
    if (regulariser := program.regulariser).variation:  # there is no projection formula, but the gap bounds its step
        rho = program.standard_rho
        psi = all_but_f(regulariser, regulariser.subgradient(w.values) + rho * u.values, rho)
        distance = math.sqrt(2 * psi.gap(program.space, u) / (program.alpha + rho))
    return distance and distance / max(norm(u.values), norm(t), size)
