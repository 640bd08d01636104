"""A graph while it is being drawn, and the steps that many kinds of block need: sums, copies and parts."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint.block_variable import BlockVariable

from dcocp.aliases import FunctionSpace
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.reals import real_space
from dcocp.compiler.structure import Symbolic, space_key
from dcocp.tape.entries import Entry
from dcocp.tape.snapshots import Snapshots

T = TypeVar("T")


class Sketch:
    """The steps so far, and the entry that is being translated.

    Attributes
    ----------
    values : dict
        What each of the tape's variables is in the graph.
    replayable : bool
        Whether the entry's own block would compute the same, with the same derivatives.
    """

    entry: Entry
    origin = -1

    def __init__(self, snapshots: Snapshots) -> None:
        self.snapshots = snapshots
        self.replayable = True
        self.steps: list[g.ModelStep] = []
        self.values: dict[BlockVariable, g.Source] = {}
        self.powers: dict[g.Variable, tuple[g.Variable, float]] = {}  # numbers that are powers of others
        self._stand_ins: dict[int, tuple[fd.Function, g.Source]] = {}
        self._made: dict[Hashable, Any] = {}

    def source(self, item: Any) -> g.Source:
        """Return what a Function or a Constant held when the entry's block read it."""
        if id(item) in self._stand_ins:
            return self._stand_ins[id(item)][1]
        read = self.entry.reads[id(item)]
        return self.values[read] if isinstance(read, BlockVariable) else read

    def stand_in(self, source: g.Source) -> fd.Function:
        """Return a Function by which an expression can refer to a source."""
        function = fd.Function(space_of(source))
        self._stand_ins[id(function)] = function, source
        return function

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def add(self, kind: Callable[..., g.ModelStep], space: FunctionSpace | None, *arguments: Any) -> g.Variable:
        step = kind(g.Variable(space), *arguments, origin=self.origin)
        self.steps.append(step)
        return step.output

    def sum(self, space: FunctionSpace | None, terms: list[tuple[float | PETSc.Mat, g.Source | float]]) -> g.Source:
        if (
            len(terms) == 1
            and isinstance(terms[0][0], float)
            and terms[0][0] == 1
            and not isinstance(terms[0][1], float)
        ):
            return terms[0][1]
        return self.add(g.Linear, space, terms)

    def copy(
        self,
        space: FunctionSpace,
        source: g.Source,
        how: Callable[[fd.Function, fd.Function], object],
        key: Hashable,
        rest: g.Source | None = None,
    ) -> g.Source:
        """Return `rest`, or zero, after how(that, source). `key` tells this way of copying from others."""
        spaces = [V.dual() if ufl.duals.is_dual(V) else V for V in (space, space_of(source))]
        moved, kept = self.once((key, *map(space_key, spaces)), lambda: algebra.selection(spaces[0], spaces[1], how))
        self.replayable = False
        return self.sum(space, [(moved, source)] + ([] if kept is None or rest is None else [(kept, rest)]))

    def part(self, whole: g.Source, index: int) -> g.Source:
        V = space_of(whole)
        if len(V) == 1 and not V.value_shape:
            return whole
        return self.copy(
            V.sub(index).collapse(), whole, lambda into, out_of: into.assign(out_of.sub(index)), ("part", index)
        )

    def merged(self, space: FunctionSpace, index: int, part: g.Source, whole: g.Source | None) -> g.Source:
        """Return `whole`, or zero, with one part replaced."""
        return self.copy(space, part, lambda into, out_of: into.sub(index).assign(out_of), ("merge", index), whole)

    def picked(self, numbers: g.Source, places: tuple[int, ...]) -> g.Source:
        """Return some entries of a vector of Real numbers, as a shorter one. Firedrake has no view of them."""
        mesh = space_of(numbers).mesh()
        R = self.once(("real", mesh, len(places)), lambda: real_space(mesh, (len(places),)))

        def pick(into: fd.Function, out_of: fd.Function) -> None:
            into.dat.data_wo[...] = out_of.dat.data_ro.take(places)

        return self.copy(R, numbers, pick, ("numbers", places))

    def ones(self, space: FunctionSpace) -> fd.Function:
        def make() -> fd.Function:
            entries = algebra.zeros(space)
            entries.set(1)
            return algebra.load(fd.Function(space), entries)

        return self.once(("ones", space_key(space)), make)

    def template(self, forms: list[Symbolic | None], key: Hashable, build: Callable[..., T]) -> tuple[T, g.Binding]:
        """Return build(*forms on placeholders), which is called once for forms that differ only in their data."""
        parts = [(None, []) if form is None else self.snapshots.structure(form) for form in forms]
        items = list({id(item): item for _, data in parts for item in data}.values())
        places = {id(item): i for i, item in enumerate(items)}

        def make() -> tuple[T, list[g.Data]]:
            # In the user's order, so that Firedrake finds the kernels that it has compiled for the user's forms.
            new = {item: _placeholder(item) for item in sorted(items, key=lambda item: item.count())}
            return build(*(None if form is None else ufl.replace(form, new) for form in forms)), [new[x] for x in items]

        shape = tuple((number, *(places[id(item)] for item in data)) for number, data in parts)
        built, placeholders = self.once((key, shape), make)
        return built, dict(zip(placeholders, map(self.source, items), strict=True))


def space_of(source: g.Source) -> FunctionSpace:
    if isinstance(source, g.Variable) and source.space is None:
        raise g.NotCompiled("a Constant depends on the control")
    return source.space if isinstance(source, g.Variable) else source.function_space()


def _placeholder(item: g.Data) -> g.Data:
    return (
        fd.Constant(np.ones(item.ufl_shape))
        if isinstance(item, fd.Constant)
        else fd.Function(algebra.standalone(item.function_space()))
    )
