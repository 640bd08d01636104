"""The Hessian of <m, r(x, z, ...)> as sparse matrices, for a vector-valued form r and a multiplier m.

UFL gives those of a linear form. Of an interpolation it gives only T(dx), the derivative by z of the slope along dx.
So x's entries are coloured, such that no entry of r is curved in two of one colour. Then the block for z and x is

    the sum over the colours c of T(1_c)^T diag(m) P diag(1_c),

where 1_c marks the entries of a colour, and P marks those of x in which each entry of r is curved.
"""

from collections.abc import Container

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Indices
from dcocp.compiler import algebra
from dcocp.compiler.derivatives import Linearisation
from dcocp.compiler.library import Slot


def curvature_of(
    r: Linearisation, multiplier: Slot, among: Container[Slot]
) -> list[tuple[Slot, Slot, float, PETSc.Mat]]:
    """Return rows, columns, a weight and a new matrix for each block whose variables are `among` some."""
    if not isinstance(r.derivatives.form, fd.Interpolate):
        blocks = r.curvature_blocks(multiplier)
        return [(b.row, b.column, 1.0, b.matrix()) for b in blocks if b.row in among and b.column in among]
    slots = {x: slot for x, slot, _ in r.slopes if slot in among}
    forms = {(z, x): (form, dx) for z, x, dx, form in r.derivatives.second_slopes if z in slots and x in slots}

    def along(z: fd.Function, x: fd.Function, direction: PETSc.Vec) -> PETSc.Mat:
        form, dx = forms[z, x]
        kernel = r.library.kernel(form)
        placeholders = [p for p in kernel.placeholders if p is not dx]
        r.library.load(placeholders, [r.values[p] for p in placeholders])
        algebra.load(dx, direction)
        return kernel.assemble()

    found = []
    for z, x in forms:
        if (x, z) not in forms:  # it is zero, though UFL has seen that in one order only
            continue
        generic = slots[z].value.duplicate()
        generic.array[:] = np.random.default_rng(generic.comm.rank).uniform(1, 2, generic.local_size)
        pattern = _pattern(along(x, z, generic))
        colours = _colours(pattern)
        marks = slots[x].value.duplicate()
        total = None
        for colour in range(colours.max() + 1):
            marks.array[:] = colours[slice(*marks.owner_range)] == colour
            picked = pattern.copy()
            picked.diagonalScale(multiplier.value, marks)
            term = along(z, x, marks).transposeMatMult(picked)
            total = term if total is None else total + term
        found.append((slots[z], slots[x], 1.0, total))
    return found


def _pattern(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return the matrix that is 1 where this one is not zero."""
    starts, columns, _ = algebra.without_zeros(matrix, keep_diagonal=False).getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(starts, columns, np.ones(len(columns))), comm=matrix.comm)


def _colours(pattern: PETSc.Mat) -> Indices:
    """Return a colour for each of all ranks' columns, such that no row holds one twice. This is Luby's method."""
    starts, own, _ = pattern.getValuesCSR()
    comm = pattern.comm.tompi4py()
    height, width = pattern.size
    rows = np.repeat(np.arange(height), np.concatenate(comm.allgather(np.diff(starts))))
    columns = np.concatenate(comm.allgather(own))

    def largest_nearby(values: Indices) -> Indices:
        """Return the largest value among the columns that share a row with each, and its own."""
        in_row = np.zeros(height, dtype=int)
        np.maximum.at(in_row, rows, values[columns])
        nearby = values.copy()
        np.maximum.at(nearby, columns, in_row[rows])
        return nearby

    priorities = 1 + np.random.default_rng(0).permutation(width)
    colours = np.full(width, -1)
    while (candidates := colours < 0).any():
        colour = colours.max() + 1
        while candidates.any():
            chosen = candidates & (priorities == largest_nearby(priorities * candidates))
            colours[chosen] = colour
            candidates &= largest_nearby(priorities * chosen) == 0
    return colours
