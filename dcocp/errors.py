"""Checks of users' arguments, and the exceptions that cross rooms."""

import logging
import math
import os
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from firedrake.petsc import PETSc
from mpi4py import MPI

T = TypeVar("T")
logger = logging.getLogger("dcocp")


class SolveFailure(RuntimeError):
    """The model has no value at the control that was tried: a PDE solve failed or gave NaN."""


class Indefinite(SolveFailure):
    """A Newton matrix is not positive definite."""


class Impractical(RuntimeError):
    """An iteration for Newton's equation is too slow on this problem, so another method has to solve it."""


class Refusal(ValueError):
    """dcocp cannot take this model. The message gives the cause and the cure."""


def described(error: BaseException) -> str:
    """Return the error, and the last line of the user's own code that it passed through, as a sentence."""
    libraries = os.path.dirname(__file__), *sysconfig.get_paths().values()
    frames = traceback.extract_tb(error.__traceback__)
    # Cython's files have relative paths.
    own = [frame for frame in frames if not (frame.filename.startswith(libraries) or frame.filename.endswith(".pyx"))]
    where = f", at {os.path.basename(own[-1].filename)}:{own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{where}: {' '.join(str(error).split()).rstrip('.')}."


def is_bad_option(error: BaseException) -> bool:
    """Say whether PETSc has raised for an unknown type, or for a package that it lacks."""
    return getattr(error, "ierr", None) in (86, 92)


@contextmanager
def petsc_options(name: str) -> Iterator[None]:
    """Blame the argument `name` if PETSc does not know what it asks for."""
    try:
        yield
    except RuntimeError as error:
        if not is_bad_option(error):
            raise
        said = str(error).splitlines()[-1].split("] ", 1)[-1]
        raise ValueError(f"{name} asks for something that this PETSc lacks. Check the spelling. {said}") from error


def warn_of_unused(name: str, options: Iterable[str], prefix: str, comm: MPI.Comm) -> None:
    """Warn once, from the first rank, of the flat options in the argument `name` that PETSc has not read.

    Call it after the first solve. The options must have stayed inserted since they were set up, because PETSc
    forgets the use of an option that is removed.
    """
    database = PETSc.Options()
    if comm.rank == 0 and (unused := [key for key in options if not database.used(prefix + key)]):
        logger.warning("%s: %s had no effect. Check the spelling, and that they apply.", name, ", ".join(unused))


def number(
    name: str, value: Any, *, at_least: float = -math.inf, above: float = -math.inf, below: float = math.inf
) -> float:
    """Return `value` as a finite float in the given range. NumPy scalars and ``Constant`` are numbers too."""
    try:
        if isinstance(value, str | bytes) or getattr(value, "ndim", 0) > 0:
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}. Pass a float or a Constant.") from None
    if not (math.isfinite(result) and result >= at_least and above < result < below):
        limits = {">=": at_least, ">": above, "<": below}
        wanted = " and ".join(f"{sign} {limit:g}" for sign, limit in limits.items() if math.isfinite(limit))
        raise ValueError(f"{name} is {result:g}, which is not allowed. Pass a finite number {wanted}".strip() + ".")
    return result


def count(name: str, value: object, at_least: int = 0) -> int:
    """Return `value` as an int. A whole float such as ``1e3`` will do."""
    result = number(name, value, at_least=at_least)
    if not result.is_integer():
        raise ValueError(f"{name} is {result:g}. Pass a whole number.")
    return int(result)


def flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise TypeError(f"{name} is {kind_of(value)}. Pass True or False.")
    return bool(value)


def kind_of(value: object) -> str:
    """Return "a float" or "an int", for messages."""
    name = type(value).__name__
    return f"{'an' if name[0] in 'aeiouAEIO' else 'a'} {name}"


def instance(name: str, value: object, kind: type[T], examples: str) -> T:
    """Return `value` if it is a `kind`; `examples` says what to pass instead."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__} itself" if isinstance(value, type) else kind_of(value)
        raise TypeError(f"{name} is {got}. Pass {examples}.")
    return value


def function(name: str, value: T, signature: str) -> T:
    """Return `value` if it can be called."""
    if not callable(value):
        raise TypeError(f"{name} is {kind_of(value)}. Pass a function {signature}.")
    return value
