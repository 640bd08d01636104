"""What the loop asks of a DC program, and the users' way to state one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from dcocp.dc import vectors
from dcocp.dc.vectors import Vector
from dcocp.errors import SolveFailure, function, number


class Answer(NamedTuple):
    """A point for Step 3, and the bound that was proved on its error in the subproblem's value."""

    u: Vector
    gap: float
    iterations: int = 0


class Program(ABC):
    """The program min g(u) - h(u). The loop never changes a vector in place, and a program must not."""

    sigma: float  # sigma_g + sigma_h
    exact_subgradient = False

    @property
    def pde_solves(self) -> int:
        return 0

    @abstractmethod
    def f(self, u: Vector) -> float: ...

    @abstractmethod
    def subgradient(self, w: Vector, eps: float) -> Vector: ...

    @abstractmethod
    def minimiser(self, v: Vector, eps: float, start: Vector) -> Answer: ...

    @abstractmethod
    def inner(self, u: Vector, v: Vector) -> float: ...

    @abstractmethod
    def project(self, z: Vector, u: Vector) -> Vector:
        """Move a point that was extrapolated from u into the domain of f."""

    def lend(self, u: Vector) -> Vector:
        """Return a copy of a point, as a user's rule sees it."""
        return vectors.copy(u)

    def take(self, name: str, z: object, like: Vector) -> Vector:
        """Undo `lend`, for what the user's rule returns."""
        return vectors.like(name, z, like)

    def inners(self, pairs: list[tuple[Vector, Vector]]) -> list[float]:
        """Return several inner products, which a program on many ranks can get from one reduction."""
        return [self.inner(u, v) for u, v in pairs]

    def norm(self, u: Vector) -> float:
        return math.sqrt(self.inner(u, u))

    def size(self, u: Vector) -> float:
        """Return the length beside which a step is short."""
        return self.norm(u)

    def distance(self, u: Vector, w: Vector) -> float:
        distance = self.norm(vectors.subtract(u, w))
        if not math.isfinite(distance):
            raise SolveFailure("Step 3 gave NaN or infinity.")
        return distance

    def change(self, u: Vector, z: Vector) -> float:
        """Return f(z) - f(u)."""
        return self.f(z) - self.f(u)

    def step_at(self, residual: float) -> float:
        """Return the length of a step from a point that is this far from critical."""
        return residual


class DCProblem(Program):
    """A DC program min f(u) = g(u) - h(u) in a Hilbert space, for `iadca`.

    g and h are convex. Vectors are NumPy arrays or Firedrake ``Function``s. Subgradients are primal: they
    are Riesz representatives in the given inner product.

    Parameters
    ----------
    f : callable
        ``f(u)`` is the objective. It may be infinite outside the domain of g.
    subgradient : callable
        ``subgradient(w, eps)`` is a v with h(u) >= h(w) + <v, u - w> - eps for all u.
    minimiser : callable
        ``minimiser(v, eps, start)`` is a u at which g(u) - <v, u> is within eps of its minimum.
        `start` is a warm start, which may be ignored or overwritten.
    sigma_g, sigma_h : float
        Moduli of strong convexity of g and h, or lower bounds on them. Their sum must be positive.
    inner : {"L2", "H1"} or callable
        The inner product. On arrays, "L2" is the Euclidean one.
    project : callable, optional
        ``project(z)`` moves an extrapolated point into the domain of g.
    """

    def __init__(
        self,
        f: Callable[[Vector], float],
        subgradient: Callable[[Vector, float], Vector],
        minimiser: Callable[[Vector, float, Vector], Vector],
        *,
        sigma_g: float = 0.0,
        sigma_h: float = 0.0,
        inner: str | Callable[[Vector, Vector], float] = "L2",
        project: Callable[[Vector], Vector] | None = None,
    ) -> None:
        self._f = function("f", f, "f(u)")
        self._subgradient = function("subgradient", subgradient, "subgradient(w, eps)")
        self._minimiser = function("minimiser", minimiser, "minimiser(v, eps, start)")
        self._inner = vectors.inner_product(inner) if isinstance(inner, str) else function("inner", inner, "(u, v)")
        self._project = project if project is None else function("project", project, "project(z)")
        self.sigma = number("sigma_g", sigma_g, at_least=0) + number("sigma_h", sigma_h, at_least=0)
        if self.sigma == 0:
            raise ValueError(
                "sigma_g + sigma_h is 0, so Step 4 could never end. Add rho/2 ||u||^2 to both g and h, "
                "and pass sigma_g=rho and sigma_h=rho."
            )

    def f(self, u: Vector) -> float:
        """Return the objective."""
        return float(self._f(u))

    def subgradient(self, w: Vector, eps: float) -> Vector:
        """Return an eps-subgradient of h at w."""
        return self._subgradient(w, eps)

    def minimiser(self, v: Vector, eps: float, start: Vector) -> Answer:
        """Return an eps-minimiser of g - <v, .>."""
        # The copies let an oracle work in place, or hand back the same buffer each time.
        return Answer(vectors.copy(self._minimiser(v, eps, vectors.copy(start))), eps)

    def inner(self, u: Vector, v: Vector) -> float:
        """Return <u, v>."""
        return float(self._inner(u, v))

    def project(self, z: Vector, u: Vector) -> Vector:
        """Move z into the domain of g."""
        return z if self._project is None else vectors.copy(self._project(z))
