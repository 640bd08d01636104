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

from dcocp.aliases import Array, Mask
from dcocp.checker.dense import CLOSED
from dcocp.checker.dense_problem import ConcaveSum, DenseProblem, Rows
from dcocp.choices.expansion import Expansion, LimitedQuantities
from dcocp.choices.first_rank import LedByTheFirstRank
from dcocp.choices.penalty_parts import joined
from dcocp.choices.tree import Tree
from dcocp.penalties.regulariser import Regulariser
from dcocp.tape.functional import Functional


class Ranking(NamedTuple):
    """For each choice, a bound on its rise above the centre, and a row of this rank's entries that come near that.

    The rise is NaN, and the entries are the centre's, if the work has not reached so far.
    """

    rises: Array
    starts: Array


class LocalModel(LedByTheFirstRank):
    """The first arguments are those of `Expansion`. With `scales` for the constraints' items, it seeks the least t."""

    def __init__(
        self,
        F: Functional,
        regulariser: Regulariser,
        limits: LimitedQuantities | None,
        poll: Callable[[], None],
        about: Array,
        scales: Array | None = None,
    ) -> None:
        super().__init__(F.layout.comm, poll)
        self._expansion = expansion = Expansion(F, regulariser, limits, poll, about)
        self._units = expansion.first.units.x
        problem = expansion.first.problem
        self._centre = problem.centre
        if scales is not None and len(problem.rows.high):
            problem = least_violation(problem, scales[expansion.items] / expansion.first.row_units)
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
        return None if x is None else self._values(x)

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
            for k, on in enumerate(choices[:, self._expansion.actuators]):
                if tree.work < limit:
                    self._pause()
                    bound, points[k] = tree.solved(on, level)
                    rises[k] = bound - level

        self._led(rate)
        rises, points = self._comm.bcast((rises, points))
        return Ranking(rises, self._expansion.unknowns.own(points[:, : len(self._units)].T * self._units[:, None]).T)

    def _values(self, x: Array) -> Array:
        return self._expansion.values(x[: len(self._units)] * self._units)


def least_violation(problem: DenseProblem, scales: Array) -> DenseProblem:
    """Return the problem above, given a scale for each row. t is the last unknown, and has only an L1 term."""
    n = len(problem.g)
    scales = scales / scales.min()
    matrix, low, high, errors = problem.rows
    sides = np.concatenate([high, -low]) / np.tile(scales, 2)
    matrix = np.vstack([matrix, -matrix]) / np.tile(scales, 2)[:, None]
    rows = Rows(np.c_[matrix, -np.ones(len(sides))], np.full(len(sides), -np.inf), sides, np.tile(errors / scales, 2))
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
