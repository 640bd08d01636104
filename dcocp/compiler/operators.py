"""Solves with a PDE's matrix on its free nodes, K x = b, and with its transpose.

Their accuracy is measured, never taken from the options. A factorisation is tested once, and refined in each solve if
it is poor. An iterative solver is restarted on the true residual,

    x <- x + solve(b - K x),    until    miss = |b - K x| / |b|

is small enough or falls no more. `Attained` keeps the largest miss, on which a lower bound's allowance rests.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from firedrake import dmhooks
from firedrake.petsc import PETSc
from firedrake.solving_utils import KSPReasons
from mpi4py import MPI
from petsctools import get_external_packages

from dcocp.aliases import Array, FunctionSpace, Options
from dcocp.compiler import algebra
from dcocp.compiler.conditions import Condition, free_nodes
from dcocp.compiler.options import FACTORISATIONS, HARMLESS, SMOOTHERS, TIGHT, SolveOptions
from dcocp.direct_solver import LU, MUMPS_LDL, SUPERNODAL, UMFPACK, DirectSolver, has_suitesparse
from dcocp.errors import SolveFailure
from dcocp.privates import private

# In 1D and 2D the supernodes are small, and a simplicial copy of the factor solves up to twice as fast.
SIMPLICIAL = {
    "mat_cholmod_final_asis": 0,
    "mat_cholmod_final_super": 0,
    "mat_cholmod_final_ll": 1,
    "mat_cholmod_final_resymbol": 1,
}
# L D L^T solves a tenth faster still. A later factorisation into it would not notice an indefinite matrix.
ROOT_FREE = SIMPLICIAL | {"mat_cholmod_final_ll": 0}

REFINE_ABOVE = 1e-9  # a factorisation with a larger relative error gets a step of refinement in every solve
SINGULAR_ABOVE = 1e-4  # and one with a larger error than this has pivoted on round-off
UNSOLVED_ABOVE = 1e-8  # the residual beyond which a method with no convergence test is no solver
RESIDUAL_SLACK = 100  # how far a true residual may lie above the preconditioned one that PETSc tests
MOST_RESTARTS = 12
LOOSEST_RESIDUAL = 1e-6  # that is accepted when restarts no longer help
IN_NULL_SPACE = 1e-10  # a matrix annuls a vector if it shrinks it by this much more than a random one

VecSolver = Callable[[PETSc.Vec, PETSc.Vec], None]  # from a right-hand side into a solution


@dataclass
class Attained:
    """The accuracy that solves were measured to reach, which later ones then accept. Each problem has its own.

    Attributes
    ----------
    residuals : dict
        The largest relative residual that each equation's linear solves have left.
    noise : dict
        For each nonlinear equation, the size of the round-off in those fields whose solution is zero.
    """

    residuals: dict[Hashable, float] = field(default_factory=dict)
    noise: dict[Hashable, Array] = field(default_factory=dict)


@dataclass
class Counts:
    """The work so far, and the accuracy of the problem that is now using the sweeps."""

    solves: int = 0
    factorisations: int = 0
    rescues: int = 0  # nonlinear solves that damped steps have finished, since the user's solver failed
    attained: Attained = field(default_factory=Attained)
    used: dict[str, bool] = field(default_factory=dict)  # whether PETSc has read each of the user's options

    def note_options(self, solver: fd.NonlinearVariationalSolver, options: Options) -> None:
        for name in options:
            # Firedrake reads the kinds of matrix by itself, and a direct solver has no need of tolerances.
            read = name in private(solver, "_used_options") or name.endswith("mat_type") or name in HARMLESS
            self.used[name] = read or self.used.get(name, False)


class Restriction:
    """The nodes that no Dirichlet condition fixes."""

    def __init__(self, form: ufl.Form, conditions: list[Condition]) -> None:
        self.space = form.arguments()[0].function_space()
        self.conditions = conditions
        self.free = algebra.vector(free_nodes(self.space, conditions))
        self.fixed = (np.flatnonzero(self.free.array_r == 0) + self.free.owner_range[0]).astype(PETSc.IntType)
        self.rhs, self.residual, self.correction = (self.free.duplicate() for _ in range(3))

    def random(self) -> PETSc.Vec:
        b = self.free.duplicate()
        b.array[:] = np.random.default_rng(0).random(b.local_size) * self.free.array_r
        return b


class PdeOperator:
    """A bilinear form on the free nodes. Solutions are zero on the fixed ones."""

    def __init__(self, form: ufl.Form, nodes: Restriction, options: SolveOptions, counts: Counts) -> None:
        self.form = form
        self.nodes = nodes
        self.options = options
        self.counts = counts
        self._asked = RESIDUAL_SLACK * (options.error or TIGHT)

    @property
    def _enough(self) -> float:
        """The residual at which a solve ends. Round-off allows little better than it has before."""
        return max(self._asked, 2 * self.counts.attained.residuals.get(self.nodes, 0.0))

    def update(self, assembled: Callable[[], PETSc.Mat], final: bool = False) -> None:
        """Take up new values of the form's coefficients. If they are `final`, no others will follow."""
        raise NotImplementedError

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> None:
        """x may be b itself."""
        nodes = self.nodes
        if nodes.conditions or x is b:
            nodes.rhs.pointwiseMult(b, nodes.free)
            b = nodes.rhs
        size = b.norm(PETSc.NormType.NORM_1)
        if size == 0 or not math.isfinite(size):  # a NaN is passed on, lest the solver be blamed for it
            x.set(size)
            return
        self.counts.solves += 1
        self._solve(b, x, transpose)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        raise NotImplementedError

    def solve_rows(self, rows: Array) -> Array:
        """Return the solution for each row, which holds this rank's entries of a right-hand side. It is overwritten."""
        x = self.nodes.free.duplicate()
        for row in rows:
            x.array_w[:] = row
            self.solve(x, x)
            row[:] = x.array_r
        return rows

    def _residual(self, K: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> PETSc.Vec:
        (K.multTranspose if transpose else K.mult)(x, self.nodes.residual)
        self.nodes.residual.aypx(-1, b)
        return self.nodes.residual

    def _restarts(
        self,
        K: PETSc.Mat,
        solve: VecSolver,
        outside: PETSc.NullSpace | None,
        b: PETSc.Vec,
        x: PETSc.Vec,
        transpose: bool = False,
    ) -> Iterator[float]:
        """Solve for the true residual until that is small, or falls no more. Yield its relative size after each solve.

        Its part in `outside` does not count.
        """
        size = b.norm()
        miss = math.inf
        x.zeroEntries()
        residual = b.copy(self.nodes.residual)
        for restart in range(MOST_RESTARTS + 1):
            if outside:
                outside.remove(residual)
            before = miss
            miss = residual.norm() / size
            if restart:
                yield miss
            if miss <= self._enough or not miss < before / 2:
                return
            self.nodes.correction.zeroEntries()
            residual.scale(1 / (miss * size))  # so that no absolute tolerance applies
            solve(residual, self.nodes.correction)
            x.axpy(miss * size, self.nodes.correction)
            residual = self._residual(K, b, x, transpose)

    def _accepts(self, miss: float) -> bool:
        """Say whether what the restarts left will do, and if so note it."""
        if not miss <= max(LOOSEST_RESIDUAL, self._enough):
            return False
        residuals = self.counts.attained.residuals
        residuals[self.nodes] = max(residuals.get(self.nodes, 0.0), miss)
        return True

    def null_space(self) -> PETSc.NullSpace:
        """Return the user's, if the options are `singular`."""
        raise NotImplementedError

    def null_part(self, y: PETSc.Vec) -> PETSc.Vec:
        rest = y.copy()
        self.null_space().remove(rest)
        return y - rest

    def _null_space_if_two_sided(self, matrix: PETSc.Mat) -> PETSc.NullSpace | None:
        b = self.nodes.random()
        image = b.duplicate()
        matrix.multTranspose(b, image)
        size = image.norm()
        matrix.multTranspose(self.null_part(b), image)
        return self.null_space() if image.norm() <= IN_NULL_SPACE * size else None


class Factorised(PdeOperator):
    """A direct solver: the user's, or else the fastest that is safe for the matrix."""

    matrix: PETSc.Mat = None
    _solver: DirectSolver | None = None
    _refine = False

    def update(self, assembled: Callable[[], PETSc.Mat], final: bool = False) -> None:
        if self._solver is None:  # also after a failure, which may have left a matrix without its zeros
            self.matrix = algebra.without_zeros(assembled()) if final else assembled().copy()
        else:
            assembled().copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self.nodes.conditions:
            self.matrix.zeroRowsColumns(self.nodes.fixed)
        self.counts.factorisations += 1
        failure = "could not be factorised"
        for parameters in self._candidates(final):
            if self._solver is not None and self._solver.options == parameters:
                if self._solver.factorise():
                    return
            else:
                self._solver = DirectSolver(self.matrix, parameters)
                if self._solver.factorise():
                    if self._is_regular(parameters):
                        return
                    failure = "is singular to working precision"
            self._solver = None
        if not math.isfinite(self.matrix.norm()):
            failure = "holds NaN or infinity"
        cure = " No control changes it, so check its data, parameters and boundary conditions." if final else ""
        raise SolveFailure(f"The PDE's matrix {failure}.{cure}")

    def _candidates(self, final: bool) -> list[Options]:
        asked = self.options.asked
        if "pc_type" in asked or "pc_factor_mat_solver_type" in asked:
            # Cholesky reads half of the matrix. Newton's method may not mind, but an adjoint would be wrong.
            wrong = asked.get("pc_type") == "cholesky" and not algebra.is_symmetric(self.matrix)
            return [LU if wrong else {"pc_type": "lu"} | asked]
        return fastest_solvers(self.matrix, self.nodes.space, final)

    def _is_regular(self, parameters: Options) -> bool:
        """Solve once, and see how much a step of refinement changes each field. That has no units."""
        nodes = self.nodes
        b = self.nodes.random()
        x = b.duplicate()
        correction = b.duplicate()
        solve = self._factors(transpose=False)
        solve(b, x)
        solve(self._residual(self.matrix, b, x), correction)
        changes, sizes = (algebra.field_norms(nodes.space, v) for v in (correction, x))
        error = float(np.max(changes / np.maximum(sizes, 1e-300)))
        if parameters["pc_type"] in SMOOTHERS and not error <= UNSOLVED_ABOVE:
            raise _no_solver(error)
        if not error <= SINGULAR_ABOVE:
            return False
        self._refine = error > REFINE_ABOVE
        return True

    def _factors(self, transpose: bool) -> VecSolver:
        assert self._solver is not None
        transposes = transpose and self._solver.options["pc_type"] != "cholesky"
        solve: VecSolver = self._solver.pc.applyTranspose if transposes else self._solver.pc.apply
        return solve

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        solve = self._factors(transpose)
        solve(b, x)
        if self._refine:
            solve(self._residual(self.matrix, b, x, transpose), self.nodes.correction)
            x.axpy(1, self.nodes.correction)

    def solve_rows(self, rows: Array) -> Array:
        """All at once, which spares the overhead of each solve, and reads the factors fewer times."""
        assert self._solver is not None
        K = self.matrix
        rows[:, self.nodes.fixed - K.owner_range[0]] = 0
        needed = rows.any(axis=1)
        self.nodes.space.comm.Allreduce(MPI.IN_PLACE, needed, MPI.LOR)
        if not needed.any():
            return rows
        b = rows if needed.all() else rows[needed]
        self.counts.solves += len(b)
        x = applied_to_rows(self._solver.pc.matApply, K, b)
        if self._refine:
            x += applied_to_rows(self._solver.pc.matApply, K, b - applied_to_rows(K.matMult, K, x))
        if b is rows:
            return x
        rows[needed] = x
        return rows


def fastest_solvers(matrix: PETSc.Mat, V: FunctionSpace, final: bool) -> list[Options]:
    """Return the factorisations to try in turn. A `final` matrix will not change into one that is indefinite."""
    suitesparse = has_suitesparse(matrix.comm)
    flat = V.mesh().topological_dimension < 3
    # UMFPACK has less overhead, but MUMPS factorises a mixed system again in half the time.
    light = final or len(V) == 1
    general = [UMFPACK, LU] if suitesparse and flat and light else [LU]
    if not algebra.is_symmetric_with_positive_diagonal(matrix):
        return general
    if suitesparse and flat:
        return [SUPERNODAL | (ROOT_FREE if final else SIMPLICIAL), *general]
    if suitesparse:
        return [SUPERNODAL, *general]
    return [MUMPS_LDL, *general] if "mumps" in get_external_packages() else general


def applied_to_rows(apply: Callable[[PETSc.Mat, PETSc.Mat], object], like: PETSc.Mat, rows: Array) -> Array:
    """Return the image of each row, under a map from one dense matrix into another that has the sizes of `like`."""
    images = np.empty((len(rows), like.local_size[0]))
    into, given = (
        PETSc.Mat().createDense((size, (None, len(rows))), array=array.reshape(-1), comm=like.comm)
        for size, array in zip(like.sizes, (images, rows), strict=True)
    )
    apply(given, into)
    given.destroy()
    into.destroy()
    return images


class Iterative(PdeOperator):
    """Firedrake's own solver, which multigrid, field splits and null spaces need. It reads the form as it solves."""

    def __init__(self, form: ufl.Form, nodes: Restriction, options: SolveOptions, counts: Counts) -> None:
        super().__init__(form, nodes, options, counts)
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}  # by whether they transpose
        self._ready: set[bool] = set()
        self._symmetric = False
        self._range: PETSc.NullSpace = None  # what a right-hand side must be orthogonal to

    def update(self, assembled: Callable[[], PETSc.Mat], final: bool = False) -> None:
        self._symmetric = False
        self._ready = set()
        if not self._solvers and not self.options.singular:
            self._try_out()

    def _try_out(self) -> None:
        """Fail now if the solver is no good. Which problem gets here first is chance, so none keeps the residual."""
        attained = self.counts.attained
        self.counts.attained = Attained()
        try:
            b = self.nodes.random()
            self._solve(b, b.duplicate(), False)
        finally:
            self.counts.attained = attained

    def null_space(self) -> PETSc.NullSpace:
        return self._matrix(False).getNullSpace()

    def _matrix(self, transpose: bool) -> PETSc.Mat:
        if transpose not in self._ready:
            self._set_up(transpose)
        return self._solvers[transpose].snes.ksp.getOperators()[0]

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        transpose = transpose and not self._symmetric
        matrix = self._matrix(transpose)
        solver = self._solvers[transpose]
        ksp = solver.snes.ksp
        outside = matrix.getTransposeNullSpace() if transpose else self._range
        unchecked = _is_unchecked(ksp, self.options)
        miss = 0.0
        # Firedrake's solve would assemble a residual first, which costs a fifth as much as multigrid.
        with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=private(solver, "_ctx")):
            for miss in self._restarts(matrix, ksp.solve, outside, b, x):
                if unchecked and not miss <= UNSOLVED_ABOVE:
                    raise _no_solver(miss)
        self.counts.note_options(solver, self.options.asked)
        if not self._accepts(miss):
            if _factorises(ksp, self.options):
                raise out_of_range(miss)
            reason = KSPReasons[ksp.getConvergedReason()]
            raise SolveFailure(f"The linear solver leaves {miss:.0e} of the residual, and reports {reason}.")
        x.pointwiseMult(x, self.nodes.free)

    def _set_up(self, transpose: bool) -> None:
        """Solve for zero through Firedrake, which assembles the matrix and builds the preconditioner."""
        options = self.options.transposed() if transpose else self.options
        V = self.nodes.space
        if transpose not in self._solvers:
            form = fd.adjoint(self.form) if transpose else self.form
            bcs = [c.dirichlet() for c in self.nodes.conditions]
            self._solvers[transpose] = options.linear_solver(form, fd.Cofunction(V.dual()), fd.Function(V), bcs)
        solver = self._solvers[transpose]
        self.counts.factorisations += 1
        solver.invalidate_jacobian()
        try:
            solver.solve()
        except fd.ConvergenceError:
            del self._solvers[transpose]  # PETSc remembers a failure
            raise
        matrix = solver.snes.ksp.getOperators()[0]
        self._ready.add(transpose)
        if transpose:
            return
        if self.options.singular or "transpose_nullspace" in self.options.keywords:
            # The adjoint projects its right-hand side in another way, so it keeps a solver of its own.
            self._range = matrix.getTransposeNullSpace() or self._null_space_if_two_sided(matrix)
        else:
            assembled = matrix.getType().endswith("aij")
            self._symmetric = assembled and algebra.is_symmetric_with_positive_diagonal(matrix)


def _factorises(ksp: PETSc.KSP, options: SolveOptions) -> bool:
    return ksp.pc.getType() in FACTORISATIONS and options.preconditioner is None


def _is_unchecked(ksp: PETSc.KSP, options: SolveOptions) -> bool:
    """Say whether a solver has neither a convergence test nor an exact factorisation."""
    untested = ksp.getType() == "preonly" or ksp.getNormType() == PETSc.KSP.NormType.NONE
    return (untested or options.asked.get("ksp_convergence_test") == "skip") and not _factorises(ksp, options)


def require_solved(ksp: PETSc.KSP, options: SolveOptions) -> None:
    """Raise if one of Firedrake's own solves has just left a residual that nothing has looked at."""
    if options.singular or not _is_unchecked(ksp, options):
        return
    b = ksp.getRhs()
    image = b.duplicate()
    ksp.getOperators()[0].mult(ksp.getSolution(), image)
    image.axpy(-1, b)
    if image.norm() > UNSOLVED_ABOVE * b.norm():
        raise _no_solver(image.norm() / b.norm())


def _no_solver(error: float) -> SolveFailure:
    return SolveFailure(
        f"solver_parameters do not solve the PDE: they leave an error of {error:.0e}. Use a factorisation, or a "
        "ksp_type with a convergence test, such as cg or gmres."
    )


def out_of_range(miss: float) -> SolveFailure:
    return SolveFailure(
        f"Its factorisation leaves {miss:.0e} of the residual. The matrix is singular beyond its nullspace, or the "
        "right-hand side is not in its range, which a transpose_nullspace would cure."
    )
