"""The user's own model, as a function or as a ReducedFunctional. It is recorded once, and judges every result."""

import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import pyadjoint
from firedrake.adjoint_utils import blocks as fb
from pyadjoint.block_variable import BlockVariable
from tsfc.exceptions import MismatchingDomainError

from dcocp.aliases import Array, Nest
from dcocp.errors import Refusal, instance, kind_of
from dcocp.privates import UnsupportedFiredrake, private, set_private
from dcocp.space.nests import leaves, mapped
from dcocp.space.values import with_values
from dcocp.tape import hooks
from dcocp.tape.entries import Entry
from dcocp.tape.recorder import Recorder
from dcocp.tape.recording import Recording, State, refuse_hidden_links
from dcocp.tape.snapshots import Snapshots

CAUSES = (
    "The PDE may be singular (give it a DirichletBC, or a nullspace and a transpose_nullspace), "
    "or the data may hold NaN."
)


class Run(NamedTuple):
    """What the user's model gave. A traced run also has its entries, and the value that each computed."""

    cost: float
    state: Nest[fd.Function] | None = None
    trace: list[tuple[Entry, Any]] = []


class Original(ABC):
    """Controls are given as a list of arrays, one for each Function."""

    unable: str | None = None  # why it cannot judge

    @abstractmethod
    def record(self) -> Recording:
        """Record the model with its data as that is now."""

    @abstractmethod
    def run(self, controls: list[Array], traced: bool = False) -> Run:
        """Evaluate the model without dcocp."""


class ModelFunction(Original):
    def __init__(
        self, model: Callable[[Any], Any], functions: Callable[[list[Array]], Nest[fd.Function]], start: list[Array]
    ) -> None:
        """`functions` makes the model's argument."""
        self.model, self.functions, self.start = model, functions, start

    def _call(self, controls: Nest[fd.Function]) -> tuple[Any, Any]:
        answer = self.model(controls)
        return tuple(answer) if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, None)

    def run(self, controls: list[Array], traced: bool = False) -> Run:
        functions = self.functions(controls)
        if not traced:
            with hooks.untaped():
                cost, state = self._call(functions)
            return Run(float(cost), state)
        tape = Recorder([u.block_variable for u in leaves(functions)], keep_outputs=True)
        with tape.recording():
            cost, state = self._call(functions)
            _tape_copies(state)
        assert tape.outputs is not None
        return Run(float(cost), state, [(e, tape.outputs.get(e.block.get_outputs()[0])) for e in tape.entries])

    def record(self) -> Recording:
        controls = self.functions(self.start)
        variables, newest = [u.block_variable for u in leaves(controls)], leaves(controls)[0].count()
        tape = Recorder(variables)
        with self._explained(tape), tape.recording():
            cost, state = self._call(controls)
            copies = _tape_copies(state)
        _require_cost(cost, tape)
        active = {v for entry in tape.entries for v in entry.block.get_outputs()}
        states = _states(copies, active, lambda v: tape.snapshots.take(v.output))
        recording = Recording(
            tape.entries, tape.snapshots, variables, cost.block_variable, 1.0, states, self.start, float(cost)
        )
        refuse_hidden_links(recording, list(tape.get_blocks()))
        # A function from outside the model that ends up holding a state may carry it into the next run.
        carried = any(isinstance(v.output, fd.Function) and v.output.count() < newest for v in active)
        recording.doubtful |= carried or any(leaves(controls)[0].comm.allgather(tape.touched))
        return recording

    @contextmanager
    def _explained(self, tape: Recorder) -> Iterator[None]:
        try:
            yield
        except (Refusal, UnsupportedFiredrake):
            raise
        except fd.ConvergenceError as error:
            raise Refusal(f"The model's solve fails at the starting control. {_diagnosis(tape)}") from error
        except Exception as error:
            if isinstance(error, MismatchingDomainError) or "Multiple domains" in str(error):
                raise Refusal(
                    "The model mixes data from two meshes in one form. Put space on the model's mesh, and "
                    "interpolate data from another mesh onto it."
                ) from error
            lines = traceback.extract_tb(error.__traceback__)
            if not any(part in line.filename for line in lines for part in ("adjoint", "firedrake")):
                raise
            self.run(self.start)  # if the fault is the model's own, this raises it
            raise Refusal(
                f"Firedrake runs the model, but cannot tape it: {error!r}. Rewrite the step that the traceback above "
                "shows. It cannot tape an EquationBC, a solve with bounds, or copy() without deepcopy=True."
            ) from error


class UsersTape(Original):
    """A ReducedFunctional. pyadjoint's replay is its judge."""

    def __init__(self, rf: pyadjoint.ReducedFunctional, state: Nest[fd.Function] | None) -> None:
        if private(rf.tape, "_checkpoint_manager") is not None:
            raise Refusal("The tape has a checkpoint schedule, which dcocp cannot follow. Remove enable_checkpointing.")
        _require_cost(rf.functional, None)
        with hooks.taping(extra := pyadjoint.Tape()):
            self.copies = _tape_copies(state)
        self.blocks = [*rf.tape.get_blocks(), *extra.get_blocks()]
        self.controls = [control.block_variable for control in rf.controls]
        self.cost, self.scale = rf.functional.block_variable, float(rf.scale)

    def _entries(self) -> Iterator[Entry]:
        active = set(self.controls)
        for block in self.blocks:
            if not active.isdisjoint(block.get_dependencies()) and active.isdisjoint(block.get_outputs()):
                active.update(block.get_outputs())
                yield Entry(block)

    def record(self) -> Recording:
        snapshots, entries, active = Snapshots(), list(self._entries()), set(self.controls)
        active.update(v for entry in entries for v in entry.block.get_outputs())
        for entry in entries:
            entry.read(snapshots, active, lambda v: v.saved_output)
            conditions = [v for v in entry.block.get_dependencies() if isinstance(v.output, fd.DirichletBC)]
            if isinstance(entry.block, fb.NonlinearVariationalSolveBlock):
                if any(v in active or _is_stale(v) for v in conditions):
                    self.unable = "pyadjoint's replay of a solver object ignores changes in its boundary values"
        self._refuse_changing_constants(entries, snapshots)
        start = [np.ravel(v.saved_output.dat.data_ro).copy() for v in self.controls]
        states = _states(self.copies, active, lambda v: snapshots.take(v.saved_output))
        value = self.scale * float(self.cost.saved_output)
        recording = Recording(entries, snapshots, self.controls, self.cost, self.scale, states, start, value)
        refuse_hidden_links(recording, self.blocks)
        recording.doubtful = False  # the tape is all that there is
        return recording

    def _refuse_changing_constants(self, entries: list[Entry], snapshots: Snapshots) -> None:
        by_block, used = {entry.block: entry for entry in entries}, set()
        for block in self.blocks:
            if any(id(v.output) in used for v in block.get_outputs()):
                raise Refusal(
                    "rf's tape changes a Constant after using it, and would replay with the last value only. "
                    "Use a Function in FunctionSpace(mesh, 'R', 0), or pass a model function to ControlProblem."
                )
            if entry := by_block.get(block):
                listed = {id(v.output) for v in block.get_dependencies()}
                listed |= {id(value) for value in (entry.request.values if entry.request else ())}
                used |= {id(c) for c in entry.items(snapshots) if isinstance(c, fd.Constant)} - listed

    def run(self, controls: list[Array], traced: bool = False) -> Run:
        entries = list(self._entries())
        with hooks.untaped(), self._borrowed([entry.block for entry in entries]):
            for v, values in zip(self.controls, controls, strict=True):
                set_private(v, _checkpoint=with_values(v.output.function_space(), values))
            for entry in entries:
                entry.block.recompute()
            take = Snapshots().take
            outputs = [(e, take(e.block.get_outputs()[0].saved_output)) for e in entries] if traced else []
            return Run(self.scale * float(self.cost.saved_output), None, outputs)

    @contextmanager
    def _borrowed(self, blocks: list[pyadjoint.Block]) -> Iterator[None]:
        """Put back every checkpoint afterwards, and keep the solvers from holding on to a matrix."""
        saved = {v: v.checkpoint for v in (*self.controls, *(v for block in blocks for v in block.get_outputs()))}
        twins = [private(b, "_ad_solvers") for b in blocks if isinstance(b, fb.NonlinearVariationalSolveBlock)]
        contexts = [private(twin["forward_nlvs"], "_ctx") for twin in twins]
        try:
            for v, checkpoint in saved.items():
                if isinstance(checkpoint, fd.Function):  # a solve would write into it
                    set_private(v, _checkpoint=None)
            for context in contexts:
                set_private(context, _jacobian_assembled=False)
            yield
        finally:
            for v, checkpoint in saved.items():
                set_private(v, _checkpoint=checkpoint)
            for context in contexts:
                set_private(context, _jacobian_assembled=False)


def _is_stale(condition: BlockVariable) -> bool:
    """Say whether a condition's values have been assigned to since this use of it."""
    return condition.checkpoint is not None and condition.checkpoint is not condition.checkpoint.output.block_variable


def controls_of(rf: pyadjoint.ReducedFunctional) -> list[fd.Function]:
    instance("rf", rf, pyadjoint.ReducedFunctional, "ReducedFunctional(J, Control(u))")
    return [instance("rf's control", c.control, fd.Function, "Control(u) for a Function u") for c in rf.controls]


def _tape_copies(state: Any) -> Nest[State] | None:
    """Tape a copy of each state, which also links the fields of a mixed function to the tape."""

    def copy(y: fd.Function) -> State:
        instance("The model's state", y, fd.Function, "a Function, or a dict or list of them")
        V = y.function_space()
        V = V if V.component is None else V.collapse()
        return State(y.name(), V, fd.Function(V).assign(y).block_variable)

    return None if state is None else mapped(copy, state)


def _states(
    copies: Nest[State] | None, active: set[BlockVariable], value: Callable[[BlockVariable], fd.Function]
) -> Nest[State] | None:
    def state(copy: State) -> State:
        return copy if copy.source in active else replace(copy, source=value(copy.source))

    return None if copies is None else mapped(state, copies)


def _require_cost(cost: Any, tape: Recorder | None) -> None:
    if not isinstance(cost, pyadjoint.AdjFloat):
        raise TypeError(
            f"The model's cost is {kind_of(cost)}, not a taped scalar. Return assemble(... * dx), or that "
            "and the state, and combine it only with numbers and NumPy functions: not float(), math, UFL or Constants."
        )
    if not math.isfinite(cost):
        raise Refusal(f"The model's cost is {float(cost)} at the starting control. {_diagnosis(tape)}")


def _diagnosis(tape: Recorder | None) -> str:
    names = [] if tape is None else tape.names_with_nan()
    return f"Its data {names[0]!r} holds NaN. Replace those values." if names else CAUSES
