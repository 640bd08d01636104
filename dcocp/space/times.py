"""The times of a result's steps. Lists of different lengths are aligned at their ends."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from dcocp.aliases import Array
from dcocp.errors import kind_of


def step_edges(times: ArrayLike, lengths: Collection[int]) -> Array:
    """Return the start of the longest list's first step, and the end of each of its steps.

    `times` holds those ends. It may have the start before them, or lack the time of a state's initial value.
    What it lacks is continued backwards at its first spacing.
    """
    try:
        t = np.array(times, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"times is {kind_of(times)} that holds no numbers. Pass a number for each time step.") from None
    longest = max(lengths)
    allowed = {longest, longest + 1} | ({longest - 1} & set(lengths) - {1})
    if t.ndim != 1 or len(t) not in allowed:
        got = f"has {len(t)} entries" if t.ndim == 1 else "is not a flat list"
        if longest == 1:
            raise ValueError(f"times {got}, but no control or state is a list of time steps. Leave it out.")
        raise ValueError(f"times {got}, and there are {longest} time steps. Pass the time at which each ends.")
    if not (np.isfinite(t).all() and (np.diff(t) > 0).all()):
        raise ValueError("times must be finite and increasing. Pass the time at which each step ends, not its length.")
    spacing = t[1] - t[0] if len(t) > 1 else 1.0
    return np.concatenate([t[0] - spacing * np.arange(longest + 1 - len(t), 0, -1), t])
