"""A step as UFL expressions on placeholders, so that one reading serves for forms and for arithmetic on numbers."""

import functools
import math

import firedrake as fd
import sympy
import ufl
import ufl.classes as c

from dcocp.compiler import graph as g
from dcocp.compiler.degree import integrands

UFL_FUNCTIONS = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: pow,
    sympy.Abs: abs,
    sympy.exp: ufl.exp,
    sympy.log: ufl.ln,
    sympy.cosh: ufl.cosh,
}


def expressions(step: g.ModelStep) -> tuple[list[c.Expr], g.Binding]:
    """Return what a step evaluates point by point, or nothing if that is not known, and the placeholders' sources."""
    if isinstance(step, g.Assembly):
        return integrands(step.form), step.binding
    if isinstance(step, g.Solve):
        return integrands(step.equation.residual), step.binding
    if isinstance(step, g.Foreign):
        return [e for form in step.forms for e in integrands(form)], step.binding
    if isinstance(step, g.Formula):
        found, placeholders = _translation(step.expression)
        return found, {x: step.operands[i] for i, x in placeholders.items()}
    return [], {}


@functools.lru_cache(maxsize=256)
def _translation(expression: sympy.Expr) -> tuple[list[c.Expr], dict[int, fd.Constant]]:
    """The symbol x0 stands for a formula's first operand, and so on."""
    placeholders = {int(symbol.name[1:]): fd.Constant(1.0) for symbol in sorted(expression.free_symbols, key=str)}

    def translated(e: sympy.Expr) -> c.Expr:
        if e.is_Symbol:
            return placeholders[int(e.name[1:])]
        if e.is_number and e.is_real:
            return ufl.as_ufl(int(e) if e.is_Integer else float(e))
        if isinstance(e, sympy.Piecewise) and len(e.args) == 2:
            return selection(e.args[0].cond, e.args[0].expr, e.args[1].expr)
        return UFL_FUNCTIONS[e.func](*map(translated, e.args))

    def selection(condition: sympy.Rel, first: sympy.Expr, second: sympy.Expr) -> c.Expr:
        """pyadjoint writes abs, maximum and minimum as a choice between two values."""
        ratio = sympy.cancel((first - second) / (condition.gts - condition.lts))
        if not ratio.is_number:
            raise KeyError(condition)
        if ratio > 0 and first == -second:
            return abs(translated(first))
        return (ufl.max_value if ratio > 0 else ufl.min_value)(translated(first), translated(second))

    try:
        return [translated(expression)], placeholders
    except KeyError:
        return [], placeholders
