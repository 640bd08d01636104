"""The first phase of a solve, which resumes from a checkpoint; and the writing of one."""

import logging
import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from dcocp.aliases import FileName, Json
from dcocp.constraints.lagrangians import Augmented, Multipliers
from dcocp.dc.stopping import CONVERGED, Ending
from dcocp.errors import SolveFailure
from dcocp.files import migration, storage
from dcocp.result import Result, contents
from dcocp.solving import fingerprint, saved_state
from dcocp.solving.fingerprint import Entries
from dcocp.space.nests import leaves
from dcocp.stages.rescaling import measured, restarted
from dcocp.start.plans import first_state
from dcocp.state import State, Task
from dcocp.subproblem.smooth import Smooth
from dcocp.verdict.evidence import Examination
from dcocp.verdict.judge import judge
from dcocp.verdict.results import running, settings

logger = logging.getLogger("dcocp")
OF_A_CONSTRAINT = "stage/multipliers_{}"  # the array of one constraint's positions and columns
# The steps towards a start are often many, and quicker than a write, as is an iteration that leaves the control where
# it was. These are saved after so many steps or seconds.
SAVE_EVERY = 5
SAVE_AFTER = 1.0


class Checkpoint:
    """A result file that also holds the state. Nodes are matched by position, so the ranks may differ."""

    def __init__(self, path: FileName, task: Task) -> None:
        F = task.F
        self.task = task
        self.layout = F.layout
        states = [state.space for state in F.recording.states]
        spaces = [*F.layout.spaces, *states, *leaves(F.quantity_spaces)]
        self.path = storage.require_writable("checkpoint", path, spaces)
        self._at_the_probe = Entries({}, {}, {})
        self._is_failing = False
        self._is_finished = False
        self._unsaved = 0
        self._saved_at = time.monotonic()

    @cached_property
    def _positions(self) -> np.ndarray:
        return self.layout.positions()

    def keep(self, state: State) -> None:
        """Save a state from the middle of the solve, if that is due."""
        self._unsaved += 1
        is_due = self._unsaved >= SAVE_EVERY or time.monotonic() > self._saved_at + SAVE_AFTER
        has_moved = state.progress and not state.steps and state.progress.iterates.records[-1].step > 0
        if has_moved or self.layout.any(is_due):
            self._write(running(self.task, state), state)

    def finish(self, result: Result, state: State) -> Result:
        """Save the last state, and return its result. A job that has only verified the file's adds no work to it."""
        if self._is_finished and result.converged:
            return replace(result, pde_solves=state.earlier.pde_solves, _seconds=state.earlier.seconds)
        self._write(result, state)
        return result

    def _write(self, result: Result, state: State) -> None:
        task = self.task
        self._is_finished = False
        u = state.u
        entries = saved_state.entries(task, state) | fingerprint.of_the_data(task) | self._at_the_probe
        if state.progress and not state.steps and u.evaluated and getattr(u.outer, "dual", None) is state.multipliers:
            entries |= fingerprint.at_the_iterate(task.stage(state), u)
        facts, arrays, columns = entries
        facts = facts | {"seconds": result._seconds, "columns": list(columns)}
        arrays = arrays | {"positions": self._positions}
        for i, each in enumerate(task.constraints.each):
            own = [column[each.part] for column in columns.values()]
            arrays[OF_A_CONSTRAINT.format(i)] = np.column_stack([each.space.positions(), *own])
        try:
            storage.write(self.path, *contents(result), resume=(facts, arrays))
            self._is_failing = False
        except OSError as error:
            if not self._is_failing and self.layout.comm.rank == 0:
                logger.warning("The checkpoint stays as it was, and the solve goes on. %s", error)
            self._is_failing = True
        self._unsaved = 0
        self._saved_at = time.monotonic()

    def resume(self, is_from_relaxation: bool) -> State | None:
        """Return the saved state, if it is this problem's; or None if there is no file yet."""
        task = self.task
        if not storage.on_first_rank(self.layout.comm, self.path.exists):
            self._at_the_probe = fingerprint.at_a_probe(task)
            return None
        saved, result = self._read(is_from_relaxation)
        fingerprint.require_the_same_data(task, saved, fingerprint.of_the_data(task), self._require)
        self._require(result["settings"]["bounds"] == settings(task)["bounds"], "set of bounds")
        self._at_the_probe = fingerprint.at_a_probe(task, saved.arrays.get("probe"))
        if "probe" in saved.arrays:
            fingerprint.require_the_same_at_the_probe(task, saved, self._at_the_probe, self._require)

        task.F.reset()
        state = saved_state.state_of(task, saved, result)
        try:
            scaled = measured(task, state) if state.progress else state
            if "model" in saved.arrays:
                self._require_the_same_at_the_iterate(saved, scaled, state.multipliers)
            if saved.facts["steps"] is None:
                return replace(first_state(task, [state.u.values], True), solvers=state.solvers, earlier=state.earlier)
            if state.progress and state.metric is None:  # what was measured in another norm is dropped
                F = task.cost(scaled)
                return restarted(task, scaled, Smooth(F).curvature(F.evaluate(state.u.copy())))
        except SolveFailure as failure:
            raise ValueError(
                f"checkpoint {str(self.path)!r} holds a control at which the model cannot be solved. {failure} "
                "Name another file, or delete this one."
            ) from None
        state = self._going_on(scaled, result, saved_state.ending_of(task, saved, result))
        self._is_finished = state.ending is CONVERGED
        return state

    def _read(self, is_from_relaxation: bool) -> tuple[Entries, Json]:
        """Return this rank's entries in the present format, and the facts of the file's result."""
        task = self.task
        with storage.reading("checkpoint", self.path, self.layout.comm) as file:
            result = file.header["facts"]
            facts = file.header["resume"]
            if not facts:
                raise ValueError(
                    f"checkpoint {str(self.path)!r} is a saved result, and would be overwritten. Name another file; "
                    "to start from this one, pass initial=dcocp.load(...).control."
                )
            fingerprint.require_the_same_words(result["settings"], settings(task), self._require)
            moments = task.F.parameters.moments()
            fingerprint.require_the_same_parameters(facts.get("parameters", {}), moments, self._require)
            arrays = file.rows("positions", self.layout.positions, whole_group=True) or {}
            self._require(bool(arrays), "mesh, space or measure")
            if file.version < 4:
                facts = migration.migrated(facts, result, arrays, task.constraints.owners, is_from_relaxation)

            names = facts["columns"]
            tables = [np.empty((0, len(names)))]
            for i, each in enumerate(task.constraints.each if names else []):
                key = OF_A_CONSTRAINT.format(i)
                rows = file.rows(key, each.space.positions, whole_group=False) or {}
                self._require(bool(rows), f"{each.name}'s space")
                tables.append(rows[key][:, -len(names) :])
        return Entries(facts, arrays, dict(zip(names, np.vstack(tables).T.copy(), strict=True))), result

    def _require_the_same_at_the_iterate(self, saved: Entries, state: State, multipliers: Multipliers | None) -> None:
        task = self.task
        F = task.cost(state)
        feasibility = task.feasibility(state)
        u = F.plus(Augmented(feasibility, multipliers) if feasibility and multipliers else None).evaluate(
            state.u.copy()
        )
        progress = state.progress
        stiffness = task.regulariser.alpha + (2 * progress.rho * F.metric.m if progress else 0.0)
        balanced = self.layout.max(stiffness * abs(u.values))
        typical_f = progress.iterates.records[0].f if progress else self.layout.integral(abs(u.gradient * u.values))
        own = fingerprint.at_the_iterate(task.stage(state) if progress else task.regulariser, u)
        fingerprint.require_the_same_at_the_iterate(task, saved, own, balanced, typical_f, self._require)

    def _going_on(self, state: State, result: Json, ending: Ending | None) -> State:
        """Return the state for this solve's options. It has the file's ending only if the judge confirms that."""
        task = self.task
        progress = state.progress
        if state.steps or not progress:
            return state
        own = settings(task)
        is_same = {name: result["settings"][name] == own[name] for name in ("accuracy", "tol", "stopping")}
        if not is_same["accuracy"]:
            sigma = task.cost(state).metric.modulus(task.regulariser.alpha) + 2 * progress.rho
            iterates = replace(progress.iterates, eps=task.method.accuracy.first(sigma * progress.iterates.largest**2))
            state = replace(state, progress=progress._replace(iterates=iterates))
        if ending is None or not (is_same["tol"] and is_same["stopping"]):
            return state
        finished = replace(state, ending=ending)
        return finished if judge(Examination(task, finished).evidence()).status == ending.status else state

    def _require(self, same: bool, what: str) -> None:
        if not same:
            raise ValueError(
                f"checkpoint {str(self.path)!r} belongs to a different problem: its {what} differs. "
                "Name another file, or delete this one."
            )
