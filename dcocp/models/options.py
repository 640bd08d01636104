"""What the user's solve asked of its solver."""

from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

LINEAR_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")


@dataclass(frozen=True)
class SolveOptions:
    """PETSc options, Firedrake's keywords for linear solvers, a preconditioning form, and callbacks."""

    parameters: dict[str, Any] = field(default_factory=dict)
    keywords: dict[str, Any] = field(default_factory=dict)
    preconditioner: Any = None
    callbacks: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, given: dict[str, Any], preconditioner: Any) -> "SolveOptions":
        parameters = flatten_parameters(given.get("solver_parameters") or {})
        if prefix := given.get("options_prefix"):
            parameters |= PETSc.Options(prefix.removesuffix("_") + "_").getAll()
        keywords = {name: given[name] for name in LINEAR_KEYWORDS if given.get(name) is not None}
        callbacks = {name: value for name, value in given.items() if name.endswith("_callback") and value}
        return cls(parameters, keywords, preconditioner, callbacks)

    @property
    def newton(self) -> dict[str, Any]:
        return {name: value for name, value in self.parameters.items() if name.startswith(("snes_", "npc_", "fas_"))}

    @property
    def linear(self) -> dict[str, Any]:
        """The options of the linear solver.

        Gradients need a tight tolerance, so that is the default. It has to be relative, as their size is arbitrary.
        """
        options = {name: value for name, value in self.parameters.items() if name not in self.newton}
        rtol = max(float(options.get("ksp_rtol", 1e-12)), 1e-14)
        return options and options | {"ksp_rtol": rtol, "ksp_atol": 1e-50}

    @property
    def direct(self) -> bool:
        """Whether the solver is a plain factorisation of an assembled matrix."""
        get = self.parameters.get
        return (
            get("pc_type", "lu") in ("lu", "cholesky")
            and get("mat_type", "aij") in ("aij", "baij")
            and self.preconditioner is None
        )

    @property
    def singular(self) -> bool:
        return "nullspace" in self.keywords

    @property
    def error(self) -> float:
        """The relative residual that a linear solve may leave."""
        return 0.0 if self.direct else float(self.linear.get("ksp_rtol", 0.0))

    def require_solved(self, ksp: PETSc.KSP) -> None:
        """Check the last solve of a method that has no convergence test, and so may be no solver at all."""
        untested = ksp.getType() == "preonly" or ksp.getNormType() == PETSc.KSP.NormType.NONE
        if self.direct or not (untested or self.parameters.get("ksp_convergence_test") == "skip"):
            return
        matrix, residual = ksp.getOperators()[0], ksp.getRhs().duplicate()
        matrix.mult(ksp.getSolution(), residual)
        residual.axpy(-1, ksp.getRhs())
        if "transpose_nullspace" in self.keywords:
            matrix.getTransposeNullSpace().remove(residual)
        if residual.norm() > 1e-8 * ksp.getRhs().norm():
            raise ValueError(
                f"solver_parameters do not solve the PDE: they leave {residual.norm() / ksp.getRhs().norm():.0e} of "
                "the residual. Use a factorisation, or a ksp_type with a convergence test, such as cg or gmres."
            )

    def with_linear_solver(self, parameters: dict[str, Any] | None) -> "SolveOptions":
        return self if parameters is None else replace(self, parameters=self.newton | flatten_parameters(parameters))

    def transposed(self) -> "SolveOptions":
        """Return the options of the adjoint solve, in which the two null spaces change places."""
        keywords = dict(self.keywords)
        if self.singular:
            keywords["transpose_nullspace"] = self.keywords["nullspace"]
            keywords["nullspace"] = self.keywords.get("transpose_nullspace", self.keywords["nullspace"])
        preconditioner = None if self.preconditioner is None else fd.adjoint(self.preconditioner)
        return replace(self, keywords=keywords, preconditioner=preconditioner)

    def solver(self, lhs: Any, rhs: Any, y: Any, bcs: list[Any], **problem: Any) -> Any:
        """Return Firedrake's solver for lhs == rhs, or for the residual lhs if rhs is None."""
        keywords = self.keywords | self.callbacks
        if rhs is None:
            nonlinear = fd.NonlinearVariationalProblem(lhs, y, bcs, Jp=self.preconditioner)
            return fd.NonlinearVariationalSolver(nonlinear, solver_parameters=self.newton | self.linear, **keywords)
        linear = fd.LinearVariationalProblem(lhs, rhs, y, bcs, aP=self.preconditioner, **problem)
        return fd.LinearVariationalSolver(linear, solver_parameters=self.linear, **keywords)
