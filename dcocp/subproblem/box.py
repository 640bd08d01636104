"""The subproblem as a smooth one on a box, which is what TAO takes.

Each node keeps to one side of its kink, where weight |u - kink| is linear. TAO's unknowns are x, with

    u = start + scale x,    scale = constant / sqrt(lumped weight m),

so that its Euclidean inner product is the metric's. The constant makes the proximal step's entries of size 1, and the
objective is divided by a unit that makes psi's curvature at most 1.
"""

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
        """t is the proximal point of the start."""
        space = smooth.space
        self.smooth = smooth
        self.start = start
        self.nodes = np.flatnonzero((t != start.values) | ~psi.is_active(start.values))
        a, c, weight, kink = map(self._own, (psi.a, psi.c, psi.weight, psi.kink))
        u = self._u = start.values[self.nodes]
        self._a = a
        self._sr1 = smooth.hessian.sr1.on(self.nodes)
        self._weights = space.weights[self.nodes]
        up = np.where(u == kink, c - a * u > start.gradient[self.nodes], u > kink)
        kinked = np.greater(weight, 0)
        self._lower = np.where(up & kinked, kink, self._own(psi.lower))
        self._upper = np.where(~up & kinked, kink, self._own(psi.upper))
        self._slope = np.where(up, weight, -weight) - c + a * u  # psi's, at the start

        masses = self._weights * self._own(smooth.metric.m)
        square = space.sum(masses @ (t[self.nodes] - u) ** 2) / space.size
        self._scale = np.sqrt(square / masses)
        self._unit = space.max(psi.a / smooth.metric.m) * square
        self._dual = self._weights * self._scale / self._unit  # from an L2 gradient to that by x
        self.lower = (self._lower - u) / self._scale
        self.upper = (self._upper - u) / self._scale

    def _own(self, data: Nodal) -> Nodal:
        return at(data, self.nodes)

    def control(self, x: Array) -> Control:
        u = np.clip(self._u + self._scale * x, self._lower, self._upper)
        np.copyto(u, self._lower, where=x <= self.lower)
        np.copyto(u, self._upper, where=x >= self.upper)
        values = self.start.values.copy()
        values[self.nodes] = u
        return self.start.like(values)

    def blocked(self, at: Control, t: Array) -> Mask:
        """Say which nodes the box may keep from moving towards t."""
        u = at.values[self.nodes]
        aim = t[self.nodes]
        blocked = np.ones(len(t), dtype=bool)
        blocked[self.nodes] = ((aim < u) & (u == self._lower)) | ((aim > u) & (u == self._upper))
        return blocked

    def objective(self, at: Control) -> tuple[float, Array]:
        """Return the change from the start, and the gradient by x."""
        step = at.values[self.nodes] - self._u
        bend = self._a * step
        change = self.smooth.space.sum(self._weights @ ((self._slope + bend / 2) * step))
        change += 0.0 if at is self.start else self.smooth.change(self.start, at)
        return change / self._unit, self._dual * (at.gradient[self.nodes] + self._slope + bend)

    def hessian(self, at: Control, x: Array) -> Array:
        """Return the cheapest product that is good enough to steer Newton's method."""
        step = self._scale * x
        if self.smooth.hessian.uses_sr1:
            return self._dual * (self._sr1(step) + self._a * step)
        direction = np.zeros_like(at.values)
        direction[self.nodes] = step
        return self._dual * (self.smooth.hessian.apply(at, direction)[self.nodes] + self._a * step)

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
