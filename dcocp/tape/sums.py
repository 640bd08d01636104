"""Assignments and arithmetic on numbers as steps: the sum of factor * source if they are linear, or else a formula."""

import functools
from typing import Any

import firedrake as fd
import sympy
import ufl.classes as c
from pyadjoint import adjfloat

from dcocp.aliases import FunctionSpace
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.structure import by_value, space_key
from dcocp.privates import private
from dcocp.tape.sketch import Sketch, space_of

WeightedSum = list[tuple[float, g.Source | None]]  # a weighted sum, in which None is the number 1
PYADJOINTS_OWN = {
    "_pyadjoint_power": sympy.Pow,
    "_pyadjoint_hypot": lambda x, y: sympy.sqrt(x**2 + y**2),
    "_pyadjoint_expm1": lambda x: sympy.exp(x) - 1,
    "_pyadjoint_log1p": lambda x: sympy.log(1 + x),
}


class NotLinear(g.NotCompiled):
    pass


def terms(sketch: Sketch, e: c.Expr) -> WeightedSum:
    """Return an expression of the kind that `assign` takes."""
    if isinstance(e, c.RealValue | c.Zero):
        return [(0.0 if isinstance(e, c.Zero) else float(e), None)]
    if isinstance(e, fd.Function | fd.Cofunction | fd.Constant):
        source = sketch.source(e)
        if isinstance(source, g.Variable) or isinstance(e, fd.Cofunction) or e.ufl_shape:
            return [(1.0, source)]
        uniform = isinstance(source, fd.Constant) or algebra.is_real(space_of(source))
        return [(float(source), None) if uniform else (1.0, source)]
    if isinstance(e, c.Indexed | c.ComponentTensor) and not any(isinstance(i, c.FixedIndex) for i in e.ufl_operands[1]):
        return terms(sketch, e.ufl_operands[0])
    if not isinstance(e, c.Sum | c.Product | c.Division | c.Power | c.Abs):
        raise NotLinear(f"an assignment holds a {type(e).__name__}")
    operands = [terms(sketch, operand) for operand in e.ufl_operands]
    if isinstance(e, c.Sum):
        return operands[0] + operands[1]
    if isinstance(e, c.Product):
        return _product(*operands)
    if isinstance(e, c.Division):
        return _product(operands[0], [(1 / number(operands[1]), None)])
    numbers = list(map(number, operands))
    return [(abs(numbers[0]) if isinstance(e, c.Abs) else numbers[0] ** numbers[1], None)]


def _product(left: WeightedSum, right: WeightedSum) -> WeightedSum:
    if any(source is not None for _, source in left):
        left, right = right, left
    return [(number(left) * factor, source) for factor, source in right]


def number(terms: WeightedSum) -> float:
    if any(source is not None for _, source in terms):
        raise NotLinear("an assignment is not linear in the control")
    return sum(factor for factor, _ in terms)


def weighted_sum(sketch: Sketch, V: FunctionSpace, found: WeightedSum) -> g.Source:
    """Return the sum in V. Numbers, Constants and Real functions stand for the same value at every node."""

    def spread(source: g.Source | None) -> g.Source:
        if source is None:
            return sketch.ones(V)
        if isinstance(source, fd.Constant):
            return sketch.once((id(source), space_key(V)), lambda: fd.Function(V).assign(source))
        if algebra.is_real(space_of(source)) and not algebra.is_real(V):
            return sketch.copy(V, source, lambda into, out_of: into.assign(out_of), "assign")
        return source

    return sketch.sum(V, [(factor, spread(source)) for factor, source in found])


def placed(sketch: Sketch, V: FunctionSpace, value: g.Source) -> g.Source:
    """Return the assignment of a value to a function in V: perhaps on a subset, or from a submesh."""
    entry = sketch.entry
    if entry.target is None and space_key(space_of(value)) == space_key(V):
        return value
    subset = entry.call.get("subset")
    old = None if entry.target is None else sketch.source(entry.target)

    def assign(into: fd.Function, out_of: fd.Function) -> None:
        into.assign(out_of, subset=subset, allow_missing_dofs=True)

    return sketch.copy(V, value, assign, ("assign", by_value(subset)), old)


def arithmetic(sketch: Sketch) -> g.Source:
    """Translate an operation on taped numbers."""
    block = sketch.entry.block
    operator = private(block, "_operator")
    operands = [sketch.source(v.output) for v in block.get_dependencies()]
    varying = tuple(i for i, x in enumerate(operands) if isinstance(x, g.Variable))
    if _is_linear(operator, varying):
        at_zero = [0.0 if i in varying else x for i, x in enumerate(operands)]
        slopes = [(float(operator.codegen(diff=(i,))(*at_zero)), operands[i]) for i in varying]
        return sketch.add(g.Linear, None, [*slopes, (1.0, float(operator.codegen()(*at_zero)))])
    names = tuple(f"x{operands.index(x)}" if i in varying else x for i, x in enumerate(operands))
    expression = _expression(operator, names)
    base = operands[varying[0]]
    power = float(expression.exp) if _is_power(expression) else None
    # norm(e)**2 is an integral, whose square root would have no derivative at zero.
    if power and base in sketch.powers and sketch.powers[base][1] < 1 and sketch.powers[base][1] * power == 1:
        return sketch.powers[base][0]
    output = sketch.add(g.Formula, None, operands, lambda indices: operator.codegen(diff=indices), expression)
    if power:
        sketch.powers[output] = base, power
    return output


@functools.cache
def _is_linear(operator: Any, varying: tuple[int, ...]) -> bool:
    symbols = [operator.symbols[i] for i in varying]
    return bool(operator.expr.is_polynomial(*symbols) and sympy.Poly(operator.expr, *symbols).total_degree() <= 1)


@functools.lru_cache(maxsize=256)
def _expression(operator: Any, operands: tuple[str | float, ...]) -> sympy.Expr:
    values = [sympy.Symbol(x, real=True) if isinstance(x, str) else int(x) if x.is_integer() else x for x in operands]
    expression = operator.sp_operator(*map(sympy.sympify, values))
    for name, plain in PYADJOINTS_OWN.items():
        expression = expression.replace(private(adjfloat, name), plain)
    return expression


def _is_power(expression: sympy.Expr) -> bool:
    return bool(expression.is_Pow and expression.base.is_Symbol and expression.exp.is_number)
