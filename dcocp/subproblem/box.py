"""The subproblem as a smooth one on a box, which is what TAO takes."""

import math

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array, Mask, Nodal
from dcocp.space import Control
from dcocp.subproblem.pointwise import Pointwise, at
from dcocp.subproblem.smooth import Smooth


class Box:
    """The subproblem on one side of each kink, shifted and scaled so that TAO sees numbers near 1.

    Nodes that rest at the kink or at a bound are left out. In a sparse control they are most, and TAO would pass over
    them many times in each iteration.
    """

    def __init__(self, smooth: Smooth, psi: Pointwise, start: Control, t: Array) -> None:
        """t is psi's minimiser at the start."""
        space, self.smooth, self.start = smooth.space, smooth, start
        self.nodes = np.flatnonzero((t != start.values) | ~psi.is_pinned(start.values))
        u, a, c, weight, kink = map(self._own, (start.values, psi.a, psi.c, psi.weight, psi.kink))
        self._u, self._a, self._weights = start.values[self.nodes], a, space.weights[self.nodes]
        up = np.where(u == kink, c - a * u > start.gradient[self.nodes], u > kink)
        kinked = np.greater(weight, 0)
        self._lower = np.where(up & kinked, kink, self._own(psi.lower))
        self._upper = np.where(~up & kinked, kink, self._own(psi.upper))
        self._slope = np.where(up, weight, -weight) - c + a * u

        square = space.sum(self._weights @ (t[self.nodes] - u) ** 2) / space.size
        self._scale = np.sqrt(square / self._weights)  # u = start + scale x, and |x|^2 = size at t
        self._unit = space.max(psi.a) * square
        self._dual = self._weights * self._scale / self._unit
        self.lower, self.upper = (self._lower - u) / self._scale, (self._upper - u) / self._scale

    def _own(self, data: Nodal) -> Nodal:
        return at(data, self.nodes)

    def control(self, x: Array) -> Control:
        u, values = np.clip(self._u + self._scale * x, self._lower, self._upper), self.start.values.copy()
        np.copyto(u, self._lower, where=x <= self.lower)
        np.copyto(u, self._upper, where=x >= self.upper)
        values[self.nodes] = u
        return self.start.like(values)

    def blocked(self, at: Control, t: Array) -> Mask:
        """Say which nodes the box may keep from moving towards t."""
        u, aim, blocked = at.values[self.nodes], t[self.nodes], np.ones(len(t), dtype=bool)
        blocked[self.nodes] = ((aim < u) & (u == self._lower)) | ((aim > u) & (u == self._upper))
        return blocked

    def objective(self, at: Control) -> tuple[float, Array]:
        """Return the change from the start, and the gradient by x."""
        step = at.values[self.nodes] - self._u
        pull = self._a * step
        change = self.smooth.space.sum(self._weights @ ((self._slope + pull / 2) * step))
        change += 0.0 if at is self.start else self.smooth.change(self.start, at)
        return change / self._unit, self._dual * (at.gradient[self.nodes] + self._slope + pull)

    def hessian(self, at: Control, x: Array) -> Array:
        direction = np.zeros_like(at.values)
        direction[self.nodes] = step = self._scale * x
        return self._dual * (self.smooth.steering(at, direction)[self.nodes] + self._a * step)

    def secant(self, step: Array, change: Array) -> tuple[Array, Array]:
        """Return a step and the change of F's gradient along it, as those of x and of the objective's gradient."""
        step = step[self.nodes]
        return step / self._scale, self._dual * (change[self.nodes] + self._a * step)

    def scaled(self, sparse: PETSc.Mat) -> PETSc.Mat:
        """Return the Hessian by x, if F's were this dual matrix."""
        rows = PETSc.IS().createGeneral((sparse.owner_range[0] + self.nodes).astype(PETSc.IntType), comm=sparse.comm)
        matrix = sparse.createSubMatrix(rows, rows)
        diagonal = matrix.createVecLeft()
        diagonal.array_w[:] = self._scale / math.sqrt(self._unit)
        matrix.diagonalScale(diagonal, diagonal)
        diagonal.array_w[:] = self._a * self._scale * self._dual
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix
