"""Constraints by the method of multipliers: each stage runs I-ADCA on an augmented Lagrangian."""

import math
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Json, Mask
from dcocp.dc import stopping
from dcocp.dc.iterates import Iterates
from dcocp.dc.stopping import Ending
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.damping import DampedProgram
from dcocp.solving.influence import NOISE, Influence, slope
from dcocp.solving.limits import Augmented, Limits
from dcocp.solving.stages import StageRule
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional

# The first gamma gives a constraint so many times f's curvature. It then grows by a factor, unless a stage cut the
# residual to a share. A large gamma costs CG one step for each constrained value, so with few it can be much bolder.
# But if F is not convex, it narrows the valley along which the control has far to go.
FEW = 10
BOLD, WARY, GENTLE = (100, 10, 0.03), (10, 4, 0.3), (0.1, 4, 0.3)
LOOSE = 0.1  # a stage ends when its gap is this share of what moving the multipliers would change
REACH = 1e3  # constraints count as infeasible if no control up to this many times larger could help
HOPELESS = 1e-3  # that is, could remove this share of the squared violation
MOST_STALLS = 3


class Multipliers(StageRule):
    """Updates the multipliers between stages, and raises an item's gamma if its residual falls slowly.

    Attributes
    ----------
    term : Augmented
        That of the present stage.
    """

    def __init__(self, F: Functional, regulariser: Regulariser, limits: Limits, tol: float) -> None:
        self.F, self.regulariser, self.limits, self.tol = F, regulariser, limits, tol
        self.items = items = limits.items
        self._residuals = np.full(len(items), math.inf)  # at the end of the last stage
        pace = [WARY if limit.space.size > FEW else BOLD if F.convex else GENTLE for limit in limits.each]
        self._stiffness, self._growth, self._good_rate = np.array(pace)[items.owners].T
        self._stalls, self._volumes = 0, items.integrals(1.0)

    def begin(self, program: DampedProgram, start: Control) -> None:
        self._start = start
        if not hasattr(self, "term"):
            self.prepare(start)
        self._residuals = np.full_like(self._residuals, math.inf)
        self._use(program, self.term, start)

    def prepare(self, start: Control) -> Functional:
        """Choose the first gammas from the problem's own scales. Return the first stage's F."""
        F, limits, items = self.F, self.limits, self.items
        start = start if start.evaluated else F.evaluate(start.copy())
        q, curvature = F.quantities(start), min(self.regulariser.alphas) + Smooth(F).curvature(start)
        self._influence = Influence(F, limits, self.regulariser, start)
        self._stride = F.layout.norm(start.gradient) / curvature
        # An item's slope costs an adjoint solve, so those of a long list share one until that matters.
        self._shared = np.bincount(items.owners)[items.owners] > FEW
        self._slopes = self._sensitivities(start)
        if not F.affine:  # such a quantity may not respond at the start, as a square does not at zero
            with suppress(SolveFailure):
                ahead = start.like(self.regulariser.clip(start.values - start.gradient / curvature))
                self._slopes = np.maximum(self._slopes, self._sensitivities(ahead))
        # If it responds at neither point, its size or the way to its nearest bound gives the scale, beside f.
        room = -items.largest(-abs(q - limits.nearest(q)), -math.inf)
        room = items.spread(np.where(np.isfinite(room), room, 0))
        distances = items.norms(np.maximum(abs(limits.excess(q)), np.maximum(abs(q), room)))
        size = abs(start.misfit) + curvature * self._stride**2
        with np.errstate(divide="ignore", invalid="ignore"):
            gammas = self._stiffness * np.fmin(curvature / self._slopes**2, REACH * (size or np.nan) / distances**2)
        self._first = np.where(np.isfinite(gammas), gammas, 1.0)
        self.term = Augmented(limits, np.zeros_like(q), self._first)
        return F.plus(self.term)

    def _sensitivities(self, u: Control) -> Array:
        items, slopes = self.items, np.zeros(len(self.items))
        groups = np.where(self._shared, -1 - items.owners, np.arange(len(items)))
        for group in np.unique(groups):
            slopes[groups == group] = slope(self.F, self.limits, u, items.spread(groups == group))
        return slopes

    def _use(self, program: DampedProgram, term: Augmented, u: Control) -> None:
        program.smooth.change_to(self.F.plus(term), term is not self.term and (term.gammas == self.term.gammas).all())
        self.term = term
        u.forget()
        program.smooth.evaluate(u)

    def multipliers(self, u: Control) -> Array:
        """Return the multipliers with which the stage's gradient at u is the Lagrangian's."""
        return self.term.next_multipliers(self.F.quantities(u))

    def responses(self, u: Control) -> Array:
        """Return the size of what u adds to each item, as an integral."""
        return self._slopes * self.F.layout.norm(u.values) * np.sqrt(self._volumes)

    def beyond(self, u: Control, errors: Array, slack: float = 1) -> Array:
        """Return the size of those errors in the quantities that are too large, and 0 for the others.

        An entry may be off by `slack` times tol times its item's size. Against a bound of zero, that size may vanish
        by cancellation, so what u adds to the item counts too.
        """
        items, q, errors, tol = self.items, self.F.quantities(u), abs(errors), slack * self.tol
        large = errors > tol * items.spread(items.largest(abs(q)))

        def excused() -> Mask:
            return (self.limits.nearest(q) == 0) & (errors <= tol * items.spread(self.responses(u) / self._volumes))

        for i in np.flatnonzero(self._shared & items.any(large & excused())):
            self._slopes[i] = slope(self.F, self.limits, u, items.spread(np.arange(len(items)) == i))
            self._shared[i] = False
        return errors * (large & ~excused())

    def missed(self, u: Control, slack: float) -> str | None:
        """Name a constraint whose residual at u is above `slack` times what is allowed."""
        residuals = self.limits.largest(self.beyond(u, self.term.residual(self.F.quantities(u)), slack))
        over = np.flatnonzero(residuals)
        return f"that {self.limits.each[over[0]].name} is off by {residuals[over[0]]:.1e}" if len(over) else None

    def advance(self, program: DampedProgram, iterates: Iterates, ending: Ending | None) -> bool | Ending:
        limits, term, u = self.limits, self.term, iterates.u
        q = self.F.quantities(u)
        residual = term.residual(q)
        residuals, met = self.items.norms(residual), self.items.largest(self.beyond(u, residual)) == 0
        if met.all():
            # A large gamma has found the multipliers, but its noise may hide the last digits of stationarity.
            gammas = np.minimum(term.gammas, np.maximum(self._quiet(program, u, q), self._first))
            if ending is stopping.CONVERGED or (gammas >= term.gammas / 2).all():
                return False
        else:
            is_over = ending or program.gap(u) <= LOOSE * term.gammas @ residuals**2
            # A quantity that is not affine may begin to respond later in the stage.
            if (is_over or self.F.affine) and (culprit := self._out_of_reach(u)):
                return culprit
            if not is_over:
                return False
            stuck = (residuals > self._residuals / 2)[~met].all()
            if stuck and (culprit := self.infeasible(program.regulariser, u)):
                return culprit
            self._stalls = self._stalls + 1 if stuck and ending not in (None, stopping.CONVERGED) else 0
            if self._stalls > MOST_STALLS:
                return False
            gammas = self._stiffened(residuals, met)
        self._residuals = residuals
        self._use(program, Augmented(limits, term.next_multipliers(q), gammas), u)
        return True

    def _stiffened(self, residuals: Array, met: Mask) -> Array:
        slow = ~met & (residuals > self._good_rate * self._residuals)
        return np.maximum(self.term.gammas * np.where(slow, self._growth, 1), self._first)

    def after(self, u: Control, negligible: float) -> Functional | None:
        """Return the next stage's F, given this one's minimiser; or None if it would change f too little."""
        q, term = self.F.quantities(u), self.term
        residuals, multipliers = self.items.norms(term.residual(q)), term.next_multipliers(q)
        changes = self.items.integrals(abs(multipliers * term.residual(q)))
        met = np.maximum(changes, term.gammas * residuals**2) <= negligible
        if met.all() or self._out_of_reach(u) or self.infeasible(self.regulariser, u):
            return None
        self.term, self._residuals = Augmented(self.limits, multipliers, self._stiffened(residuals, met)), residuals
        return self.F.plus(self.term)

    def _quiet(self, program: DampedProgram, u: Control, q: Array) -> Array:
        """Return the largest gammas at which the quantities' errors leave the gradient accurate to tol."""
        noise = max(NOISE, self.F.error) * self.items.norms(q) * self._slopes
        return self.tol * (program.alpha + program.standard_rho) * program.norm(u) / np.maximum(noise, 1e-300)

    def _typical(self, u: Control, excess: Array) -> float:
        """Return the size of a control's values: those of u, or those that the cost or the constraints call for."""
        space, needed = self.F.layout, self.items.norms(excess) / np.where(self._slopes > 0, self._slopes, math.inf)
        return max(space.max(abs(u.values)), max(needed.max(), self._stride) / math.sqrt(space.volume))

    def _out_of_reach(self, u: Control) -> Ending | None:
        """Test whether a constraint is violated where the control has no influence."""
        limits, excess = self.limits, self.limits.excess(self.F.quantities(u))
        errors = self.beyond(u, excess)
        fixed = self._influence.fixed(u, errors > 0, self._typical(u, errors), self._slopes)
        violations = limits.largest(errors * fixed)
        if not (names := [f"{limits.each[i].name} by {violations[i]:.3g}" for i in np.flatnonzero(violations)]):
            return None
        return Ending(
            "infeasible",
            f"Every control{'' if self.F.affine else ' near this one'} violates {', and '.join(names)}, where the "
            "control has no influence, as at Dirichlet nodes or in an initial state. Relax the limit there, or lift "
            "it with a bound of infinity.",
        )

    def infeasible(self, regulariser: Regulariser, u: Control) -> Ending | None:
        """Test whether u minimises the weighted squared violation V. If V is convex, its tangent proves that."""
        limits, space, q = self.limits, regulariser.layout, self.F.quantities(u)
        excess = limits.excess(q)
        weighted = self.items.spread(self.term.gammas) * excess
        if not (squared := limits.inner(weighted, excess)):
            return None
        gradient = self.F.pull_back(u, limits.weights * weighted)
        reach = REACH * self._typical(u, excess)
        best = regulariser.clip(u.values - reach * np.sign(gradient))
        if space.inner(gradient, u.values - best) > HOPELESS * squared / 2:
            return None
        violations = limits.largest(self.beyond(u, excess))
        if not violations.any():
            return None
        order = np.argsort(-violations / np.maximum(limits.largest(np.maximum(abs(q), abs(q - excess))), 1e-300))
        names = [f"{limits.each[i].name} by {violations[i]:.3g}" for i in order if violations[i]]
        where = "" if self.F.plus(self.term).convex_outer and not regulariser.jumps else " near this one"
        is_boxed_in = reach * space.integral(abs(gradient)) > HOPELESS * squared / 2
        return Ending(
            "infeasible",
            f"No control{where} meets the constraints. This one violates them least: {', and '.join(names)}. "
            + ("Relax that, or widen the control's bounds." if is_boxed_in else "Relax that."),
        )

    def facts(self, program: DampedProgram) -> Json:
        own = {"gammas": self.term.gammas, "first": self._first, "slopes": self._slopes, "residuals": self._residuals}
        own |= {"stalls": np.array(self._stalls), "stride": np.array(self._stride), "shared": self._shared}
        return {"constraints": {name: values.tolist() for name, values in own.items()}}

    def rows(self) -> dict[str, tuple[Array, Array]]:
        each = enumerate(self.limits.each)
        return {f"multipliers_{i}": (limit.space.positions(), self.term.multipliers[limit.part]) for i, limit in each}

    def restore(self, program: DampedProgram, facts: Json) -> None:
        own = {name: np.array(values) for name, values in facts["constraints"].items()}
        if "shared" in own:
            self._first, self._slopes, self._shared = own["first"], own["slopes"], own["shared"]
            self._residuals = own["residuals"]
        else:  # an older file has one gamma for each constraint, and scales that a far bound may have spoilt
            own["gammas"] = own["gammas"][self.items.owners]
        self._stalls, self._stride = int(own["stalls"]), float(own["stride"])
        multipliers = [facts[f"multipliers_{i}"] for i in range(len(self.limits.each))]
        self._use(program, Augmented(self.limits, np.concatenate(multipliers), own["gammas"]), self._start)
