"""Knowing a node again by its position, however the mesh is numbered or partitioned."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from dcocp.aliases import Array, FunctionSpace
from dcocp.space.entries import count, entries_of, is_real
from dcocp.space.weights import coordinates, restricted_as, scalar_space

SAME_PLACE = 1e-10  # a distance, relative to the largest coordinate
# SciPy's tree may split at the float next to 0. Firedrake's kernels have the processor flush that to 0, and it crashes.
OFF_ZERO = 2.0  # a shift, relative to the largest coordinate
TOWARDS_CENTRE = 0.25  # saved files hold positions, so this is part of their format

Side = tuple[int, ...] | None  # of a periodic seam, in each coordinate: 0 for the lower, 1 for the upper; or any


def positions(V: FunctionSpace, side: Side = None) -> Array:
    """Return x, y, z and the component, for each of this rank's entries. Numbers are at the origin."""
    if is_real(V):
        return np.c_[np.zeros((count(V), 3)), np.arange(count(V))]
    points = coordinates(V) if side is None else _on_side(V, side)
    if is_broken(V):
        # Its nodes may coincide, so each is moved towards the centre of its cell.
        points = (1 - TOWARDS_CENTRE) * points + TOWARDS_CENTRE * centres(V)
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).repeat(V.block_size, axis=0)
    return np.c_[points, np.arange(len(points)) % V.block_size]


def _on_side(V: FunctionSpace, side: tuple[int, ...]) -> Array:
    mesh = V.mesh()
    if mesh.topological_dimension == 0 or mesh.coordinates.ufl_element() in ufl.H1:
        return coordinates(V)
    signs = np.where(side[: mesh.geometric_dimension], 1.0, -1.0)
    W = restricted_as(V, fd.VectorFunctionSpace(mesh, scalar_space(V).ufl_element()))
    signed = ufl.elem_mult(fd.Constant(signs), fd.SpatialCoordinate(mesh))
    return signs * entries_of(fd.assemble(fd.interpolate(signed, W, access=fd.MAX))).reshape(-1, len(signs))


def is_broken(V: FunctionSpace) -> bool:
    """Say whether cells that share a point may each have a node of their own there."""
    if V.mesh().topological_dimension == 0 or V.ufl_element() in ufl.H1:
        return False
    if V.finat_element.is_dg():
        return True
    # Continuous in part, as DG1 by CG1 is on an extruded mesh. Any rank with adjacent cells sees if nodes coincide.
    points = coordinates(V)
    coincide = len(points) > 1 and (nearest(points, points, k=2)[0][:, 1] <= SAME_PLACE * abs(points).max()).any()
    return bool(V.mesh().comm.allreduce(coincide, MPI.LOR))


def centres(V: FunctionSpace) -> Array:
    """Return the centre of each node's cell, or the mean of the centres if it has several cells."""
    mesh = V.mesh()
    x_and_one = fd.as_vector([*fd.SpatialCoordinate(mesh), 1])
    cells, nodes = (
        fd.VectorFunctionSpace(mesh, scalar.ufl_element(), dim=len(x_and_one))
        for scalar in (fd.FunctionSpace(mesh, "DG", 0), scalar_space(V))
    )
    sums = fd.assemble(fd.interpolate(fd.Function(cells).interpolate(x_and_one), nodes, access=fd.INC)).dat.data_ro
    return sums[:, :-1] / sums[:, -1:]


def nearest(points: Array, wanted: Array, k: int = 1) -> tuple[Array, NDArray[np.intp]]:
    """Return the distances from each wanted point to its k nearest points, and their rows."""
    from scipy.spatial import KDTree

    shift = OFF_ZERO * (abs(points).max() or 1.0)
    distance, rows = KDTree(points + shift).query(wanted + shift, k)
    return distance, rows
