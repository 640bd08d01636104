"""Choosing the metric, so that a solve does not depend on the units of any control.

A block is a field, or one number of a Real vector through all time steps. Its weight in the metric is its stiffness,

    m = alpha + ||H d|| / ||d|| + |grad F| / width of its bounds,

with d and H d restricted to the block. Each term is a cost per squared unit of the block, so m u^2 has no unit but f's.
Where all three vanish, a typical size of the block stands in. The weights are divided by the first block's.
"""

from contextlib import suppress

import numpy as np

from dcocp.aliases import Array
from dcocp.penalties.regulariser import Regulariser
from dcocp.solving.limits import Limits
from dcocp.space import Control
from dcocp.space.metric import Metric
from dcocp.space.partition import Partition
from dcocp.tape.functional import Functional

# Each block costs one product with the Hessian. More numbers than this that share an alpha are taken to share a unit.
MOST_NUMBERS = 64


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
        if mixes or (alpha and numbers > MOST_NUMBERS):
            numbers = 1
        labels.append(count + own % numbers)
        count += numbers
    return Partition(regulariser.layout, np.concatenate(labels), count)


def scaled(F: Functional, regulariser: Regulariser, limits: Limits | None, at: Control) -> Functional:
    """Return F with the metric that suits it at this control."""
    blocks = blocks_of(regulariser)
    if len(blocks) == 1:
        return F.measured_in(Metric(F.layout))
    metric = Metric(F.layout, blocks.spread(blocks.volumes))
    at = F.evaluate(at.copy())
    m = stiffnesses(F, regulariser, limits, blocks, at, curvatures(F, blocks, at, at.gradient))
    metric.m = blocks.spread(m / m[0])
    return F.measured_in(metric)


def stiffnesses(
    F: Functional, regulariser: Regulariser, limits: Limits | None, blocks: Partition, at: Control, curvatures: Array
) -> Array:
    """Return each block's m at an evaluated control."""
    zero = np.zeros_like(at.values)
    slopes = blocks.norms(abs(at.gradient) + regulariser.steepest()) / np.sqrt(blocks.volumes)
    widths = blocks.largest(regulariser.upper - regulariser.lower + zero)
    widths[widths == 0] = np.inf
    m = blocks.largest(regulariser.alpha + zero) + curvatures + slopes / widths
    if m.all():
        return m

    # The cost is linear in these blocks, or ignores them. The first of these sizes that they have stands in.
    energy = abs(at.misfit) + float((blocks.volumes * slopes**2)[m > 0] @ (1 / m[m > 0]))
    with np.errstate(divide="ignore", invalid="ignore"):
        candidates = np.array(
            [
                widths,
                _reach(F, limits, blocks, at, m) if limits else np.zeros_like(m),
                blocks.largest(abs(at.values)),
                energy / (slopes * blocks.volumes),
                np.ones_like(m),
            ]
        )
    first = np.argmax(np.isfinite(candidates) & (candidates > 0), axis=0)
    sizes = candidates[first, np.arange(len(m))]
    energy = energy or float(blocks.volumes @ (slopes * sizes + m * sizes**2)) or 1.0
    return np.where(m > 0, m, np.where(slopes > 0, slopes / sizes, energy / (blocks.volumes * sizes**2)))


def curvatures(F: Functional, blocks: Partition, at: Control, direction: Array) -> Array:
    """Return ||H d|| / ||d|| in each block, for this direction, or for 1 in a block where it vanishes."""
    direction = np.where(blocks.spread(blocks.any(direction != 0)), direction, 1.0)
    products = [blocks.norms(F.hessian(at, direction * (blocks.labels == b)))[b] for b in range(len(blocks))]
    return np.array(products) / blocks.norms(direction)


def _reach(F: Functional, limits: Limits, blocks: Partition, at: Control, m: Array) -> Array:
    """Return the least move of each block without an m that changes some quantity by as much as its own size."""
    items = limits.items
    sizes = limits.sizes(F.quantities(at))
    reach = np.zeros_like(m)
    with suppress(NotImplementedError):  # a replayed step may have no tangent
        for b in np.flatnonzero(m == 0):
            changes = items.norms(F.tangent(at, 1.0 * (blocks.labels == b)))
            felt = (changes > 0) & (sizes > 0)
            reach[b] = np.min(sizes[felt] / changes[felt], initial=np.inf)
    return reach
