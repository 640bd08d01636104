"""Where a Dirichlet condition holds. Its values are a vector of the graph."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from dcocp.aliases import FunctionSpace


@dataclass(eq=False)
class Condition:
    """The nodes that the user's condition fixes, in the part of the solution's space that `indices` leads to."""

    space: FunctionSpace
    indices: tuple[int, ...]
    nodes: np.ndarray
    sub_domain: Any  # for coarse meshes, which `nodes` says nothing of

    def part(self, function: fd.Function) -> fd.Function:
        for index in self.indices:
            function = function.sub(index)
        return function

    def dirichlet(self, values: fd.Function | None = None) -> fd.DirichletBC:
        """Return Firedrake's condition, with the values of a function in the solution's space, or with zero."""
        bc = _OnNodes(self.space, 0 if values is None else self.part(values), self.sub_domain)
        bc.nodes = self.nodes
        return bc


class _OnNodes(fd.DirichletBC):
    """Keeps its nodes when Firedrake rebuilds it for other values, or for one field."""

    def reconstruct(self, *args: Any, **kwargs: Any) -> fd.DirichletBC | None:
        other = super().reconstruct(*args, **kwargs)
        if other is not None and other.function_space().node_set is self.function_space().node_set:
            other.nodes = self.nodes
        return other


def free_nodes(space: FunctionSpace, conditions: list[Condition]) -> fd.Function:
    """Return the function that is 0 at the fixed nodes, and 1 at the others."""
    free = fd.Function(space).assign(1.0)
    for condition in conditions:
        condition.dirichlet().zero(free)
    return free
