"""Proof, from the forms, that F is quadratic or convex. What cannot be proved counts as not so.

The rules are those of disciplined convex programming: f(x) is convex if f is, and x is affine, or convex where f
rises, or concave where f falls. A vector is convex if each of its entries is.
"""

import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import firedrake as fd
import ufl.classes as c

from dcocp.compiler import graph as g
from dcocp.compiler.building import pattern
from dcocp.compiler.degree import degree, degree_from
from dcocp.compiler.formulas import expressions
from dcocp.compiler.ranges import SELECTIONS, ExpressionRanges, Ranges, factors, operands, unseen
from dcocp.elements import has_positive_basis, takes_point_values

SUMS = (*SELECTIONS, c.Sum, c.IndexSum, c.Trace)


class Shape(NamedTuple):
    """What is proved of a variable as a function of the controls."""

    degree: float = math.inf
    convex: bool = False
    concave: bool = False

    def times(self, sign: int) -> "Shape":
        """Return the shape of a multiple. A sign of 0 stands for one that is not known."""
        if sign > 0 or self.degree <= 1:
            return self
        return Shape(self.degree, self.concave, self.convex) if sign else Shape(self.degree)


CONSTANT = Shape(0, True, True)
AFFINE = Shape(1, True, True)
UNKNOWN = Shape()


def classify(graph: g.Graph) -> list[Shape]:
    """Return the shape of the cost, and those of the quantities."""
    prover = _Prover(graph)
    for step in graph.steps:
        shape = prover.shape(step)
        # Only an integral's node keeps a constant Hessian, so no vector counts as quadratic.
        if shape.degree > 1 and step.output.space is not None:
            shape = shape._replace(degree=math.inf)
        prover.shapes |= dict.fromkeys(step.outputs, AFFINE if shape.degree <= 1 else shape)
    return [prover.shapes[x] for x in (graph.cost, *graph.quantities)]


def _sum(shapes: Iterable[Shape]) -> Shape:
    degrees, convex, concave = zip(CONSTANT, *shapes, strict=True)
    return Shape(max(degrees), all(convex), all(concave))


class _Prover:
    """Looks at each repeated form once."""

    def __init__(self, graph: g.Graph) -> None:
        self.shapes = dict.fromkeys(graph.controls, AFFINE)
        self._ranges = Ranges(graph)
        self._known: dict[Hashable, Shape] = {}

    def shape(self, step: g.ModelStep) -> Shape:
        inputs = [self.shapes[x] for x in step.inputs]
        affine = all(shape == AFFINE for shape in inputs)
        if isinstance(step, g.Linear):
            return AFFINE if affine else self._linear(step)
        if isinstance(step, g.Solve):
            return self._solve(step) if affine else UNKNOWN
        if isinstance(step, g.Assembly | g.Formula):
            return self._pointwise(step)
        if isinstance(step, g.Foreign):
            return UNKNOWN
        if len(inputs) == 1:
            (data,) = (x for x in step.sources() if not isinstance(x, g.Variable))
            return inputs[0].times(self._ranges.entries(data).sign)
        return Shape(2) if affine and isinstance(step, g.Pairing) else UNKNOWN

    def _linear(self, step: g.Linear) -> Shape:
        terms = [(factor, x) for factor, x in step.terms if isinstance(x, g.Variable) and factor]
        return _sum(self.shapes[x].times(self._ranges.factor(factor).sign) for factor, x in terms)

    def _solve(self, step: g.Solve) -> Shape:
        key = pattern(step)
        equation = step.equation
        if key not in self._known:
            variables = [x for x, source in step.binding.items() if isinstance(source, g.Variable)]
            affine = degree(equation.residual, [equation.unknown, *variables]) <= 1
            self._known[key] = AFFINE if affine and not equation.options.has_callbacks else UNKNOWN
        return self._known[key]

    def _pointwise(self, step: g.Assembly | g.Formula) -> Shape:
        parts, binding = expressions(step)
        if not parts:
            return UNKNOWN
        shapes = {x: self._between_nodes(x, s) for x, s in binding.items() if isinstance(s, g.Variable)}
        ranges = self._ranges.placeholders(binding)
        key = pattern(step), *shapes.values(), *ranges.values()
        if key not in self._known:
            shape = _sum(map(_Expressions(shapes, ExpressionRanges(ranges)).shape, parts))
            if isinstance(step, g.Assembly) and isinstance(step.form, fd.Interpolate) and shape.degree > 1:
                shape = shape.times(takes_point_values(step.form.target_space))
            self._known[key] = shape
        return self._known[key]

    def _between_nodes(self, placeholder: g.Data, source: g.Variable) -> Shape:
        return self.shapes[source].times(source.space is None or has_positive_basis(placeholder.function_space()))


class _Expressions:
    """The shapes of expressions, given those of the placeholders that vary."""

    def __init__(self, shapes: dict[g.Data, Shape], ranges: ExpressionRanges) -> None:
        self._known = dict(shapes)
        self._range = ranges

    def shape(self, root: c.Expr) -> Shape:
        for e in unseen(root, self._known):
            parts = [self._known[o] for o in operands(e)]
            order = degree_from(e, [part.degree for part in parts])
            self._known[e] = Shape(order, True, True) if order <= 1 else self._rule(e, parts)._replace(degree=order)
        return self._known[root]

    def _rule(self, e: c.Expr, parts: list[Shape]) -> Shape:
        first = parts[0]
        ranges = list(map(self._range, operands(e)))
        if isinstance(e, SUMS) or (isinstance(e, c.Conditional) and first == CONSTANT):
            return _sum(parts)
        if isinstance(e, c.Division) and parts[1] == CONSTANT:
            return first.times(ranges[1].sign)
        if isinstance(e, c.Product | c.Inner | c.Dot):
            return self._product(e)
        if isinstance(e, c.Abs | c.Cosh):
            return self._even(e.ufl_operands[0])
        if isinstance(e, c.Sqrt):
            return self._power(e.ufl_operands[0], 0.5)
        if isinstance(e, c.Power) and parts[1] == CONSTANT and ranges[1].number is not None:
            return self._power(e.ufl_operands[0], ranges[1].number)
        if isinstance(e, c.Exp | c.MaxValue):
            return Shape(convex=_sum(parts).convex)
        return Shape(concave=_sum(parts).concave) if isinstance(e, c.Ln | c.MinValue) else UNKNOWN

    def _product(self, e: c.Expr) -> Shape:
        squared, others = factors(e)
        squares = [self._even(x) for x in squared if self.shape(x) != CONSTANT]
        varying = squares + [self.shape(x) for x in others if self.shape(x) != CONSTANT]
        sign = math.prod(self._range(x).sign for x in others if self.shape(x) == CONSTANT)
        return varying[0].times(sign) if len(varying) == 1 else UNKNOWN

    def _even(self, x: c.Expr) -> Shape:
        """Return the shape of a convex function of x that is least at zero, such as its square."""
        return Shape(convex=self.shape(x).times(self._range(x).sign).convex)

    def _power(self, x: c.Expr, p: float) -> Shape:
        """A power that is not whole has a value only where x >= 0, which is a convex set if x is concave."""
        shape = self.shape(x)
        positive = self._range(x).low >= 0
        if p > 0 and p % 2 == 0:
            return self._even(x)
        if p >= 1:
            return Shape(convex=shape.convex and (positive or (shape.degree <= 1 and p % 1 > 0)))
        if p >= 0.5 and shape.degree == 2 and positive and shape.convex:
            return Shape(convex=True)  # the root of such a quadratic is the length of an affine vector
        return Shape(concave=shape.concave) if p > 0 else UNKNOWN
