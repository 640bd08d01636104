"""Bounds that stand for none, such as 1e9. Envelopes and chords span the bounds, so these would spoil them.

With an alpha, no node moves further than about |u| + |reference| + |grad F| / alpha, unless a constraint needs that.
A bound far beyond that is left out while a step is taken. What is proved of the wider set holds for the user's too.
"""

from dataclasses import replace

import numpy as np

from dcocp.space import Control
from dcocp.start.continuous import has_levels
from dcocp.state import State, Task

MOVES_AWAY = 1e4  # times the longest move; with less, a bound that the solution reaches might be left out


def left_out(task: Task, state: State) -> Task:
    """Return the task without its far bounds."""
    r = task.regulariser
    layout = r.layout
    may_go = np.greater(r.alpha, 0) & ~has_levels(r)
    if not (state.is_from_relaxation and layout.any(may_go & (np.isfinite(r.lower) | np.isfinite(r.upper)))):
        return task
    u = state.u
    gradient = u.gradient if u.evaluated and u.outer is None else task.F.gradient(u)
    moves = abs(u.values) + np.abs(r.reference) + abs(gradient) / np.where(may_go, r.alpha, np.inf)
    feasibility = task.feasibility(state)
    if feasibility:
        moves = moves + feasibility.typical_size(u) * feasibility.F.metric.unit
    far = MOVES_AWAY * r.joined([field.max(own) or np.inf for field, own in layout.split(moves)])

    lower = np.where(may_go & np.less(r.lower, -far), -np.inf, r.lower)
    upper = np.where(may_go & np.greater(r.upper, far), np.inf, r.upper)
    if not layout.any((lower < r.lower) | (upper > r.upper)):
        return task
    return replace(task, regulariser=r.within(lower, upper))


def put_back(task: Task, state: State) -> State:
    """Return the state with its controls within the task's own bounds."""

    def clipped(u: Control) -> Control:
        values = task.regulariser.clip(u.values)
        return u.like(values) if u.layout.any(values != u.values) else u

    return replace(state, u=clipped(state.u), incumbent=state.incumbent and clipped(state.incumbent))
