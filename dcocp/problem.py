"""The control problem, as the user sees it."""

import copy
import dataclasses
import math
import os
from collections.abc import Callable, Iterable
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd

from dcocp.certificate import Certificate, certify
from dcocp.control import diagnostics, kkt, run
from dcocp.control.monitor import CtrlC
from dcocp.control.regulariser import NoPenalty, Regulariser
from dcocp.control.relaxation import Relaxation, obstacle
from dcocp.dc.accuracy import Accuracy, Adaptive
from dcocp.dc.extrapolation import Anderson, Extrapolation
from dcocp.dc.history import Record
from dcocp.dc.loop import Method
from dcocp.errors import flag, function, instance, kind_of, number
from dcocp.files.storage import destination
from dcocp.path import Path
from dcocp.penalties.budget import SupportBudget
from dcocp.result import Result, derivatives
from dcocp.space import Array, Layout
from dcocp.subproblem.solver import InnerSolver
from dcocp.subproblem.tao import Tao
from dcocp.table import Summary
from dcocp.tape.functional import Functional
from dcocp.tape.hooks import untaped
from dcocp.tape.originals import ModelFunction, UsersTape, controls_of

SETTINGS = ("alpha", "penalty", "bounds", "reference")


class ControlProblem(Summary):
    """Minimise f(u) = F(u) + alpha/2 ||u - reference||^2 + penalty(u) over lower <= u <= upper.

    The model is taped once, here, and its data is copied: changing a ``Function`` or ``Constant`` later does
    not change this problem. Norms use the lumped weights of `space` on `measure`.

    Parameters
    ----------
    model : callable
        ``model(u)`` is plain Firedrake. It returns the cost F(u), or the cost and the state, which is a
        ``Function`` or a dict or list of them.
    space : FunctionSpace, list or dict
        The control's space. A list has one space for each time step, and a dict names several controls; the
        model gets its Functions in the same shape. With a dict, each setting below may be a dict too.
    alpha : float
        At least 0.
    penalty : Penalty, optional
    bounds : (lower, upper), optional
        Each is a number, a UFL expression, a ``Function`` or None. A list has one for each time step or,
        without time steps, for each component.
    reference : float, UFL expression or Function
    measure : Measure or Form
        Where the control acts, such as ``dx(3)`` or ``ds(1)``. ``dt * dx(mesh)`` gives it a density.
    solver_parameters : dict, optional
        Replaces the options of the model's linear solves on the compiled path.
    verify : bool
        Whether each result and certificate is confirmed by a plain run of the model, in value and in slope.
    """

    @untaped()
    def __init__(
        self,
        model: Callable[[Any], Any],
        space: Any,
        *,
        alpha: Any,
        penalty: Any = None,
        bounds: Any = None,
        reference: Any = 0,
        measure: Any = fd.dx,
        solver_parameters: dict[str, Any] | None = None,
        verify: bool = True,
    ) -> None:
        function("model", model, "model(u) that returns the cost")
        self._set(
            Layout(space, measure),
            solver_parameters,
            verify,
            alpha=alpha,
            penalty=penalty,
            bounds=bounds,
            reference=reference,
        )
        layout = self._rest.layout
        original = ModelFunction(model, layout.nest, layout.extend(self._rest.sparsest()))
        self._model = Functional(original, original.record(), layout, solver_parameters)
        diagnostics.screen(self._model, self._rest)

    @classmethod
    @untaped()
    def from_reduced_functional(
        cls,
        rf: Any,
        *,
        state: Any = None,
        alpha: Any,
        penalty: Any = None,
        bounds: Any = None,
        reference: Any = 0,
        measure: Any = fd.dx,
        solver_parameters: dict[str, Any] | None = None,
        verify: bool = True,
    ) -> "ControlProblem":
        """Build the problem from a pyadjoint ``ReducedFunctional``, whose tape is copied and left unchanged.

        Parameters
        ----------
        rf : ReducedFunctional
            F. Several controls count as the time steps of one, unless a setting is a dict or their shapes
            differ: then they are separate controls, known by their Functions' names.
        state : Function, list or dict, optional
            The taped Functions to report as the state.
        alpha, penalty, bounds, reference, measure, solver_parameters, verify
            As in `ControlProblem`. Results are confirmed by pyadjoint's own replay of `rf`.

        Returns
        -------
        ControlProblem
        """
        controls = controls_of(rf)
        space: Any = [u.function_space() for u in controls]
        named = any(isinstance(setting, dict) for setting in (alpha, penalty, bounds, reference, measure))
        if named or len({u.ufl_shape for u in controls}) > 1:
            space = {u.name(): u.function_space() for u in controls}
            if len(space) < len(controls):
                raise ValueError("rf has two controls of one name. Give each Function its own, with name=.")
        elif len(controls) == 1:
            space = space[0]
        self = cls.__new__(cls)
        self._set(
            Layout(space, measure),
            solver_parameters,
            verify,
            alpha=alpha,
            penalty=penalty,
            bounds=bounds,
            reference=reference,
        )
        original = UsersTape(rf, state)
        self._model = Functional(original, original.record(), self._rest.layout, solver_parameters)
        diagnostics.screen(self._model, self._rest)
        return self

    def _set(self, layout: Layout, solver_parameters: Any, verify: bool, **settings: Any) -> None:
        _require_options(solver_parameters)
        self._verify = flag("verify", verify)
        self._given, self._rest = settings, Regulariser(layout, **settings)
        self._bounds: WeakKeyDictionary[Result, float] = WeakKeyDictionary()  # from initial="relaxation"

    @untaped()
    def replace(self, **changes: Any) -> "ControlProblem":
        """Return a new problem that shares this one's tape and factorisations.

        Parameters
        ----------
        **changes
            Any of `alpha`, `penalty`, `bounds`, `reference`, `measure`, `solver_parameters` and `verify`.
            New solver parameters need new factorisations.

        Returns
        -------
        ControlProblem
        """
        if unknown := set(changes) - {*SETTINGS, "measure", "solver_parameters", "verify"}:
            raise TypeError(
                f"replace cannot change {min(unknown)!r}. It takes {', '.join(SETTINGS)}, measure, "
                "solver_parameters and verify; for anything else build a new ControlProblem."
            )
        other, model = copy.copy(self), self._model
        settings = {name: changes[name] for name in SETTINGS if name in changes}
        other._given, other._bounds = self._given | settings, WeakKeyDictionary()
        other._verify = flag("verify", changes.get("verify", self._verify))
        if "measure" in changes:
            other._rest = Regulariser(Layout(model.layout.shape, changes["measure"]), **other._given)
        else:
            other._rest = self._rest.replace(**settings)
        if "solver_parameters" in changes:
            model = model.with_solver(_require_options(changes["solver_parameters"]))
        other._model = model.on(other._rest.layout)
        return other

    @untaped()
    def solve(
        self,
        initial: Any = None,
        *,
        tol: float = 1e-8,
        max_iterations: int = 500,
        extrapolation: Extrapolation | None = Anderson(),
        accuracy: Accuracy = Adaptive(),
        inner: InnerSolver = Tao(),
        stopping: str = "relative",
        callback: Callable[[Record, Any], bool | None] | None = None,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Result:
        """Find a critical point of f by I-ADCA.

        Parameters
        ----------
        initial : float, UFL expression, Function, Result or "relaxation", optional
            The start, which is clipped to the bounds; zero by default. It may live on another mesh.
            "relaxation" starts from the rounded solution of the relaxation behind `certify`.
        tol : float
            Stop when ||u^{k+1} - w^k|| <= tol ||u^{k+1}||, and eps is small enough for that to be sure.
        max_iterations : int
        extrapolation : None, Nesterov, HeavyBall, Anderson or Boost
            Step 1.
        accuracy : Adaptive or Fixed
            Step 4.
        inner : Tao or ActiveSet
            Step 3.
        stopping : {"relative", "paper"}
            "paper" stops when ||u^{k+1} - u^k|| <= tol max(||u^k||, 1).
        callback : callable, optional
            ``callback(record, control)`` runs after each iteration, with that row of the history and a copy
            of the control. If it returns true, the solve stops.
        progress : bool, optional
            Whether to show a bar. By default there is one in terminals and notebooks.
        checkpoint : str or Path, optional
            A file to save to after each iteration. If it exists, the solve resumes from it, not from `initial`.

        Returns
        -------
        Result
            Also after Ctrl-C or a failed PDE solve, with the best iterate and a status that says so.
        """
        method = Method(tol, max_iterations, extrapolation, accuracy, stopping)
        instance("inner", inner, InnerSolver, "Tao() or ActiveSet()")
        if callback is not None:
            function("callback", callback, "callback(record, control)")
        with CtrlC(self._rest.layout) as ctrl_c:
            path = None if checkpoint is None else destination("checkpoint", checkpoint, self._rest.layout.spaces)
            relaxation = self._relaxation(initial) if isinstance(initial, str) else None

            def start() -> Array:
                if relaxation:
                    return relaxation.solve(ctrl_c=ctrl_c)
                return self._rest.clip(self._values("initial", initial))

            result = run.solve(
                self._model, self._rest, start, method, inner, callback, progress, path, ctrl_c, self._verify
            )
        if relaxation and result.verified is not False and math.isfinite(relaxation.lower_bound):
            if result.converged and result.optimality != "global minimum":
                gap = result.objective - relaxation.lower_bound
                result = dataclasses.replace(
                    result, optimality=f"critical point, within {gap:.1e} of the global minimum"
                )
            self._bounds[result] = relaxation.lower_bound
        return result

    def _relaxation(self, initial: str) -> Relaxation:
        if initial != "relaxation":
            raise ValueError(f'initial is {initial!r}. Pass a Function, an expression, a number or "relaxation".')
        if reason := obstacle(self._model, self._rest):
            raise ValueError(f'initial="relaxation" is not possible, because {reason}. Pass a control to start from.')
        return Relaxation(self._model, self._rest)

    def _values(self, name: str, u: Any) -> Array:
        """Return a control, or a Result's control, at this problem's nodes."""
        u = u.control if isinstance(u, Result) else u
        return self._rest.layout.values(name, 0 if u is None else u, any_mesh=True)

    def _feasible(self, name: str, u: Any) -> Array | None:
        """Return a control's values, or None if it breaks the bounds by more than round-off."""
        values = self._values(name, u)
        clipped = self._rest.clip(values)
        largest = self._rest.layout.max
        return None if largest(abs(values - clipped)) > 1e-12 * largest(abs(values)) else clipped

    def _within_bounds(self, result: Any) -> Array:
        if (u := self._feasible("result", result)) is None:
            raise ValueError("result breaks this problem's bounds. Pass a result of this problem.")
        return u

    @untaped()
    def objective(self, u: Any) -> float:
        """Return f(u), which is infinite outside the bounds.

        Parameters
        ----------
        u : float, UFL expression, Function or Result
        """
        if (values := self._feasible("u", u)) is None:
            return math.inf
        self._model.reset()
        return self._model.value(values) + self._rest.value(values)

    @untaped()
    def critical_beta(self) -> float:
        """Return the smallest L1 weight at which zero is a critical point: max |grad F(0) - alpha reference|.

        Directions that the bounds forbid do not count. Where they exclude zero, the nearest bound stands for it.
        """
        self._model.reset()
        return self._rest.layout.max(self._rest.thresholds(self._model.gradient(self._rest.sparsest())))

    @untaped()
    def check(self) -> diagnostics.Check:
        """Run Taylor tests on F, and compare the compiled path with replay, and F with a run of the model itself.

        Returns
        -------
        Check
            With ``passed``, ``gradient_order``, ``hessian_order``, ``replay_error`` and ``rerun_error``.
        """
        return diagnostics.check(self._model, self._rest)

    @untaped()
    def kkt_residual(self, result: Any) -> kkt.KKTResidual:
        """Return the paper's residual eta of the optimality system. It needs the compiled path.

        Parameters
        ----------
        result : Result or Function

        Returns
        -------
        KKTResidual
            With ``state``, ``adjoint``, ``stationarity``, ``complementarity``, and their maximum ``eta``.
        """
        return kkt.kkt_residual(self._model, self._rest, self._within_bounds(result))

    @untaped()
    def certify(self, result: Any) -> Certificate:
        """Prove a lower bound on the discrete problem's global minimum.

        This needs a convex F, and `L1`, `L1MinusL2` or no penalty. Otherwise the certificate claims nothing.

        Parameters
        ----------
        result : Result or Function

        Returns
        -------
        Certificate
            With ``lower_bound``, ``objective``, their difference ``gap``, ``reason``, ``verified`` and ``pde_solves``.
        """
        known = self._bounds.get(result) if isinstance(result, Result) else None
        return certify(self._model, self._rest, self._within_bounds(result), known, self._verify)

    @untaped()
    def path(self, betas: Iterable[float], initial: Any = None, **options: Any) -> Path:
        """Solve for each beta in turn, on one factorisation, starting each solve from the one before.

        Parameters
        ----------
        betas : sequence of float
            Each replaces the penalty's beta.
        initial : optional
            The first start. With "relaxation", every solve starts from its own relaxation.
        **options
            Passed to `solve`, except `checkpoint`.

        Returns
        -------
        Path
            A sequence of results, with a ``table`` and a ``plot()``. After Ctrl-C it holds those solved so far.
        """
        if not isinstance(betas, Iterable) or isinstance(betas, str):
            raise TypeError(f"betas is {kind_of(betas)}. Pass a list of numbers.")
        betas, penalties = [number("betas", beta, at_least=0) for beta in betas], self._rest.penalties
        swept = [p for p in penalties if not isinstance(p, NoPenalty)]
        if not swept or any(isinstance(p, SupportBudget) or not isinstance(p.beta, float) for p in swept):
            raise ValueError(
                "path needs a penalty whose beta is one number, such as L1(0). For others, loop over replace."
            )
        if not betas:
            raise ValueError("betas is empty. Pass at least one number.")
        if options.get("checkpoint") is not None:
            raise ValueError("checkpoint holds one solve, not a path. Save the path's results one by one.")
        results: list[Result] = []
        for beta in betas:
            problem = self.replace()
            problem._rest = self._rest.with_penalties([p._with_beta(beta) if p in swept else p for p in penalties])
            try:
                results.append(
                    problem.solve(results[-1] if results and not isinstance(initial, str) else initial, **options)
                )
            except KeyboardInterrupt:
                break
            if results[-1].status == "interrupted":
                break
        return Path(betas[: len(results)], results)

    def _facts(self) -> dict[str, str]:
        layout, model = self._rest.layout, self._model
        kind = ["convex"] * model.convex + ["quadratic"] * model.quadratic
        return {
            "control": f"{layout.size} unknowns on a measure of {sum(c.volume for c in layout.controls):.6g}",
            **self._rest.describe(),
            "F": " and ".join(kind) + ("" if model.convex else ", " * model.quadratic + "not known to be convex"),
            "derivatives": derivatives(model.reason),
        }


def _require_options(solver_parameters: Any) -> dict[str, Any] | None:
    return (
        solver_parameters and instance("solver_parameters", solver_parameters, dict, "a dict of PETSc options") or None
    )
