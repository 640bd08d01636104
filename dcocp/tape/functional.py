"""F and its derivatives at controls, from the compiled sweeps, and what is known of F.

With the model's quantities q, their Jacobian J, an outer function phi for the constraints, and the lumped weights W:

    F = cost + phi(q),
    gradient = W^-1 (d cost / du + J^T seeds),                  seeds = phi'(q),
    hessian(direction) = W^-1 (H + J^T stiffness J) direction,  stiffness = phi''(q),

where H is the Hessian of cost + <seeds, q>. The sweeps give dual vectors, and W^-1 makes them primal.
"""

import copy
import functools
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.aliases import Array, FunctionSpace, Indices, Nest, Options
from dcocp.compiler.all_at_once import AllAtOnce
from dcocp.compiler.linearised import Linearised
from dcocp.compiler.operators import Attained
from dcocp.compiler.ranges import Ranges, extent
from dcocp.compiler.sweeps import Sweeps
from dcocp.compiler.system import FactorisedSystem
from dcocp.errors import SolveFailure, petsc_options, warn_of_unused
from dcocp.space import Control, Layout
from dcocp.space.differences import first_entry
from dcocp.space.entries import entries_of
from dcocp.space.metric import Metric
from dcocp.space.nests import leaves, mapped, nested
from dcocp.tape import comparison, kinks
from dcocp.tape.compiled import Compiled, failures
from dcocp.tape.dense_model import DenseModel, dense_cost, dense_model
from dcocp.tape.newton_routes import Route, Way, cheapest_route
from dcocp.tape.newton_system import DenseRoute, ReducedSystem, SparseRoute
from dcocp.tape.originals import ModelRun, Original
from dcocp.tape.outer import Outer
from dcocp.tape.parameters import Parameters
from dcocp.tape.recording import Recording

logger = logging.getLogger("dcocp")

DIFFERENCE = 1e-6  # of the control: the step for a Hessian by finite differences
NO_HESSIAN = "A replayed step has no second derivative."
TIGHT_RTOL = 1e-10  # the most that linear solves may be asked for, in a lower bound
TIGHT_RESIDUAL = 1e-8  # and the most that they may leave


class Functional:
    """F, its L2 gradient and its Hessian's action, right in any order of calls.

    F is the model's cost, plus the `outer` function of its quantities if there is one.

    Attributes
    ----------
    reason : str or None
        Why steps are replayed, or None if all are compiled.
    quadratic, convex : bool
        What the forms prove of F. `convex_outer` says that of the outer function's part alone.
    tolerance : float
        The loosest relative tolerance of the solvers in the user's own run.
    may_be_incompatible : bool
        Whether a singular system is solved without projecting its right-hand side.
    kept_hessian : object
        What `keep_hessian` had been given when the parameters were set, or None.
    kinks : list of str
        Where the cost, a PDE or a quantity has no continuous derivative, as in "abs in the cost, at script.py:20".
    """

    def __init__(
        self,
        original: Original,
        recording: Recording,
        layout: Layout,
        solver_parameters: Options | None,
        replay: str | None = None,
    ) -> None:
        """A reason to `replay` has every form replayed whose block allows it."""
        self.original = original
        self.recording = recording
        self.layout = layout
        self.solver_parameters = solver_parameters
        self.outer: Outer | None = None
        self.metric = Metric(layout)
        if layout.comm.size > 1 and layout.comm == MPI.COMM_WORLD:
            _pin_world()
        with petsc_options("solver_parameters"):
            self._compiled = Compiled(original, recording, layout, solver_parameters, replay)
        self._attained = self._compiled.sweeps(self.parameters).counts.attained
        self.reason = self._compiled.reason
        if self.reason:
            logger.info("Steps of the tape are replayed, because %s.", self.reason)
        self._read_parameters()
        asked = [entry.request.options for entry in recording.entries if entry.request]
        self._rtol = max((options.with_linear_solver(solver_parameters).error for options in asked), default=0.0)
        self.tolerance = max(node.tolerance for node in self.engine.nodes)
        self.may_be_incompatible = any(o.singular and "transpose_nullspace" not in o.keywords for o in asked)
        self.kinks = kinks.phrases(self._compiled.graph(self.parameters), recording, [])
        self._has_hessian = True
        self._routes: WeakKeyDictionary[Layout, Route | None] = WeakKeyDictionary()
        self._warned: set[str] = set()
        self.warn_of_unused_options()
        self.reset()

    def _read_parameters(self) -> None:
        """Set what depends on their values."""
        self._cost, *self._shapes = self._compiled.shapes(self.parameters)
        self.quadratic = self._cost.degree <= 2
        self.convex = self._cost.convex
        self.convex_outer = True
        self.affine = all(shape.degree <= 1 for shape in self._shapes)
        self.kept_hessian = self.engine.kept_hessian

    @property
    def parameters(self) -> Parameters:
        return self.original.parameters

    @property
    def engine(self) -> Sweeps:
        """The sweeps, with this F's parameters and accuracy. Others share them, and may have left their own there."""
        sweeps = self._compiled.sweeps(self.parameters)
        sweeps.counts.attained = self._attained
        return sweeps

    def with_parameters(self, parameters: Parameters) -> "Functional":
        """Return the cost for other parameters, sharing the factorisations that they do not enter."""
        other = self.plus(None)
        other.original = self.original.with_parameters(parameters)
        other._attained = Attained()
        other._read_parameters()
        return other

    def explanation(self, parts: list[Array]) -> str:
        """Return a sentence on where the user's run and this one part, if that can be found."""
        return self._compiled.explanation(self.original, parts)

    def compare(self, parts: list[Array], theirs: ModelRun) -> tuple[float, str | None]:
        """Follow a traced run of the user's model. Return F from their solutions, and the first step that differs."""
        step = self._compiled.first_difference(self.parameters, parts, theirs)
        return self._total(self.engine.cost.value, self.engine.flat()), step

    def plain_run(self, parts: list[Array], traced: bool = False) -> ModelRun:
        """Return the user's own run at the control that has these parts."""
        return self.original.run(self.layout.nodal(parts), traced)

    def run(self, u: Control) -> ModelRun:
        """Return the user's own run at u, with F as its cost."""
        theirs = self.plain_run(u.parts())
        return theirs._replace(cost=self._total(theirs.cost, self.flat(theirs.quantities)))

    def flat(self, quantities: list[fd.Function | float]) -> Array:
        """Return this rank's entries of a plain run's quantities."""
        first = self.layout.comm.rank == 0
        parts = [[q] * first if isinstance(q, float) else entries_of(q) for q in quantities]
        return np.concatenate([np.empty(0), *parts])

    def _total(self, cost: float, q: Array) -> float:
        return float(cost if self.outer is None else cost + self.outer.value(q))

    @property
    def error(self) -> float:
        """The relative residual that linear solves were asked for, or have left in this problem if that is more."""
        return max([self._rtol, *self._attained.residuals.values()])

    @property
    def inexact(self) -> bool:
        """Whether the linear solves are too inexact for a lower bound."""
        return self._rtol > TIGHT_RTOL or self.error > TIGHT_RESIDUAL

    @property
    def semismooth(self) -> bool:
        """Whether the Hessian jumps, as it does where a constraint sets in."""
        return self.outer is not None and math.isinf(self.outer.degree)

    @property
    def taped_at(self) -> Array:
        """The values of the control at which the model was taped, so that it can be solved there.

        They may lie outside bounds that have been replaced since, or that a ReducedFunctional knew nothing of.
        """
        return self.layout.restrict(self.layout.parts(self.recording.start))

    @property
    def kink_advice(self) -> str | None:
        """A sentence that names the kinks and their cure, or None if there are none."""
        return kinks.advice(self.kinks)

    @property
    def linear_quadratic(self) -> bool:
        """Whether the cost is quadratic and the quantities are affine, with exact second derivatives."""
        return self.engine.quadratic

    @property
    def _needs_no_point(self) -> bool:
        """Whether J and the Hessian are the same at every control, and ready for the present parameters."""
        return self.linear_quadratic and self.engine.has_duals

    @property
    def degrees(self) -> list[float]:
        """Those of the cost, and then of each number or Function in the quantities, as polynomials in the control."""
        return [shape.degree for shape in (self._cost, *self._shapes)]

    @property
    def least_cost(self) -> float:
        """The forms prove that the model's cost is never below this, which is 0 for a sum of squares."""
        graph = self._compiled.graph(self.parameters)
        return Ranges(graph).entries(graph.cost).low

    @property
    def only_numbers(self) -> bool:
        """Whether all of the control is Real."""
        return all(field.is_real for field in self.layout.fields)

    @property
    def factorisable(self) -> bool:
        """Whether `newton_system` is affordable, and exact."""
        return self._route is not None and not self.is_solved_all_at_once

    @property
    def is_solved_all_at_once(self) -> bool:
        """Whether it is affordable, but only by an iteration."""
        return self._route is not None and self._route.way is Way.ALL_AT_ONCE

    @property
    def starts_all_at_once(self) -> bool:
        """Whether that iteration is its approximate inverse."""
        return self._route is not None and self._route.starts_all_at_once

    @property
    def holds_constraints(self) -> bool:
        """Whether it can have all of the quantities in it, too."""
        return self._route is not None and self._route.holds_constraints

    @property
    def sweeps_in_a_newton_step(self) -> float:
        """About how many cost as much."""
        return self._route.sweeps if self._route else math.inf

    @property
    def takes_the_dense_route(self) -> bool:
        return self._route is not None and self._route.way is Way.DENSE

    @property
    def _route(self) -> Route | None:
        if self.layout not in self._routes:
            self._routes[self.layout] = cheapest_route(self)
        return self._routes[self.layout]

    @property
    def compiled(self) -> bool:
        return self.reason is None

    @property
    def cheap_gradient(self) -> bool:
        """Whether a gradient at a new point costs less than a Hessian action there."""
        return self.engine.cheap_gradient

    @property
    def solves(self) -> int:
        return self.engine.counts.solves

    @property
    def rescues(self) -> int:
        """How many PDEs have been solved in short steps so far, since the model's own solver failed."""
        return self.engine.counts.rescues

    def on(self, layout: Layout) -> "Functional":
        """Return the same F for another problem, sharing the factorisations unless its measure needs another basis.

        What the solves of either problem measure from now on is their own, since claims rest on it.
        """
        if list(map(bool, layout.bases)) != list(map(bool, self.layout.bases)):
            return Functional(self.original, self.recording, layout, self.solver_parameters).plus(self.outer)
        other = copy.copy(self)
        other.layout = layout
        other.metric = Metric(layout)
        other._attained = Attained()
        return other

    def measured_in(self, metric: Metric) -> "Functional":
        """Return the same F, for solvers that are to measure their steps in this metric."""
        other = copy.copy(self)
        other.metric = metric
        return other

    def within(self, lower: Array, upper: Array) -> "Functional":
        """Return the same F, with only those kinks that a control between these bounds may meet."""
        ends = zip(self.layout.extend(lower), self.layout.extend(upper), strict=True)
        ranges = [extent(np.concatenate(pair), self.layout.comm) for pair in ends]
        other = copy.copy(self)
        other.kinks = kinks.phrases(self._compiled.graph(self.parameters), self.recording, ranges)
        return other

    def plus(self, outer: Outer | None) -> "Functional":
        """Return the cost plus a function of the quantities, sharing the factorisations."""
        other = copy.copy(self)
        shapes = iter(self._shapes)
        other.outer = outer
        other.quadratic = self._cost.degree <= 2
        other.convex_outer = True
        if outer is not None:
            other.quadratic &= outer.degree <= 2 and self.affine
            for quantity, rising, falling in zip(self.recording.quantities, outer.rising, outer.falling, strict=True):
                for shape in [next(shapes) for _ in leaves(quantity)]:
                    other.convex_outer &= (shape.convex or not rising) and (shape.concave or not falling)
        other.convex = self._cost.convex and other.convex_outer
        return other

    @property
    def quantity_spaces(self) -> list[Nest[FunctionSpace | None]]:
        return list(mapped(lambda part: part.space, self.recording.quantities))

    def replayed(self) -> "Functional":
        """Return the same F by replay."""
        return Functional(self.original, self.recording, self.layout, None, self.reason or "that was asked for")

    def with_solver(self, solver_parameters: Options | None) -> "Functional":
        return Functional(self.original, self.recording, self.layout, solver_parameters)

    def afresh(self) -> "Functional":
        """Return F for the user's data as that is now. Taping with new parameters would hide a lost one."""
        recording = self.original.with_parameters(self.recording.parameters).record()
        return Functional(self.original, recording, self.layout, self.solver_parameters).plus(self.outer)

    def keep_hessian(self, approximation: Any) -> None:
        """Keep a solve's approximation of the cost's constant Hessian, for the Fs of later parameters."""
        self.engine.kept_hessian = approximation

    def cost_of_changing(self, name: str) -> str:
        """Say what has to be computed again when a parameter changes."""
        return self._compiled.cost_of_changing(name, self.quadratic and self.convex and not self._shapes)

    def warn_of_unused_options(self) -> None:
        """Name the user's options that no solve so far has read."""
        unused = {name for name, used in self.engine.counts.used.items() if not used} - self._warned
        self._warned |= unused
        warn_of_unused("solver_parameters", sorted(unused), "", self.layout.comm)

    def reset(self) -> None:
        """Forget the last point, and the states and factorisations from which Newton's method would start.

        Every call is right without this, up to round-off, if the PDE has one solution. It is due once before work
        whose outcome must not depend on what this problem, or another from its tape, has evaluated before: at the start
        of each public call, and after a failure or a jump to an unrelated control. Between nearby controls it loses
        the warm start, and the states to go on from where the model's own guess fails.
        """
        self.engine.reset()
        self.engine.point = None

    def distrust(self) -> None:
        """Reset, but keep the last states for the PDEs that the model cannot solve from its own guess."""
        self.engine.distrust()
        self.engine.point = None

    def _forward(self, u: Control) -> "LatestSweep":
        if self.engine.point is None or self.engine.point.u is not u:
            self.engine.point = None
            with failures():
                point = LatestSweep(u, self.engine.forward(u.parts()), self.engine.flat())
            if not math.isfinite(point.cost):
                raise SolveFailure(f"The cost is {point.cost}. {self.engine.first_nan()}")
            if self._shapes and self.layout.any(~np.isfinite(point.quantities)):
                raise SolveFailure(f"A constraint's quantity holds NaN or infinity. {self.engine.first_nan()}")
            self.engine.point = point
        return self.engine.point

    def value(self, u: Control) -> float:
        point = self._forward(u)
        return self._total(point.cost, point.quantities)

    def quantities(self, u: Control) -> Array:
        """Return this rank's entries of all that the constraints bound. The first rank holds the numbers."""
        return self._forward(u).quantities

    def gradient(self, u: Control) -> Array:
        """Return the L2 gradient, which is primal."""
        point = self._forward(u)
        if point.gradient is None or point.outer is not self.outer:
            point.gradient = point.model = None
            seeds = None if self.outer is None else self.outer.slope(point.quantities)
            with failures():
                gradient = self._primal(self.engine.adjoint(seeds))
            if self.layout.any(~np.isfinite(gradient)):
                raise SolveFailure(f"The gradient is not finite. {self.engine.first_nan_in_adjoint()}")
            point.gradient = gradient
            point.outer = self.outer
            point.stiffness = None if self.outer is None else self.outer.curvature(point.quantities)
        return point.gradient

    def pull_back(self, u: Control, seeds: Array) -> Array:
        """Return the L2 gradient of the sum of seeds times quantities."""
        self._forward(u).gradient = None
        with failures():
            return self._primal(self.engine.pull_back(seeds))

    def evaluate(self, u: Control) -> Control:
        """Return u, knowing F and its gradient."""
        return u.knowing(self.value(u), self.gradient(u), self.outer)

    def stiffness(self, u: Control) -> Array | None:
        """Prepare second derivatives at u. Return the outer function's, by the quantities."""
        if self.quadratic and self._needs_no_point:
            return None if self.outer is None else self.outer.curvature(self.engine.flat())
        self.gradient(u)
        return self.engine.point.stiffness

    def hessian(self, u: Control, direction: Array, gauss_newton: bool = False) -> Array:
        """Return the Hessian's action at u, as a primal vector. Gauss and Newton leave out the PDE's curvature."""
        stiffness = self.stiffness(u)
        if self._has_hessian:
            try:
                return self._sweep(direction, gauss_newton, None if stiffness is None else lambda dq: stiffness * dq)
            except NotImplementedError:
                self._has_hessian = False
        size = self.metric.norm(direction)
        if size == 0:
            return direction
        # The Hessian only steers the inner solver; every test of accuracy uses the true gradient.
        h = DIFFERENCE * (self.metric.norm(u.values) or size) / size
        gradient = self.gradient(u)
        return (self.gradient(u.like(u.values + h * direction)) - gradient) / h

    def hessian_matrix(self, u: Control, poll: Callable[[], None]) -> Array | None:
        """Return this rank's rows of the matrix that `hessian` applies, or None if that is too large to build."""
        if math.isinf(dense_cost(self)):
            return None
        layout = self.layout
        stiffness = self.stiffness(u)
        model = dense_model(self, u, poll, np.full(len(self.engine.flat()), stiffness is not None))
        H, J = model.hessian, model.jacobian
        if stiffness is not None:
            H = H + layout.comm.allreduce(J.T * stiffness @ J)
        return H[first_entry(layout) :][: len(layout.weights)] / layout.weights[:, None]

    def _sweep(self, direction: Array, gauss_newton: bool, seeds: Callable[[Array], Array] | None) -> Array:
        with failures():
            return self._primal(self.engine.hessian(self.layout.extend(direction), gauss_newton, seeds))

    def tangent(self, u: Control, direction: Array) -> Array:
        """Return J direction, for the quantities' Jacobian J at u."""
        if not self._needs_no_point:
            self._forward(u)
        with failures():
            return self.engine.tangent(self.layout.extend(direction))

    def newton_system(self, u: Control, exact: bool = False, poll: Callable[[], None] = lambda: None) -> ReducedSystem:
        """Return the Hessian at u, or Gauss and Newton's, without the outer function's."""
        exact |= self.convex
        if not self._route:
            raise SolveFailure(NO_HESSIAN)
        if self.takes_the_dense_route:
            return DenseRoute(self._dense_model(u, poll), exact, self.layout)

        def product(d: Array, seeds: Callable[[Array], Array] | None) -> tuple[Array, Array]:
            if not self._needs_no_point:
                self.gradient(u)
            return self._sweep(d, not exact, seeds), self.engine.flat("direction")

        # The iteration leaves the PDEs' curvature to the caller's CG.
        model = self._linearised(u, True, exact and not (self.convex or self.starts_all_at_once))
        counts = self.engine.counts
        iterated = AllAtOnce(model, self._entries, counts, poll) if self.starts_all_at_once else None
        system = FactorisedSystem(model, self._entries, counts, iterated) if self.factorisable else iterated
        assert system
        return SparseRoute(system, self.layout, product, self._route.holds_constraints)

    def _dense_model(self, u: Control, poll: Callable[[], None]) -> DenseModel:
        """Keep it with the gradient, since the exact Hessian and Gauss and Newton's may both be asked for."""
        try:
            if self.linear_quadratic:
                return dense_model(self, u, poll)
            self.gradient(u)
            point = self.engine.point
            point.model = point.model or dense_model(self, u, poll)
        except NotImplementedError:
            self._routes[self.layout] = None
            raise SolveFailure(NO_HESSIAN) from None
        return cast(DenseModel, point.model)

    def sparse_hessian(self, u: Control) -> PETSc.Mat | None:
        """Return the part of the Hessian that needs no PDE solve, such as an H1 term, or None. It is dual."""
        if len(self.engine.storage.segments) > 1:
            return None
        system = FactorisedSystem(self._linearised(u, with_solves=False), self._entries, self.engine.counts)
        return system.on_controls(self.stiffness(u))

    def _linearised(self, u: Control, with_solves: bool, exact: bool = False) -> Linearised:
        self.stiffness(u)
        engine = self.engine
        return Linearised(engine.controls, engine.nodes, engine.quantities, with_solves, exact)

    @property
    def _entries(self) -> Indices:
        """Those of the controls' Functions that may vary."""
        return np.flatnonzero(np.concatenate(self.layout.extend(np.ones_like(self.layout.weights))))

    def state(self, u: Control) -> Nest[fd.Function] | None:
        """Return the state at u as new Functions."""
        self.value(u)
        with failures():
            functions = self.engine.states([state.space for state in self.recording.states])
        for function, state in zip(functions, self.recording.states, strict=True):
            function.rename(state.name)
        return None if self.recording.state is None else nested(self.recording.state, functions)

    def has_state(self, u: Control, theirs: Nest[fd.Function]) -> bool:
        """Say whether the user's state is that at u, as far as their solvers can tell."""
        return comparison.are_same(leaves(self.state(u)), leaves(theirs), self.tolerance)

    def _primal(self, duals: list[Array]) -> Array:
        dual = self.layout.restrict(duals)
        dual /= self.layout.weights
        return dual


@dataclass
class LatestSweep:
    """Where the engine last ran forward, and for which outer function it last ran back."""

    u: Control
    cost: float
    quantities: Array
    outer: Outer | None = None
    gradient: Array | None = None
    stiffness: Array | None = None
    model: DenseModel | None = None


@functools.cache
def _pin_world() -> None:
    """Keep PETSc's state for COMM_WORLD alive on every rank until the end.

    PetscFinalize collects garbage, collectively, but only on ranks that still have that state. Whether they do
    depends on when Python freed their objects, so without this a finished program can hang on exit.
    """
    PETSc.Vec().createMPI(1, comm=MPI.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(MPI.COMM_WORLD)
