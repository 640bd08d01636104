"""Bernstein's basis, for a Lagrange space whose own basis functions do not all have positive integrals, such as CG2.

Its functions are nowhere negative and add up to 1. So their integrals are positive, a function lies between its
smallest and its largest coefficient, and it is zero on a cell exactly when that cell's coefficients are.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.special import factorial

from dcocp.aliases import Array, FunctionSpace
from dcocp.space.entries import count
from dcocp.tolerances import ROUND_OFF

LAGRANGE = {"Lagrange", "Discontinuous Lagrange", "Q", "DQ"}
NO_ENTRY = 1e-12  # in a cell's matrix, below which a basis function vanishes at the node


class Bernstein:
    """The change between a space's nodal values and its coefficients, of which each takes the place of a node."""

    def __init__(self, V: FunctionSpace, on_a_cell: Array) -> None:
        self.space = V
        self._on_a_cell = on_a_cell
        self.matrix = _on_the_mesh(on_a_cell, V)  # from coefficients to values; no entry is negative

    @classmethod
    def of(cls, V: FunctionSpace) -> "Bernstein | None":
        """Return V's basis, or None unless it holds the polynomials of one degree on each cell, and nothing else."""
        element = V.ufl_element().sub_elements[0] if V.value_shape else V.ufl_element()
        if not _is_lagrange(element):
            return None
        own, lattice = (
            fd.FunctionSpace(V.mesh(), each).finat_element
            for each in (element, element.reconstruct(variant="equispaced"))
        )
        return cls(V, _on_a_cell(own, lattice)) if own.space_dimension() == lattice.space_dimension() else None

    @cached_property
    def _inverse(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        inverse = np.linalg.inv(self._on_a_cell).astype(float)
        return _on_the_mesh(inverse, self.space), _on_the_mesh(abs(inverse), self.space)

    def values(self, coefficients: Array) -> Array:
        return _exact_product(self.matrix, self.matrix, coefficients)

    def coefficients(self, values: Array) -> Array:
        return _exact_product(*self._inverse, values)

    def integrals(self, nodal: Array) -> Array:
        """Return the integrals of the basis functions, given those of the space's own."""
        return _product(self.matrix, nodal, transposed=True)


def _exact_product(matrix: PETSc.Mat, sizes: PETSc.Mat, x: Array) -> Array:
    """Return matrix x, with no round-off where that is zero, or where x is constant. `sizes` is |matrix|."""
    y = _product(matrix, x)
    noise = ROUND_OFF * _product(sizes, abs(x))
    with np.errstate(invalid="ignore"):
        return np.where(abs(y) < noise, 0.0, np.where(abs(y - x) < noise, x, y))


def _product(matrix: PETSc.Mat, values: Array, transposed: bool = False) -> Array:
    x, y = matrix.createVecs()
    x.array_w[:] = values
    (matrix.multTranspose if transposed else matrix.mult)(x, y)
    found = y.array_r.copy()
    x.destroy(), y.destroy()
    return found


def _is_lagrange(element: Any) -> bool:
    if isinstance(element, fd.TensorProductElement):
        return all(map(_is_lagrange, element.factor_elements))
    return element.family() in LAGRANGE


def _by_entity(element: Any) -> list[int]:
    """Return a cell's nodes, vertex by vertex and edge by edge. Variants of an element number them in other ways."""
    entities = element.entity_dofs()
    return [node for dimension in sorted(entities) for _, own in sorted(entities[dimension].items()) for node in own]


def _barycentric(element: Any) -> list[Array]:
    """Return the barycentric coordinates of a cell's nodes, in each simplex of which the cell is a product."""
    fiat = element.fiat_equivalent
    points = np.array([next(iter(node.get_point_dict())) for node in fiat.dual_basis()])
    ends = np.cumsum(list(_simplices(fiat.get_reference_element())))[:-1]
    return [np.c_[1 - x.sum(axis=1), x] for x in np.hsplit(points, ends)]


def _simplices(cell: Any) -> Iterator[int]:
    """Yield the dimensions of a reference cell's factors."""
    factors = getattr(getattr(cell, "product", cell), "cells", None)
    if factors:
        for factor in factors:
            yield from _simplices(factor)
    else:
        yield cell.get_spatial_dimension()


def _on_a_cell(own: Any, lattice: Any) -> Array:
    """Return the value at node i of the basis function that peaks at node j, as that lies on an even lattice."""
    matrix = np.ones((own.space_dimension(),) * 2)
    for at, peaks in zip(_barycentric(own), _barycentric(lattice), strict=True):
        peaks[_by_entity(own)] = peaks[_by_entity(lattice)]
        degree = len(np.unique(peaks[:, -1].round(8))) - 1
        powers = np.rint(degree * peaks)
        matrix *= math.factorial(degree) * np.prod(at[:, None] ** powers / factorial(powers), axis=2)
    return matrix


def _climbs(V: FunctionSpace) -> np.ndarray:
    """Return how many layers each of a cell's nodes lies above its place in the lowest cell, for each layer."""
    height = V.mesh().layers - 1
    layers = np.arange(height)[:, None]
    quotient = V.cell_node_map().offset_quotient
    if quotient is None:
        return layers
    # On a periodic mesh the top nodes of the last layer are the bottom ones of the first.
    return (layers + quotient) % height - np.mod(quotient, height)


def _on_the_mesh(on_a_cell: Array, V: FunctionSpace) -> PETSc.Mat:
    """Return the matrix that acts so on each cell and component. Cells that share a node agree on its row."""
    cells = V.cell_node_map().values_with_halo
    size = len(on_a_cell)
    if V.extruded:
        cells = (cells + _climbs(V)[:, None] * V.cell_node_map().offset).reshape(-1, size)
    first = np.unique(cells, return_index=True)[1][: count(V) // V.block_size]  # this rank's own nodes come first
    rows = on_a_cell[first % size]
    columns = V.dof_dset.lgmap.block_indices[cells[first // size]]
    i, j = np.nonzero((abs(rows) > NO_ENTRY) & (columns >= 0))  # a restricted space has no column for a fixed node
    sizes = V.dof_dset.layout_vec.sizes
    scalar = sparse.csr_array((rows[i, j], (i, columns[i, j])), shape=(len(first), sizes[1] // V.block_size))
    whole = sparse.kron(scalar, sparse.eye(V.block_size), format="csr")
    csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType), whole.data
    return PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=V.comm)
