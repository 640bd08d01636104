"""A tape that notes what each block reads as the block is added.

pyadjoint saves no Constants, and saves a Function only once, so it misses data that changes in a time loop.
"""

import inspect
import os
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks as fb
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients

from dcocp import pulse
from dcocp.aliases import Options
from dcocp.privates import private, set_private, whole
from dcocp.tape import hooks
from dcocp.tape.entries import Entry, in_words
from dcocp.tape.recording import storage
from dcocp.tape.snapshots import Snapshots, holds_nan

LIBRARIES = {
    "firedrake",
    "pyadjoint",
    "numpy_adjoint",
    "dcocp",
    "petsc4py",
    "decorator",
    "contextlib",
    "pyop2",
    "ufl",
    "irksome",
}
# The positional arguments that blocks drop, after those that they keep.
POSITIONAL = {
    fb.FunctionAssignBlock: ("subset", "allow_missing_dofs"),
    fb.ProjectBlock: ("bcs", "solver_parameters", "form_compiler_parameters"),
}


class Recorder(pyadjoint.Tape):
    """The tape of one run of a model function.

    Attributes
    ----------
    entries : list of Entry
        One for each block that is active: that depends on the controls or the parameters.
    outputs : dict or None
        If it is asked for, the value of each variable as it was computed.
    has_untaped_writes : bool
        Whether a function was written to behind the tape's back, or may have been by a solver's callback.
    floated : dict
        Each active Real function of which the model made a plain number, and where it first did.
    """

    def __init__(self, roots: list[BlockVariable], keep_outputs: bool = False) -> None:
        """`roots` are the controls, and then the parameters."""
        super().__init__()
        self.snapshots = Snapshots()
        self.active = set(roots)
        self.entries: list[Entry] = []
        self.outputs: dict[BlockVariable, Any] | None = {} if keep_outputs else None
        self.has_untaped_writes = False
        self.floated: dict[BlockVariable, str] = {}
        self._mesh = roots[0].output.function_space()[0].mesh()
        self._open: list[pyadjoint.Block] = []  # active blocks that may not have their outputs yet
        self._versions = {v: _version(v.output) for v in roots}
        self._before: dict[int, Any] = {}  # the values of functions that are being changed in place
        self._pending: dict[int, dict[int, Any]] = {}  # by a function's id, those that the step which writes it reads

    @contextmanager
    def recording(self) -> Iterator[None]:
        try:
            with (
                hooks.taping(self),
                hooks.patched(self._overwriting, self._computing, self._as_function, self._reading),
            ):
                yield
        finally:
            # The user's functions outlive this tape, and must not take its checkpoints to another.
            for block in self.get_blocks():
                made = block.get_outputs()
                for v in (*block.get_dependencies(), *made):
                    if isinstance(v.output, fd.Function | fd.Cofunction) and (v in made or v.checkpoint is v.output):
                        set_private(v, _checkpoint=None)

    @contextmanager
    def _overwriting(self, function: fd.Function) -> Iterator[None]:
        self._settle()
        v = function.block_variable
        if v in self.active:
            self._check(v)
        with pyadjoint.stop_annotating():
            self._before[id(function)] = self.snapshots.take(function) if v not in self.active else function
        try:
            yield
        finally:
            self._before.pop(id(function), None)

    def _computing(self, target: Any, expression: Any) -> None:
        """Keep what an expression reads of its own target, as the step is taped only after that is overwritten."""
        if isinstance(target, fd.Function | fd.Cofunction) and isinstance(
            expression, ufl.BaseForm | ufl.core.expr.Expr
        ):
            written = set(storage(target))
            own = [x for x in extract_coefficients(expression) if x is target or written.intersection(storage(x))]
            if own:
                self._settle()
                with pyadjoint.stop_annotating():
                    old = {id(x): x if x.block_variable in self.active else self.snapshots.take(x) for x in own}
                self._pending[id(target)] = old

    def _as_function(self, number: pyadjoint.AdjFloat) -> fd.Function | None:
        self._settle()
        if number.block_variable not in self.active:
            return None
        return fd.Function(fd.FunctionSpace(self._mesh, "R", 0)).assign(number)

    def _reading(self, function: fd.Function) -> None:
        self._settle()
        if function.block_variable in self.active:
            self.floated.setdefault(function.block_variable, in_words(_place(sys._getframe(1))))

    def add_to_adjoint_dependencies(self, variable: BlockVariable, last_used: int) -> None:
        """pyadjoint calls this for each output, just after it was computed."""
        self._versions[variable] = _version(variable.output)
        if self.outputs is not None:
            with pyadjoint.stop_annotating():
                self.outputs[variable] = self.snapshots.take(variable.output)
        super().add_to_adjoint_dependencies(variable, last_used)

    def add_block(self, block: pyadjoint.Block) -> int:
        pulse.beat("taping step")
        frame = sys._getframe(1)
        entry = Entry(block, _arguments(block, frame))
        if entry.may_hide_dependencies:
            known = {id(v.output) for v in block.get_dependencies()}
            for item in {id(item): item for item in entry.items(self.snapshots)}.values():
                if id(item) not in known and not isinstance(item, fd.Constant):
                    block.add_dependency(item)
        # A field is merged into its mixed function, or its mesh, before the block that computed it has its output.
        if isinstance(block, fb.FunctionMergeBlock | fb.MeshOutputBlock) and self._is_being_computed():
            self.active.add(block.get_dependencies()[0])
        self._settle()
        target = block.func if isinstance(block, fb.ProjectBlock) else entry.call.get("tensor")
        before = self._before | self._pending.pop(id(target), {})
        if not self.active.isdisjoint(block.get_dependencies()):
            for v in block.get_dependencies():
                if v in self.active and not self._before and not isinstance(block, fb.FunctionMergeBlock):
                    self._check(v)
            entry.place = _place(frame)
            self.has_untaped_writes |= _has_callbacks(entry.call.get("self"))
            with pyadjoint.stop_annotating():
                entry.read(self.snapshots, self.active, lambda v: before.get(id(v.output), v.output))
            self.entries.append(entry)
            self._open.append(block)
        return int(super().add_block(block))

    def _is_being_computed(self) -> bool:
        return bool(self._open) and not self._open[-1].get_outputs()

    def _settle(self) -> None:
        for block in self._open:
            self.active.update(block.get_outputs())
        self._open = [block for block in self._open if not block.get_outputs()]

    def _check(self, variable: BlockVariable) -> None:
        now = _version(variable.output)
        self.has_untaped_writes |= self._versions.get(variable, now) != now

    def names_with_nan(self) -> list[str]:
        """Return the names of the user's data that holds NaN."""
        made = {v for block in self.get_blocks() for v in block.get_outputs()}
        read = {v: v.output for block in self.get_blocks() for v in block.get_dependencies() if v not in made}
        unknowns = {id(entry.request.unknown) for entry in self.entries if entry.request}
        data = [u for u in read.values() if isinstance(u, fd.Function | fd.Cofunction) and id(u) not in unknowns]
        return [u.name() for u in data if holds_nan(u)]


def _version(item: Any) -> list[int]:
    if not isinstance(item, fd.Function | fd.Cofunction):
        return []
    return [whole(dat).dat_version for dat in item.dat]


def _has_callbacks(solver: Any) -> bool:
    names = (f"_{when}_{what}_callback" for when in ("pre", "post") for what in ("function", "jacobian"))
    return isinstance(solver, fd.NonlinearVariationalSolver) and any(private(private(solver, "_ctx"), n) for n in names)


def _arguments(block: pyadjoint.Block, frame: FrameType) -> Options:
    """Return the arguments of the user's call, from the frame of Firedrake's wrapper that is taping it."""
    if not frame.f_globals["__name__"].startswith("firedrake.adjoint_utils"):
        return {}
    _, _, _, names = inspect.getargvalues(frame)
    positional = names.get("args", ())
    if isinstance(block, fb.ProjectBlock) and "self" not in names:
        positional = positional[2:]
    named = dict(zip(POSITIONAL.get(type(block), ()), positional, strict=False))
    return named | names["kwargs"] | ({"self": names["self"]} if "self" in names else {})


def place_of(error: Exception) -> str:
    """Return the line of the model at which an error was raised."""
    return _outermost(reversed(list(traceback.walk_tb(error.__traceback__))))


def _place(frame: FrameType) -> str:
    """Return the line of the model that is running."""
    return _outermost(traceback.walk_stack(frame))


def _outermost(frames: Iterable[tuple[FrameType, int]]) -> str:
    """Go outwards to the user's own line or, if the model is all a library's, to the model's."""
    place = ""
    for frame, line in frames:
        # A frame of Cython's may know only its file, such as petsc4py/PETSc/Log.pyx.
        module = frame.f_globals.get("__name__") or frame.f_code.co_filename.replace("/", ".")
        if module == "dcocp.tape.originals":
            break
        place = f"{os.path.basename(frame.f_code.co_filename)}:{line}"
        if module.partition(".")[0] not in LIBRARIES:
            break
    return place
