"""The node for each step of a graph. Steps that repeat one form share its derivatives and its solver."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

import firedrake as fd
from ufl.algorithms import extract_coefficients

from dcocp.compiler import graph as g
from dcocp.compiler import nodes
from dcocp.compiler.derivatives import Derivatives, Form
from dcocp.compiler.library import Library, Slot, Values
from dcocp.compiler.newton import NonlinearSolve, UsersSolver
from dcocp.compiler.solves import LinearSolve
from dcocp.compiler.storage import Storage
from dcocp.errors import Refusal


def pattern(step: g.ModelStep) -> Hashable:
    """Return what the steps that repeat this one have in common: a form, and which of its placeholders vary."""
    if not isinstance(step, g.Assembly | g.Solve):
        return step
    form = step.form if isinstance(step, g.Assembly) else step.equation
    return id(form), *(isinstance(source, g.Variable) for source in step.binding.values())


class Builder:
    def __init__(self, steps: list[g.ModelStep], storage: Storage, library: Library) -> None:
        self.storage = storage
        self.library = library
        self._repeats: dict[Hashable, list[g.ModelStep]] = {}
        for step in steps:
            self._repeats.setdefault(pattern(step), []).append(step)
        self._derivatives: dict[Hashable, Derivatives] = {}
        self._solvers: dict[g.Equation, UsersSolver] = {}

    @contextmanager
    def attempt(self, step: g.ModelStep) -> Iterator[None]:
        """Give up on a step and its repeats if UFL or Firedrake cannot make what its node needs."""
        try:
            yield
        except (NotImplementedError, AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
            if isinstance(error, Refusal) or isinstance(step, g.Foreign):
                raise
            origins = [other.origin for other in self._repeats[pattern(step)]]
            raise g.NotCompiled(f"compiling a step raises {error!r}", origins) from error

    def node(self, step: g.ModelStep, differentiated: bool = True) -> nodes.Node:
        slots = self.storage.slot
        library = self.library
        match step:
            case g.Linear():
                return (nodes.NumberSum if step.output.space is None else nodes.VectorSum)(step, slots)
            case g.Formula():
                return nodes.FormulaNode(step, slots)
            case g.Multiple():
                return nodes.MultipleNode(step, slots)
            case g.Pairing():
                return nodes.PairingNode(step, slots)
            case g.Foreign():
                return step.node(lambda x: self._value(step.operands.get(x, x)), library.counts)
            case g.Assembly() if not differentiated:
                return nodes.Evaluation(slots(step.output), library.tensor(step.form, self._values(step)))
            case g.Assembly():
                parts = slots(step.output), self._differentiate(step), self._values(step), library
                if step.output.space is not None:
                    return nodes.VectorAssembly(*parts)
                # Beside Newton's method for a PDE, the assembly of a slope costs nothing.
                return nodes.Integral(*parts, by_hessian=not self._solvers)
        assert isinstance(step, g.Solve)
        derivatives = self._differentiate(step)
        equation = step.equation
        common = step, slots, derivatives, self._values(step), library, self.storage.spare(step.output)
        if any(x is equation.unknown for x in derivatives.affine) and not equation.options.has_callbacks:
            return LinearSolve(*common)
        if equation not in self._solvers:
            self._solvers[equation] = UsersSolver(equation, derivatives.slopes[equation.unknown], library)
        return NonlinearSolve(*common, self._solvers[equation])

    def in_operator(self, step: g.ModelStep) -> list[g.Source]:
        """Return what a solve's matrix reads."""
        if not isinstance(step, g.Solve):
            return []
        return _read(step, [self._differentiate(step).slopes[step.equation.unknown]])

    def in_hessian(self, step: g.ModelStep) -> list[g.Source | float | None]:
        """Return what a step of a quadratic cost may bring into its Hessian."""
        if not isinstance(step, g.Assembly | g.Solve):
            return [] if isinstance(step, g.Linear) else list(step.sources())
        known = self._differentiate(step)
        return [*_read(step, (known.curvature or known.slopes).values())]

    def _value(self, source: g.Source) -> Slot | g.Data:
        return self.storage.slot(source) if isinstance(source, g.Variable) else source

    def _values(self, step: g.Assembly | g.Solve) -> Values:
        return {x: self._value(source) for x, source in step.binding.items()}

    def _differentiate(self, step: g.Assembly | g.Solve) -> Derivatives:
        key = pattern(step)
        if key not in self._derivatives:
            repeats = [other.binding for other in self._repeats[key] if isinstance(other, g.Assembly | g.Solve)]

            def sameness(x: fd.Function) -> int:
                """A variable that all steps share, such as a wave speed, is best left inside shared matrices."""
                return -len({binding[x] for binding in repeats})

            variables = sorted((x for x, s in step.binding.items() if isinstance(s, g.Variable)), key=sameness)
            self._derivatives[key] = (
                Derivatives(step.form, variables)
                if isinstance(step, g.Assembly)
                else Derivatives(step.equation.residual, [step.equation.unknown, *variables])
            )
        return self._derivatives[key]


def _read(step: g.Assembly | g.Solve, forms: Iterable[Form]) -> list[g.Source]:
    """Return the sources of the Functions in some of a step's derivatives."""
    return [step.binding[x] for form in forms for x in extract_coefficients(form) if x in step.binding]
