"""The steps that depend on the parameters alone.

They run only when a parameter changes, and write their results into data. So the other steps see no parameter: to
them it is data, which has degree 0 and no adjoint, and whose matrices and factorisations are kept until it changes.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from dcocp.aliases import Options
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.building import Builder
from dcocp.compiler.library import Library, memory_limit
from dcocp.compiler.operators import Attained
from dcocp.compiler.storage import Storage
from dcocp.compiler.structure import space_key
from dcocp.compiler.sweeps import FAILURES, failure


def with_prologue(graph: g.Graph, parameters: list[g.Variable]) -> g.Graph:
    """Move the steps that do not depend on the controls to the prologue, and give the others data in their place."""
    data = {x: _data(x) for x in parameters}
    prologue: list[tuple[g.ModelStep, list[g.Data]]] = []
    known: dict[Hashable, list[g.Data]] = {}
    results = {graph.cost, *graph.quantities}

    def resolved(source: g.Source) -> g.Source:
        return data.get(source, source) if isinstance(source, g.Variable) else source

    def remaining(steps: list[g.ModelStep]) -> list[g.ModelStep]:
        kept = []
        for step in steps:
            step = step.reading(resolved)
            if step.inputs or step.output in results:
                kept.append(step)
                continue
            # A time loop may compute one coefficient again and again. Its steps should still share a factorisation.
            key = _signature(step)
            if key not in known:
                known[key] = list(map(_data, step.outputs))
                prologue.append((step, known[key]))
            data.update(zip(step.outputs, known[key], strict=True))
        return kept

    return replace(
        graph,
        steps=remaining(graph.steps),
        epilogue=remaining(graph.epilogue),
        states=list(map(resolved, graph.states)),
        parameters=[data[x] for x in parameters],
        prologue=prologue,
    )


def _data(x: g.Variable) -> g.Data:
    if x.space is None:
        return fd.Constant(0.0)
    return fd.Function(algebra.standalone(x.space))


def _signature(step: g.ModelStep) -> Hashable:
    """Return what is the same for steps that compute the same."""
    sources = [x if isinstance(x, float) else id(x) for x in step.sources()]
    space = None if step.output.space is None else space_key(step.output.space)
    match step:
        case g.Linear():
            return space, *sources, *(factor if isinstance(factor, float) else id(factor) for factor, _ in step.terms)
        case g.Assembly():
            return id(step.form), *sources
        case g.Multiple():
            return g.Multiple, *sources
    return step


def downstream(graph: g.Graph, data: list[g.Data]) -> set[int]:
    """Return the ids of this data, and of all that the prologue computes from it."""
    found = set(map(id, data))
    for step, outputs in graph.prologue:
        if not found.isdisjoint(map(id, step.sources())):
            found.update(map(id, outputs))
    return found


class Prologue:
    """Fills a graph's data, for one set of parameters at a time.

    Attributes
    ----------
    values : list of Function or None
        The parameters for which it is filled.
    """

    def __init__(self, graph: g.Graph, solver_parameters: Options | None, name: Callable[[int], str]) -> None:
        self.graph = graph
        self.values: list[fd.Function] | None = None
        self._name = name
        steps = [step for step, _ in graph.prologue]
        self._storage = Storage(g.Graph([], steps, graph.cost, [], [], []), math.inf)
        self._library = Library(solver_parameters, memory_limit())
        self._library.close_with(self)
        self._builder = Builder(steps, self._storage, self._library)
        self._nodes = []
        for step in steps:
            with self._builder.attempt(step):
                self._nodes.append(self._builder.node(step, differentiated=False))
        self._changed = {id(x) for _, outputs in graph.prologue for x in outputs}  # since the last run that ended

    @property
    def in_operators(self) -> set[int]:
        """The ids of the data that its solves' matrices read."""
        return {id(x) for step, _ in self.graph.prologue for x in self._builder.in_operator(step)}

    def run(self, values: list[fd.Function]) -> set[int]:
        """Take up other parameters. Return the ids of the data that has changed."""
        pairs = list(zip(self.graph.parameters, values, strict=True))
        self.values = None
        self._changed |= downstream(self.graph, _differing(pairs))
        for data, value in pairs:
            if id(data) in self._changed:
                value.dat.copy(data.dat)
        self._library.forget(self._changed)
        self._library.counts.attained = Attained()
        for node, (step, outputs) in zip(self._nodes, self.graph.prologue, strict=True):
            if id(outputs[0]) not in self._changed:
                continue
            node.reset()
            with self._builder.attempt(step):
                try:
                    node.forward()
                except FAILURES as error:
                    raise failure(self._name(step.origin), error) from error
            for x, data in zip(step.outputs, outputs, strict=True):
                value = self._storage.slot(x).value
                if x.space is None:
                    data.assign(value)
                else:
                    algebra.load(data, value)
        changed = self._changed
        self._changed = set()
        self.values = values
        return changed


def _differing(pairs: list[tuple[g.Data, fd.Function]]) -> list[g.Data]:
    """Return the data that differs from its new value on any rank."""
    if not pairs:
        return []
    same = np.array([all(map(_are_equal, data.dat, value.dat)) for data, value in pairs])
    pairs[0][0].comm.Allreduce(MPI.IN_PLACE, same, MPI.LAND)
    return [data for (data, _), is_same in zip(pairs, same, strict=True) if not is_same]


def _are_equal(old: Any, new: Any) -> bool:
    return np.array_equal(old.data_ro, new.data_ro)
