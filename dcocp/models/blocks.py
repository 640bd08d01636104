"""All that dcocp knows of Firedrake's and pyadjoint's block classes: how to copy them, and what they mean."""

import copy
import functools
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import firedrake as fd
import sympy
import ufl
from firedrake.adjoint_utils import blocks as fb
from firedrake.interpolation import InterpolateOptions
from pyadjoint.adjfloat import AdjFloatExprBlock
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators

from dcocp.models import graph as g
from dcocp.models.degree import degree
from dcocp.models.options import SolveOptions
from dcocp.models.quadrature import is_exact, pinned


class SolveBlock(fb.GenericSolveBlock):
    """Stands in for every kind of variational solve.

    Firedrake's own blocks lose things on replay: solver objects keep their first boundary data and may keep
    a stale matrix, tangent solves get no options, and the adjoint gets the wrong null space.
    """

    options: SolveOptions

    def _forward_solve(self, lhs: Any, rhs: Any, func: Any, bcs: list[Any]) -> Any:
        options = self.options
        if not self.linear and not options.newton and degree(lhs, [func]) > 1:
            # Newton's default tolerance would leave noise of 1e-8 in the gradient. Stop on the step instead.
            options = replace(options, parameters=options.parameters | {"snes_rtol": 1e-14})
        options.solver(lhs, rhs if self.linear else None, func, bcs).solve()
        return func

    def _assembled_solve(self, lhs: Any, rhs: Any, func: Any, bcs: list[Any]) -> Any:
        # From the form, because multigrid cannot coarsen an assembled matrix.
        self.options.solver(lhs.a, rhs, func, bcs).solve()
        return func

    def _assemble_and_solve_adj_eq(self, form: Any, rhs: Any, on_boundary: bool) -> tuple[Any, Any]:
        solution = fd.Function(self.function_space)
        solver = self.options.transposed().solver(form, rhs, solution, self._homogenize_bcs())
        solver.solve()
        self.options.require_solved(solver.snes.ksp)
        return solution, self._compute_adj_bdy(solution, None, form, rhs) if on_boundary else None

    def evaluate_adj_component(self, inputs: Any, adj: Any, variable: Any, idx: int, prepared: Any = None) -> Any:
        prepared = self._without_later_conditions(prepared, "adj_sol_bdy", variable, idx)
        return super().evaluate_adj_component(inputs, adj, variable, idx, prepared)

    def evaluate_hessian_component(
        self, inputs: Any, second: Any, adj: Any, variable: Any, idx: int, relevant: Any, prepared: Any = None
    ) -> Any:
        prepared = self._without_later_conditions(prepared, "adj_sol2_bdy", variable, idx)
        return super().evaluate_hessian_component(inputs, second, adj, variable, idx, relevant, prepared)

    def _without_later_conditions(self, prepared: Any, key: str, variable: Any, idx: int) -> Any:
        """Where two Dirichlet conditions meet, the later one wins, so the earlier one has no derivative there."""
        if not isinstance(variable.output, fd.DirichletBC):
            return prepared
        derivative = prepared[key].copy(deepcopy=True)
        for later in self.get_dependencies()[idx + 1 :]:
            if isinstance(later.output, fd.DirichletBC):
                later.output.zero(derivative)
        return prepared | {key: derivative}


def is_solve(block: Any) -> bool:
    return isinstance(block, fb.GenericSolveBlock)


def is_merge(block: Any) -> bool:
    return isinstance(block, fb.FunctionMergeBlock)


def is_assignment(block: Any) -> bool:
    return isinstance(block, fb.FunctionAssignBlock)


def is_restricted(block: Any) -> bool:
    return isinstance(block, fb.NonlinearVariationalSolveBlock) and bool(block.function_space.boundary_set)


def is_in_cells(block: Any, variable: Any) -> bool:
    """Say whether a block may read a variable inside the cells, and not only on facets."""
    forms = [form for form in _forms(block).values() if isinstance(form, ufl.Form)]
    cells = (part for form in forms for part in form.integrals_by_type("cell"))
    if not forms:
        return not isinstance(block, fb.DirichletBCBlock)
    return any(variable.output in extract_coefficients(part) for part in cells)


def _forms(block: Any) -> dict[str, Any]:
    """Return the UFL that a block holds, by the name of its attribute."""
    held = dict(getattr(block, "__dict__", {}), Jp=getattr(block, "forward_kwargs", {}).get("Jp"))
    symbolic = (ufl.Form, ufl.FormSum, ufl.core.operator.Operator)
    return {name: value for name, value in held.items() if isinstance(value, symbolic)}


def untaped_data(block: Any) -> list[Any]:
    """Return the data that a block reads without listing it as a dependency: Constants above all."""
    forms = _forms(block)
    constants = [constant for form in forms.values() for constant in extract_firedrake_constants(form)]
    return constants + (list(forms["Jp"].coefficients()) if "Jp" in forms else [])


def clone(block: Any, dependencies: list[Any], outputs: list[Any], data: dict[Any, Any]) -> Any:
    """Return a copy of a block that works on other variables, with `data` in place of its untaped data."""
    other = copy.copy(block)
    other._dependencies, other._outputs, other.adj_state = dependencies, outputs, None
    forms = {name: ufl.replace(form, data) if data else form for name, form in _forms(block).items()}
    preconditioner = forms.pop("Jp", None)
    # An assignment does list its Constants.
    if not isinstance(block, fb.FunctionAssignBlock):
        for name, form in forms.items():
            setattr(other, name, form)
    if isinstance(block, fb.DirichletBCBlock):
        outputs[0].checkpoint = dependencies[0]
    elif isinstance(block, fb.AssembleBlock):
        other.form = pinned(other.form, {})
    elif type(block) in (fb.SolveVarFormBlock, fb.ProjectBlock, fb.NonlinearVariationalSolveBlock):
        _standardise(other, preconditioner)
    return other


def _standardise(block: Any, preconditioner: Any) -> None:
    """Turn a copied solve into a SolveBlock."""
    compiler = block.forward_kwargs.get("form_compiler_parameters") or {}
    block.options = SolveOptions.read(block.forward_kwargs, preconditioner)
    y, one_step = block.func, block.options.newton.get("snes_type") == "ksponly"
    jacobian = getattr(block, "problem_J", None)
    if isinstance(block, fb.NonlinearVariationalSolveBlock):
        compiler = block._ad_solvers["forward_nlvs"]._problem.form_compiler_parameters or compiler
        one_step |= block._ad_solvers["forward_nlvs"]._problem.is_linear
    zero = fd.Function(block.function_space)

    if block.linear:
        # Firedrake integrates the right-hand side with the rule of the whole residual.
        whole = isinstance(block.rhs, ufl.Form) and not is_exact(block.lhs + block.rhs)
        block.rhs = pinned(block.rhs - fd.action(block.lhs, zero) if whole else block.rhs, compiler)
    elif one_step and isinstance(block.lhs, ufl.Form):
        residual, exact = pinned(block.lhs, compiler), expand_derivatives(fd.derivative(block.lhs, y))
        jacobian = exact if jacobian is None else expand_derivatives(jacobian)
        if degree(residual, [y]) == 1 and jacobian.signature() == exact.signature():
            block.rhs = -ufl.replace(residual, {y: zero})
        else:
            # One Newton step from the old y, as in a == L with y itself in L. Firedrake tapes a full solve.
            block.rhs = fd.action(pinned(jacobian, compiler), y) - residual
        block.lhs, block.linear = jacobian, True
    block.lhs = pinned(block.lhs, compiler)
    # pyadjoint breaks on a dependency that no form holds, as the old y of a linear solver object is by now.
    held = {*block.lhs.coefficients(), *(block.rhs.coefficients() if block.linear else ())}
    block._dependencies = [v for v in block._dependencies if not isinstance(v.output, fd.Function) or v.output in held]
    block.bcs = [v.output for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC)]
    block.__class__ = SolveBlock
    for name in ("_ad_solvers", "_adj_cache", "_dFdm_cache"):
        vars(block).pop(name, None)


def describe(blocks: list[Any], controls: list[Any], cost: Any) -> g.Graph:
    """Translate cloned blocks into a graph, or raise NotCompiled."""
    functions = {variable: fd.Function(variable.output.function_space()) for variable in controls}
    graph = g.Graph(list(functions.values()), functions)
    sums: dict[Any, Sum] = {}
    for block in blocks:
        output = block.get_outputs()[0]
        if type(block) is AdjFloatExprBlock:
            sums[output] = _combination(block, sums)
        elif type(block) is fb.AssembleBlock and isinstance(output.output, float):
            sums[output] = {g.Integral(*_in_graph(block.form, block, functions)): 1.0}
        elif type(block) is fb.DirichletBCBlock:
            functions[output] = functions[block.get_dependencies()[0]]
        elif type(block) not in _STEPS or any(v in sums for v in block.get_dependencies()):
            raise g.NotCompiled(f"the tape has a {type(block).__name__} that the compiled path does not know")
        elif not isinstance(output.output, fd.Function):
            raise g.NotCompiled("the tape assembles a vector that depends on the control")
        else:
            result = fd.Function(output.output.function_space())
            step = _STEPS[type(block)](block, result, functions)
            if isinstance(step, g.Assignment) and step.inputs == [step.expression]:
                functions[output] = step.expression
            else:
                functions[output] = result
                graph.steps.append(step)
    graph.constant = sums[cost].pop(None, 0.0)
    graph.integrals = [replace(term, factor=factor) for term, factor in sums[cost].items() if term]
    return graph


Sum = dict[g.Integral | None, float]  # the factor of each integral, and the constant under None


def _combination(block: Any, sums: dict[Any, Sum]) -> Sum:
    variables = block.get_dependencies()
    varying = tuple(i for i, variable in enumerate(variables) if variable in sums)
    if not _is_linear(block._operator, varying):
        raise g.NotCompiled("the cost is a nonlinear function of integrals")
    at_zero = [0.0 if variable in sums else float(variable.saved_output) for variable in variables]
    total: Sum = {None: float(block._operator.codegen()(*at_zero))}
    for i in varying:
        slope = float(block._operator.codegen(diff=(i,))(*at_zero))
        for term, factor in sums[variables[i]].items():
            total[term] = total.get(term, 0.0) + slope * factor
    return total


@functools.cache
def _is_linear(operator: Any, varying: tuple[int, ...]) -> bool:
    symbols = [operator.symbols[i] for i in varying]
    return bool(operator.expr.is_polynomial(*symbols) and sympy.Poly(operator.expr, *symbols).total_degree() <= 1)


def _value(variable: Any, functions: dict[Any, Any]) -> Any:
    return functions[variable] if variable in functions else variable.saved_output


def _in_graph(form: Any, block: Any, functions: dict[Any, Any], own: Any = None) -> tuple[Any, list[Any]]:
    """Return a block's form or expression in the graph's functions, and those of them that it reads."""
    if not isinstance(form, ufl.Form | ufl.core.expr.Expr) or extract_base_form_operators(form):
        raise g.NotCompiled("a form holds a Cofunction or an interpolation")
    data = [v for v in block.get_dependencies() if isinstance(v.output, fd.Function | fd.Constant)]
    form = ufl.replace(form, {v.output: _value(v, functions) for v in data} | (own or {}))
    read = set(extract_coefficients(form))
    return form, list(dict.fromkeys(functions[v] for v in data if v in functions and functions[v] in read))


def _solve(block: Any, y: Any, functions: dict[Any, Any]) -> g.Step:
    if block.options.callbacks:
        raise g.NotCompiled("a solver has callbacks")
    residual = fd.action(block.lhs, y) - block.rhs if block.linear else block.lhs
    residual, inputs = _in_graph(residual, block, functions, {} if block.linear else {block.func: y})
    guess = next((_value(v, functions) for v in block.get_dependencies() if v.output is block.func), None)
    controlled = any(v in functions for v in block.get_dependencies() if isinstance(v.output, fd.DirichletBC))
    return g.Solve(y, inputs, residual, block.bcs, block.options, guess, controlled)


def _interpolation(block: Any, y: Any, functions: dict[Any, Any]) -> g.Step:
    if not isinstance(block.form, fd.Interpolate) or asdict(block.form.options) != asdict(InterpolateOptions()):
        raise g.NotCompiled("the tape assembles something other than an integral or a plain interpolation")
    expression, inputs = _in_graph(block.form.ufl_operands[0], block, functions)
    return g.Interpolation(y, inputs, expression)


def _assignment(block: Any, y: Any, functions: dict[Any, Any]) -> g.Step:
    source = block.get_dependencies()[0].output if block.expr is None else block.expr
    expression, inputs = _in_graph(source, block, functions)
    if any(u.function_space() != y.function_space() for u in inputs):
        raise g.NotCompiled("an assignment goes from one space to another")
    return g.Assignment(y, inputs, expression)


def _part(block: Any, y: Any, functions: dict[Any, Any]) -> g.Step:
    return g.Part(y, [functions[block.get_dependencies()[0]]], block.sub_idx)


def _merge(block: Any, y: Any, functions: dict[Any, Any]) -> g.Step:
    part, whole = (_value(v, functions) for v in block.get_dependencies())
    return g.Merge(y, [functions[v] for v in block.get_dependencies() if v in functions], whole, part, block.sub_idx)


_STEPS: dict[type, Callable[[Any, Any, dict[Any, Any]], g.Step]] = {
    SolveBlock: _solve,
    fb.AssembleBlock: _interpolation,
    fb.FunctionAssignBlock: _assignment,
    fb.SubfunctionBlock: _part,
    fb.FunctionMergeBlock: _merge,
}
