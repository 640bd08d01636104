"""A model in plain mathematics: what the compiler is given.

Forms are written on placeholders, which each step binds to its own values. So the steps of a time loop share one
form, and it is compiled once.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import firedrake as fd
import sympy
import ufl
from firedrake.petsc import PETSc

from dcocp.aliases import FunctionSpace
from dcocp.compiler.conditions import Condition
from dcocp.compiler.options import SolveOptions


class NotCompiled(Exception):
    """Some steps have to be left to Firedrake's own code. The message says why."""

    def __init__(self, reason: str, origins: Iterable[int] = ()) -> None:
        super().__init__(reason)
        self.origins = list(origins)


@dataclass(eq=False)
class Variable:
    """A value that depends on the control, and is written once. Without a space it is a number."""

    space: FunctionSpace | None = None


Data: TypeAlias = fd.Function | fd.Cofunction | fd.Constant  # a value that no control changes
Source: TypeAlias = Variable | Data
Binding: TypeAlias = dict[Data, Source]  # what each placeholder stands for
Rename: TypeAlias = Callable[[Any], Any]  # gives what is to stand for a source, and anything else back


@dataclass(eq=False)
class ModelStep:
    """Computes `output`. `origin` numbers the line of the user's model that it comes from."""

    output: Variable
    origin: int = field(default=-1, kw_only=True)

    @property
    def outputs(self) -> list[Variable]:
        return [self.output]

    @property
    def inputs(self) -> list[Variable]:
        return [source for source in self.sources() if isinstance(source, Variable)]

    def sources(self) -> Iterable[Source | float | None]:
        raise NotImplementedError

    def reading(self, new: Rename) -> "ModelStep":
        """Return the same step with other sources."""
        raise NotImplementedError


@dataclass(eq=False)
class Linear(ModelStep):
    """output = the sum of factor * source. A factor is a number or a matrix."""

    terms: list[tuple[float | PETSc.Mat, Source | float]]

    def sources(self) -> Iterable[Source | float]:
        return (source for _, source in self.terms)

    def reading(self, new: Rename) -> ModelStep:
        return replace(self, terms=[(factor, new(x)) for factor, x in self.terms])


@dataclass(eq=False)
class Formula(ModelStep):
    """output = a smooth function of numbers. `derivative(indices)` gives it, or a partial derivative of it."""

    operands: list[Variable | fd.Constant | float]
    derivative: Callable[[tuple[int, ...]], Callable[..., float]]
    expression: sympy.Expr  # the same function, with symbols x0, x1 for those operands that are no floats

    def sources(self) -> Iterable[Source | float]:
        return self.operands

    def reading(self, new: Rename) -> ModelStep:
        return replace(self, operands=list(map(new, self.operands)))


@dataclass(eq=False)
class Multiple(ModelStep):
    """output = number * vector."""

    number: Source
    vector: Source

    def sources(self) -> Iterable[Source]:
        return self.number, self.vector

    def reading(self, new: Rename) -> ModelStep:
        return replace(self, number=new(self.number), vector=new(self.vector))


@dataclass(eq=False)
class Pairing(ModelStep):
    """output = the sum of the products of two vectors' entries."""

    left: Source
    right: Source

    def sources(self) -> Iterable[Source]:
        return self.left, self.right

    def reading(self, new: Rename) -> ModelStep:
        return replace(self, left=new(self.left), right=new(self.right))


@dataclass(eq=False)
class Assembly(ModelStep):
    """output = an integral, a linear form, or an interpolation whose nodes each get one value."""

    form: ufl.Form | fd.Interpolate
    binding: Binding

    def sources(self) -> Iterable[Source]:
        return self.binding.values()

    def reading(self, new: Rename) -> ModelStep:
        return replace(self, binding=_renamed(self.binding, new))


@dataclass(eq=False)
class Equation:
    """residual(unknown) = 0 at the nodes that no condition fixes. The user's own run solves it to `tolerance`."""

    residual: ufl.Form
    unknown: fd.Function
    conditions: list[Condition]
    options: SolveOptions
    tolerance: float


@dataclass(eq=False)
class Solve(ModelStep):
    """output solves the equation, with `load` on its right, and is `boundary` on the fixed nodes. None is zero."""

    equation: Equation
    binding: Binding
    load: Source | None = None
    boundary: Source | None = None  # zero at the other nodes
    guess: Source | None = None

    def sources(self) -> Iterable[Source | None]:
        return *self.binding.values(), self.load, self.boundary, self.guess

    def reading(self, new: Rename) -> ModelStep:
        vectors = {"load": new(self.load), "boundary": new(self.boundary), "guess": new(self.guess)}
        return replace(self, binding=_renamed(self.binding, new), **vectors)


@dataclass(eq=False)
class Foreign(ModelStep):
    """A step that brings its own node, of which nothing is proved. `node(values, counts)` builds that."""

    others: list[Variable]  # further outputs
    operands: dict[Variable, Source]  # what the node asks for, and what stands for that
    node: Callable[..., Any]
    forms: list[ufl.Form | fd.Interpolate] = field(default_factory=list)  # that it is seen to hold
    binding: Binding = field(default_factory=dict)

    @property
    def outputs(self) -> list[Variable]:
        return [self.output, *self.others]

    def sources(self) -> Iterable[Source]:
        return self.operands.values()

    def reading(self, new: Rename) -> ModelStep:
        return replace(self, operands=_renamed(self.operands, new), binding=_renamed(self.binding, new))


def _renamed(sources: dict[Any, Source], new: Rename) -> dict[Any, Source]:
    return {x: new(source) for x, source in sources.items()}


@dataclass
class Graph:
    """`steps` lead from the controls to the cost and the quantities. The `epilogue` is what only the states need.

    The `prologue` computes data from the `parameters`: each of its steps comes with the data that gets its outputs.
    """

    controls: list[Variable]
    steps: list[ModelStep]
    cost: Variable
    epilogue: list[ModelStep]
    states: list[Source]
    quantities: list[Variable]  # that constraints bound
    parameters: list[Data] = field(default_factory=list)
    prologue: list[tuple[ModelStep, list[Data]]] = field(default_factory=list)


def upstream(steps: list[ModelStep], targets: Iterable[Source]) -> list[ModelStep]:
    """Return the steps on which the targets depend, in order."""
    needed = {target for target in targets if isinstance(target, Variable)}
    kept = []
    for step in reversed(steps):
        if not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
            kept.append(step)
    return kept[::-1]
