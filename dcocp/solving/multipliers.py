"""Constraints by the augmented Lagrangian method, which is the method of multipliers.

Each stage runs I-ADCA on f plus the term of `lagrangians.Augmented`, for fixed multipliers y and penalty parameters
gamma. Then y <- y+, and an item's gamma grows unless its residual has fallen enough. The first gamma is

    gamma = stiffness * curvature of f / slope^2,

which gives the item so many times f's curvature. For a convex problem, Step 3's interior point method may find the
exact multipliers of each subproblem (`subproblem/interior.py`). The residual is then zero, and one stage does.

References
----------
Rockafellar, "Augmented Lagrangians and applications of the proximal point algorithm in convex programming".
Birgin and Martínez, "Practical Augmented Lagrangian Methods for Constrained Optimization", Algorithm 4.1.
"""

import math
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Json, Mask
from dcocp.dc import stopping
from dcocp.dc.iterates import Iterates
from dcocp.dc.stopping import Ending
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.damping import DampedProgram
from dcocp.solving.feasibility import NOISE, Feasibility
from dcocp.solving.incumbent import Incumbent
from dcocp.solving.infeasibility import NO_CHOICE, Infeasibility
from dcocp.solving.lagrangians import Augmented
from dcocp.solving.stages import Rows, StageRule
from dcocp.space import Control


class Schedule(NamedTuple):
    """A larger gamma needs fewer stages, but makes each harder."""

    stiffness: float
    growth: float  # of gamma, after a slow stage
    rate: float  # a stage is slow if it leaves more than this share of the residual


FEW = 10  # values; each active one costs CG a step, so with few a large gamma is nearly free
FOR_MANY = Schedule(stiffness=10, growth=4, rate=0.3)
FOR_FEW = Schedule(stiffness=100, growth=10, rate=0.03)
FOR_FEW_NONCONVEX = Schedule(stiffness=0.1, growth=4, rate=0.3)  # more narrows a valley along which u has far to go

STIFFEST = 1e3  # a violation as large as the quantity costs at most so many times f's size, in the first stage
LOOSE = 0.1  # a stage ends when its gap is this share of what moving the multipliers would change
MOST_STALLS = 3  # stages in a row that neither converge nor halve the residual


class Multipliers(StageRule):
    """Updates y and gamma between stages. The present ones are those of the term that F holds."""

    def __init__(self, feasibility: Feasibility, regulariser: Regulariser, incumbent: Incumbent | None = None) -> None:
        limits = feasibility.limits
        self.feasibility = feasibility
        self.infeasibility = Infeasibility(feasibility, regulariser)
        self.incumbent = incumbent
        self.F = feasibility.F
        self.regulariser = regulariser
        self.limits = limits
        few = FOR_FEW if self.F.convex else FOR_FEW_NONCONVEX
        schedules = [FOR_MANY if limit.space.size > FEW else few for limit in limits.each]
        self._stiffness, self._growth, self._rate = np.array(schedules)[limits.owners].T
        self._first = self._first_gammas()
        self._residuals = np.full(len(limits.items), math.inf)  # at the end of the last stage
        self._stalls = 0
        self.first_term = self.term(np.zeros_like(feasibility.q), self._first)

    def _first_gammas(self) -> Array:
        scales = self.feasibility
        sizes = self.limits.sizes(scales.q)
        ones = np.ones_like(sizes)
        gain = scales.curvature * scales.stride**2  # about how far the cost can fall
        with np.errstate(divide="ignore", invalid="ignore"):
            gammas = self._stiffness * scales.curvature / scales.slopes**2
            if not self.F.plus(Augmented(scales, 0 * scales.q, ones, ones)).convex_outer:
                # Such a slope may be huge far away. Breaking the limit by its own size must still cost all that gain.
                gammas = np.fmax(gammas, np.where(sizes > 0, gain / sizes**2, 0))
            gammas = np.fmin(gammas, self._stiffness * STIFFEST * (abs(scales.cost) + gain or np.nan) / sizes**2)
        return np.where(np.isfinite(gammas), gammas, 1.0)

    def term(self, multipliers: Array, gammas: Array) -> Augmented:
        return Augmented(self.feasibility, multipliers, gammas, self._first)

    def begin(self, program: DampedProgram, start: Control) -> None:
        self._residuals = np.full_like(self._residuals, math.inf)
        program.smooth.change_to(self.F.plus(self.first_term))

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool | Ending:
        u = iterates.u
        term = program.smooth.F.outer
        q = self.F.quantities(u)
        residual = term.residual(q)
        residuals = self.limits.items.norms(residual)
        met = ~self.limits.items.any(self.feasibility.beyond(u, residual) > 0)
        if met.all():
            # A large gamma has found the multipliers, but its noise may hide the last digits of stationarity.
            gammas = np.minimum(term.gammas, np.maximum(self._largest_quiet_gammas(program, u, q), self._first))
            if ending is stopping.CONVERGED or (gammas >= term.gammas / 2).all():
                return False
        else:
            # Multipliers that Step 3 has found are better than the update, for as long as it goes on finding them.
            is_over = bool(ending) or (not term.is_exact and program.gap(u) <= LOOSE * term.gammas @ residuals**2)
            stuck = bool((residuals > self._residuals / 2)[~met].all())
            verdict = self._infeasible(program, u, is_over, (is_over and stuck) or term.is_exact)
            if verdict or not is_over:
                return verdict or False
            self._stalls = self._stalls + 1 if stuck and ending not in (None, stopping.CONVERGED) else 0
            if self._stalls > MOST_STALLS:
                return False
            gammas = self._grown(term, residuals, met)
        self._residuals = residuals
        same_gammas = bool((gammas == term.gammas).all())
        program.smooth.change_to(self.F.plus(self.term(term.next_multipliers(q), gammas)), same_gammas)
        return True

    def _infeasible(self, program: DampedProgram, u: Control, is_over: bool, is_stuck: bool) -> Ending | None:
        if self.incumbent and self.incumbent.u is not None:
            return None
        # A quantity that is not affine may begin to respond later in the stage.
        ending = self.infeasibility.by_fixed_entries(u) if is_over or self.F.affine else None
        if is_stuck and not ending:
            ending = self.infeasibility.by_a_ray(program.regulariser, u, program.smooth.F.outer)
            if ending and program.regulariser.jumps:  # that ray is only for the present choice
                ending = self.infeasibility.by_a_ray(self.regulariser, u, program.smooth.F.outer) or NO_CHOICE
        if ending and self.incumbent and self.incumbent.try_the_sparsest():
            return None
        return ending

    def _grown(self, term: Augmented, residuals: Array, met: Mask) -> Array:
        slow = ~met & (residuals > self._rate * self._residuals)
        return np.maximum(term.gammas * np.where(slow, self._growth, 1), self._first)

    def next_term(self, term: Augmented, u: Control, negligible: float) -> Augmented | None:
        """Return the relaxation's next term, given this one's minimiser; or None if it would change f too little."""
        items = self.limits.items
        q = self.F.quantities(u)
        residual = term.residual(q)
        residuals = items.norms(residual)
        multipliers = term.next_multipliers(q)
        met = np.maximum(items.integrals(abs(multipliers * residual)), term.gammas * residuals**2) <= negligible
        if (
            met.all()
            or self.infeasibility.by_fixed_entries(u)
            or self.infeasibility.by_a_ray(self.regulariser, u, term)
        ):
            return None
        gammas = self._grown(term, residuals, met)
        self._residuals = residuals
        return self.term(multipliers, gammas)

    def _largest_quiet_gammas(self, program: DampedProgram, u: Control, q: Array) -> Array:
        """Return the largest gammas at which the quantities' errors leave the gradient accurate to tol."""
        noise = max(NOISE, self.F.error) * self.limits.items.norms(q) * self.feasibility.slopes
        allowed = self.feasibility.tol * (program.alpha + program.standard_rho) * program.norm(u)
        return np.divide(allowed, noise, out=np.full_like(noise, math.inf), where=noise > 0)

    def facts(self, program: DampedProgram) -> Json:
        scales = self.feasibility
        own = {
            "gammas": program.smooth.F.outer.gammas.tolist(),
            "first": self._first.tolist(),
            "slopes": scales.slopes.tolist(),
            "residuals": self._residuals.tolist(),
            "stalls": self._stalls,
            "stride": scales.stride,
            "curvature": scales.curvature,
        }
        return {"constraints": own}

    def rows(self, program: DampedProgram) -> Rows:
        multipliers = program.smooth.F.outer.multipliers
        each = enumerate(self.limits.each)
        return {f"multipliers_{i}": (limit.space.positions, multipliers[limit.part]) for i, limit in each}

    def restore(self, program: DampedProgram, facts: Json) -> None:
        own = facts["constraints"]
        gammas = np.array(own["gammas"])
        if "shared" not in own and "curvature" not in own:
            # Early files of version 2 have one gamma for each constraint, and scales that a far bound may have spoilt.
            gammas = gammas[self.limits.owners]
        elif facts["same_metric"]:
            self._first = np.array(own["first"])
            self._residuals = np.array(own["residuals"])
            self.feasibility.slopes = np.array(own["slopes"])
            self.feasibility.stride = own["stride"]
            self.feasibility.curvature = own.get("curvature", self.feasibility.curvature)
        self._stalls = own["stalls"]
        multipliers = np.concatenate([facts[f"multipliers_{i}"] for i in range(len(self.limits.each))])
        program.smooth.change_to(self.F.plus(self.term(multipliers, gammas)))
