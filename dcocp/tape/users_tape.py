"""A user's own ReducedFunctional as the original."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import pyadjoint
from firedrake.adjoint_utils import blocks as fb
from pyadjoint.block_variable import BlockVariable

from dcocp.aliases import Array, FunctionSpace, Nest
from dcocp.errors import Refusal, instance
from dcocp.privates import private, set_private
from dcocp.space.entries import entries_of, with_values
from dcocp.space.nests import leaves, nested
from dcocp.space.parts import spaces_of
from dcocp.tape import hooks
from dcocp.tape.entries import Entry
from dcocp.tape.originals import (
    ModelRun,
    Original,
    call_quantity,
    final_states,
    require_cost,
    tape_copies,
    tape_quantity,
)
from dcocp.tape.recording import Recording, refuse_hidden_links
from dcocp.tape.snapshots import Snapshots


class UsersTape(Original):
    """A ReducedFunctional. pyadjoint's replay is its judge."""

    def __init__(
        self,
        rf: pyadjoint.ReducedFunctional,
        state: Nest[fd.Function] | None,
        nesting: Nest[FunctionSpace],
        quantities: Sequence[Any] = (),
    ) -> None:
        """A quantity gets the controls in the shape of `nesting`."""
        require_cost(rf.functional, None)
        self.quantities = list(quantities)
        self._arguments = (rf, state, nesting)
        self.controls = [control.block_variable for control in _varied(rf)]
        extra = pyadjoint.Tape()
        with hooks.taping(extra):
            self.copies = tape_copies(state)
            with _as_controls(self.controls) as controls:
                found = (_evaluated(i, q, nested(nesting, controls), state) for i, q in enumerate(quantities))
                self._quantities = [tape_quantity(i, quantity) for i, quantity in enumerate(found)]
        self.blocks = [*rf.tape.get_blocks(), *extra.get_blocks()]
        self.cost = rf.functional.block_variable
        self.scale = float(rf.scale)
        self._replayed = rf.tape.recompute_count > 0
        self._data: dict[BlockVariable, Any] = {}  # checkpoints that the tape lacks
        if private(rf.tape, "_checkpoint_manager") is not None:
            self._data = self._recovered(rf.tape)

    def with_quantities(self, quantities: list[Any]) -> Original:
        return UsersTape(*self._arguments, quantities)

    def _recovered(self, tape: pyadjoint.Tape) -> dict[BlockVariable, Any]:
        """A checkpoint schedule has dropped most values. Return the data, computed again from what it has kept."""
        active = {entry.block for entry in self._entries()}
        with self._borrowed():
            for step in tape.timesteps:
                for v, checkpoint in private(step, "_checkpoint").items():
                    if v.checkpoint is None:
                        set_private(v, _checkpoint=checkpoint)
            for block in self.blocks:
                if isinstance(block, fb.DirichletBCBlock):
                    set_private(block.get_outputs()[0], _checkpoint=next(iter(block.get_dependencies()), None))
                elif block not in active and any(v.checkpoint is None for v in block.get_outputs()):
                    if not any(v in self.controls for v in block.get_outputs()):
                        block.recompute()
            made = {v for block in active if not isinstance(block, fb.DirichletBCBlock) for v in block.get_outputs()}
            return {v: v.checkpoint for v in self._variables() - made}

    def _variables(self) -> set[BlockVariable]:
        return {v for block in self.blocks for v in (*block.get_dependencies(), *block.get_outputs())}

    def _entries(self) -> Iterator[Entry]:
        active = set(self.controls)
        for block in self.blocks:
            if not active.isdisjoint(block.get_dependencies()) and active.isdisjoint(block.get_outputs()):
                active.update(block.get_outputs())
                yield Entry(block)

    def record(self) -> Recording:
        with self._borrowed():
            return self._record()

    def _record(self) -> Recording:
        snapshots = Snapshots()
        entries = list(self._entries())
        active = set(self.controls)
        active.update(v for entry in entries for v in entry.block.get_outputs())
        for entry in entries:
            entry.read(snapshots, active, lambda v: v.saved_output)
            conditions = [v for v in entry.block.get_dependencies() if isinstance(v.output, fd.DirichletBC)]
            if isinstance(entry.block, fb.NonlinearVariationalSolveBlock):
                if any(v in active or _is_stale(v) for v in conditions):
                    self.cannot_judge = "pyadjoint's replay of a solver object ignores changes in its boundary values"
        self._refuse_changing_constants(entries, snapshots)
        start = [entries_of(v.saved_output) for v in self.controls]
        outputs = self.copies, self._quantities
        state, quantities = (final_states(x, active, lambda v: snapshots.take(v.saved_output)) for x in outputs)
        # After a replay under a schedule, the cost on the tape belongs to an earlier control.
        value = self.run(start).cost if self._replayed and self._data else self.scale * float(self.cost.saved_output)
        recording = Recording(entries, snapshots, self.controls, self.cost, self.scale, state, quantities, start, value)
        refuse_hidden_links(recording, self.blocks)
        recording.may_miss_steps = False  # the tape is all that there is
        return recording

    def _refuse_changing_constants(self, entries: list[Entry], snapshots: Snapshots) -> None:
        by_block = {entry.block: entry for entry in entries}
        used = set()
        for block in self.blocks:
            if any(id(v.output) in used for v in block.get_outputs()):
                raise Refusal(
                    "rf's tape changes a Constant after using it, and would replay with the last value only. "
                    "Use a Function in FunctionSpace(mesh, 'R', 0), or pass a model function to ControlProblem."
                )
            entry = by_block.get(block)
            if entry:
                listed = {id(v.output) for v in block.get_dependencies()}
                listed |= {id(value) for value in (entry.request.values if entry.request else ())}
                used |= {id(c) for c in entry.items(snapshots) if isinstance(c, fd.Constant)} - listed

    def run(self, controls: list[Array], traced: bool = False) -> ModelRun:
        entries = list(self._entries())
        with hooks.untaped(), self._borrowed():
            for v in (v for entry in entries for v in entry.block.get_outputs()):
                if isinstance(v.checkpoint, fd.Function):  # a solve would write into it
                    set_private(v, _checkpoint=None)
            for v, values in zip(self.controls, controls, strict=True):
                set_private(v, _checkpoint=with_values(v.output.function_space(), values))
            for entry in entries:
                entry.block.recompute()
            take = Snapshots().take
            outputs = [(e, take(e.block.get_outputs()[0].saved_output)) for e in entries] if traced else []
            quantities = [take(part.source.saved_output) for part in leaves(self._quantities)]
            return ModelRun(self.scale * float(self.cost.saved_output), None, outputs, quantities)

    @contextmanager
    def _borrowed(self) -> Iterator[None]:
        """Put back every checkpoint afterwards, and keep the solvers from holding on to a matrix."""
        saved = {v: v.checkpoint for v in (*self.controls, *self._variables())}
        replay_solvers = [
            private(b, "_ad_solvers") for b in self.blocks if isinstance(b, fb.NonlinearVariationalSolveBlock)
        ]
        contexts = [private(solvers["forward_nlvs"], "_ctx") for solvers in replay_solvers]
        try:
            for v, checkpoint in self._data.items():
                set_private(v, _checkpoint=checkpoint)
            for context in contexts:
                set_private(context, _jacobian_assembled=False)
            yield
        finally:
            for v, checkpoint in saved.items():
                set_private(v, _checkpoint=checkpoint)
            for context in contexts:
                set_private(context, _jacobian_assembled=False)


@contextmanager
def _as_controls(variables: list[BlockVariable]) -> Iterator[list[fd.Function]]:
    """Yield the controls' Functions, standing for the controls even if they have been overwritten since."""
    latest = [v.output.block_variable for v in variables]
    try:
        for v in variables:
            v.output.block_variable = v
        yield [v.output for v in variables]
    finally:
        for v, variable in zip(variables, latest, strict=True):
            v.output.block_variable = variable


def _evaluated(index: int, quantity: Any, controls: Nest[fd.Function], state: Nest[fd.Function] | None) -> Any:
    if isinstance(quantity, pyadjoint.ReducedFunctional):
        return float(quantity.scale) * quantity.functional
    is_function = callable(quantity) and not isinstance(quantity, fd.Function)
    return call_quantity(index, quantity, controls, state) if is_function else quantity


def _is_stale(condition: BlockVariable) -> bool:
    """Say whether a condition's values have been assigned to since this use of it."""
    return condition.checkpoint is not None and condition.checkpoint is not condition.checkpoint.output.block_variable


def _varied(rf: pyadjoint.ReducedFunctional) -> list[pyadjoint.Control]:
    """Return the controls that pyadjoint's optimisers would change. The others are data."""
    return [control for i, control in enumerate(rf.controls) if i in (rf.derivative_components or [i])]


def space_of(rf: pyadjoint.ReducedFunctional, settings: list[Any]) -> Nest[FunctionSpace]:
    """Return the spaces of rf's controls. One that is picked from a list stays in a list."""
    if hasattr(rf, "ensemble"):
        raise TypeError(
            "rf is an EnsembleReducedFunctional, and dcocp cannot sum over an ensemble. Build one mesh on all ranks, "
            "and sum all members' costs in one model function or ReducedFunctional. One member's own would leave "
            "out the others."
        )
    instance("rf", rf, pyadjoint.ReducedFunctional, "ReducedFunctional(J, Control(u))")
    controls = [instance("rf's control", c.control, fd.Function, "Control(u) for a Function u") for c in _varied(rf)]
    space = spaces_of(controls, settings)
    return space if len(rf.controls) == 1 or isinstance(space, list | dict) else [space]
