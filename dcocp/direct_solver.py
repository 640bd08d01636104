"""The one way to a sparse factorisation by PETSc, and the options of the packages that make them."""

from firedrake.petsc import DEFAULT_KSP_PARAMETERS, PETSc
from mpi4py import MPI
from petsctools import OptionsManager, get_external_packages

from dcocp import threads
from dcocp.aliases import Array, Options
from dcocp.errors import is_bad_option

LU = {name: value for name, value in DEFAULT_KSP_PARAMETERS.items() if not name.startswith(("mat_type", "ksp"))}
CHOLMOD = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "mat_cholmod_print": 0}
# This method fails on a matrix that is not definite, which is how that is found out.
SUPERNODAL = CHOLMOD | {"mat_cholmod_factor": "supernodal"}
UMFPACK = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack", "mat_umfpack_irstep": 0}
MUMPS_LDL = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
DIAGONAL_GROWTH = 1e-14  # a diagonal that grows by this share keeps a matrix definite in spite of round-off


def has_suitesparse(comm: MPI.Comm | PETSc.Comm) -> bool:
    """Say whether CHOLMOD and UMFPACK can be used. They are quicker than MUMPS, but work on one rank only."""
    return comm.size == 1 and {"cholmod", "umfpack"} <= set(get_external_packages())


class DirectSolver:
    """The factors of one matrix. Its values may change, and its pattern is analysed only once.

    Attributes
    ----------
    pc : PETSc.PC
        The factors, which are quicker to apply than the KSP. They must not outlive this object on only some ranks,
        which would hang PETSc's clean-up.
    """

    def __init__(self, matrix: PETSc.Mat, options: Options) -> None:
        self.matrix = matrix
        self.options = options
        self._manager = OptionsManager(options | {"ksp_type": "preonly"}, None)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._manager.set_from_options(self._ksp)
        self.pc = self._ksp.pc

    def factorise(self) -> bool:
        """Factorise the matrix as it is now. Say whether that has worked on all ranks."""
        try:
            with self._manager.inserted_options(), threads.as_many_as_asked():
                self._ksp.setUp()
                self._ksp.setUpOnBlocks()
            has_failed = bool(self.pc.getFailedReason())
        except PETSc.Error as error:
            if is_bad_option(error):
                raise
            has_failed = True
        return not self.matrix.comm.tompi4py().allreduce(has_failed, MPI.LOR)

    def solve(self, b: Array) -> Array:
        """Return this rank's entries of the solution."""
        x, rhs = self.matrix.createVecs()
        rhs.array_w[:] = b
        self.pc.apply(rhs, x)
        return x.array_r.copy()
