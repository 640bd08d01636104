"""How an expression depends on some of its terminals, decided from its form alone."""

import math
from collections.abc import Callable, Collection
from typing import Any

import ufl.classes as c
from ufl.corealg.traversal import unique_post_traversal

LINEAR = (
    c.Grad, c.Div, c.Curl, c.NablaGrad, c.NablaDiv, c.Indexed, c.IndexSum, c.ComponentTensor, c.Restricted,
    c.Transposed, c.Trace, c.Sym, c.Skew, c.Deviatoric, c.Perp, c.Conj, c.Real, c.Variable, c.CellAvg, c.FacetAvg,
    c.Sum, c.ListTensor,
)  # fmt: skip
PRODUCTS = (c.Product, c.Inner, c.Dot, c.Outer, c.Cross)


def integrands(form: Any) -> list[Any]:
    return [part.integrand() for part in form.integrals()] if isinstance(form, c.Form) else [form]


def degree(form: Any, variables: Collection[Any]) -> float:
    """Return the polynomial degree of a form or expression in `variables`; infinite if it is no polynomial.

    A vanishing second derivative would not do: abs(y) has one.
    """
    chosen = set(variables)
    return max((_degree(e, chosen.__contains__) for e in integrands(form)), default=0)


def is_polynomial(form: Any) -> bool:
    """Say whether the integrands are polynomials on each cell, so that Firedrake integrates them exactly."""
    varying = (c.FormArgument, c.SpatialCoordinate)
    return all(mesh.is_piecewise_linear_simplex_domain() for mesh in form.ufl_domains()) and all(
        _degree(e, lambda terminal: isinstance(terminal, varying)) < math.inf for e in integrands(form)
    )


def _degree(expression: Any, is_variable: Callable[[Any], bool]) -> float:
    known: dict[Any, float] = {}
    for node in unique_post_traversal(expression):
        known[node] = (
            is_variable(node) if node._ufl_is_terminal_ else _rule(node, [known[o] for o in node.ufl_operands])
        )
    return known[expression]


def _rule(node: Any, operands: list[float]) -> float:
    if not any(operands):
        return 0
    if isinstance(node, LINEAR):
        return max(operands)
    if isinstance(node, PRODUCTS):
        return sum(operands)
    if isinstance(node, c.Division) and not operands[1]:
        return operands[0]
    if isinstance(node, c.Conditional) and not operands[0]:
        return max(operands)
    if isinstance(node, c.Power) and isinstance(power := node.ufl_operands[1], c.RealValue):
        if float(power).is_integer() and float(power) > 0:
            return float(power) * operands[0]
    return math.inf
