"""The differences between a control's neighbouring values, whose norms add up to its total variation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from dcocp.aliases import Array, Indices, Mask
from dcocp.space import ghosts
from dcocp.space.control import Control
from dcocp.space.geometry import Space

NO_JUMP = 1e-12  # of the control's largest value: a smaller difference may be rounding alone


def petsc_matrix(rows: sparse.csr_array, columns: int, space: Space) -> PETSc.Mat:
    """Return the matrix of which this rank has these rows, and so many of the columns."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, rows.shape[1])), csr=csr, comm=space.comm)


def first_entry(space: Space) -> int:
    """Return the number of this rank's first entry among those of all ranks."""
    return cast(MPI.Intracomm, space.comm).exscan(len(space.weights)) or 0


class Differences:
    """A matrix D that sends constants to zero. An edge has `width` rows: one for a jump, and more for a gradient.

    An edge's rows vanish only if all the entries that they read are equal.

    Attributes
    ----------
    rows : csr_array
        This rank's, with the entries of all ranks as columns. They are scaled to the size of a jump.
    measures : ndarray
        The total variation is the sum over the edges of measure times |D u|.
    """

    def __init__(self, space: Space, rows: sparse.csr_array, measures: Array, width: int) -> None:
        self.space = space
        self.rows = rows
        self.measures = measures
        self.width = width

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return petsc_matrix(self.rows, len(self.space.weights), self.space)

    @cached_property
    def _vectors(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return tuple(self.matrix.createVecs())

    @cached_property
    def links(self) -> sparse.csr_array:
        """A row for each edge, with ones at the entries that it reads."""
        rows = self.rows
        merged = abs(rows.data), rows.indices.copy(), rows.indptr[:: self.width].copy()
        links = sparse.csr_array(merged, shape=(len(self.measures), rows.shape[1]))
        links.sum_duplicates()
        return links.sign()

    def of(self, u: Array) -> Array:
        """Return D u, with a row for each edge."""
        x, y = self._vectors
        x.array_w[:] = u
        self.matrix.mult(x, y)
        return y.array_r.reshape(-1, self.width).copy()

    def back(self, p: Array) -> Array:
        """Return the v with <v, u> = sum(p D u) for all u."""
        x, y = self._vectors
        y.array_w[:] = p.ravel()
        self.matrix.multTranspose(y, x)
        return x.array_r / self.space.weights

    def on_edges(self, values: Array) -> Array:
        """Return the mean of the nodal values that each edge reads."""
        x, y = self._link_matrix.createVecs()
        x.array_w[:] = values
        self._link_matrix.mult(x, y)
        return y.array_r / np.diff(self.links.indptr)

    def on_entries(self, values: Array) -> Array:
        """Return the sum of the values of the edges that read each entry."""
        x, y = self._link_matrix.createVecs()
        y.array_w[:] = values
        self._link_matrix.multTranspose(y, x)
        return x.array_r.copy()

    @cached_property
    def _link_matrix(self) -> PETSc.Mat:
        return petsc_matrix(self.links, len(self.space.weights), self.space)

    def levelled(self, u: Array, flat: Mask, active: Mask) -> Array:
        """Make u constant on each region that the flat edges join: its mean there, or the value of an active node."""
        weights = self.space.weights
        pieces, regions = self._regions(flat)
        with ghosts.Ghosts(regions, len(u), self.space.comm) as joined:
            # A value that the region has, so that the mean of equal values is exactly that value.
            largest = joined.largest(_largest(pieces, u, len(regions)))[pieces]
            held = joined.largest(_largest(pieces[active], u[active], len(regions)))[pieces]
            excess = joined.sums(np.bincount(pieces, weights * (u - largest), len(regions)))[pieces]
            measure = joined.sums(np.bincount(pieces, weights, len(regions)))[pieces]
        return np.where(np.isfinite(held), held, largest + excess / measure)

    def _regions(self, flat: Mask) -> tuple[Indices, Array]:
        """Return each entry's piece, as far as this rank's edges join it, and each piece's region among all ranks.

        A region is known by its last entry's number, which the pieces pass on through the entries that they share.
        """
        from scipy.sparse.csgraph import connected_components

        space = self.space
        links = self.links[np.flatnonzero(flat)]
        own = first_entry(space) + np.arange(len(space.weights))
        seen = np.union1d(own, links.indices)
        ends = np.searchsorted(seen, links.indices)
        pairs = ends, ends[links.indptr[:-1]].repeat(np.diff(links.indptr))
        graph = sparse.coo_array((np.ones(len(ends)), pairs), shape=(len(seen), len(seen)))
        count, pieces = connected_components(graph, directed=False)
        regions = _largest(pieces, seen, count)
        with ghosts.Ghosts(seen, len(own), space.comm) as shared:
            while True:
                merged = _largest(pieces, shared.largest(regions[pieces]), count)
                if not space.any(merged != regions):
                    return pieces[np.searchsorted(seen, own)], regions
                regions = merged


def _largest(labels: Indices, values: np.ndarray, count: int) -> Array:
    largest = np.full(count, -np.inf)
    np.maximum.at(largest, labels, values.astype(float))
    return largest


def stacked(whole: Space, parts: Sequence[tuple[Differences, int]]) -> Differences:
    """Join the differences of some fields, each given with its place among this rank's entries of the whole."""
    width = max(part.width for part, _ in parts)
    blocks = []
    for part, place in parts:
        own = first_entry(whole) + place + np.arange(len(part.space.weights))
        rows = part.rows
        counts = np.pad(np.diff(rows.indptr).reshape(-1, part.width), [(0, 0), (0, width - part.width)])
        csr = rows.data, ghosts.read(own, rows.indices, whole.comm), np.append(0, counts.cumsum())
        blocks.append(sparse.csr_array(csr, shape=(counts.size, whole.size)))
    measures = np.concatenate([part.measures for part, _ in parts])
    return Differences(whole, sparse.vstack(blocks, format="csr"), measures, width)


def lengths(vectors: Array) -> Array:
    return abs(vectors[:, 0]) if vectors.shape[1] == 1 else np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


@dataclass(frozen=True)
class Variation:
    """TV(u), the sum over the edges of weight times |D u|.

    A dual variable p has a row of length at most 1 for each edge. TV(u) is the largest <divergence(p), u>.
    """

    differences: Differences
    weights: Array

    def value(self, u: Array) -> float:
        return self.differences.space.sum(self.weights @ lengths(self.differences.of(u)))

    def change(self, old: Array, new: Array) -> float:
        """Return TV(new) - TV(old), to the accuracy of the step."""
        before, after, step = map(self.differences.of, (old, new, new - old))
        both = lengths(before) + lengths(after)
        changes = np.einsum("ij,ij->i", before + after, step) / np.where(both > 0, both, 1)
        return self.differences.space.sum(self.weights @ changes)

    def divergence(self, p: Array) -> Array:
        """Return D^T (weight p), which is minus the discrete divergence."""
        return self.differences.back(self.weights[:, None] * p)

    @cached_property
    def largest_divergence(self) -> Array:
        """About the most that any p gives at each entry."""
        return self.differences.on_entries(self.weights) / self.differences.space.weights

    def added(self, u: Control) -> Array:
        """Return an evaluated control's gradient plus the divergence of its p."""
        return u.gradient if u.edge_dual is None else u.gradient + self.divergence(u.edge_dual)

    def directions(self, u: Array) -> Array:
        """Return a dual variable that leaves no slack at u."""
        jumps = self.differences.of(u)
        return jumps / np.where(jumps.any(axis=1), lengths(jumps), 1)[:, None]

    def slack(self, u: Control) -> float:
        """Return TV(u) - <divergence(p), u>, less what the rounding of u and p can explain."""
        space = self.differences.space
        jumps = self.differences.of(u.values)
        excess = lengths(jumps) - (0 if u.edge_dual is None else np.einsum("ij,ij->i", jumps, u.edge_dual))
        return space.sum(self.weights @ np.maximum(excess - NO_JUMP * space.max(abs(u.values)), 0))
