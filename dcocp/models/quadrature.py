"""Fix a form's quadrature, so that its derivatives are those of the numbers it gives.

Firedrake guesses a degree for each form anew. Unless the integrand is a polynomial, a derivative then has
another quadrature error than the form, and the gradient disagrees with the cost.
"""

from typing import Any

import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data

from dcocp.models.degree import is_polynomial

RULE = ("quadrature_degree", "quadrature_rule")


def is_exact(form: Any) -> bool:
    """Say whether every degree that Firedrake might guess gives the same numbers."""
    return not isinstance(form, ufl.Form) or (is_polynomial(form) and not _quadrature_elements(form))


def pinned(form: Any, compiler_parameters: dict[str, Any]) -> Any:
    """Return the form with the quadrature that Firedrake uses for it written into each integral."""
    if not isinstance(form, ufl.Form):
        return form
    if asked := {name: compiler_parameters[name] for name in RULE if name in compiler_parameters}:
        return ufl.Form([part.reconstruct(metadata=asked | part.metadata()) for part in form.integrals()])
    if is_exact(form):
        return form
    if all(len(v.function_space()) == 1 for v in form.arguments()):
        return ufl.Form(_pinned_block(form, form))
    # Each block of a mixed form gets a guess of its own.
    blocks = [(_restricted(form, fields), block) for fields, block in split_form(form) if isinstance(block, ufl.Form)]
    return ufl.Form([part for whole, block in blocks for part in _pinned_block(whole, block)])


def _pinned_block(form: Any, block: Any) -> list[Any]:
    parts = []
    for part in form.integrals():
        if "quadrature_degree" in part.metadata() or not isinstance(part.metadata().get("quadrature_rule", ""), str):
            parts.append(part)
            continue
        kin = [other for other in block.integrals() if _kind(other) == _kind(part)]
        own = _rule(kin, part.subdomain_id())
        parts.append(part.reconstruct(metadata=part.metadata() | own))
        if part.subdomain_id() == "everywhere" and not is_exact(ufl.Form([part])):
            # On a tagged region, Firedrake integrates this term with the rule of that region's own terms.
            for tag in dict.fromkeys(other.subdomain_id() for other in kin):
                if (local := _rule(kin, tag)) != own:
                    parts.append(part.reconstruct(subdomain_id=tag, metadata=part.metadata() | local))
                    parts.append(-part.reconstruct(subdomain_id=tag, metadata=part.metadata() | own))
    return parts


def _kind(part: Any) -> tuple[Any, ...]:
    return part.integral_type(), part.ufl_domain(), part.metadata()


_degrees: dict[str, Any] = {}


def _rule(parts: list[Any], tag: Any) -> dict[str, Any]:
    here = [part.reconstruct(subdomain_id="everywhere") for part in parts if part.subdomain_id() in ("everywhere", tag)]
    form = ufl.Form(here)
    for element in _quadrature_elements(form):
        return {"quadrature_degree": element.degree(), "quadrature_rule": element.quadrature_scheme() or "default"}
    if (key := form.signature()) not in _degrees:
        data = compute_form_data(form).integral_data if here else []
        _degrees[key] = data[0].integrals[0].metadata()["estimated_polynomial_degree"] if data else None
    return {} if _degrees[key] is None else {"quadrature_degree": _degrees[key]}


def _quadrature_elements(form: Any) -> list[Any]:
    elements = [f.ufl_element() for f in (*form.arguments(), *form.coefficients())]
    return [element for element in elements if element.family() in ("Quadrature", "Boundary Quadrature")]


def _restricted(form: Any, fields: tuple[int | None, ...]) -> Any:
    """Return one block of a mixed form, still on the mixed space."""
    masked = {}
    for v, field in zip(form.arguments(), fields, strict=True):
        if len(V := v.function_space()) > 1:
            owner = np.repeat(range(len(V)), [part.value_size for part in V])
            masked[v] = ufl.as_vector([v[i] if mine else 0 for i, mine in enumerate(owner == field)])
    return ufl.replace(form, masked)
