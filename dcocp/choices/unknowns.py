"""All ranks' entries of a control as one array, in an order that does not depend on the partition: time comes first."""

import numpy as np

from dcocp.aliases import Array, Indices, Mask, Nodal
from dcocp.space import Layout
from dcocp.space.differences import first_entry
from dcocp.space.groups import Groups

DIGITS = 9  # of a position, relative to the largest, so that round-off does not decide the order


class Unknowns:
    """Every method but `own` is collective.

    Attributes
    ----------
    actuators : ndarray
        As in `DenseProblem`.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.size = layout.size
        rows = np.concatenate(layout.comm.allgather(layout.positions()))
        points = np.round(rows[:, :3] / (abs(rows[:, :3]).max() or 1.0), DIGITS)
        component = rows[:, 3]
        part = rows[:, 4].astype(int)
        steps = np.concatenate([np.arange(len(field.spaces)) for field in layout.fields])
        self.order = np.lexsort([component, *points.T[::-1], part, steps[part]])
        fields = np.repeat(np.arange(len(layout.fields)), [len(field.spaces) for field in layout.fields])
        places = np.c_[fields[part], points, component][self.order]
        self.actuators = np.unique(places, axis=0, return_inverse=True)[1]
        first = first_entry(layout)
        self._own = np.argsort(self.order)[first : first + len(layout.weights)]

    def whole(self, values: Nodal | Indices) -> np.ndarray:
        """Return all entries, or all rows, given this rank's."""
        own = np.full(len(self._own), values) if np.ndim(values) == 0 else values
        return np.concatenate(self.layout.comm.allgather(own))[self.order]

    def own(self, x: Array) -> Array:
        """Return this rank's entries."""
        return x[self._own]

    def within(self, entries: slice, values: Nodal) -> Array:
        """Return all entries, given this rank's of one field."""
        own = np.zeros(len(self._own))
        own[entries] = values
        return self.whole(own)

    def groups(self, entries: slice, groups: Groups) -> tuple[Mask, Indices]:
        """Return a row for each of a field's groups that marks its entries, and the first of those in each."""
        labels = np.full(len(self._own), -1)
        labels[entries] = groups.spread(first_entry(groups) + np.arange(len(groups.weights)))
        return self.labelled(labels)

    def labelled(self, own: Indices) -> tuple[Mask, Indices]:
        """Return the same for each label but -1, given those of this rank's entries."""
        labels = self.whole(own)
        distinct, firsts = np.unique(labels, return_index=True)
        firsts = np.sort(firsts[distinct >= 0])
        return labels[firsts, None] == labels, firsts
