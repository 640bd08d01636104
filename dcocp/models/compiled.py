"""F by assembled matrices and kept factorisations: the fast path."""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from dcocp.models import nodes
from dcocp.models.convexity import is_affine
from dcocp.models.graph import Graph, NotCompiled, Solve
from dcocp.models.linear import load, vector
from dcocp.models.matrices import Library, Vectors
from dcocp.models.recording import Recording
from dcocp.space import Array

# Each nonlinear solve keeps its own factorisations. Beyond both of these limits they would take gigabytes.
MOST_NONLINEAR_SOLVES, MOST_NONLINEAR_UNKNOWNS = 8, 500_000


class Compiled:
    """Evaluates a graph. Arrays hold each control's nodal values; derivatives are dual."""

    point: Any = None  # kept for the Model

    def __init__(self, recording: Recording, graph: Graph, solver_parameters: dict[str, Any] | None) -> None:
        functions = [*graph.controls, *(step.output for step in graph.steps)]
        if any(V.ufl_element().family() == "Real" for u in functions for V in u.function_space()):
            raise NotCompiled("an unknown lives in a Real space")
        nonlinear = [step.output for step in graph.steps if isinstance(step, Solve) and not is_affine(step)]
        unknowns = sum(max(y.function_space().dim(), 1000) for y in nonlinear)
        if len(nonlinear) > MOST_NONLINEAR_SOLVES and unknowns > MOST_NONLINEAR_UNKNOWNS:
            raise NotCompiled("a factorisation for each of its nonlinear solves would take too much memory")
        self.recording, self.graph = recording, graph
        for u in functions:
            u.dat.zero()
        library = Library(solver_parameters)
        self.counts = library.counts
        self.nodes = [nodes.build(step, library) for step in graph.steps]
        self.terms = [nodes.Term(integral, library, recording.scale) for integral in graph.integrals]
        self.values, self.duals, self._directions = ({u: vector(u) for u in functions} for _ in range(3))

    @property
    def solves(self) -> int:
        return self.counts.solves

    @property
    def factorisations(self) -> int:
        return self.counts.factorisations

    def reset(self) -> None:
        for node in self.nodes:
            node.reset()

    def forward(self, controls: list[Array]) -> float:
        self._set_controls(self.values, controls)
        for node in self.nodes:
            node.forward(self.values)
        return self.recording.scale * self.graph.constant + sum(term.value(self.values) for term in self.terms)

    def adjoint(self) -> list[Array]:
        self._clear_duals()
        for term in self.terms:
            term.adjoint(self.values, self.duals)
        for node in reversed(self.nodes):
            node.adjoint(self.duals)
        return self._control_duals()

    def hessian(self, directions: list[Array]) -> list[Array]:
        self._set_controls(self._directions, directions)
        for node in self.nodes:
            node.tangent(self._directions)
        self._clear_duals()
        for term in self.terms:
            term.second_adjoint(self._directions, self.duals)
        for node in reversed(self.nodes):
            node.second_adjoint(self._directions, self.duals)
        return self._control_duals()

    def state(self) -> Any:
        for variable, function in self.graph.functions.items():
            load(function, self.values[function])
            variable.checkpoint = function
        try:
            return self.recording.read_state()
        finally:
            # Replay writes into checkpoints, and must not find the graph's functions there.
            for variable in self.graph.functions:
                variable.checkpoint = None

    def residuals(self) -> tuple[float, float]:
        """Return the L2 norms of the state's and the adjoint's residuals, after `forward` and `adjoint`."""
        norms = [node.residuals(self.values, self.duals) for node in self.nodes if isinstance(node, nodes.SolveNode)]
        state, adjoint = np.linalg.norm(np.reshape(norms, (-1, 2)), axis=0)
        return float(state), float(adjoint)

    def _set_controls(self, vectors: Vectors, arrays: list[Array]) -> None:
        for u, values in zip(self.graph.controls, arrays, strict=True):
            vectors[u].array_w[:] = values

    def _clear_duals(self) -> None:
        for dual in self.duals.values():
            dual.zeroEntries()
        # Under MPI, petsc4py holds on to dead vectors until it is told that all ranks are done with them.
        PETSc.garbage_cleanup(self.graph.controls[0].comm)

    def _control_duals(self) -> list[Array]:
        return [np.asarray(self.duals[u].array_r) for u in self.graph.controls]
