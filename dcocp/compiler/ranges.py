"""Interval arithmetic on a graph: a `Range` [low, high] in which a value lies, whatever the control.

Each operator maps its operands' ranges to its own. A function stays within the range of its entries if its basis is
positive, and an integral keeps only the sign of its integrand. `convexity.py` needs the signs, and `kinks.py` the ends.
"""

import math
import sys
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl.classes as c
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl.algorithms.renumbering import renumber_indices

from dcocp.aliases import Array
from dcocp.compiler import graph as g
from dcocp.compiler.formulas import expressions
from dcocp.elements import has_positive_basis, takes_point_values

# Each component of these is a component of an operand, or a mean of such.
SELECTIONS = (
    c.Conj, c.Real, c.Restricted, c.Variable, c.Indexed, c.ComponentTensor, c.ListTensor, c.Transposed, c.CellAvg,
    c.FacetAvg,
)  # fmt: skip
CELL_SIZES = (c.CellVolume, c.FacetArea, c.CellDiameter, c.Circumradius)
BOUNDED_BY_ONE = (c.Sin, c.Cos, c.Tanh, c.Erf)
TINY = sys.float_info.min  # stands for a positive number of unknown size


class Range(NamedTuple):
    """Holds every component of a value."""

    low: float = -math.inf
    high: float = math.inf

    @property
    def sign(self) -> int:
        """1 if it is never negative, -1 if it is never positive, and otherwise 0."""
        if self.low >= 0:
            return 1
        return -1 if self.high <= 0 else 0

    @property
    def number(self) -> float | None:
        """Its only value, if it has only one."""
        return self.low if self.low == self.high else None

    def plus(self, other: "Range") -> "Range":
        return hull([self.low + other.low, self.high + other.high])

    def minus(self, other: "Range") -> "Range":
        return self.plus(Range(-other.high, -other.low))

    def times(self, other: "Range") -> "Range":
        return hull(a * b if a and b else 0.0 for a in self for b in other)

    def size(self) -> "Range":
        return Range(max(self.low, -self.high, 0.0), max(-self.low, self.high))

    def power(self, p: float) -> "Range":
        if p % 2 == 0:
            base = self.size()
        elif p % 1:
            base = Range(max(self.low, 0.0), max(self.high, 0.0))  # it has no value at a negative base
        else:
            base = self
        if p < 0 and base.low < 0 <= base.high:
            return ANY
        with np.errstate(all="ignore"):
            return hull((np.array(base) + 0.0) ** p)  # adding 0 turns -0 into 0

    def summed(self) -> "Range":
        """Return the range of a sum of such values with positive weights, such as an integral."""
        low = min(self.low, TINY) if self.low >= 0 else -math.inf
        high = max(self.high, -TINY) if self.high <= 0 else math.inf
        return Range(low, high)


ANY = Range()
ZERO = Range(0.0, 0.0)
POSITIVE = Range(TINY)
FALSE = ZERO
TRUE = Range(1.0, 1.0)
UNDECIDED = Range(0.0, 1.0)


def hull(numbers: Iterable[float]) -> Range:
    found = list(map(float, numbers))
    return ANY if any(map(math.isnan, found)) else Range(min(found), max(found))


def extent(values: Array, comm: MPI.Comm) -> Range:
    """Return the range of all ranks' values."""
    own = [values.min(), values.max()] if values.size else []
    return hull([x for ends in comm.allgather(own) for x in ends] or [0.0])


class ExpressionRanges:
    """The ranges of expressions, given those of their placeholders or of other parts."""

    def __init__(self, given: dict[c.Expr, Range]) -> None:
        self._known = dict(given)

    def __call__(self, root: c.Expr) -> Range:
        for e in unseen(root, self._known):
            self._known[e] = self._rule(e, [self._known[o] for o in operands(e)])
        return self._known[root]

    def _rule(self, e: c.Expr, parts: list[Range]) -> Range:
        if not parts:
            return _of_terminal(e)
        first = parts[0]
        last = parts[-1]
        if isinstance(e, SELECTIONS):
            return hull(end for part in parts for end in part)
        if isinstance(e, c.Sum):
            return first.plus(last)
        if isinstance(e, c.IndexSum):
            return first.times(hull([e.dimension()]))
        if isinstance(e, c.Product | c.Inner | c.Dot):
            return self._product(e)
        if isinstance(e, c.Division):
            return first.times(last.power(-1))
        if isinstance(e, c.Abs):
            return first.size()
        if isinstance(e, c.Sqrt):
            return first.power(0.5)
        if isinstance(e, c.Power):
            if last.number is not None:
                return first.power(last.number)
            return Range(0.0) if first.low >= 0 else ANY
        if isinstance(e, c.Exp):
            with np.errstate(all="ignore"):
                return hull(np.maximum(np.exp(first), TINY))
        if isinstance(e, c.MaxValue | c.MinValue):
            return hull(map(max if isinstance(e, c.MaxValue) else min, first, last))
        if isinstance(e, c.Conditional):
            if first == TRUE:
                return parts[1]
            return last if first == FALSE else hull([*parts[1], *last])
        if isinstance(e, c.Condition):
            return _of_condition(e, first, last)
        if isinstance(e, BOUNDED_BY_ONE):
            return Range(-1.0, 1.0)
        return Range(1.0) if isinstance(e, c.Cosh) else ANY

    def _product(self, e: c.Expr) -> Range:
        squared, others = factors(e)
        total = hull([1])
        for part in [self(x).power(2) for x in squared] + [self(x) for x in others]:
            total = total.times(part)
        return total if isinstance(e, c.Product) else total.summed()


def _of_terminal(e: c.Expr) -> Range:
    if isinstance(e, c.RealValue | c.Zero):
        return ZERO if isinstance(e, c.Zero) else hull([float(e)])
    if isinstance(e, c.Identity) or (isinstance(e, c.Argument) and has_positive_basis(e.function_space())):
        return Range(0.0, 1.0)
    return POSITIVE if isinstance(e, CELL_SIZES) else ANY


def _of_condition(e: c.Condition, left: Range, right: Range) -> Range:
    """A comparison of two values that may be equal is left undecided."""
    if isinstance(e, c.NotCondition):
        return TRUE.minus(left)
    if isinstance(e, c.AndCondition | c.OrCondition):
        return hull(map(min if isinstance(e, c.AndCondition) else max, left, right))
    if left.high < right.low:
        return TRUE if isinstance(e, c.LT | c.LE | c.NE) else FALSE
    if left.low > right.high:
        return TRUE if isinstance(e, c.GT | c.GE | c.NE) else FALSE
    return UNDECIDED


def operands(e: c.Expr) -> list[c.Expr]:
    return [o for o in e.ufl_operands if not isinstance(o, c.MultiIndex | c.Label)]


def unseen(root: c.Expr, known: dict) -> Iterable[c.Expr]:
    """Yield the parts of an expression that are not known, operands first. The caller makes each of them known."""
    stack = [root]
    while stack:
        if stack[-1] in known:
            stack.pop()
            continue
        missing = [o for o in operands(stack[-1]) if o not in known]
        stack += missing
        if not missing:
            yield stack.pop()


def factors(e: c.Product | c.Inner | c.Dot) -> tuple[list[c.Expr], list[c.Expr]]:
    """Return the factors of a product that come twice, once each, and the others."""
    squared: list[c.Expr] = []
    others: list[c.Expr] = []
    for x in (x for o in e.ufl_operands for x in _flattened(o, through_products=isinstance(e, c.Product))):
        equal = next((i for i, other in enumerate(others) if not e.ufl_shape and are_equal(x, other)), None)
        if equal is None:
            others.append(x)
        else:
            squared.append(others.pop(equal))
    return squared, others


def _flattened(e: c.Expr, through_products: bool) -> list[c.Expr]:
    if isinstance(e, c.Conj) or (through_products and isinstance(e, c.Product)):
        return [x for o in e.ufl_operands for x in _flattened(o, through_products)]
    if isinstance(e, c.Indexed) and isinstance(e.ufl_operands[0], c.ComponentTensor):
        *scalars, tensor = _flattened(e.ufl_operands[0], through_products)
        return [*scalars, c.Indexed(tensor, e.ufl_operands[1])] if scalars else [e]
    if isinstance(e, c.ComponentTensor) and isinstance(e.ufl_operands[0], c.Product):
        # UFL writes a scalar k times a tensor T as the tensor of k T[i].
        product, indices = e.ufl_operands
        for k, part in (product.ufl_operands, product.ufl_operands[::-1]):
            if not k.ufl_free_indices and isinstance(part, c.Indexed) and part.ufl_operands[1] == indices:
                return [k, *_flattened(part.ufl_operands[0], through_products)]
    return [e]


def are_equal(a: c.Expr, b: c.Expr) -> bool:
    """Each y - target that a user writes has summation indices of its own, which make no difference."""
    if type(a) is not type(b) or (a.ufl_shape, a.ufl_free_indices) != (b.ufl_shape, b.ufl_free_indices):
        return False
    if a.ufl_free_indices and a.ufl_shape:
        return bool(a == b)
    return bool(renumber_indices(closed(a)) == renumber_indices(closed(b)))


def closed(e: c.Expr) -> c.Expr:
    """Return a scalar with free indices as the tensor of its values."""
    return c.ComponentTensor(e, c.MultiIndex(tuple(map(c.Index, e.ufl_free_indices)))) if e.ufl_free_indices else e


class Ranges:
    """The range of the entries of each variable and of each piece of data. Every rank must ask alike."""

    def __init__(self, graph: g.Graph, controls: list[Range] | None = None) -> None:
        """Given the ranges of the `controls`, these are estimates: no function is then thought to pass its entries."""
        self._estimates = controls is not None
        self._entries: dict[int, Range] = dict(zip(map(id, graph.controls), controls or (), strict=False))
        self._steps: dict[Hashable, Range] = {}
        self._factors: dict[int, Range] = {}
        for step in graph.steps:
            self._entries[id(step.output)] = self._of_step(step)

    def entries(self, source: g.Source | float) -> Range:
        if isinstance(source, float):
            return hull([source])
        if id(source) not in self._entries and isinstance(source, fd.Constant):
            self._entries[id(source)] = hull(source.values())
        elif id(source) not in self._entries and isinstance(source, fd.Function | fd.Cofunction):
            values = np.concatenate([np.ravel(part.data_ro) for part in source.dat])
            self._entries[id(source)] = extent(values, source.comm)
        return self._entries.get(id(source), ANY)

    def placeholders(self, binding: g.Binding) -> dict[c.Expr, Range]:
        """Return the range of the values that each placeholder takes, between the nodes too."""

        def stays_within(x: g.Data) -> bool:
            return self._estimates or isinstance(x, fd.Constant) or has_positive_basis(x.function_space())

        return {x: self.entries(source) if stays_within(x) else ANY for x, source in binding.items()}

    def factor(self, factor: float | PETSc.Mat) -> Range:
        """Return the range of a number, or of the sums of a matrix's rows if none of its entries is negative."""
        if isinstance(factor, float | int):
            return hull([factor])
        if id(factor) not in self._factors:
            comm = factor.comm.tompi4py()
            positive = factor.getType().endswith("aij") and extent(factor.getValuesCSR()[2], comm).low >= 0
            self._factors[id(factor)] = extent(factor.getRowSum().array_r, comm) if positive else ANY
        return self._factors[id(factor)]

    def _of_step(self, step: g.ModelStep) -> Range:
        if isinstance(step, g.Linear):
            if any(isinstance(x, g.Variable) and self.entries(x) == ANY for x in step.sources()):
                return ANY
            total = ZERO
            for factor, x in step.terms:
                total = total.plus(self.factor(factor).times(self.entries(x)))
            return total
        if isinstance(step, g.Multiple):
            return self.entries(step.number).times(self.entries(step.vector))
        if isinstance(step, g.Pairing):
            return self.entries(step.left).times(self.entries(step.right)).summed()
        if not isinstance(step, g.Assembly | g.Formula):
            return ANY
        parts, binding = expressions(step)
        given = self.placeholders(binding)
        key = *parts, id(getattr(step, "form", None)), *given.values()
        if key not in self._steps:
            at = ExpressionRanges(given)
            self._steps[key] = _gathered(step, hull(end for e in parts for end in at(e)) if parts else ANY)
        return self._steps[key]


def _gathered(step: g.Assembly | g.Formula, values: Range) -> Range:
    """Return the range of a step's output, given that of its expressions."""
    if isinstance(step, g.Formula):
        return values
    if isinstance(step.form, fd.Interpolate):
        if not takes_point_values(step.form.target_space):
            return ANY
        return hull([*values, 0]) if step.form.options.allow_missing_dofs else values
    return values.summed()
