"""The cost F(u), the quantities q(u) and their derivatives, by sweeps over a graph's nodes.

With J the Jacobian of q, and H the Hessian of F + <seeds, q>:

| Sweep | Way | Gives |
|---|---|---|
| `forward(u)` | forward | F and q |
| `adjoint(seeds)` | back | dF/du + J^T seeds |
| `tangent(du)` | forward | J du |
| `hessian(du)` | forward, then back | H du, for the latest adjoint's seeds, plus J^T times their change |

Each sweep solves each PDE once, or its transpose. `nodes.py` has the rules for one step.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp import pulse
from dcocp.aliases import Array, FunctionSpace, Options
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.building import Builder, pattern
from dcocp.compiler.library import FEW_MATRICES, Library, Slot, memory_limit
from dcocp.compiler.newton import NonlinearSolve
from dcocp.compiler.nodes import Node
from dcocp.compiler.solves import SolveNode, entries
from dcocp.compiler.storage import Storage
from dcocp.errors import SolveFailure, is_bad_option

# Where gradients steer, a matrix waits for so many more products at one point. They cost about what it does.
RARE_HESSIAN = 4
FAILURES = SolveFailure, fd.ConvergenceError, ArithmeticError, PETSc.Error
SUBJECTS = {
    "forward": "{}",
    "tangent": "the derivative of {}",
    "adjoint": "the adjoint of {}",
    "second_adjoint": "the second derivative of {}",
}
NO_VALUE = (
    "Look there for sqrt, ln or a power of a negative number, a division by zero or an overflow, "
    "and set bounds that keep the control from it."
)
NO_SLOPE = "That of a square root does so at zero: in place of norm(y), use its square, assemble(inner(y, y) * dx)."


class Sweeps:
    """Evaluates a graph. Arrays hold each control's nodal values; derivatives are dual."""

    point: Any = None  # kept for the caller: where the last forward run was
    kept_hessian: Any = None  # and its approximation of a constant Hessian
    kept_model: Any = None  # and its dense matrices of that, and of the quantities' derivative
    has_duals = False  # whether an adjoint has run on the present data, which even a constant Hessian needs

    def __init__(
        self, graph: g.Graph, quadratic: bool, solver_parameters: Options | None, name: Callable[[int], str]
    ) -> None:
        """If the cost is `quadratic`, and the quantities are affine, the Hessian needs no values.

        `name` says what a step's origin is to the user, as in "a solve at line 20 of script.py".
        """
        self.graph = graph
        self.quadratic = quadratic
        limit = memory_limit()
        storage = Storage(graph, limit / 2)
        self.storage = storage
        self.library = Library(solver_parameters, limit - storage.size)
        self.library.close_with(self)
        self.counts = self.library.counts
        self._builder = Builder(graph.steps + graph.epilogue, storage, self.library)
        self.nodes = [self._node(step, True) for step in graph.steps]
        self.epilogue = [self._node(step, False) for step in graph.epilogue]
        self._nonlinear = [node for node in self.nodes if isinstance(node, NonlinearSolve)]
        self._name = name
        self._steps = dict(zip(self.nodes + self.epilogue, graph.steps + graph.epilogue, strict=True))
        self.controls = list(map(storage.slot, graph.controls))
        self.cost = storage.slot(graph.cost)
        self.quantities = list(map(storage.slot, graph.quantities))
        for slot in self.quantities:
            slot.needs_direction = True
        self._seeds: Array | None = None  # the derivatives by the quantities in the latest adjoint
        # A sum of integrals needs no tangent of its terms.
        for step in reversed(graph.steps):
            if not isinstance(step, g.Linear) or storage.slot(step.output).needs_direction:
                for x in step.inputs:
                    storage.slot(x).needs_direction = True
        self._segments = [self.nodes[part] for part in storage.segments]
        self._tangents = [
            [node for node in part if node.output.space is not None or node.output.needs_direction or node.foreign]
            for part in self._segments
        ]
        self._at_hand = 0  # the segment whose values the shared vectors hold
        self._bound: set[bool] = set()  # the values of gauss_newton for which the nodes have their Hessians
        if self.cheap_gradient:
            self.library.most_actions = RARE_HESSIAN

    @cached_property
    def cheap_gradient(self) -> bool:
        """Whether many steps share each factorisation, whereas a Hessian action needs new matrices for every step."""
        solves = [node for node in self.nodes if isinstance(node, SolveNode)]
        varying = sum(node.linearisation.derivatives.degree > 1 for node in solves)
        return varying > FEW_MATRICES * len({node.jacobian for node in solves})

    def _node(self, step: g.ModelStep, differentiated: bool) -> Node:
        pulse.beat("compiling step")
        with self._builder.attempt(step):
            return self._builder.node(step, differentiated)

    def reset(self) -> None:
        for node in self.nodes + self.epilogue:
            node.reset()

    def distrust(self) -> None:
        """Reset, but keep the last solutions for the PDEs whose own guess fails."""
        for node in self.nodes + self.epilogue:
            if isinstance(node, NonlinearSolve):
                node.distrust()
            else:
                node.reset()

    def forget(self, data: set[int]) -> None:
        """Drop all that was computed from the data with these ids."""
        self.library.forget(data)
        self.reset()
        self.point = None
        self.has_duals = False
        if (self.kept_hessian or self.kept_model) and not data.isdisjoint(self.in_hessian):
            self.kept_hessian = self.kept_model = None

    @property
    def has_varying_operators(self) -> bool:
        """Whether a solve's matrix changes with the control."""
        return any(node.jacobian.slots for node in self.nodes if isinstance(node, SolveNode))

    @cached_property
    def in_operators(self) -> set[int]:
        """The ids of the data that the solves' matrices read."""
        return {id(x) for step in self._steps.values() for x in self._builder.in_operator(step)}

    @cached_property
    def in_hessian(self) -> set[int]:
        """The ids of the data on which the Hessian of a quadratic cost, or the slope of a quantity, may depend."""
        return {id(x) for step in self.graph.steps for x in self._builder.in_hessian(step)}

    def walk(self, controls: list[Array]) -> Iterator[tuple[g.ModelStep, Node]]:
        """Run forward, and pause after each step. A step that cannot be assembled raises NotCompiled."""
        self._set(controls)
        for step, node in zip(self.graph.steps, self.nodes, strict=True):
            pulse.beat("checking step")
            with self._builder.attempt(step):
                self._sweep("forward", [node])
            node.output.version += 1
            yield step, node

    def rehearse(self) -> None:
        """After a forward run, make all that a gradient needs. A step for which that fails raises NotCompiled."""
        self._start_adjoint()
        seen = set()
        for i in self._backwards():
            self._clear("dual", self.storage.local[i])
            steps = self.graph.steps[self.storage.segments[i]]
            for step, node in zip(reversed(steps), reversed(self._segments[i]), strict=True):
                # One of each kind shows that it can be done. A quadratic cost's Hessian needs the duals too.
                if self.quadratic or pattern(step) not in seen:
                    seen.add(pattern(step))
                    with self._builder.attempt(step):
                        self._sweep("adjoint", [node])
        self.has_duals = True
        self.library.release_assemblers()

    def forward(self, controls: list[Array]) -> float:
        self._set(controls)
        for node in self.nodes:
            try:
                node.forward()
            except FAILURES as error:
                failure = self.failure("forward", node, error)
                if self._are_finite(self._steps[node].inputs, "value"):
                    raise failure from error
                raise SolveFailure(self.first_nan()) from failure
            node.output.version += 1
        if math.isfinite(self.cost.value):  # a sweep that fails leaves no trace in the next one's starts
            for solve in self._nonlinear:
                solve.keep()
        return float(self.cost.value)

    def first_nan(self) -> str:
        """Run forward again. Name the first step that gives NaN or infinity."""
        if not self._are_finite(self.graph.controls, "value"):
            return "The control holds NaN or infinity."
        self._at_hand = -1
        for node, step in zip(self.nodes, self.graph.steps, strict=True):
            self._sweep("forward", [node])
            node.output.version += 1
            if not self._are_finite(step.outputs, "value"):
                return f"{self._subject('forward', node)} gives NaN or infinity. {NO_VALUE}"
        return ""

    def first_nan_in_adjoint(self) -> str:
        """Repeat the latest adjoint. Name the first step on the way back that gives NaN or infinity."""
        self._start_adjoint()
        for i in self._backwards():
            self._clear("dual", self.storage.local[i])
            for node in reversed(self._segments[i]):
                self._sweep("adjoint", [node])
                if not self._are_finite(self._steps[node].inputs, "dual"):
                    return f"{self._subject('tangent', node)} holds NaN or infinity. {NO_SLOPE}"
        return ""

    def adjoint(self, seeds: Array | None = None, cost: float = 1.0) -> list[Array]:
        """Return the derivative of the cost, times a factor, plus that of <seeds, quantities>."""
        self._seeds = seeds
        self._start_adjoint(cost)
        for i in self._backwards():
            self._adjoint(i)
        self.has_duals |= bool(cost)
        return [np.asarray(x.dual.array_r) for x in self.controls]

    def pull_back(self, seeds: Array) -> list[Array]:
        """Return the derivative of <seeds, quantities>. The numbers keep their duals, which a quadratic cost needs."""
        duals = [(x, x.dual) for x in self.storage.kept if x.space is None]
        found = self.adjoint(seeds, cost=0.0)
        for x, dual in duals:
            x.dual = dual
        return found

    def tangent(self, directions: list[Array], gauss_newton: bool = False) -> Array:
        """Return the change in the quantities along the controls' directions."""
        self.library.gauss_newton = gauss_newton
        for x, values in zip(self.controls, directions, strict=True):
            x.direction.array_w[:] = values
        for i in range(len(self._segments)):
            self._tangent(i, self._recomputes)
        return self.flat("direction")

    @property
    def _recomputes(self) -> bool:
        """Whether second derivatives need the values and the duals to be computed again."""
        return len(self._segments) > 1 and not self.quadratic

    def hessian(
        self, directions: list[Array], gauss_newton: bool = False, seeds: Callable[[Array], Array] | None = None
    ) -> list[Array]:
        """Differentiate the latest adjoint. `seeds` gives the change in its seeds from that in the quantities.

        Gauss and Newton leave out the curvature of the solves and the interpolations, and keep that of the cost.
        """
        change = self.tangent(directions, gauss_newton)
        if gauss_newton not in self._bound:
            for node in self.nodes:  # all at once, since how many steps share a form decides how it is applied
                node.bind_hessian()
            self._bound.add(gauss_newton)
        last = len(self._segments) - 1
        again = self._recomputes
        self._clear("second", self.storage.kept)
        if seeds is not None:
            self._seed("second", seeds(change))
        if again:
            self._start_adjoint()
        for i in range(last, -1, -1):
            if i < last:
                self._tangent(i, again)
            if again:
                self._adjoint(i)
            self._clear("second", self.storage.local[i])
            self._sweep("second_adjoint", reversed(self._segments[i]))
        return [np.asarray(x.second.array_r) for x in self.controls]

    def states(self, spaces: list[FunctionSpace]) -> list[fd.Function]:
        """Return the states as new Functions in these spaces, after a forward run."""
        for node in self.epilogue:
            self._sweep("forward", [node])
            node.output.version += 1
        found = [self.storage.slot(x) if isinstance(x, g.Variable) else x for x in self.graph.states]
        return [algebra.load(fd.Function(V), entries(x, algebra.zeros(V))) for x, V in zip(found, spaces, strict=True)]

    def residuals(self) -> tuple[float, float]:
        """Return the L2 norms of the state's and the adjoint's residuals, after a forward run."""
        norms = []
        self._start_adjoint()
        for i in self._backwards():
            self._adjoint(i)
            norms += [node.residual_norms() for node in self._segments[i] if isinstance(node, SolveNode)]
        state, adjoint = np.linalg.norm(np.reshape(norms, (-1, 2)), axis=0)
        return float(state), float(adjoint)

    def flat(self, kind: str = "value") -> Array:
        """Return this rank's entries of all quantities, or of their directions. The first rank holds the numbers."""
        first = self.controls[0].space.comm.rank == 0
        parts = [[getattr(x, kind)] * first if x.space is None else getattr(x, kind).array_r for x in self.quantities]
        return np.concatenate([np.empty(0), *parts])

    def _seed(self, dual: str, seeds: Array) -> None:
        comm = self.controls[0].space.comm
        end = 0
        for x in self.quantities:
            if x.space is None:
                seed = comm.bcast(float(seeds[end]) if comm.rank == 0 else None)
                setattr(x, dual, getattr(x, dual) + seed)
                end += comm.rank == 0
            else:
                getattr(x, dual).array += seeds[end : end + x.value.local_size]
                end += x.value.local_size

    def _start_adjoint(self, cost: float = 1.0) -> None:
        self._clear("dual", self.storage.kept)
        self.cost.dual = cost
        if self._seeds is not None:
            self._seed("dual", self._seeds)

    def _set(self, controls: list[Array]) -> None:
        for x, values in zip(self.controls, controls, strict=True):
            x.value.array_w[:] = values
            x.version += 1
        self._at_hand = len(self._segments) - 1

    def _recall(self, i: int) -> None:
        if self._at_hand != i:
            self._at_hand = -1
            self._sweep("forward", self._segments[i])
            self._at_hand = i

    def _backwards(self) -> Iterator[int]:
        for i in reversed(range(len(self._segments))):
            self._recall(i)
            yield i

    def _adjoint(self, i: int) -> None:
        self._clear("dual", self.storage.local[i])
        self._sweep("adjoint", reversed(self._segments[i]))

    def _tangent(self, i: int, with_values: bool) -> None:
        if with_values:
            self._recall(i)
        self._sweep("tangent", self._tangents[i])

    def _sweep(self, method: str, nodes: Iterable[Node]) -> None:
        """Call one method of each node. A failure names the user's step."""
        for node in nodes:
            try:
                getattr(node, method)()
            except FAILURES as error:
                raise self.failure(method, node, error) from error

    def failure(self, method: str, node: Node, error: Exception) -> SolveFailure:
        return failure(self._subject(method, node), error)

    def _subject(self, method: str, node: Node) -> str:
        words = SUBJECTS[method].format(self._name(self._steps[node].origin))
        return words[0].upper() + words[1:]

    def _are_finite(self, variables: Iterable[g.Variable], kind: str) -> bool:
        found = [getattr(self.storage.slot(x), kind) for x in variables]
        finite = all(np.isfinite(x.array_r if isinstance(x, PETSc.Vec) else x).all() for x in found)
        return bool(self.controls[0].space.comm.allreduce(finite, MPI.LAND))

    def _clear(self, dual: str, slots: list[Slot]) -> None:
        for slot in slots:
            if slot.space is None:
                setattr(slot, dual, 0.0)
            else:
                getattr(slot, dual).zeroEntries()
        comm = self.controls[0].space.comm
        if slots is self.storage.kept and comm.size > 1:
            # petsc4py holds on to dead vectors until it is told that all ranks are done with them.
            PETSc.garbage_cleanup(comm)


def failure(subject: str, error: Exception) -> SolveFailure:
    if is_bad_option(error):
        raise error
    return SolveFailure(f"{subject[0].upper()}{subject[1:]} fails. {_cause(error)}")


def _cause(error: Exception) -> str:
    """Return what a solver said, as one sentence. PETSc says it last, beneath its traceback."""
    said = str(error).strip() or repr(error)
    if isinstance(error, PETSc.Error):
        said = said.splitlines()[-1].split("] ", 1)[-1]
    said = " ".join(said.split()).removesuffix(".") + "."
    return f"{said} {NO_VALUE}" if "NAN" in said or "NaN" in said else said
