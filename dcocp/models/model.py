"""F on flat arrays, by whichever path understands the tape."""

import copy
import functools
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from dcocp.errors import SolveFailure, petsc_options
from dcocp.models import blocks
from dcocp.models.compiled import Compiled
from dcocp.models.convexity import classify
from dcocp.models.graph import NotCompiled
from dcocp.models.recording import Recording
from dcocp.models.replay import Replay
from dcocp.models.taping import CAUSES
from dcocp.space import Array, Layout

logger = logging.getLogger("dcocp")


class Model:
    """F, its L2 gradient and its Hessian's action, right in any order of calls.

    Attributes
    ----------
    reason : str or None
        Why the tape is replayed, or None if it is compiled.
    quadratic, convex : bool
        What the forms prove of F.
    error : float
        The relative residual that linear solves may leave.
    may_be_incompatible : bool
        Whether a singular system is solved without projecting its right-hand side.
    """

    def __init__(
        self,
        recording: Recording,
        layout: Layout,
        taped: tuple[list[Array], float],
        solver_parameters: dict[str, Any] | None,
        reason: str | None = None,
    ) -> None:
        """`taped` is the controls and the cost of the taped run. Giving a reason forces replay."""
        self.recording, self.layout, self.taped, self.reason = recording, layout, taped, reason
        self.quadratic = self.convex = False
        if layout.comm.size > 1 and layout.comm == MPI.COMM_WORLD:
            _pin_world()
        self.engine: Compiled | Replay
        try:
            with petsc_options("solver_parameters"):
                self._compile(solver_parameters)
        except NotCompiled as refusal:
            self.engine, self.reason, solver_parameters = Replay(recording), str(refusal), None
            logger.info("The tape is replayed, because %s.", self.reason)
            self._require_replay()
        solves = [block.options for block in recording.blocks if isinstance(block, blocks.SolveBlock)]
        self.error = max((options.with_linear_solver(solver_parameters).error for options in solves), default=0.0)
        self.may_be_incompatible = any(o.singular and "transpose_nullspace" not in o.keywords for o in solves)
        self._has_hessian = True
        self.reset()

    def _compile(self, solver_parameters: dict[str, Any] | None) -> None:
        if self.recording.mesh_moves:
            raise NotCompiled("the mesh moves")
        graph = blocks.describe(self.recording.blocks, self.recording.controls, self.recording.cost)
        self.quadratic, self.convex = classify(graph, self.recording.scale)
        if self.reason:
            raise NotCompiled(self.reason)
        try:
            self.engine = Compiled(self.recording, graph, solver_parameters)
        except (SolveFailure, fd.ConvergenceError) as failure:
            raise ValueError(f"The model cannot be solved. {failure} {CAUSES}") from None
        except NotImplementedError as error:
            raise NotCompiled(f"Firedrake cannot assemble one of its derivatives ({error})") from error
        if not self._matches_tape():
            raise NotCompiled("the compiled cost differs from the taped one")

    def _require_replay(self) -> None:
        if not self._matches_tape():
            raise ValueError(
                "The model's tape does not reproduce its cost, so it did something that pyadjoint cannot see. Known "
                "causes: y += z (write y.assign(y + z)); .dat.data or bc.apply on a function that depends on the "
                "control; form_compiler_parameters in assemble (write dx(degree=...)); in a ReducedFunctional, a "
                "Constant that changed (use a Function in FunctionSpace(mesh, 'R', 0))."
            ) from None
        try:
            self.engine.adjoint()
        except NotImplementedError as error:
            raise ValueError(
                "pyadjoint cannot differentiate the model. Rewrite the step that is named above."
            ) from error
        except fd.ConvergenceError as error:
            raise ValueError(f"The model's adjoint cannot be solved. {CAUSES}") from error

    def _matches_tape(self) -> bool:
        controls, cost = self.taped
        try:
            with _failures():
                miss = abs(self.engine.forward(controls) - cost)
        except SolveFailure as failure:
            raise ValueError(f"The model cannot be solved at the starting control. {failure} {CAUSES}") from None
        if miss <= 1e-4 * abs(cost):
            return True
        # A cost near zero is all round-off. Then the change under a small push gives the scale.
        try:
            with _failures():
                return miss <= 1e-6 * abs(self.engine.forward([u + 1e-2 for u in controls]) - cost)
        except SolveFailure:
            return False

    @property
    def compiled(self) -> bool:
        return self.reason is None

    @property
    def solves(self) -> int:
        return self.engine.solves

    def on(self, layout: Layout) -> "Model":
        """Return the same F for another measure, sharing the factorisations."""
        other = copy.copy(self)
        other.layout = layout
        return other

    def replayed(self) -> "Model":
        """Return the same F by replay."""
        return Model(self.recording, self.layout, self.taped, None, self.reason or "that was asked for")

    def reset(self) -> None:
        """Forget the last point, so that what follows does not depend on what came before."""
        self.engine.reset()
        self.engine.point = None

    def value(self, u: Array) -> float:
        if self.engine.point is None or self.engine.point.u is not u:
            self.engine.point = None
            with _failures():
                value = self.engine.forward(self.layout.extend(u))
            if not math.isfinite(value):
                raise SolveFailure(f"The cost is {value}.")
            self.engine.point = Point(u, value)
        return float(self.engine.point.value)

    def gradient(self, u: Array) -> Array:
        """Return the L2 gradient, which is primal."""
        self.value(u)
        point = self.engine.point
        if point.gradient is None:
            with _failures():
                gradient = self._primal(self.engine.adjoint())
            if self.layout.any(~np.isfinite(gradient)):
                raise SolveFailure(
                    "The gradient holds NaN or infinity, as that of a square root does at zero. "
                    "For norm(y)**2, write assemble(inner(y, y) * dx)."
                )
            point.gradient = gradient
        return point.gradient

    def hessian(self, u: Array, direction: Array) -> Array:
        """Return the Hessian's action at u, as a primal vector."""
        if not (self.quadratic and self.compiled):
            gradient = self.gradient(u)
        if self._has_hessian:
            try:
                with _failures():
                    return self._primal(self.engine.hessian(self.layout.extend(direction)))
            except NotImplementedError:
                self._has_hessian = False
        size = self.layout.norm(direction)
        if size == 0:
            return direction
        # The Hessian only steers the inner solver; every test of accuracy uses the true gradient.
        h = 1e-6 * (self.layout.norm(u) or size) / size
        return (self.gradient(u + h * direction) - gradient) / h

    def state(self, u: Array) -> Any:
        """Return the state at u as new Functions."""
        self.value(u)
        return self.engine.state()

    def _primal(self, duals: list[Array]) -> Array:
        dual = self.layout.restrict(duals)
        dual /= self.layout.weights
        return dual


class Point:
    """Where an engine last ran forward."""

    def __init__(self, u: Array, value: float) -> None:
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
