"""Choosing the metric, so that a solve does not depend on the units of any control.

A block is a field, or one number of a Real vector through all time steps. Its weight in the metric is its stiffness,

    m = alpha + ||H d|| / ||d|| + |grad F| / width of its bounds,

with d and H d restricted to the block. Each term is a cost per squared unit of the block, so m u^2 has no unit but f's.
Where all three vanish, a typical size of the block stands in. So it does if the cost has no curvature there, and the
bounds or alpha would stop a move only far beyond that size: they then stand for none. The weights are divided by the
first block's.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Mask, Nodal
from dcocp.constraints.nodal import ConstraintSet
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.space.metric import Metric
from dcocp.space.partition import Partition
from dcocp.tape.functional import Functional

# Each block costs one product with the Hessian. More numbers than this that share an alpha are taken to share a unit.
MOST_BLOCKS = 64
FAR = 1e3  # times the largest typical size; with less, a poor guess would overrule true bounds


def blocks_of(regulariser: Regulariser) -> Partition:
    """Return the blocks. Numbers that one group's size mixes have one unit."""
    labels = []
    count = 0
    for field, alpha, groups in zip(
        regulariser.layout.fields, regulariser.alphas, regulariser.field_groups, strict=True
    ):
        numbers = field.spaces[0].value_size if field.is_real else 1
        own = np.arange(len(field.weights)) % numbers
        mixes = field.any(groups.spread(groups.largest(own.astype(float))) != own)
        if mixes or (alpha and numbers > MOST_BLOCKS):
            numbers = 1
        labels.append(count + own % numbers)
        count += numbers
    return Partition(regulariser.layout, np.concatenate(labels), count)


def metric_of(regulariser: Regulariser, m: Nodal) -> Metric:
    """Return the metric with these weights. For a single block it is L2."""
    blocks = blocks_of(regulariser)
    return Metric(regulariser.layout, blocks.spread(blocks.volumes), m) if len(blocks) > 1 else Metric(blocks.space)


def metric_at(
    F: Functional, regulariser: Regulariser, constraints: ConstraintSet, at: Control, poll: Callable[[], None]
) -> Metric:
    """Return the metric that suits an evaluated control. `poll` is called before each sweep, and may raise."""
    blocks = blocks_of(regulariser)
    if len(blocks) == 1:
        return Metric(F.layout)
    m = stiffnesses(F, regulariser, constraints, blocks, at, curvatures(F, blocks, at, at.gradient, poll))
    return metric_of(regulariser, blocks.spread(m / m[0]))


def stiffnesses(
    F: Functional,
    regulariser: Regulariser,
    constraints: ConstraintSet | None,
    blocks: Partition,
    at: Control,
    curvatures: Array,
) -> Array:
    """Return each block's m at an evaluated control."""
    zero = np.zeros_like(at.values)
    slopes = blocks.norms(abs(at.gradient) + regulariser.steepest()) / np.sqrt(blocks.volumes)
    widths = blocks.largest(regulariser.upper - regulariser.lower + zero)
    widths[widths == 0] = np.inf
    alphas = blocks.largest(regulariser.alpha + zero)
    m = alphas + curvatures + slopes / widths
    is_flat = (curvatures == 0) & ((alphas == 0) | bool(constraints))
    if not is_flat.any():
        return m

    # The cost is linear in these blocks, or ignores them. Each may have three typical sizes.
    scale = abs(at.misfit) + float((blocks.volumes * slopes**2)[~is_flat] @ (1 / m[~is_flat]))
    with np.errstate(divide="ignore", invalid="ignore"):
        lengths = np.where(m > 0, slopes / m, np.inf)  # of the move that alpha or the bounds would stop
        typical = [blocks.largest(abs(at.values - regulariser.origin())), scale / (slopes * blocks.volumes)]
    may_be_far = is_flat & (lengths > FAR * _largest(typical))
    typical.insert(0, _reach(F, constraints, blocks, at, may_be_far) if constraints else np.zeros_like(m))
    is_far = may_be_far & (lengths > FAR * _largest(typical)) & (_largest(typical) > 0)
    m = np.where(is_far, 0.0, m)
    sizes = np.select([np.isfinite(each) & (each > 0) for each in typical], typical, 1.0)
    sizes = np.where(np.isfinite(widths) & ~is_far, widths, sizes)
    scale = scale or float(blocks.volumes @ (slopes * sizes + m * sizes**2)) or 1.0
    return np.where(m > 0, m, np.where(slopes > 0, slopes / sizes, scale / (blocks.volumes * sizes**2)))


def _largest(sizes: list[Array]) -> Array:
    """Return, for each block, the largest of its sizes that is finite, or 0."""
    return np.nan_to_num(sizes, posinf=0).max(axis=0)


def curvatures(F: Functional, blocks: Partition, at: Control, direction: Array, poll: Callable[[], None]) -> Array:
    """Return ||H d|| / ||d|| in each block, for this direction, or for 1 in a block where it vanishes."""
    direction = np.where(blocks.spread(blocks.any(direction != 0)), direction, 1.0)
    products = np.zeros(len(blocks))
    for b in range(len(blocks)):
        poll()
        products[b] = blocks.norms(F.hessian(at, direction * (blocks.labels == b)))[b]
    return products / blocks.norms(direction)


def _reach(F: Functional, constraints: ConstraintSet, blocks: Partition, at: Control, chosen: Mask) -> Array:
    """Return the least move of each chosen block that changes some quantity by as much as its own size."""
    items = constraints.items
    sizes = constraints.sizes(F.quantities(at))
    reach = np.zeros(len(blocks))
    with suppress(NotImplementedError):  # a replayed step may have no tangent
        for b in np.flatnonzero(chosen):
            changes = items.norms(F.tangent(at, 1.0 * (blocks.labels == b)))
            felt = (changes > 0) & (sizes > 0)
            reach[b] = np.min(sizes[felt] / changes[felt], initial=np.inf)
    return reach
