"""The derivatives of a form r(x): worked out once, and then bound to each step that repeats it.

    slopes       dr/dx, for each variable x
    curvature    the second derivatives of r, or of <multiplier, r> if r is a vector
    expansion    r = remainder + the sum of (dr/dx) x, over the variables in which r is jointly affine

The expansion turns an assembly into products with matrices that are kept.
"""

import itertools
from collections.abc import Container
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from dcocp.compiler import algebra
from dcocp.compiler.degree import degree, left_over
from dcocp.compiler.library import Library, Slot, Tensor, Values
from dcocp.compiler.reals import argument

Form: TypeAlias = ufl.Form | fd.Interpolate


def derivative(form: Form, x: fd.Function, direction: ufl.core.expr.Expr | None = None) -> Form | None:
    """Return the derivative of a form or an interpolation by x, or None if it is zero."""
    if isinstance(form, fd.Interpolate):
        direction = argument(x.function_space(), 1) if direction is None else direction
        slope = expand_derivatives(ufl.derivative(form.ufl_operands[0], x, direction))
        zero = isinstance(slope, ufl.classes.Zero)
        return None if zero else fd.interpolate(slope, form.target_space, **vars(form.options))
    if x not in form.coefficients():
        return None
    result = expand_derivatives(fd.derivative(form, x, argument(x.function_space(), len(form.arguments()))))
    return result if isinstance(result, ufl.Form) and not result.empty() else None


class Derivatives:
    """A form's first and second derivatives by its `variables`, which are placeholders.

    Attributes
    ----------
    affine : list
        Variables in which the form is jointly affine, so that it is its remainder plus products of matrices.
        The earlier variables are preferred.
    """

    def __init__(self, form: Form, variables: list[fd.Function]) -> None:
        self.form = form
        self.variables = variables
        self.degree = degree(form, variables)
        self.affine: list[fd.Function] = []
        for x in variables:
            if degree(form, [*self.affine, x]) <= 1:
                self.affine.append(x)
        # What the remainder depends on, with the first variable at zero and away from it.
        self.remainders = left_over(form, self.affine), left_over(form, self.affine[1:])

    @cached_property
    def slopes(self) -> dict[fd.Function, Form]:
        return {x: slope for x in self.variables if (slope := derivative(self.form, x)) is not None}

    @cached_property
    def multiplier(self) -> fd.Function:
        """The placeholder of the vector with which a vector-valued form is paired, to have a Hessian."""
        return fd.Function(self.form.arguments()[0].function_space())

    @cached_property
    def curvature(self) -> dict[tuple[fd.Function, fd.Function], ufl.Form]:
        """One triangle of the Hessian of an integral, or of a linear form that is paired with the multiplier."""
        if self.degree <= 1:
            return {}
        slopes = self.slopes
        if self.form.arguments():
            paired = fd.action(self.form, self.multiplier)
            slopes = {x: slope for x in slopes if (slope := derivative(paired, x)) is not None}
        pairs = itertools.combinations_with_replacement(slopes, 2)
        return {(x, z): form for x, z in pairs if (form := derivative(slopes[x], z)) is not None}

    @cached_property
    def second_slopes(self) -> list[tuple[fd.Function, fd.Function, fd.Function, fd.Interpolate]]:
        """For an interpolation: z, x, a placeholder dx, and the derivative by z of the slope along dx."""
        directions = {x: fd.Function(x.function_space()) for x in self.slopes}
        along = {x: derivative(self.form, x, dx) for x, dx in directions.items()}
        found = ((z, x, directions[x], derivative(along[x], z)) for x in along for z in along)
        return [each for each in found if each[3] is not None]


class Linearisation:
    """A vector-valued form r(x), at the values of one step."""

    def __init__(self, derivatives: Derivatives, values: Values, library: Library, unknown: Slot | None = None) -> None:
        """The slope by `unknown` is left to the caller."""
        self.derivatives = derivatives
        self.values = values
        self.library = library
        self.slopes = [
            (x, slot, library.tensor(form, values))
            for x, form in derivatives.slopes.items()
            if isinstance(slot := values[x], Slot) and slot is not unknown
        ]
        self._curvature: list[HessianBlock] = []

    def expansion(self, at: Values | None = None) -> tuple[Tensor | None, list[tuple[Slot, Tensor]]]:
        """Return r's remainder, and the matrices of the affine variables. `at` may give the first of them a value."""
        known = self.derivatives
        at = at or {}
        affine = set(known.affine)
        products = [(slot, slope) for x, slot, slope in self.slopes if x in affine]
        needed = known.remainders[bool(at)]
        if needed is None:
            return None, products
        # A variable that the remainder has no need of may still be a divisor, so it must not be zero.
        values = {x: None if x in affine else source for x, source in self.values.items()} | at
        constant = not any(isinstance(source, Slot) and x in needed for x, source in values.items())
        return self.library.tensor(known.form, values, constant), products

    def add_tangent(self, total: PETSc.Vec) -> None:
        for _, slot, slope in self.slopes:
            slope.add(slot.direction, total)

    def spread(self, multiplier: PETSc.Vec) -> None:
        for _, slot, slope in self.slopes:
            slope.add_transposed(multiplier, slot.dual)

    def spread_second(self, multiplier: PETSc.Vec) -> None:
        for _, slot, slope in self.slopes:
            slope.add_transposed(multiplier, slot.second)

    def bind_curvature(self, multiplier: Slot) -> None:
        """Make the blocks of `add_curvature`, unless it is to leave them out."""
        if not self.library.gauss_newton:
            self.curvature_blocks(multiplier)

    def curvature_blocks(self, multiplier: Slot) -> list["HessianBlock"]:
        """Return those of the Hessian of <multiplier, r>. An interpolation has no forms for them."""
        known = self.derivatives
        if known.degree > 1 and not isinstance(known.form, fd.Interpolate) and not self._curvature:
            self._curvature = hessian_blocks(known, self.values | {known.multiplier: multiplier}, self.library)
        return self._curvature

    def add_curvature(self, multiplier: Slot) -> None:
        """Add the Hessian of <multiplier, r>, applied to the directions, to the variables' second duals."""
        known = self.derivatives
        values = self.values
        if known.degree <= 1 or self.library.gauss_newton:
            return
        if isinstance(known.form, fd.Interpolate):
            slots = {x: slot for x, slot, _ in self.slopes}
            for z, x, dx, form in known.second_slopes:
                placeholders = [p for p in self.library.kernel(form).placeholders if p is not dx]
                self.library.load(placeholders, [values[p] for p in placeholders])
                algebra.load(dx, slots[x].direction)
                self.library.kernel(form).assemble().multTransposeAdd(multiplier.value, *[slots[z].second] * 2)
            return
        for block in self._curvature:
            block.add(block.column.direction, block.row.second)

    def matrices(self, among: Container[Slot]) -> list[tuple[float | PETSc.Mat, Slot]]:
        return [(slope().copy(), slot) for _, slot, slope in self.slopes if slot in among]


class HessianBlock:
    """A block of a Hessian. One below the diagonal is the transpose of one above it."""

    def __init__(self, row: Slot, column: Slot, tensor: Tensor, transposed: bool) -> None:
        self.row = row
        self.column = column
        self._tensor = tensor
        self._transposed = transposed
        self.add = tensor.add_transposed if transposed else tensor.add

    def matrix(self) -> PETSc.Mat:
        return self._tensor().transpose(PETSc.Mat()) if self._transposed else self._tensor().copy()


def hessian_blocks(derivatives: Derivatives, values: Values, library: Library) -> list[HessianBlock]:
    blocks = []
    for (x, z), form in derivatives.curvature.items():
        row = values[x]
        column = values[z]
        tensor = library.tensor(form, values)
        tensor.serves_gradient = False
        assert isinstance(row, Slot) and isinstance(column, Slot)
        blocks += [HessianBlock(row, column, tensor, False)] + [HessianBlock(column, row, tensor, True)] * (x is not z)
    return blocks
