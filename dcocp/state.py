"""What the phases of a solve pass on: the `Task`, which stays the same, and the `State`, of which each makes a new one.

A checkpoint holds the whole state but for its `bound` and how its searches ended, since no proof is read from a file.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import firedrake as fd

from dcocp.aliases import Array, Nest
from dcocp.checker.duality import Bound
from dcocp.checker.tangent import Witness
from dcocp.constraints.feasibility import Feasibility, Sensitivity
from dcocp.constraints.lagrangians import Augmented, Multipliers, Sides
from dcocp.constraints.nodal import ConstraintSet
from dcocp.dc.history import Record
from dcocp.dc.iterates import Iterates
from dcocp.dc.method import Method
from dcocp.dc.stopping import INTERRUPTED, OUT_OF_TIME, Ending
from dcocp.interrupts import Stop
from dcocp.penalties.regulariser import Regulariser
from dcocp.relaxation.solver import RelaxedPoint
from dcocp.space import Control
from dcocp.space.metric import Metric
from dcocp.subproblem.solver import InnerSolver
from dcocp.subproblem.sr1 import LowRank
from dcocp.tape.functional import Functional

Callback = Callable[[Record, Nest[fd.Function]], bool | None]


class Work(NamedTuple):
    pde_solves: int = 0
    seconds: float = 0.0


class Progress(NamedTuple):
    """Where I-ADCA is. `rho` and `curvature` are the damping's, and `betas` those of the fields' budgets.

    If it has stopped inside an iteration, `reached` is the best point of that one's subproblem.
    """

    iterates: Iterates
    rho: float
    curvature: float
    betas: list[float | None]
    reached: Control | None = None


@dataclass(frozen=True)
class State:
    """A solve between two pieces of its work.

    Attributes
    ----------
    u : Control
        The best start so far, or the last iterate.
    steps : tuple of str
        Those of the start's plan that are left. The iterations begin once there are none.
    is_from_relaxation : bool
        Whether the start is not the user's own, but what initial="relaxation" stands for.
    holds_support : bool
        Whether a search or the start has chosen a budget's support, which the iterations then keep.
    relaxed : RelaxedPoint or None
        What the plan is to round: the minimiser, so far, of the relaxation or of f without its jumps.
    metric, sensitivity, multipliers
        The scales of the control and of the constraints, and the constraints' multipliers. None until they are set.
    progress : Progress or None
        That of the iterations, or of those that one of the plan's steps takes.
    hessian : LowRank or None
        What the iterations, or the relaxation's steps, have learnt of F's Hessian while they are under way.
    incumbent, incumbent_f : Control or None, and float
        The best control that seemed to be feasible. Its f is NaN unless this job's iterations have measured it.
    witness : Witness or None
        For the relaxation's bound.
    bound : Bound or None
        That of branch and bound.
    has_lost_proof : bool
        Whether an earlier job had proved more than its file could hold.
    ending : Ending or None
        How the solve proposes to end, once it does.
    solvers : tuple of str
        The methods that have run, for the result to name.
    remarks : tuple of str
        How the searches for a better choice have ended, for the result to say.
    is_exchanged : bool
        Whether the exchanges have compared the choice with all its neighbours, if only on the dense model.
    earlier : Work
        That of the jobs which this one resumes.
    """

    u: Control
    steps: tuple[str, ...] = ()
    is_from_relaxation: bool = False
    holds_support: bool = False
    relaxed: RelaxedPoint | None = None
    metric: Metric | None = None
    sensitivity: Sensitivity | None = None
    multipliers: Multipliers | None = None
    progress: Progress | None = None
    hessian: LowRank | None = None
    incumbent: Control | None = None
    incumbent_f: float = math.nan
    witness: Witness | None = None
    bound: Bound | None = None
    has_lost_proof: bool = False
    ending: Ending | None = None
    solvers: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    is_exchanged: bool = False
    earlier: Work = Work()

    @property
    def iterations(self) -> int:
        return self.progress.iterates.k if self.progress else 0

    @property
    def has_given_up_newton(self) -> bool:
        """Whether TAO first ran after the interior point method, which it does only if that has given up."""
        return ("interior point", "tao") in combinations(self.solvers, 2)

    def after(self, *solvers: str) -> "State":
        """Return the state once these methods have run too."""
        return replace(self, solvers=tuple(dict.fromkeys(self.solvers + solvers)))

    def remarking(self, sentence: str) -> "State":
        return replace(self, remarks=(*self.remarks, sentence))


@dataclass(frozen=True)
class Task:
    """The problem as the user gave it, and the arguments of one solve.

    Attributes
    ----------
    first_multipliers : ndarray or None
        Those of the result that is the start.
    keep : callable
        Is given each state from which the solve could resume.
    show : callable
        Is given the record of each iteration.
    began : Work
        F's count of solves, and the clock, when this job began.
    """

    F: Functional
    regulariser: Regulariser
    constraints: ConstraintSet
    method: Method
    inner: InnerSolver
    stop: Stop
    began: Work
    verify: bool = False
    callback: Callback | None = None
    first_multipliers: Array | None = None
    keep: Callable[[State], None] = field(default=lambda state: None)
    show: Callable[[Record], None] = field(default=lambda record: None)

    def work(self, state: State) -> Work:
        """Return that of the whole solve so far."""
        solves, seconds = now(self.F)
        return Work(
            state.earlier.pde_solves + solves - self.began.pde_solves,
            state.earlier.seconds + seconds - self.began.seconds,
        )

    def requested_ending(self) -> Ending | None:
        """Return the ending that Ctrl-C or the time limit calls for, if either does."""
        if not self.stop.is_requested:
            return None
        return INTERRUPTED if self.stop.pressed else OUT_OF_TIME

    @property
    def whole(self) -> Functional:
        """An F that is convex if the cost and all constraints are."""
        return self.F.plus(Sides(self.constraints)) if self.constraints else self.F

    def stage(self, state: State, u: Control | None = None) -> Regulariser:
        """Return the regulariser as I-ADCA has it: with the budgets' betas or support, and no jump in reach of u."""
        r = self.regulariser
        if state.holds_support:
            r = r.with_budgets_held()
        elif state.progress and r.has_budget:
            r = r.with_betas(state.progress.betas)
        return r.held_at((u or state.u).values)

    def cost(self, state: State) -> Functional:
        """Return F alone, in the state's metric."""
        return self.F if state.metric is None else self.F.measured_in(state.metric)

    def feasibility(self, state: State) -> Feasibility | None:
        if state.sensitivity is None:
            return None
        origin = self.regulariser.origin()
        return Feasibility(self.cost(state), self.constraints, origin, self.method.tol, state.sensitivity)

    def term(self, state: State) -> Augmented | None:
        """Return what the constraints add to the cost, for the state's multipliers."""
        feasibility = self.feasibility(state)
        return Augmented(feasibility, state.multipliers) if feasibility and state.multipliers else None


def now(F: Functional) -> Work:
    return Work(F.solves, time.perf_counter())
