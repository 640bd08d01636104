"""The iterate of the primal-dual interior point method for

    min G(x) + a/2 |x|^2 - <c, x> + psi's nonsmooth terms,    subject to lower <= q(x) <= upper.

G is F's quadratic model, or the cost itself (`smooth_parts.py`). Each nonsmooth term, and each constraint, is a cone
(`cones.py`) with slacks s and multipliers z, and adds K^T z to the gradient. Let J be q's Jacobian, and mark the cones
on q by a prime. The central path is where each pair has the product mu, the slacks have no residual, and

    r = grad G(x) + J^T z' + a x - c + sum K^T z = 0.

`newton_equations.py` gives the steps towards it. `mehrotra.py` and `filter_search.py` choose mu and their lengths.
TAO's own interior point method needs an assembled Hessian, and has no cones for norms.

References
----------
Nocedal and Wright, "Numerical Optimization", 2nd edition, chapter 19.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from dcocp.aliases import Array
from dcocp.space import Control
from dcocp.subproblem.cones import Cone, OnEntries
from dcocp.subproblem.conic_form import Guess, constraint_cones, control_cones, linear_part
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.norm_cones import NormCones
from dcocp.subproblem.smooth_parts import PathPoint, SmoothPart


class NewtonStep(NamedTuple):
    """The change of the point, each cone's own step, and the lengths at which the slacks and multipliers leave them.

    `drift` is what the change of q has beyond the one for which the cones have stepped. It joins their residuals.
    """

    change: PathPoint
    cones: dict[str, Any]
    longest_primal: float
    longest_dual: float
    drift: Array

    @property
    def longest(self) -> float:
        return min(self.longest_primal, self.longest_dual)


class CentralPath:
    """A point near the path, with its slacks and multipliers. It never changes: each method returns another.

    Attributes
    ----------
    G : SmoothPart
        Whose second derivatives are taken where it was last linearised.
    on_x, on_q : dict of Cone
    size, typical_f : float
        The typical control, in the metric's units, and the typical objective.
    """

    def __init__(
        self, G: SmoothPart, psi: Psi, point: PathPoint, on_x: dict[str, Cone], on_q: dict[str, OnEntries], guess: Guess
    ) -> None:
        self.G = G
        self.psi = psi
        self.point = point
        self.on_x = on_x
        self.on_q = on_q
        self.size = guess.size
        self.typical_f = guess.typical_f
        self.metric = G.smooth.metric
        self.space = G.smooth.space
        self.cones: dict[str, Cone] = {**on_x, **on_q}
        self._guess = guess

    @classmethod
    def centred(cls, G: SmoothPart, psi: Psi, point: PathPoint, guess: Guess) -> Self:
        """Return one whose pairs all have the product `guess.mu`. With constraints, it has yet to be `linearised`."""
        on_x = control_cones(psi, G.smooth.metric, point.x, guess)
        on_q = constraint_cones(G.constraints, point.q, guess, G.is_dense_qp) if G.constraints else {}
        return cls(G, psi, point, on_x, on_q, guess)

    def _with(self, point: PathPoint, G: SmoothPart | None = None) -> Self:
        """Return one with copies of the cones, for the caller to change at once."""
        on_x = {name: copy.copy(cone) for name, cone in self.on_x.items()}
        on_q = {name: copy.copy(cone) for name, cone in self.on_q.items()}
        return type(self)(G or self.G, self.psi, point, on_x, on_q, self._guess)

    def aimed_at(self, psi: Psi, G: SmoothPart) -> Self:
        """Keep the pairs, for a psi that differs in a and c alone, and a G that differs in its gammas."""
        return type(self)(G, psi, self.point, self.on_x, self.on_q, self._guess)

    def moved(self, step: NewtonStep, length: float, dual_length: float) -> Self:
        """Go along a step. The gradient and q are what the linearisation predicts."""
        other = self._with(PathPoint(*(old + length * new for old, new in zip(self.point, step.change, strict=True))))
        for name, cone in other.cones.items():
            cone.advance(step.cones[name], length, dual_length)
        for on_q in other.on_q.values():
            on_q.shift(length * step.drift)
        return other

    def with_quantities(self, q: Array) -> Self:
        """Keep the slacks, so that the difference in q joins their residuals."""
        other = self._with(self.point._replace(q=q))
        for cone in other.on_q.values():
            cone.shift(q - self.point.q)
            cone.catch_up()
        return other

    def closed(self) -> Self:
        """Let the slacks take up the residuals; but those of the constraints only grow, which lowers the barriers."""
        other = self._with(self.point)
        for name, cone in other.cones.items():
            cone.close(may_shrink=name in self.on_x)
        return other

    def tightened(self, share: float) -> Self:
        """Where a constraint holds, cut its slack to the room that it has, or to this share of its typical size."""
        other = self._with(self.point)
        for cone in other.on_q.values():
            cone.tighten(share)
        return other

    def linearised(self, u: Control) -> Self:
        """Evaluate the Lagrangian at x, which is this control, in place of what the linearisation predicts."""
        G, point = self.G.at(u, self.multipliers)
        return self.with_quantities(point.q)._with(point, G)

    # What is known at this point

    @cached_property
    def movable(self) -> np.ndarray:
        return np.broadcast_to(np.less(self.psi.local.lower, self.psi.local.upper), self.point.x.shape)

    @cached_property
    def multipliers(self) -> Array:
        """z'."""
        return sum((cone.gradient() for cone in self.on_q.values()), np.zeros_like(self.point.q))

    @cached_property
    def total(self) -> float:
        """The sum of the cones' shares."""
        return self.space.sum(sum(cone.shares.sum() for cone in self.cones.values())) or 1.0

    @cached_property
    def mu(self) -> float:
        return self.mu_after(None, 0.0)

    def mu_after(self, step: NewtonStep | None, length: float) -> float:
        parts = (cone.complementarity(step and step.cones[name], length) for name, cone in self.cones.items())
        return self.space.sum(sum(parts)) / self.total

    @cached_property
    def residual(self) -> Array:
        """r."""
        local = self.psi.local
        x, gradient, _ = self.point
        terms = linear_part(local) + sum(cone.gradient() for cone in self.on_x.values())
        return self.movable * (gradient + local.a * x - local.c + terms)

    @cached_property
    def dual_gap(self) -> float:
        """What r adds to the duality gap."""
        return self.space.inner(self.residual, self.residual / self.psi.local.a) / 2

    @cached_property
    def infeasibility(self) -> float:
        """The cones' squared residuals, as a part of the objective."""
        return self.typical_f * self.space.sum(sum(cone.infeasibility() for cone in self.cones.values()))

    @property
    def gap(self) -> float:
        """About the duality gap at `rounded`."""
        return self.mu * self.total + self.dual_gap + self.infeasibility

    @property
    def guess(self) -> Guess:
        """From which the path can be taken up again."""
        multipliers = {name: cone.multipliers() for name, cone in self.on_x.items()}
        return self._guess._replace(mu=self.mu, multipliers=multipliers | {"constraints": self.multipliers})

    def rounded(self) -> Control:
        """Return a control within the bounds that lies exactly on the kinks which x is heading for (the crossover).

        One proximal step does that: with a stiffness k, it is the prox of the terms at x + K^T z / k. The control
        knows the gradient of the model, or with constraints that of the augmented Lagrangian for the multipliers z'.
        """
        local = self.psi.local
        edges = self.on_x.get("edges")
        k = self.typical_f / self.size**2 * self.metric.m
        terms = linear_part(local) + sum(cone.gradient() for cone in self.on_x.values() if cone is not edges)
        near = replace(local, a=k, c=0.0)
        values = near.minimiser(-terms - k * self.point.x)
        edge_dual = None
        if isinstance(edges, NormCones) and self.psi.variation is not None:
            values = self.psi.variation.differences.levelled(values, edges.is_zero(), near.is_active(values))
            edge_dual = edges.p
        return self.G.evaluated(Control(self.space, local.clip(values), edge_dual), self.point, self.multipliers)
