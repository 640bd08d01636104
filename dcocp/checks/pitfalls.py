"""Warnings of what a user may not have meant: kinks, bounds that hold only at nodes, repeats and measures."""

import logging
import sys
import traceback
import warnings
from collections.abc import Sequence

import firedrake as fd
import numpy as np

from dcocp.elements import has_positive_basis
from dcocp.penalties.regulariser import Regulariser
from dcocp.space.nests import leaves
from dcocp.tape.facets import only_on_facets
from dcocp.tape.functional import Functional

logger = logging.getLogger("dcocp")

SURPRISING_WEIGHT = 20.0  # of a number, or its inverse: on a mesh nearer to the unit size, the default passes
BETWEEN_NODES = (
    "Between them the control can pass its bounds by a third of their range, or more. These spaces keep bounds "
    "everywhere: DG0, CG1, DG1 with variant='equispaced', and CG2 in triangles and tetrahedra."
)


def with_kinks(F: Functional, regulariser: Regulariser, known: Sequence[str] = ()) -> Functional:
    """Return F with the kinks that lie within the bounds. Warn of them, unless all are `known` already."""
    zero = np.zeros_like(F.layout.weights)
    F = F.within(zero + regulariser.lower, zero + regulariser.upper)
    if set(F.kinks) - set(known) and F.layout.comm.rank == 0:
        logger.warning("%s", F.kink_advice)
    return F


def warn_of_loose_bounds(regulariser: Regulariser, before: Regulariser | None = None) -> None:
    """Warn of each field that may leave its bounds between the nodes, unless it could `before` too."""
    known = [] if before is None else _loosely_bounded(before)
    for name, element in _loosely_bounded(regulariser).items():
        if name not in known:
            warnings.warn(f"{name} hold only at the nodes of {element}. {BETWEEN_NODES}", stacklevel=_users_level())


def _loosely_bounded(regulariser: Regulariser) -> dict[str, str]:
    finite = np.isfinite(regulariser.lower) | np.isfinite(regulariser.upper)
    found: dict[str, str] = {}
    for field, bounded in regulariser.layout.split(np.broadcast_to(finite, regulariser.layout.weights.shape)):
        if field.any(bounded):
            nodal = dict.fromkeys(V for V, basis in zip(field.spaces, field.bases, strict=True) if basis is None)
            found |= {field.label("bounds"): str(V.ufl_element()) for V in nodal if not has_positive_basis(V)}
    return found


def _users_level() -> int:
    """Return the stack level at which the caller's warning shows the user's own line."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return next((i for i, name in enumerate(modules, 1) if not name.startswith(("dcocp.", "contextlib"))), 1)


def warn_of_repeats(F: Functional) -> None:
    """A quantity that is computed from a list of states has their fault, so it is sought in the state too."""
    lists = {f"The list of constraints[{i}]": leaves(quantity) for i, quantity in enumerate(F.recording.quantities)}
    repeats = {name: [y.name for y in parts if y.repeated] for name, parts in lists.items()}
    if lists and not any(repeats.values()):
        repeats = {"The model's list of states": [y.name for y in F.recording.states if y.repeated]}
    for name, found in repeats.items():
        if found and F.layout.comm.rank == 0:
            logger.warning(
                "%s holds the same Function, %r, %d times, so only its last value is bounded. "
                "In a time loop, append a copy: y.copy(deepcopy=True).",
                name,
                found[0],
                found.count(found[0]),
            )


def warn_of_cell_measures(F: Functional) -> None:
    layout = F.layout
    first = 0
    for field in layout.fields:
        control = next(i for i, own in enumerate(layout.members) if first in own)
        part = next((key for key in field.path if isinstance(key, int)), None)
        first += len(field.spaces)
        if field.on_facets or field.is_real:
            continue
        if only_on_facets(F.recording, control, part) and layout.comm.rank == 0:
            logger.warning(
                "The model uses %s only on facets, but its measure is dx. Pass measure=ds(...).",
                field.key or "the control",
            )


def warn_of_heavy_numbers(regulariser: Regulariser) -> None:
    """By default a number weighs the mesh's area, which in SI units is seldom what a price is meant for."""
    layout = regulariser.layout
    for field, alpha, terms in zip(layout.fields, regulariser.alphas, regulariser.field_terms, strict=True):
        if not (field.is_real and field.measures[0] is fd.dx):
            continue
        prices = [term.penalty.beta for term in terms if term.penalty.is_swept and not term.penalty.adapts_beta]
        if not (alpha or any(field.any(np.asarray(price) > 0) for price in prices)):
            continue
        weight = field.max(field.weights)
        if not 1 / SURPRISING_WEIGHT < weight < SURPRISING_WEIGHT and layout.comm.rank == 0:
            logger.warning(
                "Each number of %(name)s weighs %(weight)g in the alpha term and the penalty: the size of the mesh. "
                "For a weight of 1, set %(measure)s to 1 / %(weight)g * dx(mesh). To keep it, set that to dx(mesh).",
                {"name": field.key or "the control", "weight": weight, "measure": field.label("measure")},
            )
