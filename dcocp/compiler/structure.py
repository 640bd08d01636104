"""A key that is equal for two forms just if they are the same but for their data.

UFL's signature would not do: it leaves out the meshes, the subsets of cells and the spaces' numbering.
"""

from collections.abc import Hashable
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as c
from ufl.corealg.traversal import unique_post_traversal

from dcocp.aliases import FunctionSpace

Symbolic: TypeAlias = ufl.Form | fd.Interpolate | ufl.core.expr.Expr


def structure(*forms: Symbolic | None) -> tuple[Hashable, list[Any]]:
    """Return a key, and the Functions and Constants in order. Equal keys with equal data give equal numbers."""
    data: dict[Any, int] = {}
    indices: dict[int, int] = {}

    def terminal(node: c.Terminal) -> object:
        if isinstance(node, fd.Function):
            return data.setdefault(node, len(data)), space_key(node.function_space())
        if isinstance(node, fd.Constant):
            return data.setdefault(node, len(data)), node.ufl_shape
        if isinstance(node, c.Argument):
            return "argument", node.number(), space_key(node.function_space())
        if isinstance(node, c.MultiIndex):
            return tuple(int(i) if isinstance(i, c.FixedIndex) else ~number(i.count()) for i in node)
        if isinstance(node, c.Zero):
            return "zero", node.ufl_shape, tuple(map(number, node.ufl_free_indices)), node.ufl_index_dimensions
        return "label" if isinstance(node, c.Label) else (type(node), node)

    def number(index: int) -> int:
        return indices.setdefault(index, len(indices))

    def expression(root: c.Expr) -> tuple[object, ...]:
        places: dict[Any, int] = {}
        rows = []
        for node in unique_post_traversal(root):
            places[node] = len(places)
            rows.append(terminal(node) if node._ufl_is_terminal_ else (type(node), *map(places.get, node.ufl_operands)))
        return tuple(rows)

    def whole(form: Symbolic | None) -> object:
        if isinstance(form, ufl.Form):
            return tuple((_measure(part), expression(part.integrand())) for part in form.integrals())
        if isinstance(form, fd.Interpolate):
            return space_key(form.target_space), by_value(vars(form.options)), expression(form.ufl_operands[0])
        return None if form is None else expression(form)

    return tuple(map(whole, forms)), list(data)


def space_key(V: FunctionSpace) -> Hashable:
    """Tell apart spaces that compare equal, though they number their nodes in other ways."""
    return type(V).__name__ == "FiredrakeDualSpace", V.mesh(), V.ufl_element(), *(W.boundary_set for W in V)


def _measure(part: ufl.Integral) -> Hashable:
    others = tuple(part.extra_domain_integral_type_map().items())
    cells = part.subdomain_id(), by_value(part.subdomain_data())
    return part.integral_type(), part.ufl_domain(), others, cells, by_value(part.metadata())


def by_value(thing: Any) -> Hashable:
    """Return a key for a setting: plain values by content, and all else by identity."""
    if isinstance(thing, dict):
        return frozenset((name, by_value(value)) for name, value in thing.items())
    if isinstance(thing, list | tuple):
        return tuple(map(by_value, thing))
    return thing if isinstance(thing, str | int | float | np.number | None) else _Identity(thing)


class _Identity:
    """Keeps its object alive, so that no other can take its address."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.thing is self.thing
