"""Saving a run as it goes, and taking it up again."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dcocp.control.program import ControlProgram
from dcocp.control.regulariser import Regulariser
from dcocp.dc.history import Record
from dcocp.dc.loop import Method
from dcocp.dc.state import State, Step
from dcocp.files import storage
from dcocp.penalties.budget import SupportBudget
from dcocp.result import Result
from dcocp.space import Array
from dcocp.space.positions import match

PROBLEM = ("alpha", "penalty")
DATA = ("alpha", "reference", "lower", "upper")


class Checkpoint:
    """A result file that also holds the loop's state. Its nodes are matched by position, so the ranks may differ."""

    def __init__(self, path: Path, regulariser: Regulariser, settings: dict[str, str]) -> None:
        self.path, self.rest, self.settings, self.layout = path, regulariser, settings, regulariser.layout
        self.positions = self.layout.positions()

    def write(self, result: Result, program: ControlProgram, state: State) -> None:
        at, rest = program.at(state.u), program.regulariser
        arrays = {"positions": self.positions, "u": state.u, **_fingerprint(program, state.u)}
        arrays["trail"] = np.reshape(state.trail, (2 * len(state.trail), len(state.u))).T
        arrays["memory"] = program.smooth.memory.factors.T
        facts = {
            "memory_error": program.smooth.memory.error,
            "memory_modulus": program.smooth.memory.modulus,
            "value": at.value,
            "h": rest.h(state.u),
            "budgets": [p.beta if isinstance(p, SupportBudget) else None for p in rest.penalties],
            **{name: getattr(state, name) for name in ("eps", "largest", "limit")},
            **{name: getattr(program, name) for name in ("rho", "curvature")},
        }
        storage.write(self.path, *result._contents(), resume=(facts, arrays))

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
            self.require(header["facts"]["settings"][name] == self.settings[name], name)
        rows, found = match(arrays["resume/positions"], self.positions)
        self.require(
            len(arrays["resume/u"]) == self.layout.size and not self.layout.any(~found), "mesh, space or measure"
        )
        return Saved(
            self,
            header["facts"],
            header["resume"],
            {name.removeprefix("resume/"): a[rows] for name, a in arrays.items() if name.startswith("resume/")},
        )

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
    result: dict[str, Any]
    facts: dict[str, Any]
    arrays: dict[str, Array]

    @property
    def u(self) -> Array:
        return self.arrays["u"]

    @property
    def finished(self) -> bool:
        return self.result["status"] == "converged" and self._same("tol") and self._same("stopping")

    def _same(self, setting: str) -> bool:
        return bool(self.result["settings"][setting] == self.file.settings[setting])

    def restore(self, program: ControlProgram, method: Method) -> State:
        """Put a new program, which starts at `u`, where the saved one was."""
        facts, rest, space = self.facts, program.regulariser, program.space
        pairs = zip(rest.penalties, facts["budgets"], strict=True)
        program.regulariser = rest.with_penalties([p if beta is None else p._with_beta(beta) for p, beta in pairs])
        for name, values in _fingerprint(program, self.u).items():
            saved = self.arrays[name]
            size = space.max(abs(saved[np.isfinite(saved)]))
            # The gradient is small at a smooth optimum, so it is measured against the terms that it balances.
            slack = 1e-6 * (size + program.sigma * space.max(abs(self.u))) if name == "model" else 1e-9 * max(size, 0)
            self.file.require(
                not space.any(~np.isclose(values, saved, rtol=0, atol=slack)),
                f"{name} bound" if name in ("lower", "upper") else name,
            )
        self.file.require(math.isclose(program.regulariser.h(self.u), facts["h"], rel_tol=1e-9), "penalty")
        records = [Record(*row) for row in zip(*self.result["history"].values(), strict=True)]
        value = program.at(self.u).value
        self.file.require(abs(value - facts["value"]) <= 1e-6 * (abs(value) + abs(records[0].f)), "model")

        program.rho, program.curvature = facts["rho"], facts["curvature"]
        program.smooth.memory.restore(self.arrays["memory"].T, facts["memory_error"], facts["memory_modulus"])
        program.solves_before -= records[-1].pde_solves
        columns = np.ascontiguousarray(self.arrays["trail"].T)
        trail = list(map(Step, columns[::2], columns[1::2]))
        eps = facts["eps"] if self._same("accuracy") else method.accuracy.first(program.sigma * facts["largest"] ** 2)
        return State(self.u, eps, facts["largest"], facts["limit"], trail, records)


def _fingerprint(program: ControlProgram, u: Array) -> dict[str, Array]:
    """Return nodal data that another problem would not share."""
    rest = program.regulariser
    data = {name: getattr(rest, name) for name in DATA} | {"penalty": rest.weight, "model": program.at(u).gradient}
    return {name: np.zeros_like(u) + values for name, values in data.items()}
