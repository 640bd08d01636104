"""Test and trial functions in Real spaces. Firedrake has none for a vector, and assembles a scalar's slowly.

So they are only symbols here, and `assembler.py` writes them out of a form before Firedrake sees it.
"""

import firedrake as fd
import ufl
from ufl.corealg.traversal import unique_post_traversal

from dcocp.aliases import FunctionSpace
from dcocp.compiler.algebra import is_real


class RealArgument(fd.Argument):
    """An argument in a Real space of any shape."""

    def __init__(self, V: FunctionSpace, number: int, part: None = None) -> None:
        ufl.Argument.__init__(self, V, number, part)

    def function_space(self) -> FunctionSpace:
        return self.ufl_function_space()

    def reconstruct(self, number: int) -> "RealArgument":
        return RealArgument(self.function_space(), number)


def argument(V: FunctionSpace, number: int) -> fd.Argument:
    """Return the test function of any space for the number 0, and its trial function for 1."""
    return (RealArgument if is_real(V) else fd.Argument)(V, number)


def real_space(mesh: ufl.Mesh, shape: tuple[int, ...], family: str = "R") -> FunctionSpace:
    """Return the space with numbers of this shape on the mesh, or with the family DG on each of its cells."""
    return fd.TensorFunctionSpace(mesh, family, 0, shape=shape) if shape else fd.FunctionSpace(mesh, family, 0)


def along(form: ufl.Form | fd.Interpolate, direction: fd.Function) -> ufl.Form | fd.Interpolate:
    """Return a bilinear form or an interpolation with a Function in place of its trial function."""
    if isinstance(form, ufl.Form):
        return fd.action(form, direction)
    operand = ufl.replace(form.ufl_operands[0], {form.arguments()[1]: direction})
    return fd.interpolate(operand, form.target_space, **vars(form.options))


def cell_by_cell(form: ufl.Form) -> list[ufl.Form]:
    """Return a form whose last argument is Real as several, in which each cell has numbers of its own.

    Each has one mesh, and either only interior facets or none.
    """
    real = form.arguments()[-1]
    parts: dict[tuple[ufl.Mesh, int], list[ufl.Integral]] = {}
    for part in form.integrals():
        mesh = part.ufl_domain()
        integrand = part.integrand()
        own = fd.Argument(real_space(mesh, real.ufl_shape, "DG"), real.number())
        new = {real: own}
        if _sides(part) == 2:
            # A number needs no side of the facet, but a cell's own does.
            sided = (e for e in unique_post_traversal(integrand) if isinstance(e, ufl.classes.Restricted))
            new = {e: ufl.replace(e, new) for e in sided} | {real: own("+")}
        parts.setdefault((mesh, _sides(part)), []).append(part.reconstruct(integrand=ufl.replace(integrand, new)))
    return list(map(ufl.Form, parts.values()))


def _sides(part: ufl.Integral) -> int:
    return 2 if part.integral_type().startswith("interior_facet") else 1


def rows_at_nodes(form: ufl.Form) -> ufl.Form:
    """Return a linear form with the data of one from `cell_by_cell`, and room at each node for its rows.

    Its integrands mean nothing. It is to be assembled with the bilinear form's kernels.
    """
    test, trial = form.arguments()
    V = test.function_space()
    width = V.block_size * _sides(form.integrals()[0]) * trial.function_space().block_size
    element = V.ufl_element().sub_elements[0] if V.shape else V.ufl_element()
    wide = fd.TestFunction(fd.VectorFunctionSpace(V.mesh(), element, dim=width))

    def filled(shape: tuple[int, ...]) -> ufl.core.expr.Expr:
        return ufl.as_tensor([filled(shape[1:])] * shape[0]) if shape else wide[(0,) * len(wide.ufl_shape)]

    return ufl.replace(form, {v: filled(v.ufl_shape) for v in (test, trial)})
