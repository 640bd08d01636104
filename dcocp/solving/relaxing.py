"""The relaxation under constraints. No stage's F is above the cost at a feasible control, so its bounds all hold."""

import math
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from dcocp.aliases import Array
from dcocp.interrupts import CtrlC
from dcocp.relaxation.certificate import Certificate, certify
from dcocp.relaxation.claims import obstacle
from dcocp.relaxation.relax import MOST_STEPS, Relaxation
from dcocp.relaxation.search import Search
from dcocp.solving.limits import Augmented
from dcocp.solving.multipliers import Multipliers
from dcocp.solving.outcome import verify_all
from dcocp.space import Control
from dcocp.subproblem.smooth import Smooth
from dcocp.subproblem.tao import Tao

MOST_STAGES, MOST_REPAIRS = 12, 40
NEGLIGIBLE = 10  # tolerances of the search: a stage that would change f by less is not worth its solves
STIFFER = 2  # gamma's growth in each repair
NEARLY_MET = 1e-5  # relative to its size: a control that violates a constraint by more gets no certificate


def relaxation(rule: Multipliers, ctrl_c: CtrlC | None = None) -> Relaxation:
    """Find the relaxed problem's multipliers. Return the relaxation of the last stage, to be solved and rounded."""
    regulariser = rule.regulariser
    rule.F.reset()
    u = Control(regulariser.layout, regulariser.sparsest())
    smooth = Smooth(rule.prepare(u), ctrl_c.poll) if ctrl_c else Smooth(rule.prepare(u))
    curvature = Smooth(rule.F).curvature(rule.F.evaluate(u.copy()))
    with Tao().prepared(smooth) as minimise, ctrl_c.heeded() if ctrl_c else nullcontext():
        for _ in range(MOST_STAGES):
            search = Search(smooth, regulariser, smooth.evaluate(u.copy()), curvature)
            search.run(minimise, MOST_STEPS)
            if not (F := rule.after(u := search.at, NEGLIGIBLE * search.tolerance)):
                break
            smooth.change_to(F)
    return Relaxation(smooth.F, regulariser, u.values)


def repaired(rule: Multipliers, values: Array, ctrl_c: CtrlC) -> Array:
    """Move nodes across a penalty's jumps until I-ADCA, which cannot, is able to meet the constraints."""
    regulariser = rule.regulariser
    for _ in range(MOST_REPAIRS if regulariser.jumps else 0):
        u = Control(regulariser.layout, values)
        if not rule.infeasible(regulariser.held_at(values), u) or rule.infeasible(regulariser, u):
            break
        rule.term = Augmented(rule.limits, rule.multipliers(u), STIFFER * rule.term.gammas)
        values = Relaxation(rule.F.plus(rule.term), regulariser).improve(values, ctrl_c)
    return values


def certificate(rule: Multipliers, u: Control, known: float | None, verify: bool) -> Certificate:
    """Certify a control within its bounds. `known` is the relaxation's bound, if it has been solved already."""
    F, regulariser, limits, solves = rule.F, rule.regulariser, rule.limits, rule.F.solves
    F.reset()
    reason, q = obstacle(rule.prepare(u), regulariser), F.quantities(u)
    violations = limits.largest(rule.beyond(u, limits.excess(q)))
    for i in np.flatnonzero(violations)[:1]:
        reason = f"the control violates {limits.each[i].name} by {violations[i]:.3g}"
    if reason:
        return Certificate(F.value(u) + regulariser.value(u.values), -math.inf, reason, F.solves - solves)
    if known is None:
        (relaxed := relaxation(rule)).solve()
        known = relaxed.lower_bound
    spent, found = F.solves - solves, certify(F, regulariser, u, known, partial(verify_all, rule) if verify else None)
    return replace(found, pde_solves=spent + found.pde_solves)
