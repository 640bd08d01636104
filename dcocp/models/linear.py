"""Solves with one operator and its transpose, on one factorisation."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.assemble import get_assembler
from firedrake.petsc import DEFAULT_KSP_PARAMETERS, PETSc
from firedrake.solving_utils import KSPReasons
from petsctools import OptionsManager, get_external_packages

from dcocp.errors import SolveFailure, is_bad_option
from dcocp.models.options import SolveOptions

LU = {name: value for name, value in DEFAULT_KSP_PARAMETERS.items() if not name.startswith(("mat_type", "ksp"))}
# CHOLMOD's supernodal method fails on a matrix that is not definite, which is how that is found out.
CHOLMOD = {
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_factor": "supernodal",
    "mat_cholmod_print": 0,
}
# In 1D and 2D the supernodes are small, and a simplicial copy of the factor solves up to twice as fast.
SIMPLICIAL = {
    "mat_cholmod_final_asis": 0,
    "mat_cholmod_final_super": 0,
    "mat_cholmod_final_ll": 1,
    "mat_cholmod_final_resymbol": 1,
}
UMFPACK = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack", "mat_umfpack_irstep": 0}
MUMPS_LDL = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


@dataclass
class Counts:
    solves: int = 0
    factorisations: int = 0


class Assembly:
    """A form that is assembled again and again into the same tensor."""

    def __init__(self, form: Any, **options: Any) -> None:
        self._rank = len(form.arguments())
        self._assembler = get_assembler(form, **options, **({"mat_type": "aij"} if self._rank == 2 else {}))
        self._tensor = None

    def __call__(self) -> Any:
        """Return a float, a new Vec, or the one Mat."""
        if self._rank == 0:
            return float(self._assembler.assemble())
        self._tensor = tensor = self._assembler.assemble(tensor=self._tensor)
        return tensor.petscmat if self._rank == 2 else vector(tensor)


def vector(function: Any) -> PETSc.Vec:
    """Return a copy of a function's entries."""
    with function.dat.vec_ro as entries:
        return entries.copy()


def load(function: Any, entries: PETSc.Vec) -> None:
    with function.dat.vec_wo as own:
        entries.copy(own)


class Operator:
    """A bilinear form on the nodes that no Dirichlet condition fixes. Solutions are zero on the fixed ones."""

    constant = False  # if so, `update` is called once only

    def __init__(self, form: Any, bcs: list[Any], options: SolveOptions, counts: Counts) -> None:
        self.form, self.options, self.counts = form, options, counts
        self.space = form.arguments()[0].function_space()
        self.bcs = [bc.reconstruct(g=0) for bc in bcs]
        free = fd.Function(self.space).assign(1.0)
        for bc in self.bcs:
            bc.zero(free)
        self.free = vector(free)
        self._rhs = self.free.duplicate()

    def update(self) -> None:
        """Take up new values of the form's coefficients."""
        raise NotImplementedError

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> None:
        self._rhs.pointwiseMult(b, self.free)
        if self._rhs.norm(PETSc.NormType.NORM_1) == 0:
            x.zeroEntries()
            return
        self.counts.solves += 1
        self._solve(self._rhs, x, transpose)
        x.pointwiseMult(x, self.free)

    def require_regular(self) -> None:
        """Solve once, and raise SolveFailure if the operator is singular."""
        raise NotImplementedError

    def _trial_solve(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        b, x = self.free.duplicate(), self.free.duplicate()
        b.array[:] = np.random.default_rng(0).random(b.local_size) * self.free.array_r
        self.solve(b, x)
        return b, x

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        raise NotImplementedError


class Factorised(Operator):
    """A direct solver: the user's, or else the fastest that is safe for the matrix."""

    def __init__(self, form: Any, bcs: list[Any], options: SolveOptions, counts: Counts) -> None:
        super().__init__(form, bcs, options, counts)
        self._assembly: Any = Assembly(form, bcs=self.bcs)
        self._ksp: Any = None
        self._parameters: dict[str, Any] = {}

    def update(self) -> None:
        self.matrix = self._assembly()
        if self.constant:
            self.matrix, self._assembly = _without_zeros(self.matrix), None
        self.counts.factorisations += 1
        for parameters in self._candidates():
            if parameters != self._parameters or self._ksp is None:
                self._ksp, self._parameters = PETSc.KSP().create(self.matrix.comm), parameters
                self._manager = OptionsManager(parameters | {"ksp_type": "preonly"}, None)
                self._ksp.setOperators(self.matrix)
                self._manager.set_from_options(self._ksp)
            try:
                with self._manager.inserted_options():
                    self._ksp.setUp()
                if not self.space.comm.allreduce(abs(int(self._ksp.pc.getFailedReason()))):
                    return
            except PETSc.Error as error:
                if is_bad_option(error):
                    raise
            self._ksp = None
        raise SolveFailure("The PDE's matrix could not be factorised.")

    def _candidates(self) -> list[dict[str, Any]]:
        if "pc_type" in self.options.linear or "pc_factor_mat_solver_type" in self.options.linear:
            return [{"pc_type": "lu"} | self.options.linear]
        packages = get_external_packages()
        suitesparse = self.matrix.comm.size == 1 and "cholmod" in packages
        flat = self.space.mesh().topological_dimension < 3
        general = [UMFPACK, LU] if suitesparse and flat else [LU]
        if not _is_symmetric_with_positive_diagonal(self.matrix):
            return general
        if suitesparse:
            return [CHOLMOD | SIMPLICIAL if flat else CHOLMOD, *general]
        return [MUMPS_LDL, *general] if "mumps" in packages else general

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        if transpose and self._parameters["pc_type"] != "cholesky":
            self._ksp.solveTranspose(b, x)
        else:
            self._ksp.solve(b, x)

    def require_regular(self) -> None:
        # A singular matrix often factorises, on a pivot of round-off. Then the solution misses its equation.
        b, x = self._trial_solve()
        residual = b.duplicate()
        self.matrix.mult(x, residual)
        if not (residual - b).norm() <= 1e-4 * b.norm():
            raise SolveFailure("The PDE's matrix is singular to working precision.")


class Iterative(Operator):
    """Firedrake's own solver, which multigrid, field splits and null spaces need."""

    def __init__(self, form: Any, bcs: list[Any], options: SolveOptions, counts: Counts) -> None:
        super().__init__(form, bcs, options, counts)
        self._b, self._x = fd.Cofunction(self.space.dual()), fd.Function(self.space)
        self._solvers: dict[bool, Any] = {}  # by whether they transpose
        self._ready: set[bool] = set()
        self._symmetric = False

    def update(self) -> None:
        self._symmetric, self._ready = False, set()

    def require_regular(self) -> None:
        if not self.options.singular:
            self._trial_solve()

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        transpose = transpose and not self._symmetric
        if transpose not in self._ready:
            self._set_up(b, x, transpose)
            return
        # Firedrake's solve would assemble a residual first, which costs a fifth as much as multigrid.
        solver = self._solvers[transpose]
        with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            x.zeroEntries()
            solver.snes.ksp.solve(b, x)
        if (reason := solver.snes.ksp.getConvergedReason()) < 0:
            raise SolveFailure(f"The linear solver failed with {KSPReasons[reason]}.")

    def _set_up(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        """Solve once through Firedrake, which assembles the matrix and builds the preconditioner."""
        options = self.options.transposed() if transpose else self.options
        if transpose not in self._solvers:
            form = fd.adjoint(self.form) if transpose else self.form
            self._solvers[transpose] = options.solver(form, self._b, self._x, self.bcs, constant_jacobian=True)
        solver = self._solvers[transpose]
        self.counts.factorisations += 1
        load(self._b, b)
        self._x.dat.zero()
        solver.invalidate_jacobian()
        solver.solve()
        if transpose or not self.options.singular:
            options.require_solved(solver.snes.ksp)
        vector(self._x).copy(x)
        self._ready.add(transpose)
        # With a null space the adjoint projects its right-hand side, so it keeps a solver of its own.
        if not transpose and not self.options.singular:
            matrix = solver.snes.ksp.getOperators()[0]
            self._symmetric = matrix.getType().endswith("aij") and _is_symmetric_with_positive_diagonal(matrix)


def operator(form: Any, bcs: list[Any], options: SolveOptions, counts: Counts) -> Operator:
    plain = options.direct and not options.singular
    return (Factorised if plain else Iterative)(form, bcs, options, counts)


def _without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Drop stored zeros off the diagonal. Right-angled cells give many, and they would fill the factor."""
    starts, columns, values = matrix.getValuesCSR()
    keep = (values != 0) | (columns == np.repeat(np.arange(*matrix.owner_range), np.diff(starts)))
    kept_before = np.append(0, np.cumsum(keep)).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(kept_before[starts], columns[keep], values[keep]), comm=matrix.comm)


def _is_symmetric_with_positive_diagonal(matrix: PETSc.Mat) -> bool:
    scale = matrix.getDiagonal()
    if not scale.min()[1] > 0:
        return False
    scale.sqrtabs()
    scale.reciprocal()
    skew = matrix.transpose(PETSc.Mat())
    skew.axpy(-1, matrix)
    skew.diagonalScale(scale, scale)
    symmetric = skew.norm(PETSc.NormType.INFINITY) <= 1e-13
    skew.destroy()
    return bool(symmetric)
