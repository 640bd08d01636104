"""A tape in plain mathematics: what the compiled path is built from."""

from dataclasses import dataclass, field
from typing import Any

from dcocp.models.options import SolveOptions


class NotCompiled(Exception):
    """The compiled path does not understand this tape. The message says why."""


@dataclass(eq=False)
class Step:
    """Computes `output` from `inputs`. All are Functions that stand for one value each and are never overwritten."""

    output: Any
    inputs: list[Any]


@dataclass(eq=False)
class Solve(Step):
    """residual(output, inputs) = 0, with Dirichlet conditions."""

    residual: Any
    bcs: list[Any]
    options: SolveOptions
    guess: Any = None
    controlled_bcs: bool = False


@dataclass(eq=False)
class Interpolation(Step):
    """output = expression, at the output's nodes."""

    expression: Any


@dataclass(eq=False)
class Assignment(Step):
    """output = expression, entry by entry."""

    expression: Any


@dataclass(eq=False)
class Part(Step):
    """output = one field of a mixed function."""

    index: int


@dataclass(eq=False)
class Merge(Step):
    """output = the mixed function `whole`, with one field replaced by `part`."""

    whole: Any
    part: Any
    index: int


@dataclass(eq=False)
class Integral:
    """One term of the cost."""

    form: Any
    inputs: list[Any]
    factor: float = 1.0


@dataclass
class Graph:
    """cost = constant + the sum of the integrals. `functions` maps the tape's variables to those of the steps."""

    controls: list[Any]
    functions: dict[Any, Any]
    steps: list[Step] = field(default_factory=list)
    integrals: list[Integral] = field(default_factory=list)
    constant: float = 0.0
