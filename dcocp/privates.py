"""The one way to PyOP2, and to the private names of Firedrake and pyadjoint, so that a renamed one is loud."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

TESTED = {"firedrake": "2026.10", "pyadjoint-ad": "2026.10"}


class UnsupportedFiredrake(RuntimeError):
    """Firedrake or pyadjoint lacks something that dcocp relies on."""


def private(owner: object, name: str) -> Any:
    """Return an attribute that is no part of its owner's public interface."""
    try:
        return getattr(owner, name)
    except AttributeError:
        raise _lacking(owner, name) from None


def has_private(owner: object, name: str, setter: Callable[..., Any]) -> bool:
    """Say whether an owner has an attribute that `setter` gives to only some. A renamed one must not pass for none."""
    if name not in inspect.unwrap(setter).__code__.co_names:
        raise _lacking(owner, name)
    return name in vars(owner)


def _lacking(owner: object, name: str) -> UnsupportedFiredrake:
    return UnsupportedFiredrake(
        f"dcocp needs {getattr(owner, '__name__', type(owner).__name__)}.{name}, which this Firedrake "
        f"({version('firedrake')}) lacks. Use Firedrake {TESTED['firedrake']}, or upgrade dcocp."
    )


def set_private(owner: object, **values: object) -> None:
    """Overwrite private attributes. Creating one would have no effect, so they must exist."""
    for name, value in values.items():
        private(owner, name)
        setattr(owner, name, value)


def is_plain(dat: object) -> bool:
    """Say whether a Function's data is one array of its own. Otherwise it takes a slower way."""
    return type(dat) is getattr(getattr(fd, "op2", None), "Dat", None)


def whole(dat: object) -> Any:
    """Return the data of which this may be a view, as a vector's component is."""
    return private(dat, "_parent") if isinstance(dat, private(fd, "op2").DatView) else dat


def overwrites(access: object) -> bool:
    """Say whether an interpolation with this `access` replaces its target's values."""
    return access is None or access is private(fd, "WRITE")


def direct_calls(assembler: object, is_number: bool) -> list[tuple[Callable[[], None], Any]] | None:
    """Return a call of each compiled loop, and for a number the array that it adds to; or None without PyOP2."""
    try:
        from pyop2.global_kernel import compile_global_kernel

        return [
            (
                partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist),
                private(loop.arguments[0].data, "_data") if is_number else None,
            )
            for loop in private(assembler, "_parloops")
        ]
    except (ImportError, AttributeError, UnsupportedFiredrake):
        return None


def lend_kernels(lender: object, borrower: object) -> bool:
    """Make a vector's assembler run the kernels of a matrix's, which has the same data. Say whether that worked."""
    try:
        forms = [private(assembler, "_form") for assembler in (lender, borrower)]
        theirs, own = ((form.coefficients(), extract_type(form, fd.Constant), extract_domains(form)) for form in forms)
        private(type(borrower), "local_kernels")
        vars(borrower)["local_kernels"] = [
            (kernel._replace(indices=kernel.indices[:1]), region) for kernel, region in private(lender, "local_kernels")
        ]
    except (AttributeError, UnsupportedFiredrake):
        return False
    return theirs == own


def check_installation() -> None:
    """Refuse a PETSc that dcocp cannot use, and warn of a Firedrake that it is not tested with."""
    if (scalar := np.dtype(fd.PETSc.ScalarType)) != np.float64:
        raise ImportError(
            f"This Firedrake's PETSc computes in {scalar}, and dcocp needs real numbers in double precision. Use a "
            "PETSc that is configured with --with-scalar-type=real --with-precision=double, or ./run in a checkout of "
            "dcocp, which builds one. Write a complex field as its real and imaginary parts."
        )
    for package, tested in TESTED.items():
        if (found := version(package)).split(".")[:2] != tested.split("."):
            warnings.warn(
                f"dcocp is tested with {package} {tested}, not {found}. Keep verify=True, and run check().",
                stacklevel=3,
            )
