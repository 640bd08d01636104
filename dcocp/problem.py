"""The control problem, as the user sees it."""

import copy
import logging
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import firedrake as fd

from dcocp.aliases import Array, Expression, FileName, FunctionSpace, Measure, Nest, Options
from dcocp.beta import critical, discrepancy
from dcocp.checks import pitfalls, screen
from dcocp.checks.check import Check, check
from dcocp.constraint import Constraint, listed
from dcocp.constraints.nodal import ConstraintSet
from dcocp.dc.accuracy import Accuracy, Adaptive
from dcocp.dc.extrapolation import Anderson, Extrapolation
from dcocp.dc.method import Method
from dcocp.errors import SolveFailure, flag, function, instance, kind_of, number
from dcocp.interrupts import Stop
from dcocp.path import Path, sweep
from dcocp.penalties.base import Penalty
from dcocp.penalties.regulariser import Regulariser
from dcocp.result import GLOBAL, Result, derivatives
from dcocp.solving import certifying, monitor
from dcocp.solving.solve import solve
from dcocp.space import Control, Layout
from dcocp.state import Callback, Task, now
from dcocp.subproblem.options import Tao
from dcocp.subproblem.solver import InnerSolver
from dcocp.table import Summary
from dcocp.tape.hooks import untaped
from dcocp.tape.originals import ModelFunction, Original
from dcocp.tape.parameters import Parameters
from dcocp.tape.users_tape import UsersTape, space_of
from dcocp.verdict import kkt
from dcocp.verdict.certificate import Certificate

if TYPE_CHECKING:
    from pyadjoint import ReducedFunctional

logger = logging.getLogger("dcocp")
SETTINGS = ("alpha", "penalty", "bounds", "reference", "measure")
STANDARD = Method(1e-8, 500, Anderson(), Adaptive(), "relative")  # for the solves that the user does not see
BoundPair = tuple[Nest[Expression | None], Nest[Expression | None]]
Initial = Nest[Expression] | Result | str | None


class ControlProblem(Summary):
    """Minimise f(u) = F(u) + alpha/2 ||u - reference||^2 + penalty(u) over lower <= u <= upper.

    The model is taped once, here, and its data is copied: changing a ``Function`` or ``Constant`` later does
    not change this problem. Data that is to change goes into `parameters`. Norms use the lumped weights of `space`
    on `measure`.

    Parameters
    ----------
    model : callable
        ``model(u)`` is plain Firedrake. It returns the cost F(u), or the cost and the state, which is a
        ``Function`` or a dict or list of them.
    space : FunctionSpace, list or dict
        The control's space: a nodal one such as DG0 or CG2, a Real one for numbers, or a mixed one. A list has one
        space for each time step, and a dict names several controls; the model gets its Functions in the same shape.
        With a dict, each setting below may be a dict too; with a mixed space, a dict by the parts' places.
    alpha : float
        At least 0.
    penalty : Penalty, optional
        One, or a sum such as ``L1(a) + TV(b)``.
    bounds : (lower, upper), optional
        Each is a number, a UFL expression, a ``Function`` or None. A list has one for each time step or,
        without time steps, for each component.
    reference : float, UFL expression or Function
    measure : Measure or Form
        Where the control acts, such as ``dx(3)`` or ``ds(1)``. ``dt * dx(mesh)`` gives it a density.
    constraints : list of Constraint, optional
        Bounds on numbers and fields that depend on the control, such as a volume or the state.
    parameters : dict, optional
        Data that `replace` can change with no new run of the model, which gets it as keywords: ``model(u, start=...)``.
        Each value is a ``Function``, a number, or a list of them. The model gets a number as a Real ``Function``.
    solver_parameters : dict, optional
        Replaces the options of the model's linear solves on the compiled path.
    verify : bool
        Whether each result and certificate is confirmed by a plain run of the model, in value and in slope.
    """

    @untaped()
    def __init__(
        self,
        model: Callable[..., float | tuple[float, Nest[fd.Function]]],
        space: Nest[FunctionSpace],
        *,
        alpha: float | dict[str, float],
        penalty: Penalty | dict[str, Penalty | None] | None = None,
        bounds: BoundPair | dict[str, BoundPair | None] | None = None,
        reference: Nest[Expression] = 0,
        measure: Nest[Measure] = fd.dx,
        constraints: Iterable[Constraint] | None = None,
        parameters: dict[str, Nest[fd.Function | float]] | None = None,
        solver_parameters: Options | None = None,
        verify: bool = True,
    ) -> None:
        function("model", model, "model(u) that returns the cost")
        layout = Layout(space, measure)
        regulariser = Regulariser(layout, alpha=alpha, penalty=penalty, bounds=bounds, reference=reference)
        start = layout.nodal(layout.extend(regulariser.sparsest()))
        original = ModelFunction(model, layout.functions, start, Parameters.of(parameters, layout.spaces[0].mesh()))
        self._build(original, regulariser, listed(constraints), solver_parameters, verify)

    @classmethod
    @untaped()
    def from_reduced_functional(
        cls,
        rf: "ReducedFunctional",
        *,
        state: Nest[fd.Function] | None = None,
        alpha: float | dict[str, float],
        penalty: Penalty | dict[str, Penalty | None] | None = None,
        bounds: BoundPair | dict[str, BoundPair | None] | None = None,
        reference: Nest[Expression] = 0,
        measure: Nest[Measure] = fd.dx,
        constraints: Iterable[Constraint] | None = None,
        solver_parameters: Options | None = None,
        verify: bool = True,
    ) -> "ControlProblem":
        """Build the problem from a pyadjoint ``ReducedFunctional``, whose tape is copied and left unchanged.

        Parameters
        ----------
        rf : ReducedFunctional
            F. Several controls count as the time steps of one, unless a setting is a dict, their shapes differ
            or only some are Real: then they are separate controls, known by their Functions' names.
        state : Function, list or dict, optional
            The taped Functions to report as the state.
        alpha, penalty, bounds, reference, measure, constraints, solver_parameters, verify
            As in `ControlProblem`. Results are confirmed by pyadjoint's own replay of `rf`.

        Returns
        -------
        ControlProblem
        """
        layout = Layout(space_of(rf, [alpha, penalty, bounds, reference, measure]), measure)
        regulariser = Regulariser(layout, alpha=alpha, penalty=penalty, bounds=bounds, reference=reference)
        self = cls.__new__(cls)
        self._build(UsersTape(rf, state, layout.nesting), regulariser, listed(constraints), solver_parameters, verify)
        return self

    def _build(
        self,
        original: Original,
        regulariser: Regulariser,
        constraints: list[Constraint],
        options: Options | None,
        verify: bool,
    ) -> None:
        self._regulariser = regulariser
        self._verify = flag("verify", verify)
        options = _options(options)
        self._lower_bounds: WeakKeyDictionary[Result, float] = WeakKeyDictionary()  # that solves have proved
        original = original.with_quantities([each.quantity for each in constraints]) if constraints else original
        with monitor.progress(regulariser.layout, None, "Building"):
            self._functional = screen.taped(original, regulariser, options)
        self._constraints = ConstraintSet(constraints, regulariser.layout.comm, self._functional.quantity_spaces)
        screen.screen(self._functional, regulariser)
        screen.screen_parameters(self._functional, regulariser)
        pitfalls.warn_of_loose_bounds(regulariser)
        self._functional = pitfalls.with_kinks(self._functional, regulariser)
        self._describe()

    @untaped()
    def replace(self, **changes: Any) -> "ControlProblem":
        """Return a new problem that shares this one's tape and factorisations.

        Parameters
        ----------
        **changes
            Any of `alpha`, `penalty`, `bounds`, `reference`, `measure`, `constraints`, `parameters`,
            `solver_parameters` and `verify`. `parameters` need hold only those that change. New solver parameters
            need new factorisations, and new quantities a new run of the model.

        Returns
        -------
        ControlProblem
        """
        if unknown := set(changes) - {*SETTINGS, "constraints", "parameters", "solver_parameters", "verify"}:
            raise TypeError(
                f"replace cannot change {min(unknown)!r}. It takes {', '.join(SETTINGS)}, "
                "constraints, parameters, solver_parameters and verify. The model's own data changes by "
                "parameters={name: value}; for anything else build a new ControlProblem."
            )
        other = copy.copy(self)
        F = self._functional
        other._lower_bounds = WeakKeyDictionary()
        other._verify = flag("verify", changes.get("verify", self._verify))
        other._regulariser = self._regulariser.replace(**{name: changes[name] for name in SETTINGS if name in changes})
        if changes.get("parameters") is not None:
            try:
                F = F.with_parameters(F.parameters.replaced(changes["parameters"]))
            except SolveFailure as failure:
                raise ValueError(f"The model cannot be solved with these parameters. {failure} Pass others.") from None
        if "solver_parameters" in changes:
            F = F.with_solver(_options(changes["solver_parameters"]))
        if "constraints" in changes:
            constraints = listed(changes["constraints"])
            F = screen.with_quantities(F, self._regulariser, [each.quantity for each in constraints])
            other._constraints = ConstraintSet(constraints, F.layout.comm, F.quantity_spaces)
        other._functional = F.on(other._regulariser.layout)
        if changes:
            pitfalls.warn_of_loose_bounds(other._regulariser, self._regulariser)
            other._functional = pitfalls.with_kinks(other._functional, other._regulariser, self._functional.kinks)
            other._describe()
        return other

    @untaped()
    def solve(
        self,
        initial: Initial = None,
        *,
        tol: float = 1e-8,
        max_iterations: int = 500,
        extrapolation: Extrapolation | None = Anderson(),
        accuracy: Accuracy = Adaptive(),
        inner: InnerSolver = Tao(),
        stopping: str = "relative",
        callback: Callback | None = None,
        progress: bool | None = None,
        checkpoint: FileName | None = None,
        time_limit: float | None = None,
    ) -> Result:
        """Find a critical point of f by I-ADCA.

        Parameters
        ----------
        initial : float, UFL expression, Function, Result or "relaxation", optional
            The start, which is clipped to the bounds. It may live on another mesh. "relaxation" starts from the
            rounded minimiser of F plus the convex envelope of the rest, which for a convex F is nearly the global
            minimum; among a few actuators, steps or groups, branch and bound finds that exactly. The default is zero,
            or with `L0` and `Levels` "relaxation".
        tol : float
            Stop when ||u^{k+1} - w^k|| <= tol ||u^{k+1}||, and eps is small enough for that to be sure. If u is nearer
            to `reference` or to its bounds than to zero, that distance stands for its norm.
        max_iterations : int
        extrapolation : None, Nesterov, HeavyBall, Anderson, Boost or your own Extrapolation
            Step 1.
        accuracy : Adaptive or Fixed
            Step 4.
        inner : Tao or ActiveSet
            Step 3.
        stopping : {"relative", "paper"}
            "paper" stops when ||u^{k+1} - u^k|| <= tol max(||u^k||, 1).
        callback : callable, optional
            ``callback(record, control)`` runs after each iteration, with that row of the history and a copy
            of the control. If it returns true, the solve stops. Within a long iteration it also runs after every
            fifth step of the interior point method, with a row for that step's point, whose `gap` is NaN.
        progress : bool, optional
            Whether to show a bar. By default there is one in terminals and notebooks.
        checkpoint : str or Path, optional
            A file to save to after each iteration. If it exists, the solve resumes from it, not from `initial`.
        time_limit : float, optional
            Wall-clock seconds for this call, the search for a start included. When they are over, the solve evaluates
            its best point and ends as "time_limit". Branch and bound and the exchanges may use most of them.

        Returns
        -------
        Result
            Also after Ctrl-C or a failed PDE solve, with the best iterate and a status that says so.
        """
        method = Method(tol, max_iterations, extrapolation, accuracy, stopping)
        instance("inner", inner, InnerSolver, "Tao() or ActiveSet()")
        if callback is not None:
            function("callback", callback, "callback(record, control)")
        stop = Stop(self._regulariser.layout.comm, _seconds(time_limit))
        task = self._task(method, inner, stop, callback)
        if isinstance(initial, Result) and initial.converged:
            task = replace(task, first_multipliers=self._constraints.entries_of(initial.multipliers))
        result = solve(task, None if initial is None else _data(initial), checkpoint, progress)
        is_from_relaxation = isinstance(initial, str) or (initial is None and self._regulariser.jumps)
        has_searched = is_from_relaxation and checkpoint is None and result.converged
        is_best = has_searched or result.optimality == GLOBAL
        if is_best and math.isfinite(result.lower_bound):
            self._lower_bounds[result] = result.lower_bound
        return result

    def _task(self, method: Method, inner: InnerSolver, stop: Stop, callback: Callback | None = None) -> Task:
        F = self._functional
        return Task(F, self._regulariser, self._constraints, method, inner, stop, now(F), self._verify, callback)

    def _feasible(self, name: str, u: Nest[Expression] | Result) -> Control | None:
        layout = self._regulariser.layout
        values = self._regulariser.feasible(layout.values(name, _data(u), any_mesh=True))
        return None if values is None else Control(layout, values)

    def _within_bounds(self, result: Result | Nest[fd.Function]) -> Control:
        if (u := self._feasible("result", result)) is None:
            raise ValueError("result breaks this problem's bounds. Pass a result of this problem.")
        return u

    @untaped()
    def objective(self, u: Nest[Expression] | Result) -> float:
        """Return f(u), which is infinite outside the bounds. Constraints play no part.

        Parameters
        ----------
        u : float, UFL expression, Function or Result
        """
        if (control := self._feasible("u", u)) is None:
            return math.inf
        self._functional.reset()
        return self._functional.value(control) + self._regulariser.value(control.values)

    @untaped()
    def gradient(self, u: Nest[Expression] | Result) -> Nest[fd.Function]:
        """Return the gradient of F alone at u, in the L2 inner product with the lumped weights of `measure`.

        Parameters
        ----------
        u : float, UFL expression, Function or Result
            It need not lie within the bounds.

        Returns
        -------
        Function, list or dict
            In the control's shape, and zero off the measure.
        """
        layout = self._regulariser.layout
        self._functional.reset()
        gradient = self._functional.gradient(Control(layout, layout.values("u", _data(u), any_mesh=True)))
        return layout.nest(layout.extend(gradient))

    @untaped()
    def critical_beta(self) -> float:
        """Return the smallest L1 weight at which zero is a critical point: max |grad F(0) - alpha reference|.

        Directions that the bounds forbid do not count. Where they exclude zero, the nearest bound stands for it.
        For a `Group` it is the weight of the groups' sizes, and for `TV` the beta from which the control is constant.
        In a sum it is that of the first term, with the others as they are. Constraints play no part.

        It is about the terms that `path` sweeps, so for a beta that varies it is the factor on that. It costs a solve
        for `TV`, or if those terms leave a part of the control free. If no beta is enough, that is an error.
        """
        return self._critical_beta(math.inf)

    def _critical_beta(self, seconds: float) -> float:
        F = self._functional
        stop = Stop(F.layout.comm, seconds)

        def minimiser(regulariser: Regulariser) -> Array:
            task = Task(F, regulariser, ConstraintSet([], F.layout.comm, []), STANDARD, Tao(), stop, now(F))
            result = solve(task, 0)
            if result.status == "interrupted":
                raise KeyboardInterrupt
            if not result.converged:
                raise RuntimeError(
                    "critical_beta needs the best control for a very large beta, and that solve ended as "
                    f'"{result.status}". {result.message} Mend that, or choose beta by a path.'
                )
            return F.layout.values("control", result.control)

        return critical.critical_beta(F, self._regulariser, minimiser)

    @untaped()
    def check(self) -> Check:
        """Run Taylor tests on F, and compare the compiled path with replay, and F with a run of the model itself.

        The penalty is tested too: its subgradient and its value against its h, and that h is convex.

        Returns
        -------
        Check
            With ``passed``, and the figure of each test.
        """
        return check(self._functional, self._regulariser)

    @untaped()
    def kkt_residual(self, result: Result | Nest[fd.Function]) -> kkt.KKTResidual:
        """Return the paper's residual eta of the optimality system. It needs the compiled path.

        Parameters
        ----------
        result : Result or Function

        Returns
        -------
        KKTResidual
            With ``state``, ``adjoint``, ``stationarity``, ``complementarity``, and their maximum ``eta``.
        """
        if self._constraints:
            raise ValueError("kkt_residual does not take constraints. Read result.stationarity and result.violation.")
        return kkt.kkt_residual(self._functional, self._regulariser, self._within_bounds(result))

    @untaped()
    def certify(self, result: Result | Nest[fd.Function]) -> Certificate:
        """Prove a lower bound on the discrete problem's global minimum.

        This needs a convex F, and penalties that dcocp ships. Otherwise the certificate claims nothing.

        Parameters
        ----------
        result : Result or Function

        Returns
        -------
        Certificate
            With ``lower_bound``, ``objective``, their difference ``gap``, ``reason``, ``verified`` and ``pde_solves``.
        """
        known = self._lower_bounds.get(result) if isinstance(result, Result) else None
        method = Method(certifying.CERTIFIED_TOL, 0, None, Adaptive(), "relative")
        task = self._task(method, Tao(), Stop(self._regulariser.layout.comm))
        return certifying.certificate(task, self._within_bounds(result), known)

    @untaped()
    def path(
        self,
        betas: Iterable[float] | None = None,
        initial: Initial = None,
        *,
        misfit: float | None = None,
        time_limit: float | None = None,
        **options: Any,
    ) -> Path:
        """Solve for each beta in turn, on one factorisation, starting each solve from the one before.

        Parameters
        ----------
        betas : sequence of float
            Each replaces the penalty's beta, or scales one that varies in space. For a `SupportBudget`, the shares
            or the counts. In a sum they go to the first term.
        initial : optional
            The first start. With "relaxation", the default for `L0`, every solve starts from its own relaxation.
        misfit : float, optional
            In place of `betas`, search for the largest beta at which F is at most this, to 1 %: the discrepancy
            principle. For a `SupportBudget`, the least share or count. The chosen result comes last. If no beta reaches
            the misfit there is a warning, and the last result is the one that came nearest.
        time_limit : float, optional
            Wall-clock seconds for the whole path. The solve that meets the limit is its last.
        **options
            Passed to `solve`, except `checkpoint`.

        Returns
        -------
        Path
            A sequence of results, with a ``table`` and a ``plot()``. After Ctrl-C it holds those solved so far.
        """
        if (betas is None) == (misfit is None):
            raise TypeError("path needs one of betas and misfit. Pass a list of numbers, or misfit=... to search.")
        if not self._regulariser.swept_terms():
            raise ValueError("path needs a penalty with a number to sweep, such as L1(0). Or loop over replace.")
        if options.get("checkpoint") is not None:
            raise ValueError("checkpoint holds one solve, not a path. Save the path's results one by one.")

        afresh = isinstance(initial, str) or (initial is None and self._regulariser.jumps)

        deadline = time.monotonic() + _seconds(time_limit)

        def left() -> float:
            return max(deadline - time.monotonic(), 0.0)

        def solve(beta: float, previous: Result | None) -> Result:
            problem = self.replace()
            problem._regulariser = self._regulariser.swept(beta)
            return problem.solve(initial if previous is None or afresh else previous, time_limit=left(), **options)

        if misfit is not None:
            return self._searched(number("misfit", misfit), solve, left())
        if not isinstance(betas, Iterable) or isinstance(betas, str):
            raise TypeError(f"betas is {kind_of(betas)}. Pass a list of numbers.")
        betas = [number("betas", beta, at_least=0) for beta in betas]
        if not betas:
            raise ValueError("betas is empty. Pass at least one number.")
        for beta in betas:
            self._regulariser.swept(beta)  # to refuse a bad one before any solve
        return sweep(betas, solve)

    def _searched(self, misfit: float, solve: discrepancy.SolveAt, seconds: float) -> Path:
        scale = discrepancy.scale(self._regulariser, lambda: self._critical_beta(seconds), bool(self._constraints))
        search = discrepancy.BetaSearch(misfit, scale, solve)
        search.run()
        results, verdict = search.outcome()
        if not search.has_succeeded and self._regulariser.layout.comm.rank == 0:
            logger.warning("%s", verdict)
        return Path(list(results), list(results.values()), misfit, verdict)

    def _describe(self) -> None:
        """Take the reductions that the summary needs now, so that one rank can print it alone."""
        layout = self._regulariser.layout
        self._settings = {
            "control": f"{layout.size} unknowns on a measure of {sum(field.volume for field in layout.fields):.6g}",
            **self._regulariser.describe(),
            **({"constraints": self._constraints.describe()} if self._constraints else {}),
        }

    def _facts(self) -> dict[str, str]:
        F = self._functional
        kind = ["convex"] * F.convex + ["quadratic"] * F.quadratic
        return {
            **self._settings,
            **{f"changing {name}": F.cost_of_changing(name) for name in F.parameters.values},
            "F": " and ".join(kind) + ("" if F.convex else ", " * F.quadratic + "not known to be convex"),
            "derivatives": derivatives(F.reason),
        }


def _data(u: Initial) -> Nest[Expression] | str:
    return u.control if isinstance(u, Result) else 0 if u is None else u


def _seconds(time_limit: float | None) -> float:
    is_none = time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf)
    return math.inf if is_none else number("time_limit", time_limit, at_least=0)


def _options(solver_parameters: Options | None) -> Options | None:
    return (
        instance("solver_parameters", solver_parameters, dict, "a dict of PETSc options") if solver_parameters else None
    )
