"""A solve of each kind, and the means to stop it at a chosen moment. A moment is one look at the requests to stop.

As a program, it gets SIGKILL at such a moment. Usage: stopped_solves.py KIND FILE MOMENT
"""

import functools
import os
import signal
import sys
from contextlib import contextmanager
from typing import NamedTuple

from firedrake import *
from helpers import Plate, state, total
from rods import Rod, means

import dcocp
from dcocp.interrupts import Stop


class Kind(NamedTuple):
    """`worse` is the share of f by which another path to the end may be worse: the start's gap, or tol."""

    problem: dcocp.ControlProblem
    options: dict
    worse: float


def design():
    """The best conductor for a plate that is cooled along one side, on a third of it."""
    plate = Plate(10)

    def model(rho):
        y = Function(plate.V)
        a = (1e-3 + rho**3) * inner(grad(TrialFunction(plate.V)), grad(plate.v)) * dx
        solve(a == plate.v * dx, y, DirichletBC(plate.V, 0, 1))
        return assemble(y * dx), y

    volume = dcocp.Constraint(total, upper=0.35)
    return plate.problem(model, alpha=0, penalty=dcocp.Levels([0, 1]), bounds=None, constraints=[volume])


def sparse(penalty, *constraints):
    return Plate(16).problem(alpha=1e-4, penalty=penalty, constraints=constraints)


CAP = dcocp.Constraint(state, upper=0.1)
RELAX = {"initial": "relaxation"}
KINDS = {
    "relaxation": lambda: Kind(sparse(dcocp.SupportBudget(0.2)), RELAX, 2e-3),
    "relaxation with a limit": lambda: Kind(sparse(dcocp.L0(1e-2), CAP), {}, 2e-3),
    "relaxation with TV": lambda: Kind(sparse(dcocp.MCP(4e-3, 5) + dcocp.TV(1e-5)), RELAX, 2e-3),
    "search": lambda: Kind(Rod(12).problem(alpha=1e-6, penalty=dcocp.SupportBudget(0.26), bounds=(0, 5)), RELAX, 1e-7),
    "infeasible search": lambda: Kind(
        Rod(6).problem(alpha=0, penalty=dcocp.Levels([0, 1]), constraints=[dcocp.Constraint(means, 0.01, 0.02)]), {}, 0
    ),
    "design": lambda: Kind(design(), {}, 0.15),
    "interior point": lambda: Kind(sparse(dcocp.L1(1e-3), CAP, dcocp.Constraint(total, 1, 1)), {}, 1e-7),
    "multipliers": lambda: Kind(sparse(dcocp.L1(1e-3), dcocp.Constraint(total, 1, 1)), {}, 1e-7),
}


@functools.cache
def kind(name):
    return KINDS[name]()


def ctrl_c(stop):
    signal.raise_signal(signal.SIGINT)


def run_out_of_time(stop):
    stop._deadline = 0.0


@contextmanager
def at_moment(moment, act):
    """Act at that moment. Yield a list that has an entry for each moment so far."""
    poll = Stop.poll
    moments = []

    def counted(stop):
        if len(moments) == moment:
            act(stop)
        moments.append(None)
        poll(stop)

    Stop.poll = counted
    try:
        yield moments
    finally:
        Stop.poll = poll


if __name__ == "__main__":
    problem, options, _ = kind(sys.argv[1])
    with at_moment(int(sys.argv[3]), lambda stop: os.kill(os.getpid(), signal.SIGKILL)):
        problem.solve(checkpoint=sys.argv[2], **options)
