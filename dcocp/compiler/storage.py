"""Where the variables live. A graph that is too large is cut into segments, which take turns on the same vectors."""

import math
from collections import Counter
from collections.abc import Hashable

from firedrake.petsc import PETSc

from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.library import Slot
from dcocp.compiler.structure import space_key

BYTES_PER_ENTRY = 5 * 8  # a slot's four vectors, and a multiplier


class Storage:
    """The slots of a graph.

    Variables that pass from one segment to another are kept. The others are computed again, a segment at a time,
    on the way back: one more forward sweep, for memory that grows as the square root of the number of steps.

    Attributes
    ----------
    segments : list of slice
    size : float
        The bytes on one rank.
    """

    def __init__(self, graph: g.Graph, limit: float) -> None:
        total = sum(_bytes(x) for step in graph.steps for x in step.outputs)
        # Another's node may hold on to values in ways that are not known here.
        whole = total <= limit or any(isinstance(step, g.Foreign) for step in graph.steps)
        most = math.isqrt(sum(step.output.space is not None for step in graph.steps))
        count = 1 if whole else max(1, min(math.ceil(2 * total / max(limit, 1)), most))
        ends = [round(i * len(graph.steps) / count) for i in range(count + 1)]
        self.segments = list(map(slice, ends, ends[1:]))

        home = {x: i for i, part in enumerate(self.segments) for step in graph.steps[part] for x in step.outputs}
        kept = {
            x for i, part in enumerate(self.segments) for s in graph.steps[part] for x in s.inputs if home.get(x) != i
        }
        kept |= {x for step in graph.epilogue for x in step.inputs}
        kept |= {x for x in graph.states if isinstance(x, g.Variable)} | {*graph.quantities}
        self._slots: dict[g.Variable, Slot] = {}
        self._spares: dict[g.Variable, PETSc.Vec] = {}
        self.local: list[list[Slot]] = [[] for _ in self.segments]
        pool: dict[Hashable, list[PETSc.Vec]] = {}
        taken: Counter[Hashable] = Counter()
        self.size = 0.0
        for x, segment in home.items():
            if count == 1 or x.space is None or x in kept:
                self.size += _bytes(x)
                continue
            kind = space_key(x.space)
            taken[segment, kind] += 1
            place = (kind, taken[segment, kind])
            if place not in pool:
                pool[place] = [*Slot.storage(x.space), algebra.zeros(x.space)]
                self.size += _bytes(x)
            self._slots[x] = Slot(x.space, pool[place][:4])
            self._spares[x] = pool[place][4]
            self.local[segment].append(self._slots[x])
        self.kept = [slot for slot in map(self.slot, (*graph.controls, *home)) if not slot.shared]

    def slot(self, x: g.Variable) -> Slot:
        if x not in self._slots:
            self._slots[x] = Slot(x.space)
        return self._slots[x]

    def spare(self, x: g.Variable) -> PETSc.Vec:
        """Return one more vector that lives as long as x does."""
        return self._spares[x] if x in self._spares else algebra.zeros(x.space)


def _bytes(x: g.Variable) -> float:
    return 0 if x.space is None else BYTES_PER_ENTRY * x.space.dim() / x.space.comm.size
