"""Whether a model reads a control only on facets, which shows a forgotten measure=ds(...)."""

from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as fb
from ufl.algorithms import extract_coefficients

from dcocp.tape.entries import Entry
from dcocp.tape.recording import Recording


def only_on_facets(recording: Recording, control: int, part: int | None) -> bool:
    """Follow a control, or one part of a mixed one, through copies and interpolations to the forms that read it."""
    carriers = {recording.controls[control]: part}  # with the part of each that holds the control
    on_facets = False
    for entry in (recording.entries[i] for i in recording.needed):
        block = entry.block
        for v in (v for v in block.get_dependencies() if v in carriers):
            if isinstance(block, fb.FunctionAssignBlock):
                carriers[block.get_outputs()[0]] = carriers[v]
            elif isinstance(block, fb.SubfunctionBlock):
                if carriers[v] in (None, block.sub_idx):
                    carriers[block.get_outputs()[0]] = None
            elif isinstance(block, fb.AssembleBlock) and _is_pointwise(block.form):
                if _holds(block.form, v.output, carriers[v]):
                    carriers[block.get_outputs()[0]] = None
            elif isinstance(block, fb.DirichletBCBlock):
                on_facets = True
            elif entry.request or isinstance(block, fb.AssembleBlock):
                in_cells, elsewhere = _terms(entry)
                if any(_holds(term, v.output, carriers[v]) for term in in_cells):
                    return False
                on_facets |= any(_holds(term, v.output, carriers[v]) for term in elsewhere)
            else:
                return False
    return on_facets


def _is_pointwise(form: ufl.BaseForm) -> bool:
    """Say whether this interpolates into a function on cells, as opposed to points, where a cost may read it."""
    into_function = isinstance(form, fd.Interpolate) and isinstance(form.argument_slots()[0], ufl.Coargument)
    return into_function and form.target_space.mesh().unique().topological_dimension > 0


def _terms(entry: Entry) -> tuple[list[Any], list[Any]]:
    """Return the terms that may read cells, and those that read facets, which boundary values do."""
    forms = entry.request.forms if entry.request else [entry.block.form]
    parts = [part for form in forms for part in (form.components() if isinstance(form, ufl.FormSum) else [form])]
    integrals = [integral for part in parts if isinstance(part, ufl.Form) for integral in part.integrals()]
    in_cells = [part for part in parts if not isinstance(part, ufl.Form)]
    in_cells += [integral.integrand() for integral in integrals if integral.integral_type() == "cell"]
    elsewhere = [integral.integrand() for integral in integrals if integral.integral_type() != "cell"]
    return in_cells, elsewhere + list(entry.request.values if entry.request else [])


def _holds(term: Any, u: fd.Function, part: int | None) -> bool:
    if not isinstance(term, ufl.core.expr.Expr | ufl.BaseForm) or u not in extract_coefficients(term):
        return False
    if part is None:
        return True
    # Put a marker in place of that part alone. UFL drops the components that the term does not pick.
    marker = fd.Function(u.function_space())
    places = enumerate(u.function_space())
    owners = [i for i, V in places for _ in range(V.value_size)]
    marked = fd.as_vector([(marker if i == part else u)[k] for k, i in enumerate(owners)])
    return marker in extract_coefficients(ufl.replace(term, {u: marked}))
