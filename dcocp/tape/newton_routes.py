"""Which route to Newton's equation is the cheapest, if any is affordable. See `newton_system.py` for the three.

The estimates are seconds for one Newton step. They follow from sizes alone, so all ranks and all runs choose alike.
"""

import math
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from dcocp.compiler import all_at_once, system
from dcocp.compiler import graph as g
from dcocp.compiler.library import memory_limit
from dcocp.compiler.solves import SolveNode
from dcocp.tape.dense_model import PER_PRODUCT, dense_cost, sweep_cost

if TYPE_CHECKING:
    from dcocp.tape.functional import Functional

USUAL_STEPS = 25  # which share the matrices of a linear-quadratic F
MOST_SWEEPS = 300  # that a dense step may be worth; the methods without a factorisation take thousands in all
PASSES_OVER_J = 20  # in a step's solves and products
PER_JACOBIAN_ENTRY = 5e-10  # in one of them

# The sparse route. By dimension: the factor and the power of the state's unknowns in a factorisation's seconds.
FACTORISING = {1: (5e-6, 1.0), 2: (2e-7, 1.5), 3: (3e-8, 2.0), 4: (1e-7, 2.0)}
PER_NODE = 3e-3  # to bring a step of the model into the system
REFINING_SWEEPS = 5
# Quantities with no sparse Jacobian, such as integrals, get dense rows. Each costs an adjoint solve, and fill.
MOST_DENSE_ROWS = 200
MOST_DENSE_ENTRIES = 2 * 10**7  # for each rank

ALL_AT_ONCE_SWEEPS = 15  # that a step is worth, with a good preconditioner
CYCLES_IN_A_SOLVE = 10  # of an iterative solver; the preconditioner takes only one
LEAD = 2  # the factor by which it has to beat a factorisation


class Way(Enum):
    DENSE = auto()
    SPARSE = auto()
    ALL_AT_ONCE = auto()


class Route(NamedTuple):
    """The one that is taken, whether all rows of J can be in it, and how many ordinary sweeps a step is worth.

    One that `starts_all_at_once`, but has another way, keeps that for when the iteration is slow.
    """

    way: Way
    holds_constraints: bool
    sweeps: float
    starts_all_at_once: bool = False


def cheapest_route(F: "Functional") -> Route | None:
    """A factorisation is as good for any problem, so the iteration has to be far cheaper, and to suit it."""
    sweeps = F.engine
    ranks = F.layout.comm.size
    dense = Route(Way.DENSE, True, _dense_step(F) / sweep_cost(sweeps))
    if len(sweeps.storage.segments) > 1 or not system.is_assembled(sweeps.nodes):
        return dense if dense.sweeps <= MOST_SWEEPS else None
    rows = _dense_rows(sweeps.graph)
    holds = rows <= MOST_DENSE_ROWS and rows * F.layout.size <= MOST_DENSE_ENTRIES * ranks
    iterated = Route(Way.ALL_AT_ONCE, holds, _all_at_once_step(F), starts_all_at_once=True)
    rival = LEAD * iterated.sweeps if holds and _suits_the_iteration(F) else math.inf
    if system.is_affordable(sweeps.nodes, ranks):
        cost = _sparse_step(F, rows) / sweep_cost(sweeps)
        sparse = Route(Way.SPARSE, holds, min(cost, rival), starts_all_at_once=rival < cost)
        return dense if dense.sweeps <= (sparse.sweeps if holds else MOST_SWEEPS) else sparse
    if dense.sweeps <= min(rival, MOST_SWEEPS):
        return dense
    return iterated if math.isfinite(iterated.sweeps) else None


def _suits_the_iteration(F: "Functional") -> bool:
    """That needs a convex quadratic cost of fields, under constraints. In 2D a factorisation grows no faster."""
    has_numbers = any(field.is_real for field in F.layout.fields)
    is_convex_quadratic = F.linear_quadratic and F.plus(None).convex
    is_beyond_2d = system.extent_of(F.engine.nodes)[0] > 2
    return is_convex_quadratic and is_beyond_2d and bool(F.engine.quantities) and not has_numbers


def _all_at_once_step(F: "Functional") -> float:
    """Return the sweeps that it is worth. They are infinite if its matrices do not fit."""
    sweeps = F.engine
    if all_at_once.memory_for(sweeps.nodes) > memory_limit() - sweeps.storage.size:
        return math.inf
    is_direct = all(node.jacobian.family.options.direct for node in sweeps.nodes if isinstance(node, SolveNode))
    return ALL_AT_ONCE_SWEEPS / (1 if is_direct else CYCLES_IN_A_SOLVE)


def _dense_rows(graph: g.Graph) -> int:
    """Count the quantities' entries that are numbers, or that the control reaches only through a number."""
    sparse = set(graph.controls)
    for step in graph.steps:
        is_matrix = isinstance(step, g.Linear | g.Assembly) and not sparse.isdisjoint(step.inputs)
        if step.output.space is not None and (is_matrix or isinstance(step, g.Solve)):
            sparse.add(step.output)
    return sum(1 if x.space is None else x.space.dim() for x in graph.quantities if x not in sparse)


def _dense_step(F: "Functional") -> float:
    n = F.layout.size
    matrices = dense_cost(F)
    if math.isinf(matrices):
        return math.inf
    rows = F.layout.sum(len(F.engine.flat())) / F.layout.comm.size
    solving = PER_PRODUCT * n**2 * (rows + n) / 2 + PASSES_OVER_J * PER_JACOBIAN_ENTRY * rows * n
    return matrices / (USUAL_STEPS if F.linear_quadratic else 1) + solving


def _sparse_step(F: "Functional", dense_rows: int) -> float:
    sweeps = F.engine
    dimension, unknowns = system.extent_of(sweeps.nodes)
    factor, power = FACTORISING[dimension]
    # A number may act on every node, and then fills a column as a dense row does.
    filled = dense_rows + sum(field.spaces[0].value_size for field in F.layout.fields if field.is_real)
    factorising = (factor * unknowns**power + PER_PRODUCT * unknowns * filled**2) / F.layout.comm.size
    matrices = PER_NODE * sum(node.output.space is not None for node in sweeps.nodes) + dense_rows * sweep_cost(sweeps)
    return matrices / (USUAL_STEPS if F.linear_quadratic else 1) + factorising + REFINING_SWEEPS * sweep_cost(sweeps)
