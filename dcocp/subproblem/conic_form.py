"""The nonsmooth terms of a subproblem as cones: the bounds, the L1 term, the groups, the edges and the constraints."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.space.differences import Variation
from dcocp.space.metric import Metric
from dcocp.subproblem.cones import BoundCones, Cone, EquationCones, OnEntries, Scales
from dcocp.subproblem.coupled import Psi
from dcocp.subproblem.grouped import Grouped
from dcocp.subproblem.kink_cones import KinkCones
from dcocp.subproblem.norm_cones import Blocks, GroupCones, NormCones
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.protocols import Constraints

FAR_BOUND = 1e6  # typical sizes: a bound that is further away gets no cone, so that it acts as none does
LEAST_MU = 1e-28  # of a typical f
# The dual regularisations. With less, a factorisation keeps too few digits; with more, the equations are met slowly.
EDGE_REGULARISATION = 1e-12  # an edge's S is at most a over this
REGULARISATION = 1e-10  # a constraint's J^T S J is at most f's curvature, or its slope over the size, over this
# The same for a quadratic program, in the dense factorisation, which keeps the stiff rows apart. Curved constraints
# that leave no interior need the other, which bounds their multipliers.
DENSE_REGULARISATION = 1e-14


class Guess(NamedTuple):
    """What a point on the central path is made from.

    Attributes
    ----------
    multipliers : dict
        By the cone's name. One that is missing counts as zero.
    size, typical_f : float
        The typical control, in the metric's units, and the typical objective.
    """

    multipliers: dict[str, Array]
    mu: float
    size: float
    typical_f: float


def control_cones(psi: Psi, metric: Metric, x: Array, guess: Guess) -> dict[str, Cone]:
    """Return the cones of psi's terms, at a point x that need not be feasible."""
    local = psi.local
    space = metric.space
    scales = Scales(space.weights, metric.shares, guess.size * metric.unit + np.zeros_like(x), guess.typical_f)
    zero = np.zeros_like(x)
    cones: dict[str, Cone] = {}
    if psi.variation is not None:
        cones["edges"] = _edges(psi.variation, local.a, x, guess, scales)
    if isinstance(local, Grouped):
        cones["groups"] = GroupCones(_groups(local, scales), x, guess.multipliers.get("groups", zero), guess.mu)
    weight = local.weight * _has_kink(local) + zero
    if space.any(weight > 0):
        cones["l1"] = KinkCones(weight, x - local.kink, guess.multipliers.get("l1", zero), guess.mu, scales)
    for name, sign, bound in (("lower", 1, local.lower), ("upper", -1, local.upper)):
        room = sign * (x - bound)
        at = (room < FAR_BOUND * scales.sizes) & np.less(local.lower, local.upper)
        if space.any(at):
            cones[name] = BoundCones(at, sign, room, guess.multipliers.get(name, zero), guess.mu, scales)
    return cones


def linear_part(local: Pointwise) -> Nodal:
    """Return the slope of the L1 term where the bounds allow only one side of its kink, so that it needs no cone."""
    return local.weight * ~_has_kink(local) * np.where(local.kink < local.upper, 1, -1)


def _has_kink(local: Pointwise) -> np.ndarray:
    return np.less(local.lower, local.kink) & np.less(local.kink, local.upper)


def _groups(local: Grouped, scales: Scales) -> Blocks:
    groups = local.groups
    return Blocks(
        weights=groups.weights * local.group_weight,
        shares=groups.weights * groups.mean(scales.shares / scales.weights),
        sizes=np.asarray(groups.mean(scales.sizes)),
        forward=lambda x: x,
        adjoint=partial(np.multiply, groups.spread(local.group_weight)),
        total=groups.total,
        spread=groups.spread,
    )


def _edges(variation: Variation, a: Nodal, x: Array, guess: Guess, scales: Scales) -> NormCones:
    differences = variation.differences
    blocks = Blocks(
        weights=variation.weights,
        shares=differences.on_edges(scales.shares),
        sizes=differences.on_edges(scales.sizes),
        forward=differences.of,
        adjoint=variation.divergence,
        total=lambda v: v[:, 0] if differences.width == 1 else v @ np.ones(differences.width),
        spread=lambda v: v[:, None],
    )
    jumps = differences.of(x)
    delta = EDGE_REGULARISATION * variation.weights / differences.on_edges(a * scales.weights)
    return NormCones(blocks, jumps, guess.multipliers.get("edges", np.zeros_like(jumps)), guess.mu, delta)


def constraint_scales(constraints: Constraints, guess: Guess) -> Scales:
    return Scales(constraints.space.weights, constraints.shares, guess.size * constraints.gains, guess.typical_f)


def constraint_cones(constraints: Constraints, q: Array, guess: Guess, is_dense_qp: bool) -> dict[str, OnEntries]:
    """Return the cones of lower <= q <= upper."""
    space, lower, upper, _, _, curvature = constraints
    regularisation = DENSE_REGULARISATION if is_dense_qp else REGULARISATION
    regularisation *= min(guess.typical_f / (curvature * guess.size**2), 1)
    scales = constraint_scales(constraints, guess)
    multipliers = guess.multipliers["constraints"]
    cones: dict[str, OnEntries] = {}
    for name, sign, bound in (("floor", 1, lower), ("ceiling", -1, upper)):
        room = sign * (q - bound)
        at = (room < FAR_BOUND * scales.sizes) & (lower < upper)
        if space.any(at):
            cones[name] = BoundCones(at, sign, room, multipliers, guess.mu, scales, regularisation)
    if space.any(lower == upper):
        cones["equations"] = EquationCones(lower == upper, lower - q, multipliers, scales, regularisation)
    return cones
