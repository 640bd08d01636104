"""Where the interior point method begins, for a control u and the constraints' multipliers y that come with it.

If there are none, and u lies on its limits, least squares estimates them. The other multipliers are those that explain
most of the gradient. What is then left of the optimality conditions,

    error = max(|u - prox(u)|, |q - clip(q + y)|),    each in typical sizes,

sets mu. So a start near a solution begins near the end of the path.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import Impractical, SolveFailure
from dcocp.space import Control
from dcocp.subproblem.central_path import CentralPath
from dcocp.subproblem.conic_form import LEAST_MU, Guess, constraint_scales, linear_part
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.grouped import Grouped, soft_thresholded
from dcocp.subproblem.preconditioners import Preconditioners
from dcocp.subproblem.protocols import AugmentedTerm, Factorisable
from dcocp.subproblem.smooth_parts import PathPoint, TrueCost

MU_OF_ERROR = 0.1  # and its most, in units of the typical f
FLATTEST = 1e-3  # of the curvature times the size: the least typical force
LEAST_TYPICAL_SIZE = 1e-3  # of the first typical size; one that followed a control to zero would never let it arrive

# Of a typical control, or of what that adds to q.
INSIDE = 1e-2  # the furthest that x is moved into its bounds; also of their width
MOST_RETREATS = 4  # each by that factor, if the model cannot be solved there
TOUCHING = 1e-6  # the least distance from a limit at which a constraint is taken to be inactive
NEARLY_FEASIBLE = 1e-2  # with a larger violation, an estimate of y is not worth its factorisation
# In that factorisation, the factor between the curvature and the diagonal, and between that and a constraint's term.
DWARFING = 1e6


class FirstPoints:
    """Makes them for one run. `curvature` is about the cost's, and is measured if it is not given."""

    def __init__(self, preconditioners: Preconditioners, curvature: float | None = None) -> None:
        self.preconditioners = preconditioners
        self.smooth = preconditioners.smooth
        self._curvature = curvature
        self._least_size = 0.0

    def guess(self, F: Factorisable, term: AugmentedTerm | None, psi: Psi, u: Control) -> Guess:
        """Return the scales, the multipliers and mu at u. Without a `term`, F has to be that for which u is known."""
        G = TrueCost(self.preconditioners, u, F, term)
        if self._curvature is None:
            self._curvature = term.constraints.curvature if term else self.smooth.curvature(u)
        y = term.multipliers if term else np.empty(0)
        G, point = G.at(u, y)
        guess = _guess(G, psi, point, y, self._curvature, self._least_size)
        self._least_size = self._least_size or LEAST_TYPICAL_SIZE * guess.size
        if term and not term.constraints.space.any(y):
            with suppress(SolveFailure, Impractical):
                y = _least_squares(G, psi, point, guess)
                if term.constraints.space.any(y):
                    other = _guess(G, psi, G.at(u, y)[1], y, self._curvature, self._least_size)
                    return min(guess, other, key=lambda each: each.mu / each.typical_f)
        return guess

    def inside(
        self, F: Factorisable, term: AugmentedTerm | None, psi: Psi, u: Control, boldness: float
    ) -> tuple[CentralPath, float]:
        """Return the path at a point near u that is strictly within the bounds, and its mu, times `boldness`."""
        guess = self.guess(F, term, psi, u)
        guess = guess._replace(mu=boldness * guess.mu)
        metric = self.smooth.metric
        local = psi.local
        sizes = guess.size * metric.unit
        typical = guess.typical_f * metric.shares / (metric.space.weights * sizes)
        relative = guess.mu / guess.typical_f
        central = relative / np.maximum(abs(guess.multipliers["lower"]) / typical, np.sqrt(relative))
        room = np.minimum(np.minimum(central, INSIDE) * sizes, INSIDE * (local.upper - local.lower))

        def moved_in(room: Array) -> tuple[CentralPath, float]:
            x = u.like(np.clip(u.values, local.lower + room, local.upper - room))
            G = TrueCost(self.preconditioners, x, F, term)
            q = G.value(x)[1]
            # A slack as large as the violation lets the first steps be long.
            mirrored = 2 * np.clip(q, term.constraints.lower, term.constraints.upper) - q if term else q
            path = CentralPath.centred(G, psi, PathPoint(x.values, np.zeros_like(x.values), mirrored), guess)
            return path.with_quantities(q).tightened(INSIDE).closed().linearised(x), guess.mu

        for _ in range(MOST_RETREATS):
            with suppress(SolveFailure):
                return moved_in(room)
            room = INSIDE * room
        return moved_in(room)


def _guess(G: TrueCost, psi: Psi, point: PathPoint, y: Array, curvature: float, least_size: float) -> Guess:
    metric = G.smooth.metric
    constraints = G.constraints
    local = psi.local
    x, _, q = point
    u = G.u.like(x).knowing(0.0, point.gradient)
    gradient = u.gradient if psi.variation is None else psi.variation.added(u)
    a = metric.modulus(local.a)

    def proximal_step(k: float) -> Array:
        return replace(local, a=local.a + k * metric.m, c=local.c + k * metric.m * x).minimiser(gradient) - x

    size = max(G.smooth.largest(x), metric.largest(proximal_step(curvature)), least_size)
    needed = 0.0  # about the move that would meet the constraints
    if constraints:
        needed = constraints.space.max(abs(q - np.clip(q, constraints.lower, constraints.upper)) / constraints.gains)
        needed = min(needed, metric.largest(local.upper - local.lower + 0 * x))
    size = max(size, needed) or 1.0

    forces = [metric.dual_norm(gradient + local.a * x - local.c), (a + FLATTEST * curvature) * size, curvature * needed]
    if psi.variation is not None:
        forces.append(metric.dual_norm(psi.variation.largest_divergence))
    if constraints:  # they can force the control off a kink, however steep that is
        forces += [metric.dual_norm(local.weight + 0 * x), constraints.space.inner(abs(y), constraints.gains)]
    guess = Guess(_multipliers(psi, u, gradient) | {"constraints": y}, 0.0, size, max(forces) * size)

    error = metric.norm(proximal_step(guess.typical_f / size**2)) / size
    if psi.variation is not None:
        error = max(error, psi.variation.slack(u) / guess.typical_f)
    if constraints:
        scales = constraint_scales(constraints, guess)
        off = q - np.clip(q + y * scales.sizes / scales.multipliers, constraints.lower, constraints.upper)
        error = max(error, constraints.space.sum(scales.shares @ (off / scales.sizes) ** 2) ** 0.5)
    return guess._replace(mu=guess.typical_f * max(MU_OF_ERROR * min(error, 1), LEAST_MU))


def _multipliers(psi: Psi, u: Control, gradient: Array) -> dict[str, Array]:
    """Return those of the cones on x. Each term takes its subgradient, or at its kink all the force that it can."""
    local = psi.local
    x = u.values
    found = {} if u.edge_dual is None else {"edges": u.edge_dual}
    force = local.c - local.a * x - gradient
    if isinstance(local, Grouped):
        groups = local.groups
        sizes = groups.sizes(x)
        left = soft_thresholded(force, local.weight, local.lower, local.upper)
        lengths = np.where(sizes > 0, sizes, np.maximum(groups.sizes(left), local.group_weight))
        found["groups"] = np.where(groups.spread(sizes > 0), x, left) / groups.spread(np.where(lengths, lengths, 1))
        force = force - groups.spread(local.group_weight) * found["groups"]
    force = force - linear_part(local)
    weight = local.weight - np.abs(linear_part(local))
    at_the_kink = np.clip(force / np.where(weight, weight, 1.0), -1, 1)
    found["l1"] = np.where(x == local.kink, at_the_kink, np.sign(x - local.kink))
    force = force - weight * found["l1"]
    return found | {"lower": force, "upper": force}


def _least_squares(G: TrueCost, psi: Psi, point: PathPoint, guess: Guess) -> Array:
    """Return the y, on the limits that x touches, which leaves the least force on its free entries."""
    constraints = G.constraints
    assert constraints
    x, _, q = point
    sizes = constraint_scales(constraints, guess).sizes
    above = (q - constraints.upper) / sizes
    below = (constraints.lower - q) / sizes
    violation = constraints.space.max(np.maximum(above, below))
    free = ~psi.local.is_active(x)
    if not (-TOUCHING <= violation <= NEARLY_FEASIBLE and G.smooth.space.any(free)) or psi.variation is not None:
        return np.zeros_like(q)

    near = -max(TOUCHING, violation)
    k = DWARFING * (constraints.curvature + guess.typical_f / guess.size**2)
    is_touched = np.maximum(above, below) >= near
    stiffness = is_touched * DWARFING * k * constraints.shares / constraints.gains**2
    inverse = G.system.factorise(k * G.smooth.metric.m, free, stiffness, lumped=G.preconditioners.is_iterative)
    dq = inverse.with_quantities(guess.multipliers["lower"], None, TOUCHING * guess.typical_f / DWARFING)[1]
    y = stiffness * dq / constraints.space.weights
    return np.where(y > 0, above >= near, below >= near) * y
