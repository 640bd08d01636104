"""Step 1: choose w^k with f(w^k) <= f(u^k)."""

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from dcocp.dc.iterates import Iterates
from dcocp.dc.program import Program
from dcocp.dc.vectors import Vector, combine, subtract
from dcocp.errors import SolveFailure, count, instance, kind_of, number

RIDGE = 1e-10  # added to the cosines between Anderson's steps
SUFFICIENT_DECREASE = 1e-2  # of sigma ||s d||^2, in Boost's line search


class Extrapolation:
    """The base class of a rule for Step 1. Subclass it, and write `propose`.

    dcocp applies the safeguard. It moves the proposed point z into the domain of f, and takes w^k = z if then
    f(z) <= f(u^k). Otherwise w^k = u^k. So the paper's theorems hold for any rule, and a poor one only costs time.
    In a control problem z is clipped to the bounds, and a node that is at zero or at a bound in u^k stays there.

    Attributes
    ----------
    memory : int
        How many iterates the rule reads: 2, unless the subclass sets another number.
    """

    memory: int = 2

    def propose(self, k: int, latest: list[Vector]) -> Vector:
        """Return a point z, from which iteration k might do better than from u^k.

        It is called once there are `memory` iterates. If f changes, as between the stages of a constraint or a budget,
        they are counted afresh. A checkpoint holds the iterates, and nothing that the rule keeps itself.

        Parameters
        ----------
        k : int
            The number of finished iterations.
        latest : list
            Copies of u^{k-memory+1}, ..., u^k. In a control problem each is one flat array of all nodal values; under
            MPI, of this rank's. In `iadca` they are its arrays or ``Function``s.

        Returns
        -------
        ndarray or Function
            Of the iterates' shape. A sum of ``Function``s will do.
        """
        raise NotImplementedError

    def choose(self, program: Program, iterates: Iterates) -> Vector:
        """Return w^k."""
        latest = iterates.latest(self.memory)
        if len(latest) < self.memory:
            return iterates.u
        z = self.propose(iterates.k, [program.lend(u) for u in latest])
        z = program.take(f"{type(self).__name__}.propose's point", z, iterates.u)
        if not math.isfinite(program.inner(z, z)):  # as from 0/0, once the iterates repeat
            return iterates.u
        return _safeguard(program, iterates.u, z, self._allowance(iterates))

    def _allowance(self, iterates: Iterates) -> float:
        """Return how far f(z) may lie above f(u^k)."""
        return 0.0


def check_rule(rule: object) -> None:
    """Refuse a rule that could not run."""
    rule = instance("extrapolation", rule, Extrapolation, "None, Anderson(), Nesterov() or the like")
    if type(rule).propose is Extrapolation.propose and type(rule).choose is Extrapolation.choose:
        raise TypeError(f"extrapolation is {kind_of(rule)}, which has no propose(self, k, latest). Write one.")
    if not isinstance(rule.memory, Integral) or rule.memory < 1:
        raise ValueError(f"extrapolation.memory is {rule.memory!r}. Set it to an int of at least 1.")


def _safeguard(program: Program, u: Vector, z: Vector, allowance: float = 0.0) -> Vector:
    """Return z, moved into the domain, if f(z) <= f(u) + allowance. Otherwise return u."""
    z = program.project(z, u)
    try:
        return z if program.change(u, z) <= allowance else u
    except SolveFailure:
        return u


def _momentum(latest: list[Vector], factor: float) -> Vector:
    previous, u = latest
    return combine([1 + factor, -factor], [u, previous])


@dataclass(frozen=True)
class Nesterov(Extrapolation):
    """Nesterov's point z = u^k + (t_k - 1) / t_{k+1} (u^k - u^{k-1}), as in the paper's Algorithm 1.

    t_0 = 1 and t_{k+1} = (1 + sqrt(1 + 4 t_k^2)) / 2. z is taken if f(z) is at most the largest of
    f(u^{k-q}), ..., f(u^k).

    Parameters
    ----------
    lookback : int
        q. With q > 0 the objective may rise, so that needs `Fixed` accuracy.
    """

    lookback: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "lookback", count("lookback", self.lookback))

    def propose(self, k: int, latest: list[Vector]) -> Vector:
        """Return z."""
        t = 1.0
        t_next = 1.0
        for _ in range(k + 1):
            t = t_next
            t_next = (1 + math.sqrt(1 + 4 * t_next**2)) / 2
        return _momentum(latest, (t - 1) / t_next)

    def _allowance(self, iterates: Iterates) -> float:
        recent = [record.f for record in iterates.records[-1 - self.lookback :]]
        return max(recent) - recent[-1]


@dataclass(frozen=True)
class HeavyBall(Extrapolation):
    """Polyak's point z = u^k + momentum (u^k - u^{k-1}), taken if f(z) <= f(u^k).

    Parameters
    ----------
    momentum : float
        In [0, 1).
    """

    momentum: float = 0.3

    def __post_init__(self) -> None:
        object.__setattr__(self, "momentum", number("momentum", self.momentum, at_least=0, below=1))

    def propose(self, k: int, latest: list[Vector]) -> Vector:
        """Return z."""
        return _momentum(latest, self.momentum)


@dataclass(frozen=True)
class Anderson(Extrapolation):
    """Anderson's point z = sum c_j u^{j+1}, taken if f(z) <= f(u^k).

    The c_j sum to one and minimise ||sum c_j (u^{j+1} - w^j)|| over the latest steps. If z is rejected,
    as it can be for long while the support changes, Nesterov's point is tried.

    Parameters
    ----------
    depth : int
        How many earlier steps join the latest one. With 1 this is the secant method.
    """

    depth: int = 5

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", count("depth", self.depth, at_least=1))

    @property
    def memory(self) -> int:  # type: ignore[override]
        """How many finished steps the rule reads."""
        return self.depth + 1

    def choose(self, program: Program, iterates: Iterates) -> Vector:
        """Return w^k."""
        if len(iterates.trail) < 2:
            return iterates.u
        steps = [subtract(step.u, step.w) for step in iterates.trail]
        gram = np.zeros((len(steps), len(steps)))
        rows, columns = np.triu_indices(len(steps))
        products = program.inners([(steps[i], steps[j]) for i, j in zip(rows, columns, strict=True)])
        gram[rows, columns] = gram[columns, rows] = products
        lengths = np.sqrt(gram.diagonal())
        if not lengths.all():
            return iterates.u
        # The steps shrink by orders of magnitude, and are nearly parallel: scale and regularise.
        cosines = gram / np.outer(lengths, lengths) + RIDGE * np.eye(len(steps))
        c = np.linalg.solve(cosines, 1 / lengths) / lengths
        w = _safeguard(program, iterates.u, combine(list(c / c.sum()), [step.u for step in iterates.trail]))
        return Nesterov().choose(program, iterates) if w is iterates.u else w


@dataclass(frozen=True)
class Boost(Extrapolation):
    """The boosted DCA's line search along the last step d = u^k - w^{k-1}.

    It tries z = u^k + s d for s = length, length/4, ..., and takes the first with
    f(z) <= f(u^k) - sigma/100 s^2 ||d||^2. Where g is not smooth, d need not lead downhill; then w^k = u^k.

    Parameters
    ----------
    length : float
        The first s.
    trials : int
        How many values of s to try.
    """

    length: float = 2.0
    trials: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", number("length", self.length, above=0))
        object.__setattr__(self, "trials", count("trials", self.trials, at_least=1))

    def choose(self, program: Program, iterates: Iterates) -> Vector:
        """Return w^k."""
        for trial in range(self.trials if iterates.trail else 0):
            s = self.length / 4**trial
            decrease = SUFFICIENT_DECREASE * program.sigma * (s * iterates.records[-1].step) ** 2
            w = _safeguard(program, iterates.u, combine([1 + s, -s], [iterates.u, iterates.trail[-1].w]), -decrease)
            if w is not iterates.u:
                return w
        return iterates.u
