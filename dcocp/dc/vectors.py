"""The vector operations of the loop, on Firedrake ``Function``s and on anything with +, - and scaling."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from dcocp.errors import kind_of

Vector = Any  # a Function, a NumPy array, or a control of a control problem


def is_function(u: Vector) -> bool:
    return hasattr(u, "function_space")


def combine(factors: Sequence[float], vectors: Sequence[Vector]) -> Vector:
    """Return the linear combination as a new vector."""
    # Not +=: UFL reduces 1.0 * u to u itself, which that would overwrite.
    total = reduce(add, (float(factor) * vector for factor, vector in zip(factors, vectors, strict=True)))
    if is_function(vectors[0]):
        return type(vectors[0])(vectors[0].function_space()).assign(total, annotate=False)
    return total


def subtract(u: Vector, w: Vector) -> Vector:
    return combine([1, -1], [u, w]) if is_function(u) else u - w


def copy(u: Vector) -> Vector:
    return u.copy(deepcopy=True, annotate=False) if is_function(u) else np.array(u, dtype=float)


def fits(z: object, u: Vector) -> bool:
    """Say whether z can stand for a vector like u."""
    if is_function(u):
        return getattr(z, "ufl_shape", None) == u.ufl_shape
    return isinstance(z, np.ndarray | list | tuple | float) and np.shape(z) == np.shape(u)


def unlike(name: str, z: object) -> TypeError:
    shape = f" of shape {z.shape}" if isinstance(z, np.ndarray) else ""
    return TypeError(f"{name} is {kind_of(z)}{shape}. Return a vector of the same kind and shape as latest[-1].")


def like(name: str, z: object, u: Vector) -> Vector:
    """Return z, which may be a sum of Functions, as a new vector like u."""
    if not fits(z, u):
        raise unlike(name, z)
    return type(u)(u.function_space()).assign(z, annotate=False) if is_function(u) else copy(z)


def inner_product(name: str) -> Callable[[Vector, Vector], float]:
    """Return the L2 or H1 inner product. On arrays, L2 is the Euclidean one."""
    if name not in ("L2", "H1"):
        raise ValueError(f"inner is {name!r}. Pass 'L2', 'H1' or a function inner(u, v).")

    def product(u: Vector, v: Vector) -> float:
        if not is_function(u):
            if name == "H1":
                raise ValueError("inner='H1' needs Functions. For arrays, pass a function inner(u, v).")
            return float(np.vdot(u, v))
        from firedrake import assemble, dx, grad, inner

        integrand = inner(u, v) + inner(grad(u), grad(v)) if name == "H1" else inner(u, v)
        return float(assemble(integrand * dx, annotate=False))

    return product
