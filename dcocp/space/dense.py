"""The dense matrices of linear maps that are known only by their products, such as the Hessian of a few unknowns."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from dcocp.aliases import Array
from dcocp.space.geometry import Space


def unit_vectors(space: Space) -> Array:
    """Return, as rows, this rank's entries of each unit vector. The first rank's come first."""
    own = len(space.weights)
    before = sum(space.comm.allgather(own)[: space.comm.rank])
    return np.eye(space.size, own, -before)


def matrices(products: Callable[[Array], Sequence[Array]], directions: Iterable[Array]) -> list[Array]:
    """Return a matrix for each product that one sweep gives. Its columns are that product with each direction."""
    return [np.transpose(columns) for columns in zip(*map(products, directions), strict=True)]
