"""A recording as a graph. A block that is not positively understood is replayed, or refused."""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
from firedrake.adjoint_utils import blocks as fb
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable

from dcocp.aliases import FunctionSpace
from dcocp.compiler import graph as g
from dcocp.compiler.prologue import with_prologue
from dcocp.compiler.structure import space_key
from dcocp.errors import Refusal
from dcocp.space import Layout
from dcocp.space.bernstein import Bernstein
from dcocp.space.entries import is_mixed
from dcocp.space.nests import leaves
from dcocp.tape import forms, hooks, solves, sums
from dcocp.tape.recording import Recording, TapedOutput
from dcocp.tape.replay import Replayer
from dcocp.tape.sketch import Sketch, space_of

# These change nothing in a number or a vector, or are read where the block is translated.
ASSEMBLY_KEYWORDS = {
    "tensor", "bcs", "form_compiler_parameters", "is_base_form_preprocessed", "mat_type", "sub_mat_type",
    "options_prefix", "appctx",
}  # fmt: skip


def _assembly(sketch: Sketch) -> g.Source:
    entry = sketch.entry
    form = sketch.entry.block.form
    unknown = {name for name, value in entry.call.items() if value is not None} - ASSEMBLY_KEYWORDS
    if unknown:
        if (unknown, entry.call.get("zero_bc_nodes")) != ({"zero_bc_nodes"}, True):
            raise Refusal(f"The model assembles with {min(unknown)}=, which pyadjoint does not tape. Leave it out.")
    if entry.target is not None:
        # Interpolating a function's own values, Firedrake starts from zero.
        in_place = any(x is entry.target for x in sketch.snapshots.structure(form)[1])
        old = None if in_place else sketch.source(entry.target)
        return forms.interpolated(sketch, form.ufl_operands[0], form.target_space, vars(form.options), old)
    value = forms.assembled(sketch, form, entry.quadrature)
    return solves.with_boundary(sketch, value, entry.conditions, None) if entry.conditions else value


def _assignment(sketch: Sketch) -> g.Source:
    block = sketch.entry.block
    V = block.get_outputs()[0].output.function_space()
    first = block.get_dependencies()[0].output
    expression = block.expr if isinstance(block, fb.FunctionAssignBlock) else None
    if expression is None and not isinstance(first, fd.Function | fd.Constant):
        source = sketch.source(first)
        if isinstance(source, float):
            return sums.placed(sketch, V, sketch.sum(V, [(source, sketch.ones(V))]))
        number = isinstance(first, float)
        return sums.placed(sketch, V, sketch.add(g.Multiple, V, source, sketch.ones(V)) if number else source)
    try:
        found = sums.terms(sketch, first if expression is None else expression)
    except sums.NotLinear:  # a Real function is a factor
        return sums.placed(sketch, V, forms.interpolated(sketch, expression, V.collapse(), {}))
    fields = [space_of(x) for _, x in found if x is not None and not isinstance(x, fd.Constant)]
    home = next((W for W in fields if W.ufl_element() == V.ufl_element()), V)
    return sums.placed(sketch, V, sums.weighted_sum(sketch, home, found))


def _part(sketch: Sketch) -> g.Source:
    block = sketch.entry.block
    whole = sketch.source(block.get_dependencies()[0].output)
    same = space_key(space_of(whole)) == space_key(block.get_outputs()[0].output.function_space())
    return whole if same else sketch.part(whole, block.sub_idx)


def _merge(sketch: Sketch) -> g.Source:
    index = sketch.entry.block.sub_idx
    part, whole = (sketch.source(v.output) for v in sketch.entry.block.get_dependencies())
    if space_key(space_of(whole)) == space_key(space_of(part)):
        return part
    return sketch.merged(space_of(whole), index, part, whole)


def _argument(sketch: Sketch, V: FunctionSpace, parts: list[tuple[g.Variable, Bernstein | None]]) -> g.Source:
    """Return one of the Functions that the model gets, from the graph's controls that it is made of."""
    nodal = [sketch.sum(x.space, [(basis.matrix if basis else 1.0, x)]) for x, basis in parts]
    if not is_mixed(V):
        return nodal[0]
    whole = None
    for i, part in enumerate(nodal):
        whole = sketch.merged(V, i, part, whole)
    return whole


TRANSLATORS: dict[type, Callable[[Sketch], g.Source]] = {
    AdjFloatExprBlock: sums.arithmetic,
    fb.AssembleBlock: _assembly,
    fb.SupermeshProjectBlock: solves.projected_between_meshes,
    fb.FunctionAssignBlock: _assignment,
    fb.function.CofunctionAssignBlock: _assignment,
    fb.SubfunctionBlock: _part,
    fb.FunctionMergeBlock: _merge,
    fb.SolveVarFormBlock: solves.solved,
    fb.NonlinearVariationalSolveBlock: solves.solved,
    fb.ProjectBlock: solves.solved,
    hooks.MatrixSolveBlock: solves.solved,
}
WITH_FORMS = fb.AssembleBlock | fb.GenericSolveBlock


class Translation(NamedTuple):
    """`results` gives the entry whose output each variable is. `reason` says why steps are replayed, if any are."""

    graph: g.Graph
    results: dict[g.Variable, int]
    reason: str | None


def translate(
    recording: Recording, layout: Layout, declined: dict[int, str], all_forms: str | None = None
) -> Translation:
    """Replay the `declined` entries, for the reasons given. With a reason `all_forms`, replay all that allow it."""
    sketch = Sketch(recording.snapshots)
    reasons = {}
    results = {}
    replayer = Replayer(recording, warns=all_forms is None)
    controls = list(map(g.Variable, layout.spaces))
    for v, own in zip(recording.controls, layout.members, strict=True):
        sketch.values[v] = _argument(sketch, v.output.function_space(), [(controls[i], layout.bases[i]) for i in own])
    parameters = [g.Variable(v.output.function_space()) for v in recording.given]
    sketch.values.update(zip(recording.given, parameters, strict=True))
    for i in recording.needed:
        entry = recording.entries[i]
        sketch.entry = entry
        sketch.origin = i
        sketch.replayable = True
        block = entry.block
        first = len(sketch.steps)
        try:
            if i in declined or (recording.mesh_moves and isinstance(block, WITH_FORMS)):
                raise g.NotCompiled(declined.get(i, "the mesh moves"))
            if type(block) not in TRANSLATORS:
                raise g.NotCompiled(f"the tape has a {type(block).__name__} that the compiled path does not know")
            value = TRANSLATORS[type(block)](sketch)
            if all_forms and sketch.replayable and isinstance(block, WITH_FORMS):
                raise g.NotCompiled(all_forms)
            sketch.values[block.get_outputs()[0]] = value
        except (g.NotCompiled, NotImplementedError) as refusal:
            replayer.add(sketch)
            reasons[i] = str(refusal)
        if len(sketch.steps) > first and sketch.steps[-1].output is sketch.values[block.get_outputs()[0]]:
            results[sketch.steps[-1].output] = i

    def source(output: TapedOutput) -> g.Source:
        return sketch.values[output.source] if isinstance(output.source, BlockVariable) else output.source

    # Each quantity gets a variable of its own, even if it is data or the control itself.
    quantities = [sketch.add(g.Linear, q.space, [(1.0, source(q))]) for q in leaves(recording.quantities)]
    cost = sketch.add(g.Linear, None, [(recording.scale, sketch.values[recording.cost])])
    states = list(map(source, recording.states))
    steps = g.upstream(sketch.steps, [cost, *quantities])
    main = set(steps)
    epilogue = [step for step in g.upstream(sketch.steps, states) if step not in main]
    graph = g.Graph(controls, steps, cost, epilogue, states, quantities)
    graph = with_prologue(graph, parameters) if parameters else graph
    # A condition's block is replayed only for the sake of a solve that is.
    replayed = [step.origin for step in graph.steps if isinstance(step, g.Foreign)]
    causes = [reasons[i] for i in replayed if not isinstance(recording.entries[i].block, fb.DirichletBCBlock)]
    return Translation(graph, results, causes[-1] if causes else None)
