"""Whatever `assemble` takes, as steps: integrals, loads, interpolations and sums of them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
import ufl.classes as c
from firedrake.interpolation import CrossMeshInterpolator
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal
from ufl.domain import extract_domains, extract_unique_domain

from dcocp.aliases import FunctionSpace, Options
from dcocp.compiler import algebra
from dcocp.compiler import graph as g
from dcocp.compiler.assembler import Assembler
from dcocp.compiler.degree import integrands
from dcocp.compiler.quadrature import pinned
from dcocp.compiler.reals import argument
from dcocp.compiler.structure import by_value, space_key
from dcocp.errors import Refusal
from dcocp.privates import overwrites
from dcocp.tape import sums
from dcocp.tape.sketch import Sketch, space_of


def assembled(sketch: Sketch, form: Any, quadrature: Options) -> g.Source:
    """Return the number or the vector of a form."""
    if isinstance(form, fd.Function | fd.Cofunction):
        return sketch.source(form)
    if isinstance(form, ufl.Form):
        built, binding = sketch.template([plain(sketch, form)], by_value(quadrature), lambda f: pinned(f, quadrature))
        return sketch.add(g.Assembly, _range(form), built, binding)
    if isinstance(form, fd.Interpolate) and isinstance(form.argument_slots()[0], ufl.Coargument):
        return interpolated(sketch, form.ufl_operands[0], form.target_space, vars(form.options))
    sketch.replayable = False
    if isinstance(form, fd.Interpolate):
        dual = assembled(sketch, form.argument_slots()[0], quadrature)
        operand = form.ufl_operands[0]
        if form.arguments():
            return sketch.sum(_range(form), [(_transposed(sketch, form, space_of(dual).dual()), dual)])
        return sketch.add(g.Pairing, None, dual, interpolated(sketch, operand, space_of(dual).dual(), {}))
    if isinstance(form, ufl.FormSum):
        return combined(sketch, list(zip(form.weights(), form.components(), strict=True)), quadrature)
    if isinstance(form, ufl.Action) and not form.arguments():
        return sketch.add(g.Pairing, None, *(assembled(sketch, part, quadrature) for part in form.ufl_operands))
    if isinstance(form, ufl.Action) and isinstance(left := form.left(), fd.Matrix):
        if (
            isinstance(left.a, ufl.Form)
            and not left.bcs
            and all(id(x) in sketch.entry.reads for x in left.a.coefficients())
        ):
            return assembled(sketch, fd.action(left.a, form.right()), quadrature)
        matrix = sketch.once(by_value(left), left.petscmat.copy)
        return sketch.sum(_range(form), [(matrix, assembled(sketch, form.right(), quadrature))])
    raise g.NotCompiled(f"the model assembles a {type(form).__name__}")


def combined(sketch: Sketch, parts: list[tuple[Any, ufl.BaseForm]], quadrature: Options) -> g.Source:
    """Return a weighted sum of forms."""
    terms = [(sums.number(sums.terms(sketch, ufl.as_ufl(w))), assembled(sketch, part, quadrature)) for w, part in parts]
    return sketch.sum(_range(parts[0][1]), terms)


def _range(form: ufl.BaseForm) -> FunctionSpace | None:
    return form.arguments()[0].function_space().dual() if form.arguments() else None


def plain(sketch: Sketch, form: Any, unknown: fd.Function | None = None) -> Any:
    """Return a form or an expression that Firedrake can differentiate and assemble."""
    form = _without_interpolations(sketch, form, unknown)
    # Firedrake cannot split a form in a mixed space that has a vector of Real numbers.
    form = _by_fields(sketch, form, lambda w: w is not unknown and any(map(_has_numbers, w.function_space())))
    return _with_picked_numbers(sketch, form)


def _without_interpolations(sketch: Sketch, form: Any, unknown: fd.Function | None) -> Any:
    """Make each interpolation a step of its own."""
    operators = form.base_form_operators() if isinstance(form, ufl.Form) else extract_base_form_operators(form)
    if not operators:
        return form
    for operator in operators:
        if not isinstance(operator, fd.Interpolate):
            raise g.NotCompiled(f"a form holds a {type(operator).__name__}")
        if len(operator.arguments()) != 1 or any(x is unknown for x in operator.coefficients()):
            raise g.NotCompiled("a form holds an interpolation of its unknown or its test function")
    sketch.replayable = False
    inner = {id(x) for operator in operators for x in extract_base_form_operators(operator.ufl_operands[0])}
    outer = [operator for operator in operators if id(operator) not in inner]
    return ufl.replace(form, {operator: sketch.stand_in(assembled(sketch, operator, {})) for operator in outer})


def interpolated(
    sketch: Sketch, expression: c.Expr, V: FunctionSpace, options: Options, old: g.Source | None = None
) -> g.Source:
    """Return an interpolation. Nodes that it does not reach keep their `old` values."""
    if not overwrites(options.get("access")):
        raise Refusal("The model interpolates with access=, which has no derivative here. Leave it out.")
    if len(V) > 1:
        raise g.NotCompiled("the model interpolates into a mixed space")
    if algebra.is_real(V):
        return _numbers(sketch, plain(sketch, expression), V)
    # Each field of a mixed function has a matrix of its own.
    expression = _by_fields(sketch, plain(sketch, expression), lambda _: True)
    key = "interpolation", space_key(V), by_value(options)
    (form, how), binding = sketch.template([expression], key, lambda e: _plan(e, V, options))
    value = sketch.add(g.Assembly, form.target_space, form, binding)
    if options.get("default_missing_val") is not None:
        old = sketch.sum(V, [(float(options["default_missing_val"]), sketch.ones(V))])
    return value if how is None else sketch.copy(V, value, how, by_value(how), old)


def _numbers(sketch: Sketch, expression: c.Expr, V: FunctionSpace) -> g.Source:
    """Return an expression in Real functions as its mean: Firedrake has no matrix of an interpolation into V."""
    reals = [x for x in traverse_unique_terminals(expression) if extract_domains(x)]
    if not all(isinstance(x, fd.Function) and all(map(algebra.is_real, x.function_space())) for x in reals):
        raise g.NotCompiled("the model interpolates a field into a Real space")
    dx = fd.dx(V.mesh(), degree=0)
    volume = sketch.once(("volume", V.mesh()), lambda: float(fd.assemble(1 * dx)))
    sketch.replayable = False
    if isinstance(expression, c.Zero):
        return sketch.sum(V, [])
    if expression.ufl_shape != V.value_shape:  # an assignment gives a scalar to each number
        expression = expression * fd.as_tensor(np.ones(V.value_shape))
    return sketch.add(g.Linear, V, [(1 / volume, assembled(sketch, fd.inner(expression, argument(V, 0)) * dx, {}))])


def _has_numbers(V: FunctionSpace) -> bool:
    return algebra.is_real(V) and bool(V.value_shape)


def _variables(sketch: Sketch, form: Any) -> list[fd.Function]:
    """Return the Functions in a form that depend on the control."""
    data = sketch.snapshots.structure(form)[1]
    return [w for w in data if isinstance(w, fd.Function) and isinstance(sketch.source(w), g.Variable)]


def _by_fields(sketch: Sketch, form: Any, chosen: Callable[[fd.Function], bool]) -> Any:
    """Write the chosen mixed functions that depend on the control by their fields."""

    def components(source: g.Source) -> c.Expr:
        fields = [sketch.stand_in(sketch.part(source, i)) for i in range(len(space_of(source)))]
        return ufl.as_vector([field[index] for field in fields for index in np.ndindex(field.ufl_shape)])

    found = {}
    for w in _variables(sketch, form):
        if len(w.function_space()) > 1 and chosen(w):
            found[w] = sketch.once(("components", sketch.source(w)), partial(components, sketch.source(w)))
            sketch.replayable = False
    return ufl.replace(form, found) if found else form


def _with_picked_numbers(sketch: Sketch, form: Any) -> Any:
    """Write a Real vector of which a form reads only some numbers as the vector of those.

    The steps of a time loop that reads u[k] then share one form, whose matrices have one column.
    """
    found: dict[c.Expr, c.Expr] = {}
    for w in _variables(sketch, form):
        if not _has_numbers(w.function_space()):
            continue
        sketch.replayable = False  # pyadjoint has no derivative by it
        reads = _single_reads(form, w)
        places = tuple(sorted(set(reads.values())))
        if 0 < len(places) < w.function_space().value_size:
            source = sketch.source(w)
            few = sketch.stand_in(sketch.once(("picked", source, places), partial(sketch.picked, source, places)))
            found |= {read: few[places.index(place)] for read, place in reads.items()}
    return ufl.replace(form, found) if found else form


def _single_reads(form: Any, w: fd.Function) -> dict[c.Expr, int]:
    """Return each w[i] of a form with its place among w's numbers, or nothing if w is read in another way too."""
    reads = [e for root in integrands(form) for e in unique_post_traversal(root) if any(x is w for x in e.ufl_operands)]
    if not all(isinstance(e, c.Indexed) and not e.ufl_free_indices for e in reads):
        return {}
    return {e: int(np.ravel_multi_index(tuple(map(int, e.ufl_operands[1])), w.ufl_shape)) for e in reads}


def _plan(expression: c.Expr, V: FunctionSpace, options: Options) -> tuple[fd.Interpolate, Any]:
    """Return an interpolation that gives each node one value, and how to copy that into V, if that is needed.

    Where cells disagree on a node, Firedrake keeps the last one's value, but its matrix would mix them all.
    So each cell gets nodes of its own, and Firedrake is then left to choose among them.
    """
    missing = {"allow_missing_dofs": True} if options.get("allow_missing_dofs") else {}
    form = fd.interpolate(expression, V, **missing)
    interpolator = fd.get_interpolator(form)
    if isinstance(interpolator, CrossMeshInterpolator):
        if not missing:
            return form, None
        ones = fd.Function(fd.FunctionSpace(extract_unique_domain(expression), "DG", 0)).assign(1.0)
        found = fd.Function(V).interpolate(ones * fd.Constant(np.ones(V.value_shape)), **missing)
        form = fd.interpolate(expression, V, default_missing_val=0.0, **missing)
        return form, lambda into, out_of: np.multiply(out_of.dat.data_ro, found.dat.data_ro != 0, out=into.dat.data_wo)
    subset = interpolator.subset if options.get("subset") is None else options["subset"]
    if not V.finat_element.is_dg() and (subset is not None or not _is_continuous(expression)):
        form = fd.interpolate(expression, V.collapse().broken_space(), **missing)
    elif subset is None:
        return form, None
    return form, lambda into, out_of: into.interpolate(out_of, subset=subset)


def _is_continuous(expression: c.Expr) -> bool:
    def breaks(node: c.Expr) -> bool:
        if isinstance(node, fd.Function):
            return not all(algebra.is_real(V) or V.ufl_element() in ufl.H1 for V in node.function_space())
        geometric = isinstance(node, c.GeometricQuantity) and not isinstance(node, c.SpatialCoordinate)
        return geometric or isinstance(node, c.Derivative | c.Conditional | c.CellAvg | c.FacetAvg)

    mesh = extract_unique_domain(expression)
    periodic = mesh is not None and mesh.ufl_coordinate_element() not in ufl.H1
    return not periodic and not any(map(breaks, unique_post_traversal(expression)))


def _transposed(sketch: Sketch, form: fd.Interpolate, points: FunctionSpace) -> Any:
    """Return the matrix that spreads a load from a space of points, or another, to the test functions."""
    (test,) = form.arguments()
    (operand,), binding = sketch.template([form.ufl_operands[0]], "point load", lambda e: (e,))
    if any(isinstance(source, g.Variable) for source in binding.values()):
        raise g.NotCompiled("the test function of a point load is weighted with the control")

    def make() -> Any:
        expression = ufl.replace(operand, binding | {test: fd.TrialFunction(test.function_space())})
        matrix = Assembler(fd.interpolate(expression, points, **vars(form.options)))()
        return matrix.transpose(fd.PETSc.Mat())

    return sketch.once(("point load", id(operand), space_key(points), *map(id, binding.values())), make)
