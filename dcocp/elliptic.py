"""The paper's model."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from dcocp.aliases import Expression, FunctionSpace, Mesh, Options
from dcocp.errors import instance, number


def elliptic(
    V: FunctionSpace,
    target: Expression,
    *,
    a: Expression | list[list[Expression]] = 1,
    a0: Expression = 0,
    source: Expression = 0,
    solver_parameters: Options | None = None,
) -> Callable[[fd.Function], tuple[float, fd.Function]]:
    """Return the model with cost 1/2 ||y - target||^2, where -div(a grad y) + a0 y = source + u.

    The state y is zero on the boundary. The mesh may have 1, 2 or 3 dimensions.

    Parameters
    ----------
    V : FunctionSpace
        A continuous scalar space for the state.
    target, a0, source : float, UFL expression or Function
        The paper's y_d, a_0 and phi.
    a : float, UFL expression, Function or nested list
        A scalar, or the matrix of the a_ij.
    solver_parameters : dict, optional
        For Firedrake's ``solve``.

    Returns
    -------
    callable
        A model for `ControlProblem`.
    """
    instance("V", V, fd.functionspaceimpl.WithGeometry, "the state's FunctionSpace")
    if V.value_shape or V.ufl_element() not in ufl.H1:
        raise ValueError(f"V is {V.ufl_element()}. Pass a continuous scalar space, such as CG1.")
    mesh = V.mesh()
    target, a0, source = (_data(*pair, mesh, [()]) for pair in (("target", target), ("a0", a0), ("source", source)))
    a = _data("a", a, mesh, [(), (mesh.geometric_dimension,) * 2])
    boundary = ["on_boundary", "top", "bottom"] if mesh.extruded else ["on_boundary"]

    def model(u: fd.Function) -> tuple[float, fd.Function]:
        y, v = fd.Function(V, name="state"), fd.TestFunction(V)
        residual = (fd.inner(a * fd.grad(y), fd.grad(v)) + (a0 * y - source - u) * v) * fd.dx
        fd.solve(
            residual == 0, y, [fd.DirichletBC(V, 0, part) for part in boundary], solver_parameters=solver_parameters
        )
        return fd.assemble(0.5 * (y - target) ** 2 * fd.dx), y

    return model


def _data(name: str, data: Any, mesh: Mesh, shapes: list[tuple[int, ...]]) -> ufl.core.expr.Expr:
    if isinstance(data, list | tuple | np.ndarray) and np.ndim(np.array(data, dtype=object)):
        data = ufl.as_tensor(data)
    elif not isinstance(data, ufl.core.expr.Expr):
        data = ufl.as_ufl(number(name, data))
    if data.ufl_shape not in shapes:
        raise ValueError(f"{name} has shape {data.ufl_shape}. Pass shape {' or '.join(map(str, shapes))}.")
    if set(extract_domains(data)) - {mesh}:
        raise ValueError(f"{name} lives on another mesh than V. Interpolate it onto V's mesh first.")
    return data
