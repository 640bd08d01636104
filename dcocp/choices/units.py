"""Units for f and for each unknown, in which the dense problem's numbers are about 1, whatever the user's units are.

Moving one unknown by t from the centre changes f by at most about

    change(t) = curvature / 2 t^2 + slope t.

f's unit is the largest change of a move that the cost, a level or a violated constraint calls for. Once there is a best
point, its terms stand for the cost and the constraints. An unknown's unit is the move that has that change, or the
width of its bounds if that is less. A bound that no move would reach plays no part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask


class Units(NamedTuple):
    f: float
    x: Array


class Moves(NamedTuple):
    """What is known of each unknown at the centre."""

    curvatures: Array
    slopes: Array
    descents: Array  # by how much the cost's slope is steeper than the L1 terms
    rooms: Array  # up to the bound or the limit in the direction of descent
    is_idle: Mask  # whether only the alpha term minds its move
    widths: Array
    steps: Array  # the least gap between its levels, or 0

    def changes(self, t: Array) -> Array:
        return (self.curvatures / 2 * t + self.slopes) * t


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def called_for(moves: Moves, jacobian: Array, excess: Array, gain: Callable[[Array], float] | None) -> float:
    """Return the change that the cost or the constraints call for. `excess` is that of each row of the Jacobian.

    Only a quadratic's curvature tells how far it falls. For another cost, `gain` measures that along some moves.
    """
    wanted = np.fmin(moves.descents / moves.curvatures, moves.rooms) * (moves.descents > 0)
    wanted[~np.isfinite(wanted)] = 0
    by_cost = _largest(moves.changes(wanted))
    if gain and by_cost:
        by_cost = min(by_cost, gain(wanted))
    needed = excess[excess > 0, None] / abs(jacobian[excess > 0])  # to mend a row by one unknown alone
    changes = moves.changes(needed)
    counts = (changes > 0) & (~moves.is_idle | moves.is_idle.all())
    cheapest = np.fmin.reduce(np.where(counts, changes, np.nan), axis=1)
    by_rows = min(_largest(cheapest), np.nan_to_num(moves.changes(moves.widths), nan=np.inf).max())
    return max(by_cost, by_rows)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def units(moves: Moves, jacobian: Array, items: Indices, excess: Array, change: float, price: float) -> Units:
    """The units of x are powers of two, so that levels and bounds stay exact."""
    f = max(change, _largest(moves.changes(moves.steps))) or price
    f = f or _largest(moves.changes(np.minimum(moves.widths, 1))) or 1.0  # nothing calls for a move, so any will do
    x = 2 * f / (moves.slopes + np.sqrt(moves.slopes**2 + 2 * moves.curvatures * f))
    x = np.where(moves.steps > 0, np.minimum(np.maximum(x, moves.steps), moves.widths), x)

    x = np.where(moves.widths > 0, np.minimum(x, moves.widths), x)

    # An idle unknown is to count in the constraints no more than the others do.
    of_others = abs(jacobian * np.where(moves.is_idle, 0, x)).max(axis=1)
    sizes = largest_by(items, of_others if of_others.any() else np.maximum(excess, 0) * (moves.curvatures == 0).all())
    by_rows = np.fmin.reduce(sizes[sizes > 0, None] / abs(jacobian[sizes > 0]), axis=0, initial=np.inf)
    x = np.where(moves.is_idle & (moves.steps == 0), np.minimum(x, by_rows), x)
    x = np.where(np.isfinite(x), x, 1.0)
    return Units(f, np.ldexp(1.0, np.rint(np.log2(x)).astype(int)))


def largest_by(labels: Indices, values: Array) -> Array:
    """Return, for each value, the largest that has its label."""
    largest = np.zeros(labels.max(initial=0) + 1)
    np.maximum.at(largest, labels, values)
    return largest[labels]


def _largest(values: Array) -> float:
    return float(values[np.isfinite(values)].max(initial=0))
