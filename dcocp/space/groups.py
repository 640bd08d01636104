"""Groups of a control's entries, such as a vector's components, or one node at all time steps."""

import copy
import math
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from dcocp.aliases import Array, Indices, Mask, Nodal
from dcocp.space.field import FieldSpace
from dcocp.space.geometry import Space


class Groups(Space):
    """The space of one number for each group. A group that spans the ranks has its number on the first.

    A group's weight is its measure, in which each node counts once, however many components it has.
    """

    def __init__(self, members: Space, labels: Indices, shared: Mask, nodal: Array | None = None) -> None:
        """`labels` numbers each entry's group, and `shared` says which groups span the ranks.

        `nodal` is what each entry adds to its group's measure.
        """
        self.members = members
        self.comm = members.comm
        self.labels = labels
        self.shared = shared
        self.nodal = members.weights / members.components if nodal is None else nodal
        self._spans = members.any(shared)
        self._own = ~shared | (members.comm.rank == 0)
        super().__init__(self._gathered(np.bincount(labels, self.nodal, len(shared)), MPI.SUM), members.comm)
        # Groups over time are the columns of a table, whose sums NumPy takes five times as fast.
        rows = len(labels) // max(len(shared), 1)
        self._rows = rows if np.array_equal(labels, np.tile(np.arange(len(shared)), rows)) else 0
        self._shares = members.weights / self.spread(self.weights)

    def _gathered(self, values: np.ndarray, op: MPI.Op) -> Array:
        values = values.astype(float, copy=False)  # NumPy's sums over no entries are integers
        return self._reduced(values, op)[self._own] if self._spans else values

    def _reduced(self, values: Array, op: MPI.Op) -> Array:
        part = values[self.shared]
        self.comm.Allreduce(MPI.IN_PLACE, part, op)
        values[self.shared] = part
        return values

    def numbering(self) -> tuple[Indices, Mask]:
        """Return `labels` and `shared`."""
        return self.labels, self.shared

    def total(self, x: Nodal | Mask) -> Array:
        """Return the mean of x over each group's measure, summed over the components."""
        if not self._rows:
            return self._gathered(np.bincount(self.labels, self._shares * x, len(self.shared)), MPI.SUM)
        table = np.broadcast_to(x, self.labels.shape).reshape(self._rows, -1)
        return self._gathered(np.einsum("ij,ij->j", self._shares.reshape(table.shape), table), MPI.SUM)

    def mean(self, x: Nodal) -> Nodal:
        """Return the mean over the components too."""
        return self.total(x) / self.total(1.0) if isinstance(x, np.ndarray) else x

    def sizes(self, u: Array) -> Array:
        """Return the root mean square of the length of u, in each group."""
        return np.sqrt(self.total(u * u))

    def along(self, u: Array, sizes: Array) -> Array:
        """Return the entries that have u's direction in each group, and these sizes. They are zero where u is."""
        own = self.sizes(u)
        return u * self.spread(np.divide(sizes, own, out=np.zeros_like(own), where=own > 0))

    def size_range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the least and the largest size within these bounds."""
        return self.sizes(np.clip(0.0, lower, upper)), self.sizes(np.maximum(-lower, upper))

    def largest(self, x: Array) -> Array:
        if self._rows:
            return self._gathered(x.reshape(self._rows, -1).max(axis=0), MPI.MAX)
        values = np.full(len(self.shared), -np.inf)
        np.maximum.at(values, self.labels, x)
        return self._gathered(values, MPI.MAX)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return each group's number at all of its entries."""
        if self._spans:
            whole = np.zeros(len(self.shared))
            whole[self._own] = values
            values = self._reduced(whole, MPI.SUM).astype(values.dtype)
        return np.tile(values, self._rows) if self._rows else values.take(self.labels)

    def only(self, entries: Mask) -> "Groups":
        """Return the same groups, for arrays that hold only these entries and are zero at the others."""
        other = copy.copy(self)
        other.labels = self.labels[entries]
        other._shares = self._shares[entries]
        other._rows = 0
        return other


class Singletons(Groups):
    """Each entry by itself. Its size is its value, with the sign."""

    def __init__(self, members: Space) -> None:
        Space.__init__(self, members.weights, members.comm, members.components)
        self.members = members
        self.nodal = members.weights

    def numbering(self) -> tuple[Indices, Mask]:
        """These are not stored, since a control can have millions of entries."""
        return np.arange(len(self.weights)), np.zeros(len(self.weights), dtype=bool)

    def size_range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return lower, upper

    def total(self, x: Nodal | Mask) -> Array:
        return np.asarray(x)

    def mean(self, x: Nodal) -> Nodal:
        return x

    def sizes(self, u: Array) -> Array:
        return u

    def along(self, u: Array, sizes: Array) -> Array:
        return sizes

    def largest(self, x: Array) -> Array:
        return x

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values


def joined(members: Space, parts: Sequence[Groups]) -> Groups:
    """Return the groups of all fields as those of the whole control."""
    if all(isinstance(part, Singletons) for part in parts):
        return Singletons(members)
    labels = []
    shared = []
    first = 0
    for part in parts:
        own_labels, own_shared = part.numbering()
        labels.append(first + own_labels)
        shared.append(own_shared)
        first += len(own_shared)
    nodal = np.concatenate([part.nodal for part in parts])
    return Groups(members, np.concatenate(labels), np.concatenate(shared), nodal)


def groups_over(field: FieldSpace, over: str) -> Groups:
    """Group a field's entries over "components", "time" or "space"."""
    # A Real vector's numbers are nodes of their own, unless they are grouped as components.
    width = math.prod(field.spaces[0].value_shape) if over == "components" else field.components
    nodes = np.arange(len(field.weights)) // width
    count = len(field.weights) // width
    if over == "components":
        if not field.spaces[0].value_shape:
            raise ValueError(
                f'{field.label("penalty")} groups over "components", but the control is a scalar. '
                "Use a VectorFunctionSpace, or drop the Group."
            )
        return Groups(field, nodes, np.zeros(count, dtype=bool), field.weights / width)
    require_steps(field, f'groups over "{over}"', alike=over == "time")
    if over == "time":
        count //= len(field.spaces)
        return Groups(field, nodes % max(count, 1), np.zeros(count, dtype=bool))
    steps = np.repeat(np.arange(len(field.spaces)), [np.count_nonzero(weights) for weights in field.full_weights])
    return Groups(field, steps, np.ones(len(field.spaces), dtype=bool))


def require_steps(field: FieldSpace, does: str, alike: bool) -> None:
    """Refuse a field that has no time steps or, if they have to be `alike`, whose nodes differ between them."""
    name = field.label("penalty")
    if not field.in_time:
        raise ValueError(f"{name} {does}, but the control has no time steps. Pass a list of spaces: [U] * steps.")
    if not alike:
        return
    same = all(V == field.spaces[0] for V in field.spaces)
    if not same or field.any(np.ptp(field.inside.reshape(len(field.spaces), -1) * 1, axis=0)):
        raise ValueError(f"{name} {does}, but the steps have different nodes. Give them all one space and one region.")
