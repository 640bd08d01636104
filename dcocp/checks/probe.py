"""The controls at which a model is tried."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional

MOST_PROBES, NEARER = 12, 10  # a probe that fails moves this much nearer to the start
SHARES = 0.5, 0.9, 0.05, 1e-4, -0.5, 500  # of the way to a bound, where a model that fails at zero is tried
RIPPLE, WAVE_NUMBERS = 0.1, (17, 29, 41, 53, 67)  # of an uneven control, along x, y, z, the components and the steps

INCOMPATIBLE = (
    "The model solves a singular PDE whose right-hand side is not in the operator's range for every control. "
    "Pass transpose_nullspace as well as nullspace."
)


def other_starts(regulariser: Regulariser) -> Iterator[Array]:
    """Yield controls within the bounds: the reference, and then even and uneven ones of several sizes."""
    layout = regulariser.layout
    sparsest = regulariser.sparsest()
    reference = regulariser.clip(np.zeros_like(sparsest) + regulariser.reference)
    if layout.any(reference != sparsest):
        yield reference
    # The way from there to the further bound. Without one, nothing gives a scale.
    above = regulariser.upper - sparsest
    below = regulariser.lower - sparsest
    way = np.where(above >= -below, above, below)
    way = np.where(np.isfinite(way), way, np.sign(way) * 2 * np.maximum(abs(sparsest), 1))
    # By position, so that the number of ranks makes no difference.
    places = layout.positions()
    scaled = places / [layout.max(abs(column)) or 1 for column in places.T]
    uneven = 1 + RIPPLE * np.sin(scaled @ WAVE_NUMBERS)
    for share in SHARES:
        yield regulariser.clip(sparsest + share * way)
        yield regulariser.clip(sparsest + share * way * uneven)


def _start(F: Functional, regulariser: Regulariser) -> Control:
    """Return an evaluated control within the bounds: if possible the one at which the model was taped."""
    try:
        return F.evaluate(Control(F.layout, regulariser.clip(F.taped_at)))
    except SolveFailure:
        for values in other_starts(regulariser):
            with suppress(SolveFailure):
                return F.evaluate(Control(F.layout, values))
        raise


def probe(F: Functional, regulariser: Regulariser) -> tuple[Control, Array]:
    """Return a feasible point away from zero, where faults can hide, and a feasible direction of its size."""
    layout = F.layout
    smooth = Smooth(F)
    F.reset()
    try:
        start = _start(F, regulariser)
        size = layout.norm(start.gradient) / smooth.curvature(start) / math.sqrt(layout.volume) or 1.0
    except SolveFailure as failure:
        raise ValueError(
            f"{INCOMPATIBLE if F.may_be_incompatible else 'The model cannot be checked.'} {failure}"
        ) from None
    random = np.random.default_rng(layout.comm.rank)
    downhill = -start.gradient / (layout.max(abs(start.gradient)) or 1)
    for _ in range(MOST_PROBES):
        moves = size * (downhill + random.uniform(-0.5, 1, (2, len(downhill))))
        u, other = map(start.like, regulariser.clip(start.values + moves))
        u = 0.5 * (start + u)
        try:
            F.value(other)
            F.value(u)
        except SolveFailure:
            size /= NEARER
        else:
            return u, (other - u).values
    raise ValueError("The model cannot be solved anywhere near the starting control, so it cannot be checked.")
