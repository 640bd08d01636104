"""The controls at which the tape is compared with the model, and the size against which they may differ.

A probe is a control moved at every node, by a seeded amount that varies on all scales. A fault can then hide neither
at zero nor in a symmetry. The move shrinks until the model can be solved, and grows until F's change shows.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dcocp.aliases import Array, Nodal
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.tape.functional import Functional
from dcocp.tolerances import ROUND_OFF, SAFETY_FACTOR, agreement

MOVE = 1e-2  # of a result's size
VISIBLE = 1e-5  # the move must change F by this much of its size, or a wrong slope would not show
ROUGH = 0.1, 0.6  # the range of the move's rough part
KNOTS = 12  # of its smooth part
SHORTER = 30  # the move, if F fails there
LONGER = 10  # the move, if it is not visible
MOST_MOVES = 6  # beside a result; each costs a gradient
MOST_FIRST_MOVES = 9  # from the start, where the size of the control is only a guess
SHARES = 0.5, 0.9, 0.05, 1e-4, -0.5, 500  # of the way to a bound, where a model that fails at zero is tried
RIPPLE = 0.1  # of an uneven start
WAVE_NUMBERS = 17, 29, 41, 53, 67  # of that ripple, along x, y, z, the components and the steps
UNSOLVABLE = "The model cannot be solved anywhere near the starting control, so it cannot be checked."
INCOMPATIBLE = (
    "The model solves a singular PDE whose right-hand side is not in the operator's range for every control. "
    "Pass transpose_nullspace as well as nullspace."
)


def size(F: Functional, u: Control) -> float:
    """Return the size of F's terms at an evaluated control, against which differences are measured."""
    return abs(u.misfit) + F.layout.integral(abs(u.gradient * u.values))


def taylor_noise(F: Functional) -> float:
    """Return the share of F's size below which a Taylor remainder says nothing."""
    return SAFETY_FACTOR * max(ROUND_OFF, F.error)


def refusable(F: Functional) -> float:
    """Return the relative difference from the model beyond which a tape is refused, well above any solver's error."""
    return SAFETY_FACTOR * agreement(F.tolerance, F.error)


def change(F: Functional, old: Control, new: Control) -> float:
    """Return the size of F's change between two points, without the cancellation among the nodes."""
    return F.layout.integral((abs(old.gradient) + abs(new.gradient)) * abs(new.values - old.values)) / 2


def moved(F: Functional, regulariser: Regulariser, at: Control, move: Nodal, tries: int = MOST_MOVES) -> Control:
    """Return an evaluated, feasible control at about `at` + `move`. A node that has no room moves the other way."""
    random = np.random.default_rng(F.layout.comm.rank)
    n = len(at.values)
    rough = random.uniform(*ROUGH, n)
    smooth = np.interp(np.arange(n), np.linspace(0, n, KNOTS), random.uniform(0, 1, KNOTS))
    step = move * (rough + smooth)
    above = regulariser.upper - at.values
    below = at.values - regulariser.lower
    ahead = np.where(step > 0, above, below)
    behind = np.where(step > 0, below, above)
    found = None
    for _ in range(tries):
        has_room = ahead >= np.minimum(abs(step), behind)
        try:
            found = F.evaluate(at.like(regulariser.clip(at.values + np.where(has_room, step, -step))))
        except SolveFailure:
            if found:
                break
            step /= SHORTER
            continue
        if change(F, at, found) >= VISIBLE * abs(found.misfit):
            break
        step *= LONGER
    if found is None:
        raise SolveFailure("Even tiny moves from it fail.")
    return found


def beside_result(F: Functional, regulariser: Regulariser, at: Control) -> Control:
    """Return a probe that has moved by a small share of each field's size."""
    sizes = [field.norm(part) / math.sqrt(field.volume) for field, part in F.layout.split(at.values)]
    if not all(sizes):
        natural = _natural_size(F, at)
        sizes = [own or natural for own in sizes]
    return moved(F, regulariser, at, MOVE * regulariser.joined(sizes))


def away_from_start(F: Functional, regulariser: Regulariser) -> tuple[Control, Control]:
    """Return the start, and a probe about as far downhill as a solution lies, off the bounds. Both are evaluated."""
    F.reset()
    try:
        start = solvable_start(F, regulariser)
        move = _natural_size(F, start) * np.where(start.gradient > 0, -1, 1)
    except SolveFailure as failure:
        cause = INCOMPATIBLE if F.may_be_incompatible else "The model cannot be checked."
        raise ValueError(f"{cause} {failure}") from None
    try:
        far = moved(F, regulariser, start, move, MOST_FIRST_MOVES)
        return start, F.evaluate(0.5 * (start + far))
    except SolveFailure:
        raise ValueError(UNSOLVABLE) from None


def _natural_size(F: Functional, at: Control) -> float:
    """Return the root mean square of a Newton step, as far as one product with the Hessian tells."""
    return F.layout.norm(at.gradient) / Smooth(F).curvature(at) / math.sqrt(F.layout.volume) or 1.0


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


def solvable_start(F: Functional, regulariser: Regulariser) -> Control:
    """Return an evaluated control within the bounds: if possible the one at which the model was taped."""
    try:
        return F.evaluate(Control(F.layout, regulariser.clip(F.taped_at)))
    except SolveFailure:
        for values in other_starts(regulariser):
            with suppress(SolveFailure):
                return F.evaluate(Control(F.layout, values))
        raise
