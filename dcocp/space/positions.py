"""Knowing a node again by its position, however the mesh is numbered or partitioned."""

from typing import Any

import firedrake as fd
import numpy as np

from dcocp.space.geometry import Array
from dcocp.space.values import discontinuous
from dcocp.space.weights import coordinates, sample


def positions(V: Any) -> Array:
    """Return x, y, z and the component, for each of this rank's entries."""
    points, mesh = coordinates(V), V.mesh()
    if V.finat_element.is_dg() and mesh.topological_dimension > 0:
        # Discontinuous nodes may coincide, so each is moved towards the centre of its cell.
        x = fd.SpatialCoordinate(mesh)
        points = 0.75 * points + 0.25 * sample(V, fd.Function(discontinuous(mesh, x.ufl_shape)).interpolate(x))
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).repeat(V.block_size, axis=0)
    return np.c_[points, np.arange(len(points)) % V.block_size]


def match(saved: Array, wanted: Array) -> tuple[Any, Any]:
    """Return the nearest saved row to each wanted one, and whether it is the same. Columns after z are labels."""
    from scipy.spatial import KDTree

    scale = np.ones(saved.shape[1])
    scale[:3] = abs(saved[:, :3]).max() or 1.0
    distance, rows = KDTree(saved / scale).query(wanted / scale)
    return rows, distance <= 1e-10
