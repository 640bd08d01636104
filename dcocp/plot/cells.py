"""A field as plain arrays on cells that share nothing, and what can be read from their positions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dcocp.aliases import Array, Mask

Index = NDArray[np.intp]
SAME_VERTEX = 1e-9  # a distance, relative to the extent of all points
# The corners of each facet, by the dimension of the cell and its number of corners. Quadrilaterals are in tensor order.
FACETS: dict[tuple[int, int], list[list[tuple[int, ...]]]] = {
    (2, 3): [[(0, 1), (1, 2), (2, 0)]],
    (3, 4): [[(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]],
    (3, 6): [[(0, 2, 4), (1, 3, 5)], [(0, 1, 2, 3), (0, 1, 4, 5), (2, 3, 4, 5)]],
    (3, 8): [[(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 4, 5), (2, 3, 6, 7), (0, 2, 4, 6), (1, 3, 5, 7)]],
}


def scalar(values: Array) -> Array:
    """Return a scalar itself, and the length of anything else. Components are along the last axis."""
    return values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)


def extent(points: Array) -> Array:
    """Return the sides of the box around some points."""
    return np.ptp(points.reshape(-1, points.shape[-1]), axis=0)


def vertices(points: Array) -> Index:
    """Number the points so that those in the same place have the same number."""
    flat = points.reshape(-1, points.shape[-1])
    if not len(flat):
        return np.zeros(points.shape[:-1], dtype=np.intp)
    # The shift keeps the round coordinates of a structured mesh away from where rounding jumps.
    grid = np.floor((flat - flat.min(axis=0)) / (SAME_VERTEX * extent(flat).max() or 1.0) + 1 / np.pi)
    return _distinct(grid).reshape(points.shape[:-1])


def _distinct(rows: NDArray[np.generic]) -> Index:
    """Number the distinct rows. This is several times faster than numpy.unique."""
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), dtype=np.intp)
    numbers[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return numbers


@dataclass(frozen=True)
class Cells:
    """`points` has the shape (cells, corners, coordinates), and `values` (cells, corners, components)."""

    points: Array
    values: Array
    dimension: int

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, chosen: Mask | Index) -> "Cells":
        return Cells(self.points[chosen], self.values[chosen], self.dimension)

    @property
    def zero(self) -> Mask:
        return np.count_nonzero(self.values, axis=(1, 2)) == 0

    @property
    def centres(self) -> Array:
        return self.points.mean(axis=1)

    def facets(self) -> tuple["Cells", Index, Mask]:
        """Return each cell's facets as simplices, the cell of each, and whether no other cell has it."""
        numbers = vertices(self.points)
        corners = []
        cells = []
        outer = []
        for table in map(np.array, FACETS[self.dimension, self.points.shape[1]]):
            same = _distinct(np.sort(numbers[:, table]).reshape(-1, table.shape[1]))
            for simplex in [table] if table.shape[1] < 4 else [table[:, :3], table[:, 1:]]:
                corners.append(np.tile(simplex, (len(self), 1)))
                cells.append(np.arange(len(self)).repeat(len(table)))
                outer.append(np.bincount(same)[same] == 1)
        at = np.concatenate(cells)[:, None], np.concatenate(corners)
        return Cells(self.points[at], self.values[at], self.dimension - 1), at[0][:, 0], np.concatenate(outer)

    def border(self) -> Array:
        """Return the corners of the facets that only one cell has."""
        facets, _, outer = self.facets()
        return facets.points[outer]

    def pieces(self) -> Index:
        """Number the cells so that those which touch have the same number."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        numbers = vertices(self.points)
        links = numbers[:, 0].repeat(numbers.shape[1]), numbers.ravel()
        graph = coo_array((np.ones(numbers.size), links), shape=(numbers.max(initial=0) + 1,) * 2)
        return connected_components(graph, directed=False)[1][numbers[:, 0]]

    def peaks(self, pieces: Index) -> tuple[Array, Array]:
        """Return the mean position of each piece, and its value of the largest size."""
        from scipy import ndimage

        names = np.unique(pieces)
        values = scalar(self.values)
        low = ndimage.minimum(values.min(axis=1), pieces, names)
        high = ndimage.maximum(values.max(axis=1), pieces, names)
        return np.transpose([ndimage.mean(x, pieces, names) for x in self.centres.T]), np.where(-low > high, low, high)

    def widths(self, pieces: Index) -> Array:
        """Return the longest side of the box around each piece."""
        from scipy import ndimage

        names = np.unique(pieces)
        labels = pieces.repeat(self.points.shape[1])
        columns = self.points.reshape(len(labels), -1).T
        return np.max([ndimage.maximum(x, labels, names) - ndimage.minimum(x, labels, names) for x in columns], axis=0)
