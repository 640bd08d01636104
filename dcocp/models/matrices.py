"""The derivatives of a graph's forms as matrices, each assembled and factorised once."""

import itertools
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives

from dcocp.models import linear
from dcocp.models.options import SolveOptions

Vectors = dict[Any, PETSc.Vec]  # one vector for each function of the graph


def derivative(form: Any, u: Any) -> Any:
    """Return the derivative of a form by u, or None if it is zero."""
    if form is None or u not in form.coefficients():
        return None
    result = expand_derivatives(fd.derivative(form, u))
    return result if isinstance(result, ufl.Form) and not result.empty() else None


class Library:
    """Constant matrices and operators. Equal forms with equal data share one, as time steps do."""

    def __init__(self, solver_parameters: dict[str, Any] | None) -> None:
        self.solver_parameters, self.counts = solver_parameters, linear.Counts()
        self._matrices: dict[Any, PETSc.Mat] = {}
        self._operators: dict[Any, linear.Operator] = {}

    def matrix(self, form: Any) -> PETSc.Mat:
        if (key := _key(form)) not in self._matrices:
            self._matrices[key] = linear.Assembly(form)()
        return self._matrices[key]

    def operator(self, form: Any, bcs: list[Any], options: SolveOptions) -> linear.Operator:
        options = options.with_linear_solver(self.solver_parameters)
        key = (
            _key(form),
            frozenset((bc._indices, bc.sub_domain) for bc in bcs),
            repr(sorted(options.linear.items())),
            tuple((name, id(value)) for name, value in options.keywords.items()),
            None if options.preconditioner is None else _key(options.preconditioner),
        )
        if key not in self._operators:
            self._operators[key] = operator = linear.operator(form, bcs, options, self.counts)
            operator.constant = True
            operator.update()
            operator.require_regular()
        return self._operators[key]


def _key(form: Any) -> tuple[Any, ...]:
    spaces = tuple(v.function_space() for v in form.arguments())
    constants = tuple(constant.values().tobytes() for constant in extract_firedrake_constants(form))
    return form.signature(), spaces, form.ufl_domains(), form.coefficients(), constants


class Curvature:
    """The second derivatives of a functional by its inputs."""

    def __init__(self, form: Any, inputs: list[Any], matrix: Callable[[Any], Any]) -> None:
        """`matrix` turns a bilinear form into a Mat if it is constant, and into an Assembly if it is not."""
        self.slopes = {u: slope for u in inputs if (slope := derivative(form, u)) is not None}
        pairs = itertools.combinations_with_replacement(self.slopes, 2)
        self._sources = {(u, w): matrix(f) for u, w in pairs if (f := derivative(self.slopes[u], w)) is not None}
        self._matrices: dict[tuple[Any, Any], PETSc.Mat] | None = None

    def invalidate(self) -> None:
        self._matrices = None

    def add(self, directions: Vectors, results: Vectors, factor: float) -> None:
        """Add the Hessian's action, times a factor, to the results."""
        if self._matrices is None:
            self._matrices = {pair: m if isinstance(m, PETSc.Mat) else m() for pair, m in self._sources.items()}
        for (u, w), matrix in self._matrices.items():
            matrix.multAdd(factor * directions[w], results[u], results[u])
            if u is not w:
                matrix.multTransposeAdd(factor * directions[u], results[w], results[w])


def placement(target: Any, source: Any, rows: slice, columns: slice, values: Any = 1.0) -> PETSc.Mat:
    """Return the matrix that puts values * source[columns] into target[rows], within each rank."""
    into, out_of = target.dof_dset.layout_vec, source.dof_dset.layout_vec
    filled = np.zeros(into.local_size + 1, dtype=PETSc.IntType)
    filled[1:][rows] = 1
    indices = np.arange(*out_of.owner_range, dtype=PETSc.IntType)[columns]
    csr = filled.cumsum(dtype=PETSc.IntType), indices, values * np.ones(len(indices))
    return PETSc.Mat().createAIJ((into.sizes, out_of.sizes), csr=csr, comm=into.comm)


def field(function: Any, index: int) -> slice:
    """Return where one field of a mixed function lies among this rank's entries."""
    sizes = [V.dof_dset.layout_vec.local_size for V in function.function_space()]
    return slice(sum(sizes[:index]), sum(sizes[: index + 1]))
