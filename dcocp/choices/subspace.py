"""A small dense problem for a few actuators with any number of unknowns behind each: Galerkin's, about a control u.

Each actuator j moves along a few orthonormal directions, which are zero outside its entries:

    v = sum_jk x_jk D_jk,    g = D^T grad f,    H = D^T (Hessian of f) D,    rows = J D.

They span its own part of u; the mean of all that are on, step by step, which is roughly what a newcomer will have to
do; and the gradient. The entries that belong to no actuator count as one more, which is always on. The bounds become
rows. Of the penalties only the prices and the budgets are kept, so this proves nothing. All of this is collective.
"""

from collections.abc import Callable

import numpy as np

from dcocp import pulse
from dcocp.aliases import Array, Indices, Mask
from dcocp.checker.dense_problem import ConcaveSum, DenseProblem, Indicators, Rows
from dcocp.choices.actuators import Actuators
from dcocp.choices.expansion import FAINT, LimitedQuantities, semidefinite
from dcocp.choices.local_model import Approximation
from dcocp.choices.penalty_parts import joined
from dcocp.choices.units import largest_by
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.space.geometry import reduced
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF

NEW_PART = 1e-3  # of a direction: with less beside the earlier ones, it is not worth its sweep
MOST_ROW_ENTRIES = 1e7  # for the bounds, and as many for the constraints; of more rows a sample is taken


class Directions:
    """The D above, with as many for each actuator. One that adds nothing is zero. Only `free` entries move.

    Attributes
    ----------
    centre : ndarray
        The x of u.
    """

    def __init__(self, regulariser: Regulariser, u: Array, gradient: Array, free: Mask) -> None:
        self._layout = regulariser.layout
        self.actuators = actuators = Actuators(regulariser)
        self._count = len(actuators.prices) + 1
        self._labels = actuators.labels % self._count
        self.held = u * ~free
        self._shapes = np.empty((0, len(u)))
        for shape in (u, self._mean_of_each_step(u), gradient):
            self._shapes = np.vstack([self._shapes, self._new_part(shape * free)])
        self.centre = self.products(u)

    def _mean_of_each_step(self, u: Array) -> Array:
        layout = self._layout
        steps = layout.positions()[:, -1].astype(int)
        return reduced(layout.comm, np.bincount(steps, layout.weights * u, len(layout.spaces)))[steps]

    def _integrals(self, values: Array) -> Array:
        return reduced(self._layout.comm, np.bincount(self._labels, self._layout.weights * values, self._count))

    def _new_part(self, shape: Array) -> Array:
        before = np.sqrt(self._integrals(shape**2))
        for earlier in self._shapes:
            shape = shape - earlier * self._integrals(earlier * shape)[self._labels]
        after = np.sqrt(self._integrals(shape**2))
        return shape / np.where(after > NEW_PART * before, after, np.inf)[self._labels]

    def products(self, values: Array) -> Array:
        """Return the inner product of a nodal array with each direction."""
        return np.column_stack([self._integrals(shape * values) for shape in self._shapes]).ravel()

    def combination(self, x: Array) -> Array:
        return np.asarray(np.einsum("ki,ik->i", self._shapes, x.reshape(self._count, -1)[self._labels]))

    def indicators(self) -> Indicators:
        members = np.eye(self._count - 1, self._count, dtype=bool).repeat(len(self._shapes), axis=1)
        return Indicators(members, self.actuators.prices, self.actuators.shares)


def in_a_subspace(
    F: Functional,
    regulariser: Regulariser,
    limits: LimitedQuantities | None,
    poll: Callable[[], None],
    about: Array,
    free: Mask,
) -> Approximation:
    """Return that problem, at one sweep for each direction. `poll` is called before each, and may raise."""
    r = regulariser
    comm = r.layout.comm
    at = F.evaluate(Control(r.layout, about))
    gradient = at.gradient + r.alpha * (about - r.reference)
    directions = Directions(r, about, gradient, free)
    n = len(directions.centre)

    # The limited values are the control's entries, and then the quantities.
    low, high, items = r.lower - about, r.upper - about, np.full(len(about), -1)
    kept = _sample(free & np.isfinite(np.minimum(-low, high)), n * comm.size)
    if limits:
        q = F.quantities(at)
        low, high = np.append(low, limits.lower - q), np.append(high, limits.upper - q)
        items = np.append(items, limits.items.labels)
        is_limited = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        kept = np.append(kept, len(about) + _sample(is_limited, n * comm.size))

    H = np.zeros((n, n))
    J = np.zeros((len(kept), n))
    is_idle = np.ones(n, dtype=bool)
    for k, d in enumerate(map(directions.combination, np.eye(n))):
        if r.layout.any(d):
            pulse.beat("dense sweep")
            poll()
            is_idle[k] = False
            H[k] = directions.products(F.hessian(at, d) + r.alpha * d)
            J[:, k] = (np.append(d, F.tangent(at, d)) if limits else d)[kept]
    J, low, high, items = (np.concatenate(comm.allgather(own)) for own in (J, low[kept], high[kept], items[kept]))

    g = directions.products(gradient)
    H = semidefinite((H + H.T) / 2)
    length = _typical_length(directions.centre, g, H)
    rows, row_units = _rows(J * length, low, high, items)
    indicators = directions.indicators()
    f = max(length**2 * H.max(), length * abs(g).max(), indicators.prices.max()) or 1.0
    problem = DenseProblem(
        centre=directions.centre / length,
        H=H * length**2 / f + np.diag(is_idle),
        g=g * length / f,
        alpha=1.0 * is_idle,
        l1=np.zeros(n),
        l2=np.empty((0, n)),
        norms=joined([], n),
        lower=np.full(n, -np.inf),
        upper=np.full(n, np.inf),
        rows=rows,
        quadratics=[],
        indicators=indicators._replace(prices=indicators.prices / f),
        levels=np.full((n, 1), np.nan),
        concave=ConcaveSum(joined([], n), np.sqrt),
        actuators=np.arange(n),
        noise=ROUND_OFF,
    )

    def values(x: Array) -> Array:
        return directions.held + directions.combination(x * length)

    return Approximation(problem, np.arange(len(indicators.prices)), items, row_units, values, gives_bounds=False)


def _sample(wanted: Mask, width: int) -> Indices:
    """Return as many of these entries as rows of this width have room for. Even steps could miss whole actuators."""
    return np.sort(np.random.default_rng(0).permutation(np.flatnonzero(wanted))[: int(MOST_ROW_ENTRIES / width)])


def _typical_length(centre: Array, g: Array, H: Array) -> float:
    """Return that of the largest actuator, or if none is on, that of the longest Newton step."""
    steps = np.divide(abs(g), H.diagonal(), out=np.zeros_like(g), where=H.diagonal() > ROUND_OFF * H.max())
    return float(abs(centre).max() or steps.max() or 1.0)


def _rows(J: Array, low: Array, high: Array, items: Indices) -> tuple[Rows, Array]:
    """Return them without units, and their units."""
    sizes = abs(J).max(axis=1)
    sizes = np.maximum(sizes, FAINT * largest_by(items + 1, sizes))
    sizes = np.where(sizes > 0, sizes, 1)
    return Rows(J / sizes[:, None], low / sizes, high / sizes, np.full(len(J), ROUND_OFF)), sizes
