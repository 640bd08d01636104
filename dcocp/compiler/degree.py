"""The polynomial degree of an expression in some of its terminals, and what is left of it where they are zero.

    degree(a + b) = max(degree(a), degree(b)),    degree(a b) = degree(a) + degree(b),    degree(a^p) = p degree(a)

for a whole p > 0. Linear operators keep the degree, and any other function of a variable makes it infinite.
"""

import math
from collections.abc import Callable, Collection

import firedrake as fd
import ufl.classes as c
from ufl.corealg.traversal import unique_post_traversal

from dcocp.compiler.structure import Symbolic

LINEAR = (
    c.Grad, c.Div, c.Curl, c.NablaGrad, c.NablaDiv, c.Indexed, c.IndexSum, c.ComponentTensor, c.Restricted,
    c.Transposed, c.Trace, c.Sym, c.Skew, c.Deviatoric, c.Perp, c.Conj, c.Real, c.Variable, c.CellAvg, c.FacetAvg,
    c.Sum, c.ListTensor,
)  # fmt: skip
PRODUCTS = (c.Product, c.Inner, c.Dot, c.Outer, c.Cross)


def integrands(form: Symbolic) -> list[c.Expr]:
    if isinstance(form, fd.Interpolate):
        return [form.ufl_operands[0]]
    return [part.integrand() for part in form.integrals()] if isinstance(form, c.Form) else [form]


def degree(form: Symbolic, variables: Collection[c.Terminal]) -> float:
    """Return the polynomial degree of a form or expression in `variables`; infinite if it is no polynomial.

    A vanishing second derivative would not do: abs(y) has one.
    """
    chosen = set(variables)
    return max((_degree(e, chosen.__contains__) for e in integrands(form)), default=0)


def is_polynomial(form: c.Form) -> bool:
    """Say whether the integrands are polynomials on each cell, so that Firedrake integrates them exactly."""
    varying = (c.FormArgument, c.SpatialCoordinate)
    return all(mesh.is_piecewise_linear_simplex_domain() for mesh in form.ufl_domains()) and all(
        _degree(e, lambda terminal: isinstance(terminal, varying)) < math.inf for e in integrands(form)
    )


def left_over(form: Symbolic, zeros: Collection[c.Terminal]) -> set[c.Terminal] | None:
    """Return the terminals that still matter when `zeros` are zero, or None if the whole form then is."""
    chosen = set(zeros)
    known: dict[c.Expr, set[c.Terminal] | None] = {}
    for node in (node for e in integrands(form) for node in unique_post_traversal(e)):
        operands = [known[o] for o in node.ufl_operands if not isinstance(o, c.MultiIndex | c.Label)]
        if node._ufl_is_terminal_:
            known[node] = None if node in chosen or isinstance(node, c.Zero) else {node}
        elif (
            (isinstance(node, LINEAR) and all(o is None for o in operands))
            or (isinstance(node, PRODUCTS) and None in operands)
            or (isinstance(node, c.Division) and operands[0] is None)
        ):
            known[node] = None
        else:
            known[node] = set().union(*filter(None, operands))
    parts = [part for e in integrands(form) if (part := known[e]) is not None]
    return set().union(*parts) if parts else None


def _degree(expression: c.Expr, is_variable: Callable[[c.Terminal], bool]) -> float:
    known: dict[c.Expr, float] = {}
    for node in unique_post_traversal(expression):
        operands = [known[o] for o in node.ufl_operands]
        known[node] = is_variable(node) if node._ufl_is_terminal_ else degree_from(node, operands)
    return known[expression]


def degree_from(node: c.Expr, operands: list[float]) -> float:
    """Return an operator's degree, given those of its operands."""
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
