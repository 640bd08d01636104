"""Where a graph has no continuous derivative, read from its forms.

Each of abs(s), max(s, 0), s < 0 and s^p has a switch s, and is smooth but where that is zero. There an expression is
O(|s|^value), and differs from a smooth one by O(|s|^rough). It has a kink if rough <= 1. So abs(s) has one, and
s abs(s) and max(s, 0)^2 have none.
"""

import math
from collections.abc import Hashable, Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import ufl
import ufl.classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from dcocp.compiler import graph as g
from dcocp.compiler.degree import LINEAR, PRODUCTS, degree
from dcocp.compiler.formulas import expressions
from dcocp.compiler.ranges import (
    FALSE,
    TRUE,
    ZERO,
    ExpressionRanges,
    Range,
    Ranges,
    are_equal,
    closed,
    factors,
    hull,
    operands,
    unseen,
)
from dcocp.elements import is_cellwise

COMPARISONS = (c.LT, c.LE, c.GT, c.GE, c.EQ, c.NE)
NAMES = {c.Abs: "abs", c.MaxValue: "max_value", c.MinValue: "min_value", c.Sqrt: "sqrt"}
BRANCHES_MEET = 1e-12  # the relative difference up to which a conditional's two branches meet

Given = dict[c.Expr, Range]


class Order(NamedTuple):
    value: float = 0.0
    rough: float = math.inf

    def times(self, other: "Order") -> "Order":
        return Order(self.value + other.value, min(self.rough + other.value, other.rough + self.value))

    def power(self, p: float) -> "Order":
        if self.value in (0, math.inf):
            return self
        return Order(p * self.value, self.rough + (p - 1) * self.value)


class Kink(NamedTuple):
    """`order` is that of the step's result."""

    name: str
    order: Order


def kinks(graph: g.Graph, controls: list[Range]) -> list[tuple[g.ModelStep, str]]:
    """Return the steps that have a kink within these ranges of the controls, each with the operator's name."""
    return list(_KinkFinder(graph, controls).found())


class _KinkFinder:
    def __init__(self, graph: g.Graph, controls: list[Range]) -> None:
        self.graph = graph
        self.controls = controls
        self._suspects: dict[Hashable, list[c.Expr]] = {}
        self._kinks: dict[Hashable, list[Kink]] = {}

    @cached_property
    def ranges(self) -> Ranges:
        return Ranges(self.graph, self.controls)

    @cached_property
    def unbounded(self) -> Ranges:
        return Ranges(self.graph, [])

    @cached_property
    def readers(self) -> dict[g.Variable, list[g.ModelStep]]:
        found: dict[g.Variable, list[g.ModelStep]] = {}
        for step in self.graph.steps:
            for x in step.inputs:
                found.setdefault(x, []).append(step)
        return found

    def found(self) -> Iterator[tuple[g.ModelStep, str]]:
        for step in self.graph.steps:
            for kink in self._within(step):
                if not self._is_smoothed(step, kink.order):
                    yield step, kink.name

    def _within(self, step: g.ModelStep) -> list[Kink]:
        """Return a step's own kinks. The steps of a time loop share the work."""
        parts, binding = expressions(step)
        variables = [x for x, source in binding.items() if isinstance(source, g.Variable)]
        variables += [step.equation.unknown] if isinstance(step, g.Solve) else []
        form = *parts, *map(id, variables)
        if form not in self._suspects:
            self._suspects[form] = [
                e for part in parts for e in unique_post_traversal(part) if _may_switch(e, variables)
            ]
        if not self._suspects[form]:
            return []
        given, free = (ranges.placeholders(binding) for ranges in (self.ranges, self.unbounded))
        key = form, *given.values(), *free.values()
        if key not in self._kinks:
            self._kinks[key] = []
            for e in self._suspects[form]:
                for near in _neighbourhoods(e, parts, variables, given, free):
                    order = _least(map(near.order, parts))
                    if order.rough <= 1:
                        self._kinks[key].append(Kink(_name(e, parts, given), order))
        return self._kinks[key]

    def _is_smoothed(self, step: g.ModelStep, order: Order) -> bool:
        """Follow a value that vanishes at its kink. A later step may square it, as in numpy.maximum(J, 0)**2."""
        if order.rough > 1:
            return True
        V = step.output.space
        pointwise = isinstance(step, g.Formula | g.Linear) and V is None
        if V is not None and isinstance(step, g.Assembly) and isinstance(step.form, c.Interpolate):
            pointwise = is_cellwise(V)
        if not (pointwise and order.value and step.output in self.readers):
            return False
        return all(
            self._is_smoothed(later, self._after(later, step.output, order)) for later in self.readers[step.output]
        )

    def _after(self, step: g.ModelStep, x: g.Variable, order: Order) -> Order:
        """Return the order of a step's result, given that of one input."""
        if isinstance(step, g.Linear) and all(source is x or source == 0.0 for source in _numbers(step)):
            return order
        parts, binding = expressions(step)
        own = [placeholder for placeholder, source in binding.items() if source is x]
        near = _Near(self.ranges.placeholders(binding) | dict.fromkeys(own, ZERO), dict.fromkeys(own, order))
        return _least(map(near.order, parts)) if parts else Order(0.0, order.rough)


def _numbers(step: g.Linear) -> list[g.Source | float | None]:
    return list(step.sources()) if step.output.space is None else [None]


def _least(orders: Iterator[Order] | list[Order]) -> Order:
    """Return the order of a sum."""
    return Order(*map(min, zip(*orders, strict=True)))


def _may_switch(e: c.Expr, variables: list[g.Data]) -> bool:
    if isinstance(e, c.Power):
        base, power = e.ufl_operands
        whole = isinstance(power, c.RealValue) and float(power).is_integer()
        return not whole and degree(base, variables) > 0
    return isinstance(e, (*NAMES, *COMPARISONS)) and degree(e, variables) > 0


def _exponent(e: c.Sqrt | c.Power, at: ExpressionRanges) -> float | None:
    return 0.5 if isinstance(e, c.Sqrt) else at(e.ufl_operands[1]).number


def _neighbourhoods(
    e: c.Expr, parts: list[c.Expr], variables: list[g.Data], given: Given, free: Given
) -> Iterator["_Near"]:
    """Yield what is known at each place where e switches. `free` has the ranges if the control has no bounds."""
    at = ExpressionRanges(given)
    is_root = isinstance(e, c.Sqrt | c.Power)
    left, right = (e.ufl_operands[0], c.Zero()) if is_root or isinstance(e, c.Abs) else e.ufl_operands
    if not degree(left, variables):
        left, right = right, left
    difference = at(left).minus(at(right))
    if difference.low > 0 or difference.high < 0:
        return
    if is_root and ((_exponent(e, at) or 0) % 1 == 0 or _has_offset(left, variables, at)):
        return
    # A smooth function touches zero to second order. So must one under a root, unless it is on its domain's edge.
    touches = ExpressionRanges(free)(left).minus(at(right)).sign and not _is_rough(left, variables)
    order = Order(2.0 if touches or (is_root and degree(left, variables) > 1) else 1.0)
    if right == 0:
        zeros = dict.fromkeys(_squared_in(left), Order(1.0)) | {left: order}
    else:
        zeros = dict.fromkeys([left - right, right - left], order)
    everything = [x for part in parts for x in unique_post_traversal(part)]
    zeros |= {x: zeros[zero] for zero in zeros for x in everything if _are_alike(x, zero)}
    known = given | dict.fromkeys(zeros, ZERO)
    level = at(right).number
    if level is None:
        yield _Near(known, zeros, e, order)
    elif isinstance(left, c.Abs) and level > 0:
        for value in (level, -level):
            yield _Near(known | {left.ufl_operands[0]: hull([value])}, zeros, e, order, left.ufl_operands[0])
    else:
        yield _Near(known | {left: hull([level])}, zeros, e, order, left)


def _is_rough(e: c.Expr, variables: list[g.Data]) -> bool:
    return any(_may_switch(part, variables) for part in unique_post_traversal(e))


def _has_offset(e: c.Expr, variables: list[g.Data], at: ExpressionRanges) -> bool:
    """Say whether a sum has a term of data alone, which is how a root is kept away from zero."""
    if isinstance(e, c.Sum):
        return any(_has_offset(term, variables, at) for term in e.ufl_operands)
    return not degree(e, variables) and at(e) != ZERO


def _squared_in(e: c.Expr) -> list[c.Expr]:
    """Return what vanishes with a sum of squares."""
    if isinstance(e, c.Sum | c.Conj | c.IndexSum):
        return [x for term in operands(e) for x in _squared_in(term)]
    if isinstance(e, c.Power) and e.ufl_operands[1] == 2:
        return [e.ufl_operands[0]]
    return factors(e)[0] if isinstance(e, c.Product | c.Inner | c.Dot) else []


def _are_alike(a: c.Expr, b: c.Expr) -> bool:
    """Say whether two expressions differ only in the names of their indices."""
    if type(a) is not type(b) or (a.ufl_shape, a.ufl_index_dimensions) != (b.ufl_shape, b.ufl_index_dimensions):
        return False
    return are_equal(a, b) if a.ufl_shape else are_equal(closed(a), closed(b))


class _Near:
    """The orders of expressions near a zero of the switch of `cause`. There `argument` has a known value."""

    def __init__(
        self,
        given: Given,
        zeros: dict[c.Expr, Order],
        cause: c.Expr | None = None,
        switch: Order | None = None,
        argument: c.Expr | None = None,
    ) -> None:
        self.at = ExpressionRanges(given)
        self._known = dict(zeros)
        self.cause = cause
        self.switch = switch or Order()
        self.argument = argument

    def order(self, root: c.Expr) -> Order:
        for e in unseen(root, self._known):
            found = self._rule(e, [self._known[o] for o in operands(e)])
            vanishes = not found.value and not isinstance(e, c.Condition) and self.at(e) == ZERO
            self._known[e] = Order(min(1.0, found.rough), found.rough) if vanishes else found
        return self._known[root]

    def _rule(self, e: c.Expr, parts: list[Order]) -> Order:
        if not parts:
            return Order(math.inf if self.at(e) == ZERO else 0.0)
        least = _least(parts)
        own = self.cause is not None and e == self.cause
        if isinstance(e, c.Condition):
            is_decided = self.at(e) in (TRUE, FALSE)
            return Order(0.0, 0.0 if own or not (is_decided or least.rough) else math.inf)
        if isinstance(e, c.Conditional):
            return self._conditional(e, *parts)
        if isinstance(e, c.Abs | c.MaxValue | c.MinValue):
            if len(parts) == 2 and (gap := self.at(e.ufl_operands[0]).minus(self.at(e.ufl_operands[1]))) != ZERO:
                if gap.low > 0 or gap.high < 0:
                    return parts[(gap.low > 0) != isinstance(e, c.MaxValue)]
            return Order(least.value, min(least.rough, self.switch.value) if own else least.rough)
        if isinstance(e, c.Sqrt | c.Power) and (p := _exponent(e, self.at)) is not None:
            found = parts[0].power(p)
            return Order(found.value, min(found.rough, found.value) if own else found.rough)
        if isinstance(e, c.Division):
            return parts[0].times(parts[1].power(-1))
        if isinstance(e, PRODUCTS):
            return reduce(Order.times, parts)
        if isinstance(e, c.Derivative):
            return Order(max(least.value - 1, 0.0), least.rough - 1)
        return least if isinstance(e, LINEAR) else Order(0.0, least.rough)

    def _conditional(self, e: c.Conditional, condition: Order, first: Order, second: Order) -> Order:
        truth = self.at(e.ufl_operands[0])
        if truth in (TRUE, FALSE):
            return first if truth == TRUE else second
        least = _least([first, second])
        if condition.rough:
            return least
        return Order(least.value, min(least.rough, max(least.value, self._contact(*e.ufl_operands[1:]))))

    def _contact(self, first: c.Expr, second: c.Expr) -> int:
        """Return 1 if two branches meet, and 2 if their slopes do too, as in Huber's function."""
        if self.argument is None or self.argument.ufl_free_indices or not self._are_equal(first, second):
            return 0
        t = ufl.variable(self.argument)
        slopes = (expand_derivatives(ufl.diff(ufl.replace(e, {self.argument: t}), t)) for e in (first, second))
        return 1 + self._are_equal(*slopes)

    def _are_equal(self, first: c.Expr, second: c.Expr) -> bool:
        a = self.at(first).number
        b = self.at(second).number
        return a is not None and b is not None and math.isclose(a, b, rel_tol=BRANCHES_MEET)


def _name(e: c.Expr, parts: list[c.Expr], given: Given) -> str:
    if isinstance(e, c.Sqrt | c.Power):
        p = _exponent(e, ExpressionRanges(given))
        return "sqrt" if p == 0.5 else f"the power {p:g}"
    if not isinstance(e, COMPARISONS):
        return NAMES[type(e)]
    argument = e.ufl_operands[0]
    is_sign = not argument.ufl_free_indices and any(ufl.sign(argument) in set(unique_post_traversal(x)) for x in parts)
    return "sign" if is_sign else "conditional"
