"""Names for the types that flow between the rooms, and one setting that they share."""

import os
from typing import Any, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

T = TypeVar("T")

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
FunctionSpace: TypeAlias = fd.functionspaceimpl.WithGeometryBase
Nest: TypeAlias = T | list[Any] | dict[str, Any]  # one thing, a list of time steps, or a dict of either
Options: TypeAlias = dict[str, Any]  # PETSc's options, or keyword arguments
Nodal: TypeAlias = float | Array  # a value at each node; a number if they are all the same, which is faster
Expression: TypeAlias = float | ufl.core.expr.Expr  # a number, a UFL expression or a Function
Measure: TypeAlias = ufl.Measure | ufl.Form  # dx(3), or dt * dx(mesh) for a density
Mesh: TypeAlias = fd.MeshGeometry
Json: TypeAlias = dict[str, Any]
FileName: TypeAlias = str | os.PathLike[str]

# The form compiler's parameters for dcocp's own forms, which a user's global quadrature must not reach.
AS_WRITTEN: Options = {"quadrature_degree": "auto", "quadrature_rule": "auto", "max_quadrature_degree": 10**6}
