"""Newton's equation for the control as one sparse system, with the states and the multipliers as further unknowns.

With z = (du, dy), the linearised PDEs J z = 0 and the cost's Hessian W, the equation (H + D) du = r is

    (W + D) z + J^T multiplier = (r, 0),    J z = 0.

Its factorisation is a preconditioner that no small alpha, fine mesh or stiff term can spoil.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, get_external_packages
from scipy import sparse

from dcocp.aliases import Array, Mask
from dcocp.compiler import algebra
from dcocp.compiler.library import Slot
from dcocp.compiler.nodes import Node
from dcocp.compiler.operators import LU, UMFPACK, Counts
from dcocp.compiler.solves import SolveNode
from dcocp.errors import SolveFailure

# The most state unknowns for a factorisation of a gigabyte or so, by dimension. A time loop adds one.
MOST_UNKNOWNS = {1: 2_000_000, 2: 300_000, 3: 30_000, 4: 5_000}
FEW_SOLVES = 4
# The diagonal is small beside its rows but safe to pivot on, and searching for better pivots doubles the time.
SERIAL = UMFPACK | {"mat_umfpack_strategy": "symmetric", "mat_umfpack_sym_pivot_tolerance": 1e-12}
PARALLEL = LU | {"mat_mumps_cntl_1": 1e-12, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_7": 0, "mat_mumps_icntl_14": 200}


def is_affordable(nodes: list[Node]) -> bool:
    solves = [node for node in nodes if isinstance(node, SolveNode)]
    if any(node.foreign for node in nodes) or any(node.equation.options.singular for node in solves):
        return False
    dimension = max((node.output.space.mesh().topological_dimension for node in solves), default=1)
    return sum(node.output.space.dim() for node in solves) <= MOST_UNKNOWNS[dimension + (len(solves) > FEW_SOLVES)]


class System:
    """The Gauss-Newton system at the nodes' latest values and duals. On each rank, the controls come first.

    Terms that pass through a number, as the square of an integral does, are dense but of low rank, and are left out.
    """

    def __init__(self, controls: list[Slot], nodes: list[Node], counts: Counts, with_solves: bool = True) -> None:
        """Without the solves, this is the part of the Hessian that needs none."""
        self.counts, self.comm = counts, controls[0].value.comm
        solves = [node for node in nodes if isinstance(node, SolveNode) and with_solves]
        self._solves, self._end = len(solves), 0
        self.size = sum(x.value.local_size for x in controls)
        self._vector = PETSc.Vec().createMPI(
            (self.size + 2 * sum(node.output.value.local_size for node in solves), None), comm=self.comm
        )
        self._maps = {x: self._place(x.value) for x in controls}  # each variable's direction, from the unknowns
        self.matrix = self._place(self._vector, anew=True)
        self.matrix.zeroEntries()
        self.is_zero = True
        order = np.arange(self._vector.local_size)
        for node in nodes:
            if not isinstance(node, SolveNode):
                self._add_node(node)
            elif with_solves:
                first, size = self._end, node.output.value.local_size
                self._add_solve(node)
                order[first : self._end] = np.roll(order[first : self._end], size)
        # Each PDE's rows go where its state is, which puts its operator on the diagonal and spares the pivoting.
        self._swap = self._selection(self._vector, order)

    def _selection(self, like: PETSc.Vec, places: np.ndarray) -> PETSc.Mat:
        starts = np.arange(like.local_size + 1, dtype=PETSc.IntType)
        csr = starts, (places + self._vector.owner_range[0]).astype(PETSc.IntType), np.ones(len(places))
        return PETSc.Mat().createAIJ((like.sizes, self._vector.sizes), csr=csr, comm=self.comm)

    def _place(self, like: PETSc.Vec, anew: bool = False) -> PETSc.Mat:
        """Return the matrix that picks the next block of unknowns."""
        first = 0 if anew else self._end
        self._end += 0 if anew else like.local_size
        return self._selection(like, first + np.arange(like.local_size))

    def _combined(self, terms: list[tuple[float | PETSc.Mat, Slot]]) -> PETSc.Mat | None:
        total = None
        for factor, x in terms:
            if x in self._maps:
                term = self._maps[x] * factor if isinstance(factor, float) else factor.matMult(self._maps[x])
                total = term if total is None else total + term
        return total

    def _add_node(self, node: Node) -> None:
        if (direction := self._combined(node.slope_matrices(self._maps))) is not None:
            self._maps[node.output] = direction
        for row, column, weight, block in node.hessian_matrices(self._maps):
            self.matrix.axpy(weight, self._maps[row].transposeMatMult(block.matMult(self._maps[column])))
            self.is_zero = False

    def _add_solve(self, node: SolveNode) -> None:
        state, multiplier = self._place(node.output.value), self._place(node.output.value)
        free, self._maps[node.output] = node.jacobian.family.nodes.free, state
        rows, fixed = self._combined(node.slope_matrices(self._maps)), state.copy()
        assert rows is not None
        if isinstance(node.boundary, Slot) and node.boundary in self._maps:
            fixed.axpy(-1, self._maps[node.boundary])
        rows.diagonalScale(free)
        fixed.diagonalScale(1 - free)
        rows.axpy(1, fixed)
        self.matrix.axpy(1, multiplier.transposeMatMult(rows))
        self.matrix.axpy(1, rows.transposeMatMult(multiplier))

    def stiffen(self, quantities: list[Slot], stiffness: sparse.sparray) -> None:
        """Add the second derivatives of a function of the quantities, whose numbers are on the first rank."""
        stiffness, end = sparse.csr_array(stiffness), 0
        for x in quantities:
            part = slice(end, end := end + (self.comm.rank == 0 if x.space is None else x.value.local_size))
            if x in self._maps:
                own = stiffness[part, part]
                columns = own.indices.astype(PETSc.IntType) + x.value.owner_range[0]
                csr = own.indptr.astype(PETSc.IntType), columns, own.data
                block = PETSc.Mat().createAIJ((x.value.sizes, x.value.sizes), csr=csr, comm=self.comm)
                self.matrix.axpy(1, self._maps[x].transposeMatMult(block.matMult(self._maps[x])))
                self.is_zero = False

    def factorise(self, diagonal: Array, free: Mask) -> Callable[[Array], Array]:
        """Return r -> du for (H + diagonal) du = r at the free entries of the controls, with du = 0 at the others."""
        shift, keep = self._vector.duplicate(), self._vector.duplicate()
        keep.set(1)
        keep.array[: self.size], shift.array[: self.size] = free, np.where(free, diagonal, 1.0)
        matrix = self._swap.matMult(self.matrix)
        matrix.diagonalScale(keep, keep)
        matrix.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
        matrix = algebra.without_zeros(matrix)
        serial = self.comm.size == 1 and "umfpack" in get_external_packages()
        manager = OptionsManager((SERIAL if serial else PARALLEL) | {"ksp_type": "preonly"}, None)
        ksp, b, x = PETSc.KSP().create(self.comm), shift, keep
        ksp.setOperators(matrix)
        manager.set_from_options(ksp)
        with manager.inserted_options():
            ksp.setUp()
        self.counts.factorisations += 1
        if self.comm.tompi4py().allreduce(abs(int(ksp.pc.getFailedReason()))):
            raise SolveFailure("The optimality system is singular.")

        def solve(r: Array) -> Array:
            b.zeroEntries()
            b.array[: self.size] = r * free
            ksp.solve(b, x)
            self.counts.solves += 2 * self._solves
            return x.array_r[: self.size].copy()

        return solve
