"""The convex quadratic model about a control, with linearised constraints. It proposes choices, and ranks them.

If the control is not feasible, the model is that of the least violation instead, with one more unknown:

    minimise t   subject to   lower - t scales <= q + J d <= upper + t scales,   and a choice that the penalties allow.

Its bounds hold for the true problem too, if the cost is a convex quadratic and the constraints are convex.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense import CLOSED
from dcocp.checker.dense_problem import ConcaveSum, DenseProblem, Rows
from dcocp.choices.expansion import Expansion, LimitedQuantities
from dcocp.choices.first_rank import LedByTheFirstRank
from dcocp.choices.penalty_parts import joined
from dcocp.choices.tree import Tree
from dcocp.penalties.regulariser import Regulariser
from dcocp.tape.functional import Functional


class Approximation(NamedTuple):
    """Such a model, and the way back from it.

    Attributes
    ----------
    actuators : ndarray
        Each indicator's number among the `Actuators`.
    items, row_units : ndarray
        For each row: its item of the constraints, or -1 if it is a bound; and its unit.
    values : callable
        Returns this rank's entries of the control at an x.
    gives_bounds : bool
        Whether it has every unknown and every penalty, as the bounds above need.
    """

    problem: DenseProblem
    actuators: Indices
    items: Indices
    row_units: Array
    values: Callable[[Array], Array]
    gives_bounds: bool


def in_all_unknowns(
    F: Functional, regulariser: Regulariser, limits: LimitedQuantities | None, poll: Callable[[], None], about: Array
) -> Approximation:
    """The arguments are those of `Expansion`."""
    expansion = Expansion(F, regulariser, limits, poll, about)
    first = expansion.first

    def values(x: Array) -> Array:
        return expansion.unknowns.own(x * first.units.x)

    return Approximation(
        first.problem, expansion.actuators, expansion.items, first.row_units, values, gives_bounds=True
    )


class Ranking(NamedTuple):
    """For each choice, a bound on its rise above the centre, and a row with an x that comes near that.

    The rise is NaN, and x is the centre, if the work has not reached so far.
    """

    rises: Array
    points: Array


class LocalModel(LedByTheFirstRank):
    """The searches on an approximation. With `scales` for the constraints' items, they seek the least t."""

    def __init__(
        self,
        approximation: Approximation,
        regulariser: Regulariser,
        poll: Callable[[], None],
        scales: Array | None = None,
    ) -> None:
        super().__init__(regulariser.layout.comm, poll)
        self.approximation = approximation
        self._regulariser = regulariser
        problem = approximation.problem
        self._centre = problem.centre
        if scales is not None and (approximation.items >= 0).any():
            problem = least_violation(problem, np.append(scales, 0)[approximation.items] / approximation.row_units)
            self._centre = np.append(self._centre, max(problem.excess(problem.centre).max(), 0))
        self._problem = problem
        self._tree = Tree(problem, None, self._pause) if self._comm.rank == 0 else None

    def best(self, work: float) -> Array | None:
        """Go from the centre's choice to better neighbours, and search for so long. Return this rank's entries."""
        tree = self._tree

        def search() -> None:
            assert tree
            tree.start_from(self._centre)
            tree.run(work * tree.dearness)

        self._led(search)
        x = self._comm.bcast(tree and tree.best.x)
        return None if x is None else self.values(x)

    def ranking(self, choices: Mask, work: float) -> Ranking:
        """Solve the model for each row of actuators, for at most so long."""
        tree = self._tree
        problem = self._problem
        rises = np.full(len(choices), math.nan)
        points = np.tile(self._centre, (len(choices), 1))

        def rate() -> None:
            assert tree
            level = problem.value(self._centre) - CLOSED * problem.terms(self._centre)
            limit = tree.work + work * tree.dearness
            for k, on in enumerate(choices[:, self.approximation.actuators]):
                if tree.work < limit:
                    self._pause()
                    bound, points[k] = tree.solved(on, level)
                    rises[k] = bound - level

        self._led(rate)
        return Ranking(*self._comm.bcast((rises, points)))

    def values(self, x: Array) -> Array:
        """Return this rank's entries of the control at x, exactly as the penalties allow them."""
        r = self._regulariser
        values = self.approximation.values(x[: len(self.approximation.problem.g)])
        return r.admitted(r.clip(values)) + 0.0  # -0.0 becomes 0.0


def least_violation(problem: DenseProblem, scales: Array) -> DenseProblem:
    """Return the problem above. A row whose scale is 0 has to hold. t is the last unknown, and has only an L1 term."""
    n = len(problem.g)
    is_soft = np.tile(scales > 0, 2)
    divisors = np.where(is_soft, np.tile(scales, 2) / scales[scales > 0].min(), 1)
    matrix, low, high, errors = problem.rows
    sides = np.concatenate([high, -low]) / divisors
    matrix = np.c_[np.vstack([matrix, -matrix]) / divisors[:, None], -1.0 * is_soft]
    rows = Rows(matrix, np.full(len(sides), -np.inf), sides, np.tile(errors, 2) / divisors)
    members, prices, shares = problem.indicators
    return replace(
        problem,
        centre=np.append(problem.centre, 0),
        H=np.zeros((n + 1, n + 1)),
        g=np.zeros(n + 1),
        alpha=np.zeros(n + 1),
        l1=np.append(np.zeros(n), 1),
        l2=np.empty((0, n + 1)),
        norms=joined([], n + 1),
        lower=np.append(problem.lower, 0),
        upper=np.append(problem.upper, np.inf),
        rows=rows.only(np.isfinite(sides)),
        indicators=problem.indicators._replace(members=np.pad(members, [(0, 0), (0, 1)]), prices=0 * prices),
        levels=np.pad(problem.levels, [(0, 1), (0, 0)], constant_values=np.nan),
        concave=ConcaveSum(joined([], n + 1), np.sqrt),
        actuators=np.append(problem.actuators, problem.actuators.max() + 1),
    )
