"""Units for f and for each unknown, in which the dense problem's numbers are about 1, whatever the user's units are.

Moving one unknown by t from the origin changes f by at most about

    energy(t) = curvature / 2 t^2 + slope t.

f's unit is the largest energy of a move that the cost, a level or a violated constraint calls for. An unknown's unit is
the move that has that energy, or its farthest bound if that is less.
"""

from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array


class Units(NamedTuple):
    f: float
    x: Array


class Moves(NamedTuple):
    """What is known of each unknown at the origin. `steps` is the least gap between its levels, or else its size."""

    curvatures: Array
    slopes: Array
    descents: Array  # the slope in the direction in which f falls
    rooms: Array  # up to the bound in that direction
    farthest: Array
    steps: Array

    def energies(self, t: Array) -> Array:
        return (self.curvatures / 2 * t + self.slopes) * t


def units(moves: Moves, jacobian: Array, excess: Array, most_gain: float, price: float) -> Units:
    """`excess` is by how much each row of the Jacobian is violated. The cost falls by about `most_gain` at most."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        wanted = np.fmin(moves.descents / moves.curvatures, moves.rooms) * (moves.descents > 0)
        by_cost = min(_largest(moves.energies(wanted)), most_gain)
        needed = excess[excess > 0, None] / abs(jacobian[excess > 0])  # to mend a row by one unknown alone
        cheapest = np.fmin.reduce(moves.energies(needed), axis=1)
        by_rows = min(_largest(cheapest), np.nan_to_num(moves.energies(moves.farthest), nan=np.inf).max())
        f = max(by_cost, by_rows, _largest(moves.energies(moves.steps)))
        f = f or price or _largest(moves.energies(moves.farthest)) or 1.0
        x = 2 * f / (moves.slopes + np.sqrt(moves.slopes**2 + 2 * moves.curvatures * f))
    x = np.minimum(np.maximum(x, moves.steps), np.where(moves.farthest > 0, moves.farthest, np.inf))
    return Units(f, np.where(np.isfinite(x), x, 1.0))


def _largest(values: Array) -> float:
    return float(values[np.isfinite(values)].max(initial=0))
