"""Checks of a model's derivatives and of its tape."""

import logging
import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from dcocp.control.regulariser import Regulariser
from dcocp.errors import Refusal, SolveFailure
from dcocp.space import Array
from dcocp.subproblem.smooth import Sample, Smooth
from dcocp.table import Summary
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")
INCOMPATIBLE = (
    "The model solves a singular PDE whose right-hand side is not in the operator's range for every control. "
    "Pass transpose_nullspace as well as nullspace."
)
UNFAITHFUL = (
    "The model's cost at a second control differs from its tape's, so the tape has missed a step. Known causes: "
    "a loop or an if that tests a computed value (use Newton's method, or a fixed count); float(); .dat.data; "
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
                self.gradient_order >= 1.8,
                "the gradient is wrong, or F is not smooth",
            ),
            "Hessian order": (self.hessian_order, self.hessian_order >= 2.7, "the inner solver may be slow"),
            "compiled against replay": (self.replay_error, (self.replay_error or 0) <= 1e-6, "tighten the PDE solver"),
            "tape against the model": (
                self.rerun_error,
                (self.rerun_error or 0) <= 1e-6,
                "the tape misses a step, or the data has changed since",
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


def screen(model: Functional, rest: Regulariser) -> None:
    """Test a new model away from the start, if its tape gives cause for doubt. Most tapes cost nothing here."""
    layout, first = model.layout, 0
    for control in layout.controls:
        if not control.on_facets and model.recording.only_on_facets(first) and layout.comm.rank == 0:
            logger.warning(
                "The model uses %s only on facets, but its measure is dx. Pass measure=ds(...).",
                control.key or "the control",
            )
        first += len(control.spaces)
    if not (model.recording.doubtful or model.may_be_incompatible):
        return
    try:
        at_start = model.value(start := rest.sparsest())
        model.gradient(start)
    except SolveFailure:
        return  # a solve from another start may still work
    u = _probe(model, rest)[0]
    # Where F has a kink at the start, the probe is tiny and may see only round-off. So a larger one must agree.
    for point in (u, rest.clip(start + (u - start) / min(layout.max(abs(u - start)) or 1, 1))):
        try:
            value = model.value(point)
            miss = abs(model.original.run(layout.extend(point)).cost - value)
        except (fd.ConvergenceError, SolveFailure):
            if point is u and model.may_be_incompatible and model.quadratic:
                raise Refusal(INCOMPATIBLE) from None
            return
        if miss <= 1e-4 * abs(value - at_start) + max(1e-6, 100 * model.error, 100 * model.tolerance) * abs(value):
            return
    cause = UNFAITHFUL if model.recording.doubtful else INCOMPATIBLE
    raise Refusal(cause + model.explanation(layout.extend(point)))


def _size(model: Functional, at: Sample, direction: Array) -> float:
    """Return the size of F and of its change along the direction, against which errors are measured."""
    return abs(at.value) + model.layout.integral(abs(at.gradient * direction))


def _taylor(model: Functional, at: Sample, direction: Array, action: Array) -> tuple[float, float]:
    """Return the orders of the first and second Taylor remainders, given the Hessian's action on the direction."""
    u, value, gradient = at
    slope, bend = model.layout.inner(gradient, direction), model.layout.inner(action, direction)
    noise = max(1e-12, 10 * model.error) * _size(model, at, direction)
    steps = 0.25 ** np.arange(1, 6)
    first = np.array([model.value(u + step * direction) - value - step * slope for step in steps])
    return _order(first, noise), _order(first - steps**2 / 2 * bend, noise)


def check(model: Functional, rest: Regulariser) -> Check:
    layout = model.layout
    u, direction = _probe(model, rest)
    value, gradient, action = model.value(u), model.gradient(u), model.hessian(u, direction)
    at = Sample(u, value, gradient)
    size, orders = _size(model, at, direction), _taylor(model, at, direction, action)

    replay_error = rerun_error = None
    if model.compiled:
        replay = model.replayed()
        pairs = ((gradient, replay.gradient(u)), (action, replay.hessian(u, direction)))
        errors = [layout.norm(mine - theirs) / (layout.norm(theirs) or 1) for mine, theirs in pairs]
        replay_error = max(abs(replay.value(u) - value) / (size or 1), *errors)
    if not model.original.unable:
        rerun_error = abs(model.original.run(layout.extend(u)).cost - value) / (size or 1)
    return Check(*orders, replay_error, rerun_error)


def _probe(model: Functional, rest: Regulariser) -> tuple[Array, Array]:
    """Return a feasible point away from zero, where faults can hide, and a feasible direction of its size."""
    layout, smooth = model.layout, Smooth(model, model.layout)
    model.reset()
    try:
        start = smooth.sample(rest.sparsest())
        size = layout.norm(start.gradient) / smooth.curvature(start) / math.sqrt(layout.volume) or 1.0
    except SolveFailure as failure:
        raise ValueError(
            f"{INCOMPATIBLE if model.may_be_incompatible else 'The model cannot be checked.'} {failure}"
        ) from None
    random = np.random.default_rng(layout.comm.rank)
    downhill = -start.gradient / (layout.max(abs(start.gradient)) or 1)
    for _ in range(12):
        u, other = (rest.clip(start.u + size * (downhill + random.uniform(-0.5, 1, len(start.u)))) for _ in range(2))
        u = (start.u + u) / 2
        try:
            model.value(other)
            model.value(u)
        except SolveFailure:
            size /= 10
        else:
            return u, other - u
    raise ValueError("The model cannot be solved anywhere near the starting control, so it cannot be checked.")


def _order(remainders: Array, noise: float) -> float:
    """Return the last order of convergence that shows above round-off."""
    visible = abs(remainders[: np.argmax(np.append(abs(remainders) <= noise, True))])
    return math.log(visible[-2] / visible[-1], 4) if len(visible) > 1 else math.inf
