"""The relaxation under constraints. No stage's F is above the cost at a feasible control, so its bounds all hold."""

from contextlib import nullcontext

from dcocp.aliases import Array
from dcocp.interrupts import CtrlC
from dcocp.relaxation.relax import MOST_STEPS, Relaxation
from dcocp.relaxation.search import Observer, Search
from dcocp.solving.multipliers import Multipliers
from dcocp.space import Control
from dcocp.subproblem.options import Tao
from dcocp.subproblem.smooth import Smooth

MOST_STAGES = 12  # more would narrow the bound of a hard problem, at the price of a search each
MOST_REPAIRS = 40
NEGLIGIBLE = 10  # tolerances of the search: a stage that would change f by less is not worth its solves
STIFFER = 2  # gamma's growth in each repair


def relaxation(
    rule: Multipliers, u: Control, ctrl_c: CtrlC | None = None, observe: Observer | None = None
) -> Relaxation:
    """Find the relaxed problem's multipliers, for the rule to begin with. Return the relaxation of the last stage."""
    F = rule.F
    regulariser = rule.regulariser
    F.reset()
    curvature = Smooth(F).curvature(F.evaluate(u.copy()))
    smooth = Smooth(F.plus(rule.first_term), ctrl_c.poll if ctrl_c else lambda: None, moves_multipliers=True)
    search = Search(smooth, regulariser, smooth.F.evaluate(u.copy()), curvature)

    def gain(at: Control) -> float:
        return smooth.F.outer.gain(F.quantities(at))

    with Tao().prepared(smooth) as minimise, ctrl_c.heeded() if ctrl_c else nullcontext():
        for _ in range(MOST_STAGES):
            search.run(minimise, MOST_STEPS, observe, outer_gain=gain)
            term = rule.next_term(smooth.F.outer, search.at, NEGLIGIBLE * search.tolerance)
            if term is None:
                break
            smooth.change_to(F.plus(term))
    rule.first_term = smooth.F.outer
    return Relaxation(smooth.F, regulariser, search.at.values, search)


def repaired(rule: Multipliers, values: Array, ctrl_c: CtrlC) -> Array:
    """Move nodes across a penalty's jumps until I-ADCA, which cannot, is able to meet the constraints."""
    regulariser = rule.regulariser
    by_a_ray = rule.infeasibility.by_a_ray
    for _ in range(MOST_REPAIRS if regulariser.jumps else 0):
        u = Control(regulariser.layout, values)
        term = rule.first_term
        if ctrl_c.pressed or not by_a_ray(regulariser.held_at(values), u, term) or by_a_ray(regulariser, u, term):
            break
        rule.first_term = rule.term(term.next_multipliers(rule.F.quantities(u)), STIFFER * term.gammas)
        values = Relaxation(rule.F.plus(rule.first_term), regulariser).improve(values, ctrl_c)
    return values
