"""The numbers, vectors, matrices and factorisations of forms, each computed only when its inputs have changed.

A `Kernel` is a form on placeholders. A `Tensor` is its value, and a `Jacobian` its factorisation, for what one step
puts in their place. Both are current while the sum of their slots' versions stays the same. Steps with the same form
and inputs share one, which is kept while memory allows.
"""

import math
import os
import weakref
from collections.abc import Callable, Hashable
from functools import cached_property

import firedrake as fd
import ufl
from firedrake.petsc import PETSc

from dcocp.aliases import Array, FunctionSpace, Options
from dcocp.compiler import algebra, operators
from dcocp.compiler.assembler import Assembler
from dcocp.compiler.graph import Data, Equation
from dcocp.compiler.options import SolveOptions
from dcocp.compiler.pinned import Pinned
from dcocp.compiler.structure import by_value, space_key, structure
from dcocp.errors import number

BYTES_PER_NONZERO = 12
FEW_MATRICES = 8  # a form with more matrices than this assembles one only for second derivatives


def memory_limit() -> float:
    """Return the bytes that one rank may spend on what could be computed again."""
    text = os.environ.get("DCOCP_MEMORY_GB", "2")
    try:
        return 1e9 * number("DCOCP_MEMORY_GB", float(text), at_least=0)
    except ValueError:
        raise ValueError(f"DCOCP_MEMORY_GB is {text!r}. Set it to a number of gigabytes, such as 8.") from None


class Slot:
    """The storage of a variable x: its value, a direction, dF/dx, and the change of that along the direction.

    Each is a Vec, or a float for a number. `version` rises when the value changes.
    """

    __slots__ = ("direction", "dual", "needs_direction", "second", "shared", "space", "value", "version")

    def __init__(self, space: FunctionSpace | None, vectors: list[PETSc.Vec] | None = None) -> None:
        self.space: FunctionSpace = space  # None for a number
        self.version = 0
        self.needs_direction = False
        self.shared = vectors is not None
        self.value, self.direction, self.dual, self.second = vectors or self.storage(space)

    @staticmethod
    def storage(space: FunctionSpace | None) -> list[PETSc.Vec]:
        return [0.0 if space is None else algebra.zeros(space) for _ in range(4)]


Values = dict[Data, Slot | Data | None]  # what each placeholder stands for. None is zero


class Placeholder:
    """A Function or a Constant in a form, and whose value it holds. A time loop fills several at each step."""

    def __init__(self, function: Data) -> None:
        self.function = function
        self._parts = list(function.dat)
        self._data: dict[int, tuple[Data, list[Array]]] = {}
        self._write = algebra.writer(function)
        self._source: Slot | Data | None = None
        self._version = -1

    def hold(self, source: Slot | Data | None) -> None:
        version = source.version if isinstance(source, Slot) else 0
        if source is self._source and version == self._version:
            return
        self._source = source
        self._version = version
        if isinstance(source, Slot):
            self._write(source.value)
        elif source is None:
            for part in self._parts:
                part.data_wo[...] = 0
        else:
            for part, values in zip(self._parts, self._arrays(source), strict=True):
                part.data_wo[...] = values

    def _arrays(self, data: Data) -> list[Array]:
        """Data keeps its memory, and PyOP2 takes longer to hand out its arrays than they take to copy."""
        if id(data) not in self._data:
            self._data[id(data)] = data, [part.data_ro for part in data.dat]
        return self._data[id(data)][1]

    def forget(self) -> None:
        """Note that it was written to from outside."""
        self._version = -1


class Library:
    """All that the nodes of one graph share."""

    def __init__(self, solver_parameters: Options | None, budget: float) -> None:
        self.solver_parameters = solver_parameters
        self.budget = budget
        self.counts = operators.Counts()
        self.gauss_newton = False  # whether second adjoints leave out the curvature of vector-valued steps
        self.most_actions = 0  # products at one point, beyond the gradient's, that do without the matrix
        self._kernels: dict[int, Kernel] = {}
        self._numbers: dict[Hashable, int] = {}
        self._tensors: dict[Hashable, Tensor] = {}
        self._operators: dict[tuple[int, int], OperatorFamily] = {}
        self._jacobians: dict[Hashable, Jacobian] = {}
        self._placeholders: dict[int, Placeholder] = {}
        self._work: dict[Hashable, PETSc.Vec] = {}

    def number(self, key: Hashable) -> int:
        """Return a small stand-in for a key that is slow to compare."""
        return self._numbers.setdefault(key, len(self._numbers))

    def kernel(self, form: ufl.Form | fd.Interpolate) -> "Kernel":
        if id(form) not in self._kernels:
            self._kernels[id(form)] = Kernel(form, self)
        return self._kernels[id(form)]

    def tensor(self, form: ufl.Form | fd.Interpolate, values: Values, constant: bool = False) -> "Tensor":
        """`constant` says that the variables in the form make no difference."""
        kernel = self.kernel(form)
        sources = [values.get(placeholder) for placeholder in kernel.placeholders]
        key = (kernel.number, *map(id, sources))
        if key not in self._tensors:
            self._tensors[key] = Tensor(kernel, sources, self, constant)
        self._tensors[key].users += 1
        return self._tensors[key]

    def jacobian(self, equation: Equation, form: ufl.Form, values: Values) -> "Jacobian":
        name = (id(equation), id(form))
        if name not in self._operators:
            options = equation.options.with_linear_solver(self.solver_parameters).for_derivatives()
            self._operators[name] = OperatorFamily(equation, form, options, self)
        family = self._operators[name]
        sources = [values.get(placeholder) for placeholder in family.placeholders]
        key = (family.number, *map(id, sources))
        if key not in self._jacobians:
            self._jacobians[key] = Jacobian(family, sources, self)
        return self._jacobians[key]

    def work(self, space: FunctionSpace) -> PETSc.Vec:
        """Return a vector that any node may overwrite."""
        key = space_key(space)
        if key not in self._work:
            self._work[key] = algebra.zeros(space)
        return self._work[key]

    def afford(self, size: float) -> bool:
        """Take bytes from the budget, if it has them. Every rank must get the same answer."""
        if size <= self.budget:
            self.budget -= size
            return True
        return False

    def placeholder(self, function: Data) -> Placeholder:
        if id(function) not in self._placeholders:
            self._placeholders[id(function)] = Placeholder(function)
        return self._placeholders[id(function)]

    def load(self, placeholders: list[Data], sources: list[Slot | Data | None]) -> None:
        for function, source in zip(placeholders, sources, strict=True):
            self.placeholder(function).hold(source)

    def forget(self, data: set[int]) -> None:
        """Drop all that was computed from the data with these ids."""
        for placeholder in self._placeholders.values():
            placeholder.forget()
        for bound in (*self._tensors.values(), *self._jacobians.values()):
            if bound.reads(data):
                bound.forget()

    def close_with(self, owner: object) -> None:
        """Free everything when the owner goes. Python would wait, since it sees only a few objects in cycles."""
        weakref.finalize(owner, self._close).atexit = False

    def _close(self) -> None:
        for family in self._operators.values():
            family.holder = family.latest = None
        vars(self).clear()

    def release_assemblers(self) -> None:
        """Free the scratch matrices of forms that will not be assembled again."""
        for kernel in self._kernels.values():
            if not kernel.varying:
                vars(kernel).pop("assemble", None)


class Kernel:
    """A form on placeholders, with its assemblers."""

    def __init__(self, form: ufl.Form | fd.Interpolate, library: Library) -> None:
        key, self.placeholders = structure(form)
        self.form = form
        self.number = library.number(key)
        self.rank = len(form.arguments())
        self.tensors = self.varying = 0  # how many it has, and how many of those have to be assembled again

    @cached_property
    def assemble(self) -> Assembler:
        return Assembler(self.form)

    @cached_property
    def action(self) -> Callable[[PETSc.Vec], PETSc.Vec]:
        return _action(self.form)

    @cached_property
    def transposed_action(self) -> Callable[[PETSc.Vec], PETSc.Vec]:
        return _action(fd.adjoint(self.form))


def _action(form: ufl.Form) -> Callable[[PETSc.Vec], PETSc.Vec]:
    """Return the product with a bilinear form's matrix, which is never assembled."""
    function = fd.Function(form.arguments()[1].function_space())
    write = algebra.writer(function)
    assemble = Assembler(fd.action(form, function))

    def product(x: PETSc.Vec) -> PETSc.Vec:
        write(x)
        return assemble()

    return product


class Dependent:
    """Something that is computed from the sources of some placeholders."""

    def __init__(self, placeholders: list[Data], sources: list[Slot | Data | None], library: Library) -> None:
        self.library = library
        self.slots = [source for source in sources if isinstance(source, Slot)]
        self._bindings = list(zip(map(library.placeholder, placeholders), sources, strict=True))

    def version(self) -> int:
        total = 0
        for slot in self.slots:  # sum() takes three times as long
            total += slot.version
        return total

    def load(self) -> None:
        for placeholder, source in self._bindings:
            placeholder.hold(source)

    def reads(self, data: set[int]) -> bool:
        return any(id(source) in data for _, source in self._bindings)

    def forget(self) -> None:
        """Note that its data has changed."""
        raise NotImplementedError


class Tensor(Dependent):
    """A form's number, vector or matrix at the values that a step binds."""

    def __init__(self, kernel: Kernel, sources: list[Slot | Data | None], library: Library, constant: bool) -> None:
        super().__init__(kernel.placeholders, sources, library)
        self.kernel = kernel
        self.users = 0
        self.slots = [] if constant else self.slots
        self.serves_gradient = True
        kernel.tensors += 1
        kernel.varying += bool(self.slots)
        self._kept: PETSc.Vec | PETSc.Mat = None
        self._keeps: bool | None = None  # decided when it could first be used again
        self._version = self._asked = -1
        self._products = 0  # at the version that was last asked for

    def __call__(self) -> PETSc.Vec | PETSc.Mat:
        """Return the tensor, which must not be changed, and lasts until this form is next assembled."""
        version = self.version()
        if version == self._version:
            return self._kept
        self.load()
        fresh = self.kernel.assemble()
        used_once = self.kernel.rank == 1 and self.slots and self.users == 1 and version != self._asked
        self._asked = version
        if self._keeps is None and not used_once:
            self._keeps = self._is_worth_keeping(fresh)
            self.kernel.varying += not self._keeps
        if not self._keeps:
            return fresh
        if self.kernel.rank == 0:
            self._kept = fresh
        elif self.kernel.rank == 2 and self.users > FEW_MATRICES:
            self._kept = algebra.without_zeros(fresh)
        else:
            self._kept = fresh.copy()
        self._version = version
        return self._kept

    def forget(self) -> None:
        self._version = self._asked = -1

    def _is_worth_keeping(self, tensor: PETSc.Vec | PETSc.Mat) -> bool:
        if self.kernel.rank == 0:
            return True
        if self.kernel.rank == 1:
            return self.library.afford(8 * tensor.size / tensor.comm.size)
        # A few matrices are no more than the model itself needs.
        return self.kernel.tensors <= FEW_MATRICES or self.library.afford(_bytes(tensor))

    def add(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y += matrix x."""
        matrix = self._matrix()
        if matrix is None:
            self.load()
            y.axpy(1, self.kernel.action(x))
        else:
            matrix.multAdd(x, y, y)

    def add_transposed(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y += matrix^T x."""
        matrix = self._matrix()
        if matrix is None:
            self.load()
            y.axpy(1, self.kernel.transposed_action(x))
        else:
            matrix.multTransposeAdd(x, y, y)

    def _matrix(self) -> PETSc.Mat | None:
        """Return the matrix if it is worth assembling. A gradient of a time loop needs one product with each step's."""
        version = self.version()
        if version == self._version:
            return self._kept
        if not self.slots or self.kernel.varying <= FEW_MATRICES or not isinstance(self.kernel.form, ufl.Form):
            return self()
        self._products = self._products + 1 if version == self._asked else 1
        self._asked = version
        pays = self._products > self.library.most_actions + self.serves_gradient or self.users > 1
        return self() if pays and self._keeps is not False else None


class OperatorFamily:
    """What the operators of one equation have in common. Steps that cannot afford their own take turns on `spare`."""

    def __init__(self, equation: Equation, form: ufl.Form, options: SolveOptions, library: Library) -> None:
        key, self.placeholders = structure(form, options.preconditioner)
        self.number = library.number((key, *map(id, equation.conditions), by_value([options.asked, options.keywords])))
        self.equation = equation
        self.form = form
        self.options = options
        self.library = library
        self.spare: operators.PdeOperator | None = None
        self.holder: Jacobian | None = None  # whose values the spare holds
        self.latest: Jacobian | None = None  # the one that was factorised last
        self._size: float | None = None

    @cached_property
    def nodes(self) -> operators.Restriction:
        return operators.Restriction(self.form, self.equation.conditions)

    def take(self) -> operators.PdeOperator:
        """Return an operator for one more Jacobian. The first is always kept."""
        if self._size is None:
            self._size = BYTES_PER_NONZERO * factor_entries(self.nodes.space) + 1e5
        elif not self.library.afford(self._size):
            self.spare = self.spare or self.new()
            return self.spare
        return self.new()

    def new(self) -> operators.PdeOperator:
        kind: type[operators.PdeOperator] = operators.Iterative
        if Pinned.suits(self.options, self.nodes.space):
            kind = Pinned
        elif self.options.direct and not {"nullspace", "transpose_nullspace"} & set(self.options.keywords):
            kind = operators.Factorised
        return kind(self.form, self.nodes, self.options, self.library.counts)


class Jacobian(Dependent):
    """An equation's operator at the values that a step binds."""

    def __init__(self, family: OperatorFamily, sources: list[Slot | Data | None], library: Library) -> None:
        super().__init__(family.placeholders, sources, library)
        self.family = family
        self._version = -1

    @cached_property
    def operator(self) -> operators.PdeOperator:
        operator = self.family.take()
        kernel = self.library.kernel(self.family.form)
        kernel.varying += bool(self.slots) or operator is self.family.spare
        return operator

    def forget(self) -> None:
        """An operator that was to be final is made anew, since other values may need another solver."""
        has_its_own = "operator" in vars(self) and self.operator is not self.family.spare
        if has_its_own and not self.slots:
            self.operator = self.family.new()
        self._version = -1

    def current(self) -> operators.PdeOperator:
        """Return the operator, factorised at the present values."""
        return self._at(self.version())

    def recent(self) -> operators.PdeOperator:
        """Return the operator as it was last factorised, which is good enough for Newton's method."""
        return self.current() if self._version < 0 else self._at(self._version)

    def nearest(self, warm: bool) -> "Jacobian":
        """Return whose factorisation Newton's method should try first: its own last one, or the previous step's."""
        own = warm and self._version >= 0 and self.operator is not self.family.spare
        return self if own else self.family.latest or self

    def _at(self, version: int) -> operators.PdeOperator:
        operator = self.operator
        family = self.family
        spare = operator is family.spare
        if version != self._version or (spare and family.holder is not self):
            self.load()
            self._version = -1
            operator.update(lambda: self.library.kernel(family.form).assemble(), final=not (self.slots or spare))
            self._version = self.version()
            family.latest = self
            if spare:
                family.holder = self
        elif isinstance(operator, operators.Iterative):
            self.load()
        return operator


def _bytes(matrix: PETSc.Mat) -> float:
    return float(BYTES_PER_NONZERO * matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] / matrix.comm.size)


def coupled_unknowns(V: FunctionSpace) -> int:
    """Count those of one cell."""
    return sum(W.finat_element.space_dimension() * W.block_size for W in V if not algebra.is_real(W))


def factor_entries(V: FunctionSpace) -> float:
    """Estimate a matrix with its factors on one rank, by the fill of nested dissection. Few packages report theirs."""
    unknowns = max(V.dim(), 2)
    fill = {2: 2 * math.log2(unknowns), 3: 6 * unknowns ** (1 / 3)}.get(V.mesh().topological_dimension, 3)
    return float(unknowns * coupled_unknowns(V) * fill / V.comm.size)
