"""Sparse, nonconvex PDE-constrained optimal control on Firedrake."""

try:
    import firedrake  # noqa: F401
except ModuleNotFoundError as error:
    raise ImportError(
        f"dcocp needs Firedrake 2026.10, and {error.name} is not installed in this Python. Activate your Firedrake "
        "environment (https://www.firedrakeproject.org/install.html), or use ./run in a checkout of dcocp, "
        "which builds one."
    ) from error
else:
    from dcocp.privates import check_installation

    check_installation()  # before any import that another Firedrake could break
    del check_installation

from dcocp.constraint import Constraint
from dcocp.dc.accuracy import Adaptive, Fixed
from dcocp.dc.extrapolation import Anderson, Boost, Extrapolation, HeavyBall, Nesterov
from dcocp.dc.iadca import iadca
from dcocp.dc.program import DCProblem
from dcocp.elliptic import elliptic
from dcocp.penalties.base import Penalty
from dcocp.penalties.budget import SupportBudget
from dcocp.penalties.concave import Concave
from dcocp.penalties.discrete import L0, Levels
from dcocp.penalties.folded import MCP, SCAD, CappedL1, LogSum, Lp
from dcocp.penalties.group import Group
from dcocp.penalties.norms import L1, L1MinusL2
from dcocp.penalties.variation import TV
from dcocp.problem import ControlProblem
from dcocp.result import Result, load
from dcocp.subproblem.options import ActiveSet, Tao

__version__ = "0.2.0"

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "TV",
    "ActiveSet",
    "Adaptive",
    "Anderson",
    "Boost",
    "CappedL1",
    "Concave",
    "Constraint",
    "ControlProblem",
    "DCProblem",
    "Extrapolation",
    "Fixed",
    "Group",
    "HeavyBall",
    "L1MinusL2",
    "Levels",
    "LogSum",
    "Lp",
    "Nesterov",
    "Penalty",
    "Result",
    "SupportBudget",
    "Tao",
    "elliptic",
    "iadca",
    "load",
]
