"""Saving a run as it goes, and taking it up again."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcocp.aliases import Array, FileName, Json
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates, Step
from dcocp.dc.method import Method
from dcocp.files import storage
from dcocp.result import Result, contents
from dcocp.solving.damping import DampedProgram
from dcocp.solving.stages import StageRule
from dcocp.space import Control, Layout
from dcocp.space.positions import match

PROBLEM = ("alpha", "penalty", "constraints")
DATA = ("alpha", "reference", "lower", "upper")
STAGE = "stage/"  # rows that belong to a stage, and not to the control's nodes
SAME_DATA, SAME_MODEL = 1e-9, 1e-6  # relative differences; F and its gradient hold the PDE solver's error too


class Checkpoint:
    """A result file that also holds the loop's iterates. Nodes are matched by position, so the ranks may differ."""

    def __init__(self, path: FileName, layout: Layout, settings: dict[str, str], rules: Sequence[StageRule]) -> None:
        self.path = storage.destination("checkpoint", path, layout.spaces)
        self.layout, self.settings, self.rules, self.positions = layout, settings, rules, layout.positions()

    def write(self, result: Result, program: DampedProgram, iterates: Iterates) -> None:
        u, memory = iterates.u, program.smooth.memory
        trail = [point.values for step in iterates.trail for point in (step.w, step.u)]
        arrays = {"positions": self.positions, "u": u.values, **_fingerprint(program, u)}
        arrays |= {"trail": np.reshape(trail, (len(trail), len(u.values))).T, "memory": memory.factors.T}
        arrays |= {STAGE + name: np.c_[rows] for rule in self.rules for name, rows in rule.rows().items()}
        facts = {
            "memory_error": memory.error,
            "memory_modulus": memory.modulus,
            "value": u.misfit,
            "h": program.regulariser.h(u.values),
            **{name: fact for rule in self.rules for name, fact in rule.facts(program).items()},
            **{name: getattr(iterates, name) for name in ("eps", "largest", "limit")},
            **{name: getattr(program, name) for name in ("rho", "curvature")},
        }
        storage.write(self.path, *contents(result), resume=(facts, arrays))

    def read(self) -> "Saved | None":
        """Return the saved run, or None if there is no file yet."""
        if not storage.on_first_rank(self.layout.comm, self.path.exists):
            return None
        header, arrays = storage.read_header("checkpoint", self.path, self.layout.comm)
        if not header["resume"]:
            raise ValueError(
                f"checkpoint {str(self.path)!r} is a saved result, and would be overwritten. Name another file; "
                "to start from this one, pass initial=dcocp.load(...).control."
            )
        for name in PROBLEM:
            self.require(header["facts"]["settings"].get(name) == self.settings.get(name), name)
        rows, found = match(arrays["resume/positions"], self.positions)
        self.require(
            len(arrays["resume/u"]) == self.layout.size and not self.layout.any(~found), "mesh, space or measure"
        )
        saved = {name.removeprefix("resume/"): a for name, a in arrays.items() if name.startswith("resume/")}
        stage = {name.removeprefix(STAGE): saved.pop(name) for name in list(saved) if name.startswith(STAGE)}
        return Saved(self, header["facts"], header["resume"], {name: a[rows] for name, a in saved.items()}, stage)

    def require(self, same: bool, what: str) -> None:
        if not same:
            raise ValueError(
                f"checkpoint {str(self.path)!r} belongs to a different problem: its {what} differs. "
                "Name another file, or delete this one."
            )


@dataclass
class Saved:
    """A checkpoint's contents, on this rank's nodes."""

    file: Checkpoint
    result: Json
    facts: Json
    arrays: dict[str, Array]
    stage: dict[str, Array]  # whole, with positions

    @cached_property
    def u(self) -> Control:
        return Control(self.file.layout, self.arrays["u"])

    @property
    def finished(self) -> bool:
        return self.result["status"] == "converged" and self._same("tol") and self._same("stopping")

    def _same(self, setting: str) -> bool:
        return bool(self.result["settings"][setting] == self.file.settings[setting])

    def restore(self, program: DampedProgram, method: Method) -> Iterates:
        """Put a new program, which has begun at `u`, where the saved one was."""
        facts, records = self.facts, [Record(*row) for row in zip(*self.result["history"].values(), strict=True)]
        for rule in self.file.rules:
            rule.restore(program, facts | {name: self._matched(name, at) for name, (at, _) in rule.rows().items()})
        self._require_the_same(program, records[0].f)
        program.rho, program.curvature = facts["rho"], facts["curvature"]
        program.smooth.memory.restore(self.arrays["memory"].T, facts["memory_error"], facts["memory_modulus"])
        program.solves_before -= records[-1].pde_solves
        points = list(map(self.u.like, np.ascontiguousarray(self.arrays["trail"].T)))
        trail = list(map(Step, points[::2], points[1::2]))
        eps = facts["eps"] if self._same("accuracy") else method.accuracy.first(program.sigma * facts["largest"] ** 2)
        return Iterates(self.u, eps, facts["largest"], records, facts["limit"], trail)

    def _matched(self, name: str, positions: Array) -> Array:
        rows, found = match(self.stage[name][:, :-1], positions)
        self.file.require(not self.file.layout.any(~found), "constraints")
        return self.stage[name][rows, -1]

    def _require_the_same(self, program: DampedProgram, first_f: float) -> None:
        u, space, require = self.u, program.space, self.file.require
        for name, values in _fingerprint(program, u).items():
            saved = self.arrays[name]
            size = space.max(abs(saved[np.isfinite(saved)]))
            # A huge bound at some nodes must not hide a change at the others.
            slack = SAME_DATA * max(min(size, space.max(abs(u.values))) if name in ("lower", "upper") else size, 0)
            if name == "model":
                # The gradient is small at a smooth optimum, so it is measured against the terms that it balances.
                slack = SAME_MODEL * (size + program.sigma * space.max(abs(u.values)))
            same = not space.any(~np.isclose(values, saved, rtol=SAME_DATA, atol=slack))
            require(same, f"{name} bound" if name in ("lower", "upper") else name)
        require(math.isclose(program.regulariser.h(u.values), self.facts["h"], rel_tol=SAME_DATA), "penalty")
        require(abs(u.misfit - self.facts["value"]) <= SAME_MODEL * (abs(u.misfit) + abs(first_f)), "model")


def _fingerprint(program: DampedProgram, u: Control) -> dict[str, Array]:
    """Return nodal data that another problem would not share."""
    data = {name: getattr(program.regulariser, name) for name in DATA}
    data |= {"penalty": program.regulariser.steepest(), "model": u.gradient}
    return {name: np.zeros_like(u.values) + values for name, values in data.items()}
