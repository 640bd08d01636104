"""How the control moves the constrained quantities."""

import numpy as np

from dcocp.aliases import Array, Mask
from dcocp.solving.limits import Limits
from dcocp.space import Control
from dcocp.tape.functional import Functional


def slope(F: Functional, limits: Limits, u: Control, entries: Array | Mask) -> float:
    """Return how much these entries respond to the control, along a push that is smooth but not special."""
    push = entries * np.random.default_rng(limits.comm.rank).uniform(0.5, 1.5, len(limits.weights))
    return F.layout.norm(F.pull_back(u, limits.weights * push)) / limits.norm(push)
