"""What the user's solve asked of its solver, and the options that follow for its linear and adjoint solves."""

from dataclasses import dataclass, field, replace

import firedrake as fd
import ufl
from petsctools import flatten_parameters

from dcocp.aliases import AS_WRITTEN, Options

TIGHT = 1e-12  # the default ksp_rtol: a gradient is no better than its solves
TIGHTEST = 1e-14  # that round-off allows
NEWTON_PREFIXES = ("snes_", "npc_", "fas_")
FACTORISATIONS = ("lu", "cholesky")
# Applied once, these solve diagonal and block-diagonal systems, as explicit schemes have them.
SMOOTHERS = ("jacobi", "pbjacobi", "bjacobi", "ilu", "icc", "sor")
# The options that are known to leave a factorisation exact. Any other sends the solve to Firedrake's own solver.
HARMLESS = (
    "mat_type", "ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "pc_type", "sub_pc_type",
    "pc_factor_mat_solver_type", "pc_factor_mat_ordering_type", "mat_mumps_icntl_14", "pc_factor_mat_mumps_icntl_14",
)  # fmt: skip


@dataclass(frozen=True)
class SolveOptions:
    """PETSc's options, and Firedrake's keywords and forms."""

    parameters: Options = field(default_factory=dict)
    keywords: Options = field(default_factory=dict)  # for every solver: null spaces and the appctx
    newton_keywords: Options = field(default_factory=dict)  # for the solve of the PDE itself: callbacks above all
    preconditioner: ufl.Form | None = None
    jacobian: ufl.Form | None = None  # the user's stand-in for the residual's derivative

    @property
    def newton(self) -> Options:
        return {name: value for name, value in self.parameters.items() if name.startswith(NEWTON_PREFIXES)}

    @property
    def asked(self) -> Options:
        """The options of the linear solver, as they were given."""
        return {name: value for name, value in self.parameters.items() if not name.startswith(NEWTON_PREFIXES)}

    @property
    def linear(self) -> Options:
        """Those options, with a tight tolerance by default. It is relative, as a gradient can have any size."""
        rtol = max(float(self.asked.get("ksp_rtol", TIGHT)), TIGHTEST)
        return self.asked and self.asked | {"ksp_rtol": rtol, "ksp_atol": 1e-50}

    @property
    def direct(self) -> bool:
        """Whether the solver is a plain factorisation of an assembled matrix, or one sweep that stands for it."""
        get = self.asked.get
        once = get("ksp_type") == "preonly" and get("pc_type") in SMOOTHERS
        return (
            (once or get("pc_type", "lu") in FACTORISATIONS)
            and get("mat_type", "aij") in ("aij", "baij")
            and all(name in HARMLESS for name in self.asked)
            and self.preconditioner is None
        )

    @property
    def singular(self) -> bool:
        return "nullspace" in self.keywords

    @property
    def has_callbacks(self) -> bool:
        return any(map(callable, self.newton_keywords.values()))

    @property
    def error(self) -> float:
        """The relative residual that linear solves are asked for."""
        exact = self.direct or self.asked.get("ksp_type", "" if "pc_type" in self.asked else "preonly") == "preonly"
        return 0.0 if exact else float(self.linear["ksp_rtol"])

    def with_linear_solver(self, parameters: Options | None) -> "SolveOptions":
        return self if parameters is None else replace(self, parameters=self.newton | flatten_parameters(parameters))

    def for_derivatives(self) -> "SolveOptions":
        """Return options for the true Jacobian. The user's suit their own, which can only precondition it."""
        if self.jacobian is None:
            return self
        if self.direct:
            return replace(self, parameters={}, jacobian=None)
        flexible = {"ksp_type": "fgmres", "ksp_rtol": TIGHT, "pc_type": "lu"}
        parameters = flexible | self.asked | {"ksp_type": "fgmres"}
        return replace(self, parameters=parameters, preconditioner=self.preconditioner or self.jacobian, jacobian=None)

    def transposed(self) -> "SolveOptions":
        """Return the options of the adjoint solve, in which the two null spaces change places."""
        keywords = dict(self.keywords)
        if self.singular:
            keywords["transpose_nullspace"] = self.keywords["nullspace"]
            keywords["nullspace"] = self.keywords.get("transpose_nullspace", self.keywords["nullspace"])
        preconditioner = None if self.preconditioner is None else fd.adjoint(self.preconditioner)
        return replace(self, keywords=keywords, preconditioner=preconditioner)

    def linear_solver(
        self, lhs: ufl.Form, rhs: ufl.BaseForm, y: fd.Function, bcs: list[fd.DirichletBC]
    ) -> fd.LinearVariationalSolver:
        problem = fd.LinearVariationalProblem(lhs, rhs, y, bcs, self.preconditioner, AS_WRITTEN, constant_jacobian=True)
        return fd.LinearVariationalSolver(problem, solver_parameters=self.linear, **self.keywords)

    def nonlinear_solver(
        self, residual: ufl.BaseForm, y: fd.Function, bcs: list[fd.DirichletBC], jacobian: ufl.Form | None = None
    ) -> fd.NonlinearVariationalSolver:
        problem = fd.NonlinearVariationalProblem(
            residual, y, bcs, self.jacobian or jacobian, self.preconditioner, form_compiler_parameters=AS_WRITTEN
        )
        keywords = self.keywords | self.newton_keywords
        return fd.NonlinearVariationalSolver(problem, solver_parameters=self.newton | self.asked, **keywords)
