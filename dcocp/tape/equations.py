"""The equation that one of Firedrake's solves really solves, as a residual in a new unknown y.

Newton's method solves F(y) = 0. But a linear solve takes one step of it from the unknown's old value,

    J (y - old) + F(old) = 0,

which is the same only if F is affine, J is its derivative, and both have the same quadrature.
"""

from collections.abc import Hashable
from dataclasses import replace

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from dcocp.compiler import quadrature
from dcocp.compiler.degree import degree
from dcocp.compiler.graph import Equation
from dcocp.compiler.quadrature import pinned
from dcocp.compiler.structure import by_value, structure
from dcocp.tape.requests import Request

# Firedrake's defaults
KSP_RTOL = 1e-7
SNES_RTOL = 1e-8


def equation(
    request: Request,
    old: fd.Function,
    lhs: ufl.Form,
    rhs: ufl.Form | None,
    jacobian: ufl.Form | None,
    preconditioner: ufl.Form | None,
) -> Equation:
    """Return the equation for a new unknown. The forms are on placeholders, and `old` is that of the user's unknown."""
    y = fd.Function(old.function_space())
    settings = request.quadrature
    options = request.options
    residual = lhs
    if len(lhs.arguments()) == 2:
        residual = fd.action(lhs, old) - (0 if rhs is None else rhs)
        jacobian = lhs
    exact = expand_derivatives(fd.derivative(residual, old))
    jacobian = exact if jacobian is None else expand_derivatives(jacobian)
    is_exact = _same(jacobian, exact) or _same(fd.action(jacobian, old), _terms_in(residual, old))
    affine = degree(residual, [old]) == 1
    F = pinned(residual, settings)
    J = pinned(jacobian, settings)

    if request.one_step and not (affine and is_exact and _integrated_alike(F, J, old)):
        # One step of Newton's method, as in a == L with y itself in L. It reads the old y.
        F = fd.action(J, y) - fd.action(J, old) + F
        stand_in = None
    else:
        F = ufl.replace(F, {old: y})
        stand_in = None if is_exact else ufl.replace(J, {old: y})
    if preconditioner is not None:
        preconditioner = pinned(ufl.replace(preconditioner, {} if request.one_step else {old: y}), settings)

    if request.projection_rtol is not None:
        tolerance = request.projection_rtol
    elif request.one_step:
        tolerance = options.error and float(options.asked.get("ksp_rtol", KSP_RTOL))
    else:
        exactly = affine and is_exact and not options.error
        tolerance = 0.0 if exactly else float(options.newton.get("snes_rtol", SNES_RTOL))
    options = replace(options, jacobian=stand_in, preconditioner=preconditioner)
    return Equation(F, y, request.conditions, options, tolerance)


def settings_of(request: Request) -> Hashable:
    """Return all that `equation` reads of a request."""
    options = request.options
    settings = [request.quadrature, options.parameters, options.keywords, options.newton_keywords, request.conditions]
    return by_value(settings), request.one_step, request.projection_rtol


def _same(first: ufl.Form, second: ufl.Form) -> bool:
    key, data = structure(first)
    other_key, other_data = structure(second)
    return key == other_key and all(x is z for x, z in zip(data, other_data, strict=True))


def _terms_in(form: ufl.Form, u: fd.Function) -> ufl.Form:
    return ufl.Form([part for part in form.integrals() if u in ufl.Form([part]).coefficients()])


def _integrated_alike(residual: ufl.Form, jacobian: ufl.Form, old: fd.Function) -> bool:
    """Firedrake guesses a quadrature for each of the two. If that matters, one step does not reach the solution."""

    def rules(form: ufl.Form) -> set[Hashable]:
        return {(part.integral_type(), part.subdomain_id(), by_value(part.metadata())) for part in form.integrals()}

    generous = quadrature.is_exact(jacobian) and quadrature.is_guessed(residual)
    return generous or rules(_terms_in(residual, old)) == rules(jacobian)
