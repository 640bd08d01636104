"""A graph's kinks, in the user's terms."""

from dcocp.compiler import graph as g
from dcocp.compiler.kinks import kinks
from dcocp.compiler.ranges import Range
from dcocp.space.nests import leaves
from dcocp.tape.recording import Recording

MOST_NAMED = 3
CURE = (
    "The solver needs a continuous derivative, so it may stall or run on. Write |u| as an L1 penalty and a limit as "
    "bounds or a Constraint, or smooth the kink, as sqrt(x**2 + 1e-6) and max_value(x, 0)**2 do. For a budget on the "
    "integral of |u|, split u into two nonnegative controls, or take a path over L1's beta."
)


def phrases(graph: g.Graph, recording: Recording, controls: list[Range]) -> list[str]:
    """Return the operator, the part of the problem and the user's line, for each kink within the controls' ranges."""
    found = kinks(graph, controls)
    parts = _parts(graph, recording) if found else {}
    named = []
    for step, name in found:
        place = recording.entries[step.origin].place
        named.append(f"{name} in {parts[step]}" + (f", at {place}" if place else ""))
    return list(dict.fromkeys(named))


def _parts(graph: g.Graph, recording: Recording) -> dict[g.ModelStep, str]:
    """Name each step after the first of these that needs it: a PDE, the cost, a constraint."""

    def is_pde(step: g.ModelStep) -> bool:
        request = recording.entries[step.origin].request if isinstance(step, g.Solve | g.Foreign) else None
        return request is not None and request.projection_rtol is None

    targets = {"a PDE": [step.output for step in graph.steps if is_pde(step)], "the cost": [graph.cost]}
    quantities = iter(graph.quantities)
    for i, quantity in enumerate(recording.quantities):
        targets[f"constraints[{i}]"] = [next(quantities) for _ in leaves(quantity)]
    return {step: name for name, own in reversed(targets.items()) for step in g.upstream(graph.steps, own)}


def advice(found: list[str]) -> str | None:
    if not found:
        return None
    count = "a kink" if len(found) == 1 else f"{len(found)} kinks"
    more = "; and others" if found[MOST_NAMED:] else ""
    return f"The model has {count}: {'; '.join(found[:MOST_NAMED])}{more}. {CURE}"
