"""A block that depends on the control, with what it read at the time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as fb
from pyadjoint import Block
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable

from dcocp.aliases import Options
from dcocp.compiler import quadrature
from dcocp.compiler.conditions import Condition
from dcocp.compiler.structure import Symbolic
from dcocp.privates import private
from dcocp.tape import requests
from dcocp.tape.snapshots import Snapshots

WORDS = {
    fb.ProjectBlock: "a projection",
    fb.GenericSolveBlock: "a solve",
    fb.AssembleBlock: "an assembly or interpolation",
    fb.FunctionAssignBlock: "an assignment",
    AdjFloatExprBlock: "an operation on numbers",
}


@dataclass(eq=False)
class Entry:
    """`reads` holds, by the id of each thing that the block reads, its variable or a snapshot of its value."""

    block: Block
    call: Options = field(default_factory=dict)  # the arguments of the user's call, where they are known
    place: str = ""  # in the user's source, as file:line
    reads: dict[int, Any] = field(default_factory=dict)
    request: requests.Request | None = None
    quadrature: Options = field(default_factory=dict)
    conditions: list[Condition] = field(default_factory=list)  # that an assembled vector is zeroed on

    def __post_init__(self) -> None:
        if isinstance(self.block, fb.GenericSolveBlock):
            self.request = requests.read(self.block, self.call)
            self.request.values = list(map(requests.value_of, self.request.bcs))

    @property
    def target(self) -> fd.Function | None:
        """The function of which the block overwrites only a part, if it does that."""
        block = self.block
        call = self.call
        if isinstance(block, fb.FunctionAssignBlock) and (call.get("subset") or call.get("allow_missing_dofs")):
            return call["self"]
        if isinstance(block, fb.AssembleBlock) and isinstance(block.form, fd.Interpolate):
            options = block.form.options
            return call.get("tensor") if options.subset is not None or options.allow_missing_dofs else None
        return None

    @property
    def forms(self) -> list[Any]:
        """The forms and expressions that the block holds."""
        if self.request:
            return [*self.request.forms, self.request.unknown, *self.request.values]
        return [value for value in getattr(self.block, "__dict__", {}).values() if isinstance(value, HELD)]

    def items(self, snapshots: Snapshots) -> Iterator[Any]:
        """Yield the Functions and Constants that the block reads. Its dependencies leave many of them out."""
        for form in [*self.forms, self.target]:
            yield from data_in(form, snapshots)

    @property
    def may_hide_dependencies(self) -> bool:
        return self.request is not None or self.target is not None

    def read(self, snapshots: Snapshots, active: set[BlockVariable], value: Callable[[BlockVariable], Any]) -> None:
        """Fill in all that the block read. `value` gives that of a variable which is not active."""
        bcs = {}
        for v in self.block.get_dependencies():
            if v in active or isinstance(v.output, fd.MeshGeometry):
                self.reads[id(v.output)] = v
            elif not isinstance(v.output, fd.DirichletBC):
                self.reads[id(v.output)] = snapshots.take(value(v))
            if isinstance(v.output, fd.DirichletBC):
                bcs[id(v.output)] = v
        for item in self.items(snapshots):
            if id(item) not in self.reads:
                self.reads[id(item)] = snapshots.take(item)
        request = self.request
        if request:
            request.conditions = list(map(snapshots.condition, request.bcs))
            then = [value(bcs[id(bc)]) if id(bc) in bcs else bc for bc in request.bcs]
            request.boundary = snapshots.boundary(request.unknown.function_space(), then)
        elif isinstance(self.block, fb.AssembleBlock):
            self.quadrature = quadrature.in_force(self.call.get("form_compiler_parameters"))
            self.conditions = list(map(snapshots.condition, requests.listed(self.call.get("bcs"))))

    def is_like(self, other: "Entry") -> bool:
        """Say whether this is the same step in another run."""
        arithmetic = isinstance(self.block, AdjFloatExprBlock)
        same = type(self.block) is type(other.block) and self.place == other.place
        return same and not (arithmetic and private(self.block, "_operator") is not private(other.block, "_operator"))

    def __str__(self) -> str:
        word = next((word for kind, word in WORDS.items() if isinstance(self.block, kind)), None)
        return (word or f"a {type(self.block).__name__}") + (f" at {in_words(self.place)}" if self.place else "")


def in_words(place: str) -> str:
    file, _, line = place.rpartition(":")
    return f"line {line} of {file}"


HELD = ufl.Form | ufl.FormSum | ufl.Action | ufl.core.operator.Operator | fd.slate.TensorBase


def data_in(form: Any, snapshots: Snapshots) -> Iterator[Any]:
    if isinstance(form, fd.Function | fd.Cofunction | fd.Constant):
        yield form
    elif isinstance(form, fd.slate.TensorBase):
        yield from (*form.coefficients(), *form.constants())
    elif isinstance(form, ufl.FormSum | ufl.Action):
        for part in (*form.ufl_operands, *(form.weights() if isinstance(form, ufl.FormSum) else ())):
            yield from data_in(part, snapshots)
    elif isinstance(form, Symbolic):
        yield from snapshots.structure(form)[1]
        if isinstance(form, fd.Interpolate):
            yield from data_in(form.argument_slots()[0], snapshots)
