"""A taped solve as a step of the graph: residual(y) = load on the free nodes, and y = boundary on the others.

The integrals make the residual. Terms that are already assembled make the load, and the conditions the boundary.
"""

from typing import Any

import firedrake as fd
import ufl

from dcocp.compiler import graph as g
from dcocp.compiler.conditions import Condition
from dcocp.compiler.degree import degree
from dcocp.compiler.options import SolveOptions
from dcocp.compiler.structure import by_value, space_key, structure
from dcocp.errors import Refusal
from dcocp.space.entries import has_fixed_values
from dcocp.tape import equations, forms
from dcocp.tape.entries import data_in
from dcocp.tape.requests import PROJECTION_RTOL, Request
from dcocp.tape.sketch import Sketch, space_of


def solved(sketch: Sketch) -> g.Source:
    request = sketch.entry.request
    assert request is not None
    y = request.unknown
    options = request.options
    lhs, moved = _split(request.lhs)
    rhs, loads = _split(request.rhs)
    if request.projection_rtol is not None:
        rhs = None
        loads = [(1, request.rhs)]
    loads += [(-1 * weight, part) for weight, part in moved]
    given = [lhs, rhs, options.jacobian, options.preconditioner]
    if isinstance(options.jacobian, ufl.FormSum | ufl.classes.BaseFormDerivative) and moved:
        given[2] = None  # Firedrake's own derivative of a residual with a load
    if lhs is None or not all(isinstance(form, ufl.Form | None) for form in given):
        raise g.NotCompiled("a solve's operator is not a plain form")
    if request.projection_rtol is None and any(x is y for _, part in loads for x in data_in(part, sketch.snapshots)):
        raise g.NotCompiled("a solve's unknown is inside an assembled term")
    given = [None if form is None else forms.plain(sketch, form, y) for form in given]

    def build(*placeholders: Any) -> tuple[g.Equation, fd.Function, set[Any], bool]:
        equation = equations.equation(request, *placeholders)
        used = structure(equation.residual, equation.options.jacobian, equation.options.preconditioner)[1]
        iterates = degree(equation.residual, [equation.unknown]) > 1 or options.singular or options.has_callbacks
        return equation, placeholders[0], set(used), iterates

    (equation, old, used, iterates), binding = sketch.template([y, *given], equations.settings_of(request), build)
    boundary = _boundary(sketch, request)
    guess = binding[old]
    if old in used:
        sketch.replayable = False
        if request.conditions and options.newton_keywords.get("pre_apply_bcs", True):
            binding[old] = with_boundary(sketch, guess, request.conditions, boundary)
    sketch.replayable &= not (loads or options.has_callbacks or equation.options.jacobian or options.singular)
    load = forms.combined(sketch, loads, request.quadrature) if loads else None
    binding = {x: source for x, source in binding.items() if x in used}
    return sketch.add(g.Solve, y.function_space(), equation, binding, load, boundary, guess if iterates else None)


def projected_between_meshes(sketch: Sketch) -> g.Source:
    block = sketch.entry.block
    V = sketch.entry.block.target_space
    load = sketch.sum(V.dual(), [(block.mixed_mass, sketch.source(block.get_dependencies()[0].output))])

    def mass() -> g.Equation:
        y = fd.Function(V)
        return g.Equation(fd.inner(y, fd.TestFunction(V)) * fd.dx, y, [], SolveOptions(), PROJECTION_RTOL)

    return sketch.add(g.Solve, V, sketch.once(("mass", space_key(V)), mass), {}, load)


def _split(form: ufl.BaseForm | None) -> tuple[Any, list[tuple[Any, ufl.BaseForm]]]:
    """Return the integrals of a sum, and its other terms with their weights."""
    if form is None or isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty()):
        return None, []
    if isinstance(form, ufl.Form | fd.slate.TensorBase):
        return form, []
    parts = list(zip(form.weights(), form.components(), strict=True)) if isinstance(form, ufl.FormSum) else [(1, form)]
    # A FormSum gathers its integrals in its first term, with weight 1.
    return (parts[0][1], parts[1:]) if isinstance(parts[0][1], ufl.Form) else (None, parts)


def _boundary(sketch: Sketch, request: Request) -> g.Source | None:
    """Return the boundary values. Where two conditions meet, the later one wins."""
    boundary = request.boundary
    if boundary is not None and has_fixed_values(boundary):
        raise Refusal(
            f"The model has {sketch.entry} in a RestrictedFunctionSpace, with boundary values that are not zero. "
            "Use the whole space, and solve(..., restrict=True)."
        )
    for i, (condition, value) in enumerate(zip(request.conditions, request.values, strict=True)):
        if not any(isinstance(sketch.source(x), g.Variable) for x in data_in(value, sketch.snapshots)):
            continue
        if isinstance(value, fd.Function) and value.function_space() == condition.space:
            source = sketch.source(value)
        else:
            source = forms.interpolated(sketch, value, condition.space.collapse(), {})

        def apply(into: fd.Function, out_of: fd.Function, conditions: list[Condition] = request.conditions[i:]) -> None:
            conditions[0].part(into).assign(out_of, subset=conditions[0].dirichlet().node_set)
            for later in conditions[1:]:
                later.dirichlet().zero(into)

        key = "boundary", by_value(request.conditions[i:])
        boundary = sketch.copy(request.unknown.function_space(), source, apply, key, boundary)
    return boundary


def with_boundary(sketch: Sketch, source: g.Source, conditions: list[Condition], boundary: g.Source | None) -> g.Source:
    """Return a vector with the boundary values, or zero, at the fixed nodes."""

    def free_part(into: fd.Function, out_of: fd.Function) -> None:
        into.assign(out_of)
        for condition in conditions:
            condition.dirichlet().zero(into)

    return sketch.copy(space_of(source), source, free_part, ("free", by_value(conditions)), boundary)
