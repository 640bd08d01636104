"""What tells one problem's checkpoint from another's: the data as the user gave it, and the model at two controls.

One control is a probe, which is not special for any model. The other is the saved iterate. A problem that differs
only elsewhere is not noticed, but takes from the file no more than a start: each claim is checked anew.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, Json, Nodal
from dcocp.checks.probe import away_from_start
from dcocp.errors import SolveFailure
from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.state import Task
from dcocp.tolerances import CONDITION

SAME_DATA = 1e-9  # a relative difference
SAME_MODEL = 1e-6  # the same for the model's values, which hold the PDE solver's error too
IN_WORDS = ("alpha", "penalty", "constraints")

Require = Callable[[bool, str], None]  # raises, and names the thing, unless it is the same


class Entries(NamedTuple):
    """A part of a checkpoint: facts, arrays with a row for each of the control's entries, and for each of q's."""

    facts: Json
    arrays: dict[str, Array]
    columns: dict[str, Array]

    def __or__(self, other: "Entries") -> "Entries":
        return Entries(self.facts | other.facts, self.arrays | other.arrays, self.columns | other.columns)


def of_the_data(task: Task) -> Entries:
    r = task.regulariser
    layout = r.layout
    nodal: dict[str, Nodal] = {name: getattr(r, name) for name in ("alpha", "reference", "lower", "upper")}
    arrays = {name: np.zeros_like(layout.weights) + values for name, values in nodal.items()}
    betas = np.zeros((len(layout.weights), len(r.terms)))
    for k, term in enumerate(r.terms):
        betas[term.entries, k] = term.groups.spread(term.penalty.beta + np.zeros_like(term.groups.weights))
    attributes = [pair for term in r.terms for pair in sorted(vars(term.penalty).items())]
    numbers = [x for name, x in attributes if isinstance(x, float) and not name.startswith("_")]  # as its repr shows
    return Entries(
        {"parameters": task.F.parameters.moments(), "penalty_numbers": numbers},
        arrays | {"weights": layout.weights, "betas": betas},
        {"lower": task.constraints.lower, "upper": task.constraints.upper},
    )


def at_a_probe(task: Task, values: Array | None = None) -> Entries:
    """Return the model and the penalty at these values, or at a new probe. It is empty if the model fails there."""
    F = task.F
    r = task.regulariser
    try:
        u = away_from_start(F, r)[1].copy() if values is None else Control(F.layout, values)
        F.reset()
        F.evaluate(u)
    except (ValueError, SolveFailure):
        return Entries({}, {}, {})
    return Entries(
        {"probe_value": u.misfit, "probe_h": r.h(u.values)},
        {"probe": u.values, "probe_gradient": u.gradient, "probe_subgradient": r.subgradient(u.values)},
        {"probe": F.quantities(u).copy()},
    )


def at_the_iterate(stage: Regulariser, u: Control) -> Entries:
    """Return the stage's F and penalty at an evaluated iterate, which costs no PDE solve."""
    arrays = {"model": u.gradient, "penalty": np.zeros_like(u.values) + stage.steepest()}
    return Entries({"value": u.misfit, "h": stage.h(u.values)}, arrays, {})


def require_the_same_words(saved: Json, settings: dict[str, str], require: Require) -> None:
    for name in IN_WORDS:
        require(saved.get(name) == settings.get(name), name)


def require_the_same_parameters(saved: Json, own: Json, require: Require) -> None:
    """One that only one of the two problems has may be plain data in the other, which the model's test covers."""
    for name in sorted(saved.keys() & own.keys()):
        old = np.array(saved[name], ndmin=2)
        new = np.array(own[name], ndmin=2)
        same = old.shape == new.shape and (abs(new - old)[:, :-1] <= SAME_DATA * old[:, -1:]).all()
        require(bool(same), f"parameter {name!r}")


def require_the_same_data(task: Task, saved: Entries, own: Entries, require: Require) -> None:
    """What a file lacks, or holds as NaN, is not compared."""
    layout = task.F.layout
    names = {"weights": "measure", "lower": "lower bound", "upper": "upper bound", "betas": "penalty"}
    for name in [name for name in own.arrays if name in saved.arrays]:
        require(not layout.any(_differ(saved.arrays[name], own.arrays[name], layout.max)), names.get(name, name))
    numbers = saved.facts.get("penalty_numbers", own.facts["penalty_numbers"])
    require(not _differ(np.array(numbers), np.array(own.facts["penalty_numbers"]), lambda _: 0.0).any(), "penalty")
    for each in task.constraints.each:
        for side in [side for side in own.columns if side in saved.columns]:
            differ = _differ(saved.columns[side][each.part], own.columns[side][each.part], each.space.max)
            require(not each.space.any(differ), f"{each.name}'s {side} bound")


def _differ(saved: Array, own: Array, largest: Callable[[Array], float]) -> np.ndarray:
    """Say where they differ. A zero may have come out as round-off, but a huge entry hides no change in others."""
    if saved.shape != own.shape:
        return np.ones(1, dtype=bool)
    noise = np.finfo(float).eps * max(largest(abs(saved[np.isfinite(saved)])), 0.0)
    is_noise = (abs(saved) <= noise) & (abs(own) <= noise) & (np.minimum(abs(saved), abs(own)) <= SAME_DATA)
    return ~(np.isnan(saved) | np.isclose(own, saved, rtol=SAME_DATA, atol=0) | is_noise)


def require_the_same_at_the_probe(task: Task, saved: Entries, own: Entries, require: Require) -> None:
    layout = task.F.layout
    require(bool(own.arrays), "model")
    share = max(SAME_MODEL, CONDITION * task.F.error)
    u = saved.arrays["probe"]
    for name, what, allowed in [("probe_subgradient", "penalty", SAME_DATA), ("probe_gradient", "model", share)]:
        size = layout.max(abs(saved.arrays[name]))
        require(not layout.any(abs(own.arrays[name] - saved.arrays[name]) > allowed * size), what)
    require(math.isclose(own.facts["probe_h"], saved.facts["probe_h"], rel_tol=SAME_DATA), "penalty")
    terms = abs(saved.facts["probe_value"]) + layout.integral(abs(saved.arrays["probe_gradient"] * u))
    require(abs(own.facts["probe_value"] - saved.facts["probe_value"]) <= share * terms, "model")

    constraints = task.constraints
    if constraints:
        q = saved.columns["probe"]
        sizes = constraints.items.largest(abs(q))
        sizes = np.maximum(sizes, SAME_MODEL * constraints.largest(abs(q))[constraints.owners])  # an item may be noise
        differ = constraints.largest(1.0 * (abs(own.columns["probe"] - q) > share * constraints.items.spread(sizes)))
        for each, differs in zip(constraints.each, differ, strict=True):
            require(not differs, f"{each.name}'s quantity")


def require_the_same_at_the_iterate(
    task: Task, saved: Entries, own: Entries, balanced: float, typical_f: float, require: Require
) -> None:
    """The gradient is small at a smooth optimum, so it is also measured against a term that it has `balanced`."""
    layout = task.F.layout
    require(not layout.any(_differ(saved.arrays["penalty"], own.arrays["penalty"], layout.max)), "penalty")
    require(math.isclose(own.facts["h"], saved.facts["h"], rel_tol=SAME_DATA), "penalty")
    gradient = saved.arrays["model"]
    size = layout.max(abs(gradient)) + balanced
    require(not layout.any(abs(own.arrays["model"] - gradient) > SAME_MODEL * size), "model")
    value = saved.facts["value"]
    require(abs(own.facts["value"] - value) <= SAME_MODEL * (abs(value) + abs(typical_f)), "model")
