"""The sweeps of a recording, which all problems from one tape share.

The recording is translated and compiled, and a step for which that fails is replayed in its place. A rehearsal then
repeats the taped run and takes its gradient. The model is refused unless that gives the taped cost again.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import firedrake as fd

from dcocp.aliases import Array, Options
from dcocp.compiler import graph as g
from dcocp.compiler.convexity import Shape, classify
from dcocp.compiler.prologue import Prologue, downstream
from dcocp.compiler.sweeps import Sweeps
from dcocp.errors import Refusal, SolveFailure
from dcocp.space import Layout
from dcocp.tape import comparison
from dcocp.tape.originals import CAUSES, ModelRun, Original, Unsolvable
from dcocp.tape.parameters import Parameters
from dcocp.tape.recording import Recording
from dcocp.tape.translation import translate
from dcocp.tolerances import LOOSEST_AGREEMENT

logger = logging.getLogger("dcocp")

OF_THE_CHANGE = 1e-6  # the difference allowed from a taped cost that is near zero
PUSHES = 1e-2, 1e-8  # of the control; in some units the first is more than the model can bear


class Compiled:
    """The sweeps, which hold one set of parameters at a time.

    Attributes
    ----------
    reason : str or None
        Why steps are replayed, or None if all are compiled.
    """

    def __init__(
        self, original: Original, recording: Recording, layout: Layout, options: Options | None, replay: str | None
    ) -> None:
        """A step that fails to compile is declined, and the recording is translated again."""
        self.recording = recording
        self._layout = layout
        declined: dict[int, str] = {}
        while True:
            graph, self._results, self.reason = translate(recording, layout, declined, replay)
            try:
                self._prologue = self._filled(graph, options)
                # Nothing is proved of a replayed step, so the proofs read the graph that would have been compiled.
                self._proved = self._prologue
                if replay:
                    self._proved = self._filled(translate(recording, layout, declined).graph, options)
                self._shapes = classify(self._proved.graph)
                cost, *quantities = self._shapes
                quadratic = cost.degree <= 2 and all(shape.degree <= 1 for shape in quantities) and not self.reason
                self._sweeps = Sweeps(graph, quadratic, options, recording.name)
                self._rehearse(original)
                return
            except g.NotCompiled as refusal:
                step = recording.name(refusal.origins[0])
                cause = refusal.__cause__
                if declined.keys() >= set(refusal.origins):
                    message = f"The model has {step}, which can be neither compiled nor replayed: {cause!r}"
                    raise Refusal(message) from cause
                declined |= dict.fromkeys(refusal.origins, str(refusal))
                # Unlike a step that is known to need replay, this may be a fault of the compiler's.
                if layout.comm.rank == 0 and not replay:
                    logger.warning("Compiling %s raises %r. It is replayed, which is slower.", step, cause)

    def _filled(self, graph: g.Graph, options: Options | None) -> Prologue:
        prologue = Prologue(graph, options, self.recording.name)
        try:
            prologue.run(self.recording.parameters.flat)
        except SolveFailure as failure:
            raise Refusal(f"The model cannot be solved with these parameters. {failure} {CAUSES}") from None
        return prologue

    def sweeps(self, parameters: Parameters) -> Sweeps:
        """Return the sweeps, with these parameters in them."""
        if self._prologue.values is not parameters.flat:
            self._sweeps.forget(self._prologue.run(parameters.flat))
        return self._sweeps

    def graph(self, parameters: Parameters) -> g.Graph:
        """Return the graph to prove things from, with these parameters in its data."""
        self.sweeps(parameters)
        if self._proved.values is not parameters.flat:
            self._proved.run(parameters.flat)
        return self._proved.graph

    def shapes(self, parameters: Parameters) -> list[Shape]:
        """Return those of the cost and the quantities. Other parameters may give a weight another sign."""
        return self._shapes if parameters is self.recording.parameters else classify(self.graph(parameters))

    def cost_of_changing(self, name: str, is_approximated: bool) -> str:
        """Say what has to be computed again when a parameter changes."""
        sweeps = self._sweeps
        graph = sweeps.graph
        owners = zip(graph.parameters, self.recording.parameters.names, strict=True)
        changed = downstream(graph, [data for data, owner in owners if owner == name])
        solves = sum(isinstance(step, g.Solve) and id(data[0]) in changed for step, data in graph.prologue)
        more = f", and takes {solves} more PDE solve{'s' * (solves > 1)}" if solves else ""
        if self.reason or sweeps.has_varying_operators:
            return "needs no new tape" + more
        if not changed.isdisjoint(sweeps.in_operators | self._prologue.in_operators):
            return "needs a new factorisation" + more
        keeps_hessian = is_approximated and changed.isdisjoint(sweeps.in_hessian)
        return "keeps the factorisations" + " and the learnt Hessian" * keeps_hessian + more

    def _rehearse(self, original: Original) -> None:
        """Repeat the taped run and take its gradient, so that all that can go wrong does so now."""
        start = self._layout.parts(self.recording.start)
        cost = self.recording.value
        try:
            with failures():
                list(self._sweeps.walk(start))
            miss = abs(self._sweeps.cost.value - cost)
        except SolveFailure as failure:
            raise Unsolvable(f"The model cannot be solved at the starting control. {failure} {CAUSES}") from None
        try:
            with failures():
                self._sweeps.rehearse()
        except NotImplementedError as error:
            raise Refusal("pyadjoint cannot differentiate the model. Rewrite the step that is named above.") from error
        except SolveFailure as failure:
            raise Unsolvable(f"The model's adjoint cannot be solved. {failure} {CAUSES}") from None
        if not (miss <= LOOSEST_AGREEMENT * abs(cost) or self._is_round_off(miss, start)):
            explanation = self.explanation(original.with_parameters(self.recording.parameters), start)
            raise Refusal(
                "The model's tape does not reproduce its cost, so it did something that pyadjoint cannot see, or a "
                f"solver did not converge.{explanation} Known causes: .dat.data on a function that "
                "depends on the control; in a ReducedFunctional, y += z, a subset, form_compiler_parameters, or a "
                "Constant that changed (use a Function in FunctionSpace(mesh, 'R', 0))."
            )

    def _is_round_off(self, miss: float, start: list[Array]) -> bool:
        """A cost near zero is all round-off. Its change under a push of the control, or of each step, is the scale."""
        for push in PUSHES:
            with suppress(SolveFailure), failures():
                self._sweeps.reset()
                if miss <= OF_THE_CHANGE * abs(self._sweeps.forward([u + push for u in start]) - self.recording.value):
                    return True
        # A push is lost on a control in large units, and on a model that ignores a constant.
        with suppress(SolveFailure), failures():
            self._sweeps.reset()
            own = self._sweeps.forward(start)
            return miss <= abs(comparison.perturbed_cost(self._sweeps, start) - own)
        return False

    def explanation(self, original: Original, parts: list[Array]) -> str:
        """Return a sentence on where the user's run and this one part, if that can be found."""
        with suppress(SolveFailure, fd.ConvergenceError):
            theirs = original.run(self._layout.nodal(parts), traced=True)
            step = self.first_difference(original.parameters, parts, theirs)
            if step:
                return f" The first step that differs is {step}."
        return ""

    def first_difference(self, parameters: Parameters, parts: list[Array], theirs: ModelRun) -> str | None:
        """Follow a traced run of the user's model, going on from their solutions. Name the first step that differs."""
        sweeps = self.sweeps(parameters)
        try:
            with failures():
                return comparison.first_difference(sweeps, self.recording.entries, self._results, parts, theirs)
        finally:
            sweeps.reset()
            sweeps.point = None


@contextmanager
def failures() -> Iterator[None]:
    """Turn Firedrake's and Python's ways to fail at a control into dcocp's."""
    try:
        yield
    except (fd.ConvergenceError, ArithmeticError) as error:
        raise SolveFailure(f"A PDE solve failed: {' '.join(str(error).split())}") from error
