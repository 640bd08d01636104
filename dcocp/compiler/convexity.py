"""Proof, from the forms, that F is quadratic or convex. What cannot be proved counts as not so."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import firedrake as fd
import sympy
import ufl.classes as c
from mpi4py import MPI
from ufl.algorithms.renumbering import renumber_indices

from dcocp.compiler import graph as g
from dcocp.compiler.building import pattern
from dcocp.compiler.degree import degree, integrands

POSITIVE = (c.Exp, c.Abs, c.Sqrt, c.CellVolume, c.FacetArea, c.CellDiameter, c.Circumradius)
TRANSPARENT = (c.Conj, c.Real, c.Restricted, c.IndexSum, c.Variable)


Signs = dict[g.Data, int]  # 1 for data that is never negative, -1 for never positive, 0 if neither is known


class Shape(NamedTuple):
    """What is proved of a variable as a function of the controls."""

    degree: float = math.inf
    convex: bool = False
    concave: bool = False


AFFINE, UNKNOWN = Shape(1, True, True), Shape()


def classify(graph: g.Graph) -> list[Shape]:
    """Return the shape of the cost, and those of the quantities."""
    prover = _Prover()
    shapes = dict.fromkeys(graph.controls, AFFINE)
    for step in graph.steps:
        shapes |= dict.fromkeys(step.outputs, prover.shape(step, shapes))
    return [shapes[x] for x in (graph.cost, *graph.quantities)]


class _Prover:
    """Looks at each repeated form once."""

    def __init__(self) -> None:
        self._shapes: dict[Hashable, Shape] = {}
        self._signs: dict[int, int] = {}

    def shape(self, step: g.Step, shapes: dict[g.Variable, Shape]) -> Shape:
        if isinstance(step, g.Linear) and step.output.space is None:
            terms = [(factor, shapes[x]) for factor, x in step.terms if isinstance(x, g.Variable) and factor]
            return Shape(
                max((x.degree for _, x in terms), default=1),
                all(x.convex if factor > 0 else x.concave for factor, x in terms),
                all(x.concave if factor > 0 else x.convex for factor, x in terms),
            )
        if isinstance(step, g.Foreign) or any(shapes[x] != AFFINE for x in step.inputs):
            return UNKNOWN
        if isinstance(step, g.Formula):
            return _formula(step.expression)
        if isinstance(step, g.Assembly | g.Solve):
            return self._form(step)
        if isinstance(step, g.Linear) or len(step.inputs) == 1:
            return AFFINE
        return Shape(2) if isinstance(step, g.Pairing) else UNKNOWN

    def _form(self, step: g.Assembly | g.Solve) -> Shape:
        variables = [x for x, source in step.binding.items() if isinstance(source, g.Variable)]
        number = step.output.space is None
        signs = {x: self._sign(source) for x, source in step.binding.items()} if number else {}
        if (key := (pattern(step), *signs.values())) not in self._shapes:
            if isinstance(step, g.Solve):
                equation = step.equation
                affine = degree(equation.residual, [equation.unknown, *variables]) <= 1
                shape = AFFINE if affine and not equation.options.has_callbacks else UNKNOWN
            elif (order := degree(step.form, variables)) <= 1:
                shape = AFFINE
            elif number:
                parts = integrands(step.form)
                shape = Shape(order, *(all(_is_convex(e, s, variables, signs) for e in parts) for s in (1, -1)))
            else:
                shape = UNKNOWN
            self._shapes[key] = shape
        return self._shapes[key]

    def _sign(self, source: g.Source) -> int:
        if isinstance(source, g.Variable) or source.ufl_shape:
            return 0
        if id(source) not in self._signs:
            self._signs[id(source)] = _sign_of_data(source)
        return self._signs[id(source)]


def _formula(e: sympy.Expr) -> Shape:
    """Classify a function of affine numbers."""
    symbols = sorted(e.free_symbols, key=str)
    order = sympy.Poly(e, *symbols).total_degree() if symbols and e.is_polynomial(*symbols) else math.inf
    even_power = e.is_Pow and e.base.is_Symbol and e.exp.is_Integer and e.exp > 0 and e.exp % 2 == 0
    rising = e.func in (sympy.exp, sympy.cosh) and e.args[0].is_Symbol
    return AFFINE if order <= 1 else Shape(order, bool(even_power or rising))


def _is_convex(e: c.Expr, sign: float, variables: list[fd.Function], signs: Signs) -> bool:
    """Say whether sign * e is convex in the variables. A sign of 0 stands for one that is not known."""
    if degree(e, variables) <= 1:
        return True
    operands = e.ufl_operands
    if isinstance(e, TRANSPARENT):
        return _is_convex(operands[0], sign, variables, signs)
    if isinstance(e, c.Sum):
        return all(_is_convex(o, sign, variables, signs) for o in operands)
    if isinstance(e, c.Conditional) and not degree(operands[0], variables):
        return all(_is_convex(o, sign, variables, signs) for o in operands[1:])
    if isinstance(e, c.Division) and not degree(operands[1], variables):
        return _is_convex(operands[0], sign * _sign(operands[1], signs), variables, signs)
    if isinstance(e, c.Product | c.Inner | c.Dot):
        factors = _factors(e) if isinstance(e, c.Product) else list(operands)
        varying = [o for o in factors if degree(o, variables)]
        sign *= math.prod(_sign(o, signs) for o in factors if not degree(o, variables))
        if len(varying) == 1:
            return _is_convex(varying[0], sign, variables, signs)
        return sign > 0 and len(varying) == 2 and not e.ufl_shape and _equal(*varying) and degree(e, variables) == 2
    if sign <= 0:
        return False
    if isinstance(e, c.Power) and isinstance(operands[1], c.RealValue) and (power := float(operands[1])) >= 1:
        base = operands[0]
        return (power % 2 == 0 and degree(base, variables) == 1) or (
            _sign(base, signs) > 0 and _is_convex(base, 1, variables, signs)
        )
    if isinstance(e, c.Exp | c.MaxValue):
        return all(_is_convex(o, 1, variables, signs) for o in operands)
    return isinstance(e, c.Abs) and degree(operands[0], variables) == 1


def _equal(a: c.Expr, b: c.Expr) -> bool:
    """Each y - target that a user writes has summation indices of its own, which make no difference."""
    if a.ufl_free_indices != b.ufl_free_indices:
        return False
    if free := tuple(c.Index(i) for i in a.ufl_free_indices):
        a, b = (c.ComponentTensor(e, c.MultiIndex(free)) for e in (a, b))
    return bool(renumber_indices(a) == renumber_indices(b))


def _factors(e: c.Expr) -> list[c.Expr]:
    return [f for o in e.ufl_operands for f in _factors(o)] if isinstance(e, c.Product | c.Conj) else [e]


def _sign(e: c.Expr, known: Signs) -> int:
    """Return 1 if e >= 0 everywhere, -1 if e <= 0 everywhere, and 0 if neither is known."""
    if isinstance(e, POSITIVE):
        return 1
    if isinstance(e, c.RealValue | c.Zero) and not e.ufl_shape:
        return 1 if isinstance(e, c.Zero) or float(e) >= 0 else -1
    if isinstance(e, fd.Function | fd.Constant):
        return known[e]
    if isinstance(e, c.Power) and isinstance(e.ufl_operands[1], c.RealValue) and float(e.ufl_operands[1]) % 2 == 0:
        return 1
    signs = [_sign(o, known) for o in e.ufl_operands]
    if isinstance(e, c.Product | c.Division):
        return math.prod(signs)
    if isinstance(e, c.Sum | c.Conditional):
        return signs[-1] if signs[-1] == signs[-2] else 0
    if isinstance(e, c.MaxValue):
        return int(max(signs) > 0)
    return signs[0] if isinstance(e, TRANSPARENT) else 0


def _sign_of_data(u: g.Data) -> int:
    if isinstance(u, fd.Constant):
        return 1 if float(u) >= 0 else -1
    V = u.function_space()
    # Only these stay between their nodal values.
    if len(V) > 1 or not (
        V.finat_element.space_dimension() == 1
        or (V.ufl_element().family(), V.ufl_element().degree()) in (("Lagrange", 1), ("Q", 1))
    ):
        return 0
    return int(V.mesh().comm.allreduce(bool((u.dat.data_ro >= 0).all()), MPI.LAND))
