"""Checks of a model's derivatives, and the paper's KKT residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcocp.control.regulariser import Regulariser
from dcocp.errors import SolveFailure
from dcocp.models.compiled import Compiled
from dcocp.models.model import Model
from dcocp.models.taping import call
from dcocp.space import Array
from dcocp.subproblem.smooth import Smooth
from dcocp.table import Summary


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
        The relative difference of F from a new, untaped run of the model function.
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


def check(model: Model, rest: Regulariser, function: Callable[[Any], Any] | None) -> Check:
    layout = model.layout
    u, direction = _probe(model, rest)
    value, gradient, action = model.value(u), model.gradient(u), model.hessian(u, direction)
    slope, bend = layout.inner(gradient, direction), layout.inner(action, direction)
    size = abs(value) + layout.integral(abs(gradient * direction))
    steps = 0.25 ** np.arange(1, 6)
    first = np.array([model.value(u + step * direction) - value - step * slope for step in steps])
    noise = max(1e-12, 10 * model.error) * size

    replay_error = rerun_error = None
    if model.compiled:
        replay = model.replayed()
        pairs = ((gradient, replay.gradient(u)), (action, replay.hessian(u, direction)))
        errors = [layout.norm(mine - theirs) / (layout.norm(theirs) or 1) for mine, theirs in pairs]
        replay_error = max(abs(replay.value(u) - value) / (size or 1), *errors)
    if function is not None:
        rerun_error = abs(float(call(function, layout.functions(u))[0]) - value) / (size or 1)
    return Check(_order(first, noise), _order(first - steps**2 / 2 * bend, noise), replay_error, rerun_error)


def _probe(model: Model, rest: Regulariser) -> tuple[Array, Array]:
    """Return a feasible point away from zero, where faults can hide, and a feasible direction of its size."""
    layout, smooth = model.layout, Smooth(model, model.layout)
    model.reset()
    start = smooth.sample(rest.sparsest())
    slope = layout.norm(start.gradient)
    size = slope / smooth.curvature(start) / math.sqrt(layout.volume) or 1.0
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


@dataclass(frozen=True, repr=False)
class KKTResidual(Summary):
    """The L2 norms of the residuals of the paper's four optimality conditions.

    Attributes
    ----------
    state, adjoint : float
        Of the two PDEs.
    stationarity : float
        Of grad F(u) + alpha (u - reference) - v + mu = 0, where v is h's subgradient at u.
    complementarity : float
        Of the condition that mu is a subgradient, at u, of the L1 term and the bounds.
    """

    state: float
    adjoint: float
    stationarity: float
    complementarity: float

    @property
    def eta(self) -> float:
        """The largest of the four."""
        return max(vars(self).values())

    def _facts(self) -> dict[str, str]:
        return {name: f"{value:.2e}" for name, value in (vars(self) | {"eta": self.eta}).items()}


def kkt_residual(model: Model, rest: Regulariser, u: Array) -> KKTResidual:
    if not isinstance(model.engine, Compiled):
        raise ValueError(
            f"The KKT residual needs the compiled path, and this tape is replayed, because {model.reason}."
        )
    model.reset()
    smooth, layout = Smooth(model, model.layout), model.layout
    at = smooth.sample(u)
    state, adjoint = model.engine.residuals()
    rho = 0.0 if min(rest.alphas) else smooth.curvature(at)
    psi = rest.pointwise(rest.subgradient(u) + rho * u, rho)
    # mu is the multiplier that the projection formula gives, so each residual vanishes at a critical point.
    t = psi.minimiser(at.gradient)
    mu = psi.c - at.gradient - psi.a * t
    projected = psi.minimiser(psi.c - psi.a * u - mu)
    return KKTResidual(state, adjoint, layout.norm(psi.a * (u - t)), layout.norm(u - projected))
