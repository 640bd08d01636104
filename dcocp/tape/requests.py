"""What a solve on the tape asked for, whichever of Firedrake's ways it was written in."""

from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as fb
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from dcocp.aliases import Options
from dcocp.compiler import quadrature
from dcocp.compiler.conditions import Condition
from dcocp.compiler.options import SolveOptions
from dcocp.errors import Refusal
from dcocp.privates import has_private, private

LINEAR_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")
# An objective only steers the line search, and restricting the space does not change the solution.
READ_OR_HARMLESS = (
    "J", "Jp", "bcs", "form_compiler_parameters", "solver_parameters", "options_prefix", "objective", "restrict",
    "annotate", "ad_block_tag",
)  # fmt: skip
PROJECTION_RTOL = 1e-8  # Firedrake's default


@dataclass(eq=False)
class Request:
    """lhs == rhs for `unknown`. A lhs that is not bilinear is the residual.

    Firedrake solves a linear problem by `one_step` of Newton's method from the unknown's old value. A projection
    is solved to `projection_rtol`, and integrates its two sides apart.
    """

    lhs: ufl.BaseForm
    rhs: ufl.BaseForm | None
    unknown: fd.Function
    bcs: list[fd.DirichletBC]
    options: SolveOptions
    quadrature: Options
    one_step: bool
    projection_rtol: float | None = None
    conditions: list[Condition] = field(default_factory=list)
    boundary: fd.Function | None = None  # the conditions' values when the solve ran
    values: list[Any] = field(default_factory=list)  # and what each takes them from

    @property
    def forms(self) -> list[ufl.BaseForm]:
        forms = self.lhs, self.rhs, self.options.jacobian, self.options.preconditioner
        return [form for form in forms if form is not None]


def read(block: fb.GenericSolveBlock, call: Options) -> Request:
    """`call` holds the arguments of the user's call, if they are known: blocks drop many of them."""
    given = dict(block.forward_kwargs)
    bcs = list(block.bcs)
    rhs = block.rhs if isinstance(block.rhs, ufl.BaseForm) else None
    if isinstance(block, fb.ProjectBlock):
        compiler = dict(call.get("form_compiler_parameters") or {})
        if call.get("quadrature_degree") is not None:
            compiler["quadrature_degree"] = call["quadrature_degree"]
        rtol = float(flatten_parameters(call.get("solver_parameters") or {}).get("ksp_rtol", PROJECTION_RTOL))
        bcs = listed(call.get("bcs", bcs))
        return Request(block.lhs, rhs, block.func, bcs, SolveOptions(), quadrature.in_force(compiler), True, rtol)

    lhs = block.lhs
    linear = False
    if isinstance(block, fb.NonlinearVariationalSolveBlock):
        solver = call["self"] if call else private(block, "_ad_solvers")["forward_nlvs"]
        problem = private(solver, "_problem")
        given |= {"J": block.problem_J, "Jp": problem.Jp, "form_compiler_parameters": problem.form_compiler_parameters}
        lhs = _with_forms_for_matrices(lhs)
        linear = isinstance(solver, fd.LinearVariationalSolver)
    parameters = flatten_parameters(dict(given.get("solver_parameters") or {}))
    prefix = given.get("options_prefix")
    if prefix:
        parameters |= PETSc.Options(prefix.removesuffix("_") + "_").getAll()
    one_step = parameters.get("snes_type", "ksponly" if linear else "") == "ksponly"
    if len(lhs.arguments()) == 2:
        given["J"] = None
        one_step = True
    newton = {name: value for name, value in given.items() if name.endswith("_callback") or name == "pre_apply_bcs"}
    unknown = set(given) - {*LINEAR_KEYWORDS, *READ_OR_HARMLESS, *newton}
    if unknown:
        raise Refusal(f"The model's solve has the keyword {min(unknown)!r}, which dcocp does not know. Leave it out.")
    options = SolveOptions(
        parameters,
        {name: given[name] for name in LINEAR_KEYWORDS if given.get(name) is not None and given[name] != {}},
        {name: value for name, value in newton.items() if value is not None},
        *(_form_of(given.get(name)) for name in ("Jp", "J")),
    )
    settings = quadrature.in_force(given.get("form_compiler_parameters"))
    return Request(lhs, rhs, block.func, bcs, options, settings, one_step)


def value_of(bc: fd.DirichletBC) -> Any:
    """Return the Function or the expression from which a condition now takes its values."""
    # Only an expression has to be evaluated.
    evaluated = has_private(bc, "_function_arg_update", fd.DirichletBC.function_arg.fset)
    return ufl.as_ufl(_tensor(private(bc, "_original_arg"))) if evaluated else private(bc, "_function_arg")


def _tensor(value: Any) -> Any:
    return value if isinstance(value, ufl.core.expr.Expr | float | int) else ufl.as_tensor(value)


def listed(bcs: Any) -> list[fd.DirichletBC]:
    if bcs is None:
        return []
    return [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs)


def _form_of(operator: ufl.BaseForm | None) -> ufl.BaseForm | None:
    return operator.a if isinstance(operator, fd.MatrixBase) else operator


def _with_forms_for_matrices(residual: ufl.BaseForm) -> ufl.BaseForm:
    """Put back the form of an assembled matrix, which is not taped."""
    if isinstance(residual, ufl.Action) and isinstance(residual.left(), fd.Matrix):
        return fd.action(residual.left().a, residual.right())
    if isinstance(residual, ufl.FormSum) and any(isinstance(part, ufl.Action) for part in residual.components()):
        parts = zip(residual.components(), residual.weights(), strict=True)
        return ufl.FormSum(*((_with_forms_for_matrices(part), weight) for part, weight in parts))
    return residual
