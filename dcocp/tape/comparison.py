"""The first step at which the sweeps part from a traced run of the user's model.

Two values differ by |mine - theirs| / max(|mine|, |theirs|), in the field where that is largest. A solve may differ by
what its tolerance explains. The sweep then goes on from the user's solution, so that such errors do not add up.
"""

import math

import firedrake as fd
import numpy as np

from dcocp.aliases import Array
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.library import Slot
from dcocp.compiler.nodes import fixed
from dcocp.compiler.solves import entries
from dcocp.compiler.sweeps import Sweeps
from dcocp.tape.entries import Entry
from dcocp.tape.originals import ModelRun

SAME_STEP = 1e-7  # the relative difference up to which two runs of one step count as equal
AMPLIFICATION = 1e3  # a solver's error in the solution is its tolerance times a condition number
LEAST_SOLVER_ERROR = 1e-6  # a direct one has round-off
MOST_SOLVER_ERROR = 1e-2


def first_difference(
    engine: Sweeps, own: list[Entry], results: dict[g.Variable, int], controls: list[Array], theirs: ModelRun
) -> str | None:
    """Run forward, and return the first step that differs from the user's.

    Where the two differ by no more than the user's solver may err, the run goes on from the user's solution.
    """
    pairs = enumerate(zip(own, theirs.trace, strict=False))
    first = None
    alike = next((i for i, (mine, (other, _)) in pairs if not mine.is_like(other)), min(len(own), len(theirs.trace)))
    for step, node in engine.walk(controls):
        i = results.get(step.output, alike)
        if i >= alike:
            continue
        difference = _difference(node.output, theirs.trace[i][1])
        if (own[i].request or node.tolerance) and difference <= _allowed(node.tolerance):
            entries(theirs.trace[i][1], node.output.value)
        elif not difference <= SAME_STEP and first is None:
            first = f"{own[i]}, by {difference:.1e} of its size"
    if first is None and alike < max(len(own), len(theirs.trace)):
        taken = theirs.trace[alike][0] if alike < len(theirs.trace) else own[alike]
        return f"{taken}, which the model takes at some controls and not at others"
    return first


def perturbed_cost(engine: Sweeps, controls: list[Array]) -> float:
    """Return the cost if each step errs at random, by as much as two equal runs of it may differ."""
    random = np.random.default_rng(0)
    engine.reset()
    for _, node in engine.walk(controls):
        if node.output.space is not None:
            node.output.value.array *= 1 + SAME_STEP * random.uniform(-1, 1, node.output.value.local_size)
    return float(engine.cost.value)


def are_same(mine: list[fd.Function], theirs: list[fd.Function], tolerance: float) -> bool:
    """Say whether two lists of states agree, as far as solvers of this tolerance can tell."""
    differences = (_difference(fixed(y), _copy(other)) for y, other in zip(mine, theirs, strict=True))
    return len(mine) == len(theirs) and all(difference <= _allowed(tolerance) for difference in differences)


def _allowed(tolerance: float) -> float:
    return min(max(AMPLIFICATION * tolerance, LEAST_SOLVER_ERROR), MOST_SOLVER_ERROR)


def _copy(y: fd.Function) -> fd.Function:
    """A view of a vector's component has no Vec of its own."""
    return fd.Function(y.function_space()).assign(y)


def _difference(slot: Slot, theirs: float | fd.Function | None) -> float:
    """Return the largest relative difference in any field."""
    if slot.space is None or not isinstance(theirs, fd.Function | fd.Cofunction):
        return abs(slot.value - theirs) / (abs(theirs) or 1) if isinstance(theirs, float) else 0.0
    if theirs.function_space().dim() != slot.space.dim():
        return math.inf
    other = algebra.vector(theirs)
    sizes = np.maximum(*(algebra.field_norms(slot.space, x) for x in (other, slot.value)))
    # A field that is zero holds the round-off of the others.
    return float(np.max(algebra.field_norms(slot.space, other - slot.value) / (sizes + 1e-9 * sizes.max() + 1e-300)))
