"""The beta at which a penalty leaves nothing to choose."""

from dcocp.penalties.regulariser import Regulariser
from dcocp.space import Control
from dcocp.tape.functional import Functional


def critical_beta(F: Functional, regulariser: Regulariser) -> float:
    F.reset()
    return F.layout.max(regulariser.thresholds(F.gradient(Control(F.layout, regulariser.sparsest()))))
