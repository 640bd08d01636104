"""`ControlProblem.check`: Taylor tests of F, comparisons with replay and the model, and tests of the penalty."""

import math
from dataclasses import dataclass

import numpy as np

from dcocp.aliases import Array
from dcocp.checks import penalty, probe
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.table import Summary
from dcocp.tape.equations import KSP_RTOL
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF, agreement

LEAST_GRADIENT_ORDER = 1.8  # 90 % of the true order
LEAST_HESSIAN_ORDER = 2.7
MOST_DIFFERENCE = agreement(KSP_RTOL, 0.0)  # what a solver with Firedrake's default tolerance explains
TAYLOR_STEPS = 5
TAYLOR_FACTOR = 4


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
    subgradient_error, convexity_error, penalty_value_error : float or None
        The relative amounts by which the penalty's subgradient misses the slope of its h, h misses being convex, and
        its value misses weight |u| - h. Each should be below 1e-4. None if h is known to be zero, as for `L1`.
    """

    gradient_order: float
    hessian_order: float
    replay_error: float | None
    rerun_error: float | None
    subgradient_error: float | None = None
    convexity_error: float | None = None
    penalty_value_error: float | None = None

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
                (self.replay_error or 0) <= MOST_DIFFERENCE,
                "tighten the PDE solver",
            ),
            "tape against the model": (
                self.rerun_error,
                (self.rerun_error or 0) <= MOST_DIFFERENCE,
                "the tape misses a step, the data has changed since, or the model's solver is loose",
            ),
            "penalty's subgradient": (
                self.subgradient_error,
                (self.subgradient_error or 0) <= penalty.MOST_ERROR,
                "it is not the slope of h. Check its sign, its factors and its value at 0, and leave out space.weights",
            ),
            "convexity of the penalty's h": (
                self.convexity_error,
                (self.convexity_error or 0) <= penalty.MOST_ERROR,
                "write the penalty as weight |u| minus a convex h, which in a Group must rise with the size",
            ),
            "penalty's value": (
                self.penalty_value_error,
                (self.penalty_value_error or 0) <= penalty.MOST_ERROR,
                "it is not the integral of weight |u|, minus h. Override weight, h and value so that they agree",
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


def _size(F: Functional, at: Control, direction: Array) -> float:
    """Return the size of F and of its change along the direction, against which errors are measured."""
    return abs(at.misfit) + F.layout.integral(abs(at.gradient * direction))


def _taylor(F: Functional, at: Control, direction: Array, action: Array) -> tuple[float, float]:
    """Return the orders of the first and second Taylor remainders, given the Hessian's action on the direction."""
    value = at.misfit
    gradient = at.gradient
    slope = F.layout.inner(gradient, direction)
    curvature = F.layout.inner(action, direction)
    noise = probe.taylor_noise(F) * _size(F, at, direction)
    steps = (1 / TAYLOR_FACTOR) ** np.arange(1, TAYLOR_STEPS + 1)
    first = np.array([F.value(at.like(at.values + step * direction)) - value - step * slope for step in steps])
    return _order(first, noise), _order(first - steps**2 / 2 * curvature, noise)


def check(F: Functional, regulariser: Regulariser) -> Check:
    layout = F.layout
    start, u = probe.away_from_start(F, regulariser)
    try:
        direction = (probe.moved(F, regulariser, u, (u - start).values) - u).values
    except SolveFailure:
        raise ValueError(probe.UNSOLVABLE) from None
    value = u.misfit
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
    if not F.original.cannot_judge:
        rerun_error = abs(F.plain_run(u.parts()).cost - value) / (size or 1)
    of_penalty = penalty.penalty_errors(regulariser, u.values) or ()
    return Check(*orders, replay_error, rerun_error, *of_penalty)


def _order(remainders: Array, noise: float) -> float:
    """Return the last order of convergence that shows above round-off."""
    count = int(np.argmax(np.append(abs(remainders) <= noise, True)))
    # Where the remainder changes sign, two terms nearly cancel and spoil the orders beside it. One more step tells.
    crossed = count < len(remainders) and len(set(np.sign(remainders[:count]))) > 1
    visible = abs(remainders[: count + crossed])
    ratios = (visible[:-1] / np.maximum(visible[1:], ROUND_OFF * noise))[-1 - crossed :]
    return math.log(ratios.max(), TAYLOR_FACTOR) if len(ratios) else math.inf
