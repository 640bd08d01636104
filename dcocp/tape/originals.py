"""The user's own model, as a function or as a ReducedFunctional. It is recorded once, and judges every result."""

import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
from pyadjoint.block_variable import BlockVariable
from tsfc.exceptions import MismatchingDomainError

from dcocp.aliases import Array, Nest
from dcocp.errors import Refusal, instance, kind_of
from dcocp.privates import UnsupportedFiredrake
from dcocp.space.nests import leaves, mapped
from dcocp.tape import hooks
from dcocp.tape.entries import Entry
from dcocp.tape.recorder import Recorder
from dcocp.tape.recording import Recording, State, refuse_hidden_links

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
            tape_copies(state)
        assert tape.outputs is not None
        return Run(float(cost), state, [(e, tape.outputs.get(e.block.get_outputs()[0])) for e in tape.entries])

    def record(self) -> Recording:
        controls = self.functions(self.start)
        variables, newest = [u.block_variable for u in leaves(controls)], leaves(controls)[0].count()
        tape = Recorder(variables)
        with self._explained(tape), tape.recording():
            cost, state = self._call(controls)
            copies = tape_copies(state)
        require_cost(cost, tape)
        active = {v for entry in tape.entries for v in entry.block.get_outputs()}
        states = final_states(copies, active, lambda v: tape.snapshots.take(v.output))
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


def tape_copies(state: Any) -> Nest[State] | None:
    """Tape a copy of each state, which also links the fields of a mixed function to the tape."""

    def copy(y: fd.Function) -> State:
        instance("The model's state", y, fd.Function, "a Function, or a dict or list of them")
        V = y.function_space()
        V = V if V.component is None else V.collapse()
        return State(y.name(), V, fd.Function(V).assign(y).block_variable)

    return None if state is None else mapped(copy, state)


def final_states(
    copies: Nest[State] | None, active: set[BlockVariable], value: Callable[[BlockVariable], fd.Function]
) -> Nest[State] | None:
    def state(copy: State) -> State:
        return copy if copy.source in active else replace(copy, source=value(copy.source))

    return None if copies is None else mapped(state, copies)


def require_cost(cost: Any, tape: Recorder | None) -> None:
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
