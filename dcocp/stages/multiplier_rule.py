"""When a stage of the method of multipliers is over. `constraints/multipliers.py` has the method."""

import math

import numpy as np

from dcocp.aliases import Array
from dcocp.constraints import multipliers
from dcocp.constraints.feasibility import Feasibility
from dcocp.constraints.incumbent import Incumbent
from dcocp.constraints.lagrangians import Augmented
from dcocp.dc import stopping
from dcocp.dc.iterates import Iterates
from dcocp.dc.stopping import Ending
from dcocp.space import Control
from dcocp.stages.damping import DampedProgram
from dcocp.stages.infeasibility import NO_CHOICE, Infeasibility
from dcocp.stages.rules import StageRule
from dcocp.tolerances import ROUND_OFF

ENOUGH = 0.1  # a stage ends when its gap is this share of what moving the multipliers would change
MOST_STALLS = 3  # stages in a row that neither converge nor halve the residual


class MultiplierRule(StageRule):
    """Updates y and gamma between stages. The present ones are those of the term that the program's F holds."""

    def __init__(self, feasibility: Feasibility, incumbent: Incumbent) -> None:
        self.feasibility = feasibility
        self.incumbent = incumbent
        self.infeasibility = Infeasibility(feasibility, incumbent.regulariser)
        self.F = feasibility.F
        self.items = feasibility.constraints.items

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool | Ending:
        u = iterates.u
        term: Augmented = program.smooth.F.outer
        old = term.dual
        q = self.F.quantities(u)
        met = ~self.items.any(self.feasibility.beyond(u, term.residual(q)) > 0)
        new = multipliers.updated(term, q, met)
        if met.all():
            # A large gamma has found the multipliers, but its noise may hide the last digits of stationarity.
            gammas = np.minimum(old.gammas, np.maximum(self._largest_harmless_gammas(program, u, q), old.first_gammas))
            if ending is stopping.CONVERGED or (gammas >= old.gammas / 2).all():
                return False
            new = new._replace(gammas=gammas)
        else:
            # Multipliers that Step 3 has found are better than the update, for as long as it goes on finding them.
            are_exact = program.has_exact_multipliers
            is_over = bool(ending or (not are_exact and program.gap(u) <= ENOUGH * old.gammas @ new.residuals**2))
            is_stuck = bool((new.residuals > old.residuals / 2)[~met].all())
            proposal = self._infeasible(program, u, is_over, (is_over and is_stuck) or are_exact)
            if proposal or not is_over:
                return proposal or False
            has_stalled = is_stuck and ending not in (None, stopping.CONVERGED)
            new = new._replace(stalls=old.stalls + 1 if has_stalled else 0)
            if new.stalls > MOST_STALLS:
                return False
        program.change_to(self.F.plus(Augmented(self.feasibility, new)), bool((new.gammas == old.gammas).all()))
        return True

    def _infeasible(self, program: DampedProgram, u: Control, is_over: bool, is_stuck: bool) -> Ending | None:
        if self.incumbent.u is not None:
            return None
        # A quantity that is not affine may begin to respond later in the stage.
        ending = self.infeasibility.by_fixed_entries(u) if is_over or is_stuck or self.F.affine else None
        if is_stuck and not ending:
            term = program.smooth.F.outer
            ending = self.infeasibility.by_a_ray(program.regulariser, u, term)
            if ending and program.regulariser.jumps:  # that ray is only for the present choice
                ending = self.infeasibility.by_a_ray(self.incumbent.regulariser, u, term) or NO_CHOICE
        return None if ending and self.incumbent.try_the_sparsest() else ending

    def _largest_harmless_gammas(self, program: DampedProgram, u: Control, q: Array) -> Array:
        """Return the largest gammas at which the quantities' errors leave the gradient accurate to tol."""
        noise = max(ROUND_OFF, self.F.error) * self.items.norms(q) * self.feasibility.sensitivity.slopes
        allowed = self.feasibility.tol * (program.alpha + program.standard_rho) * program.size(u)
        return np.divide(allowed, noise, out=np.full_like(noise, math.inf), where=noise > 0)
