"""F's Hessian and the quantities' Jacobian as dense matrices, and what they cost. All of this is collective.

One sweep with a block of directions gives them (`compiler/blocks.py`). If steps are replayed, or the model's values or
the blocks do not fit into memory, each column takes an ordinary sweep. Those of a linear-quadratic F hold at every
control, so they are kept with the sweeps until a parameter that enters them changes.
"""

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcocp import pulse
from dcocp.aliases import Array, Indices, Mask
from dcocp.compiler import blocks
from dcocp.compiler.blocks import DenseModel, Plan
from dcocp.compiler.library import Slot, factor_entries, memory_limit
from dcocp.compiler.nodes import Integral, Node
from dcocp.compiler.solves import SolveNode
from dcocp.compiler.sweeps import Sweeps
from dcocp.space import Control
from dcocp.space.differences import first_entry
from dcocp.tape.compiled import failures

if TYPE_CHECKING:
    from dcocp.tape.functional import Functional

__all__ = ["DenseModel", "dense_cost", "dense_model", "sweep_cost"]

LARGEST_DENSE_MODEL = 4000  # unknowns; a factorisation of the Hessian then takes about a second
SQUARES = 12  # matrices of the Hessian's size that are held at once, with those of a Newton step
WORKING_BLOCKS = 3  # that one step makes and drops

# Seconds on one core, for the estimate.
PER_STEP = 2e-5  # Python's part in one step of a sweep
PER_MATRIX = 1e-4  # and in a step that has matrices, or in a solve for one direction alone
PER_REPLAY = 1e-2
PER_ENTRY = 5e-9  # of a block or of the result
PER_FACTOR_ENTRY = 3e-10  # in a solve for one direction
PER_PRODUCT = 6e-11  # of two numbers, in BLAS
ALONE = 3  # times as long for one direction by itself as in a block
ITERATIVE = 30  # times as long as a solve with factors


class _Kept(NamedTuple):
    """A constant model, the control's entries and the rows that it has, and the residuals that its solves may leave."""

    model: DenseModel
    entries: list[Indices]
    rows: Mask
    residuals: dict[Hashable, float]

    def serves(self, entries: list[Indices], rows: Mask) -> bool:
        return all(map(np.array_equal, entries, self.entries)) and bool(self.rows[rows].all())


def dense_model(
    F: "Functional", u: Control, poll: Callable[[], None] = lambda: None, rows: Mask | None = None
) -> DenseModel:
    """Return the derivatives at u, for the seeds of F's outer function but without its curvature.

    The arrays are read-only. They hold NaN or infinity where the model has no second derivative at u.
    `poll` is called between the steps, and may raise. `rows` marks those of the Jacobian that are wanted, if not all.
    """

    def pause() -> None:
        pulse.beat("dense step")
        poll()

    sweeps = F.engine
    entries = _entries(F)
    rows = np.ones(len(sweeps.flat()), dtype=bool) if rows is None else rows
    residuals = sweeps.counts.attained.residuals
    kept: _Kept | None = sweeps.kept_model
    if kept and not F.layout.any(not kept.serves(entries, rows)):
        # Another problem may have made it, and this one's claims must allow for its error too.
        residuals |= {key: max(miss, residuals.get(key, 0.0)) for key, miss in kept.residuals.items()}
        picked = rows[kept.rows]
        return kept.model if picked.all() else kept.model._replace(jacobian=kept.model.jacobian[picked])
    sweeps.kept_model = None
    F.gradient(u)
    plan = Plan(sweeps, entries)
    fits = _fits(sweeps, plan, F.layout.comm.allreduce(rows.sum()) / F.layout.comm.size)
    with failures(), np.errstate(all="ignore"):  # NaN is passed on, as in the other sweeps
        model = blocks.swept(sweeps, plan, rows, pause) if fits else _by_columns(F, rows, pause)
    for matrix in model:
        if matrix is not None:
            matrix.flags.writeable = False
    if F.linear_quadratic:
        sweeps.kept_model = _Kept(model, entries, rows.copy(), dict(residuals))
    return model


def dense_cost(F: "Functional") -> float:
    """Estimate the seconds that `dense_model` takes when none is kept. That is infinite if it would be too large."""
    sweeps = F.engine
    n = F.layout.size
    height = sum(map(_size, sweeps.quantities))
    if n > LARGEST_DENSE_MODEL or _result_bytes(n, height) > memory_limit():
        return math.inf
    plan = Plan(sweeps, _entries(F))
    seconds = PER_ENTRY * _result_bytes(n, height) / 8
    if not _fits(sweeps, plan, height):
        # Gauss and Newton need sweeps of their own.
        return seconds + n * (1 + any(map(blocks.is_curved, sweeps.nodes))) * sweep_cost(sweeps)
    for node, inputs, _ in plan.steps:
        y = node.output
        has_curvature = blocks.is_curved(node)
        seconds += PER_STEP + plan.width(y) * _per_direction(node)
        is_bent = has_curvature or (isinstance(node, Integral) and not node.is_linear)
        if is_bent or isinstance(node, SolveNode):
            seconds += PER_MATRIX * (1 + has_curvature * len(inputs))
        if is_bent:
            seconds += sum(plan.width(x) * _size(x) * (PER_ENTRY + PER_PRODUCT * plan.width(x)) for x in (*inputs, y))
    return seconds


def sweep_cost(sweeps: Sweeps) -> float:
    """Estimate the seconds of an ordinary sweep, forward and back."""
    one_way = sum(PER_REPLAY if x.foreign else PER_STEP + ALONE * _per_direction(x) for x in sweeps.nodes)
    return 2 * (1 + (len(sweeps.storage.segments) > 1)) * one_way


def _entries(F: "Functional") -> list[Indices]:
    """Return this rank's entries of each part of the control that lie on its measure."""
    return list(map(np.flatnonzero, F.layout.extend(np.ones_like(F.layout.weights))))


def _size(x: Slot) -> float:
    """Return the mean number of a variable's entries on one rank."""
    return 1 if x.space is None else float(x.value.size / x.space.comm.size)


def _per_direction(node: Node) -> float:
    y = node.output
    seconds = PER_ENTRY * _size(y)
    if isinstance(node, SolveNode):
        options = node.jacobian.family.options
        seconds += PER_FACTOR_ENTRY * factor_entries(y.space) * (1 if options.direct else ITERATIVE)
        seconds += PER_MATRIX * (options.singular or not options.direct)
    return seconds


def _result_bytes(n: int, height: float) -> float:
    return 8 * n * (SQUARES * n + height)


def _fits(sweeps: Sweeps, plan: Plan, height: float) -> bool:
    """Say whether one sweep can carry all directions, beside a Jacobian with so many rows on each rank."""
    if len(sweeps.storage.segments) > 1 or any(node.foreign for node in sweeps.nodes):
        return False
    held: dict[Slot, float] = {}
    now = most = 0.0
    for node, inputs, done in plan.steps:
        for x in (*inputs, node.output):
            if x not in held:
                held[x] = 8 * plan.width(x) * _size(x)
                now += held[x]
        most = max(most, now + WORKING_BLOCKS * max(held[x] for x in (*inputs, node.output)))
        now -= sum(held[x] for x in done)
    return most + _result_bytes(len(plan.columns), height) <= memory_limit()


def _by_columns(F: "Functional", rows: Mask, pause: Callable[[], None]) -> DenseModel:
    sweeps = F.engine
    layout = F.layout
    n = layout.size
    own = first_entry(layout) + np.arange(len(layout.weights))
    jacobian = np.empty((rows.sum(), n))
    is_linear = F.degrees[0] <= 1 and (F.outer is None or F.affine)

    def hessian(gauss_newton: bool) -> Array:
        matrix = np.zeros((len(own), n))
        for j in range(n):
            pause()
            unit = layout.extend(1.0 * (own == j))
            if is_linear:
                sweeps.tangent(unit)
            else:
                matrix[:, j] = layout.restrict(sweeps.hessian(unit, gauss_newton))
            jacobian[:, j] = sweeps.flat("direction")[rows]
        return blocks.symmetric(np.concatenate(layout.comm.allgather(matrix)))

    kept = hessian(gauss_newton=True)
    rest = hessian(gauss_newton=False) - kept if any(map(blocks.is_curved, sweeps.nodes)) else None
    return DenseModel(kept, rest, jacobian)
