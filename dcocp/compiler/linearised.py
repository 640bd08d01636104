"""The model at the nodes' latest values and duals, as three sparse matrices on z = (du, dy):

    A z = 0    the linearised PDEs, with a block of rows for each solve,
    W          the cost's Hessian,
    J          the quantities' derivative.

Each rank holds its entries of the controls, and then those of the states in the order of their solves. So A = [B K],
where K is block lower triangular. Terms that pass through a number, as the square of an integral does, are dense but
of low rank, and are left out.
"""

from functools import cached_property
from typing import TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from dcocp.aliases import Array, Indices
from dcocp.compiler import algebra
from dcocp.compiler.library import Slot
from dcocp.compiler.nodes import Node
from dcocp.compiler.solves import SolveNode

Slope: TypeAlias = float | PETSc.Mat
Direction = list[tuple[Slope, Slot]]  # a variable's, as a sum of factors times the unknowns' directions


class Numbering:
    """Vectors that are joined into one. Each rank keeps its own entries."""

    def __init__(self, slots: list[Slot], comm: PETSc.Comm) -> None:
        self._ranges = {x: x.value.getOwnershipRanges() for x in slots}
        sizes = np.reshape([np.diff(x.value.getOwnershipRanges()) for x in slots], (len(slots), comm.size)).astype(int)
        self._firsts = np.cumsum(sizes.sum(axis=0)) - sizes.sum(axis=0)
        self._starts = np.cumsum(sizes, axis=0) - sizes
        self._places = {x: i for i, x in enumerate(slots)}
        self.ends = np.append(0, np.cumsum(sizes[:, comm.rank]))
        self.sizes = int(self.ends[-1]), int(sizes.sum())

    def start(self, x: Slot) -> int:
        """Return where x begins among this rank's entries."""
        return int(self.ends[self._places[x]])

    def joined(self, x: Slot, indices: Indices) -> Indices:
        """Return the numbers in the whole of the entries that have these in x."""
        ranges = self._ranges[x]
        shifts = self._firsts + self._starts[self._places[x]] - ranges[:-1]
        return indices + shifts[np.searchsorted(ranges, indices, side="right") - 1]


class BlockSum:
    """A sparse matrix that is gathered block by block, in a time proportional to its entries."""

    def __init__(self, rows: int, columns: Numbering, comm: PETSc.Comm) -> None:
        self._rows = rows
        self._columns = columns
        self._comm = comm
        self._parts = [(np.empty(0), np.empty(0, PETSc.IntType), np.empty(0, PETSc.IntType))]

    def add(self, first_row: int, factor: Slope, x: Slot, weights: Array | float = 1.0) -> None:
        """Add the factor in x's columns, with its rows weighted."""
        if isinstance(factor, float):
            factor = algebra.diagonal(np.full(x.value.local_size, factor), self._comm)
        starts, columns, values = factor.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        values = values * (weights[rows] if isinstance(weights, np.ndarray) else weights)
        kept = values != 0
        rows = (first_row + rows[kept]).astype(PETSc.IntType)
        columns = self._columns.joined(x, columns[kept]).astype(PETSc.IntType)
        self._parts.append((values[kept], rows, columns))

    def matrix(self) -> PETSc.Mat:
        values, rows, columns = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        own = sparse.csr_array((values, (rows, columns)), shape=(self._rows, self._columns.sizes[1]))
        return algebra.from_rows(own, self._columns.sizes, self._comm)


class Linearised:
    """A, W and J.

    Attributes
    ----------
    solves : list of SolveNode
    own_controls : int
        How many of this rank's unknowns are controls.
    has_row : ndarray
        For each of this rank's entries of the quantities, whether its derivative is a row of J.
    """

    def __init__(
        self, controls: list[Slot], nodes: list[Node], quantities: list[Slot], with_solves: bool, exact: bool
    ) -> None:
        """Without the solves, W is the part that needs none. If it is `exact`, it holds the PDEs' curvature too."""
        self.comm = comm = controls[0].value.comm
        self.solves = [node for node in nodes if isinstance(node, SolveNode) and with_solves]
        self.is_exact = exact
        self.own_controls = sum(x.value.local_size for x in controls)
        self._unknowns = Numbering(controls + [node.output for node in self.solves], comm)
        self._directions: dict[Slot, Direction] = {x: [(1.0, x)] for x in controls}
        A = self._sum(self._unknowns.sizes[0] - self.own_controls)
        W = self._sum(self._unknowns.sizes[0])
        for node in nodes:
            if isinstance(node, SolveNode) and not with_solves:
                continue
            if isinstance(node, SolveNode):
                self._add_solve(A, node)
            elif direction := self._combined(node.slope_matrices(self._directions)):
                self._directions[node.output] = direction
            self._add_second_derivatives(W, node)
        self.A = A.matrix()
        self.W = W.matrix()
        self._quantities = [x for x in quantities if x in self._directions]
        lengths = [comm.rank == 0 if x.space is None else x.value.local_size for x in quantities]
        self.has_row = np.repeat([x in self._directions for x in quantities], np.array(lengths, int)).astype(bool)

    @cached_property
    def J(self) -> PETSc.Mat:
        J = self._sum(int(self.has_row.sum()))
        first = 0
        for q in self._quantities:
            for factor, x in self._directions[q]:
                J.add(first, factor, x)
            first += q.value.local_size
        return J.matrix()

    @property
    def has_quantities(self) -> bool:
        return bool(self._quantities)

    def _sum(self, rows: int) -> BlockSum:
        return BlockSum(rows, self._unknowns, self.comm)

    def _combined(self, terms: Direction) -> Direction:
        """Return a sum of factors times variables in the unknowns, each of which it then holds once."""
        found: dict[Slot, Slope] = {}
        for factor, variable in terms:
            for inner, x in self._directions.get(variable, ()):
                term = _times(factor, inner)
                found[x] = _plus(found[x], term) if x in found else term
        return [(factor, x) for x, factor in found.items()]

    def _add_solve(self, A: BlockSum, node: SolveNode) -> None:
        """A node that a condition fixes has the equation dy = d boundary."""
        y = node.output
        first = self._unknowns.start(y) - self.own_controls
        free = node.jacobian.family.nodes.free.array_r
        self._directions[y] = [(1.0, y)]
        for factor, x in self._combined(node.slope_matrices(self._directions)):
            A.add(first, factor, x, free)
        boundary = [(-1.0, node.boundary)] if isinstance(node.boundary, Slot) else []
        for factor, x in self._combined([(1.0, y), *boundary]):
            A.add(first, factor, x, 1 - free)

    def _add_second_derivatives(self, W: BlockSum, node: Node) -> None:
        curvature = node.curvature_matrices(self._directions) if self.is_exact else []
        for row, column, weight, block in node.hessian_matrices(self._directions) + curvature:
            for right, z in self._combined([(block, column)]):
                for left, x in self._directions[row]:
                    product = _times(left, right) if isinstance(left, float) else left.transposeMatMult(right)
                    W.add(self._unknowns.start(x), product, z, weight)


def _times(one: Slope, other: Slope) -> Slope:
    if isinstance(other, float):
        return one if other == 1 else one * other
    return _times(other, one) if isinstance(one, float) else one.matMult(other)


def _plus(one: Slope, other: Slope) -> Slope:
    if isinstance(one, float):
        return one + other if isinstance(other, float) else _plus(other, one)
    if isinstance(other, float):
        other = algebra.diagonal(np.full(one.local_size[0], other), one.comm)
    return one + other
