"""What an element's name says of its basis. An element that is not listed is taken to have none of these properties."""

from typing import Any

import firedrake as fd

from dcocp.aliases import FunctionSpace
from dcocp.privates import private

CONTINUOUS = {"Lagrange", "Q", "Kong-Mulder-Veldhuizen"}
DISCONTINUOUS = {"Discontinuous Lagrange", "DQ", "HDiv Trace"}
AT_POINTS = {"Real", "Quadrature", "Boundary Quadrature"}  # these have no values but their entries
POINT_VARIANTS = {None, "spectral", "equispaced", "iso"}


def takes_point_values(V: FunctionSpace) -> bool:
    """Say whether each entry of an interpolant is the value at a point."""
    return all(map(_has_point_values, _factors(V.ufl_element())))


def has_positive_basis(V: FunctionSpace) -> bool:
    """Say whether a function's value is everywhere a mean of its entries, with weights that are not negative."""
    return takes_point_values(V) and all(map(_is_positive, _factors(V.ufl_element())))


def is_cellwise(V: FunctionSpace) -> bool:
    """Say whether a function's value is everywhere one of its entries."""
    return takes_point_values(V) and all(e.family() in AT_POINTS or e.degree() == 0 for e in _factors(V.ufl_element()))


def _factors(element: Any) -> list[Any]:
    """Return the scalar elements of which each component's is the product."""
    if isinstance(element, fd.VectorElement | fd.TensorElement):
        return _factors(element.sub_elements[0])
    if isinstance(element, fd.BrokenElement):
        return _factors(private(element, "_element"))
    if isinstance(element, fd.TensorProductElement):
        return [factor for part in element.factor_elements for factor in _factors(part)]
    return [element]


def _has_point_values(element: Any) -> bool:
    known = type(element) is fd.FiniteElement and element.family() in CONTINUOUS | DISCONTINUOUS | AT_POINTS
    return known and (element.variant() in POINT_VARIANTS or element.degree() == 0)


def _is_positive(element: Any) -> bool:
    """Linear functions are, if their nodes are the vertices. Firedrake puts a discontinuous one's inside the cell."""
    at_vertices = element.family() in CONTINUOUS or element.variant() == "equispaced"
    return bool(element.family() in AT_POINTS or element.degree() == 0 or (element.degree() == 1 and at_vertices))
