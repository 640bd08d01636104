"""F at controls: a recording, compiled as far as it is understood."""

import copy
import functools
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.aliases import Array, Mask, Nest, Nodal, Options
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.convexity import classify
from dcocp.compiler.library import Slot
from dcocp.compiler.nodes import fixed
from dcocp.compiler.solves import entries
from dcocp.compiler.sweeps import Sweeps
from dcocp.compiler.system import System, is_affordable
from dcocp.errors import Refusal, SolveFailure, petsc_options, warn_of_unused
from dcocp.space import Control, Layout
from dcocp.space.nests import leaves, nested
from dcocp.tape.originals import CAUSES, Original, Run
from dcocp.tape.recording import Recording
from dcocp.tape.translation import translate

logger = logging.getLogger("dcocp")

SAME_STEP = 1e-7  # the relative difference up to which two runs of one step count as equal
# A solver's error in the solution is its tolerance times a condition number, and a direct one has round-off.
AMPLIFICATION, LEAST_SOLVER_ERROR, MOST_SOLVER_ERROR = 1e3, 1e-6, 1e-2


class Functional:
    """F, its L2 gradient and its Hessian's action, right in any order of calls.

    Attributes
    ----------
    reason : str or None
        Why steps are replayed, or None if all are compiled.
    quadratic, convex : bool
        What the forms prove of F.
    tolerance : float
        The loosest relative tolerance of the solvers in the user's own run.
    may_be_incompatible : bool
        Whether a singular system is solved without projecting its right-hand side.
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
        self.original, self.recording, self.layout = original, recording, layout
        self.solver_parameters = solver_parameters
        if layout.comm.size > 1 and layout.comm == MPI.COMM_WORLD:
            _pin_world()
        with petsc_options("solver_parameters"):
            self._compile(replay)
        if self.reason:
            logger.info("Steps of the tape are replayed, because %s.", self.reason)
        asked = [entry.request.options for entry in recording.entries if entry.request]
        self._rtol = max((options.with_linear_solver(solver_parameters).error for options in asked), default=0.0)
        self.tolerance = max(node.tolerance for node in self.engine.nodes)
        self.may_be_incompatible = any(o.singular and "transpose_nullspace" not in o.keywords for o in asked)
        self._has_hessian = True
        self._warned: set[str] = set()
        self.warn_of_unused_options()
        self.reset()

    def _compile(self, replay: str | None) -> None:
        declined: dict[int, str] = {}
        while True:
            graph, self._results, self.reason = translate(self.recording, declined, replay)
            self.quadratic, self.convex = classify(translate(self.recording, declined).graph if replay else graph)
            try:
                self.engine = Sweeps(graph, self.quadratic and self.reason is None, self.solver_parameters)
                self._rehearse()
                return
            except g.NotCompiled as refusal:
                declined |= dict.fromkeys(refusal.origins, str(refusal))

    def _rehearse(self) -> None:
        """Repeat the taped run and take its gradient, so that all that can go wrong does so now."""
        start, cost = self.recording.start, self.recording.value
        try:
            with _failures():
                miss = abs([node for _, node in self.engine.walk(start)][-1].output.value - cost)
        except SolveFailure as failure:
            raise Refusal(f"The model cannot be solved at the starting control. {failure} {CAUSES}") from None
        try:
            with _failures():
                self.engine.rehearse()
        except NotImplementedError as error:
            raise Refusal("pyadjoint cannot differentiate the model. Rewrite the step that is named above.") from error
        except SolveFailure as failure:
            raise Refusal(f"The model's adjoint cannot be solved. {failure} {CAUSES}") from None
        if not miss <= 1e-4 * abs(cost):
            # A cost near zero is all round-off. Then the change under a small push gives the scale.
            with suppress(SolveFailure), _failures():
                if miss <= 1e-6 * abs(self.engine.forward([u + 1e-2 for u in start]) - cost):
                    return
            raise Refusal(
                "The model's tape does not reproduce its cost, so it did something that pyadjoint cannot see, or a "
                f"solver did not converge.{self.explanation(start)} Known causes: .dat.data on a function that "
                "depends on the control; in a ReducedFunctional, y += z, a subset, form_compiler_parameters, or a "
                "Constant that changed (use a Function in FunctionSpace(mesh, 'R', 0))."
            )

    def explanation(self, controls: list[Array]) -> str:
        """Return a sentence on where the user's run and this one part, if that can be found."""
        with suppress(SolveFailure, fd.ConvergenceError):
            if step := self._compare(controls, self.original.run(controls, traced=True))[1]:
                return f" The first step that differs is {step}."
        return ""

    def compare(self, u: Control, theirs: Run) -> tuple[float, str | None]:
        """Follow a traced run of the user's model at u. Return F, and the first step that differs from theirs.

        Where the two differ by no more than the user's solver may err, F goes on from the user's solution.
        """
        try:
            return self._compare(u.parts(), theirs)
        finally:
            self.reset()

    def _compare(self, controls: list[Array], theirs: Run) -> tuple[float, str | None]:
        own, first = self.recording.entries, None
        pairs = enumerate(zip(own, theirs.trace, strict=False))
        alike = next((i for i, (mine, (other, _)) in pairs if not mine.is_like(other)), None)
        if alike is None and len(own) != len(theirs.trace):
            alike = min(len(own), len(theirs.trace))
        self.engine.point = None
        with _failures():
            for step, node in self.engine.walk(controls):
                i = self._results.get(step.output)
                if i is None or (alike is not None and i >= alike):
                    continue
                difference = _difference(node.output, theirs.trace[i][1])
                if (own[i].request or node.tolerance) and difference <= _allowed(node.tolerance):
                    entries(theirs.trace[i][1], node.output.value)
                elif not difference <= SAME_STEP and first is None:
                    first = f"{own[i]}, by {difference:.1e} of its size"
        if first is None and alike is not None:
            taken = theirs.trace[alike][0] if alike < len(theirs.trace) else own[alike]
            first = f"{taken}, which the model takes at some controls and not at others"
        return float(self.engine.cost.value), first

    @property
    def error(self) -> float:
        """The relative residual that linear solves were asked for, or were measured to leave if that is more."""
        return max(self._rtol, self.engine.counts.error)

    @property
    def loose(self) -> bool:
        """Whether the linear solves are too inexact for a lower bound."""
        return self._rtol > 1e-10 or self.error > 1e-8

    @property
    def compiled(self) -> bool:
        return self.reason is None

    @property
    def solves(self) -> int:
        return self.engine.counts.solves

    def on(self, layout: Layout) -> "Functional":
        """Return the same F for another measure, sharing the factorisations."""
        other = copy.copy(self)
        other.layout = layout
        return other

    def replayed(self) -> "Functional":
        """Return the same F by replay."""
        return Functional(self.original, self.recording, self.layout, None, self.reason or "that was asked for")

    def with_solver(self, solver_parameters: Options | None) -> "Functional":
        return Functional(self.original, self.recording, self.layout, solver_parameters)

    def afresh(self) -> "Functional":
        """Return F for the user's data as that is now."""
        return Functional(self.original, self.original.record(), self.layout, self.solver_parameters)

    def warn_of_unused_options(self) -> None:
        """Name the user's options that no solve so far has read."""
        unused = {name for name, used in self.engine.counts.used.items() if not used} - self._warned
        self._warned |= unused
        warn_of_unused("solver_parameters", sorted(unused), "", self.layout.comm)

    def reset(self) -> None:
        """Forget the last point, so that what follows does not depend on what came before."""
        self.engine.reset()
        self.engine.point = None

    def value(self, u: Control) -> float:
        if self.engine.point is None or self.engine.point.u is not u:
            self.engine.point = None
            with _failures():
                value = self.engine.forward(u.parts())
            if not math.isfinite(value):
                raise SolveFailure(f"The cost is {value}.")
            self.engine.point = Point(u, value)
        return float(self.engine.point.value)

    def gradient(self, u: Control) -> Array:
        """Return the L2 gradient, which is primal."""
        self.value(u)
        point = self.engine.point
        if point.gradient is None:
            with _failures():
                gradient = self._primal(self.engine.adjoint())
            if self.layout.any(~np.isfinite(gradient)):
                raise SolveFailure(
                    "The gradient holds NaN or infinity, as that of a square root does at zero. "
                    "In place of norm(y), use its square, assemble(inner(y, y) * dx)."
                )
            point.gradient = gradient
        return point.gradient

    def evaluate(self, u: Control) -> Control:
        """Return u, knowing F and its gradient."""
        return u.knowing(self.value(u), self.gradient(u))

    def hessian(self, u: Control, direction: Array, gauss_newton: bool = False) -> Array:
        """Return the Hessian's action at u, as a primal vector. Gauss and Newton leave out the PDE's curvature."""
        if not (self.quadratic and self.compiled):
            gradient = self.gradient(u)
        if self._has_hessian:
            try:
                with _failures():
                    return self._primal(self.engine.hessian(self.layout.extend(direction), gauss_newton))
            except NotImplementedError:
                self._has_hessian = False
        size = self.layout.norm(direction)
        if size == 0:
            return direction
        # The Hessian only steers the inner solver; every test of accuracy uses the true gradient.
        h = 1e-6 * (self.layout.norm(u.values) or size) / size
        return (self.gradient(u.like(u.values + h * direction)) - gradient) / h

    def newton_system(self, u: Control) -> "NewtonSystem | None":
        """Return the Gauss-Newton Hessian at u, ready to be factorised, or None if that would cost too much."""
        if len(self.engine.storage.segments) > 1 or not is_affordable(self.engine.nodes):
            return None
        return NewtonSystem(self._system(u, with_solves=True), self.layout)

    def sparse_hessian(self, u: Control) -> PETSc.Mat | None:
        """Return the part of the Hessian that needs no PDE solve, such as an H1 term, or None. It is dual."""
        if len(self.engine.storage.segments) > 1 or (system := self._system(u, with_solves=False)).is_zero:
            return None
        first = system.matrix.owner_range[0]
        inside = self.layout.restrict([first + np.arange(system.size, dtype=PETSc.IntType)])
        return system.matrix.createSubMatrix(*[PETSc.IS().createGeneral(inside, comm=system.comm)] * 2)

    def _system(self, u: Control, with_solves: bool) -> System:
        if not (self.quadratic and self.compiled):
            self.gradient(u)
        return System(self.engine.controls, self.engine.nodes, self.engine.counts, with_solves)

    def state(self, u: Control) -> Nest[fd.Function] | None:
        """Return the state at u as new Functions."""
        self.value(u)
        with _failures():
            functions = self.engine.states([state.space for state in self.recording.states])
        for function, state in zip(functions, self.recording.states, strict=True):
            function.rename(state.name)
        return None if self.recording.state is None else nested(self.recording.state, functions)

    def has_state(self, u: Control, theirs: Nest[fd.Function]) -> bool:
        """Say whether the user's state is that at u, as far as their solvers can tell."""
        mine, others = leaves(self.state(u)), leaves(theirs)
        slots = (fixed(y) for y in mine)
        return len(mine) == len(others) and all(
            _difference(slot, _copy(other)) <= _allowed(self.tolerance)
            for slot, other in zip(slots, others, strict=True)
        )

    def _primal(self, duals: list[Array]) -> Array:
        dual = self.layout.restrict(duals)
        dual /= self.layout.weights
        return dual


def _allowed(tolerance: float) -> float:
    return min(max(AMPLIFICATION * tolerance, LEAST_SOLVER_ERROR), MOST_SOLVER_ERROR)


def _copy(y: fd.Function) -> fd.Function:
    """A view of a vector's component has no Vec of its own."""
    return fd.Function(y.function_space()).assign(y)


def _difference(slot: Slot, theirs: float | fd.Function | None) -> float:
    """Return the largest relative difference in any field."""
    if slot.space is None or not isinstance(theirs, fd.Function | fd.Cofunction):
        return abs(slot.value - theirs) / (abs(theirs) or 1) if isinstance(theirs, float) else 0.0
    if theirs.function_space().dim() != slot.space.dim():
        return math.inf
    other = algebra.vector(theirs)
    sizes = np.maximum(*(algebra.field_norms(slot.space, x) for x in (other, slot.value)))
    # A field that is zero holds the round-off of the others.
    return float(np.max(algebra.field_norms(slot.space, other - slot.value) / (sizes + 1e-9 * sizes.max() + 1e-300)))


class NewtonSystem:
    """A System in the control's own terms: flat arrays, and the L2 inner product."""

    def __init__(self, system: System, layout: Layout) -> None:
        self._system, self._layout = system, layout

    def factorise(self, diagonal: Nodal, free: Mask) -> Callable[[Array], Array]:
        """Return r -> d for (H + diagonal) d = r at the free nodes, with d = 0 at the others."""
        weights = self._layout.weights
        solve = self._system.factorise(self._whole(weights * diagonal), self._whole(free) > 0)
        return lambda r: self._layout.restrict([solve(self._whole(weights * r))])

    def _whole(self, values: Array | Mask) -> Array:
        return np.concatenate(self._layout.extend(np.asarray(values, dtype=float)))


class Point:
    """Where an engine last ran forward."""

    def __init__(self, u: Control, value: float) -> None:
        self.u, self.value = u, value
        self.gradient: Array | None = None


@functools.cache
def _pin_world() -> None:
    """Keep PETSc's state for COMM_WORLD alive on every rank until the end.

    PetscFinalize collects garbage, collectively, but only on ranks that still have that state. Whether they do
    depends on when Python freed their objects, so without this a finished program can hang on exit.
    """
    PETSc.Vec().createMPI(1, comm=MPI.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(MPI.COMM_WORLD)


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (fd.ConvergenceError, ArithmeticError) as error:
        raise SolveFailure(f"A PDE solve failed: {' '.join(str(error).split())}") from error
