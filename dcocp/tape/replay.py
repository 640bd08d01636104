"""A step by a private copy of its own block: for whatever the compiler does not know."""

import copy
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks as fb
from pyadjoint.block_variable import BlockVariable

from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.degree import degree
from dcocp.compiler.library import Slot
from dcocp.compiler.nodes import Node
from dcocp.compiler.operators import Counts, require_solved
from dcocp.compiler.options import SolveOptions
from dcocp.compiler.quadrature import pinned
from dcocp.errors import Refusal
from dcocp.privates import private, set_private
from dcocp.tape.entries import HELD, Entry, data_in
from dcocp.tape.equations import SNES_RTOL
from dcocp.tape.recording import Recording
from dcocp.tape.sketch import Sketch

logger = logging.getLogger("dcocp")

Links = list[tuple[BlockVariable, Any]]  # a block's variables, each with its Variable, Slot or data


class Replayer:
    """Adds replayed steps to a graph. Things other than numbers and vectors pass between their blocks directly."""

    def __init__(self, recording: Recording, warns: bool) -> None:
        self.recording = recording
        self._opaque: dict[BlockVariable, BlockVariable] = {}
        self._warns = warns

    def add(self, sketch: Sketch) -> None:
        entry = sketch.entry
        inputs = []
        outputs = []
        if entry.target is not None or entry.conditions:
            raise Refusal(f"The model has {entry} on a subset, which can be neither compiled nor replayed.")

        def dependency(v: BlockVariable) -> BlockVariable:
            source = sketch.values.get(v)
            if isinstance(source, g.Variable):
                own = self._own(v)
                inputs.append((own, source))
                return own
            if isinstance(v.output, fd.DirichletBC) and entry.request:
                return BlockVariable(
                    entry.request.conditions[entry.request.bcs.index(v.output)].dirichlet(entry.request.boundary)
                )
            own = BlockVariable(v.output)
            if isinstance(v.output, fd.MeshGeometry):
                own.checkpoint = v.checkpoint if self.recording.mesh_moves else None
            else:
                value = sketch.source(v.output)
                own.checkpoint = pyadjoint.AdjFloat(value) if isinstance(value, float) else value
            return own

        block = copy.copy(entry.block)
        for v in entry.block.get_outputs():
            vector = isinstance(v.output, fd.Function | fd.Cofunction)
            variable = g.Variable(v.output.function_space() if vector else None)
            sketch.values[v] = variable
            outputs.append((self._own(v), variable))
        dependencies = list(map(dependency, _held(sketch)))
        set_private(block, _dependencies=dependencies, _outputs=[v for v, _ in outputs], adj_state=None)
        _freeze(block, sketch)

        def node(values: Callable[[g.Variable], Slot | g.Data], counts: Counts) -> Replay:
            read, written = ([(v, values(x)) for v, x in own] for own in (inputs, outputs))
            return Replay(block, read, written, counts, partial(self._warn_of_hessian, entry))

        variables = [x for _, x in outputs]
        operands: dict[g.Variable, g.Source] = {x: x for _, x in inputs}
        forms = [form for form in entry.forms if isinstance(form, ufl.Form | fd.Interpolate)]
        binding = {x: sketch.source(x) for form in forms for x in data_in(form, sketch.snapshots)}
        binding |= {entry.request.unknown: variables[0]} if entry.request else {}
        sketch.steps.append(
            g.Foreign(variables[0], variables[1:], operands, node, forms, binding, origin=sketch.origin)
        )

    def _warn_of_hessian(self, entry: Entry, error: Exception) -> None:
        if self._warns and self.recording.controls[0].output.comm.rank == 0:
            logger.warning(
                "The model has %s whose second derivative raises %r. Differences of the gradient stand in for the "
                "Hessian, which is slower but leaves the result as accurate.",
                entry,
                error,
            )
        self._warns = False

    def _own(self, v: BlockVariable) -> BlockVariable:
        own = BlockVariable(v.output) if _is_plain(v) else self._opaque.setdefault(v, BlockVariable(v.output))
        own.is_control_dependent = True
        return own


def _is_plain(v: BlockVariable) -> bool:
    return isinstance(v.output, fd.Function | fd.Cofunction | float)


def _held(sketch: Sketch) -> list[BlockVariable]:
    """Return a block's dependencies. pyadjoint breaks on one of a solve that its two sides do not hold."""
    entry = sketch.entry
    request = sketch.entry.request
    if request is None:
        return list(entry.block.get_dependencies())
    held = {id(x) for form in (request.lhs, request.rhs) for x in data_in(form, sketch.snapshots)}
    for bc, value in zip(request.bcs, request.values, strict=True):
        varies = any(isinstance(sketch.source(x), g.Variable) for x in data_in(value, sketch.snapshots))
        if varies and not isinstance(entry.reads.get(id(bc)), BlockVariable):
            raise Refusal(
                f"The model has {entry} that must be replayed, with a DirichletBC whose value is an expression in the "
                "control or a parameter. Pass a Function: DirichletBC(V, Function(V).interpolate(...), ...)."
            )
    vectors = fd.Function | fd.Cofunction
    return [v for v in entry.block.get_dependencies() if not isinstance(v.output, vectors) or id(v.output) in held]


def _freeze(block: pyadjoint.Block, sketch: Sketch) -> None:
    """Give a copied block the Constants and the quadrature that it had when it was taped."""
    entry: Entry = sketch.entry
    listed = {id(v.output) for v in block.get_dependencies()}
    unknown = entry.request.unknown if entry.request else None
    data = {x: sketch.source(x) for x in entry.items(sketch.snapshots) if id(x) not in listed and x is not unknown}
    data = {x: source for x, source in data.items() if not isinstance(source, g.Variable)}

    def frozen(form: Any) -> Any:
        replaceable = isinstance(form, HELD) and not isinstance(form, fd.slate.TensorBase)
        return ufl.replace(form, data) if replaceable and data else form

    for name, value in list(getattr(block, "__dict__", {}).items()):
        setattr(block, name, frozen(value))
    if isinstance(block, fb.DirichletBCBlock):
        block.get_outputs()[0].checkpoint = block.get_dependencies()[0]
    elif isinstance(block, fb.AssembleBlock):
        block.form = pinned(block.form, entry.quadrature, even_if_exact=True)
    elif entry.request and type(block).__module__.startswith(("firedrake", "dcocp")):
        request = entry.request
        block.__class__ = SolveBlock
        block.options = replace(request.options, preconditioner=None, jacobian=None)
        if request.options.preconditioner is not None:
            block.options = replace(block.options, parameters=block.options.newton)
        block.lhs = pinned(block.lhs, request.quadrature)
        if block.linear and isinstance(block.rhs, ufl.Form):
            # Firedrake integrates the right-hand side with the rule of the whole residual.
            zero = fd.action(block.lhs, fd.Function(block.function_space))
            block.rhs = pinned(block.rhs - zero, request.quadrature)
        block.bcs = [v.output for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC)]


class SolveBlock(fb.GenericSolveBlock):
    """Stands in for every kind of variational solve.

    Firedrake's own blocks lose things on replay: solver objects keep their first boundary data and may keep
    a stale matrix, tangent solves get no options, and the adjoint gets the wrong null space.
    """

    options: SolveOptions

    def _forward_solve(self, lhs: Any, rhs: Any, func: fd.Function, bcs: list[fd.DirichletBC]) -> fd.Function:
        if self.linear:
            self.options.linear_solver(lhs, rhs, func, bcs).solve()
            return func
        options = replace(self.options, parameters=self.options.newton | self.options.linear)
        if not options.newton and isinstance(lhs, ufl.Form) and degree(lhs, [func]) > 1:
            # Newton's default tolerance would leave noise of 1e-8 in the gradient. Stop on the step instead.
            options = replace(options, parameters=options.parameters | {"snes_rtol": 1e-14})
        options.nonlinear_solver(lhs, func, bcs).solve()
        return func

    def _assembled_solve(self, lhs: Any, rhs: Any, func: fd.Function, bcs: list[fd.DirichletBC]) -> fd.Function:
        # From the form, because multigrid cannot coarsen an assembled matrix.
        self.options.linear_solver(lhs.a, rhs, func, bcs).solve()
        return func

    def _assemble_and_solve_adj_eq(self, form: ufl.Form, rhs: fd.Cofunction, on_boundary: bool) -> tuple[Any, Any]:
        solution = fd.Function(self.function_space)
        solver = self.options.transposed().linear_solver(form, rhs, solution, private(self, "_homogenize_bcs")())
        solver.solve()
        require_solved(solver.snes.ksp, self.options)
        return solution, private(self, "_compute_adj_bdy")(solution, None, form, rhs) if on_boundary else None

    def evaluate_adj_component(self, inputs: Any, adj: Any, variable: Any, idx: int, prepared: Any = None) -> Any:
        prepared = self._without_later_conditions(prepared, "adj_sol_bdy", variable, idx)
        return super().evaluate_adj_component(inputs, adj, variable, idx, prepared)

    def evaluate_hessian_component(
        self, inputs: Any, second: Any, adj: Any, variable: Any, idx: int, relevant: Any, prepared: Any = None
    ) -> Any:
        prepared = self._without_later_conditions(prepared, "adj_sol2_bdy", variable, idx)
        return super().evaluate_hessian_component(inputs, second, adj, variable, idx, relevant, prepared)

    def _without_later_conditions(self, prepared: Any, key: str, variable: BlockVariable, idx: int) -> Any:
        """Where two Dirichlet conditions meet, the later one wins, so the earlier one has no derivative there."""
        if not isinstance(variable.output, fd.DirichletBC):
            return prepared
        derivative = prepared[key].copy(deepcopy=True)
        for later in self.get_dependencies()[idx + 1 :]:
            if isinstance(later.output, fd.DirichletBC):
                later.output.zero(derivative)
        return prepared | {key: derivative}


for _name in ("_forward_solve", "_assembled_solve", "_assemble_and_solve_adj_eq"):
    private(fb.GenericSolveBlock, _name)  # overriding a method that is gone would change nothing


class Replay(Node):
    """Runs a block's own methods on the values of slots."""

    foreign = True

    def __init__(
        self,
        block: pyadjoint.Block,
        inputs: Links,
        outputs: Links,
        counts: Counts,
        no_hessian: Callable[[Exception], None],
    ) -> None:
        """`no_hessian` hears why the block has no second derivative, if it has none."""
        self._no_hessian = no_hessian
        self.block = block
        self.counts = counts
        self.output = outputs[0][1]
        self.inputs = [(v, x) for v, x in inputs if _is_plain(v) and isinstance(x, Slot)]
        self.outputs = [(v, x) for v, x in outputs if _is_plain(v)]
        self.data = [(v, x) for v, x in inputs if _is_plain(v) and not isinstance(x, Slot)]  # from the parameters
        for v, x in inputs:
            v.is_control_dependent = isinstance(x, Slot)
        self.opaque = [v for v, _ in outputs if not _is_plain(v)]
        self._solves = isinstance(block, fb.GenericSolveBlock)
        self._duals = [None] * len(self.opaque)
        self.tolerance = SNES_RTOL if self._solves else 0.0

    def forward(self) -> None:
        for v, x in self.inputs:
            v.checkpoint = _boxed(x, x.value)
        for v, data in self.data:
            v.checkpoint = pyadjoint.AdjFloat(float(data)) if isinstance(data, fd.Constant) else data
        self.block.recompute()
        self.counts.solves += self._solves
        for v, x in self.outputs:
            x.value = _unboxed(v.saved_output, x.value)
            x.version += 1

    def tangent(self) -> None:
        for v, x in self.inputs:
            v.tlm_value = _boxed(x, x.direction)
        for v in self.block.get_outputs():
            v.tlm_value = None
        self._second_order(self.block.evaluate_tlm)
        for v, x in self.outputs:
            x.direction = _unboxed(v.tlm_value, x.direction)

    def adjoint(self) -> None:
        self._duals = [v.adj_value for v in self.opaque]
        self._pull_back(self.block.evaluate_adj, "adj_value", "dual")

    def second_adjoint(self) -> None:
        for v, dual in zip(self.opaque, self._duals, strict=True):
            v.adj_value = dual
        self._pull_back(lambda markings: self._second_order(self.block.evaluate_hessian), "hessian_value", "second")

    def _pull_back(self, evaluate: Any, theirs: str, mine: str) -> None:
        for v, x in self.outputs:
            setattr(v, theirs, _boxed(x, getattr(x, mine), dual=True))
        for v, _ in self.inputs:
            setattr(v, theirs, None)
        try:
            evaluate(markings=True)
        finally:
            for v in self.opaque:
                v.adj_value = v.hessian_value = None
        self.counts.solves += self._solves and mine == "dual"
        for v, x in self.inputs:
            found = getattr(v, theirs)
            if found is not None and not isinstance(found, ufl.ZeroBaseForm):
                if x.space is None:
                    setattr(x, mine, getattr(x, mine) + float(found))
                elif not isinstance(found, float | int):
                    getattr(x, mine).axpy(1, algebra.vector(found))

    def _second_order(self, evaluate: Any) -> None:
        self.counts.solves += self._solves
        try:
            evaluate(markings=True)
        except (AttributeError, TypeError, ValueError, AssertionError, NotImplementedError) as error:
            # Several of Firedrake's blocks have a gradient but break on second derivatives.
            self._no_hessian(error)
            raise NotImplementedError("The tape has no Hessian.") from error


def _boxed(slot: Slot, value: Any, dual: bool = False) -> Any:
    if slot.space is None:
        return pyadjoint.AdjFloat(value)
    return algebra.load(fd.Function(slot.space.dual() if dual else slot.space), value)


def _unboxed(value: Any, into: Any) -> Any:
    if isinstance(into, float):
        return float(value or 0.0)
    if isinstance(value, fd.Function | fd.Cofunction):
        return algebra.vector(value).copy(into)
    into.zeroEntries()
    return into
