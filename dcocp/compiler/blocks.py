"""The dense Hessian and Jacobian, by one forward sweep that carries all directions at once.

Each variable x gets the block Z_x = dx/du. For a step y = f(x, z, ...), and for a PDE R(y, x) = load,

    Z_y = the sum of (df/dx) Z_x,        K Z_y = Z_load - B Z_x - L Z_boundary,

with the matrices of `solves.py`. The quantities' Jacobian J is their blocks. The Hessian of cost + <seeds, q> is

    the sum over the steps, and over pairs of their variables, of Z_x^T W Z_z,

where W is the second derivative by x and z of <y.dual, f>, or of <multiplier, R>. So it needs one adjoint, and no more.

A direction is zero until the model reads its control. The directions are therefore numbered in that order, and a block
holds only a span of them. It is stored transposed, as PETSc wants it: a row for each direction, with this rank's
entries. Every rank holds all of a number's block.
"""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.aliases import Array, Indices, Mask
from dcocp.compiler import nodes
from dcocp.compiler.library import Slot
from dcocp.compiler.operators import applied_to_rows
from dcocp.compiler.solves import SolveNode
from dcocp.compiler.sweeps import FAILURES, Sweeps

LEAST_RANK = 128  # a term of less waits for others, since BLAS would only be moving the sum through memory
TINY_MATRIX = 1024  # entries; NumPy multiplies so many sooner than PETSc wraps the blocks

# A derivative. That of a number by a vector, or of a vector by a number, is a Vec.
Factor: TypeAlias = float | PETSc.Vec | PETSc.Mat


class DenseModel(NamedTuple):
    """The derivatives of a model by the n entries of its control, which are numbered rank after rank. They are dual.

    Attributes
    ----------
    gauss_newton : ndarray
        The Hessian of cost + <seeds, q> without the curvature of the solves and the other vectors. All ranks hold it.
    curvature : ndarray or None
        The rest of that Hessian, or None if the forms have none.
    jacobian : ndarray
        This rank's rows of the derivative of the quantities q.
    """

    gauss_newton: Array
    curvature: Array | None
    jacobian: Array

    @property
    def hessian(self) -> Array:
        return self.gauss_newton if self.curvature is None else self.gauss_newton + self.curvature


class Block(NamedTuple):
    """A variable's change along each direction in a span. Along the others it is zero."""

    span: slice
    rows: Array


class Plan:
    """Which directions each variable carries, and for how long. It is the same on all ranks, but for `own`.

    Attributes
    ----------
    own : dict
        For each control, this rank's entries that vary, and their directions.
    columns : ndarray
        The place of each direction among all ranks' entries.
    spans : dict
        The directions of each variable whose block is needed.
    steps : list
        Each node, the variables that it reads, and those that nothing reads after it.
    """

    def __init__(self, sweeps: Sweeps, entries: list[Indices]) -> None:
        """`entries` are this rank's in each control that vary."""
        comm = sweeps.controls[0].space.comm
        reads = [list(dict.fromkeys(map(sweeps.storage.slot, step.inputs))) for step in sweeps.graph.steps]
        counts = np.array(comm.allgather(list(map(len, entries))))  # by rank and control
        firsts = counts.cumsum().reshape(counts.shape) - counts
        places = {x: i for i, x in enumerate(sweeps.controls)}
        self.own: dict[Slot, tuple[Indices, Indices]] = {}
        self.spans: dict[Slot, slice] = {}
        columns: list[Indices] = []
        end = 0
        for x in dict.fromkeys(x for inputs in (*reads, sweeps.controls) for x in inputs if x in places):
            i = places[x]
            self.own[x] = entries[i], counts[: comm.rank, i].sum() + np.arange(len(entries[i]))
            self.spans[x] = slice(end, end := end + int(counts[:, i].sum()))
            columns += map(np.arange, firsts[:, i], firsts[:, i] + counts[:, i])
        self.columns = np.concatenate(columns)

        last: dict[Slot, nodes.Node] = {}
        for node, inputs in zip(sweeps.nodes, reads, strict=True):
            last |= dict.fromkeys([*inputs, node.output], node)
            if node.output.space is not None or node.output.needs_direction:
                self.spans[node.output] = _hull([self.spans[x] for x in inputs if x in self.spans])
        self.steps = [
            (node, inputs, [x for x in (*inputs, node.output) if last[x] is node])
            for node, inputs in zip(sweeps.nodes, reads, strict=True)
        ]

    def width(self, x: Slot) -> int:
        return _width(self.spans[x]) if x in self.spans else 0


def _width(span: slice) -> int:
    return int(span.stop - span.start)


def _hull(spans: list[slice]) -> slice:
    spans = [span for span in spans if span.stop > span.start]
    return slice(min([span.start for span in spans], default=0), max([span.stop for span in spans], default=0))


def _within(span: slice, whole: slice) -> slice:
    return slice(span.start - whole.start, span.stop - whole.start)


def is_curved(node: nodes.Node) -> bool:
    """Say whether a step has second derivatives that Gauss and Newton leave out."""
    return isinstance(node, SolveNode | nodes.VectorAssembly) and node.linearisation.derivatives.degree > 1


def swept(sweeps: Sweeps, plan: Plan, wanted: Mask, pause: Callable[[], None]) -> DenseModel:
    """Return the derivatives at the latest values and duals, with the `wanted` rows of J. Pause before each step."""
    comm = sweeps.controls[0].space.comm
    n = len(plan.columns)
    gauss_newton = _HessianSum(n)
    curvature = _HessianSum(n) if any(map(is_curved, sweeps.nodes)) else None
    lengths = [int(comm.rank == 0) if x.space is None else x.value.local_size for x in sweeps.quantities]
    marks = dict(zip(sweeps.quantities, np.split(wanted, np.cumsum(lengths)), strict=False))
    jacobian = np.zeros((wanted.sum(), n))
    parts = dict(zip(marks, np.split(jacobian, np.cumsum(list(map(np.count_nonzero, marks.values())))), strict=False))
    Z: dict[Slot, Block] = {}
    for node, inputs, done in plan.steps:
        pause()
        y = node.output
        Z |= {x: _units(x, plan) for x in inputs if x in plan.own and x not in Z and plan.width(x)}
        try:
            if plan.width(y):
                Z[y] = _tangent(node, plan.spans[y], Z)
            gauss_newton.add(_second_derivatives(node, Z), Z, comm)
            if curvature:
                curvature.add(node.curvature_matrices(Z), Z, comm)
        except FAILURES as error:
            raise sweeps.failure("tangent", node, error) from error
        if y in parts and y in Z and len(parts[y]):
            parts[y][:, plan.columns[Z[y].span]] = Z[y].rows.T[marks[y]]
        for x in done:
            Z.pop(x, None)
    order = np.argsort(plan.columns)
    return DenseModel(gauss_newton.total(order, comm), curvature.total(order, comm) if curvature else None, jacobian)


def _units(control: Slot, plan: Plan) -> Block:
    entries, directions = plan.own[control]
    rows = np.zeros((plan.width(control), control.value.local_size))
    rows[directions, entries] = 1
    return Block(plan.spans[control], rows)


def _tangent(node: nodes.Node, span: slice, Z: dict[Slot, Block]) -> Block:
    y = node.output
    rows = np.zeros((_width(span), 1 if y.space is None else y.value.local_size))
    for sign, factor, x in _slopes(node, Z):
        if x in Z:
            image = _times(factor, x, Z[x].rows)
            if y.space is None and x.space is not None:
                x.space.comm.Allreduce(MPI.IN_PLACE, image)
            part = rows[_within(Z[x].span, span)]
            (np.add if sign > 0 else np.subtract)(part, image, out=part)
    if isinstance(node, SolveNode):
        rows = node.jacobian.current().solve_rows(rows)
        if isinstance(node.boundary, Slot) and node.boundary in Z:
            rows[_within(Z[node.boundary].span, span)] += Z[node.boundary].rows
    return Block(span, rows)


def _times(factor: Factor, x: Slot, rows: Array) -> Array:
    """Return a derivative by x, times x's block. Of a product of two vectors, that is only this rank's share."""
    if isinstance(factor, PETSc.Mat):
        height, width = factor.getSize()
        if height * width <= TINY_MATRIX and x.space.comm.size == 1:
            return rows @ factor.getValues(*(np.arange(k, dtype=PETSc.IntType) for k in (height, width))).T
        return applied_to_rows(factor.matMult, factor, rows)
    if isinstance(factor, PETSc.Vec):
        return rows * factor.array_r if x.space is None else rows @ factor.array_r[:, None]
    return rows if factor == 1 else factor * rows


def _slopes(node: nodes.Node, among: Container[Slot]) -> Iterator[tuple[int, Factor, Slot]]:
    """Yield a sign, a derivative of the output or of a solve's right-hand side, and its variable.

    Each lasts until the next is asked for.
    """
    match node:
        case nodes.VectorSum() | nodes.NumberSum():
            yield from ((1, factor, x) for factor, x in node.terms)
        case nodes.FormulaNode():
            yield from ((1, node.at(i), x) for i, x in node.variables)
        case nodes.MultipleNode():
            yield from [(1, node.vector.value, node.number), (1, node.number.value, node.vector)]
        case nodes.PairingNode():
            yield from ((1, z.value, x) for x, z in node.pairs)
        case nodes.Integral():
            yield from ((1, slope, x) for x, slope in node.slopes())
        case nodes.VectorAssembly():
            yield from ((1, slope(), x) for _, x, slope in node.linearisation.slopes if x in among)
        case SolveNode():
            yield from ((-1, slope(), x) for _, x, slope in node.linearisation.slopes if x in among)
            if isinstance(node.boundary, Slot):
                yield -1, node.lifting(), node.boundary
            if isinstance(node.load, Slot):
                yield 1, 1.0, node.load
        case _:
            raise TypeError(f"A {type(node).__name__} has no rule for a block of directions.")


def _second_derivatives(node: nodes.Node, among: Container[Slot]) -> list[tuple[Slot, Slot, float, Factor]]:
    """Return the terms that Gauss and Newton keep: two variables, and W as a weight and a factor."""
    y = node.output
    match node:
        case nodes.Integral() if y.dual:
            return list(node.hessian_matrices(among))
        case nodes.FormulaNode() if y.dual:
            return [(x, z, y.dual, node.at(i, j)) for i, x in node.variables for j, z in node.variables]
        case nodes.PairingNode() if y.dual:
            return [(x, z, y.dual, 1.0) for x, z in node.pairs]
        case nodes.MultipleNode():  # the sum is made symmetric, so this one stands for its transpose too
            return [(node.number, node.vector, 2.0, y.dual)]
    return []


class _HessianSum:
    """This rank's share of a sum of terms Z_x^T W Z_z."""

    def __init__(self, n: int) -> None:
        self._sum = np.zeros((n, n))
        self._waiting: list[tuple[Block, Block]] = []
        self._rank = 0  # of the terms that wait

    def add(self, terms: list[tuple[Slot, Slot, float, Factor]], Z: dict[Slot, Block], comm: MPI.Comm) -> None:
        for x, z, weight, factor in terms:
            is_repeated = x.space is None and z.space is None and comm.rank > 0
            if x not in Z or z not in Z or is_repeated:
                continue
            left = Z[x].rows
            right = _times(factor, z, Z[z].rows)
            seen = right.any(axis=0)  # a cost may see few of the nodes
            if not seen.all():
                left = left[:, seen]
                right = right[:, seen]
            if left.shape[1] >= min(LEAST_RANK, len(left), len(right)):
                self._sum[Z[x].span, Z[z].span] += left @ (weight * right).T
            else:
                self._waiting.append((Block(Z[x].span, left), Block(Z[z].span, weight * right)))
                self._rank += left.shape[1]
            if self._rank >= LEAST_RANK:
                self._flush()

    def _flush(self) -> None:
        if self._waiting:
            left, right = map(_side_by_side, zip(*self._waiting, strict=True))
            self._sum[left.span, right.span] += left.rows @ right.rows.T
        self._waiting = []
        self._rank = 0

    def total(self, order: Indices, comm: MPI.Comm) -> Array:
        """Return the symmetric part of all ranks' sum, with the directions in this order."""
        self._flush()
        comm.Allreduce(MPI.IN_PLACE, self._sum)
        return symmetric(self._sum.take(order, axis=0).take(order, axis=1))


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _side_by_side(blocks: tuple[Block, ...]) -> Block:
    span = _hull([block.span for block in blocks])
    rows = np.zeros((_width(span), sum(block.rows.shape[1] for block in blocks)))
    end = 0
    for block in blocks:
        rows[_within(block.span, span), end : (end := end + block.rows.shape[1])] = block.rows
    return Block(span, rows)
