"""The user's own model, as a function or as a ReducedFunctional. It is recorded once, and judges every result."""

import copy
import inspect
import math
import traceback
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
from pyadjoint.block_variable import BlockVariable
from tsfc.exceptions import MismatchingDomainError

from dcocp.aliases import Array, Nest
from dcocp.compiler.algebra import standalone
from dcocp.errors import Refusal, instance, kind_of
from dcocp.privates import UnsupportedFiredrake
from dcocp.space.entries import is_real
from dcocp.space.nests import leaves, mapped
from dcocp.tape import hooks
from dcocp.tape.entries import Entry, in_words
from dcocp.tape.parameters import NO_PARAMETERS, Parameters
from dcocp.tape.recorder import Recorder, place_of
from dcocp.tape.recording import Recording, TapedOutput, downstream, refuse_hidden_links

Keywords = dict[str, Nest[fd.Function]]

CAUSES = (
    "The PDE may be singular (give it a DirichletBC, or a nullspace and a transpose_nullspace), "
    "or the data may hold NaN."
)

FLOATED = (
    "The model turns a Real function that depends on {} into a float or a Constant, at {}, and no tape can "
    "follow that. Put the Function itself into forms, or assign it to another Function in its Real space."
)

ON_THE_CONTROLS_MESH = (
    " A number in parameters lives on the control's mesh. For another, pass "
    "Function(FunctionSpace(mesh, 'R', 0)).assign(number)."
)

NO_STATE = (
    "Its second argument, the state, is None. If it needs that, end the model with `return cost, y`, or pass "
    "state=y to from_reduced_functional."
)


class Unsolvable(Refusal):
    """The model has no value at the control where it was taped. It may have one elsewhere."""


class ModelRun(NamedTuple):
    """What the user's model gave. A traced run also has its entries, and the value that each computed."""

    cost: float
    state: Nest[fd.Function] | None = None
    trace: list[tuple[Entry, Any]] = []
    quantities: list[fd.Function | float] = []


class Original(ABC):
    """Controls are given as the nodal values of each Function."""

    quantities: list[Any] = []  # as the user's constraints give them
    parameters = NO_PARAMETERS
    cannot_judge: str | None = None  # why it cannot judge

    @abstractmethod
    def with_quantities(self, quantities: list[Any]) -> "Original":
        """Return the same model with other constrained quantities."""

    def with_parameters(self, parameters: Parameters) -> "Original":
        other = copy.copy(self)
        other.parameters = parameters
        return other

    def at(self, start: list[Array]) -> "Original | None":
        """Return the same model, to be recorded at another control, or None if it has been recorded for good."""
        return None

    @abstractmethod
    def record(self) -> Recording:
        """Record the model with its data as that is now."""

    @abstractmethod
    def run(self, controls: list[Array], traced: bool = False) -> ModelRun:
        """Evaluate the model without dcocp."""


class ModelFunction(Original):
    def __init__(
        self,
        model: Callable[..., Any],
        functions: Callable[[list[Array]], Nest[fd.Function]],
        start: list[Array],
        parameters: Parameters,
    ) -> None:
        """`functions` makes the model's first argument."""
        self.model = model
        self.functions = functions
        self.start = start
        self.parameters = parameters
        _require_keywords(model, list(parameters.values))

    def with_quantities(self, quantities: list[Any]) -> Original:
        for i, quantity in enumerate(quantities):
            if not callable(quantity) or isinstance(quantity, fd.Function | pyadjoint.ReducedFunctional):
                raise TypeError(
                    f"constraints[{i}] has {kind_of(quantity)} as its quantity, which this model does not compute. "
                    "Pass a function quantity(u, state)."
                )
        other = copy.copy(self)
        other.quantities = quantities
        return other

    def at(self, start: list[Array]) -> Original:
        other = copy.copy(self)
        other.start = start
        return other

    def _call(self, controls: Nest[fd.Function], keywords: Keywords, taped: bool) -> tuple[Any, Any, list[Any]]:
        """Return the cost, the state and the quantities. On a tape, the last two are given as copies."""
        answer = self.model(controls, **keywords)
        cost, state = answer if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, None)
        copies = tape_copies(state) if taped else state
        found = (call_quantity(i, quantity, controls, state) for i, quantity in enumerate(self.quantities))
        return cost, copies, [tape_quantity(i, q) if taped else mapped(_copy, q) for i, q in enumerate(found)]

    def run(self, controls: list[Array], traced: bool = False) -> ModelRun:
        functions = self.functions(controls)
        keywords = self.parameters.arguments()
        if not traced:
            with hooks.untaped():
                cost, state, quantities = self._call(functions, keywords, taped=False)
            return ModelRun(float(cost), None if state is None else mapped(_copy, state), [], leaves(quantities))
        tape = Recorder([u.block_variable for u in leaves([functions, keywords])], keep_outputs=True)
        with tape.recording():
            cost = self._call(functions, keywords, taped=True)[0]
        assert tape.outputs is not None
        return ModelRun(float(cost), None, [(e, tape.outputs.get(e.block.get_outputs()[0])) for e in tape.entries])

    def record(self) -> Recording:
        controls = self.functions(self.start)
        keywords = self.parameters.arguments()
        variables = [u.block_variable for u in leaves(controls)]
        given = [p.block_variable for p in leaves(keywords)]
        tape = Recorder(variables + given)
        try:
            recording = self._record(controls, keywords, tape, variables, given)
        except ValueError as error:
            if tape.floated:
                raise Refusal(self._floated(tape, variables, given)) from error
            raise
        if not tape.floated.keys() <= downstream(tape.entries, variables):
            raise Refusal(self._floated(tape, variables, given))
        # The float of a control may only have been printed, and a run at another control will tell.
        return replace(recording, likely_cause=self._floated(tape, variables, given)) if tape.floated else recording

    def _floated(self, tape: Recorder, controls: list[BlockVariable], given: list[BlockVariable]) -> str:
        """Say where the model made a float of a parameter, or else of a control."""
        controlled = downstream(tape.entries, controls)
        for v, place in tape.floated.items():
            for name, root in zip(self.parameters.names, given, strict=True):
                if v not in controlled and v in downstream(tape.entries, [root]):
                    return FLOATED.format(f"parameters[{name!r}]", place)
        return FLOATED.format("the control", next(iter(tape.floated.values())))

    def _record(
        self,
        controls: Nest[fd.Function],
        keywords: Keywords,
        tape: Recorder,
        variables: list[BlockVariable],
        given: list[BlockVariable],
    ) -> Recording:
        with self._explained(tape), tape.recording():
            cost, *copies = self._call(controls, keywords, taped=True)
        require_cost(cost, tape)
        active = {v for entry in tape.entries for v in entry.block.get_outputs()}
        state, quantities = (final_states(x, active, lambda v: tape.snapshots.take(v.output)) for x in copies)
        recording = Recording(
            tape.entries,
            tape.snapshots,
            variables,
            cost.block_variable,
            1.0,
            state,
            quantities,
            self.start,
            float(cost),
            parameters=self.parameters,
            given=given,
        )
        refuse_hidden_links(recording, list(tape.get_blocks()))
        # A function from outside the model that ends up holding a state may carry it into the next run.
        newest = leaves(controls)[0].count()
        carried = any(isinstance(v.output, fd.Function) and v.output.count() < newest for v in active)
        # A number is easily read behind the tape's back.
        numbers = any(is_real(V) for u in leaves(controls) for V in u.function_space())
        recording.may_miss_steps |= (
            carried or numbers or any(leaves(controls)[0].comm.allgather(tape.has_untaped_writes))
        )
        return recording

    @contextmanager
    def _explained(self, tape: Recorder) -> Iterator[None]:
        try:
            yield
        except (Refusal, UnsupportedFiredrake, ArithmeticError):
            raise
        except fd.ConvergenceError as error:
            said = " ".join(str(error).split())
            where = in_words(place_of(error))
            raise _unsolvable(f"The model's solve at {where} fails at the starting control. {said}.", tape) from error
        except Exception as error:
            if isinstance(error, MismatchingDomainError) or "Multiple domains" in str(error):
                raise Refusal(
                    "The model mixes data from two meshes in one form. Put space on the model's mesh, and "
                    "interpolate data from another mesh onto it." + (ON_THE_CONTROLS_MESH if self.parameters else "")
                ) from error
            lines = traceback.extract_tb(error.__traceback__)
            if not any(part in line.filename for line in lines for part in ("adjoint", "firedrake")):
                raise
            self.run(self.start)  # if the fault is the model's own, this raises it
            raise Refusal(
                f"Firedrake runs the model, but cannot tape it: {error!r}. Rewrite the step that the traceback above "
                "shows. It cannot tape an EquationBC, a solve with bounds, a limiter, Slate, the action of an "
                "assembled matrix (assemble the form's action), or copy() without deepcopy=True."
            ) from error


def _bind(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> None:
    """Raise TypeError if the function could not be called so."""
    with suppress(ValueError):  # some callables show no signature
        inspect.signature(function, follow_wrapped=False).bind(*arguments, **keywords)


def _require_keywords(model: Callable[..., Any], names: list[str]) -> None:
    try:
        _bind(model, [None], dict.fromkeys(names))
    except TypeError as error:
        call = ", ".join(["u", *(f"{name}=..." for name in names)])
        raise TypeError(
            f"model cannot be called as model({call}): {error}. Its first argument is the control, and it gets each of "
            "parameters as a keyword. Give those the names of its other arguments."
        ) from None


def tape_copies(state: Any) -> Nest[TapedOutput] | None:
    """Tape a copy of each state, which also links the fields of a mixed function to the tape."""

    def one(y: fd.Function) -> TapedOutput:
        instance("The model's state", y, fd.Function, "a Function, or a dict or list of them")
        duplicate = _copy(y)
        return TapedOutput(y.name(), duplicate.function_space(), duplicate.block_variable)

    return None if state is None else _with_repeats(mapped(one, state), state)


def _with_repeats(copies: Nest[TapedOutput], given: Any) -> Nest[TapedOutput]:
    """Mark the copies of each Function that one list holds more than once."""
    if isinstance(copies, dict):
        return {key: _with_repeats(part, given[key]) for key, part in copies.items()}
    if isinstance(copies, list):
        counts = Counter(map(id, leaves(given)))
        for duplicate, y in zip(leaves(copies), leaves(given), strict=True):
            duplicate.repeated = isinstance(y, fd.Function) and counts[id(y)] > 1
    return copies


def call_quantity(index: int, quantity: Callable[[Any, Any], Any], controls: Nest[fd.Function], state: Any) -> Any:
    """Return quantity(controls, state). What goes wrong there names the constraint."""
    name = f"The quantity of constraints[{index}]"
    try:
        _bind(quantity, [controls, state], {})
    except TypeError as error:
        raise TypeError(
            f"{name} cannot be called as quantity(u, state): {error}. Give it both the control and the state, "
            "as in lambda u, y: y, even if it reads only one."
        ) from None
    try:
        found = quantity(controls, state)
    except Exception as error:
        if state is None and "None" in str(error):
            raise TypeError(f"{name} raises {error!r}. {NO_STATE}") from error
        error.add_note(f"{name} raised this. {NO_STATE if state is None else ''}".strip())
        raise
    if state is None and (found is None or (isinstance(found, list | tuple) and any(q is None for q in found))):
        raise TypeError(f"{name} returns None. {NO_STATE}")
    return found


def tape_quantity(index: int, quantity: Any) -> Nest[TapedOutput]:
    """Tape a copy of what a constraint's quantity returned."""

    def one(part: Any) -> TapedOutput:
        if isinstance(part, pyadjoint.AdjFloat):
            return TapedOutput("", None, part.block_variable)
        if isinstance(part, fd.Function):
            return leaves(tape_copies(part))[0]
        raise TypeError(
            f"The quantity of constraints[{index}] returns {kind_of(part)}. Return assemble(... * dx), a Function "
            "such as Function(V).interpolate(...), or a list of either. "
            "Values that are read with .dat.data or at() leave the tape."
        )

    several = isinstance(quantity, list | tuple) and len(quantity) > 0
    return _with_repeats(list(map(one, quantity)), quantity) if several else one(quantity)


def _copy(value: fd.Function | float) -> Any:
    """The model's next run may overwrite what this one returned."""
    if not isinstance(value, fd.Function):
        return float(value)
    return fd.Function(standalone(value.function_space()), name=value.name()).assign(value)


def final_states(
    copies: Nest[TapedOutput] | None, active: set[BlockVariable], value: Callable[[BlockVariable], Any]
) -> Any:
    """Put its value in place of each copy that does not depend on the control."""

    def state(output: TapedOutput) -> TapedOutput:
        return output if output.source in active else replace(output, source=value(output.source))

    return None if copies is None else mapped(state, copies)


def require_cost(cost: Any, tape: Recorder | None) -> None:
    if not isinstance(cost, pyadjoint.AdjFloat):
        raise TypeError(
            f"The model's cost is {kind_of(cost)}, not a taped scalar. Return assemble(... * dx), or that "
            "and the state. Combine costs with arithmetic, Python's sum and functions such as numpy.sqrt: not with "
            "float(), math, UFL, Constants, or anything that makes an array, as numpy.sum and numpy.mean do. "
            "A Real function, such as a number in parameters, goes inside the form: assemble(dt * y**2 * dx)."
        )
    if not math.isfinite(cost):
        raise _unsolvable(f"The model's cost is {float(cost)} at the starting control.", tape)


def _unsolvable(symptom: str, tape: Recorder | None) -> Refusal:
    names = [] if tape is None else tape.names_with_nan()
    if names:
        return Refusal(f"{symptom} Its data {names[0]!r} holds NaN. Replace those values.")
    return Unsolvable(f"{symptom} {CAUSES}")
