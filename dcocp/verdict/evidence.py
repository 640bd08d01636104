"""Choosing the control that a solve returns, and gathering the evidence on it from new PDE solves."""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Nest
from dcocp.checker import feasible, ray, tangent
from dcocp.checker.duality import Bound
from dcocp.checker.premises import floor, no_relaxation, obstacle
from dcocp.checker.stationary import GRADIENT_ROUND_OFF, TOL_FACTOR, Stationarity
from dcocp.checks.verify import NOT_ASKED, Verdict, verify
from dcocp.constraints.feasibility import Feasibility
from dcocp.constraints.incumbent import Incumbent
from dcocp.constraints.lagrangians import Lagrangian
from dcocp.dc.stopping import ENDS_BY_ITSELF, INTERRUPTED, OUT_OF_TIME, UNBOUNDED, Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.stages.damping import STANDARD_RHO
from dcocp.stages.infeasibility import NO_CHOICE
from dcocp.state import State, Task
from dcocp.tape.functional import Functional
from dcocp.tolerances import CONDITION
from dcocp.verdict.judge import Bounds, Evidence

GLOBAL_GAP = 1e-6  # of a bound's terms: the gap that counts as none, or ten times tol if that is more
FELL_BACK = "The last iterate is not feasible, or is worse, so this is the best feasible control that the solve found."


class Candidate(NamedTuple):
    """A control that may be returned, from a fresh PDE solve. With constraints, its gradient is the Lagrangian's.

    Attributes
    ----------
    failure : str or None
        Why the model cannot be solved there. The state and the cost are then those of a warm start, or not known.
    cost, q : float and ndarray
        F and the quantities.
    allowed : ndarray
        The error that the checker allows in each item of the constraints.
    is_rescued : bool
        Whether the model's own solver fails there, so that the state has been found in shorter steps.
    """

    u: Control
    state: Nest[fd.Function] | None
    failure: str | None = None
    cost: float = math.nan
    q: Array = np.empty(0)
    allowed: Array = np.empty(0)
    is_rescued: bool = False


class Examination:
    """That of the state in which a solve has ended. Each finding is computed once, when it is first asked for."""

    def __init__(self, task: Task, state: State) -> None:
        assert state.ending
        self.task = task
        self.state = state
        self.proposal: Ending = state.ending
        self.cost = task.cost(state)
        # Until the plan is done, any progress is that of a solve without the jumps.
        self.progress = None if state.steps else state.progress
        self.stage = task.stage(state) if self.progress else task.regulariser
        self.stationarity = Stationarity(self.cost, task.regulariser, self.stage)
        self.multipliers = self._multipliers()
        self.lagrangian = self.cost.plus(Lagrangian(task.constraints, self.multipliers) if task.constraints else None)

    def _multipliers(self) -> Array:
        """Return those with which the stage's gradient at the last iterate is the Lagrangian's."""
        term = self.task.term(self.state)
        if term is None:
            return np.zeros_like(self.task.constraints.lower)
        with suppress(SolveFailure):
            if self.progress:
                return term.next_multipliers(self.cost.quantities(self.state.u))
        return term.multipliers

    # The control

    @cached_property
    def candidate(self) -> Candidate:
        """The last iterate if it is a solution, and otherwise the best feasible control, if there is one."""
        if self.fault is None:
            return self._last
        best = self._lowest if self.proposal is UNBOUNDED else self._best_feasible
        candidate = self._fresh(best.copy())
        if candidate.failure and math.isnan(candidate.cost):  # then it is known only from the iterations, if at all
            f = self._incumbent.f if best is self._incumbent.u else self._recorded_f(best)
            return candidate._replace(cost=f - self.stage.value(best.values))
        return candidate

    def _recorded_f(self, u: Control) -> float:
        """With constraints, the history's f holds the multipliers' terms."""
        if self.progress and u is self._lowest and not self.task.constraints:
            return self.progress.iterates.lowest()[1]
        return math.nan

    @cached_property
    def _last(self) -> Candidate:
        """An eps-solution may hold 1e-17 where the exact one holds 0 or a bound. That is mended, within tol."""
        u = self.state.u
        with suppress(SolveFailure):
            u = u if u.evaluated else self.lagrangian.evaluate(u.copy())
            t, is_active = self.stationarity.target(u, self._w, self._standard_rho)
            snapped = np.where(is_active, t, u.values)
            if self.cost.metric.norm(snapped - u.values) <= self._tol * self._size(u):
                return self._fresh(u.like(snapped))
        return self._fresh(u.copy())

    @cached_property
    def _lowest(self) -> Control:
        """The iterate with the lowest f; but a ray is for the last one."""
        u = self.state.u
        if not self.progress:
            return u.like(self.stage.admitted(u.values))
        return u if self.proposal.witness else self.progress.iterates.lowest()[0]

    @cached_property
    def _incumbent(self) -> Incumbent:
        incumbent = Incumbent(self.cost, self.task.regulariser, self.task.feasibility(self.state))
        if self.progress and self.state.incumbent and math.isfinite(self.state.incumbent_f):
            incumbent.u = self.state.incumbent
            incumbent.f = self.state.incumbent_f
        elif self.state.incumbent:
            incumbent.try_out(self.state.incumbent)
        return incumbent

    @cached_property
    def _best_feasible(self) -> Control:
        """The incumbent, once the last point has been offered; or that point, if nothing is feasible."""
        last = (self.progress and self.progress.reached) or self._lowest
        if self.state.incumbent is None or self.state.incumbent is last:
            return last
        incumbent = self._incumbent
        if not incumbent.try_out(last) and incumbent.u is not None:
            incumbent.salvage(last)
        return incumbent.u or last

    def _fresh(self, u: Control) -> Candidate:
        """Solve at u from the model's own guess, so that the result does not rest on what the loop carried along."""
        F = self.lagrangian
        known = Candidate(u, None)
        try:
            if not F.quadratic:  # in case the solve works only from a warm start
                warm = u.like(u.values)
                known = Candidate(u, F.state(warm), None, self.cost.value(warm))
            F.distrust()
            rescues = F.rescues
            state = F.state(F.evaluate(u))
            is_rescued = F.rescues > rescues
            q = F.quantities(u).copy() if self.task.constraints else np.empty(0)  # a task may leave its model's out
            return Candidate(u, state, None, self.cost.value(u), q, self._allowed(u), is_rescued)
        except SolveFailure as failure:
            return known._replace(failure=str(failure))

    def _allowed(self, u: Control) -> Array:
        task = self.task
        if not task.constraints:
            return np.empty(0)
        sensitivity = self.state.sensitivity
        at_origin = sensitivity.at_origin if sensitivity else np.zeros_like(self.multipliers)
        y = self.multipliers * (self.proposal.status in ENDS_BY_ITSELF)
        return feasible.allowed_errors(self.cost, task.regulariser, task.constraints, u, y, at_origin, task.method.tol)

    # Whether it is a solution

    @property
    def _tol(self) -> float:
        return TOL_FACTOR * self.task.method.tol

    @property
    def _least_size(self) -> float:
        return 1.0 if self.task.method.stopping == "paper" else 0.0

    def _size(self, u: Control) -> float:
        return max(self.stationarity.size(u), self._least_size)

    @property
    def _standard_rho(self) -> float:
        return STANDARD_RHO * self.progress.curvature if self.progress else 0.0

    @cached_property
    def _w(self) -> Control:
        """Where h is linearised: at the start of the last step, if that is within tol of its end."""
        u = self.state.u
        trail = self.progress.iterates.trail if self.progress else []
        is_near = trail and self.cost.metric.norm(trail[-1].w.values - u.values) <= self._tol * self._size(u)
        return trail[-1].w if is_near else u

    @cached_property
    def fault(self) -> str | None:
        """Why the last iterate is not a solution, or None if it is one."""
        if self.proposal.status not in ENDS_BY_ITSELF or not self.progress:
            return self.proposal.message
        last = self._last
        u = last.u
        if last.failure:
            return last.failure
        constraints = self.task.constraints
        errors = self._beyond(last, feasible.errors(constraints, last.q, self.multipliers))
        for i in np.flatnonzero(errors):
            return f"A fresh PDE solve finds that {constraints.each[i].name} is off by {errors[i]:.1e}."
        try:
            rho = self.stationarity.damping(u, self._standard_rho)
            residual = self.stationarity.relative_step(u, self._w, rho, self._least_size)
            if not (residual <= self._tol + GRADIENT_ROUND_OFF or self.stationarity.is_round_off(u, self._w)):
                return f"A fresh PDE solve finds a residual of {residual:.1e}."
        except SolveFailure as failure:
            return str(failure)
        if not self._is_admitted(u):
            return "The last iterate is not within the budget."

        f = self._f(last)
        error = max(GRADIENT_ROUND_OFF, CONDITION * self.cost.error, self.task.method.tol**2)
        if f > self._incumbent.f + self._incumbents_slack(last) + error * (
            abs(f) + abs(self.progress.iterates.records[0].f)
        ):
            return "The iterates ended at a critical point that is higher than an earlier control."
        return None

    def _beyond(self, candidate: Candidate, errors: Array) -> Array:
        """Return each constraint's largest error that is not allowed."""
        constraints = self.task.constraints
        return constraints.largest(errors * (errors > constraints.items.spread(candidate.allowed)))

    def _is_admitted(self, u: Control) -> bool:
        r = self.task.regulariser
        return not r.layout.any(r.admitted(r.clip(u.values)) != u.values)

    def _f(self, candidate: Candidate) -> float:
        return candidate.cost + self.stage.value(candidate.u.values)

    def _slack(self, candidate: Candidate) -> float:
        """Return what the constraints' tolerance may be worth in f."""
        constraints = self.task.constraints
        return 2 * float(constraints.items.integrals(abs(self.multipliers)) @ candidate.allowed) if constraints else 0.0

    def _incumbents_slack(self, candidate: Candidate) -> float:
        """The incumbent has met only the iterations' tolerance, which may be the wider one."""
        term = self.task.term(self.state)
        return max(self._slack(candidate), term.with_multipliers(self.multipliers).slack(candidate.u) if term else 0.0)

    def relative_step(self, u: Control) -> float:
        """Return the stationarity that a result shows. It is NaN if neither an alpha nor a damping gives it a scale."""
        if not (u.evaluated and self.stationarity.alpha + self._standard_rho):
            return math.nan
        held = self.task.stage(self.state, u) if self.progress else self.stage.held_at(u.values)
        least_size = self.progress.iterates.least_size if self.progress else 0.0
        return Stationarity(self.cost, self.task.regulariser, held).relative_step(u, u, self._standard_rho, least_size)

    # The evidence

    def evidence(self) -> Evidence:
        """Return all of it but the verdict of the user's own model, whose solves do not count as work."""
        task = self.task
        r = task.regulariser
        candidate = self.candidate
        u = candidate.u
        known = Evidence(self.proposal, NOT_ASKED, candidate.failure, self.fault, self._advice, self._f(candidate))
        if candidate.failure or self.proposal is UNBOUNDED:
            return known
        share = max(GLOBAL_GAP, self._tol)
        is_convex = self.lagrangian.convex and r.is_global(u.values)
        phi = self.proposal.witness
        starts = "the L1 solution" if no_relaxation(r) else 'initial="relaxation"'
        hint = f"other starts, such as {starts}" if self.lagrangian.convex else "other starts"
        return known._replace(
            is_feasible=self._is_feasible,
            slack=self._slack(candidate),
            share=share,
            bounds=self._bounds(),
            is_convex=is_convex,
            is_minimum=is_convex and self.fault is None and self._is_minimum(share),
            obstacle=obstacle(self.lagrangian, r),
            excluded_size=ray.excluded_size(self.cost, r, u, phi) if phi else 0.0,
            is_local=bool(phi) and not self.cost.plus(phi).convex_outer,
            hint=None if self.state.is_from_relaxation else hint,
            is_a_choice=r.jumps or r.has_budget,
            remarks=self.state.remarks,
            is_exchanged=self.state.is_exchanged,
            floor=-math.inf if is_convex else floor(self.cost, r),
        )

    def decrease(self) -> float:
        """Return that of f from the sparsest control, or 0 if the model fails there. This loses the warm start."""
        r = self.task.regulariser
        sparsest = Control(r.layout, r.admitted(r.sparsest()))
        with suppress(SolveFailure):
            return self.cost.value(sparsest) + r.value(sparsest.values) - self._f(self.candidate)
        return 0.0

    @cached_property
    def _is_feasible(self) -> bool:
        candidate = self.candidate
        if candidate.failure:
            return False
        excess = abs(self.task.constraints.excess(candidate.q))
        return self._is_admitted(candidate.u) and not self._beyond(candidate, excess).any()

    def _bounds(self) -> Bounds:
        task = self.task
        r = task.regulariser
        own = relaxed = searched = Bound()
        if not obstacle(self.lagrangian, r):
            own = tangent.bound_at(self.lagrangian, r, self.candidate.u, self.candidate.q)
        with suppress(SolveFailure):
            if self.state.witness:
                relaxed = tangent.bound_from(self.cost, r, task.constraints, self.state.witness)
        if self.state.bound and not obstacle(task.whole, r):  # the solvers' measured error may have grown
            searched = self.state.bound
        return Bounds(own, relaxed, searched)

    def _is_minimum(self, share: float) -> bool:
        assert self.progress
        return self.stationarity.is_minimum(self.candidate.u, self.progress.curvature, share)

    @cached_property
    def _advice(self) -> str:
        """The likely cause of a run that has not converged, and its cure."""
        F = self.cost
        proposal = self.proposal
        fell_back = self.fault and self.task.constraints and self._is_feasible
        fell_back = fell_back and F.layout.any(self.candidate.u.values != self._lowest.values)
        if F.kink_advice or proposal.status not in ENDS_BY_ITSELF or proposal is NO_CHOICE:
            cure = F.kink_advice
        elif F.error:
            cure = "Tighten the PDE solver, or raise tol."
        else:
            cure = None if "Adaptive()" in proposal.message else "The problem is ill-conditioned: raise tol, or alpha."
        return " ".join(filter(None, [FELL_BACK if fell_back else None, cure]))

    def verdict(self) -> Verdict:
        """Ask the user's own model, unless that is not wanted or there is no time."""
        if not self.task.verify:
            return NOT_ASKED
        if self.candidate.failure:
            return Verdict(None, "the solve ended as failed")
        if self.proposal in (INTERRUPTED, OUT_OF_TIME):
            return Verdict(None, f"the solve ended as {self.proposal.status}")
        return verified(self.cost, self.task.regulariser, self.task.feasibility(self.state), self.candidate.u)


def verified(F: Functional, regulariser: Regulariser, feasibility: Feasibility | None, u: Control) -> Verdict:
    """Verify F; or a Lagrangian in which each quantity, active or not, weighs as much as the cost."""
    if feasibility is None:
        return verify(F, regulariser, u if u.evaluated else F.evaluate(u.copy()))
    constraints = feasibility.constraints
    items = constraints.items
    u = u.copy()
    q = F.quantities(u)
    size = abs(F.value(u)) or 1.0
    # A quantity that is zero by cancellation has only its response to the control for a scale.
    scales = np.maximum(items.integrals(abs(q)), items.volumes * feasibility.responses(F.metric.norm(u.values)))
    weights = items.spread(size / np.where(scales > 0, scales, 1) / constraints.siblings)
    probe = F.plus(Lagrangian(constraints, constraints.generic() * weights, q))
    return verify(probe, regulariser, probe.evaluate(u))
