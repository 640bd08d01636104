"""Taping on and off. While dcocp tapes, it patches the places where Firedrake would lose a step."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import numpy_adjoint  # noqa: F401  (tapes NumPy floats; importing firedrake.adjoint would replace the working tape)
import pyadjoint
import ufl
from firedrake.adjoint_utils import blocks as fb
from firedrake.adjoint_utils import solving as taped_solving
from firedrake.adjoint_utils.checkpointing import stop_disk_checkpointing
from firedrake.adjoint_utils.function import FunctionMixin
from firedrake.assemble import BaseFormAssembler
from ufl.algorithms import extract_coefficients

from dcocp.aliases import Options
from dcocp.privates import private, set_private
from dcocp.tape import detours
from dcocp.tape.detours import FiredrakeMethod


@contextmanager
def untaped() -> Iterator[None]:
    """Run with annotation off and a scratch tape. Both are restored, whatever happens. Also a decorator."""
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(), stop_disk_checkpointing():
        yield


@contextmanager
def taping(tape: pyadjoint.Tape) -> Iterator[None]:
    with untaped(), pyadjoint.set_working_tape(tape):
        pyadjoint.continue_annotation()
        yield


@contextmanager
def patched(
    overwriting: Callable[[fd.Function], Any],
    computing: Callable[[Any, Any], None],
    as_function: Callable[[float], Any],
    reading: Callable[[fd.Function], None],
) -> Iterator[None]:
    """Change some of Firedrake's methods for a while.

    `overwriting(f)` surrounds each change of f in place. `computing(f, expression)` comes before an expression is
    assembled or projected into f. `as_function(number)` may stand in for a number in UFL. `reading(f)` hears of
    each float(f).
    """
    with ExitStack() as stack:

        def patch(owner: object, name: str, wrapper: Callable[[FiredrakeMethod], FiredrakeMethod]) -> None:
            original = private(owner, name)
            stack.callback(setattr, owner, name, vars(owner).get(name, original))
            setattr(owner, name, wrapper(original))

        def in_place(method: FiredrakeMethod) -> FiredrakeMethod:
            def wrapper(self: fd.Function, *args: Any, **kwargs: Any) -> Any:
                if not pyadjoint.annotate_tape() or (method.__name__ == "interpolate" and not _reads(self, *args)):
                    return method(self, *args, **kwargs)
                with overwriting(self):
                    return method(self, *args, **kwargs)

            return wrapper

        def heard(method: FiredrakeMethod) -> FiredrakeMethod:
            def wrapper(self: fd.Function) -> Any:
                reading(self)
                return method(self)

            return wrapper

        def assembly(method: FiredrakeMethod) -> FiredrakeMethod:
            def wrapper(self: Any, tensor: Any = None, *args: Any, **kwargs: Any) -> Any:
                computing(tensor, private(self, "_form"))
                return method(self, tensor, *args, **kwargs)

            return wrapper

        def projection(method: FiredrakeMethod) -> FiredrakeMethod:
            def wrapper(self: Any, expression: Any, V: Any, output: fd.Function, *args: Any, **kwargs: Any) -> None:
                computing(output, expression)
                method(self, expression, V, output, *args, **kwargs)

            return wrapper

        # These are taped after they have run, when the old value is gone.
        for name in ("__iadd__", "__isub__", "__imul__", "__itruediv__", "interpolate"):
            patch(fd.Function, name, in_place)
        patch(BaseFormAssembler, "assemble", assembly)
        patch(fb.ProjectBlock, "__init__", projection)
        for name in ("__iadd__", "__isub__", "__imul__"):
            patch(fd.Cofunction, name, detours.cofunction_in_place)
        # Firedrake prepares the keywords of an adjoint solve, which breaks on J=None and is of no use here.
        patch(fb.solving, "solve_init_params", lambda _: _keep_keywords)
        patch(fd.Function, "sub", lambda method: _with_taped_components(method, stack))
        patch(fd.Function, "__float__", heard)
        patch(fd.DirichletBC, "apply", detours.condition)
        patch(fd.Constant, "assign", detours.constant_from_a_list)
        patch(fd.interpolation.Interpolator, "assemble", detours.interpolator)
        patch(fd.projection.ProjectorBase, "project", detours.projector)
        patch(ufl.classes.FloatValue, "__new__", lambda new: detours.number_in_ufl(new, as_function))
        patch(fd.NonlinearVariationalSolver, "solve", _without_replay_solvers)
        patch(fd.NonlinearVariationalSolver, "solve", _recovering)
        patch(taped_solving, "SolveLinearSystemBlock", lambda _: MatrixSolveBlock)
        # The recorder copies what it needs, which is far less than every value on the tape.
        patch(FunctionMixin, "_ad_create_checkpoint", lambda _: lambda self: self)
        # Plain Firedrake accepts t.assign(0), but breaks on it under annotation unless ints count as floats.
        types = private(pyadjoint.overloaded_type, "_overloaded_types")
        for kind in {int, np.int64} - set(types):
            types[kind] = pyadjoint.AdjFloat
            stack.callback(types.pop, kind)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Could not find overloaded class of type '<class 'ufl.constantvalue")
        yield


def _reads(function: fd.Function, expression: Any = 0, *_: Any) -> bool:
    return isinstance(expression, ufl.core.expr.Expr) and function in extract_coefficients(expression)


def _keep_keywords(block: fb.GenericSolveBlock, args: tuple[Any, ...], kwargs: Options, varform: bool) -> None:
    block.forward_kwargs = block.forward_kwargs or dict(kwargs)


def _with_taped_components(sub: FiredrakeMethod, stack: ExitStack) -> FiredrakeMethod:
    """Link a vector's components to it on the tape, as Firedrake does for the fields of a mixed function."""

    def wrapper(self: fd.Function, i: int) -> fd.Function:
        view = sub(self, i)
        if view is not self and view.block_class is None and pyadjoint.annotate_tape():
            link = {
                "block_class": fb.SubfunctionBlock,
                "output_block_class": fb.FunctionMergeBlock,
                "_ad_floating_active": True,
                "_ad_args": [self, i],
                "_ad_output_args": [i],
                "_ad_outputs": [self],
            }
            stack.callback(set_private, view, **{name: private(view, name) for name in link})
            set_private(view, **link)
        return view

    return wrapper


def _without_replay_solvers(solve: FiredrakeMethod) -> FiredrakeMethod:
    """Keep a solver object from building two more for pyadjoint's replay. They are slow, and break on many forms."""

    def wrapper(self: fd.NonlinearVariationalSolver, *args: Any, **kwargs: Any) -> Any:
        replay_solvers = private(self, "_ad_solvers")
        set_private(self, _ad_solvers=dict.fromkeys(replay_solvers, True))
        try:
            return solve(self, *args, **kwargs)
        finally:
            set_private(self, _ad_solvers=replay_solvers)

    return wrapper


def _recovering(solve: FiredrakeMethod) -> FiredrakeMethod:
    """Leave a solver object fit for another control. PETSc would go on with the factorisation that failed."""

    def wrapper(self: fd.NonlinearVariationalSolver, *args: Any, **kwargs: Any) -> Any:
        try:
            return solve(self, *args, **kwargs)
        except fd.ConvergenceError:
            ksp = self.snes.ksp
            operators = ksp.getOperators()
            ksp.reset()
            ksp.pc.setFailedReason(0)
            ksp.setOperators(*operators)
            raise

    return wrapper


class MatrixSolveBlock(fb.SolveVarFormBlock):
    """solve(A, x, b) with an assembled matrix, on which Firedrake's own block breaks."""

    def __init__(self, A: fd.MatrixBase, x: fd.Function, b: fd.Cofunction, **kwargs: Any) -> None:
        P = kwargs.pop("P", None)
        if P is not None:
            kwargs["Jp"] = P.a
        super().__init__(A.a == b, x, list(A.bcs), form_compiler_parameters=A.form_compiler_parameters, **kwargs)
