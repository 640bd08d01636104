"""Taping a model, and refusing a tape that has missed something, when a problem is built."""

import math
from contextlib import suppress

import firedrake as fd

from dcocp.aliases import Options
from dcocp.checks import probe
from dcocp.checks.lost_parameters import refuse_lost_parameters
from dcocp.checks.pitfalls import warn_of_cell_measures, warn_of_heavy_numbers, warn_of_repeats
from dcocp.checks.probe import INCOMPATIBLE, other_starts
from dcocp.errors import Refusal, SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.tape.functional import Functional
from dcocp.tape.originals import Original, Unsolvable
from dcocp.tolerances import AGREEMENT, LOOSEST_AGREEMENT

NOWHERE = (
    "It fails at other controls within the bounds too. If it can be solved at some control, pass that as reference, "
    "or narrow the bounds to it; replace() can then change either."
)

UNFAITHFUL = (
    "The model's cost at a second control differs from its tape's, so the tape has missed a step. Known causes: "
    "a loop or an if that tests a computed value (use Newton's method, or a fixed count); float(); .dat.data; "
    "numpy.sum, numpy.mean or an array of costs (use Python's sum); a solver's callback that changes data; "
    "annotate=False; a Function from outside the model that it does not reset."
)


def taped(original: Original, regulariser: Regulariser, options: Options | None) -> Functional:
    """Return F, taped at the model's own start or else at the first other control at which it can be solved."""
    layout = regulariser.layout
    try:
        return Functional(original, original.record(), layout, options)
    except (Unsolvable, ArithmeticError) as first:
        for values in other_starts(regulariser):
            other = original.at(layout.nodal(layout.extend(values)))
            if other is None:
                raise
            # A solver object of the user's may be broken by the first failure, which is then the one to report.
            with suppress(Unsolvable, ArithmeticError, fd.PETSc.Error):
                return Functional(other, other.record(), layout, options)
        if isinstance(first, ArithmeticError):  # the model's own, which its traceback explains
            raise
        raise Refusal(f"{first} {NOWHERE}") from first.__cause__


def screen(F: Functional, regulariser: Regulariser) -> None:
    """Test a new model away from the start, if its tape gives cause for doubt. Most tapes cost nothing here."""
    layout = F.layout
    warn_of_cell_measures(F)
    warn_of_heavy_numbers(regulariser)
    warn_of_repeats(F)
    if not (F.recording.may_miss_steps or F.may_be_incompatible):
        return
    try:
        F.evaluate(Control(layout, regulariser.clip(F.taped_at)))
    except SolveFailure:
        return  # a solve from another start may still work
    start, u = probe.away_from_start(F, regulariser)
    move = (u - start).values
    # Where F has a kink at the start, the probe is tiny and may see only round-off. So a larger one must agree.
    for point in (u, u.like(regulariser.clip(start.values + move / min(layout.max(abs(move)) or 1, 1)))):
        try:
            value = F.value(point)
            miss = abs(F.plain_run(point.parts()).cost - value)
        except (fd.ConvergenceError, SolveFailure):
            if point is u and F.may_be_incompatible and F.quadratic:
                raise Refusal(INCOMPATIBLE) from None
            return
        # A missed step alters F's change from the start. Verification judges the finer differences.
        if miss <= LOOSEST_AGREEMENT * abs(value - start.misfit) + probe.refusable(F) * abs(value):
            return
    cause = F.recording.likely_cause or (UNFAITHFUL if F.recording.may_miss_steps else INCOMPATIBLE)
    raise Refusal(cause + F.explanation(point.parts()))


def screen_parameters(F: Functional, regulariser: Regulariser) -> None:
    """Test a new tape with other parameters, if it has any."""
    if not F.parameters:
        return
    try:
        u = probe.away_from_start(F, regulariser)[1]
    except ValueError:
        return  # a solve from another start may still work
    refuse_lost_parameters(F, u)


def with_quantities(F: Functional, regulariser: Regulariser, quantities: list[object]) -> Functional:
    """Return F with other constrained quantities. New ones need a new tape, on which the data must be the same."""
    if list(map(id, quantities)) == list(map(id, F.original.quantities)):
        return F
    other = taped(F.original.with_quantities(quantities), regulariser, F.solver_parameters)
    u = probe.away_from_start(F, regulariser)[1]
    if not math.isclose(other.value(u), u.misfit, rel_tol=AGREEMENT):
        raise ValueError(
            "constraints has new quantities, for which the model must run again, but its data has changed since the "
            "problem was built. Build a new ControlProblem."
        )
    warn_of_repeats(other)
    screen_parameters(other, regulariser)
    return other
