"""The part of a tape that leads from the control to the cost, the state and the quantities, frozen.

A tape that has lost a link on that way is refused here, where that can be seen without another run.
"""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as fb
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from dcocp.aliases import Array, FunctionSpace, Nest
from dcocp.errors import Refusal
from dcocp.privates import whole
from dcocp.space.nests import leaves
from dcocp.tape.entries import Entry
from dcocp.tape.parameters import NO_PARAMETERS, Parameters
from dcocp.tape.snapshots import Snapshots


@dataclass
class TapedOutput:
    """One of the Functions that the model returns, or one of a constraint's Functions or numbers."""

    name: str
    space: FunctionSpace | None
    source: BlockVariable | fd.Function
    repeated: bool = False  # whether its list holds the very same Function elsewhere too


@dataclass
class Recording:
    """`entries` are the blocks that depend on the controls or parameters; `needed` numbers those that matter."""

    entries: list[Entry]
    snapshots: Snapshots
    controls: list[BlockVariable]
    cost: BlockVariable
    scale: float
    state: Nest[TapedOutput] | None
    quantities: list[Nest[TapedOutput]]
    start: list[Array]  # the controls of the taped run
    value: float  # and its cost
    may_miss_steps: bool = False  # whether the tape may have missed a step that is invisible at the start
    likely_cause: str | None = None  # the likely cause of that, with its cure
    parameters: Parameters = NO_PARAMETERS  # of the taped run
    given: list[BlockVariable] = field(default_factory=list)  # and their variables

    def __post_init__(self) -> None:
        controlled = downstream(self.entries, self.controls)
        if self.cost not in controlled:
            raise Refusal(
                "The model's cost does not depend on the control. Build it from the Function that the model is given, "
                "with solve, assemble, assign or interpolate: pyadjoint cannot see float(), .dat.data, "
                "annotate=False or the Riesz map 'l2'."
            )
        for i, quantity in enumerate(self.quantities):
            if controlled.isdisjoint(part.source for part in leaves(quantity)):
                raise Refusal(
                    f"The quantity of constraints[{i}] does not depend on the control. Build it from the two arguments "
                    "that it is given, with assemble, assign or interpolate, and return the state from the model."
                )
        outputs = (*self.states, *leaves(self.quantities))
        wanted = {self.cost, *(output.source for output in outputs if isinstance(output.source, BlockVariable))}
        self.needed: list[int] = []
        for i, entry in reversed(list(enumerate(self.entries))):
            if not wanted.isdisjoint(entry.block.get_outputs()):
                wanted.update(entry.block.get_dependencies())
                self.needed.insert(0, i)
        # Work that leads nowhere was read by Python, as in float(J) or the test of a Picard loop.
        idle = set(self.entries) - {self.entries[i] for i in self.needed}
        self.may_miss_steps |= any(not isinstance(entry.block, COPIES) for entry in idle)
        read = [v for i in self.needed for v in self.entries[i].block.get_dependencies()]
        meshes = {v for v in read if isinstance(v.output, fd.MeshGeometry)}
        made = {v for entry in self.entries for v in entry.block.get_outputs()}
        self.mesh_moves = len(meshes) > len({id(v.output) for v in meshes}) or not made.isdisjoint(meshes)

    def name(self, origin: int) -> str:
        """Return the words for an entry. A step that comes before the first makes the model's argument."""
        return str(self.entries[origin]) if origin >= 0 else "the control"

    @property
    def states(self) -> list[TapedOutput]:
        return [] if self.state is None else leaves(self.state)


COPIES = fb.FunctionAssignBlock | fb.SubfunctionBlock | fb.FunctionMergeBlock | fb.DirichletBCBlock


def downstream(entries: list[Entry], roots: list[BlockVariable]) -> set[BlockVariable]:
    """Return these variables, and all that depend on them."""
    found = set(roots)
    for entry in entries:
        if not found.isdisjoint(entry.block.get_dependencies()):
            found.update(entry.block.get_outputs())
    return found


def refuse_hidden_links(recording: Recording, tape: list[Block]) -> None:
    """Raise where the control's influence takes a way that the tape drops without a word."""
    entries = {entry.block: entry for entry in recording.entries}
    needed = {recording.entries[i].block for i in recording.needed}
    roots = [*recording.controls, *recording.given]
    active = {*roots, *(v for block in entries for v in block.get_outputs())}
    read = {v for block in tape for v in block.get_dependencies()}
    holder = {key: v.output for v in roots for key in storage(v.output)}  # who wrote active values where
    for block in tape:
        entry = entries.get(block)
        outputs = block.get_outputs()
        if isinstance(block, fb.NonlinearVariationalSolveBlock) and block.function_space.boundary_set:
            if outputs[0] in active - read:
                raise Refusal(
                    "The model has a solver object with restrict=True, whose solution pyadjoint loses. Remove "
                    "restrict=True, or call solve(..., restrict=True)."
                )
        if entry and block in needed and not isinstance(block, fb.FunctionMergeBlock):
            for item in (*(v.output for v in block.get_dependencies()), *entry.items(recording.snapshots)):
                followed = isinstance(entry.reads.get(id(item)), BlockVariable)
                if not followed and any(key in holder for key in storage(item)):
                    _refuse(item, any(holder.get(key, item) is not item for key in storage(item)), entry)
        for v in outputs:
            for key in storage(v.output):
                holder.pop(key, None)
                if v in active:
                    holder[key] = v.output


def _refuse(item: Any, view: bool, entry: Entry) -> None:
    if isinstance(item, fd.Constant):
        raise Refusal(
            "The model puts a value that depends on the control or a parameter into a Constant, which pyadjoint does "
            "not follow into forms. Use a Function in FunctionSpace(mesh, 'R', 0)."
        )
    if view:
        raise Refusal(
            f"The model reaches a function that depends on the control or a parameter through a view, in {entry}, "
            "which pyadjoint does not tape. Call y.sub(0) inside the model function, or read components as y[0]."
        )
    if entry.request and all(v.output is not item for v in entry.block.get_dependencies()):
        spare = (
            item is entry.request.unknown
            or item in (entry.request.options.preconditioner or ufl.Form([])).coefficients()
        )
        if not spare:
            raise Refusal(
                "rf's tape has lost what a solve's DirichletBC or right-hand side depends on. Pass a model function "
                "to ControlProblem, which follows both; or pass a Function to the DirichletBC, and assemble the load."
            )


def storage(item: Any) -> list[int]:
    """Return keys that an item shares with its views."""
    if isinstance(item, fd.Function):
        return [id(whole(dat)) for dat in item.dat]
    return [id(item)] if isinstance(item, fd.Constant) else []
