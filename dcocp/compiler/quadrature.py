"""Fix a form's quadrature, so that its derivatives are those of the numbers it gives.

Firedrake guesses a degree for each form anew. Unless the integrand is a polynomial, a derivative then has
another quadrature error than the form, and the gradient disagrees with the cost.
"""

from collections.abc import Hashable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data

from dcocp.aliases import AS_WRITTEN, Options
from dcocp.compiler.degree import is_polynomial

DEGREE = "quadrature_degree"
CAP = "max_quadrature_degree"
AUTOMATIC = ("auto", "default", None, -1, "-1")


def in_force(compiler_parameters: Options | None = None) -> Options:
    """Return the quadrature settings of a call, over the global ones. A measure's own come before both."""
    merged = {**fd.parameters["form_compiler"], **(compiler_parameters or {})}
    return {name: merged[name] for name in AS_WRITTEN if merged.get(name) not in AUTOMATIC}


def is_guessed(form: ufl.Form) -> bool:
    """Say whether Firedrake is free to integrate the form's polynomial terms exactly."""
    return not any(CAP in part.metadata() for part in form.integrals()) and not _quadrature_elements(form)


def is_exact(form: ufl.Form) -> bool:
    """Say whether every degree that Firedrake might guess gives the same numbers."""
    return is_polynomial(form) and is_guessed(form)


def pinned(form: ufl.Form, settings: Options, even_if_exact: bool = False) -> ufl.Form:
    """Return the form with the quadrature that Firedrake uses for it, under these settings, in each integral."""
    if not isinstance(form, ufl.Form):
        return form
    form = ufl.Form([part.reconstruct(metadata=settings | part.metadata()) for part in form.integrals()])
    if DEGREE in settings or (is_exact(form) and not even_if_exact):
        return form
    if all(len(v.function_space()) == 1 for v in form.arguments()):
        return ufl.Form(_pinned_block(form, form))
    # Each block of a mixed form gets a guess of its own.
    blocks = [(_restricted(form, fields), block) for fields, block in split_form(form) if isinstance(block, ufl.Form)]
    return ufl.Form([part for whole, block in blocks for part in _pinned_block(whole, block)])


def _pinned_block(form: ufl.Form, block: ufl.Form) -> list[ufl.Integral]:
    parts = []
    for part in form.integrals():
        if DEGREE in part.metadata() or not isinstance(part.metadata().get("quadrature_rule", ""), str):
            parts.append(part)
            continue
        kin = [other for other in block.integrals() if _kind(other) == _kind(part)]
        own = _rule(kin, part.subdomain_id())
        parts.append(part.reconstruct(metadata=part.metadata() | own))
        if part.subdomain_id() == "everywhere" and not is_exact(ufl.Form([part])):
            # On a tagged region, Firedrake integrates this term with the rule of that region's own terms.
            for tag in dict.fromkeys(other.subdomain_id() for other in kin):
                local = _rule(kin, tag)
                if local != own:
                    parts.append(part.reconstruct(subdomain_id=tag, metadata=part.metadata() | local))
                    parts.append(-part.reconstruct(subdomain_id=tag, metadata=part.metadata() | own))
    return parts


def _kind(part: ufl.Integral) -> tuple[Any, ...]:
    return part.integral_type(), part.ufl_domain(), part.metadata()


_degrees: dict[str, Any] = {}


def _rule(parts: list[ufl.Integral], tag: Hashable) -> Options:
    here = [part.reconstruct(subdomain_id="everywhere") for part in parts if part.subdomain_id() in ("everywhere", tag)]
    form = ufl.Form(here)
    for element in _quadrature_elements(form):
        return {DEGREE: element.degree(), "quadrature_rule": element.quadrature_scheme() or "default"}
    key = form.signature()
    if key not in _degrees:
        data = compute_form_data(form).integral_data if here else []
        _degrees[key] = data[0].integrals[0].metadata()["estimated_polynomial_degree"] if data else None
    guess = _degrees[key]
    if guess is None:
        return {}
    cap = here[0].metadata().get(CAP)
    return {DEGREE: cap if cap is not None and np.max(guess) > cap else guess}


def _quadrature_elements(form: ufl.Form) -> list[Any]:
    elements = [V.ufl_element() for f in (*form.arguments(), *form.coefficients()) for V in f.function_space()]
    return [element for element in elements if element.family() in ("Quadrature", "Boundary Quadrature")]


def _restricted(form: ufl.Form, fields: tuple[int | None, ...]) -> ufl.Form:
    """Return one block of a mixed form, still on the mixed space."""
    masked = {}
    for v, field in zip(form.arguments(), fields, strict=True):
        V = v.function_space()
        if len(V) > 1:
            owner = np.repeat(range(len(V)), [part.value_size for part in V])
            masked[v] = ufl.as_vector([v[i] if mine else 0 for i, mine in enumerate(owner == field)])
    return ufl.replace(form, masked)
