"""The subproblem as a smooth one on a box, which is what TAO takes."""

import math

import numpy as np
from firedrake.petsc import PETSc

from dcocp.aliases import Array
from dcocp.space import Control
from dcocp.subproblem.pointwise import Pointwise
from dcocp.subproblem.smooth import Smooth


class Box:
    """The subproblem on one side of each kink, shifted and scaled so that TAO sees numbers near 1."""

    def __init__(self, smooth: Smooth, psi: Pointwise, start: Control, t: Array, root: Array) -> None:
        space, u = smooth.space, start.values
        self.smooth, self.psi, self.start = smooth, psi, start
        up = np.where(u == psi.kink, psi.c - psi.a * u > start.gradient, u > psi.kink)
        kinked = np.greater(psi.weight, 0)
        self.lower = np.where(up & kinked, psi.kink, psi.lower)
        self.upper = np.where(~up & kinked, psi.kink, psi.upper)
        self._slope = np.where(up, psi.weight, -psi.weight) - psi.c + psi.a * u

        length = space.norm(t - u) / math.sqrt(space.volume)
        self.scale = length / root  # u = start + scale x
        self._unit = space.max(psi.a) * length**2 * space.volume / space.size
        self._dual = space.weights * self.scale / self._unit
        self.x_lower, self.x_upper = (self.lower - u) / self.scale, (self.upper - u) / self.scale

    def control(self, x: Array) -> Control:
        u = np.clip(self.start.values + self.scale * x, self.lower, self.upper)
        np.copyto(u, self.lower, where=x <= self.x_lower)
        np.copyto(u, self.upper, where=x >= self.x_upper)
        return self.start.like(u)

    def objective(self, at: Control, gradient: Array) -> float:
        """Return the change from the start, and write the gradient by x."""
        np.add(at.gradient, self._slope, out=gradient)
        change = 0.0
        if at is not self.start:
            step = at.values - self.start.values
            pull = self.psi.a * step
            gradient += pull
            pull /= 2
            pull += self._slope
            change = self.smooth.change(self.start, at) + self.smooth.space.inner(pull, step)
        gradient *= self._dual
        return change / self._unit

    def hessian(self, at: Control, x: Array, product: Array) -> None:
        """Write the product of x with the Hessian by x."""
        direction = self.scale * x
        action = self.smooth.steering(at, direction)
        np.multiply(self.psi.a, direction, out=product)
        product += action
        product *= self._dual

    def scaled(self, sparse: PETSc.Mat) -> PETSc.Mat:
        """Return the Hessian by x, if F's were this dual matrix."""
        matrix, diagonal = sparse.copy(), sparse.createVecLeft()
        diagonal.array_w[:] = self.scale / math.sqrt(self._unit)
        matrix.diagonalScale(diagonal, diagonal)
        diagonal.array_w[:] = self.psi.a * self.scale * self._dual
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix
