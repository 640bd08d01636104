"""Finding a parameter that reaches the model in a way that the tape cannot follow, such as by .dat.data.

The tape would keep its first value for ever. So the model runs once more, with all parameters changed a little.
"""

import math
from contextlib import suppress

import firedrake as fd
import numpy as np

from dcocp.aliases import Array, Nest
from dcocp.checks import probe
from dcocp.errors import Refusal, SolveFailure
from dcocp.space import Control
from dcocp.space.entries import entries_of
from dcocp.space.nests import leaves
from dcocp.tape.functional import Functional
from dcocp.tolerances import SAFETY_FACTOR


def refuse_lost_parameters(F: Functional, u: Control) -> None:
    """Raise unless the tape follows a change of each parameter, at a control u that is not zero."""
    names = list(F.parameters.values)
    allowed = probe.refusable(F)
    together = _difference(F, u, names)
    if together <= allowed:
        return
    # No parameter is to blame for the difference at the first values.
    allowed = max(allowed, SAFETY_FACTOR * _difference(F, u, []))
    lost = [name for name in names if _difference(F, u, [name]) > allowed]
    if lost or together > allowed:
        which = " or ".join(f"parameters[{name!r}]" for name in lost or names)
        raise Refusal(
            f"The model reads {which} in a way that no tape can follow, so replace could not change it. Known causes: "
            ".dat.data, at(), an if, float() of an integral, or a solver that is kept from an earlier run. Put the "
            "Function itself into forms, assign and interpolate, or compute the value outside the model and pass that."
        )


def _difference(F: Functional, u: Control, names: list[str]) -> float:
    """Return how far the tape is from the model with these parameters changed, or NaN if it cannot bear that."""
    for sign in (1, -1):
        with suppress(SolveFailure, fd.ConvergenceError, ArithmeticError):
            return _largest_difference(F.with_parameters(F.parameters.disturbed(names, sign)), u)
    return math.nan


def _largest_difference(F: Functional, u: Control) -> float:
    """Return the largest relative difference in the cost, the state or a quantity."""
    space = F.layout
    theirs = F.plain_run(u.parts())
    u = F.evaluate(u.copy())
    found = [abs(theirs.cost - u.misfit) / (probe.size(F, u) or 1)]
    pairs = [(F.quantities(u), F.flat(theirs.quantities))]
    if theirs.state is not None:
        pairs.append((_flat(F.state(u)), _flat(theirs.state)))
    for mine, other in pairs:
        largest = space.max(abs(other))
        if largest > 0:
            found.append(space.max(abs(mine - other)) / largest)
    return max(found)


def _flat(state: Nest[fd.Function]) -> Array:
    return np.concatenate([np.empty(0), *map(entries_of, leaves(state))])
