"""Get a Recording from a model function or a ReducedFunctional, leaving the caller's tape as it was."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import numpy_adjoint  # noqa: F401  (tapes NumPy floats; importing firedrake.adjoint would replace the working tape)
import pyadjoint
from firedrake.adjoint_utils.checkpointing import stop_disk_checkpointing
from pyadjoint.overloaded_type import _overloaded_types
from tsfc.exceptions import MismatchingDomainError

from dcocp.errors import instance, kind_of
from dcocp.models import blocks
from dcocp.models.recording import Recording, freeze
from dcocp.models.snapshots import Snapshots
from dcocp.space.nests import leaves, mapped

CAUSES = (
    "The PDE may be singular (give it a DirichletBC, or a nullspace and a transpose_nullspace), "
    "or the data may hold NaN."
)


@contextmanager
def untaped() -> Iterator[None]:
    """Run with annotation off and a scratch tape. Both are restored, whatever happens. Also a decorator."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(), stop_disk_checkpointing():
        yield


@contextmanager
def _taping(tape: pyadjoint.Tape) -> Iterator[None]:
    # Plain Firedrake accepts t.assign(0), but breaks on it under annotation unless ints count as floats.
    added = {int, np.int64} - set(_overloaded_types)
    _overloaded_types.update(dict.fromkeys(added, pyadjoint.AdjFloat))
    try:
        with untaped(), pyadjoint.set_working_tape(tape):
            pyadjoint.continue_annotation()
            yield
    finally:
        for kind in added:
            del _overloaded_types[kind]


class _Recorder(pyadjoint.Tape):
    """A tape that copies each block's data as the block is added.

    pyadjoint saves no Constants, and saves a Function only once, so it misses data that changes in a time loop.
    """

    def __init__(self, controls: list[Any]) -> None:
        super().__init__()
        self.snapshots, self.active = Snapshots(), set(controls)
        self.data: dict[Any, dict[Any, Any]] = {}
        self._open: list[Any] = []  # blocks that may not have their outputs yet
        self._versions = {v: _version(v) for v in controls}
        self.touched = False  # whether a function was written to behind the tape's back

    def add_to_adjoint_dependencies(self, variable: Any, last_used: int) -> None:
        """pyadjoint calls this for each output, just after it was computed."""
        self._versions[variable] = _version(variable)
        super().add_to_adjoint_dependencies(variable, last_used)

    def add_block(self, block: Any) -> int:
        for earlier in self._open:
            if not self.active.isdisjoint(earlier.get_dependencies()):
                self.active.update(earlier.get_outputs())
        self._open = [earlier for earlier in self._open if not earlier.get_outputs()] + [block]
        self.touched |= any(self._versions[v] != _version(v) for v in block.get_dependencies() if v in self.active)
        self.data[block] = _snapshot(block, self.snapshots, self.active, lambda v: v.output)
        return super().add_block(block)


def _version(variable: Any) -> list[int]:
    return [dat.dat_version for dat in variable.output.dat] if isinstance(variable.output, fd.Function) else []


@pyadjoint.no_annotations
def _snapshot(block: Any, snapshots: Snapshots, active: set[Any], value: Callable[[Any], Any]) -> dict[Any, Any]:
    passive = [v for v in block.get_dependencies() if v not in active and not isinstance(v.output, fd.MeshGeometry)]
    taped = {v: snapshots.take(v.output, value(v)) for v in passive}
    return taped | {item: snapshots.take(item, item) for item in blocks.untaped_data(block)}


def call(model: Callable[[Any], Any], controls: Any) -> tuple[Any, Any]:
    """Run a model function, and return its cost and its state."""
    answer = model(controls)
    return tuple(answer) if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, None)


def record_model(model: Callable[[Any], Any], controls: Any) -> tuple[Recording, float]:
    """Tape a model function. Return the recording, and the cost at these controls."""
    variables = [u.block_variable for u in leaves(controls)]
    tape = _Recorder(variables)
    try:
        with _taping(tape):
            cost, state = call(model, controls)
            copies = _tape_copies(state)
    except fd.ConvergenceError as error:
        raise ValueError(f"The model's solve fails at the starting control. {_diagnosis(tape.snapshots)}") from error
    except (ValueError, MismatchingDomainError) as error:
        if isinstance(error, ValueError) and "Multiple domains" not in str(error):
            raise
        raise ValueError(
            "The model mixes data from two meshes in one form. Put space on the model's mesh, and interpolate "
            "data from another mesh onto it."
        ) from error
    _require_plain(tape)
    _require_cost(cost, tape.snapshots)
    for block, read in tape.data.items():
        # A block such as y += z is added after it has run. Then only pyadjoint's own copy can be the old y.
        for v in block.get_dependencies():
            if v in read and not blocks.is_solve(block) and any(v.output is w.output for w in block.get_outputs()):
                read[v] = v.saved_output
    recording = freeze(list(tape.get_blocks()), tape.data, variables, cost.block_variable, 1.0, copies)
    recording.doubtful |= any(leaves(controls)[0].comm.allgather(tape.touched))
    return recording, float(cost)


def controls_of(rf: Any) -> list[Any]:
    """Return the controls of a ReducedFunctional, at their values on the tape."""
    instance("rf", rf, pyadjoint.ReducedFunctional, "ReducedFunctional(J, Control(u))")
    values = [instance("rf's control", c.tape_value(), fd.Function, "Control(u) for a Function u") for c in rf.controls]
    return [fd.Function(u.function_space(), name=c.name()).assign(u) for c, u in zip(rf.controls, values, strict=True)]


def record_functional(rf: Any, state: Any) -> tuple[Recording, float]:
    """Copy a ReducedFunctional's tape. Return the recording, and the cost at its controls."""
    _require_plain(rf.tape)
    cost, snapshots = rf.functional.block_variable, Snapshots()
    _require_cost(rf.functional, snapshots)
    with _taping(extra := pyadjoint.Tape()):
        copies = _tape_copies(state)
    tape = [*rf.tape.get_blocks(), *extra.get_blocks()]
    variables = [control.block_variable for control in rf.controls]
    active, constants, data = set(variables), set(), {}
    for block in tape:
        if any(isinstance(v.output, fd.Constant) and v.output in constants for v in block.get_outputs()):
            raise ValueError(
                "rf's tape changes a Constant after using it, and would replay with the last value only. "
                "Use a Function in FunctionSpace(mesh, 'R', 0), or pass a model function to ControlProblem."
            )
        data[block] = _snapshot(block, snapshots, active, lambda v: v.saved_output)
        if not active.isdisjoint(block.get_dependencies()):
            active.update(block.get_outputs())
            constants.update(blocks.untaped_data(block))
    scale = float(rf.scale)
    return freeze(tape, data, variables, cost, scale, copies), scale * float(cost.saved_output)


def _tape_copies(state: Any) -> Any:
    """Tape a copy of each state, which also links the fields of a mixed function to the tape."""

    def copy(y: Any) -> Any:
        instance("The model's state", y, fd.Function, "a Function, or a dict or list of them")
        return fd.Function(y.function_space(), name=y.name()).assign(y).block_variable

    return None if state is None else mapped(copy, state)


def _require_plain(tape: pyadjoint.Tape) -> None:
    if tape._checkpoint_manager is not None:
        raise ValueError("The tape has a checkpoint schedule, which dcocp cannot follow. Remove enable_checkpointing.")


def _require_cost(cost: Any, snapshots: Snapshots) -> None:
    if not isinstance(cost, pyadjoint.AdjFloat):
        raise TypeError(
            f"The model's cost is {kind_of(cost)}, not a taped scalar. Return assemble(... * dx), or that "
            "and the state, and combine it only with numbers and NumPy functions: not float(), math, UFL or Constants."
        )
    if not math.isfinite(cost):
        raise ValueError(f"The model's cost is {float(cost)} at the starting control. {_diagnosis(snapshots)}")


def _diagnosis(snapshots: Snapshots) -> str:
    names = snapshots.names_with_nan()
    return f"Its data {names[0]!r} holds NaN. Replace those values." if names else CAUSES
