"""Proof, from the forms, that F is quadratic or convex. What cannot be proved counts as not so."""

import math
from typing import Any

import firedrake as fd
import ufl.classes as c
from mpi4py import MPI
from ufl.algorithms.renumbering import renumber_indices

from dcocp.models.degree import degree, integrands
from dcocp.models.graph import Assignment, Graph, Interpolation, Solve, Step

POSITIVE = (c.Exp, c.Abs, c.Sqrt, c.CellVolume, c.FacetArea, c.CellDiameter, c.Circumradius)
TRANSPARENT = (c.Conj, c.Real, c.Restricted, c.IndexSum, c.Variable)


def is_affine(step: Step) -> bool:
    if isinstance(step, Solve):
        return degree(step.residual, [step.output, *step.inputs]) <= 1
    return not isinstance(step, Interpolation | Assignment) or degree(step.expression, step.inputs) <= 1


def classify(graph: Graph, scale: float) -> tuple[bool, bool]:
    """Return whether F is quadratic, and whether it is convex."""
    if not all(map(is_affine, graph.steps)):
        return False, False
    quadratic = all(degree(term.form, term.inputs) <= 2 for term in graph.integrals)
    convex = all(
        _is_convex(e, scale * term.factor, term.inputs) for term in graph.integrals for e in integrands(term.form)
    )
    return quadratic, convex


def _is_convex(e: Any, sign: float, variables: list[Any]) -> bool:
    """Say whether sign * e is convex in the variables. A sign of 0 stands for one that is not known."""
    if degree(e, variables) <= 1:
        return True
    operands = e.ufl_operands
    if isinstance(e, TRANSPARENT):
        return _is_convex(operands[0], sign, variables)
    if isinstance(e, c.Sum):
        return all(_is_convex(o, sign, variables) for o in operands)
    if isinstance(e, c.Conditional) and not degree(operands[0], variables):
        return all(_is_convex(o, sign, variables) for o in operands[1:])
    if isinstance(e, c.Division) and not degree(operands[1], variables):
        return _is_convex(operands[0], sign * _sign(operands[1]), variables)
    if isinstance(e, c.Product | c.Inner | c.Dot):
        factors = _factors(e) if isinstance(e, c.Product) else list(operands)
        varying = [o for o in factors if degree(o, variables)]
        sign *= math.prod(_sign(o) for o in factors if not degree(o, variables))
        if len(varying) == 1:
            return _is_convex(varying[0], sign, variables)
        return sign > 0 and len(varying) == 2 and not e.ufl_shape and _equal(*varying) and degree(e, variables) == 2
    if sign <= 0:
        return False
    if isinstance(e, c.Power) and isinstance(operands[1], c.RealValue) and (power := float(operands[1])) >= 1:
        base = operands[0]
        return (power % 2 == 0 and degree(base, variables) == 1) or (
            _sign(base, variables) > 0 and _is_convex(base, 1, variables)
        )
    if isinstance(e, c.Exp | c.MaxValue):
        return all(_is_convex(o, 1, variables) for o in operands)
    return isinstance(e, c.Abs) and degree(operands[0], variables) == 1


def _equal(a: Any, b: Any) -> bool:
    """Each y - target that a user writes has summation indices of its own, which make no difference."""
    if a.ufl_free_indices != b.ufl_free_indices:
        return False
    if free := tuple(c.Index(i) for i in a.ufl_free_indices):
        a, b = (c.ComponentTensor(e, c.MultiIndex(free)) for e in (a, b))
    return bool(renumber_indices(a) == renumber_indices(b))


def _factors(e: Any) -> list[Any]:
    return [f for o in e.ufl_operands for f in _factors(o)] if isinstance(e, c.Product | c.Conj) else [e]


def _sign(e: Any, variables: Any = ()) -> int:
    """Return 1 if e >= 0 everywhere, -1 if e <= 0 everywhere, and 0 if neither is known."""
    if isinstance(e, POSITIVE):
        return 1
    if isinstance(e, c.RealValue | c.Zero | fd.Constant) and not e.ufl_shape:
        return 1 if isinstance(e, c.Zero) or float(e) >= 0 else -1
    if isinstance(e, fd.Function):
        return 0 if e in set(variables) else _sign_of_data(e)
    if isinstance(e, c.Power) and isinstance(e.ufl_operands[1], c.RealValue) and float(e.ufl_operands[1]) % 2 == 0:
        return 1
    signs = [_sign(o, variables) for o in e.ufl_operands]
    if isinstance(e, c.Product | c.Division):
        return math.prod(signs)
    if isinstance(e, c.Sum | c.Conditional):
        return signs[-1] if signs[-1] == signs[-2] else 0
    if isinstance(e, c.MaxValue):
        return int(max(signs) > 0)
    return signs[0] if isinstance(e, TRANSPARENT) else 0


def _sign_of_data(u: Any) -> int:
    V = u.function_space()
    # Only these stay between their nodal values.
    if V.value_shape or not (
        V.finat_element.space_dimension() == 1
        or (V.ufl_element().family(), V.ufl_element().degree()) in (("Lagrange", 1), ("Q", 1))
    ):
        return 0
    return int(V.mesh().comm.allreduce(bool((u.dat.data_ro >= 0).all()), MPI.LAND))
