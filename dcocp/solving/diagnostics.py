"""What can be learnt of a problem before it is solved: checks of its tape and derivatives."""

import logging
import math
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Options
from dcocp.elements import has_positive_basis
from dcocp.errors import Refusal, SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.lost_parameters import refuse_lost_parameters
from dcocp.space import Control
from dcocp.space.nests import leaves
from dcocp.subproblem.smooth import Smooth
from dcocp.table import Summary
from dcocp.tape.facets import only_on_facets
from dcocp.tape.functional import Functional
from dcocp.tape.originals import Original, Unsolvable

logger = logging.getLogger("dcocp")
LEAST_GRADIENT_ORDER, LEAST_HESSIAN_ORDER = 1.8, 2.7  # 90 % of the true orders
AGREEMENT = 1e-6  # the relative difference up to which two ways to compute F agree
OF_THE_CHANGE = 1e-4  # of F's change from the start, which a missed step would alter by more
CONDITION = 100  # a solver's residual may cause this much more error in F
ROUND_OFF, MARGIN = 1e-12, 10  # a Taylor remainder below this share of F's size, or this many residuals, is noise
TAYLOR_STEPS = 5
TAYLOR_FACTOR = 4
MOST_PROBES, NEARER = 12, 10  # a probe that fails moves this much nearer to the start
SHARES = 0.5, 0.9, 0.05, 1e-4, -0.5, 500  # of the way to a bound, where a model that fails at zero is tried
RIPPLE, WAVE_NUMBERS = 0.1, (17, 29, 41, 53, 67)  # of an uneven control, along x, y, z, the components and the steps
NOWHERE = (
    "It fails at other controls within the bounds too. If it can be solved at some control, pass that as reference, "
    "or narrow the bounds to it; replace() can then change either."
)
INCOMPATIBLE = (
    "The model solves a singular PDE whose right-hand side is not in the operator's range for every control. "
    "Pass transpose_nullspace as well as nullspace."
)
BETWEEN_NODES = (
    "Between them the control can pass its bounds by a third of their range, or more. These spaces keep bounds "
    "everywhere: DG0, CG1, DG1 with variant='equispaced', and CG2 in triangles and tetrahedra."
)
UNFAITHFUL = (
    "The model's cost at a second control differs from its tape's, so the tape has missed a step. Known causes: "
    "a loop or an if that tests a computed value (use Newton's method, or a fixed count); float(); .dat.data; "
    "numpy.sum, numpy.mean or an array of costs (use Python's sum); a solver's callback that changes data; "
    "annotate=False; a Function from outside the model that it does not reset."
)


@dataclass(frozen=True, repr=False)
class Check(Summary):
    """The report of `ControlProblem.check`. It is true if every check passed.

    Attributes
    ----------
    gradient_order, hessian_order : float
        The orders of the Taylor remainders, which should be at least 2 and 3. Infinite means round-off.
    replay_error : float or None
        The relative difference of the compiled value, gradient and Hessian from the replayed ones.
    rerun_error : float or None
        The relative difference of F from a plain run of the model function, or from pyadjoint's replay of `rf`.
    """

    gradient_order: float
    hessian_order: float
    replay_error: float | None
    rerun_error: float | None

    def _verdicts(self) -> dict[str, tuple[float | None, bool, str]]:
        return {
            "gradient order": (
                self.gradient_order,
                self.gradient_order >= LEAST_GRADIENT_ORDER,
                "the gradient is wrong, or F is not smooth",
            ),
            "Hessian order": (
                self.hessian_order,
                self.hessian_order >= LEAST_HESSIAN_ORDER,
                "the inner solver may be slow",
            ),
            "compiled against replay": (
                self.replay_error,
                (self.replay_error or 0) <= AGREEMENT,
                "tighten the PDE solver",
            ),
            "tape against the model": (
                self.rerun_error,
                (self.rerun_error or 0) <= AGREEMENT,
                "the tape misses a step, the data has changed since, or the model's solver is loose",
            ),
        }

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(good for _, good, _ in self._verdicts().values())

    def __bool__(self) -> bool:
        return self.passed

    def _facts(self) -> dict[str, str]:
        return {
            name: ("exact" if math.isinf(value) else f"{value:.3g}") + (", passed" if good else f", FAILED: {advice}")
            for name, (value, good, advice) in self._verdicts().items()
            if value is not None
        }


def taped(original: Original, regulariser: Regulariser, options: Options | None) -> Functional:
    """Return F, taped at the model's own start or else at the first other control at which it can be solved."""
    layout = regulariser.layout
    try:
        return Functional(original, original.record(), layout, options)
    except (Unsolvable, ArithmeticError) as first:
        for values in _other_starts(regulariser):
            other = original.at(layout.nodal(layout.extend(values)))
            if other is None:
                raise
            # A solver object of the user's may be broken by the first failure, which is then the one to report.
            with suppress(Unsolvable, ArithmeticError, fd.PETSc.Error):
                return Functional(other, other.record(), layout, options)
        if isinstance(first, ArithmeticError):  # the model's own, which its traceback explains
            raise
        raise Refusal(f"{first} {NOWHERE}") from first.__cause__


def _other_starts(regulariser: Regulariser) -> Iterator[Array]:
    """Yield controls within the bounds: the reference, and then even and uneven ones of several sizes."""
    layout = regulariser.layout
    sparsest = regulariser.sparsest()
    reference = regulariser.clip(np.zeros_like(sparsest) + regulariser.reference)
    if layout.any(reference != sparsest):
        yield reference
    # The way from there to the further bound. Without one, nothing gives a scale.
    above = regulariser.upper - sparsest
    below = regulariser.lower - sparsest
    way = np.where(above >= -below, above, below)
    way = np.where(np.isfinite(way), way, np.sign(way) * 2 * np.maximum(abs(sparsest), 1))
    # By position, so that the number of ranks makes no difference.
    places = layout.positions()
    scaled = places / [layout.max(abs(column)) or 1 for column in places.T]
    uneven = 1 + RIPPLE * np.sin(scaled @ WAVE_NUMBERS)
    for share in SHARES:
        yield regulariser.clip(sparsest + share * way)
        yield regulariser.clip(sparsest + share * way * uneven)


def _start(F: Functional, regulariser: Regulariser) -> Control:
    """Return an evaluated control within the bounds: if possible the one at which the model was taped."""
    try:
        return F.evaluate(Control(F.layout, regulariser.clip(F.taped_at)))
    except SolveFailure:
        for values in _other_starts(regulariser):
            with suppress(SolveFailure):
                return F.evaluate(Control(F.layout, values))
        raise


def screen(F: Functional, regulariser: Regulariser) -> None:
    """Test a new model away from the start, if its tape gives cause for doubt. Most tapes cost nothing here."""
    layout = F.layout
    _warn_of_cell_measures(F)
    _warn_of_repeats(F)
    if not (F.recording.doubtful or F.may_be_incompatible):
        return
    try:
        start = F.evaluate(Control(layout, regulariser.clip(F.taped_at)))
    except SolveFailure:
        return  # a solve from another start may still work
    u = _probe(F, regulariser)[0]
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
        error = max(AGREEMENT, CONDITION * F.error, CONDITION * F.tolerance)
        if miss <= OF_THE_CHANGE * abs(value - start.misfit) + error * abs(value):
            return
    cause = F.recording.suspect or (UNFAITHFUL if F.recording.doubtful else INCOMPATIBLE)
    raise Refusal(cause + F.explanation(point.parts()))


def screen_parameters(F: Functional, regulariser: Regulariser) -> None:
    """Test a new tape with other parameters, if it has any."""
    if not F.parameters:
        return
    try:
        u = _probe(F, regulariser)[0]
    except ValueError:
        return  # a solve from another start may still work
    refuse_lost_parameters(F, u)


def with_kinks(F: Functional, regulariser: Regulariser, known: Sequence[str] = ()) -> Functional:
    """Return F with the kinks that lie within the bounds. Warn of them, unless all are `known` already."""
    zero = np.zeros_like(F.layout.weights)
    F = F.within(zero + regulariser.lower, zero + regulariser.upper)
    if set(F.kinks) - set(known) and F.layout.comm.rank == 0:
        logger.warning("%s", F.kink_advice)
    return F


def warn_of_loose_bounds(regulariser: Regulariser, before: Regulariser | None = None) -> None:
    """Warn of each field that may leave its bounds between the nodes, unless it could `before` too."""
    known = [] if before is None else _loosely_bounded(before)
    for name, element in _loosely_bounded(regulariser).items():
        if name not in known:
            warnings.warn(f"{name} hold only at the nodes of {element}. {BETWEEN_NODES}", stacklevel=_users_level())


def _loosely_bounded(regulariser: Regulariser) -> dict[str, str]:
    finite = np.isfinite(regulariser.lower) | np.isfinite(regulariser.upper)
    found: dict[str, str] = {}
    for field, bounded in regulariser.layout.split(np.broadcast_to(finite, regulariser.layout.weights.shape)):
        if field.any(bounded):
            nodal = dict.fromkeys(V for V, basis in zip(field.spaces, field.bases, strict=True) if basis is None)
            found |= {field.label("bounds"): str(V.ufl_element()) for V in nodal if not has_positive_basis(V)}
    return found


def _users_level() -> int:
    """Return the stack level at which the caller's warning shows the user's own line."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next((i for i, name in enumerate(modules, 1) if not name.startswith(("dcocp.", "contextlib"))), 1)


def _warn_of_repeats(F: Functional) -> None:
    """A quantity that is computed from a list of states has their fault, so it is sought in the state too."""
    lists = {f"The list of constraints[{i}]": leaves(quantity) for i, quantity in enumerate(F.recording.quantities)}
    repeats = {name: [y.name for y in parts if y.repeated] for name, parts in lists.items()}
    if lists and not any(repeats.values()):
        repeats = {"The model's list of states": [y.name for y in F.recording.states if y.repeated]}
    for name, found in repeats.items():
        if found and F.layout.comm.rank == 0:
            logger.warning(
                "%s holds the same Function, %r, %d times, so only its last value is bounded. "
                "In a time loop, append a copy: y.copy(deepcopy=True).",
                name,
                found[0],
                found.count(found[0]),
            )


def _warn_of_cell_measures(F: Functional) -> None:
    layout = F.layout
    first = 0
    for field in layout.fields:
        control = next(i for i, own in enumerate(layout.members) if first in own)
        part = next((key for key in field.path if isinstance(key, int)), None)
        first += len(field.spaces)
        if field.on_facets or field.is_real:
            continue
        if only_on_facets(F.recording, control, part) and layout.comm.rank == 0:
            logger.warning(
                "The model uses %s only on facets, but its measure is dx. Pass measure=ds(...).",
                field.key or "the control",
            )


def with_quantities(F: Functional, regulariser: Regulariser, quantities: list[object]) -> Functional:
    """Return F with other constrained quantities. New ones need a new tape, on which the data must be the same."""
    if list(map(id, quantities)) == list(map(id, F.original.quantities)):
        return F
    other = taped(F.original.with_quantities(quantities), regulariser, F.solver_parameters)
    u = _probe(F, regulariser)[0]
    if not math.isclose(other.value(u), F.value(u), rel_tol=1e-9):
        raise ValueError(
            "constraints has new quantities, for which the model must run again, but its data has changed since the "
            "problem was built. Build a new ControlProblem."
        )
    _warn_of_repeats(other)
    screen_parameters(other, regulariser)
    return other


def _size(F: Functional, at: Control, direction: Array) -> float:
    """Return the size of F and of its change along the direction, against which errors are measured."""
    return abs(at.misfit) + F.layout.integral(abs(at.gradient * direction))


def _taylor(F: Functional, at: Control, direction: Array, action: Array) -> tuple[float, float]:
    """Return the orders of the first and second Taylor remainders, given the Hessian's action on the direction."""
    value = at.misfit
    gradient = at.gradient
    slope = F.layout.inner(gradient, direction)
    bend = F.layout.inner(action, direction)
    noise = max(ROUND_OFF, MARGIN * F.error) * _size(F, at, direction)
    steps = (1 / TAYLOR_FACTOR) ** np.arange(1, TAYLOR_STEPS + 1)
    first = np.array([F.value(at.like(at.values + step * direction)) - value - step * slope for step in steps])
    return _order(first, noise), _order(first - steps**2 / 2 * bend, noise)


def check(F: Functional, regulariser: Regulariser) -> Check:
    layout = F.layout
    u, direction = _probe(F, regulariser)
    value = F.evaluate(u).misfit
    gradient = u.gradient
    action = F.hessian(u, direction)
    size = _size(F, u, direction)
    orders = _taylor(F, u, direction, action)

    replay_error = rerun_error = None
    if F.compiled:
        replay = F.replayed()
        pairs = ((gradient, replay.gradient(u)), (action, replay.hessian(u, direction)))
        errors = [layout.norm(mine - theirs) / (layout.norm(theirs) or 1) for mine, theirs in pairs]
        replay_error = max(abs(replay.value(u) - value) / (size or 1), *errors)
    if not F.original.unable:
        rerun_error = abs(F.plain_run(u.parts()).cost - value) / (size or 1)
    return Check(*orders, replay_error, rerun_error)


def _probe(F: Functional, regulariser: Regulariser) -> tuple[Control, Array]:
    """Return a feasible point away from zero, where faults can hide, and a feasible direction of its size."""
    layout = F.layout
    smooth = Smooth(F)
    F.reset()
    try:
        start = _start(F, regulariser)
        size = layout.norm(start.gradient) / smooth.curvature(start) / math.sqrt(layout.volume) or 1.0
    except SolveFailure as failure:
        raise ValueError(
            f"{INCOMPATIBLE if F.may_be_incompatible else 'The model cannot be checked.'} {failure}"
        ) from None
    random = np.random.default_rng(layout.comm.rank)
    downhill = -start.gradient / (layout.max(abs(start.gradient)) or 1)
    for _ in range(MOST_PROBES):
        moves = size * (downhill + random.uniform(-0.5, 1, (2, len(downhill))))
        u, other = map(start.like, regulariser.clip(start.values + moves))
        u = 0.5 * (start + u)
        try:
            F.value(other)
            F.value(u)
        except SolveFailure:
            size /= NEARER
        else:
            return u, (other - u).values
    raise ValueError("The model cannot be solved anywhere near the starting control, so it cannot be checked.")


def _order(remainders: Array, noise: float) -> float:
    """Return the last order of convergence that shows above round-off."""
    count = int(np.argmax(np.append(abs(remainders) <= noise, True)))
    # Where the remainder changes sign, two terms nearly cancel and spoil the orders beside it. One more step tells.
    crossed = count < len(remainders) and len(set(np.sign(remainders[:count]))) > 1
    visible = abs(remainders[: count + crossed])
    ratios = (visible[:-1] / np.maximum(visible[1:], ROUND_OFF * noise))[-1 - crossed :]
    return math.log(ratios.max(), TAYLOR_FACTOR) if len(ratios) else math.inf
