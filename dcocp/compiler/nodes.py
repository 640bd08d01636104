"""A step y = f(x) and its derivatives, for all steps but the solves. Each variable has a `Slot` with four parts:

    forward           y.value = f(x.value)
    tangent           y.direction = f' x.direction
    adjoint           x.dual += f'^T y.dual
    second_adjoint    x.second += f'^T y.second + <y.dual, f''> x.direction

So `dual` is dF/dx, and `second` is its change along the direction. What a node keeps of its data, it reads again in
`reset`, which follows each change of a parameter.
"""

from collections.abc import Callable, Container, Iterator
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.curvature import curvature_of
from dcocp.compiler.derivatives import Derivatives, HessianBlock, Linearisation, hessian_blocks
from dcocp.compiler.library import Library, Slot, Tensor, Values

Slots = Callable[[g.Variable], Slot]


class Node:
    """One step. Its derivatives are those at the latest `forward`, and `second_adjoint` follows an `adjoint`."""

    output: Slot
    tolerance = 0.0  # how far the user's own run may be from the exact output
    foreign = False  # whether it may have outputs that are neither vectors nor numbers

    def reset(self) -> None:
        """Forget warm starts, and take up changes of the data."""

    def forward(self) -> None:
        raise NotImplementedError

    def tangent(self) -> None:
        raise NotImplementedError

    def adjoint(self) -> None:
        raise NotImplementedError

    def bind_hessian(self) -> None:
        """Derive the forms that `second_adjoint` needs. Nothing else does, and they are slow to compile."""

    def second_adjoint(self) -> None:
        raise NotImplementedError

    def slope_matrices(self, among: Container[Slot]) -> list[tuple[float | PETSc.Mat, Slot]]:
        """Return the sparse derivatives of a vector by those of its inputs that are `among` some."""
        return []

    def hessian_matrices(self, among: Container[Slot]) -> list[tuple[Slot, Slot, float, PETSc.Mat]]:
        """Return a number's sparse part in the cost's Hessian: rows, columns, a weight and a matrix."""
        return []

    def curvature_matrices(self, among: Container[Slot]) -> list[tuple[Slot, Slot, float, PETSc.Mat]]:
        """Return a vector's part, which Gauss and Newton leave out: <multiplier, R''> at the latest adjoint."""
        return []


def fixed(data: g.Data) -> Slot:
    """Return a slot that holds data. Its direction stays zero, and nobody reads its duals."""
    slot = Slot(None if isinstance(data, fd.Constant) else data.function_space())
    slot.value = _value(data)
    return slot


def _value(data: g.Data) -> PETSc.Vec | float:
    return float(data) if isinstance(data, fd.Constant) else algebra.vector(data)


class VectorSum(Node):
    """y = the sum of factor x, where a factor is a number or a matrix."""

    def __init__(self, step: g.Linear, slots: Slots) -> None:
        self.output = slots(step.output)
        self.terms = [(factor, slots(x)) for factor, x in step.terms if isinstance(x, g.Variable)]
        self.data = [(factor, x) for factor, x in step.terms if isinstance(x, fd.Function | fd.Cofunction)]

    def forward(self) -> None:
        self.output.value.zeroEntries()
        for factor, data in self.data:
            with data.dat.vec_ro as entries:
                _add(factor, entries, self.output.value)
        for factor, x in self.terms:
            _add(factor, x.value, self.output.value)

    def tangent(self) -> None:
        self.output.direction.zeroEntries()
        for factor, x in self.terms:
            _add(factor, x.direction, self.output.direction)

    def adjoint(self) -> None:
        for factor, x in self.terms:
            _add_transposed(factor, self.output.dual, x.dual)

    def second_adjoint(self) -> None:
        for factor, x in self.terms:
            _add_transposed(factor, self.output.second, x.second)

    def slope_matrices(self, among: Container[Slot]) -> list[tuple[float | PETSc.Mat, Slot]]:
        return self.terms


def _add(factor: float | PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    if isinstance(factor, float):
        y.axpy(factor, x)
    else:
        factor.multAdd(x, y, y)


def _add_transposed(factor: float | PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    if isinstance(factor, float):
        y.axpy(factor, x)
    else:
        factor.multTransposeAdd(x, y, y)


class NumberSum(Node):
    """y = a constant + the sum of factor x."""

    def __init__(self, step: g.Linear, slots: Slots) -> None:
        self.output = slots(step.output)
        self.terms = [(factor, slots(x)) for factor, x in step.terms if isinstance(x, g.Variable)]
        self.data = [(factor, x) for factor, x in step.terms if not isinstance(x, g.Variable)]
        self.reset()

    def reset(self) -> None:
        self.constant = sum(factor * float(x) for factor, x in self.data)

    def forward(self) -> None:
        self.output.value = self.constant + sum([factor * x.value for factor, x in self.terms])

    def tangent(self) -> None:
        self.output.direction = sum([factor * x.direction for factor, x in self.terms])

    def adjoint(self) -> None:
        for factor, x in self.terms:
            x.dual += factor * self.output.dual

    def second_adjoint(self) -> None:
        for factor, x in self.terms:
            x.second += factor * self.output.second


class FormulaNode(Node):
    """y = f(x_0, x_1, ...), for numbers. `at(i, j)` is f's derivative by x_i and x_j."""

    def __init__(self, step: g.Formula, slots: Slots) -> None:
        self.output = slots(step.output)
        self.derivative = step.derivative
        self.operands = [slots(x) if isinstance(x, g.Variable) else x for x in step.operands]
        self.variables = [(i, x) for i, x in enumerate(self.operands) if isinstance(x, Slot)]

    def at(self, *indices: int) -> float:
        with np.errstate(all="ignore"):
            numbers = [np.float64(x.value if isinstance(x, Slot) else float(x)) for x in self.operands]
            return float(self.derivative(indices)(*numbers))

    def forward(self) -> None:
        self.output.value = self.at()

    def tangent(self) -> None:
        self.output.direction = sum(self.at(i) * x.direction for i, x in self.variables)

    def adjoint(self) -> None:
        for i, x in self.variables:
            x.dual += self.at(i) * self.output.dual

    def second_adjoint(self) -> None:
        for i, x in self.variables:
            curvature = sum(self.at(i, j) * z.direction for j, z in self.variables)
            x.second += self.at(i) * self.output.second + curvature * self.output.dual


class Product(Node):
    """Two factors. One that is data gets a slot too, whose direction stays zero."""

    def __init__(self, step: g.Multiple | g.Pairing, slots: Slots) -> None:
        self.output = slots(step.output)
        self.factors = [slots(x) if isinstance(x, g.Variable) else fixed(x) for x in step.sources()]
        pairs = zip(self.factors, step.sources(), strict=True)
        self._data = [(slot, x) for slot, x in pairs if not isinstance(x, g.Variable)]

    def reset(self) -> None:
        for slot, data in self._data:
            slot.value = _value(data)


class MultipleNode(Product):
    """y = c x, for a number c and a vector x."""

    def __init__(self, step: g.Multiple, slots: Slots) -> None:
        super().__init__(step, slots)
        self.number, self.vector = self.factors

    def forward(self) -> None:
        self.output.value.axpby(self.number.value, 0, self.vector.value)

    def tangent(self) -> None:
        self.output.direction.axpby(self.number.direction, 0, self.vector.value)
        self.output.direction.axpy(self.number.value, self.vector.direction)

    def adjoint(self) -> None:
        self.number.dual += self.output.dual.dot(self.vector.value)
        self.vector.dual.axpy(self.number.value, self.output.dual)

    def second_adjoint(self) -> None:
        y = self.output
        c = self.number
        x = self.vector
        c.second += y.second.dot(x.value) + y.dual.dot(x.direction)
        x.second.maxpy([c.value, c.direction], [y.second, y.dual])


class PairingNode(Product):
    """y = <x, z>."""

    def __init__(self, step: g.Pairing, slots: Slots) -> None:
        super().__init__(step, slots)
        left, right = self.factors
        self.pairs = [(left, right), (right, left)]

    def forward(self) -> None:
        x, z = self.pairs[0]
        self.output.value = x.value.dot(z.value)

    def tangent(self) -> None:
        self.output.direction = sum(x.direction.dot(z.value) for x, z in self.pairs)

    def adjoint(self) -> None:
        for x, z in self.pairs:
            x.dual.axpy(self.output.dual, z.value)

    def second_adjoint(self) -> None:
        for x, z in self.pairs:
            x.second.maxpy([self.output.second, self.output.dual], [z.value, z.direction])


class Partials(NamedTuple):
    """An integral's derivatives by one variable."""

    slot: Slot
    slopes: list[Tensor]
    blocks: list[HessianBlock]
    work: PETSc.Vec


class Integral(Node):
    """A number. The slope of a quadratic one can be had as that at zero, plus a product with its constant Hessian."""

    def __init__(
        self, output: Slot, derivatives: Derivatives, values: Values, library: Library, by_hessian: bool
    ) -> None:
        """`by_hessian` asks for that, which is quicker than assembling the slope but compiles one more form."""
        self.output = output
        self.value = library.tensor(derivatives.form, values)
        self.is_linear = derivatives.degree <= 1
        self._by_hessian = by_hessian and derivatives.degree <= 2
        self._bind = partial(hessian_blocks, derivatives, values, library)
        self._is_bound = False
        at = {x: None if isinstance(source, Slot) and self._by_hessian else source for x, source in values.items()}
        slopes = [(values[x], library.tensor(form, at)) for x, form in derivatives.slopes.items()]
        # Two placeholders may stand for one slot. Its row of the Hessian must then count once.
        self.rows = [
            Partials(slot, [slope for x, slope in slopes if x is slot], [], library.work(slot.space))
            for slot in dict.fromkeys(x for x, _ in slopes)
            if isinstance(slot, Slot)
        ]
        if self._by_hessian:
            self.bind_hessian()

    def bind_hessian(self) -> None:
        if not self._is_bound:
            blocks = self._bind()
            for row in self.rows:
                row.blocks.extend(block for block in blocks if block.row is row.slot)
            self._is_bound = True

    def slopes(self) -> Iterator[tuple[Slot, PETSc.Vec]]:
        for x, slopes, blocks, work in self.rows:
            slopes[0]().copy(work)
            for slope in slopes[1:]:
                work.axpy(1, slope())
            for block in blocks if self._by_hessian else ():
                block.add(block.column.value, work)
            yield x, work

    def forward(self) -> None:
        self.output.value = self.value()

    def tangent(self) -> None:
        self.output.direction = sum(slope.dot(x.direction) for x, slope in self.slopes())

    def adjoint(self) -> None:
        for x, slope in self.slopes():
            x.dual.axpy(self.output.dual, slope)

    def second_adjoint(self) -> None:
        for x, slope in self.slopes() if self.output.second else ():
            x.second.axpy(self.output.second, slope)
        for x, _, blocks, work in self.rows:
            if blocks:
                work.zeroEntries()
                for block in blocks:
                    block.add(block.column.direction, work)
                x.second.axpy(self.output.dual, work)

    def hessian_matrices(self, among: Container[Slot]) -> list[tuple[Slot, Slot, float, PETSc.Mat]]:
        self.bind_hessian()
        blocks = [block for row in self.rows if row.slot in among for block in row.blocks if block.column in among]
        return [(block.row, block.column, self.output.dual, block.matrix()) for block in blocks]


class VectorAssembly(Node):
    """y = r(x), an assembled linear form or an interpolation."""

    def __init__(self, output: Slot, derivatives: Derivatives, values: Values, library: Library) -> None:
        self.output = output
        self.linearisation = Linearisation(derivatives, values, library)
        affine = derivatives.degree <= 1
        self.multiplier = None
        if affine:
            self.remainder, self.products = self.linearisation.expansion()
        else:
            self.remainder = library.tensor(derivatives.form, values)
            self.products = []
            self.multiplier = Slot(output.space, [output.dual] * 4)

    def forward(self) -> None:
        y = self.output.value
        if self.remainder is None:
            y.zeroEntries()
        else:
            self.remainder().copy(y)
        for x, slope in self.products:
            slope.add(x.value, y)

    def tangent(self) -> None:
        self.output.direction.zeroEntries()
        self.linearisation.add_tangent(self.output.direction)

    def adjoint(self) -> None:
        self.linearisation.spread(self.output.dual)
        if self.multiplier:
            self.multiplier.version += 1

    def bind_hessian(self) -> None:
        if self.multiplier:
            self.linearisation.bind_curvature(self.multiplier)

    def second_adjoint(self) -> None:
        self.linearisation.spread_second(self.output.second)
        if self.multiplier:
            self.linearisation.add_curvature(self.multiplier)

    def slope_matrices(self, among: Container[Slot]) -> list[tuple[float | PETSc.Mat, Slot]]:
        return self.linearisation.matrices(among)

    def curvature_matrices(self, among: Container[Slot]) -> list[tuple[Slot, Slot, float, PETSc.Mat]]:
        return curvature_of(self.linearisation, self.multiplier, among) if self.multiplier else []


class Evaluation(Node):
    """An assembly whose derivatives nobody needs."""

    def __init__(self, output: Slot, tensor: Tensor) -> None:
        self.output = output
        self.tensor = tensor

    def forward(self) -> None:
        self.output.value = self.tensor() if self.output.space is None else self.tensor().copy(self.output.value)
