"""Saving a run as it goes, and taking it up again."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dcocp.aliases import Array, FileName, Json
from dcocp.dc.history import Record
from dcocp.dc.iterates import UNBOUNDED_GROWTH, Iterates, Step
from dcocp.dc.method import Method
from dcocp.files import storage
from dcocp.penalties.regulariser import Regulariser
from dcocp.result import Result, contents
from dcocp.solving.damping import DampedProgram
from dcocp.solving.incumbent import Incumbent
from dcocp.solving.report import Report
from dcocp.solving.stages import StageRule
from dcocp.space import Control
from dcocp.space.nests import leaves
from dcocp.space.positions import Side
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")
PROBLEM = ("alpha", "penalty", "constraints")
DATA = ("alpha", "reference", "lower", "upper")
STAGE = "stage/"  # rows that belong to a stage, and not to the control's nodes
SAVE_EVERY = 5  # steps of the relaxation, which are many and cheap beside I-ADCA's iterations
SAME_DATA = 1e-9  # a relative difference
SAME_MODEL = 1e-6  # F and its gradient hold the PDE solver's error too


class Run(NamedTuple):
    """All that a solve carries from one iteration to the next."""

    program: DampedProgram
    iterates: Iterates
    rules: Sequence[StageRule]
    incumbent: Incumbent
    report: Report


class Checkpoint:
    """A result file that also holds the loop's iterates. Nodes are matched by position, so the ranks may differ."""

    def __init__(self, path: FileName, F: Functional, settings: dict[str, str]) -> None:
        layout = F.layout
        self.F = F
        self.layout = layout
        self.settings = settings
        self.positions = layout.positions()
        self._moments = F.parameters.moments()
        self._is_failing = False
        self._relaxed_steps = 0
        states = [state.space for state in F.recording.states]
        self.path = storage.require_writable("checkpoint", path, [*layout.spaces, *states, *leaves(F.quantity_spaces)])

    def write(self, result: Result, run: Run) -> None:
        program, iterates, rules, incumbent, report = run
        u = program.smooth.evaluate(iterates.u)
        sr1 = program.smooth.hessian.sr1
        is_whole = sr1.sparse is None  # otherwise the factors mean nothing by themselves
        trail = [point.values for step in iterates.trail for point in (step.w, step.u)]
        arrays = {"positions": self.positions, "u": u.values, **_fingerprint(program.regulariser, u)}
        arrays["trail"] = np.reshape(trail, (len(trail), len(u.values))).T
        arrays["memory"] = sr1.factors[: None if is_whole else 0].T
        if isinstance(program.metric.m, np.ndarray):
            arrays["metric"] = program.metric.m
        if incumbent.u is not None and incumbent.u is not u:
            arrays["incumbent"] = incumbent.u.values
        for rule in rules:
            for name, (positions, values) in rule.rows(program).items():
                arrays[STAGE + name] = np.c_[positions(None), values]
        facts = {
            "memory_error": sr1.error if is_whole else math.inf,
            "memory_modulus": sr1.modulus,
            "value": u.misfit,
            "h": program.regulariser.h(u.values),
            "proved": report.proved,
            "closed_gap": report.closed_gap,
            "relaxing": report.is_still_relaxing,
            **{name: fact for rule in rules for name, fact in rule.facts(program).items()},
            **{name: getattr(iterates, name) for name in ("eps", "largest", "limit", "restarted")},
            **{name: getattr(program, name) for name in ("rho", "curvature")},
        }
        self._write(result, facts, arrays)

    def write_relaxed(self, report: Report, u: Control) -> None:
        """Hear of a step of the relaxation. Now and then, save its control as the start of another."""
        self._relaxed_steps += 1
        if self._relaxed_steps % SAVE_EVERY:
            return
        u = u if u.outer is None else self.F.evaluate(u.like(u.values))
        arrays = {"positions": self.positions, "u": u.values, **_fingerprint(report.regulariser, u)}
        facts = {"relaxing": True, "value": u.misfit, "h": report.regulariser.h(u.values)}
        self._write(report.relaxing(u), facts, arrays)

    def _write(self, result: Result, facts: Json, arrays: dict[str, Array]) -> None:
        facts = facts | {"parameters": self._moments}
        try:
            storage.write(self.path, *contents(result), resume=(facts, arrays))
            self._is_failing = False
        except OSError as error:
            if not self._is_failing and self.layout.comm.rank == 0:
                logger.warning("The checkpoint stays as it was, and the solve goes on. %s", error)
            self._is_failing = True

    def read(self) -> "Saved | None":
        """Return the saved run, or None if there is no file yet."""
        if not storage.on_first_rank(self.layout.comm, self.path.exists):
            return None
        with storage.reading("checkpoint", self.path, self.layout.comm) as saved:
            header = saved.header
            arrays = saved.rows("positions", self.layout.positions, whole_group=True)
        if not header["resume"]:
            raise ValueError(
                f"checkpoint {str(self.path)!r} is a saved result, and would be overwritten. Name another file; "
                "to start from this one, pass initial=dcocp.load(...).control."
            )
        for name in PROBLEM:
            self.require(header["facts"]["settings"].get(name) == self.settings.get(name), name)
        self._require_the_same_parameters(header["resume"].get("parameters", {}))
        self.require(arrays is not None, "mesh, space or measure")
        return Saved(self, header["facts"], header["resume"], arrays or {})

    def _require_the_same_parameters(self, saved: Json) -> None:
        """One that only one of the two problems has may be plain data in the other, which the model's test covers."""
        for name in sorted(saved.keys() & self._moments.keys()):
            old = np.array(saved[name], ndmin=2)
            new = np.array(self._moments[name], ndmin=2)
            same = old.shape == new.shape and (abs(new - old)[:, :-1] <= SAME_DATA * old[:, -1:]).all()
            self.require(bool(same), f"parameter {name!r}")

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

    @cached_property
    def u(self) -> Control:
        return Control(self.file.layout, self.arrays["u"])

    @property
    def finished(self) -> bool:
        return self.result["status"] == "converged" and self._same("tol") and self._same("stopping")

    @property
    def has_iterates(self) -> bool:
        """Whether I-ADCA had begun. Otherwise u is a point of the relaxation."""
        return "trail" in self.arrays

    def relaxed_start(self, regulariser: Regulariser) -> Control:
        """Return u, if it is from this problem's relaxation."""
        u = self.file.F.evaluate(self.u.copy())
        space = u.layout
        alpha_term = space.max(regulariser.alpha * abs(u.values))
        self._require_the_same(regulariser, u, alpha_term, space.integral(abs(u.gradient * u.values)))
        return self.u

    def _same(self, setting: str) -> bool:
        return bool(self.result["settings"][setting] == self.file.settings[setting])

    def restore(
        self, program: DampedProgram, method: Method, rules: Sequence[StageRule], incumbent: Incumbent, report: Report
    ) -> Iterates:
        """Put a new run, which has begun at `u`, where the saved one was."""
        facts = self.facts
        records = [Record(*row) for row in zip(*self.result["history"].values(), strict=True)]
        # Before version 3 the norm was L2 for any control. Where it is not now, what was measured in it is dropped.
        same_metric = "metric" in self.arrays or not isinstance(program.metric.m, np.ndarray)
        program.metric.m = self.arrays.get("metric", program.metric.m)
        for rule in rules:
            rows = {name: self._matched(name, positions) for name, (positions, _) in rule.rows(program).items()}
            rule.restore(program, facts | rows | {"same_metric": same_metric})
        u = program.smooth.evaluate(self.u)
        alpha_term = program.sigma * program.space.max(program.metric.m * abs(u.values))
        self._require_the_same(program.regulariser, u, alpha_term, records[0].f)
        program.solves_before -= records[-1].pde_solves
        report.solvers += self.result.get("solvers", [])
        report.proved = facts.get("proved", report.proved)
        report.closed_gap = facts.get("closed_gap", report.closed_gap)
        report.is_still_relaxing = facts.get("relaxing", False)
        if "incumbent" in self.arrays:
            incumbent.offer(self.u.like(self.arrays["incumbent"]))
        if not same_metric:
            size = program.norm(self.u)
            eps = method.accuracy.first(program.sigma * size**2 or 1.0)
            return Iterates(self.u, eps, size, records, UNBOUNDED_GROWTH * size, restarted=len(records))
        program.rho = facts["rho"]
        program.curvature = facts["curvature"]
        program.smooth.hessian.sr1.restore(self.arrays["memory"].T, facts["memory_error"], facts["memory_modulus"])
        points = list(map(self.u.like, np.ascontiguousarray(self.arrays["trail"].T)))
        trail = list(map(Step, points[::2], points[1::2]))
        eps = facts["eps"] if self._same("accuracy") else method.accuracy.first(program.sigma * facts["largest"] ** 2)
        return Iterates(self.u, eps, facts["largest"], records, facts["limit"], trail, None, facts.get("restarted", 0))

    def _matched(self, name: str, positions: Callable[[Side], Array]) -> Array:
        with storage.reading("checkpoint", self.file.path, self.file.layout.comm) as saved:
            found = saved.rows(STAGE + name, positions, whole_group=False)
        self.file.require(found is not None, "constraints")
        return (found or {})[STAGE + name][:, -1]

    def _require_the_same(self, regulariser: Regulariser, u: Control, alpha_term: float, typical_f: float) -> None:
        """Refuse the file unless it agrees with this problem at the evaluated u. The two sizes set the tolerances."""
        space = u.layout
        require = self.file.require
        for name, values in _fingerprint(regulariser, u).items():
            saved = self.arrays[name]
            size = space.max(abs(saved[np.isfinite(saved)]))
            # A huge bound at some nodes must not hide a change at the others.
            slack = SAME_DATA * max(min(size, space.max(abs(u.values))) if name in ("lower", "upper") else size, 0)
            if name == "model":
                # The gradient is small at a smooth optimum, so it is measured against the terms that it balances.
                slack = SAME_MODEL * (size + alpha_term)
            same = not space.any(~np.isclose(values, saved, rtol=SAME_DATA, atol=slack))
            require(same, f"{name} bound" if name in ("lower", "upper") else name)
        require(math.isclose(regulariser.h(u.values), self.facts["h"], rel_tol=SAME_DATA), "penalty")
        require(abs(u.misfit - self.facts["value"]) <= SAME_MODEL * (abs(u.misfit) + abs(typical_f)), "model")


def _fingerprint(regulariser: Regulariser, u: Control) -> dict[str, Array]:
    """Return nodal data that another problem would not share."""
    data = {name: getattr(regulariser, name) for name in DATA}
    data |= {"penalty": regulariser.steepest(), "model": u.gradient}
    return {name: np.zeros_like(u.values) + values for name, values in data.items()}
